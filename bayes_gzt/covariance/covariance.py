"""The covariance of every cluster at one value of the parameters.

It works on standardized columns e = (y − μ)/σ, whose covariance is S = D⁻¹ Σ D⁻¹, and it writes
∂S for D⁻¹ ∂Σ D⁻¹. Whatever is singular to working precision raises `SingularError`.
"""

from collections.abc import Callable
from contextlib import suppress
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
    """What solving with S gives, for columns e (c, N) on n clusters."""

    solved: Floats  # (c, N), S⁻¹e
    logdet: Floats  # (n,), log|Σ|
    quad: Floats  # (n,), e'S⁻¹e of the first column
    unexplained: Floats  # (c, N), e less its predicted random effects, which is RS⁻¹e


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
    """Σ of every cluster, by the general route. Nothing is computed until it is needed."""

    def __init__(self, pieces: Pieces, values: Values) -> None:
        self.pieces = pieces
        self.values = values
        self.layout = pieces.layout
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
        random = self.pieces.random
        if random is None:
            return None
        root = random.spread(random.factors(self.values["random"]))
        return Woodbury(self.layout.row_start, self.residual, random.z * self.inverse_sd, root)

    def variances(self) -> Floats:
        """The diagonal of Σ."""
        variances = np.exp(self.log_variance)
        if random := self.pieces.random:
            rows = np.arange(len(variances))
            variances += random.entries(self.values["random"], rows, rows)
        return variances

    def between(self, a: Ints, b: Ints) -> Floats:
        """R at rows a and b of one cluster; the two broadcast."""
        return np.where(a == b, 1.0, self.rho[self.layout.stored_rows(a, b)])

    def slopes_between(self, a: Ints, b: Ints) -> dict[Block, Floats]:
        """∂R at distinct rows a and b of one cluster: shape (..., size) for each block."""
        by_block = self.correlations.slopes() if self.correlations else {}
        stored = self.layout.stored_rows(a, b)
        return {name: slopes[stored] for name, slopes in by_block.items()}

    def root(self, e: Floats, inverse: bool) -> Floats:
        """The symmetric root of R, or of its inverse, times columns e (c, N)."""
        if not self.correlations:
            return e.copy()
        return roots.power(self.layout, self.rho, e, -0.5 if inverse else 0.5)

    def colour(self, noise: Floats, quickly: bool) -> Floats:
        """Columns (c, N) with covariance R. The quick root depends on the order of the classes."""
        if quickly and self.layout.places is None and self.correlations:
            with suppress(np.linalg.LinAlgError):  # the symmetric root serves a singular R too
                return roots.triangular(self.layout, self.rho, noise)
        return self.root(noise, inverse=False)

    def regress(self, e: Floats, cluster: Ints, where: Floats | Ints) -> tuple[Floats, Floats]:
        """`core.roots.condition`, for rows whose classes, or places in a series, are `where`."""
        return roots.condition(self.layout, self.rho, e, cluster, where.astype(np.int64))

    def whiten(self, e: Floats) -> Floats:
        """Columns with covariance I, by roots that do not depend on the order of the rows.

        The root of R⁻¹ comes first, and then that of what the random terms still add.
        """
        effects = self.effects if self.pieces.random else None
        if effects is None:
            return self.root(e, inverse=True)
        both = self.root(np.vstack([e, effects.z]), inverse=True)
        return effects.whiten(both[len(e) :], both[: len(e)])

    def draw(self, rng: np.random.Generator, size: int, quickly: bool) -> Floats:
        """Gaussian columns (size, N) with covariance S; see `colour`."""
        layout = self.layout
        random = self.pieces.random
        e = self.colour(rng.standard_normal((size, len(layout.row_class))), quickly)
        if random:
            root = random.spread(random.factors(self.values["random"]))
            effects = root @ rng.standard_normal((len(layout.sizes), random.width, size))
            e += batched.mix(layout.row_start, effects, random.z) * self.inverse_sd
        return e

    def entries(self, a: Ints, b: Ints) -> Floats:
        """Σ at rows a and b of one cluster; the two broadcast."""
        entries = self.between(a, b) / (self.inverse_sd[a] * self.inverse_sd[b])
        if random := self.pieces.random:
            entries += random.entries(self.values["random"], a, b)
        return entries

    def solve(self, e: Floats) -> Solution:
        """S⁻¹e for columns e (c, N), with each cluster's log|Σ| and quadratic form."""
        layout = self.layout
        logdet = self.residual.logdet
        quad = np.zeros(1)
        if effects := self.effects:
            spherical = effects.spherical(e)
            e = e - batched.mix(layout.row_start, effects.root @ spherical, effects.z)
            logdet = logdet + effects.logdet
            quad = (spherical[..., 0] ** 2).sum(1)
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
        weighted = solution.solved
        weights = tails.weights(solution.quad)
        effects = self.effects
        if tails.df != np.inf:
            weighted = weighted * weights[self.layout.cluster]
        in_variance = np.einsum("cn,cn->n", weighted, solution.unexplained)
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
        by_block = self.correlations.slopes() if self.correlations else {}
        columns = [column for slopes in by_block.values() for column in slopes.T]
        changes = [self.layout.margins.expand(column, 0.0) for column in columns]
        return self.pieces.blocks.places(*by_block), changes

    def slopes(self, e: Floats, random: bool = True) -> Floats:
        """∂S e for each parameter, from columns e (c, N): shape (parameters, c, N).

        With `random=False`, those of the random terms are left at zero.
        """
        pieces = self.pieces
        starts = self.layout.row_start
        slopes = np.zeros((pieces.blocks.size, *e.shape))
        moved = self.residual.times(e)
        for a, z in zip(pieces.blocks.places("variance"), pieces.z, strict=True):
            slopes[a] = (z * moved + self.residual.times(z * e)) / 2
        for a, slope in zip(*self.correlation_slopes, strict=True):
            slopes[a] = self.residual.change(slope, e)
        if random and pieces.random and self.effects:
            loads = batched.gram(starts, self.effects.z, e)
            changes = pieces.random.slopes(self.values["random"])
            for a, change in zip(pieces.blocks.places("random"), changes, strict=True):
                slopes[a] = batched.mix(starts, change @ loads, self.effects.z)
        return slopes
