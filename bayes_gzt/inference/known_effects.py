"""A model in which the effects of some random terms are known, and so are offsets.

Terms are numbered as in `Likelihood.random`. Their effects (q, N) are those of each row's group.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints, owners
from ..core.layout import Layout
from ..core.parameters import Block
from ..covariance.crossed import Crossed
from ..families.joining.mixed.draws import row_ranks
from ..families.joining.mixed.joint import Mixed
from ..likelihood.likelihood import Likelihood, evaluating
from ..structures.random_terms import Loadings, RandomTerms

type Effects = Mapping[int, Floats]

# Not a seed with which data are often simulated, since the draw must be independent of them.
_SEED = 7_305_811_926


class Reduced(NamedTuple):
    """The model that is left. Its clusters are independent."""

    likelihood: Likelihood
    phi: Floats
    picker: Floats  # (its k, the whole model's k), with a 1 where two parameters are the same
    known: tuple[int, ...] = ()  # the terms whose effects are known


def _terms_of(random: RandomTerms | None) -> tuple[Loadings, ...]:
    return random.terms if random else ()


def effects_given_data(
    likelihood: Likelihood, phi: Floats, rng: np.random.Generator | None = None
) -> Effects:
    """The effects that no cluster's Σ holds: at their mode, or with `rng` drawn."""
    y = likelihood.y
    joint = likelihood.joint
    with evaluating():
        at = likelihood.moments(phi)
        if isinstance(joint, Mixed):
            assert at.mixed
            terms = at.mixed.terms
            u = joint.drawn_effects(y, at, rng) if rng else joint.predicted_effects(y, at)
            on_rows = terms.on_rows(terms.root(at.mixed.values) @ u)[0]
            ends = np.cumsum([len(term.values) for term in terms.random.terms])
            first = len(_terms_of(likelihood.covariance.random))
            return dict(enumerate(np.split(on_rows, ends[:-1]), first))
        crossed = at.covariance
        if not isinstance(crossed, Crossed):
            return {}
        e = likelihood.standardized(at)
        if rng:
            u = crossed.drawn_effects(e, rng.standard_normal(e.shape)[:, row_ranks(y, at)], rng)
        else:
            u = crossed.spherical(e)
    effects = (crossed.effects_root @ u)[..., 0]
    unit = owners(crossed.unit_start)
    placed = crossed.leaves.terms
    return {
        number: effects[unit, placed.places[number][2][term.group].T]
        for number, term in enumerate(placed.terms)
        if term.spans
    }


def _with_pair_effects(
    layout: Layout, terms: tuple[Loadings, ...], effects: Effects, left: Mapping[int, Flags]
) -> Layout:
    """The layout with what known effects add to log R as its last column, if they add anything."""
    numbers = [number for number, term in enumerate(terms) if term.part == "correlation"]
    if not effects.keys() & numbers:
        return layout
    layout = layout.unshared()
    assert layout.loadings is not None
    row = layout.row_start[owners(layout.pair_start)]
    ends = np.cumsum([len(terms[number].values) for number in numbers])
    columns = dict(zip(numbers, np.split(layout.loadings.T, ends[:-1]), strict=True))
    shift = sum((columns[i] * effects[i][:, row]).sum(0) for i in numbers if i in effects)
    loadings = [columns[i] * left[i][row] for i in numbers if i in left]
    w = np.column_stack([layout.w, shift])
    return replace(layout, w=w, loadings=np.vstack(loadings).T if loadings else None)


def _collected(terms: list[Loadings]) -> RandomTerms | None:
    return RandomTerms(tuple(terms)) if terms else None


def given(
    likelihood: Likelihood, phi: Floats, effects: Effects, unknown: Mapping[int, Flags]
) -> Reduced:
    """The model given some terms' `effects`, which must include every term that spans clusters.

    On the rows where such a term is still `unknown`, its effects must be zero. There it is
    integrated out in each cluster by itself.
    """
    if not effects:
        return Reduced(likelihood, phi, np.eye(len(phi)))
    model = likelihood.covariance
    terms = _terms_of(likelihood.random)
    exact = len(_terms_of(model.random))
    size = len(likelihood.y)
    left = {number: np.ones(size, bool) for number in range(len(terms)) if number not in effects}
    left |= {number: rows for number, rows in unknown.items() if rows.any()}
    kept = {
        i: terms[i]._replace(values=terms[i].values * left[i], level=None) for i in sorted(left)
    }

    def added(part: Block, numbers: range) -> Floats:
        chosen = [i for i in numbers if i in effects and terms[i].part == part]
        return sum(((terms[i].values * effects[i]).sum(0) for i in chosen), np.zeros(size))

    numerical = range(exact, len(terms))
    x_zero = likelihood.x_zero
    reduced = replace(
        likelihood,
        y=likelihood.y - added("mean", range(exact)),  # those of Σ add to the response
        offset=likelihood.offset + added("mean", numerical),
        x_zero=None if x_zero is None else np.vstack([x_zero, added("zero", numerical)]),
        covariance=replace(
            model,
            layout=_with_pair_effects(model.layout, terms, effects, left),
            offset=model.offset + added("variance", numerical),
            random=_collected([term for i, term in kept.items() if i < exact]),
        ),
        mixed=_collected([term for i, term in kept.items() if i >= exact]),
        shared=None,
    )
    if isinstance(joint := likelihood.joint, Mixed):
        mixed = reduced.mixed_terms
        reduced = reduced.joined_by(
            Mixed.suited(joint.inner, mixed, None) if mixed else joint.inner
        )
    picker = _picker(likelihood, reduced, list(kept))
    # log R and the zeros have no offset, so each has a further column with a coefficient of 1.
    return Reduced(reduced, np.where(picker.any(1), picker @ phi, 1.0), picker, tuple(effects))


def _picker(whole: Likelihood, reduced: Likelihood, kept: list[int]) -> Floats:
    """See `Reduced`, for a model that has `kept` some of the random terms."""
    picker = np.zeros((reduced.size, whole.size))
    for block in reduced.blocks:
        sources: Ints = whole.blocks.places(block)
        if block == "random":
            sources = np.concatenate([whole.random_places[number][1] for number in kept])
        picker[reduced.blocks.places(block)[: len(sources)], sources] = 1
    return picker


def given_a_draw(likelihood: Likelihood, phi: Floats) -> Reduced:
    """The model given a draw of the effects that no cluster's Σ holds, the same on every run.

    If the whole model is right then so is this one; see `families.joining.mixed.draws`.
    """
    effects = effects_given_data(likelihood, phi, np.random.default_rng(_SEED))
    return given(likelihood, phi, effects, {})
