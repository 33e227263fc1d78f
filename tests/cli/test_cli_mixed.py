"""The commands, with random terms in any family and part, across clusters, and with zeros."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped

import bayes_gzt as gzt

DATA = grouped(seed=2, n=24).assign(arm=lambda d: np.where(d["id"] % 2, "a", "b"))
COUNTS = 'data.csv --formula "sparse_count ~ arm + x + (1 | id)" --family poisson'
CROSSED = 'data.csv --formula "y ~ arm + x + (1 | item) + (1 | id)"'
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def data(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)


def records(text, name):
    return pd.DataFrame(json.loads(text, parse_constant=pytest.fail)[name])


@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sparse_count ~ x + (1 | id)", {"family": "poisson", "zero": "~ arm", "points": 1}),
        pytest.param("sparse_amount ~ x", {"family": "gamma", "hurdle": "~ (1 | id)"}, marks=slow),
        pytest.param("y ~ x", {"correlation": "~ 1 + (1 | id)"}, marks=slow),
        pytest.param("event ~ x + (1 | item) + (1 | id)", {"family": "bernoulli"}, marks=slow),
    ],
)
def test_fit_gives_the_fit_of_python_and_names_the_cluster(run, formula, options):
    flags = " ".join(f'--{name} "{value}"' for name, value in options.items())
    out, err = run(f'fit data.csv --formula "{formula}" {flags} --json --effects-csv groups.csv')
    fit = gzt.Model(formula, DATA, cluster="id", **options).fit()
    printed = json.loads(out)
    assert "imply the cluster id" in err and printed["cluster"] == ["id"]
    assert (printed["zero"], printed["hurdle"]) == (options.get("zero"), options.get("hurdle"))
    assert printed["conditional"] == ("family" in options)
    assert printed["integration"]["points"] == fit.integration.points
    np.testing.assert_allclose(records(out, "coefficients")["estimate"], fit.coef, atol=1e-6)
    components = records(out, "components")["estimate"]
    np.testing.assert_allclose(components, fit.components()["estimate"], atol=1e-6)
    effects = pd.read_csv("groups.csv")["estimate"]
    np.testing.assert_allclose(effects, fit.effects()["estimate"], atol=1e-6)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit data.csv --formula y~x --zero ~1", 2, "--cluster is required, unless"),
        ('fit data.csv --formula "y ~ I((x > 0) | (t > 1))"', 1, "--cluster is required, unless"),
        (f"fit {COUNTS} --zero ~1 --hurdle ~1", 1, "only one of --zero"),
        (f"fit {COUNTS} --zero ~arn", 1, "Did you mean 'arm'"),
        (f"fit {CROSSED} --fill arm", 1, "Name the cluster with --cluster"),
        (f"fit {COUNTS} --cluster id --typical", 1, "--typical needs --means"),
        (f"fit {COUNTS} --means arm --typical --population", 2, "not allowed with"),
        ("predict a.gzt data.csv --log-density --typical", 1, "--log-density"),
    ],
)
def test_errors_are_one_line(run, command, status, message):
    out, err = run(command, status)
    assert out == "" and err.count("\n") == 1 and message in err


def test_groups_are_read_as_labels_in_every_formula(run):
    # As numbers, the first two would be one group.
    spelt = DATA.assign(item=np.array(["1.1", "1.10", "2", "3", "4"])[DATA["item"]])
    spelt.sort_values("id").assign(id=lambda d: d["id"].mask(d["id"].duplicated())).to_csv("a.csv")
    run('fit a.csv --formula y~x --variance "~ (1 | item)" --save a.gzt')
    assert len(gzt.load("a.gzt").effects()) == 5
    out = run('fit a.csv --formula "y ~ x + (1 | id)" --fill id --json').out
    assert (json.loads(out)["n_obs"], json.loads(out)["n_clusters"]) == (96, 24)


def test_a_new_item_may_have_any_label(run):
    run(f"fit {CROSSED} --save a.gzt")
    new = pd.DataFrame({"id": [3, 3, 99], "item": [2, "new", 2], "arm": "a", "x": 0.5})
    new.to_csv("new.csv", index=False)
    printed = pd.read_csv(io.StringIO(run("predict a.gzt new.csv --effects").out))
    expected = gzt.load("a.gzt").predict(new.assign(item=[2, 77, 2]), effects=True)
    np.testing.assert_allclose(printed[list(expected)], expected)


def test_the_population_or_a_typical_group(run):
    run(f"fit {COUNTS} --zero ~1 --save a.gzt")
    fit = gzt.load("a.gzt")
    DATA[:3].to_csv("new.csv", index=False)
    for flag, population, words in [("", True, "population"), ("--typical", False, "typical")]:
        out, err = run(f"predict a.gzt new.csv --json {flag}")
        expected = fit.predict(DATA[:3], population=population)["mean"]
        np.testing.assert_allclose(records(out, "predictions")["mean"], expected)
        assert json.loads(out)["population"] is population and words in err
    for flag, population, words in [("--population", True, "population"), ("", False, "typical")]:
        command = f"means a.gzt --means arm --scale response {flag}"
        out = run(f"{command} --json").out
        expected = fit.means("arm", scale="response", population=population).table["estimate"]
        np.testing.assert_allclose(records(out, "means")["estimate"], expected)
        assert json.loads(out)["population"] is population and words in run(command).out


@pytest.mark.parametrize("timed", [False, True])
def test_several_outcomes_are_stacked(run, timed):
    data = DATA[["id", "t", "y", "amount"]]
    if timed:
        data = data.pivot(index="id", columns="t")
        data = data.set_axis([f"{name}_{t}" for name, t in data], axis=1).reset_index()
    data.to_csv("wide.csv", index=False)
    flags = "--long y --long amount --outcome-name kind --value-name score --json"
    out = run(f'fit wide.csv --formula "score ~ 0 + kind + (1 | id)" {flags}').out
    assert json.loads(out)["n_obs"] == 2 * len(DATA)
    means = records(out, "coefficients")["estimate"][:2]
    np.testing.assert_allclose(means, DATA[["y", "amount"]].mean())
