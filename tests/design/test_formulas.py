import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, clustered, correlation_from, fit_of, gaps

import bayes_gzt as gzt


def outer(values, operation):
    return operation.outer(np.asarray(values), np.asarray(values))


def same(values):
    return outer(values.to_numpy(str).view(np.uint32), np.equal)


def has(rows, first, second):
    one_way = np.outer(rows["g"] == first, rows["g"] == second)
    return one_way | one_way.T


PAIR_TERMS = {
    "same(g)": lambda r: [same(r["g"])],
    "within(g)": lambda r: [has(r, level, level) for level in "abc"],
    "pair(g)": lambda r: [has(r, *pair) for pair in ("aa", "ab", "ac", "bb", "bc", "cc")],
    "gap(t)": lambda r: [gaps(r["t"])],
    "gap(day)": lambda r: [gaps(r["day"].to_numpy()) / np.timedelta64(1, "D")],
    "avg(x)": lambda r: [outer(r["x"], np.add) / 2],
    "both(x > 0)": lambda r: [np.outer(r["x"] > 0, r["x"] > 0)],
    "distance(x, t)": lambda r: [np.hypot(gaps(r["x"]), gaps(r["t"]))],
    "diff(x, order=t)": lambda r: [
        outer(r["x"], np.subtract) * np.sign(outer(r["t"], np.subtract))
    ],
    "I(1 / cluster_size())": lambda r: [np.full((len(r), len(r)), 1 / len(r))],
    "arm": lambda r: [np.full((len(r), len(r)), r["arm"].iloc[0])],
    "same(g):gap(log(t))": lambda r: [same(r["g"]) * gaps(np.log(r["t"]))],
    "I(gap(t)^2 + 1)": lambda r: [gaps(r["t"]) ** 2 + 1],
    "C(arm):gap(t)": lambda r: [gaps(r["t"]) * (r["arm"].iloc[0] == level) for level in (0, 1)],
}


@pytest.mark.parametrize("term", PAIR_TERMS)
def test_pair_terms_against_their_definitions(term):
    data = clustered()
    data["arm"], data["day"] = (
        data["id"] % 2,
        pd.Timestamp("2024-02-27") + pd.to_timedelta((30 * data["t"]).round(), "h"),
    )
    count = len(PAIR_TERMS[term](data))
    alpha = np.linspace(0.2, -0.1, count)
    fit = gzt.Model("y ~ 1", data, cluster="id", correlation=f"~ 0 + {term}").fit(
        fixed={"correlation": alpha}
    )
    for cluster, rows in list(data.groupby("id"))[:12]:
        expected = correlation_from(np.tensordot(alpha, np.array(PAIR_TERMS[term](rows), float), 1))
        assert fit.correlation(cluster).index.equals(rows.index)
        np.testing.assert_allclose(fit.correlation(cluster), expected, atol=1e-10)


@pytest.mark.parametrize("term", ["center(gap(t))", "I(gap(t) - gap(t).mean())"])
def test_transforms_of_pairs_learn_from_every_pair_not_only_the_distinct_ones(term):
    data = clustered().assign(t=lambda d: d["t"].round())
    mean = np.concatenate(
        [gaps(r["t"])[np.triu_indices(len(r), 1)] for _, r in data.groupby("id")]
    ).mean()
    assert_same_fit(
        fit_of(data, correlation=f"~ {term}"), fit_of(data, correlation=f"~ I(gap(t) - {mean})")
    )


def test_bases_of_pairs_span_what_they_should():
    data = clustered(n=80)
    plain = fit_of(data, correlation="~ gap(t) + I(gap(t)**2) + I(gap(t)**3)").loglik
    for basis in ("poly(gap(t), 3)", "bs(gap(t), df=3)"):
        np.testing.assert_allclose(fit_of(data, correlation=f"~ {basis}").loglik, plain, rtol=1e-11)


def test_terms_are_ordered_and_named_as_in_r():
    data = clustered().assign(dose=lambda d: d["id"] % 2 + 1)
    model = gzt.Model(
        "y ~ x:t + t + g + C(dose)",
        data,
        cluster="id",
        variance="0 + g",
        correlation="~ same(g) * gap(t)",
    )
    assert [term for _, term in model.terms] == [
        *("Intercept", "t", "g[T.b]", "g[T.c]", "C(dose)[T.2]", "x:t", "g[a]", "g[b]", "g[c]"),
        *("Intercept", "same(g)", "gap(t)", "same(g):gap(t)"),
    ]


def test_contrasts_and_ordered_levels():
    data = clustered()
    assert list(fit_of(data, "y ~ C(g, contr.treatment('b'))").coef["mean"].index.str[-5:])[1:] == [
        "[T.a]",
        "[T.c]",
    ]
    data["g"] = pd.Categorical(data["g"], ["c", "unused", "a", "b"])
    assert list(fit_of(data, "y ~ g").coef["mean"].index) == ["Intercept", "g[T.a]", "g[T.b]"]


@pytest.mark.parametrize(
    "name",
    [
        "Reaction Time",
        "a.b",
        ".id",
        "class",
        "größe",
        "gap",
        "log",
        "np",
        "C",
        "2nd dose",
        "a+b (ms)",
    ],
)
@pytest.mark.parametrize("quote", ["{}", "`{}`", "Q('{}')"])
def test_awkward_names_work_everywhere(name, quote):
    data = clustered()
    data.loc[[3, 8], "t"] = np.nan
    if "+" in name and quote == "{}":
        with pytest.raises(ValueError, match="not a column|backticks"):
            fit_of(data.rename(columns={"t": name}), f"y ~ {name}")
        return

    def fit(frame, t):
        return fit_of(
            frame, f"y ~ {t} + np.sqrt({t})", variance=f"~ log({t})", correlation=f"~ gap({t})"
        )

    renamed = fit(data.rename(columns={"t": name}), quote.format(name))
    assert_same_fit(renamed, fit(data, "t"))
    assert f"gap({name})" in renamed.coef["correlation"].index
    assert renamed.drop1().shape[0] == 4
    assert_same_fit(
        fit_of(data.rename(columns={"y": name}), f"{quote.format(name)} ~ x"), fit_of(data)
    )
    assert_same_fit(fit_of(data.rename(columns={"id": name}), cluster=name), fit_of(data))


def test_logic_on_boolean_columns_and_pair_terms():
    data = clustered().assign(a=lambda d: d["x"] > 0, b=lambda d: d["t"] > 1)
    logic = fit_of(data, "y ~ I(a & ~b) + I(a + b)", correlation="~ I(same(g) | both(a))")
    arithmetic = fit_of(
        data.astype({"a": int, "b": int}),
        "y ~ I(a * (1 - b)) + I(a + b)",
        correlation="~ I(np.maximum(same(g), both(a)))",
    )
    assert_same_fit(logic, arithmetic)


def test_offsets_and_own_functions():
    data = clustered()
    shifted = fit_of(data.assign(y=data["y"] - 2 * data["t"]))
    assert_same_fit(
        fit_of(data, "y ~ x + offset(twice(t))", namespace={"twice": lambda t: 2 * t}), shifted
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"formula": "y ~ heigth"}, "'heigth'.*Did you mean 'height'"),
        ({"formula": "y ~ log(Height)"}, "Did you mean 'height'"),
        ({"formula": "y ~ `heigth`"}, "Did you mean 'height'"),
        ({"formula": "y ~ height.cm"}, "no column 'height.cm'"),
        ({"formula": "y ~ log"}, "not a column"),
        ({"cluster": "ID"}, "Did you mean 'id'"),
        ({"correlation": "~ gapp(t)"}, "Did you mean 'gap'"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"missing": "marginalise"}, "Did you mean 'marginalize'"),
        ({"link": "logit"}, "'identity', 'log'"),
        ({"corelation": "~ 1"}, "Did you mean 'correlation'"),
        ({"df": 4}, 'family="t"'),
        ({"family": "t", "df": -1}, "positive"),
        ({"variance": "~ shrink((1 | id))"}, "must be added on its own"),
        ({"formula": "y ~ x^2"}, r"I\(x\*\*2\)"),
        ({"correlation": "~ gap(t)**2"}, r"I\(x\*\*2\)"),
        ({"formula": "y ~ ."}, "name each one"),
        ({"formula": "y x"}, "needs a '~'"),
        ({"formula": "y ~ x +* t"}, "Cannot read the mean formula"),
        ({"formula": "y, t ~ x"}, "one response"),
        ({"formula": "y ~ y + x"}, "response is also a term"),
        ({"formula": "g ~ x"}, "needs numbers"),
        ({"formula": "y ~ gap(t)"}, "belongs in the correlation"),
        ({"variance": "y ~ x"}, "nothing before"),
        ({"variance": "~ offset(x)"}, "belongs in the mean"),
        ({"correlation": "~ t"}, r"t varies within.*gap\(t\)"),
        ({"correlation": "~ g"}, r"same\(g\)"),
        ({"correlation": "~ gap(g)"}, "needs numbers"),
        ({"correlation": "~ gap(x, t)"}, r"write it as gap\(x\)"),
        ({"correlation": "~ diff(x)"}, r"diff\(x, order=t\)"),
        ({"correlation": "~ gap(avg(x))"}, "inside another"),
        ({"correlation": "~ both(x)"}, "true or false"),
        ({"correlation": "~ diff(x, order=visit)"}, r"row \d+ and row \d+.*tied"),
        (
            {"correlation": "~ log(gap(visit))"},
            r"log\(gap\(visit\)\) is -inf at row \d+ and row \d+.*log1p",
        ),
        ({"correlation": "~ I(gap(t).cumsum())"}, "order of the pairs"),
        ({"formula": "y ~ log(x)"}, r"log\(x\) is undefined at row \d"),
        ({"formula": "y ~ wild"}, "wild is inf at row 7"),
        ({"formula": "wild ~ x"}, "wild is inf at row 7"),
        ({"correlation": "~ gap(wild)"}, r"gap\(wild\) is inf at row 7"),
        ({"formula": "y ~ poly(wild, 2)"}, r"wild.* at row 7"),
        ({"formula": "y ~ x + x2"}, "mean term 'x2' is aliased with 'x'"),
        ({"variance": "~ t + x + I(x - t)"}, "variance term 'I.x - t.' is aliased with 't', 'x'"),
        (
            {"correlation": "~ same(id)"},
            r"correlation term 'same\(id\)' is constant over all pairs",
        ),
        ({"formula": "y ~ x + (g * h | id)"}, r"random term 'g\[T.c\]:h\[T.v\].*empty cell"),
        ({"formula": "y ~ one"}, "only one level"),
        ({"formula": "y ~ stray"}, "row 5 has 'oops'"),
        ({"formula": "y ~ log(stray)"}, "row 5 has 'oops'"),
        ({"formula": "stray ~ x"}, "row 5 has 'oops'"),
        ({"formula": "y ~ day"}, "dates stored as text"),
        ({"formula": "y ~ cr(x, df=4)"}, 'constraints="center"'),
        ({"variance": None}, "must be text"),
        ({"formula": "y ~ typed"}, "numbers stored as text"),
        ({"formula": "y ~ C(height)"}, "more than .* rows can support"),
        ({"cluster": "height"}, "single row"),
        ({"formula": "y ~ blank"}, "No row is complete: 'blank'"),
    ],
)
def test_errors_name_the_cause(options, message):
    data = clustered()
    data = data.assign(
        height=data["t"], x2=2 * data["x"], visit=data["t"].round(), one="a", blank=np.nan
    )
    data = data.assign(wild=data["t"].mask(data.index == 7, np.inf), typed=data["t"].astype(str))
    data["day"] = pd.to_datetime(data.index, unit="D").astype(str)
    data["stray"] = data["typed"].mask(data.index == 5, "oops")
    data["h"] = np.where((data["x"] > 0) & (data["g"] != "c"), "v", "u")
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(data, **options)
