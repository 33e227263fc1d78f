"""Likelihoods with several maxima, and maxima at which the expected information is singular."""

import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_gzt as gzt
from bayes_gzt.estimation import disagreement


@cache
def curves(seed=0, n=12):
    """Curves that a straight line misses alike in every cluster."""
    rng, t = np.random.default_rng(seed), np.linspace(0.8, 2.4, 5)
    y = (1 + 0.05 * rng.normal(size=(n, 1))) * 3 * t**2 + 0.25 * rng.normal(size=(n, 5))
    return pd.DataFrame({"id": np.repeat(np.arange(n), 5), "t": np.tile(t, n), "y": y.ravel()})


def sloping(data=None):
    data = curves() if data is None else data
    return gzt.Model("y ~ t", data, cluster="id", variance="~ t", correlation="~ exchangeable()")


def dense_grid(data):
    """The log-likelihood of `sloping` at its best on a grid of ρ and the variance's slope."""
    y, t = data["y"].to_numpy().reshape(-1, 5), data["t"].to_numpy()[:5]
    x = np.column_stack([np.ones(5), t])
    grid = np.meshgrid(np.arange(-6, 6, 0.05), np.tanh(np.arange(-0.2, 5, 0.1)))
    slope, rho = (axis.reshape(-1, 1, 1) for axis in grid)
    shape = np.exp(slope * (t + t[:, None]) / 2) * (rho + (1 - rho) * np.eye(5))
    inverse = np.linalg.inv(shape)
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y.mean(0)[:, None])
    r = y - (x @ beta).mT
    scale = np.log(2 * np.pi * np.e * np.sum(r @ inverse * r, (1, 2)) / y.size)
    return -(y.size * scale + len(y) * np.linalg.slogdet(shape)[1]).min() / 2


def test_the_highest_maximum_is_found_and_the_others_are_told(tmp_path):
    fit = sloping().fit()
    assert fit.converged and -1e-6 < fit.loglik - dense_grid(curves()) < 0.5
    assert fit.optimizer.maxima[0] == pytest.approx(fit.loglik)
    assert min(fit.optimizer.maxima) < fit.loglik - 1
    fit.save(tmp_path / "fit.gzt")
    assert "starts disagree" in fit.summary()
    assert "starts disagree" in gzt.load(tmp_path / "fit.gzt").summary()


def test_a_start_on_a_lower_hill_does_not_lower_the_fit():
    model, start = sloping(), {"mean": [-7, 10], "variance": [0, 0], "structure": 0.0}
    fit, usual = model.fit(start=start), model.fit()
    assert fit.optimizer.maxima[1] < fit.loglik - 1  # where the start itself led
    assert fit.loglik == pytest.approx(usual.loglik, abs=1e-6)


def test_holding_a_coefficient_at_its_estimate_keeps_the_highest_maximum():
    fit = sloping().fit()
    for key in [("mean", "t"), ("variance", "Intercept")]:
        with warnings.catch_warnings(action="ignore", category=gzt.GZTWarning):
            assert fit.model.fit(fixed={key: fit.coef[key]}).loglik == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_a_dask_frame_reaches_the_same_maxima():
    dask, dd, distributed = map(pytest.importorskip, ["dask", "dask.dataframe", "distributed"])
    here = {"protocol": "tcp://", "host": "127.0.0.1", "n_workers": 1, "threads_per_worker": 1}
    here["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"bayes-gzt.shards": 1, "bayes-gzt.sample-rows": 1}),
        distributed.LocalCluster(processes=False, **here) as workers,
        distributed.Client(workers),
    ):
        fit = sloping(dd.from_pandas(curves(), npartitions=2)).fit()
        assert fit.loglik == pytest.approx(sloping().fit().loglik, abs=1e-6)
        frame = dd.from_pandas(beyond_the_fold(), npartitions=2)
        fit = gzt.Model("y ~ t", frame, cluster="id", correlation="~ ar1(t) + 1").fit()
        for cov in ("fisher", "observed", "cr0"):
            np.testing.assert_allclose(fit.table(cov=cov), on_a_fold().table(cov=cov), rtol=2e-3)


def test_starts_that_agree_are_not_mentioned():
    data = gzt.datasets.sleepstudy()
    fit = gzt.Model(
        "Reaction ~ Days", data, cluster="Subject", variance="~ Days", correlation="~ ar1(Days)"
    ).fit()
    assert len(fit.optimizer.maxima) == 1 and "starts" not in fit.summary()


@pytest.mark.parametrize(
    "maxima, doubtful, words",
    [
        ((-5, -5, -9), False, "2 of 3 reached this maximum"),
        ((-5, -9, -9), True, "may have been missed"),
        ((-5, -5, -6), False, "intervals take no account"),
        ((-5, 30, -5), True, "only a local maximum"),
    ],
)
def test_what_is_said_of_starts(maxima, doubtful, words):
    assert disagreement.is_doubtful(maxima) == doubtful and words in disagreement.note(maxima)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The starts disagree")
@pytest.mark.parametrize("seed, reml", [(1, False), (2, True)])
def test_no_fit_ends_below_one_that_it_contains(seed, reml):
    pieces = [
        ["y ~ t", "y ~ t + (1 | id)"],
        ["~ 1", "~ t"],
        ["~ 0", "~ exponential(t)", "~ exponential(t, nugget=True)"],
    ]
    heights = [
        gzt.Model(f, curves(seed), cluster="id", variance=v, correlation=c).fit(reml=reml).loglik
        for f, v, c in itertools.product(*pieces)
    ]
    for axis in range(3):
        assert np.diff(np.reshape(heights, (2, 2, 3)), axis=axis).min() > -1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, mean, decay, reml, height",
    [
        ("loblolly", "t", "exponential", True, -168.2005),
        ("theoph", "t + I(t^2)", "gaussian", False, -231.574),
        ("wafer", "t + I(t^2)", "gaussian", False, 256.984),
    ],
)
def test_real_data_with_several_maxima(shared, name, mean, decay, reml, height):
    """The heights are the best of many random starts, or of the model without its random term."""
    data = pd.read_csv(shared / "failing" / f"{name}.csv")
    formulas = {"variance": "~ t", "correlation": f"~ {decay}(t, nugget=True)"}
    fit = gzt.Model(f"y ~ {mean} + (1 | id)", data, cluster="id", **formulas).fit(reml=reml)
    assert fit.converged and fit.loglik > height - 1e-3


def three_visits(seed, n=60):
    rng, t = np.random.default_rng(seed), np.arange(3)
    y = rng.multivariate_normal(0 * t, 0.3 + 0.7 * 0.4 ** abs(t - t[:, None]), n, method="cholesky")
    return pd.DataFrame({"id": np.repeat(np.arange(n), 3), "t": np.tile(t, n), "y": y.ravel()})


def beyond_the_fold():
    """Correlations that fall faster than `ar1(t) + 1` can make them."""
    data = three_visits(0)
    truth = np.array([[1, 0.6, 0], [0.6, 1, 0.6], [0, 0.6, 1]])
    data["y"] = (
        np.random.default_rng(0).normal(size=(60, 3)) @ np.linalg.cholesky(truth).T
    ).ravel()
    return data


@cache
def on_a_fold(reml=False):
    model = gzt.Model("y ~ t", beyond_the_fold(), cluster="id", correlation="~ ar1(t) + 1")
    return model.fit(reml=reml)


def test_errors_on_a_fold_are_those_of_the_hessian(tmp_path):
    fit = on_a_fold()
    theta, information = fit.coef.to_numpy(), fit.model.information(fit.coef)
    assert fit.converged and np.linalg.cond(information) > 1e10
    hessian = optimize.approx_fprime(theta, lambda at: fit.model.loglik_and_score(at)[1], 1e-6)
    observed = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(fit.table(cov="observed")["se"], observed, rtol=2e-3)
    np.testing.assert_allclose(fit.se[2:], observed[2:], rtol=2e-3)
    np.testing.assert_allclose(fit.se[:2] ** 2, np.diag(np.linalg.inv(information[:2, :2])))
    assert "come from the observed" in fit.summary()
    fit.save(tmp_path / "fit.gzt")
    np.testing.assert_allclose(gzt.load(tmp_path / "fit.gzt").table(), fit.table(), rtol=1e-4)


@pytest.mark.parametrize("cov", ["fisher", "observed", "kr", "cr0", "cr2"])
def test_every_table_on_a_fold_has_errors_of_one_size(cov):
    fit = on_a_fold(reml=True)
    table = fit.table(cov=cov)
    np.testing.assert_allclose(table["se"], fit.se, rtol=0.3)
    assert table.loc["mean", "df"].between(30, 180).all()


def test_the_jackknife_is_refused_on_a_fold():
    with pytest.raises(ValueError, match="errors near zero"):
        on_a_fold().table(cov="jackknife")


@pytest.mark.slow
def test_three_visits_always_converge():
    for seed in range(40):
        model = gzt.Model("y ~ t", three_visits(seed), cluster="id", correlation="~ ar1(t) + 1")
        assert np.isfinite(model.fit().table()).loc["mean"].all(axis=None)
