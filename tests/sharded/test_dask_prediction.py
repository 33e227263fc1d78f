"""Fitted values, residuals and predictions of a Dask frame, against those of the local fit."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask_data import one_worker, records, write
from pandas.testing import assert_frame_equal, assert_series_equal

import bayes_gzt as gzt

DATA = records().assign(id=lambda d: d["id"].str[1:].astype(int))
FORMULA = "gappy ~ t + (1 | id) + (1 | rater)"
# Ids as text, with a new rater of a known person, and a new person.
NEW = pd.DataFrame({"id": ["5", "40", "77", "8", "new"], "rater": [10, 81, 154, -1, -2], "t": 2.5})


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    with one_worker():
        yield dd.read_parquet(write(DATA, tmp_path_factory.mktemp("records"), files=6))


def both(frame, formula=FORMULA):
    local = gzt.Model(formula, DATA, cluster="id").fit()
    return gzt.Model(formula, frame, cluster="id").fit(start=local.coef), local


@pytest.fixture(scope="module")
def fits(frame):
    return both(frame)


def test_rows_come_back_on_the_frames_partitions(frame, fits):
    """Dask joins the files when it reads only the model's columns."""
    ours, theirs = fits
    for method in (
        lambda fit: fit.fitted(),
        lambda fit: fit.residuals("conditional"),
        lambda fit: fit.predict(effects=True)["mean"],
    ):
        values = method(ours)
        assert values.npartitions == frame.npartitions == 6
        assert values.partitions[4].compute().index.equals(frame.partitions[4].compute().index)
        assert_series_equal(values.compute(), method(theirs), atol=1e-5)
    joined = frame.assign(fitted=ours.fitted()).compute().sort_index()
    assert_series_equal(joined["fitted"], theirs.fitted(), atol=1e-5)


@pytest.mark.parametrize(
    "interval", ["confidence", pytest.param("prediction", marks=pytest.mark.slow)]
)
def test_known_groups_keep_their_effects(frame, fits, interval):
    ours, theirs = fits
    expected = theirs.predict(NEW, interval=interval, effects=True)
    for source in ({"effects": True}, {"given": frame}):
        assert_frame_equal(ours.predict(NEW, interval=interval, **source), expected, atol=1e-4)
        spread = ours.predict(dd.from_pandas(NEW, 2), interval=interval, **source)
        assert_frame_equal(spread.compute(), expected, atol=1e-4)


@pytest.mark.slow
def test_any_column_tells_rows_apart(frame, fits):
    ours, theirs = fits
    new = DATA.dropna(subset="gappy")[:3].assign(x=lambda d: d["x"] + [0, 1, 1])
    with pytest.warns(gzt.GZTWarning, match="1 row of given"):
        expected = theirs.predict(new, DATA)
    for rows in (new, dd.from_pandas(new, 2)):
        with pytest.warns(gzt.GZTWarning, match="1 row of given"):
            (predicted,) = dask.compute(ours.predict(rows, frame))
        assert_frame_equal(predicted, expected, atol=1e-5)


@pytest.mark.slow
def test_a_singular_fit_has_the_local_intervals(frame):
    """The step away from the boundary is sized on the sample, so they agree only closely."""
    ours, theirs = both(frame, "w ~ t + (t | id)")
    assert theirs.components()["boundary"].any()
    options = {"interval": "confidence", "effects": True}
    np.testing.assert_allclose(ours.predict(NEW, **options), theirs.predict(NEW, **options), 0.01)


def test_what_cannot_work_is_refused(fits, tmp_path):
    ours = fits[0]
    with pytest.raises(ValueError, match="needs the column 'id'"):
        ours.predict(NEW.drop(columns="id"), effects=True)
    with pytest.warns(gzt.GZTWarning, match="every random effect is zero"):
        ours.predict(dd.from_pandas(NEW[4:], 1), effects=True)
    ours.save(tmp_path / "fit.gzt")
    back = gzt.load(tmp_path / "fit.gzt")
    for call in (back.fitted, lambda: back.predict(NEW, effects=True)):
        with pytest.raises(ValueError, match="needs the rows"):
            call()
