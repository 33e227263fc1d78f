"""Inequalities between functions of the parameters."""

import numpy as np
import pytest
from normal_posterior import about

import bayes_gzt as gzt


@pytest.fixture(scope="module")
def post():
    data = gzt.datasets.sleepstudy().assign(rho=lambda d: np.where(d["Days"] > 4, "it's", "b"))
    model = gzt.Model("Reaction ~ Days + rho + I(Days^2) + (Days || Subject)", data)
    return about(model.update(correlation="~ ar1(Days)").fit(), 200)


def test_the_probability_and_the_interval_are_those_of_the_draws(post):
    draws = post.idata["posterior"]
    slope, step, bend = (draws["beta"].isel(mean_term=j) for j in (1, 2, 3))
    step_name, bend_name = draws["mean_term"].values[2:].tolist()
    spread, sigma = draws["sd(Days | Subject)"], draws["sd(residual)"]
    for text, difference in {
        "beta['Days'] > 8": slope - 8,
        ' 8 <= beta[ "Days" ]': 8 - slope,
        f"beta[{step_name!r}] > beta[{bend_name!r}]": step - bend,
        "sd(Days|Subject) < abs(beta['Days']) / 2": spread - abs(slope) / 2,
        "-rho^2 * 2 > -0.5": 0.5 - 2 * draws["rho"] ** 2,
        "max(sigma, 30) < np.exp(lam['Intercept'] / 2) + 1": np.maximum(sigma, 30) - sigma - 1,
        "tanh(psi['atanh_rho']) + icc(Subject) > 1": draws["rho"] + draws["icc(Subject)"] - 1,
    }.items():
        result = post.hypothesis(text, level=0.8)
        holds = difference > 0 if ">" in text else difference < 0
        assert 0 < result.probability == holds.mean() < 1
        expected = [difference.mean(), *np.quantile(difference, [0.1, 0.9])]
        np.testing.assert_allclose([result.estimate, result.lower, result.upper], expected)
    assert "holds in every draw" in repr(post.hypothesis("beta['Intercept'] > 0"))


@pytest.mark.parametrize(
    "text, message",
    [
        ("Days > 5", r"Did you mean \"beta\['Days'\]\""),
        ("beta['days'] > 5", r"no beta\['days'\].*can name beta\['Intercept'\].* rho,"),
        ("beta[1] > 5", r"no beta\[1\]"),
        ("sd(Day | Subject) > 5", r"Did you mean 'sd\(Days \| Subject\)'"),
        ("rho2 > 0", "no rho2"),
        ("rho = 0", "bayes_factor"),
        ("rho == 0", "bayes_factor"),
        ("0 < rho < 1", "one inequality"),
        ("rho > 0 and sigma > 1", "one inequality"),
        ("rho", "one inequality"),
        ("", "cannot be read"),
        ("1 > 0", "names no parameter"),
        ("log(rho - 0.5) > 0", "no finite value in"),
        ("max(rho) > 0", "two arguments"),
        ("print(rho) > 0", r"no print\(rho\)"),
        ("rho.real > 0", "no rho.real"),
    ],
)
def test_refusals(post, text, message):
    with pytest.raises(ValueError, match=message):
        post.hypothesis(text)
