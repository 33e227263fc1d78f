"""The replicate runner, which studies, bootstraps, model search and K-fold share."""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np
import pandas as pd

from .checkpoint import Checkpoint
from .errors import checking_keywords, listed, warn, whole_number
from .executors import Resources, execute
from .progress import progress_bar
from .tasks import Outcome, Task

if TYPE_CHECKING:
    from distributed import Client

# A mapping's keys may be of any one type, which `Hashable` would not allow.
type Study = Callable[
    [np.random.Generator], SupportsFloat | Mapping[Any, SupportsFloat] | pd.Series
]


@dataclass(frozen=True, eq=False)
class Replicates:
    """The results of `replicate`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each replicate that succeeded, indexed by its number, and a column for each
        result. A function that returns one number gives the column ``"value"``.
    failures : pandas.Series
        The reason for each replicate that failed, indexed by its number.
    seed : int
        The seed that repeats the study, also when none was given.

    Examples
    --------
    >>> import bayes_gzt as gzt
    >>> study = gzt.replicate(lambda rng: rng.normal(), 50, seed=1)
    >>> study
    <50 replicates, 0 failed, seed 1>
    >>> list(study.table.columns)
    ['value']
    """

    table: pd.DataFrame
    failures: pd.Series
    seed: int

    def __repr__(self) -> str:
        return f"<{len(self.table):,} replicates, {len(self.failures):,} failed, seed {self.seed}>"


def run_tasks(
    task: Task, count: int, resources: Resources, label: str, record: Checkpoint | None = None
) -> list[Outcome]:
    """The outcomes of tasks 0 to count − 1, in order."""
    done = {n: outcome for n, outcome in (record.successes if record else {}).items() if n < count}
    todo = [number for number in range(count) if number not in done]
    failed = 0
    with (
        progress_bar(
            desc=label, total=count, initial=len(done), disable=not resources.progress
        ) as bar,
        closing(execute(task, todo, resources)) as batches,
    ):
        for outcomes in batches:
            if record:
                record.add(outcomes)
            done |= {outcome.number: outcome for outcome in outcomes}
            failed += sum(bool(outcome.failure) for outcome in outcomes)
            bar.set_postfix_str(f"{failed} failed", refresh=False)
            bar.update(len(outcomes))
    return [done[number] for number in range(count)]


def report_failures(outcomes: list[Outcome], what: str) -> None:
    """Warn of failed tasks, or raise if all failed."""
    reasons = Counter(outcome.failure for outcome in outcomes if outcome.failure)
    if reasons:
        message = f"{reasons.total()} of {len(outcomes)} {what} failed. "
        message += f"The commonest reason was {reasons.most_common(1)[0][0]}"
        if reasons.total() == len(outcomes):
            raise RuntimeError(message)
        warn(message)


def _seeded(function: Study, seed: int, number: int) -> dict[str, float]:
    result = function(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))
    items = list(result.items()) if isinstance(result, Mapping | pd.Series) else [("value", result)]
    names = [":".join(map(str, key)) if isinstance(key, tuple) else str(key) for key, _ in items]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several results are called {listed(repeated)}. Give each its own name.")
    return {name: float(value) for name, (_, value) in zip(names, items, strict=True)}


def run_replicates(
    function: Study, count: int, seed: int | None, resources: Resources
) -> Replicates:
    """`replicate`, with its resources gathered."""
    whole_number("replicates", count)
    seed = None if seed is None else whole_number("seed", seed, least=0)
    fresh = int(np.random.default_rng().integers(2**63))
    record = Checkpoint(resources.checkpoint, seed, fresh) if resources.checkpoint else None
    if record:
        seed = record.seed
    elif seed is None:
        seed = fresh
    task = partial(_seeded, function, seed)
    if record:
        record.resume(function, task, count, resources)
    outcomes = run_tasks(task, count, resources, "replicates", record)
    report_failures(outcomes, "replicates")
    good = [outcome for outcome in outcomes if not outcome.failure]
    table = pd.DataFrame(
        [o.value for o in good], pd.Index([o.number for o in good], name="replicate")
    )
    failures = pd.Series(
        {o.number: o.failure for o in outcomes if o.failure}, dtype=str, name="failure"
    )
    return Replicates(table, failures, seed)


@checking_keywords
def replicate(
    function: Study,
    replicates: int,
    *,
    seed: int | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Replicates:
    """Call a function of a random generator many times.

    Each replicate has a generator of its own, so results do not depend on where they run. A
    replicate that raises, or whose fit does not converge, is counted as failed. The work of a
    worker that dies is done again.

    Parameters
    ----------
    function : callable
        Takes a `numpy.random.Generator`, and draws every random number from it. Returns a number,
        or a mapping or series of names to numbers.
    replicates : int
        How many times to call it.
    seed : int, optional
        By default the checkpoint's seed, or else a fresh one.
    workers : int, optional
        The number of local processes. By default one for each core, if the work is long enough.
    client : distributed.Client, optional
        A Dask cluster to use instead of local processes.
    checkpoint : str or path, optional
        A file that keeps finished replicates. The same call resumes from it after an
        interruption, and a larger one extends it.
    progress : bool, default True
        Whether to report progress on standard error.

    Returns
    -------
    Replicates
        The `table` of results, the `failures` and the `seed`.

    Raises
    ------
    ValueError
        If the checkpoint holds a different study. The file is left as it was.
    RuntimeError
        If every replicate fails.

    Examples
    --------
    The power of a one-sided z test on 25 observations:

    >>> import bayes_gzt as gzt
    >>> def trial(rng):
    ...     z = 5 * rng.normal(0.5, 1, 25).mean()
    ...     return {"z": z, "rejects": z > 1.645}
    >>> study = gzt.replicate(trial, 1000, seed=1)
    >>> print(study.table["rejects"].mean().round(1))
    0.8
    """
    return run_replicates(
        function, replicates, seed, Resources(workers, client, checkpoint, progress)
    )
