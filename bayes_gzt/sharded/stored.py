"""What a file holds of a fit to a Dask frame: its sums, and the witnesses in place of its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.language import names
from ..design.selection.rows import cluster_codes, scope_of
from ..design.spec import Spec
from ..estimation.estimate import Estimate
from ..estimation.integration import Integration
from ..io.archive import Archive
from .averages import Averages
from .census import Census
from .fitted import Record, WholeFitted
from .learning import States
from .table import together
from .taught import TaughtDesign, quietly
from .uncertainty import Errors
from .whole import Whole


def _anonymous(design: TaughtDesign, rows: pd.DataFrame) -> pd.DataFrame:
    """Without what the terms do not need: places, identifiers, unused levels, and responses."""
    usage, out = design.usage, rows[design.usage.named].reset_index(drop=True)
    valued = names.columns_in(" ".join(c for f in usage.formulas.values() for c in f.values))
    stepped = names.columns_in(usage.formulas["correlation"].structure or "")
    for name in out:
        if name in design.spec.cluster and name not in valued:
            codes = pd.factorize(out[name])[0] + 1
            out[name] = codes if out[name].dtype.kind in "iuf" else codes.astype(str)
        elif out[name].dtype == "category" and name not in [*stepped, *usage.response]:
            out[name] = out[name].cat.remove_unused_categories()
    response = names.column_of(usage.formulas["mean"].response or "")
    if response and response not in valued and design.likelihood.provides("elliptical errors"):
        out[response] = np.where(out[response].isna(), np.nan, 1 + np.sqrt(np.arange(len(out))))
    return out


def skeleton(fitted: WholeFitted) -> WholeFitted:
    """The fit on its witnesses, and on further clusters only if a design needs more rows."""
    design, spec = fitted.design, fitted.design.spec
    codes, more = cluster_codes(scope_of(design.data, spec.cluster, spec.cluster), spec.cluster), 0
    while True:
        rows = together(fitted.whole.witnesses[list(design.data)], design.data[codes < more])
        try:
            found = fitted.on(_anonymous(design, rows))
            if found.design.index.equals(design.index):
                return replace(found, record=fitted.complete())
        except ValueError:
            if more > codes.max():
                raise
        if more > codes.max():
            raise ValueError("This model cannot be saved: its terms depend on its identifiers.")
        more = 2 * more + 1


def _encoded(value: object) -> object:
    if isinstance(value, dict):
        return {"items": [[key, _encoded(item)] for key, item in value.items()]}
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else value


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], float)
    return {tuple(k) if isinstance(k, list) else k: _decoded(item) for k, item in value["items"]}


def add(fitted: WholeFitted, archive: Archive) -> None:
    """Put in what a file of a local fit lacks. The fit must be a `skeleton`."""
    assert fitted.record and fitted.record.averages
    errors, averages = fitted.record.errors, fitted.record.averages
    archive.manifest.update(kind="sharded", states=_encoded(dict(fitted.design.states)))
    archive.manifest["whole"] = {
        "loglik": fitted.loglik,
        "census": fitted.whole.census._asdict(),
        "integration": list(fitted.integration),
        "lone": errors.lone,
    }
    groups = {"root": errors.roots, "df": errors.df, "average": averages._asdict()}
    archive.arrays["slopes"] = errors.slopes
    for group, content in groups.items():
        archive.arrays.update({f"{group}/{key}": values for key, values in content.items()})


def design_in(archive: Archive, spec: Spec) -> TaughtDesign:
    """The design of a file, whose formulas have been checked."""
    states: States = _decoded(archive.manifest["states"])
    return quietly(spec, archive.frame, states)


def fitted_in(archive: Archive, design: TaughtDesign, estimate: Estimate) -> WholeFitted:
    """The reverse of `add`."""
    facts, arrays = archive.manifest["whole"], archive.arrays
    roots, df, averages = (
        {key.removeprefix(group): arrays[key] for key in arrays if key.startswith(group)}
        for group in ("root/", "df/", "average/")
    )
    record = Record(Errors(roots, arrays["slopes"], df, facts["lone"]), Averages(**averages))
    whole = Whole(design, Census(**facts["census"]), design.data)
    estimate = estimate._replace(integration=Integration(*facts["integration"]))
    return WholeFitted(design, estimate, whole, facts["loglik"], record)
