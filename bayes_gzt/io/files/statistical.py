"""The files of SPSS, Stata and SAS."""

import codecs
import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyreadstat

from ..contents import Notes, Typed
from ..options import Options, Refused, check_shape, option

type Kind = Literal["dta", "sav", "por", "sas7bdat", "xport"]
# pyreadstat's metadata has no types.
type Reader = Callable[..., tuple[pd.DataFrame, Any]]

_RECORD = 80  # bytes; a SAS transport file is made of whole ones
# The display formats that mark a number as a time.
_TIME = re.compile(
    r"(?:(?P<duration>[DM]?TIME|TIMEAMPM|HHMM|MMSS|HOUR|TOD|(?:E|B|IS)8601TM|%t[cC]_?[Hh].*)"
    r"|(?P<moment>DATETIME|YMDHMS|DATEAMPM|MDYAMPM|DTDATE|(?:E|B|IS)8601D[TN]|%t[cC])"
    r"|(?P<day>[AEJS]?DATE|WEEKDAT[EX]|(?:MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(?:E|B|IS)8601DA"
    r"|%t?d|%tdD_m_Y|%tdCCYY-NN-DD))"
    r"[\d.]*"
)
_ABOUT_ENCODING = re.compile("encoding|character set")
_LONGEST = 9e18  # microseconds: 285,000 years, which is about what 64 bits hold


def _times(column: pd.Series, form: str, kind: Kind) -> pd.Series:
    """Dates or durations from their numbers.

    The library would wrap a duration at 24 hours, and fail the whole file for one impossible date.
    """
    match = _TIME.fullmatch(form)
    is_spss = kind in ("sav", "por")
    meaning = match and match.lastgroup
    if meaning == "day" and not is_spss:
        unit = 86_400e6  # in microseconds
    else:
        unit = 1e3 if kind == "dta" else 1e6
    counts = np.clip(column.to_numpy(float, na_value=np.nan), -_LONGEST / unit, _LONGEST / unit)
    fraction, whole = np.modf(counts)
    spans = whole.astype("timedelta64[us]") * int(unit)
    spans += np.round(fraction * unit).astype("timedelta64[us]")
    if meaning == "duration":
        return pd.Series(spans, column.index)
    return pd.Series(np.datetime64("1582-10-14" if is_spss else "1960-01-01") + spans, column.index)


def _check_whole(content: bytes, row_bytes: int) -> None:
    """Refuse a transport file that was cut short. It would read, as it does not count its rows."""
    start = content.rfind(b"HEADER RECORD*******OBS") + _RECORD
    spare = (len(content) - start) % max(row_bytes, 1)
    if len(content) % _RECORD:
        raise EOFError(f"it is cut short: its size is not a multiple of {_RECORD} bytes")
    if content[len(content) - spare :].strip(b" \0"):
        raise EOFError("it is cut short in the middle of a row")


def _read(reader: Reader, content: bytes, kind: Kind, options: Options) -> Typed:
    _, about = reader(io.BytesIO(content), metadataonly=True)
    check_shape(about.number_rows or 0, about.number_columns, options)
    if kind == "xport":
        if content.count(b"HEADER RECORD*******MEMB") > 1:
            raise Refused("The transport file holds several data sets. Export only one of them.")
        _check_whole(content, sum(about.variable_storage_width.values()))
    formats = about.original_variable_types
    frame, about = reader(io.BytesIO(content), disable_datetime_conversion=True)
    for name, form in formats.items():
        if _TIME.fullmatch(form or "") and frame[name].dtype != "str":
            frame[name] = _times(frame[name], form, kind)
    return Typed(frame, about.variable_value_labels)


def read(content: bytes, kind: Kind, options: Options, notes: Notes) -> Typed:
    """The table, with the values that the file declares missing made so."""
    if content.startswith(b"**COMPRESSED**"):
        raise Refused("This is a SAS CPORT file, which only SAS reads. Export it as XPORT or CSV.")
    reader = getattr(pyreadstat, f"read_{kind}")
    if kind == "por":  # which has a character table of its own
        return _read(reader, content, kind, options)
    for encoding in [options.encoding] if options.encoding else [None, "cp1252"]:
        try:
            # iconv knows Python's standard names, but not all of its aliases.
            named = encoding and codecs.lookup(encoding).name.replace("iso8859", "iso-8859")
            table = _read(partial(reader, encoding=named), content, kind, options)
        except (UnicodeError, LookupError, pyreadstat.ReadstatError) as error:
            if not (isinstance(error, UnicodeError) or _ABOUT_ENCODING.search(str(error))):
                raise
            continue
        if encoding != options.encoding:
            notes.add(
                f"The file is not UTF-8, and was read as {encoding}. If that is wrong, name its "
                f"code page, as in {option('encoding', 'cp1250')}."
            )
        return table
    raise Refused(
        f"Cannot read the file's text as {options.encoding or 'UTF-8 or cp1252'}. Name its "
        f"encoding, as in {option('encoding', 'cp1251')}."
    )
