"""The file that lets a study resume: a line of JSON for the study, then one for each replicate."""

import json
import os
from collections.abc import Iterable

from .atomic import check_writable, locate, replacing
from .tasks import Outcome

_FORMAT = "bayes_gzt checkpoint"
_VERSION = 2


class Checkpoint:
    """What a file holds so far, and the means to add to it. Opening one changes nothing."""

    def __init__(self, path: str | os.PathLike[str], seed: int | None, fresh_seed: int) -> None:
        self.path = locate(path)
        self.seed = fresh_seed if seed is None else seed
        self.fingerprint: str | None = None
        # Failures are left out, to be tried again: their cause may have been mended since.
        self.successes: dict[int, Outcome] = {}
        content = self.path.read_bytes() if self.path.is_file() else b""
        self._size = len(content)
        if not content:
            check_writable(path)
            return
        self._read(content)
        if seed not in (None, self.seed):
            raise ValueError(
                f"The checkpoint {self.path} was made with seed {self.seed}, not {seed}. Use that "
                "seed or another file."
            )

    def _read(self, content: bytes) -> None:
        # What follows the last newline is nothing, or a line that an interruption cut short.
        first, *lines = content.split(b"\n")[:-1] or [b""]
        match _parsed(first):
            case {"format": name, "version": int(version)} if (
                name == _FORMAT and version > _VERSION
            ):
                raise ValueError(
                    f"{self.path} was written by a newer bayes_gzt; upgrade to resume it."
                )
            case {"format": name, "version": int(), "seed": int(seed), **header} if name == _FORMAT:
                digest = header.get("fingerprint")  # version 1 has none
                self.seed = seed
                self.fingerprint = digest if isinstance(digest, str) else None
            case _:
                raise ValueError(
                    f"{self.path} is not a checkpoint, or is damaged. Use another file."
                )
        for place, line in enumerate(lines, 2):
            match _parsed(line):
                case {"number": int(), "value": None, "failure": str(reason)} if reason:
                    pass
                case {"number": int(number), "value": dict(value), "failure": ""} if (
                    number >= 0 and all(isinstance(x, int | float) for x in value.values())
                ):
                    self.successes[number] = Outcome(number, value)
                case _:
                    raise ValueError(
                        f"Line {place} of the checkpoint {self.path} is damaged. Delete that "
                        "line, and its replicate will be run again."
                    )

    def adopt(self, fingerprint: str | None) -> None:
        """Write the file afresh, for a study that has been shown to give its successes."""
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "seed": self.seed,
            "fingerprint": fingerprint,
        }
        content = f"{json.dumps(header)}\n".encode() + _lines(self.successes.values())
        self._check_unchanged()
        with replacing(self.path) as file:
            file.write(content)
        self.fingerprint = fingerprint
        self._size = len(content)

    def add(self, outcomes: list[Outcome]) -> None:
        """Append finished replicates."""
        self._check_unchanged()
        with self.path.open("ab") as file:
            self._size += file.write(_lines(outcomes))

    def _check_unchanged(self) -> None:
        if (self.path.stat().st_size if self.path.exists() else 0) != self._size:
            raise RuntimeError(
                f"Something else changed the checkpoint {self.path} while this study ran. Give "
                "each running study a file of its own."
            )


def _parsed(line: bytes) -> object:
    try:
        return json.loads(line)
    except ValueError:
        return None


def _lines(outcomes: Iterable[Outcome]) -> bytes:
    records = (
        {"number": outcome.number, "value": outcome.value, "failure": outcome.failure}
        for outcome in outcomes
        if not outcome.lost
    )
    return "".join(f"{json.dumps(record)}\n" for record in records).encode()
