"""Every registered family in the PyMC model and the samplers."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from family_twins import responses
from scipy import stats
from support import clustered

import bayes_gzt as gzt
from bayes_gzt.families import FAMILIES

QUICK = {"mode": "FAST_COMPILE"}


def model_of(family, **options):
    data = clustered(n=50, largest=3).assign(n=4)
    options |= {"trials": "n"} if "trials" in FAMILIES[family].options else {}
    data["y"] = responses(family, (data["y"] - data["y"].mean()) / data["y"].std())
    return gzt.Model("y ~ x", data, cluster="id", family=family, **options)


@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=() if name == "ordinal" else pytest.mark.slow) for name in FAMILIES],
)
@pytest.mark.filterwarnings("ignore:The responses vary more than")
def test_the_pymc_model_has_the_familys_density_and_draws(family):
    model = model_of(family, correlation="~ exchangeable()")
    graph, coef = model.to_pymc(), model.fit().coef
    parts = [part for part, _ in model.terms]
    values = dict(
        zip(graph.free_RVs, (coef[p].to_numpy() for p in dict.fromkeys(parts)), strict=True)
    )
    y = pm.do(graph, values)["y"]
    found = pm.logp(y, graph.rvs_to_values[graph["y"]].data).eval(**QUICK)
    assert found == pytest.approx(model.loglik_and_score(coef)[0], rel=1e-10)
    drawn, simulated = pm.draw(y, 40, random_seed=1, **QUICK), model.simulate(coef, 1, size=40)
    assert stats.ks_2samp(drawn.ravel(), simulated.to_numpy().ravel()).statistic < 0.05


@pytest.mark.slow
def test_a_posterior_of_counts_against_the_gamma_distribution():
    """With a flat prior on the log of a Poisson mean, it is gamma and a new count is negbin."""
    y = np.random.default_rng(0).poisson(3, 30)
    data = pd.DataFrame({"y": y, "id": np.arange(30)})
    model = gzt.Model("y ~ 1", data, cluster="id", family="poisson", correlation="~ 0")
    post = model.sample(priors="flat", sampler="laplace", seed=1, progress=False)
    rate, count = stats.gamma(y.sum(), scale=1 / 30), stats.nbinom(y.sum(), 30 / 31)
    for interval, exact in {"confidence": rate, "prediction": count}.items():
        np.testing.assert_allclose(
            post.predict(data[:1], interval=interval).iloc[0],
            [exact.mean(), exact.std(), *exact.interval(0.95)],
            atol=0.07,
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_counts_are_integers_and_measurements_are_not(family):
    model = model_of(family, correlation="~ 0")
    kind = "f" if family in ("gaussian", "t", "gamma", "beta") else "i"
    idata = model.sample(10, chains=2, sampler="laplace", seed=1, progress=False).idata
    graph = model.to_pymc()
    observed = [idata["observed_data"]["y"].values, graph.rvs_to_values[graph["y"]].data]
    drawn = [idata["posterior_predictive"]["y"], pm.draw(graph["y"], random_seed=1, **QUICK)]
    assert [values.dtype.kind for values in observed + drawn] == [kind] * 4
    np.testing.assert_array_equal(observed, [model._data["y"]] * 2)


def test_levels_that_are_fractions_keep_their_values():
    data = clustered().assign(y=lambda d: np.digitize(d["y"], [2, 3, 4]) / 2)
    model = gzt.Model("y ~ x", data, cluster="id", family="ordinal", correlation="~ 0")
    idata = model.sample(200, sampler="laplace", seed=1, progress=False).idata
    for group in ("observed_data", "posterior_predictive"):
        assert np.unique(idata[group]["y"]).tolist() == [0, 0.5, 1, 1.5]


def test_a_count_beyond_the_integers_is_not_wrapped_round():
    graph = pm.do(model_of("poisson", correlation="~ 0").to_pymc(), {"beta": np.array([44.0, 0])})
    with pytest.raises(ValueError, match="count too large to draw"):
        pm.draw(graph["y"], random_seed=1, **QUICK)


@pytest.mark.slow
def test_arviz_draws_rootograms_of_our_draws_and_of_pymcs():
    model = model_of("poisson", correlation="~ 0")
    idata, graph = (
        model.sample(100, sampler="laplace", seed=1, progress=False).idata,
        model.to_pymc(),
    )
    again = pm.sample_posterior_predictive(idata, model=graph, random_seed=1, progressbar=False)
    before = pm.sample_prior_predictive(20, model=graph, random_seed=1)
    assert before["prior_predictive"]["y"].dtype == before["observed_data"]["y"].dtype == np.int64
    for tree in (idata, again):
        assert tree["posterior_predictive"]["y"].values.mean() == pytest.approx(
            tree["observed_data"]["y"].values.mean(), rel=0.03
        )
        az.plot_ppc_rootogram(tree, backend="matplotlib")
    plt.close("all")


def test_a_flat_prior_on_the_dispersion_of_counts_is_refused():
    with pytest.raises(ValueError, match="improper posterior.*family='poisson'"):
        model_of("negbin", correlation="~ 0").sample(priors="flat")
