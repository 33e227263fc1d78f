"""How s() and shrink() are read, and the columns that they give."""

import numpy as np
import pytest
from scipy import integrate
from shared_data import curved

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.design.language import smooth

DATA = curved(n=20)


def model(formula="y ~ t", data=DATA, **options):
    return gzt.Model(formula, data, **({"cluster": "id"} | options))


def test_the_bends_coefficients_measure_the_integrated_squared_second_derivative():
    state = {}
    columns = smooth.s(DATA["t"], k=7, _state=state)
    np.testing.assert_allclose(columns.mean(0), 0, atol=1e-12)
    spline = state["spline"]
    np.testing.assert_allclose(spline.knots, np.quantile(DATA["t"], np.linspace(0, 1, 7)))
    x = np.linspace(-1, 7, 8001)  # beyond the knots a natural spline adds nothing
    second = np.diff(spline.columns(x), 2) / (x[1] - x[0]) ** 2
    penalty = integrate.trapezoid(second[:, None] * second, x[1:-1])
    np.testing.assert_allclose(penalty / penalty[1, 1], np.diag([0, 1, 1, 1, 1, 1]), atol=1e-4)


def test_each_term_and_each_level_of_by_has_a_scale():
    terms = model(
        "y ~ arm + s(t, by=arm, k=4)",
        variance="~ shrink(site + arm)",
        correlation="~ exponential(t) + shrink(s(gap(t), k=3)) + shrink(1)",
    ).terms.to_frame(index=False)
    by_part = terms.groupby("part")["term"].apply(list)
    assert by_part["scale"] == [
        "s(t, by=arm, k=4)[a] in mean",
        "s(t, by=arm, k=4)[b] in mean",
        "shrink(site + arm) in variance",
        "shrink(s(gap(t), k=3)) in correlation",
        "shrink(1) in correlation",
    ]
    assert by_part["mean"][2:5] == [
        "s(t, by=arm, k=4)[a][line]",
        "s(t, by=arm, k=4)[b][line]",
        "s(t, by=arm, k=4)[a][1]",
    ]
    assert len(by_part["variance"]) == 1 + 5 + 2
    assert by_part["variance"][1] == "shrink(site + arm)[site:s0]"


def test_a_written_formula_reads_the_same():
    first = model("y ~ s(t,by=arm) + shrink(site*arm) + shrink(s(t, k=4):site) + (1|id)")
    again = model(design_of(first).formulas["mean"].text())
    assert again.terms.equals(first.terms)


def test_a_smooth_has_no_more_knots_than_distinct_values():
    terms = model("y ~ s(t)", DATA.assign(t=DATA["t"] // 1.5)).terms
    assert terms.get_level_values("term").str.startswith("s(t)[").sum() == 3


def test_the_users_own_s_and_shrink_keep_their_meaning(tmp_path):
    plain = model("y ~ I(t**2) + I(t**3)").fit()
    own = {"s": lambda x: x**2, "shrink": lambda x: x**3}
    fit = model("y ~ s(t) + shrink(t)", namespace=own).fit()
    np.testing.assert_allclose(fit.coef, plain.coef)
    columns = DATA.assign(s=DATA["t"] ** 2, shrink=DATA["t"] ** 3)
    np.testing.assert_allclose(model("y ~ s + shrink", columns).fit().coef, plain.coef)
    assert model("y ~ s(s)", columns).terms[-1] == ("scale", "s(s) in mean")
    model("y ~ s(t)", namespace=own).fit().save(tmp_path / "own.gzt")
    with pytest.raises(ValueError, match="of your own. Pass it again in namespace="):
        gzt.load(tmp_path / "own.gzt")


def test_numeric_codes_warn():
    with pytest.warns(UserWarning, match=r"Write C\(id\) if they are codes"):
        model("y ~ shrink(id)")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(t):arm", r"must be added on its own.*s\(x, by=group\)"),
        ("y ~ I(2 * s(t))", "must be added on its own"),
        ("y ~ (s(t) | id)", "must be added on its own"),
        ("y ~ shrink(shrink(arm))", "must be added on its own"),
        ("y ~ s(t, y)", "takes one"),
        ("y ~ s(t, bs='re')", r"write shrink\(g\)"),
        ("y ~ s(t, m=2)", r"as s\(x\), s\(x, k=6\)"),
        ("y ~ s(t, k=2)", "k must"),
        ("y ~ s(arm)", r"For labels, write shrink\(x\)"),
        ("y ~ s(t > 3)", "only 2 distinct values"),
        ("y ~ t + s(t)", "the straight line of a smooth, is aliased with 't'"),
        ("y ~ arm + shrink(arm)", "nothing to shrink"),
        ("y ~ shrink(s(t, by=arm) + site)", "must be alone"),
        ("y ~ shrink()", "needs a term"),
        ("y ~ te(t, y)", r"shrink\(s\(x\):s\(y\)\)"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        model(formula)
