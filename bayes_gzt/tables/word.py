"""Tables as a Word document."""

from collections.abc import Iterable
from typing import Any, BinaryIO

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from .grid import Grid

# python-docx gives its parts no public types.
type Part = Any

_FONT = "Times New Roman"
# The sizes of type, of which a table takes the first that fits. These and all lengths are points.
_SIZES = (10, 9, 8)
_INDENT = 10
_CELL_MARGINS = 13
_PAGE_WIDTH = 432
# About the width of a character, as a share of the size of type.
_PLAIN = 0.5
_BOLD = 0.62


def _rule(row: Part, side: str) -> None:
    for cell in row.cells:
        properties = cell._tc.get_or_add_tcPr()
        borders = properties.find(qn("w:tcBorders"))
        if borders is None:
            borders = OxmlElement("w:tcBorders")
            properties.append(borders)
        if borders.find(qn(f"w:{side}")) is None:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _run(paragraph: Part, text: str, size: int) -> Part:
    run = paragraph.add_run(text)
    run.font.name = _FONT
    run.font.size = Pt(size)
    run.font.color.rgb = RGBColor(0, 0, 0)
    return run


def _written(cell: Part, text: str, size: int, right: bool = False, indent: int = 0) -> Part:
    """The run of text that is put in a cell."""
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if right else WD_ALIGN_PARAGRAPH.LEFT
    paragraph.paragraph_format.left_indent = Pt(indent)
    paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = 1
    return _run(paragraph, text, size)


def _natural_widths(grid: Grid, size: int) -> list[float]:
    rows = [row for section in grid.sections for row in section.rows]
    widths = [
        _CELL_MARGINS + size * max([_BOLD * len(heading), *(_PLAIN * len(cell) for cell in cells)])
        for heading, *cells in zip(grid.header, *rows, strict=True)
    ]
    return [widths[0] + _INDENT, *widths[1:]]


def _fitted(grid: Grid) -> tuple[int, list[float]]:
    """The size of type and each column's width. If the smallest does not fit, labels give way."""
    fitting = (size for size in _SIZES if sum(_natural_widths(grid, size)) <= _PAGE_WIDTH)
    size = next(fitting, _SIZES[-1])
    labels, *others = _natural_widths(grid, size)
    widths = [min(labels, max(_PAGE_WIDTH - sum(others), _PAGE_WIDTH / 4)), *others]
    return size, [width * min(1, _PAGE_WIDTH / sum(widths)) for width in widths]


def _add(document: Part, grid: Grid) -> None:
    if grid.caption:
        caption = document.add_paragraph(style="Caption")
        caption.paragraph_format.keep_with_next = True
        _run(caption, grid.caption, _SIZES[0])
    size, widths = _fitted(grid)
    table = document.add_table(0, len(grid.header))
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    header = table.add_row()
    header._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeated on every page
    for cell, text, right in zip(header.cells, grid.header, grid.numeric, strict=True):
        _written(cell, text, size, right).bold = True
    _rule(header, "top")
    _rule(header, "bottom")
    for section in grid.sections:
        if section.title:
            cells = table.add_row().cells
            title = cells[0].merge(cells[-1])
            _written(title, section.title, size).italic = True
            title.paragraphs[0].paragraph_format.keep_with_next = True
        for place, texts in enumerate(grid.typeset(section)):
            row = table.add_row()
            label, *cells = row.cells
            _written(label, texts[0], size, indent=_INDENT if section.title else 0)
            for cell, text, right in zip(cells, texts[1:], grid.numeric[1:], strict=True):
                _written(cell, text, size, right)
            if not (place or section.title):
                _rule(row, "top")
    _rule(table.rows[-1], "bottom")
    _run(document.add_paragraph(), grid.note, _SIZES[-1])


def write(file: BinaryIO, grids: Iterable[Grid]) -> None:
    """One document, with each table after the last."""
    document = Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    for grid in grids:
        _add(document, grid)
    document.save(file)
