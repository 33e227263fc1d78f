"""Plain products of columns, against formulaic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_gzt as gzt
from bayes_gzt.design.evaluation import matrix

RNG = np.random.default_rng(4)
N = 900
DATA = pd.DataFrame(
    {
        "id": np.arange(N) // 3,
        "y": RNG.normal(size=N),
        "x": RNG.normal(size=N),
        "dose": RNG.choice([0.5, 1, 4], N),
        "arm": RNG.choice(["placebo", "low: 1", "high"], N),
        "site name": pd.Categorical(RNG.choice(["b", "a"], N), ["b", "unused", "a"], ordered=True),
        "flag": RNG.random(N) < 0.5,
    }
)
FACTORS = ["x", "C(dose)", "arm", "`site name`", "flag", "relevel(C(id % 2), 1)"]
TERMS = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True)


def built(formula):
    try:
        design = gzt.Model(formula, DATA, cluster="id")._design
    except ValueError as error:
        return str(error), 0.0
    mean = design.blocks["mean"]
    return design.terms["mean"], design.to_working[mean, mean].T @ design.likelihood.x


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(TERMS, st.sampled_from("**:")), min_size=1, max_size=3), st.booleans())
def test_products_are_the_columns_of_formulaic(terms, intercept):
    formula = f"y ~ {int(intercept)} + " + " + ".join(sign.join(term) for term, sign in terms)
    names, columns = built(formula)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix, "products_suffice", lambda formula, _: not formula.terms)
        twin_names, twin = built(formula)
    assert names == twin_names
    np.testing.assert_array_equal(columns, twin)


def test_a_factorial_model_needs_only_products(monkeypatch):
    monkeypatch.delattr("bayes_gzt.design.evaluation.matrix.PandasMaterializer")
    names, _ = built("y ~ x + arm * `site name`")
    assert names[-2:] == ["arm[T.low: 1]:site name[T.a]", "arm[T.placebo]:site name[T.a]"]
