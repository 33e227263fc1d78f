"""Means, differences and tests of terms from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from means_data import trial

import bayes_gzt as gzt

FORMULA = "y ~ base + smoker + arm * C(week)"
MODEL = f'trial.csv --formula "{FORMULA}" --cluster id'
FIT = f"fit {MODEL} --reml"


@pytest.fixture(autouse=True)
def data(tmp_path):
    trial().to_csv(tmp_path / "trial.csv", index=False)


@pytest.fixture(scope="module")
def fit():
    return gzt.Model(FORMULA, trial().astype({"arm": str}), cluster="id").fit(reml=True)


def test_the_csv_holds_the_means_and_the_differences(run, fit):
    asked = "--means arm --by week --at base=40 --at smoker=False --control placebo"
    out = run(f"{FIT} --cov kr {asked} --adjust dunnett --anova --means-csv out.csv").out
    for words in ("Type III F", "base = 40, smoker = False", "Dunnett's adjustment within each"):
        assert words in out
    means = fit.means("arm", by="week", at={"base": 40, "smoker": False}, cov="kr")
    contrasts, found = means.contrasts(adjust="dunnett", control="placebo"), pd.read_csv("out.csv")
    assert list(found) == ["kind", "week", "arm", "contrast", *contrasts]
    for kind, table in {"mean": means.table, "difference": contrasts}.items():
        rows = found[found["kind"] == kind].set_index(table.index.names)
        assert rows.index.tolist() == table.index.tolist()
        np.testing.assert_allclose(rows[table.columns], table, rtol=1e-6)


def test_a_saved_fit_gives_json_and_a_plot(run, fit):
    fit.save("fit.gzt")
    asked = "--means arm --means-weights proportional --contrast high=1,low=-1 --anova-type 2"
    found = json.loads(run(f"means fit.gzt {asked} --means-plot means.svg --json").out)
    means = fit.means("arm", weights="proportional")
    assert [row["estimate"] for row in found["means"]] == pytest.approx(list(means.table.estimate))
    assert found["contrasts"][0]["se"] == pytest.approx(means.contrasts()["se"].iloc[0])
    assert [row["pvalue"] for row in found["anova"]] == pytest.approx(
        list(fit.anova(type=2).pvalue)
    )
    assert "<svg" in Path("means.svg").read_text()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("--by week", "--by needs --means"),
        ("--means arms", "Did you mean 'arm'"),
        ("--means arm --at base", "COLUMN=VALUE"),
        ("--means arm --control none", "no level 'none'"),
        ("--means arm --contrast high", "one weight for each level"),
        ("--means arm --adjust tukey", "all the pairs"),
        ("--means arm --means-csv trial.csv", "would replace"),
        ("--means arm --means-plot means.doc", "plot format"),
    ],
)
def test_mistakes_are_refused_before_fitting(run, asked, message):
    err = run(f"{FIT} {asked}", status=1).err
    assert message in err and "fitting" not in err


@pytest.mark.slow
def test_a_posterior_has_credible_intervals(run):
    asked = "--means arm --by week --means-csv out.csv --save post.gzt"
    assert "credible" in run(f"sample {MODEL} --sampler laplace --seed 1 {asked}").out
    table = gzt.load("post.gzt").means("arm", by="week").contrasts()
    np.testing.assert_allclose(pd.read_csv("out.csv")[table.columns].dropna(), table)
    assert "belongs to a fit" in run("means post.gzt --anova", status=1).err
