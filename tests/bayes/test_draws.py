"""Labelled draws of effects, means and responses."""

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from normal_posterior import about
from numpy.testing import assert_allclose
from scipy import special

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.bayes import draws

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")

DATA = grouped(2, 8, 4).set_axis(range(100, 132))
# A known subject twice, a new one twice, and another new one; with known and new items.
NEW = pd.DataFrame({"id": [2, 2, 50, 50, 51], "item": [1, 9, 1, 9, 8], "t": [4, 5, 0, 1, 0]})
NEW = NEW.assign(x=[0.5, -1, 0, 1, 2], g=[0, 5, 0, 0, 1], site=[2, 2, 2, 2, 9])


def of_rows(post, new=None, kind="mean", effects=False, population=True, seed=0):
    return draws.of_rows(behind(post), new, kind, effects, population, seed)


def flat(array):
    return array.to_numpy().reshape(-1, array.shape[-1])


def at_one_point(formula, theta, count, **options):
    fit = gzt.Model(formula, DATA, cluster="id", **options).fit(fixed=theta)
    return fit, about(fit, count, 0)


def test_means_are_made_of_the_coefficients_and_the_effect_draws():
    model = gzt.Model("count ~ x + (x | id) + (1 | item)", DATA, family="poisson", zero="~ 1")
    post = about(model.fit(fixed={"random": [0.8, 0.2, 0.4, 0.5], "zero": [-1]}), 4)
    effects = draws.of_effects(behind(post))
    assert effects.dims == ("chain", "draw", "effect")
    assert effects.indexes["effect"].equals(post.effects().index)
    beta = behind(post).draws.theta[..., :2]
    own = effects.sel(factor="id", level=2).to_numpy()
    of_item = effects.sel(factor="item", term="Intercept").sel(level=1).to_numpy()
    kept = special.expit(1)

    ours = of_rows(post, NEW, effects=True, population=False)
    assert ours.dims == ("chain", "draw", "row")
    assert_allclose(ours.sel(row=0), kept * np.exp((beta + own) @ [1, 0.5] + of_item))
    assert_allclose(ours.sel(row=1), kept * np.exp((beta + own) @ [1, -1]))
    assert_allclose(ours.sel(row=2), kept * np.exp(beta[..., 0] + of_item))
    average = of_rows(post, NEW)
    assert average.attrs["groups"] == "population average"
    assert_allclose(average.sel(row=2), kept * np.exp(beta[..., 0] + (0.64 + 0.25) / 2), rtol=1e-6)

    fitted = of_rows(post, effects=True)
    assert fitted["row"].to_numpy().tolist() == DATA.index.tolist()
    assert_allclose(fitted, of_rows(post, DATA, effects=True))


@pytest.mark.slow
def test_crossed_responses_have_the_dense_covariance():
    theta = {"mean": [1.0], "variance": [0.0], "structure": [np.arctanh(0.6)], "random": [1.0, 0.7]}
    fit, post = at_one_point("y ~ 1 + (1 | id) + (1 | item)", theta, 500, correlation="~ ar1(t)")
    rows = pd.concat([NEW, DATA])
    same = {name: np.equal.outer(*[rows[name].to_numpy()] * 2) for name in ("id", "item")}
    effects = same["id"] + 0.49 * same["item"]
    whole = effects + same["id"] * 0.6 ** np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))
    assert_allclose(np.cov(flat(of_rows(post, NEW, "response")).T), whole[:5, :5], atol=0.3)

    weights = np.linalg.solve(whole[5:, 5:], effects[5:, :5])
    ours = flat(of_rows(post, NEW, effects=True))
    assert_allclose(ours.mean(0), 1 + (DATA["y"] - 1) @ weights, atol=0.12)
    assert_allclose(np.cov(ours.T), effects[:5, :5] - effects[:5, 5:] @ weights, atol=0.18)
    assert_allclose(flat(draws.of_effects(behind(post))).std(0), fit.effects()["sd"], rtol=0.08)


SERIAL = {"correlation": "~ ar1(t)"}
KINDS = {
    "nested": ("count ~ 1 + (1 | id/g)", [0.3, 0.5, 0.4], {"family": "poisson"}),
    "crossed": ("event ~ 1 + (1 | id) + (1 | item)", [0.3, 2, 1], {"family": "bernoulli"}),
    "copula": ("amount ~ 1 + (1 | id)", [0, -1, 0.5, 0.5], {"family": "gamma", **SERIAL}),
    "t": ("y ~ 1 + (1 | id/g)", [0, 1, 1, 0.7], {"family": "t", "df": 8}),
    "own variance": ("y ~ 1 + (1 | id)", [0, 0, 1, 0.7], {"variance": "~ (1 | id)"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_responses_have_the_moments_that_a_fit_predicts(name):
    formula, theta, options = KINDS[name]
    fit, post = at_one_point(formula, theta, 100, **options)
    for effects in (False, True):
        ours = flat(of_rows(post, NEW, "response", effects))
        exact = fit.predict(NEW, effects=effects)
        assert (np.abs(ours.mean(0) - exact["mean"]) < 0.3 * exact["sd"]).all()
        assert_allclose(ours.std(0), exact["sd"], rtol=0.25)
    replicated = flat(of_rows(post, kind="response", effects=True))
    assert np.corrcoef(replicated.mean(0), fit.fitted())[0, 1] > 0.9
    assert np.corrcoef(flat(of_rows(post, NEW, "response"))[:, 2:4].T)[0, 1] > 0.12


def test_incomplete_rows_and_refusals():
    _, post = at_one_point("y ~ x", [0, 1, 0, 0.5], 4, **SERIAL)
    ours = of_rows(post, {"x": [1, None]}, "response")
    assert np.isnan(ours).all(("chain", "draw")).to_numpy().tolist() == [False, True]
    assert of_rows(post, NEW[:0]).shape == (2, 4, 0)
    assert not of_rows(post, NEW, "response", seed=1).equals(of_rows(post, NEW, "response"))
    with pytest.raises(ValueError, match="no place among the correlated"):
        of_rows(post, NEW.assign(t=[1, None, 2, 3, 4]), "response")
    with pytest.raises(ValueError, match="mean.*response"):
        of_rows(post, kind="epred")
    with pytest.raises(ValueError, match="no random term"):
        draws.of_effects(behind(post))


def test_a_long_series_is_drawn_with_its_correlation():
    model = gzt.Model("y ~ 1", grouped(0, 2, 80), cluster="id", **SERIAL)
    ours = flat(of_rows(about(model.fit(fixed=[0, 0, np.arctanh(0.6)]), 20, 0), kind="response"))
    series = ours[:, np.lexsort(grouped(0, 2, 80)[["t", "id"]].to_numpy().T)]
    assert (series[:, 1:] * series[:, :-1]).mean() == pytest.approx(0.6, abs=0.08)
