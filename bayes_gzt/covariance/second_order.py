"""The one term of a Hessian that needs second derivatives of Σ: ⟨G, ∂ₐ∂ᵦΣ⟩.

G = ½(Σ a'b − S⁻¹), over columns a and b, is the gradient in S, and is held fixed. The term is exact
in the variance and the random terms. Among the parameters of R it is a difference of the pull-back,
which works on the stored pairs and never visits the rows.
"""

from dataclasses import replace

import numpy as np

from ..core import batched
from ..core.arrays import Floats
from .covariance import NORMAL, Covariance
from .information import information


def bend(covariance: Covariance, a: Floats, b: Floats, normal: Floats, steps: Floats) -> Floats:
    """The term (k, k), for columns a and b (c, N) whose Σ a'b is symmetric.

    `normal` is the Gaussian information. A parameter of R with a zero in `steps` is skipped.
    """
    pieces = covariance.pieces
    effects = covariance.effects
    term = np.zeros(normal.shape)
    if effects and pieces.random:
        starts = covariance.layout.row_start
        random = pieces.blocks["random"]
        loads = [batched.gram(starts, effects.z, columns) for columns in (a, b)]
        in_b = (np.tensordot(loads[0], loads[1], ((0, 2), (0, 2))) - effects.precision.sum(0)) / 2
        units = np.eye(pieces.random.size)
        term[random, random] = [pieces.random.pull(unit, in_b) for unit in units]
        # From here on S⁻¹ is R⁻¹ less further columns, as in Woodbury's identity.
        a, b = np.vstack([a, effects.shrunk]), np.vstack([b, effects.y])
        plain = Covariance(replace(pieces, random=None), covariance.values)
        normal = information(plain, b[:1], NORMAL, np.ones(len(starts) - 1)).matrix
    variance = pieces.blocks["variance"]
    term[variance] = _of_variance(covariance, a, b) - normal[variance]
    term[:, variance] = term[variance].T.copy()
    if covariance.correlations:
        term += _of_correlations(covariance, covariance.residual.pull((a, b)), steps)
    return term


def _of_variance(covariance: Covariance, a: Floats, b: Floats) -> Floats:
    """The columns' share in the variance's rows (q, k): ½ Σ (z ∘ a) ∂ᵦS b'."""
    pieces = covariance.pieces
    residual = covariance.residual
    correlations = covariance.correlations
    term = np.empty((len(pieces.z), pieces.blocks.size))
    moved = residual.times(b)
    baseline = residual.pull() if correlations else 0.0  # the share of −R⁻¹ alone
    for j, z in enumerate(pieces.z):
        scaled = z * a
        in_rows = np.einsum("cn,cn->n", scaled, moved)
        in_rows += np.einsum("cn,cn->n", b, residual.times(scaled))
        pulled = correlations.pull(residual.pull((scaled, b)) - baseline) if correlations else {}
        term[j] = pieces.blocks.join({**pulled, "variance": pieces.z @ in_rows / 4})
    return term


def _of_correlations(covariance: Covariance, in_rho: Floats, steps: Floats) -> Floats:
    """Central differences of the pull-back of a gradient in ρ."""
    model = covariance.pieces.correlation
    blocks = covariance.pieces.blocks
    assert model
    here = blocks.join({name: covariance.values[name] for name in blocks})

    def pulled(point: Floats) -> Floats:
        return blocks.join(model.at(covariance.layout, blocks.split(point)).pull(in_rho))

    term = np.zeros((blocks.size,) * 2)
    for j in blocks.places(*model.sizes):
        if steps[j]:
            step = steps[j] * (np.arange(blocks.size) == j)
            term[j] = (pulled(here + step) - pulled(here - step)) / (2 * steps[j])
    return (term + term.T) / 2
