"""Starting the inverse transform from the last solution, and its routes at every order."""

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt
from bayes_gzt.core import large, pair_transform
from bayes_gzt.core.memory import memory_of, remembering
from bayes_gzt.estimation.objective import Objective
from bayes_gzt.likelihood import twin


def series(sizes, correlation="~ exp(-gap(t))"):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    noise = rng.normal(size=len(ids) + 1)
    t = rng.exponential(size=len(ids)).cumsum()
    data = pd.DataFrame({"id": ids, "t": t, "y": noise[1:] + noise[:-1]})
    return gzt.Model("y ~ 1", data, cluster="id", correlation=correlation)


@pytest.mark.parametrize("strength", [0.0, 0.01, 0.2, 0.5, 1.0, 2.5])
def test_every_order_and_polynomial_matches_the_twin(strength):
    model = series([*np.repeat(np.arange(1, 14), 4), 49, 50, 51, 52])
    likelihood = model._design.likelihood
    phi = model._design.to_working @ [0.1, 0.2, -0.01 * strength, strength]
    dense, (value, score) = twin.evaluate(likelihood, phi), likelihood.value_and_score(phi)
    np.testing.assert_allclose(value, dense.value, rtol=1e-11)
    np.testing.assert_allclose(score, dense.score, rtol=0, atol=1e-8 * np.abs(dense.score).max())


@pytest.fixture
def early(monkeypatch):
    """Patterns of 20 classes count as large. Returns the sizes that are decomposed."""
    sizes, decompose = [], large.Decomposed.__init__

    def counted(self, g, stored):
        sizes.append(len(g))
        decompose(self, g, stored)

    monkeypatch.setattr(large, "FEWEST_CLASSES", 20)
    monkeypatch.setattr(large.Decomposed, "__init__", counted)
    return sizes


def tied(missed=0, **options):
    """Three clusters share 30 times, two of them tied; the rest are small."""
    rng = np.random.default_rng(0)
    times = np.repeat(rng.exponential(size=28).cumsum(), [2, 2] + [1] * 26)
    t = np.concatenate([times, times, times, rng.uniform(0, 5, 12)])
    data = pd.DataFrame({"id": np.repeat(np.arange(6), [30, 30, 30, 4, 4, 4]), "t": t})
    data[["x", "y"]] = rng.normal(size=(len(t), 2))
    data.loc[data.index[:missed], "y"] = np.nan
    options = {
        "variance": "~ x",
        "correlation": "~ exp(-gap(t))",
        "missing": "marginalize",
    } | options
    return gzt.Model("y ~ x", data.sample(frac=1, random_state=0), cluster="id", **options)._design


@pytest.mark.parametrize("strength", [0.0, 0.4, 2.5])
@pytest.mark.parametrize("options", [{}, {"family": "t"}, {"missed": 1}, {"variance": "~ 0"}])
def test_decomposed_patterns_match_the_twin(early, options, strength):
    design = tied(**options)
    likelihood, blocks = design.likelihood, design.blocks
    phi = design.to_working @ blocks.join({"correlation": [-0.02 * strength, strength]}, 0.3)
    dense, (value, score) = twin.evaluate(likelihood, phi), likelihood.value_and_score(phi)
    curvature, size = likelihood.curvature(phi), np.abs(dense.score).max()
    assert set(early) == (set() if "missed" in options else {30})
    np.testing.assert_allclose([value, likelihood.pointwise(phi).sum()], dense.value, rtol=1e-10)
    for computed in (score, curvature.scores.sum(0)):
        np.testing.assert_allclose(computed, dense.score, rtol=0, atol=1e-8 * size)
    np.testing.assert_allclose(
        curvature.information, dense.information, rtol=0, atol=1e-8 * dense.information.max()
    )


def test_decomposed_patterns_give_the_kernels_reml_and_correlations(early, monkeypatch):
    design = tied()
    likelihood, layout = design.likelihood, design.likelihood.layout
    phi = design.to_working @ [0.1, 0.2, 0.3, 0.1, 0.02, 0.7]
    gamma = layout.w @ phi[design.blocks["correlation"]]

    def results():
        reml = Objective(likelihood, reml=True).value_and_score(phi)
        return *reml, *pair_transform.inverse(layout, gamma, layout.w)

    decomposed = results()
    count = len(early)
    for alpha in (40, -40, 1e300):
        assert likelihood.value_and_score(design.to_working @ [0, 0, 0, 0, alpha, 0])[0] == -np.inf
    monkeypatch.setattr(large, "FEWEST_CLASSES", 1000)
    for actual, expected in zip(decomposed, results(), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-9)
    assert len(early) == count > 0


def test_a_repeated_matrix_takes_one_decomposition_and_keeps_every_digit(early):
    likelihood = tied().likelihood
    phi = np.full(likelihood.size, 0.0123)
    (value, score), count = likelihood.value_and_score(phi), len(early)
    again = likelihood.value_and_score(phi)
    assert len(early) == count + 1 > 2
    assert again[0] == value and (again[1] == score).all()


@pytest.mark.parametrize("correlation", ["~ exp(-gap(t))", "~ 1 + exponential(t) + exp(-gap(t))"])
def test_history_changes_only_the_last_digits(correlation):
    model = series([160, 50, 9, 8, 8, 7, 3], correlation)
    likelihood, rng = model._design.likelihood, np.random.default_rng(1)
    centre = rng.normal(0, 0.02, likelihood.size)
    scales = [0, 0, 1e-10, 1e-6, 1e-3, 0.02, 0, 0.05, 1e-3, 1e4, 0]
    points = [centre + scale * rng.normal(size=len(centre)) for scale in scales]
    cold = [likelihood.value_and_score(phi) for phi in points]
    with remembering():
        warm = [likelihood.value_and_score(phi) for phi in points]
        assert memory_of(likelihood.layout).any()
    assert cold[-2][0] == -np.inf
    for (value, score), (expected, slopes) in zip(warm, cold, strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-10)
        np.testing.assert_allclose(score, slopes, rtol=0, atol=1e-8 * np.abs(slopes).max())


def test_nothing_outlives_a_fit_or_depends_on_the_threads(monkeypatch):
    model = series([160, 125, 125, 125, 125])
    theta = [0.1, 0.2, 0.001, 0.4]
    tables = []
    assert len(model._design.likelihood.layout.chunks) > 4
    value, score = model.loglik_and_score(theta)
    for threads in "13":
        monkeypatch.setenv("BAYES_GZT_THREADS", threads)
        tables.append(model.fit().table("observed"))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    after = model.loglik_and_score(theta)
    assert after[0] == value and (after[1] == score).all()
