"""From one row per cluster to one row per measurement."""

import datetime
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...runtime.errors import checking_keywords, listed, suggestion, warn
from ..frames import as_frame, with_index_columns
from .stems import Groups, Stem, Time, repeated, stems, wording

# Stems or columns, with any time given for a column.
type Wanted = Mapping[str, float | datetime.date | None]

_NO_STEM = Stem("", "")  # of names that are nothing but a time
_MISSPELLED = 0.8  # so alike, by difflib's ratio, are "week" and "wek"


class Stacking(NamedTuple):
    """Which wide columns are repeated as they are, and which are stacked, at what times."""

    kept: list[str]
    time: str
    measures: dict[str, dict[Time, str]]  # each new column's source at each time

    @property
    def times(self) -> list[Time]:
        """Every time, in order."""
        return sorted({time for sources in self.measures.values() for time in sources})

    def sources(self, names: Iterable[str]) -> list[str]:
        """The wide columns behind some long ones."""
        wide = {name: list(sources.values()) for name, sources in self.measures.items()}
        return [source for name in names if name != self.time for source in wide.get(name, [name])]


def _detected(names: list[str], order: str | None) -> Groups:
    groups = repeated(names, order)
    if not groups:
        raise ValueError(
            "No column names differ only in a number, as week0 and week4 do. Give each column's "
            "time, as in columns={'before': 0, 'after': 1}."
        )
    if len({frozenset(times.values()) for times in groups.values()}) > 1:
        texts = [stem.text for stem in groups]
        raise ValueError(
            f"The columns named like {listed(texts)} have different times. Say which are repeated "
            f"measurements, as in columns={texts[:1]}."
        )
    return groups


def _given_time(name: str, time: object) -> Time:
    if isinstance(time, datetime.date):
        return pd.Timestamp(time)
    if not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise ValueError(f"The time of {name!r} must be a number or a date, not {time!r}.")
    return float(time)


def _named(name: str, groups: Groups) -> Groups:
    """The column of this name, or else all the columns whose stem or measure it is."""
    if column := {stem: {name: times[name]} for stem, times in groups.items() if name in times}:
        return column
    bare = name.strip(" _.-")
    named = {stem: times for stem, times in groups.items() if bare in (stem.text, stem.measure)}
    if not named and name in ("time", "date") and _NO_STEM in groups:
        return {_NO_STEM: groups[_NO_STEM]}
    return named


def _chosen(names: list[str], wanted: Wanted, order: str | None) -> Groups:
    """The columns that the user asked to stack, by stem, each with its time."""
    by_stem = stems(names, order)
    groups: Groups = {}
    timed: dict[str, Time] = {}
    for name, time in wanted.items():
        if time is not None:
            if name not in names:
                raise ValueError(f"The data have no column {name!r}. {suggestion(name, names)}")
            timed[name] = _given_time(name, time)
            continue
        named = _named(name, by_stem)
        if not named:
            raise ValueError(
                f"No column is named {name!r} with a number for its time. If it is a column, give "
                f"its time, as in columns={{{name!r}: 0}} (--long {name}=0), or if it is one "
                "of several outcomes, pass outcome='outcome'. Otherwise name a "
                f"stem. {suggestion(name, [stem.text or 'time' for stem in repeated(names)])}"
            )
        for stem, times in named.items():
            groups.setdefault(stem, {}).update(times)
    if timed and len(groups) > 1:
        raise ValueError(
            f"It is not clear which measurement {listed(timed)} belongs to; rename it."
        )
    if timed:
        groups.setdefault(next(iter(groups), _NO_STEM), {}).update(timed)
    return groups


def _check_times(groups: Groups) -> None:
    times = {name: time for its_times in groups.values() for name, time in its_times.items()}
    if unclear := [name for name, time in times.items() if pd.isna(time)]:
        raise ValueError(
            f"The date in {listed(unclear, 4)} is impossible, or could be two dates. Write it as "
            "year-month-day, or on the command line give the order, as in --dates dmy."
        )
    kinds = {isinstance(time, float): name for name, time in times.items()}
    if len(kinds) > 1:
        raise ValueError(
            f"Of {listed(kinds.values())}, one has a date for its time and one a number. Give "
            "every column a time of one kind."
        )


def _check_left_behind(names: list[str], groups: Groups, order: str | None) -> None:
    """Refuse or point out a name that is like the stacked ones, but breaks their pattern."""
    stacked = {name: time for times in groups.values() for name, time in times.items()}
    wordings = {wording(name) for name in stacked}
    measures = {stem.measure for stem in groups}
    accounted = set(stacked)
    of_measure = set[str]()
    for stem, times in stems(names, order).items():
        # Such a stem is another measurement, or was taken in part on purpose.
        if stem in groups or (len(times) > 1 and set(times.values()) >= set(stacked.values())):
            accounted.update(times)
        if stem.measure in measures:
            of_measure.update(times)
    starts = "|".join(
        re.escape(text) for stem in groups for text in (stem.before, stem.measure) if text
    )
    left = [name for name in names if name not in accounted]
    numbered = {name for name in left if any(map(str.isdigit, name))}
    misfits = [name for name in left if name in numbered and wording(name) in wordings]

    def is_similar(name: str) -> bool:
        if name not in numbered:
            return any(re.match(rf"{re.escape(text)}[\W_]", name) for text in measures if text)
        return bool(
            name in of_measure
            or (starts and re.match(rf"(?:{starts})(?:[\W\d_]|m\d|neg)", name, re.IGNORECASE))
            or difflib.get_close_matches(wording(name), wordings, 1, _MISSPELLED)
        )

    if misfits:
        raise ValueError(
            f"The time of {listed(misfits)} is not clear: the name does not fit the pattern of "
            f"{listed(stacked, 3)}. Rename it, or give each column's time, as in "
            f"columns={{{misfits[0]!r}: 0.5, ...}} (--long '{misfits[0]}=0.5'). To leave it out, "
            "name each column to stack."
        )
    if similar := list(filter(is_similar, left)):
        warn(f"{listed(similar)} stayed as it is. If it is another measurement, give its time too.")


def _check_signs(groups: Groups) -> None:
    """Warn of a name such as day.7 beside day0: R and others write day-7 in that way."""
    for stem, times in groups.items():
        marked = [name for name in times if re.match(rf"{re.escape(stem.before)}[._]+\d", name)]
        bare = [name for name in times if re.match(rf"{re.escape(stem.before)}\d", name)]
        if marked and bare:
            warn(
                f"{listed(marked, 4)} is not written like {bare[0]!r}, and was given a positive "
                "time. If its time is negative, give each column's time."
            )


def _check_distinct(names: list[str]) -> None:
    if twice := [name for name, count in pd.Index(names).value_counts().items() if count > 1]:
        raise ValueError(f"The data have several columns named {listed(twice)}; rename them.")


def _check_new(kept: list[str], new: list[tuple[str, str]]) -> None:
    """Refuse a new column whose name is taken. Each comes with the option that names it."""
    names = [*kept, *(name for name, _ in new)]
    for name, option in new:
        if names.count(name) > 1:
            raise ValueError(
                f"The data already have a column {name!r}. Rename it, or name the new one with "
                f"{option}= (--{option}-name)."
            )


def stacking_of(
    names: list[str], wanted: Wanted | None, time: str, value: str | None, order: str | None = None
) -> Stacking:
    """Decide from the names alone which columns are stacked, and at what times.

    `order` is that of day, month and year, for names that are dates.
    """
    _check_distinct(names)
    groups = _chosen(names, wanted, order) if wanted else _detected(names, order)
    _check_times(groups)
    measures: dict[str, dict[Time, str]] = {}
    for stem, times in groups.items():
        name = value or stem.measure or "value"
        if name in measures:
            raise ValueError(
                f"Columns such as {listed([*measures[name].values()][:1] + [*times][:1])} would "
                f"both go into {name!r}. If they are one measurement, give each column's time in "
                "one unit, as in columns={'day7': 1, 'week2': 2} (--long day7=1 --long week2=2)."
            )
        measures[name] = {when: column for column, when in times.items()}
        if lost := [column for column, when in times.items() if measures[name][when] != column]:
            twin = measures[name][times[lost[0]]]
            raise ValueError(f"Columns {lost[0]!r} and {twin!r} have the same time; rename one.")
    stacked = {column for times in groups.values() for column in times}
    kept = [name for name in names if name not in stacked]
    _check_new(kept, [(time, "time"), *((name, "value") for name in measures)])
    if not (wanted and stacked <= wanted.keys()):  # a list of the columns leaves no doubt
        _check_left_behind(names, groups, order)
        _check_signs(groups)
    return Stacking(kept, time, measures)


def _stacked[K](frame: pd.DataFrame, sources: Mapping[K, str], times: list[K]) -> pd.Series:
    """One measurement's columns end to end, missing at each time that has no column."""
    present = {time: frame[name] for time, name in sources.items() if frame[name].notna().any()}
    kinds = {
        "n" if source.dtype.kind in "iufb" else source.dtype.kind: source.name
        for source in present.values()
    }
    if len(kinds) > 1:
        raise ValueError(
            f"Columns {listed(kinds.values())} hold different kinds of value, such as numbers and "
            "text. Convert them to one kind."
        )
    if present and all(column.dtype == "category" for column in present.values()):
        fullest = sorted((column.cat.categories for column in present.values()), key=len)[::-1]
        levels = list(dict.fromkeys(level for categories in fullest for level in categories))
        present = {time: column.cat.set_categories(levels) for time, column in present.items()}
    model = next(iter(present.values()), pd.Series(dtype=float))
    empty = model.iloc[:0].reindex(frame.index)
    return pd.concat([present.get(time, empty) for time in times], ignore_index=True)


def stack(frame: pd.DataFrame, stacking: Stacking) -> pd.DataFrame:
    """The long table, with each row under the index label of the wide row that it came from."""
    wide = frame.reset_index(drop=True)
    times = pd.Index(stacking.times)
    rows, places = np.divmod(np.arange(len(wide) * len(times)), len(times))
    long = frame[[name for name in stacking.kept if name in frame]].iloc[rows]
    whole = times.dtype.kind == "f" and (times % 1 == 0).all()
    long[stacking.time] = (times.astype(np.int64) if whole else times)[places]
    for name, sources in stacking.measures.items():
        if all(source in frame for source in sources.values()):
            stacked = _stacked(wide, sources, stacking.times)
            long[name] = stacked.array.take(places * len(wide) + rows)
    return long


def stack_outcomes(
    frame: pd.DataFrame, columns: list[str], outcome: str, value: str | None
) -> pd.DataFrame:
    """A row for each row and each of some columns, under the index label that it came from."""
    value = value or "value"
    if not isinstance(outcome, str):
        raise TypeError(f'outcome must name the new column, such as "outcome", not {outcome!r}.')
    if len(columns) < 2:
        raise ValueError(
            f"outcome= stacks several outcomes, but there is only {listed(columns)}. Name each in "
            "columns, or leave outcome= out."
        )
    _check_distinct(list(frame.columns))
    kept = [name for name in frame.columns if name not in columns]
    _check_new(kept, [(outcome, "outcome"), (value, "value")])
    rows, places = np.divmod(np.arange(len(frame) * len(columns)), len(columns))
    stacked = _stacked(frame.reset_index(drop=True), {name: name for name in columns}, columns)
    long = frame[kept].iloc[rows]
    long[outcome] = pd.Categorical.from_codes(places, pd.Index(columns))
    long[value] = stacked.array.take(places * len(frame) + rows)
    return long


@checking_keywords
def to_long(
    data: object,
    columns: str | Iterable[str] | Mapping[str, float | datetime.date] | None = None,
    *,
    time: str = "time",
    value: str | None = None,
    outcome: str | None = None,
) -> pd.DataFrame:
    """Reshape one row per cluster into one row per measurement, with times from the names.

    Parameters
    ----------
    data : data frame
        A pandas, Polars or Arrow table with columns such as `week0`, `week4` or `bp_0`, `bp_4`.
    columns : str, list of str or dict, optional
        What to stack: stems such as `"week"`, column names, or each column's time, such as
        `{"before": 0, "after": 6}`. By default, all names that differ only in a number or a date.
    time : str
        The name of the new column of times.
    value : str, optional
        The name of the new column of measurements, if there is one. By default it is the stem,
        such as `bp`, or `value` where the stem is only a unit of time, such as `week`.
    outcome : str, optional
        Stack several outcomes into one column of values, and give this name to a new column that
        says which each is. `columns` then names the outcomes: as columns, such as `bp` and `hr`,
        or as the stems of columns such as `bp_0` and `hr_0`, which are also stacked over time.

    Returns
    -------
    pandas.DataFrame
        A row for each row and time, also where the measurement is missing. Other columns, and a
        named index, are repeated.

    Examples
    --------
    >>> import bayes_gzt as gzt
    >>> wide = {"id": [1, 2], "week0": [5.1, 4.8], "week4": [5.6, 5.0]}
    >>> gzt.to_long(wide, time="week", value="y")
       id  week    y
    0   1     0  5.1
    1   1     4  5.6
    2   2     0  4.8
    3   2     4  5.0
    """
    frame = with_index_columns(as_frame(data))
    given = [columns] if isinstance(columns, str) else [] if columns is None else columns
    wanted = {str(name): given[name] if isinstance(given, Mapping) else None for name in given}
    outcomes = [name for name, when in wanted.items() if when is None and name in frame.columns]
    if outcome is None or not wanted or len(outcomes) < len(wanted):
        stacking = stacking_of(list(frame.columns), wanted, time, None if outcome else value)
        frame = stack(frame, stacking)
        outcomes = list(stacking.measures)
    if outcome is not None:
        frame = stack_outcomes(frame, outcomes, outcome, value)
    return frame.reset_index(drop=True)
