"""Whether a checkpoint holds the study at hand, judged by running its replicates again.

One continuous result that comes out the same is strong evidence. One 0 or 1 is next to none: two
studies with powers 0.27 and 0.76 agree on half their replicates, and closer ones on nearly all.
So unless the function and its data are known to be unchanged, such results are all run again.
"""

from contextlib import closing

import numpy as np
import pandas as pd

from .checkpoint import Checkpoint
from .errors import listed
from .executors import Resources, execute
from .progress import progress_bar
from .tasks import Outcome, Task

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


def verify(record: Checkpoint, task: Task, fingerprint: str | None, resources: Resources) -> None:
    """Raise unless `task` gives the stored results."""
    if not record.successes:
        return
    numbers = sorted(record.successes)
    stored = pd.DataFrame([record.successes[n].value for n in numbers], numbers, dtype=float)
    finite = stored.where(np.isfinite(stored))
    tolerance = _tolerance(finite)
    unchanged = fingerprint is not None and fingerprint == record.fingerprint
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
                _compare(record, new, tolerance.loc[new.number])
            bar.update(len(outcomes))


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


def _compare(record: Checkpoint, new: Outcome, tolerance: pd.Series) -> None:
    if new.lost:
        raise RuntimeError(
            f"The checkpoint {record.path} could not be checked, because the workers that ran "
            f"replicate {new.number} died. If memory is short, try again with fewer workers."
        )
    if difference := _difference(record.successes[new.number].value, new, tolerance):
        raise ValueError(
            f"The checkpoint {record.path} belongs to a different study: replicate {new.number} "
            f"{difference}. Use another file, or delete this one to start again. If nothing has "
            "changed, see that the function draws every random number from its argument."
        )


def _difference(old: dict[str, float], new: Outcome, tolerance: pd.Series) -> str:
    if new.failure:
        return f"now fails with {new.failure.rstrip('.')}"
    if set(new.value) != set(old):
        return f"gave {listed(old)} and now gives {listed(new.value)}"
    for name, value in old.items():
        if not np.isclose(new.value[name], value, rtol=0, atol=tolerance[name], equal_nan=True):
            return f"gave {name} = {value:.10g} and now gives {new.value[name]:.10g}"
    return ""
