"""Fits with s() and shrink(), against mgcv, random terms and integrals by brute force."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, special, stats
from shared_data import curved
from support import reference

import bayes_gzt as gzt

DATA = curved()
EVERY_PART = {
    "formula": "y ~ s(t) + shrink(site)",
    "variance": "~ s(t, k=6)",
    "correlation": "~ s(gap(t), k=6)",
    "cluster": "id",
}


@pytest.fixture(scope="module")
def every_part():
    return gzt.Model(data=DATA, **EVERY_PART).fit()


@pytest.mark.parametrize("name", ["cd4_smooth", "chicks_smooth"])
def test_a_smooth_mean_is_mgcvs(shared, name):
    entry = reference("shared_effects")[name]
    data = pd.read_csv(shared / "data" / entry["file"])
    fit = gzt.Model(data=data, **entry["model"]).fit(reml=True)
    curve = fit.predict(pd.DataFrame(entry["grid"]), interval="confidence")
    assert np.abs((curve["mean"] - entry["curve"]) / entry["curve_se"]).max() < 1e-4
    np.testing.assert_allclose(curve["sd"], entry["curve_se"], rtol=1e-4)
    np.testing.assert_allclose(np.exp(fit.coef["variance", "Intercept"] / 2), entry["sigma"], 1e-6)


def test_a_smooth_mean_is_the_textbooks_penalised_spline():
    t, y = DATA["t"].to_numpy(), DATA["y"].to_numpy()
    knots = np.quantile(t, np.linspace(0, 1, 10))
    cardinal = interpolate.CubicSpline(knots, np.eye(10), bc_type="natural")
    x = cardinal(t)
    penalty = sum(
        (b - a) / 6 * weight * np.outer(cardinal(point, 2), cardinal(point, 2))
        for a, b in pairwise(knots)
        for point, weight in ((a, 1), ((a + b) / 2, 4), (b, 1))
    )

    def solved(log_lambda):
        matrix = x.T @ x + np.exp(log_lambda) * penalty
        beta = np.linalg.solve(matrix, x.T @ y)
        squares = y @ (y - x @ beta)
        deviance = (len(y) - 2) * np.log(squares) + np.linalg.slogdet(matrix)[1] - 8 * log_lambda
        return deviance, beta

    best = optimize.minimize_scalar(lambda v: solved(v)[0], bounds=(-8, 8), options={"xatol": 1e-9})
    fit = gzt.Model("y ~ s(t)", DATA, cluster="id", correlation="~ 0").fit(reml=True)
    np.testing.assert_allclose(fit.fitted(), x @ solved(best.x)[1], atol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
def test_a_shrunk_factor_is_a_random_intercept(reml):
    data = DATA.iloc[7:]
    nested = gzt.Model("y ~ t + arm + (1 | site/id)", data, cluster="site", variance="~ t")
    mixed = nested.fit(reml=reml)
    model = gzt.Model("y ~ t + arm + shrink(site) + (1 | id)", data, cluster="id", variance="~ t")
    fit = model.fit(reml=reml)
    assert fit.converged
    np.testing.assert_allclose([fit.loglik, fit.aic], [mixed.loglik, mixed.aic], atol=1e-7)
    np.testing.assert_allclose(fit.coef["mean"][:3], mixed.coef["mean"], rtol=1e-4)
    np.testing.assert_allclose(fit.se["mean"][:3], mixed.se["mean"], rtol=1e-4)
    sd = mixed.components().loc["sd(Intercept | site)", "estimate"]
    np.testing.assert_allclose(fit.coef["scale"], sd, rtol=1e-4)


def test_a_shrunk_variance_is_near_its_exact_integral():
    rng = np.random.default_rng(3)
    group = np.arange(600) % 12
    data = pd.DataFrame({"id": np.arange(600), "g": pd.Categorical(group)})
    data["y"] = np.exp(rng.normal(0, 0.6, 12)[group] / 2) * rng.normal(size=600)
    fit = gzt.Model("y ~ 0", data, cluster="id", variance="~ shrink(g)", correlation="~ 0").fit()
    u = np.linspace(-4, 4, 801)

    def exact(level, scale):
        rows = stats.norm.logpdf(data[["y"]].to_numpy(), 0, np.exp((level + u) / 2))
        groups = pd.DataFrame(rows).groupby(group).sum() + stats.norm.logpdf(u, 0, scale)
        return special.logsumexp(groups, axis=1, b=u[1] - u[0]).sum()

    best = optimize.minimize(lambda p: -exact(*p), [0, 0.5], method="Nelder-Mead")
    np.testing.assert_allclose(fit.coef["scale"], best.x[1], rtol=0.01)
    assert abs(fit.loglik + best.fun) < 0.1


def test_the_fit_is_free_of_units_reference_levels_and_row_order(every_part):
    other = DATA.assign(t=2000 + 7 * DATA["t"], y=1000 * DATA["y"]).sample(frac=1, random_state=1)
    levels = {"site": ["s3", "s1", "s0", "s4", "s2"]}
    fit = gzt.Model(data=other, levels=levels, **EVERY_PART).fit()
    assert fit.converged and every_part.converged
    np.testing.assert_allclose(fit.loglik + len(DATA) * np.log(1000), every_part.loglik, atol=1e-5)
    np.testing.assert_allclose(fit.fitted().sort_index() / 1000, every_part.fitted(), atol=1e-4)


def test_each_scale_is_at_the_maximum_of_the_marginal_likelihood(every_part):
    for term, scale in every_part.coef["scale"].items():
        assert scale > 0
        for factor in (0.7, 1.4):
            held = every_part.model.fit(fixed={("scale", term): factor * scale})
            assert held.loglik < every_part.loglik


def test_a_scale_of_zero_is_the_model_without_the_term():
    plain = gzt.Model("y ~ t", DATA, cluster="id", correlation="~ gap(t)").fit()
    model = gzt.Model("y ~ s(t)", DATA, cluster="id", correlation="~ gap(t) + shrink(arm)")
    fit = model.fit(fixed={"scale": 0})
    np.testing.assert_allclose([fit.loglik, fit.aic], [plain.loglik, plain.aic], rtol=1e-10)
    assert model.fit().loglik > plain.loglik


def test_a_term_that_adds_nothing_ends_at_zero():
    pairs = pd.concat([DATA.assign(copy="a"), DATA.assign(copy="b", id=DATA["id"] + 100)])
    shrunk = dict.fromkeys(("variance", "correlation"), "~ shrink(copy)")
    fit = gzt.Model("y ~ t + shrink(copy)", pairs, cluster="id", **shrunk).fit()
    assert fit.converged
    assert (fit.coef["scale"] == 0).all()
    np.testing.assert_allclose(fit.loglik, gzt.Model("y ~ t", pairs, cluster="id").fit().loglik)


def test_a_saved_fit_is_the_same(every_part, tmp_path):
    every_part.save(tmp_path / "fit.gzt")
    loaded = gzt.load(tmp_path / "fit.gzt")
    np.testing.assert_allclose(loaded.loglik, every_part.loglik, rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.table(), every_part.table(), rtol=1e-5)


def test_a_shared_coefficient_cannot_be_held(every_part):
    with pytest.raises(ValueError, match="Hold the term's scale instead"):
        every_part.model.fit(fixed={("mean", "shrink(site)[s0]"): 0})


def test_many_small_binary_groups_are_not_shrunk_too_far():
    """Penalised quasi-likelihood would give a slope and an sd about a fifth too small."""
    rng = np.random.default_rng(5)
    group = np.arange(300) // 5
    x = rng.normal(size=300)
    y = 1 * (rng.random(300) < special.expit(2 * x + 2 * rng.normal(size=60)[group]))
    data = pd.DataFrame({"g": pd.Categorical(group), "x": x, "y": y})
    fit = gzt.Model(
        "y ~ x + shrink(g)", data, cluster="g", family="bernoulli", correlation="~ 0"
    ).fit()
    nodes, weights = special.roots_hermitenorm(60)

    def exact(level, slope, scale):
        eta = (level + slope * x)[:, None] + scale * nodes
        groups = special.log_expit((2 * y - 1)[:, None] * eta).reshape(60, 5, -1).sum(1)
        return special.logsumexp(groups, axis=1, b=weights / weights.sum()).sum()

    best = optimize.minimize(lambda p: -exact(*p), [0, 1, 1])
    np.testing.assert_allclose([*fit.coef["mean"][:2], *fit.coef["scale"]], best.x, rtol=0.05)
    assert abs(fit.loglik + best.fun) < 1


def test_shrunk_levels_cannot_change_the_unit_of_an_ordinal_scale():
    data = DATA.assign(y=pd.qcut(DATA["y"], 3, labels=False))
    options = {"cluster": "id", "family": "ordinal", "correlation": "~ 0"}
    shrunk = gzt.Model("y ~ t", data, variance="~ shrink(arm)", **options)
    theta = {"mean": 0.1, "scale": 1, "family": [-1, 1]}
    values = [shrunk.loglik_and_score(theta | {"variance": u})[0] for u in (0, 2, [0, 2])]
    np.testing.assert_allclose(values[0], values[1])
    assert abs(values[2] - values[0]) > 1


def test_a_straight_smooth_has_the_reml_criterion_of_its_line():
    line = gzt.Model("y ~ t + (1 | id)", DATA, cluster="id")
    straight = line.update(formula="y ~ s(t) + (1 | id)").fit(reml=True, fixed={"scale": 0})
    np.testing.assert_allclose(straight.loglik, line.fit(reml=True).loglik, rtol=1e-10)


def test_drop1_offers_the_terms_and_keeps_the_levels_of_curves():
    model = gzt.Model("y ~ arm + s(t, by=arm, k=4) + shrink(site)", DATA, cluster="id")
    fit = model.fit()
    table = fit.drop1("mean")
    assert table["df"].to_dict() == {("mean", "s(t, by=arm, k=4)"): 4, ("mean", "shrink(site)"): 1}
    without = model.update(formula="y ~ arm + s(t, by=arm, k=4)").fit()
    np.testing.assert_allclose(table.loc[("mean", "shrink(site)"), "loglik"], without.loglik)
