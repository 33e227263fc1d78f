"""The random effects b of each group given its cluster's rows, and the means μ + z'b of new rows.

For a new row each random term is looked up by itself, as in lme4. So a new class of a known school
keeps the school's effect, and its own is zero with the variance of all classes.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import pick, sortable
from ..design.design import Design
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..families.joining.base import Predictive
from ..likelihood.likelihood import Likelihood, evaluating


class Conditional(NamedTuple):
    """The random effects of n clusters given their rows: mean + root × a spherical t.

    They are in working units. A cluster has a slot for each effect of each of its groups.
    """

    mean: Floats  # (n, slots)
    root: Floats  # (n, slots, slots)
    df: Floats  # (n,)


def conditional(design: Design, phi: Floats) -> Conditional:
    """The distribution of the effects, given the data and the coefficients."""
    likelihood = design.likelihood
    with evaluating():
        moments = likelihood.moments(phi)
        effects = moments.covariance.effects
        e = likelihood.standardized(moments)
        assert effects is not None
        quad = moments.covariance.solve(e).quad
        factor, df = likelihood.joint.given(moments.own, likelihood.layout.sizes, quad)
        root = effects.conditional_root() * np.sqrt(factor)[:, None, None]
        return Conditional((effects.root @ effects.spherical(e))[..., 0], root, df)


class Groups:
    """Every effect of every group: its name, and where it lies among the slots."""

    def __init__(self, design: Design) -> None:
        random = design.likelihood.covariance.random
        cluster = design.likelihood.layout.cluster
        if random is None:
            shrunk = " Those of shrink() are in coef." if design.likelihood.shared else ""
            raise ValueError(
                "This model has no random term, so it has no effects to predict. Add one such as "
                f"(1 | id) to the mean formula, or use predict(new, given=data).{shrunk}"
            )
        self._terms = []
        keys = []
        scope = design.scope.take(design.arrangement.rows)
        for term, loadings, (_, _, slots) in zip(
            design.encoder.random, random.terms, random.places, strict=True
        ):
            levels = term.levels(scope)
            first = np.unique(ranks(*(level.codes * 1.0 for level in levels)), return_index=True)[1]
            self._terms.append((term.to_data, cluster[first, None], slots[loadings.group[first]]))
            values = []
            for code, level in zip(term.formula.group, levels, strict=True):
                if column := names.column_of(code):
                    values.append(pick(design.data, column).iloc[design.positions[first]].tolist())
                else:
                    values.append(level[first].tolist())
            labels = [":".join(map(str, row)) for row in zip(*values, strict=True)]
            labels = labels if len(values) > 1 else values[0]
            keys += [(term.group_name, label, c) for label in labels for c in term.columns]
        # A group's effects stand together, though `(t || g)` has them in several terms.
        groups = pd.factorize(pd.Series([key[:2] for key in keys], dtype=object))[0]
        self._order = np.argsort(groups, kind="stable")
        columns = [pd.Series([keys[i][k] for i in self._order], dtype=object) for k in range(3)]
        codes, distinct = zip(*map(pd.factorize, columns), strict=True)
        self.index = pd.MultiIndex(distinct, codes, names=["factor", "level", "term"])

    def clusters(self) -> Ints:
        """The cluster of each row of `index`."""
        by_term = [
            np.broadcast_to(cluster, slots.shape).ravel() for _, cluster, slots in self._terms
        ]
        return np.concatenate(by_term)[self._order]

    def in_data_units(self, effects: Floats) -> Floats:
        """Working effects (n, slots, c) as the rows of `index`: shape (effects, c)."""
        by_term = [(to_data @ effects[cluster, slots]) for to_data, cluster, slots in self._terms]
        rows = np.concatenate([values.reshape(-1, effects.shape[-1]) for values in by_term])
        return rows[self._order]


def predicted(design: Design, phi: Floats) -> pd.DataFrame:
    """See `Fit.effects`."""
    groups = Groups(design)
    mean, root, df = conditional(design, phi)
    with np.errstate(divide="ignore"):
        root = root / np.sqrt(np.maximum(1 - 2 / df, 0))[:, None, None]
    estimate = groups.in_data_units(mean[..., None])[:, 0]
    sd = np.linalg.norm(groups.in_data_units(root), axis=1)
    return pd.DataFrame({"estimate": estimate, "sd": sd}, groups.index)


def rows_in_same_group(design: Design, both: Scope, count: int, cluster: Ints | None) -> Ints:
    """For each random term and each target, an observed row of its group, or −1.

    `both` holds `count` targets and then the observed rows. With the `cluster` of each of them,
    a group is looked for in the target's cluster only.
    """
    members = []
    for term in design.encoder.random:
        keys = [sortable(levels) for levels in term.levels(both)]
        group = ranks(*keys) if cluster is None else ranks(cluster, *keys)
        member = np.full(group.max() + 1, -1)
        member[group[count:]] = np.arange(both.size - count)
        members.append(member[group[:count]])
    return np.array(members)


class _Term(NamedTuple):
    """One random term of the T targets."""

    z: Floats  # (T, q)
    cluster: Ints  # (T,), the observed cluster that holds the target's group, or −1
    slots: Ints  # (T, q), where that cluster has the group's effects


class GroupMeans:
    """The means of rows to predict, with the random effects that observed rows give their groups.

    `members` is from `rows_in_same_group`.
    """

    def __init__(self, targets: Likelihood, observed: Likelihood, members: Ints) -> None:
        of_targets = targets.covariance.random
        random = observed.covariance.random
        assert of_targets and random
        cluster = observed.layout.cluster[members]
        needed = np.unique(cluster[members >= 0])
        cluster = np.where(members >= 0, np.searchsorted(needed, cluster), -1)
        self._targets = targets
        self._observed = observed.take(needed) if len(needed) else None
        self._terms = [
            _Term(
                of_targets.terms[i].values.T, cluster[i], slots[random.terms[i].group[members[i]]]
            )
            for i, (_, _, slots) in enumerate(random.places)
        ]
        self._cluster = cluster.max(0)  # whose weight scales the target, under t errors

    @property
    def any_known(self) -> bool:
        """Whether any target is in a group that has observed rows."""
        return self._observed is not None

    def __call__(self, phi: Floats, for_mean: bool) -> tuple[Predictive, Floats]:
        """The distribution of each mean, or of a response about it; and its gradient in β."""
        moments = self._targets.moments(phi)
        joint = self._targets.joint
        mean = moments.mean.copy()
        gradient = self._targets.mean_slopes(moments).copy()
        df = np.full(len(mean), joint.df(moments.own))
        variance = self._variance_of_new_groups(phi)
        if not for_mean:
            variance += np.exp(moments.covariance.log_variance)
        if self._observed is None:
            return Predictive(mean, np.sqrt(variance), df), gradient

        seen = self._observed.moments(phi)
        effects = seen.covariance.effects
        e = self._observed.standardized(seen, with_design=True)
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
            factor, given_df = joint.given(moments.own, self._observed.layout.sizes, quad)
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
