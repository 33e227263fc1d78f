"""Terms whose values could depend on rounding, on other rows, or on the order of levels."""

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt

RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"id": np.repeat(np.arange(24), 5), "k": np.tile([0.0, 1, 2, 3, 7], 24)})
DATA["y"] = RNG.normal(size=120) + RNG.normal(size=24)[DATA["id"]]
k = DATA["k"]


def model(formula="y ~ 1", data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options)


def assert_same_model(a, b):
    theta = np.linspace(0.15, 0.02, len(b.terms))
    np.testing.assert_allclose(
        a.loglik_and_score(theta)[0], b.loglik_and_score(theta)[0], rtol=1e-12
    )


START = pd.Timestamp("2024-03-01 08:17") + pd.to_timedelta(DATA["id"] * 3607, "s")
TIMES = {
    "tenths": (k * 0.1, "0.1"),
    "years": (2020 + DATA["id"] + k / 10, "0.1"),
    "origin removed": (2020 + k / 10 - 2020, "0.1"),
    "epoch": (1.7e9 + k / 10, "0.1"),
    "microseconds": (1.7e15 + k, "1"),
    "odd unit": (2020 + k * 0.123456789123456, "0.123456789123456"),
    "tiny": (k * 1e-13, "1e-13"),
    "months": (1999 + k / 12, "1 / 12"),
    "15 digits": ((1000 + k / 3).map("{:.15g}".format).astype(float), "1 / 3"),
    "float32": ((50 + k / 10).astype("float32"), "0.1"),
    "hours": (START + pd.to_timedelta(k, "h"), "1 / 24"),
    "seconds": (START + pd.to_timedelta(k, "s"), "1 / 86400"),
    "durations": (pd.to_timedelta(k * 10, "min"), "1 / 144"),
}


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    "term", ["C(gap({t}))", "I(gap({t}) == {u}) + I(gap({t}) <= 3 * ({u}))", "C(distance({t}))"]
)
def test_lags_that_agree_to_rounding_are_one(time, term):
    values, unit = TIMES[time]
    assert_same_model(
        model(data=DATA.assign(t=values), correlation="~ " + term.format(t="t", u=unit)),
        model(correlation="~ " + term.format(t="k", u=1)),
    )


def test_lags_have_plain_names_and_are_found_again_at_another_origin():
    data = DATA.assign(t=k / 10)
    fit = model(data=data, correlation="~ 0 + C(gap(t))").fit()
    assert list(fit.coef["correlation"].index) == [f"C(gap(t))[0.{i}]" for i in range(1, 8)]
    moved = data.assign(t=data["t"] + 1987.3)
    pd.testing.assert_frame_equal(
        fit.predict(moved[4:5], given=moved[:4]), fit.predict(data[4:5], given=data[:4])
    )


def test_lags_that_really_differ_stay_apart():
    data = DATA.assign(t=k.map({0: 0, 1: 1, 2: 2.000001, 3: 10, 7: 100}))
    assert len(model(data=data, correlation="~ 0 + C(gap(t))").terms) == 2 + 10


def test_levels_that_agree_to_rounding_are_one():
    data = DATA.assign(t=np.where(DATA["id"] % 2, k * 0.1, k / 10))
    assert data["t"].nunique() > 5
    assert_same_model(
        model("y ~ C(t)", data, correlation="~ pair(t)"), model("y ~ C(k)", correlation="~ pair(k)")
    )


def centre_in_place(v):
    v -= v.mean()
    return v


@pytest.mark.parametrize("name", ["f", "log", "center"])
@pytest.mark.parametrize(
    "function",
    [
        lambda v: v - v.mean(),
        lambda v: v / v.max(),
        lambda v: v.clip(upper=v.quantile(0.7)),
        lambda v: np.where(v > v.median(), "high", "low"),
        lambda v: v * np.arange(120),
        centre_in_place,
    ],
)
def test_a_function_of_the_whole_column_refuses_new_rows(name, function):
    fit = model(f"y ~ {name}(k)", namespace={name: function}).fit()
    expected = model("y ~ v", DATA.assign(v=function(k.copy()))).fit()
    pd.testing.assert_frame_equal(fit.predict(), expected.predict())
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(DATA[:2])


def test_dependence_that_shows_only_in_new_rows():
    fit = model("y ~ f(k)", namespace={"f": lambda v: v / max(v.max(), 10)}).fit()
    pd.testing.assert_frame_equal(fit.predict(DATA[:2]), fit.predict()[:2])
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(pd.DataFrame({"k": [1.0, 50.0]}))


def test_summaries_are_remembered_and_pairs_are_checked():
    fit = model("y ~ I(k - f(k)) + I(k > mean(k))", namespace={"f": np.median}).fit()
    pd.testing.assert_frame_equal(fit.predict(DATA[3:4]), fit.predict()[3:4])
    with pytest.raises(ValueError, match="other pairs"):
        model(correlation="~ f(gap(k))", namespace={"f": lambda v: v / v.max()})


def test_a_duplicated_visit_names_its_cluster():
    data = pd.concat([DATA, DATA[36:37].assign(y=0.0)], ignore_index=True)
    with pytest.warns(gzt.GZTWarning, match="in cluster 7, at row 36 and row 120"):
        model(data=data, correlation="~ 0 + pair(k)")


def test_a_duplicate_among_very_few_rows():
    data = DATA[DATA["id"].lt(3) & k.lt(3)].iloc[[0, *range(9)]]
    with pytest.warns(gzt.GZTWarning, match="in cluster 0"):
        model(data=data, correlation="~ 0 + pair(k)")


@pytest.mark.parametrize("groups, share", [(2, 1), (2, 0.7), (4, 0.9)])
def test_ids_that_repeat_across_groups(groups, share):
    data = DATA.assign(site=DATA["id"] % groups, id=DATA["id"] // groups)
    data = data.sample(frac=share, random_state=0)
    with pytest.warns(gzt.GZTWarning, match="cluster 0.*add 'site' to cluster="):
        model(data=data, correlation="~ 0 + pair(k)")
    with pytest.warns(gzt.GZTWarning, match="cluster 0.*ids repeat"):
        model(data=data.drop(columns="site"), correlation="~ 0 + pair(k)")
    assert len(model(data=data, correlation="~ 0 + pair(k, repeats=True)").terms) == 2 + 15


WEEKS = ["Week 1", "Week 2", "Week 4", "Week 10", "Week 12"]


def labelled(levels):
    return DATA.assign(v=np.tile(levels, 24))


@pytest.mark.parametrize("contrast", ["contr.poly", "contr.helmert", "contr.diff", "Poly()"])
@pytest.mark.parametrize("kind", [str, "category"])
def test_contrasts_that_depend_on_an_order_follow_the_labels_or_warn(contrast, kind):
    weeks = model(f"y ~ C(v, {contrast})", labelled(WEEKS).astype({"v": kind}))
    assert_same_model(weeks, model(f"y ~ C(k, {contrast})"))
    words = labelled(["none", "low", "mid", "high", "top"]).astype({"v": kind})
    with pytest.warns(gzt.GZTWarning, match="order of its levels, which is alphabetical"):
        model(f"y ~ C(v, {contrast})", words)


def test_an_order_that_is_given_or_plain_is_used():
    expected = model("y ~ C(k, contr.poly)")
    data = labelled(WEEKS)
    assert_same_model(model(f"y ~ C(v, contr.poly, levels={WEEKS})", data), expected)
    for v in (pd.Categorical(data["v"], WEEKS), k.map("Week {:02.0f}".format)):
        assert_same_model(model("y ~ C(v, contr.poly)", DATA.assign(v=v)), expected)
    assert model("y ~ v", data).terms[1][1] == "v[T.Week 10]"


@pytest.mark.parametrize(
    "options", [{"formula": "y ~ I(v > 'Week 2')"}, {"correlation": "~ diff(k, order=v)"}]
)
def test_an_ordered_categorical_that_its_numbers_contradict(options):
    data = DATA.assign(v=pd.Categorical(labelled(WEEKS)["v"], ordered=True))
    with pytest.warns(gzt.GZTWarning, match="alphabetical"):
        model(data=data, **options)
