"""What `--json` says of a fit or a posterior."""

import math
from typing import Any

import pandas as pd

from ..api.fit import Fit
from ..api.posterior import Posterior
from ..api.result import behind
from ..bayes.sampled import Sampled
from ..estimation.shards import shards_of
from ..inference import smooths
from ..inference.checking import run as checking
from ..inference.description import correlation_range, is_conditional, shows_components
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..inference.groups import given_effects
from ..sharded.fitted import ShardedFitted

type Record = dict[str, Any]

_OF_SPEC = (
    *("formula", "cluster", "variance", "correlation", "family", "link", "missing"),
    *("visits", "weights", "trials", "censored", "zero", "hurdle"),
)


def _correlation_range(inferred: Fitted | Sampled) -> dict[str, float] | None:
    if isinstance(inferred, ShardedFitted):  # which has no median
        limits = inferred.correlation_limits
        span = (limits[0], math.nan, limits[1]) if len(limits) else None
    else:
        span = correlation_range(inferred.design, inferred.phi)
    return span and dict(zip(("min", "median", "max"), span, strict=True))


def of_model(result: Fit | Posterior) -> Record:
    """The model and its data."""
    inferred: Fitted | Sampled = behind(result)  # type: ignore[arg-type, assignment]
    design = inferred.design
    likelihood = design.likelihood
    return {name: getattr(design.spec, name) for name in _OF_SPEC} | {
        "correlation": design.usage.texts["correlation"],
        "correlation_scale": "latent" if given_effects(likelihood).has_two_scales else "observed",
        "conditional": is_conditional(likelihood),
        "n_obs": result.n_obs,
        "n_clusters": result.n_clusters,
        "n_dropped": shards_of(design).counts().dropped,
        "correlation_range": _correlation_range(inferred),
    }


def _check(fitted: Fitted) -> Record:
    on_dask = isinstance(fitted, ShardedFitted)
    check = "The covariance is not checked on Dask." if on_dask else checking.attempt(fitted)
    if isinstance(check, str):
        return {"ok": None, "pvalue": None, "advice": check, "suggestions": [], "table": []}
    names = ("ok", "pvalue", "advice", "suggestions", "table")
    return {name: getattr(check, name) for name in names}


def _of_fit(fit: Fit) -> Record:
    names = ("loglik", "aic", "bic", "converged", "reml", "df")
    return {name: getattr(fit, name) for name in names} | {
        "failure": fit.optimizer.failure or None,
        "check": _check(behind(fit)),
        "integration": fit.integration._asdict(),
    }


def _of_posterior(posterior: Posterior) -> Record:
    sampled = behind(posterior)
    return {
        "converged": posterior.converged,
        "problems": sampled.problems,
        "priors": sampled.prior_lines,
        "sampler": sampled.settings.sampler,
        "seed": sampled.settings.seed,
        "pareto_k": posterior.pareto_k,
    }


def of_result(
    result: Fit | Posterior,
    level: float = 0.95,
    cov: Cov | None = None,
    components: pd.DataFrame | None = None,
) -> Record:
    """All that is printed of a result. `components` take the place of the usual ones."""
    inferred: Fitted | Sampled = behind(result)  # type: ignore[arg-type, assignment]
    options: dict[str, Any] = {"level": level}
    if isinstance(result, Fit):
        facts = _of_fit(result)
        options["cov"] = cov
    else:
        facts = _of_posterior(result)
    usable = result.converged or isinstance(result, Posterior)
    if components is None and usable and shows_components(inferred.design):
        components = result.components(**options)
    tables = {
        "components": components,
        "smooths": smooths.table(inferred, cov),
        "coefficients": result.table(**options),
    }
    return of_model(result) | facts | tables
