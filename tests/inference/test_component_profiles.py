"""Profile intervals of standard deviations and correlations, on the boundary and off it."""

import json

import numpy as np
import pandas as pd
import pytest
from peer_data import growth
from scipy import linalg, optimize, stats

import bayes_gzt as gzt
from bayes_gzt.cli import main

SLOPE, TIMES, CUT = "y ~ t + (t | id)", np.arange(4.0), stats.chi2.ppf(0.95, 1)
LIMITS = ["lower", "upper"]
MIXTURE = 5.138  # the 95% point of χ²₁ and χ²₂, mixed equally


def balanced(seed, shared):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(15), 4), "t": np.tile(TIMES, 15)})
    return data.assign(y=rng.normal(size=60) + shared * rng.normal(size=15)[data["id"]])


def dense_deviance(data, covariance, reml):
    """In a balanced design whose mean has the columns of Z, β is that of least squares."""
    y, x = data["y"].to_numpy().reshape(15, 4), np.vander(TIMES, 2, increasing=True)
    e, precision = y - x @ np.linalg.lstsq(x, y.mean(0))[0], np.linalg.inv(covariance)
    deviance = 15 * np.linalg.slogdet(covariance)[1] + np.vdot(e @ precision, e)
    return deviance + reml * np.linalg.slogdet(x.T @ precision @ x)[1]


def least(data, reml, held=None, value=None):
    """Over both sds, their correlation and the residual sd; a fifth to hold is the icc."""

    def deviance(p):
        p = np.where(np.arange(4) == held, value, p).astype(float)
        z = np.vander(TIMES, 2, increasing=True) * p[:2]
        shared = z @ [[1, p[2]], [p[2], 1]] @ z.T
        if held == 4:
            shared *= value / (1 - value) * p[3] ** 2 / max(np.diag(shared).mean(), 1e-300)
        return dense_deviance(data, shared + p[3] ** 2 * np.eye(4), reml)

    bounds = [(0, 9), (0, 9), (-1, 1), (0.1, 9)]
    options = {"bounds": bounds, "method": "L-BFGS-B", "tol": 1e-13}
    return min(optimize.minimize(deviance, [0.6, 0.3, r, 1], **options).fun for r in (-0.8, 0.8))


@pytest.mark.parametrize(
    "seed, shared, reml, singular",
    [
        (0, 0, False, False),
        (1, 1, False, True),
        (2, 0, True, True),
        (3, 1, True, True),
        (1, np.tile(1 + TIMES / 2, 15), True, False),
    ],
)
def test_each_end_is_that_of_a_dense_profile(seed, shared, reml, singular):
    data = balanced(seed, shared)
    fit = gzt.Model(SLOPE, data, cluster="id").fit(reml=reml)
    found, best = fit.components(method="profile"), least(data, reml)
    assert found["boundary"].any() == singular
    for i, ends in enumerate(found[LIMITS].to_numpy()):
        for end in ends:
            rise = least(data, reml, i, end) - best
            assert rise < MIXTURE if end in (0, -1, 1) else abs(rise - CUT) < 1e-3
        if i < 2:
            assert (ends[0] == 0) == (least(data, reml, i, 0) - best < MIXTURE)
    if singular:  # then all but the residual sd have them unasked
        same = found.index != "sd(residual)"
        pd.testing.assert_frame_equal(fit.components()[same], found[same])
        assert fit.table().loc["random", LIMITS].isna().all(axis=None)


def test_the_sleep_study_has_the_intervals_of_lme4():
    """confint(lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)), lme4 1.1-31."""
    data = gzt.datasets.sleepstudy()
    fit = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject").fit()
    theirs = [[14.38148, 37.71602], [3.801165, 8.753367], [-0.4815, 0.684986], [22.89827, 28.858]]
    np.testing.assert_allclose(fit.components(method="profile")[LIMITS][:4], theirs, rtol=1e-4)


def test_the_intraclass_correlation_of_a_variance_of_zero():
    data = balanced(2, 0)
    found = gzt.Model("y ~ t + (1 | id)", data, cluster="id").fit().components().loc["icc(id)"]

    def deviance(icc):
        matrix = icc + (1 - icc) * np.eye(4)
        return optimize.minimize_scalar(lambda v: dense_deviance(data, np.exp(v) * matrix, 0)).fun

    assert found[["estimate", "lower", "boundary"]].tolist() == [0, 0, True]
    np.testing.assert_allclose(deviance(found["upper"]) - deviance(0), CUT, atol=1e-4)


def test_a_lag_that_depends_on_two_partial_correlations():
    data = balanced(1, 1).query("t < 3")
    fit = gzt.Model("y ~ 1", data, cluster="id", correlation="~ toeplitz(t)").fit()
    y, found = data["y"].to_numpy().reshape(15, 3), fit.components(method="profile")
    for end in found.loc["rho(lag 2)", LIMITS]:

        def minus(p, end=end):
            matrix = np.exp(p[1]) * linalg.toeplitz(
                [1, np.sqrt((1 + end) / 2) * np.tanh(p[2]), end]
            )
            return -stats.multivariate_normal(np.full(3, p[0]), matrix).logpdf(y).sum()

        rise = 2 * (fit.loglik + optimize.minimize(minus, np.zeros(3)).fun)
        np.testing.assert_allclose(rise, CUT, atol=1e-4)


def test_units_and_origins_do_not_matter():
    data = balanced(1, 1)
    plain, moved = (
        gzt.Model(SLOPE, each, cluster="id").fit().components().filter(regex=r"sd\(t|icc", axis=0)
        for each in (data, data.assign(y=1e5 * data["y"], t=2020 + data["t"] / 100))
    )
    np.testing.assert_allclose(moved[LIMITS], plain[LIMITS] * np.c_[[1e7, 1]], rtol=1e-3)


def test_what_is_held_has_no_interval_and_stays_held():
    model = gzt.Model(SLOPE, growth(), cluster="id")
    held = model.fit(fixed={("random", "cholesky(t, Intercept | id)"): 0}).components(
        method="profile"
    )
    apart = model.update(formula="y ~ t + (t || id)").fit().components(method="profile")
    assert held.loc["cor(Intercept, t | id)", LIMITS].isna().all()
    np.testing.assert_allclose(held.loc[apart.index, LIMITS], apart[LIMITS], rtol=1e-4)


def test_a_profile_takes_neither_priors_nor_a_kind_of_error():
    model = gzt.Model("y ~ t + (1 | id)", balanced(1, 1), cluster="id")
    with pytest.raises(ValueError, match="Drop cov="):
        model.fit().components(method="profile", cov="cr0")
    with pytest.raises(ValueError, match="has priors"):
        model.fit(priors="default").components(method="profile")
    with pytest.raises(ValueError, match="Did you mean 'profile'"):
        model.fit().components(method="profiles")


def test_the_command_line_and_the_report(tmp_path, capsys):
    data = balanced(1, 1)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    fit = gzt.Model(SLOPE, data, cluster="id").fit()
    expected = fit.components(method="profile")
    command = ["fit", str(path), "--formula", SLOPE, "--cluster", "id", "--profile"]
    assert main([*command, "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["components"])
    np.testing.assert_allclose(found[LIMITS], expected[LIMITS], rtol=1e-5)
    assert main([*command, "--report", str(page := tmp_path / "page.html")]) == 0
    assert f"{expected.loc['sd(residual)', 'upper']:.4g}" in capsys.readouterr().out.split("%")[-1]
    assert f" to {expected.loc['sd(t | id)', 'upper']:.2f}<" in page.read_text()


def test_three_effects_of_rank_two_are_marked_and_profiled():
    data = balanced(0, 0)
    effects = np.random.default_rng(1).normal(size=(15, 2))[data["id"]]
    loads = np.array([[2, 0], [0, 2], [2, 2], [2, 2]])[data["t"].astype(int)]
    noise = data.groupby("id")["y"].transform("first") * np.tile([0, 0, 0.5, -0.5], 15)
    data["y"] = (effects * loads).sum(1) + noise
    data["f"] = data["t"].clip(upper=2).astype(str)
    found = gzt.Model("y ~ 1 + (0 + C(f) | id)", data, cluster="id").fit().components()
    r = found["estimate"].filter(like="cor(")
    assert (r.abs() < 0.99).all() and abs(1 + 2 * r.prod() - (r**2).sum()) < 1e-9
    assert found.index[found["boundary"]].equals(r.index) and found.notna().all(axis=None)


def test_the_summary_points_to_profiles_near_the_boundary():
    data = balanced(2, 0)
    between = data.groupby("id")["y"].transform("mean")
    for ratio, said in [(1.05, True), (5, False)]:  # of the two mean squares
        within = data["y"] - between
        size = np.sqrt(ratio * (within**2).sum() / 45 / (between.var() * 59 / 14))
        fit = gzt.Model(
            "y ~ 1 + (1 | id)", data.assign(y=within + size * between), cluster="id"
        ).fit(reml=True)
        assert any('method="profile"' in note for note in fit.summary().content.notes) == said


def test_degrees_of_freedom_that_may_be_infinite():
    found = gzt.Model("y ~ t + (1 | id)", balanced(3, 1), cluster="id", family="t").fit()
    df = found.components(method="profile").loc["df"]
    assert 1 < df["lower"] < df["estimate"] and df["upper"] == np.inf


def test_counts_with_no_dispersion_and_a_correlation_near_its_least():
    data = balanced(0, 0).assign(y=np.random.default_rng(1).binomial(12, 0.25, 60))
    model = gzt.Model("y ~ 1", data, cluster="id", family="negbin", correlation="~ exchangeable()")
    fit = model.fit()
    spread, rho = (row for _, row in fit.components(method="profile").iterrows())
    assert spread[["estimate", "lower", "boundary"]].tolist() == [0, 0, True]
    for held in {"variance": np.log(spread["upper"])}, {"structure": np.arctanh(rho["lower"])}:
        assert 2 * (fit.loglik - model.fit(fixed=held).loglik) == pytest.approx(CUT, abs=1e-3)


@pytest.mark.slow
def test_a_structure_that_could_stand_in_for_the_random_intercept():
    data = balanced(3, 1).assign(g=lambda d: d["id"] % 2)
    plain = gzt.Model("y ~ t * g + (t | id)", data, cluster="id")
    found = plain.update(correlation="~ exponential(t, nugget=True)").fit(reml=True).components()
    assert found.loc[["range", "nugget"], LIMITS].to_numpy().tolist() == [[0, np.inf], [0, 1]]
    name = "sd(Intercept | id)"
    upper = plain.fit(reml=True).components().loc[name, "upper"]
    assert found.loc[name, "lower"] == 0 and upper - 1e-5 < found.loc[name, "upper"] < 1.1 * upper
