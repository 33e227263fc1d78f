"""One sheet of an Excel or OpenDocument workbook as a grid of cells.

A compiled reader gives the values. What it does not pass on, such as merged cells and formulas
without a value, is taken from the workbook's XML.
"""

import datetime
import io
import posixpath
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from operator import itemgetter
from xml.etree import ElementTree
from zipfile import ZipFile

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...runtime.errors import counted, listed
from ..contents import Grid, Notes, chosen_table
from ..frames import LARGEST_EXACT
from ..options import Options, Refused, check_shape

type Merge = tuple[tuple[int, int], tuple[int, int]]  # first and last (row, column), from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_UNSTORED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str"[^>]*><f[^<]*(?:</f>)?<v)[^>]*><f[^<]*(?:</f>)?'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_ERROR = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>(?!#N/A)')
_BLANK_TEXT = re.compile(
    rb"(<table:table-cell[^>]*)(?<!/)><text:p>(?:\s|<text:s[^>]*/>)*</text:p></table:table-cell>"
)
# The compiled reader allocates every cell up to the furthest, however few are in use.
_DENSE_CELLS = 1_000_000
_SPARSE_RATIO = 30

type Rows = Iterable[tuple[int, int, Sequence[object]]]  # row and first column, from 0; the cells

_ERRORS = {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
_EPOCH = datetime.datetime(1899, 12, 31)


@dataclass
class _Sheet:
    """A sheet's cells that hold something, by column and row, and what its XML says of them."""

    columns: dict[int, dict[int, object]] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)
    unstored: list[str] = field(default_factory=list)  # the cells whose formulas have no value
    errors: list[str] = field(default_factory=list)
    sparse: bool = False


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _member(archive: ZipFile, sheet: str) -> str:
    """The path of a sheet's XML within the workbook."""
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    entry = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(node.attrib["Target"] for node in links if node.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target))[1:]


def _described_xlsx(archive: ZipFile, name: str) -> _Sheet:
    """What an Excel sheet's XML says, without the cells."""
    xml = archive.read(_member(archive, name))
    if prefix := re.search(rb"<(\w+:)worksheet", xml[:500]):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    merges = [
        ((int(top) - 1, _column(left)), (int(bottom) - 1, _column(right)))
        for left, top, right, bottom in re.findall(
            rb'<mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"', xml
        )
    ]
    last = re.search(rb' r="(\d+)"', xml[max(xml.rfind(b"<row "), 0) :][:500])
    width = max(map(_column, set(re.findall(rb' r="([A-Z]{2,3})\d', xml))), default=25) + 1
    area = width * (int(last[1]) if last else 1)
    return _Sheet(
        merges=merges,
        unstored=[cell.decode() for cell in _UNSTORED.findall(xml)] if b"<f" in xml else [],
        errors=[cell.decode() for cell in _ERROR.findall(xml)] if b't="e"' in xml else [],
        sparse=area > max(_DENSE_CELLS, _SPARSE_RATIO * (xml.count(b"</c>") + 1)),
    )


def _described_ods(archive: ZipFile, name: str) -> _Sheet:
    """What an OpenDocument sheet's XML says, without the cells."""
    xml = archive.read("content.xml")
    sheet = _Sheet()
    if b"rows-spanned" not in xml and b":formula" not in xml:
        return sheet
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    table = next(table for table in tables if table.get(f"{_TABLE}name") == name)
    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        left = 0
        for cell in row:
            height = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
            if height > 1:
                sheet.merges.append(((top, left), (top + height - 1, left)))
            stored = len(cell) or any(key.endswith("value-type") for key in cell.attrib)
            if f"{_TABLE}formula" in cell.attrib and not stored:
                sheet.unstored.append(f"R{top + 1}C{left + 1}")
            left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        top += int(row.get(f"{_TABLE}number-rows-repeated", 1))
    return sheet


def _without_far_spaces(content: bytes) -> bytes:
    """An OpenDocument workbook without blank text, for which the reader would make every row."""
    with ZipFile(io.BytesIO(content)) as source:
        xml = source.read("content.xml") if "content.xml" in source.namelist() else b""
        if not (re.search(rb'rows-repeated="\d{5}', xml) and _BLANK_TEXT.search(xml)):
            return content
        xml = _BLANK_TEXT.sub(
            lambda cell: re.sub(rb'\S+value-type="string"', b"", cell[1]) + b"/>", xml
        )
        copy = io.BytesIO()
        with ZipFile(copy, "w") as target:
            for name in source.namelist():
                target.writestr(name, xml if name == "content.xml" else source.read(name))
    return copy.getvalue()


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
    sheet = _Sheet()
    is_xlsx = False
    if content.startswith(b"PK"):
        with ZipFile(io.BytesIO(content)) as archive:
            is_xlsx = "xl/workbook.xml" in archive.namelist()
            if is_xlsx:
                sheet = _described_xlsx(archive, name)
            elif "content.xml" in archive.namelist():
                sheet = _described_ods(archive, name)
    try:
        values = None if sheet.sparse else book.get_sheet_by_name(name)
    except CalamineError:
        # Some programs pad numbers with spaces, which Excel and the slower openpyxl accept.
        if not is_xlsx:
            raise
        values = None
    if values is None:
        sheet.columns = _gathered(_lenient_rows(content, name))
    elif values.start is not None:
        # The rows start at the top of the sheet, but at the first column in use.
        rows = enumerate(values.iter_rows())
        left = values.start[1]
        sheet.columns = _gathered((i, left, row) for i, row in rows if row.count("") < len(row))
        if not content.startswith(b"PK"):
            sheet.merges = values.merged_cell_ranges or []
    return sheet


def _chosen(content: bytes, options: Options, notes: Notes) -> _Sheet:
    if content.startswith(b"PK"):
        content = _without_far_spaces(content)
    elif _ENCRYPTED in content:
        raise Refused("The workbook has a password. Save a copy without one.")
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    about = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in about]
    if options.sheet is not None:
        return _sheet(book, content, chosen_table(names, options.sheet, "sheet"))
    hidden = [entry.name for entry in about if entry.visible != SheetVisibleEnum.Visible]
    for group in ([name for name in names if name not in hidden], hidden):
        sheets = {name: _sheet(book, content, name) for name in group}
        sheets = {name: sheet for name, sheet in sheets.items() if sheet.columns}
        if sheets:
            break
    sizes = {name: sum(map(len, sheet.columns.values())) for name, sheet in sheets.items()}
    name = chosen_table(sheets, None, "sheet", max(sizes, key=lambda name: sizes[name], default=""))
    if hidden and name not in hidden:
        notes.add(f"Sheet {name!r} was read, and not the hidden {listed(hidden)}.", routine=True)
    return sheets[name]


def _fill_merged(sheet: _Sheet, notes: Notes) -> None:
    """A cell merged down holds for each of its rows. One merged across is a heading."""
    used = {row for cells in sheet.columns.values() for row in cells}
    filled = 0
    for (top, left), (bottom, _) in sheet.merges:
        cells = sheet.columns.get(left, {})
        if top in cells:
            rows = used.intersection(range(top + 1, bottom + 1))
            cells.update(dict.fromkeys(rows, cells[top]))
            filled += len(rows)
    if filled:
        notes.add(f"Merged cells were filled down, into {counted(filled, 'cell')}.")


def _mend_long_times(cells: dict[int, object]) -> None:
    """Make durations of times over a day: as h:mm, 36 hours come as noon on 1 January 1900."""
    if any(isinstance(cell, datetime.time) for cell in cells.values()):
        for row, cell in cells.items():
            if isinstance(cell, datetime.date) and cell.year <= _EPOCH.year + 1:
                cells[row] = (pd.Timestamp(cell) - _EPOCH).to_pytimedelta()


def read(content: bytes, options: Options, notes: Notes) -> Grid:
    """The chosen sheet, or the only visible one that has data."""
    sheet = _chosen(content, options, notes)
    _fill_merged(sheet, notes)
    if cells := sheet.unstored:
        notes.add(
            f"The formulas in {counted(len(cells), 'cell')}, first {cells[0]}, have no stored "
            "values, and were read as missing. Open the workbook in a spreadsheet and save it."
        )
    if cells := sheet.errors:
        notes.add(
            f"Errors in {counted(len(cells), 'cell')}, first {cells[0]}, were read as missing."
        )
    rows = sorted({row for cells in sheet.columns.values() for row in cells})
    check_shape(len(rows), len(sheet.columns), options)
    columns = {}
    for place, column in sorted(sheet.columns.items()):
        _mend_long_times(column)
        columns[place] = [column.get(row, "") for row in rows]
    frame = pd.DataFrame(columns, np.array(rows, np.int64) + 1, dtype=object)
    return Grid(frame, np.full(len(rows), len(columns)))
