"""Smooths and shrunk terms on a Dask frame, against the local fit, which is held to mgcv's."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask_data import one_worker, records
from pandas.testing import assert_frame_equal, assert_series_equal
from shared_data import curved

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.cli import main

# Only one subject is at the last site, so most pieces lack it.
CURVED = curved(n=80).assign(site=lambda d: d["site"].mask(d["id"] == 7, "rare"))
CURVED = CURVED.sample(frac=1, random_state=0).reset_index(drop=True)
RECORDS = records()
# In standard errors. Each search stops within 3e-5 of the maximum.
CLOSE = 1e-4
slow = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def client():
    with one_worker() as client:
        yield client


def models(formula, data, **options):
    frames = (dd.from_pandas(data, 3), data)
    return [gzt.Model(formula, rows, cluster="id", **options) for rows in frames]


def fits(formula, data, reml=False, **options):
    return [model.fit(reml=reml) for model in models(formula, data, **options)]


def assert_same_estimates(ours, theirs):
    assert_series_equal(ours["se"], theirs["se"], rtol=CLOSE)
    assert (abs(ours["estimate"] - theirs["estimate"]) <= CLOSE * theirs["se"].fillna(0)).all()


def assert_same(ours, theirs):
    assert len(design_of(ours.model).ids) < ours.n_clusters * 0.6
    assert ours.converged
    assert (ours.loglik, ours.aic) == pytest.approx((theirs.loglik, theirs.aic), abs=1e-6)
    assert_same_estimates(ours.table(), theirs.table())
    assert_series_equal(ours.smooths()["edf"], theirs.smooths()["edf"], atol=CLOSE)


def assert_same_likelihood(ours, theirs):
    assert ours.terms.equals(theirs.terms)
    theta = np.linspace(0.01, 0.03, len(theirs.terms))
    for mine, local in zip(*(m.loglik_and_score(theta) for m in (ours, theirs)), strict=True):
        np.testing.assert_allclose(mine, local, rtol=1e-7, atol=1e-7)


def test_knots_and_levels_are_those_of_the_whole_table():
    options = {"variance": "~ s(t, k=4)", "correlation": "~ s(gap(t), k=5) + shrink(site)"}
    assert_same_likelihood(*models("y ~ arm + s(t, by=arm) + shrink(site)", CURVED, **options))


@slow
def test_distances_that_differ_by_rounding_count_once():
    """Each piece has its own greatest distance, and its own last digits in the others."""
    rng = np.random.default_rng(0)
    cells = np.concatenate([rng.choice(81, 4, replace=False) for _ in range(100)])
    origin = rng.integers(0, 50, (2, 100)).repeat(4, axis=1)
    east, north = (np.divmod(cells, 9) + origin) * 0.569
    data = pd.DataFrame({"id": np.arange(400) // 4, "e": east, "n": north, "y": rng.random(400)})
    data.loc[0, "e"] = data.loc[1, "e"] + 12
    assert_same_likelihood(*models("y ~ 1", data, correlation="~ s(distance(e, n), k=6)"))


@pytest.fixture(scope="module")
def everywhere():
    options = {"variance": "~ s(t, k=4)", "correlation": "~ s(gap(t), k=4)"}
    return fits("y ~ s(t, k=6) + shrink(site)", CURVED, reml=True, **options)


@slow
def test_a_term_in_every_part(everywhere):
    ours, theirs = everywhere
    assert_same(ours, theirs)
    assert_series_equal(ours.table()["df"], theirs.table()["df"], rtol=1e-3)
    assert_frame_equal(ours.smooths(), theirs.smooths(), rtol=CLOSE)
    for term in ("s(gap(t))", "shrink(site)"):
        assert_frame_equal(ours.curve(term), theirs.curve(term), atol=CLOSE)
    assert_frame_equal(*(fit.correlation_intervals(3) for fit in everywhere), atol=CLOSE)
    assert_series_equal(ours.residuals().compute(), theirs.residuals(), atol=1e-5)
    with pytest.raises(ValueError, match="not valid with s"):
        ours.table("cr0")


@slow
def test_predictions_and_saved_fits(everywhere, tmp_path):
    ours, theirs = everywhere
    ours.save(tmp_path / "fit.gzt")
    back = gzt.load(tmp_path / "fit.gzt")
    assert_frame_equal(back.table(), ours.table(), rtol=1e-7)
    assert back.summary() == ours.summary()
    assert_frame_equal(back.smooths(), ours.smooths())
    assert_frame_equal(back.curve("shrink(site)"), ours.curve("shrink(site)"))
    with pytest.raises(ValueError, match="needs the rows"):
        back.curve("s(gap(t))")
    new = curved(seed=1, n=3).assign(t=lambda d: 1.2 * d["t"])
    expected = theirs.predict(new, interval="confidence")
    for fit in (ours, back):
        assert_frame_equal(fit.predict(new, interval="confidence"), expected, atol=1e-5)
        assert_series_equal(fit.log_density(new), theirs.log_density(new), atol=1e-4)
    spread = ours.predict(dd.from_pandas(new, 2), interval="confidence")
    assert_frame_equal(spread.compute(), expected, atol=1e-5)
    with pytest.raises(ValueError, match="takes no Dask frame"):
        ours.log_density(dd.from_pandas(new, 2))


def case(formula, **options):
    return pytest.param(formula, options, id=" ".join([formula, *map(str, options.values())]))


@slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case("gappy ~ s(x, k=4) + shrink(site) + (1 | id)"),
        case("y ~ t", visits="visit", correlation="~ ar1(visit) + shrink(pair(visit))"),
        case("y ~ shrink(visit)", family="t", df=5),
        case("cost ~ shrink(visit)", family="gamma", correlation="~ ar1(t)"),
        case("count ~ shrink(s(x, k=4))", family="negbin", correlation="~ 0"),
    ],
)
def test_it_is_the_local_fit(formula, options):
    assert_same(*fits(formula, RECORDS, **options))


@slow
def test_correlated_discrete_responses():
    """Laplace's method takes an information that averages over the like clusters of a piece."""
    options = {"family": "bernoulli", "correlation": "~ exchangeable()"}
    ours, theirs = fits("event ~ shrink(visit)", RECORDS, **options)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-3)
    assert_same_estimates(ours.table(), theirs.table())


@slow
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ site + shrink(site)", "nothing to shrink"),
        ("y ~ s(0 * t)", "only one value"),
        ("y ~ t + s(t)", "the straight line of a smooth"),
    ],
)
def test_bad_terms_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        gzt.Model(formula, dd.from_pandas(CURVED, 3), cluster="id")


@slow
def test_the_command_line(client, tmp_path, capsys):
    CURVED.to_parquet(path := tmp_path / "data.parquet")
    command = ["fit", str(path), "--formula", "y ~ s(t, k=5)", "--cluster", "id", "--json"]
    results = []
    for where in ([], ["--scheduler", client.scheduler.address]):
        assert main([*command, *where]) == 0
        results.append(json.loads(capsys.readouterr().out))
    local, ours = results
    assert list(ours) == list(local)
    assert ours["loglik"] == pytest.approx(local["loglik"], abs=1e-6)
    assert_same_estimates(*(pd.DataFrame(result["coefficients"]) for result in results))
