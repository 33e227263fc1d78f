"""Random terms in any family and part, and formulas for zeros, on Dask against the local fit."""

import json
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask_data import one_worker
from mixed_data import grouped
from pandas.testing import assert_frame_equal, assert_series_equal

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.cli import main
from bayes_gzt.families.joining.mixed import joint

pytestmark = pytest.mark.slow

# Text identifiers, whose codes differ from piece to piece; and a level that one subject has.
DATA = grouped(seed=1, n=48).assign(
    arm=lambda d: np.where(d["id"] == 5, "rare", np.where(d["id"] % 2, "a", "b")),
    id=lambda d: "p" + d["id"].astype(str),
)
# In standard errors. Each search stops within 3e-5 of the maximum.
CLOSE = 2e-4


@pytest.fixture(scope="module", autouse=True)
def client():
    with one_worker() as client, dask.config.set({"bayes-gzt.piece-rows": 50}):
        yield client


def models(formula, data=DATA, **options):
    return [gzt.Model(formula, rows, **options) for rows in (dd.from_pandas(data, 3), data)]


def case(formula, **options):
    return pytest.param(formula, options, id=" ".join([formula, *map(str, options.values())]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case("level ~ arm + (scale(x) | id)", family="ordinal"),
        case("floored ~ x + (1 | id/g)", censored="side"),
        case("event ~ x + (1 | id)", family="bernoulli", correlation="~ ar1(t)", points=3),
        case("sparse_count ~ x", cluster="id", family="poisson", zero="~ arm + scale(t)"),
        case("sparse_amount ~ x + (1 | id)", family="gamma", hurdle="~ s(x, k=4) + (1 | id)"),
        case("y ~ x + (1 | id)", variance="~ arm + (0 + center(t) | id)", family="t"),
        case("y ~ x", correlation="~ (scale(gap(t)) || id)", visits="t"),
        case("y ~ x", correlation="~ 0 + (0 + same(g) | id)", variance="~ (1 | id)"),
    ],
)
def test_the_likelihood_is_the_local_one(formula, options):
    ours, theirs = models(formula, **options)
    assert ours.terms.equals(theirs.terms)
    assert len(design_of(ours).ids) < ours.n_clusters / 2
    theta = np.linspace(0.1, 0.3, len(theirs.terms))
    value, score = ours.loglik_and_score(theta)
    local_value, local_score = theirs.loglik_and_score(theta)
    assert value == pytest.approx(local_value, abs=1e-6)
    np.testing.assert_allclose(score, local_score, atol=1e-4)


def assert_same_tables(ours, theirs, *cov):
    mine, local = ours.table(*cov), theirs.table(*cov)
    assert ((mine["estimate"] - local["estimate"]) / local["se"]).abs().max() < CLOSE
    assert_frame_equal(mine[["se", "df"]], local[["se", "df"]], rtol=1e-3)


@pytest.fixture(
    scope="module",
    params=[
        ("sparse_count ~ x + (1 | id)", {"family": "poisson", "zero": "~ 1"}),
        ("y ~ x + (1 | id)", {"variance": "~ (1 | id)"}),
    ],
    ids=["zeros", "variance"],
)
def fits(request):
    formula, options = request.param
    return [model.fit() for model in models(formula, **options)]


def test_the_fit_is_the_local_one(fits):
    ours, theirs = fits
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    assert ours.integration[:2] == pytest.approx(theirs.integration[:2], rel=0.01, abs=1e-6)
    assert_same_tables(ours, theirs)
    assert_same_tables(ours, theirs, "cr0")
    assert_frame_equal(ours.components(), theirs.components(), rtol=1e-3)


def test_effects_and_predictions(fits):
    ours, theirs = fits
    effects = ours.effects().compute().set_index(theirs.effects().index.names)
    assert_frame_equal(
        effects.loc[theirs.effects().index], theirs.effects(), atol=1e-4, check_index_type=False
    )
    assert_series_equal(ours.fitted().compute(), theirs.fitted(), rtol=1e-3, atol=1e-4)
    new = DATA.head(6).assign(id=[*DATA["id"][:5], "new"])
    for options in ({}, {"population": False}, {"effects": True}, {"given": DATA[6:]}):
        local = theirs.predict(new, interval="confidence", **options)
        rows = ours.predict(dd.from_pandas(new, 2), interval="confidence", **options)
        if options.keys() - {"population"}:  # whether every group is known differs by partition
            local = local.rename_axis(columns=None)
        assert_frame_equal(rows.compute(), local, rtol=1e-3, atol=1e-4)


def test_a_saved_fit(fits, tmp_path):
    ours, theirs = fits
    ours.save(tmp_path / "a.gzt")
    for back in (gzt.load(tmp_path / "a.gzt"), pickle.loads(pickle.dumps(ours))):
        assert back.summary() == ours.summary()
        assert_frame_equal(back.table("cr0"), ours.table("cr0"), rtol=1e-7)
        assert_frame_equal(back.predict(DATA[:3]), theirs.predict(DATA[:3]), rtol=1e-3)


def test_points_are_refined_and_a_variance_is_tested(tmp_path):
    # Few subjects have both responses, so the first rule is too coarse.
    rng = np.random.default_rng(0)
    data = DATA.assign(event=1 * (DATA.groupby("id")["y"].transform("mean") > 0.3))
    data["event"] ^= rng.random(len(data)) < 0.04
    large = [model.fit() for model in models("event ~ 1 + (1 | id)", data, family="bernoulli")]
    assert large[0].integration.points == large[1].integration.points > 15
    assert large[0].loglik == pytest.approx(large[1].loglik, abs=1e-6)
    small = [fit.model.update(formula="event ~ 1", correlation="~ 0").fit() for fit in large]
    ours, theirs = map(gzt.lrt, small, large)
    assert (ours.boundary, ours.pvalue) == (1, pytest.approx(theirs.pvalue, rel=1e-4, abs=0))


def test_a_long_table_gets_the_points_that_it_would_in_memory(monkeypatch):
    # That is enough for 15 points in the sample, and not in the table.
    monkeypatch.setattr(joint, "MOST_UNASKED_WORK", 4 * len(DATA))
    ours, theirs = models("event ~ x + (1 | id)", family="bernoulli")
    assert design_of(theirs).likelihood.points == 3
    theta = [0.1, 0.5, 2.0]
    assert ours.loglik_and_score(theta)[0] == pytest.approx(theirs.loglik_and_score(theta)[0], 1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "part"),
    [
        ("y ~ x + (1 | bridge)", {}, "mean"),
        ("count ~ x + (1 | id) + (0 + x | bridge)", {"family": "poisson"}, "mean"),
        ("y ~ x", {"variance": "~ (1 | bridge)"}, "variance"),
        ("y ~ x", {"correlation": "~ (1 | bridge)"}, "correlation"),
        ("sparse_count ~ x", {"family": "poisson", "zero": "~ (1 | bridge)"}, "zero"),
    ],
)
@pytest.mark.parametrize("shards", [1, 3])
def test_one_shared_group_is_found_wherever_it_lies(formula, options, part, shards):
    data = DATA.assign(bridge=DATA["id"].replace("p20", "p31"))
    division = {"bayes-gzt.shards": shards, "bayes-gzt.piece-rows": 1000 if shards == 1 else 30}
    message = f"of the {part} formula spans clusters.*'p20' and 'p31'.*in memory.*id:bridge"
    with dask.config.set(division), pytest.raises(ValueError, match=message):
        gzt.Model(formula, dd.from_pandas(data, 3), cluster="id", **options)


def test_the_command_line(client, tmp_path, capsys):
    DATA.to_parquet(path := tmp_path / "data.parquet")
    command = ["fit", str(path), "--formula", "sparse_count ~ x + (1 | id)", "--json"]
    command += ["--family", "poisson", "--hurdle", "~ 1", "--points", "5"]
    printed = []
    for where in ([], ["--scheduler", client.scheduler.address]):
        assert main([*command, *where]) == 0
        printed.append(json.loads(capsys.readouterr().out))
    local, ours = printed
    assert (ours["cluster"], ours["loglik"]) == (["id"], pytest.approx(local["loglik"], abs=1e-6))
    assert_frame_equal(*(pd.DataFrame(each["components"]) for each in printed), rtol=1e-3)
