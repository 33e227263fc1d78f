"""Fitting and sampling under settings and events that are not ours."""

import os
import signal

import numpy as np
import pymc as pm
import pytensor
import pytest
from support import clustered, dense_model, run_python

from bayes_gzt.bayes import Clustered, sampling
from bayes_gzt.bayes.guards import interruptible
from bayes_gzt.runtime.progress import progress_bar

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_gzt.ConvergenceWarning", "ignore:`find_MAP` will"
)


@pytest.mark.slow
def test_without_numbas_compiler_the_message_names_the_variable():
    code = """
import bayes_gzt as gzt
try:
    gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject").fit()
except RuntimeError as error:
    print(error)
"""
    assert "NUMBA_DISABLE_JIT=0" in run_python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


def test_an_open_pymc_model_is_left_alone():
    model = dense_model(clustered())
    with pm.Model("outer") as outer:
        graph = model.to_pymc()
    assert not outer.named_vars and not outer.coords
    assert set(graph.named_vars) == {"beta", "lam", "alpha", "y"}


@pytest.mark.parametrize(
    "sampler", ["nutpie", *(pytest.param(s, marks=pytest.mark.slow) for s in ("laplace", "pymc"))]
)
def test_every_bit_of_a_long_seed_counts(sampler, capfd):
    model = dense_model(clustered())
    one, again, other = (
        model.sample(20, tune=20, chains=1, seed=seed, sampler=sampler).coef
        for seed in (2**64 + 1, 2**64 + 1, 2**100 + 1)
    )
    assert one.equals(again) and not one.equals(other)
    log = "".join(capfd.readouterr())
    assert "\r" not in log and log.count("\n") <= 13


def test_an_interrupt_is_not_swallowed():
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pytest.fail("PyMC would have caught it")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_while_pymc_tunes_stops_every_chain(cores, monkeypatch):
    steps = []

    def update():
        steps.append(1)
        if len(steps) == 5:
            signal.raise_signal(signal.SIGINT)

    def interrupting_bar(**options):
        bar = progress_bar(**options)
        bar.update = update
        return bar

    monkeypatch.setattr(sampling, "progress_bar", interrupting_bar)
    with pytest.raises(KeyboardInterrupt):
        dense_model(clustered()).sample(chains=2, cores=cores, sampler="pymc", seed=1)
    assert len(steps) == 5


@pytest.mark.slow
def test_single_precision_does_not_reach_the_likelihood():
    data = clustered().assign(y=lambda d: d["y"] + 1e7)
    model = dense_model(data)
    fit, options = model.fit(), {"tune": 200, "chains": 1, "progress": False, "seed": 1}
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model("outer") as outer:
            found = model.fit("map")
        priors = {("mean", "x"): pm.HalfNormal.dist(10), ("mean", "Intercept"): "flat"}
        means = [
            model.sample(300, priors=priors, sampler=s, **options).coef for s in ("nutpie", "pymc")
        ]
        with pytest.raises(ValueError, match='floatX = "float64"'):
            model.to_pymc()
        assert pytensor.config.floatX == "float32" and not outer.named_vars
    np.testing.assert_allclose((found.coef - fit.coef) / fit.se, 0, atol=1e-3)
    for mean in means:
        np.testing.assert_allclose((mean - fit.coef) / fit.se, 0, atol=0.7)


@pytest.mark.slow
def test_a_single_precision_model_of_ones_own():
    data = clustered()
    model = dense_model(data)
    theta = np.array([3, 0, 0, 0, 0.25, 0])
    value, score = model.loglik_and_score(theta)
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as own:
        alpha = pm.Flat("alpha", shape=2)
        Clustered("y", model, mu=3, sigma=1, alpha=alpha, observed=data["y"])
        function = own.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        found = function(theta[4:].astype("float32"))
    np.testing.assert_allclose(found[0], value, rtol=1e-6)
    np.testing.assert_allclose(found[1], score[4:], rtol=1e-4)
