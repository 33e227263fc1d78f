"""Covariances and degrees of freedom of the whole table: from the workers, or as they were kept."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.estimate import Estimate
from ..estimation.information import inverse_root, observed_information
from ..families.joining.base import Curvature
from ..inference.errors.uncertainty import CLOSE_TO_RESTRICTED, Cov, Uncertainty
from ..likelihood import mean_information
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import silenced, warn
from . import existence, robust
from .whole import Whole

_ROBUST: tuple[Cov, ...] = ("cr0", "cr2")


class Errors(NamedTuple):
    """What is kept of an `Uncertainty`. Roots are in the data's units."""

    roots: dict[str, Floats]
    slopes: Floats
    df: dict[str, Floats]  # of each coefficient, for the robust kinds
    lone: str  # their warning


class _Rowless(Uncertainty):
    """Its likelihood holds no data, so that nothing can be computed on the sample by mistake."""

    def __init__(self, design: Design, estimate: Estimate) -> None:
        super().__init__(design, estimate)
        sample = design.likelihood
        self._likelihood = replace(sample, y=sample.y * np.nan, x=sample.x * np.nan)

    def kind(self, kind: Cov | None) -> Cov:
        if kind == "jackknife":
            raise ValueError(
                'cov="jackknife" is not supported on a Dask frame, since it refits without each '
                'cluster. With many clusters cov="cr0" gives the same errors.'
            )
        return super().kind(kind)


def _slopes(phi: Floats, root: Floats, piece: Likelihood) -> tuple[Floats]:
    return (mean_information.slopes(piece, phi, root),)


def _squares(phi: Floats, root: Floats, directions: Floats, piece: Likelihood) -> tuple[Floats]:
    return (mean_information.squares(piece, phi, root, directions),)


class FromShards(_Rowless):
    """Each piece that reads the rows is a sum over the shards."""

    def __init__(self, whole: Whole, estimate: Estimate) -> None:
        super().__init__(whole.design, estimate)
        self._whole, self._sums = whole, whole.needing_rows("A standard error").sums
        self._sandwiches: dict[bool, Floats] = {}
        self._df: dict[tuple[bool, bytes], Floats] = {}

    @cached_property
    def curvature(self) -> Curvature | None:
        return self._sums.curvature(self._estimate.phi)

    @cached_property
    def _fisher(self) -> Floats:
        if self.curvature is None:
            return np.full(self.subspace.basis.shape, np.nan)
        information, found = self.curvature.information, None
        if self._estimate.reml:
            at = (self._sums, self._estimate.phi, information, self.subspace)
            found = existence.restricted_information(*at, CLOSE_TO_RESTRICTED)
        return inverse_root(information if found is None else found, self.subspace.basis)

    @cached_property
    def _observed(self) -> Floats:
        def score(point: Floats) -> Floats:
            return self._sums.evaluate(point, self._estimate.reml).score

        exact, unitless = (
            self.of_mean & self._likelihood.linear,
            self._design.blocks.besides("mean"),
        )
        found = observed_information(score, self._estimate.phi, self._fisher, exact, None, unitless)
        return self._fisher @ inverse_root(found, np.eye(len(found)))

    @cached_property
    def _variance_slopes(self) -> Floats:
        (slopes,) = self._sums.total(partial(_slopes, self._estimate.phi, self.mean_root))
        return np.tensordot(self._spread_root.T, slopes, 1)

    def _mean_squares(self) -> Floats:
        at = (self._estimate.phi, self.mean_root, self._spread_root)
        return np.asarray(self._sums.total(partial(_squares, *at))[0])

    @cached_property
    def _lone(self) -> str:
        return existence.lone_clusters(self._whole, self._sums)

    def _sandwich(self, bread: Floats, adjusted: bool) -> Floats:
        if self._lone:
            warn(self._lone)
        if adjusted not in self._sandwiches:
            at = (self._sums, self._estimate.phi, bread, self._whole.census.n_clusters)
            adjust = (self.mean_root, self.of_mean) if adjusted else None
            self._sandwiches[adjusted] = robust.root(*at, adjust)
        return self._sandwiches[adjusted]

    def _robust_df(self, directions: Floats, adjusted: bool) -> Floats:
        if (key := (adjusted, directions.tobytes())) not in self._df:
            at = (self._sums, self._estimate.phi, self.mean_root)
            self._df[key] = robust.degrees_of_freedom(*at, directions, adjusted)
        return self._df[key]

    def kept(self, kinds: tuple[Cov, ...]) -> Errors:
        """Those of the kinds that this fit has, and what the default table needs."""
        to_data, found = self._design.to_data, Errors({}, np.empty(0), {}, "")
        self._sums.shards.check()
        for kind in kinds:
            with suppress(ValueError), silenced():
                found.roots[kind] = to_data @ self.root(kind)
                if kind in _ROBUST:
                    found.df[kind] = self.degrees_of_freedom(to_data, kind)
                    found = found._replace(lone=self._lone)
        if self._likelihood.linear and "observed" in found.roots and self.of_mean.any():
            return found._replace(slopes=self._variance_slopes)
        return found


class Kept(_Rowless):
    """For a saved fit, and for a copy of a fit that goes to the workers."""

    def __init__(self, design: Design, estimate: Estimate, errors: Errors) -> None:
        super().__init__(design, estimate)
        self._errors = errors

    def root(self, kind: Cov | None = None) -> Floats:
        if (kind := self.kind(kind)) not in self._errors.roots:
            raise ValueError(f'This fit has no cov="{kind}": the fit that was saved had none.')
        if kind in _ROBUST and self._errors.lone:
            warn(self._errors.lone)
        return self._design.to_working @ self._errors.roots[kind]

    @cached_property
    def _variance_slopes(self) -> Floats:
        self.root("observed")
        return self._errors.slopes

    def _robust_df(self, directions: Floats, adjusted: bool) -> Floats:
        own = self._design.to_data[self._mean, self._mean] @ self.mean_root
        own = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)
        nearest = np.abs(directions @ own.T).argmax(1)
        gaps = [np.abs(directions + sign * own[nearest]).max(1) for sign in (1, -1)]
        if (np.minimum(*gaps) > 1e-7).any():
            raise ValueError(
                "The robust degrees of freedom of a contrast need the rows, which a result saved "
                "from Dask does not hold. It has those of single coefficients."
            )
        return self._errors.df[_ROBUST[adjusted]][self._mean][nearest]

    def kept(self, kinds: tuple[Cov, ...]) -> Errors:
        """All that it has."""
        return self._errors
