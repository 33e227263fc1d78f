"""A data frame in an R file."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from rdata.parser import RObject, RObjectType

from ...core.arrays import Floats
from ..columns.typed import Labels, Typed
from ..notes import Notes
from ..options import Options
from . import r_objects
from .choosing import one_of
from .r_objects import Decoder, attributes

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# lubridate keeps the parts of a period apart, and takes a year for 365.25 days.
_PERIOD = {"minute": 60, "hour": 3600, "day": 86400, "month": 2629800, "year": 31557600}


def _floats(thing: RObject) -> Floats:
    values = np.ma.filled(np.ma.asarray(thing.value).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals in arithmetic


def _spans(seconds: Floats) -> pd.Series:
    micro = np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6)
    return pd.Series(micro.astype("timedelta64[us]"))


def _plain(thing: RObject, text: Decoder) -> pd.Series:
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


def _calendar(thing: RObject, text: Decoder) -> pd.Series:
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


def _vector(thing: RObject, text: Decoder) -> pd.Series:
    classes, about = set(text.attribute(thing, "class")), attributes(thing)
    if "factor" in classes:
        places, levels = pd.factorize(pd.Series(text.strings(about["levels"]), dtype="str"))
        codes = np.append(-1, places)[np.nan_to_num(_floats(thing)).astype(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
    if "POSIXlt" in classes:
        return _calendar(thing, text)
    if classes & {"Date", "POSIXct"}:
        return pd.Timestamp("1970-01-01") + _spans(
            _floats(thing) * (86400 if "Date" in classes else 1)
        )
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


def _labels(thing: RObject, text: Decoder) -> Labels:
    """The value labels that haven keeps from SPSS, Stata or SAS."""
    if (codes := attributes(thing).get("labels")) is None:
        return {}
    return dict(zip(_plain(codes, text), text.attribute(codes, "names"), strict=False))


def _is_frame(thing: RObject, text: Decoder) -> bool:
    return thing.info.type is RObjectType.VEC and "data.frame" in text.attribute(thing, "class")


def _columns(frame: RObject, text: Decoder) -> Iterator[tuple[str, pd.Series, Labels]]:
    """A matrix or a data frame within the frame gives columns named as R prints them."""
    for name, thing in zip(text.attribute(frame, "names"), frame.value, strict=True):
        about = attributes(thing)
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
    parsed = r_objects.parse(content)
    text, top = Decoder(options.encoding or parsed.extra.encoding or "utf-8", notes), parsed.object
    objects = dict(r_objects.pairs(top)) or {name: top}
    if top.info.type is RObjectType.VEC and not _is_frame(top, text):
        titles = text.attribute(top, "names") or map(str, range(1, len(top.value) + 1))
        objects = dict(zip(titles, top.value, strict=True))
    frames = {title: thing for title, thing in objects.items() if _is_frame(thing, text)}
    frame = frames[one_of(frames, options.sheet, "data frame")]
    found = list(_columns(frame, text))
    table = pd.DataFrame(dict(enumerate(column for _, column, _ in found)))
    table.columns = pd.Index([title for title, _, _ in found])
    if options.row_names:
        stored = _plain(attributes(frame)["row.names"], text)
        # R stores the row names 1, 2, ... as a missing value and their count.
        table.insert(0, "column_1", np.arange(1, len(table) + 1) if stored.hasnans else stored)
    return Typed(table, {title: labels for title, _, labels in found})
