"""The file that lets a study resume: a line of JSON for the study, then one for each replicate.

Whether it holds the study at hand is judged by running its replicates again. One continuous result
that comes out the same is strong evidence. One 0 or 1 is next to none: two studies with powers 0.27
and 0.76 agree on half their replicates, and closer ones on nearly all. So unless the function and
its data are known to be unchanged, such results are all run again.
"""

import json
import os
from collections.abc import Iterable
from contextlib import closing

import numpy as np
import pandas as pd

from .atomic import check_writable, locate, replacing
from .errors import listed
from .executors import Resources, execute
from .progress import progress_bar
from .tasks import Outcome, Task

_FORMAT = "bayes_gzt checkpoint"
_VERSION = 2

# How many are run again. Even an unchanged function may read a file that has changed.
_FEWEST = 3
_SAMPLE = 20
# A result is coarse unless it has a distinct fractional value for every few replicates.
_REPLICATES_PER_VALUE = 4
# Another machine or release stops an optimiser elsewhere, but by far less than this share of the
# spread among replicates, or for a result that does not vary, of its size.
_OF_SPREAD = 1e-3
_OF_SIZE = 1e-6
# A smaller share of a result's size is rounding error.
_ROUNDING = 1e-12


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

    def _verify(self, task: Task, fingerprint: str | None, resources: Resources) -> None:
        """Raise unless `task` gives the stored results."""
        if not self.successes:
            return
        numbers = sorted(self.successes)
        stored = pd.DataFrame([self.successes[n].value for n in numbers], numbers, dtype=float)
        finite = stored.where(np.isfinite(stored))
        tolerance = _tolerance(finite)
        unchanged = fingerprint is not None and fingerprint == self.fingerprint
        if _has_coarse_result(finite, tolerance):
            count = _SAMPLE if unchanged else len(numbers)
        else:
            count = _FEWEST if unchanged else max(_FEWEST, min(_SAMPLE, len(numbers) // 4))
        chosen = _most_telling_first(stored)[:count]
        with (
            progress_bar(
                desc="checking the checkpoint", total=len(chosen), disable=not resources.progress
            ) as bar,
            closing(execute(task, chosen, resources)) as batches,
        ):
            for outcomes in batches:
                for new in outcomes:
                    self._compare(new, tolerance.loc[new.number])
                bar.update(len(outcomes))

    def _compare(self, new: Outcome, tolerance: pd.Series) -> None:
        if new.lost:
            raise RuntimeError(
                f"The checkpoint {self.path} could not be checked, because the workers that ran "
                f"replicate {new.number} died. If memory is short, try again with fewer workers."
            )
        if difference := _difference(self.successes[new.number].value, new, tolerance):
            raise ValueError(
                f"The checkpoint {self.path} belongs to a different study: replicate {new.number} "
                f"{difference}. Use another file, or delete this one to start again. If nothing "
                "has changed, see that the function draws every random number from its argument."
            )

    def resume(self, function: object, task: Task, count: int, resources: Resources) -> None:
        """Check that the file holds this study, and write it afresh, ready for more replicates."""
        from .fingerprint import fingerprint

        digest = fingerprint(function)
        self._verify(task, digest, resources)
        finished = all(number in self.successes for number in range(count))
        # A finished study can be read from where nothing may be written.
        if finished and (digest == self.fingerprint or not os.access(self.path.parent, os.W_OK)):
            return
        header = {"format": _FORMAT, "version": _VERSION, "seed": self.seed, "fingerprint": digest}
        content = f"{json.dumps(header)}\n".encode() + _lines(self.successes.values())
        self._check_unchanged()
        with replacing(self.path) as file:
            file.write(content)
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


def _tolerance(finite: pd.DataFrame) -> pd.DataFrame:
    """How far each stored value may move. It follows each result's own origin and unit."""
    deviation = (finite - finite.median()).abs()
    size = finite.abs()
    spread = deviation.where(deviation > _ROUNDING * size).quantile(0.75)
    varying = _OF_SPREAD * deviation.clip(lower=spread.fillna(0), axis=1)
    steady = size * spread.isna() * _OF_SIZE
    # A result that is zero but for rounding takes its scale from the others.
    return (varying + steady + _ROUNDING * size.median().max()).fillna(0)


def _has_coarse_result(finite: pd.DataFrame, tolerance: pd.DataFrame) -> bool:
    fractional = finite.where((finite - finite.round()).abs() > tolerance.clip(upper=_OF_SIZE))
    return bool((_REPLICATES_PER_VALUE * fractional.nunique() < len(finite)).any())


def _most_telling_first(stored: pd.DataFrame) -> list[int]:
    """The replicates, alternating between the extremes of the results and a shuffle of them all.

    A stronger effect turns only 0s into 1s, a weaker one only 1s into 0s, and either may be rare.
    """
    shuffled = stored.sample(frac=1, random_state=0)
    ranks = shuffled.rank(method="first", na_option="bottom")
    depth = np.minimum(ranks, len(ranks) + 1 - ranks).min(axis=1)
    pairs = zip(depth.sort_values(kind="stable").index, shuffled.index, strict=True)
    return list(dict.fromkeys(int(number) for pair in pairs for number in pair))


def _difference(old: dict[str, float], new: Outcome, tolerance: pd.Series) -> str:
    if new.failure:
        return f"now fails with {new.failure.rstrip('.')}"
    if set(new.value) != set(old):
        return f"gave {listed(old)} and now gives {listed(new.value)}"
    for name, value in old.items():
        if not np.isclose(new.value[name], value, rtol=0, atol=tolerance[name], equal_nan=True):
            return f"gave {name} = {value:.10g} and now gives {new.value[name]:.10g}"
    return ""
