"""Minus the Hessian for Gaussian and t errors, at the cost of one pass for each parameter.

With u = Σ⁻¹(y − μ), q = u'Σu, a cluster's weight w(q), and vₐ = ∂ₐμ + ∂ₐΣ u, it is the sum over
clusters of w vₐ'Σ⁻¹vᵦ + ½ w′ ∂ₐq ∂ᵦq − ½ tr(Σ⁻¹ ∂ₐΣ Σ⁻¹ ∂ᵦΣ), less the gradients in μ and Σ
times their second derivatives.
"""

import numpy as np

from ..core.arrays import Flags, Floats
from ..covariance import second_order
from ..covariance.covariance import NORMAL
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
    if _tail_df(likelihood, phi) is None or likelihood.layout.places is not None:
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
        bend = second_order.bend(covariance, columns * by_row, columns, normal, steps)
        observed[np.ix_(spread, spread)] -= normal + bend
    return np.asarray(observed + observed.T) / 2
