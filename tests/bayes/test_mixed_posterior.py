"""Posteriors of models with extra zeros, or with random effects that NUTS draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from mixed_data import grouped
from scipy import special, stats

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.bayes import cluster_integrals, drawn_effects, independent_rows
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density, log_likelihoods
from bayes_gzt.bayes.effect_coordinates import evidence, near_mode
from bayes_gzt.bayes.kernels import regression
from bayes_gzt.bayes.kernels.records import zeros
from bayes_gzt.bayes.whitening import Whitening
from bayes_gzt.estimation.start import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")

SHORT = {"draws": 40, "tune": 60, "chains": 2, "progress": False, "seed": 1}
COUNTS = {"formula": "sparse_count ~ x + (1 | id)", "family": "poisson"}
EVENTS = {"family": "bernoulli"}
KINDS = {
    "intercept": {"formula": "event ~ x + (1 | id)", **EVENTS},
    "slopes": {"formula": "count ~ x + (x + t | id)", "family": "poisson"},
    "nested": {"formula": "successes ~ (1 | id:g) + (x | id)", "family": "binomial", "trials": 6},
    "ordinal": {"formula": "level ~ x + (1 | id)", "family": "ordinal"},
    "censored": {"formula": "floored ~ x + (1 | id)", "censored": "side"},
    "copula": {"formula": "event ~ 1 + (0 + x | id)", "correlation": "~ 1", **EVENTS},
    "count copula": COUNTS | {"correlation": "~ ar1(t)", "points": 5, "data": grouped(n=8, m=3)},
    "zeros": COUNTS | {"zero": "~ x"},
    "hurdle": COUNTS | {"hurdle": "~ (1 | id)"},
    "own spread": {"formula": "y ~ x + (1 | id)", "variance": "~ (1 | id)", "family": "t"},
    "own correlation": {"formula": "y ~ x", "variance": "~ (1 | id)", "correlation": "~ (1 | id)"},
    "crossed": {"formula": "y ~ x + (x | id) + (1 | item)", "variance": "~ x"},
    "crossed series": {"formula": "y ~ (1 | item)", "cluster": "id", "correlation": "~ ar1(t)"},
    "sites": {"formula": "y ~ x + (1 | id)", "cluster": "id", "variance": "~ (1 | site)"},
    "smooth": {"formula": "count ~ s(x, k=4) + (1 | id)", "family": "poisson"},
}
QUICK = ("intercept", "nested", "crossed", "sites")


def marked(kinds):
    return [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in kinds]


def model_of(kind, **changes):
    return gzt.Model(**({"data": grouped()} | KINDS[kind] | changes))


ROWS = {
    "gaussian": {"formula": "y ~ x", "variance": "~ x", "weights": "amount"},
    "bernoulli": {"formula": "event ~ x", **EVENTS},
    "binomial": {"formula": "successes ~ x", "family": "binomial", "trials": 6, "hurdle": "~ x"},
    "poisson": {"formula": "sparse_count ~ x + offset(t / 9)", "family": "poisson", "zero": "~ x"},
    "negbin": {"formula": "sparse_count ~ x", "family": "negbin", "hurdle": "~ t"},
    "negbin1": {"formula": "count ~ x", "family": "negbin1", "variance": "~ t", "zero": "~ 1"},
    "ordinal": {"formula": "level ~ x", "family": "ordinal", "variance": "~ x"},
    "gamma": {"formula": "sparse_amount ~ x", "family": "gamma", "hurdle": "~ x"},
    "probit": {"formula": "event ~ x", "link": "probit", **EVENTS},
}


@pytest.mark.parametrize("case", ROWS)
def test_the_stage_of_independent_rows_is_numpys(case):
    model = gzt.Model(data=grouped(n=11, m=3), cluster="id", correlation="~ 0", **ROWS[case])
    likelihood = design_of(model).likelihood
    k = likelihood.size
    phi, score = zeros(k), zeros(k)
    movable = independent_rows.movable(likelihood, phi, score, [])
    for step in np.random.default_rng(0).normal(0, 0.3, (3, k)):
        phi[:k] = least_squares(likelihood) + step
        value, slopes = likelihood.value_and_score(phi[:k].copy())
        assert movable.stage() + movable.constants.sum() == pytest.approx(value, abs=1e-9)
        by_cluster = np.add.reduceat(movable.log, movable.starts) + movable.constants
        np.testing.assert_allclose(by_cluster, likelihood.pointwise(phi[:k].copy()), atol=1e-9)
        np.testing.assert_allclose(score[:k], slopes, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_no_kernel_for_clusters_takes_effects_that_it_cannot_see(kind):
    assert not regression.has_kernel(design_of(model_of(kind)).likelihood)


def densities(model):
    """The posterior with its effects drawn, and that with them integrated out."""
    design = design_of(model)
    whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood)
    terms = drawn_effects.terms_of(design.likelihood)
    of_terms = evidence(design.likelihood, terms, near_mode(whitening))
    return Density(whitening, evidence=of_terms), Density(whitening)


@pytest.mark.parametrize("kind", marked(KINDS))
def test_drawing_the_effects_gives_the_posterior_that_integrates_them(kind):
    drawn, integrated = densities(model_of(kind))
    rng = np.random.default_rng(0)
    point, direction = rng.normal(size=(2, drawn.size))
    slope = (drawn(point + 1e-5 * direction)[0] - drawn(point - 1e-5 * direction)[0]) / 2e-5
    assert drawn(point)[1] @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)

    # By importance sampling, w is integrated out at two values of the parameters.
    w = rng.normal(size=(150, drawn.size - integrated.size))
    w = np.vstack([w, -w])
    gaps = []
    for z in np.outer([0.4, -0.4], rng.normal(size=integrated.size)):
        ratios = [drawn(np.append(z, own))[0] + own @ own / 2 for own in w]
        gaps.append(special.logsumexp(ratios) - integrated(z)[0])
    assert abs(gaps[0] - gaps[1]) < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "event ~ x + (1 | id) + (1 | item)", **EVENTS},
        {"formula": "y ~ x", "cluster": "id", "correlation": "~ 1 + (1 | site)"},
    ],
)
def test_laplaces_method_in_the_samplers_coordinates_is_the_fits(options):
    drawn, integrated = densities(gzt.Model(data=grouped(), **options))
    z = np.random.default_rng(0).normal(size=integrated.size)
    w = np.zeros(drawn.size - len(z))

    def slope(at):
        return drawn(np.append(z, at))[1][len(z) :]

    for _ in range(6):
        curvature = [(slope(w - h) - slope(w + h)) / 2e-4 for h in 1e-4 * np.eye(len(w))]
        w = w + np.linalg.solve(curvature, slope(w))
    laplace = drawn(np.append(z, w))[0] - np.linalg.slogdet(curvature)[1] / 2
    assert laplace == pytest.approx(integrated(z)[0], abs=1e-5)


@pytest.mark.slow
def test_crossed_events_have_the_posterior_that_brute_force_gives():
    rng = np.random.default_rng(3)
    subject, item = np.divmod(np.arange(12), 3)
    event = np.array([1, 1, 1, 1, 0, 1, 0, 0, 0, 1, 0, 0])
    data = pd.DataFrame({"event": event, "id": subject, "item": item})
    model = gzt.Model("event ~ 1 + (1 | id) + (1 | item)", data, **EVENTS)
    post = model.sample(3000, priors={"mean": pm.Normal.dist(0, 1)}, seed=1, progress=False)

    # Draws from the prior, effects and all, are weighted by the likelihood.
    theta = rng.normal(size=(300_000, 3)) * [1, 2.5, 2.5]
    theta[:, 1:] = np.abs(theta[:, 1:])
    u = rng.normal(size=(len(theta), 7))
    eta = theta[:, :1] + theta[:, 1:2] * u[:, subject] + theta[:, 2:] * u[:, 4 + item]
    weights = special.expit((2 * event - 1) * eta).prod(1)
    mean = np.average(theta, 0, weights)
    sd = np.sqrt(np.average((theta - mean) ** 2, 0, weights))
    np.testing.assert_allclose(post.table()["mean"], mean, atol=0.05)
    np.testing.assert_allclose(post.table()["sd"], sd, rtol=0.05)
    assert "random effects were sampled" in str(post.summary())


def test_a_random_intercept_has_the_posterior_that_a_grid_gives():
    data = grouped(n=15, m=3)
    model = gzt.Model("event ~ 1 + (1 | id)", data, points=1, **EVENTS)
    post = model.sample(3000, priors={"mean": pm.Normal.dist(0, 2)}, seed=1, progress=False)

    beta, sd = np.meshgrid(np.linspace(-5, 5, 60), np.arange(0.05, 10, 0.1))
    u = np.linspace(-7, 7, 141)
    chance = special.expit(beta[..., None] + sd[..., None] * u)
    density = stats.norm.pdf(beta, 0, 2) * stats.norm.pdf(sd, 0, 2.5)
    for events, groups in data.groupby("id")["event"].sum().value_counts().items():
        density *= (chance**events * (1 - chance) ** (3 - events) @ stats.norm.pdf(u)) ** groups
    for row, grid in zip(post.table().itertuples(), (beta, sd), strict=True):
        mean = np.average(grid, weights=density)
        spread = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        assert row.mean == pytest.approx(mean, abs=0.05 * spread)
        assert row.sd == pytest.approx(spread, rel=0.05)


def test_draws_do_not_depend_on_the_cores():
    one, two = (model_of("nested").sample(**SHORT, cores=cores).table() for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("intercept", "sd(Intercept | id) ~ HalfNormal(2.5)"),
        ("hurdle", "sd(Intercept | id in zero) ~ HalfNormal(1.5)"),
        ("sites", "sd(Intercept | site in variance) ~ HalfNormal(1)"),
        ("own correlation", f"id in correlation) ~ HalfNormal({np.log(13) / 4:.3g})"),
        ("zeros", "zero: x ~ Normal(0, {:.3g})".format(1.5 / grouped()["x"].std(ddof=0))),
    ],
)
def test_a_default_prior_is_on_the_scale_of_its_part(kind, line):
    assert line in repr(model_of(kind))


@pytest.mark.parametrize(
    ("kind", "changes", "flat", "cause"),
    [
        ("intercept", {}, "random", "need not vanish as its sd grows"),
        ("zeros", {}, "zero", "as the extra zeros do"),
        ("hurdle", {"hurdle": "~ I(sparse_count > 2)"}, "zero", "single out rows"),
        ("crossed", {"variance": "~ C(item)"}, "variance", "fit some rows exactly"),
        ("crossed", {"formula": "y ~ (1 | id) + (x | g)"}, "random", "too few levels of g"),
    ],
)
def test_a_flat_prior_is_refused_where_it_may_be_improper(kind, changes, flat, cause):
    with pytest.raises(ValueError, match=cause):
        model_of(kind, **changes).sample(priors={flat: "flat"}, **SHORT)


def test_flat_priors_serve_where_they_are_proper():
    model_of("hurdle").sample(priors={"zero": "flat", "mean": "flat"}, **SHORT)
    model_of("crossed", formula="y ~ (1 | id) + (1 | item)", variance="~ 1").sample(
        priors="flat", **SHORT
    )


@pytest.mark.parametrize("kind", marked(["intercept", "censored", "hurdle", "own spread"]))
def test_a_fixed_rule_gives_each_cluster_the_likelihood_that_an_adaptive_one_does(kind):
    design = design_of(model_of(kind, points=21))
    likelihood = design.likelihood
    noise = np.random.default_rng(0).normal(0, 0.1, (20, likelihood.size))
    draws = least_squares(likelihood) + noise
    assert cluster_integrals.applies(likelihood, draws)
    laplace = likelihood.using(1)  # whose own values would be far off
    values = log_likelihoods(laplace, draws)
    np.testing.assert_allclose(values[:2], list(map(likelihood.pointwise, draws[:2])), atol=0.005)


def test_idata_has_each_clusters_likelihood_with_the_effects_integrated_out():
    model = model_of("zeros", points=15)
    post = model.sample(**SHORT)
    first = post.idata["posterior"].isel(chain=0, draw=0)
    theta = np.concatenate([first[name] for name in ("beta", "zero", "cholesky")])
    total = post.idata["log_likelihood"]["sparse_count"][0, 0].sum()
    assert float(total) == pytest.approx(model.loglik_and_score(theta)[0], abs=0.05)
    assert {"zero", "sd(Intercept | id)"} <= set(first.data_vars)
    assert post.idata["posterior_predictive"]["sparse_count"].dtype == np.int64


@pytest.mark.parametrize("kind", ["crossed", "sites"])
def test_clusters_that_share_effects_are_not_left_out(kind):
    post = model_of(kind).sample(**SHORT)
    assert "log_likelihood" not in post.idata.children
    assert "posterior_predictive" in post.idata.children
    for method in (post.loo, post.kfold):
        with pytest.raises(ValueError, match="shares its effects"):
            method()
    with pytest.raises(ValueError, match=r"cannot express \(1 \| (item|site)\)"):
        post.model.to_pymc(layout="buckets")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:In fold")
def test_leaving_each_cluster_out_agrees_with_loo():
    model = model_of("intercept", data=grouped(n=6, m=4))
    post = model.sample(250, chains=1, seed=1, progress=False)
    folds = post.kfold(6, workers=1, progress=False)
    assert folds.elpd == pytest.approx(post.loo().elpd, abs=0.6)


@pytest.mark.slow
def test_what_integrates_by_laplaces_method_says_so():
    model = gzt.Model("event ~ x + (1 | id) + (1 | item)", grouped(), **EVENTS)
    with pytest.warns(gzt.GZTWarning, match="rests on Laplace's approximation"):
        model.to_pymc()


@pytest.mark.slow
def test_the_pymc_model_has_the_mode_that_scoring_finds():
    model = model_of("hurdle")
    priors = {"zero": pm.Normal.dist(0, 1), "sd(Intercept | id in zero)": pm.Gamma.dist(3, 3)}
    scored, mapped = (model.fit(method, priors=priors).coef for method in ("scoring", "map"))
    np.testing.assert_allclose(mapped, scored, atol=2e-3)
    graph = model.to_pymc(priors)
    assert [variable.name for variable in graph.free_RVs] == ["beta", "zero", "cholesky"]
