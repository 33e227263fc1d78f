"""Refusing random terms that would take too much memory or time, before any is spent."""

from collections.abc import Sequence

from ...likelihood.likelihood import Likelihood
from ...runtime.errors import counted, listed
from ..spec import Spec
from .random_terms import RandomDesign

# Their dense matrix then takes 1.2 GB, and an evaluation needs three such.
MOST_SHARED_EFFECTS = 12_000
# The curvature of a whole cluster's density takes the square of this many evaluations.
MOST_JOINED_EFFECTS = 40


def check_dense(width: int, rows: int, spec: Spec) -> None:
    """Refuse so many slots on so many rows."""
    if width > spec.max_dense_size or width * rows > spec.max_pairs:
        limit = "max_dense_size" if width > spec.max_dense_size else "max_pairs"
        raise ValueError(
            f"A cluster has {width:,} random effects, which with {counted(rows, 'row')} would need "
            f"about {50 * width * max(rows, width) / 1e9:.2g} GB of memory. Leave out cluster=, or "
            f"pass the factor with the most levels; or raise {limit}."
        )


def _check_shared(likelihood: Likelihood, terms: Sequence[RandomDesign]) -> None:
    assert likelihood.random
    counts = {
        design.text: len(term.values) * (int(term.level.max()) + 1)
        for design, term in zip(terms, likelihood.random.terms, strict=True)
        if term.level is not None
    }
    if sum(counts.values()) > MOST_SHARED_EFFECTS:
        raise ValueError(
            f"The random terms {listed(counts)} span clusters with {sum(counts.values()):,} "
            f"effects, and the limit is {MOST_SHARED_EFFECTS:,}: time grows with the cube of that "
            "number. Leave out cluster=, or pass the factor with the most levels; or remove a "
            "slope, or merge rare levels."
        )


def check(likelihood: Likelihood, terms: Sequence[RandomDesign], spec: Spec) -> None:
    """Refuse a model whose random terms are beyond one of the limits."""
    mixed = likelihood.mixed_terms
    if likelihood.spans and not (mixed and mixed.is_nested):
        _check_shared(likelihood, terms)
    model = likelihood.covariance
    if model.random and model.spans and model.pieces.correlation:
        width = model.random.width
        check_dense(width, max(len(likelihood.y), width * len(likelihood.layout.sizes)), spec)
    if mixed is None:
        return
    if not mixed.by_row and mixed.random.width > MOST_JOINED_EFFECTS:
        raise ValueError(
            f"A cluster has {mixed.random.width:,} random effects that must be integrated "
            f"numerically. Where its rows are also correlated, or have t errors, the limit is "
            f'{MOST_JOINED_EFFECTS}. Remove a random term, or write correlation="~ 0".'
        )
    width = len(mixed.leaves.slot)
    check_dense(width, max(len(likelihood.y), width * len(mixed.leaves.start)), spec)
