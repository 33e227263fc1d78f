"""A data frame in an R file, from the serialised objects that the rdata package parses."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

from ...core.arrays import Floats
from ..contents import Labels, Notes, Typed, chosen_table
from ..options import Options, Refused, option

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# lubridate keeps the parts of a period apart, and takes a year for 365.25 days.
_PERIOD = {"minute": 60, "hour": 3600, "day": 86400, "month": 2629800, "year": 31557600}


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, object]:
    """A compact sequence such as 8:1, written out. In rdata, one that descends stops short."""
    count, start, step = map(int, state.value)
    return _info(RObjectType.INT), (start + step * np.arange(count)).astype(np.int32)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, object]:
    """The text that R's as.character left for later. In rdata, a missing number becomes "nan"."""
    scipen = int(state.value[1].value[0])

    def spelled(number: float) -> bytes | None:
        if np.isnan(number):
            return None
        number = float(f"{number:.15g}")
        fixed = np.format_float_positional(number, trim="-")
        short = np.format_float_scientific(number, trim="-")
        return (short if len(fixed) - len(short) > scipen else fixed).encode()

    items = [RObject(_info(RObjectType.CHAR), spelled(x), None) for x in _floats(state.value[0])]
    return _info(RObjectType.STR), items


def _wrapped(state: RObject) -> tuple[RObjectInfo, object]:
    return replace(state.value[0].info, attributes=False), state.value[0].value


def _parse(content: bytes) -> parser.RData:
    """The objects in an unpacked file."""
    compact = dict(parser.DEFAULT_ALTREP_MAP) | {
        b"compact_intseq": _integer_sequence,
        b"deferred_string": _numbers_as_text,
        b"wrap_list": _wrapped,
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # about the extension
            return parser.parse_data(content, altrep_constructor_dict=compact)
    except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
        if type(error) is ValueError and "RObjectType" not in str(error):
            raise
        raise Refused(
            f"The file holds a kind of R object that cannot be read here ({error}). In R, save "
            "only the data frame, with saveRDS(as.data.frame(x), file)."
        ) from error


def _resolved(thing: RObject) -> RObject:
    """The object that a reference stands for."""
    return thing.referenced_object or thing


def _pairs(thing: RObject | None) -> Iterator[tuple[str, RObject]]:
    """The named items of a pairlist."""
    while thing is not None and thing.info.type is RObjectType.LIST:
        if thing.tag is not None:
            yield (
                _resolved(thing.tag).value.value.decode(errors="replace"),
                _resolved(thing.value[0]),
            )
        thing = thing.value[1]


def _attributes(thing: RObject) -> dict[str, RObject]:
    """An object's attributes."""
    return dict(_pairs(thing.attributes))


class _Decoder:
    """Gives R's strings as text."""

    def __init__(self, encoding: str, notes: Notes) -> None:
        self._encoding = encoding
        self._notes = notes

    def _text(self, item: RObject) -> str | None:
        if item.value is None:
            return None
        marked = "utf-8" if item.info.gp & CharFlags.UTF8 else self._encoding
        try:
            return str(item.value.decode("cp1252" if item.info.gp & CharFlags.LATIN1 else marked))
        except (UnicodeDecodeError, LookupError):
            self._notes.add(
                "Some text is not in the encoding that the file declares, and was read as cp1252. "
                f"If that is wrong, name its code page, as in {option('encoding', 'cp1250')}."
            )
            return str(item.value.decode("cp1252", "replace"))

    def strings(self, thing: RObject | None) -> list[str | None]:
        """The items of a character vector; none for anything else."""
        if thing is None or thing.info.type is not RObjectType.STR:
            return []
        return [self._text(item) for item in thing.value]

    def attribute(self, thing: RObject, name: str) -> list[str]:
        """An attribute that is text, such as the names or the class."""
        return [text or "" for text in self.strings(_attributes(thing).get(name))]


def _floats(thing: RObject) -> Floats:
    values = np.ma.filled(np.ma.asarray(thing.value).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals in arithmetic


def _spans(seconds: Floats) -> pd.Series:
    micro = np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6)
    return pd.Series(micro.astype("timedelta64[us]"))


def _plain(thing: RObject, text: _Decoder) -> pd.Series:
    """A vector's values as they are stored, whatever its class."""
    match thing.info.type:
        case RObjectType.STR:
            return pd.Series(text.strings(thing), dtype="str")
        case RObjectType.INT:
            return pd.Series(_floats(thing)).astype("Int32")
        case RObjectType.LGL:
            return pd.Series(_floats(thing)).astype("boolean")
        case RObjectType.REAL:
            return pd.Series(_floats(thing))
        case RObjectType.CPLX:
            return pd.Series(thing.value)
        case RObjectType.VEC:
            items = [_plain(item, text).tolist() for item in thing.value]
            if all(len(item) <= 1 for item in items):
                return pd.Series([item[0] if item else None for item in items])
            return pd.Series(list(map(tuple, items)))
    return pd.Series([], dtype=object)


def _calendar(thing: RObject, text: _Decoder) -> pd.Series:
    """A POSIXlt, which is a list of the fields of a clock and a calendar."""
    fields = dict(zip(text.attribute(thing, "names"), thing.value, strict=True))
    second, minute, hour, day, month, year = (
        _floats(fields[name]) for name in ("sec", "min", "hour", "mday", "mon", "year")
    )
    months = pd.Series(
        (12 * (year - 70) + month).astype("timedelta64[M]") + np.datetime64("1970-01")
    )
    local = months + _spans(86400 * (day - 1) + 3600 * hour + 60 * minute + second)
    zone = next(iter(text.attribute(thing, "tzone")), "")
    if zone:
        with suppress(KeyError, ValueError):  # a zone that only R's system knows
            summer = np.broadcast_to(_floats(fields["isdst"]) > 0, len(local))
            zoned = local.dt.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
            return zoned.dt.tz_convert(None)
    return local


def _vector(thing: RObject, text: _Decoder) -> pd.Series:
    """A vector as a column, of the type that its R class calls for."""
    classes = set(text.attribute(thing, "class"))
    about = _attributes(thing)
    if "factor" in classes:
        places, levels = pd.factorize(pd.Series(text.strings(about["levels"]), dtype="str"))
        codes = np.append(-1, places)[np.nan_to_num(_floats(thing)).astype(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
    if "POSIXlt" in classes:
        return _calendar(thing, text)
    if classes & {"Date", "POSIXct"}:
        unit = _SECONDS["days" if "Date" in classes else "secs"]
        return pd.Timestamp("1970-01-01") + _spans(_floats(thing) * unit)
    if "difftime" in classes:
        return _spans(_floats(thing) * _SECONDS[text.attribute(thing, "units")[0]])
    if classes & {"Duration", "Period", "ITime"}:
        parts = (_floats(about[name]) * size for name, size in _PERIOD.items() if name in about)
        return _spans(sum(parts, _floats(thing)))
    if "integer64" in classes:
        bits = np.asarray(thing.value, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
    column = _plain(thing, text)
    if "na_values" in about:
        column = column.mask(column.isin(_plain(about["na_values"], text)))
    if "na_range" in about:
        column = column.mask(column.between(*_plain(about["na_range"], text)).fillna(False))
    return column


def _labels(thing: RObject, text: _Decoder) -> Labels:
    """The value labels that haven keeps from SPSS, Stata or SAS."""
    codes = _attributes(thing).get("labels")
    if codes is None:
        return {}
    return dict(zip(_plain(codes, text), text.attribute(codes, "names"), strict=False))


def _is_frame(thing: RObject, text: _Decoder) -> bool:
    return thing.info.type is RObjectType.VEC and "data.frame" in text.attribute(thing, "class")


def _columns(frame: RObject, text: _Decoder) -> Iterator[tuple[str, pd.Series, Labels]]:
    """A matrix or a data frame within the frame gives columns named as R prints them."""
    for name, thing in zip(text.attribute(frame, "names"), frame.value, strict=True):
        about = _attributes(thing)
        if _is_frame(thing, text):
            for inner, column, labels in _columns(thing, text):
                yield f"{name}.{inner}", column, labels
            continue
        column = _vector(thing, text)
        height = int(about["dim"].value[0]) if "dim" in about else len(column)
        if height == len(column):
            yield name, column, _labels(thing, text)
            continue
        titles = text.strings(about["dimnames"].value[-1]) if "dimnames" in about else []
        for place, start in enumerate(range(0, len(column), height)):
            title = titles[place] if place < len(titles) else place + 1
            yield f"{name}.{title}", column[start : start + height].reset_index(drop=True), {}


def read(content: bytes, name: str, options: Options, notes: Notes) -> Typed:
    """The chosen data frame, or the only one. The file's other objects are not converted."""
    parsed = _parse(content)
    text = _Decoder(options.encoding or parsed.extra.encoding or "utf-8", notes)
    top = parsed.object
    objects = dict(_pairs(top)) or {name: top}
    if top.info.type is RObjectType.VEC and not _is_frame(top, text):
        titles = text.attribute(top, "names") or map(str, range(1, len(top.value) + 1))
        objects = dict(zip(titles, top.value, strict=True))
    frames = {title: thing for title, thing in objects.items() if _is_frame(thing, text)}
    frame = frames[chosen_table(frames, options.sheet, "data frame")]
    columns = list(_columns(frame, text))
    table = pd.DataFrame(dict(enumerate(column for _, column, _ in columns)))
    table.columns = pd.Index([title for title, _, _ in columns])
    if options.row_names:
        stored = _plain(_attributes(frame)["row.names"], text)
        # R stores the row names 1, 2, ... as a missing value and their count.
        table.insert(0, "column_1", np.arange(1, len(table) + 1) if stored.hasnans else stored)
    return Typed(table, {title: labels for title, _, labels in columns})
