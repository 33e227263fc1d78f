"""The log-density of clusters that a model was not fitted to.

Where a random term spans clusters, a group that was fitted keeps its predicted effect. Any other
group is integrated out in each cluster by itself, so each cluster still has a density of its own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.data.columns import as_frame, is_date, pick
from ..design.data.labels import places
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..design.parts.random_terms import RandomDesign
from ..design.parts.response import check_sizes
from ..design.selection.rows import cluster_ids, complete, scope_of, select, spare_rows
from ..estimation import existence
from ..families.joining.mixed.joint import MOST_UNASKED_WORK, Mixed
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, listed, warn
from ..runtime.threads import serial_blas
from . import known_effects

# An average over fewer effective draws than this errs by about 0.5 or more in its logarithm.
_FEWEST_EFFECTIVE = 4


def _pointwise(likelihood: Likelihood, phi: Floats) -> Floats:
    """The log-density of each cluster, with −∞ only for those whose own matrix is singular."""
    values = likelihood.pointwise(phi)
    if len(values) == 1 or np.isfinite(values).any():
        return values
    halves = np.array_split(np.arange(len(values)), 2)
    return np.concatenate([_pointwise(likelihood.take(half), phi) for half in halves])


def _averaged(pointwise: Callable[[Floats], Floats], draws: Floats) -> tuple[Floats, Floats]:
    """The log of each cluster's mean density over draws of φ, and the effective number of draws."""
    total = squares = np.full(1, -np.inf)
    with serial_blas(), np.errstate(invalid="ignore"):
        for phi in draws:
            values = pointwise(phi)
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


def _fitted_rows(term: RandomDesign, fitted: Scope, new: Scope) -> Ints:
    """For each new row, a fitted row of the same group, or −1."""
    known = []
    sought = []
    for old, levels in zip(term.levels(fitted), term.levels(new), strict=True):
        known.append(old.codes.astype(np.int64))
        place = places(old.categories.tolist(), levels.categories.tolist(), term.group_name)
        sought.append(place[levels.codes])
    groups = pd.MultiIndex.from_arrays(known)
    (first,) = np.nonzero(~groups.duplicated())
    return np.append(first, -1)[groups[first].get_indexer(pd.MultiIndex.from_arrays(sought))]


def _with_fitted_points(likelihood: Likelihood, fitted: Likelihood) -> Likelihood:
    """With the integration points that the estimate ended with, if these clusters can have them."""
    joint = fitted.joint
    terms = likelihood.mixed_terms
    if isinstance(joint, Mixed) and terms and fitted.mixed_terms:
        wider = len(terms.leaves.slot) > len(fitted.mixed_terms.leaves.slot)
        if wider and joint.work(terms, joint.points) > MOST_UNASKED_WORK:
            joint = Mixed.suited(joint.inner, terms, None)
    return likelihood.joined_by(joint)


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
        likelihood = replace(unseen, joint=design.likelihood.joint, **responses._asdict())
        self._fitted = design.likelihood
        self._members = {
            number: _fitted_rows(
                term, design.scope.take(design.arrangement.rows), scope.take(placed.rows)
            )
            for number, term in enumerate(design.encoder.random)
            if term.spans
        }
        if not self._members:
            likelihood = _with_fitted_points(likelihood, design.likelihood)
        paired = design.formulas["correlation"].has_pair_terms or design.encoder.structure
        if paired and likelihood.plan:
            names = self.ids[placed.clusters].tolist()
            sampled = np.flatnonzero(likelihood.plan.sampled)
            check_sizes(placed.layout, sampled, lambda i: repr(names[i]), bool(likelihood.mixed))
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

    def _pointwise(self, phi: Floats) -> Floats:
        if not self._members:
            return _pointwise(self._likelihood, phi)
        predicted = known_effects.effects_given_data(self._fitted, phi)
        effects = {i: predicted[i][:, rows] * (rows >= 0) for i, rows in self._members.items()}
        unknown = {i: rows < 0 for i, rows in self._members.items()}
        return _pointwise(*known_effects.given(self._likelihood, phi, effects, unknown)[:2])

    def log_density(self, draws: Floats) -> Floats:
        """The log of each cluster's mean density over draws (draws, k) of φ. A fit has one."""
        values, effective = (v[self._by_id] for v in _averaged(self._pointwise, draws))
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
