"""A table as plain text, Markdown, HTML or LaTeX."""

import math
import re
import textwrap
from html import escape

from .grid import Grid

_NOTE_WIDTH = 96
# A float cannot be longer than a page.
_MOST_LINES_IN_A_FLOAT = 42
# About how many characters each size of type fits across a page.
_SIZES = {"": 75, r"\footnotesize": 92, r"\scriptsize": math.inf}

# What Markdown's dialects may read as markup. A bracket is harmless unless a link could follow.
# All dialects let a backslash protect the first kind; the second becomes an HTML entity.
_AFTER_BACKSLASH = re.compile(r"[\\`*_|#{]|\](?=[(\[:])|(?<=-)-")
_AS_ENTITY = re.compile(r"[~$@^]|&(?!\s)|<(?![\d\s])")
_GREEK = {
    "αβγδεζηθικλμ": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu",
    "νξπρςστυφχψω": "nu xi pi rho varsigma sigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΠΣΦΨΩ": "Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega",
}
_IN_MATHEMATICS = {"∞": "infty", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx"} | {
    letter: name
    for letters, names in _GREEK.items()
    for letter, name in zip(letters, names.split(), strict=True)
}
_IN_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        **{sign: f"{{{sign}}}" for sign in "[*"},  # which could continue the \\ of the row above
        **{sign: f"$\\{name}$" for sign, name in _IN_MATHEMATICS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r'\texttt{"}',
        "−": "$-$",
    }
)


def _aligned(rows: list[list[str]], numeric: list[bool]) -> list[list[str]]:
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ]
        for row in rows
    ]


def text(grid: Grid) -> str:
    """For a terminal."""
    rows = [grid.header]
    for title, own in grid.sections:
        rows += [[f"  {label}" if title else label, *cells] for label, *cells in own]
    header, *body = ("  ".join(row) for row in _aligned(rows, grid.numeric))
    rule = "-" * len(header)
    remaining = iter(body)
    lines = [grid.caption, rule, header]
    for place, (title, own) in enumerate(grid.sections):
        lines += [rule if not (place and title) else "", title, *(next(remaining) for _ in own)]
    lines += [rule, textwrap.fill(grid.note, _NOTE_WIDTH)]
    return "\n".join(line.rstrip() for line in lines if line)


def _in_markdown(cell: str) -> str:
    cell = _AFTER_BACKSLASH.sub(r"\\\g<0>", cell)
    return _AS_ENTITY.sub(lambda match: f"&#{ord(match[0])};", cell)


def markdown(grid: Grid) -> str:
    """A pipe table, as GitHub, Jupyter and Pandoc read it."""
    blanks = [""] * (len(grid.header) - 1)
    rows = [list(map(_in_markdown, grid.header))]
    for title, own in grid.sections:
        rows += [[f"**{_in_markdown(title)}**", *blanks]] if title else []
        rows += [list(map(_in_markdown, row)) for row in own]
    header, *body = _aligned(rows, grid.numeric)
    dashes = ["-" * (len(cell) - 1) for cell in header]
    rule = [f"{d}:" if right else f":{d}" for d, right in zip(dashes, grid.numeric, strict=True)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])
    caption = grid.caption and f"**{_in_markdown(grid.caption)}**"
    note = grid.note and f"*Note.* {_in_markdown(grid.note)}"
    return "\n\n".join(filter(None, [caption, table, note])) + "\n"


def _html_cell(tag: str, cell: str, style: str, attributes: str = "") -> str:
    return f'<{tag}{attributes} style="padding:2px 8px;{style}">{escape(cell)}</{tag}>'


def html(grid: Grid) -> str:
    """One element that carries its own style. A notebook does not read its $ as mathematics."""
    sides = [
        "text-align:right;white-space:nowrap" if right else "text-align:left"
        for right in grid.numeric
    ]
    whole = f' colspan="{len(sides)}"'
    line = "1px solid currentColor"
    header = (
        _html_cell("th", *pair, ' scope="col"') for pair in zip(grid.header, sides, strict=True)
    )
    lines = [
        '<table class="tex2jax_ignore mathjax_ignore" '
        'style="border-collapse:collapse;margin-bottom:1em;font-variant-numeric:tabular-nums">',
        grid.caption and f'<caption style="text-align:left">{escape(grid.caption)}</caption>',
        f'<thead style="border-top:{line};border-bottom:{line}"><tr>{"".join(header)}</tr></thead>',
    ]
    for section in grid.sections:
        lines.append("<tbody>" if section.title else f'<tbody style="border-top:{line}">')
        indent = ";padding-left:20px" if section.title else ""
        if section.title:
            title = _html_cell("th", section.title, "text-align:left", f'{whole} scope="rowgroup"')
            lines.append(f"<tr>{title}</tr>")
        for row in grid.typeset(section):
            styles = zip(row, [sides[0] + indent, *sides[1:]], strict=True)
            lines.append(f"<tr>{''.join(_html_cell('td', *pair) for pair in styles)}</tr>")
        lines.append("</tbody>")
    # With no width of its own, a long note wraps and does not widen the table.
    note = _html_cell("td", grid.note, "text-align:left;font-size:smaller;max-width:0", whole)
    lines += [f'<tfoot style="border-top:{line}"><tr>{note}</tr></tfoot>', "</table>"]
    return "\n".join(filter(None, lines)) + "\n"


def _in_latex(cell: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", cell.translate(_IN_LATEX))  # these would be ligatures


def latex(grid: Grid) -> str:
    """A `table` with the rules of booktabs; or a `longtable`, if it would not fit on a page."""
    body = []
    for place, section in enumerate(grid.sections):
        body.append(r"\addlinespace" if place and section.title else r"\midrule")
        if section.title:
            title = rf"\textit{{{_in_latex(section.title)}}}"
            body.append(rf"\multicolumn{{{len(grid.header)}}}{{l}}{{{title}}} \\*")
        indent = r"\quad " if section.title else ""
        body += [indent + " & ".join(map(_in_latex, row)) + r" \\" for row in grid.typeset(section)]
    sides = "".join("r" if right else "l" for right in grid.numeric)
    header = [r"\toprule", " & ".join(map(_in_latex, grid.header)) + r" \\"]
    caption = grid.caption and rf"\caption{{{_in_latex(grid.caption)}}}"
    note = grid.note and rf"\parbox{{0.9\linewidth}}{{\footnotesize {_in_latex(grid.note)}}}"
    width = max(len(line) for line in text(grid._replace(caption="", note="")).splitlines())
    size = next(size for size, most in _SIZES.items() if width <= most)
    if len(body) > _MOST_LINES_IN_A_FLOAT:
        header.append(body.pop(0))
        lines = [r"% Needs \usepackage{booktabs,longtable}", rf"\begingroup\centering{size}"]
        lines += [rf"\begin{{longtable}}{{{sides}}}", caption and rf"{caption} \\"]
        lines += [*header, r"\endfirsthead", *header, r"\endhead", *body, r"\bottomrule"]
        lines += [r"\end{longtable}", note, r"\par\endgroup"]
    else:
        lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering", caption]
        lines += [size, rf"\begin{{tabular}}{{{sides}}}", *header, *body, r"\bottomrule"]
        lines += [r"\end{tabular}", note and rf"\par\smallskip{note}", r"\end{table}"]
    return "\n".join(filter(None, lines)) + "\n"
