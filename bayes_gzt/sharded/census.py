"""The counts that describe a model's rows, which add up over pieces."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Ints, scramble
from ..design.data.columns import Column
from ..design.selection.rows import cluster_codes, complete, scope_of
from ..likelihood.likelihood import Likelihood
from .model_frame import ModelOutline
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
    def of_rows(cls, outline: ModelOutline, piece: pd.DataFrame, kept: Ints) -> Self:
        """What became of a piece's rows, given the places of those that a design kept."""
        if len(kept) == len(piece):
            return cls(len(piece), len(kept), {}, 0, 0)
        usage = outline.usage
        cluster = outline.spec.cluster
        scope = scope_of(piece, usage.columns, usage.exact)
        dropped = np.ones(len(piece), bool)
        dropped[kept] = False
        answered = complete(scope, usage.response)
        known = complete(scope, cluster)
        absent = {n: ~complete(scope, [n]) for n in [*usage.response, *cluster, *outline.needed]}
        absent = {name: answered & ~complete(scope, [name]) for name in usage.sizes} | absent
        codes = cluster_codes(scope, cluster) if known.any() else np.full(len(piece), -1)
        alive = np.isin(codes, codes[kept])
        counts = {name: int((rows & dropped).sum()) for name, rows in absent.items()}
        missing = {name: count for name, count in counts.items() if count}
        lost_clusters = len(np.unique(codes[known & ~alive]))
        lost_responses = int((alive & ~answered & complete(scope, outline.needed)).sum())
        return cls(len(piece), len(kept), missing, lost_clusters, lost_responses)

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

        def fingerprint(marks: Column) -> int:
            rows = scramble(hashed(y) + hashed(marks) * np.uint64(3))
            return int(scramble(np.add.reduceat(rows, layout.row_start[:-1])).sum())

        return self._replace(
            n_obs=len(y),
            n_clusters=len(layout.sizes),
            censored_left=int((sides < 0).sum()),
            censored_right=int((sides > 0).sum()),
            integrated=int(likelihood.plan.sampled.sum())
            if likelihood.points and likelihood.plan
            else 0,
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
                counts = sum(map(Counter, values), Counter[str]())
                totals[name] = {key: count % 2**64 for key, count in counts.items()}
            elif name in ("sizes", "weights"):
                ends = [end for value in values for end in value]
                totals[name] = (min(ends), max(ends)) if ends else ()
            else:
                totals[name] = sum(values) % 2**64
        return cls(**totals)  # type: ignore[arg-type]
