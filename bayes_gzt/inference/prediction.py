"""The distribution of new rows: alone, given rows of their clusters, or with their effects."""

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints, ranks
from ..design.correlation.arrangement import Arrangement
from ..design.data.columns import as_frame, is_date, pick, row_name
from ..design.design import Design
from ..design.evaluation.scope import Namer, Scope
from ..design.language import names
from ..design.parts import effect_limits
from ..design.selection import schedule
from ..design.selection.rows import cluster_codes, cluster_name, complete, scope_of
from ..design.selection.weights import weights_of
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, warn
from ..structures.random_terms import RandomTerms, numbered_within
from . import same_rows
from .effects import rows_in_same_group
from .forecast import Aim, Forecast, Seen, with_terms
from .groups import random_parts

# Where a target's groups are looked for among the fitted rows.
type Lookup = Literal["anywhere", "in its cluster"]

NOTHING_GIVEN = "No observed row of given is in a cluster of new, so nothing is conditioned on."
NOTHING_KNOWN = (
    "No row of new is in a group that was fitted, so every random effect is zero. If that is "
    "not what you meant, check the labels of the groups."
)


class Targets:
    """The rows to predict, prepared once for any number of coefficient vectors.

    With `for_mean` their means are predicted, and otherwise their responses. With `given`, each is
    conditioned on the given rows of its cluster. With `effects`, groups that were fitted keep their
    random effects. Other groups are averaged over with `population`, and are otherwise typical.
    """

    def __init__(
        self,
        design: Design,
        new: object,
        given: object,
        for_mean: bool,
        effects: Lookup | None,
        population: bool = True,
    ) -> None:
        self._design = design
        self.for_mean = for_mean
        self.keeps_effects = bool(effects)
        self._population = checked_flag("population", population)
        has_own_means = given is not None and bool(
            random_parts(design.likelihood) & {"mean", "zero"}
        )
        self._aim: Aim = "response"
        if for_mean:
            self._aim = "own mean" if effects or has_own_means else "mean"
        frame = design.data if new is None else design.matched(as_frame(new, "new"))
        grouping = self._grouping(frame, effects) if effects else []
        columns = [*design.usage.row_covariates, *grouping]
        if given is not None:
            columns = [*design.usage.covariates, *design.spec.cluster, *design.usage.visits]
        self._check_dates(frame, columns)
        trials = design.spec.trials
        needed = [*columns, trials] if isinstance(trials, str) else columns
        if isinstance(trials, str) and trials not in frame.columns:
            raise ValueError(
                f"The rows to predict need the column {trials!r}, of their numbers of trials. "
                "Set it to 1 to predict a probability."
            )
        weights = [name for name in design.usage.weights if name in frame.columns]
        scope = scope_of(frame, [*needed, *weights], design.usage.exact)
        self.index = frame.index
        self.positions = np.flatnonzero(complete(scope, needed))
        self._leave_out_empty_cells(scope)
        self.seen: Seen | None = None
        self._scope = scope.take(self.positions)
        self.complete_rows = frame = frame.iloc[self.positions]
        if not len(self.positions):
            return
        if given is not None:
            self._condition_on(frame, design.matched(as_frame(given, "given")), columns)
        elif effects:
            self._keep_effects(frame, grouping, effects)

    def _leave_out_empty_cells(self, scope: Scope) -> None:
        if not len(self.positions):
            return
        estimable = self._design.encoder.estimable(scope.take(self.positions))
        self.positions = self.positions[estimable]
        if not estimable.all():
            warn(
                f"{counted((~estimable).sum(), 'row')} cannot be estimated, so the table has NaN: "
                "no fitted row has such a combination of levels."
            )

    @cached_property
    def alone(self) -> Likelihood:
        """The targets that are complete, each as a cluster."""
        return self._design.encoder.rows(self._scope)

    @cached_property
    def forecast(self) -> Forecast:
        """Their distribution."""
        return Forecast(self.alone, self.seen, self._aim, self._population)

    def warn_of_weights(self) -> None:
        """Say if targets lack a weight on which their prediction depends."""
        column = self._design.spec.weights
        regressed = self.seen is not None and self.seen.where is not None
        if column is None or (self.for_mean and not regressed):
            return
        lacking = int((~(weights_of(self._scope, column) > 0)).sum())
        if lacking:
            warn(
                f"No positive weight in {column!r} was found for {counted(lacking, 'row')} to "
                "predict, so weight 1 is used. Give that column to predict at other weights."
            )

    def _with_weights(self, scope: Scope, given: Scope) -> Scope:
        """The scope of the targets followed by the given rows, with the weights of both."""
        values = {
            names.token(name): np.append(weights_of(self._scope, name), weights_of(given, name))
            for name in self._design.usage.weights
        }
        return scope._replace(values={**values, **scope.values})

    def _check_dates(self, frame: pd.DataFrame, columns: list[str]) -> None:
        for name in columns:
            column = pick(frame, name)
            held_dates = is_date(pick(self._design.data, name))
            if is_date(column) != held_dates and column.notna().any():
                held = "dates" if held_dates else "no dates"
                raise ValueError(
                    f"Column {name!r} held {held} when the model was fitted, "
                    f"but now has type {column.dtype}. Convert it."
                )

    def _grouping(self, frame: pd.DataFrame, lookup: Lookup) -> list[str]:
        """The columns by which the groups of a row are found."""
        codes = [code for term in self._design.encoder.random for code in term.formula.group]
        columns = names.columns_in(" ".join(codes))
        if lookup == "in its cluster":
            columns = [*columns, *self._design.spec.cluster]
        for name in columns:
            if name not in frame.columns and name not in frame.index.names:
                raise ValueError(
                    f"effects=True needs the column {name!r} in new, to find each row's random "
                    "effects. Add it, or leave out effects=True to predict for new groups."
                )
        return list(dict.fromkeys(columns))

    def _keep_effects(self, new: pd.DataFrame, columns: list[str], lookup: Lookup) -> None:
        """Find the groups of each target among the fitted rows."""
        design = self._design
        both = _stacked(design, new, design.data[columns].iloc[design.positions], columns)
        cluster = None if lookup == "anywhere" else cluster_codes(both, design.spec.cluster)
        members = rows_in_same_group(design, both, len(new), cluster)
        if (members < 0).all():
            warn(NOTHING_KNOWN)
        else:
            self.seen = self._in_groups(design.likelihood, members)

    def _in_groups(self, observed: Likelihood, members: Ints) -> Seen:
        """Targets that are related to observed rows through their groups alone."""
        local = members[[not term.spans for term in self._design.encoder.random]]
        cluster = np.where(local >= 0, observed.layout.cluster[local], -1).max(0, initial=-1)
        return Seen(observed, members, cluster)

    def _condition_on(self, new: pd.DataFrame, given: pd.DataFrame, columns: list[str]) -> None:
        """Arrange the targets in clusters with the usable rows of `given`."""
        design = self._design
        spec = design.spec
        count = len(new)
        self._check_dates(given, columns)
        usage = design.usage
        given_scope = scope_of(
            given, [*columns, *usage.response, *usage.weights, *usage.known], usage.exact
        )
        placing = list(dict.fromkeys(columns))
        scope = _stacked(design, new, given, placing)
        usable = complete(given_scope, columns)
        answered = complete(given_scope, design.usage.response)
        usable &= complete(given_scope, usage.sizes) | ~answered
        scope = self._with_weights(scope, given_scope)
        if spec.missing == "raise" and not (usable & answered).all():
            row = given_scope.locate(int(np.argmin(usable & answered)))
            raise ValueError(
                f'given has a missing value at {row}, and the model has missing="raise".'
            )
        repeated = same_rows.repeats(usage, new, given, placing, answered)
        observed = np.concatenate([np.zeros(count, bool), usable & answered & ~repeated])
        # Under visits= an empty row keeps its place anyway, and only lends its values.
        usable &= answered | (spec.missing == "marginalize" and spec.visits is None)
        # A mean with its random effects has no residual, so it needs no place in R.
        for_groups = self._aim == "own mean"
        if for_groups:
            has_place = np.concatenate([np.zeros(count, bool), usable])
        else:
            has_place = np.concatenate([np.ones(count, bool), usable & ~repeated])
        codes = cluster_codes(scope, spec.cluster)
        # Where groups span clusters, every observed row says something of their effects.
        useful = codes[observed]
        if not design.likelihood.spans:
            useful = np.intersect1d(codes[:count], useful)
        chosen = np.flatnonzero(np.isin(codes, useful) & has_place)
        if not len(chosen):
            warn(NOTHING_GIVEN)
            return

        def name(row: int) -> str:
            ids = pd.concat([frame[list(spec.cluster)] for frame in (new, given)])
            return cluster_name(ids, spec.cluster, chosen[row])

        placed, seen = arranged(design, scope, codes, chosen, observed[chosen], name)
        responses = design.encoder.response(given_scope.take(chosen[placed.rows] - count))
        seen = _as_observed(design, replace(seen, **responses._asdict()))
        order = np.append(np.arange(count), chosen[placed.rows])
        members = rows_in_same_group(design, scope.take(order), count, codes[order])
        related = self._in_groups(seen, members)
        if not for_groups:
            linked = chosen[chosen < count]  # they come before the given rows
            cluster = np.full(count, -1)
            cluster[linked] = placed.row_cluster[: len(linked)]
            related = Seen(seen, members, cluster, placed.where[: len(linked)])
        if (members >= 0).any() or (related.cluster >= 0).any():
            self.seen = related
        elif design.likelihood.spans:
            warn(NOTHING_GIVEN)

    @property
    def heading(self) -> str | None:
        """Which groups the predictions are for, where the two kinds have different means."""
        likelihood = self._design.likelihood
        if not (likelihood.random if not self._population else likelihood.mixed):
            return None
        others = "population average" if self._population else "typical group"
        if self.seen is None:
            return others
        return "own groups" if (self.seen.members >= 0).all() else f"own groups, else {others}"

    def frame(self, columns: Floats) -> pd.DataFrame:
        """The table of predictions from its columns (4, T). Incomplete rows get NaN."""
        levels = [f"P({label})" for label in self._design.likelihood.family.labels]
        table = np.full((len(self.index), 4 + len(levels)), np.nan)
        table[self.positions, : len(columns)] = columns.T
        names = pd.Index(["mean", "sd", "lower", "upper", *levels], name=self.heading)
        return pd.DataFrame(table, self.index, names)


def arranged(
    design: Design, scope: Scope, codes: Ints, chosen: Ints, observed: Flags, name: Namer
) -> tuple[Arrangement, Likelihood]:
    """The layout of some rows in clusters with these codes, and the observed ones' likelihood."""
    rows = scope.take(chosen)
    cluster = ranks(codes[chosen])
    spare = None
    if (visits := design.spec.visits) is not None:
        # Without pair terms, a target may be a further measurement at a visit.
        placed_once = observed | design.encoder.keeps_places
        schedule.check_distinct(rows, visits, np.where(placed_once, cluster, -1), name)
        spare = schedule.set_aside(scope, codes, chosen, cluster)
    return design.encoder.clusters(rows, cluster, observed, spare)[:2]


def _as_observed(design: Design, seen: Likelihood) -> Likelihood:
    """Given rows with no slots for groups that only targets have, and with the design's points."""
    if seen.random is None:
        return seen
    terms = []
    for term in seen.random.terms:
        group = numbered_within(seen.layout.cluster, term.group)
        level = None if term.level is None else ranks(term.level)
        terms.append(term._replace(group=group, copies=int(group.max()) + 1, level=level))
    seen = replace(with_terms(seen, RandomTerms(tuple(terms))), joint=design.likelihood.joint)
    effect_limits.check(seen, design.encoder.random, design.spec)
    return seen


def _stacked(design: Design, new: pd.DataFrame, given: pd.DataFrame, columns: list[str]) -> Scope:
    """Some columns of the targets followed by other rows, so that equal labels get one code."""

    def locate(row: int) -> str:
        if row < len(new):
            return f"{row_name(new.index, row)} of new"
        return f"{row_name(given.index, row - len(new))} of given"

    both = pd.concat([new[columns], given[columns]], ignore_index=True)
    return scope_of(both, columns, design.usage.exact)._replace(locate=locate)


def checked_flag(name: str, value: object) -> bool:
    """An argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def has_effects(design: Design, effects: object, given: object, remedy: str = "given=data") -> bool:
    """Check the argument `effects`, and say whether there are random effects to look for."""
    if checked_flag("effects", effects) and given is not None:
        raise ValueError(
            "effects=True takes each group's random effects from the fitted data, and given= "
            "takes them from the rows given. Pass only one. To use further rows as well as the "
            "fitted ones, pass them all as given."
        )
    if effects and not design.encoder.random and design.correlated:
        kept = " The effects of shrink() are always kept." if design.likelihood.shared else ""
        warn(
            "This model has no random term, so effects=True changes nothing and the predictions "
            f"are those for new clusters. To use a cluster's own rows, pass {remedy}.{kept}"
        )
    return bool(effects and design.encoder.random)
