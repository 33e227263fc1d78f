"""Array types, and helpers for arrays cut into consecutive segments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Flags = NDArray[np.bool_]


def starts_of(lengths: Ints) -> Ints:
    """Where each segment starts, followed by the total length."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    starts[1:] = np.asarray(lengths).cumsum()
    return starts


def lengths_of(starts: Ints) -> Ints:
    """The reverse of `starts_of`. On short arrays `np.diff` takes three times as long."""
    return starts[1:] - starts[:-1]


def owners(starts: Ints) -> Ints:
    """The segment that each element belongs to."""
    return np.arange(len(starts) - 1).repeat(lengths_of(starts))


def positions(starts: Ints) -> Ints:
    """Each element's place within its segment."""
    return np.arange(starts[-1]) - starts[:-1].repeat(lengths_of(starts))


def take_segments(starts: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The elements of the chosen segments, in that order, and the segments' new starts."""
    lengths = lengths_of(starts)[chosen]
    new = starts_of(lengths)
    return np.arange(new[-1]) + (starts[chosen] - new[:-1]).repeat(lengths), new


def run_starts(*keys: Ints) -> Ints:
    """The starts of the runs over which all keys stay the same, followed by the length."""
    change = np.zeros(len(keys[0]) + 1, bool)
    change[0] = change[-1] = True
    for key in keys:
        change[1:-1] |= key[1:] != key[:-1]
    return change.nonzero()[0]


def run_ends(key: Ints) -> Ints:
    """For each element, where its run of equal keys ends."""
    starts = run_starts(key)
    return starts[1:].repeat(lengths_of(starts))


def _ranks(column: Floats | Ints) -> Ints:
    """Dense ranks of one column. Small codes are counted, which is quicker than sorting them."""
    if (
        column.dtype == np.int64
        and column.size
        and 0 <= column.min() <= column.max() < 4 * column.size
    ):
        codes = np.asarray(column, np.int64)
        return np.asarray(((np.bincount(codes) > 0).cumsum() - 1)[codes])
    return np.unique(column, return_inverse=True)[1]


def ranks(*columns: Floats | Ints) -> Ints:
    """Dense ranks from zero, in the lexicographic order of the columns."""
    rank = _ranks(columns[0])
    for inner in map(_ranks, columns[1:]):
        rank = _ranks(rank * (inner.max(initial=0) + 1) + inner)
    return rank


def scramble(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def place_hashes(starts: Ints) -> NDArray[np.uint64]:
    """For each element, a hash of its place within its segment."""
    return scramble(positions(starts).astype(np.uint64) + np.uint64(1))


def segment_hashes(starts: Ints, columns: Sequence[Floats | Ints]) -> NDArray[np.uint64]:
    """For each segment, a hash of its values in every column, in their order."""
    mixed = place_hashes(starts)
    for column in columns:
        mixed = scramble(mixed ^ np.ascontiguousarray(column).view(np.uint64))
    return np.add.reduceat(mixed, starts[:-1])


def varying(columns: Sequence[Floats | Ints]) -> list[Floats | Ints]:
    """The columns that are not constant, since only they can tell elements apart."""
    return [column for column in columns if (column != column[:1]).any()]


def first_alike(starts: Ints, columns: Sequence[Floats | Ints]) -> Ints:
    """For each segment, the first one with the same values in every column. None may be empty.

    Segments are matched by a hash and then compared in full, so a collision can only miss a
    match.
    """
    columns = varying(columns)
    place = positions(starts)
    lengths = lengths_of(starts)
    itself = np.arange(len(starts) - 1)
    hashes = segment_hashes(starts, columns)
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    first = first[inverse]
    first = np.where(lengths[first] == lengths, first, itself)
    twin = starts[first].repeat(lengths) + place
    differs = np.zeros(len(place), bool)
    for column in columns:
        differs |= column != column[twin]
    return np.where(np.logical_or.reduceat(differs, starts[:-1]), itself, first)


def pairs_within(begins: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """Every pair k ≥ l of elements within each segment, and where each segment's pairs start.

    Within a segment, the pair of its k-th and l-th elements comes at k(k + 1)/2 + l.
    """
    starts = starts_of(sizes * (sizes + 1) // 2)
    place = positions(starts)
    begin = begins.repeat(lengths_of(starts))
    k = ((np.sqrt(8.0 * place + 1) - 1) / 2).astype(np.int64)
    return begin + k, begin + place - k * (k + 1) // 2, starts
