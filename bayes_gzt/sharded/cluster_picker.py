"""Picking a few clusters that between them hold every level, the extremes, or a full rank."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import as_levels, sortable
from ..design.evaluation.factors import flattened
from ..design.evaluation.scope import Scope, is_labels
from ..design.evaluation.shared_columns import numeric_columns
from ..design.language.operators import Value
from ..design.language.terms import Term

# One more than a factor may have, so that the design still refuses it.
MOST_LEVELS = 3_001
# Of a unit combination of unit columns: less than this is rounding error.
_ROUNDING = 1e-13
# A row of a cluster that is already chosen serves if it reaches this share of the best row.
_GOOD_ENOUGH = 0.05


def codes_of(values: Value) -> Ints:
    """A code for each label."""
    return np.asarray(sortable(as_levels(flattened(values).values)) + 1)


class ClusterPicker:
    """A growing set of `chosen` clusters. Those already chosen are preferred to new ones.

    Each method takes values of rows or of pairs, and the cluster of each.
    """

    def __init__(self, clusters: int) -> None:
        self.chosen = np.zeros(clusters, bool)

    def cover_levels(self, codes: Ints, cluster: Ints, most: int = MOST_LEVELS) -> None:
        """Include every code, or at least `most` of them."""
        _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        shown = np.zeros(len(first), bool)
        shown[codes[self.chosen[cluster]]] = True
        while shown.sum() < min(most, len(first)):
            new = cluster[first[np.argmin(shown)]]
            self.chosen[new] = True
            shown[codes[cluster == new]] = True

    def cover_extremes(self, values: Floats | Ints, cluster: Ints) -> None:
        """Include the least value and the greatest."""
        for end in (values.min(), values.max()) if len(values) else ():
            holders = cluster[values == end]
            self.chosen[holders[np.argmax(self.chosen[holders])]] = True

    def cover_variation(self, values: Floats | Ints, group: Ints, cluster: Ints) -> None:
        """Include a group within which the values differ, if there is one."""
        usual = np.empty(group.max() + 1, values.dtype)
        usual[group] = values
        odd = np.flatnonzero(values != usual[group])
        if len(odd):
            members = group == group[odd[np.argmax(self.chosen[cluster[odd]])]]
            self.cover_extremes(values[members], cluster[members])

    def cover_rank(
        self,
        terms: Sequence[Term],
        factors: Mapping[str, tuple[Value, str]],
        scope: Scope,
        cluster: Ints,
    ) -> None:
        """Include enough rows that the terms, however coded, have the rank that all rows give."""
        labels: dict[str, Ints] = {}
        numbers: dict[str, Floats] = {}
        for name, (values, label) in factors.items():
            if is_labels(values):
                labels[name] = codes_of(values)
                self.cover_levels(labels[name], cluster)
                continue
            columns = np.nan_to_num(numeric_columns(values, label, scope).T, posinf=0, neginf=0)
            if columns.shape[1] == 1 and np.isin(columns, (0, 1)).all():  # it may be coded by level
                labels[name] = columns[:, 0].astype(np.int64)
            else:
                numbers[name] = columns
        if any(codes.max() >= MOST_LEVELS for codes in labels.values()):
            return
        every = dict.fromkeys([(), *((name,) for name in factors), *terms])
        blocks = [_cells(term, labels, numbers, scope.size) for term in every]
        self._independent(sparse.hstack(blocks, format="csr"), cluster)

    def _independent(self, matrix: sparse.csr_array, cluster: Ints) -> None:
        """Add the row that reaches farthest along a direction that the rows so far do not see."""
        size = np.zeros(matrix.shape[1])
        np.maximum.at(size, matrix.indices, np.abs(matrix.data))
        matrix.data /= np.where(size > 0, size, 1)[matrix.indices]
        rng = np.random.default_rng(0)
        basis = np.zeros((0, len(size)))

        def beyond(vector: Floats) -> Floats:
            for _ in range(2):
                vector = vector - basis @ vector @ basis
            return np.asarray(vector / np.linalg.norm(vector))

        while len(basis) < len(size):
            reach = np.abs(matrix @ beyond(rng.standard_normal(len(size))))
            if not reach.max() > _ROUNDING:
                return
            among = reach * self.chosen[cluster]
            row = np.argmax(among if among.max() > _GOOD_ENOUGH * reach.max() else reach)
            self.chosen[cluster[row]] = True
            basis = np.vstack([basis, beyond(matrix[[row]].toarray()[0])])


def _cells(
    term: Term, labels: Mapping[str, Ints], numbers: Mapping[str, Floats], size: int
) -> sparse.csr_array:
    """The products of a term's numbers, with separate columns for each cell of its labels."""
    values = np.ones((size, 1))
    cell = np.zeros(size, np.int64)
    for name in term:
        if name in labels:
            cell = pd.factorize(ranks(cell, labels[name]) if cell.any() else labels[name])[0]
        else:
            values = (values[:, :, None] * numbers[name][:, None]).reshape(size, -1)
    width = values.shape[1]
    columns = (cell[:, None] * width + np.arange(width)).ravel()
    shape = (size, (cell.max() + 1) * width)
    return sparse.csr_array((values.ravel(), columns, np.arange(size + 1) * width), shape)
