"""The content of a file, unpacked within the limits."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import IO
from zipfile import ZipFile

from ...runtime.errors import listed
from .. import limits
from ..options import Options

_OPENERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh\d1AY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
_CHUNK = 1 << 22
# Past this, a stream is only measured, so that refusing it takes no memory.
_KEPT_BYTES = 1 << 27
_UNPACKED = "Unpacked, the file"


def _inflated(stream: io.BufferedIOBase, options: Options) -> bytes:
    size, chunks = 0, list[bytes]()
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        limits.check_size(size, options, _UNPACKED)
        chunks = [*chunks, chunk] if size <= _KEPT_BYTES else []
    if size <= _KEPT_BYTES:
        return b"".join(chunks)
    stream.seek(0)
    return stream.read(size)


def _unzipped(content: bytes, name: PurePath, options: Options) -> tuple[bytes, PurePath]:
    with ZipFile(io.BytesIO(content)) as archive:
        limits.check_size(sum(each.file_size for each in archive.infolist()), options, _UNPACKED)
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "content.xml" in members or any(member.startswith("xl/") for member in members):
            return content, name
        if len(members) != 1:
            raise limits.Refused(
                f"The file is a zip archive of {listed(members, 4) or 'nothing'}, and no workbook. "
                "Unpack it, and name the table's file."
            )
        if archive.getinfo(members[0]).flag_bits & 1:
            raise limits.Refused("The archive has a password. Unpack it first.")
        return archive.read(members[0]), PurePath(members[0])


def unpacked(path: Path, options: Options) -> tuple[bytes, PurePath]:
    """The bytes, and the name that they would have without the packing."""
    limits.check_size(path.stat().st_size, options)
    content, name = path.read_bytes(), PurePath(path)
    for mark, opener in _OPENERS.items():
        if re.match(mark, content):
            with opener(io.BytesIO(content)) as stream:
                content = _inflated(stream, options)
            name = name.with_suffix("") if name.suffix.lower() in (".gz", ".bz2", ".xz") else name
    if content.startswith(b"PK\x03\x04"):
        inner, name = _unzipped(content, name, options)
        # A workbook inside an archive has an unpacked size of its own.
        nested = inner is not content and inner.startswith(b"PK\x03\x04")
        return _unzipped(inner, name, options) if nested else (inner, name)
    return content, name
