"""The check of a fit, from the choice of rows to the verdict."""

import numbers
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...likelihood.likelihood import evaluating
from ...runtime.errors import whole_number
from .. import known_effects
from ..fitted import Fitted
from ..known_effects import Reduced
from . import copula, sample, score, spanning, verdict
from .directions import Direction
from .verdict import Check, Evidence

SIGNIFICANCE = 0.05
MAX_PAIRS = 50_000
# Work grows with the coefficients too, so a model with more than this reads fewer pairs.
_USUAL_SIZE = 40


def _with_typical_shared(fitted: Fitted) -> Floats:
    """φ, with any shared coefficients as far from their estimates as the true ones typically are.

    The tests project every coefficient out, which removes its error to first order. But many shared
    ones, as of shrink(id), each overfit a little, and that adds up. Residuals from a draw of them
    given the data are distributed as the true errors are. Steps of ±1 sd give such a draw the right
    spread with the least noise, and they are the same on every run.
    """
    phi = fitted.phi.copy()
    if shared := fitted.design.likelihood.shared:
        root = fitted.uncertainty.root()[shared.places]
        phi[shared.places] += root @ np.random.default_rng(0).choice([-1.0, 1.0], root.shape[1])
    return phi


def tested_model(fitted: Fitted) -> Reduced:
    """The model that is tested: the fit's, given a draw of whatever ties its clusters together."""
    return known_effects.given_a_draw(fitted.design.likelihood, _with_typical_shared(fitted))


def evidence(
    fitted: Fitted, model: Reduced, rows: sample.Sample
) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction."""
    tests = score if rows.likelihood.provides("elliptical errors") else copula
    yield from tests.evidence(fitted, model, rows)
    yield from spanning.evidence(fitted.design, rows, model.phi)


def check(
    fitted: Fitted,
    frame: pd.DataFrame | None = None,
    along: str | Iterable[str] | None = None,
    significance: float = SIGNIFICANCE,
    max_pairs: int = MAX_PAIRS,
) -> Check:
    """See `Fit.check`. `frame` holds the columns that `along` names."""
    if not (isinstance(significance, numbers.Real) and 0 < significance <= 0.5):
        raise ValueError(
            f"significance must be above 0 and at most 0.5, such as 0.05; got {significance!r}."
        )
    design = fitted.design
    budget = 2 * whole_number("max_pairs", max_pairs, 1000)
    extra = sample.named_columns(design, design.data if frame is None else frame, along)
    fitted.require_convergence("A check of the covariance")
    with evaluating():
        model = tested_model(fitted)
        budget = budget * _USUAL_SIZE // max(_USUAL_SIZE, len(fitted.phi))
        rows = sample.draw(design, model, extra, budget)
        by_direction = list(evidence(fitted, model, rows))
    read = len(rows.rows), len(rows.sizes)
    sampled = read[0] < len(design.likelihood.y)
    drawn = [design.encoder.random[number].text for number in model.known]
    return verdict.conclude(by_direction, significance, read, sampled, list(extra), drawn)


def attempt(fitted: Fitted) -> Check | str:
    """The default check, or why there is none. It serves reports that must not fail with it."""
    try:
        return check(fitted)
    except Exception as error:
        return str(error) or type(error).__name__
