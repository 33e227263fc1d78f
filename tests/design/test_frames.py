import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_fit, clustered, fit_of

import bayes_gzt as gzt

FORMULAS = {
    "formula": "y ~ x + g + flag + day",
    "variance": "~ flag",
    "correlation": "~ same(g) + gap(day) + both(flag)",
}


def plain():
    data = clustered(n=60)
    data = data.assign(flag=(data["t"] > 1) * 1.0, day=(data["t"] * 9).round()).drop(columns="t")
    for row, column in enumerate(data):
        data.loc[row, column] = np.nan
    return data


def typed(data):
    return data.assign(
        flag=data["flag"].astype("boolean"),
        id=data["id"].astype("Int64"),
        day=pd.to_datetime(data["day"], unit="D"),
    )


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: typed(d).convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(
        g=pd.array(
            pa.array(d["g"].sort_values()).dictionary_encode(),
            pd.ArrowDtype(pa.dictionary(pa.int32(), pa.large_string())),
        ).take(np.argsort(d["g"].sort_values().index))
    ),
    "arrow dates": lambda d: d.assign(day=typed(d)["day"].astype("date32[pyarrow]")),
    "categorical": lambda d: d.astype({"g": "category", "id": "category"}),
    "objects": lambda d: typed(d).astype(object),
    "booleans and dates": typed,
    "zoned dates": lambda d: d.assign(
        day=typed(d)["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "date objects": lambda d: d.assign(day=typed(d)["day"].dt.date),
    "durations": lambda d: d.assign(day=pd.to_timedelta(d["day"], unit="D")),
    "narrow integers": lambda d: d.astype({"day": "UInt8"}),
    "long identifiers": lambda d: d.assign(id=d["id"].astype("Int64") + 2**60),
    "blank text": lambda d: d.fillna({"g": " "}),
    "polars": lambda d: pl.from_pandas(typed(d)),
    "mapping": lambda d: d.to_dict("list"),
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "multi-index": lambda d: d.set_index(["id", "g"], drop=False),
}


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_any_column_type_gives_the_same_fit_and_is_left_untouched(kind, tmp_path):
    data, before, expected = (
        CONVERSIONS[kind](plain()),
        CONVERSIONS[kind](plain()),
        fit_of(plain(), **FORMULAS),
    )
    fit = fit_of(data, **FORMULAS)
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.residuals("whitened"), expected.residuals("whitened"), atol=1e-6)
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(
        gzt.load(tmp_path / "fit").predict(data), expected.predict(), rtol=1e-6
    )
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, before)
        assert fit.residuals().index.equals(data.index)


def dictionary(data, ordered=False):
    table = pa.table(data.to_dict("list"))
    codes = table["g"].combine_chunks().dictionary_encode()
    codes = pa.DictionaryArray.from_arrays(codes.indices, codes.dictionary, ordered=ordered)
    return table.drop_columns("g").append_column("g", codes)


def polars(data, kind):
    return pl.from_pandas(data).with_columns(pl.col("g").cast(kind))


@pytest.mark.parametrize(
    "convert, levels",
    [
        (lambda d: polars(d, pl.Categorical), "abc"),
        (lambda d: polars(d, pl.Categorical).lazy(), "abc"),
        (lambda d: polars(d, pl.Enum(["b", "c", "a"])), "bca"),
        (dictionary, "abc"),
        (lambda d: dictionary(d).to_batches()[0], "abc"),
        (lambda d: dictionary(d).to_pandas(types_mapper=pd.ArrowDtype), "abc"),
        (lambda d: dictionary(d, ordered=True), "cba"),
        (lambda d: pa.table(d.astype({"g": pd.CategoricalDtype(["b", "c", "a"])})), "bca"),
    ],
)
def test_only_a_declared_order_of_levels_is_kept(convert, levels):
    fit = fit_of(convert(clustered().sort_values("g", ascending=False)), "y ~ g")
    assert list(fit.coef["mean"].index[1:]) == [f"g[T.{level}]" for level in levels[1:]]


def test_long_identifiers_with_blanks_stay_apart_in_polars():
    data = plain()
    long = pl.from_pandas(data.assign(id=data["id"].astype("Int64") + 2**60))
    assert_same_fit(fit_of(long), fit_of(data))


def test_changing_the_frame_later_changes_nothing():
    data = clustered()
    fit = fit_of(data)
    before = fit.predict()
    data.loc[:, "x"] = 0.0
    coef = fit.coef
    coef.iloc[0] = 99
    assert fit.coef.iloc[0] != 99
    pd.testing.assert_frame_equal(fit.predict(), before)
    for thing in (fit, fit.model):
        with pytest.raises(AttributeError):
            thing.loglik = 0


def test_one_mask_drops_and_counts():
    data = clustered(smallest=2)
    data["id"] = data["id"].astype(float)
    data.loc[data["id"] == 0, "y"] = np.nan
    others = data.index[data["id"] != 0]
    data.loc[others[0], "id"] = data.loc[others[1], "t"] = np.nan
    data["unused"] = np.nan
    fit = fit_of(data, correlation="~ gap(t)")
    assert_same_fit(fit, fit_of(data.dropna(subset=["y", "id", "t"]), correlation="~ gap(t)"))
    lost = data["y"].isna().sum()
    assert (
        f"{lost + 2} rows with missing values (y: {lost}, id: 1, t: 1), which "
        "leaves 1 cluster empty" in " ".join(fit.summary().split())
    )
    with pytest.raises(ValueError, match="'y' is missing in .* first at row"):
        fit_of(data, missing="raise")


def test_the_summary_points_to_marginalize_only_when_it_would_matter():
    data = clustered(smallest=3)
    assert "marginalize" not in fit_of(data).summary()
    data.loc[0, "y"] = np.nan
    assert 'missing="marginalize"' in fit_of(data).summary()
    kept = fit_of(data, missing="marginalize")
    assert "1 row with no response" in kept.summary()
    assert 0 in kept.correlation(data.loc[0, "id"]).index and np.isnan(kept.residuals()[0])


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_a_level_left_empty_gets_no_column(missing):
    data = clustered(n=80)
    data.loc[data["g"] == "b", "y"] = np.nan
    fit = fit_of(data, "y ~ g", variance="~ g", missing=missing)
    assert (
        list(fit.coef["mean"].index) == list(fit.coef["variance"].index) == ["Intercept", "g[T.c]"]
    )


def test_a_cluster_may_be_several_columns():
    data = clustered()
    fit = fit_of(data.assign(a=data["id"] // 7, b=(data["id"] % 7).astype(str)), cluster=["a", "b"])
    assert_same_fit(fit, fit_of(data))
    np.testing.assert_allclose(fit.correlation((1, "2")), fit_of(data).correlation(9), atol=1e-8)
    with pytest.raises(KeyError, match="No cluster"):
        fit.correlation((9, "9"))


@given(st.integers(0, 1000))
def test_row_order_does_not_matter(seed):
    data, options = (
        clustered(seed),
        {"variance": "~ t", "correlation": "~ same(g) + diff(x, order=t)"},
    )
    fit, shuffled = (
        fit_of(data, **options),
        fit_of(data.sample(frac=1, random_state=seed), **options),
    )
    assert_same_fit(fit, shuffled)
    np.testing.assert_allclose(
        shuffled.residuals("whitened").sort_index(), fit.residuals("whitened"), atol=1e-7
    )


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from([1e-6, 1e6]))
def test_units_do_not_matter(seed, a, b):
    data, options = clustered(seed), {"variance": "~ x", "correlation": "~ gap(x)"}
    fit, scaled = (
        fit_of(data, **options),
        fit_of(data.assign(y=a * data["y"], x=b * data["x"]), **options),
    )
    factors = np.array([a, a / b, 1, 1 / b, 1, 1 / b])
    assert scaled.converged
    np.testing.assert_allclose(scaled.loglik + fit.n_obs * np.log(a), fit.loglik, rtol=1e-10)
    back = (scaled.coef - [0, 0, 2 * np.log(a), 0, 0, 0]) / factors
    np.testing.assert_allclose((back - fit.coef) / fit.se, 0, atol=1e-4)
    np.testing.assert_allclose(scaled.se / factors, fit.se, rtol=1e-5)
    np.testing.assert_allclose(scaled.table()["df"], fit.table()["df"], rtol=1e-4)


@pytest.mark.parametrize("origin, unit", [(2020, 1), (1.7e9, 86400 * 30), (1.7e18, 86400e9 * 30)])
def test_years_and_timestamps_with_their_squares(origin, unit):
    data = clustered(n=80)
    options = {"formula": "y ~ t + I(t**2)", "variance": "~ t + I(t**2)", "correlation": "~ gap(t)"}
    fit, far = fit_of(data, **options), fit_of(data.assign(t=origin + unit * data["t"]), **options)
    assert far.converged
    np.testing.assert_allclose(far.loglik, fit.loglik, rtol=1e-9)
    np.testing.assert_allclose(far.predict(), fit.predict(), rtol=1e-5, atol=1e-6)
    for cov in ("observed", "cr2"):
        np.testing.assert_allclose(
            *(f.table(cov)["statistic"].iloc[[2, 5, 7]] for f in (far, fit)), rtol=1e-4
        )


@pytest.mark.parametrize(
    "data, message",
    [
        ("a.csv", "read_table"),
        (clustered()[:0], "no rows"),
        (clustered().set_index("id"), "in the index"),
        (clustered()[["id", "y", "x", "x"]], "2 columns named 'x'"),
    ],
)
def test_unusable_frames(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(data)


@pytest.mark.parametrize("storage", ["arrow", "chunks", "python"])
def test_missing_and_blank_text_drop_their_rows_however_it_is_stored(storage):
    data = clustered()
    texts = [None, " ", "", *data["g"].astype(str)[3:]]
    column = pd.Series(texts, dtype="string[python]" if storage == "python" else "str")
    if storage == "chunks":
        column = pd.concat([column[:20], column[20:]])
    fit = fit_of(data.assign(g=column.array), "y ~ g")
    assert_same_fit(fit, fit_of(data[3:].astype({"g": str}), "y ~ g"))
