"""A dispersion, or a share of extra zeros, that is zero for some rows only."""

import numpy as np
import pandas as pd
import pytest
from grouped_data import subjects_and_items
from scipy import optimize, special, stats
from support import central_differences

import bayes_gzt as gzt

DATA = subjects_and_items()
# The level a has no zero, and counts that vary less than Poisson's.
DATA["y"] = np.where(DATA["f"] == "a", DATA["count"].clip(3, 5), DATA["inflated"])
LEVELS = {"reference": ["a", "b", "c"], "other": ["b", "a", "c"]}
KINDS = {"zero": {"family": "poisson", "zero": "~ f"}, "variance": {"family": "negbin"}}
KINDS["variance"]["variance"] = "~ f"


def model(part, order="other", formula="y ~ x", **changes):
    options = KINDS[part] | {"correlation": "~ 0", "levels": {"f": LEVELS[order]}} | changes
    return gzt.Model(formula, DATA, cluster="id", **options)


def in_the_limit(part, theta):
    """The log-likelihood where the level a is Poisson's. θ is β, and the predictors of b and c."""
    y, f = DATA["y"].to_numpy(), DATA["f"].to_numpy()
    mu = np.exp(theta[0] + theta[1] * DATA["x"].to_numpy())
    own = np.where(f == "b", theta[2], theta[3])
    plain = stats.poisson.logpmf(y, mu)
    if part == "zero":
        others = np.log(special.expit(own) * (y == 0) + special.expit(-own) * np.exp(plain))
    else:
        others = stats.nbinom.logpmf(y, np.exp(-own), 1 / (1 + mu * np.exp(own)))
    return np.where(f == "a", plain, others).sum()


@pytest.mark.parametrize("order", LEVELS)
@pytest.mark.parametrize("part", KINDS)
def test_the_fit_and_its_errors_are_those_of_the_limit(part, order):
    fit = model(part, order).fit()
    top = optimize.minimize(lambda theta: -in_the_limit(part, theta), [1.4, 0, -0.7, -0.7])
    assert fit.converged and fit.loglik == pytest.approx(-top.fun, abs=1e-4)

    def slopes(theta):
        return central_differences(lambda point: in_the_limit(part, point), theta, 1e-4)

    covariance = np.linalg.inv(-central_differences(slopes, top.x, 1e-4))
    np.testing.assert_allclose(fit.coef["mean"], top.x[:2], atol=1e-5)
    np.testing.assert_allclose(fit.se["mean"], np.sqrt(np.diag(covariance))[:2], rtol=1e-4)
    if order == "reference":  # every coefficient is then a difference from −∞
        assert fit.table().loc[part, ["se", "pvalue"]].isna().all(axis=None)
    else:
        contrasts = np.array([[0, 0, 1, 0], [np.nan] * 4, [0, 0, -1, 1]])
        expected = np.sqrt(np.diag(contrasts @ covariance @ contrasts.T))
        np.testing.assert_allclose(fit.se[part], expected, rtol=1e-3)


@pytest.mark.parametrize("part", KINDS)
def test_a_mixed_model_on_that_boundary_is_tested_and_saved(part, tmp_path):
    large = model(part, formula="y ~ x + (1 | id)")
    fit, small = large.fit(), large.update(**{part: "~ 1"}).fit()
    test = gzt.lrt(small, fit)
    assert test.df == 2 and test.statistic == pytest.approx(2 * (fit.loglik - small.loglik))
    assert "is zero in 80 rows" in " ".join(fit.summary().split())
    fit.save(tmp_path / "fit.gzt")
    pd.testing.assert_series_equal(gzt.load(tmp_path / "fit.gzt").se, fit.se, rtol=1e-3)


@pytest.mark.parametrize("part", KINDS)
def test_a_level_that_would_gain_leaves_the_floor(part):
    fit = model(part).fit()
    start = fit.coef.copy()
    start[part, "f[T.c]"] = -25
    again = model(part).fit(start=start)
    assert again.optimizer.maxima == pytest.approx((fit.loglik,), abs=1e-6)  # this start's alone
    assert again.se[part, "f[T.c]"] == pytest.approx(fit.se[part, "f[T.c]"], rel=1e-3)


def test_a_slope_of_the_other_levels_keeps_its_error():
    common, each = (model("zero", zero=text).fit() for text in ("~ f + x", "~ f * x"))
    assert common.se["zero"].isna().tolist() == [False, True, False, False]
    assert each.se["zero"].isna().tolist() == [False, True, False, False, True, False]
    assert each.loglik >= common.loglik


@pytest.mark.slow
def test_the_robust_errors_hold_the_same_limit():
    fit = model("zero", "reference").fit()
    other = model("zero").fit()
    for cov in ("cr0", "jackknife"):
        pd.testing.assert_frame_equal(
            fit.table(cov).loc["mean"], other.table(cov).loc["mean"], rtol=1e-2
        )
