"""`Clustered` and a whole model's density, for every kind of model, to second derivatives."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from mixed_data import grouped
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import hessian_vector_product
from pytensor.graph.traversal import ancestors
from scipy import integrate, special, stats
from support import central_differences, clustered, correlation_from, dense_model, gaps

import bayes_gzt as gzt
from bayes_gzt.bayes import Clustered
from bayes_gzt.bayes.response import Regression, observed_order
from bayes_gzt.bayes.row_density import RowDensity

pytestmark = pytest.mark.filterwarnings(
    "error:Numba will use object mode", "ignore:This posterior rests on Laplace"
)

QUICK = {"mode": "FAST_COMPILE"}
PYTHON = pytensor.compile.Mode("py", None)

SPREAD = {"variance": "~ x"}
KINDS = {
    "pairs": ("y ~ x", {**SPREAD, "correlation": "~ gap(t)"}),
    "t slopes": ("y ~ x + (t | id)", {**SPREAD, "family": "t", "correlation": "~ ar1(t)"}),
    "log link": ("amount ~ x + (1 | id)", {**SPREAD, "link": "log"}),
    "crossed": ("y ~ x + (1 | id) + (1 | item)", {**SPREAD, "correlation": "~ ar1(t)"}),
    "shrunk": ("y ~ x", {**SPREAD, "correlation": "~ 1 + shrink(pair(t))"}),
    "copula": ("count ~ x", {**SPREAD, "family": "negbin", "correlation": "~ ar1(t)"}),
    "gamma": ("amount ~ x", {**SPREAD, "family": "gamma", "correlation": "~ gap(t)"}),
    "hurdle copula": ("sparse_count ~ x", {"family": "poisson", "hurdle": "~ x"}),
    "glmm": ("event ~ x + (t | id)", {"family": "bernoulli"}),
    "nested": ("successes ~ x + (1 | id/g)", {"family": "binomial", "trials": 6, "link": "probit"}),
    "cloglog": ("event ~ x + (1 | id)", {"family": "bernoulli", "link": "cloglog"}),
    "ordinal": ("level ~ x + (1 | id)", {**SPREAD, "family": "ordinal"}),
    "censored": ("floored ~ x + (1 | id)", {**SPREAD, "censored": "side"}),
    "zeros": ("sparse_count ~ x + (1 | id)", {**SPREAD, "family": "negbin1", "zero": "~ x"}),
    "hurdle": ("sparse_amount ~ x", {**SPREAD, "family": "gamma", "hurdle": "~ x + (1 | id)"}),
    "glmm copula": ("share ~ x + (1 | id)", {"family": "beta", "correlation": "~ ar1(t)"}),
    "own spread": ("y ~ x + (1 | id)", {"variance": "~ x + (1 | id)", "family": "t"}),
    "own spread, log": ("amount ~ x", {"variance": "~ x + (1 | id)", "link": "log"}),
    "own correlation": ("y ~ x", {**SPREAD, "correlation": "~ 1 + (1 | id)"}),
    "sites": ("count ~ x + (1 | site) + (1 | id)", {"family": "poisson"}),
    "laplace": ("event ~ x + (1 | id) + (1 | item)", {"family": "bernoulli"}),
    "spread of sites": ("y ~ x", {"variance": "~ x + (1 | site)", "correlation": "~ ar1(t)"}),
}
EVERY_KIND = [
    kind if kind in ("t slopes", "zeros") else pytest.param(kind, marks=pytest.mark.slow)
    for kind in KINDS
]


def example(kind):
    """Unbalanced data, their model, and coefficients that are not its maximum."""
    formula, options = KINDS[kind]
    data = grouped(n=8).iloc[3:]
    model = gzt.Model(formula, data, cluster="id", **options)
    theta = np.random.default_rng(0).uniform(0.1, 0.5, len(model.terms))
    own = model.terms.get_level_values("part") == "family"
    theta[own] += np.arange(own.sum()) + (options.get("family") == "t")
    return data, model, theta


def arguments_at(kind, data, model, theta):
    """What `Clustered` takes to be the model itself, as graphs of θ."""
    options = KINDS[kind][1]
    family = options.get("family", "gaussian")
    parts = model.terms.get_level_values("part")
    of = {part: theta[np.flatnonzero(parts == part)] for part in parts}
    columns = data.assign(Intercept=1.0)

    def predictor(part):
        return columns[model.terms[parts == part].get_level_values("term")].to_numpy() @ of[part]

    names = {"correlation": "alpha", "structure": "psi", "random": "cholesky"}
    given = {name: of[part] for part, name in names.items() if part in of}
    means = {"probit": pm.math.invprobit, "cloglog": lambda eta: 1 - pt.exp(-pt.exp(eta))}
    means |= {None: pt.sigmoid if family == "beta" else pt.exp}
    if kind in ("nested", "cloglog", "glmm copula", "zeros"):
        given["mu"] = means[options.get("link")](predictor("mean"))
    else:
        given["eta"] = predictor("mean")
    if family == "ordinal":
        given |= {"sigma": pt.exp(predictor("variance")), "zeta": of["family"]}
    elif family in ("gaussian", "t"):
        given["sigma"] = pt.exp(predictor("variance") / 2)
    elif "variance" in of:
        given["dispersion"] = pt.exp(predictor("variance"))
    if family == "t":
        given["nu"] = pt.exp(of["family"][0])
    if "zero" in of:
        given["zero"] = pt.sigmoid(predictor("zero"))
    return given


def by_cluster(model, theta):
    design = model._design
    return design.by_id(design.likelihood.pointwise(design.to_working @ theta))


def along(function, theta, direction):
    """The derivative in one direction, by Richardson's extrapolation."""
    near, far = (
        (function(theta + step * direction) - function(theta - step * direction)) / (2 * step)
        for step in (5e-4, 1e-3)
    )
    return (4 * near - far) / 3


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_clustered_is_the_model_with_both_derivatives(kind):
    data, model, at = example(kind)
    theta = pt.tensor(shape=at.shape)
    response = data[KINDS[kind][0].split()[0]]
    with pm.Model() as own:
        y = Clustered("y", model, **arguments_at(kind, data, model, theta), observed=response)
    (terms,) = own.logp(y, sum=False)
    direction = np.random.default_rng(1).normal(size=len(at))
    total = pm.logp(y, response.to_numpy())
    outputs = [terms, total, pt.grad(terms.sum(), theta)]
    outputs.append(hessian_vector_product(total, theta, direction))
    terms, total, gradient, product = pytensor.function([theta], outputs, mode=PYTHON)(at)

    value, score = model.loglik_and_score(at)
    assert total == pytest.approx(value, rel=1e-9)
    assert_close(gradient, score, 1e-8)
    assert_close(product, along(lambda t: model.loglik_and_score(t)[1], at, direction), 1e-5)
    assert_close(terms, value if model._design.likelihood.spans else by_cluster(model, at), 1e-9)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_a_whole_models_hessian(kind):
    _, model, at = example(kind)
    design = model._design
    density = Regression(design.likelihood, observed_order(design), "float64")
    direction = np.random.default_rng(1).normal(size=len(at))
    y = design.likelihood.y[np.argsort(design.positions)]
    moved = design.to_working @ direction
    product = density.hessian_times(y, design.to_working @ at, np.ones(density.clusters), moved)
    expected = along(lambda t: model.loglik_and_score(t)[1], at, direction)
    assert_close(product @ design.to_working, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["t slopes", "copula", "zeros", "nested", "own spread"])
def test_any_function_of_the_clusters_values_has_both_derivatives(kind):
    data, model, at = example(kind)
    theta = pt.tensor(shape=at.shape)
    response = data[KINDS[kind][0].split()[0]]
    with pm.Model() as own:
        y = Clustered("y", model, **arguments_at(kind, data, model, theta), observed=response)
    cost = (own.logp(y, sum=False)[0] ** 2).sum()
    direction = np.random.default_rng(1).normal(size=len(at))
    gradient = pytensor.function([theta], pt.grad(cost, theta), mode=PYTHON)
    expected = central_differences(lambda t: (by_cluster(model, t) ** 2).sum(), at)
    assert_close(gradient(at), expected, 1e-6)
    product = hessian_vector_product(cost, theta, direction).eval({theta: at}, mode=PYTHON)
    assert_close(product, along(gradient, at, direction), 1e-5)


def test_a_whole_models_clusters_can_be_weighted():
    data, model, at = example("zeros")
    design = model._design
    density = pickle.loads(pickle.dumps(Regression(design.likelihood, observed_order(design), "")))
    y = data["sparse_count"].to_numpy(float)
    phi = design.to_working @ at
    weights = np.arange(8.0)
    direction = np.random.default_rng(1).normal(size=len(at))
    slopes = central_differences(lambda t: by_cluster(model, design.to_data @ t), phi)
    assert_close(density.weighted_gradient(y, phi, weights), weights @ slopes, 1e-6)
    assert_close(density.slopes_along(y, phi, direction), slopes @ direction, 1e-6)
    expected = along(lambda t: density.weighted_gradient(y, t, weights), phi, direction)
    assert_close(density.hessian_times(y, phi, weights, direction), expected, 1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_curved_mean_with_random_slopes_is_its_dense_twin_in_any_units(unit):
    data = clustered(n=5)
    model = gzt.Model("~ (t | id)", data, correlation="~ gap(t)")

    def dense(v):
        factor = unit * np.array([[v[2], 0], [v[3], v[4]]])
        total = 0
        for _, rows in data.groupby("id"):
            loadings = np.column_stack([np.ones(len(rows)), rows["t"]]) @ factor
            sd = unit * (v[1] + rows["t"].to_numpy())
            cov = correlation_from(0.3 + v[5] * gaps(rows["t"])) * np.outer(sd, sd)
            residuals = unit * (rows["y"] - np.exp(v[0] * rows["t"]))
            total += stats.multivariate_t.logpdf(residuals, None, cov + loadings @ loadings.T, 5)
        return total

    v = pt.tensor(shape=(6,))
    at = np.array([0.4, 0.8, 0.9, -0.3, 0.5, -0.1])
    t = data["t"].to_numpy()
    rows = {"mu": unit * pt.exp(v[0] * t), "sigma": unit * (v[1] + t)}
    dist = Clustered.dist(model, **rows, cholesky=unit * v[2:5], alpha=[0.3, v[5]], nu=5)
    logp = pm.logp(dist, unit * data["y"].to_numpy())
    outputs = [logp, pt.grad(logp, v)]
    function = pytensor.function([v], outputs, mode=PYTHON)
    assert function(at)[0] == pytest.approx(dense(at), rel=1e-10)
    assert_close(function(at)[1], central_differences(dense, at), 1e-7)
    direction = np.array([0, 0, 1.0, 1, -1, 0])
    product = hessian_vector_product(logp, v, direction).eval({v: at}, mode=PYTHON)
    assert_close(product, along(lambda at: function(at)[1], at, direction), 1e-6)


def test_a_zero_inflated_mixed_model_is_its_integral():
    data = grouped(n=4)
    model = gzt.Model("~ (1 | id)", data, family="poisson", zero="~ 1", points=25)
    mu = 1 + data["x"] ** 2
    zero = special.expit(data["t"] - 2.0)
    y = data["sparse_count"]

    def integrand(effect, rows):
        counted = (1 - zero[rows]) * stats.poisson.pmf(y[rows], mu[rows] * np.exp(effect))
        return np.prod(counted + zero[rows] * (y[rows] == 0)) * stats.norm.pdf(effect, 0, 0.7)

    effects = np.linspace(-5, 5, 61)
    expected = [
        integrate.trapezoid([integrand(effect, rows) for effect in effects], effects)
        for rows in data.groupby("id").groups.values()
    ]
    with pm.Model() as own:
        Clustered("y", model, mu=mu, zero=zero, cholesky=0.7, observed=y)
    np.testing.assert_allclose(own.logp(sum=False)[0].eval(mode=PYTHON), np.log(expected), 1e-6)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_draws_are_those_of_the_model(kind):
    data, model, at = example(kind)
    dist = Clustered.dist(model, **arguments_at(kind, data, model, pt.as_tensor(at)))
    centre, point = (vector.eval(mode=PYTHON) for vector in dist.owner.inputs[-2:])
    design = model._design
    expected = design.likelihood.draw(design.to_working @ at, np.random.default_rng(3))[0]
    drawn = dist.owner.op.response.draw(3, centre, point)
    np.testing.assert_allclose(drawn, expected[np.argsort(design.positions)], rtol=1e-8)
    assert (drawn.dtype.kind == "i") == design.likelihood.family.discrete
    assert np.isfinite(pm.logp(dist, centre).eval(mode=PYTHON))


@pytest.mark.slow
def test_compiled_draws_have_the_moments_of_a_mixed_model():
    data = grouped(n=2, m=3)
    model = gzt.Model("~ (1 | id)", data, family="poisson", zero="~ 1")
    mu = 2.0 + data["t"].to_numpy()
    with pm.Model():
        Clustered("y", model, mu=mu, zero=0.2, cholesky=0.4, observed=data["count"])
        y = pm.sample_prior_predictive(4000, random_seed=1)["prior_predictive"]["y"].values[0]
    mean = 0.8 * mu * np.exp(0.4**2 / 2)
    np.testing.assert_allclose(y.mean(0), mean, rtol=0.05)
    between = np.outer(mean, mean) * np.expm1(0.4**2) * (gaps(data["id"]) == 0)
    pairs = np.triu_indices(6, 1)
    centred = y - y.mean(0)
    products = centred[:, pairs[0]] * centred[:, pairs[1]]
    assert (abs(products.mean(0) - between[pairs]) < 4 * stats.sem(products)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning", "ignore:Estimated shape")
@pytest.mark.parametrize("kind", ["pairs", "cloglog"])
def test_loo_is_that_of_the_posterior(kind):
    formula, options = KINDS[kind]
    data = grouped(n=30)
    points = None if kind == "pairs" else 41  # since some draws have a large sd
    model = gzt.Model(formula, data, cluster="id", points=points, **options)
    post = model.sample(50, tune=100, chains=2, seed=1, progress=False)
    draws = post.idata["posterior"]
    names = [name for name in ("beta", "lam", "alpha", "cholesky") if name in draws]
    stacked = np.concatenate([draws[name] for name in names], -1)
    with pm.Model(coords={"row": data.index}) as own:
        given = arguments_at(kind, data, model, pm.Flat("theta", shape=len(model.terms)))
        Clustered("y", model, **given, observed=data[formula.split()[0]], dims="row")
    expected = post.loo()
    for graph, trace in [
        (own, az.from_dict({"posterior": {"theta": stacked}})),
        (model.to_pymc(), xr.DataTree.from_dict({"posterior": draws.to_dataset()})),
    ]:
        pm.compute_log_likelihood(trace, model=graph, progressbar=False, compile_kwargs=QUICK)
        (values,) = trace["log_likelihood"].data_vars.values()
        (ours,) = post.idata["log_likelihood"].data_vars.values()
        # A posterior integrates the effects by a rule of its own, which it holds to this error.
        np.testing.assert_allclose(values, ours, atol=1e-9 if kind == "pairs" else 0.005)
        assert az.loo(trace).elpd == pytest.approx(expected.elpd, abs=0.02)


def test_clusters_of_one_row_keep_the_labels_of_the_rows():
    data = clustered(n=6, largest=1)
    model = gzt.Model("y ~ 1", data, cluster="id", correlation="~ 0")
    with pm.Model() as own:
        Clustered("y", model, mu=3, sigma=2, observed=data["y"])
    terms = own.logp(sum=False)[0].eval(mode=PYTHON)
    np.testing.assert_allclose(terms, stats.norm.logpdf(data["y"], 3, 2))


def test_a_batch_of_responses_has_a_value_for_each_of_its_clusters():
    data, model, at = example("glmm")
    slopes = pt.tensor(shape=(2,))
    with pm.Model() as own:
        eta = at[0] + slopes[:, None] * data["x"].to_numpy()
        y = Clustered("y", model, eta=eta, cholesky=at[2:], observed=[data["event"]] * 2)
    (terms,) = own.logp(y, sum=False)
    function = pytensor.function([slopes], [terms, pt.grad(terms.sum(), slopes)], mode=PYTHON)
    for slope, values, gradient in zip([0.2, 1], *function([0.2, 1]), strict=True):
        at[1] = slope
        np.testing.assert_allclose(values, by_cluster(model, at))
        assert gradient == pytest.approx(model.loglik_and_score(at)[1][1])


def test_a_sampler_evaluates_the_density_once_for_its_value_and_gradient():
    data = clustered(n=6)
    with pm.Model() as own:
        mu = pm.Normal("mu")
        Clustered("y", dense_model(data), mu=mu, sigma=1, alpha=0.1, observed=data["y"])
    logp = rewrite_pregrad(own.logp())
    graph = ancestors([logp, *pt.grad(logp, own.value_vars)])
    nodes = {variable.owner for variable in graph if variable.owner}
    assert [str(node.op) for node in nodes if hasattr(node.op, "density")] == ["LogDensity"]


@pytest.mark.slow
def test_within_other_distributions_and_under_pm_logp_it_is_one_number():
    data = clustered(n=4)
    model = dense_model(data)
    y = data["y"].to_numpy()
    given = {"sigma": 1.5, "alpha": [0.3, 0]}
    first, second = (
        model.loglik_and_score([mu, 0, 2 * np.log(1.5), 0, 0.3, 0])[0] for mu in (3, 4)
    )
    with pm.Model() as own:
        parts = [Clustered.dist(model, mu=mu, **given) for mu in (3, 4)]
        pm.Mixture("mixture", [0.5, 0.5], parts, observed=y)
        named = Clustered("latent", model, mu=3, **given)
    mixture = own.logp(own["mixture"]).eval(mode=PYTHON)
    assert mixture == pytest.approx(np.logaddexp(first, second) - np.log(2))
    assert pm.logp(named, y).eval(mode=PYTHON).tolist() == pytest.approx(first)
    lognormal = pm.logp(pt.exp(Clustered.dist(model, mu=3, **given)), np.exp(y))
    assert lognormal.eval(mode=PYTHON) == pytest.approx(first - y.sum())
    (latent,) = own.value_vars
    logp = pytensor.function([latent], own.logp(), mode=PYTHON)
    slopes = pt.grad(own.logp(), latent).eval({latent: y}, mode=PYTHON)
    assert_close(slopes, central_differences(logp, y), 1e-7)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_set_data_changes_values_and_names_the_remedy_for_other_rows(mode):
    data = grouped(n=6)
    other = data.assign(x=data["x"] / 2, count=data["sparse_count"])
    first, second = (
        gzt.Model("count ~ x + (1 | id)", rows, family="poisson") for rows in (data, other)
    )
    with pm.Model() as own:
        eta = 0.2 + pm.Flat("slope") * pm.Data("x", data["x"])
        y = Clustered("y", first, eta=eta, cholesky=0.6, observed=pm.Data("count", data["count"]))
        logp = own.compile_logp(mode=mode)
        point = {"slope": 0.4}
        assert logp(point) == pytest.approx(first.loglik_and_score([0.2, 0.4, 0.6])[0])
        pm.set_data({"x": other["x"], "count": other["count"]})
        assert logp(point) == pytest.approx(second.loglik_and_score([0.2, 0.4, 0.6])[0])
        pm.set_data({"count": other["count"] - 1})
        assert logp(point) == -np.inf
        pm.set_data({"count": data["count"][:5]})
        with pytest.raises(ValueError, match="response must have 24 values.*make a gzt.Model"):
            logp(point)
        pm.set_data({"x": data["x"][:5], "count": data["count"]})
        with pytest.raises(ValueError, match="eta must have 24 values.*make a gzt.Model"):
            logp(point)
        with pytest.raises(ValueError, match="eta must have 24 values"):
            pm.draw(pm.do(own, point)[y.name], mode=mode)


def test_a_third_derivative_is_refused():
    data = clustered(n=4)
    mu = pt.dscalar()
    dist = Clustered.dist(dense_model(data), mu=mu, sigma=1, alpha=0)
    bend = pt.grad(pt.grad(pm.logp(dist, data["y"].to_numpy()), mu), mu)
    assert bend.eval({mu: 1}, mode=PYTHON) == pytest.approx(-len(data))
    with pytest.raises(TypeError, match="first and second derivatives, but no third"):
        pt.grad(bend, mu)


def test_a_step_out_of_the_support_gives_no_hessian():
    data, model, _ = example("ordinal")
    density = RowDensity.of(model._design, observed_order(model._design))
    point = np.append(np.zeros(2 * len(data)), [0.5, 0, 1e-6, 1])
    direction = np.eye(len(point))[-3]
    y = data["level"].to_numpy(float)
    assert np.isnan(density.hessian_times(y, point, np.ones(8), direction)).all()


def test_observed_may_be_labels():
    data = grouped(n=6)
    levels = ["none", "mild", "bad", "worst"]
    data["grade"] = np.array(levels)[data["level"]]
    model = gzt.Model("grade ~ (1 | id)", data, family="ordinal", levels={"grade": levels})
    given = {"eta": 0, "cholesky": 0.5, "zeta": [-1, 0, 1]}
    with pm.Model() as own:
        Clustered("y", model, **given, observed=data["grade"])
        with pytest.raises(ValueError, match="only the levels 'none'"):
            Clustered("z", model, **given, observed=data["grade"].str.upper())
    expected = model.loglik_and_score([0.5, -1, 0, 1])[0]
    assert own.logp().eval(mode=PYTHON) == pytest.approx(expected)


@pytest.mark.parametrize(
    "kind, changes, message",
    [
        ("glmm", {"cholesky": None}, r"needs cholesky.*sd\(Intercept \| id\)"),
        ("glmm", {"cholesky": 0.5}, "cholesky has 1 values, but the model has 3"),
        ("glmm", {"cholesky": np.eye(2)}, "cholesky has 2 values"),
        ("glmm", {"sigma": 1}, "mean fixes the variance, so leave sigma out"),
        ("glmm", {"nu": 4}, "cannot have t errors"),
        ("glmm", {"zero": 0.1}, "neither zero= nor hurdle="),
        ("glmm", {"mu": 0.5}, "leave mu out"),
        ("glmm", {"eta": None}, "needs mu"),
        ("glmm", {"eta": np.zeros(3)}, "eta has 3 values, but the model has 29 rows"),
        ("glmm", {"observed": np.full(29, 2)}, "in observed is .* first at position 0"),
        ("zeros", {"observed": np.full(29, 0.5)}, "whole number"),
        ("zeros", {"zero": None}, "needs zero"),
        ("zeros", {"dispersion": None}, "needs dispersion"),
        ("zeros", {"sigma": 1}, "takes dispersion"),
        ("ordinal", {"eta": None, "mu": 1}, "takes eta"),
        ("ordinal", {"zeta": 0}, "zeta has 1 values"),
        ("pairs", {"cholesky": 1}, "no random term"),
        ("pairs", {"sigma": None}, "needs sigma"),
        ("crossed", {"nu": 4}, 'family="t"'),
    ],
)
def test_arguments_that_do_not_suit_the_model(kind, changes, message):
    data, model, at = example(kind)
    given = arguments_at(kind, data, model, pt.as_tensor(at)) | changes
    with pm.Model(), pytest.raises(ValueError, match=message):
        Clustered("y", model, **given)
