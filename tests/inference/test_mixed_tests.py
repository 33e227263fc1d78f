"""Likelihood ratio tests and comparisons of mixed, crossed and zero-inflated models."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from mixed_data import grouped
from scipy import stats

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.inference import accuracy

PEER = json.loads((Path(__file__).parents[1] / "peers" / "mixed_tests.json").read_text())["tests"]
DATA = grouped(1, 40, 6)
FEW = grouped(2, 16, 4)
POISSON = {"family": "poisson", "points": 1}


@cache
def fit(formula, few=False, **options):
    if "|" not in " ".join(map(str, [formula, *options.values()])):
        options = {"cluster": "id", "correlation": "~ 0", **options, "points": None}
    return gzt.Model(formula, FEW if few else DATA, **options).fit()


def pair(small, large, **common):
    """Two fits, each from a formula or from a formula with its own options."""
    specs = [(spec, {}) if isinstance(spec, str) else spec for spec in (small, large)]
    return [fit(formula, **common | options) for formula, options in specs]


COUNT, SPARSE = "count ~ x + (1 | id)", "sparse_count ~ x + (1 | id)"
CASES = {
    "intercept": ("count ~ x", COUNT, POISSON, 1),
    "slope": (COUNT, "count ~ x + (x | id)", POISSON, 1),
    "dispersion": (COUNT, (COUNT, {"family": "negbin"}), POISSON, 1),
    "extra_zeros": (SPARSE, (SPARSE, {"zero": "~ 1"}), POISSON, 1),
    "zero_term": ((SPARSE, {"zero": "~ 1"}), (SPARSE, {"zero": "~ x"}), POISSON, 0),
    "hurdle_term": (
        ("count ~ x", {"hurdle": "~ 1"}),
        ("count ~ x", {"hurdle": "~ 1 + (1 | id)"}),
        POISSON,
        1,
    ),
    "crossed": ("y ~ x + (1 | item)", "y ~ x + (1 | id) + (1 | item)", {}, 1),
    "crossed_binomial": (
        "successes ~ x + (1 | id)",
        "successes ~ x + (1 | id) + (1 | item)",
        {"family": "binomial", "trials": 6},
        1,
    ),
    "fixed_term": ("event ~ (1 | id)", "event ~ x + (1 | id)", {"family": "bernoulli"}, 0),
}


@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
@pytest.mark.parametrize("name", CASES)
def test_statistics_are_those_of_lme4_and_glmmtmb(name):
    small, large, common, edges = CASES[name]
    test = gzt.lrt(*pair(small, large, **common))
    expected = PEER[name]
    assert test.statistic == pytest.approx(expected["statistic"], abs=2e-3)
    assert (test.df, test.boundary) == (expected["df"], edges)
    tails = [stats.chi2.sf(test.statistic, df) if df else 0 for df in (test.df - edges, test.df)]
    assert test.pvalue == pytest.approx(np.mean(tails))


def test_a_smaller_fit_is_refitted_by_the_rule_of_the_larger():
    small, large = pair(*CASES["crossed_binomial"][:2], family="binomial", trials=6)
    test = gzt.lrt(small, large)
    assert abs(test.statistic - 2 * (large.loglik - small.loglik)) > 0.1
    assert "refitted with the larger's points=1" in repr(test)
    assert "\n" not in repr(gzt.lrt(*pair(*CASES["fixed_term"][:2], family="bernoulli")))


MEAN, OWN = "y ~ x + (1 | id)", "~ 1 + (1 | id)"
NESTED = [
    (COUNT, (COUNT, {"correlation": "~ ar1(t)"}), {"family": "poisson"}, 1, 0),
    (MEAN, (MEAN, {"variance": OWN}), {}, 1, 1),
    ((MEAN, {"variance": OWN}), (MEAN, {"variance": "~ x + (1 | id)"}), {}, 1, 0),
    (("y ~ x", {"correlation": "~ exchangeable()"}), (MEAN, {"variance": OWN}), {}, 1, 1),
    (("y ~ x", {"correlation": "~ 1"}), ("y ~ x", {"correlation": OWN}), {}, 1, 1),
    (("y ~ 1", {"correlation": OWN}), ("y ~ x", {"correlation": OWN}), {}, 1, 0),
    (MEAN, (MEAN, {"variance": "~ 1 + (1 | site)"}), {"cluster": "id"}, 1, 1),
    ("y ~ x + (1 | item)", (f"{MEAN} + (1 | item)", {"correlation": "~ ar1(t)"}), {}, 2, 1),
    ("count ~ x + (1 | site)", "count ~ x + (1 | site/id)", {"family": "poisson"}, 1, 1),
    ("count ~ x + (x || id)", "count ~ x + (x | id)", {"family": "poisson"}, 1, 0),
    ("floored ~ x", "floored ~ x + (1 | id)", {"censored": "side"}, 1, 1),
    ("y ~ x", ("y ~ x", {"variance": OWN}), {"family": "t", "df": 5}, 1, 1),
    (SPARSE, (SPARSE, {"family": "negbin", "zero": "~ 1"}), {"family": "poisson"}, 2, 2),
    (COUNT, "count ~ x + s(t, k=4) + (1 | id)", {"family": "poisson"}, 2, 1),
    (
        (SPARSE, {"zero": "~ t"}),
        (SPARSE, {"zero": "~ s(t, k=4)"}),
        {"family": "poisson"},
        1,
        1,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("small", "large", "common", "df", "edges"), NESTED)
def test_nested_models_get_their_reference(small, large, common, df, edges):
    small, large = pair(small, large, few=True, **common)
    test = gzt.lrt(small, large)
    assert (test.df, test.boundary) == (df, edges)
    assert test.statistic == pytest.approx(max(2 * (large.loglik - small.loglik), 0))
    with pytest.raises(ValueError, match="not nested"):
        gzt.lrt(large, small)


NOT_NESTED = [
    ("count ~ x", ("count ~ x", {"hurdle": "~ x"}), {"family": "poisson"}, "only one has hurdle="),
    (
        ("sparse_count ~ x", {"zero": "~ 1"}),
        ("sparse_count ~ x", {"hurdle": "~ x"}),
        {"family": "poisson"},
        "only one has hurdle=",
    ),
    (
        "sparse_count ~ x",
        ("sparse_count ~ x", {"zero": "~ 0 + x"}),
        {"family": "poisson"},
        "no free intercept",
    ),
    (
        ("sparse_count ~ x", {"zero": "~ t"}),
        ("sparse_count ~ x + t", {"zero": "~ x"}),
        {"family": "poisson"},
        "the zero part",
    ),
    # The same effects in another part, of other groups, or as a copula.
    (
        (SPARSE, {"zero": "~ 1"}),
        ("sparse_count ~ x + t", {"zero": OWN}),
        {"family": "poisson"},
        "random part",
    ),
    ("count ~ x + (1 | item)", "count ~ x + t + (1 | id)", {"family": "poisson"}, "random part"),
    ("y ~ x + (1 | site)", "y ~ x + (1 | id) + (1 | item)", {}, "covariance"),
    (
        ("amount ~ x", {"correlation": "~ exchangeable()"}),
        "amount ~ x + t + (1 | id)",
        {"family": "gamma"},
        "random part",
    ),
    (
        ("y ~ x", {"correlation": OWN}),
        ("y ~ x + t", {"correlation": "~ 1 + (0 + gap(t) | id)"}),
        {},
        "random part",
    ),
    # A cluster's own variance scales its residuals, and not its intercept.
    (
        (MEAN, {"variance": OWN}),
        ("y ~ x + t", {"variance": OWN, "correlation": "~ exchangeable()"}),
        {},
        "random part",
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("small", "large", "common", "reason"), NOT_NESTED)
def test_models_that_are_not_nested_are_refused(small, large, common, reason):
    with pytest.raises(ValueError, match=f"not nested.*{reason}"):
        gzt.lrt(*pair(small, large, few=True, **common))


@pytest.mark.slow
def test_drop1_tests_the_terms_of_every_part():
    large = fit(SPARSE, family="poisson", zero="~ x + (1 | item)", cluster="id")
    table = large.drop1()
    smaller = {
        ("zero", "x"): {"zero": "~ 1 + (1 | item)"},
        ("random", "Intercept | item in zero"): {"zero": "~ x"},
        ("random", "Intercept | id"): {"formula": "sparse_count ~ x"},
    }
    for term, changes in smaller.items():
        test = gzt.lrt(large.model.update(**changes).fit(), large)
        ours = table.loc[term, ["statistic", "pvalue"]]
        np.testing.assert_allclose(ours, [test.statistic, test.pvalue], atol=1e-3)


def test_terms_of_absent_zeros_make_the_reference_approximate():
    small, large = pair("sparse_count ~ x", ("sparse_count ~ x", {"zero": "~ x"}), family="poisson")
    with pytest.warns(gzt.GZTWarning, match="only approximate"):
        assert gzt.lrt(small, large).df == 2


def test_the_choice_of_cluster_changes_no_test_of_crossed_terms():
    formula = "y ~ x + (1 | id) + (1 | item)"
    fits = {cluster: fit(formula, cluster=cluster) for cluster in ("id", "item")}
    for large in fits.values():
        test = gzt.lrt(fit("y ~ x + (1 | item)"), large)
        assert test.statistic == pytest.approx(PEER["crossed"]["statistic"], abs=1e-4)
    table = gzt.compare(fits | {"items": fit("y ~ x + (1 | item)")})
    np.testing.assert_allclose(table.loc[["id", "item"], "bic"], PEER["crossed"]["bic"], atol=1e-4)
    serial = [fit(formula, cluster=name, correlation="~ exponential(x)") for name in fits]
    with pytest.raises(ValueError, match="different clusters"):
        gzt.lrt(*serial)


def test_bic_counts_the_groups_that_contain_all_the_others():
    formula = "y ~ x + (1 | site) + (1 | id)"
    for cluster in ("id", "site"):
        row = gzt.compare({"nested": fit(formula, cluster=cluster)}).iloc[0]
        assert row["bic"] == pytest.approx(-2 * row["loglik"] + 5 * np.log(4))


@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
def test_compare_warns_when_integration_could_decide():
    # With the probit link a random intercept and an exchangeable copula are the same model.
    probit = {"family": "bernoulli", "link": "probit"}
    formula = "I(y > 0) ~ x + (1 | id)"
    copula = fit("I(y > 0) ~ x", correlation="~ exchangeable()", **probit)
    table = gzt.compare({"mixed": fit(formula, **probit), "copula": copula})
    assert table["delta_aic"].max() < 1e-3
    laplace = fit(formula, points=1, **probit)
    gzt.compare({"laplace": laplace, "independent": fit("I(y > 0) ~ x", **probit)})
    with pytest.warns(gzt.GZTWarning, match="either may be the better.*more points="):
        gzt.compare({"laplace": laplace, "copula": copula})


@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
def test_lrt_warns_when_integration_could_decide():
    data = grouped(16, 30, 3)
    plain = gzt.Model("event ~ x", data, cluster="id", correlation="~ 0", family="bernoulli").fit()
    model = gzt.Model("event ~ x + (1 | id)", data, family="bernoulli")
    assert gzt.lrt(plain, model.fit()).pvalue < 0.05
    with pytest.warns(gzt.GZTWarning, match="could move this statistic"):
        assert gzt.lrt(plain, model.update(points=1).fit()).pvalue > 0.05


@pytest.mark.slow
def test_the_rough_error_of_crossed_terms_is_near_the_true_one():
    data = grouped(3, 12, 4).assign(everyone=0)
    data["item"] %= 2
    formula = "event ~ x + (1 | id) + (1 | item)"
    held = {"sd(Intercept | id)": 1.5, "sd(Intercept | item)": 0.5}
    crossed = gzt.Model(formula, data, family="bernoulli").fit(fixed=held)
    # Given both items' effects, each subject is one integral.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights /= weights.sum()
    eta = crossed.coef.iloc[0] + crossed.coef.iloc[1] * data["x"].to_numpy()
    of_items = 0.5 * np.array(np.meshgrid(nodes, nodes))[data["item"]]
    eta = eta[:, None, None, None] + of_items[..., None] + 1.5 * nodes
    logs = stats.logistic.logcdf(eta * (2 * data["event"].to_numpy() - 1)[:, None, None, None])
    subjects = [np.exp(logs[data["id"] == i].sum(0)) @ weights for i in range(12)]
    true_error = abs(np.log(weights @ np.prod(subjects, axis=0) @ weights) - crossed.loglik)
    assert true_error > 0.1
    assert accuracy.loglik_error(behind(crossed)) == pytest.approx(true_error, rel=0.3)
