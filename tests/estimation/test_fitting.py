import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from support import assert_same_fit, clustered, dense_model, fit_of, run_python

import bayes_gzt as gzt
from bayes_gzt.estimation.objective import Objective


def test_independence_is_least_squares():
    data = clustered()
    ols, model = (
        sm.OLS(data["y"], sm.add_constant(data["x"])).fit(),
        gzt.Model("y ~ x", data, cluster="id", correlation="~ 0"),
    )
    np.testing.assert_allclose(model.fit().loglik, ols.llf, rtol=1e-12)
    table = model.fit(reml=True).table().loc["mean"]
    np.testing.assert_allclose(
        table[["estimate", "se", "pvalue"]].T, [ols.params, ols.bse, ols.pvalues], rtol=1e-3
    )
    np.testing.assert_allclose(table["df"], ols.df_resid, rtol=1e-5)


def test_random_terms_of_balanced_data_start_at_their_maximum():
    fit = gzt.Model(
        "Reaction ~ Days + (Days | Subject)", gzt.datasets.sleepstudy(), cluster="Subject"
    ).fit()
    assert fit.optimizer.iterations == 0
    assert fit.loglik == pytest.approx(-875.9697, abs=1e-4)  # lme4, with REML = FALSE


def test_an_exchangeable_correlation_of_balanced_data_starts_at_its_maximum():
    data = gzt.datasets.sleepstudy()
    fit = gzt.Model("Reaction ~ Days", data, cluster="Subject", correlation="exchangeable()").fit()
    assert fit.optimizer.iterations == 0
    assert fit.loglik == pytest.approx(-897.0393, abs=1e-4)  # lme4's (1 | Subject), by ML


@pytest.mark.parametrize(
    ("formula", "correlation"),
    [("y ~ x", "~ gap(t)"), ("y ~ x + (1 | id)", "~ exponential(t, nugget=True)")],
)
def test_a_profiled_evaluation_is_a_plain_one_at_the_best_mean(formula, correlation):
    model = gzt.Model(formula, clustered(), cluster="id", variance="~ x", correlation=correlation)
    likelihood = model._design.likelihood
    phi = np.linspace(0.3, 0.1, likelihood.size)
    profiled = Objective(likelihood, reml=True, profiled=True).evaluate(phi)
    value, score = Objective(likelihood, reml=True).value_and_score(phi + profiled.shift)
    assert profiled.value == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(profiled.score, score, atol=1e-7)
    assert not profiled.score[likelihood.blocks["mean"]].any()


def test_without_iterations_reml_leaves_the_mean_where_it_starts():
    model = gzt.Model("y ~ x", clustered(), cluster="id")
    start = [1.0, 2.0, 0.5, 0.1]
    with pytest.warns(gzt.ConvergenceWarning):
        fit = model.fit(reml=True, start=start, max_iterations=0)
    np.testing.assert_allclose(fit.coef, start)


def test_the_log_link_is_the_gaussian_glm():
    data = clustered().assign(y=lambda d: d["y"] + 1)
    glm = sm.GLM(
        data["y"],
        sm.add_constant(data["x"]),
        sm.families.Gaussian(sm.families.links.Log()),
        offset=data["t"] / 9,
    ).fit(tol=1e-13)
    fit = fit_of(data, "y ~ x + offset(t / 9)", correlation="~ 0", link="log")
    np.testing.assert_allclose(fit.coef["mean"], glm.params, rtol=1e-6)
    np.testing.assert_allclose(fit.predict()["mean"], glm.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(
    "fixed",
    [
        None,
        {("correlation", "Intercept"): 0.5},
        {"mean": {"x": 2}, "gap(t)": 0},
        {"variance": [0, 0.1]},
    ],
)
def test_fixed_coefficients_against_a_general_optimiser(fixed):
    model = dense_model(clustered())
    fit = model.fit(fixed=fixed)
    free, theta = fit.se.notna().to_numpy(), fit.coef.to_numpy().copy()

    def loss(values):
        theta[free] = values
        value, score = model.loglik_and_score(theta)
        return -value, -score[free]

    best = optimize.minimize(loss, np.zeros(free.sum()), jac=True, method="BFGS")
    assert fit.converged and fit.n_params == free.sum()
    np.testing.assert_allclose(fit.coef[free], best.x, atol=1e-5)
    np.testing.assert_allclose(
        fit.cov().loc[free, free],
        np.linalg.inv(model.information(fit.coef)[np.ix_(free, free)]),
        rtol=1e-6,
        atol=1e-12,
    )
    assert fit.aic == -2 * fit.loglik + 2 * free.sum()
    assert fit.bic == pytest.approx(-2 * fit.loglik + np.log(40) * free.sum())


def test_everything_fixed_is_just_the_likelihood():
    model, theta = dense_model(clustered()), [3, 1, 0, 0, 0.2, 0]
    fit = model.fit(fixed=theta)
    assert fit.coef.tolist() == theta and fit.n_params == 0
    assert fit.loglik == pytest.approx(model.loglik_and_score(theta)[0])
    assert "Held fixed" in fit.summary()


@pytest.mark.parametrize(
    "start",
    [
        [0, 0, 0, 0, 0, 0],
        [50, -9, -12, 2, 1.5, 0],
        {"correlation": [-1, 0.3]},
        {("variance", "Intercept"): 20},
    ],
)
def test_poor_starts_reach_the_same_maximum(start):
    model = dense_model(clustered())
    assert_same_fit(model.fit(start=start), model.fit(), rtol=1e-4)


def test_several_starts_are_recorded_and_seeded():
    model = dense_model(clustered())
    fit = model.fit(starts=4)
    np.testing.assert_allclose(fit.optimizer.maxima, [fit.loglik] * 4, atol=1e-8)
    assert model.fit(starts=4).coef.equals(fit.coef)
    assert model.fit(start=fit.coef).optimizer.iterations == 0


@pytest.mark.parametrize("rho", [0.999999, -0.19])
def test_extreme_correlations_converge(rho):
    data = pd.DataFrame({"id": np.repeat(np.arange(300), 6)})
    alpha = np.log((1 + 5 * rho) / (1 - rho)) / 6
    data["y"] = gzt.Model("~ 1", data, cluster="id").simulate([1, 0, alpha], seed=1)
    fit = fit_of(data, "y ~ 1")
    assert fit.converged and (abs(fit.coef - [1, 0, alpha]) < 3 * fit.se).all()


def test_t_errors_are_recovered_better_by_the_t_family():
    data, truth = clustered(n=100, smallest=3), np.array([1, 1, 0, 0.5, 0.4, -0.1])
    source, errors = dense_model(data, family="t", df=3), []
    for seed in range(40):
        model = dense_model(data.assign(y=source.simulate(truth, seed)))
        errors.append(
            [
                (m.fit().coef.to_numpy()[3:6] - truth[3:]) ** 2
                for m in (model, model.update(family="t"))
            ]
        )
    gaussian, heavy = np.sqrt(np.mean(errors, axis=0))
    assert (heavy < 0.7 * gaussian).all()


def test_df_stops_at_its_limit_for_light_tails():
    data = clustered(n=100)
    data["y"] = np.random.default_rng(0).uniform(size=len(data))
    fit = fit_of(data, family="t")
    assert fit.converged and fit.df == pytest.approx(1000) and np.isnan(fit.se["family", "log_df"])
    assert "no heavier than Gaussian" in fit.summary()


def test_an_unfinished_fit_says_so():
    with pytest.warns(gzt.ConvergenceWarning, match="After 1 iteration the score is still"):
        fit = dense_model(clustered()).fit(max_iterations=1)
    assert not fit.converged and "NOT CONVERGED" in fit.summary()


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d.assign(y=5.0), {}, "no maximum.*constant"),
        (lambda d: d.assign(y=1 + 2 * d["x"]), {}, "no maximum.*exactly"),
        (
            lambda d: d.assign(y=d.groupby("id")["y"].transform("first")),
            {},
            "no maximum.*duplicated within",
        ),
        (
            lambda d: d.assign(g=d["g"].mask(d.index == 4, "z")),
            {"variance": "~ g"},
            r"no maximum.*g\[T.z\].*row 4",
        ),
        (lambda d: d.assign(y=-(d["y"] ** 2)), {"link": "log"}, "no response is positive"),
        (lambda d: d, {"formula": "~ x"}, "no response"),
    ],
)
def test_no_maximum_is_refused_at_once(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(change(clustered()), **options)


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: pd.concat([d, d[:9]]), {"correlation": "~ same(t)"}, "no maximum.*singular"),
        (
            lambda d: d.assign(y=d["y"].mask(d["g"] == "a", 1)),
            {"formula": "y ~ g", "variance": "~ g"},
            "no maximum.*shrinks to zero",
        ),
        (
            lambda d: d.assign(y=d["y"] - d.groupby("id")["y"].transform("mean")),
            {"formula": "y ~ 1"},
            "no maximum.*singular",
        ),
    ],
)
def test_no_maximum_found_on_the_way(change, options, message):
    with pytest.warns(gzt.ConvergenceWarning, match=message):
        fit = fit_of(change(clustered(smallest=2)), **options)
    assert not fit.converged and "NOT CONVERGED" in fit.summary()


def test_doubled_rows_warn_even_where_a_maximum_exists():
    with pytest.warns(gzt.GZTWarning, match="Every row is duplicated"):
        assert fit_of(pd.concat([clustered()] * 2)).converged


def test_too_few_clusters_for_the_model(sleep):
    few = sleep[sleep["Subject"] < 333]
    with pytest.warns(gzt.GZTWarning) as caught:
        fit = fit_of(
            few,
            "Reaction ~ 1",
            cluster="Subject",
            variance="~ C(Days)",
            correlation="~ 0 + pair(Days)",
        )
    assert not fit.converged
    assert "only 6 clusters" in str(caught[0].message) and "no maximum" in str(caught[1].message)
    with pytest.warns(gzt.GZTWarning) as caught:
        assert not fit_of(clustered().assign(id=1)).converged
    assert "only one cluster" in str(caught[0].message)


def test_visits_never_seen_together_are_named():
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 3), "v": np.tile([1, 2, 3], 60)})
    data["y"] = np.where(
        data["v"] == 1 + 2 * (data["id"] % 2), np.nan, np.random.default_rng(0).normal(size=180)
    )
    with pytest.warns(gzt.ConvergenceWarning, match=r"do not determine.*pair\(v\)\[1,3\]"):
        fit_of(data, "y ~ 1", correlation="~ 0 + pair(v)", missing="marginalize")


@pytest.mark.parametrize(
    "model_options, options, message",
    [
        ({"family": "t"}, {"reml": True}, "REML needs Gaussian"),
        ({"link": "log"}, {"reml": True}, "REML needs Gaussian"),
        ({}, {"reml": True, "priors": "default"}, "cannot be combined"),
        ({}, {"reml": True, "method": "map"}, "no REML"),
        ({}, {"reml": True, "fixed": {"mean": 1}}, "offset"),
        ({}, {"method": "scorring"}, "Did you mean 'scoring'"),
        ({}, {"REML": True}, "Did you mean 'reml'"),
        ({}, {"fixed": {"x": 1}}, "More than one part"),
        ({}, {"fixed": {("correlation", "gap(T)"): 1}}, r"Did you mean 'gap\(t\)'"),
        ({}, {"fixed": {"correlation": 50}}, "−∞ at the starting values"),
        ({}, {"starts": 0}, "at least 1"),
    ],
)
def test_refused_options(model_options, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dense_model(clustered(), **model_options).fit(**options)


def test_the_summary(sleep_fit):
    assert sleep_fit.summary().splitlines()[2:16] == [
        "Mean                 Reaction ~ Days",
        "Variance             ~ Days",
        "Correlation          ~ gap(Days)",
        "Family               Gaussian errors, identity link",
        "Data                 180 rows in 18 clusters of Subject (size 10)",
        "Log-likelihood       -867.518, AIC 1747.04, BIC 1752.38",
        "Fitted correlations  0.155 to 0.772, median 0.618",
        "Standard errors      Fisher information; 95% intervals",
        "",
        "             estimate       se  statistic    df   pvalue    lower     upper",
        "Mean",
        "  Intercept     255.6    6.730      37.97  30.6   <1e-16    241.8     269.3",
        "  Days          10.05    1.475       6.81  27.9  2.1e-07    7.024     13.07",
        "Log-variance",
    ]
    assert "<td>255.6</td>" in sleep_fit.summary()._repr_html_()


def test_fitting_imports_no_pymc_and_changes_no_setting():
    code = """
import os, sys, warnings
import numpy as np
before = dict(os.environ), np.geterr()
import bayes_gzt as gzt
model = gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject")
repr(model), model.fit().summary(), model.fit(priors="default").se
assert before == (dict(os.environ), np.geterr())
print([name for name in ("pymc", "pytensor", "arviz", "matplotlib") if name in sys.modules])
"""
    assert run_python(code).strip() == "[]"
