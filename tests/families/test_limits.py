"""Every registered family that widens another, from the fit to the report."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from family_twins import responses
from scipy import special

import bayes_gzt as gzt
from bayes_gzt.cli import main
from bayes_gzt.families import FAMILIES

every = pytest.mark.parametrize("name", [name for name, kind in FAMILIES.items() if kind.limit])
pytestmark = pytest.mark.filterwarnings("ignore:The responses vary more than")
ARMS = {"arm": ["a", "b"], "n": 1}


def trials(name):
    return {"trials": "n"} if "trials" in FAMILIES[name].options else {}


def model(name, data, correlation="~ exchangeable()"):
    options = {"cluster": "id", "family": name, "correlation": correlation}
    return gzt.Model("y ~ arm", data, **options, **trials(name))


@cache
def simulated(name):
    data = pd.DataFrame({"id": np.arange(180) // 3, "arm": np.repeat(["a", "b"], 90), "n": 12})
    data["y"] = responses(name, np.zeros(180))
    truth = {"mean": [0.7, 0.4], "variance": 0.3, "structure": 0.4}
    return data.assign(y=model(name, data).simulate(truth, seed=1))


@every
def test_its_limit_is_nested_on_the_boundary(name):
    data = simulated(name)
    small, large = model(FAMILIES[name].limit, data).fit(), model(name, data).fit()
    test = gzt.lrt(small, large)
    assert (test.df, test.boundary) == (1, 1) and test.statistic > 20
    assert test.pvalue == pytest.approx(special.chdtrc(1, test.statistic) / 2)
    assert f'family="{name}"' in str(small.summary())
    with pytest.raises(ValueError, match="smaller model first"):
        gzt.lrt(large, small)


@every
def test_with_no_excess_it_ends_at_its_limit(name):
    data = simulated(name).assign(y=np.tile([5, 6, 7], 60))
    small, large = (model(each, data, "~ 0").fit() for each in (FAMILIES[name].limit, name))
    assert large.converged and large.loglik == pytest.approx(small.loglik, abs=1e-3)
    assert gzt.lrt(small, large).pvalue == 1


@every
def test_means_are_the_predictions(name):
    data = simulated(name)
    fit = model(name, data).fit()
    means, predicted = fit.means("arm", scale="response"), fit.predict(ARMS, interval="confidence")
    np.testing.assert_allclose(means.table[["estimate", "se", "lower", "upper"]], predicted, 1e-5)
    assert fit.predict(data[:1].drop(columns="y"), data[1:])["sd"].item() > 0


@pytest.mark.slow
@every
def test_sampling_the_command_line_and_the_report(name, tmp_path, capsys):
    data, page = simulated(name), tmp_path / "a.html"
    data.to_csv(tmp_path / "a.csv", index=False)
    options = ["--formula", "y ~ arm", "--cluster", "id", "--correlation", "~ exchangeable()"]
    options += ["--family", name, *(["--trials", "n"] if trials(name) else [])]
    assert main(["fit", str(tmp_path / "a.csv"), *options, "--json", "--report", str(page)]) == 0
    fit = model(name, data).fit()
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)
    text = page.read_text(encoding="utf-8")
    assert "dispersion" in text and "could not" not in text
    posterior = model(name, data).sample(400, tune=200, chains=2, seed=1, progress=False)
    assert (abs(posterior.coef - fit.coef) < 0.5 * fit.se).all()
