"""Tests for random slopes of the groups that span clusters, which no pair within a cluster shows.

Given the effects, clusters are independent. So the scores of a group's slope, taken cluster by
cluster, have products with a mean of zero, unless that slope varies between groups.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, ranks
from ...design.data.columns import Column, as_levels
from ...design.design import Design
from ...design.language import names
from ..cell_means import averages
from .directions import MOST_LEVELS, Direction, random_slope
from .remedies import Remedies
from .sample import Sample
from .score import unskewed
from .verdict import Evidence

# A column whose spread within groups is a smaller share of its size is constant in them.
_CONSTANT = 1e-9


def _row_scores(sample: Sample, phi: Floats) -> Floats:
    """The slope of the log-density in each row's mean, or in its η."""
    likelihood = sample.likelihood
    at = likelihood.moments(phi)
    if likelihood.provides("elliptical errors"):
        solved = at.covariance.solve(likelihood.standardized(at)).solved[0]
        return np.asarray((solved * at.covariance.inverse_sd)[sample.rows])
    return likelihood.family.log_density(likelihood.y, at.rows)[1]["mean"][sample.rows]


def _contrasts(values: Column) -> Floats:
    """A number, or the indicators of a factor's levels: shape (c, N)."""
    if not isinstance(values, pd.Categorical):
        return np.where(np.isnan(values), np.nanmean(values), values)[None]
    levels = np.unique(values.codes[values.codes >= 0])
    shown = levels[int(len(levels) == 2) :] if len(levels) <= MOST_LEVELS else levels[:0]
    return np.asarray(values.codes == shown[:, None], float)


def _deviates(x: Floats, scores: Floats, group: Ints, cluster: Ints) -> tuple[float, float]:
    """The statistic for the slope of x, and the same corrected for its skewness."""
    centred = x - averages(x, group)[group]
    if not np.abs(centred).max() > _CONSTANT * np.abs(x).max():
        return np.nan, np.nan
    cell = ranks(group, cluster)
    of_cells = np.bincount(cell, centred * scores)
    owner = group[np.unique(cell, return_index=True)[1]]
    sums, squares, fourths = (np.bincount(owner, of_cells**power) for power in (1, 2, 4))
    plain = (sums**2 - squares).sum() / np.sqrt(2 * (squares**2 - fourths).sum())
    skewness = np.sqrt(8) * (squares**3).sum() / (squares**2).sum() ** 1.5
    return plain, float(np.sign(plain) * unskewed(plain, skewness))


def evidence(design: Design, sample: Sample, phi: Floats) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence for each slope that the mean's spanning terms lack."""
    terms = zip(design.encoder.random, sample.random.terms if sample.random else (), strict=True)
    groups = {
        term.formula.group: loadings.codes(sample.cluster)
        for term, loadings in terms
        if term.part == "mean" and loadings.spans
    }
    if not groups:
        return
    remedies = Remedies(design)
    scores = _row_scores(sample, phi)
    labels = design.usage.labels
    for group, codes in groups.items():
        present = [term.effects for term in design.formulas["mean"].random if term.group == group]
        for name, values in sample.columns.items():
            only_groups = name in labels and name not in design.usage.valued
            if only_groups or any(name in effects.covariates for effects in present):
                continue
            test = partial(_deviates, scores=scores, group=codes, cluster=sample.cluster)
            coded = name in labels and isinstance(values, np.ndarray)
            contrasts = _contrasts(as_levels(values) if coded else values)
            deviates = np.reshape([test(x) for x in contrasts], (-1, 2))
            code = f"C({names.token(name)})" if coded else names.token(name)
            yield (
                random_slope(name, code, group, remedies, lambda: np.empty(0)),
                Evidence(*deviates.T),
            )
