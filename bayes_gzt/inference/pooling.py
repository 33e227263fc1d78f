"""Rubin's rules, for one model fitted to each of several imputed data sets."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.spec import ROW_PARTS
from ..runtime.errors import listed, silenced, warn
from .errors.uncertainty import Cov
from .fitted import Fitted, wald_table

# The rows at which two fits' columns are compared, and the share by which rounding may part them.
_COMPARED_ROWS = 200
_SAME_COLUMNS = 1e-8


class Combined(NamedTuple):
    """Some quantities, pooled."""

    estimate: Floats
    root: Floats  # (quantities, any), of their total covariance
    df: Floats
    fmi: Floats  # the fraction of missing information


def combine(estimates: Floats, roots: Sequence[Floats], dfs: Floats) -> Combined:
    """From each fit's estimates (m, q), the root (q, any) of their covariance, and df (m, q).

    The degrees of freedom are Barnard and Rubin's (1999). Those that complete data would have are
    the mean of the fits' own.
    """
    m = len(estimates)
    estimate = estimates.mean(0)
    between = (estimates - estimate).T * np.sqrt((1 + 1 / m) / (m - 1))
    root = np.hstack([*(own / np.sqrt(m) for own in roots), between])
    with np.errstate(divide="ignore", invalid="ignore"):
        missing = (between**2).sum(1) / (root**2).sum(1)
        complete = dfs.mean(0)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - missing)
        df = 1 / (missing**2 / (m - 1) + 1 / observed)
        return Combined(estimate, root, df, missing + (1 - missing) * 2 / (df + 3))


def _description(fitted: Fitted) -> dict[str, object]:
    """What must be the same in fits of one model."""
    design = fitted.design
    family = design.likelihood.family
    names = ("family", "df", "link", "cluster", "visits", "weights", "trials", "censored")
    return {
        "formulas": {part: formula.text() for part, formula in design.formulas.items()},
        **{f"{name}=": getattr(design.spec, name) for name in names},
        "hurdle=": design.spec.hurdle is None,
        "reml=": fitted.estimate.reml,
        "levels of the response": (family.event, family.labels),
        "coefficients": design.titles,
        "fixed=": [str(value) for value in fitted.estimate.fixed],
    }


def check(fits: Sequence[Fitted]) -> None:
    """Refuse anything but several converged fits of one model."""
    if len(fits) < 2:
        raise ValueError(f"pool needs fits to at least two imputed data sets; got {len(fits)}.")
    first = _description(fits[0])
    for number, fitted in enumerate(fits):
        fitted.require_convergence(f"Pooling fit {number}")
        own = _description(fitted)
        if differing := next((name for name in first if own[name] != first[name]), None):
            remedy = "Fit the same model to each data set"
            if differing in ("coefficients", "levels of the response"):
                remedy = "Each factor needs the same levels in every data set, in one order"
            raise ValueError(f"Fits 0 and {number} differ in their {differing}. {remedy}.")
    if all(np.array_equal(fitted.theta, fits[0].theta) for fitted in fits):
        warn(
            "All these fits have the same estimates, so the imputations add nothing to the errors. "
            "Was each model made from its own imputed data set?"
        )


def _unlike_columns(fits: Sequence[Fitted]) -> list[str]:
    """The coefficients, or else formulas, whose knots or centres depend on the data set."""
    first = fits[0].design
    rows = first.scope.take(first.arrangement.rows[:_COMPARED_ROWS])
    unlike = []
    for part in (part for part in ROW_PARTS if part in first.formulas):
        try:
            with silenced():
                columns = np.array([fitted.design.encoder.matrices[part](rows) for fitted in fits])
        except ValueError:  # the first fit's values lie beyond another's knots
            unlike.append(first.usage.texts[part])
            continue
        differs = np.ptp(columns, axis=0).max(1) > _SAME_COLUMNS * np.abs(columns).max((0, 2))
        unlike += compress(first.titles[first.blocks[part]], differs)
    return unlike


def table(fits: Sequence[Fitted], cov: Cov | None, level: float) -> pd.DataFrame:
    """See `Pooled.table`."""
    design = fits[0].design
    if unlike := _unlike_columns(fits):
        warn(
            f"The columns of {listed(unlike)} depend on imputed values, through their knots, "
            "centres or scales, so their coefficients mean something different in each fit. Give "
            "those as numbers in the formula, or pool means(), which do not depend on them."
        )
    tables = [fitted.table(cov, level) for fitted in fits]
    estimates, errors, dfs = (
        np.array([own[column] for own in tables]) for column in ("estimate", "se", "df")
    )
    pooled = combine(estimates, list(errors[..., None]), dfs)
    se = np.linalg.norm(pooled.root, axis=1)
    table = wald_table(pooled.estimate, se, pooled.df, level, design.index).assign(fmi=pooled.fmi)
    table.loc[~design.testable, ["statistic", "pvalue"]] = np.nan
    positive = np.zeros(len(se), bool)
    positive[design.blocks["scale"]] = True
    if random := design.likelihood.random:
        positive[design.blocks["random"]] = random.pivots
    # As in one fit's table, the interval of an sd is symmetric in its logarithm.
    centre = pooled.estimate[positive, None]
    with np.errstate(all="ignore"):
        limits = centre * np.exp(table.loc[positive, ["lower", "upper"]].to_numpy() / centre - 1)
    table.loc[positive, ["lower", "upper"]] = limits
    return table
