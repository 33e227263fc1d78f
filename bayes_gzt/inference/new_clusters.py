"""The log-density of clusters that a model was not fitted to."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.data.columns import as_frame, is_date, pick
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..design.parts.response import check_sizes
from ..design.selection.rows import cluster_ids, complete, scope_of, select, spare_rows
from ..estimation import existence
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, listed, warn
from ..runtime.threads import serial_blas

# An average over fewer effective draws than this errs by about 0.5 or more in its logarithm.
_FEWEST_EFFECTIVE = 4


def _pointwise(likelihood: Likelihood, phi: Floats) -> Floats:
    """The log-density of each cluster, with −∞ only for those whose own matrix is singular."""
    values = likelihood.pointwise(phi)
    if len(values) == 1 or np.isfinite(values).any():
        return values
    halves = np.array_split(np.arange(len(values)), 2)
    return np.concatenate([_pointwise(likelihood.take(half), phi) for half in halves])


def _averaged(likelihood: Likelihood, draws: Floats) -> tuple[Floats, Floats]:
    """The log of each cluster's mean density over draws of φ, and the effective number of draws."""
    total = squares = np.full(len(likelihood.layout.sizes), -np.inf)
    with serial_blas(), np.errstate(invalid="ignore"):
        for phi in draws:
            values = _pointwise(likelihood, phi)
            total = np.logaddexp(total, values)
            squares = np.logaddexp(squares, 2 * values)
        return total - np.log(len(draws)), np.exp(2 * total - squares)


def _scope(design: Design, frame: pd.DataFrame, columns: list[str]) -> Scope:
    """Some columns of other rows, read as the fitted ones were."""
    for name in columns:
        column = pick(frame, name)
        if is_date(column) != is_date(pick(design.data, name)) and column.notna().any():
            raise ValueError(
                f"Column {name!r} holds dates in only one of the fitted data and new. Convert it."
            )
    scope = scope_of(design.matched(frame), columns, design.usage.exact)
    return scope._replace(orders=design.spec.orders)


class NewClusters:
    """Other clusters with their responses, under the levels, knots and coordinates of a design.

    Their rows are chosen by the design's own rules for missing values.
    """

    def __init__(self, design: Design, new: object) -> None:
        existence.check_has_response(design)
        spec = design.spec
        usage = design.usage
        frame = as_frame(new, "new")
        # A column that `update` took out of the formulas still drops rows, but it need not exist.
        needed = [*usage.covariates, *usage.visits, *(c for c in spec.required if c in frame)]
        columns = [*usage.response, *spec.cluster, *needed, *usage.weights, *usage.known]
        all_rows = _scope(design, frame, columns)
        rows = select(all_rows, spec, needed, usage.response, usage.sizes)
        self._dropped = int(complete(all_rows, usage.response).sum() - rows.observed.sum())
        # A position in the frame for each cluster. These are in the order of the identifiers.
        self.first_rows = rows.positions[np.unique(rows.cluster, return_index=True)[1]]
        self.ids = cluster_ids(frame, spec.cluster, self.first_rows)
        spare = spare_rows(frame, all_rows, spec, rows)
        scope = all_rows.take(rows.positions)
        placed, unseen, _ = design.encoder.clusters(scope, rows.cluster, rows.observed, spare)
        responses = design.encoder.response(scope.take(placed.rows))
        # The design's joint has the integration points that the estimate ended with.
        likelihood = replace(unseen, joint=design.likelihood.joint, **responses._asdict())
        if likelihood.points and likelihood.plan and likelihood.covariance.pieces.correlation:
            names = self.ids[placed.clusters].tolist()
            sampled = np.flatnonzero(likelihood.plan.sampled)
            check_sizes(placed.layout, sampled, lambda cluster: repr(names[cluster]), mixed=False)
        self._likelihood = likelihood
        self._by_id = np.argsort(placed.clusters)

    def warn_of_dropped_rows(self) -> None:
        """Say if some responses do not count, since another model might count them."""
        if self._dropped:
            warn(
                f"The log-density leaves out the response in {counted(self._dropped, 'row')} of "
                "new, where another value that the model needs is missing. Compare it only with "
                "log-densities of the same rows."
            )

    def log_density(self, draws: Floats) -> Floats:
        """The log of each cluster's mean density over draws (draws, k) of φ. A fit has one."""
        values, effective = (v[self._by_id] for v in _averaged(self._likelihood, draws))
        impossible = np.isinf(values)
        if impossible.any():
            warn(
                f"The model gives no density to {counted(impossible.sum(), 'cluster')}: "
                f"{listed(self.ids[impossible])}. Either a response is impossible, or a "
                "correlation matrix is not positive definite, as when a cluster is larger than a "
                "negative correlation allows."
            )
        doubtful = effective < _FEWEST_EFFECTIVE
        if len(draws) > 1 and doubtful.any():
            warn(
                f"The density of {counted(doubtful.sum(), 'cluster')} rests on fewer than "
                f"{_FEWEST_EFFECTIVE} effective draws, and is probably too low: "
                f"{listed(self.ids[doubtful])}. Such a cluster is unlike the fitted ones. More "
                "draws give a better figure."
            )
        return values
