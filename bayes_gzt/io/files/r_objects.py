"""R's serialised objects, as far as a data frame needs them. The rdata package parses them."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

from ..limits import Refused
from ..notes import Notes
from ..options import option


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, object]:
    """The package's own version stops short when the sequence descends."""
    count, start, step = map(int, state.value)
    return _info(RObjectType.INT), (start + step * np.arange(count)).astype(np.int32)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, object]:
    """The package's own version turns a missing number into the text "nan"."""
    numbers, scipen = state.value[0].value, int(state.value[1].value[0])

    def spelled(number: float) -> bytes | None:
        if np.isnan(number):
            return None
        number = float(f"{number:.15g}")
        fixed = np.format_float_positional(number, trim="-")
        short = np.format_float_scientific(number, trim="-")
        return (short if len(fixed) - len(short) > scipen else fixed).encode()

    values = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan)
    return _info(RObjectType.STR), [
        RObject(_info(RObjectType.CHAR), spelled(v), None) for v in values
    ]


def _wrapped(state: RObject) -> tuple[RObjectInfo, object]:
    return replace(state.value[0].info, attributes=False), state.value[0].value


def parse(content: bytes) -> parser.RData:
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


def resolved(thing: RObject) -> RObject:
    """The object that a reference stands for."""
    return thing.referenced_object or thing


def pairs(thing: RObject | None) -> Iterator[tuple[str, RObject]]:
    """The named items of a pairlist."""
    while thing is not None and thing.info.type is RObjectType.LIST:
        if thing.tag is not None:
            yield resolved(thing.tag).value.value.decode(errors="replace"), resolved(thing.value[0])
        thing = thing.value[1]


def attributes(thing: RObject) -> dict[str, RObject]:
    """An object's attributes."""
    return dict(pairs(thing.attributes))


class Decoder:
    """Gives R's strings as text."""

    def __init__(self, encoding: str, notes: Notes) -> None:
        self._encoding, self._notes = encoding, notes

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
        return [text or "" for text in self.strings(attributes(thing).get(name))]
