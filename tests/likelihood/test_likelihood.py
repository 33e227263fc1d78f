import multiprocessing
import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import central_differences, clustered, dense_model, dense_moments, gaps

import bayes_gzt as gzt
from bayes_gzt.likelihood import twin
from bayes_gzt.runtime import threads

THETA = np.array([2.8, 0.9, 0.3, -0.2, 0.4, -0.15])


def with_gaps_in_y(data, seed=0):
    return data.assign(y=data["y"].mask(np.random.default_rng(seed).random(len(data)) < 0.3))


@pytest.mark.parametrize("df", [None, 3.5])
@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_value_against_scipy(df, missing):
    data, expected = with_gaps_in_y(clustered()), 0
    for _, rows in (data.dropna() if missing == "drop" else data).groupby("id"):
        (mean, scale), seen = dense_moments(rows, THETA), rows["y"].notna().to_numpy()
        if seen.any():
            moments = mean[seen], scale[np.ix_(seen, seen)]
            density = (
                stats.multivariate_t(*moments, df) if df else stats.multivariate_normal(*moments)
            )
            expected += density.logpdf(rows["y"][seen])
    model = dense_model(data, missing=missing, family="t" if df else "gaussian", df=df)
    np.testing.assert_allclose(model.loglik_and_score(THETA)[0], expected, rtol=1e-12)


@pytest.mark.parametrize("alpha", [(0, 0), (0.3, 0), (0.4, -0.15), (1.5, -0.2)])
@pytest.mark.parametrize(
    "options", [{}, {"link": "log"}, {"family": "t", "missing": "marginalize"}]
)
def test_score_against_differences(alpha, options):
    model = dense_model(with_gaps_in_y(clustered()), **options)
    theta = np.array([1.0, 0.2, 0.3, -0.2, *alpha, 1.5])[: len(model.terms)]
    expected = central_differences(lambda point: model.loglik_and_score(point)[0], theta)
    np.testing.assert_allclose(model.loglik_and_score(theta)[1], expected, rtol=1e-6, atol=1e-6)


def test_information_against_the_supplements_formulas():
    data = clustered(n=6, largest=5, smallest=2)
    expected = np.zeros((6, 6))
    for _, rows in data.groupby("id"):
        m, scale = len(rows), dense_moments(rows, THETA)[1]
        r = scale / np.sqrt(np.outer(np.diag(scale), np.diag(scale)))
        a, (k, j), x = (
            np.linalg.inv(r),
            np.triu_indices(m, 1),
            np.column_stack([np.ones(m), rows["x"]]),
        )
        values, q = np.linalg.eigh(r)
        apart = np.subtract.outer(np.log(values), np.log(values)) + np.eye(m)
        xi = np.subtract.outer(values, values) / apart + np.diag(values)
        big = np.kron(q, q) @ np.diag(xi.ravel()) @ np.kron(q, q).T
        lower, upper, diagonal = (
            np.eye(m * m)[i] for i in (j + m * k, k + m * j, np.arange(m) * (m + 1))
        )
        constrained = big - big @ diagonal.T @ np.linalg.solve(
            diagonal @ big @ diagonal.T, diagonal @ big
        )
        slopes = (
            lower
            @ constrained
            @ (lower + upper).T
            @ np.column_stack([np.ones(len(j)), gaps(rows["t"])[j, k]])
        )
        fourth = a[np.ix_(j, j)] * a[np.ix_(k, k)] + a[np.ix_(j, k)] * a[np.ix_(k, j)]
        mixed = a[j, k][:, None] * (np.eye(m)[j] + np.eye(m)[k])
        expected[:2, :2] += x.T @ np.linalg.solve(scale, x)
        expected[2:4, 2:4] += x.T @ (a * r + np.eye(m)) @ x / 4
        expected[4:, 4:] += slopes.T @ fourth @ slopes
        expected[4:, 2:4] += slopes.T @ mixed @ x / 2
    expected[2:4, 4:] = expected[4:, 2:4].T
    np.testing.assert_allclose(
        dense_model(data).information(THETA), expected, rtol=1e-8, atol=1e-10
    )


def test_t_information_is_the_variance_of_the_score():
    data, theta = clustered(n=12), np.append(THETA, np.log(4))
    copies = pd.concat(
        [data.assign(id=data["id"] + 100 * i) for i in range(4000)], ignore_index=True
    )
    copies["y"] = dense_model(copies, family="t").simulate(theta, seed=1)
    design = dense_model(copies, family="t")._design
    curvature = design.likelihood.curvature(design.to_working @ theta)
    scale = np.sqrt(np.outer(np.diag(curvature.information), np.diag(curvature.information)))
    np.testing.assert_allclose(
        curvature.scores.T @ curvature.scores / scale, curvature.information / scale, atol=0.03
    )


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from(
        ["~ 1", "~ 0", "~ gap(t)", "~ same(g)", "~ 0 + pair(g)", "~ within(g) + avg(x)"]
    ),
    st.sampled_from(
        [
            {},
            {"family": "t"},
            {"missing": "marginalize"},
            {"missing": "marginalize", "family": "t", "link": "log"},
        ]
    ),
    st.sampled_from([5, 12, 60]),
    st.sampled_from([0.5, 3.0, 10.0]),
)
def test_kernels_match_the_twin(seed, correlation, options, largest, strength):
    """`strength` is about the spread of the eigenvalues of log R; at 10, R is nearly singular."""
    data = with_gaps_in_y(
        clustered(seed, n=6 + 150 // largest, largest=largest, smallest=1 + largest // 5), seed
    )
    model = gzt.Model(
        "y ~ x", data, cluster="id", variance="~ x", correlation=correlation, **options
    )
    likelihood = model._design.likelihood
    phi, alpha = (
        np.random.default_rng(seed).normal(0, 0.4, likelihood.size),
        likelihood.blocks["correlation"],
    )
    phi[alpha] *= strength / largest / (np.linalg.norm(phi[alpha]) or 1)
    dense, (value, score) = twin.evaluate(likelihood, phi), likelihood.value_and_score(phi)
    np.testing.assert_allclose([value, likelihood.pointwise(phi).sum()], dense.value, rtol=1e-9)
    curvature, size = likelihood.curvature(phi), np.abs(dense.score).max()
    np.testing.assert_allclose(score, dense.score, rtol=0, atol=1e-7 * size)
    np.testing.assert_allclose(curvature.scores.sum(0), dense.score, rtol=0, atol=1e-7 * size)
    np.testing.assert_allclose(
        curvature.information, dense.information, rtol=0, atol=1e-7 * dense.information.max()
    )


def test_a_balanced_trial_needs_one_inverse_in_any_row_order():
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(10_000), 5), "t": np.tile([0, 1, 2, 4, 8], 10_000)}
    )
    data = data.assign(t=data["t"] + data["id"] % 7, site=2 * data["id"] + (data["t"] > 1)).sample(
        frac=1, random_state=0
    )
    model = gzt.Model("~ 1", data, cluster="id", correlation="~ gap(t) + same(site)")
    assert len(model._design.likelihood.layout.classes) == 1


def test_large_blocks_build_no_pairs_and_match_the_closed_form():
    m, rng = 20_000, np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": np.repeat([0, 1], m),
            "class": rng.integers(0, 20, 2 * m),
            "y": rng.normal(size=2 * m),
        }
    )
    tracemalloc.start()
    model = gzt.Model("y ~ 1", data, cluster="id", correlation="~ same(class)")
    value = model.loglik_and_score([0, 0, 8 / m, 0])[0]
    assert model.information([0, 0, 8 / m, 0]).shape == (4, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rho, y = np.expm1(8) / (np.exp(8) + m - 1), data["y"].to_numpy().reshape(2, m)
    quad = m * y.var(1) / (1 - rho) + m * y.mean(1) ** 2 / (1 + (m - 1) * rho)
    logdet = (m - 1) * np.log1p(-rho) + np.log1p((m - 1) * rho)
    np.testing.assert_allclose(
        value, -(quad + logdet + m * np.log(2 * np.pi)).sum() / 2, rtol=1e-10
    )
    assert peak < 100e6  # the pairs of one cluster would take 1.6 GB


@pytest.mark.parametrize("alpha", [40, -40, 1e4, -1e12, 1e300])
@pytest.mark.parametrize("correlation", ["~ 1", "~ 0 + gap(t)"])
def test_extreme_alpha_gives_minus_infinity(alpha, correlation):
    value, score = gzt.Model(
        "y ~ 1", clustered(), cluster="id", correlation=correlation
    ).loglik_and_score([0, 0, alpha])
    assert value == -np.inf and (score == 0).all()


def test_the_early_test_for_singularity_spares_what_can_be_computed():
    lags = gaps(np.arange(100))
    y = np.linalg.cholesky(0.99**lags) @ np.random.default_rng(0).normal(size=100)
    pairs = gzt.transform(0.99**lags)
    own = {"exact": lambda a, b: pairs[(a * (199 - a) / 2 + b - a - 1).astype(int)]}
    model = gzt.Model(
        "y ~ 0",
        pd.DataFrame({"id": 0, "t": np.arange(100), "y": y}),
        cluster="id",
        variance="~ 0",
        correlation="~ 0 + exact(avg(t) - gap(t) / 2, avg(t) + gap(t) / 2)",
        namespace=own,
    )
    expected = stats.multivariate_normal.logpdf(y, cov=0.99**lags)
    np.testing.assert_allclose(model.loglik_and_score([1])[0], expected, rtol=1e-10)
    assert (
        np.isfinite(model.loglik_and_score([4])[0]) and model.loglik_and_score([20])[0] == -np.inf
    )


def test_results_depend_on_the_arguments_alone():
    model = dense_model(clustered())
    first = model.loglik_and_score(THETA)
    for scale in (0, 5, 1e6):
        model.loglik_and_score(scale * THETA)
    np.testing.assert_equal(model.loglik_and_score(THETA), first)


def many_chunks():
    model = dense_model(clustered(n=14_000))
    assert len(model._design.likelihood.layout.chunks) > 5
    return model.loglik_and_score(THETA), model.information(THETA)


def test_any_number_of_threads_gives_the_same_digits(monkeypatch):
    monkeypatch.setenv("BAYES_GZT_THREADS", "1")
    one = many_chunks()
    monkeypatch.setenv("BAYES_GZT_THREADS", "3")
    np.testing.assert_equal(many_chunks(), one)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"] if hasattr(os, "fork") else ["spawn"])
def test_worker_processes_use_one_thread_and_agree(method, monkeypatch):
    for name in ("BAYES_GZT_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    model = dense_model(clustered(n=14_000))
    expected = model.loglik_and_score(THETA)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply(threads.thread_count) == 1
        np.testing.assert_equal(pool.apply(model.loglik_and_score, [THETA]), expected)


def test_limits_name_the_cluster_and_the_memory():
    data = pd.DataFrame({"id": ["small"] * 3 + ["huge"] * 50_000, "t": np.arange(50_003.0)})
    with pytest.raises(ValueError, match=r"Cluster 'huge' has 50,000 rows.*GB.*max_dense_size"):
        gzt.Model("~ 1", data, cluster="id", correlation="~ gap(t)")
    with pytest.raises(ValueError, match=r"distinct pairs.*'huge'.*GB.*max_pairs"):
        gzt.Model("~ 1", data, cluster="id", correlation="~ gap(t)", max_dense_size=10**5)
    assert (
        gzt.Model(
            "~ 1", data[:2100], cluster="id", correlation="~ gap(t)", max_dense_size=2100
        ).n_obs
        == 2100
    )


@pytest.mark.parametrize(
    "theta, message",
    [([1, 2], "must be 6 numbers"), ([np.nan] * 6, "finite"), ({"mean": 0}, "no value")],
)
def test_bad_theta(theta, message):
    with pytest.raises(ValueError, match=message):
        dense_model(clustered()).loglik_and_score(theta)
