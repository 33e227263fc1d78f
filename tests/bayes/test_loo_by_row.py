"""Leaving out one row at a time."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from grouped_data import subjects_and_items
from normal_posterior import about
from numpy.testing import assert_allclose
from scipy import special, stats
from support import clustered, dense_model, dense_moments

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.bayes import left_out_rows
from bayes_gzt.bayes.left_out_rows import LeftOutRows
from bayes_gzt.bayes.sampled import Sampled
from bayes_gzt.bayes.sampling import Draws, Settings

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")

QUIET = {"progress": False, "seed": 1}


def small_study():
    """Shuffled, with one subject who has a single row."""
    data = subjects_and_items(10, 4).drop(index=[1, 2, 3, 6]).sample(frac=1, random_state=0)
    data["amount"] = np.exp(data["y"] / 2)
    data["spent"] = data["amount"] * (data["inflated"] > 0)
    data["side"] = np.where(data["y"] < -1, "left", "none")
    return data.assign(floored=data["y"].clip(-1), half=data["t"] // 2)


DATA = small_study()


def rows_at(model, theta, draws=2):
    """The rows of a posterior whose draws are all θ."""
    settings = Settings.checked(max(draws, 4), 1, 1, 1, "laplace", 1, 0.9, False)
    same = Draws(np.tile(np.array(theta, float), (1, draws, 1)), {})
    return LeftOutRows(Sampled(model._design, same, settings, (), None, {}))


def by_deletion(e, scale, df=None):
    """The log-density of each of some normal or t errors, given the others."""

    def density(some):
        part = scale[np.ix_(some, some)]
        joint = (
            stats.multivariate_t(None, part, df) if df else stats.multivariate_normal(None, part)
        )
        return joint.logpdf(e[some])

    every = np.arange(len(e))
    return [density(every) - (density(np.delete(every, i)) if len(e) > 1 else 0) for i in every]


@pytest.mark.parametrize("df", [None, 3])
def test_gaussian_and_t_rows_are_those_of_dense_matrices(df):
    data = clustered(n=12)
    theta = np.array([3, 1, 0.2, 0.3, 0.5, -0.1])
    model = dense_model(data, **({"family": "t", "df": df} if df else {}))
    expected = pd.Series(np.nan, data.index)
    for _, rows in data.groupby("id"):
        mean, scale = dense_moments(rows, theta)
        e = rows["y"].to_numpy() - mean
        expected[rows.index] = by_deletion(e, scale, df)
    assert_allclose(rows_at(model, theta).log_likelihood[0, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("rho", [0, 0.5])
def test_crossed_rows_are_given_all_the_others(rho):
    serial = {"correlation": "~ ar1(t)"} if rho else {}
    model = gzt.Model("y ~ x + (1 | id) + (1 | item)", DATA, cluster="id", **serial)
    subject, item = (np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in ("id", "item"))
    lag = np.abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2))
    sigma = subject * (0.8**2 + 2 * rho**lag) + item * 1.1**2
    e = (DATA["y"] - 0.2 - DATA["x"]).to_numpy()
    expected = by_deletion(e, sigma)
    theta = [0.2, 1, np.log(2), *([np.arctanh(rho)] if rho else []), 0.8, 1.1]
    assert_allclose(rows_at(model, theta).log_likelihood[0, 0], expected, rtol=1e-8)


def test_a_long_series_with_a_random_intercept():
    data = subjects_and_items(2, 70)
    model = gzt.Model("y ~ 1 + (1 | id)", data, correlation="~ ar1(t)")
    assert model._design.likelihood.layout.places is not None
    precision = np.linalg.inv(0.6 ** np.abs(np.subtract.outer(range(70), range(70))) + 0.5**2)
    errors = data["y"].to_numpy().reshape(2, 70) @ precision / precision.diagonal()
    expected = stats.norm.logpdf(errors, scale=precision.diagonal() ** -0.5)
    ours = rows_at(model, [0, 0, np.arctanh(0.6), 0.5]).log_likelihood[0, 0]
    assert_allclose(ours, expected.ravel(), rtol=1e-8)


def counts_by_grid(data, eta, sd):
    """Each count's log-probability given the others of its subject, by the trapezoid rule."""
    grid = np.linspace(-7, 7, 14_001)
    logs = stats.poisson.logpmf(data["count"].to_numpy()[:, None], np.exp(eta + sd * grid))
    whole = pd.DataFrame(logs).groupby(data["id"].to_numpy()).transform("sum") - grid**2 / 2
    return special.logsumexp(whole, axis=1) - special.logsumexp(whole - logs, axis=1)


def test_a_large_count_that_alone_decides_its_effect():
    data = DATA.assign(count=DATA["count"] * 200 + 3).query("t < 2")
    model = gzt.Model("count ~ 1 + (1 | id)", data, family="poisson")
    ours = rows_at(model, [6, 1.2]).log_likelihood[0, 0]
    assert_allclose(ours, counts_by_grid(data, 6, 1.2), atol=1e-4)


# The response and the random terms, the options, and θ.
MODELS = {
    "t": ("y ~ x + (1 | id)", {"family": "t", "df": 5}, [0, 1, 0.5, 1]),
    "gamma copula": ("amount ~ x", {"family": "gamma"}, [0.2, 0.5, -0.5, 0.4]),
    "independent counts": ("count ~ x", {"family": "poisson", "correlation": "~ 0"}, [1.2, 0]),
    "binary copula": (
        "event ~ x",
        {"family": "bernoulli", "correlation": "~ gap(t)"},
        [0, 1, 0.9, -0.2],
    ),
    "ordinal copula": ("level ~ x", {"family": "ordinal"}, [1, 0.5, -1, 1]),
    "censored": ("floored ~ x", {"censored": "side"}, [0, 1, 1, 0.4]),
    "slopes": ("event ~ x + (x | id)", {"family": "bernoulli"}, [0, 1, 1.5, 0.3, 0.6]),
    "nested": ("count ~ x + (1 | id/half)", {"family": "poisson"}, [1.2, 0, 0.5, 0.3]),
    "zeros": ("inflated ~ x + (1 | id)", {"family": "poisson", "zero": "~ 1"}, [1.2, 0, -1, 0.5]),
    "hurdle": (
        "spent ~ x + (1 | id)",
        {"family": "gamma", "hurdle": "~ 1"},
        [0, 0.5, -1, -1, 0.5],
    ),
    "own spread": ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | id)"}, [0, 1, 0.5, 1, 0.7]),
    "own correlation": ("y ~ x", {"correlation": "~ 1 + (1 | id)"}, [0, 1, 1, 0.4, 0.2]),
    "copula and effects": (
        "event ~ x + (1 | id)",
        {"family": "bernoulli", "correlation": "~ ar1(t)"},
        [0, 1, 0.5, 1],
    ),
}

SLOWEST = ("own correlation", "copula and effects", "zeros")


def model_of(name, data=DATA):
    formula, options, _ = MODELS[name]
    return gzt.Model(formula, data, cluster="id", missing="marginalize", **options)


def without(name, row):
    response = MODELS[name][0].split()[0]
    return DATA.assign(**{response: DATA[response].mask(DATA.index == DATA.index[row])})


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_what_the_likelihood_loses_with_the_row(name):
    theta = MODELS[name][2]
    model = model_of(name)
    ours = rows_at(model, theta).log_likelihood[0, 0]
    integrated = model._design.likelihood.points > 0
    for row in (0, 7, DATA.index.get_loc(0)):
        rest = model_of(name, without(name, row)).loglik_and_score(theta)[0]
        expected = model.loglik_and_score(theta)[0] - rest
        assert ours[row] == pytest.approx(expected, abs=0.01 if integrated else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name not in SLOWEST])
def test_the_draws_follow_that_density(name):
    """Discrete rows recur as often as it says. A continuous one has its moments on a grid."""
    theta = MODELS[name][2]
    model = model_of(name)
    likelihood = model._design.likelihood
    response = MODELS[name][0].split()[0]
    draws = rows_at(model, theta, 300).responses()[0]
    discrete = ~likelihood.family.exact(likelihood.y, likelihood.known)
    discrete = discrete[np.argsort(model._design.positions)]
    if discrete.any():
        chance = np.exp(rows_at(model, theta).log_likelihood[0, 0, discrete])
        seen = (draws == DATA[response].to_numpy())[:, discrete].sum(0)
        z = (seen - 300 * chance) / np.sqrt(300 * chance * (1 - chance))
        assert stats.chi2.sf(z @ z, len(z)) > 0.001
        return
    row = int(DATA["effect"].abs().argmax())
    grid = np.linspace(*np.quantile(draws[:, row], [0.1, 0.9]), 9)
    moved = (DATA.assign(**{response: without(name, row)[response].fillna(y)}) for y in grid)
    heights = [rows_at(model_of(name, data), theta).log_likelihood[0, 0, row] for data in moved]
    assert np.trapezoid(np.exp(heights), grid) == pytest.approx(0.8, abs=0.07)


@pytest.mark.slow
def test_drawn_effects_give_the_same_weights_on_average(monkeypatch):
    monkeypatch.setattr(left_out_rows, "_QUICK_COPIES", 0)
    data = subjects_and_items(4, 12)
    model = gzt.Model("count ~ 1 + (1 | id)", data, family="poisson")
    logs = rows_at(model, [1.2, 0.5], 200).log_likelihood[0]
    assert logs.std(0).min() > 0
    errors = np.log(200) - special.logsumexp(-logs, axis=0) - counts_by_grid(data, 1.2, 0.5)
    assert np.median(np.abs(errors)) < 0.02


@pytest.mark.slow
def test_arviz_takes_the_rows():
    data = subjects_and_items(16, 4)
    post = gzt.Model("y ~ x + (1 | id) + (1 | item)", data).sample(**QUIET)
    tree = post.idata_by_row
    assert az.loo(tree).elpd == pytest.approx(post.loo(by="row").elpd)
    y = tree["observed_data"]["y"]
    means = az.loo_expectations(tree)[0]
    # Given θ the rows' covariance is known, and so is each one's regression on the others.
    variances = post.components()["estimate"] ** 2
    sigma = variances["sd(residual)"] * np.eye(len(y))
    for name in ("id", "item"):
        sigma += variances[f"sd(Intercept | {name})"] * np.equal.outer(*[data[name].to_numpy()] * 2)
    x = np.column_stack([np.ones(len(y)), data["x"]])
    precision = np.linalg.inv(sigma + 1e4 * x @ x.T)
    errors = precision @ y.to_numpy() / precision.diagonal()
    assert_allclose(y - means, errors, atol=0.2)
    pit = special.ndtr(errors * np.sqrt(precision.diagonal()))
    assert_allclose(az.loo_pit(tree)["y"], pit, atol=0.07)
    rmse = az.loo_metrics(tree, round_to=4).mean
    assert rmse == pytest.approx(np.sqrt(np.mean(errors**2)), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x + (1 | id) + (1 | item)", {}),
        ("y ~ x", {"family": "t", "correlation": "~ ar1(t)"}),
        ("count ~ x + (1 | id)", {"family": "poisson"}),
    ],
)
def test_loo_agrees_with_refits(formula, options):
    data = subjects_and_items(12, 4)
    model = gzt.Model(formula, data, cluster="id", **options)
    result = model.sample(**QUIET).loo(by="row")
    row = np.argsort(result.elpd_i.values)[1]
    rest = gzt.Model(formula, data.drop(index=row), cluster="id", **options)
    draws = np.concatenate(behind(rest.sample(**QUIET)).draws.theta)[::8]
    logs = [model.loglik_and_score(d)[0] - rest.loglik_and_score(d)[0] for d in draws]
    expected = special.logsumexp(logs) - np.log(len(logs))
    assert result.elpd_i[row] == pytest.approx(expected, abs=0.1)


def test_refusals():
    post = about(gzt.Model("y ~ x + (1 | id) + (1 | item)", DATA).fit())
    with pytest.raises(ValueError, match='loo.by="row"'):
        post.loo()
    with pytest.raises(ValueError, match="'cluster', 'row'"):
        post.loo(by="rows")
    model = gzt.Model("y ~ x + (1 | id) + (1 | item)", DATA, cluster="id", family="t", df=4)
    with pytest.raises(ValueError, match="only Laplace's method.*cross_validate"):
        rows_at(model, [0, 1, 0, 1, 1])
    large = gzt.Model("event ~ x", subjects_and_items(3, 900), cluster="id", family="bernoulli")
    with pytest.raises(ValueError, match="Leave out clusters instead"):
        rows_at(large, [0, 1, 0.001])


@pytest.mark.slow
def test_an_outlying_row_is_named():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 20, 40))
    post = gzt.Model("y ~ x", data, cluster="id").sample(200, chains=2, **QUIET)
    with pytest.warns(gzt.GZTWarning, match="unreliable for .* row.*'20'"):
        post.loo(by="row")
