"""The weights that each contrast gives to the levels of a factor."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...runtime.errors import choose, listed, suggestion
from .grid_axes import place_of

type Kind = Literal["control", "pairwise"] | Mapping[Any, Any]


def level_name(level: object) -> str:
    """A level, or a combination of the levels of several factors."""
    return " ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _place(level: object, levels: Sequence[object]) -> int:
    texts = [level_name(known) for known in levels]
    place = place_of(level, levels)
    place = place_of(level_name(level), texts) if place is None else place
    if place is None:
        name = level_name(level)
        raise ValueError(f"The means have no level {name!r}. {suggestion(name, texts)}")
    return place


def _custom(name: Hashable, given: Any, levels: Sequence[object]) -> Floats:
    named = isinstance(given, Mapping | pd.Series)
    values = [w for _, w in given.items()] if named else np.ravel(np.asarray(given, object))
    if not all(isinstance(w, numbers.Real) and np.isfinite(float(w)) for w in values):
        raise ValueError(f"The weights of the contrast {name!r} must be finite numbers.")
    if not named and len(values) != len(levels):
        raise ValueError(
            f"The contrast {name!r} needs {len(levels)} weights, for "
            f"{listed(map(level_name, levels))} in turn, or a dict from levels to weights."
        )
    places = [_place(level, levels) for level, _ in given.items()] if named else range(len(levels))
    weights = np.zeros(len(levels))
    np.add.at(weights, list(places), np.array(values, float))
    if not weights.any():
        raise ValueError(f"The contrast {name!r} has no weight other than zero.")
    return weights


def is_positional(kind: Kind) -> bool:
    """Whether some contrast is a list of weights, whose meaning depends on the levels' order."""
    lists = kind.values() if isinstance(kind, Mapping) else ()
    return any(isinstance(weights, Sequence | np.ndarray) for weights in lists)


def _written(weights: Floats, levels: Sequence[object], ratio: bool) -> str:
    """The name of a contrast, such as `high - placebo` or `high / placebo`."""
    text = "1" if ratio and weights.max() <= 0 else ""
    for j in sorted(np.flatnonzero(weights).tolist(), key=lambda j: weights[j] < 0):
        name = level_name(levels[j])
        size = abs(weights[j])
        negative = bool(weights[j] < 0)
        if size != 1:
            name = f"{name}^{size:.4g}" if ratio else f"{size:.4g} {name}"
        plus, minus = ("*", "/") if ratio else ("+", "-")
        if text:
            text += f" {minus if negative else plus} {name}"
        else:
            text = f"-{name}" if negative else name
    return text


def contrast_weights(
    kind: Kind, levels: Sequence[object], control: object, ratio: bool
) -> tuple[list[Hashable], Floats]:
    """The name of each contrast, and its weights (contrasts, levels)."""
    if not isinstance(kind, str | Mapping):
        raise TypeError(f'kind must be "control", "pairwise" or a dict of weights, not {kind!r}.')
    if control is not None and kind != "control":
        raise ValueError('control belongs to contrasts of the kind "control"; leave it out.')
    unit = np.eye(len(levels))
    if isinstance(kind, Mapping):
        if not kind:
            raise ValueError("The dict of weights is empty; give at least one contrast.")
        if any(pd.api.types.is_list_like(weights) for weights in kind.values()):
            return list(kind), np.array([_custom(*named, levels) for named in kind.items()])
        rows = [_custom("given", kind, levels)]
    elif choose("kind of contrast", kind, ("control", "pairwise")) == "pairwise":
        rows = [a - b for a, b in combinations(unit, 2)]
    else:
        base = 0 if control is None else _place(control, levels)
        rows = list(np.delete(unit, base, 0) - unit[base])
    if not rows:
        raise ValueError(f"The means have only the level {listed(levels)}, so nothing to compare.")
    return [_written(row, levels, ratio) for row in rows], np.array(rows)
