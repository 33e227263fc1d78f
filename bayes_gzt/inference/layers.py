"""The covariances that a model gives to pairs of rows, in a form that two models can be matched by.

A *layer* is a sum of covariances that the likelihood cannot tell apart. In a Gaussian model the
residuals and the random terms of the mean are one layer, so `exchangeable()` can stand for
`(1 | id)`. Effects inside a link, or in another part, are each a layer of their own.
"""

from typing import NamedTuple

import numpy as np

from ..core import subsample
from ..core.arrays import Floats, Ints, run_starts
from ..likelihood.likelihood import Likelihood
from .groups import given_effects, random_parts

RESIDUAL = "residual"


def layers_of(likelihood: Likelihood, smaller: Likelihood) -> list[str]:
    """The layer of each random term, at a point where the model equals a `smaller` one."""
    if likelihood.random is None:
        return []
    errors = given_effects(smaller)
    normal = errors.provides("a scale matrix") and smaller.family.separable
    # A group's own variance or correlation acts on the residuals and not on the effects.
    like_residual = "own mean" if random_parts(smaller) - {"mean"} else RESIDUAL
    in_sigma = len(likelihood.covariance.random.terms) if likelihood.covariance.random else 0
    return [
        like_residual
        if term.part == "mean" and (i < in_sigma or (normal and likelihood.link.identity))
        else term.part
        for i, term in enumerate(likelihood.random.terms)
    ]


def partners(cluster: Ints) -> Ints:
    """For each row, another of its cluster if it has one. Each row then stands for a pair."""
    order = subsample.shuffled_within(cluster)
    starts = run_starts(cluster[order])
    following = np.arange(1, len(order) + 1)
    following[starts[1:] - 1] = starts[:-1]
    return np.asarray(order[following][np.argsort(order)])


class Pairs(NamedTuple):
    """Pairs of a likelihood's rows. They need not be distinct, nor in one cluster."""

    a: Ints
    b: Ints
    partner: Ints  # of every row; see `partners`


def _loadings(likelihood: Likelihood, partner: Ints) -> list[Floats]:
    """The columns (q, N) of each random term. Those of the correlation belong to partners."""
    layout = likelihood.layout
    loadings = []
    done = 0
    for term in likelihood.random.terms if likelihood.random else ():
        if term.part != "correlation":
            loadings.append(term.values)
            continue
        assert layout.loadings is not None
        columns = layout.loadings.T[done : done + len(term.values)]
        loadings.append(columns[:, layout.stored_rows(np.arange(len(partner)), partner)])
        done += len(term.values)
    return loadings


class Layers:
    """As a function of φ, each layer's covariance at some pairs of rows."""

    def __init__(self, likelihood: Likelihood, smaller: Likelihood, pairs: Pairs) -> None:
        self._likelihood = likelihood
        self._pairs = pairs
        self.names = layers_of(likelihood, smaller)
        a, b, partner = pairs
        cluster = likelihood.layout.cluster
        self._together = cluster[a] == cluster[b]
        terms = likelihood.random.terms if likelihood.random else ()
        codes = [term.codes(cluster) for term in terms]
        # For each term, its columns at the two rows; at the first they are zero across groups.
        self._columns = [
            (values[:, a] * (group[a] == group[b]), values[:, b])
            for values, group in zip(_loadings(likelihood, partner), codes, strict=True)
        ]

    def __call__(self, phi: Floats) -> dict[str, Floats]:
        likelihood = self._likelihood
        covariance = likelihood.moments(phi).covariance
        a = self._pairs.a[self._together]
        b = self._pairs.b[self._together]
        residual = np.zeros(len(self._together))
        inverse_sds = covariance.inverse_sd[a] * covariance.inverse_sd[b]
        residual[self._together] = covariance.between(a, b) / inverse_sds
        layers = {RESIDUAL: residual}
        random = likelihood.random
        factors = random.factors(phi[likelihood.blocks["random"]]) if random else []
        for name, factor, (first, second) in zip(self.names, factors, self._columns, strict=True):
            added = ((factor.T @ first) * (factor.T @ second)).sum(0)
            layers[name] = layers.get(name, 0.0) + added
        return layers
