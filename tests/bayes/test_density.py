"""The compiled log-posterior against the NumPy route and the dense twin, and the chains on it."""

import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from support import central_differences, clustered, run_python

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.bayes import diagnostics, sampling
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density, log_likelihoods
from bayes_gzt.bayes.kernels import regression
from bayes_gzt.bayes.kernels.records import zeros
from bayes_gzt.bayes.kernels.state import State
from bayes_gzt.bayes.whitening import Whitening
from bayes_gzt.core.kernels.solver import EXACT, LOOSE
from bayes_gzt.estimation.identification import ordinary_point
from bayes_gzt.likelihood import twin
from bayes_gzt.runtime.progress import progress_bar
from bayes_gzt.structures import STRUCTURES, Exponential

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")

SHORT = {"draws": 30, "tune": 30, "progress": False, "seed": 1}
ARGUMENT = {"nothing": "", "steps": "v, ", "visits": "v, ", "coordinates": "s, "}
CASES = {
    "independent": {"correlation": "~ 0"},
    "no mean": {"formula": "y ~ 0 + (1 | id)", "variance": "~ 1"},
    "pairs": {"correlation": "~ gap(s)"},
    "classes": {"correlation": "~ same(g) + arm"},
    "one pattern": {"correlation": "~ gap(v)", "visits": "v"},
    "slope": {"formula": "y ~ x + (x | id)", "weights": "trials"},
    "nested": {"formula": "y ~ x + (x + t | id) + (1 | id:g) + (1 | id:half)"},
    "exchangeable": {"correlation": "~ exchangeable()"},
    "smoother": {"correlation": "~ matern(s, nu=2.5)"},
    "t": {"formula": "y ~ x + (1 | id)", "correlation": "~ ar1(v) + same(g)", "family": "t"},
    "known df": {"correlation": "~ same(g)", "family": "t", "df": 1e9, "link": "log"},
    "events alone": {"family": "bernoulli", "correlation": "~ 0"},
    "alike events": {"family": "bernoulli", "formula": "event ~ arm", "correlation": "~ arm"},
}
for link in ("logit", "probit", "cloglog"):
    CASES[link] = {"family": "bernoulli", "link": link, "correlation": "~ exchangeable()"}
for name, kind in STRUCTURES.items():
    nugget = "nugget=True, " * ("nugget" in kind.options)
    CASES[f"{name} with all"] = {
        "formula": "y ~ x + (x | id)",
        "correlation": f"~ {name}({ARGUMENT[kind.reads]}{nugget}by=arm, within=g) + same(half)",
        "missing": "marginalize",
    }


def frame(n=40, smallest=1, largest=7):
    data = clustered(n=n, smallest=smallest, largest=largest)
    data["v"] = data.groupby("id").cumcount()
    data["g"] = np.where(data["g"] == "a", "a", "b")
    data["y"] = data["y"].mask(data.index % 9 == 0)
    return data.assign(
        s=data["v"] + data["t"] / 6,
        arm=data["id"] % 2,
        half=data["v"] // 3,
        trials=2 + data.index % 5,
        event=1 * (data["y"] > 3.5),
    )


def model_of(data=None, **options):
    usual = {"formula": "y ~ x", "variance": "~ x"}
    if options.get("family") == "bernoulli":
        usual = {"formula": "event ~ x"}
    return gzt.Model(data=frame() if data is None else data, cluster="id", **(usual | options))


def points(likelihood, count=3):
    noise = np.random.default_rng(0).normal(size=(count, likelihood.size))
    return ordinary_point(likelihood) + 0.03 * noise


def evaluations(likelihood, draws, tolerance=EXACT):
    """One stage at each draw in turn, so that it starts from what it remembers."""
    assert regression.has_kernel(likelihood)
    state = State.of(likelihood, np.zeros(likelihood.size), zeros(likelihood.size), tolerance)
    stage = regression.stage(likelihood, state, [])
    for phi in draws:
        state.phi[:] = phi
        yield stage(), state.score[: likelihood.size].copy()


def assert_is_numpys(likelihood, draws):
    for tolerance, of_value, of_score in ((EXACT, 1e-8, 1e-7), (LOOSE, 1e-3, 1e-2)):
        compiled = evaluations(likelihood, draws, tolerance)
        for phi, (value, score) in zip(draws, compiled, strict=True):
            expected, slopes = likelihood.value_and_score(phi)
            assert value == pytest.approx(expected, abs=of_value, rel=1e-11)
            np.testing.assert_allclose(score, slopes, atol=of_score * np.abs(slopes).max())
    by_cluster = [likelihood.pointwise(phi) for phi in draws]
    np.testing.assert_allclose(log_likelihoods(likelihood, draws), by_cluster, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_compiled_likelihood_is_numpys_and_the_twins(case):
    likelihood = design_of(model_of(**CASES[case])).likelihood
    draws = points(likelihood)
    assert_is_numpys(likelihood, draws)
    if likelihood.provides("elliptical errors"):
        few = likelihood.take(np.array([0, 3, 3, 11, 30]))
        ((value, score),) = evaluations(few, draws[:1])
        dense = twin.evaluate(few, draws[0])
        assert value == pytest.approx(dense.value, abs=1e-8)
        np.testing.assert_allclose(score, dense.score, atol=1e-7)


@pytest.mark.parametrize("psi", [-0.12, 2.5])
def test_events_with_a_negative_or_a_high_correlation(psi):
    likelihood = design_of(model_of(**CASES["logit"])).likelihood
    draws = 8 * points(likelihood)
    draws[:, likelihood.blocks["structure"]] = psi
    assert_is_numpys(likelihood, draws)


@pytest.mark.parametrize("correlation", ["~ gap(t)", "~ exponential(t, nugget=True) + avg(x)"])
@pytest.mark.parametrize("alpha", [0.05, 0.15, 0.3])
def test_wide_clusters_with_strong_correlations(correlation, alpha):
    model = model_of(frame(5, 20, 34), correlation=correlation)
    likelihood = design_of(model).likelihood
    draws = points(likelihood)
    draws[:, likelihood.blocks["correlation"].start] = alpha
    assert_is_numpys(likelihood, draws)


@pytest.mark.parametrize("block", ["correlation", "structure", "variance"])
@pytest.mark.parametrize("extreme", [1e4, np.nan])
def test_a_failure_leaves_nothing_behind(block, extreme):
    likelihood = design_of(model_of(correlation="~ exponential(s) + same(g)")).likelihood
    draws = points(likelihood)
    draws[1, likelihood.blocks[block]] = extreme if block != "variance" else -extreme
    values = [value for value, _ in evaluations(likelihood, draws)]
    assert not np.isfinite(values[1])
    assert values[2] == pytest.approx(likelihood.value_and_score(draws[2])[0], abs=1e-8)
    assert (log_likelihoods(likelihood, draws)[1] == -np.inf).any()


class Steeper(Exponential):
    """It inherits from a structure that has a kernel."""

    name = "steeper"

    def decay(self, u):
        return np.exp(-2 * u), 2 * u * np.exp(-2 * u)


def test_a_structure_of_ones_own_keeps_its_curve_and_its_errors(monkeypatch):
    monkeypatch.setitem(STRUCTURES, "steeper", Steeper)
    design = design_of(model_of(correlation="~ steeper(s)"))
    assert_is_numpys(design.likelihood, points(design.likelihood))
    whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood)
    monkeypatch.setattr(Steeper, "decay", lambda self, u: 1 / 0)
    for sampler in ("nutpie", "laplace"):
        with pytest.raises(ZeroDivisionError):
            sampling.run(whitening, sampling.Settings(20, 20, 2, 1, sampler, 2, 0.9, False))


def mixed_priors():
    return {
        ("mean", "x"): pm.HalfNormal.dist(2),
        ("mean", "Intercept"): pm.Normal.dist(1, 3),
        "variance": pm.StudentT.dist(4, mu=0, sigma=1),
        "rho": pm.Uniform.dist(-0.5, 0.9),
    }


def many_alike():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1200, 3)) + rng.normal(size=(1200, 1))
    return pd.DataFrame({"id": np.arange(3600) // 3, "x": np.arange(3600) % 3, "y": y.ravel()})


@pytest.mark.parametrize(
    "options, priors",
    [
        (lambda: CASES["t"], lambda: "default"),
        (lambda: CASES["pairs"], lambda: "flat"),
        (lambda: {"data": many_alike(), "formula": "y ~ x + (1 | id)"}, lambda: "default"),
        (lambda: {"formula": "trials ~ x", "family": "ordinal", "correlation": "~ 0"}, dict),
        pytest.param(lambda: {"correlation": "~ ar1(v)"}, mixed_priors, marks=pytest.mark.slow),
    ],
)
def test_the_density_is_the_objective_with_its_jacobian(options, priors):
    design = design_of(model_of(**options()))
    whitening = Whitening.at_mode(prior_of(design, priors()), design.likelihood).folded()
    in_full = replace(whitening.objective, sums=None)
    density = Density(whitening)
    constants = []
    for z in np.random.default_rng(0).normal(size=(3, design.blocks.size)):
        value, gradient = density(z)
        slopes = central_differences(lambda at: density(at)[0], z)
        np.testing.assert_allclose(gradient, slopes, atol=1e-5)
        jacobian = np.linalg.slogdet(central_differences(whitening.theta, z))[1]
        constants.append(value - jacobian - in_full.value(design.to_working @ whitening.theta(z)))
    assert np.ptp(constants) < 1e-6


def test_the_route_in_python_has_the_same_density(monkeypatch):
    design = design_of(model_of(**CASES["logit"]))
    whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood)
    z = np.linspace(-1, 1, design.blocks.size)
    value, gradient = Density(whitening)(z)
    monkeypatch.setattr(regression, "has_kernel", lambda _: False)
    np.testing.assert_allclose(np.hstack(Density(whitening)(z)), [value, *gradient], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "~ exponential(s) + same(g)", "variance": "~ 1"},
        pytest.param({"correlation": "~ toeplitz(v)"}, marks=pytest.mark.slow),
        pytest.param(
            {"formula": "trials ~ x", "variance": "~ 1", "family": "poisson"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(options, monkeypatch):
    model = model_of(**options)
    runs = []
    for threads in ("1", "3"):
        monkeypatch.setenv("BAYES_GZT_THREADS", threads)
        runs.append(model.sample(**SHORT | {"draws": 70}).idata)
    assert runs[0].equals(runs[1])
    first_draws = runs[0]["posterior"]["beta"].values[:, 0, 0]
    assert len(set(first_draws)) == 4


def test_the_bar_advances_and_ctrl_c_stops_every_chain(monkeypatch):
    chains, steps = [], []

    class Watched(sampling.Chain):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            chains.append(self)

    def update(more):
        steps.append(more)
        if more:
            signal.raise_signal(signal.SIGINT)

    def interrupting_bar(**options):
        bar = progress_bar(**options)
        bar.update = update
        return bar

    monkeypatch.setattr(sampling, "Chain", Watched)
    monkeypatch.setattr(sampling, "progress_bar", interrupting_bar)
    with pytest.raises(KeyboardInterrupt):
        model_of(**CASES["pairs"]).sample(200_000, cores=2, seed=1)
    assert 0 < steps[-1] < 200_000
    assert len(chains) == 2 and all(chain.finished() for chain in chains)


@pytest.mark.parametrize("shape", [(4, 500), (1, 301), (2, 9), (3, 4), (1, 6)])
def test_the_diagnostics_are_arvizs(shape):
    noise = np.random.default_rng(0).normal(size=(*shape, 3))
    alternating = noise - 0.9 * np.roll(noise, 1, axis=1)
    odd = np.broadcast_to([1.0, np.nan], (*shape, 2))
    theta = np.concatenate([noise, noise.cumsum(1), noise.round(), alternating, odd], -1)
    ours = diagnostics.by_coefficient(sampling.Draws(theta, {}))
    chains = np.moveaxis(theta, -1, 0)
    half = shape[1] // 2
    several = chains if shape[0] > 1 else np.hstack([chains[..., :half], chains[..., -half:]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours["ess_bulk"], array_stats.ess(chains, method="bulk"))
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        np.testing.assert_allclose(ours["ess_tail"], tail)
        np.testing.assert_allclose(ours["r_hat"], array_stats.rhat(several))


@pytest.mark.parametrize("case", ["independent", "classes", "pairs", "exponential with all"])
def test_the_quick_root_of_predictive_draws_is_a_root(case):
    likelihood = design_of(model_of(**CASES[case])).likelihood
    covariance = likelihood.moments(points(likelihood)[0]).covariance
    identity = np.eye(len(likelihood.y))
    root = covariance.colour(identity, quickly=True)
    np.testing.assert_allclose(root.T @ root, covariance.residual.times(identity), atol=1e-12)


@pytest.mark.slow
def test_sampling_imports_neither_arviz_nor_pymc_and_nutpie_still_loads():
    code = """
import sys
import bayes_gzt as gzt
model = gzt.Model("Reaction ~ Days + (1 | Subject)", gzt.datasets.sleepstudy(), cluster="Subject")
model.sample(seed=1, progress=False).idata
print(sorted({"arviz", "arviz_stats", "pymc"} & set(sys.modules)))
import nutpie
assert nutpie.__version__ and nutpie.zarr_store
"""
    assert run_python(code).strip() == "[]"
