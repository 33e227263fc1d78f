"""What a workbook's XML says that the compiled reader does not pass on."""

import io
import posixpath
import re
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

type Merge = tuple[tuple[int, int], tuple[int, int]]  # first and last (row, column), from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_UNSTORED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str"[^>]*><f[^<]*(?:</f>)?<v)[^>]*><f[^<]*(?:</f>)?'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_ERROR = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>(?!#N/A)')
_BLANK_TEXT = re.compile(
    rb"(<table:table-cell[^>]*)(?<!/)><text:p>(?:\s|<text:s[^>]*/>)*</text:p></table:table-cell>"
)
# The compiled reader allocates every cell up to the furthest, however few are in use.
_DENSE_CELLS, _SPARSE_RATIO = 1_000_000, 30


class Facts(NamedTuple):
    """About one sheet."""

    merges: list[Merge]
    unstored: list[str]  # the cells whose formulas have no value
    errors: list[str]
    sparse: bool


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _member(archive: ZipFile, sheet: str) -> str:
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target))[1:]


def of_xlsx(archive: ZipFile, sheet: str) -> Facts:
    """The facts of an Excel sheet."""
    xml = archive.read(_member(archive, sheet))
    if prefix := re.search(rb"<(\w+:)worksheet", xml[:500]):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    merges = [
        ((int(top) - 1, _column(left)), (int(bottom) - 1, _column(right)))
        for left, top, right, bottom in re.findall(
            rb'<mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"', xml
        )
    ]
    last = re.search(rb' r="(\d+)"', xml[max(xml.rfind(b"<row "), 0) :][:500])
    width = max(map(_column, set(re.findall(rb' r="([A-Z]{2,3})\d', xml))), default=25) + 1
    area = width * (int(last[1]) if last else 1)
    return Facts(
        merges,
        [cell.decode() for cell in _UNSTORED.findall(xml)] if b"<f" in xml else [],
        [cell.decode() for cell in _ERROR.findall(xml)] if b't="e"' in xml else [],
        area > max(_DENSE_CELLS, _SPARSE_RATIO * (xml.count(b"</c>") + 1)),
    )


def of_ods(archive: ZipFile, sheet: str) -> Facts:
    """The facts of an OpenDocument sheet."""
    xml, facts = archive.read("content.xml"), Facts([], [], [], False)
    if b"rows-spanned" not in xml and b":formula" not in xml:
        return facts
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_TABLE}name") == sheet).iter(
        f"{_TABLE}table-row"
    ):
        left = 0
        for cell in row:
            if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                facts.merges.append(((top, left), (top + height - 1, left)))
            stored = len(cell) or any(key.endswith("value-type") for key in cell.attrib)
            if f"{_TABLE}formula" in cell.attrib and not stored:
                facts.unstored.append(f"R{top + 1}C{left + 1}")
            left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        top += int(row.get(f"{_TABLE}number-rows-repeated", 1))
    return facts


def without_far_spaces(content: bytes) -> bytes:
    """An OpenDocument workbook without blank text, for which the reader would make every row."""
    with ZipFile(io.BytesIO(content)) as source:
        xml = source.read("content.xml") if "content.xml" in source.namelist() else b""
        if not (re.search(rb'rows-repeated="\d{5}', xml) and _BLANK_TEXT.search(xml)):
            return content
        xml = _BLANK_TEXT.sub(
            lambda cell: re.sub(rb'\S+value-type="string"', b"", cell[1]) + b"/>", xml
        )
        with ZipFile(copy := io.BytesIO(), "w") as target:
            for name in source.namelist():
                target.writestr(name, xml if name == "content.xml" else source.read(name))
    return copy.getvalue()
