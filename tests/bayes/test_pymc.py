import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile import Mode
from pytensor.gradient import hessian_vector_product
from pytensor.graph.traversal import ancestors
from scipy import linalg, stats
from support import (
    assert_matches_reference,
    central_differences,
    clustered,
    dense_model,
    dense_moments,
    reference_model,
)

import bayes_gzt as gzt
from bayes_gzt.bayes import Clustered
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density
from bayes_gzt.bayes.whitening import Whitening

pytestmark = pytest.mark.filterwarnings(
    "error:Numba will use object mode", "ignore:`find_MAP` will"
)

QUICK = {"mode": "FAST_COMPILE"}


def coefficients(model, point):
    """A point of the PyMC model, in the data's units."""
    values = model.replace_rvs_by_values(model.free_RVs)
    return np.concatenate(model.compile_fn(values, inputs=model.value_vars, **QUICK)(point))


def near_start(model, seed=0):
    rng = np.random.default_rng(seed)
    return {
        value.name: rng.normal(size=len(model.coords[model.named_vars_to_dims[rv.name][0]]))
        for rv, value in zip(model.free_RVs, model.value_vars, strict=True)
    }


@pytest.mark.slow
def test_plain_find_map_reaches_the_maximum(shared):
    model, entry = reference_model("classroom_aic")
    found = pm.find_MAP(model=model.to_pymc(priors="flat"), progressbar=False)
    theta = np.concatenate([found[name] for name in ("beta", "lam", "alpha")])
    assert abs(model.loglik_and_score(theta)[0] - entry["loglik"]) < 1e-4


def assert_same_information(actual, expected, tolerance):
    """In every direction, as a share of the information in that direction."""
    np.testing.assert_allclose(linalg.eigvalsh(actual, expected), 1, atol=tolerance)
    np.testing.assert_allclose(actual, actual.T, atol=tolerance * np.abs(actual).max())


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_find_hessian_at_find_map_is_the_observed_information(shared, mode):
    model, _ = reference_model("classroom_aic")
    graph = model.to_pymc(priors="flat")
    plain = remove_value_transforms(graph)
    variables = [plain[name] for name in ("beta", "lam", "alpha")]
    with pytensor.config.change_flags(mode=mode, cxx=""):  # or PyMC's loop is compiled as C
        top = pm.find_MAP(model=graph, progressbar=False)
        hessian = pm.find_hessian(top, variables, plain, negate_output=False)
    assert_same_information(-hessian, np.linalg.inv(model.fit().cov("observed")), 1e-5)


@pytest.mark.slow
def test_the_hessians_of_the_fused_op_and_the_buckets_agree_away_from_the_mode():
    model = dense_model(clustered(n=30, smallest=3, largest=3), family="t", link="log")
    fused, buckets = (model.to_pymc(layout=layout) for layout in ("fused", "buckets"))
    point = near_start(fused)
    direction = list(near_start(fused, 1).values())
    products = []
    for graph in (fused, buckets):
        product = hessian_vector_product(graph.logp(), graph.value_vars, direction)
        function = pytensor.function(graph.value_vars, product, mode=Mode("py", None))
        products.append(np.concatenate(function(**point)))
    np.testing.assert_allclose(*products, atol=1e-6)


@pytest.mark.slow
def test_fit_laplace_of_pymc_extras_is_our_laplace_approximation(sleep_fit):
    extras = pytest.importorskip("pymc_extras")
    graph = sleep_fit.model.to_pymc("flat")
    options = {"draws": 4000, "random_seed": 1, "progressbar": False}
    drawn = extras.fit_laplace("trust-ncg", model=graph, **options)["posterior"]
    draws = np.concatenate([drawn[name][0] for name in ("beta", "lam", "alpha")], 1)
    cov = sleep_fit.cov("observed").to_numpy()
    np.testing.assert_allclose((draws.mean(0) - sleep_fit.coef) / np.diag(cov) ** 0.5, 0, atol=0.07)
    assert_same_information(np.cov(draws.T), cov, 0.15)


@pytest.mark.parametrize(
    "name", ["classroom_aic", pytest.param("classroom_full", marks=pytest.mark.slow)]
)
def test_fit_through_find_map(shared, name):
    model, entry = reference_model(name)
    fit = model.fit(method="map")
    assert fit.optimizer.method == "map" and fit.optimizer.iterations > 3
    assert_matches_reference(fit, entry)


@pytest.mark.slow
def test_find_map_with_priors_fixed_coefficients_and_t_errors():
    model, options = (
        dense_model(clustered(), family="t"),
        {"priors": "default", "fixed": {"variance": 0.1, "gap(t)": 0}},
    )
    np.testing.assert_allclose(
        model.fit("map", **options).coef, model.fit(**options).coef, atol=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"family": "t", "missing": "marginalize", "link": "log"}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_fused_op_and_the_buckets_agree_with_the_likelihood(options):
    data = clustered(n=30, largest=3)
    data.loc[:3, "y"] = np.nan
    model = dense_model(data, **options)
    fused, buckets = (model.to_pymc("flat", layout=layout) for layout in ("fused", "buckets"))
    point = near_start(fused)
    expected = model.loglik_and_score(coefficients(fused, point))[0]
    gradient = buckets.compile_dlogp(**QUICK)(point)
    np.testing.assert_allclose(
        buckets.compile_logp(jacobian=False, **QUICK)(point), expected, rtol=1e-10
    )
    for mode in ("FAST_COMPILE", "NUMBA"):
        value, slopes = fused.compile_fn([fused.logp(jacobian=False), fused.dlogp()], mode=mode)(
            point
        )
        np.testing.assert_allclose(value, expected, rtol=1e-10)
        np.testing.assert_allclose(slopes, gradient, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
def test_pymcs_own_workflow_runs_on_the_model(sleep_fit):
    graph = sleep_fit.model.to_pymc()
    assert set(graph.coords) == {"mean_term", "variance_term", "correlation_term", "row"}
    trace = pm.sample(
        200,
        tune=200,
        chains=2,
        model=graph,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
    )
    means = np.concatenate(
        [trace["posterior"][v].mean(["chain", "draw"]) for v in ("beta", "lam", "alpha")]
    )
    assert (abs(means - sleep_fit.coef) < 0.7 * sleep_fit.se).all()


def test_the_graph_does_not_grow_with_the_buckets():
    sizes = [
        len(list(ancestors([dense_model(clustered(largest=m)).to_pymc().logp()]))) for m in (3, 25)
    ]
    assert sizes[0] == sizes[1]


def own_priors():
    return {
        "mean": {"x": pm.HalfNormal.dist(2)},
        "correlation": pm.Uniform.dist([-1, -0.5], [1, 0.5]),
        ("variance", "x"): pm.Normal.dist(0.1, 0.3),
        "df": pm.Exponential.dist(0.1),
    }


@pytest.mark.parametrize(
    "priors", [lambda: "default", pytest.param(own_priors, marks=pytest.mark.slow)]
)
def test_the_samplers_density_is_the_pymc_models(priors):
    model = dense_model(clustered(), family="t")
    graph, prior = model.to_pymc(priors()), prior_of(model._design, priors())
    logp, design = graph.compile_logp(jacobian=False, **QUICK), model._design
    for seed in range(2):
        phi = design.to_working @ coefficients(graph, point := near_start(graph, seed))
        np.testing.assert_allclose(
            logp(point),
            design.likelihood.value_and_score(phi)[0] + prior.value_and_score(phi)[0],
            rtol=1e-10,
        )
    whitening, z = Whitening.at_mode(prior, design.likelihood), np.linspace(-1, 1, 7)
    np.testing.assert_allclose(
        Density(whitening)(z)[1],
        central_differences(lambda z: Density(whitening)(z)[0], z),
        atol=1e-6,
    )


@pytest.mark.slow
def test_the_transforms_jacobian_and_inverse():
    graph = dense_model(clustered(), family="t").to_pymc(own_priors())
    for name in ("beta", "alpha"):
        transform, z, point = (
            graph.rvs_to_transforms[graph[name]],
            pt.dvector(),
            np.array([0.3, -0.8]),
        )
        forth = transform.backward(z)
        slopes = central_differences(lambda at, f=forth, z=z: f.eval({z: at}, **QUICK), point)
        np.testing.assert_allclose(
            transform.log_jac_det(z).eval({z: point}, **QUICK),
            np.linalg.slogdet(slopes)[1],
            atol=1e-7,
        )
        np.testing.assert_allclose(transform.forward(forth).eval({z: point}, **QUICK), point)


@pytest.mark.slow
def test_prior_predictive_draws_follow_the_printed_priors_and_allow_for_cluster_size():
    data = clustered(n=4, smallest=30, largest=30).assign(x=lambda d: 2000 + d["x"])
    model = gzt.Model("y ~ x", data, cluster="id", variance="~ x")
    drawn = pm.sample_prior_predictive(
        1500, model=model.to_pymc({("mean", "x"): "default"}), random_seed=1
    )
    values = np.concatenate([drawn["prior"][name][0] for name in ("beta", "lam", "alpha")], 1)
    printed = np.array(
        [line.split("Normal(")[1][:-1].split(", ") for line in repr(model).splitlines()[-5:]], float
    )
    np.testing.assert_allclose(values.std(0), printed[:, 1], rtol=0.06)
    np.testing.assert_allclose((values.mean(0) - printed[:, 0]) / printed[:, 1], 0, atol=0.1)
    rho = np.expm1(30 * values[:, -1]) / (np.exp(30 * values[:, -1]) + 29)
    assert 0.05 < (rho > 0.9).mean() < 0.15
    assert (
        np.median(np.abs(drawn["prior_predictive"]["y"] - data["y"].mean())) < 5 * data["y"].std()
    )


@pytest.mark.slow
def test_posterior_predictive_draws_have_the_models_moments_in_the_inputs_order():
    data, theta = clustered(n=6, smallest=3).iloc[::-1], np.array([1, 2, 0, 0.5, 0.6, -0.3])
    graph = dense_model(data).to_pymc("flat")
    fixed = {
        name: (
            ("chain", "draw", graph.named_vars_to_dims[name][0]),
            np.tile(theta[2 * i : 2 * i + 2], (1, 3000, 1)),
        )
        for i, name in enumerate(("beta", "lam", "alpha"))
    }
    trace = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset(
                fixed,
                {"chain": [0], "draw": range(3000)}
                | {k: list(v) for k, v in graph.coords.items() if k.endswith("_term")},
            )
        }
    )
    y = pm.sample_posterior_predictive(trace, model=graph, random_seed=1, progressbar=False)[
        "posterior_predictive"
    ]["y"]
    assert list(y["row"]) == list(data.index)
    for _, rows in data.groupby("id"):
        (mean, cov), draws = dense_moments(rows, theta), y.sel(row=rows.index).values[0]
        sd = np.sqrt(np.diag(cov))
        np.testing.assert_allclose((draws.mean(0) - mean) / sd, 0, atol=0.07)
        np.testing.assert_allclose((np.cov(draws.T) - cov) / np.outer(sd, sd), 0, atol=0.09)


def test_the_distribution_on_its_own():
    data, theta = clustered(n=6), np.array([1, 2, 0, 0.5, 0.6, -0.3])
    model = gzt.Model("~ 1", data, cluster="id", correlation="~ gap(t)")
    parameters = {
        "mu": 1 + 2 * data["x"],
        "sigma": np.exp(data["x"] / 4),
        "alpha": theta[4:],
        "nu": 5,
    }
    dist, y = Clustered.dist(model, **parameters), data["y"].to_numpy()
    expected = sum(
        stats.multivariate_t(*dense_moments(r, theta), 5).logpdf(r["y"])
        for _, r in data.groupby("id")
    )
    np.testing.assert_allclose(pm.logp(dist, np.stack([y, y])).eval(**QUICK), [expected] * 2)
    assert pm.draw(Clustered.dist(model, **parameters, size=3), random_seed=1, **QUICK).shape == (
        3,
        len(data),
    )
    with pytest.raises(ValueError, match="alpha has 3 values"):
        Clustered.dist(model, **(parameters | {"alpha": [0, 0, 0]}))
    with pm.Model(), pytest.raises(ValueError, match="finite values"):
        Clustered("y", model, **parameters, observed=y[1:])


def hierarchical():
    return {"mean": pm.Normal.dist(pm.Normal.dist(), 1)}


@pytest.mark.parametrize(
    "priors, message",
    [
        (lambda: "defualt", "Did you mean 'default'"),
        (lambda: {"corelation": pm.Normal.dist()}, "Did you mean 'correlation'"),
        (lambda: {"mean": 3}, "PyMC distribution"),
        (lambda: {"mean": pm.Poisson.dist(3)}, "continuous"),
        (lambda: {"mean": pm.Normal.dist(shape=3)}, "for 2 coefficients"),
        (hierarchical, "other random variables"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dense_model(clustered()).to_pymc(priors())


@pytest.mark.parametrize("nu", [4.0, 2.1e4, 1e15, np.inf])
def test_the_density_keeps_its_digits_as_nu_grows(nu):
    data, theta = clustered(n=6), np.array([1, 0, 0, 0, 0.6, -0.3])
    dist = Clustered.dist(dense_model(data), mu=1, sigma=1, alpha=theta[4:], nu=nu)
    expected = 0.0
    for _, rows in data.groupby("id"):
        moments = dense_moments(rows, theta)
        t = stats.multivariate_t(*moments, nu) if nu < 1e9 else stats.multivariate_normal(*moments)
        expected += t.logpdf(rows["y"])
    assert pm.logp(dist, data["y"].to_numpy()).eval(**QUICK) == pytest.approx(expected, rel=1e-10)


def test_clustered_takes_the_models_degrees_of_freedom_or_asks_for_them():
    data, parameters = clustered(n=6), {"mu": 1, "sigma": 1, "alpha": [0.6, -0.3]}
    model, y = dense_model(data, family="t", df=4), data["y"].to_numpy()
    assert pm.logp(Clustered.dist(model, **parameters), y).eval(**QUICK) == pytest.approx(
        model.loglik_and_score([1, 0, 0, 0, 0.6, -0.3])[0]
    )
    with pytest.raises(ValueError, match="Clustered needs nu"):
        Clustered.dist(dense_model(data, family="t"), **parameters)
    with pytest.raises(ValueError, match="positive sigma"):
        pm.draw(Clustered.dist(model, **(parameters | {"sigma": -1})), **QUICK)
    with pm.Model(), pytest.raises(ValueError, match="finite values"):
        Clustered("y", model, **parameters, observed=np.ma.masked_greater(y, y.mean()))


def test_the_model_starts_at_the_mode(sleep_fit):
    graph = sleep_fit.model.to_pymc("flat")
    point = {value.name: np.zeros(2) for value in graph.value_vars}
    np.testing.assert_allclose(coefficients(graph, point), sleep_fit.coef, rtol=1e-5)
    for start in graph.initial_point().values():
        np.testing.assert_allclose(start, 0, atol=1e-8)


def test_do_on_a_flat_prior():
    model = dense_model(clustered())
    flat = model.to_pymc("flat")
    graph = pm.do(flat, {"alpha": np.array([0.2, 0.0])})
    point = near_start(graph)
    assert graph.compile_logp(jacobian=False, **QUICK)(point) == pytest.approx(
        model.loglik_and_score(
            [*coefficients(flat, point | {"alpha_whitened__": np.zeros(2)})[:4], 0.2, 0.0]
        )[0]
    )


def test_other_observations_and_a_set_df_reach_the_likelihood():
    data = clustered(n=12)
    graph, other = dense_model(data, family="t").to_pymc(), data.assign(y=data["y"] ** 2)
    values = {"beta": np.array([1.0, 2]), "lam": np.array([0, 0.5]), "alpha": np.array([0.6, -0.3])}
    changed = pm.do(graph, values | {"df": 5.0})
    assert pm.logp(changed["y"], other["y"].to_numpy()).eval(**QUICK) == pytest.approx(
        dense_model(other, family="t", df=5).loglik_and_score(np.hstack([*values.values()]))[0]
    )


@pytest.mark.slow
def test_advi_ends_near_the_posterior(sleep_fit):
    table = sleep_fit.model.sample(seed=1, progress=False).table()
    with sleep_fit.model.to_pymc():
        drawn = pm.fit(random_seed=1, progressbar=False).sample(random_seed=1)["posterior"]
    means = np.concatenate([drawn[v].mean(["chain", "draw"]) for v in ("beta", "lam", "alpha")])
    assert (abs(means - table["mean"]) < 0.5 * table["sd"]).all()
