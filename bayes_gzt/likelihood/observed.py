"""Minus the Hessian for Gaussian and t errors, at the cost of one pass for each parameter.

With u = Σ⁻¹(y − μ), q = u'Σu, a cluster's weight w(q), and vₐ = ∂ₐμ + ∂ₐΣ u, it is the sum over
clusters of w vₐ'Σ⁻¹vᵦ + ½ w′ ∂ₐq ∂ᵦq − ½ tr(Σ⁻¹ ∂ₐΣ Σ⁻¹ ∂ᵦΣ), less the gradients in μ and Σ
times their second derivatives.
"""

from dataclasses import replace

import numpy as np

from ..core import batched
from ..core.arrays import Flags, Floats
from ..covariance.covariance import NORMAL, Covariance
from ..covariance.information import information
from .likelihood import Likelihood, evaluating

# Numbers in one array of slopes.
_MOST_VALUES = 4_000_000
# Of a parameter of R, in standard errors or its own units, whichever is less; and of η.
_STEP = 1e-4
# What a row of one column, and a call from Python, cost in the units of `Layout.chunks`.
_ROW_COST = 20
_CALL_COST = 5e4


def _tail_df(likelihood: Likelihood, phi: Floats) -> float | None:
    if not likelihood.provides("elliptical errors"):
        return None
    return likelihood.radial.kernel_df(phi[likelihood.blocks["family"]])


def suits(likelihood: Likelihood, phi: Floats, reml: bool) -> bool:
    """Whether this route exists, and is quicker than differences of the whole score.

    Those win where the fused kernel spends its time on solving for many different R, and for long
    series, which store no pairs.
    """
    if _tail_df(likelihood, phi) is None or likelihood.spans:
        return False
    if likelihood.layout.places is not None:
        return False
    if likelihood.covariance.composite or not likelihood.blocks.count("correlation"):
        return True
    columns = 1 + reml * len(likelihood.x)
    patterns = ((likelihood.layout.classes + 4.0) ** 3).sum()
    return bool(patterns < _ROW_COST * len(likelihood.y) * columns + _CALL_COST)


def hessian(
    likelihood: Likelihood, phi: Floats, expected: Floats, free: Flags, reml_root: Floats | None
) -> Floats:
    """The observed information (k, k) in the `free` entries of φ, but for the family's own.

    `expected` is the expected information. Under REML, `reml_root` makes X'Σ⁻¹X the identity, and
    `mean_information.Moves.lost` remains to be added.
    """
    spread = likelihood.spread
    df = _tail_df(likelihood, phi)
    assert df is not None
    expected = expected[np.ix_(spread, spread)]
    steps = free[spread] * _STEP / np.sqrt(np.maximum(np.diag(expected), 1))
    rows = _MOST_VALUES // max(likelihood.size, 1)
    normal = expected if df == np.inf and len(likelihood.y) <= rows else None
    with evaluating():
        shards = likelihood.shards(rows)
        return np.asarray(sum(_of_shard(s, phi, df, normal, steps, reml_root) for s in shards))


def _of_shard(
    likelihood: Likelihood,
    phi: Floats,
    df: float,
    normal: Floats | None,
    steps: Floats,
    reml_root: Floats | None,
) -> Floats:
    moments = likelihood.moments(phi)
    layout = likelihood.layout
    covariance = moments.covariance
    mean = likelihood.blocks["mean"]
    spread = likelihood.spread
    e = likelihood.standardized(moments, with_design=True)
    solved, _, quad, _ = covariance.solve(e)
    weights = np.ones(len(quad)) if df == np.inf else (df + layout.sizes) / (df + quad)
    u = solved[:1]
    by_row = weights[layout.cluster]

    moved, inverse = np.zeros((2, likelihood.size, len(likelihood.y)))
    moved[mean] = e[1:]
    inverse[mean] = solved[1:]
    if len(spread):
        moved[spread] = covariance.slopes(u)[:, 0]
        inverse[spread] = covariance.solve(moved[spread]).solved
    observed = moved @ (inverse * by_row).T
    if df < np.inf:
        falls = layout.by_cluster(moved * u)
        falls[mean] *= 2
        observed -= falls * (weights**2 / (df + layout.sizes)) @ falls.T / 2
    link = likelihood.link
    if not link.identity:
        eta = link.forward(moments.mean)
        bent = link.slope(link.inverse(eta + _STEP)) - link.slope(link.inverse(eta - _STEP))
        in_mean = u[0] * by_row * covariance.inverse_sd
        observed[mean, mean] -= likelihood.x * (in_mean * bent / (2 * _STEP)) @ likelihood.x.T
    if len(spread):
        if normal is None:
            normal = information(covariance, e[:1], NORMAL, np.ones(len(quad))).matrix
        columns = u if reml_root is None else np.vstack([u, reml_root.T @ solved[1:]])
        bend = _bend(covariance, columns * by_row, columns, normal, steps)
        observed[np.ix_(spread, spread)] -= normal + bend
    return np.asarray(observed + observed.T) / 2


def _bend(covariance: Covariance, a: Floats, b: Floats, normal: Floats, steps: Floats) -> Floats:
    """The one term (k, k) that needs second derivatives of Σ: ⟨G, ∂ₐ∂ᵦΣ⟩.

    G = ½(Σ a'b − S⁻¹), over columns a and b (c, N) whose Σ a'b is symmetric, is the gradient in S,
    and is held fixed. The term is exact in the variance and the random terms. Among the parameters
    of R it is a difference of the pull-back, which works on the stored pairs and never on the rows.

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
