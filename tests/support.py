"""Data and dense calculations that the tests share. They use only the public interface."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_gzt as gzt

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"


def reference(name):
    return json.loads((SHARED / "reference" / f"{name}.json").read_text())


def reference_model(name):
    entry = reference("gzt_fits")[name]
    data = pd.read_csv(SHARED / "data" / entry["file"])
    parts = {key: entry[key] for key in ("cluster", "variance", "correlation")}
    return gzt.Model(entry["formula"], data, **parts), entry


def assert_matches_reference(fit, entry):
    estimate, se = (np.concatenate(list(entry[key].values())) for key in ("estimate", "se"))
    assert fit.converged
    assert (fit.n_obs, fit.n_clusters) == (entry["n_obs"], entry["n_clusters"])
    assert abs(fit.loglik - entry["loglik"]) < 1e-4
    assert np.abs((fit.coef - estimate) / se).max() < 0.002
    np.testing.assert_allclose(fit.se, se, rtol=0.002)


def clustered(seed=0, n=40, largest=7, smallest=1):
    """Unbalanced clusters in shuffled order, with a shared effect in y."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), rng.integers(smallest, largest + 1, n))
    size = len(ids)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=size), "t": rng.uniform(0, 3, size)})
    data["g"] = rng.choice(["a", "b", "c"], size)
    data["y"] = 3 + data["x"] + 0.7 * rng.normal(size=n)[ids] + rng.normal(size=size)
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def fit_of(data, formula="y ~ x", **options):
    return gzt.Model(formula, data, **({"cluster": "id"} | options)).fit()


def assert_same_fit(a, b, rtol=1e-6):
    assert a.converged and b.converged
    np.testing.assert_allclose(a.loglik, b.loglik, rtol=1e-10)
    np.testing.assert_allclose(a.coef, b.coef, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(a.se, b.se, rtol=rtol)


def central_differences(function, x, step=1e-5):
    """The derivative along each entry of x, on the last axis."""
    return np.stack(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1
    )


def correlation_from(gamma):
    """R from a symmetric matrix of γ."""
    columns, rows = np.triu_indices(len(gamma), 1)
    return gzt.inverse(gamma[rows, columns])


def gaps(values):
    return np.abs(np.subtract.outer(np.asarray(values), np.asarray(values)))


def dense_moments(rows, theta):
    """The mean and Σ of one cluster, for y ~ x, variance ~ x and correlation ~ gap(t)."""
    x = np.column_stack([np.ones(len(rows)), rows["x"]])
    sd = np.exp(x @ theta[2:4] / 2)
    return x @ theta[:2], correlation_from(theta[4] + theta[5] * gaps(rows["t"])) * np.outer(sd, sd)


def dense_model(data, **options):
    """The model that `dense_moments` describes."""
    return gzt.Model("y ~ x", data, cluster="id", variance="~ x", correlation="~ gap(t)", **options)


def run_python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
