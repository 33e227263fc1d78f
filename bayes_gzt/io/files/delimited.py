"""A text file as a grid of cells: finding its encoding and its delimiter."""

import codecs
import csv
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from ..contents import Grid, Notes
from ..options import Options, option
from ..spelling.strays import number_like
from ..spelling.texts import SAMPLE
from . import aligned, records

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]

# A comma is also a decimal mark, so it loses ties.
_DELIMITERS = "\t;|,"
_SAMPLE_BYTES = 100_000
_JSON_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[-\d"\[\]{])')


def _line(content: bytes, place: int) -> int:
    return len((content[:place] + b".").splitlines())


def _guess_encoding(content: bytes, notes: Notes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > len(content[:2000]) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        first = error.start
    lenient = content.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        raise ValueError(
            f"The file is UTF-8 except for a stray byte on line {_line(content, first)}. Correct "
            f"it, or name the encoding, as in {option('encoding', 'cp1252')}."
        )
    encoding = "cp1252"
    # Western text has single accented letters; other scripts have whole words of high bytes.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        words = b" ".join(
            dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[:200_000]))
        )
        likeliest = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        encoding = likeliest.encoding if likeliest else "latin-1"
    if b"\0" not in content:
        example = re.split(rb"[,;\t\r\n]", content[max(first - 20, 0) : first])[-1]
        example += re.split(rb"[,;\t\r\n]", content[first : first + 20])[0]
        notes.add(
            f"The file is not UTF-8, and was read as {encoding}, which gives "
            f"{example.decode(encoding, 'replace')!r}. If that is wrong, name its code page, as in "
            f"{option('encoding', 'cp1250')}."
        )
    return encoding


def _as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """The text, without byte-order marks, and with a line feed after every line."""
    if encoding or not content.isascii() or b"\0" in content:
        given = encoding
        encoding = given or _guess_encoding(content, notes)
        checked = not given and encoding == "utf-8"
        try:
            content = content if checked else content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"Cannot read the file as {encoding} ({error}). Name its encoding, as in "
                f"{option('encoding', 'cp1252')}."
            ) from None
        content = content.replace(codecs.BOM_UTF8, b"")
    null = content.find(b"\0")
    if null >= 0:
        raise ValueError(
            f"The file is not text: line {_line(content, null)} has a null character. Remove it, "
            "or if the file is in another format, export it as CSV."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n")
        content = re.sub(rb"\r*\n|\r", b"\n", content) if b"\r" in content else content
    content = content.rstrip(b"\x1a")
    return content if content.endswith(b"\n") else content + b"\n"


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
    content = _as_utf8(content, options.encoding, notes)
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
