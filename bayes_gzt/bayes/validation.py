"""Cross-validation, by cluster or by row."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..estimation.prior import Prior
from ..inference.comparison import check_same_data
from ..runtime.errors import counted, listed, warn, whole_number
from ..runtime.executors import Resources
from ..runtime.runner import run_tasks
from . import diagnostics, sampling
from .choice import Priors, prior_of
from .density import log_likelihoods
from .left_out_rows import LeftOutRows
from .sampled import Sampled
from .whitening import Whitening

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData
    from xarray import DataTree


def _check_clusters(design: Design, what: str) -> None:
    """Refuse to leave out a cluster that shares random effects with those that stay."""
    spanning = [term for term in design.encoder.random if term.spans]
    if spanning:
        raise ValueError(
            f"{what} needs independent clusters, but {spanning[0].text} spans them, so a cluster "
            f"that is left out shares its effects with the others. If {spanning[0].group_name} "
            "contains the clusters, make it the cluster. With crossed terms, leave out rows with "
            'loo(by="row"), whose results az.compare ranks; or compare fits by lrt() or compare().'
        )


def _smoothed(groups: "DataTree") -> tuple["ELPDData", Ints]:
    """ArviZ's PSIS-LOO, and the places at which it is unreliable."""
    import arviz_stats  # ArviZ itself would import its plots too

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pareto")
        result = arviz_stats.loo(groups, pointwise=True)
    return result, np.flatnonzero(result.pareto_k.values > result.good_k)


def loo_by_row(sampled: Sampled, rows: LeftOutRows) -> "ELPDData":
    """PSIS-LOO over rows, with a warning that names those it cannot handle."""
    from .inference_data import by_row

    result, high = _smoothed(by_row(sampled, rows, predictive=False))
    if len(high):
        warn(
            f"LOO is unreliable for {counted(len(high), 'row')}, with Pareto k above "
            f"{result.good_k:.2f}: {listed(result.pareto_k['row'].values[high])}. Such a row is an "
            "outlier, or nearly alone in deciding a coefficient or an effect, and its elpd is "
            "likely to be too high. Look at those rows, or refit with cross_validate()."
        )
    return result


def loo(sampled: Sampled, name: str = "") -> "ELPDData":
    """ArviZ's PSIS-LOO over clusters, with a warning that names those it cannot handle."""
    _check_clusters(sampled.design, "loo()")
    from .inference_data import for_loo

    design = sampled.design
    result, high = _smoothed(for_loo(design, sampled.draws, sampled.log_likelihood))
    if len(high):
        sizes = design.by_id(design.likelihood.layout.sizes)
        whose = f" of {name!r}" if name else ""
        warn(
            f"LOO is unreliable for {counted(len(high), 'cluster')}{whose}, with Pareto k above "
            f"{result.good_k:.2f}: {listed(design.ids[high])}. They have up to "
            f"{sizes[high].max()} rows (the median is {np.median(sizes):.0f}), and leaving one out "
            "moves the posterior too far. Use K-fold by cluster instead: posterior.kfold()."
        )
    return result


def _ranked(posteriors: Mapping[str, Sampled], estimates: Mapping[str, "ELPDData"]) -> pd.DataFrame:
    """ArviZ's comparison, with every model's clusters in the same order."""
    import arviz as az

    if len(posteriors) < 2:
        raise ValueError("compare needs at least two posteriors; for one, call its loo().")
    aligned = {}
    for name, order in check_same_data({n: p.design for n, p in posteriors.items()}).items():
        estimate = aligned[name] = estimates[name]
        for field in ("elpd_i", "pareto_k"):
            values = getattr(estimate, field, None)
            if values is not None:
                values = values.isel(cluster=order).drop_vars("cluster", errors="ignore")
                setattr(estimate, field, values)
    return az.compare(aligned, round_to="none")


def rank_posteriors(posteriors: Mapping[str, Sampled]) -> pd.DataFrame:
    """The table of `compare` for posteriors."""
    return _ranked(posteriors, {name: loo(sampled, name) for name, sampled in posteriors.items()})


@dataclass(frozen=True, eq=False)
class KFold:
    """K-fold cross-validation by cluster.

    Attributes
    ----------
    pointwise
        Each cluster's `fold` and held-out `elpd`.
    """

    pointwise: pd.DataFrame
    _sampled: Sampled

    @property
    def elpd(self) -> float:
        """The expected log predictive density, summed over clusters."""
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        """Its standard error."""
        return float(self.pointwise["elpd"].std(ddof=0) * np.sqrt(len(self.pointwise)))

    def __repr__(self) -> str:
        return (
            f"{self.pointwise['fold'].nunique()}-fold by cluster: elpd "
            f"{self.elpd:.2f} (se {self.se:.2f})"
        )


def _for_arviz(result: KFold, sampled: Sampled) -> "ELPDData":
    import xarray as xr
    from arviz_stats.utils import ELPDDataLOOKFold

    values = sampled.log_likelihood
    pointwise = result.pointwise
    samples = values.shape[0] * values.shape[1]
    fitted = (logsumexp(values, axis=(0, 1)) - np.log(samples)).sum()
    return ELPDDataLOOKFold(
        elpd=result.elpd, se=result.se, p=fitted - result.elpd, n_samples=samples,
        n_data_points=len(pointwise), scale="log", warning=False, good_k=np.nan,
        n_folds=pointwise["fold"].nunique(),
        elpd_i=xr.DataArray(pointwise["elpd"].to_numpy(), dims="cluster"),
    )  # fmt: skip


def rank_folds(results: Mapping[str, KFold]) -> pd.DataFrame:
    """The table of `compare` for K-fold results."""
    posteriors = {name: result._sampled for name, result in results.items()}
    orders = check_same_data({name: sampled.design for name, sampled in posteriors.items()})
    folds = [results[name].pointwise["fold"].to_numpy()[order] for name, order in orders.items()]
    if any(not np.array_equal(folds[0], other) for other in folds):
        raise ValueError("The K-fold results have different folds; use the same k and seed.")
    return _ranked(
        posteriors, {name: _for_arviz(results[name], posteriors[name]) for name in results}
    )


def _held_out(
    prior: Prior, settings: sampling.Settings, folds: Ints, fold: int
) -> tuple[Floats, list[str]]:
    design = prior.design
    train, test = (
        design.likelihood.take(np.flatnonzero(side)) for side in (folds != fold, folds == fold)
    )
    whitening = Whitening.at_mode(prior, train)
    if prior.has_flat_part and whitening.failure:
        raise ValueError(whitening.failure)
    settings = settings._replace(seed=settings.seed + fold + 1)
    draws = sampling.run(whitening, settings)
    values = log_likelihoods(test, np.concatenate(draws.theta) @ design.to_working.T)
    elpd = logsumexp(values, axis=0) - np.log(len(values))
    return elpd, diagnostics.problems(draws, settings, design.titles)


def kfold(
    sampled: Sampled,
    priors: Priors | None,
    k: int,
    seed: int,
    resources: Resources,
) -> KFold:
    """See `Posterior.kfold`."""
    _check_clusters(sampled.design, "kfold()")
    same_priors = priors is None
    priors = sampled.priors if same_priors else priors
    if priors is None:
        raise ValueError("A file does not hold PyMC distributions; pass the same priors= again.")
    design = sampled.design
    n = len(sampled.design.ids)
    prior = prior_of(sampled.design, priors)
    of_thresholds = {line for line in prior.describe() if line.startswith("family: ")}
    if same_priors and prior.centred and not of_thresholds <= set(sampled.prior_lines):
        warn(
            "This posterior was drawn by an earlier bayes_gzt, whose default prior for thresholds "
            "was another. The folds use today's; sample the model again to match them."
        )
    sampler: sampling.Sampler = "laplace" if sampled.draws.importance else "nutpie"
    settings = sampled.settings._replace(sampler=sampler, cores=1, progress=False)
    if whole_number("k", k, least=2) > n:
        raise ValueError(f"k is {k}, but there are only {n} clusters to divide into folds.")
    # Dealt out in order of size, so that the large clusters are spread over the folds.
    sizes = design.by_id(design.likelihood.layout.sizes)
    by_id = np.empty(n, np.int64)
    by_id[np.lexsort((np.random.default_rng(seed).random(n), sizes))] = np.arange(n) % k
    folds = by_id[design.arrangement.clusters]
    elpd = np.empty(n)
    for outcome in run_tasks(partial(_held_out, prior, settings, folds), k, resources, "folds"):
        if outcome.failure:
            raise RuntimeError(f"Fold {outcome.number} could not be fitted. {outcome.failure}")
        elpd[folds == outcome.number], problems = outcome.value
        for problem in problems:
            warn(f"In fold {outcome.number}: {problem}")
    return KFold(pd.DataFrame({"fold": by_id, "elpd": design.by_id(elpd)}, design.ids), sampled)
