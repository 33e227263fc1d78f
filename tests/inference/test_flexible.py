"""The terms that `Model.flexible` adds."""

import numpy as np
import pandas as pd
import pytest
from shared_data import curved
from support import reference

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of

DATA = curved(n=20, rows=4).assign(
    visit=lambda d: np.tile(["v1", "v2", "v3", "v4"], 20),
    step=lambda d: np.tile([0, 1, 2, 3], 20),
    age=lambda d: 30 + d["id"] ** 1.5,
    eye=lambda d: np.tile(["left", "right"], 40),
    event=lambda d: 1 * (d["y"] > 0),
)


def formulas(model):
    texts = design_of(model).usage.texts
    return texts["variance"], texts["correlation"]


def model(formula="y ~ t", data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options)


def test_time_gets_curves_and_the_other_columns_one_scale():
    plain = model("y ~ arm * t + age + eye", variance="~ t", correlation="~ exponential(t)")
    flexible = plain.flexible(time="t")
    variance, correlation = formulas(flexible)
    assert variance == "~ t + shrink(s(t)) + shrink(arm + scale(age) + eye)"
    assert correlation == (
        "~ exponential(t) + shrink(s(gap(t))) + shrink(s(avg(t))) "
        "+ shrink(arm + scale(age) + same(eye))"
    )
    assert variance in repr(flexible) and correlation in repr(flexible)
    assert plain.update(variance=variance, correlation=correlation).terms.equals(flexible.terms)
    assert flexible.flexible(time="t").terms.equals(flexible.terms)


def test_with_no_scale_it_is_the_users_model():
    plain = model("y ~ arm * t + (1 | id)")
    fit = plain.flexible(time="t").fit(fixed={"scale": 0})
    np.testing.assert_allclose(fit.loglik, plain.fit().loglik, rtol=1e-9)


@pytest.mark.parametrize(
    ("plain", "arguments", "expected"),
    [
        (
            {"formula": "y ~ visit", "correlation": "~ ar1(visit)"},
            {"time": "visit"},
            ("~ shrink(visit)", "~ ar1(visit) + shrink(pair(visit)) + shrink(1)"),
        ),
        (
            {"formula": "y ~ arm + (1 | id)"},
            {"slopes": "age"},
            ("~ shrink(s(age)) + shrink(arm)", "~ 0 + shrink(s(age)) + shrink(arm)"),
        ),
        (
            {"formula": "event ~ arm", "family": "bernoulli"},
            {},
            ("~ 1", "~ shrink(arm)"),
        ),
        (
            {"formula": "y ~ step", "variance": "~ C(step)", "correlation": "~ 0 + pair(step)"},
            {"time": "step"},
            ("~ C(step)", "~ 0 + pair(step)"),
        ),
        (
            {"data": DATA[DATA["step"] < 2], "variance": "~ s(t)", "formula": "y ~ 1"},
            {"time": "step", "slopes": ["t"]},
            (
                "~ s(t) + shrink(s(step))",
                "~ shrink(s(gap(t))) + shrink(s(avg(t)))",
            ),
        ),
    ],
    ids=["visits", "no time", "no dispersion", "unstructured", "two visits"],
)
def test_only_terms_that_add_something_are_added(plain, arguments, expected):
    written = formulas(model(**plain).flexible(**arguments))
    assert [text.replace("~ 1 + ", "~ ") for text in written] == list(expected)


def test_a_wrong_column_or_a_function_in_the_way_is_refused():
    with pytest.raises(ValueError, match="constant within every cluster"):
        model().flexible(time="age")
    with pytest.raises(ValueError, match="namespace= has its own"):
        model(namespace={"s": np.sin}).flexible(time="t")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_the_flexible_posterior_predicts_left_out_children_better(shared):
    data = pd.read_csv(shared / "data" / "league" / "orthodont.csv")
    gain = 0.0
    for fold in reference("left_out")["orthodont"]["folds"]:
        left_out = data["id"].isin(fold["left_out"])
        textbook = gzt.Model(data=data[~left_out], cluster="id", **fold["textbook"])
        for sign, chosen in ((1, textbook.flexible(time="t")), (-1, textbook)):
            post = chosen.sample(500, chains=2, seed=1, progress=False)
            gain += 2 * sign * post.log_density(data[left_out]).sum()
    assert gain > 5


def test_a_shrunk_constant_is_shown_like_any_other_term():
    fit = model(correlation="~ ar1(step)").flexible().fit()
    assert fit.curve("shrink(1)")["x"].tolist() == ["shrink(1)"]
    assert "shrink(1)" in fit.summary()
