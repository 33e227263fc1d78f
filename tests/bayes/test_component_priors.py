"""Priors on sds, correlations, σ and the like, and draws from a prior."""

import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support import central_differences, clustered, dense_model

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.bayes import sampling
from bayes_gzt.bayes.bridge import log_evidence
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density, log_likelihoods
from bayes_gzt.bayes.kernels.records import Stage
from bayes_gzt.bayes.prior_draws import draw_coefficients
from bayes_gzt.bayes.sampled import log_prior_of
from bayes_gzt.bayes.whitening import Whitening
from bayes_gzt.bayes.written_priors import read_priors
from bayes_gzt.cli import main
from bayes_gzt.inference.components import Components

SLOW = pytest.mark.slow
HALF = pm.HalfNormal.dist


def model_of(formula="y ~ x + (t + x | id)", **options):
    data = clustered(n=30, smallest=5)
    data = data.assign(arm=np.where(data["id"] % 2, "A", "B"), visit=data.groupby("id").cumcount())
    data = data.assign(event=(data["y"] > 3) * 1, level=np.digitize(data["y"], [2, 3, 4]))
    return gzt.Model(formula, data, cluster="id", **options)


def priors():
    return {"sd": HALF(2), "sd(t | id)": HALF(0.5), "cor": gzt.LKJ(2), "sigma": HALF(3)}


# What those give. Under LKJ(η) each correlation of q columns is Beta(η − 1 + q/2) on (−1, 1).
LAWS = {
    "sd(Intercept | id)": stats.halfnorm(0, 2),
    "sd(t | id)": stats.halfnorm(0, 0.5),
    "sd(x | id)": stats.halfnorm(0, 2),
    "cor(Intercept, t | id)": stats.beta(2.5, 2.5, -1, 2),
    "cor(Intercept, x | id)": stats.beta(2.5, 2.5, -1, 2),
    "cor(t, x | id)": stats.beta(2.5, 2.5, -1, 2),
    "sd(residual | arm=A)": stats.halfnorm(0, 3),
    "sd(residual | arm=B)": stats.halfnorm(0, 3),
}


@pytest.fixture(scope="module")
def model():
    return model_of(variance="~ arm")


def assert_follow(draws, laws):
    for name, law in laws.items():
        assert stats.kstest(np.ravel(draws[name]), law.cdf).pvalue > 0.001, name


def test_the_density_is_that_of_a_change_of_variables(model):
    design = model._design
    theta = np.array([3, 1, 0.2, -0.5, 0.9, -0.3, 0.4, 0.2, -0.6, 0.7])
    components = Components(design)

    def natural(at):
        values = components.values((design.to_working @ np.append(theta[:2], at))[None])[0]
        return values[[components.names.index(name) for name in LAWS]]

    values = natural(theta[2:])
    a, b, c = values[3:6]
    expected = np.log((1 + 2 * a * b * c - a**2 - b**2 - c**2) / (3 * np.pi**2 / 16))
    expected += sum(LAWS[n].logpdf(v) for n, v in zip(LAWS, values, strict=True) if n[:2] == "sd")
    expected += np.linalg.slogdet(central_differences(natural, theta[2:]))[1]
    densities = log_prior_of(prior_of(design, priors()), theta)
    assert densities["lam"] + densities["cholesky"] == pytest.approx(expected, abs=1e-6)


def test_draws_from_the_prior_follow_it(model):
    assert_follow(model.sample_prior(500, priors=priors(), seed=1)["prior"], LAWS)


@SLOW
def test_the_sampler_has_the_density_of_theta(model):
    design = model._design
    prior = prior_of(design, priors())
    whitening = Whitening.at_mode(prior, design.likelihood)
    density = Density(whitening)
    z = np.linspace(-1, 1, 10)

    def expected(at):
        theta = whitening.theta(at)
        volume = np.linalg.slogdet(central_differences(whitening.theta, at))[1]
        return model.loglik_and_score(theta)[0] + sum(log_prior_of(prior, theta).values()) + volume

    assert density(z)[0] - density(-z)[0] == pytest.approx(expected(z) - expected(-z), abs=1e-5)
    slopes = central_differences(lambda at: density(at)[0], z)
    np.testing.assert_allclose(density(z)[1], slopes, atol=1e-5)


@SLOW
def test_without_a_likelihood_nuts_follows_the_priors(model, monkeypatch):
    design = model._design
    whitening = Whitening.at_mode(prior_of(design, priors()), design.likelihood)
    monkeypatch.setattr(Density, "_likelihood_stage", lambda *_: Stage.in_python(float, []))
    settings = sampling.Settings(2000, 300, 1, 1, "nutpie", 1, 0.9, False)
    wide = replace(whitening, root=np.diag(np.linalg.norm(whitening.root, axis=1)))
    theta = sampling.run(wide, settings).theta[0, ::5]
    components = Components(design)
    values = components.values(theta @ design.to_working.T)
    assert_follow(dict(zip(components.names, values.T, strict=True)), LAWS)


@SLOW
def test_the_pymc_model_has_the_same_prior_and_names(model):
    graph = model.to_pymc(priors())
    names = set(model.sample_prior(5, priors=priors())["prior"].data_vars)
    assert set(graph.named_vars) == names | {"y"}
    drawn = pm.draw([graph[name] for name in LAWS], 300, random_seed=1, mode="FAST_COMPILE")
    assert_follow(dict(zip(LAWS, drawn, strict=True)), LAWS)

    prior = prior_of(model._design, priors())
    outputs = [*graph.replace_rvs_by_values(graph.free_RVs), graph.logp()]
    function = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")

    def evaluate(z):
        point = zip(graph.value_vars, np.split(z, [2, 4]), strict=True)
        *theta, logp = function({value.name: part for value, part in point})
        return np.concatenate(theta), logp

    z = np.linspace(-1, 1, 10)
    theta, logp = evaluate(z)
    expected = model.loglik_and_score(theta)[0] + sum(log_prior_of(prior, theta).values())
    expected += np.linalg.slogdet(central_differences(lambda at: evaluate(at)[0], z))[1]
    assert logp == pytest.approx(expected, abs=1e-5)


@SLOW
def test_the_mode_is_that_of_log_sds_and_atanh_correlations():
    model = model_of("y ~ 0 + offset(3 + x) + (t | id)")

    def coefficients(u):
        sd, slope = np.exp(u[1:3])
        return np.array([2 * u[0], sd, slope * np.tanh(u[3]), slope / np.cosh(u[3])])

    def depth(u):
        of_sds = stats.halfnorm.logpdf(np.exp(u[:3]), 0, [3, 2, 0.5]) + u[:3]
        of_correlation = -4 * np.log(np.cosh(u[3]))
        return -model.loglik_and_score(coefficients(u))[0] - of_sds.sum() - of_correlation

    expected = coefficients(optimize.minimize(depth, np.zeros(4)).x)
    np.testing.assert_allclose(model.fit(priors=priors()).coef, expected, atol=1e-4)


@SLOW
@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_bounded_priors_that_leave_out_the_estimate_give_one_mode():
    model = model_of("y ~ x + (t | id)", variance="~ arm")
    given = {"sd": pm.Uniform.dist(2, 3), "cor": pm.Uniform.dist(0.5, 1)}
    given["sigma"] = pm.Uniform.dist(2, 4)
    fit = model.fit(priors=given)
    values = fit.components()["estimate"]
    assert fit.converged and 0.5 < values["cor(Intercept, t | id)"] < 1
    assert values.filter(like="sd(").between(2, 3).all()
    np.testing.assert_allclose(model.fit("map", priors=given).coef, fit.coef, atol=1e-4)


@SLOW
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_a_bayes_factor_against_the_mean_likelihood_under_the_prior():
    model = gzt.Model("y ~ 0 + offset(3 + x) + (t | id)", clustered(n=6, smallest=4))
    design = model._design
    prior = prior_of(design, priors())
    rng = np.random.default_rng(0)
    phi = draw_coefficients(prior, rng, 20_000) @ design.to_working.T
    expected = special.logsumexp(log_likelihoods(design.likelihood, phi).sum(1)) - np.log(len(phi))
    post = model.sample(500, chains=2, priors=priors(), seed=1, progress=False)
    assert log_evidence(behind(post), prior, rng).log == pytest.approx(expected, abs=0.1)
    drawn = model.sample_prior(5, priors=priors())["prior"]
    assert list(drawn.data_vars) == list(post.idata["posterior"].data_vars)


def test_an_unset_sd_keeps_its_default_marginal():
    model = model_of()
    default = model.sample_prior(300, seed=1)["prior"]
    drawn = model.sample_prior(300, priors={"cor": gzt.LKJ(5)}, seed=2)["prior"]
    for name in ("sd(Intercept | id)", "sd(t | id)", "sd(x | id)"):
        assert stats.ks_2samp(default[name][0], drawn[name][0]).pvalue > 0.001
        assert f"  {name} ~ " in repr(model)


KINDS = {
    "by": (
        {"formula": "y ~ x", "correlation": "~ exponential(t, by=arm)"},
        {"range": 2, "range[B]": 5},
        {"range[A]": 2, "range[B]": 5},
    ),
    "binary": (
        {"formula": "event ~ x + (t | id) + (1 | g)", "family": "bernoulli"},
        {"sd": 1},
        {"sd(t | id)": 1, "sd(Intercept | g)": 1},
    ),
    "spread": (
        {"formula": "y ~ s(x)", "variance": "~ t + (t | id)"},
        {"sd": 0.2, "sigma": 2, "scale(s(x) in mean)": 3},
        {"sd(t | id in variance)": 0.2, "sd(residual, typical row)": 2, "scale(s(x) in mean)": 3},
    ),
    "ordinal": (
        {"formula": "level ~ x + (t | id)", "family": "ordinal"},
        {"sd(t | id)": 1},
        {"sd(t | id)": 1},
    ),
}


@SLOW
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_takes_classes_and_names(kind):
    options, given, expected = KINDS[kind]
    given = {key: HALF(sd) for key, sd in given.items()}
    drawn = model_of(**options).sample_prior(200, priors=given, seed=1)
    assert_follow(drawn["prior"], {name: stats.halfnorm(0, sd) for name, sd in expected.items()})


@SLOW
def test_default_draws_are_those_of_the_pymc_model():
    model = model_of("level ~ I(x + 5) + shrink(g)", family="ordinal", correlation="~ 0")
    variables = model.to_pymc().free_RVs
    ours = model.sample_prior(300, seed=1)["prior"]
    theirs = pm.draw(variables, 300, random_seed=1, mode="FAST_COMPILE")
    for variable, values in zip(variables, theirs, strict=True):
        assert stats.ks_2samp(ours[variable.name].values[0], values).pvalue.min() > 0.001


def test_a_column_keeps_its_name():
    data = clustered().rename(columns={"x": "sd"})
    design = gzt.Model("y ~ sd + (1 | id)", data)._design
    lines = prior_of(design, {"sd": HALF(1), ("random", "sd"): HALF(2)}).describe()
    assert {"mean: sd ~ HalfNormal(1)", "sd(Intercept | id) ~ HalfNormal(2)"} <= set(lines)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"cor": HALF(1)}, "constrain each other. Use gzt.LKJ"),
        ({"cor(t, x | id)": gzt.LKJ(2)}, "constrain each other"),
        ({"sd": gzt.LKJ(2)}, "correlations of random terms"),
        ({"rho": HALF(1)}, "no such component.*'sigma'"),
        ({"sd": HALF(1), "cholesky(t, t | id)": HALF(1)}, "Use only the first kind"),
        ({"sd(residual | arm=A)": HALF(1), ("variance", "Intercept"): HALF(1)}, "twice"),
        ({"mean": "flat"}, "'mean: x' is flat or improper.*proper prior"),
    ],
)
def test_bad_priors_are_refused_with_the_remedy(model, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.sample_prior(priors=given)


@pytest.mark.parametrize(
    "text", ["sd", "sd ~ Normal(0)", "sd ~ Normal(0, x)", "sd ~ open('f')", "sd ~ LKJ(1, eta=2)"]
)
def test_text_that_is_no_prior_is_refused(text):
    with pytest.raises(ValueError, match=r"Write|distribution"):
        read_priors([text])


@SLOW
def test_the_command_line_takes_priors_and_a_file_keeps_them(tmp_path, capsys):
    gzt.datasets.sleepstudy().to_csv(tmp_path / "a.csv", index=False)
    lines = [
        "sd(Days | Subject) ~ Exponential(0.1)",
        "cor(Intercept, Days | Subject) ~ LKJ(2)",
        "mean: Days ~ Normal(0, 20)",
    ]
    arguments = [str(tmp_path / "a.csv"), "--formula", "Reaction ~ Days + (Days | Subject)"]
    arguments += [f"--prior={line}" for line in lines]
    arguments += ["--seed", "1", "--chains", "2", "--json", "--save", str(tmp_path / "a.gzt")]
    assert main(["sample", *arguments]) == 0
    assert json.dumps(lines[0]) in capsys.readouterr().out
    assert all(line in str(gzt.load(tmp_path / "a.gzt").summary()) for line in lines)


def test_an_unknown_word_for_the_priors_is_wrong_usage(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["sample", "a.csv", "--formula", "y ~ (1 | id)", "--priors", "vague"])
    assert stop.value.code == 2 and "sd ~ HalfNormal(20)" in capsys.readouterr().err


@SLOW
def test_set_data_on_the_pymc_model_names_the_remedy():
    with dense_model(clustered()).to_pymc():
        for name in ("x", "y"):
            with pytest.raises(ValueError, match=r"predict\(new\).*pm.observe"):
                pm.set_data({name: np.zeros(3)})
