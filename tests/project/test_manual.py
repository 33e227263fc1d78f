"""The demo, and what the manual says of it and of the public names."""

import inspect
import json
import re
from functools import cached_property, reduce

import pytest
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.api.result import Result
from bayes_gzt.cli import main

OWNERS = {"gzt": gzt, "model": gzt.Model, "result": Result, "fit": gzt.Fit, "post": gzt.Posterior}
RELEASED_KEYS = {
    *("formula", "cluster", "variance", "correlation", "family", "link", "missing", "n_obs"),
    *("n_clusters", "n_dropped", "correlation_range", "loglik", "aic", "bic", "converged", "reml"),
    *("df", "failure", "coefficients", "lrt"),
}


def test_the_demo_leads_with_the_mixed_model_and_its_reading_is_true(capsys, tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "curve.png")]) == 0
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    text = capsys.readouterr().out
    assert text.index("(Days | Subject)") < text.index("-875.970") < text.index("gap(Days)")
    assert text.count("Likelihood ratio test") == 2
    assert text.index("shrink(s(gap(Days)))") > text.rindex("Likelihood ratio test")

    assert main(["demo", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found.keys() >= RELEASED_KEYS and found["correlation"] == "~ gap(Days)"
    assert found["lrt"]["pvalue"] < 0.01 and found["lrt_beyond_ar1"]["pvalue"] > 0.5
    models = found["models"]
    assert min(models, key=lambda row: row["aic"])["correlation"] == "~ ar1(Days)"
    assert all(row["slope"] == pytest.approx(10, abs=row["se"] / 2) for row in models)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for row in models:
        assert "| `{variance}` | `{correlation}` | {aic:.1f} |".format(**row) in readme


def members(kind):
    return {
        name
        for name, member in vars(kind).items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, property | cached_property))
    }


def test_the_reference_lists_the_public_names_and_no_others():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(rf"`((?:{'|'.join(OWNERS)})\.[\w.]+)`", page))
    public = {f"gzt.{name}" for name in gzt.__all__ if name not in ("datasets", "plots")}
    for module in ("bayes", "datasets", "plots"):
        public |= {f"gzt.{module}.{name}" for name in getattr(gzt, module).__all__}
    for owner in ("model", "result", "fit", "post"):
        public |= {f"{owner}.{name}" for name in members(OWNERS[owner])}
    assert not public - listed
    for name in listed - public - {"result.model"}:
        first, *path = name.split(".")
        assert reduce(getattr, path, OWNERS[first])
