"""The counts that describe a model's rows, which add up over pieces."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import scramble
from ..design.data.columns import Column
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from .table import hashed


class Census(NamedTuple):
    """The counts of a piece or a whole table. See `Selection` for the rows that are lost."""

    rows: int
    kept: int  # those with a place in a cluster's matrix
    missing: dict[str, int]
    lost_clusters: int
    lost_responses: int
    n_obs: int = 0
    n_clusters: int = 0
    censored_left: int = 0
    censored_right: int = 0
    integrated: int = 0  # the clusters that need points
    # Hashes of the responses by cluster, and of their trials too, which no order of rows changes.
    responses: int = 0
    trials: int = 0
    columns: Mapping[str, int] = {}  # and of each covariate with them
    sizes: Sequence[int] = ()  # the least and the greatest
    weights: Sequence[float] = ()  # likewise

    @classmethod
    def of_rows(cls, design: Design, times: int = 1) -> Self:
        """What became of a design's rows, counted some number of times."""
        rows = design.selection
        return cls(
            times * len(design.data),
            times * len(rows.positions),
            {name: times * count for name, count in rows.missing.items()},
            times * rows.lost_clusters,
            times * rows.lost_responses,
        )

    def with_likelihood(
        self, likelihood: Likelihood, censored: bool, columns: Mapping[str, Column]
    ) -> Self:
        """A copy with the counts of the observed rows. `columns` are in the likelihood's order."""
        layout = likelihood.layout
        y = likelihood.y
        weights = np.exp(-likelihood.covariance.offset)
        known = 0 * y if likelihood.known is None else likelihood.known
        sides = known * censored
        exact = likelihood.family.exact(y, likelihood.known)
        plan = likelihood.plan if likelihood.points else None

        def fingerprint(marks: Column) -> int:
            rows = scramble(hashed(y) + hashed(marks) * np.uint64(3))
            return int(scramble(np.add.reduceat(rows, layout.row_start[:-1])).sum())

        return self._replace(
            n_obs=len(y),
            n_clusters=len(layout.sizes),
            censored_left=int((sides < 0).sum()),
            censored_right=int((sides > 0).sum()),
            integrated=int(plan.sampled.sum()) if plan else 0,
            responses=fingerprint(sides + 4 * exact),
            trials=fingerprint(known),
            columns={name: fingerprint(values) for name, values in columns.items()},
            sizes=(int(layout.sizes.min()), int(layout.sizes.max())),
            weights=(float(weights.min()), float(weights.max())),
        )

    @classmethod
    def total(cls, censuses: Sequence["Census"]) -> Self:
        """The census of several pieces together."""
        totals: dict[str, object] = {}
        for name, values in zip(cls._fields, zip(*censuses, strict=True), strict=True):
            if name in ("missing", "columns"):
                keys = dict.fromkeys(key for value in values for key in value)
                totals[name] = {key: sum(v.get(key, 0) for v in values) % 2**64 for key in keys}
            elif name in ("sizes", "weights"):
                ends = [end for value in values for end in value]
                totals[name] = (min(ends), max(ends)) if ends else ()
            else:
                totals[name] = sum(values) % 2**64
        return cls(**totals)  # type: ignore[arg-type]
