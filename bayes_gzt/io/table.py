"""One reader for every format."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd

from ..runtime.errors import checking_keywords, suggestion
from .columns import quantities, shortcuts, typed, untyped
from .columns.cells import Reading
from .contents import Grid, Notes
from .files import formats
from .options import (
    MAX_BYTES,
    MAX_COLUMNS,
    SMALLER,
    Case,
    Clock,
    Mark,
    Options,
    Order,
    Refused,
    as_texts,
    check_shape,
)
from .shape import grid
from .spelling import texts


class Choice(NamedTuple):
    """The columns to read, and what the caller knows about some of them."""

    columns: list[str]
    identifiers: Collection[str] = ()  # labels, which may be numbers if nothing is lost by it
    text: Collection[str] = ()
    numeric: Collection[str] = ()


def _with_choice(path: Path, names: list[str], options: Options, choice: Choice) -> Options:
    """The options with what the caller knows added, once every column named is known to exist."""
    counts = pd.Index(names).value_counts().to_dict()
    for name in (*choice.columns, *options.text, *options.numeric):
        if name not in counts:
            raise ValueError(f"{path} has no column {name!r}. {suggestion(name, names)}")
        if counts[name] > 1:
            raise ValueError(f"{path} has {counts[name]} columns named {name!r}; rename them.")
    text = (*options.text, *(name for name in choice.text if name not in options.numeric))
    numeric = (*options.numeric, *(name for name in choice.numeric if name not in text))
    return replace(options, text=text, numeric=numeric)


def _read(
    path: Path, options: Options, choose: Callable[[list[str]], Choice], notes: Notes
) -> pd.DataFrame:
    source = formats.load(path, options, notes)
    if isinstance(source, Grid):
        raw = grid.table(source, options, notes)
    else:
        check_shape(len(source.frame), len(source.frame.columns), options)
        raw = source.frame.set_axis(range(1, len(source.frame) + 1)).rename(columns=texts.tidy)
    choice = choose(list(raw.columns))
    options = _with_choice(path, list(raw.columns), options, choice)
    wanted = choice.columns
    asked = set(wanted)
    chosen = {str(name): column for name, column in raw.items() if name in asked}
    plain: dict[str, object] = {}
    if isinstance(source, Grid):
        proofs = quantities.proven_marks(raw, options)
        reading = Reading(options, notes, source.delimiter, source.quoted, proofs)
        convert = untyped.column if source.delimiter else typed.sheet_column
        if source.delimiter:
            plain = shortcuts.columns(chosen, reading)
        columns = {
            name: convert(chosen[name], reading, name in choice.identifiers)
            for name in wanted
            if name not in plain
        }
    else:
        reading = Reading(options, notes)
        labels = {texts.tidy(name): named for name, named in source.labels.items()}
        columns = {
            name: typed.column(chosen[name], labels.get(name, {}), reading) for name in wanted
        }
    converted = plain | columns
    frame = pd.DataFrame({name: converted[name] for name in wanted}, raw.index, copy=False)
    merged = {name: column.attrs["merged"] for name, column in columns.items() if column.attrs}
    frame.attrs = {"merged": merged} if merged else {}
    return frame


def read(
    path: str | PathLike[str], options: Options, choose: Callable[[list[str]], Choice]
) -> pd.DataFrame:
    """The chosen columns, indexed by the numbers that the rows have in the file."""
    notes = Notes()
    try:
        frame = _read(Path(path).expanduser(), options, choose, notes)
    except MemoryError:
        raise Refused(
            f"{path} is too large to read in the memory that is free. {SMALLER}"
        ) from None
    notes.report()
    return frame


@checking_keywords
def read_table(
    path: str | PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | Literal[False] | None = None,
    decimal: Mark | None = None,
    dates: Order | None = None,
    case: Case | None = None,
    na: str | float | Iterable[str | float] = (),
    text: str | Iterable[str] = (),
    numeric: str | Iterable[str] = (),
    not_na: str | Iterable[str] = (),
    clock: Clock | None = None,
    header_rows: int | None = None,
    footer: int | None = None,
    row_names: bool | None = None,
    max_bytes: int = MAX_BYTES,
    max_columns: int = MAX_COLUMNS,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R data into a frame.

    A typed format keeps its types, labels and missing codes. In text, the encoding, delimiter and
    header are detected, and each column's type from that column alone. Whatever was guessed,
    skipped or filled is reported once. Where a file is ambiguous, the error names the option that
    settles it.

    Parameters
    ----------
    path : str or path
        The file, which may be packed with gzip, bzip2, xz or zip.
    columns : list of str, optional
        Read, and so check, only these columns.
    sheet : str, optional
        A worksheet, or a data frame in an R file.
    encoding, delimiter : str, optional
        Such as `"cp1252"` and `";"`.
    header : int or False, optional
        The line of the column names, from 1. `False` makes up `column_1`, `column_2`, ...
    decimal : {".", ","}, optional
        The decimal mark.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    case : {"merge", "keep"}, optional
        What to do with labels that differ only in case.
    na : str, number or list of them
        Further words, codes or value labels that mean missing.
    text, numeric : str or list of str
        Columns to read as labels, or as numbers.
    not_na : str or list of str
        Words, such as `"NA"`, that are not missing in a column of labels.
    clock : {"h:m", "m:s"}, optional
        What a time such as 32:37 means.
    header_rows : int, optional
        The rows that the header takes: the names, and any units or questions under them.
    footer : int, optional
        The number of last rows to leave out, not counting empty ones. 0 keeps them all.
    row_names : bool, optional
        Whether each row starts with a name that has no heading. They become `column_1`.
    max_bytes, max_columns : int
        The limits on size, packed or unpacked, and on columns.

    Returns
    -------
    pandas.DataFrame
        Numbers, booleans, dates, durations, text and factors, indexed from 0.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayes_gzt as gzt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("id;y\\n007;1,5\\n008;-99\\n")
    ...     gzt.read_table(path, na=-99)
        id    y
    0  007  1.5
    1  008  NaN
    """
    arguments = locals()
    options = Options(**{field.name: arguments[field.name] for field in fields(Options)})
    frame = read(
        path, options, lambda names: Choice(names if columns is None else list(as_texts(columns)))
    )
    return frame.reset_index(drop=True)
