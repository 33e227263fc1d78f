"""Pooling fits to multiply imputed data."""

from collections.abc import Iterable, Mapping

import pandas as pd

from ..inference import pooling
from ..inference.errors.uncertainty import Cov
from ..inference.marginal.grid import Columns, Grid, Weights
from ..inference.marginal.grid_axes import At
from ..inference.marginal.inputs import ScaleName
from ..inference.marginal.means import Means, table_text
from ..inference.pooled_means import PooledMeans
from ..runtime.errors import checking_keywords
from ..tables.frame import Frame
from .fit import Fit
from .result import behind, inferred_of


class Pooled:
    """Fits of one model to several imputed data sets, combined by Rubin's rules. Made by `pool`.

    Attributes
    ----------
    fits
        The fits.
    """

    def __init__(self, fits: Iterable[Fit]) -> None:
        self.fits = tuple(fits)
        pooling.check([behind(fit) for fit in self.fits])

    @checking_keywords
    def table(self, cov: Cov | None = None, level: float = 0.95) -> pd.DataFrame:
        """The pooled coefficients, with their tests and intervals.

        Parameters
        ----------
        cov
            The kind of standard errors within each fit.
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns of `Fit.table`, with Barnard and Rubin's degrees of freedom, and `fmi`, the
            fraction of missing information. A coefficient that lacks a standard error in some fit,
            as on the boundary, has none here.
        """
        table = pooling.table([behind(fit) for fit in self.fits], cov, level)
        return Frame.of(table, level=level)

    @checking_keywords
    def means(
        self,
        factor: Columns,
        by: Columns = None,
        *,
        at: At | None = None,
        weights: Weights = "equal",
        scale: ScaleName = "link",
        cov: Cov | None = None,
        level: float = 0.95,
        population: bool = False,
    ) -> Means:
        """Pooled marginal means. They and their ratios are pooled on the scale of the link.

        Parameters
        ----------
        factor, by, at, weights, scale, cov, level, population
            As in `Fit.means`. Each fit holds a covariate at the mean of its own data.

        Returns
        -------
        Means
            With a `table`, and a method `contrasts`.
        """
        fits = [inferred_of(fit) for fit in self.fits]
        grids = [Grid(fit.design, factor, by, at, weights, scale, population) for fit in fits]
        return PooledMeans(fits, grids, fits[0].uncertainty.kind(cov), scale, level, population)

    def __repr__(self) -> str:
        formula = behind(self.fits[0]).design.spec.formula
        title = f"{formula}, pooled over {len(self.fits)} imputations by Rubin's rules"
        return f"{title}\n\n{table_text(self.table())}"


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to multiply imputed data, by Rubin's rules.

    Parameters
    ----------
    fits
        One fit for each imputed data set.

    Returns
    -------
    Pooled
        With the methods `table` and `means`.

    Examples
    --------
    >>> data = gzt.datasets.orthodont()
    >>> imputed = [data.assign(distance=[y, *data["distance"][1:]]) for y in (22, 27)]
    >>> fits = [gzt.Model("distance ~ age + (1 | Subject)", own).fit() for own in imputed]
    >>> round(gzt.pool(fits).table().loc[("mean", "age"), "estimate"].item(), 2)
    0.67
    """
    if isinstance(fits, Mapping):
        fits = fits.values()
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    for fit in fits:
        if not isinstance(fit, Fit):
            raise TypeError(
                f"pool takes a list of fits, one for each imputed data set, but was given a "
                f"{type(fit).__name__}."
            )
    return Pooled(fits)
