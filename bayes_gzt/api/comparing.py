"""Comparing results with each other."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..bayes import validation
from ..bayes.validation import KFold
from ..inference import bootstrap, comparison
from ..inference.bootstrap import BootstrapTest
from ..inference.comparison import LikelihoodRatioTest, Rows
from ..inference.fitted import Fitted
from ..runtime.errors import checking_keywords
from ..runtime.executors import Resources
from ..sharded.comparison import WorkerRows
from ..sharded.fitted import ShardedFitted
from .fit import Fit
from .posterior import Posterior
from .result import behind, inferred_of

if TYPE_CHECKING:
    from distributed import Client


def _rows_of(*fits: Fitted) -> Rows[Any]:
    on_dask = [isinstance(fitted, ShardedFitted) for fitted in fits]
    if any(on_dask) and not all(on_dask):
        raise ValueError(
            "Comparing a fit to a Dask frame with a local fit is not supported. Fit both to the "
            "Dask frame."
        )
    return WorkerRows() if any(on_dask) else Rows()


def _checked(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"A likelihood ratio test takes two fits, not a {type(fit).__name__}. For "
            "posteriors, use compare."
        )
    return fit


def lrt(small: Fit, large: Fit) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it.

    Where the smaller model lies on the boundary of the larger, as when it lacks a random term, a
    nugget, `zero=`, `s()` or `shrink()`, the reference is a mixture of χ² distributions. The last
    two count their scales as parameters, and not their coefficients.

    If two mixed models were integrated with different points, and the error matters, the smaller
    is refitted with those of the larger.

    Parameters
    ----------
    small, large
        The fits. They are refused if they use different rows or responses; if they are not nested,
        did not converge or have priors; or if they are by REML and their means differ. Their
        clusters may differ only if one has random terms, and one has neither a correlation
        formula nor t errors.

    Returns
    -------
    LikelihoodRatioTest

    Examples
    --------
    >>> data = gzt.datasets.orthodont()
    >>> model = gzt.Model("distance ~ age", data, cluster="Subject", variance="~ Sex")
    >>> gzt.lrt(model.update(variance="~ 1").fit(), model.fit()).df
    1
    """
    fits = behind(_checked(small)), behind(_checked(large))
    return comparison.likelihood_ratio(*fits, _rows_of(*fits))


@checking_keywords
def bootstrap_lrt(
    small: Fit,
    large: Fit,
    replicates: int = 999,
    *,
    seed: int | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
) -> BootstrapTest:
    """A likelihood ratio test whose reference is simulated from the small fit.

    Use it with few clusters, with several variances on the boundary, or for Gaussian against t
    errors. Each data set gets new coefficients for the small fit's `s()` and `shrink()` terms,
    from their prior.

    Parameters
    ----------
    small, large
        The fits, as in `lrt`.
    replicates
        The number of simulated data sets.
    seed, workers, client, checkpoint, progress
        As in `replicate`.

    Returns
    -------
    BootstrapTest
    """
    fits = inferred_of(_checked(small)), inferred_of(_checked(large))
    resources = Resources(workers, client, checkpoint, progress)
    return bootstrap.simulate_ratio(*fits, replicates, seed, resources)


def compare(results: Mapping[str, Fit | Posterior | KFold]) -> pd.DataFrame:
    """Rank named results on the same data, best first.

    Parameters
    ----------
    results
        Fits, posteriors, or results of `Posterior.kfold`, by name.

    Returns
    -------
    DataFrame
        Fits are ranked by AIC. Posteriors are ranked by leave-one-cluster-out cross-validation,
        and K-fold results by K-fold cross-validation, in the table of `arviz.compare`. There is a
        warning if the error of integrating over random effects could put another fit first.

    Examples
    --------
    >>> model = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject")
    >>> fits = {"independent": model.update(correlation="~ 0").fit(), "common": model.fit()}
    >>> gzt.compare(fits).index.tolist()
    ['common', 'independent']
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('compare takes named results, as in compare({"a": fit_a, "b": fit_b}).')
    fits = {name: behind(r) for name, r in results.items() if isinstance(r, Fit)}
    posteriors = {name: inferred_of(r) for name, r in results.items() if isinstance(r, Posterior)}
    folds = {name: r for name, r in results.items() if isinstance(r, KFold)}
    if len(results) not in (len(fits), len(posteriors), len(folds)):
        raise TypeError("compare takes only fits, only posteriors, or only K-fold results.")
    if fits:
        return comparison.rank_fits(fits, _rows_of(*fits.values()))
    return validation.rank_posteriors(posteriors) if posteriors else validation.rank_folds(folds)
