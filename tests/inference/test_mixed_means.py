"""Means, slopes and tests of terms with random terms in any part, and with formulas for zeros."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from mixed_trial import mixed_trial
from scipy import special, stats
from smooth_results import normal_posterior
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.inference.marginal.grid import Grid
from bayes_gzt.inference.marginal.mean_errors import FromDraws
from bayes_gzt.inference.marginal.means import Means

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood is integrated with Laplace")

PEER = json.loads((ROOT / "tests/peers/mixed_means.json").read_text())
DATA = mixed_trial()
TWO = ["estimate", "se"]
THREE = [*TWO, "df"]
WEEKS = {"by": "week", "at": {"week": [2, 12]}}
MODELS = {
    "glmer": ("event ~ arm * week + site + (1 | id)", {"family": "bernoulli", "points": 25}),
    "glmmTMB": ("count ~ arm * week + site + (1 | id) + (1 | rater)", {"family": "poisson"}),
    "inflated": (
        "sparse ~ arm * week + site + (1 | id)",
        {"family": "poisson", "zero": "~ arm + smoker", "points": 1},
    ),
    "clmm": ("grade ~ arm + base + (1 | id)", {"family": "ordinal", "points": 25}),
    "probit": ("event ~ arm + (1 | id)", {"family": "bernoulli", "link": "probit"}),
    "slope": ("count ~ arm + (base | id)", {"family": "poisson", "points": 1}),
    "hurdle": (
        "sparse ~ arm",
        {"family": "negbin", "hurdle": "~ arm + base", "variance": "~ smoker"}
        | {"cluster": "id", "correlation": "~ 0"},
    ),
}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS /= WEIGHTS.sum()


@cache
def fitted(name):
    formula, options = MODELS[name]
    return gzt.Model(formula, DATA, **options).fit()


def by_arm(coef, part="mean"):
    """Each arm's linear predictor, where the other terms are zero."""
    of_part = coef[part]
    return of_part.get("Intercept", 0) + np.array([0, *of_part[["arm[T.low]", "arm[T.high]"]]])


def delta(fit, function):
    """A function of the coefficients, beside its standard errors."""
    steps = 1e-4 * np.diag(fit.se.fillna(1))
    slopes = [(function(fit.coef + s) - function(fit.coef - s)) / (2 * s.sum()) for s in steps]
    gradient = np.transpose(slopes)
    variances = np.diag(gradient @ fit.cov().to_numpy() @ gradient.T)
    return np.column_stack([function(fit.coef), np.sqrt(variances)])


def assert_near(table, peer, share):
    """Estimates and errors agree to a share of the error."""
    peer = np.array(peer, float)
    np.testing.assert_allclose((table[TWO] - peer[:, :2]) / peer[:, 1:2], 0, atol=share)


@pytest.mark.parametrize("name", ["glmer", "glmmTMB", "inflated"])
def test_a_typical_group_matches_emmeans(name):
    fit, peer = fitted(name), PEER[name]
    on_link = fit.means("arm", **WEEKS)
    assert_near(on_link.table, peer["link"], 2e-3)
    assert_near(on_link.contrasts(ratios=True), peer["ratios"], 2e-3)
    assert_near(fit.trends("week", by="arm").table, peer["slopes"], 2e-3)
    if name != "inflated":  # where emmeans has only the count part
        means = fit.means("arm", scale="response", **WEEKS)
        assert_near(means.table, peer["response"], 2e-3)
        assert_near(means.contrasts(), peer["differences"], 2e-3)


@pytest.mark.slow
def test_ordered_levels_match_clmm_and_average_over_groups():
    fit = fitted("clmm")
    for scale in ("link", "response"):
        assert_near(fit.means("arm", scale=scale).table, PEER["clmm"][scale], 2e-3)

    def scores(coef):
        eta = by_arm(coef)[:, None] + 30 * coef["mean", "base"] + coef["random"].iloc[0] * NODES
        return 1 + sum(special.expit(eta - cut) for cut in coef["family"]) @ WEIGHTS

    means = fit.means("arm", at={"base": 30}, scale="response", population=True)
    np.testing.assert_allclose(means.table[TWO], delta(fit, scores), rtol=1e-5)
    with pytest.raises(ValueError, match="no one ratio"):
        means.contrasts(ratios=True)
    with pytest.raises(ValueError, match='Use the scale "response"'):
        fit.means("arm", population=True)


def test_the_probit_average_has_a_closed_form():
    fit = fitted("probit")

    def probit(coef):
        return by_arm(coef) / np.hypot(1, coef["random"].iloc[0])

    expected = delta(fit, probit)
    np.testing.assert_allclose(fit.means("arm", population=True).table[TWO], expected, atol=1e-6)
    table = fit.means("arm", scale="response", population=True).table
    limits = expected[:, :1] + expected[:, 1:] * stats.norm.ppf([0.025, 0.975])
    np.testing.assert_allclose(table[["lower", "upper"]], special.ndtr(limits), rtol=1e-5)


@pytest.mark.slow
def test_the_log_average_has_a_closed_form_that_follows_a_random_slope():
    fit = fitted("slope")

    def mean(coef):
        first, below, second = coef["random"]
        return np.exp(by_arm(coef) + ((first + 55 * below) ** 2 + (55 * second) ** 2) / 2)

    means = fit.means("arm", at={"base": 55}, scale="response", population=True)
    np.testing.assert_allclose(means.table[TWO], delta(fit, mean), rtol=1e-5)
    typical = fit.means("arm").contrasts(ratios=True)
    np.testing.assert_allclose(means.contrasts(ratios=True), typical, rtol=1e-5)
    assert "base = " in repr(fit.means("arm", population=True))
    with pytest.raises(ValueError, match="Population averages do"):
        fit.means("arm", at={"base": 55})


def chances(coef, week):
    """The population average of the logistic model, at site a."""
    slopes = [0, *coef["mean"][["arm[T.low]:week", "arm[T.high]:week"]]] + coef["mean", "week"]
    eta = by_arm(coef) + week * slopes
    return special.expit(eta[:, None] + coef["random"].iloc[0] * NODES) @ WEIGHTS


@pytest.mark.slow
def test_logistic_averages_with_their_contrasts_and_slopes():
    fit = fitted("glmer")
    options = {"at": {"week": 9, "site": "a"}, "scale": "response", "population": True}
    means = fit.means("arm", **options)
    against = np.array([[-1, 1, 0], [-1, 0, 1]])
    functions = [
        (means.table, lambda c: chances(c, 9)),
        (means.contrasts(), lambda c: against @ chances(c, 9)),
        (means.contrasts(ratios=True), lambda c: np.exp(against @ special.logit(chances(c, 9)))),
        (
            fit.trends("week", by="arm", **options).table,
            lambda c: (chances(c, 9.001) - chances(c, 8.999)) / 0.002,
        ),
    ]
    for table, function in functions:
        np.testing.assert_allclose(table[TWO], delta(fit, function), rtol=1e-4)


def test_means_include_the_zeros_and_so_do_their_ratios():
    fit = fitted("inflated")

    def mean(coef):
        zeros = by_arm(coef, "zero") + coef["zero"].iloc[-1] / 2  # of smokers and others
        return special.expit(-zeros) * np.exp(by_arm(coef) + coef["random"].iloc[0] ** 2 / 2)

    means = fit.means("arm", at={"week": 0, "site": "a"}, scale="response", population=True)
    np.testing.assert_allclose(means.table[TWO], delta(fit, mean), rtol=1e-5)
    ratios = delta(fit, lambda coef: mean(coef)[1:] / mean(coef)[0])
    np.testing.assert_allclose(means.contrasts(ratios=True)[TWO], ratios, rtol=1e-5)
    assert "smoker (False, True)" in repr(means)
    assert len(fit.means("smoker", scale="response").table) == 2
    with pytest.raises(ValueError, match='scale "response" do'):
        fit.means("smoker")


def test_a_hurdle_depends_on_the_dispersion_too():
    fit = fitted("hurdle")

    def mean(coef):
        mu = np.exp(by_arm(coef))
        size = np.exp(-coef["variance"].sum())
        beyond = special.expit(-by_arm(coef, "zero") - 50 * coef["zero", "base"])
        return beyond * mu / stats.nbinom.sf(0, size, size / (size + mu))

    means = fit.means("arm", at={"base": 50, "smoker": True}, scale="response")
    np.testing.assert_allclose(means.table[TWO], delta(fit, mean), rtol=1e-6)
    assert not means.qualifier
    with pytest.raises(ValueError, match=r"With hurdle= .* ratios or differences on the scale"):
        fit.means("arm").contrasts(ratios=True)


@pytest.mark.slow
def test_a_binomial_hurdle_depends_on_the_trials():
    data = grouped(n=30).assign(n=lambda d: 6 + d["t"])
    options = {"family": "binomial", "trials": "n", "hurdle": "~ 1", "correlation": "~ 0"}
    fit = gzt.Model("successes ~ x", data, cluster="id", **options).fit()
    p = special.expit(fit.coef["mean", "Intercept"])
    expected = special.expit(-fit.coef["zero", "Intercept"]) * p / (1 - (1 - p) ** np.array([2, 9]))
    means = fit.means("n", at={"x": 0, "n": [2, 9]}, scale="response")
    np.testing.assert_allclose(means.table["estimate"], expected)


@pytest.mark.slow
def test_random_terms_of_the_zeros_are_averaged_on_the_response_scale_alone():
    data = grouped(n=30, m=6)
    data["sparse_amount"] *= (data["id"] % 3 > 0) | (data["t"] == 0)
    options = {"family": "gamma", "hurdle": "~ 1 + (1 | id)", "points": 1}
    fit = gzt.Model("sparse_amount ~ g", data, **options).fit()

    def mean(coef):
        logits = coef["zero", "Intercept"] + coef["random"].iloc[0] * NODES
        return special.expit(-logits) @ WEIGHTS * np.exp(coef["mean"].cumsum().to_numpy())

    assert fit.coef["random"].iloc[0] > 0.5
    means = fit.means("g", at={"g": [0, 1]}, scale="response", population=True)
    np.testing.assert_allclose(means.table[TWO], delta(fit, mean), rtol=1e-5)
    assert fit.means("g", population=True).qualifier == "non-zero part"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(amount) ~ g + (1 | id)", {"variance": "~ 1 + (1 | id)"}),
        ("floored ~ g + (1 | id)", {"censored": "side"}),
        ("amount ~ g + (1 | id)", {"link": "log"}),
        ("y ~ g", {"correlation": "~ 1 + (1 | id)"}),
    ],
)
def test_effects_that_pass_through_no_link_change_no_mean(formula, options):
    design = gzt.Model(formula, grouped(), **options)._design
    theta = np.random.default_rng(0).random((5, design.blocks.size))
    grid = Grid(design, "g", None, None, "equal")
    errors = FromDraws(theta @ design.to_working.T)
    typical, average = (Means(design, grid, errors, "response", 0.9, p) for p in (False, True))
    eta = theta[:, :2].cumsum(1)
    np.testing.assert_allclose(average.draws[0], np.exp(eta) if "amount" in formula else eta)
    assert repr(typical) == repr(average)
    assert "Random effects" not in repr(typical)


def test_what_is_printed_names_the_means():
    fit = fitted("inflated")
    names = {
        ("link", False): "count part, typical group",
        ("link", True): "count part, population average",
        ("response", False): "typical group",
        ("response", True): "population average",
    }
    for (scale, population), name in names.items():
        means = pickle.loads(pickle.dumps(fit.means("arm", scale=scale, population=population)))
        for text in (repr(means), means._repr_html_(), str(means.table), str(means.contrasts())):
            assert name in text
    with pytest.raises(TypeError, match="True or False"):
        fit.means("arm", population="yes")


def test_the_terms_of_the_zeros_are_tested():
    fit = fitted("inflated")
    table = fit.anova()
    assert list(table.index[-3:]) == ["arm:week", "arm in zero", "smoker in zero"]
    ours = np.column_stack([table["statistic"] * table["df"], table["df"]])[-3:]
    np.testing.assert_allclose(ours, PEER["inflated"]["tests"], rtol=5e-3)
    zeros = fit.coef["zero"]
    square = zeros @ np.linalg.solve(fit.cov().loc["zero", "zero"], zeros)
    assert fit.wald("zero").statistic == pytest.approx(square)
    with pytest.raises(ValueError, match="zero"):
        fitted("probit").wald("zero")


@pytest.mark.slow
def test_crossed_terms_match_lmertest():
    formula = "rated ~ base + site + arm * factor(week) + (1 | id) + (1 | rater)"
    fit, peer = gzt.Model(formula, DATA).fit(reml=True), PEER["crossed"]
    means = fit.means("arm", by="week")
    np.testing.assert_allclose(means.table[THREE], peer["means"], rtol=1e-3)
    np.testing.assert_allclose(means.contrasts()[THREE], peer["differences"], rtol=1e-3)
    for kind, expected in enumerate(peer["tests"], 1):
        np.testing.assert_allclose(fit.anova(type=kind).iloc[:, :3], expected, rtol=1e-3)


@cache
def curved():
    formula = "y ~ arm * poly(week, 2) + site * log(base) + arm:site + (1 | id)"
    return gzt.Model(formula, DATA).fit(reml=True)


def test_slopes_match_emtrends():
    fit = curved()
    slopes = fit.trends("week", by="arm")
    tables = {
        "plain": slopes.table,
        "differences": slopes.contrasts(),
        "within": fit.trends("week", "arm", within="week", at={"week": [3, 10]}).table,
        "overall": fit.trends("base", weights="proportional").table,
    }
    for name, table in tables.items():
        np.testing.assert_allclose(table[THREE], PEER["trends"][name], rtol=1e-4)
    assert repr(pickle.loads(pickle.dumps(slopes))).startswith("Slopes of y along week, for arm")
    parallel = fit.trends("base", by="arm").contrasts()
    assert (parallel[TWO] == 0).all(axis=None) and parallel["pvalue"].isna().all()


def test_sequential_tests_match_lmertest_and_nlme():
    np.testing.assert_allclose(curved().anova(type=1).iloc[:, :3], PEER["trends"]["tests"], 1e-3)
    fit = gzt.Model("distance ~ Sex * age + (1 | Subject)", gzt.datasets.orthodont()).fit(reml=True)
    np.testing.assert_allclose(fit.anova(type="I").iloc[:, :3], PEER["nlme"], rtol=1e-4)


@pytest.mark.slow
def test_a_spline_has_a_slope_at_the_ends_of_the_data():
    ends = {"base": [DATA["base"].min(), DATA["base"].max()]}
    spline, cubic = (
        gzt.Model(f"y ~ {term} + (1 | id)", DATA).fit().trends("base", at=ends).table
        for term in ("bs(base, df=3)", "poly(base, 3)")
    )
    np.testing.assert_allclose(spline[TWO], cubic[TWO], rtol=1e-3)


@pytest.mark.slow
def test_what_has_no_slope_is_refused():
    fit = gzt.Model("y ~ arm + C(week) + I(base > 40) + (1 | id)", DATA).fit()
    for name in ("arm", "week"):
        with pytest.raises(ValueError, match="as a factor"):
            fit.trends(name)
    with pytest.raises(ValueError, match="jumps"):
        fit.trends("base", at={"base": 40})
    with pytest.raises(ValueError, match="by their differences"):
        fitted("glmmTMB").trends("week", by="arm").contrasts(ratios=True)
    with pytest.raises(TypeError, match="one column"):
        fit.trends(["base", "week"])


@pytest.mark.slow
def test_each_draw_gives_a_draw_of_every_mean():
    fit = fitted("glmer")
    design = behind(fit).design
    theta = np.random.default_rng(0).multivariate_normal(fit.coef, fit.cov(), 120)
    expected = np.array([chances(pd.Series(draw, fit.coef.index), 9) for draw in theta])
    grid = Grid(design, "arm", "week", {"week": 9, "site": "a"}, "equal")
    errors = FromDraws(theta @ design.to_working.T, 2)
    means = Means(design, grid, errors, "response", 0.9, True)
    assert means.draws.sizes == {"chain": 2, "draw": 60, "week": 1, "arm": 3}
    np.testing.assert_allclose(means.draws.to_numpy().reshape(-1, 3), expected, atol=1e-6)
    np.testing.assert_allclose(means.table["upper"], np.quantile(expected, 0.95, 0), atol=1e-6)
    difference = means.draws.sel(arm="high") - means.draws.sel(arm="placebo")
    np.testing.assert_allclose(means.contrast_draws().sel(contrast="high - placebo"), difference)
    with pytest.raises(AttributeError, match="no draws"):
        _ = fit.means("arm").draws


def test_a_posterior_has_the_draws_of_its_slopes():
    posterior = normal_posterior(fitted("glmer"), 30)
    coefs = [pd.Series(draw, posterior.coef.index) for draw in behind(posterior).draws.theta[0]]
    expected = [(chances(coef, 9.001) - chances(coef, 8.999)) / 0.002 for coef in coefs]
    options = {"at": {"week": 9, "site": "a"}, "scale": "response", "population": True}
    slopes = posterior.trends("week", by="arm", **options)
    assert slopes.draws.dims == ("chain", "draw", "arm")
    np.testing.assert_allclose(slopes.draws[0], expected, atol=1e-6)
