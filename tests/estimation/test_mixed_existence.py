"""Mixed and crossed models that the data cannot determine, or that have no maximum."""

import numpy as np
import pytest
from grouped_data import subjects_and_items

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.estimation.existence import check_groups
from bayes_gzt.estimation.subspace import Subspace

DATA = subjects_and_items().assign(
    twin=lambda d: d["id"] + 100,
    word=lambda d: 2 * d["item"],
    site=1,
    side=lambda d: np.where(d["y"] < -1, "left", "none"),
    measured=lambda d: d["y"].clip(-1),
    only_zeros=lambda d: d["inflated"] * (d["f"] != "c"),
    no_zeros=lambda d: np.where(d["f"] == "a", d["count"] + 1, d["inflated"]),
    by_subject=lambda d: (d["effect"] > 0) * 1,
    by_item=lambda d: d["item"] % 2,
)
BINARY = {"family": "bernoulli"}
PROBIT = {"family": "bernoulli", "link": "probit"}
COUNTS = {"family": "poisson"}


def model(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("event ~ x + (1 | id) + (1 | twin)", BINARY, r"\(1 \| id\) and \(1 \| twin\) describe"),
        ("count ~ x + (x | id) + (0 + x | twin)", COUNTS, "same covariance"),
        ("y ~ x + (1 | item) + (1 | word)", {}, r"\(1 \| item\) and \(1 \| word\) describe"),
        ("event ~ x + (1 | item) + (1 | word)", BINARY, "same covariance"),
        ("y ~ x", {"variance": "~ (1 | id) + (1 | twin)"}, "twin. in variance describe"),
        ("y ~ x", {"correlation": "~ (1 | id) + (1 | twin)"}, "twin. in correlation describe"),
        ("inflated ~ x", COUNTS | {"hurdle": "~ (1 | id) + (1 | twin)"}, "same covariance"),
        ("event ~ x + (1 | id) + (1 | obs)", BINARY, r"\(1 \| obs\) adds only"),
        ("event ~ x + (1 | obs)", {"family": "binomial", "trials": 1}, "adds only"),
        ("level ~ x + (1 | obs)", {"family": "ordinal"}, "adds only"),
        ("inflated ~ x", COUNTS | {"zero": "~ (1 | obs)"}, "in zero adds only"),
        ("measured ~ x + (1 | obs)", {"censored": "side"}, "the residual variance and"),
        ("y ~ x + (1 | item) + (1 | obs)", {}, "the residual variance and"),
        ("y ~ x + (1 | obs)", {"variance": "~ (1 | id)"}, "the residual variance and"),
        ("event ~ x + (1 | id)", PROBIT | {"correlation": "~ exchangeable()"}, "same covariance"),
        ("event ~ x + (1 | id)", PROBIT | {"correlation": "~ 0 + pair(t)"}, "same covariance"),
        ("measured ~ x + (1 | id)", {"censored": "side", "correlation": "~ 1"}, "same covariance"),
        ("y ~ x + (1 | id) + (1 | item)", {"correlation": "~ 1"}, "same covariance"),
        ("event ~ x + (arm | id)", BINARY, "cannot determine"),
        ("y ~ x + (arm | id) + (1 | item)", {}, "cannot determine"),
        ("y ~ x + (1 | id) + (1 | site)", {}, "only one group"),
        ("event ~ x + (1 | id) + (1 | site)", BINARY, "only one group"),
    ],
)
def test_a_redundant_model_is_refused(formula, options, reason):
    with pytest.raises(ValueError, match=reason):
        model(formula, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + (1 | id) + (1 | obs)", {"family": "negbin"}),
        ("count ~ x + (1 | id)", COUNTS | {"correlation": "~ exchangeable()"}),
        ("event ~ x + (1 | obs)", {"family": "binomial", "trials": 2}),
        ("event ~ x + (x | id)", PROBIT | {"correlation": "~ ar1(t)"}),
        ("event ~ x + (1 | obs)", PROBIT | {"correlation": "~ ar1(t)"}),  # a nugget
        ("inflated ~ x + (1 | id)", COUNTS | {"zero": "~ (1 | id)"}),
        ("y ~ x + (1 | id)", {"variance": "~ (1 | id)", "correlation": "~ 1 + (1 | id)"}),
        ("y ~ x + (x + t + I(t**2) | arm) + (1 | id)", {}),  # more effects than probes or groups
        ("y ~ x + (x | id) + (x | item)", {"variance": "~ f", "correlation": "~ ar1(t)"}),
    ],
)
def test_an_identified_model_is_accepted(formula, options):
    assert model(formula, **options).n_obs == len(DATA)


def test_a_model_that_only_the_link_identifies_warns():
    weak = model("event ~ x + (1 | id)", **BINARY, correlation="~ exchangeable()", points=1)
    with pytest.raises(gzt.GZTWarning, match="Only the shape of the link"):
        weak.fit()


def test_reml_refuses_a_crossed_term_that_the_mean_absorbs():
    absorbed = model("y ~ C(item) + (1 | id) + (1 | item)")
    with pytest.raises(ValueError, match=r"REML cannot identify .*Intercept \| item"):
        absorbed.fit(reml=True)
    assert absorbed.fit().coef["random", "sd(Intercept | item)"] == 0
    assert model("y ~ x + (1 | id) + (1 | arm)").fit(reml=True).converged  # two groups leave one


def test_a_shrunk_term_that_repeats_a_crossed_one_has_no_errors():
    fit = model("y ~ x + shrink(C(item)) + (1 | item)").fit()
    with pytest.raises(ValueError, match="describe the same covariance"):
        fit.table()


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("I(event * (f != 'c')) ~ f + (1 | id)", BINARY, r"separation.*f\[T.c\]"),
        ("only_zeros ~ f + (1 | id)", COUNTS | {"zero": "~ 1"}, r"separation.*f\[T.c\]"),
        ("only_zeros ~ x + (1 | id)", COUNTS | {"zero": "~ f"}, "zeros.*has only zeros"),
        ("only_zeros ~ x", COUNTS | {"hurdle": "~ f"}, "zeros.*80 rows"),
        ("no_zeros ~ x", COUNTS | {"hurdle": "~ f"}, "zeros.*80 rows"),
        ("no_zeros ~ x", {"family": "gamma", "hurdle": "~ f"}, "zeros.*80 rows"),
        ("only_zeros ~ f", COUNTS | {"hurdle": "~ 1"}, r"f\[T.c\]' in the mean"),
        ("only_zeros ~ 1", {"family": "gamma", "hurdle": "~ 1", "variance": "~ f"}, "in the var"),
        ("by_subject ~ x + (1 | id)", BINARY, "each group of id has one response"),
        ("by_subject ~ x + (x | id)", {"family": "ordinal"}, "each group of id"),
        ("I(3 * by_subject) ~ x + (1 | id)", {"family": "binomial", "trials": 3}, "each group"),
        ("by_item ~ x + (1 | id) + (1 | item)", BINARY, "each group of item"),
        ("I(by_subject * (count + 1)) ~ x", COUNTS | {"hurdle": "~ (1 | id)"}, "zeros or none"),
    ],
)
def test_a_fit_without_a_maximum_is_refused(formula, options, reason):
    with pytest.raises(ValueError, match=reason):
        model(formula, **options).fit()


def test_one_cluster_has_no_random_intercept():
    with pytest.raises(ValueError, match="only one group"), pytest.warns(match="only one cluster"):
        gzt.Model("event ~ x + (1 | site)", DATA, **BINARY).fit()


def test_a_prior_or_a_correlation_can_give_a_maximum():
    assert model("by_subject ~ x + (1 | id)", **BINARY).fit(priors="default").converged
    nugget = design_of(model("event ~ x + (1 | obs)", **PROBIT, correlation="~ ar1(t)"))
    assert check_groups(nugget, Subspace.holding(nugget.units)) is None


def test_counts_that_are_equal_within_clusters_have_a_maximum():
    equal = DATA.assign(count=DATA.groupby("id")["count"].transform("first"))
    assert model("count ~ x + (1 | id)", equal, **COUNTS).fit().converged


def test_an_sd_that_runs_away_is_a_failure():
    """Once the event has happened it stays, so each subject's intercept predicts all its rows."""
    data = DATA.assign(event=(DATA["t"] + 2 * DATA["effect"] > 2.5) * 1)
    with pytest.warns(gzt.ConvergenceWarning, match=r"the sd of \(1 \| id\) has grown"):
        model("event ~ t + (1 | id)", data, **BINARY, points=1).fit()


def test_zeros_beyond_a_threshold_are_a_failure():
    data = DATA.assign(count=DATA["count"] * (DATA["x"] < 1.5))
    with pytest.warns(gzt.ConvergenceWarning, match="certain to be zero"):
        model("count ~ effect", data, **COUNTS, zero="~ x", correlation="~ 0").fit()


@pytest.mark.slow
def test_a_subject_who_never_varies_is_named():
    data = DATA.assign(y=np.where(DATA["id"] < 3, 1.0, DATA["y"]))
    with pytest.warns(gzt.ConvergenceWarning, match="group of row 0 has the same response"):
        model("y ~ 1 + (1 | id)", data, variance="~ (1 | id)").fit()


@pytest.mark.parametrize("term", ["(1 | id)", "(t | id)"])
def test_a_climb_leaves_a_variance_of_zero_that_is_no_maximum(term):
    """The score in an sd is zero there. A whole start is only climbed from, with no search."""
    counts = model(f"count ~ x + {term}", **COUNTS)
    fit = counts.fit()
    start = fit.coef.copy()
    start["random"] = 0
    assert counts.fit(start=start).loglik == pytest.approx(fit.loglik, abs=1e-3)
