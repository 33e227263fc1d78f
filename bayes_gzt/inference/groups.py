"""The groups of a model's random terms, and how they lie among its clusters."""

from typing import NamedTuple

from ..core.arrays import Ints, ranks
from ..design.design import Design
from ..estimation.shards import shards_of
from ..families.joining.base import Joint
from ..families.joining.mixed.joint import Mixed
from ..likelihood.likelihood import Likelihood


class Grouping(NamedTuple):
    """One grouping factor, which several random terms may share."""

    name: str
    codes: Ints  # of each of the likelihood's rows, counted from zero
    spans: bool  # whether clusters share its groups

    @property
    def levels(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1


def groupings(design: Design) -> list[Grouping]:
    """The grouping factors, in the order of the random terms."""
    likelihood = design.likelihood
    terms = likelihood.random.terms if likelihood.random else ()
    by_name = {own.group_name: term for own, term in zip(design.encoder.random, terms, strict=True)}
    return [
        Grouping(name, term.codes(likelihood.layout.cluster), term.spans)
        for name, term in by_name.items()
    ]


def independent_sets(design: Design) -> int:
    """The number of clusters; or if terms span them, of the groups that contain all the others.

    Where no grouping factor contains the others, the rows are all one set.
    """
    likelihood = design.likelihood
    if not likelihood.spans:
        return shards_of(design).n_clusters
    factors = groupings(design)
    outermost = min(factors, key=lambda factor: factor.levels)
    inner = [factor.codes for factor in factors]
    if uses_clusters(likelihood):
        inner.append(likelihood.layout.cluster)
    nested = all(ranks(codes, outermost.codes).max() == codes.max() for codes in inner)
    return outermost.levels if nested else 1


def random_parts(likelihood: Likelihood) -> set[str]:
    """The parts that have random terms."""
    return {term.part for term in likelihood.random.terms} if likelihood.random else set()


def uses_clusters(likelihood: Likelihood) -> bool:
    """Whether the clusters are part of the model, and do not merely arrange its computation."""
    paired = likelihood.covariance.pieces.correlation or "correlation" in random_parts(likelihood)
    return bool(paired) or not likelihood.family.separable


def given_effects(likelihood: Likelihood) -> Joint:
    """What joins a cluster's rows, once the effects that are integrated numerically are known."""
    joint = likelihood.joint
    return joint.inner if isinstance(joint, Mixed) else joint
