"""Responses as users have them, and what the copula families refuse."""

import numpy as np
import pandas as pd
import pytest
from copula_data import arguments, responses

import bayes_gzt as gzt

GRADES = ["none", "mild", "moderate", "severe"]


def model(name, data=None, **changes):
    return gzt.Model(data=responses() if data is None else data, **arguments(name, **changes))


def graded(**options):
    data = responses()
    return data.assign(grade=pd.Categorical.from_codes(data["grade"] - 1, GRADES, **options))


@pytest.mark.parametrize(
    ("values", "event"),
    [
        (pd.Series([False, True]), "True"),
        (pd.Series([False, True], dtype="boolean"), "True"),
        (pd.Series(["no", "yes"]), "yes"),
        (pd.Series(["control", "case"]), "case"),
        (pd.Series(pd.Categorical(["No", "Yes"], ["No", "Yes"])), "Yes"),
        (pd.Series(pd.Categorical(["Yes", "No"], ["Yes", "No"], ordered=True)), "No"),
        (pd.Series(pd.Categorical([1, 2])), "2"),
        (pd.Series(["1", "2"]), "2"),
        (pd.Series(pd.Categorical(["well", "ill"], ["well", "ill"])), "ill"),
    ],
)
def test_a_binary_response_may_have_labels(values, event, tmp_path):
    data = responses()
    data["event"] = values.iloc[data["event"]].set_axis(data.index)
    fit = model("event", data, correlation="~ 0").fit()
    np.testing.assert_allclose(fit.coef, model("event", correlation="~ 0").fit().coef)
    fit.save(tmp_path / "fit.gzt")
    assert f"for the event event = {event}," in repr(gzt.load(tmp_path / "fit.gzt").model)


def test_ordered_labels_are_kept_throughout(tmp_path):
    data = graded(ordered=True)
    model("grade", data).fit().save(tmp_path / "fit.gzt")
    fit, numbered = gzt.load(tmp_path / "fit.gzt"), model("grade").fit()
    assert fit.coef["family"].index.tolist() == ["none|mild", "mild|moderate", "moderate|severe"]
    assert list(fit.simulate(seed=1).cat.categories) == GRADES
    text = data.astype({"grade": str})
    new, given = text.query("t == 3"), text.query("t < 3")
    found = fit.predict(new, given)
    assert found.columns[4:].tolist() == [f"P({grade})" for grade in GRADES]
    np.testing.assert_allclose(found, numbered.predict(new, responses().query("t < 3")), atol=1e-9)
    written = model("grade", text, formula=f"factor(grade, levels={GRADES}) ~ x + arm")
    assert written.fit().loglik == pytest.approx(fit.loglik)
    with pytest.raises(ValueError, match="at no known level.*'awful'"):
        fit.predict(new, given.assign(grade="awful"))


def test_an_ordinal_mean_needs_no_intercept_and_no_centring():
    fit = model("grade").fit()
    for formula in ("grade ~ 0 + x + arm", "grade ~ I(x + 2000) + arm"):
        other = model("grade", formula=formula).fit()
        np.testing.assert_allclose(other.coef["mean"], fit.coef["mean"], rtol=1e-4)
        np.testing.assert_allclose(other.se["mean"], fit.se["mean"], rtol=1e-3)
    assert gzt.lrt(model("grade", formula="grade ~ 1").fit(), fit).df == 2


def with_value(column, value, row=3):
    data = responses().astype({column: object})
    data.loc[row, column] = value
    return data.infer_objects()


@pytest.mark.parametrize(
    ("name", "data", "changes", "message"),
    [
        ("count", with_value("count", -1), {}, "count is negative in 1 row, first at row 3"),
        ("wide", with_value("wide", 2.5), {}, r"not a whole number.*\(2.5\).*offset"),
        ("event", with_value("event", 2), {}, r"neither 0 nor 1.*I\(event == 2\)"),
        ("event", graded(), {"formula": "grade ~ x"}, "needs two levels"),
        ("successes", with_value("successes", 9), {}, "greater than its trials"),
        ("successes", with_value("n", 0), {}, "trials 'n' is not a positive whole number"),
        ("successes", None, {"trials": None}, "needs trials="),
        ("share", with_value("share", 1), {}, "exactly 0 or 1"),
        ("share", with_value("share", 45), {}, "divide a percent"),
        ("amount", with_value("amount", 0), {}, "not positive"),
        ("level", with_value("side", "below"), {}, "not understood.*'below'"),
        ("level", with_value("side", None), {}, "without a value of 'side'"),
        ("level", responses().assign(side=True), {}, "does not say on which side"),
        ("grade", graded().query("grade != 'mild'"), {}, "no row at the level 'mild'"),
        ("grade", graded().astype({"grade": str}), {}, "order of the levels of grade is not known"),
        ("grade", responses().assign(c=1), {"formula": "grade ~ x + c"}, "'c' is constant"),
        ("grade", None, {"formula": "~ x"}, "takes its levels from the response"),
        ("count", None, {"variance": "~ x"}, "nothing to model.*negbin"),
        ("count", None, {"link": "logit"}, "takes the link 'log'"),
        ("count", None, {"weights": "n"}, "an exposure with offset"),
        ("count", None, {"trials": "n"}, 'add family="binomial"'),
        ("count", None, {"censored": "side"}, 'add family="gaussian"'),
        ("count", None, {"points": 500}, "power of two"),
        ("level", None, {"censored": None, "points": 64}, "need no points"),
        ("event", responses().assign(id=1), {"correlation": "~ same(t)"}, "the limit is 200"),
    ],
)
def test_what_cannot_be_modelled_is_refused(name, data, changes, message):
    with pytest.raises(ValueError, match=message):
        model(name, data, **changes)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("event", {"event": 0}),
        ("wide", {"wide": 0}),
        ("grade", {"grade": 4}),
        ("level", {"side": "left"}),
    ],
)
def test_separation_is_named_and_a_prior_mends_it(name, values):
    data = responses()
    for column, value in values.items():
        data.loc[data["arm"] == "b", column] = value
    with pytest.raises(ValueError, match=r"separation: the coefficients of 'arm\[T.b\]'"):
        model(name, data).fit()
    with pytest.raises(ValueError, match="improper"):
        model(name, data).sample(priors="flat")
    assert model(name, data).fit(priors="default").converged
    assert model(name, data).fit(fixed={"arm[T.b]": 0}).converged


def test_a_threshold_in_a_covariate_is_separation_but_one_overlap_is_not():
    data = responses(400).assign(event=lambda d: d["x"] > 0.3)
    with pytest.raises(ValueError, match="separation"):
        model("event", data, correlation="~ 0").fit()
    data.loc[(data["x"] - 0.5).abs().idxmin(), "event"] = False
    assert model("event", data, correlation="~ 0", formula="event ~ x").fit().converged


@pytest.mark.slow
def test_clusters_that_always_agree_have_no_maximum():
    data = responses().assign(event=lambda d: d["id"] % 3 == 0)
    with pytest.raises(ValueError, match="duplicated within every cluster"):
        model("event", data).fit()
    data["event"] = data["event"].where(data["arm"] == "a", responses()["event"] > 0)
    with pytest.warns(gzt.ConvergenceWarning, match="singular"):
        model("event", data, formula="event ~ arm", correlation="~ exchangeable(by=arm)").fit()


def test_counts_with_no_excess_variance_end_on_the_boundary():
    data = responses().assign(wide=lambda d: d["successes"].clip(1, 3))
    fit, poisson = (model("wide", data, family=name).fit() for name in ("negbin", "poisson"))
    assert fit.converged and fit.loglik == pytest.approx(poisson.loglik, abs=1e-3)
    np.testing.assert_allclose(fit.se["mean"], poisson.se["mean"], rtol=1e-4)
    assert "the dispersion is zero" in " ".join(fit.summary().split())
    assert fit.components().iloc[0][["estimate", "boundary"]].tolist() == [0, True]
    assert gzt.lrt(poisson, fit).pvalue == 1


@pytest.mark.slow
def test_a_dispersion_formula_that_runs_to_zero_says_so():
    data = responses().assign(wide=lambda d: d["successes"].clip(1, 3))
    with pytest.warns(gzt.ConvergenceWarning, match="dispersion of .* shrinks to zero"):
        model("wide", data, variance="~ arm").fit()


def test_what_does_not_apply_gives_the_reason():
    fit = model("count").fit()
    for call, message in (
        (lambda: fit.model.fit(reml=True), "REML is the likelihood of residual contrasts"),
        (lambda: fit.table("fisher"), 'not computed.*cov="observed"'),
        (lambda: fit.model.information(fit.coef), "not computed"),
        (lambda: fit.table("cr2"), 'use "cr0"'),
        (lambda: fit.table("kr"), "Kenward"),
        (lambda: fit.scale_matrix(0), "no scale matrix"),
        (lambda: gzt.compare({"a": fit, "b": fit.model.update(family="t").fit()}), "a density"),
        (lambda: gzt.lrt(model("event").fit(), model("event", family="ordinal").fit()), "differ"),
        (lambda: model("successes").fit().predict({"x": [0], "arm": ["a"]}), "Set it to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_change_of_family_keeps_only_a_link_that_was_chosen():
    assert "identity link" in repr(model("count").update(family="gaussian"))
    assert "probit link" in repr(model("event", link="probit").update(family="ordinal"))
    assert "log link" in repr(model("successes", points=8).update(family="poisson"))
