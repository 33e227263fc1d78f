"""The random effects of each group, given the data: their names, and a fit's table of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import pick, sortable
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..design.parts.random_terms import RandomDesign
from ..families.joining.base import Predictive
from ..likelihood.likelihood import evaluating
from .known_groups import Conditional


class _Term(NamedTuple):
    to_data: Floats  # (q, q)
    effects: slice  # among a row's Q
    groups: slice  # among `Groups.rows`


def _labels(design: Design, term: RandomDesign, scope: Scope) -> tuple[Ints, list[object]]:
    """Each row's group in a term, and the groups' labels."""
    levels = term.levels(scope)
    group = ranks(*(level.codes * 1.0 for level in levels))
    first = np.unique(group, return_index=True)[1]
    values = []
    for code, level in zip(term.formula.group, levels, strict=True):
        if column := names.column_of(code):
            values.append(pick(design.data, column).iloc[design.positions[first]].tolist())
        else:
            values.append(level[first].tolist())
    if len(values) == 1:
        return group, values[0]
    return group, [":".join(map(str, row)) for row in zip(*values, strict=True)]


class Groups:
    """Every effect of every group. `rows` has a row of each group, term after term."""

    def __init__(self, design: Design) -> None:
        if design.likelihood.random is None:
            shrunk = " Those of shrink() are in coef." if design.likelihood.shared else ""
            raise ValueError(
                "This model has no random term, so it has no effects to predict. Add one such as "
                f"(1 | id) to the mean formula, or use predict(new, given=data).{shrunk}"
            )
        self._terms = []
        self._group_of_rows = []
        keys = []
        rows: list[int] = []
        count = 0
        scope = design.scope.take(design.arrangement.rows)
        for term in design.encoder.random:
            group, labels = _labels(design, term, scope)
            self._group_of_rows.append(group)
            first = np.unique(group, return_index=True)[1]
            effects = slice(count, count + len(term.columns))
            self._terms.append(
                _Term(term.to_data, effects, slice(len(rows), len(rows) + len(first)))
            )
            count = effects.stop
            rows += first.tolist()
            suffix = "" if term.part == "mean" else f" in {term.part}"
            keys += [(term.group_name, label, c + suffix) for label in labels for c in term.columns]
        self.rows = np.array(rows)
        # A group's effects stand together, though `(t || g)` has them in several terms.
        groups = pd.factorize(pd.Series([key[:2] for key in keys], dtype=object))[0]
        self._order = np.argsort(groups, kind="stable")
        columns = [pd.Series([keys[i][k] for i in self._order], dtype=object) for k in range(3)]
        codes, distinct = zip(*map(pd.factorize, columns), strict=True)
        self.index = pd.MultiIndex(distinct, codes, names=["factor", "level", "term"])

    def _listed(self, by_term: list[Floats]) -> Floats:
        """Each term's values (groups, q, ...), as the rows of `index`."""
        flat = [values.reshape(-1, *values.shape[2:]) for values in by_term]
        return np.concatenate(flat)[self._order]

    def in_data_units(self, effects: Floats) -> Floats:
        """The working effects (Q, rows, c) of `rows`, as the rows of `index`: (effects, c)."""
        return self._listed(
            [to_data @ effects[own, groups].swapaxes(0, 1) for to_data, own, groups in self._terms]
        )

    @property
    def to_working(self) -> Floats:
        """The reverse, for the Q effects of a row."""
        return np.linalg.inv(linalg.block_diag(*(term.to_data for term in self._terms)))

    def places(self, members: Ints) -> Ints:
        """Where in `index` the effects (Q, T) of `rows_in_same_group` lie; or −1."""
        place = np.argsort(self._order)
        places = []
        start = 0
        for term, group, member in zip(self._terms, self._group_of_rows, members, strict=True):
            q = len(term.to_data)
            own = place[start + group[member] * q + np.arange(q)[:, None]]
            places.append(np.where(member >= 0, own, -1))
            start += q * (term.groups.stop - term.groups.start)
        return np.vstack(places)

    def distribution(self, conditional: Conditional) -> Predictive:
        """Each effect as a normal or a t about its mode.

        Effects that are integrated exactly are taken at the mode of any others.
        """
        plain = conditional.plain()
        count = self._terms[-1].effects.stop
        centre = np.empty((count, len(self.rows), 1))
        covariance = np.zeros((len(self.rows), count, count))
        df = np.full((len(self.rows), count), np.inf)
        members = self.rows[None]
        if exact := plain.exact:
            own = slice(len(exact.place))
            cluster = conditional.likelihood.layout.cluster[self.rows]
            factor, df[:, own] = (values[cluster, None] for values in plain.tails)
            centre[own] = exact.effects(exact.centre, members)
            covariance[:, own, own] = exact.covariance(members) * factor[..., None]
        if mixed := conditional.mixed:
            own = slice(count - len(mixed.place), count)
            centre[own] = mixed.effects(mixed.centre, members)
            covariance[:, own, own] = mixed.covariance(members)
        variances = [
            ((to_data @ covariance[groups, own, own]) * to_data).sum(2)
            for to_data, own, groups in self._terms
        ]
        return Predictive(
            self.in_data_units(centre)[:, 0],
            np.sqrt(np.maximum(self._listed(variances), 0)),
            self._listed([df[groups, own] for _, own, groups in self._terms]),
        )


def predicted(design: Design, phi: Floats) -> pd.DataFrame:
    """See `Fit.effects`."""
    groups = Groups(design)
    with evaluating():
        effects = groups.distribution(Conditional.for_modes(design.likelihood, phi))
    return pd.DataFrame({"estimate": effects.mean, "sd": effects.sd}, groups.index)


def rows_in_same_group(design: Design, both: Scope, count: int, cluster: Ints | None) -> Ints:
    """For each random term and each target, an observed row of its group, or −1.

    `both` holds `count` targets and then the observed rows. With the `cluster` of each of them,
    a group is looked for in the target's cluster only, unless its term spans clusters.
    """
    members = np.empty((len(design.encoder.random), count), np.int64)
    for term, of_term in zip(design.encoder.random, members, strict=True):
        keys = [sortable(levels) for levels in term.levels(both)]
        group = ranks(*keys) if cluster is None or term.spans else ranks(cluster, *keys)
        member = np.full(group.max() + 1, -1)
        member[group[count:]] = np.arange(both.size - count)
        of_term[:] = member[group[:count]]
    return members
