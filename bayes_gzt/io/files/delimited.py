"""Delimited text as a grid of cells."""

import csv
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from ..contents import Grid
from ..notes import Notes
from ..options import Options
from ..spelling.strays import number_like
from ..spelling.texts import SAMPLE
from . import aligned, records
from .decoding import as_utf8

# A comma is also a decimal mark, so it loses ties.
_DELIMITERS = "\t;|,"
_SAMPLE_BYTES = 100_000
_JSON_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[-\d"\[\]{])')


def _rows(sample: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # an unclosed quotation mark is reported later, with its line
        rows.extend(islice(filter(None, records.split(sample, delimiter)), SAMPLE))
    return rows


def _regularity(rows: list[list[str]]) -> float:
    """The share of rows, from the first of its width, that have the commonest width above one."""
    widths = [len(row) for row in rows]
    for width, count in Counter(width for width in widths if width > 1).most_common(1):
        title = widths.index(width) if count > 2 else 0
        return count / (len(widths) - title)
    return 0.0


def _is_spaced(sample: str, rival: float) -> bool:
    """Whether spaces set the columns apart, given the regularity of the best other delimiter."""
    rows = _rows(re.sub(r"(?m)^ +| +$", "", sample), " ")
    lower = rows[len(rows) // 2 :]
    several = [row for row in lower if len(row) > 1]
    if rival >= 0.5:  # the commas may be decimal marks, if the header has none
        bare = len(rows) > 1 and "," not in "".join(rows[0]) and len(rows[0]) > 1
        cells = [cell for row in lower for cell in row if "," in cell]
        return bare and len(several) == len(lower) and bool(number_like(cells).all())
    numbered = sum(bool(number_like(row).any()) for row in several)
    if not numbered:  # one column of full names has spaces too, but its heading need not
        return len(set(map(len, rows))) == 1 and len(several) > 0
    return _regularity(rows[1:]) > 0.9 or (numbered > 0.7 * len(lower) and len(several) > 1)


def _delimiter(sample: str) -> str:
    scores = {candidate: _regularity(_rows(sample, candidate)) for candidate in _DELIMITERS}
    best = max(scores, key=lambda candidate: scores[candidate])
    # Decimal commas can be more regular than the delimiter, which a title or a note upsets.
    rival = max("\t;|", key=lambda candidate: scores[candidate])
    if best == "," and scores[rival] > 0.8:
        return rival
    if (scores[best] < 0.5 or best == ",") and _is_spaced(sample, scores[best]):
        return " "
    return best


def _quotes_labels(sample: str, delimiter: str) -> bool:
    """Whether text has quotes and numbers have none."""
    lines = sample.split("\n", SAMPLE)[:SAMPLE]
    bare = [re.sub(r'"[^"]*"', "", line).split(delimiter) for line in lines]
    heading = len(bare[0]) > 1 and '"' in lines[0] and not any(bare[0])
    return heading and bool(number_like([field for row in bare for field in row]).any())


def read(content: bytes, options: Options, notes: Notes) -> Grid:
    """The rows of a delimited file, with their line numbers."""
    content = as_utf8(content, options.encoding, notes)
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=(.)"?\n', content):
        content = content[declared.end() - 1 :]
        delimiter = delimiter or declared[1].decode()
    end = content.find(b"\n", max(_SAMPLE_BYTES, 5 * content.find(b"\n")))
    sample = content[: end if end > 0 else None].decode()
    if re.match(r"\s*<(?:\?xml|!doctype|html|table)", sample, re.IGNORECASE):
        raise ValueError("The file is HTML or XML. Open it in a spreadsheet, and save it as CSV.")
    if _JSON_START.match(sample) and content[-100:].rstrip().endswith((b"]", b"}")):
        raise ValueError(
            "The file is JSON, which is not read. Convert it to CSV, as with "
            "pandas.read_json(path).to_csv('data.csv', index=False); add lines=True to read_json "
            "if each line is a record."
        )
    delimiter = delimiter or _delimiter(sample)
    quoted = "NA" not in options.not_na and _quotes_labels(sample, delimiter)
    has_label_na = quoted and b'"NA"' in content
    if has_label_na:
        # R writes a missing label as NA and the label "NA" in quotes, which parsing would lose.
        mark = re.escape(delimiter.encode())
        bare = rb"(?<![^%b\n])NA(?![^%b\n])" % (mark, mark)
        content = re.sub(rb'("[^"]*")|' + bare, lambda match: match[1] or b"<NA>", content)
    if delimiter == " ":
        grid = aligned.read(content.decode(), options)
    else:
        widths = Counter(map(len, _rows(sample, delimiter))).most_common(1)
        grid = records.read(content, delimiter, widths[0][0] if widths else 1, options)
    if quoted and not has_label_na:
        grid = grid._replace(cells=grid.cells.replace("NA", "<NA>"))
    return grid._replace(quoted=quoted)
