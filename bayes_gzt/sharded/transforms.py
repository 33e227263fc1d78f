"""What each transform and summary would learn from all the values, from sums and quantiles."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.language import r_functions, smooth
from ..design.language.functions import FUNCTIONS, SUMMARIES
from ..design.language.operators import Value
from .tallies import ShardedValues

type Options = Mapping[str, Value]

TRANSFORMS = ("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc", "s")


class StateRequest(NamedTuple):
    """A call that learns, without its data."""

    label: str  # of its term
    name: str  # such as "poly", "sd", "np.std", or ".std" for the method
    args: tuple[Value, ...]
    kwargs: dict[str, Value]
    rounding: Mapping[str, float]  # on pairs, the error in the values of each pair term


def name_of(function: Value) -> str | None:
    """Which of the functions that can be learnt this is, if any."""
    if isinstance(getattr(function, "__self__", None), pd.Series):
        return f".{function.__name__}" if function.__name__ in SUMMARIES else None
    known = {name: FUNCTIONS[name] for name in (*TRANSFORMS, *r_functions.SUMMARIES)}
    known |= {f"np.{name}": getattr(np, name) for name in SUMMARIES}
    return next((name for name, other in known.items() if function is other), None)


def _scale(x: ShardedValues, center: Value, scale: Value, ddof: float) -> dict[str, Value]:
    middle = (x.mean if center else None) if isinstance(center, bool) else float(center)
    spread = None if isinstance(scale, bool) else float(scale)
    if scale is True:
        spread = float(np.sqrt(x.variance(ddof, middle or 0.0)))
    return {"ddof": ddof, "center": middle, "scale": spread}


def _poly(x: ShardedValues, degree: int) -> dict[str, Value]:
    """The three-term recurrence, a degree at a time."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}

    def moments(values: Floats) -> Floats:
        earlier, last = 0 * values, 1 + 0 * values
        for k in alpha:
            fall = norms[k] / norms[k - 1] if k else 0.0
            earlier, last = last, (values - alpha[k]) * last - fall * earlier
        return np.array([last**2, values * last**2])

    for k in range(degree + 1):
        norm, first = x.sum(moments)
        norms[k] = norm
        alpha[k] = first / norm
    return {"alpha": alpha, "norms2": norms}


def _basis(name: str, options: Options, state: dict[str, Value], values: Floats) -> Floats:
    return np.array(list(FUNCTIONS[name](values, **options, _state=state).values()))


def _spline(x: ShardedValues, name: str, options: Options) -> dict[str, Value]:
    """The state that made-up values give, with the true knots and constraint put in."""
    function = FUNCTIONS[name]
    state: dict[str, Value] = {}
    given = (options["lower_bound"], options["upper_bound"])
    low, high = (
        float(extreme if bound is None else bound)
        for bound, extreme in zip(given, x.range, strict=True)
    )
    function(np.linspace(low, high, 1000), **options, _state=state)
    ends = options["degree"] + 1 if name == "bs" else 1
    beyond = options["extrapolation"]
    if options["df"]:
        inside = x if name == "bs" and beyond == "extend" else x.within(low, high)
        inside = inside if name == "bs" else inside.distinct()
        shares = np.linspace(0, 1, len(state["knots"]) - 2 * ends + 2)[1:-1]
        state["knots"][ends:-ends] = inside.quantiles(shares).tolist()
    if isinstance(options.get("constraints"), str):
        free = state | {"constraints": None}
        plain = {**options, "extrapolation": "clip" if beyond == "clip" else "extend"}
        state["constraints"] = x.sum(partial(_basis, name, plain, free))[None] / x.count
    return state


def _smooth(x: ShardedValues, k: int = smooth.KNOTS) -> dict[str, Value]:
    distinct = x.distinct()
    knots = distinct.quantiles(smooth.knot_shares(k, int(distinct.count)))
    return {"spline": smooth.Spline.of(knots, x.moments(partial(smooth.raw_columns, knots)))}


def _transform(x: ShardedValues, request: StateRequest) -> dict[str, Value]:
    if request.name == "s":
        return _smooth(x, *request.args, **request.kwargs)
    bound = inspect.signature(FUNCTIONS[request.name]).bind(None, *request.args, **request.kwargs)
    bound.apply_defaults()
    options = {k: v for k, v in list(bound.arguments.items())[1:] if not k.startswith("_")}
    match request.name:
        case "center":
            return _scale(x, True, False, 1)
        case "scale" | "standardize":
            return _scale(x, *options.values())
        case "poly":
            return {} if options["raw"] else _poly(x, options["degree"])
    return _spline(x, request.name, options)


def _summary(x: ShardedValues, request: StateRequest) -> Value:
    def variance(*, ddof: float = not request.name.startswith("np.")) -> float:
        return x.variance(ddof)

    def quantile(q: Value = 0.5, probs: Value = None) -> Value:
        shares = np.asarray(q if probs is None else probs, float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise TypeError("quantiles must lie between 0 and 1")
        return x.quantiles(shares)[()]

    rules: dict[str, Callable[..., Value]] = {
        "min": lambda *more: min([x.range[0], *more]),
        "max": lambda *more: max([x.range[1], *more]),
        "sum": lambda: x.sum(np.asarray)[()],
        "mean": lambda: x.mean,
        "median": lambda: quantile(),
        "quantile": quantile,
        "var": variance,
        **dict.fromkeys(("sd", "std"), lambda **options: np.sqrt(variance(**options))),
    }
    if request.args and request.name.endswith((".min", ".max")):
        raise TypeError("it takes no axis")
    return rules[request.name.rpartition(".")[2]](*request.args, **request.kwargs)


def learnt(x: ShardedValues, request: StateRequest) -> Value:
    """A transform's state, or a summary's value."""
    with np.errstate(all="ignore"):
        return _transform(x, request) if request.name in TRANSFORMS else _summary(x, request)
