"""Sets of pairs of rows that a reader can name: by their gap, or by what they share."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..design.language import names
from ..inference import gaps
from . import words
from .study import Study
from .variables import Variable

_MOST_GAPS = 20
_BINS = 10
_MOST_LEVELS = 4


class PairSets(NamedTuple):
    """Pairs of the sample's rows, each in one set."""

    a: Ints
    b: Ints
    place: Ints
    phrases: list[str]  # that end "two rows are correlated ..."
    gap: Floats | None = None
    axis: str = ""


def _coordinates(study: Study, column: Variable) -> list[Variable]:
    """The column, or all those over which a structure measures one distance."""
    formula = study.design.formulas["correlation"]
    labels = formula.columns_by_use()[0]
    named = [
        study[name] for name in names.columns_in(formula.structure or "") if name not in labels
    ]
    return named if column in named and all(other.numeric for other in named) else [column]


def by_gap(study: Study, column: Variable) -> PairSets:
    """Pairs in sets by their gap in a column, closest first. Labels are a step apart in order."""
    columns = _coordinates(study, column)
    places = np.array([axis.coordinates[axis.place[study.sample.rows]] for axis in columns])
    a, b = study.sample.pairs(places[0] if len(columns) == 1 else None)
    gap = np.linalg.norm(places[:, a] - places[:, b], axis=0)
    gap = np.round(gap, 9 - int(np.ceil(np.log10(gap.max() or 1))))
    codes = gaps.strata(gap, _BINS)[0] if len(np.unique(gap)) > _MOST_GAPS else gap
    if np.mean(gap == gap.min()) > 0.01:  # neighbours in a regular series have a set of their own
        codes = np.where(gap == gap.min(), -1, codes)
    place = np.unique(codes, return_inverse=True)[1]
    name = words.series([words.name(axis.name) for axis in columns])
    unit = study.unit(column.name) if column.numeric else " levels"
    phrases = []
    for in_set in (gap[place == i] for i in range(place.max() + 1)):
        low, high = (f"{float(f'{value:.3g}'):g}" for value in (in_set.min(), in_set.max()))
        span = words.amount(low if low == high else f"{low} to {high}", unit)
        phrases.append(f"when {span} apart in {name}" if in_set.any() else f"at the same {name}")
    return PairSets(a, b, place, phrases, gap, f"gap in {name}{words.bracketed(unit)}")


def _by_sharing(study: Study, column: Variable) -> PairSets:
    a, b = study.sample.pairs()
    level = column.place[study.sample.rows]
    present, place = np.unique(level[a] != level[b], return_inverse=True)
    name = words.name(column.name)
    phrases = [f"when they {'differ in' if differ else 'share'} {name}" for differ in present]
    return PairSets(a, b, place, phrases)


def _by_cluster(study: Study, column: Variable) -> PairSets | None:
    """Pairs by a column that is constant in a cluster: by its level, or its side of the median."""
    a, b = study.sample.pairs()
    level = column.place[study.sample.rows]
    if column.count <= _MOST_LEVELS:
        present, place = np.unique(level[a], return_inverse=True)
        return PairSets(a, b, place, [f"where {column.equals(int(i))}" for i in present])
    if not column.numeric or column.name in study.design.usage.labels:
        return None
    present, place = np.unique(level[a] > column.typical, return_inverse=True)
    name = words.name(column.name)
    middle = column.label(column.typical)
    phrases = [f"where {name} is {'above' if up else 'at most'} {middle}" for up in present]
    return PairSets(a, b, place, phrases)


def of_the_model(study: Study) -> list[PairSets]:
    """A division of the pairs for each column that their correlation depends on."""
    design = study.design
    divisions = []
    taken = set[Variable]()
    random = design.formulas["mean"].random
    named = [*design.formulas["correlation"].covariates, *study.slopes]
    named += names.columns_in(" ".join(design.formulas["mean"].groups))
    # Beside a random term, a changing residual variance changes the correlation too.
    named += design.formulas["variance"].covariates if random else []
    columns = [study[name] for name in dict.fromkeys(named)]
    for column in sorted(columns, key=lambda column: not study.is_time(column)):
        if column in taken or column.name in design.spec.cluster:
            continue
        if not column.varies:
            sets = _by_cluster(study, column)
        elif study.is_time(column) or (
            column.numeric and column.count > 2 and column.name not in design.usage.labels
        ):
            sets = by_gap(study, column)
            taken.update(_coordinates(study, column))
        else:
            sets = _by_sharing(study, column)
        if sets and len(sets.phrases) > 1:
            divisions.append(sets)
    return divisions
