"""Which random effects NUTS draws, and the stage of those effects and the data together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..families.joining.mixed.joint import Mixed
from ..families.joining.mixed.units import Clusters
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import SingularError
from ..structures.random_terms import RandomTerms
from . import independent_rows
from .effect_coordinates import Evidence
from .independent_rows import Movable
from .kernels import regression
from .kernels.records import Matrix, Stage, padded, zeros
from .kernels.state import State
from .mixed_kernels import effects, shifts
from .mixed_kernels.effects import Stack, Term

# For a cluster whose copula is integrated by points, given the effects.
COPULA_POINTS = 128


class Drawn(NamedTuple):
    """The stage, with what it reads and fills."""

    stage: Stage
    w: Floats  # each term's (q, G) in turn
    in_w: Floats
    terms: list[Term]
    plain: Movable | None  # the likelihood given the effects, if `only_offsets_move`


def _plain(likelihood: Likelihood) -> Likelihood:
    """The model without the random terms that might be drawn."""
    if isinstance(likelihood.joint, Mixed):
        return replace(likelihood, mixed=None, joint=likelihood.joint.inner)
    return replace(likelihood, covariance=replace(likelihood.covariance, random=None))


def only_offsets_move(likelihood: Likelihood) -> bool:
    """Whether the effects add to predictors of rows, in a model that has a stage for those."""
    assert likelihood.random
    if any(term.part == "correlation" for term in likelihood.random.terms):
        return False
    plain = _plain(likelihood)
    return independent_rows.applies(plain) or regression.has_kernel(plain)


def terms_of(likelihood: Likelihood) -> RandomTerms | None:
    """Those whose integral is numerical; or those of a crossed Gaussian mean, if that is faster."""
    if likelihood.mixed:
        return likelihood.mixed
    crossed = likelihood.spans and likelihood.link.identity
    return likelihood.random if crossed and only_offsets_move(likelihood) else None


def is_compiled(likelihood: Likelihood) -> bool:
    """Whether NUTS evaluates the likelihood without Python."""
    if terms_of(likelihood):
        if not only_offsets_move(likelihood):
            return False
        likelihood = _plain(likelihood)
    if independent_rows.applies(likelihood) and independent_rows.kernel_of(likelihood):
        return True
    return regression.has_kernel(likelihood)


def copula_points(likelihood: Likelihood) -> int:
    """The points that some cluster needs, given the effects that are drawn; 0 if none does."""
    terms = likelihood.mixed_terms
    plan = likelihood.plan
    return COPULA_POINTS if terms and not terms.by_row and plan and plan.sampled.any() else 0


def _term(evidence: Evidence, w: Floats, in_w: Floats, earlier: Sequence[Term]) -> Term:
    size, groups, q = evidence.pull_slopes.shape
    outer = None
    for turn, group, slopes in evidence.outer:
        other = earlier[turn]
        copied = Stack.blank(other.b.rows, 1, groups)
        pull_slopes = Stack.of(np.moveaxis(slopes, 0, -1))
        outer = effects.Outer(other.b, other.in_b, group, pull_slopes, copied, outer)
    squares = ("root", "spread", "loaded", "bends", "product", "other")
    vectors = ("r", "t", "v", "u", "b", "in_b", "in_v", "in_r")
    return Term(
        groups=groups,
        place=int(evidence.places[0]),
        counted=padded(np.ones(groups)),
        w=w,
        in_w=in_w,
        pull_at_zero=padded(evidence.pull_at_zero.T),
        pull_slopes=Matrix.of(np.array([padded(slopes.T) for slopes in evidence.pull_slopes])),
        in_phi=zeros(size),
        weights=Stack.of(np.moveaxis(evidence.weights, 0, -1)),
        **{name: Stack.blank(q, q, groups) for name in squares},
        **{name: Stack.blank(q, 1, groups) for name in vectors},
        outer=outer,
    )


def _in_turn(terms: Sequence[Term]) -> effects.Turn:
    return effects.Turn(terms[0], _in_turn(terms[1:]) if terms[1:] else None)


def _movable(plain: Likelihood, state: State, errors: list[Exception]) -> Movable:
    clusters = len(state.by_cluster)
    by_row = independent_rows.applies(plain)
    if by_row and (independent_rows.kernel_of(plain) or not regression.has_kernel(plain)):
        return independent_rows.movable(plain, state.phi, state.score, errors)
    # Clusters with the same offsets could be taken for alike, and evaluated once.
    unlike = replace(plain, offset=np.arange(len(plain.y), dtype=float))
    stage = regression.stage(unlike, state, errors)
    assert isinstance(stage.record, regression.Regression)
    stage.record.mean.offset[:] = padded(plain.offset)
    return Movable(
        stage,
        {"mean": stage.record.mean.offset, "variance": stage.record.variance.offset},
        {"mean": state.in_eta, "variance": state.in_log_variance},
        state.by_cluster,
        np.arange(clusters),
        np.zeros(clusters),
    )


def _by_offsets(
    likelihood: Likelihood, terms: dict[Term, Evidence], state: State, errors: list[Exception]
) -> tuple[Stage, Movable]:
    """The likelihood given effects that only move the offsets of rows."""
    plain = _plain(likelihood)
    own = State.of(plain, zeros(plain.size), zeros(plain.size), state.tolerance)
    movable = _movable(plain, own, errors)
    unmoved = independent_rows.offsets_of(plain)
    first = None
    for term, evidence in terms.items():
        part = evidence.loadings.part
        first = shifts.Shift(
            loadings=Matrix.of(evidence.loadings.values),
            group=evidence.group,
            width=term.b.width,
            b=term.b.entries,
            in_b=term.in_b.entries,
            unmoved=padded(unmoved[part]),
            offset=movable.offsets[part],
            slopes=movable.slopes[part],
            following=first,
        )
    assert first
    drawn = np.concatenate([evidence.places for evidence in terms.values()])
    record = shifts.Shifted(
        phi=state.phi,
        score=state.score,
        size=state.size,
        rows=len(plain.y),
        first=first,
        plain=movable.stage,
        places=np.setdiff1d(np.arange(state.size), drawn),
        plain_phi=own.phi,
        plain_score=own.score,
        plain_size=own.size,
    )
    return Stage.compiled(shifts.evaluate, record), movable


def _by_clusters(
    likelihood: Likelihood, terms: dict[Term, Evidence], state: State, errors: list[Exception]
) -> Stage:
    """The likelihood given any effects, by the joint of each cluster."""
    mixed = likelihood.mixed_terms
    assert mixed and isinstance(likelihood.joint, Mixed)
    joint = likelihood.joint.inner.using(COPULA_POINTS)
    designs = likelihood.designs
    blocks = likelihood.blocks
    places = np.concatenate([blocks.places(*designs), likelihood.spread, blocks.places("family")])
    terms = dict(sorted(terms.items(), key=lambda pair: pair[1].places[0]))  # as in the block
    # Where each effect of each row lies, with all the terms' entries end to end.
    ends = np.cumsum([len(term.b.entries) for term in terms])
    of_rows = [
        end - len(term.b.entries) + term.b.width * np.arange(term.b.rows)[:, None] + evidence.group
        for end, (term, evidence) in zip(ends, terms.items(), strict=True)
    ]
    # A slot on which no row loads has no slope, so it may hold any effect.
    held = np.zeros(mixed.leaves.precision.slots.effect.shape, np.int64)
    held[mixed.leaf, mixed.slots] = np.vstack(of_rows)

    def evaluate() -> float:
        b = np.concatenate([term.b.entries for term in terms])
        try:
            with evaluating():
                at = likelihood.moments(state.phi[: state.size].copy())
                units = Clusters(mixed, (joint, joint), likelihood.y, designs, at)
                log, slopes = units(slice(None), b[held][..., None])
        except SingularError:
            return -np.inf
        state.score[:] = 0.0
        state.score[places] = units.scores(slopes).sum((1, 2))
        in_b = np.bincount(held.T.ravel(), slopes[: held.shape[1]].ravel(), len(b))
        for term, own in zip(terms, np.split(in_b, ends[:-1]), strict=True):
            term.in_b.entries[:] = own
        return float(log.sum())

    return Stage.in_python(evaluate, errors)


def stage(
    likelihood: Likelihood,
    evidence: Sequence[Evidence],
    state: State,
    errors: list[Exception],
) -> Drawn:
    """The log-density of w and the data, given the state's φ. It overwrites the score."""
    ends = np.cumsum([of_term.pull_at_zero.size for of_term in evidence])
    w, in_w = np.zeros((2, ends[-1]))
    terms: dict[Term, Evidence] = {}
    for of_term, end in zip(evidence, ends, strict=True):
        own = slice(end - of_term.pull_at_zero.size, end)
        terms[_term(of_term, w[own], in_w[own], list(terms))] = of_term
    plain = None
    if only_offsets_move(likelihood):
        given, plain = _by_offsets(likelihood, terms, state, errors)
    else:
        given = _by_clusters(likelihood, terms, state, errors)
    orders = _in_turn(list(terms)), _in_turn(list(terms)[::-1])
    record = effects.Effects(state.phi, state.score, *orders, given)
    return Drawn(Stage.compiled(effects.evaluate, record), w, in_w, list(terms), plain)
