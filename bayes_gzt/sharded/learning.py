"""Learning the states of `scale`, `poly`, splines, smooths and summaries from the whole table.

Each round runs the formulas on every piece as far as the first call that has no state yet, and
keeps that call's argument on the workers. So `poly(scale(x), 2)` takes two rounds.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.evaluation.expression import Expression
from ..design.evaluation.given_states import Call, taught_by
from ..design.evaluation.scope import Scope, as_numbers, is_labels
from ..design.language import names
from ..design.language.operators import Value
from ..design.spec import Spec
from ..runtime.errors import silenced
from . import transforms
from .model_frame import ModelFrame, ModelOutline
from .table import Pieces
from .tallies import ShardedValues, Tally, merged
from .transforms import StateRequest
from .workers import OnWorkers

# By the term (empty if it is computed on the observed rows), its code, and the call's number.
type Key = tuple[str, str, int]
type States = Mapping[Key, Value]

_ON_OTHER_ROWS = ("The correlation term", "The structure", "The random term (")
# A longer array among the options of a call is taken to hold a value for each row.
_MOST_CONSTANTS = 100
# A smooth counts distinct values. Different pieces give a distance that is no simple number with
# different last digits, so only these binary digits of it count.
_BITS = 40


def _refuse(label: str) -> NoReturn:
    raise ValueError(
        f"{label} cannot be learned across shards: it takes from other rows something that Dask "
        "cannot add up. Compute it as a column of the frame first, or use scale, center, poly, bs, "
        "cr, cc, s, or the mean, sd, var, min, max, sum, median or quantile of one numeric column."
    )


class _MissingState(Warning):
    """Raised at a call with no state. It is a warning, since expressions let those through."""

    def __init__(self, key: Key, request: StateRequest, tally: Tally) -> None:
        self.key = key
        self.request = request
        self.tally = tally


def _has_rows(value: Value) -> bool:
    long = isinstance(value, np.ndarray) and value.size > _MOST_CONSTANTS
    return long or isinstance(value, pd.Series | dict) or np.ndim(value) > 1


class KnownStates(NamedTuple):
    """Gives each call of a transform or a summary the state learnt from the whole table.

    It follows the protocol `Teacher`. While `asking`, a call with no state stops its expression.
    """

    states: States
    asking: bool = False

    def state(self, call: Call) -> Value | None:
        on_pairs = call.scope.weights is not None
        on_other_rows = on_pairs or call.label.startswith(_ON_OTHER_ROWS)
        key = (call.label if on_other_rows else "", call.code, call.number)
        if key in self.states:
            return deepcopy(self.states[key])
        name = transforms.name_of(call.function)
        if name is None:
            if getattr(call.function, "__is_stateful_transform__", False):
                _refuse(call.label)
            return None
        args = (call.function.__self__, *call.args) if name.startswith(".") else call.args
        if args and name.endswith(("min", "max")):  # in R the column may come in any place
            args = tuple(sorted(args, key=np.ndim, reverse=True))
        if not args or (not isinstance(args[0], dict) and np.ndim(args[0]) == 0):
            return None
        if isinstance(args[0], list | tuple):  # constants
            return None
        if not self.asking or isinstance(args[0], dict) or np.ndim(args[0]) > 1:
            _refuse(call.label)
        if any(map(_has_rows, [*args[1:], *call.kwargs.values()])):
            _refuse(call.label)
        x = args[0] if is_labels(args[0]) else np.asarray(args[0], float)
        x = as_numbers(x, call.label, call.scope) + 0.0
        rounding = call.scope.rounding or {}
        if name == "s" and rounding:
            fraction, exponent = np.frexp(x)
            x = np.ldexp(np.rint(np.ldexp(fraction, _BITS)), exponent - _BITS)
        request = StateRequest(call.label, name, args[1:], call.kwargs, rounding)
        raise _MissingState(key, request, Tally.of(x, call.scope.weights))

    def refuse(self, label: str) -> None:
        _refuse(label)


def design_with(spec: Spec, data: pd.DataFrame, states: States) -> Design:
    """The design of some clusters, whose transforms have the whole table's states.

    If they include the covering sample, each term means what it would on the whole table.
    """
    with taught_by(KnownStates(states)):
        return Design(spec, data)


class _Asked(NamedTuple):
    """The calls of a shard that lack a state, and the values of their arguments."""

    requests: list[tuple[Key, StateRequest]]
    tallies: dict[Key, Tally]


def _stops(model_frame: ModelFrame) -> dict[Key, _MissingState]:
    """Where each expression stops. Those of pairs wait for those of their rows."""
    stops: dict[Key, _MissingState] = {}

    def run(expression: Expression, scope: Scope) -> None:
        try:
            expression(scope)
        except _MissingState as stop:
            stops[stop.key] = stop.with_traceback(None)

    for expression, scope in model_frame.of_rows():
        run(expression, scope)
    formulas = model_frame.outline.pair_formulas
    codes = [code for formula in formulas for code in formula.factors]
    if model_frame.outline.may_learn(codes) and not any(term for term, _, _ in stops):
        with suppress(_MissingState):
            if pairs := model_frame.pairs.scope:
                for formula in formulas:
                    for expression in model_frame.factors(formula, on_pairs=True).values():
                        run(expression, pairs)
    return stops


def _ask(outline: ModelOutline, states: States, pieces: Pieces) -> _Asked:
    with taught_by(KnownStates(states, asking=True)), silenced():
        model_frames = filter(None, map(outline.model_frame, pieces))
        stops = [stop for model_frame in model_frames for stop in _stops(model_frame).values()]
    keys = {stop.key for stop in stops}
    tallies = {key: merged(*(stop.tally for stop in stops if stop.key == key)) for key in keys}
    return _Asked([(stop.key, stop.request) for stop in stops], tallies)


def _tally(key: Key, asked: _Asked) -> Tally:
    return asked.tallies.get(key) or merged()


def _common_rounding(requests: Iterable[StateRequest]) -> dict[str, float]:
    """The greatest rounding error that any piece finds in each pair term, if a smooth needs it."""
    errors = (item for r in requests if r.name == "s" for item in r.rounding.items())
    return dict(sorted(errors))


def learn(outline: ModelOutline, shards: OnWorkers) -> States:
    """The state of every call that needs one."""
    states: dict[Key, Value] = {}
    codes = [code for formula in outline.usage.formulas.values() for code in formula.expressions]
    while outline.may_learn(codes):
        asked = shards.map(partial(_ask, outline, dict(states)))
        requests = list(chain.from_iterable(asked.each(attrgetter("requests"))))
        if not requests:
            break
        rounding = _common_rounding(request for _, request in requests)
        if rounding and not outline.rounding:  # ask again, with every piece rounding alike
            outline = replace(outline, rounding=rounding)
            continue
        for key, request in dict(requests).items():
            if any(_plain(other) != _plain(request) for same, other in requests if same == key):
                _refuse(request.label)  # as where knots come from a function of the rows
            values = ShardedValues(asked.map(partial(_tally, key)))
            try:
                states[key] = transforms.learnt(values, request)
            except (TypeError, ValueError) as error:
                reason = names.shown(str(error)).rpartition("<lambda>() ")[2]
                raise ValueError(
                    f"{request.label} cannot be learned across shards: {reason}"
                ) from None
    return states


def _plain(request: StateRequest) -> str:
    return repr([np.asarray(v).tolist() for v in (*request.args, *request.kwargs.values())])
