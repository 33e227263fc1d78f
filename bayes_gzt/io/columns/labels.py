"""A column of labels: which words in it are missing, and which labels are one."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...runtime.errors import listed
from ..options import option
from ..spelling import missing, texts
from ..spelling.strays import MOST_NUMERIC_LEVELS
from .cells import Cells, Reading


def _folded(cells: Cells) -> texts.Texts:
    """The labels in one case; or as they are, if no letter occurs in both."""
    values = texts.tidied(cells.values)
    used = np.zeros(256, bool)
    used[np.frombuffer(values.buffers()[-1] or b"", np.uint8)] = True
    if used[128:].any():
        return pc.utf8_lower(pc.utf8_normalize(pc.replace_substring(values, "ß", "ss"), "NFKD"))
    capitals, small = (used[ord(first) :][:26] for first in "Aa")
    return pc.ascii_upper(values) if (capitals & small).any() else values


def _one_case(cells: Cells, reading: Reading, typed: bool) -> Cells:
    """Merge, refuse or report the labels that differ only in case."""
    if reading.options.case == "keep":
        return cells
    folded = _folded(cells)
    if folded.equals(cells.values):
        return cells
    groups = folded.dictionary_encode()
    if len(groups.dictionary) == len(cells.values):
        return cells
    group = groups.indices.to_numpy()
    order = np.argsort(-cells.counts, kind="stable")
    commonest = order[np.unique(group[order], return_index=True)[1]][group]
    if reading.options.case == "merge":
        return cells.respelled(cells.values.take(commonest))
    odd = int(np.argmax(commonest != np.arange(len(group))))
    both = f"{cells.where(int(commonest[odd]))} and {cells.where(odd)} differ only in case"
    merge, keep = option("case", "merge"), option("case", "keep")
    if not typed:
        raise ValueError(
            f"Column {cells.name!r} is ambiguous: {both}. Use {merge} if they are one label, or "
            f"{keep} if they are two."
        )
    reading.notes.add(f"{both} or spaces, and stay two. Use {merge} or {keep}.", cells.name)
    return cells


def _note_kept(cells: Cells, words: list[str], reading: Reading, routine: bool) -> None:
    reading.notes.add(
        f"{listed(words)} stayed a label; if it means missing, use {option('na', words[0])}.",
        cells.name,
        routine=routine,
    )


def _is_code(word: str, cells: Cells) -> bool:
    return word == "NA" and missing.among_codes(cells.values[: texts.SAMPLE].to_pylist())


def _without_words(cells: Cells, reading: Reading) -> Cells:
    """With words such as NA missing, unless they can be a level beside the other labels."""
    kept = set(reading.options.not_na)
    cells = cells.without(missing.ALWAYS - kept)
    words = cells.having(missing.WORDS - kept)
    # Among many labels, such as names or identifiers, "N/A" is no answer to a question.
    few = len(cells.values) <= MOST_NUMERIC_LEVELS
    levels = [
        word
        for word in words
        if _is_code(word, cells)
        or (word == "NA" and reading.quoted)
        or (word in missing.ANSWERS and few and not texts.matches(cells.values, r".*\d").any())
    ]
    if levels:
        _note_kept(cells, levels, reading, routine=levels == ["NA"] and _is_code("NA", cells))
    if absent := [word for word in words if word not in levels]:
        reading.notes.add(
            f"{listed(absent)} was read as missing; if it is a label, use "
            f"{option('not_na', absent[0])}.",
            cells.name,
        )
    return cells.without(absent)


def _note_punctuation(cells: Cells, reading: Reading) -> None:
    """Point out a level that is another with a stop after it."""
    levels = cells.values.to_pylist() if len(cells.values) <= MOST_NUMERIC_LEVELS else []
    for place, level in enumerate(levels):
        if level.endswith((".", ",", ";")) and level[:-1] in levels:
            reading.notes.add(
                f"{cells.where(place)} stayed apart from {level[:-1]!r}. If they are one label, "
                "correct it.",
                cells.name,
            )


def from_text(cells: Cells, reading: Reading) -> pd.Series:
    """The labels of a text file."""
    cells = _one_case(_without_words(cells, reading), reading, typed=False)
    _note_punctuation(cells, reading)
    return cells.labels()


def from_typed(cells: Cells, reading: Reading, *, by_hand: bool = False) -> pd.Series:
    """The labels of a format that can say when a value is missing. Only blanks are."""
    blank = cells.values.filter(texts.matches(cells.values, r"\s*")).to_pylist()
    cells = cells.without([*blank, *missing.spellings(reading.options.na)])
    if by_hand:  # someone who types NA may mean that the value is missing
        words = cells.having((missing.WORDS | missing.ALWAYS) - set(reading.options.not_na))
        if words:
            _note_kept(cells, words, reading, routine=all(_is_code(word, cells) for word in words))
    return _one_case(cells, reading, typed=True).labels()
