"""Searches, drop1 and flexible models with random terms of every kind, and with extra zeros."""

import pytest
from grouped_data import subjects_and_items

import bayes_gzt as gzt

DATA = subjects_and_items()
QUIET = {"progress": False, "workers": 1}
ARGUMENTS = ["formula", "variance", "correlation"]


def model(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options)


@pytest.mark.slow
def test_counts_are_offered_random_effects_beside_copulas():
    counts = model("inflated ~ x", family="poisson", zero="~ 1", points=32)
    search = counts.search_covariance("t", **QUIET)
    table = search.table
    assert table.loc[0, ARGUMENTS].tolist() == ["inflated ~ x + (1 | id)", "~ 1", "~ 0"]
    assert "inflated ~ x + (t | id)" in set(table["formula"])
    assert "~ exchangeable()" in set(table["correlation"])
    assert not (table["formula"].str.contains("id") & (table["correlation"] != "~ 0")).any()
    assert search.left_out["reason"].str.contains("random terms beside a correlation").any()
    assert ("zero", "Intercept") in search.best.coef
    assert search.best.aic == pytest.approx(table.at[0, "aic"], abs=1e-4)


@pytest.mark.slow
def test_a_search_keeps_crossed_terms_and_says_that_it_used_bic():
    search = model("y ~ x + (1 | item) + (t | id)").search_covariance(**QUIET)
    assert search.table["formula"].str.contains("(1 | item)", regex=False).all()
    assert search.table.at[0, "bic"] == pytest.approx(search.table["bic"].min(), abs=1e-4)
    assert "BIC took the place of cross-validation" in search.reason
    expected = model("y ~ x + (1 | item) + (1 | id)").fit()
    assert search.best.bic == pytest.approx(expected.bic, abs=1e-4)


@pytest.mark.slow
def test_a_search_keeps_the_random_terms_of_other_parts():
    own = model("y ~ 1 + (1 | id)", DATA.head(90), variance="~ (1 | id)")
    table = own.search_covariance(criterion="bic", **QUIET).table
    assert len(table) > 2 and set(table["variance"]) == {"~ 1 + (1 | id)"}


@pytest.mark.parametrize("kind", ["zero", "hurdle"])
def test_drop1_reaches_the_zeros_and_their_random_terms(kind):
    data = DATA.assign(inflated=DATA["inflated"] * ((DATA["id"] % 5 > 0) | (DATA["t"] == 0)))
    full = model("inflated ~ effect", data, family="poisson", **{kind: "~ x + (1 | id)"})
    table = full.fit().drop1(["zero", "random"])
    assert list(table.index) == [("zero", "x"), ("random", "Intercept | id in zero")]
    smaller = [full.update(**{kind: text}, correlation="~ 0") for text in ("~ (1 | id)", "~ x")]
    assert table["loglik"].tolist() == pytest.approx([each.fit().loglik for each in smaller])


def test_a_search_of_terms_chooses_among_those_of_the_zeros():
    full = model("inflated ~ x + (1 | id)", family="poisson", hurdle="~ x")
    search = full.search("zero", criterion="bic", **QUIET)
    assert search.table["zero"].tolist() == ["~ 1", "~ x"]
    assert search.best.loglik == pytest.approx(full.update(hurdle="~ 1").fit().loglik)


@pytest.mark.parametrize(
    ("formula", "options", "common"),
    [
        ("inflated ~ x + (1 | id)", {"family": "negbin", "zero": "~ x + (1 | id)"}, False),
        ("y ~ x + (1 | id)", {"variance": "~ (1 | id)", "correlation": "~ 0 + (1 | id)"}, False),
        ("y ~ x + (1 | item)", {}, True),
    ],
)
def test_a_flexible_model_keeps_every_term(formula, options, common):
    own = model(formula, **options)
    terms = own.flexible(time="t").terms
    assert own.terms.isin(terms).all() and ("scale", "shrink(s(t)) in variance") in terms
    assert (("scale", "shrink(1) in correlation") in terms) == common
