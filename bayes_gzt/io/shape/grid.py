"""Finding the table in a grid of cells: its header, its rows, and nothing else."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ...core.arrays import Flags
from ...runtime.errors import counted, listed
from ..contents import Grid, Notes
from ..options import Options, option
from ..spelling.texts import SAMPLE, tidy, tidy_cells
from . import summaries
from .header import Top

# More columns than this tell nothing more about where the header or the footer is.
_SAMPLE_COLUMNS = 100
_TAIL_ROWS = 150


def _tidy_row(grid: Grid, place: int) -> list[str]:
    return list(map(tidy, grid.cells.iloc[place].tolist()))


def _has_text(cells: pd.DataFrame) -> Flags:
    """The rows that are not empty."""
    empty = np.arange(len(cells))
    for _, column in cells.items():
        remaining = column if len(empty) == len(cells) else column.iloc[empty]
        empty = empty[remaining.astype("str").str.strip().eq("").to_numpy()]
        if not len(empty):
            break
    return np.bincount(empty, minlength=len(cells)) == 0


def _rows_were(lines: Sequence[int]) -> str:
    return f"Row {lines[0]} was" if len(lines) == 1 else f"Rows {lines[0]} to {lines[-1]} were"


def _joined(names: list[str], below: list[str]) -> list[str]:
    """Names from headings that span columns, and the row that tells those columns apart."""
    joined = []
    heading = ""
    for name, following, part in zip(names, [*names[1:], "end"], below, strict=True):
        heading = name or heading
        spans = part and part != name and not (name and following)
        joined.append(f"{heading} {part}".strip() if spans else name)
    return joined


def _numbered(names: list[str], filled: Flags) -> list[str]:
    """Names from headings that span columns, when no row tells those columns apart."""
    starts = [place for place, name in enumerate(names) if name]
    parts = [""] * len(names)
    for start, stop in pairwise([*starts, len(names)]):
        if filled[start + 1 : stop].any():
            for place in start + np.flatnonzero(filled[start:stop]):
                parts[place] = str(place - start + 1)
    return _joined(names, parts)


def _split_header(grid: Grid, options: Options, notes: Notes) -> tuple[list[str], Grid]:
    """The column names, and the rows under the header."""
    lines = grid.cells.index
    first = 0
    if options.header is False:
        return [""] * int(grid.widths.max()), grid
    if options.header is not None:
        if options.header not in lines:
            raise ValueError(
                f"Line {options.header} is empty or past the end, so it is not the header."
            )
        grid = grid.rows(slice(lines.get_loc(options.header), None))
        lines = grid.cells.index
    raw = grid.cells.iloc[:, :_SAMPLE_COLUMNS].iloc[:SAMPLE].to_numpy(object)
    top = Top(raw, lines[:SAMPLE].to_numpy(), grid.widths, grid.delimiter == " ", options.na)
    if options.header is None:
        header = top.names()
        if header is None:
            raise ValueError(
                f"The file seems to have no header: no line above the data, from line {lines[0]}, "
                f"is a row of column names. Add one, or use {option('header', False)} for the "
                "names column_1, column_2, ... If names look like data, give header= their line."
            )
        first = header
        if first:
            notes.add(f"{_rows_were(lines[:first])} skipped as a title.", routine=True)
    depth = options.header_rows or top.depth(first)
    names = headings = _tidy_row(grid, first)
    if depth > 1 and len(lines) > first + 1 and top.is_subheading(first + 1, first):
        names = _joined(names, _tidy_row(grid, first + 1))
    elif top.spans(first):
        filled = (tidy_cells(grid.cells.iloc[first + depth :][:SAMPLE]) != "").any(0)
        names = _numbered(names, filled)
        notes.add(
            f"Line {lines[first]} is a header whose names span columns, so these were numbered: "
            f"{listed([name for name in names if name not in headings], 4)}."
        )
    if depth > 1 and options.header_rows is None:
        notes.add(
            f"{_rows_were(lines[first + 1 : first + depth])} taken as part of the header; if that "
            f"is data, use {option('header_rows', 1)}."
        )
    names = [" ".join(name.splitlines()) for name in names[: grid.widths[first]]]
    return names, grid.rows(slice(first + depth, None))


def _without_footer(grid: Grid, names: list[str], options: Options, notes: Notes) -> Grid:
    if options.footer is not None:
        return grid.rows(slice(max(len(grid.cells) - options.footer, 0)))
    tail = tidy_cells(grid.cells.iloc[:, :_SAMPLE_COLUMNS].iloc[-_TAIL_ROWS:])
    lines = grid.cells.index[-_TAIL_ROWS:]
    named = np.array([bool(name) or not any(names) for name in names[:_SAMPLE_COLUMNS]])
    if depth := summaries.footer_depth(tail, named):
        starts = [next(filter(None, row), "")[:30] for row in tail[-depth:]]
        notes.add(
            f"{_rows_were(lines[-depth:])} left out ({listed(starts, 4)}) as a summary or a note; "
            f"if that is data, use {option('footer', 0)}."
        )
        return grid.rows(slice(-depth))
    return grid


def _without_summaries(grid: Grid, notes: Notes) -> Grid:
    sure, doubtful = summaries.within(grid.cells)
    lines = grid.cells.index
    if doubtful:
        place, label = next(iter(doubtful.items()))
        others = f", like {counted(len(doubtful) - 1, 'other')}," if len(doubtful) > 1 else ""
        notes.add(
            f"Row {lines[place]}{others} looks like a summary or a heading ({label!r}), but was "
            f"kept as data. Remove it, or if it is data, use {option('footer', 0)}."
        )
    if not sure:
        return grid
    notes.add(
        f"Summaries of other rows ({listed(dict.fromkeys(sure.values()), 4)}) were left out: "
        f"{counted(len(sure), 'row')}, first row {lines[min(sure)]}. If they are data, use "
        f"{option('footer', 0)}."
    )
    return grid.rows(~np.isin(np.arange(len(lines)), list(sure)))


def _has_row_names(grid: Grid, names: list[str], options: Options, notes: Notes) -> bool:
    """Whether each row starts with a field that has no heading, as R's write.table puts there."""
    if options.row_names is False or not (grid.widths == len(names) + 1).all():
        if options.row_names and names[0] and grid.delimiter:
            raise ValueError(
                "With row names, every row has one field more than the header, but not here. "
                "Leave out that option."
            )
        return False
    if options.row_names:
        return True
    first = grid.cells[0]
    if not (first.is_unique and _has_text(grid.cells[[len(names)]]).any()):
        return False
    notes.add(
        "The header is one field short, so the first field was read as row names, 'column_1'.",
        routine=grid.quoted or first.tolist() == list(map(str, range(1, len(first) + 1))),
    )
    return True


def _check_widths(grid: Grid, names: list[str], notes: Notes) -> None:
    lines = grid.cells.index
    extra = grid.cells.iloc[:, len(names) :]
    long = _has_text(extra)
    if long.any():
        row = int(np.argmax(long))
        hint = f" If rows start with a name, use {option('row_names', True)}." if long.all() else ""
        raise ValueError(
            f"Line {lines[row]} has {grid.widths[row]} fields, but the header has {len(names)}. "
            f"Put quotes around any value that contains the delimiter.{hint}"
        )
    named = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    short = lines[grid.widths < named]
    if len(short):
        if grid.delimiter == " ":
            raise ValueError(
                f"Line {short[0]} has fewer fields than the header, and the spaces do not show "
                "which is missing. Write NA for each missing value."
            )
        notes.add(
            f"{counted(len(short), 'line')} had fewer fields than the header, first line "
            f"{short[0]}; the last columns were taken as missing there. Check that none was cut "
            "short."
        )


def table(grid: Grid, options: Options, notes: Notes) -> pd.DataFrame:
    """The cells under their names, indexed by line. Empty rows and nameless empty columns go."""
    kept = _has_text(grid.cells)
    if not kept.any():
        raise ValueError("The file is empty.")
    names, grid = _split_header(grid if kept.all() else grid.rows(kept), options, notes)
    if len(grid.cells):
        grid = _without_footer(grid, names, options, notes)
    if not len(grid.cells):
        raise ValueError("The file has a header but no rows.")
    if options.footer != 0:
        grid = _without_summaries(grid, notes)
    if _has_row_names(grid, names, options, notes):
        names = ["", *names]
    _check_widths(grid, names, notes)
    used = {
        place: name or f"column_{place + 1}"
        for place, name in zip(grid.cells.columns, names, strict=False)
        if name or _has_text(grid.cells[[place]]).any()
    }
    cells = grid.cells if len(used) == grid.cells.shape[1] else grid.cells[list(used)]
    return cells.set_axis(list(used.values()), axis=1)
