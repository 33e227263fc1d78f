"""From the evidence along each direction to a verdict and advice."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Floats
from ...runtime.errors import counted, listed
from ..marginal.multiplicity import holm
from ..summary import SMALLEST_PVALUE, WIDTH
from .directions import Direction
from .remedies import Arguments, spelled

# One fault shows in several directions, so only the strongest are put into words.
_MOST_FINDINGS = 3


class Evidence(NamedTuple):
    """The score tests of a direction's contrasts; NaN where the model already spans one."""

    strength: Floats  # the plain score statistic, whose square foretells the gain in deviance
    deviate: Floats  # standard normal if the model is right


def by_direction(
    directions: Sequence[Direction], counts: list[int], evidence: Evidence
) -> Iterator[tuple[Direction, Evidence]]:
    """Each direction with its share of the evidence, given how many contrasts each has."""
    shares = np.split(np.array(evidence), np.cumsum(counts, dtype=int), axis=1)[:-1]
    return zip(directions, (Evidence(*share) for share in shares), strict=True)


class _Test(NamedTuple):
    column: str
    direction: str
    statistic: float
    pvalue: float
    adjusted: float
    finding: str
    remedies: list[Arguments]


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Whether a fit's covariance suits its residuals. Made by `Fit.check`; print it to read it.

    Attributes
    ----------
    ok
        False if some test rejects, after allowing for their number. It is also the truth value.
    pvalue
        The smallest adjusted p-value; NaN if there was nothing to test.
    advice
        The verdict in words, with the arguments to try.
    suggestions
        Arguments for `Model.update`, the most promising first. It is empty if `ok`.
    n_obs, n_clusters
        How many rows and clusters were read. Of large data they are a sample.
    """

    ok: bool
    pvalue: float
    advice: str
    suggestions: list[dict[str, str]]
    n_obs: int
    n_clusters: int
    _tests: list[_Test]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each test: those that reject first, with the most promising at the top.

        It has the `column` and the `direction`, the `statistic` as a normal deviate, its `pvalue`,
        that `adjusted` by Holm's method, and what to `try` if it rejects.
        """
        rows = [(*t[:5], spelled(t.remedies[0]) if t.remedies else "") for t in self._tests]
        return pd.DataFrame(rows, columns=[*_Test._fields[:5], "try"])

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [textwrap.fill(line, WIDTH) for line in self.advice.splitlines()[:1]]
        lines += self.advice.splitlines()[1:]
        if self._tests:
            shown = self.table.drop(columns="try")
            lines += ["", shown.to_string(index=False, float_format="{:.3g}".format)]
        return "\n".join(lines)


def _tests(evidence: Iterable[tuple[Direction, Evidence]], significance: float) -> list[_Test]:
    """The tests in the table's order.

    A direction is as significant as its strongest contrast, by Bonferroni's bound.
    """
    rows = []
    for direction, (strength, z) in evidence:
        count = int(np.isfinite(z).sum())
        if not count:
            continue
        size = z if direction.one_sided else np.abs(z)
        best = int(np.nanargmax(size))
        tail = special.ndtr(-size[best]) * (1 if direction.one_sided else 2)
        gain = np.inf if direction.urgent else float(np.nanmax(np.abs(strength)))
        gain *= not direction.symptom
        rows.append((direction, best, float(z[best]), min(1.0, count * float(tail)), gain))
    corrected = holm(np.array([row[3] for row in rows])).tolist()
    tests = []
    for (direction, best, statistic, p, gain), adjusted in zip(rows, corrected, strict=True):
        rejects = adjusted < significance
        remedies = direction.remedies(best, statistic > 0) if rejects else []
        test = _Test(
            direction.column, direction.name, statistic, p, adjusted, direction.finding, remedies
        )
        tests.append((-gain if rejects else 1 + p, test))
    return [test for _, test in sorted(tests, key=lambda pair: pair[0])]


def _p(value: float) -> str:
    return f"p < {SMALLEST_PVALUE}" if value < SMALLEST_PVALUE else f"p = {value:.2g}"


def _finding(test: _Test) -> str:
    options = "; or ".join(map(spelled, test.remedies[:2]))
    sentence = f"{test.finding[0].upper()}{test.finding[1:]} ({_p(test.adjusted)})."
    return f"{sentence} Try {options}." if options else sentence


def conclude(
    evidence: Iterable[tuple[Direction, Evidence]],
    significance: float,
    read: tuple[int, int],
    sampled: bool,
    asked: Sequence[str] = (),
    drawn: Sequence[str] = (),
) -> Check:
    """The verdict on the evidence.

    `read` counts the rows and clusters behind it, and `asked` are the columns that the user named.
    The evidence is given a draw of the effects of the terms in `drawn`.
    """
    tests = _tests(evidence, significance)
    failed = [test for test in tests if test.adjusted < significance]
    pvalue = min((test.adjusted for test in tests), default=np.nan)
    columns = list(dict.fromkeys(test.column for test in tests))
    basis = counted(len(tests), "test")
    basis += f" on a sample of {counted(read[0], 'row')}" if sampled else ""
    basis += f", given one draw of {' and '.join(dict.fromkeys(drawn))}" if drawn else ""
    if failed:
        head = f"The covariance does not fit ({basis}, {_p(pvalue)}); standard errors may mislead."
    elif tests:
        along = listed(sorted(columns))
        head = f"The covariance shows no misfit along {along} ({basis}, {_p(pvalue)})."
    else:
        head = "The covariance was not tested: the model's columns leave nothing to test along."
    lines = [head, *map(_finding, failed[:_MOST_FINDINGS])]
    if idle := [name for name in asked if name not in columns]:
        lines.append(
            f"Nothing was tested along {listed(idle)}: it is constant, has too many levels, or "
            "adds nothing to the model."
        )
    ranked = [t.remedies[i] for i in range(3) for t in failed if i < len(t.remedies)]
    suggestions = list({spelled(arguments): arguments for arguments in ranked}.values())
    return Check(not failed, pvalue, "\n".join(lines), suggestions, *read, tests)
