"""The random effects of each group, given its cluster's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import pick
from ..design.design import Design
from ..design.language import names
from ..likelihood.likelihood import evaluating


class Conditional(NamedTuple):
    """Each cluster's effects are mean + root × a spherical t, in working units over its slots."""

    mean: Floats  # (n, slots)
    root: Floats  # (n, slots, slots)
    df: Floats  # (n,)


def conditional(design: Design, phi: Floats) -> Conditional:
    """The distribution of the effects, given the data and the coefficients."""
    likelihood = design.likelihood
    with evaluating():
        at = likelihood.moments(phi)
        effects, e = at.covariance.effects, likelihood.standardized(at)
        assert effects is not None
        quad = at.covariance.solve(e).quad
        factor, df = likelihood.joint.given(at.own, likelihood.layout.sizes, quad)
        root = effects.conditional_root() * np.sqrt(factor)[:, None, None]
        return Conditional((effects.root @ effects.spherical(e))[..., 0], root, df)


class Groups:
    """Every effect of every group: its name, and where it lies among the slots."""

    def __init__(self, design: Design) -> None:
        random, cluster = design.likelihood.covariance.random, design.likelihood.layout.cluster
        if random is None:
            raise ValueError(
                "This model has no random term, so it has no effects to predict. Add one such as "
                "(1 | id) to the mean formula, or use predict(new, given=data)."
            )
        self._terms, keys = [], []
        scope = design.scope.take(design.arrangement.rows)
        for term, loadings, (_, _, slots) in zip(
            design.encoder.random, random.terms, random.places, strict=True
        ):
            levels = term.levels(scope)
            first = np.unique(ranks(*(level.codes * 1.0 for level in levels)), return_index=True)[1]
            self._terms.append((term.to_data, cluster[first, None], slots[loadings.group[first]]))
            values = [
                pick(design.data, column).iloc[design.positions[first]].tolist()
                if (column := names.column_of(code))
                else level[first].tolist()
                for code, level in zip(term.formula.group, levels, strict=True)
            ]
            labels = [":".join(map(str, row)) for row in zip(*values, strict=True)]
            labels = labels if len(values) > 1 else values[0]
            keys += [(term.group_name, label, c) for label in labels for c in term.columns]
        # A group's effects stand together, though `(t || g)` has them in several terms.
        groups = pd.factorize(pd.Series([key[:2] for key in keys], dtype=object))[0]
        self._order = np.argsort(groups, kind="stable")
        columns = [pd.Series([keys[i][k] for i in self._order], dtype=object) for k in range(3)]
        codes, levels_ = zip(*map(pd.factorize, columns), strict=True)
        self.index = pd.MultiIndex(levels_, codes, names=["factor", "level", "term"])

    def clusters(self) -> Ints:
        """The cluster of each row of `index`."""
        each = [np.broadcast_to(cluster, slots.shape).ravel() for _, cluster, slots in self._terms]
        return np.concatenate(each)[self._order]

    def in_data_units(self, effects: Floats) -> Floats:
        """Working effects (n, slots, c) as the rows of `index`: shape (effects, c)."""
        each = [(to_data @ effects[cluster, slots]) for to_data, cluster, slots in self._terms]
        return np.concatenate([one.reshape(-1, effects.shape[-1]) for one in each])[self._order]


def predicted(design: Design, phi: Floats) -> pd.DataFrame:
    """See `Fit.effects`."""
    groups = Groups(design)
    mean, root, df = conditional(design, phi)
    with np.errstate(divide="ignore"):
        root = root / np.sqrt(np.maximum(1 - 2 / df, 0))[:, None, None]
    columns = {"estimate": groups.in_data_units(mean[..., None])[:, 0]}
    return pd.DataFrame(
        columns | {"sd": np.linalg.norm(groups.in_data_units(root), axis=1)}, groups.index
    )
