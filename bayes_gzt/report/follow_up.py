"""How many clusters each arm has, and how many of them were observed, or gone, at each visit."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Ints
from ..design.data.columns import pick
from ..design.selection.rows import cluster_codes, scope_of
from ..inference.marginal.grid_axes import place_of
from . import words
from .markup import Node, note, table, tag
from .study import Study
from .variables import Variable

HEADING = "Counts and dropout"

_MOST_ARMS_IN_A_SENTENCE = 4


class Arm(NamedTuple):
    """The clusters of one level of the group, those that have no usable row included."""

    title: str  # empty if there are no arms
    seen: Flags  # (clusters, visits)

    @property
    def followed(self) -> Flags:
        """Whether each was observed at each visit or at a later one."""
        return np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]


class FollowUp:
    """The `arms`, at the `levels` of a `column`: its planned visits, or else a few times."""

    def __init__(self, study: Study) -> None:
        assert study.time
        self._study = study
        self.group = study.group if study.group and not study.group.varies else None
        planned = study.planned
        self.planned = planned is not None
        self.column = planned or study.time
        self.levels = study.in_order(self.column) if planned else self.column.landmarks
        identifiers = study.design.spec.cluster
        # Of every row of the data, since a cluster with no response is a dropout too.
        self._cluster = cluster_codes(scope_of(study.data, identifiers, identifiers), identifiers)
        seen = np.zeros((self._cluster.max() + 1, len(self.levels)), bool)
        if planned:
            visit = np.argsort(self.levels)[self.column.place]
        else:
            visit = np.searchsorted(self.levels, self.column.place, side="right") - 1
        seen[self._cluster[study.design.positions][visit >= 0], visit[visit >= 0]] = True
        self.arms = self._arms(seen)

    def _arm_of_each(self, group: Variable) -> Ints:
        """Each cluster's level of the group, or −1 if none of its rows gives a fitted level."""
        study = self._study
        arm = np.full(self._cluster.max() + 1, -1)
        arm[self._cluster[study.design.positions]] = group.place
        values = pick(study.data, group.name)
        levels = list(map(group.original, range(group.count)))
        unplaced = (self._cluster >= 0) & (arm[self._cluster] < 0) & values.notna().to_numpy()
        for cluster, value in set(zip(self._cluster[unplaced], values[unplaced], strict=True)):
            place = place_of(value, levels)
            arm[cluster] = -1 if place is None else place
        return arm

    def _arms(self, seen: Flags) -> list[Arm]:
        group = self.group
        if group is None:
            return [Arm("", seen)]
        arm = self._arm_of_each(group)
        arms = [Arm(group.equals(level), seen[arm == level]) for level in range(group.count)]
        if (arm < 0).any():
            arms.append(Arm(f"another {words.name(group.name)}, or none", seen[arm < 0]))
        return arms

    @property
    def complete(self) -> bool:
        """Whether nobody missed a visit."""
        return self.planned and all(arm.seen.all() for arm in self.arms)

    def rows(self, arm: Arm) -> list[list[str]]:
        """The counts of one arm, with a column for each visit."""
        size = len(arm.seen)

        def with_shares(flags: Flags) -> list[str]:
            return [f"{count:,} ({count / size:.0%})" for count in flags.sum(0)]

        if not self.planned:
            return [["Still followed", *with_shares(arm.followed)]]
        rows = [["Observed", *with_shares(arm.seen)]]
        if self._study.last_visit_known:
            rows.append(["Missed, but seen later", *with_shares(arm.followed & ~arm.seen)])
            rows.append(["Dropped out", *with_shares(~arm.followed)])
        return rows


def _follow_up(study: Study) -> FollowUp | None:
    """None if there is no time. Unplanned times get a table only in a trial."""
    if study.time is None or len(study.likelihood.layout.sizes) < 2:
        return None
    follow_up = FollowUp(study)
    if follow_up.planned or (follow_up.group and study.time.numeric):
        return follow_up
    return None


def _in_arm(arm: Arm) -> str:
    return f" with {arm.title}" if arm.title else ""


def sentences(study: Study) -> list[str]:
    """How many were observed at the last visit, if any visit was missed."""
    follow_up = _follow_up(study)
    if not (follow_up and follow_up.planned and study.last_visit_known) or follow_up.complete:
        return []
    if len(follow_up.arms) > _MOST_ARMS_IN_A_SENTENCE:
        return [f"Some visits were missed; see “{HEADING}”."]
    counts = [
        f"{arm.seen[:, -1].sum():,} of {len(arm.seen):,}{_in_arm(arm)}" for arm in follow_up.arms
    ]
    last = follow_up.column.equals(follow_up.levels[-1])
    return [f"At the last visit ({last}) the analysis has {words.series(counts)}."]


def section(study: Study) -> Node:
    """A table by arm and visit; or, if nobody missed one, a sentence."""
    follow_up = _follow_up(study)
    if follow_up is None:
        return None
    column = follow_up.column
    name = words.name(column.name)
    if follow_up.complete:
        sizes = words.series(f"n = {len(arm.seen):,}{_in_arm(arm)}" for arm in follow_up.arms)
        text = (
            f"Every {study.clusters} ({sizes}) was observed at all {column.count} values of {name}."
        )
        return tag("p", text)
    rows: list[list[str] | str] = []
    for arm in follow_up.arms:
        rows += [f"{arm.title or 'All'} (n = {len(arm.seen):,})", *follow_up.rows(arm)]
    text = f"Each {study.clusters} in the data counts, but only rows that the model could use."
    if not follow_up.planned:
        text += f" One is still followed if it has a row at that {name} or later."
    elif study.last_visit_known:
        text += " One has dropped out if it has no row at that visit or any later one."
    return [table([column.name, *map(column.label, follow_up.levels)], rows), note(text)]
