"""A stand-in for the information about a covariance that does not depend on the responses.

A mixed model has no such information, and that of crossed terms costs too much. But parameters are
redundant exactly if the changes ∂Σ that they make are linearly dependent. That shows in the
products of those changes with a few random vectors, the *probes*, at a cost linear in the rows.

Each part has its own Σ, that of what its random terms add to its predictor. The residual has one
too. It adds to the mean's where the response is a sum of the two, or is such a sum cut into levels.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, owners
from ..core.parameters import Block
from ..likelihood.likelihood import Likelihood, evaluating
from ..structures.random_terms import Loadings, triangle

# The Σ of the residual, where it adds to no part's.
_RESIDUAL: Block = "structure"


class View(NamedTuple):
    """What the responses are taken to show."""

    # Whether they show the correlation formula only in its sum with the mean's random terms.
    summed: bool = True
    # Whether they show nothing that the ordinary columns of a part could fit, as under REML.
    restricted: bool = False


class _Change(NamedTuple):
    """∂Σ times the probes, for one parameter."""

    place: int  # in φ; or past its end, for a scale that the family fixes
    part: Block
    moved: Floats  # (probes, rows or pairs)


def is_cut(likelihood: Likelihood) -> bool:
    """Whether each response is only the level that a latent variable falls in."""
    return likelihood.family.is_binary(likelihood.known) or bool(likelihood.family.labels)


def _adds_residual(likelihood: Likelihood) -> bool:
    """Whether the responses, or their latent variables, are the mean's effects plus a residual."""
    if likelihood.covariance.random or is_cut(likelihood):
        return True
    inner = getattr(likelihood.joint, "inner", likelihood.joint)
    return inner.provides("a scale matrix") and likelihood.link.identity


def _loadings(likelihood: Likelihood) -> Iterator[tuple[Loadings, Floats, Ints]]:
    """Each random term with its columns (q, ·) and its groups, on the rows or on the pairs."""
    layout = likelihood.layout
    done = 0
    for term in likelihood.random.terms if likelihood.random else ():
        columns = term.values
        groups = term.codes(layout.cluster)
        if term.part == "correlation":
            pairs = layout.unshared()
            assert pairs.loadings is not None
            columns = pairs.loadings.T[done : done + len(columns)]
            groups = groups[pairs.row_start[owners(pairs.pair_start)]]
            done += len(columns)
        yield term, columns, groups


class _Probes:
    """The changes of every Σ of some clusters."""

    def __init__(self, likelihood: Likelihood, phi: Floats, view: View, count: int) -> None:
        self._likelihood = likelihood
        self._phi = phi
        self._view = view
        self._count = count
        plain = replace(likelihood.covariance, random=None)
        self._residual = plain.at(likelihood.blocks.split(phi))
        self._residual_part: Block = "mean" if _adds_residual(likelihood) else _RESIDUAL
        self._columns = {**likelihood.designs, "variance": likelihood.covariance.z}

    def restricted(self, part: Block, values: Floats) -> Floats:
        """Values (probes, rows), less what the part's ordinary columns fit if the view says so."""
        if not (self._view.restricted and part in self._columns):
            return values
        ordinary = self._likelihood.ordinary[self._likelihood.blocks[part]]
        columns = self._columns[part][ordinary]
        return values - values @ columns.T @ columns / values.shape[1]

    def _probes(self, part: Block, size: int) -> Floats:
        return self.restricted(part, np.random.default_rng(0).standard_normal((self._count, size)))

    def of_residual(self) -> Iterator[_Change]:
        """In the variance and the correlation formula, and in the latent scale of a cut."""
        likelihood = self._likelihood
        covariance = self._residual
        part = self._residual_part
        sd = 1 / covariance.inverse_sd
        probes = self._probes(part, len(sd)) * sd
        slopes = covariance.slopes(probes) * sd
        places = likelihood.blocks.places("variance", "correlation", "structure")
        if self._view.summed:
            yield from (_Change(j, part, moved) for j, moved in zip(places, slopes, strict=True))
        else:
            of_variance = likelihood.covariance.z[:, None] * probes * sd
            yield from (_Change(places[j], part, moved) for j, moved in enumerate(of_variance))
            of_pairs = list(zip(places, slopes, strict=True))[len(of_variance) :]
            yield from (_Change(j, _RESIDUAL, moved) for j, moved in of_pairs)
        if is_cut(likelihood):
            correlated = covariance.residual.times(probes) if self._view.summed else probes
            yield _Change(likelihood.size, part, correlated * sd)
        if likelihood.x_zero is not None:  # whether a row is a zero is a cut too
            yield _Change(likelihood.size + 1, "zero", self._probes("zero", len(sd)))

    def of_random_terms(self) -> Iterator[_Change]:
        """In the entries of each term's L."""
        likelihood = self._likelihood
        terms = zip(_loadings(likelihood), likelihood.random_places, strict=True)
        for (term, columns, groups), (q, places) in terms:
            probes = self._probes(term.part, len(groups))
            loads = np.array(
                [[np.bincount(groups, z * e)[groups] for e in probes] for z in columns]
            )
            factor = np.zeros((q, q))
            factor[triangle(q)] = self._phi[places]
            for j, a, b in zip(places, *triangle(q), strict=True):
                one_side = columns[a] * np.tensordot(factor[:, b], loads, 1)
                yield _Change(j, term.part, one_side + factor[:, b] @ columns * loads[a])

    def of_scales(self) -> Iterator[_Change]:
        """In the scale of each `s()` or `shrink()` term of the rows."""
        shared = self._likelihood.shared
        if shared is None:
            return
        for number, j in enumerate(shared.scales):
            directions = shared.directions[:, shared.term == number]
            for part, columns in self._columns.items():
                own = directions[self._likelihood.blocks[part]].T @ columns
                if own.any():
                    yield _Change(j, part, self._probes(part, own.shape[1]) @ own.T @ own)


def products(likelihood: Likelihood, phi: Floats, view: View, count: int) -> Floats:
    """The inner products (k + 2, k + 2) of the changes, estimated from `count` probes.

    The last two stand for the latent scales of a response that is cut, and of the zeros.
    """
    matrix = np.zeros((likelihood.size + 2,) * 2)
    with evaluating():
        probes = _Probes(likelihood, phi, view, count)
        changes = [*probes.of_residual(), *probes.of_random_terms(), *probes.of_scales()]
        for part in {change.part for change in changes}:
            own = [change for change in changes if change.part == part]
            moved = np.array([probes.restricted(part, change.moved).ravel() for change in own])
            places = [change.place for change in own]
            matrix[np.ix_(places, places)] = moved @ moved.T / count
    return matrix
