"""The container of a saved result: a zip of JSON, NumPy arrays and an Arrow table. No pickle."""

import io
import json
import warnings
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..runtime.atomic import replacing

FORMAT, VERSION = "bayes_gzt", 3

_MANIFEST = "manifest.json"
_DATA = "data.arrow"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, pa.ArrowException, EOFError, OSError, RuntimeError)


class Archive(NamedTuple):
    """What a file holds."""

    manifest: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    frame: pd.DataFrame


def _to_arrow(frame: pd.DataFrame) -> bytes:
    table = pa.Table.from_pandas(frame)
    sink = io.BytesIO()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _from_arrow(content: bytes) -> pd.DataFrame:
    table = pa.ipc.open_file(pa.py_buffer(content)).read_all()
    table.validate(full=True)
    return table.to_pandas()


def round_trip(frame: pd.DataFrame) -> pd.DataFrame | None:
    """The frame as an archive would give it back, or None if it cannot hold it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_arrow(_to_arrow(frame))
    except (pa.ArrowException, TypeError, ValueError, OverflowError, NotImplementedError):
        return None


def write(path: str | PathLike[str], archive: Archive) -> None:
    """Write an archive atomically."""
    manifest, arrays, frame = archive
    header = {"format": FORMAT, "version": VERSION, "arrays": list(arrays)}
    text = json.dumps(header | manifest, indent=1, default=lambda number: number.item())
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        target.writestr(_MANIFEST, text)
        target.writestr(_DATA, _to_arrow(frame))
        for name, array in arrays.items():
            with target.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def damaged(path: str | PathLike[str], detail: object) -> ValueError:
    """The error for a file that cannot be used."""
    return ValueError(
        f"{path} is damaged, or is not a saved bayes_gzt result ({detail}). Restore it from a "
        "copy, or fit the model again."
    )


def read(path: str | PathLike[str]) -> Archive:
    """An archive of this version, or of an earlier one."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as source:
                manifest = json.loads(source.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise KeyError("format")
                if manifest["version"] <= VERSION:
                    arrays = {
                        name: np.load(io.BytesIO(source.read(f"{name}.npy")), allow_pickle=False)
                        for name in manifest["arrays"]
                    }
                    return Archive(manifest, arrays, _from_arrow(source.read(_DATA)))
        except (*_UNREADABLE, KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, from a newer bayes_gzt; this one reads "
        f"up to version {VERSION}. Upgrade bayes_gzt to open it."
    )
