"""Sets of pairs of rows that a reader can name: by their gap, or by what they share."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..design.language import names
from ..inference import gaps
from . import words
from .study import Study
from .variables import Variable

_MOST_GAPS, _BINS, _MOST_LEVELS = 20, 10, 4


class PairSets(NamedTuple):
    """Pairs of the sample's rows, each in one set."""

    a: Ints
    b: Ints
    place: Ints
    phrases: list[str]  # that end "two rows are correlated ..."
    gap: Floats | None = None
    axis: str = ""


def _coordinates(study: Study, one: Variable) -> list[Variable]:
    """The column, or all those over which a structure measures one distance."""
    formula = study.design.formulas["correlation"]
    labels = formula.columns_by_use()[0]
    found = [
        study[name] for name in names.columns_in(formula.structure or "") if name not in labels
    ]
    return found if one in found and all(other.numeric for other in found) else [one]


def by_gap(study: Study, one: Variable) -> PairSets:
    """From the closest pairs to the furthest. Labels are as far apart as their places."""
    columns = _coordinates(study, one)
    places = np.array([column.at[column.place[study.sample.rows]] for column in columns])
    a, b = study.sample.pairs(places[0] if len(columns) == 1 else None)
    gap = np.linalg.norm(places[:, a] - places[:, b], axis=0)
    gap = np.round(gap, 9 - int(np.ceil(np.log10(gap.max() or 1))))
    codes = gaps.strata(gap, _BINS)[0] if len(np.unique(gap)) > _MOST_GAPS else gap
    if np.mean(gap == gap.min()) > 0.01:  # neighbours in a regular series have a set of their own
        codes = np.where(gap == gap.min(), -1, codes)
    place = np.unique(codes, return_inverse=True)[1]
    name = words.series([words.name(column.name) for column in columns])
    unit, phrases = study.unit(one.name) if one.numeric else " levels", []
    for own in (gap[place == i] for i in range(place.max() + 1)):
        low, high = (f"{float(f'{value:.3g}'):g}" for value in (own.min(), own.max()))
        span = words.amount(low if low == high else f"{low} to {high}", unit)
        phrases.append(f"when {span} apart in {name}" if own.any() else f"at the same {name}")
    return PairSets(a, b, place, phrases, gap, f"gap in {name}" + f" ({unit[1:]})" * bool(unit))


def _by_sharing(study: Study, one: Variable) -> PairSets:
    (a, b), level = study.sample.pairs(), one.place[study.sample.rows]
    present, place = np.unique(level[a] != level[b], return_inverse=True)
    name = words.name(one.name)
    phrases = [f"when they {'differ in' if differ else 'share'} {name}" for differ in present]
    return PairSets(a, b, place, phrases)


def _by_cluster(study: Study, one: Variable) -> PairSets | None:
    """For a column that is a cluster's own: each level, or each half of a number's range."""
    (a, b), level = study.sample.pairs(), one.place[study.sample.rows]
    if one.count <= _MOST_LEVELS:
        present, place = np.unique(level[a], return_inverse=True)
        return PairSets(a, b, place, [f"where {one.equals(int(i))}" for i in present])
    if not one.numeric or one.name in study.design.usage.labels:
        return None
    present, place = np.unique(level[a] > one.typical, return_inverse=True)
    name, middle = words.name(one.name), one.label(one.typical)
    phrases = [f"where {name} is {'above' if up else 'at most'} {middle}" for up in present]
    return PairSets(a, b, place, phrases)


def of_the_model(study: Study) -> list[PairSets]:
    """A division of the pairs for each column that their correlation depends on."""
    design, found, taken = study.design, [], set[Variable]()
    random = design.formulas["mean"].random
    named = [*design.formulas["correlation"].covariates, *study.slopes]
    named += names.columns_in(" ".join(design.formulas["mean"].groups))
    # Beside a random term, a changing residual variance changes the correlation too.
    named += design.formulas["variance"].covariates if random else []
    for one in sorted(
        (study[name] for name in dict.fromkeys(named)), key=lambda v: not study.is_time(v)
    ):
        if one in taken or one.name in design.spec.cluster:
            continue
        if not one.varies:
            sets = _by_cluster(study, one)
        elif study.is_time(one) or (
            one.numeric and one.count > 2 and one.name not in design.usage.labels
        ):
            sets = by_gap(study, one)
            taken.update(_coordinates(study, one))
        else:
            sets = _by_sharing(study, one)
        found += [sets] if sets and len(sets.phrases) > 1 else []
    return found
