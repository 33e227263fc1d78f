"""One sheet of an Excel or OpenDocument workbook as a grid of cells."""

import datetime
import io
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from operator import itemgetter
from typing import NamedTuple
from zipfile import ZipFile

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...runtime.errors import counted, listed
from .. import limits
from ..frames import LARGEST_EXACT
from ..notes import Notes
from ..options import Options
from ..shape.grid import Grid
from . import sheet_xml
from .choosing import one_of
from .sheet_xml import Facts

type Rows = Iterable[tuple[int, int, Sequence[object]]]  # row and first column, from 0; the cells

_ERRORS = {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_EPOCH = datetime.datetime(1899, 12, 31)


class _Sheet(NamedTuple):
    columns: dict[int, dict[int, object]]  # the cells that hold something, by column and row
    facts: Facts


def _gathered(rows: Rows) -> dict[int, dict[int, object]]:
    columns: dict[int, dict[int, object]] = defaultdict(dict)
    for row, left, cells in rows:
        for column, cell in enumerate(cells, left):
            if isinstance(cell, float):
                cell = int(cell) if cell.is_integer() and abs(cell) < LARGEST_EXACT else cell
            elif cell is None or (isinstance(cell, str) and (cell in _ERRORS or not cell.strip())):
                continue
            columns[column][row] = cell
    return columns


def _lenient_rows(content: bytes, name: str) -> Iterator[tuple[int, int, Sequence[object]]]:
    import openpyxl

    with (
        warnings.catch_warnings(action="ignore"),  # about styles and extensions
        closing(
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        ) as book,
    ):
        book[name].reset_dimensions()  # the size that a file declares may be wrong
        rows = enumerate(book[name].iter_rows(values_only=True))
        yield from ((place, 0, row) for place, row in filter(itemgetter(1), rows))


def _sheet(book: CalamineWorkbook, content: bytes, name: str) -> _Sheet:
    facts, is_xlsx = Facts([], [], [], False), False
    if content.startswith(b"PK"):
        with ZipFile(io.BytesIO(content)) as archive:
            if is_xlsx := "xl/workbook.xml" in archive.namelist():
                facts = sheet_xml.of_xlsx(archive, name)
            elif "content.xml" in archive.namelist():
                facts = sheet_xml.of_ods(archive, name)
    if not facts.sparse:
        try:
            sheet = book.get_sheet_by_name(name)
        except CalamineError:
            # Some programs pad numbers with spaces, which Excel and the slower openpyxl accept.
            if not is_xlsx:
                raise
        else:
            if not content.startswith(b"PK"):
                facts = facts._replace(merges=sheet.merged_cell_ranges or [])
            if sheet.start is None:
                return _Sheet({}, facts)
            # The rows start at the top of the sheet, but at the first column in use.
            rows, left = enumerate(sheet.iter_rows()), sheet.start[1]
            return _Sheet(_gathered((i, left, r) for i, r in rows if r.count("") < len(r)), facts)
    return _Sheet(_gathered(_lenient_rows(content, name)), facts)


def _chosen(content: bytes, options: Options, notes: Notes) -> _Sheet:
    if content.startswith(b"PK"):
        content = sheet_xml.without_far_spaces(content)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    about = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in about]
    if options.sheet is not None:
        return _sheet(book, content, one_of(names, options.sheet, "sheet"))
    hidden = [each.name for each in about if each.visible != SheetVisibleEnum.Visible]
    for group in ([name for name in names if name not in hidden], hidden):
        sheets = {name: s for name in group if (s := _sheet(book, content, name)).columns}
        if sheets:
            break
    sizes = {name: sum(map(len, sheet.columns.values())) for name, sheet in sheets.items()}
    name = one_of(sheets, None, "sheet", max(sizes, key=lambda name: sizes[name], default=""))
    if hidden and name not in hidden:
        notes.add(f"Sheet {name!r} was read, and not the hidden {listed(hidden)}.", routine=True)
    return sheets[name]


def _fill_merged(sheet: _Sheet, notes: Notes) -> None:
    """A cell merged down holds for each of its rows. One merged across is a heading."""
    used, filled = {row for cells in sheet.columns.values() for row in cells}, 0
    for (top, left), (bottom, _) in sheet.facts.merges:
        if top in (cells := sheet.columns.get(left, {})):
            rows = used.intersection(range(top + 1, bottom + 1))
            cells.update(dict.fromkeys(rows, cells[top]))
            filled += len(rows)
    if filled:
        notes.add(f"Merged cells were filled down, into {counted(filled, 'cell')}.")


def _mend_long_times(cells: dict[int, object]) -> None:
    """Under a format such as h:mm, 36 hours come as noon on the first of January 1900."""
    if any(isinstance(cell, datetime.time) for cell in cells.values()):
        for row, cell in cells.items():
            if isinstance(cell, datetime.date) and cell.year <= _EPOCH.year + 1:
                cells[row] = (pd.Timestamp(cell) - _EPOCH).to_pytimedelta()


def read(content: bytes, options: Options, notes: Notes) -> Grid:
    """The chosen sheet, or the only visible one that has data."""
    sheet = _chosen(content, options, notes)
    _fill_merged(sheet, notes)
    if cells := sheet.facts.unstored:
        notes.add(
            f"The formulas in {counted(len(cells), 'cell')}, first {cells[0]}, have no stored "
            "values, and were read as missing. Open the workbook in a spreadsheet and save it."
        )
    if cells := sheet.facts.errors:
        notes.add(
            f"Errors in {counted(len(cells), 'cell')}, first {cells[0]}, were read as missing."
        )
    rows = sorted({row for cells in sheet.columns.values() for row in cells})
    limits.check_shape(len(rows), len(sheet.columns), options)
    columns = {}
    for place, found in sorted(sheet.columns.items()):
        _mend_long_times(found)
        columns[place] = [found.get(row, "") for row in rows]
    frame = pd.DataFrame(columns, np.array(rows, np.int64) + 1, dtype=object)
    return Grid(frame, np.full(len(rows), len(columns)))
