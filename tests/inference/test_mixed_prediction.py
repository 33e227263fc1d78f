"""Effects, fitted values and predictions of generalised, location-scale and crossed models."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from normal_posterior import about
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, special, stats
from support import ROOT, central_differences

import bayes_gzt as gzt

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")

PEERS = json.loads((ROOT / "tests/peers/mixed_prediction.json").read_text())
NEW = pd.DataFrame(PEERS["new"])
DATA = grouped(1, 20, 6)
SMALL = grouped(2, 8, 4)


def held(formula, theta, data=SMALL, **options):
    """A fit whose coefficients are all known."""
    return gzt.Model(formula, data, **({"cluster": "id"} | options)).fit(fixed=theta)


@pytest.mark.parametrize("name", PEERS["fits"])
def test_against_lme4_and_glmmtmb(name):
    """The tolerance is that of their optimisers."""
    peer = PEERS["fits"][name]
    fit = gzt.Model(data=DATA, **peer["model"]).fit()
    theirs = pd.DataFrame(peer["effects"]).set_index(["factor", "level", "term"])
    assert_allclose(fit.effects().loc[theirs.index, theirs.columns], theirs, atol=1e-3)
    assert_allclose(fit.fitted()[:8], peer["fitted"], rtol=1e-3)
    y = DATA[peer["model"]["formula"].split()[0]]
    assert_allclose(fit.residuals("conditional"), y - fit.fitted())
    assert_allclose(fit.predict(effects=True)["mean"], fit.fitted(), rtol=1e-6)
    for interval in ("prediction", "confidence"):
        ours = fit.predict(NEW, interval=interval, effects=True, population=False)
        assert_allclose(ours["mean"], peer["predict"], rtol=1e-3)
        ours = fit.predict(NEW, interval=interval, population=False)
        assert_allclose(ours["mean"], peer["typical"], rtol=1e-3)
    if name == "crossed_counts":
        limits = fit.predict(NEW[:2], interval="confidence", effects=True)[["lower", "upper"]]
        assert_allclose(np.log(limits).mean(axis=1), peer["link"]["fit"], atol=1e-3)
        # Ours count the error of the sds twice, so they are wider by just that part of glmmTMB's.
        theirs = np.square(peer["link"]["se.fit"])
        ours = (np.log(limits["upper"] / limits["lower"]) / (2 * stats.norm.ppf(0.975))) ** 2

        def predictors(sds):
            at = fit.model.fit(fixed=np.append(fit.coef.drop("random"), sds))
            return np.log(at.predict(NEW[:2], effects=True)["mean"].to_numpy())

        slopes = central_differences(predictors, fit.coef["random"].to_numpy())
        of_sds = np.diag(slopes @ fit.cov().to_numpy()[-2:, -2:] @ slopes.T)
        assert_allclose(ours, theirs + of_sds, rtol=2e-3)


def test_ordinal_levels_against_clmm():
    peer = PEERS["ordinal"]
    fit = gzt.Model("level ~ x + (1 | id)", DATA, family="ordinal").fit()
    assert_allclose(fit.effects()[:4].T, [peer["estimate"], peer["sd"]], atol=1e-3)
    chances = fit.predict(effects=True).filter(like="P(").to_numpy()
    assert_allclose(chances[np.arange(8), DATA["level"][:8]], peer["chances"], atol=1e-3)

    thresholds = fit.coef["family"].to_numpy()
    sd = fit.coef["random"].item()
    below = integrate.quad_vec(
        lambda u: special.expit(thresholds - sd * u) * stats.norm.pdf(u), -9, 9
    )
    chances = fit.predict({"x": [0]}).filter(like="P(").iloc[0]
    assert_allclose(chances.cumsum()[:-1], below[0], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["penicillin", "words", pytest.param("insteval", marks=pytest.mark.slow)]
)
def test_crossed_fitted_values_are_lme4s(shared, name):
    case = json.loads((shared / "reference/shared_effects.json").read_text())[name]
    data = pd.read_csv(shared / "data" / case["file"])
    fit = gzt.Model(data=data, **case["model"]).fit(reml=case["reml"])
    assert_allclose(fit.fitted()[:5], case["first_fitted"], rtol=2e-5)
    assert_allclose(fit.predict(effects=True)["mean"], fit.fitted())


def test_the_population_average_has_its_closed_form_and_its_name():
    fit = gzt.Model("sparse_count ~ x + (1 | id)", DATA, family="poisson", zero="~ 1").fit()
    new = pd.DataFrame({"x": [-1.0, 2.0]})
    intercept, slope = fit.coef["mean"]
    sd = fit.coef["random"].item()
    kept = special.expit(-fit.coef["zero"].item())
    typical = np.exp(intercept + slope * new["x"])
    ours = fit.predict(new, interval="confidence")
    assert ours.columns.name == "population average"
    assert_allclose(ours["mean"], kept * typical * np.exp(sd**2 / 2), rtol=1e-6)
    in_log = {"mean": [1, 2.0], "zero": [kept - 1], "random": [sd]}
    gradient = np.concatenate([in_log[part] for part in fit.coef.index.unique("part")])
    margin = stats.norm.ppf(0.975) * np.sqrt(gradient @ fit.cov().to_numpy() @ gradient)
    assert_allclose(np.log(ours["upper"] / ours["mean"])[1], margin, rtol=1e-4)

    u = np.linspace(-8, 8, 801)[:, None, None]
    below = stats.poisson.cdf(np.arange(300), typical.to_numpy()[:, None] * np.exp(sd * u))
    below = 1 - kept + kept * np.average(below, 0, stats.norm.pdf(u).ravel())
    assert_allclose(fit.predict(new)["upper"], (below < 0.975).sum(1))

    ours = fit.predict(new, population=False)
    assert ours.columns.name == "typical group"
    assert_allclose(ours["mean"], kept * typical)
    assert fit.predict(NEW, effects=True).columns.name == "own groups, else population average"
    assert_allclose(fit.predict(NEW, effects=True)[3:], fit.predict(NEW)[3:], rtol=1e-6)
    with pytest.raises(TypeError, match="population must be True or False"):
        fit.predict(new, population="typical")


def test_a_typical_gaussian_group_has_only_its_residual():
    fit = held("y ~ 1 + (1 | id)", [1.0, np.log(4), 1.5])
    assert_allclose(fit.predict(NEW)["sd"], 2.5)
    assert_allclose(fit.predict(NEW, population=False)["sd"], 2)
    assert fit.predict(NEW).columns.name is None


def test_a_hurdle_has_its_mass_at_zero_and_its_own_error():
    fit = gzt.Model("sparse_amount ~ 1 + (1 | id)", DATA, family="gamma", hurdle="~ 1").fit()
    coef = fit.coef.droplevel("term")
    shape, zero = np.exp(-coef["variance"]), special.expit(coef["zero"])
    ours = fit.predict(NEW[:1]).iloc[0]

    def below(u):
        scale = np.exp(coef["mean"] + coef["random"] * u) / shape
        return stats.gamma.cdf(ours["upper"], shape, scale=scale) * stats.norm.pdf(u)

    assert ours["lower"] == 0
    assert zero + (1 - zero) * integrate.quad(below, -9, 9)[0] == pytest.approx(0.975, abs=1e-6)

    plain = fit.model.update(formula="sparse_amount ~ 1", correlation="~ 0").fit()
    ours = plain.predict(NEW[:1], interval="confidence").iloc[0]
    se = plain.se.droplevel("term")
    assert ours["mean"] == pytest.approx(DATA["sparse_amount"].mean(), rel=1e-5)
    zero = (DATA["sparse_amount"] == 0).mean()
    assert ours["sd"] / ours["mean"] == pytest.approx(
        np.hypot(se["mean"], zero * se["zero"]), rel=1e-4
    )


def same(rows, name):
    return np.equal.outer(*[rows[name].to_numpy()] * 2)


@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("population", [True, False])
def test_crossed_gaussian_rows_are_the_dense_conditional(rho, population):
    """Known and new subjects meet known and new items, and pairs that were never observed."""
    data = SMALL.assign(item=(SMALL["id"] + 3 * SMALL["t"]) % 11)
    theta = {"mean": [0.2, 0.5], "variance": [0.1, 0.4], "random": [0.9, 0.3, 0.5, 0.7]}
    options = {"variance": "~ x"}
    if rho:
        theta["structure"] = [np.arctanh(rho)]
        options["correlation"] = "~ ar1(t)"
    fit = held("y ~ x + (x | id) + (1 | item)", theta, data, **options)
    new = pd.DataFrame({"id": [2, 7, 7, 99, 98], "item": [1, 3, 50, 1, 51], "t": [4, 4, 6, 0, 0]})
    new = new.assign(x=NEW["x"]).set_axis(range(-5, 0))
    rows = pd.concat([new, data])
    x = rows["x"].to_numpy()
    loaded = np.c_[0.9 + 0.3 * x, 0.5 * x]
    vary = {name: population | rows[name].isin(data[name]).to_numpy() for name in ("id", "item")}
    effects = loaded @ loaded.T * same(rows, "id") * vary["id"]
    effects += 0.49 * same(rows, "item") * vary["item"]
    sd = np.exp((0.1 + 0.4 * x) / 2)
    lags = np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))
    residual = np.outer(sd, sd) * rho**lags * same(rows, "id")
    whole = effects + residual

    def dense(with_rows, own):
        weights = np.linalg.solve(whole[5:, 5:], with_rows[5:, :5])
        mean = 0.2 + 0.5 * x[:5] + (data["y"] - 0.2 - 0.5 * x[5:]) @ weights
        return np.c_[mean, np.sqrt(np.diag(own)[:5] - (weights * with_rows[5:, :5]).sum(0))]

    def ours(**options):
        return fit.predict(new, population=population, **options)[["mean", "sd"]]

    assert_allclose(ours(given=data), dense(whole, whole))
    assert_allclose(ours(effects=True), dense(effects, whole))
    for source in ({"given": data}, {"effects": True}):
        assert_allclose(ours(interval="confidence", **source), dense(effects, effects), atol=1e-9)

    of_item = 0.49 * (data["item"] == 3).to_numpy()
    weights = np.linalg.solve(whole[5:, 5:], of_item)
    expected = [weights @ (data["y"] - 0.2 - 0.5 * x[5:]), np.sqrt(0.49 - weights @ of_item)]
    assert_allclose(fit.effects().loc[("item", 3, "Intercept")], expected)


def test_given_one_subject_of_a_crossed_model_uses_those_rows_alone():
    fit = held("y ~ 1 + (1 | id) + (1 | item)", [0.0, 0.0, 1.0, 2.0])
    given = pd.DataFrame({"id": [1], "item": [1], "y": [6.0]}, [9])
    new = pd.DataFrame({"id": [1, 1, 2, 2], "item": [1, 2, 1, 2]})
    assert_allclose(fit.predict(new, given)["mean"], [5, 1, 4, 0], atol=1e-12)
    with pytest.warns(gzt.GZTWarning, match="nothing is conditioned on"):
        assert_frame_equal(fit.predict(new[3:], given), fit.predict(new[3:]))


def _serial(rng, size, rho):
    """Four rows of an AR(1) series."""
    factor = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(4), range(4))))
    return rng.standard_normal((size, 4)) @ factor.T


def _binary(rng, size, rho=0.0):
    chance = special.expit(0.3 + 2.5 * rng.standard_normal((size, 1)))
    return special.ndtr(_serial(rng, size, rho)) > 1 - chance


def _nested(rng, size):
    """The last row is in a new group of the subject."""
    effects = rng.standard_normal((size, 1)) + 0.7 * rng.standard_normal((size, 3))[:, [0, 0, 1, 2]]
    return rng.poisson(np.exp(effects - 0.5))


def _inflated(rng, size):
    extra = rng.random((size, 4)) < special.expit(1.5 * rng.standard_normal((size, 1)) - 1)
    return rng.poisson(np.exp(0.5 + 0.8 * rng.standard_normal((size, 1))), (size, 4)) * ~extra


def _ordinal(rng, size):
    latent = special.logit(special.ndtr(_serial(rng, size, 0.5)))
    return np.digitize(latent + 1.5 * rng.standard_normal((size, 1)), [-1, 0.5, 2])


SERIAL = {"correlation": "~ ar1(t)"}
# The formula, its options, θ, three observed responses, and a simulator of those and a fourth.
DISCRETE = {
    "binary": ("event ~ 1 + (1 | id)", {"family": "bernoulli"}, [0.3, 2.5], [0, 0, 0], _binary),
    "copula": (
        "event ~ 1 + (1 | id)",
        {"family": "bernoulli", **SERIAL},
        [0.3, np.arctanh(0.7), 2.5],
        [0, 0, 1],
        lambda rng, size: _binary(rng, size, 0.7),
    ),
    "nested": ("count ~ 1 + (1 | id/g)", {"family": "poisson"}, [-0.5, 1, 0.7], [1, 0, 2], _nested),
    "zeros": (
        "sparse_count ~ 1 + (1 | id)",
        {"family": "poisson", "zero": "~ 1 + (1 | id)"},
        {"mean": [0.5], "zero": [-1], "random": [0.8, 1.5]},
        [0, 0, 2],
        _inflated,
    ),
    "ordinal": (
        "level ~ 1 + (1 | id)",
        {"family": "ordinal", **SERIAL},
        {"structure": [np.arctanh(0.5)], "random": [1.5], "family": [-1, 0.5, 2]},
        [3, 3, 2],
        _ordinal,
    ),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_given_rows_against_the_simulated_clusters_that_have_them(name):
    formula, options, theta, observed, simulate = DISCRETE[name]
    fit = held(formula, theta, **options)
    rows = pd.DataFrame({"id": 50, "t": range(4), "g": [0, 0, 1, 2]})
    given = rows[:3].assign(**{formula.split()[0]: observed})
    ours = fit.predict(rows[3:], given, level=0.8).iloc[0]
    clusters = simulate(np.random.default_rng(0), 600_000) * 1.0
    y = clusters[(clusters[:, :3] == observed).all(1), 3]
    error = 3.5 / np.sqrt(len(y))
    assert ours["mean"] == pytest.approx(y.mean(), abs=error * y.std())
    assert ours["sd"] ** 2 == pytest.approx(y.var(), abs=error * ((y - y.mean()) ** 2).std())
    assert_allclose(ours[["lower", "upper"]], np.quantile(y, [0.1, 0.9], method="inverted_cdf"))
    if name == "ordinal":
        assert_allclose(ours[4:], np.bincount(y.astype(int)) / len(y), atol=error / 2)


def _scale_matrices(name, u):
    """Four rows' scale matrix, at each standard normal effect u (S, 1, 1)."""
    if name == "correlation":
        values, vectors = np.linalg.eigh((0.3 + 0.25 * u) * (1 - np.eye(4)))
        matrices = (vectors * np.exp(values)[:, None]) @ vectors.mT
        return matrices / matrices[:, :1, :1]
    serial = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    return 1.44 + np.exp(0.2 + 0.9 * u) * (serial if name == "serial" else np.eye(4))


OWN_VARIANCE = {"variance": "~ 1 + (1 | id)"}
CONTINUOUS = {
    "variance": ("y ~ 1 + (1 | id)", OWN_VARIANCE, [0.5, 0.2, 1.2, 0.9]),
    "serial": ("y ~ 1 + (1 | id)", OWN_VARIANCE | SERIAL, [0.5, 0.2, np.arctanh(0.6), 1.2, 0.9]),
    "t": ("y ~ 1 + (1 | id)", OWN_VARIANCE | {"family": "t", "df": 5}, [0.5, 0.2, 1.2, 0.9]),
    "correlation": ("y ~ 1", {"correlation": "~ 1 + (1 | id)"}, [0.5, 0.0, 0.3, 0.25]),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_subjects_own_variance_and_correlation_against_a_grid(name):
    formula, options, theta = CONTINUOUS[name]
    fit = held(formula, theta, **options)
    y = np.array([2.5, -0.5, 3.0])
    rows = pd.DataFrame({"id": 50, "t": range(4), "y": [*y, np.nan]})
    ours = fit.predict(rows[3:], rows[:3]).iloc[0]

    u = np.linspace(-6, 6, 301)
    matrices = _scale_matrices(name, u[:, None, None])
    seen, between = matrices[:, :3, :3], matrices[:, :3, 3]
    solved = np.linalg.solve(seen, y - 0.5)
    quad = solved @ (y - 0.5)
    nu = options.get("df", 1e9)
    log = -np.linalg.slogdet(seen)[1] / 2 - (nu + 3) / 2 * np.log1p(quad / nu) - u**2 / 2
    weights = special.softmax(log)
    mean = 0.5 + (between * solved).sum(1)
    left = matrices[:, 3, 3] - (between * np.linalg.solve(seen, between[..., None])[..., 0]).sum(1)
    each = stats.t(nu + 3, mean, np.sqrt(left * (nu + quad) / (nu + 3)))
    variance = weights @ (each.var() + (mean - weights @ mean) ** 2)
    assert_allclose(ours[["mean", "sd"]], [weights @ mean, np.sqrt(variance)], rtol=1e-4)
    below = [weights @ each.cdf(ours[end]) for end in ("lower", "upper")]
    assert_allclose(below, [0.025, 0.975], atol=1e-5)

    part = "correlation" if name == "correlation" else "variance"
    data = pd.concat([SMALL, rows], ignore_index=True)
    with_subject = held(formula, theta, data, missing="marginalize", **options)
    mode = with_subject.effects().loc[("id", 50, f"Intercept in {part}")]
    top = log.argmax()
    bend, slope, _ = np.polyfit(u[top - 1 : top + 2], log[top - 1 : top + 2], 2)
    assert_allclose(mode, theta[-1] * np.array([-slope / 2 / bend, (-2 * bend) ** -0.5]), rtol=5e-3)


def test_a_subject_that_moved_site_keeps_both_effects():
    fit = held("count ~ 1 + (1 | site) + (1 | id)", [0.3, 0.5, 0.8], family="poisson")
    effects = fit.effects().droplevel("term")
    both = effects.loc[[("site", 0), ("id", 1)]]
    ours = fit.predict({"site": [0], "id": [1]}, interval="confidence", effects=True).iloc[0]
    assert np.log(ours["mean"]) == pytest.approx(0.3 + both["estimate"].sum())
    margin = stats.norm.ppf(0.975) * np.hypot(*both["sd"])
    assert np.log(ours["upper"] / ours["mean"]) == pytest.approx(margin, rel=1e-5)


@pytest.mark.slow
def test_drawn_effects_follow_their_skewed_distribution():
    """A subject with no event. A normal about the mode misses its mean and its limits."""
    data = SMALL.assign(event=SMALL["event"] * (SMALL["id"] > 0))
    post = about(held("event ~ 1 + (1 | id)", [0.0, 4.0], data, family="bernoulli"), 200, 0)
    b = np.linspace(-25, 10, 3501)
    weights = special.softmax(4 * special.log_expit(-b) - b**2 / 32)
    mean = weights @ b
    limits = np.interp([0.025, 0.975], weights.cumsum(), b)
    ours = post.effects().loc[("id", 0, "Intercept")]
    assert_allclose(ours[:2], [mean, np.sqrt(weights @ (b - mean) ** 2)], atol=0.12)
    assert_allclose(ours[2:], limits, atol=0.5)
    assert post.fitted()[data["id"] == 0].iloc[0] == pytest.approx(
        weights @ special.expit(b), rel=0.07
    )


KINDS = {
    "nested": ("count ~ x + (1 | id/g)", {"family": "poisson"}),
    "slopes": ("successes ~ x + (x | id)", {"family": "binomial", "trials": 6}),
    "copula": ("level ~ x + (1 | id)", {"family": "ordinal", **SERIAL}),
    "hurdle": ("sparse_amount ~ x + (1 | id)", {"family": "gamma", "hurdle": "~ (1 | id)"}),
    "serial zeros": ("sparse_count ~ x", {"family": "poisson", "zero": "~ 1", **SERIAL}),
    "censored": ("floored ~ x + (1 | id)", {"censored": "side"}),
    "own variance": ("y ~ x + (1 | id)", OWN_VARIANCE | {"family": "t", "df": 6}),
    "crossed": ("y ~ x + (1 | id) + (1 | item)", SERIAL),
    "crossed events": ("event ~ x + (1 | id) + (1 | item)", {"family": "bernoulli"}),
    "sites": ("y ~ x + (1 | id)", {"variance": "~ (1 | site)", **SERIAL}),
    "smooth": ("count ~ s(x, k=4) + (1 | id)", {"family": "negbin"}),
}
LATER = NEW.assign(t=[6, 6, 7, 0, 0], g=[0, 5, 1, 0, 0], site=[2, 3, 3, 0, 9])


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.filterwarnings("ignore:invalid value")  # no real posterior has an sd of exactly zero
def test_a_posterior_at_one_point_agrees_with_the_fit(name):
    """The one draws the effects of known groups, and the other integrates over them."""
    formula, options = KINDS[name]
    data = grouped(1, 10, 5)
    estimate = gzt.Model(formula, data, cluster="id", **options).fit()
    for source in ({}, {"given": data}, {"effects": True}):
        limits = estimate.predict(LATER, interval="confidence", **source)
        assert (limits["lower"] < limits["mean"]).all() and (limits["mean"] < limits["upper"]).all()
    post = about(estimate, 10, 0)
    for source in ({}, {"given": data}):
        ours, exact = (result.predict(LATER, level=0.8, **source) for result in (post, estimate))
        errors = (ours - exact).div(exact["sd"], axis=0).abs()
        assert (errors[["mean", "sd"]] < 0.08).all(axis=None)
        if not estimate.model._design.likelihood.family.discrete:
            assert (errors < 0.15).all(axis=None)
    assert post.simulate(1, size=2).notna().all(axis=None)
    if name != "serial zeros":
        ours, modes = post.effects(), estimate.effects()
        assert ((ours["mean"] - modes["estimate"]).abs() <= 0.6 * modes["sd"] + 1e-9).all()
        assert np.corrcoef(post.fitted(), estimate.fitted())[0, 1] > 0.99


@pytest.mark.slow
def test_intervals_cover_the_subjects_true_means():
    study = runpy.run_path(str(ROOT / "benchmarks/mixed_prediction.py"))
    case = study["CASES"]["counts with extra zeros"]
    assert 0.92 < np.mean([study["covered"](case, seed)[0] for seed in range(10)]) < 0.98


def test_a_variance_of_zero_is_not_taken_as_known():
    data = pd.DataFrame({"id": np.arange(8).repeat(4), "y": np.tile([1, 2, 3, 4], 8)})
    data["y"] += data["id"] > 3
    fit = gzt.Model("y ~ 1 + (1 | id)", data, family="poisson").fit()
    assert fit.components()["boundary"].iloc[0]
    typical = fit.predict({"id": [7]}, interval="confidence", population=False).iloc[0]
    subject = fit.predict({"id": [7]}, interval="confidence", effects=True).iloc[0]
    assert subject["mean"] == pytest.approx(typical["mean"])
    assert 1.01 * typical["upper"] < subject["upper"] < 2 * typical["upper"]


def test_a_quantile_at_the_end_of_the_range_is_that_end():
    fit = held("share ~ 1 + (1 | id)", [0.0, 0.0, 4.0], family="beta", points=1)
    assert_allclose(fit.predict(NEW[:1]).iloc[0][["lower", "upper"]], [0, 1], atol=1e-12)
