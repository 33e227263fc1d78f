"""Fits on the boundary, and likelihood ratio tests that touch it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from peer_data import growth
from scipy import optimize, stats

import bayes_gzt as gzt

DATA = growth()


@cache
def fit_of(formula="y ~ t", correlation=None, variance="~ 1", cluster="id"):
    return gzt.Model(
        formula, DATA, cluster=cluster, correlation=correlation, variance=variance
    ).fit()


def noise(seed, n=15, m=4):
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "t": np.tile(np.arange(m), n)})
    return data.assign(y=np.random.default_rng(seed).normal(size=n * m))


def mean_squares(data):
    y = data["y"].to_numpy().reshape(data["id"].nunique(), -1)
    return y.shape[1] * y.mean(1).var(ddof=1), y.var(1, ddof=1).mean()


@pytest.mark.parametrize("seed", range(8))
def test_a_random_intercept_is_the_analysis_of_variance_cut_at_zero(seed):
    data = noise(seed)
    fit = gzt.Model("y ~ 1 + (1 | id)", data, cluster="id").fit(reml=True)
    (between, within), found = mean_squares(data), fit.components().loc["sd(Intercept | id)"]
    assert fit.converged and found["boundary"] == (between < within)
    np.testing.assert_allclose(found["estimate"] ** 2, max(between - within, 0) / 4, atol=1e-6)
    assert ("on the boundary" in fit.summary()) == (between < within)


def test_intervals_and_tests_at_a_variance_of_zero():
    data = next(d for d in map(noise, range(9)) if np.less(*mean_squares(d)))
    fit = gzt.Model("y ~ 1 + (1 | id)", data, cluster="id").fit(reml=True)
    between, within = mean_squares(data)

    def restricted(sd):
        def minus(log_variance):
            small, large = np.exp(log_variance), np.exp(log_variance) + 4 * sd**2
            return (
                14 * (np.log(large) + between / large) + 45 * (np.log(small) + within / small)
            ) / 2

        return -optimize.minimize_scalar(minus).fun

    upper = optimize.brentq(
        lambda sd: restricted(0) - restricted(sd) - stats.chi2.ppf(0.95, 1) / 2, 0, 5
    )
    found = fit.components().loc["sd(Intercept | id)"]
    np.testing.assert_allclose(found.iloc[:3].astype(float), [0, 0, upper], rtol=1e-4)
    table = fit.table()
    assert table.loc["random"].drop(columns="estimate").isna().all(axis=None)
    np.testing.assert_allclose(
        table.loc["mean"][["se", "df"]], [[stats.sem(data["y"]), 59]], rtol=1e-5
    )
    assert (
        gzt.lrt(fit.model.update(formula="y ~ 1", correlation="~ 0").fit(reml=True), fit).pvalue
        == 1
    )
    assert fit.effects().eq(0).all(axis=None)
    with pytest.raises(ValueError, match="use lrt"):
        fit.wald("random")


@pytest.mark.parametrize("seed", range(6))
def test_every_boundary_is_reached_and_no_model_ends_below_one_it_contains(seed):
    data = noise(seed, 20, 5)
    chains = [
        [
            ("y ~ t", "~ 0"),
            ("y ~ t + (1 | id)", "~ 0"),
            ("y ~ t + (t || id)", "~ 0"),
            ("y ~ t + (t | id)", "~ 0"),
            ("y ~ t + (t | id)", "~ exponential(t)"),
        ],
        [
            ("y ~ t", "~ 0"),
            ("y ~ t", "~ exponential(t)"),
            ("y ~ t", "~ exponential(t, nugget=True)"),
        ],
    ]
    for chain in chains:
        fits = [gzt.Model(f, data, cluster="id", correlation=c).fit() for f, c in chain]
        assert np.diff([fit.loglik for fit in fits]).min() > -1e-7
        assert all(np.isfinite(fit.table().loc["mean"]).all(axis=None) for fit in fits)


def test_a_range_and_a_nugget_at_their_limits():
    data = noise(0, 60, 5)
    data["y"] -= 0.5 * data.groupby("id")["y"].shift(fill_value=0)
    found = (
        gzt.Model("y ~ 1", data, cluster="id", correlation="~ exponential(t)").fit().components()
    )
    assert found.loc["range", "boundary"] and found.loc["range", "estimate"] == 0
    assert found.loc["range", "lower"] == 0 < found.loc["range", "upper"] < 0.5
    data["y"] = data.groupby("id")["y"].cumsum().groupby(data["id"]).cumsum()
    model = gzt.Model("y ~ 1", data, cluster="id", correlation="~ exponential(t, nugget=True)")
    fit = model.fit()
    assert "the nugget is 0" in fit.summary() and fit.components().loc["nugget", "estimate"] == 0
    np.testing.assert_allclose(
        fit.loglik, model.update(correlation="~ exponential(t)").fit().loglik
    )


SLOPE, INTERCEPT = "y ~ t + (t | id)", "y ~ t + (1 | id)"


@pytest.mark.parametrize(
    "small, large, df, edges",
    [
        (("y ~ t", "~ 0"), (INTERCEPT,), 1, 1),
        ((INTERCEPT,), (SLOPE,), 2, 1),
        ((INTERCEPT,), ("y ~ t + (t || id)",), 1, 1),
        (("y ~ t + (t || id)",), (SLOPE,), 1, 0),
        (("y ~ t", "~ 0"), (SLOPE,), 3, 2),
        (("y ~ 1 + (t | id)",), (SLOPE,), 1, 0),
        ((SLOPE,), (SLOPE, None, "~ t"), 1, 0),
        (("y ~ t", "~ 0"), ("y ~ t", "~ exchangeable()"), 1, 0),
        (("y ~ t", "~ 0"), ("y ~ t", "~ ar1(visit)"), 1, 0),
        (("y ~ t", "~ 0"), ("y ~ t", "~ exponential(t)"), 1, 1),
        (("y ~ t", "~ exponential(t)"), ("y ~ t", "~ exponential(t, nugget=True)"), 1, 1),
        ((INTERCEPT,), ("y ~ t", "~ exponential(t, nugget=True)"), 1, 1),
        (("y ~ t", "~ ar1(visit)"), ("y ~ t", "~ toeplitz(visit)"), 5, 0),
        (("y ~ t", "~ ar1(visit)"), ("y ~ t", "~ antedependence(visit)"), 5, 0),
        (("y ~ t", "~ ar1(visit)"), ("y ~ t", "~ ar1(visit, by=arm)"), 1, 0),
        (("y ~ t", "~ ar1(visit)"), ("y ~ t", "~ ar1(visit) + same(rater)"), 1, 0),
        (("y ~ t", "~ ar1(visit)"), (INTERCEPT, "~ ar1(visit)"), 1, 1),
        ((INTERCEPT,), ("y ~ t", "~ toeplitz(visit)"), 5, 0),
        (("y ~ t", "~ 0 + same(rater)"), ("y ~ t", "~ ar1(visit) + same(rater)"), 1, 0),
        ((INTERCEPT, None, "~ 1", "site"), ("y ~ t + (1 | site/id)", None, "~ 1", "site"), 1, 1),
    ],
)
def test_the_reference_distribution(small, large, df, edges):
    small, large = fit_of(*small), fit_of(*large)
    test = gzt.lrt(small, large)
    assert (test.df, test.boundary) == (df, edges)
    np.testing.assert_allclose(test.statistic, 2 * (large.loglik - small.loglik), atol=1e-6)
    fewer = stats.chi2.sf(test.statistic, df - 1) if df > 1 else 0
    expected = stats.chi2.sf(test.statistic, df)
    np.testing.assert_allclose(test.pvalue, (expected + fewer) / 2 if edges else expected)


@pytest.mark.parametrize(
    "small, large",
    [
        (("y ~ t", "~ ar1(visit)"), (SLOPE,)),
        (("y ~ t", "~ exponential(t)"), ("y ~ t", "~ gaussian(t, nugget=True)")),
        (("y ~ t", "~ exchangeable()"), ("y ~ t", "~ antedependence(visit)")),
        (("y ~ t", "~ 1"), ("y ~ t", "~ toeplitz(visit)")),
        ((INTERCEPT, None, "~ t"), (SLOPE,)),
        (("y ~ t + (0 + visit | id)",), (SLOPE,)),
    ],
)
def test_models_that_are_not_nested(small, large):
    with pytest.raises(ValueError, match="not nested: the covariance"):
        gzt.lrt(fit_of(*small), fit_of(*large))


def test_a_parameter_that_the_null_leaves_idle_is_said():
    with pytest.warns(gzt.GZTWarning, match="bootstrap_lrt"):
        gzt.lrt(fit_of("y ~ t", "~ 0"), fit_of("y ~ t", "~ exponential(t, nugget=True)"))


def test_the_bootstrap_puts_about_half_of_its_draws_at_zero():
    data = next(d for d in map(noise, range(9)) if np.greater(*mean_squares(d)))
    large = gzt.Model("y ~ 1 + (1 | id)", data, cluster="id").fit(reml=True)
    small = large.model.update(formula="y ~ 1", correlation="~ 0").fit(reml=True)
    test = gzt.bootstrap_lrt(small, large, 100, seed=0, workers=1, progress=False)
    between, within = mean_squares(data)
    assert not len(test.failures) and 0.4 < (test.draws < 1e-6).mean() < 0.7
    assert abs(test.pvalue - stats.f.sf(between / within, 14, 45)) < 0.12


def two_scales(seed):
    """A quick decay beside a lasting correlation, each of which gives a range a mode of its own."""
    rng, t = np.random.default_rng(seed), np.array([0, 0.1, 0.3, 0.7, 1.5, 3, 6, 10])
    truth = 0.25 + 0.5 * np.exp(-np.abs(t - t[:, None]) / 0.2) + 0.4 * np.eye(8)
    y = rng.multivariate_normal(0 * t, truth, 12, method="cholesky")
    return pd.DataFrame({"id": np.repeat(np.arange(12), 8), "t": np.tile(t, 12), "y": y.ravel()})


@pytest.mark.parametrize("seed", [0, 13, 21, 23, 36])
@pytest.mark.parametrize("decay, power", [("exponential", 1), ("gaussian", 2)])
def test_a_nugget_model_is_as_high_as_a_grid_that_reaches_a_random_intercept(seed, decay, power):
    data = two_scales(seed)
    fit = gzt.Model("y ~ 0", data, cluster="id", correlation=f"~ {decay}(t, nugget=True)").fit()
    y, t = data["y"].to_numpy().reshape(12, 8), data["t"].to_numpy()[:8]
    reach, share = (
        a[..., None, None]
        for a in np.meshgrid(np.geomspace(0.02, 1e6, 90), np.arange(0.02, 1, 0.02))
    )
    matrices = share * np.exp(-((np.abs(t - t[:, None]) / reach) ** power)) + (1 - share) * np.eye(
        8
    )
    variance = (np.linalg.inv(matrices) * (y.T @ y)).sum((-1, -2)) / y.size
    grid = -(y.size * np.log(2 * np.pi * np.e * variance) + 12 * np.linalg.slogdet(matrices)[1]) / 2
    assert fit.converged and -1e-6 < fit.loglik - grid.max() < 0.05


def test_a_range_that_would_repeat_the_random_intercept_is_zero():
    data = gzt.datasets.orthodont()
    model = gzt.Model("distance ~ Sex * age + (age | Subject)", data, cluster="Subject")
    fit = model.update(correlation="~ exponential(age, nugget=True)").fit()
    assert fit.converged and "on the boundary" in fit.summary()
    assert fit.loglik == pytest.approx(model.fit().loglik, abs=1e-6)


def test_one_close_pair_of_times_does_not_make_a_range_look_redundant():
    data = noise(0, 20, 5).assign(t=np.tile([0, 3, 3.05, 7, 10], 20))
    data["y"] += np.random.default_rng(1).normal(size=20)[data["id"]]
    fit = gzt.Model("y ~ 1", data, cluster="id", correlation="~ gaussian(t, nugget=True)").fit()
    assert fit.loglik > gzt.Model("y ~ 1 + (1 | id)", data, cluster="id").fit().loglik - 1e-6


def test_a_structure_that_turns_singular_beside_a_random_term_is_named():
    model = gzt.Model(
        "distance ~ Sex * age + (1 | Subject)",
        gzt.datasets.orthodont(),
        cluster="Subject",
        variance="~ age",
        correlation="~ toeplitz(C(age))",
    )
    with pytest.warns(gzt.ConvergenceWarning, match=r"toeplitz\(C\(age\)\) becomes singular"):
        assert not model.fit().converged
