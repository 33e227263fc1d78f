"""The mean of a row together with the random effects of its groups: μ + z'b.

Each random term is looked up by itself, as in lme4. So a new class of a known school keeps the
school's effect, and its own is zero with the variance of all classes.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import sortable
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..families.joining.base import Predictive
from ..likelihood.likelihood import Likelihood


def rows_in_same_group(design: Design, both: Scope, count: int, cluster: Ints | None) -> Ints:
    """For each random term and each target, an observed row of its group, or −1.

    `both` holds `count` targets and then the observed rows. With the `cluster` of each of them,
    a group is looked for in the target's cluster only.
    """
    each = []
    for term in design.encoder.random:
        keys = [sortable(levels) for levels in term.levels(both)]
        group = ranks(*keys) if cluster is None else ranks(cluster, *keys)
        member = np.full(group.max() + 1, -1)
        member[group[count:]] = np.arange(both.size - count)
        each.append(member[group[:count]])
    return np.array(each)


class _Term(NamedTuple):
    """One random term of the T targets."""

    z: Floats  # (T, q)
    cluster: Ints  # (T,), the observed cluster that holds the target's group, or −1
    slots: Ints  # (T, q), where that cluster has the group's effects


class GroupMeans:
    """What observed rows say of the targets' means. `members` is from `rows_in_same_group`."""

    def __init__(self, targets: Likelihood, observed: Likelihood, members: Ints) -> None:
        own, random = targets.covariance.random, observed.covariance.random
        assert own and random
        cluster = observed.layout.cluster[members]
        needed = np.unique(cluster[members >= 0])
        cluster = np.where(members >= 0, np.searchsorted(needed, cluster), -1)
        self._targets = targets
        self._observed = observed.take(needed) if len(needed) else None
        self._terms = [
            _Term(own.terms[i].values.T, cluster[i], slots[random.terms[i].group[members[i]]])
            for i, (_, _, slots) in enumerate(random.places)
        ]
        self._cluster = cluster.max(0)  # whose weight scales the target, under t errors

    @property
    def any_known(self) -> bool:
        """Whether any target is in a group that has observed rows."""
        return self._observed is not None

    def __call__(self, phi: Floats, for_mean: bool) -> tuple[Predictive, Floats]:
        """The distribution of each mean, or of a response about it; and its gradient in β."""
        at, joint = self._targets.moments(phi), self._targets.joint
        mean, gradient = at.mean.copy(), self._targets.mean_slopes(at).copy()
        df = np.full(len(mean), joint.df(at.own))
        variance = self._variance_of_new_groups(phi)
        if not for_mean:
            variance += np.exp(at.covariance.log_variance)
        if self._observed is None:
            return Predictive(mean, np.sqrt(variance), df), gradient

        seen = self._observed.moments(phi)
        effects, e = seen.covariance.effects, self._observed.standardized(seen, with_design=True)
        assert effects is not None
        predicted = effects.root @ effects.spherical(e)  # from the residuals, and from ∂μ/∂β
        for z, cluster, slots in self._terms:
            rows = cluster >= 0
            shift = np.einsum("tq,tqc->ct", z[rows], predicted[cluster[rows, None], slots[rows]])
            mean[rows] += shift[0]
            gradient[:, rows] -= shift[1:]
        variance += self._variance_of_known_groups(effects.h)
        if not joint.provides("Gaussian errors"):
            quad = seen.covariance.solve(e[:1]).quad
            factor, given_df = joint.given(at.own, self._observed.layout.sizes, quad)
            rows = self._cluster >= 0
            variance[rows] *= factor[self._cluster[rows]]
            df[rows] = given_df[self._cluster[rows]]
        return Predictive(mean, np.sqrt(variance), df), gradient

    def _variance_of_new_groups(self, phi: Floats) -> Floats:
        """z'Bz, over the terms in which a target's group has no observed row."""
        random = self._targets.covariance.random
        assert random
        roots = random.factors(phi[self._targets.blocks["random"]])
        variance = np.zeros(len(self._cluster))
        for term, root in zip(self._terms, roots, strict=True):
            variance += ((term.z @ root) ** 2).sum(1) * (term.cluster < 0)
        return variance

    def _variance_of_known_groups(self, h: Floats) -> Floats:
        """z'Hz over the other terms, where H (n, slots, slots) is B given a cluster's rows."""
        variance = np.zeros(len(self._cluster))
        for a, b in product(self._terms, repeat=2):
            rows = (a.cluster >= 0) & (a.cluster == b.cluster)
            block = h[a.cluster[rows, None, None], a.slots[rows, :, None], b.slots[rows, None, :]]
            variance[rows] += np.einsum("tp,tpq,tq->t", a.z[rows], block, b.z[rows])
        return np.maximum(variance, 0)
