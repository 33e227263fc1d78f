"""The distribution of new rows: alone, given rows of their clusters, or with their effects."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ..core.arrays import Floats, ranks
from ..design.data.columns import as_frame, is_date, pick, row_name
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..design.selection import schedule
from ..design.selection.rows import cluster_codes, cluster_name, complete, scope_of
from ..design.selection.weights import weights_of
from ..families.joining.base import Predictive
from ..runtime.errors import counted, warn
from . import same_rows
from .effects import GroupMeans, rows_in_same_group
from .outcomes import Forecast, Given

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
    random effects.
    """

    def __init__(
        self, design: Design, new: object, given: object, for_mean: bool, effects: Lookup | None
    ) -> None:
        self._design = design
        self.for_mean = for_mean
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
        self._given: Given | None = None
        self._groups: GroupMeans | None = None
        self._scope = scope.take(self.positions)
        if not len(self.positions):
            return
        self._rows = design.encoder.rows(self._scope)
        frame = frame.iloc[self.positions]
        if given is not None:
            self._condition_on(frame, design.matched(as_frame(given, "given")), columns)
        elif effects:
            self._keep_effects(frame, grouping, effects)

    @property
    def conditional(self) -> bool:
        """Whether any target is conditioned on other rows, or has random effects."""
        return self._given is not None or self._groups is not None

    def warn_of_weights(self) -> None:
        """Say if targets lack a weight on which their prediction depends."""
        column = self._design.spec.weights
        if column is None or (self.for_mean and self._given is None):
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
        self._groups = GroupMeans(self._rows, design.likelihood, members)
        if not self._groups.any_known:
            warn(NOTHING_KNOWN)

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
        for_groups = self.for_mean and bool(design.encoder.random)
        if for_groups:
            has_place = np.concatenate([np.zeros(count, bool), usable])
        else:
            has_place = np.concatenate([np.ones(count, bool), usable & ~repeated])
        codes = cluster_codes(scope, spec.cluster)
        linked = np.isin(codes, np.intersect1d(codes[:count], codes[observed]))
        chosen = np.flatnonzero(linked & has_place)
        if not len(chosen):
            warn(NOTHING_GIVEN)
            if for_groups:
                nobody = np.full((len(design.encoder.random), count), -1)
                self._groups = GroupMeans(self._rows, design.likelihood, nobody)
            return
        rows = scope.take(chosen)
        cluster = ranks(codes[chosen])
        spare = None
        if spec.visits is not None:

            def name(row: int) -> str:
                ids = pd.concat([frame[list(spec.cluster)] for frame in (new, given)])
                return cluster_name(ids, spec.cluster, chosen[row])

            # Without pair terms, a target may be a further measurement at a visit.
            placed_once = observed[chosen] | design.encoder.keeps_places
            schedule.check_distinct(rows, spec.visits, np.where(placed_once, cluster, -1), name)
            spare = schedule.set_aside(scope, codes, chosen, cluster)
        placed, seen, random = design.encoder.clusters(rows, cluster, observed[chosen], spare)
        responses = design.encoder.response(given_scope.take(chosen[placed.rows] - count))
        seen = replace(seen, **responses._asdict())
        if for_groups:
            order = np.append(np.arange(count), chosen[placed.rows])
            members = rows_in_same_group(design, scope.take(order), count, codes[order])
            self._groups = GroupMeans(self._rows, seen, members)
        else:
            targets = chosen[chosen < count]
            first = np.arange(len(targets))  # they come before the given rows
            self._given = Given(seen, targets, placed.row_cluster[first], placed.where[first])
            self._loadings = random.take(first).z if random else None

    @property
    def forecast(self) -> Forecast:
        """The same rows, as a copula family predicts them."""
        return Forecast(self._rows, self._given)

    def __call__(self, phi: Floats) -> tuple[Predictive, Floats]:
        """The distribution of each target, and the gradient (p, T) of its mean in β."""
        if self._groups is not None:
            return self._groups(phi, self.for_mean)
        moments = self._rows.moments(phi)
        joint = self._rows.joint
        mean = moments.mean
        scale = np.sqrt(moments.covariance.variances())
        gradient = self._rows.mean_slopes(moments).copy()
        df = np.full(len(mean), joint.df(moments.own))
        if self._given is not None:
            seen, linked, cluster, where = self._given
            of_seen = seen.moments(phi)
            e = seen.standardized(of_seen, with_design=True)
            sd = 1 / moments.covariance.inverse_sd[linked]
            z = None if self._loadings is None else self._loadings / sd
            fitted, variance = of_seen.covariance.condition(e, cluster, where, z)
            if not joint.provides("Gaussian errors"):
                quad = of_seen.covariance.solve(e[:1]).quad
                factor, given_df = joint.given(moments.own, seen.layout.sizes, quad)
                variance = variance * factor[cluster]
                df[linked] = given_df[cluster]
            mean[linked] += sd * fitted[0]
            gradient[:, linked] -= sd * fitted[1:]
            scale[linked] = sd * np.sqrt(variance)
        if self.for_mean:  # the coefficients and the given rows leave it no spread
            return Predictive(mean, np.zeros(len(mean)), np.full(len(mean), np.inf)), gradient
        return Predictive(mean, scale, df), gradient

    def frame(self, columns: Floats) -> pd.DataFrame:
        """The table of predictions from its columns (4, T). Incomplete rows get NaN."""
        levels = [f"P({label})" for label in self._design.likelihood.family.labels]
        table = np.full((len(self.index), 4 + len(levels)), np.nan)
        table[self.positions, : len(columns)] = columns.T
        return pd.DataFrame(table, self.index, ["mean", "sd", "lower", "upper", *levels])


def _stacked(design: Design, new: pd.DataFrame, given: pd.DataFrame, columns: list[str]) -> Scope:
    """Some columns of the targets followed by other rows, so that equal labels get one code."""

    def locate(row: int) -> str:
        if row < len(new):
            return f"{row_name(new.index, row)} of new"
        return f"{row_name(given.index, row - len(new))} of given"

    both = pd.concat([new[columns], given[columns]], ignore_index=True)
    return scope_of(both, columns, design.usage.exact)._replace(locate=locate)


def has_effects(design: Design, effects: object, given: object) -> bool:
    """Check the argument `effects`, and say whether there are random effects to look for."""
    if not isinstance(effects, bool | np.bool_):
        raise TypeError(f"effects must be True or False, not {effects!r}.")
    if effects and given is not None:
        raise ValueError(
            "effects=True takes each group's random effects from the fitted data, and given= "
            "takes them from the rows given. Pass only one. To use further rows as well as the "
            "fitted ones, pass them all as given."
        )
    if effects and not design.encoder.random and design.correlated:
        kept = " The effects of shrink() are always kept." if design.likelihood.shared else ""
        warn(
            "This model has no random term, so effects=True changes nothing and the predictions "
            f"are those for new clusters. To use a cluster's own rows, pass given=data.{kept}"
        )
    return bool(effects and design.encoder.random)
