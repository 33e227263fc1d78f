"""What the residuals show: the GZT-correlogram, and four checks of the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..drawing.checks import KINDS, Check, draw
from ..drawing.marks import DATA, GUIDE, MODEL, gap_label
from ..inference import gaps
from ..inference import residuals as of_rows
from ..inference.correlation_scales import CorrelationScale, is_observed
from ..runtime.errors import checking_keywords, choose
from .axes import Grid, Result, axes_or_new, contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Correlogram(NamedTuple):
    """What `correlogram` returns.

    Attributes
    ----------
    table
        The numbers.
    ax
        The axes that show them.
    """

    table: pd.DataFrame
    ax: "Axes"

    def __repr__(self) -> str:
        return str(self.table)


@checking_keywords
def correlogram(
    result: Result,
    by: str,
    *,
    kind: Literal["products", "gamma"] = "products",
    bins: int | Sequence[float] | None = None,
    within: str | None = None,
    order: str | None = None,
    overlay: bool = True,
    scale: CorrelationScale = "latent",
    ax: "Axes | None" = None,
) -> Correlogram:
    """Show how the residuals of two rows move together as their gap in a column grows.

    The residuals keep any random effects, and the model's correlations average over those.

    Parameters
    ----------
    result
        A fit or a posterior.
    by
        The column.
    kind
        `"products"` draws box plots of each cluster's mean product of standardized residuals, by
        stratum of the gap. `"gamma"` draws the empirical γ, from clusters with the same visits.
    bins
        The number of strata, or their edges.
    within
        A column that the two rows of a pair must share.
    order
        The column that names the visits for `"gamma"`; by default, `by`.
    overlay
        Whether to add what the model implies.
    scale
        For a copula family. `"latent"` shows the correlation of the normal scores, by pairwise
        likelihood, and `"observed"` that of the responses, by Pearson residuals.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Correlogram
    """
    inferred, data = contents(result)
    design = inferred.design
    phi = inferred.phi
    likelihood = design.likelihood
    observed = is_observed(likelihood, scale)
    e = of_rows.for_products(likelihood, phi)
    if choose("kind", kind, ("products", "gamma")) == "gamma":
        if bins is not None or within is not None:
            raise ValueError('bins and within belong to kind="products"; leave them out.')
        if observed or not likelihood.family.exact(likelihood.y, likelihood.known).all():
            raise ValueError(
                'kind="gamma" needs the latent score of every row, which a discrete or censored '
                'response does not give, and has no observed scale. Use kind="products".'
            )
        if likelihood.mixed and likelihood.joint.has_two_scales:
            raise ValueError(
                'kind="gamma" needs latent scores that are jointly normal, which random terms in '
                'this family rule out. Use kind="products".'
            )
        if likelihood.joint.has_two_scales:
            e = of_rows.residuals(likelihood, phi, "quantile")
        table = gaps.empirical_gamma(design, data, phi, e, by, order or by)
        ax = axes_or_new(ax)
        places = table["gap"]
        ax.plot(places, table["gamma"], "o", color=DATA, alpha=0.7, label="empirical")
        ax.set_ylabel("γ (entry of log R)")
    else:
        if order is not None:
            raise ValueError('order belongs to kind="gamma"; leave it out.')
        table, values = gaps.mean_products(
            design, phi, e, gaps.pairs_of(design, data, by, within), bins, observed
        )
        ax = axes_or_new(ax)
        places = np.arange(len(table))
        ax.boxplot(
            values,
            positions=places,
            tick_labels=table.index,
            showfliers=False,
            medianprops={"color": "0.2"},
        )
        reach = 2 * table["se"]
        ax.errorbar(places, table["mean"], reach, fmt="o", color=DATA, lw=2, label="mean ± 2 se")
        what = f"{scale} correlation" if likelihood.joint.has_two_scales else ""
        ax.set_ylabel(what or "mean product of standardized residuals")
        if sum(map(len, table.index)) > 50:
            ax.tick_params("x", labelrotation=20)
    if overlay:
        style = "x" if kind == "gamma" else "x--"
        ax.plot(places, table["fitted"], style, color=MODEL, label="fitted model", zorder=5)
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
    ax.set_xlabel(gap_label(data, by))
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return Correlogram(table, ax)


@checking_keywords
def residuals(result: Result, kind: Check | None = None, *, ax: Grid = None) -> Grid:
    """Four checks: the `"mean"`, the `"variance"`, tails of `"rows"`, outlying `"clusters"`.

    Parameters
    ----------
    result
        A fit or a posterior.
    kind
        One of them, to draw alone.
    ax
        Four axes, or with `kind` one.

    Returns
    -------
    Axes, or an array of them
    """
    kinds = KINDS if kind is None else [choose("check", kind, KINDS)]
    inferred = contents(result)[0]
    ax = axes_or_new(ax) if kind else axes_or_new(ax, 2, 2, size=(8.5, 6.4))
    if np.size(ax) != len(kinds):
        raise ValueError(f"ax must hold four axes, or kind must name one of {list(KINDS)}.")
    for panel, name in zip(np.ravel(ax), kinds, strict=True):
        draw(inferred, name, panel)
    return ax
