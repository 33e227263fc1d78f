"""The check of a fit, from the choice of rows to the verdict."""

import numbers
from collections.abc import Iterable, Iterator
from itertools import batched

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...likelihood.likelihood import evaluating
from ...runtime.errors import whole_number
from ..fitted import Fitted
from . import columns, copula, sample, verdict
from .changes import Changes
from .directions import Direction, Directions
from .remedies import Remedies
from .score import ScoreTest
from .verdict import Check, Evidence

SIGNIFICANCE = 0.05
MAX_PAIRS = 50_000
# Work grows with the coefficients too, so a model with more than this reads fewer pairs.
_USUAL_SIZE = 40
# How many directions are held in memory together.
_AT_ONCE = 8


def _held(fitted: Fitted, slopes: Floats) -> Iterator[Direction]:
    """A direction for each coefficient of the covariance that was held fixed."""
    design, spread = fitted.design, fitted.design.likelihood.spread
    for j in spread[~fitted.searched.free[spread]]:
        change = (design.to_working[spread, j] @ slopes)[None]
        finding = f"the value at which {design.titles[j]} is held does not suit the data: free it"
        yield Direction(
            design.titles[j], "held fixed", finding, "random", change.copy, lambda *_: []
        )


def evidence(fitted: Fitted, rows: sample.Sample) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction."""
    design, likelihood, searched = fitted.design, rows.likelihood, fitted.searched
    if not likelihood.provides("elliptical errors"):
        yield from copula.evidence(fitted, rows)
        return
    at = likelihood.moments(fitted.phi)
    changes = Changes(rows, at.covariance)
    slopes = changes.of_parameters(bool(searched.free[design.blocks["random"]].all()))
    basis = searched.basis[likelihood.spread]
    free = basis[:, basis.any(0)].T @ slopes if basis.any() else np.zeros((1, slopes.shape[1]))
    residuals, x = (likelihood.y - at.mean)[rows.rows], likelihood.mean_slopes(at)[:, rows.rows]
    test = ScoreTest(rows, likelihood.radial, at.own, changes.sigma, residuals, x, free)
    directions = [*_held(fitted, slopes), *Directions(design, rows, changes.rho, Remedies(design))]
    for some in batched(directions, _AT_ONCE):
        each = [changes.of_direction(direction) for direction in some]
        counts = [len(contrasts) for contrasts in each]
        found = test.deviates(np.vstack(each), np.repeat([d.between for d in some], counts))
        parts = np.split(np.array(found), np.cumsum(counts)[:-1], axis=1)
        yield from zip(some, (Evidence(*part) for part in parts), strict=True)


def check(
    fitted: Fitted,
    frame: pd.DataFrame | None = None,
    along: str | Iterable[str] | None = None,
    significance: float = SIGNIFICANCE,
    max_pairs: int = MAX_PAIRS,
) -> Check:
    """See `Fit.check`. `frame` holds the columns that `along` names."""
    fitted.design.likelihood.require("independent clusters", "check()")
    if not (isinstance(significance, numbers.Real) and 0 < significance <= 0.5):
        raise ValueError(
            f"significance must be above 0 and at most 0.5, such as 0.05; got {significance!r}."
        )
    design, budget = fitted.design, 2 * whole_number("max_pairs", max_pairs, 1000)
    extra = columns.named(design, design.data if frame is None else frame, along)
    fitted.require_convergence("A check of the covariance")
    with evaluating():
        rows = sample.draw(design, extra, budget * _USUAL_SIZE // max(_USUAL_SIZE, len(fitted.phi)))
        found = list(evidence(fitted, rows))
    read = len(rows.rows), len(rows.sizes)
    sampled = read[0] < len(design.likelihood.y)
    return verdict.conclude(found, significance, read, sampled, list(extra))


def attempt(fitted: Fitted) -> Check | str:
    """The default check, or why there is none. It serves reports that must not fail with it."""
    try:
        return check(fitted)
    except Exception as error:
        return str(error) or type(error).__name__
