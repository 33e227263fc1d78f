"""The covariance of every cluster at one value of the parameters.

It works on standardized columns e = (y − μ)/σ, whose covariance is S = D⁻¹ Σ D⁻¹, and it writes
∂S for D⁻¹ ∂Σ D⁻¹. Whatever is singular to working precision raises `SingularError`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import batched, roots
from ..core.arrays import Floats, Ints
from ..core.layout import Layout
from ..core.margins import ByClass
from ..core.parameters import Block, Blocks, Values
from ..structures.base import CorrelationModel, Correlations
from ..structures.random_terms import RandomTerms
from .residual import Residual
from .woodbury import Woodbury

type Products = list[tuple[Floats, Floats]]


class Solution(NamedTuple):
    """Columns e (c, N) solved."""

    solved: Floats  # (c, N), S⁻¹e
    logdet: Floats  # (n,), log|Σ|
    quad: Floats  # (n,), e'S⁻¹e of the first column
    rest: Floats  # (c, N), e less its predicted random effects, which is RS⁻¹e


class Gradient(NamedTuple):
    """The derivative of Σ −½(log|Σ| + weight × e'S⁻¹e) over clusters and columns."""

    score: Floats  # in the covariance's parameters
    in_random: Floats | None = None  # (slots, slots), in B


class Tails(NamedTuple):
    """How a family weights each cluster's residuals."""

    weights: Callable[[Floats], Floats]  # of e'S⁻¹e (n,)
    df: float | None = None  # ν, if the weights are those of a t with ν degrees of freedom


NORMAL = Tails(np.ones_like, np.inf)


@dataclass(frozen=True)
class Pieces:
    """All that Σ is made of, on some rows in a layout's order."""

    layout: Layout
    z: Floats  # (q, N), the columns of the variance formula
    offset: Floats  # (N,), the known part of log σ²
    correlation: CorrelationModel | None
    random: RandomTerms | None
    blocks: Blocks  # of the covariance alone


class Covariance:
    """Nothing is computed until it is needed."""

    def __init__(self, pieces: Pieces, values: Values) -> None:
        self.pieces, self.values, self.layout = pieces, values, pieces.layout
        self.log_variance: Floats = values["variance"] @ pieces.z + pieces.offset

    @cached_property
    def inverse_sd(self) -> Floats:
        """1/σ of each row."""
        return np.exp(-self.log_variance / 2)

    @cached_property
    def correlations(self) -> Correlations | None:
        """R with its derivatives, for any density; None if it is the identity."""
        model = self.pieces.correlation
        return model.at(self.layout, self.values) if model else None

    @property
    def rho(self) -> Floats:
        """The entry of R for each stored pair."""
        return self.correlations.rho if self.correlations else np.zeros(len(self.layout.w))

    @cached_property
    def residual(self) -> Residual:
        """R, inverted."""
        return Residual(self.layout, self.rho if self.correlations else None)

    @cached_property
    def effects(self) -> Woodbury | None:
        """The random terms, integrated out."""
        if (random := self.pieces.random) is None:
            return None
        root = random.spread(random.factors(self.values["random"]))
        return Woodbury(self.layout.row_start, self.residual, random.z * self.inverse_sd, root)

    def variances(self) -> Floats:
        """The diagonal of Σ."""
        rows, out = np.arange(len(self.log_variance)), np.exp(self.log_variance)
        if random := self.pieces.random:
            out += random.entries(self.values["random"], rows, rows)
        return out

    def between(self, a: Ints, b: Ints) -> Floats:
        """R at rows a and b of one cluster; the two broadcast."""
        return np.where(a == b, 1.0, self.rho[self.layout.stored_rows(a, b)])

    def slopes_between(self, a: Ints, b: Ints) -> dict[Block, Floats]:
        """∂R at distinct rows a and b of one cluster: shape (..., size) for each block."""
        found, stored = (
            self.correlations.slopes() if self.correlations else {},
            self.layout.stored_rows(a, b),
        )
        return {name: slopes[stored] for name, slopes in found.items()}

    def root(self, e: Floats, inverse: bool) -> Floats:
        """The symmetric root of R, or of its inverse, times columns e (c, N)."""
        return roots.power(self.layout, self.rho, e, -0.5 if inverse else 0.5)

    def regress(self, e: Floats, cluster: Ints, where: Floats | Ints) -> tuple[Floats, Floats]:
        """`core.roots.condition`, for rows whose classes, or places in a series, are `where`."""
        return roots.condition(self.layout, self.rho, e, cluster, where.astype(np.int64))

    def entries(self, a: Ints, b: Ints) -> Floats:
        """Σ at rows a and b of one cluster; the two broadcast."""
        out = self.between(a, b) / (self.inverse_sd[a] * self.inverse_sd[b])
        if random := self.pieces.random:
            out += random.entries(self.values["random"], a, b)
        return out

    def solve(self, e: Floats) -> Solution:
        """Solve columns e (c, N)."""
        layout, logdet, quad = self.layout, self.residual.logdet, np.zeros(1)
        if effects := self.effects:
            spherical = effects.spherical(e)
            e = e - batched.mix(layout.row_start, effects.root @ spherical, effects.z)
            logdet, quad = logdet + effects.logdet, (spherical[..., 0] ** 2).sum(1)
        solved = self.residual.solve(e)
        logdet = logdet + layout.by_cluster(self.log_variance)
        return Solution(solved, logdet, quad + layout.by_cluster(solved[0] * e[0]), e)

    def differentiate(self, e: Floats, tails: Tails = NORMAL) -> tuple[Solution, Gradient]:
        """Solve columns e (c, N), and pull the gradient in Σ back to the parameters."""
        solution = Covariance.solve(self, e)
        return solution, self._gradient(solution, tails)

    def gradient(self, solution: Solution) -> Gradient:
        """The Gaussian gradient, for columns that are already solved."""
        return self._gradient(solution, NORMAL)

    def _gradient(self, solution: Solution, tails: Tails) -> Gradient:
        weighted, weights, effects = solution.solved, tails.weights(solution.quad), self.effects
        if tails.df != np.inf:
            weighted = weighted * weights[self.layout.cluster]
        in_variance = np.einsum("cn,cn->n", weighted, solution.rest)
        products = [(weighted, solution.solved)]
        score: dict[Block, Floats] = {}
        in_random = None
        if effects and self.pieces.random:
            in_variance += np.einsum("qn,qn->n", effects.z, effects.shrunk)
            products.append((effects.shrunk, effects.y))
            loads = batched.gram(self.layout.row_start, effects.z, solution.solved)
            flat = (loads * np.sqrt(weights)[:, None, None]).mT.reshape(-1, loads.shape[1])
            fitted = flat.T @ flat
            in_random = (fitted - effects.precision.sum(0)) / 2
            score["random"] = self.pieces.random.pull(self.values["random"], in_random)
        score["variance"] = self.pieces.z @ (in_variance - 1) / 2
        score |= self._pulled(products)
        return Gradient(self.pieces.blocks.join(score), in_random)

    def _pulled(self, products: Products) -> dict[Block, Floats]:
        """The gradient ½(Σ a'b − R⁻¹) in R, as one in the parameters."""
        return self.correlations.pull(self.residual.pull(*products)) if self.correlations else {}

    @cached_property
    def correlation_slopes(self) -> tuple[Ints, list[ByClass]]:
        """The places of the parameters of R, and ∂R for each."""
        found = self.correlations.slopes() if self.correlations else {}
        columns = [column for slopes in found.values() for column in slopes.T]
        return self.pieces.blocks.places(*found), [
            self.layout.margins.expand(column, 0.0) for column in columns
        ]

    def slopes(self, e: Floats, random: bool = True) -> Floats:
        """∂S e for each parameter, from columns e (c, N): shape (parameters, c, N).

        With `random=False`, those of the random terms are left at zero.
        """
        pieces, starts = self.pieces, self.layout.row_start
        out, moved = np.zeros((pieces.blocks.size, *e.shape)), self.residual.times(e)
        for a, z in zip(pieces.blocks.places("variance"), pieces.z, strict=True):
            out[a] = (z * moved + self.residual.times(z * e)) / 2
        for a, slope in zip(*self.correlation_slopes, strict=True):
            out[a] = self.residual.change(slope, e)
        if random and self.effects and pieces.random:
            loads = batched.gram(starts, self.effects.z, e)
            changes = pieces.random.slopes(self.values["random"])
            for a, change in zip(pieces.blocks.places("random"), changes, strict=True):
                out[a] = batched.mix(starts, change @ loads, self.effects.z)
        return out
