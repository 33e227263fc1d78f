"""What a file holds of a fit to a Dask frame: its sums, and a small sample in place of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, starts_of
from ..design.design import Design
from ..design.language import names
from ..design.language.smooth import Spline
from ..design.selection.rows import cluster_codes, scope_of
from ..design.spec import Spec
from ..estimation.estimate import Estimate
from ..estimation.integration import Integration, OverEffects
from ..inference.averages import Averages
from ..inference.dispersion import Excess
from ..io.archive import Archive
from .census import Census
from .design import ShardedDesign, TableFacts, detached_design
from .fitted import Record, ShardedFitted, StoredErrors
from .table import together

# How the names of a file's arrays begin.
_GROUPS = ("root/", "df/", "average/", "wide_root/", "term_test/")


def _anonymous(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows without what no term needs: index, identifiers, unused levels and responses."""
    usage = design.usage
    frame = rows[design.usage.named].reset_index(drop=True)
    stepped = names.columns_in(usage.formulas["correlation"].structure or "")
    for name in frame:
        if name in design.spec.cluster and name not in usage.valued:
            codes = pd.factorize(frame[name])[0] + 1
            frame[name] = codes if frame[name].dtype.kind in "iuf" else codes.astype(str)
        elif frame[name].dtype == "category" and name not in [*stepped, *usage.response]:
            frame[name] = frame[name].cat.remove_unused_categories()
    response = names.column_of(usage.formulas["mean"].response or "")
    if (
        response
        and response not in usage.valued
        and design.likelihood.provides("elliptical errors")
    ):
        frame[response] = np.where(
            frame[response].isna(), np.nan, 1 + np.sqrt(np.arange(len(frame)))
        )
    return frame


def skeleton(fitted: ShardedFitted) -> ShardedFitted:
    """The fit on its covering sample, with further clusters only if a design needs more rows."""
    design = fitted.design
    spec = fitted.design.spec
    codes = cluster_codes(scope_of(design.data, spec.cluster, spec.cluster), spec.cluster)
    more = 0
    while True:
        rows = together(design.facts.covering[list(design.data)], design.data[codes < more])
        try:
            small = fitted.on(_anonymous(design, rows))
            if small.design.index.equals(design.index):
                return small
        except ValueError:
            if more > codes.max():
                raise
        if more > codes.max():
            raise ValueError("This model cannot be saved: its terms depend on its identifiers.")
        more = 2 * more + 1


def _encoded(value: object) -> object:
    if isinstance(value, Spline):
        return {"spline": list(map(_encoded, value))}
    if isinstance(value, dict):
        return {"items": [[key, _encoded(item)] for key, item in value.items()]}
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else value


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "spline" in value:
        return Spline(*map(_decoded, value["spline"]))
    if "array" in value:
        return np.array(value["array"], float)
    return {tuple(k) if isinstance(k, list) else k: _decoded(item) for k, item in value["items"]}


def _averages_in_data_units(design: Design, averages: Averages) -> dict[str, Floats]:
    """As a file holds them, since the design of its skeleton has other working coordinates."""
    place = design.blocks["variance"]
    change = design.to_working[place, place].T
    loadings = [np.zeros(0)]
    for term, square in zip(design.encoder.random, averages.squares, strict=True):
        back = np.linalg.inv(term.to_data)
        loadings.append((back.T @ square @ back).ravel())
    return {
        "z": change @ averages.z,
        "residual": np.array([averages.residual]),
        "slope": change @ averages.slope,
        "loadings": np.concatenate(loadings),
    }


def _working_averages(design: Design, phi: Floats, saved: dict[str, Floats]) -> Averages:
    """The reverse of `_averages_in_data_units`."""
    place = design.blocks["variance"]
    change = design.to_data[place, place].T
    effects = [term.to_data for term in design.encoder.random]
    starts = starts_of(np.array([effect.size for effect in effects], int))
    squares = [
        effect.T @ saved["loadings"][begin : begin + effect.size].reshape(effect.shape) @ effect
        for effect, begin in zip(effects, starts[:-1], strict=True)
    ]
    residual = float(saved["residual"][0])
    return Averages(change @ saved["z"], squares, phi[place], residual, change @ saved["slope"])


def add(fitted: ShardedFitted, archive: Archive) -> None:
    """Add to the archive of a fit's `skeleton` what the fit knows of the whole table."""
    facts = fitted.design.facts
    errors, averages, limits, excess = fitted.full_record()
    assert averages and limits is not None
    archive.manifest.update(kind="sharded", states=_encoded(dict(facts.states)))
    archive.manifest["whole"] = {
        "loglik": fitted.loglik,
        "census": facts.census._asdict(),
        "integration": list(fitted.integration),
        "lone": errors.warning,
        "excess": excess and excess._asdict(),
    }
    archive.arrays["slopes"] = errors.slopes
    means = _averages_in_data_units(fitted.design, averages) | {"correlations": limits}
    contents = (errors.roots, errors.df, means, errors.wide_roots, errors.tests)
    for group, content in zip(_GROUPS, contents, strict=True):
        archive.arrays.update({group + key: values for key, values in content.items()})


def design_in(archive: Archive, spec: Spec) -> ShardedDesign:
    """The design of a file, whose formulas have been checked."""
    census = Census(**archive.manifest["whole"]["census"])
    facts = TableFacts(_decoded(archive.manifest["states"]), census, archive.frame)
    return detached_design(spec, archive.frame, facts)


def fitted_in(archive: Archive, design: ShardedDesign, estimate: Estimate) -> ShardedFitted:
    """The reverse of `add`."""
    facts = archive.manifest["whole"]
    arrays = archive.arrays
    roots, df, means, wide_roots, tests = (
        {key.removeprefix(group): arrays[key] for key in arrays if key.startswith(group)}
        for group in _GROUPS
    )
    errors = StoredErrors(roots, arrays["slopes"], df, facts["lone"], wide_roots, tests)
    averages = _working_averages(design, estimate.phi, means)
    excess = Excess(**facts["excess"]) if facts.get("excess") else None
    record = Record(errors, averages, means["correlations"], excess)
    kind = OverEffects if design.likelihood.mixed else Integration
    estimate = estimate._replace(integration=kind(*facts["integration"]))
    return ShardedFitted(design, estimate, facts["loglik"], record)
