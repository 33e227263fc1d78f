"""Splitting text at a delimiter. Arrow does it; only the records that it rejects are done here."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.arrays import ArrowStringArray
from pyarrow import csv as arrow_csv

from ...core.arrays import Ints
from ..contents import Grid
from ..options import Options, check_shape
from ..spelling import texts
from ..spelling.strays import number_like

_BLOCK_BYTES = 1 << 22
_UNCLOSED = "A quotation mark on line {} is never closed. Close it or remove it."


def split(text: str, delimiter: str) -> Iterator[list[str]]:
    """The fields of each record."""
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _check_quotes(record: str, line: int, delimiter: str, before: Sequence[str]) -> None:
    """Refuse a field that spans lines because of a stray quotation mark."""
    mark = re.escape(delimiter)
    field = rf'(?: *+"(?:[^"]|"")*+" *|(?! *")[^{mark}\n]*+)'
    if not re.fullmatch(rf"{field}(?:{mark}{field})*\n?", record):
        raise ValueError(_UNCLOSED.format(line))
    numbers = number_like(before)
    lines = [text.split(delimiter) for text in record.rstrip("\n").split("\n")]
    if numbers.any() and all(
        len(fields) == len(before) and number_like(fields)[numbers].all() for fields in lines[:2]
    ):
        raise ValueError(
            f"A quotation mark on line {line} is closed only on line {line + len(lines) - 1}, "
            "which joins rows of data into one. Remove both marks."
        )


def _frame(table: pa.Table, lines: Ints) -> pd.DataFrame:
    text = pd.StringDtype("pyarrow", np.nan)
    columns = {
        place: ArrowStringArray(column, dtype=text) for place, column in enumerate(table.columns)
    }
    return pd.DataFrame(columns, pd.Index(lines), copy=False)


def _table(rows: Sequence[Sequence[str]], width: int) -> pa.Table:
    columns = [texts.array(column) for column in zip_longest(*rows, fillvalue="")]
    columns += [texts.array([""] * len(rows))] * (width - len(columns))
    return pa.table(columns, list(map(str, range(len(columns)))))


def of_rows(
    rows: Sequence[Sequence[str]], lines: list[int], delimiter: str, options: Options
) -> Grid:
    """The grid of rows that are already split."""
    widths = np.array(list(map(len, rows)), dtype=np.int64)
    check_shape(len(rows), int(widths.max(initial=0)), options)
    return Grid(_frame(_table(rows, 1), np.array(lines)), widths, delimiter)


def one_by_one(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The records, and the line on which each starts."""
    rows = list[list[str]]()
    starts = []
    line = 1
    lines = text.split("\n")
    try:
        for row in split(text, delimiter):
            if breaks := "".join(row).count("\n"):
                record = "\n".join(lines[line - 1 : line + breaks])
                _check_quotes(record, line, delimiter, rows[-1] if rows else [])
            rows.append(row)
            starts.append(line)
            line += breaks + 1
    except csv.Error:
        raise ValueError(_UNCLOSED.format(line)) from None
    return rows, starts


def _parse(content: bytes, delimiter: str, width: int, options: Options) -> tuple[pa.Table, Ints]:
    """The records as columns of text, padded with blanks, and each record's count of fields."""
    odd: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        pa.BufferReader(content),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
        arrow_csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
        ),
    )
    widths = np.full(len(table) + len(odd), width)
    if not odd:
        return table, widths
    rows = [next(split(text + "\n", delimiter), []) for text in odd.values()]
    places = list(odd)
    widths[places] = list(map(len, rows))
    check_shape(len(widths), int(widths.max()), options)
    others = _table(rows, width)
    for name in others.column_names[width:]:
        table = table.append_column(name, pa.repeat(pa.scalar("", pa.large_string()), len(table)))
    order = np.concatenate([np.delete(np.arange(len(widths)), places), places])
    return pa.concat_tables([table, others]).take(np.argsort(order, kind="stable")), widths


def _lines(table: pa.Table, content: bytes, delimiter: str, count: int) -> Ints:
    """The line on which each record starts, given the count of lines."""
    last = "".join(column[-1].as_py() for column in table.columns)
    if len(table) == count and "\n" not in last:
        return np.arange(1, len(table) + 1)
    breaks = np.sum([pc.count_substring(column, "\n").to_numpy() for column in table.columns], 0)
    lines = np.cumsum(breaks + 1) - breaks
    ends = np.concatenate([[0], np.flatnonzero(np.frombuffer(content, np.uint8) == 10) + 1])
    for row in np.flatnonzero(breaks):
        line = int(lines[row])
        record = content[ends[line - 1] : ends[min(line + breaks[row], len(ends) - 1)]].decode()
        before = [column[row - 1].as_py() for column in table.columns] if row else []
        _check_quotes(record, line, delimiter, before)
    return np.asarray(lines)


def read(content: bytes, delimiter: str, width: int, options: Options) -> Grid:
    """The grid of UTF-8 text in which most records have this many fields."""
    count = content.count(b"\n")
    check_shape(count, width, options)
    # Arrow takes a quotation mark that follows a space for part of the value.
    padded = (
        b'"' in content
        and b' "' in content
        and re.search(rf'(?m)(?:^|{re.escape(delimiter)}) +"'.encode(), content)
    )
    if delimiter.isascii() and not padded:
        try:
            table, widths = _parse(content, delimiter, width, options)
        except (pa.ArrowInvalid, csv.Error):
            pass  # a record longer than a block, which the slow way explains
        else:
            return Grid(_frame(table, _lines(table, content, delimiter, count)), widths, delimiter)
    return of_rows(*one_by_one(content.decode(), delimiter), delimiter, options)
