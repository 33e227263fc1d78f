"""One result or several, laid out as the text of a table."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from .cells import Column, Detail, columns_of
from .grid import Grid, Section, one_line

# A row's section, its label, and how many earlier rows have both.
type Key = tuple[str, str, int]


@dataclass(frozen=True)
class Style:
    """The choices that hold for a whole table."""

    show: Sequence[Detail]
    digits: int = 3
    labels: Mapping[str, str] = field(default_factory=dict)

    def labelled(self, term: object) -> str:
        """A term under its own label, or else with the labels of the names in it.

        A function's name is kept, and so is a level in square brackets.
        """
        text = str(term)
        if text in self.labels or not self.labels:
            return self.labels.get(text, text)
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        pattern = rf"(?<![\w.])({names})(?![\w.(])|\[[^\]]*\]"
        return re.sub(pattern, lambda match: self.labels.get(match[1], match[0]), text)


class Panel(NamedTuple):
    """What one result brings to a table. Its text has its labels already."""

    frame: pd.DataFrame
    rows: list[tuple[str, str]]  # the section and the label of each of the frame's rows
    corner: str = ""  # the heading of the labels
    facts: Mapping[str, str] = {}  # counts and criteria
    notes: Sequence[str] = ()
    titles: Sequence[str] = ()  # the order of the sections, which may name some that it lacks


def panel_of(frame: pd.DataFrame, style: Style) -> Panel:
    """Any frame. The last level of its index labels the rows, and the others make sections."""
    *outer, last = (style.labelled(name or "") for name in frame.index.names)
    rows = []
    for key in frame.index:
        *levels, label = map(_level, key if outer else [key])
        titles = zip(outer, map(style.labelled, levels), strict=True)
        title = ", ".join(f"{name}: {level}" if name else level for name, level in titles)
        rows.append((title, style.labelled(label)))
    notes = list(frame.attrs.get("notes", ()))
    if frame.columns.name:
        notes.insert(0, f"Estimates: {frame.columns.name}.")
    return Panel(frame, rows, last, notes=notes)


def _level(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _merged[T: Hashable](orders: Iterable[Iterable[T]]) -> list[T]:
    """Every item once. One that an earlier order lacks goes before the next that it has."""
    merged: list[T] = []
    for order in orders:
        known = set(merged)
        waiting: list[T] = []
        for item in dict.fromkeys(order):
            if item not in known:
                waiting.append(item)
            elif waiting:
                place = merged.index(item)
                merged[place:place] = waiting
                waiting = []
        merged += waiting
    return merged


def _keys(panel: Panel) -> list[Key]:
    counts = Counter[tuple[str, str]]()
    keys = []
    for title, label in panel.rows:
        keys.append((title, label, counts[title, label]))
        counts[title, label] += 1
    return keys


def _filled(panel: Panel, style: Style) -> dict[str, Column]:
    """The columns, without any after the first that is empty."""
    columns = columns_of(panel.frame, style.show, style.digits).items()
    return {name: column for i, (name, column) in enumerate(columns) if not i or any(column.cells)}


def _stacked(columns: Iterable[Column], row: int) -> list[str]:
    """The cells of one row, to stand one under another."""
    first, *others = columns
    cells = [column.cells[row] and column.stacked.format(column.cells[row]) for column in others]
    return [first.cells[row], *(re.sub("= ([<>])", r"\1 ", cell) for cell in cells)]


def _note(panels: Mapping[str, Panel], legends: Mapping[str, str]) -> str:
    """Each remark once, after the names of the results that it is about, unless that is all."""
    about: dict[str, list[str]] = {}
    for name, panel in panels.items():
        for note in filter(None, [legends.get(name), *panel.notes]):
            about.setdefault(note, []).append(name)
    by_names: dict[str, list[str]] = {"": []}
    for note, names in about.items():
        prefix = "" if len(names) == len(panels) else f"{', '.join(names)}: "
        by_names.setdefault(prefix, []).append(note)
    return " ".join(prefix + " ".join(notes) for prefix, notes in by_names.items())


def _grid(
    caption: str, header: list[str], numeric: list[bool], sections: list[Section], note: str
) -> Grid:
    tidy = [
        Section(one_line(title), [list(map(one_line, row)) for row in rows])
        for title, rows in sections
        if rows
    ]
    return Grid(one_line(caption), list(map(one_line, header)), numeric, tidy, one_line(note))


def alone(panel: Panel, style: Style, caption: str = "") -> Grid:
    """One result, with a column for each of its details."""
    columns = _filled(panel, style)
    by_title: dict[str, list[list[str]]] = {title: [] for title in panel.titles}
    for row, (title, label) in enumerate(panel.rows):
        by_title.setdefault(title, []).append([label, *(c.cells[row] for c in columns.values())])
    blanks = [""] * (len(columns) - 1)
    facts = Section("", [[label, value, *blanks] for label, value in panel.facts.items()])
    sections = [*(Section(*item) for item in by_title.items()), facts]
    header = [panel.corner, *(style.labels.get(heading, heading) for heading in columns)]
    numeric = [False, *(column.numeric for column in columns.values())]
    return _grid(caption, header, numeric, sections, " ".join(panel.notes))


def side_by_side(panels: Mapping[str, Panel], style: Style, caption: str = "") -> Grid:
    """Several results, each in one column, with its details under each estimate."""
    stacks: list[dict[Key, list[str]]] = []
    legends = {}
    for name, panel in panels.items():
        columns = _filled(panel, style)
        stacks.append({key: _stacked(columns.values(), i) for i, key in enumerate(_keys(panel))})
        bracketed = [heading for heading, c in [*columns.items()][1:] if "=" not in c.stacked]
        legends[name] = f"In brackets: {', then '.join(bracketed)}." if bracketed else ""
    sections = []
    orders = ([*panel.titles, *(title for title, _ in panel.rows)] for panel in panels.values())
    for title in _merged(orders):
        rows = []
        for key in _merged([key for key in stack if key[0] == title] for stack in stacks):
            cells = [stack.get(key, []) for stack in stacks]
            for line in range(max(map(len, cells))):
                row = [own[line] if line < len(own) else "" for own in cells]
                if not line or any(row):
                    rows.append(["" if line else key[1], *row])
        sections.append(Section(title, rows))
    facts = [panel.facts for panel in panels.values()]
    rows = [[label, *(own.get(label, "") for own in facts)] for label in _merged(facts)]
    corners = {panel.corner for panel in panels.values()}
    header = [corners.pop() if len(corners) == 1 else "", *panels]
    numeric = [False] + [True] * len(panels)
    return _grid(caption, header, numeric, [*sections, Section("", rows)], _note(panels, legends))
