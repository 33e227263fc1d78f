"""Tables as a Word document."""

from collections.abc import Iterable
from typing import Any, BinaryIO

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt

from .grid import Grid

# python-docx gives its parts no public types.
type Part = Any

_TEXT_SIZE = 10
_NOTE_SIZE = 9
_INDENT = 10
# In points: about the width of a character, a cell's two margins, and the text of a page.
_CHARACTER = 5.8
_MARGINS = 14
_PAGE = 432


def _rule(row: Part, side: str) -> None:
    for cell in row.cells:
        properties = cell._tc.get_or_add_tcPr()
        borders = properties.find(qn("w:tcBorders"))
        if borders is None:
            borders = OxmlElement("w:tcBorders")
            properties.append(borders)
        if borders.find(qn(f"w:{side}")) is None:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _written(cell: Part, text: str, right: bool = False, indent: int = 0) -> Part:
    """The run of text that is put in a cell."""
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if right else WD_ALIGN_PARAGRAPH.LEFT
    paragraph.paragraph_format.left_indent = Pt(indent)
    paragraph.paragraph_format.space_after = Pt(1)
    run = paragraph.add_run(text)
    run.font.size = Pt(_TEXT_SIZE)
    return run


def _widths(grid: Grid) -> list[float]:
    """Each column's width in points. If the page is too narrow, the labels give way first."""
    rows = [grid.header, *(row for section in grid.sections for row in section.rows)]
    labels, *others = (
        _MARGINS + _CHARACTER * max(map(len, column)) for column in zip(*rows, strict=True)
    )
    widths = [min(labels + _INDENT, max(_PAGE - sum(others), _PAGE / 4)), *others]
    return [width * min(1, _PAGE / sum(widths)) for width in widths]


def _add(document: Part, grid: Grid) -> None:
    if grid.caption:
        document.add_paragraph(grid.caption, "Caption").paragraph_format.keep_with_next = True
    table = document.add_table(0, len(grid.header))
    for column, width in zip(table.columns, _widths(grid), strict=True):
        column.width = Pt(width)
    header = table.add_row()
    header._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeated on every page
    for cell, text, right in zip(header.cells, grid.header, grid.numeric, strict=True):
        _written(cell, text, right).bold = True
    _rule(header, "top")
    _rule(header, "bottom")
    for section in grid.sections:
        if section.title:
            cells = table.add_row().cells
            _written(cells[0].merge(cells[-1]), section.title).italic = True
        for place, texts in enumerate(grid.typeset(section)):
            row = table.add_row()
            label, *cells = row.cells
            _written(label, texts[0], indent=_INDENT if section.title else 0)
            for cell, text, right in zip(cells, texts[1:], grid.numeric[1:], strict=True):
                _written(cell, text, right)
            if not (place or section.title):
                _rule(row, "top")
    _rule(table.rows[-1], "bottom")
    document.add_paragraph().add_run(grid.note).font.size = Pt(_NOTE_SIZE)


def write(file: BinaryIO, grids: Iterable[Grid]) -> None:
    """One document, with each table after the last."""
    document = Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    for grid in grids:
        _add(document, grid)
    document.save(file)
