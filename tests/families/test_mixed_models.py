"""Random effects that are integrated numerically, against brute force and against R."""

import warnings

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from scipy import special, stats
from support import central_differences, correlation_from, reference

import bayes_gzt as gzt

DATA = grouped()
BINARY = {"family": "bernoulli"}

MODELS = {
    "intercept": ("event ~ x + (1 | id)", BINARY),
    "cloglog slope": ("event ~ x + (x | id)", BINARY | {"link": "cloglog"}),
    "three levels": ("count ~ x + (1 | site/id/g)", {"family": "poisson"}),
    "slope over intercept": ("count ~ x + (x | id) + (1 | id:g)", {"family": "negbin1"}),
    "crossed within": ("event ~ x + (1 | site:id) + (1 | site:t)", BINARY | {"cluster": "site"}),
    "crossed across": ("count ~ x + (x | id) + (x | item)", {"family": "negbin"}),
    "ordinal": ("level ~ x + (1 | id)", {"family": "ordinal", "variance": "~ x"}),
    "beta-binomial": ("successes ~ x + (1 | id)", {"family": "betabinomial", "trials": 6}),
    "beta": ("share ~ x + (1 | id)", {"family": "beta", "variance": "~ 1 + (1 | id)"}),
    "censored": ("floored ~ x + (x || id)", {"censored": "side"}),
    "zeros": ("sparse_count ~ x + (1 | id)", {"family": "negbin", "zero": "~ x + (1 | id)"}),
    "hurdle": ("sparse_amount ~ x + (1 | id)", {"family": "gamma", "hurdle": "~ (1 | id)"}),
    "own variance": ("y ~ x + (1 | id)", {"variance": "~ x + (x | id)", "correlation": "~ ar1(t)"}),
    "own variance alone": ("y ~ x", {"variance": "~ 1 + (1 | id)"}),
    "t": ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | id)", "family": "t"}),
    "own correlation": ("y ~ x", {"correlation": "~ gap(t) + (gap(t) | id)"}),
    "on a structure": ("y ~ x", {"correlation": "~ ar1(t) + (0 + same(g) | id)"}),
    "sites' variances": ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | site)", "cluster": "id"}),
    "sites' correlations": ("y ~ x", {"correlation": "~ 1 + (1 | site)", "cluster": "id"}),
    "items and variances": ("y ~ x + (1 | id) + (1 | item)", {"variance": "~ 1 + (1 | id)"}),
    "t with items": ("y ~ x + (1 | id) + (1 | item)", {"family": "t", "df": 5}),
    "copula": ("count ~ x + (1 | id)", {"family": "poisson", "correlation": "~ ar1(t)"}),
    "copula, exact": ("amount ~ x + (1 | id)", {"family": "gamma", "correlation": "~ gap(t)"}),
}


def some_point(model):
    """Coefficients with nothing special about them."""
    rng = np.random.default_rng(1)
    theta = pd.Series(0.15 * rng.standard_normal(len(model.terms)), model.terms)
    for part, term in model.terms:
        if term.startswith("sd("):
            theta[part, term] = 0.1 if "correlation" in term else 0.7
        elif part == "correlation":
            theta[part, term] /= 2
    if "family" in theta and len(theta["family"]) > 1:
        theta["family"] = np.linspace(-1, 2, len(theta["family"]))
    elif "family" in theta:
        theta["family"] = 1.7
    return theta.to_numpy()


def laplace_only(options, formula):
    return "item" in formula or "site" in str(options.get("variance")) + str(
        options.get("correlation")
    )


@pytest.mark.parametrize("points", [1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_the_score_is_the_slope_of_the_approximation_itself(name, points):
    formula, options = MODELS[name]
    if laplace_only(options, formula) and points > 1:
        with pytest.raises(ValueError, match="Laplace's method, which is points=1"):
            gzt.Model(formula, DATA, **options, points=points)
        return
    model = gzt.Model(formula, DATA, **options, points=points)
    theta = some_point(model)
    directions = np.random.default_rng(2).standard_normal((len(theta), 2))
    slopes = central_differences(
        lambda step: model.loglik_and_score(theta + directions @ step)[0], np.zeros(2), 1e-4
    )
    np.testing.assert_allclose(model.loglik_and_score(theta)[1] @ directions, slopes, 2e-5, 2e-5)


GRID = np.linspace(-6, 6, 61)
WEIGHTS = special.softmax(-(GRID**2) / 2)


def test_nested_effects_equal_a_grid_level_by_level():
    model = gzt.Model("count ~ x + (1 | id/g)", DATA, family="poisson", points=15)
    total = 0
    for _, subject in DATA.groupby("id"):
        given_subject = 1
        for _, rows in subject.groupby("g"):
            eta = 0.2 + 0.4 * rows["x"].to_numpy() + 0.8 * GRID[:, None, None] + 0.5 * GRID[:, None]
            given_subject *= stats.poisson.pmf(rows["count"], np.exp(eta)).prod(-1) @ WEIGHTS
        total += np.log(given_subject @ WEIGHTS)
    assert model.loglik_and_score([0.2, 0.4, 0.8, 0.5])[0] == pytest.approx(total, abs=1e-3)


def test_the_kernel_for_logistic_rows_equals_the_general_route():
    formula = "event ~ x + (x | id) + (1 | id:g)"
    theta = [0.2, 3.0, 9.0, -2.0, 4.0, 1.5]
    quick, general = (
        gzt.Model(formula, DATA, points=5, **options).loglik_and_score(theta)
        for options in (BINARY, {"family": "binomial", "trials": 1})
    )
    assert quick[0] == pytest.approx(general[0], abs=1e-9)
    np.testing.assert_allclose(quick[1], general[1], atol=1e-8)


def test_many_effects_crossed_in_a_cluster_equal_the_closed_form_of_gaussian_rows():
    """With nothing censored the integral is exact at any points, so this holds the algebra."""
    data = grouped(n=14, m=7).assign(site=lambda d: d["id"] % 2, side="none")
    formula = "y ~ x + (1 | site:id) + (x | site:t)"
    theta = [0.2, 0.4, -0.1, 0.8, 0.5, 0.2, 0.3]
    exact = gzt.Model(formula, data, cluster="site").loglik_and_score(theta)
    for points in (1, 3):
        model = gzt.Model(formula, data, cluster="site", censored="side", points=points)
        value, score = model.loglik_and_score(theta)
        assert value == pytest.approx(exact[0], abs=1e-6)
        np.testing.assert_allclose(score, exact[1], atol=1e-5)


@pytest.mark.slow
def test_sobol_points_equal_plain_monte_carlo_for_crossed_binary_rows():
    data = grouped(n=14, m=7).assign(site=lambda d: d["id"] % 2)
    formula = "event ~ x + (1 | site:id) + (1 | site:t)"
    rng = np.random.default_rng(0)
    total = 0
    for _, rows in data.groupby("site"):
        table = rows.pivot(index="id", columns="t")
        sign, x = 2 * table["event"].to_numpy() - 1, table["x"].to_numpy()
        of_times = rng.standard_normal((20_000, 1, 1, 7))
        eta = 0.2 + 0.4 * x + 0.5 * of_times + 1.2 * GRID[::2, None, None]
        given_times = special.softmax(-(GRID[::2] ** 2) / 2) @ special.expit(sign * eta).prod(-1)
        total += np.log(given_times.prod(-1).mean())
    values = [
        gzt.Model(formula, data, cluster="site", points=k, **BINARY).loglik_and_score(
            [0.2, 0.4, 1.2, 0.5]
        )[0]
        for k in (1, 7)
    ]
    assert abs(values[1] - total) < 0.03 < abs(values[0] - total) / 3


def test_a_copula_given_the_effects_equals_brute_force():
    data = grouped(n=5, m=3)
    model = gzt.Model("event ~ x + (1 | id)", data, correlation="~ ar1(t)", points=21, **BINARY)
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    nodes, weights = special.roots_hermitenorm(15)
    total = 0
    for _, rows in data.sort_values("t").groupby("id"):
        sign = 2 * rows["event"].to_numpy() - 1
        eta = 0.2 + 0.4 * rows["x"].to_numpy() + 1.1 * nodes[:, None]
        normal = stats.multivariate_normal(cov=0.6**lags * np.outer(sign, sign), seed=0)
        total += np.log(
            normal.cdf(special.ndtri(special.expit(sign * eta))) @ weights / weights.sum()
        )
    theta = {"mean": [0.2, 0.4], "structure": np.arctanh(0.6), "random": 1.1}
    assert model.loglik_and_score(theta)[0] == pytest.approx(total, abs=2e-3)


def test_a_slope_in_the_correlation_beside_a_random_intercept_equals_a_grid():
    model = gzt.Model("y ~ x + (1 | id)", DATA, correlation="~ gap(t) + (0 + same(g) | id)")
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    same = np.equal.outer(np.arange(4) // 2, np.arange(4) // 2)
    residuals = DATA.assign(e=DATA["y"] - 0.2 - 0.4 * DATA["x"]).pivot(index="id", columns="t")["e"]
    densities = [
        stats.multivariate_normal.pdf(
            residuals, cov=0.64 + np.exp(0.1) * correlation_from(0.2 - 0.1 * lags + 0.3 * u * same)
        )
        for u in GRID
    ]
    theta = [0.2, 0.4, 0.1, 0.2, -0.1, 0.8, 0.3]
    expected = np.log(WEIGHTS @ densities).sum()
    assert model.loglik_and_score(theta)[0] == pytest.approx(expected, abs=1e-4)


def test_crossed_counts_equal_a_dense_laplace_approximation():
    model = gzt.Model("count ~ x + (1 | id) + (1 | item)", DATA, family="poisson")
    a = np.hstack([0.8 * pd.get_dummies(DATA["id"]), 0.5 * pd.get_dummies(DATA["item"])]) * 1.0
    u = np.zeros(a.shape[1])
    for _ in range(50):
        mean = np.exp(0.2 + 0.4 * DATA["x"].to_numpy() + a @ u)
        precision = np.eye(len(u)) + a.T * mean @ a
        u = u + np.linalg.solve(precision, a.T @ (DATA["count"] - mean) - u).clip(-1, 1)
    expected = stats.poisson.logpmf(DATA["count"], mean).sum() - u @ u / 2
    expected -= np.linalg.slogdet(precision)[1] / 2
    assert model.loglik_and_score([0.2, 0.4, 0.8, 0.5])[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "clusters"),
    [
        ("count ~ x + (1 | id) + (1 | item)", ("id", "item")),
        ("count ~ x + (1 | site) + (1 | id)", ("site", "id")),
    ],
)
def test_the_choice_of_cluster_does_not_change_independent_rows(formula, clusters):
    values = [
        gzt.Model(formula, DATA, family="poisson", cluster=cluster).loglik_and_score([0, 1, 1, 0.5])
        for cluster in (*clusters, None)
    ]
    for value, score in values[1:]:
        assert value == pytest.approx(values[0][0], abs=1e-8)
        np.testing.assert_allclose(score, values[0][1], atol=1e-7)


def test_neither_row_order_nor_threads_change_a_fit(monkeypatch):
    data = grouped(n=150, m=4)
    fits = []
    for threads, rows in (("1", data), ("2", data), ("2", data.sample(frac=1, random_state=1))):
        monkeypatch.setenv("BAYES_GZT_THREADS", threads)
        fits.append(gzt.Model("event ~ x + (x | id)", rows, points=21, **BINARY).fit())
    assert fits[0].loglik == fits[1].loglik
    np.testing.assert_array_equal(fits[0].coef, fits[1].coef)
    assert fits[2].loglik == pytest.approx(fits[0].loglik, abs=1e-9)
    np.testing.assert_allclose(fits[2].coef, fits[0].coef, atol=1e-8)


def test_a_fit_refines_its_rule_and_warns_of_a_coarse_one_that_was_asked_for():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(150), 6), "x": rng.normal(size=900)})
    data["y"] = 1 * (data["x"] - 2 + 6 * rng.normal(size=150)[data["id"]] > rng.logistic(size=900))
    model = gzt.Model("y ~ x + (1 | id)", data, **BINARY)
    fit = model.fit()
    truth = model.update(points=200).loglik_and_score(fit.coef.to_numpy())[0]
    assert fit.integration.points > 15
    assert abs(fit.loglik - truth) < 0.03
    with pytest.warns(UserWarning, match="Laplace's method; error about .* Remove points="):
        assert model.update(points=1).fit().integration.loglik_error > 1
    # The points that a fit chose are no choice of the user's, and do not go on to another model.
    assert fit.model.update(formula="y ~ x").fit().converged


def test_a_variance_of_zero_is_a_boundary_with_the_plain_models_likelihood():
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 4), "y": np.tile([0, 1, 1, 0], 20)})
    fit = gzt.Model("y ~ 1 + (1 | id)", data, **BINARY).fit()
    assert fit.converged
    assert fit.coef["random"].iloc[0] == 0
    assert fit.loglik == pytest.approx(80 * np.log(0.5))


def test_draws_have_the_moments_of_a_lognormal_poisson():
    data = pd.DataFrame({"id": np.repeat(np.arange(2000), 2)})
    model = gzt.Model("~ 1 + (1 | id)", data, family="poisson")
    y = model.simulate([0.5, 0.4], seed=1, size=10).to_numpy().reshape(2000, 2, 10)
    mean = np.exp(0.5 + 0.08)
    assert y.mean() == pytest.approx(mean, rel=0.02)
    between = np.mean((y[:, 0] - mean) * (y[:, 1] - mean))
    assert between == pytest.approx(mean**2 * np.expm1(0.16), rel=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("event ~ x + (x | id)", BINARY | {"points": 512}, "along each axis .* at most 200"),
        ("event ~ x", BINARY | {"variance": "~ (1 | id)"}, "variance= has nothing to model"),
        ("y ~ x + (1 | id)", {"points": 5}, "need no points="),
        ("y ~ x", {"correlation": "~ (1 | id:g)", "cluster": "id"}, "several groups within"),
        ("y ~ x", {"correlation": "~ (x | id)"}, "describes pairs of rows"),
        ("y ~ x + (1 | id) + (1 | item)", {"family": "t", "link": "log"}, "log of the response"),
    ],
)
def test_what_cannot_work_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        gzt.Model(formula, DATA, **options)


def test_a_copula_beside_random_terms_has_a_limit_on_its_clusters():
    data = grouped(n=3, m=51)
    with pytest.raises(ValueError, match="beside random terms, the limit is 50"):
        gzt.Model("event ~ x + (1 | id)", data, correlation="~ ar1(t)", **BINARY)


def fit_of_case(shared, case, **options):
    arguments = dict(case["model"]) | options
    data = pd.read_csv(shared / "data" / case["file"])
    with warnings.catch_warnings():
        if options.get("points") == 1:
            warnings.filterwarnings("ignore", "The likelihood is integrated with Laplace")
        return gzt.Model(arguments.pop("formula"), data, **arguments).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", ["cbpp", "grouseticks", "owls", "epil", "toenail", "guimmun", "wine"]
)
def test_fits_equal_those_of_glmer_glmmtmb_and_clmm(shared, data):
    cases = {name: case for name, case in reference("glmm").items() if name.startswith(data)}
    assert cases
    for name, case in cases.items():
        exact = case["kind"] == "exact"
        fit = fit_of_case(shared, case, **({} if exact else {"points": 1}))
        assert fit.converged, name
        assert fit.n_params == case["n_params"], name
        assert abs(fit.loglik - case["loglik"]) < (0.05 if exact else 0.01), name
        if name == "toenail_2_exact":
            continue  # see the next test
        # R spells the terms otherwise, and orders some otherwise.
        table = fit.table().loc["mean"].sort_values("estimate")
        theirs = [c["estimate"] if isinstance(c, dict) else c for c in case["mean"].values()]
        assert np.abs((table["estimate"] - np.sort(theirs)) / table["se"]).max() < 0.02, name


@pytest.mark.slow
def test_toenails_slope_is_at_the_maximum_of_a_plain_grid(shared):
    """The reference's own estimates are 0.001 below that maximum, which is 0.04 standard errors."""
    case = reference("glmm")["toenail_2_exact"]
    fit = fit_of_case(shared, case)
    data = pd.read_csv(shared / "data" / case["file"]).sort_values("id", kind="stable")
    treated = 1.0 * (data["treatment"] == "terbinafine").to_numpy()
    time, sign = data["time"].to_numpy(), 2 * data["y"].to_numpy() - 1
    x = np.column_stack([1 + 0 * time, treated, time, treated * time])
    axis = np.linspace(-5.5, 5.5, 111)
    u, v = (values.ravel() for values in np.meshgrid(axis, axis))
    weights = special.softmax(-(u**2 + v**2) / 2)
    first, mixed, second = fit.coef["random"]
    score, value = np.zeros(4), 0
    for rows in data.groupby("id").indices.values():
        eta = (x[rows] @ fit.coef["mean"].to_numpy())[:, None] + first * u
        eta = eta + np.outer(time[rows], mixed * u + second * v)
        chances = special.expit(sign[rows, None] * eta)
        joint = chances.prod(0) * weights
        value += np.log(joint.sum())
        score += (sign[rows] * ((1 - chances) @ joint)) @ x[rows] / joint.sum()
    assert fit.loglik == pytest.approx(value, abs=0.005)
    assert value > case["loglik"]
    covariance = np.asarray(fit.cov())[:4, :4]
    assert np.abs(covariance @ score / np.sqrt(np.diag(covariance))).max() < 0.01


@pytest.mark.parametrize("name", ["sleep_scale", "orthodont_coupling"])
def test_each_subjects_own_variance_and_correlation_equal_a_fine_grid(shared, name):
    case = reference("local_effects")[name]
    fit = fit_of_case(shared, case)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    np.testing.assert_allclose(fit.coef["mean"], case["mean"], rtol=1e-3)
    sd = case.get("sd_in_variance") or case["sd_in_correlation"]
    assert fit.coef["random"].iloc[-1] == pytest.approx(sd, abs=2e-3)
