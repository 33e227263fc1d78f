"""`Fit.check` with s() and shrink(): its statistics, its size and its advice."""

import numpy as np
import pandas as pd
import pytest
from support import gaps

import bayes_gzt as gzt
from bayes_gzt.design.language.names import token
from bayes_gzt.inference.checking.remedies import Remedies


def panel(n, sigma, seed=0):
    """Errors `e` with this covariance, and an effect `b` of each subject."""
    rng = np.random.default_rng(seed)
    m = len(sigma)
    ids = np.repeat(np.arange(n), m)
    data = pd.DataFrame({"id": pd.Categorical(ids), "t": np.tile(np.arange(m), n)})
    return data.assign(
        visit=pd.Categorical(data["t"], ordered=True),
        arm=np.where(ids % 2, "a", "b"),
        x=rng.uniform(0, 6, n * m),
        b=rng.standard_normal(n)[ids],
        e=(rng.standard_normal((n, m)) @ np.linalg.cholesky(sigma).T).ravel(),
    )


def test_a_gaussian_check_is_that_of_the_same_columns_unpenalised():
    """Only the estimate of the variance differs, and that has no effect to first order."""
    data = panel(60, np.eye(5)).eval("y = 3 * b + e")
    shrunk, fixed = (
        gzt.Model(formula, data, cluster="id", correlation="~ 0").fit(reml=True).check().table
        for formula in ("y ~ t + x + shrink(id)", "y ~ t + x + id")
    )
    assert "common correlation" not in set(shrunk["direction"])
    pd.testing.assert_frame_equal(shrunk, fixed, rtol=1e-3)


def counts(n, seed):
    data = panel(n, np.eye(4), seed)
    y = np.random.default_rng(seed).poisson(np.exp(1 + 0.6 * data["b"]))
    options = {"cluster": "id", "correlation": "~ 0", "family": "poisson"}
    return gzt.Model("y ~ t + shrink(id)", data.assign(y=y), **options).fit()


@pytest.mark.slow
def test_counts_that_shared_coefficients_overfit_do_not_look_underdispersed():
    checks = [counts(60, seed).check() for seed in range(6)]
    statistics = pd.concat(check.table for check in checks).groupby("direction")["statistic"]
    assert statistics.mean()[["dispersion", "common correlation"]].abs().max() < 1.2
    assert sum(not check.ok for check in checks) <= 1


@pytest.mark.slow
def test_it_finds_a_fault_and_every_suggestion_keeps_the_shared_terms():
    data = panel(60, 0.7 ** gaps(np.arange(6)))
    data["y"] = np.sin(data["x"]) + data["e"] * np.where(data["arm"] == "a", 2, 1)
    parts = {"variance": "~ s(t, k=4)", "correlation": "~ shrink(arm)"}
    fit = gzt.Model("y ~ s(x)", data, cluster="id", **parts).fit()
    check = fit.check()
    assert {"variance": "~ arm + s(t, k=4)"} in check.suggestions
    assert any("exponential(t" in change.get("correlation", "") for change in check.suggestions)
    kept = {"formula": "s(x)", "variance": "s(t, k=4)", "correlation": "shrink(arm)"}
    for change in check.suggestions:
        assert all(kept[part] in text for part, text in change.items())
        fit.model.update(**change)


def remedies_of(formula="e ~ t", **parts):
    model = gzt.Model(formula, panel(12, np.eye(5)), cluster="id", **parts)
    return Remedies(model._design)


def test_no_remedy_repeats_what_a_shared_term_covers():
    t, x, arm = map(token, ("t", "x", "arm"))
    remedies = remedies_of(
        variance="~ s(log1p(t)) + shrink(arm) + s(x, by=b)", correlation="~ s(gap(t), by=arm)"
    )
    assert not remedies.variance(t)
    assert not remedies.variance(f"poly({t}, 2)", instead_of=t)
    assert not remedies.variance(arm)
    assert not remedies.pair_term(f"gap({t})")
    assert remedies.variance(x)
    assert remedies.pair_term(f"avg({t})") == [{"correlation": "~ avg(t) + s(gap(t), by=arm)"}]


def test_free_correlations_are_shrunk_beside_a_smooth():
    visit = token("visit")
    (change,) = remedies_of(correlation="~ s(gap(t))").unstructured(visit)
    assert change == {"correlation": "~ s(gap(t)) + shrink(pair(visit))"}
    assert not remedies_of(**change).unstructured(visit)


def test_a_random_slope_leaves_the_intercept_to_a_shrunk_factor():
    remedies = remedies_of("e ~ t + shrink(id)", correlation="~ 0")
    assert not remedies.random(remedies.cluster)
    slope = remedies.random(remedies.cluster, token("t"))
    assert slope == [{"formula": "e ~ t + shrink(id) + (0 + t | id)"}]
