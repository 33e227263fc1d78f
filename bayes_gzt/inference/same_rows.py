"""Which rows of `given` are rows of `new`, so that no target is predicted from itself."""

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Ints, ranks
from ..design.data.columns import Column, identifiers, sortable
from ..design.evaluation.scope import without_rounding
from ..design.selection.usage import Usage
from ..runtime.errors import counted, warn


def shared_columns(new: pd.Index, given: pd.Index) -> list[str]:
    """The names that each of two frames has exactly once."""
    in_given = given.drop_duplicates(keep=False)
    return [name for name in new.drop_duplicates(keep=False) if name in in_given]


def comparable(column: pd.Series) -> Column:
    """Any column as numbers or labels, even one that no formula could use."""
    try:
        return identifiers(column)
    except (TypeError, ValueError, NotImplementedError):  # such as lists, or complex numbers
        return identifiers(column.astype(object).map(str))


def _content(new: pd.DataFrame, given: pd.DataFrame, columns: list[str]) -> Ints:
    """A code for each row of `new` and then of `given`, equal where all the columns agree."""
    codes = np.zeros(len(new) + len(given), np.int64)
    for name in columns:
        values = comparable(pd.concat([new[name], given[name]], ignore_index=True))
        codes = ranks(codes, sortable(without_rounding(values)))
    return codes


def _among(codes: Ints, targets: Flags) -> Flags:
    """Whether each row of `given` has the code of one of these rows of `new`."""
    return np.isin(codes[len(targets) :], codes[: len(targets)][targets])


def repeats(
    usage: Usage, new: pd.DataFrame, given: pd.DataFrame, placing: list[str], answered: Flags
) -> Flags:
    """The rows of `given` that are targets themselves, and so must not be placed twice.

    A row with a response is a target if its index label agrees, and every column that both frames
    have. A target whose response is blank can agree with any response. A row without a response
    stands for a target with the same cluster and covariates (`placing`), one for one.
    """
    count = len(new)
    shared = shared_columns(new.columns, given.columns)
    outcome = [name for name in shared if name in (*usage.response, *usage.known)]
    others = [name for name in shared if name not in (*outcome, *placing)]
    blank = new[outcome].reindex(columns=usage.response).isna().any(axis=1).to_numpy()
    labels = pd.factorize(new.index.to_flat_index().append(given.index.to_flat_index()))[0]

    place = _content(new, given, placing)
    but_outcome = ranks(place, _content(new, given, others))
    with_outcome = ranks(but_outcome, _content(new, given, outcome))
    same = _among(ranks(with_outcome, labels), ~blank) | _among(ranks(but_outcome, labels), blank)
    same &= answered
    if same.any():
        warn(
            f"{counted(same.sum(), 'row')} of given repeat rows of new (the same index label and "
            "values) and were set aside, so that no target sees its own response. If they are "
            "different rows, give them different labels. To predict with each group's fitted "
            "random effects, as lme4 does, pass effects=True in place of given."
        )
    copies = int((_among(with_outcome, ~blank) & answered & ~same).sum())
    if copies:
        warn(
            f"{counted(copies, 'row')} of given equal a row of new in cluster, covariates and "
            "response. If they are the same rows, remove them from given, or each target is "
            "predicted from itself; if not, leave the response out of new."
        )

    waiting = place[count:][~answered]
    turn = pd.Series(waiting).groupby(waiting).cumcount().to_numpy()
    same[~answered] = turn < np.bincount(place[:count], minlength=place.max() + 1)[waiting]
    return same
