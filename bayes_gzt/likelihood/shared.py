"""Shared coefficients u: ordinary columns of any part, with the prior u ~ N(0, τ²).

Each `s()` or `shrink()` term has one scale τ, in the block "scale" of φ. The likelihood is that
given u, so it stays a sum over clusters and ignores τ. A fit integrates u out by Laplace's method,
which adds −u'u/2τ² − ½ log|I + HV| for the information H about u and V = diag(τ²).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints

# An information below this has underflowed, or is the rounding error of zero.
_NO_INFORMATION = 1e-100


def occam(information: Floats, variances: Floats) -> float:
    """−½ log|I + HV|, the price of coefficients with information H and prior variances V."""
    return -float(np.linalg.slogdet(np.eye(len(variances)) + information * variances)[1]) / 2


def damped(information: Floats, variances: Floats, columns: Floats) -> Floats:
    """(I + HV)⁻¹ times some columns. For the columns of H it is (H⁻¹ + V)⁻¹."""
    return np.asarray(np.linalg.solve(np.eye(len(variances)) + information * variances, columns))


def profiled(information: Floats, directions: Floats, others: Floats) -> Floats:
    """The directions (k, q) with the `others` (k, f) free to follow them, as an estimate's do."""
    within = others.T @ information @ others
    known = np.diag(within) > _NO_INFORMATION
    others = others[:, known] / np.sqrt(np.diag(within)[known])
    inverse = np.linalg.pinv(others.T @ information @ others, hermitian=True)
    return np.asarray(directions - others @ inverse @ (others.T @ information @ directions))


@dataclass(frozen=True)
class SharedTerms:
    """Where the q shared coefficients and the s scales lie in φ, which has length k.

    In φ a term's columns are orthogonal to the part's ordinary ones, and their mean squares add up
    to 1. So τ is the root mean square of what the term adds to its predictor, under the prior.
    """

    places: Ints  # (q,)
    term: Ints  # (q,), the number of each one's scale
    scales: Ints  # (s,)
    directions: Floats  # (k, q), how φ moves with each while the rest of θ stays

    @cached_property
    def members(self) -> Floats:
        """(s, q), with a 1 where a coefficient belongs to a term."""
        return np.equal.outer(np.arange(len(self.scales)), self.term) * 1.0

    def within(self, block: slice) -> Flags:
        """Which of the q coefficients lie in a block."""
        return (block.start <= self.places) & (self.places < block.stop)

    def sds(self, phi: Floats) -> Floats:
        """The prior sd (..., q) of each coefficient."""
        return np.abs(phi[..., self.scales[self.term]])

    def precisions(self, phi: Floats) -> Floats:
        """1/τ² for each entry of φ. It is zero if τ is, since the coefficient is then held."""
        sds = self.sds(phi)
        precisions = np.zeros(len(phi))
        precisions[self.places[sds > 0]] = sds[sds > 0] ** -2.0
        return precisions

    def switched_off(self, phi: Floats) -> Flags:
        """The scales that are zero, and their coefficients."""
        off = np.zeros(len(phi), bool)
        off[self.scales] = phi[self.scales] == 0
        off[self.places] = self.sds(phi) == 0
        return off

    def log_density(self, phi: Floats) -> Floats:
        """The log-density (..., q) of each coefficient of φ, given its scale."""
        sds = self.sds(phi)
        return np.asarray(
            -((phi[..., self.places] / sds) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sds)
        )

    def integrated(self, information: Floats, flat: Floats) -> Floats:
        """H (q, q), if the directions `flat` (k, f) are integrated out as well, as under REML."""
        directions = profiled(information, self.directions, flat) if flat.size else self.directions
        return directions.T @ information @ directions

    def about_variances(self, integrated: Floats, variances: Floats) -> Floats:
        """The expected information (s, s) about the terms' τ², given H and those τ²."""
        left = damped(integrated, variances[self.term], integrated)
        return self.members @ (left * left.T) @ self.members.T / 2
