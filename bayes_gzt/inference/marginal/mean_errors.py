"""The uncertainty of marginal means and of their contrasts: from a fit, or from draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...runtime.errors import tail_of, warn
from ..errors.uncertainty import Cov
from ..fitted import Fitted
from . import multiplicity
from .mean_functions import MeanFunction
from .multiplicity import Adjust
from .scales import Scale

# A contrast this small beside its means is one that the model makes zero.
_ROUNDING = 1e-11


class Combinations(NamedTuple):
    """The values outer(weights @ inner(φ))."""

    inner: MeanFunction
    weights: Floats  # (rows, means)
    outer: Scale


def _blanked(columns: dict[str, Floats], of: Combinations, endless: Flags) -> dict[str, Floats]:
    """The columns, with NaN in the rows that use a mean which `inner` makes infinite."""
    lost = of.weights[:, endless].any(1)
    return {name: np.where(lost, np.nan, values) for name, values in columns.items()}


@dataclass(frozen=True)
class FromFit:
    """Errors by the delta method. Tests and intervals are made before `outer` is applied."""

    fitted: Fitted
    cov: Cov

    def describe(self, level: float) -> str:
        """The intervals, in words."""
        return f'{100 * level:g}% confidence, from cov="{self.cov}"'

    def columns(
        self, of: Combinations, level: float, adjust: Adjust | None, sets: Ints
    ) -> dict[str, Floats]:
        """The columns of a table. Rows with the same number in `sets` are adjusted together."""
        uncertainty = self.fitted.uncertainty
        phi = self.fitted.phi
        values = of.inner.values(phi)
        slopes = of.inner.slopes(phi)
        endless = np.isinf(values)
        values = np.where(endless, 0, values)
        slopes = np.where(endless[:, None], 0, slopes)
        estimate = of.weights @ values
        gradient = of.weights @ slopes
        size = _ROUNDING * abs(of.weights) @ np.linalg.norm(slopes, axis=1)
        varies = np.linalg.norm(gradient @ uncertainty.subspace.basis, axis=1) > size
        estimate[~varies & (abs(estimate) < _ROUNDING * abs(of.weights) @ abs(values))] = 0
        root = varies[:, None] * gradient @ uncertainty.root(self.cov)
        se = np.linalg.norm(root, axis=1)
        df, statistic, pvalue = np.full((3, len(se)), np.nan)
        df[varies] = uncertainty.degrees_of_freedom(gradient[varies], self.cov)
        statistic[varies] = estimate[varies] / se[varies]
        margin = np.zeros(len(se))
        for number in np.unique(sets[varies]):
            rows = varies & (sets == number)
            pvalue[rows], critical = multiplicity.adjusted(
                adjust, statistic[rows], df[rows], root[rows], level
            )
            margin[rows] = critical * se[rows]
        lower, upper = of.outer.limits(estimate - margin, estimate + margin)
        columns = {
            "estimate": of.outer.value(estimate),
            "se": np.abs(of.outer.slope(estimate)) * se,
            "statistic": of.outer.sign * statistic,
            "df": df,
            "pvalue": pvalue,
            "lower": lower,
            "upper": upper,
        }
        unknown = ~varies & self._shrunk_away(gradient, size)
        if unknown.any():
            warn(
                "Some differences are exactly zero, because the scale of an s() or shrink() term "
                "is estimated as zero. That does not make them known, so they have no standard "
                "error or interval. For those, sample() the posterior."
            )
            for name in ("se", "lower", "upper"):
                columns[name] = np.where(unknown, np.nan, columns[name])
        return _blanked(columns, of, endless)

    def _shrunk_away(self, gradient: Floats, rounding: Floats) -> Flags:
        """Which values depend on shared coefficients whose scale ended at zero."""
        design = self.fitted.design
        stopped = self.fitted.estimate.boundary & ~design.likelihood.ordinary
        moves = design.to_working[:, stopped] / np.diag(design.to_working)[stopped]
        return np.asarray(np.linalg.norm(gradient @ moves, axis=1) > rounding)


@dataclass(frozen=True)
class FromDraws:
    """Errors from a posterior: each draw of φ gives a draw of every value."""

    draws: Floats  # chain after chain
    chains: int = 1

    def describe(self, level: float) -> str:
        """The intervals, in words."""
        return f"{100 * level:g}% credible, equal-tailed; se is the posterior sd"

    def _combined(self, of: Combinations) -> tuple[Floats, Flags]:
        """The draws (draws, rows) before `outer` is applied, and which means are ever infinite."""
        means = of.inner.values(self.draws)
        endless = np.isinf(means).any(0)
        means = np.where(endless, 0, means)
        combined = means @ of.weights.T
        combined[abs(combined) < _ROUNDING * abs(means) @ abs(of.weights.T)] = 0
        return combined, endless

    def values(self, of: Combinations) -> Floats:
        """The draws (chains, draws, rows) of each value."""
        combined, endless = self._combined(of)
        values = _blanked({"draws": of.outer.value(combined)}, of, endless)["draws"]
        return values.reshape(self.chains, len(values) // self.chains, len(of.weights))

    def columns(
        self, of: Combinations, level: float, adjust: Adjust | None, sets: Ints
    ) -> dict[str, Floats]:
        """The columns of a table: the mean, sd and quantiles of the draws."""
        if adjust is not None:
            raise ValueError(
                "adjust corrects a fit's p-values; a posterior has none. Leave it out."
            )
        combined, endless = self._combined(of)
        values = of.outer.value(combined)
        tails = [tail_of(level), 1 - tail_of(level)]
        with np.errstate(invalid="ignore"):  # infinite draws have no sd, and none between them
            between = np.quantile(values, tails, axis=0)
            nearest = np.quantile(values, tails, axis=0, method="nearest")
            lower, upper = np.where(np.isnan(between), nearest, between)
            columns = {"estimate": values.mean(0), "se": values.std(0, ddof=1)}
        greater = (of.outer.sign * combined > 0).mean(0)
        columns |= {"lower": lower, "upper": upper, "p_greater": greater}
        return _blanked(columns, of, endless)
