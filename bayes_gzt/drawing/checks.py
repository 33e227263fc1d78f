"""Residual checks."""

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..families.joining.mixed import population
from ..inference import residuals as of_rows
from ..inference.cell_means import averages
from ..inference.inferred import Inferred
from ..likelihood.likelihood import Likelihood, evaluating
from .marks import DATA, GUIDE, MODEL, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Check = Literal["mean", "variance", "rows", "clusters"]

KINDS: tuple[Check, ...] = get_args(Check.__value__)
_TREND_BINS = 8
# Standard deviations within this share of each other are ones that the model makes equal.
_CONSTANT = 1e-9
# The p-values nearest to 0 and 1 whose normal quantiles are finite.
_FINITE_Z = (1e-300, 1 - 1e-16)


def _against(ax: "Axes", x: Floats, y: Floats, reference: float) -> None:
    """A scatter plot, with the means of bins of equal count."""
    order = np.argsort(x, kind="stable")
    dots = order[thinned(len(x))]
    ax.plot(x[dots], y[dots], ".", color=DATA, alpha=0.4, markeredgewidth=0)
    ax.axhline(reference, color=GUIDE, linewidth=1)
    edges = np.unique(np.quantile(x, np.linspace(0, 1, _TREND_BINS + 1)[1:-1]))
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    ax.plot(averages(x, bins), averages(y, bins), "o-", color=MODEL, markersize=3)


def _probabilities(count: int) -> Floats:
    """Evenly spaced, for the expected quantiles of so many values."""
    return (np.arange(count) + 0.5) / count


def _quantiles(ax: "Axes", expected: Floats, observed: Floats) -> None:
    dots = thinned(len(observed))
    ax.axline((0, 0), slope=1, color=GUIDE, linewidth=1)
    ax.plot(expected[dots], np.sort(observed)[dots], ".", color=DATA)


def _along_the_fit(likelihood: Likelihood, phi: Floats, kind: Check, ax: "Axes") -> None:
    """The residuals against the mean, or their size against the sd. Both are a new group's."""
    joint = likelihood.joint
    with evaluating():
        moments = likelihood.moments(phi)
        mean = likelihood.family.mean(moments.rows)
        if sds := population.predictor_sds(moments):
            mean = population.average(likelihood.family.mean, moments.rows, sds)
        sd = joint.raw_residuals(likelihood.y, moments)[1]
    # Over random effects that are not in Σ, Pearson residuals have no known distribution.
    plain = "quantile" if likelihood.mixed else joint.plain_residuals
    e = of_rows.residuals(likelihood, phi, plain)
    name = "quantile residual" if plain == "quantile" else "Pearson residual"
    of_mean = "fitted mean of the population" if likelihood.mixed else "fitted mean"
    if kind == "mean":
        _against(ax, mean, e, 0)
        ax.set(xlabel=of_mean, ylabel=name, title="Mean")
        return
    by_mean = joint.plain_residuals == "quantile" or np.ptp(sd) < _CONSTANT * sd.max()
    nu = np.inf if plain == "quantile" else likelihood.df(phi)
    expected = np.sqrt(np.abs(special.stdtrit(nu, _probabilities(2000)))).mean()
    _against(ax, mean if by_mean else sd, np.sqrt(np.abs(e)), expected)
    ax.set(xlabel=of_mean if by_mean else "fitted σ", ylabel=f"√|{name}|", title="Spread")


def draw(inferred: Inferred, kind: Check, ax: "Axes") -> None:
    """Draw one of the checks in `KINDS` on the axes."""
    likelihood = inferred.design.likelihood
    phi = inferred.phi
    nu = likelihood.df(phi)
    if kind in ("mean", "variance"):
        _along_the_fit(likelihood, phi, kind, ax)
    elif kind == "rows":
        whitened = of_rows.residuals(likelihood, phi, "whitened")
        _quantiles(ax, special.stdtrit(nu, _probabilities(len(whitened))), whitened)
        reference = "normal" if nu == np.inf else f"t({nu:.3g})"
        ax.set(xlabel=f"{reference} quantile", ylabel="whitened residual", title="Tails of rows")
    else:
        pvalues = of_rows.mahalanobis(inferred.design, phi)["pvalue"].to_numpy()
        z = -special.ndtri(pvalues.clip(*_FINITE_Z))
        _quantiles(ax, special.ndtri(_probabilities(len(z))), z)
        label = "Mahalanobis distance, as z"
        ax.set(xlabel="normal quantile", ylabel=label, title="Outlying clusters")
