import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import central_differences, correlation_from

import bayes_gzt as gzt


def autoregressive(rho, m):
    return linalg.toeplitz(rho ** np.arange(m))


def below(matrix):
    columns, rows = np.triu_indices(matrix.shape[-1], 1)
    return matrix[..., rows, columns]


@st.composite
def gammas(draw):
    m, scale = draw(st.integers(2, 9)), draw(st.sampled_from([0.01, 0.3, 1.0]))
    return np.random.default_rng(draw(st.integers(0, 10**6))).normal(0, scale, m * (m - 1) // 2)


@given(gammas())
def test_inverse_is_a_correlation_matrix_that_transforms_back(gamma):
    r = gzt.inverse(gamma)
    assert (np.diag(r) == 1).all() and (r == r.T).all()
    assert np.linalg.eigvalsh(r)[0] > 0
    np.testing.assert_allclose(gzt.transform(r), gamma, atol=1e-9)
    np.testing.assert_allclose(below(linalg.logm(r)), gamma, atol=1e-9)


@given(gammas())
def test_proposition_1_each_correlation_rises_with_its_gamma(gamma):
    assert (np.diag(gzt.jacobian(gamma)) > 0).all()


@given(st.integers(0, 10**6), st.sampled_from(["nested", "own level", "three levels", "crossed"]))
def test_examples_2_to_5_keep_their_blocks(seed, example):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(0, 3, (2, 12))
    same_a, same_b, alpha = a[:, None] == a, b[:, None] == b, rng.normal(0, 0.2, 4)
    gamma, classes = {
        "nested": (alpha[0] + alpha[1] * same_a, a),
        "own level": (alpha[0] + alpha[1:][a] * same_a, a),
        "three levels": (alpha[0] + alpha[1] * same_a + alpha[2] * (same_a & same_b), 3 * a + b),
        "crossed": (alpha[0] + alpha[1] * same_a + alpha[2] * same_b, 3 * a + b),
    }[example]
    rho, blocks = (
        below(correlation_from(gamma)),
        below(np.minimum.outer(classes, classes) * 9 + np.maximum.outer(classes, classes)),
    )
    assert max(np.ptp(rho[blocks == block]) for block in set(blocks)) < 1e-12


def test_the_smallest_sizes():
    assert gzt.inverse([]).tolist() == [[1.0]]
    assert gzt.transform([[1.0]]).shape == (0,)
    assert gzt.jacobian([]).shape == (0, 0)
    np.testing.assert_allclose(gzt.inverse([0.7])[0, 1], np.tanh(0.7), rtol=1e-13)
    np.testing.assert_allclose(gzt.jacobian([0.7]), [[1 - np.tanh(0.7) ** 2]], rtol=1e-12)


@pytest.mark.parametrize("m, gamma", [(5, 0.0), (5, 0.3), (31, 0.1), (12, -0.4)])
def test_repeated_eigenvalues_match_the_closed_form(m, gamma):
    rho = np.expm1(m * gamma) / (np.exp(m * gamma) + m - 1)
    np.testing.assert_allclose(
        below(gzt.inverse(np.full(m * (m - 1) // 2, gamma))), rho, atol=1e-13
    )


def test_near_singularity():
    r = autoregressive(0.99, 100)
    np.testing.assert_allclose(gzt.inverse(gzt.transform(r)), r, atol=1e-11)
    # Here R is too close to singular to take its logarithm, so complete log R the paper's way.
    gamma = np.random.default_rng(1).normal(0, 2, 50 * 49 // 2)
    g = np.zeros((50, 50))
    g[np.triu_indices(50, 1)] = gamma
    g += g.T
    for _ in range(2000):
        values, vectors = np.linalg.eigh(g)
        g -= np.diag(np.log(vectors**2 @ np.exp(values)))
    np.testing.assert_allclose(gzt.inverse(gamma), linalg.expm(g), atol=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_jacobians_printed_in_the_supplement(sign):
    off = sign * 0.188
    printed = [[0.736, off, 0.014], [off, 0.910, off], [0.014, off, 0.736]]
    np.testing.assert_allclose(
        gzt.jacobian(gzt.transform(autoregressive(sign * 0.5, 3))), printed, atol=5e-4
    )


@pytest.mark.parametrize("gamma", [np.zeros(6), np.full(6, 0.4), np.linspace(-1, 1, 10)])
def test_jacobian_against_differences(gamma):
    expected = central_differences(lambda g: below(gzt.inverse(g)), gamma)
    np.testing.assert_allclose(gzt.jacobian(gamma), expected, atol=1e-8)


def test_batches():
    gamma = np.random.default_rng(0).normal(size=(2, 3, 6))
    np.testing.assert_allclose(gzt.inverse(gamma)[1, 2], gzt.inverse(gamma[1, 2]), atol=1e-13)
    np.testing.assert_allclose(gzt.jacobian(gamma)[1, 2], gzt.jacobian(gamma[1, 2]), atol=1e-13)
    np.testing.assert_allclose(gzt.transform(gzt.inverse(gamma)), gamma, atol=1e-10)
    assert gzt.inverse(np.empty((0, 3))).shape == (0, 3, 3)


@pytest.mark.parametrize(
    "function, argument, message",
    [
        (gzt.transform, np.ones((2, 3)), "square"),
        (gzt.transform, [[1, 0.2], [0.3, 1]], "not symmetric"),
        (gzt.transform, [[2, 0.2], [0.2, 1]], "diagonal is not 1"),
        (gzt.transform, np.ones((2, 2)), "not positive definite"),
        (gzt.transform, [[1, np.nan], [np.nan, 1]], "NaN"),
        (gzt.inverse, np.zeros(4), "length 4.*3 for m = 3, or 6 for m = 4"),
        (gzt.inverse, [np.inf], "finite"),
        (gzt.jacobian, 0.5, "vector"),
    ],
)
def test_bad_input(function, argument, message):
    with pytest.raises(ValueError, match=message):
        function(argument)
