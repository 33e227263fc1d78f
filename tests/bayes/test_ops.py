"""`gzt_inverse`, in its Python and its compiled form."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph
from support import central_differences

import bayes_gzt as gzt
from bayes_gzt.bayes import gzt_inverse

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


@pytest.fixture(
    scope="module", params=["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)]
)
def value_jvp_vjp(request):
    gamma, tangent, cotangent = pt.dmatrix(), pt.dmatrix(), pt.dtensor3()
    r = gzt_inverse(gamma)
    forward = gzt_inverse.pushforward([gamma], [r], [tangent])[0]
    outputs = [r, forward, pytensor.grad((r * cotangent).sum(), gamma)]
    return pytensor.function([gamma, tangent, cotangent], outputs, mode=request.param)


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_value_and_derivatives(value_jvp_vjp, m):
    rng, k = np.random.default_rng(m), m * (m - 1) // 2
    gamma = np.vstack([np.zeros(k), np.full(k, 0.3), rng.normal(size=(3, k))])
    tangent, cotangent = rng.normal(size=(5, k)), rng.normal(size=(5, m, m))
    r, forward, backward = value_jvp_vjp(gamma, tangent, cotangent)
    np.testing.assert_allclose(r, gzt.inverse(gamma), atol=1e-11)
    for i in range(5 if k else 0):
        slopes = central_differences(gzt.inverse, gamma[i])
        np.testing.assert_allclose(forward[i], slopes @ tangent[i], atol=1e-7)
        np.testing.assert_allclose(backward[i], np.tensordot(cotangent[i], slopes), atol=1e-7)


def test_near_singularity(value_jvp_vjp):
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    for gamma in (gzt.transform(0.99**lags), np.random.default_rng(0).normal(0, 2, 50 * 49 // 2)):
        expected = gzt.inverse(gamma)
        np.testing.assert_allclose(
            value_jvp_vjp([gamma], [gamma], [expected])[0][0], expected, atol=1e-10
        )


def test_nan_spoils_only_its_own_matrix_and_a_wrong_length_is_refused(value_jvp_vjp):
    gamma = np.array([[0.1, 0.2, 0.3], [np.nan, 0, 0], [0.3, 0.2, 0.1]])
    r = value_jvp_vjp(gamma, np.ones((3, 3)), np.ones((3, 3, 3)))[0]
    assert np.isnan(r[1]).all()
    np.testing.assert_allclose(r[::2], gzt.inverse(gamma[::2]), atol=1e-12)
    with pytest.raises(ValueError, match="length"):
        value_jvp_vjp(np.ones((1, 4)), np.ones((1, 4)), np.ones((1, 3, 3)))


@pytest.fixture(
    scope="module", params=["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)]
)
def hessian_times(request):
    gamma, direction, cotangent = pt.dmatrix(), pt.dmatrix(), pt.dtensor3()
    cost = (gzt_inverse(gamma) * cotangent).sum()
    product = pytensor.gradient.hessian_vector_product(cost, gamma, direction)
    return pytensor.function([gamma, direction, cotangent], product, mode=request.param)


@pytest.mark.parametrize("m", [3, 6])
def test_second_derivatives_at_equal_close_and_distant_eigenvalues(hessian_times, m):
    rng = np.random.default_rng(m)
    k = m * (m - 1) // 2
    spreads = np.array([0, 1e-9, 1e-4, 4e-4, 2e-3, 0.3, 1.5])[:, None]
    gamma = np.vstack([centre + spreads * rng.normal(size=(7, k)) for centre in (0, 0.3)])
    direction = rng.normal(size=gamma.shape)
    cotangent = rng.normal(size=(len(gamma), m, m))
    in_rho = (cotangent + cotangent.mT)[:, *np.triu_indices(m, 1)]

    def gradient(step):
        return np.matvec(gzt.jacobian(gamma + step * direction), in_rho)

    near, far = ((gradient(step) - gradient(-step)) / (2 * step) for step in (5e-4, 1e-3))
    expected = (4 * near - far) / 3
    np.testing.assert_allclose(hessian_times(gamma, direction, cotangent), expected, atol=2e-9)


def test_the_second_derivative_of_fishers_z_and_of_nan(hessian_times):
    gamma = np.array([[0.5], [np.nan], [-2.0]])
    product = hessian_times(gamma, np.ones((3, 1)), np.full((3, 2, 2), 0.5))
    np.testing.assert_allclose(product, -2 * np.tanh(gamma) / np.cosh(gamma) ** 2, rtol=1e-10)


def test_a_third_derivative_is_refused():
    gamma = pt.dvector()
    slope = pytensor.grad(gzt_inverse(gamma)[0, 1], gamma)[0]
    bend = pytensor.grad(slope, gamma)[0]
    with pytest.raises(TypeError, match="first and second derivatives, but no third"):
        pytensor.grad(bend, gamma)


@pytest.mark.slow
def test_a_single_vector_when_compiled():
    pytensor.gradient.verify_grad(
        gzt_inverse, [np.array([0.1, 0.2, 0.3])], rng=np.random.default_rng(0), mode="NUMBA"
    )
    gamma = pt.dvector()
    np.testing.assert_allclose(
        gzt_inverse(gamma).eval({gamma: [0.5]}, mode="NUMBA")[0, 1], np.tanh(0.5)
    )


def test_shapes_are_inferred():
    assert gzt_inverse(pt.tensor(shape=(7, None, 6))).type.shape == (7, None, 4, 4)
    gamma = pt.dmatrix()
    shape = pytensor.function([gamma], gzt_inverse(gamma).shape)
    assert gzt_inverse not in [node.op for node in shape.maker.fgraph.apply_nodes]
    assert shape(np.zeros((2, 10))).tolist() == [2, 5, 5]
    with pytest.raises(ValueError, match="length 4"):
        gzt_inverse(pt.tensor(shape=(4,)))


def test_vectorising_and_the_whole_jacobian():
    gamma, batch, values = (
        pt.tensor(shape=(3,)),
        pt.dmatrix(),
        np.array([[0.1, 0.5, -0.2], [0, 0, 0]]),
    )
    rho = gzt_inverse(gamma)[[1, 2, 2], [0, 0, 1]]
    jacobian = vectorize_graph(
        pytensor.gradient.jacobian(rho, gamma, vectorize=True), {gamma: batch}
    )
    np.testing.assert_allclose(
        jacobian.eval({batch: values}, mode="FAST_COMPILE"), gzt.jacobian(values), atol=1e-10
    )
