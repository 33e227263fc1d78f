"""Column names that differ only in a time, such as week0, week4 and week8."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd

from ..spelling import dates, texts

type Time = float | pd.Timestamp  # NaT for a date that could be two

_JOINS = " _.-+−"
_UNITS = (
    r"baseline|time(?:point)?|t|visit|v|wave|occasion|session|year|yr|month|mo|week|wk|w|day|d"
    r"|hour|h|minute|min|m|age|x"
)
_UNIT_BEFORE = re.compile(rf"(?:^|[ _.-]|(?<=[a-z])(?=[A-Z]))(?i:(?:{_UNITS})s?)$")
_UNIT_AFTER = re.compile(rf"^(?:{_UNITS}|y)s?(?:$|[ _.-])", re.IGNORECASE)

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
# Where a name cannot hold a point, 0.5 is written as 0_5 or 0p5.
_SPELLED_DECIMAL = re.compile(r"(?<![\d.])(\d+)([_,p]|pt)(\d+)(?![\d.]|[_,p]\d)")
_MINUS_WORD = re.compile(r"[ _.]?(?:minus|neg|m)[ _.]?$", re.IGNORECASE)

_MONTH = rf"(?:{'|'.join(f'{month}|{month[:3]}' for month in dates.MONTHS)})"
_YEAR = r"(?:19|20)\d\d"
_DAY = re.compile(
    rf"(?<!\d)(?:{_YEAR}[-/._]\d\d?[-/._]\d\d?|{_YEAR}[01]\d[0-3]\d|\d\d?[-/._]\d\d?[-/._]{_YEAR}"
    rf"|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?[-/._ ]?{_MONTH}[-/._ ]?(?:{_YEAR}|\d\d)"
    rf"|{_MONTH}[-/._ ]\d\d?[-/._, ]+{_YEAR})(?:[ T]\d\d?:\d\d(?::\d\d)?)?(?!\d)",
    re.IGNORECASE,
)
_WHOLE_MONTH = re.compile(
    rf"(?<!\d)(?:(?P<year>{_YEAR})[-/._M](?P<month>0[1-9]|1[0-2])"
    rf"|(?P<name>{_MONTH})[-/._ ]?(?P<its_year>{_YEAR}))(?!\d)",
    re.IGNORECASE,
)


class Stem(NamedTuple):
    """What a set of names has before and after its time."""

    before: str
    after: str

    @classmethod
    def around(cls, match: re.Match[str]) -> "Stem":
        """The rest of the name in which a time was matched."""
        name = match.string
        return cls(name[: match.start()].strip(_JOINS), name[match.end() :].strip(_JOINS))

    @property
    def text(self) -> str:
        """The name without its time."""
        return "_".join(filter(None, self))

    @property
    def measure(self) -> str:
        """What was measured: `bp` for `bp_week4` or `bp_6m`, and nothing for `week4`."""
        before = _UNIT_BEFORE.sub("", self.before)
        after = self.after
        if before == self.before:
            after = _UNIT_AFTER.sub("", after)
        return Stem(before.strip(_JOINS), after.strip(_JOINS)).text


type Groups = dict[Stem, dict[str, Time]]


def _spelled_dates(names: Iterable[str]) -> dict[Stem, dict[str, str]]:
    """The date in each name that has one, as a cell would spell it. A month is its first day."""
    spelled: dict[Stem, dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := _DAY.search(name):
            spelled[Stem.around(match)][name] = re.sub("[._]", "/", match[0])
        elif match := _WHOLE_MONTH.search(name):
            year = match["year"] or match["its_year"]
            month = match["month"] or match["name"][:3]
            spelled[Stem.around(match)][name] = f"{year}-{month}-01"
    return spelled


def _dated(names: Iterable[str], order: str | None) -> Groups:
    groups: Groups = {}
    for stem, spelled in _spelled_dates(names).items():
        readings = dates.readings(texts.array(spelled.values()), order).values()
        most = max(days.notna().sum() for days in readings)
        best, *rivals = (days for days in readings if days.notna().sum() == most)
        for rival in rivals:
            best = best.where(best == rival)
        if most:
            groups[stem] = dict(zip(spelled, best, strict=True))
    return groups


def _with_points(names: Collection[str]) -> dict[str, str]:
    """Each name, with a decimal point if its number has another mark."""
    spelled: dict[Stem, list[re.Match[str]]] = defaultdict(list)
    for match in filter(None, map(_SPELLED_DECIMAL.search, names)):
        spelled[Stem.around(match)].append(match)
    whole = {Stem.around(match) for name in names for match in _NUMBER.finditer(name)}
    respelled = {name: name for name in names}
    for stem, matches in spelled.items():
        units, marks, decimals = ({match[field] for match in matches} for field in (1, 2, 3))
        # Two numbers may also be an item and a wave, or a visit and a replicate.
        halves = all(re.fullmatch(r"0+|\d*50*", digits) for digits in decimals)
        halves = halves and any(map(int, decimals))
        alone = "0" in units and len(units) > 1
        if (stem in whole or alone) and (halves or "_" not in marks):
            for match in matches:
                respelled[match.string] = _SPELLED_DECIMAL.sub(r"\1.\3", match.string, count=1)
    return respelled


def _signed(matches: dict[str, re.Match[str]]) -> dict[str, Time]:
    """The numbers of one stem. A dash in every name is a separator; in only some, a minus sign."""
    leads = {name: match.string[: match.start()] for name, match in matches.items()}
    separated = all(lead.endswith("-") for lead in leads.values())
    minus = re.compile(r"(?:−|[ _.-]-)$" if separated else r"[-−] ?$")
    return {
        name: float(match[0]) * (-1 if minus.search(leads[name]) else 1)
        for name, match in matches.items()
    }


def _numbered(names: Collection[str]) -> Groups:
    matches: dict[Stem, dict[str, re.Match[str]]] = defaultdict(dict)
    choices: dict[str, list[Stem]] = defaultdict(list)
    for name, respelled in _with_points(names).items():
        for match in _NUMBER.finditer(respelled):
            matches[Stem.around(match)][name] = match
            choices[name].append(Stem.around(match))
    times = {stem: _signed(its_matches) for stem, its_matches in matches.items()}
    groups: Groups = defaultdict(dict)
    for name, its_stems in choices.items():
        # Of several numbers, as in il6_week4, the time is the one that varies most.
        stem = max(reversed(its_stems), key=lambda choice: len(times[choice]))
        groups[stem][name] = times[stem][name]
    # Beside day0 and day7, day_minus7 is a week earlier.
    for stem in list(groups):
        unsigned = Stem(_MINUS_WORD.sub("", stem.before), stem.after)
        if _is_negative(stem, unsigned, groups):
            groups[unsigned] |= {name: -time for name, time in groups.pop(stem).items()}
    return dict(groups)


def _is_negative(stem: Stem, unsigned: Stem, groups: Groups) -> bool:
    """Whether the stem's last word is a minus sign. An m is one only after a unit, as in day_m7."""
    if unsigned == stem or not unsigned.before or unsigned not in groups:
        return False
    after_unit = len(unsigned.before) > 1 and bool(_UNIT_BEFORE.search(unsigned.before))
    # affect_neg1 beside affect1 is another measurement, at the same times.
    same_times = set(groups[stem].values()) == set(groups[unsigned].values())
    spelled_out = not stem.before.lower().endswith("m")
    return (spelled_out or after_unit) and 0 not in groups[stem].values() and not same_times


def stems(names: Collection[str], order: str | None = None) -> Groups:
    """The names that hold a number or a date, by stem, each with that time."""
    dated = _dated(names, order)
    taken = {name for times in dated.values() for name in times}
    numbered = _numbered([name for name in names if name not in taken])
    # A stem that has both dates and numbers keeps the commoner kind.
    return dated | {
        stem: times for stem, times in numbered.items() if len(times) > len(dated.get(stem, {}))
    }


def repeated(names: Iterable[str], order: str | None = None) -> Groups:
    """The stems that several names share."""
    return {stem: times for stem, times in stems(list(names), order).items() if len(times) > 1}


def wording(name: str) -> str:
    """A name's letters, without any that are part of a time."""
    return re.sub(rf"(?<![a-z]){_MONTH}(?![a-z])|[\W\d_]", "", name.casefold())
