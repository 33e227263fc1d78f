"""Values of `new` and `given` are matched to the fit's by label, whatever their type."""

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt

RNG = np.random.default_rng(2)
DATA = pd.DataFrame({"school": np.repeat(np.arange(1, 13), 12), "x": RNG.normal(size=144)})
DATA["room"] = 10 * DATA["school"] + np.arange(144) // 4 % 3
DATA["y"] = RNG.normal(size=13)[DATA["school"]] + RNG.normal(size=123)[DATA["room"]] + DATA["x"]
DATA["y"] += RNG.normal(size=144) / 2
DATA["grade"] = pd.qcut(DATA["y"], 5, labels=False) + 1
IDS = ["school", "room"]

SPELLINGS = {
    "int": lambda ids: ids,
    "float": lambda ids: ids.astype(float),
    "text": lambda ids: ids.astype(str),
    "nullable": lambda ids: ids.astype("Int64"),
    "category": lambda ids: ids.astype("category"),
    "text category": lambda ids: ids.astype(str).astype("category"),
}


def spelt(data, how):
    return data.assign(**{name: SPELLINGS[how](data[name]) for name in IDS})


def nested(data):
    return gzt.Model("y ~ x + (1 | school/room)", data, cluster="school").fit()


@pytest.mark.parametrize("fitted", ["int", "float", "text", "text category"])
def test_nested_ids_in_any_type(fitted):
    new, given = DATA.iloc[::4].drop(columns="y"), DATA.drop(DATA.index[::4])
    plain, fit = nested(DATA), nested(spelt(DATA, fitted))
    for how in SPELLINGS:
        predicted = fit.predict(spelt(new, how), spelt(given, fitted))
        np.testing.assert_allclose(predicted, plain.predict(new, given), atol=1e-5)
        predicted = fit.predict(spelt(new, fitted), spelt(given, how))
        np.testing.assert_allclose(predicted, plain.predict(new, given), atol=1e-5)
        predicted = fit.predict(spelt(new, how), effects=True)
        np.testing.assert_allclose(predicted["mean"], plain.fitted().iloc[::4], atol=1e-5)


def test_a_new_cluster_is_the_same_in_new_and_given():
    later = DATA.assign(school=DATA["school"] + 50, room=DATA["room"] + 500)
    new, given = later.iloc[:1].drop(columns="y"), later.iloc[1:]
    predicted = nested(spelt(DATA, "text")).predict(spelt(new, "float"), spelt(given, "text"))
    np.testing.assert_allclose(predicted, nested(DATA).predict(new, given), atol=1e-5)


def test_a_word_among_numeric_ids_is_a_new_cluster():
    fit, new = nested(DATA), DATA.iloc[:2].assign(school=["1", "other"], room=["10", "other"])
    expected = fit.fitted().iloc[0], fit.predict(DATA)["mean"].iloc[1]
    np.testing.assert_allclose(fit.predict(new, effects=True)["mean"], expected)


def test_numbers_match_padded_text_unless_two_labels_could_be_meant():
    padded = DATA.assign(school=DATA["school"].map("{:03}".format))
    predicted = nested(padded).predict(DATA, effects=True)["mean"]
    np.testing.assert_allclose(predicted, nested(DATA).fitted(), atol=1e-5)
    with pytest.raises(ValueError, match="could be any of '001', '1'"):
        nested(padded.replace({"school": {"002": "1"}})).predict(DATA, effects=True)


def test_a_float_cannot_name_a_long_id():
    data = DATA.assign(school=DATA["school"] + 2**60)
    with pytest.raises(ValueError, match="too large to hold every digit"):
        nested(data).predict(data.astype({"school": float}), effects=True)


def test_levels_of_a_factor_in_any_type():
    data = DATA.assign(dose=np.tile(["1", "2.5", "10"], 48), flag=np.tile([True, False], 72))
    fit = gzt.Model("y ~ dose + flag + I(dose == '10'):x", data, cluster="school").fit()
    new = data.astype({"dose": float, "flag": str})
    np.testing.assert_allclose(fit.predict(new), fit.predict(data))


@pytest.mark.parametrize("levels", [[5, 4, 3, 2, 1], [2, 1]])
@pytest.mark.parametrize("kind", [int, float, str])
def test_plain_values_of_a_response_are_labels_and_not_ranks(levels, kind):
    plain = DATA.assign(grade=DATA["grade"].clip(upper=levels[0]))
    data = plain.assign(grade=pd.Categorical(plain["grade"], levels, ordered=True))
    family = "ordinal" if len(levels) > 2 else "bernoulli"
    options = {"cluster": "room", "family": family, "correlation": "~ exchangeable()"}
    fit, new = gzt.Model("grade ~ x", data, **options).fit(), DATA.iloc[:1, :3]
    predicted = fit.predict(new, plain.iloc[1:4].astype({"grade": kind}))
    np.testing.assert_allclose(predicted, fit.predict(new, data.iloc[1:4]))


def test_zero_and_one_still_stand_for_no_and_yes():
    data = DATA.assign(high=np.where(DATA["y"] > 0, "yes", "no"))
    options = {"cluster": "room", "family": "bernoulli", "correlation": "~ exchangeable()"}
    fit, new = gzt.Model("high ~ x", data, **options).fit(), DATA.iloc[:1, :3]
    numbered = data.assign(high=1 * (DATA["y"] > 0))
    np.testing.assert_allclose(fit.predict(new, numbered[1:]), fit.predict(new, data[1:]))


def test_text_does_not_stand_for_durations():
    data = DATA.assign(span=pd.to_timedelta(2 * (DATA.index % 12), unit="D"))
    fit = gzt.Model("y ~ x", data, cluster="school", correlation="~ ar1(span)").fit()
    with pytest.raises(ValueError, match="held durations"):
        fit.predict(data[:1].astype({"span": str}), data[1:])
