"""Refusing a random term whose groups span clusters, since shards must be independent.

Neither the sample nor any one piece need show it, so the clusters of every group are counted.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from ..core.arrays import Ints, ranks
from ..design.evaluation.given_states import taught_by
from ..design.language import names
from ..design.language.formula import RandomFormula
from ..runtime.errors import listed, silenced
from .learning import KnownStates, States
from .model_frame import ModelFrame, ModelOutline
from .table import Hashes, Pieces, hashes
from .tallies import Tally, merged, repeated
from .workers import OnWorkers


def _groups(
    outline: ModelOutline, states: States, term: int, pieces: Pieces
) -> Iterator[tuple[ModelFrame, Hashes, Ints]]:
    """For each piece, a hash of each group in each cluster, and the code of that cluster."""
    for model_frame in filter(None, map(outline.model_frame, pieces)):
        scope, cluster = model_frame.seen
        with taught_by(KnownStates(states)), silenced():
            levels = model_frame.random[term].levels(scope)
        groups = hashes(pd.DataFrame(dict(enumerate(levels))))
        first = np.unique(ranks(cluster, pd.factorize(groups)[0]), return_index=True)[1]
        yield model_frame, groups[first], cluster[first]


def _tally(outline: ModelOutline, states: States, term: int, pieces: Pieces) -> Tally:
    return merged(*(Tally.of(groups) for _, groups, _ in _groups(outline, states, term, pieces)))


def _holders(
    outline: ModelOutline, states: States, term: int, group: int, pieces: Pieces
) -> list[str]:
    """The names of a few clusters that have rows of a group."""
    return [
        model_frame.cluster_name(code)
        for model_frame, groups, cluster in _groups(outline, states, term, pieces)
        for code in cluster[groups == group][:2]
    ]


def _refusal(part: str, term: RandomFormula, columns: tuple[str, ...], holders: list[str]) -> str:
    group = names.shown(":".join(term.group))
    restarted = term._replace(group=(*map(names.token, columns), *term.group))
    return (
        f"The random term {names.shown(term.code())} of the {part} formula spans clusters: one "
        f"level of {group} occurs in clusters {holders[0]} and {holders[1]} of {listed(columns)}. "
        "On Dask, clusters must be independent. Fit crossed terms in memory, on data.compute(). "
        f"If each cluster lies within one level of {group}, make that the cluster. If its labels "
        f"only start again in each cluster, write {names.written(restarted.code())}."
    )


def check(outline: ModelOutline, states: States, shards: OnWorkers) -> None:
    """Refuse the first random term, of any part, that has a group in two clusters."""
    columns = outline.spec.cluster
    for number, (part, term) in enumerate(outline.random):
        if set(map(names.token, columns)) <= set(term.group):
            continue
        tallies = shards.map(partial(_tally, outline, states, number))
        for group in repeated(tallies, 1).reduced(merged).values[:1]:
            holders = shards.each(partial(_holders, outline, states, number, group))
            raise ValueError(_refusal(part, term, columns, sorted(chain.from_iterable(holders))))
