"""Rubin's rules, against the formulas written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from scipy import stats

import bayes_gzt as gzt
from bayes_gzt import pool

DATA = grouped(1, 18, 4).assign(arm=lambda d: np.array(["a", "b", "c"])[d["id"] % 3])


def imputed(m=4):
    """Data sets that differ in a quarter of their responses, and of one covariate."""
    rng = np.random.default_rng(0)
    lost = rng.random((2, len(DATA))) < 0.25
    return [
        DATA.assign(
            y=DATA["y"] + lost[0] * rng.normal(size=len(DATA)),
            x=DATA["x"] + lost[1] * rng.normal(size=len(DATA)),
            count=DATA["count"] + lost[0] * rng.poisson(1, len(DATA)),
        )
        for _ in range(m)
    ]


def fits_of(formula, reml=False, **options):
    return [gzt.Model(formula, data, **options).fit(reml=reml) for data in imputed()]


def by_hand(tables):
    m = len(tables)
    q, se, df = (np.array([table[name] for table in tables]) for name in ("estimate", "se", "df"))
    within, between, complete = (se**2).mean(0), q.var(0, ddof=1), df.mean(0)
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old = (m - 1) / share**2
    with np.errstate(invalid="ignore"):
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        nu = np.where(np.isinf(complete), old, old * observed / (old + observed))
    increase = (1 + 1 / m) * between / within
    columns = {"estimate": q.mean(0), "se": np.sqrt(total), "df": nu}
    columns["pvalue"] = 2 * stats.t.sf(np.abs(q.mean(0)) / np.sqrt(total), nu)
    columns["lower"], columns["upper"] = stats.t.interval(0.95, nu, q.mean(0), np.sqrt(total))
    columns["fmi"] = (increase + 2 / (nu + 3)) / (1 + increase)
    return pd.DataFrame(columns, tables[0].index)


def assert_pooled(ours, tables):
    expected = by_hand(tables)
    shared = ours.columns.intersection(expected.columns)
    np.testing.assert_allclose(ours[shared], expected[shared], rtol=1e-8)


@pytest.fixture(scope="module")
def fits():
    return fits_of("y ~ arm + x + (1 | id)", reml=True)


@pytest.mark.parametrize("cov", [None, "kr"])
def test_coefficients(fits, cov):
    table = pool(fits).table(cov)
    assert_pooled(table[:-1], [fit.table(cov)[:-1] for fit in fits])
    sd = table.iloc[-1]
    assert np.isnan(sd["pvalue"])
    assert sd["lower"] * sd["upper"] == pytest.approx(sd["estimate"] ** 2)
    assert "pooled over 4 imputations" in repr(pool(fits))


def test_means_and_their_contrasts(fits):
    means = pool(fits).means("arm")
    each = [fit.means("arm") for fit in fits]
    assert_pooled(means.table, [own.table for own in each])
    assert_pooled(means.contrasts("pairwise"), [own.contrasts("pairwise") for own in each])
    assert "Rubin's rules over 4" in " ".join(repr(means).split())
    assert "its own mean" in repr(means)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(means)).table, means.table)


def test_dunnetts_adjustment_uses_the_total_covariance(fits):
    keys = [("mean", "arm[T.b]"), ("mean", "arm[T.c]")]
    within = np.mean([fit.cov().loc[keys, keys] for fit in fits], axis=0)
    total = within + 1.25 * np.cov([fit.coef[keys] for fit in fits], rowvar=False)
    sd = np.sqrt(np.diag(total))
    row = pool(fits).means("arm").contrasts(adjust="dunnett").iloc[0]
    joint = stats.multivariate_t(shape=total / np.outer(sd, sd), df=row["df"], seed=1)
    limit = np.full(2, (row["upper"] - row["estimate"]) / row["se"])
    assert joint.cdf(limit, lower_limit=-limit, maxpts=100_000) == pytest.approx(0.95, abs=3e-4)


def test_a_link_is_undone_after_pooling():
    counts = fits_of("count ~ arm + x + (1 | id)", family="poisson")
    ends = ["estimate", "lower", "upper"]
    pooled = pool(counts)
    for population in (False, True):
        each = [fit.means("arm", population=population) for fit in counts]
        means = pooled.means("arm", scale="response", population=population)
        expected = by_hand([own.table for own in each])
        np.testing.assert_allclose(means.table[ends], np.exp(expected[ends]), rtol=1e-6)
    expected = by_hand([own.contrasts() for own in each])
    np.testing.assert_allclose(means.contrasts(ratios=True)[ends], np.exp(expected[ends]), 1e-6)


def test_columns_that_depend_on_imputed_values_are_named():
    pooled = pool(fits_of("y ~ arm + poly(x, 2) + (1 | id)"))
    with pytest.warns(gzt.GZTWarning, match=r"poly\(x, 2\).*mean something different"):
        pooled.table()
    with pytest.warns(gzt.GZTWarning, match=r"bs\(x, df=4\).*mean something different"):
        pool(fits_of("y ~ bs(x, df=4) + (1 | id)")).table()
    plain = pool(fits_of("y ~ arm + x + I(x**2) + (1 | id)"))
    tables = (own.means("arm", at={"x": 1}).table for own in (pooled, plain))
    np.testing.assert_allclose(*tables, rtol=1e-4)


def test_anything_but_fits_of_one_model_is_refused(fits):
    model = fits[1].model
    reordered = model.update(levels={"arm": ["c", "b", "a"]})
    for others, reason in [
        ([], "at least two"),
        ([model.fit()], "reml="),
        ([model.update(formula="y ~ arm + (1 | id)").fit(reml=True)], "formulas"),
        ([reordered.fit(reml=True)], "same levels"),
    ]:
        with pytest.raises(ValueError, match=reason):
            pool([fits[0], *others])
    with pytest.raises(TypeError, match="given a Model"):
        pool([model, model])
    with pytest.warns(gzt.GZTWarning, match="same estimates"):
        pool([fits[0], fits[0]])
    shifted = [DATA.assign(t=DATA["t"] + shift) for shift in (0, 1)]
    with pytest.raises(ValueError, match="values of 't' differ"):
        pool(gzt.Model("y ~ t + (1 | id)", data).fit() for data in shifted).means("t")
