"""How a summary is laid out, as text and as HTML."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import starmap
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

type Facts = list[tuple[str, str]]
type Sections = dict[str, list[list[str]]]

WIDTH = 96
# A p-value below the precision of a float is shown only as a bound.
SMALLEST_PVALUE = 1e-16
# One that four decimals would show as zero gets an exponent.
_FOUR_DECIMALS = 1e-4
TITLES = {
    "mean": "Mean",
    "zero": "Zeros (logit of their probability)",
    "variance": "Log-variance",
    "correlation": "Correlation (entries of log R)",
    "structure": "Structure",
    "random": "Random terms",
    "scale": "Scales of smooths and shrunk terms",
    "family": "Degrees of freedom",
    "components": "Components, on their own scales",
}


class Content(NamedTuple):
    """What a summary says."""

    title: str
    facts: Facts
    table: pd.DataFrame  # indexed by part and term
    notes: list[str]
    headings: Mapping[str, str] = {}  # for the parts that have other than the usual ones
    further: Mapping[str, pd.DataFrame] = {}  # tables by title, each indexed by section and row
    remarks: Sequence[str] = ()  # on those; unlike notes, they are no cause for concern


def _cell(column: str, value: float) -> str:
    if np.isnan(value) or (column == "df" and value == np.inf):
        return ""
    if column == "pvalue":
        if value < SMALLEST_PVALUE:
            return f"<{SMALLEST_PVALUE}"
        return f"{value:.1e}" if value < _FOUR_DECIMALS else f"{value:.4f}"
    formats = {
        "df": ".1f",
        "edf": ".2f",
        "statistic": ".2f",
        "r_hat": ".3f",
        "ess_bulk": ".0f",
        "ess_tail": ".0f",
    }
    return format(value, formats.get(column, "#.4g" if abs(value) < 1000 else ".5g"))


def _tables(content: Content) -> Iterator[tuple[str, list[str], Sections]]:
    """The title, the header and the sections of each table."""
    titles = {**TITLES, **content.headings}
    for title, table in {"": content.table, **content.further}.items():
        sections: Sections = {}
        for (part, term), row in zip(table.index, table.to_numpy(), strict=True):
            cells = [term, *map(_cell, table.columns, row)]
            sections.setdefault(titles.get(part, part), []).append(cells)
        yield title, ["", *table.columns], sections


def facts_text(facts: Facts, wrap: bool = True) -> list[str]:
    """The facts as lines of text beside their labels. Without `wrap`, formulas can be pasted."""
    indent = max(len(label) for label, _ in facts) + 2
    return [
        textwrap.fill(
            line,
            WIDTH if wrap else indent + len(line),
            initial_indent=("" if i else label).ljust(indent),
            subsequent_indent=" " * indent,
            break_long_words=False,
        )
        for label, text in facts
        for i, line in enumerate(text.splitlines())
    ]


def _table_text(title: str, header: list[str], sections: Sections) -> str:
    cells = [header, *(row for rows in sections.values() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))
        return "  ".join(["", row[0].ljust(widths[0]), *numbers]).rstrip()

    lines = [*filter(None, [title]), line(header)]
    for heading, rows in sections.items():
        lines += [heading, *map(line, rows)]
    return "\n".join(lines)


def _text(content: Content) -> str:
    facts = "\n".join(facts_text(content.facts))
    tables = starmap(_table_text, _tables(content))
    notes = [textwrap.fill(note, WIDTH) for note in [*content.remarks, *content.notes]]
    return "\n\n".join([content.title, facts, *tables, *notes])


def _html(content: Content) -> str:
    left = ' style="text-align:left"'

    def row(cells: list[str], tag: str = "td") -> str:
        numbers = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><{tag}{left}>{escape(cells[0])}</{tag}>{numbers}</tr>"

    facts = "".join(
        f"<tr><th{left}>{escape(label)}</th>"
        f"<td{left}>{'<br>'.join(map(escape, text.splitlines()))}</td></tr>"
        for label, text in content.facts
    )
    tables = ""
    for title, header, sections in _tables(content):
        body = "".join(
            f'<tr><th colspan="{len(header)}"{left}>{escape(heading)}</th></tr>'
            + "".join(map(row, rows))
            for heading, rows in sections.items()
        )
        head = row([title, *header[1:]], "th")
        tables += f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    notes = map(escape, [*content.remarks, *content.notes])
    return (
        f"<div><p><strong>{escape(content.title)}</strong></p><table>{facts}</table>"
        f"{tables}{''.join(f'<p>{note}</p>' for note in notes)}</div>"
    )


class Summary(str):
    """The text of `summary()`, which a notebook shows as a table."""

    content: Content

    def __new__(cls, content: Content) -> Self:
        self = super().__new__(cls, _text(content))
        self.content = content
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[Content]]:
        return Summary, (self.content,)

    def _repr_html_(self) -> str:
        return _html(self.content)
