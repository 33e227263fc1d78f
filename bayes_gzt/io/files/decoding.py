"""Text in any encoding as UTF-8, with one kind of line ending."""

import codecs
import re

from ..notes import Notes
from ..options import option

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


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


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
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
