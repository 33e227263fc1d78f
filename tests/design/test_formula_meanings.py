"""Each operator means what it does in R. The expected columns are computed here with NumPy."""

import re

import numpy as np
import pandas as pd
import pytest
from support import clustered, fit_of

import bayes_gzt as gzt

DATA = clustered(n=30).assign(
    z=lambda d: np.cos(7 * d["t"]),
    k=lambda d: d.index % 7,
    flag=lambda d: d["id"] % 2 == 0,
    h=lambda d: np.where(d.index % 2, "u", "v"),
)
x, z, t, k, y, g, flag = (DATA[name].to_numpy() for name in [*"xztkyg", "flag"])


def model(formula="y ~ x", data=DATA, **options):
    return gzt.Model(formula, data, **({"cluster": "id", "correlation": "~ 0"} | options))


def terms(formula="y ~ x", part="mean", **options):
    return [term for p, term in model(formula, **options).terms if p == part]


def least_squares(response, *columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), response * 1.0)[0]


EXPRESSIONS = {
    "t > 2 & flag": (t > 2) & flag,
    "flag | t > 2 & x < 0": flag | ((t > 2) & (x < 0)),
    "!x > 0 & flag": (x <= 0) & flag,
    "t * !flag": t * ~flag,
    "(~flag * t)": ~flag * t,
    "k & flag": (k != 0) & flag,
    "xor(flag, x > 0)": flag != (x > 0),
    "flag == TRUE | k == 2L": flag | (k == 2),
    "(x > 0) + (z > 0)": 1 * (x > 0) + 1 * (z > 0),
    "(x > 0) - (z > 0)": 1 * (x > 0) - 1 * (z > 0),
    "-(x > 0)": -1 * (x > 0),
    "np.add(x > 0, z > 0)": 1 * (x > 0) + 1 * (z > 0),
    "t.between(1, 2) + g.isin(['a'])": 1 * ((t >= 1) & (t <= 2)) + 1 * (g == "a"),
    "exp(x > 0)": np.where(x > 0, np.e, 1),
    "-x^2 + 2^-t": 0.5**t - x * x,
    "2 * k %% 3": 2 * (k % 3),
    "t * -k %/% 2": t * ((-k) // 2),
    "t * g %in% c('a', 'c')": t * (g != "b"),
    "!k %in% c(1, 2)": (k != 1) & (k != 2),
    "log(t, 2) + log(t, base = 10)": np.log2(t) + np.log10(t),
    "ifelse(x > 0 & log(x) > -1, t, 0)": np.where(x > np.exp(-1), t, 0),
    "(x - mean(x)) / sd(x)": (x - x.mean()) / x.std(ddof=1),
    "pmax(x, 0) + max(x, 0)": np.maximum(x, 0) + x.max(),
    "as.integer(2 * x) + as.numeric(flag)": np.trunc(2 * x) + flag,
    "scale(t, scale = FALSE) * pi": (t - t.mean()) * np.pi,
}


@pytest.mark.parametrize("code", EXPRESSIONS)
def test_expressions_in_each_part_and_as_the_response(code):
    value, one = EXPRESSIONS[code] * 1.0, np.ones(len(DATA))
    np.testing.assert_allclose(
        model(f"y ~ I({code})").fit().coef["mean"], least_squares(y, one, value)
    )
    np.testing.assert_allclose(
        model(f"{code} ~ y").fit().coef["mean"], least_squares(value, one, y)
    )
    written = model(variance=f"~ I({code})", correlation=f"~ avg({code})")
    computed = model(data=DATA.assign(v=value), variance="~ v", correlation="~ avg(v)")
    theta = [3, 1, 0.1, 0.1, 0.05, 0.02]
    np.testing.assert_allclose(
        written.loglik_and_score(theta)[0], computed.loglik_and_score(theta)[0]
    )


def test_an_arithmetic_response_survives_drop1_and_a_file(tmp_path):
    fit = model("y - z ~ t + z + `x` - `x`").fit()
    expected = model("d ~ t + z", DATA.assign(d=y - z)).fit()
    fit.save(tmp_path / "a.gzt")
    pd.testing.assert_frame_equal(gzt.load(tmp_path / "a.gzt").drop1(), expected.drop1())


# As R's terms() gives them, up to the order within an interaction.
@pytest.mark.parametrize(
    "right, expected",
    [
        ("(x + z + t)^2 - x:t", "Intercept x z t x:z z:t"),
        ("x * z - 1", "x z x:z"),
        ("-1 + x", "x"),
        ("0 + x + 1", "Intercept x"),
        ("x - 0", "Intercept x"),
        ("(x + z) / t", "Intercept x z x:z:t"),
        ("x %in% z", "Intercept z:x"),
        ("t * x %in% z", "Intercept t z:x t:z:x"),
        ("(x + z):(t + k)", "Intercept x:t x:k z:t z:k"),
        ("x * (1 + t)", "Intercept x t x:t"),
        ("(x + z) * (x + z)", "Intercept x z x:z"),
    ],
)
def test_operators_between_terms(right, expected):
    assert terms(f"y ~ {right}") == expected.split()


@pytest.mark.parametrize(
    "right",
    [
        *("T + (T - 2)^2", "T + (T - 1)^2", "T + (T + 1)^2", "T + (T)^2", "(T - X)^2", "(T * X)^2"),
        *(
            "T + T:T",
            "T * T",
            "T / T",
            "T:X:T",
            "T * (T - 1)",
            "X:(T + 1)",
            "T - X",
            "-T",
            "T + -X",
        ),
        *("T + 2", "2 * T", "T / 2", "1 / T", "2:T", "T * 1", "(T - 1)", "T^0.5", "T^X"),
        *("(T > 1)", "T > 1", "T & X", "!T", "T %% 2"),
    ],
)
@pytest.mark.parametrize("part", ["formula", "variance", "correlation"])
def test_arithmetic_between_terms_asks_for_i(right, part):
    first, second = ("gap(t)", "avg(x)") if part == "correlation" else ("t", "x")
    text = "y" * (part == "formula") + " ~ " + right.replace("T", first).replace("X", second)
    with pytest.raises(ValueError, match=r"I\("):
        model(**{part: text})


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ I(0 < x < 1)", "1 < x & x < 2"),
        ("y ~ I(flag and x > 0)", "write '&'"),
        ("y ~ I(flag && x > 0)", "write '&'"),
        ("y ~ I(~x > 0)", "brackets"),
        ("y ~ I(x - x[1])", "counts rows from 1"),
        ("y ~ I(k = 1)", "'=='"),
        ("y ~ I(k %in% 1:3)", "c(1, 2, 3)"),
        ("y ~ I(log(x) > 0)", "undefined at row"),
        ("y ~ np.where(log(x) > 0, 1, 2)", "undefined at row"),
        ("y ~ I(k == '1' | flag)", "text with numbers"),
        ("y ~ I(g %in% c(1, 2) | flag)", "text with numbers"),
        ("y ~ I(g > 'a')", "no order"),
        ("y ~ np.log(t, 2)", "log(x, 2)"),
        ("y ~ sqrt(t, k)", "takes 1 value"),
        ("y ~ as.numeric(g)", "no numeric value"),
        ("y ~ relevel(factor(k), ref = 2)", 'ref="2"'),
        ("y ~ relevel(g, 'B')", "Did you mean 'b'"),
        ("y ~ factor(g, levels = c('a', 'b'))", "leaves out 'c'"),
        ("y ~ C(g, sum)", "contr.sum"),
        ("y ~ ns(t, 3)", "cr(x"),
        ("y ~ x + offset(t) + offset(t)", "twice"),
        ("y ~ x + offset(t, z)", "one value"),
        ("y ~ x ~ t", "more than one"),
        ("y ~ x | id", "brackets"),
        ("cbind(y, z) ~ x", "stack their columns"),
        ("2 ~ x", "no column"),
        ("y ~ us(g | id)", 'variance="~ C(g)", correlation="~ 0 + pair(g)"'),
        ("y ~ us(g | h / id)", 'variance="~ h * C(g)", correlation="~ 0 + h:pair(g)"'),
        ("y ~ cs(g | id)", 'cluster="id", correlation="~ exchangeable()"'),
        ("y ~ csh(g | h / id)", 'correlation="~ exchangeable(by=h)"'),
        ("y ~ ar1(g + 0 | id)", 'correlation="~ ar1(g)"'),
        ("y ~ toeph(g | id)", 'variance="~ C(g)", correlation="~ toeplitz(g)"'),
        ("y ~ ad(g | id)", "antedependence(g)"),
        ("y ~ sp_exp(x, z | id)", "exponential(x, z)"),
        ("y ~ corGaus(form = ~ x + z | id, nugget = TRUE)", "gaussian(x, z, nugget=True)"),
        ("y ~ corAR1(0.5, form = ~ t | h/id)", 'cluster=["h", "id"], correlation="~ ar1(t)"'),
    ],
)
def test_refusals_show_a_spelling(formula, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        model(formula)


def test_nlme_correlations_given_as_the_correlation_formula():
    with pytest.raises(ValueError, match=r"~ ar1\(t\)"):
        model(correlation="corAR1(form = ~ t | id)")


def test_factors_as_r_writes_them():
    fit = model("y ~ relevel(as.factor(g), ref = 'b')").fit()
    np.testing.assert_allclose(fit.coef["mean"], least_squares(y, t > -1, g == "a", g == "c"))
    fit = model("y ~ factor(g, levels = c('c', 'b', 'a'))").fit()
    np.testing.assert_allclose(fit.coef["mean"], least_squares(y, t > -1, g == "b", g == "a"))
    assert len(terms("y ~ 0 + cs(t, df=3)")) == 3


@pytest.mark.parametrize("kind", [bool, "boolean", object, "bool[pyarrow]"])
def test_a_flag_without_its_margin_has_a_column_for_each_level(kind):
    data = DATA.astype({"flag": kind})
    fit = model("y ~ 0 + flag", data, variance="~ 0 + flag").fit()
    assert list(fit.coef["mean"].index) == ["flag[False]", "flag[True]"]
    groups = [y[~flag], y[flag]]
    np.testing.assert_allclose(fit.coef["mean"], [v.mean() for v in groups])
    np.testing.assert_allclose(np.exp(fit.coef["variance"]), [v.var() for v in groups], rtol=1e-5)
    np.testing.assert_allclose(
        fit.predict(pd.DataFrame({"flag": [True]})).iloc[0, 0], y[flag].mean()
    )
    assert len(terms(data=data, correlation="~ 0 + flag", part="correlation")) == 2


def test_flags_in_interactions():
    slopes = model("y ~ x:I(t > 1)").fit().coef["mean"]
    np.testing.assert_allclose(slopes, least_squares(y, t > -1, x * (t <= 1), x * (t > 1)))
    assert terms("y ~ x * flag") == ["Intercept", "x", "flag", "x:flag"]
    assert terms("y ~ flag + x:flag") == ["Intercept", "flag", "x:flag[False]", "x:flag[True]"]
    assert terms("y ~ x + x:flag + t:flag")[2:] == ["x:flag", "t:flag[False]", "t:flag[True]"]
    groups = model("y ~ 0 + flag").fit()
    halfway = groups.predict(pd.DataFrame({"flag": [0.5]})).iloc[0, 0]
    np.testing.assert_allclose(halfway, (y[flag].mean() + y[~flag].mean()) / 2)
    # A column for False would add nothing to these.
    assert terms("y ~ 0 + flag + h") == ["flag", "h[u]", "h[v]"]
    assert terms("y ~ flag:I(t * flag)") == ["Intercept", "flag:I(t * flag)"]


@pytest.mark.parametrize(
    "part, without, with_intercept",
    [
        ("variance", "~ 0 + g", "~ g"),
        ("variance", "~ 0 + flag + x", "~ flag + x"),
        ("variance", "~ 0 + g + h", "~ g + h"),
        ("formula", "y ~ 0 + g + x", "y ~ g + x"),
        ("formula", "y ~ 0 + cr(t, df=3)", "y ~ cr(t, df=2, constraints='center')"),
        ("correlation", "~ 0 + pair(h)", "~ pair(h)"),
    ],
)
def test_a_dropped_term_leaves_the_constant(part, without, with_intercept):
    a, b = (fit_of(DATA, **{part: text}).drop1() for text in (without, with_intercept))
    np.testing.assert_allclose(a, b, rtol=1e-6)


def test_a_line_through_the_origin_gains_no_constant():
    row = model("y ~ 0 + x").fit().drop1().loc["mean", "x"]
    assert row["df"] == 1
    np.testing.assert_allclose(
        row["loglik"], -len(y) / 2 * (np.log(2 * np.pi * (y @ y) / len(y)) + 1)
    )
