"""The likelihood of the copula families, against R, SciPy and exact quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from copula_data import KINDS, arguments, responses
from scipy import integrate, special, stats
from support import ROOT, central_differences, reference

import bayes_gzt as gzt

PEERS = json.loads((ROOT / "tests" / "peers" / "families.json").read_text())


@pytest.mark.parametrize("peer", PEERS, ids=lambda p: f"{p['response']}-{p['arguments']['link']}")
def test_independent_rows_give_the_fit_of_r(peer):
    options = arguments(peer["response"], correlation="~ 0", **peer["arguments"])
    fit = gzt.Model(data=responses(), **options).fit()
    assert fit.converged and fit.integration.points == 0
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert np.abs((fit.coef - peer["estimate"]) / peer["se"]).max() < 1e-4
    np.testing.assert_allclose(fit.se, peer["se"], rtol=1e-4)


@pytest.mark.parametrize("general", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["ohio", "toenail", "epil", "koch"])
def test_the_exchangeable_references(shared, name, general):
    """A pair term that is held at zero sends the same model through the general integrator."""
    entry = reference("copula")[name]
    data, options = pd.read_csv(shared / "data" / entry["file"]), dict(entry["model"])
    data["place"] = data.groupby(options["cluster"]).cumcount()
    options["correlation"] += " + gap(place)" * general
    fit = gzt.Model(data=data, **options).fit(fixed={"correlation": 0} if general else None)
    assert bool(fit.integration.points) == general
    assert abs(fit.loglik - entry["loglik"]) < max(4 * fit.integration.loglik_error, 1e-5) < 0.1
    errors = (fit.coef["mean"] - entry["mean"]) / entry["mean_observed_se"]
    rho = (np.tanh(fit.coef["structure"].item()) - entry["rho"]) / entry["rho_se"]
    assert max(np.abs(errors).max(), abs(rho)) < (0.01 if general else 1e-4)
    np.testing.assert_allclose(fit.se["mean"], entry["mean_observed_se"], rtol=1e-3)


def margins(name, data):
    """Coefficients, each row's distribution under them, and the limits that its response gives."""
    eta, y = 0.1 + 0.4 * data["x"] - 0.2 * (data["arm"] == "b"), data[name]
    theta, p, mean = {"mean": [0.1, 0.4, -0.2]}, special.expit(eta), np.exp(eta)
    if name == "grade":
        cuts = np.array([-np.inf, -1, 0.2, 1, np.inf])
        below = special.expit(cuts[[y - 1, y]] - eta.to_numpy() + 0.1)
        return {"mean": [0.4, -0.2], "family": cuts[1:-1]}, special.ndtri(below), 0 * y
    each = {
        "event": stats.bernoulli(p),
        "successes": stats.binom(data["n"], p),
        "count": stats.poisson(mean * data["exposure"]),
        "wide": stats.nbinom(np.e, np.e / (np.e + mean)),
        "amount": stats.gamma(np.e, scale=mean / np.e),
        "share": stats.beta(np.e * p, np.e * (1 - p)),
        "level": stats.norm(eta, np.exp(-0.5)),
    }[name]
    theta |= {"variance": -1} if name in ("wide", "amount", "share", "level") else {}
    if not hasattr(each.dist, "pdf"):
        return theta, -special.ndtri(each.sf([y - 1, y])), 0 * y
    z = -special.ndtri(each.sf(y))
    side = data["side"] if name == "level" else np.full(len(y), "none")
    limits = np.array([np.where(side == "left", -np.inf, z), np.where(side == "right", np.inf, z)])
    return theta, limits, np.where(side == "none", each.logpdf(y) - stats.norm.logpdf(z), 0)


def scipy_rectangle(lower, upper, r):
    """The density of the rows whose limits are equal, times the others' probability given them."""
    known, value, mean = lower == upper, 0.0, np.zeros(len(r))
    if known.any():
        value = stats.multivariate_normal(cov=r[np.ix_(known, known)]).logpdf(lower[known])
        weights = np.linalg.solve(r[np.ix_(known, known)], r[known])
        mean, r = lower[known] @ weights, r - r[:, known] @ weights
    if known.all():
        return value
    limits = {"x": (upper - mean)[~known], "lower_limit": (lower - mean)[~known]}
    options = {"cov": r[np.ix_(~known, ~known)], "maxpts": 20_000, "abseps": 1e-12, "releps": 1e-6}
    return value + np.log(stats.multivariate_normal.cdf(**limits, **options, rng=0))


CORRELATIONS = {
    "~ ar1(t)": {"structure": 0.7},
    "~ exchangeable()": {"structure": -0.2},
    "~ gap(t) + arm": {"correlation": [0.6, -0.25, 0.2]},
}


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("name", KINDS)
def test_the_likelihood_is_scipys(name, correlation):
    data = responses().query("id < 6")
    theta, limits, stretch = margins(name, data)
    theta |= CORRELATIONS[correlation]
    model = gzt.Model(data=data, **arguments(name, correlation=correlation, points=4096))
    expected = np.sum(stretch)
    for rows in data.groupby("id").indices.values():
        gaps = np.abs(np.subtract.outer(*[data["t"].to_numpy()[rows]] * 2))
        r = np.tanh(0.7) ** gaps if "ar1" in correlation else np.where(gaps, np.tanh(-0.2), 1)
        if "gap" in correlation:
            gamma = 0.6 - 0.25 * gaps + 0.2 * (data["arm"].iloc[rows[0]] == "b")
            r = gzt.inverse(gamma[np.triu_indices(len(rows), 1)])
        expected += scipy_rectangle(*np.asarray(limits)[:, rows], r)
    assert model.loglik_and_score(theta)[0] == pytest.approx(expected, abs=2e-3)


def log_normal(z):
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_interval(lower, upper):
    lower, upper = np.where(lower + upper > 0, [-upper, -lower], [lower, upper])
    return special.log_ndtr(upper) + np.log(
        -np.expm1(np.subtract(*special.log_ndtr([lower, upper])))
    )


def log_integral(function, low, high):
    grid = np.linspace(low, high, 41)
    peak = max(map(function, grid))
    area = integrate.quad(lambda x: np.exp(function(x) - peak), low, high, points=grid[1:-1])[0]
    return peak + np.log(area)


def poisson_scores(counts, mean):
    """Limits from sums of the probabilities themselves, which do not underflow."""
    mass = stats.poisson.logpmf(np.arange(3000), mean)
    above = np.minimum(np.logaddexp.accumulate(mass[::-1])[::-1], 0)
    above[0] = 0
    return -special.ndtri_exp(above[[counts, counts + 1]])


@pytest.mark.parametrize("rho", [0.7, -0.4])
def test_a_count_of_500_at_a_mean_of_5(rho):
    data = pd.DataFrame({"id": 1, "t": [0, 1, 2], "y": [3, 500, 0]})
    limits, sd = poisson_scores(data["y"].to_numpy(), 5), np.sqrt(1 - rho**2)

    def given_the_middle(z):
        return log_normal(z) + log_interval(*(limits[:, [0, 2]] - rho * z) / sd).sum()

    model = gzt.Model("y ~ 1", data, cluster="id", family="poisson", correlation="~ ar1(t)")
    theta = np.array([np.log(5), np.arctanh(rho)])
    value, score = model.loglik_and_score(theta)
    assert value == pytest.approx(log_integral(given_the_middle, *limits[:, 1]), abs=5e-3)
    slopes = central_differences(lambda point: model.loglik_and_score(point)[0], theta)
    np.testing.assert_allclose(score, slopes, rtol=1e-6)
    alone = model.update(correlation="~ 0").loglik_and_score(theta[:1])[0]
    assert alone == pytest.approx(stats.poisson.logpmf(data["y"], 5).sum(), rel=1e-12)


@pytest.mark.parametrize("counts", [[3, 500, 0], [0] * 300, list(range(12)) * 40])
@pytest.mark.parametrize("rho", [0.05, 0.95])
def test_one_correlation_is_exact_for_any_cluster(counts, rho):
    values, copies = np.unique(counts, return_counts=True)
    limits = poisson_scores(values, 5)

    def given_the_factor(t):
        rows = log_interval(*(limits - np.sqrt(rho) * t) / np.sqrt(1 - rho))
        return log_normal(t) + copies @ rows

    grid = np.arange(-15, 25, 0.1)
    mode = grid[np.argmax(list(map(given_the_factor, grid)))]
    reach = 8 if len(values) == 1 or rho < 0.5 else 1
    options = {"family": "poisson", "correlation": "~ exchangeable()"}
    model = gzt.Model("y ~ 1", {"id": [1] * len(counts), "y": counts}, cluster="id", **options)
    expected = log_integral(given_the_factor, mode - reach, mode + reach)
    assert model.loglik_and_score([np.log(5), np.arctanh(rho)])[0] == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(
    ("family", "y", "variance", "distribution"),
    [
        ("negbin", [0, 7, 900, 10**6], -3.0, stats.nbinom(np.exp(3), 1 / (1 + np.exp(3)))),
        ("negbin", [0, 1, 400, 10**5], 4.0, stats.nbinom(np.exp(-4), 1 / (1 + np.exp(10)))),
        ("gamma", [1e-200, 1, 400, 1e7], -2.0, stats.gamma(np.exp(2), scale=np.exp(4))),
        (
            "beta",
            [1e-100, 0.5, 0.99, 1 - 1e-14],
            -8.0,
            stats.beta(*np.exp(8) * special.expit([6, -6])),
        ),
    ],
)
def test_the_margins_keep_their_digits_in_the_tails(family, y, variance, distribution):
    options = {"family": family, "correlation": "~ exchangeable()"}
    model = gzt.Model("y ~ 1", {"id": [1, 1, 2, 2], "y": y}, cluster="id", **options)
    log = distribution.logpmf if family == "negbin" else distribution.logpdf
    assert model.loglik_and_score([6, variance, 0])[0] == pytest.approx(log(y).sum(), rel=1e-9)
    theta = np.array([6, variance, 0.4])
    slopes = central_differences(lambda point: model.loglik_and_score(point)[0], theta, 1e-4)
    np.testing.assert_allclose(model.loglik_and_score(theta)[1], slopes, rtol=1e-5, atol=1e-5)


def test_a_column_with_no_censoring_gives_the_gaussian_fit():
    data, options = responses().assign(side=0), {"variance": "~ x", "correlation": "~ gap(t)"}
    fit = gzt.Model("amount ~ x", data, cluster="id", weights="n", censored="side", **options).fit()
    plain = fit.model.update(censored=None).fit()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.se, plain.table("observed")["se"], rtol=1e-4)
    new, given = data.query("t == 3"), data.query("t < 3")
    np.testing.assert_allclose(*(f.predict(new, given)["mean"] for f in (fit, plain)), rtol=1e-5)


def test_the_digits_depend_on_neither_order_nor_threads_nor_labels(monkeypatch):
    data, options = responses(), arguments("event", correlation="~ same(n) + I(gap(t) > 1)")
    fits = []
    for threads, frame in (("1", data), ("3", data.sample(frac=1, random_state=1))):
        monkeypatch.setenv("BAYES_GZT_THREADS", threads)
        fits.append(gzt.Model(data=frame.assign(id=frame["id"] * 7 % 61), **options).fit())
    assert fits[0].integration.points and fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-9)
    np.testing.assert_allclose(fits[0].table(), fits[1].table(), rtol=1e-5)
    theta = fits[0].coef
    value = fits[0].model.loglik_and_score(theta)[0]
    monkeypatch.setenv("BAYES_GZT_THREADS", "1")
    assert fits[0].model.loglik_and_score(theta)[0] == value
    assert gzt.Model(data=data, **options).loglik_and_score(theta)[0] == pytest.approx(value, 1e-12)


@pytest.mark.slow
def test_the_reported_error_is_the_real_one():
    options = arguments("event", correlation="~ ar1(t)")
    with pytest.warns(gzt.GZTWarning, match="could change a test.*points=16"):
        rough = gzt.Model(data=responses(), points=4, **options).fit()
    exact = rough.model.update(points=4096).loglik_and_score(rough.coef)[0]
    # The points follow the covariates, so an offset too small to matter gives other ones.
    options["formula"] += " + offset(tiny)"
    others = [
        gzt.Model(data=responses().assign(tiny=i * 1e-13), points=4, **options)
        for i in range(1, 13)
    ]
    errors = np.array([model.loglik_and_score(rough.coef)[0] for model in others]) - exact
    assert 0.5 < np.sqrt(np.mean(errors**2)) / rough.integration.loglik_error < 2


def test_a_fit_adds_points_and_a_file_keeps_them(monkeypatch, tmp_path):
    monkeypatch.setattr("bayes_gzt.families.joining.copula.POINTS", 4)
    fit = gzt.Model(data=responses(), **arguments("event", correlation="~ ar1(t)")).fit()
    assert fit.integration.points > 4 and fit.integration.loglik_error < 0.035
    assert fit.model.loglik_and_score(fit.coef)[0] == pytest.approx(fit.loglik, abs=1e-10)
    fit.save(tmp_path / "fit.gzt")
    back = gzt.load(tmp_path / "fit.gzt")
    assert back.loglik == pytest.approx(fit.loglik, abs=1e-10)
    np.testing.assert_allclose(back.integration, fit.integration, rtol=1e-6)
