"""A family added by the recipe of docs/architecture.md, whose mean is not its inverse link."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.cli import main
from bayes_gzt.families import FAMILIES

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.arange(400) // 4, "arm": np.repeat(["a", "b"], 200)})
DATA["y"] = RNG.poisson(np.where(DATA["arm"] == "a", 4, 7)) * (RNG.random(400) > 0.45)
ARMS = {"arm": ["a", "b"]}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = next(block for block in re.findall(r"(?s)```python\n(.*?)```", page) if "Mass" in block)
    scope = {}
    exec(code.partition("\nFAMILIES[")[0], scope)
    monkeypatch.setitem(FAMILIES, "zip", scope["ZeroInflatedPoisson"])


def model(family="zip", correlation="~ 0"):
    return gzt.Model("y ~ arm", DATA, cluster="id", family=family, correlation=correlation)


def test_it_fits_as_a_direct_maximisation_does():
    def deviance(theta):
        mean, extra = np.exp(theta[0] + theta[1] * (DATA["arm"] == "b")), special.expit(theta[2])
        chances = (1 - extra) * stats.poisson.pmf(DATA["y"], mean) + extra * (DATA["y"] == 0)
        return -np.log(chances).sum()

    direct, fit = optimize.minimize(deviance, [1, 0, 0], tol=1e-10), model().fit()
    assert fit.loglik == pytest.approx(-direct.fun, abs=1e-7)
    np.testing.assert_allclose(fit.coef, direct.x, atol=1e-4)


@pytest.mark.parametrize(
    "correlation", ["~ 0", pytest.param("~ exchangeable()", marks=pytest.mark.slow)]
)
def test_means_are_of_the_response(correlation):
    fit = model(correlation=correlation).fit()
    means, predicted = fit.means("arm", scale="response"), fit.predict(ARMS, interval="confidence")
    intercept, slope, extra = fit.coef["mean"].tolist() + fit.coef["family"].tolist()
    expected = special.expit(-extra) * np.exp([intercept, intercept + slope])
    np.testing.assert_allclose(means.table["estimate"], expected, rtol=1e-10)
    np.testing.assert_allclose(predicted["mean"], expected, rtol=1e-10)
    np.testing.assert_allclose(fit.fitted()[[0, 399]], expected, rtol=1e-10)
    np.testing.assert_allclose(means.table["se"], predicted["sd"], rtol=1e-4)
    assert means.contrasts(ratios=True)["estimate"].item() == pytest.approx(np.exp(slope))


@pytest.mark.filterwarnings("ignore:The responses vary more")
def test_its_limit_is_nested_in_it():
    test = gzt.lrt(model("poisson").fit(), model().fit())
    assert (test.df, test.boundary) == (1, 1) and test.statistic > 500


@pytest.mark.slow
def test_a_posterior_has_the_same_means():
    posterior = model().sample(100, sampler="laplace", seed=1, progress=False)
    means = posterior.means("arm", scale="response").table["estimate"]
    np.testing.assert_allclose(means, DATA.groupby("arm")["y"].mean(), rtol=0.1)
    np.testing.assert_allclose(means, posterior.predict(ARMS, interval="confidence")["mean"])


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path, capsys):
    DATA.to_csv(tmp_path / "a.csv", index=False)
    options = ["--formula", "y ~ arm", "--cluster", "id", "--family", "zip", "--correlation", "~ 0"]
    asked = [
        "--means",
        "arm",
        "--scale",
        "response",
        "--json",
        "--report",
        str(tmp_path / "a.html"),
    ]
    assert main(["fit", str(tmp_path / "a.csv"), *options, *asked]) == 0
    printed = [row["estimate"] for row in json.loads(capsys.readouterr().out)["means"]]
    np.testing.assert_allclose(printed, model().fit().predict(ARMS)["mean"])
    assert f"{printed[0]:.2f}" in (tmp_path / "a.html").read_text(encoding="utf-8")
