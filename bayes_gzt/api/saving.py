"""What a saved result holds; `docs/files.md` describes the format."""

from dataclasses import fields
from os import PathLike

import numpy as np
import pandas as pd

from ..bayes.sampled import Sampled
from ..core.arrays import Floats
from ..design.data.columns import identifiers, pick
from ..design.design import Design
from ..design.spec import PARTS
from ..inference.fitted import Fitted
from ..inference.inferred import Inferred
from ..io import archive
from ..io.archive import Archive
from ..sharded import stored
from ..sharded.fitted import ShardedFitted


def _of_fit(fitted: Fitted, common: Archive) -> None:
    estimate = fitted.estimate
    common.manifest["warnings"] = fitted.warnings
    common.manifest.update(kind="fit", reml=estimate.reml, priors=estimate.priors)
    common.manifest["optimizer"] = estimate.optimizer._asdict()
    common.arrays.update(fixed=estimate.fixed, boundary=estimate.boundary)
    if estimate.prior_root is not None:
        common.arrays["prior_root"] = estimate.prior_root @ fitted.design.to_working


def _of_posterior(sampled: Sampled, common: Archive) -> None:
    draws = sampled.draws
    name = sampled.priors if isinstance(sampled.priors, str) else None
    common.manifest.update(kind="posterior", settings=sampled.settings._asdict(), priors_name=name)
    common.manifest.update(importance=draws.importance, priors=sampled.prior_lines)
    common.manifest["warnings"] = sampled.warnings
    common.arrays["draws"] = draws.theta
    for group, content in {"statistics": draws.statistics, "log_prior": sampled.log_prior}.items():
        common.arrays.update({f"{group}/{key}": values for key, values in content.items()})


def _frame(design: Design) -> pd.DataFrame:
    columns = {name: _portable(pick(design.data, name)) for name in design.usage.named}
    return pd.DataFrame(columns).set_axis(_portable_index(design.data.index))


def laplace(design: Design, theta: Floats) -> float:
    """A mixed model's log-likelihood by Laplace's method, which no choice of nodes changes."""
    return design.likelihood.using(1).value_and_score(design.to_working @ theta)[0]


def _quadrature(inferred: Inferred, theta: Floats, loglik: float) -> dict[str, float]:
    """What lets a release that places its nodes otherwise check a mixed model all the same."""
    design = inferred.design
    points = design.likelihood.points
    approximate = loglik if points == 1 else laplace(design, theta)
    error = inferred.integration.loglik_error if isinstance(inferred, Fitted) else np.nan
    if np.isnan(error):  # a rule is nearer to the integral than to Laplace's value
        error = abs(loglik - approximate)
    return {"points": points, "laplace": approximate, "error": error}


def save(path: str | PathLike[str], inferred: Inferred) -> None:
    """Write a result. The log-likelihood goes with it, to check the model that loading rebuilds."""
    inferred.design.check_storable()
    original = inferred
    inferred = stored.skeleton(inferred) if isinstance(inferred, ShardedFitted) else inferred
    design = inferred.design
    spec = inferred.design.spec
    theta = design.to_data @ inferred.phi
    loglik = design.likelihood.value_and_score(design.to_working @ theta)[0]
    manifest = {
        "model": {f.name: getattr(spec, f.name) for f in fields(spec) if f.name != "namespace"},
        "old_rules": [part for part in PARTS if design.formulas[part].old_rules],
        "terms": design.index.tolist(),
        "loglik": loglik,
    }
    if design.likelihood.mixed:
        manifest["quadrature"] = _quadrature(inferred, theta, loglik)
    content = Archive(manifest, {"coef": theta}, _frame(design))
    if isinstance(inferred, Fitted):
        _of_fit(inferred, content)
    elif isinstance(inferred, Sampled):
        _of_posterior(inferred, content)
    if isinstance(original, ShardedFitted):
        stored.add(original, content)
    archive.write(path, content)


def _portable(series: pd.Series) -> pd.Series:
    """The column, or if a file would not give it back, the numbers or labels that it stands for."""
    series = series.reset_index(drop=True)
    cleaned = pd.Series(identifiers(series))
    back = archive.round_trip(series.to_frame("x"))
    if back is not None and _same(pd.Series(identifiers(back["x"])), cleaned):
        return series
    return cleaned.cat.rename_categories(str) if cleaned.dtype == "category" else cleaned


def _same(a: pd.Series, b: pd.Series) -> bool:
    if a.dtype == "category" and b.dtype == "category":
        same_levels = list(map(str, a.cat.categories)) == list(map(str, b.cat.categories))
        return same_levels and np.array_equal(a.cat.codes, b.cat.codes)
    return bool(a.equals(b))


def _portable_index(index: pd.Index) -> pd.Index:
    back = archive.round_trip(pd.DataFrame({"x": 0}, index))
    return (
        index if back is not None and back.index.equals(index) else index.to_flat_index().map(str)
    )
