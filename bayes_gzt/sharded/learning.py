"""Learning the states of `scale`, `poly`, splines and summaries from the whole table.

Each round runs the formulas on every piece as far as the first call that has no state yet, and
keeps that call's argument on the workers. So `poly(scale(x), 2)` takes two rounds.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from operator import attrgetter
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..design.design import Design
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


def _refuse(label: str) -> NoReturn:
    raise ValueError(
        f"{label} cannot be learned across shards: it takes from other rows something that Dask "
        "cannot add up. Compute it as a column of the frame first, or use scale, center, poly, bs, "
        "cr, cc, or the mean, sd, var, min, max, sum, median or quantile of one numeric column."
    )


class _MissingState(Warning):
    """Raised at a call with no state. It is a warning, since expressions let those through."""

    def __init__(self, key: Key, label: str, request: StateRequest, tally: Tally) -> None:
        self.key = key
        self.label = label
        self.request = request
        self.tally = tally


def _has_rows(value: Value) -> bool:
    return isinstance(value, pd.Series | dict) or np.ndim(value) > 1 or _is_long(value)


def _is_long(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 100


class KnownStates(NamedTuple):
    """Gives each call of a transform or a summary the state learnt from the whole table.

    It follows the protocol `Teacher`. While `asking`, a call with no state stops its expression.
    """

    states: States
    asking: bool = False

    def state(self, call: Call) -> Value | None:
        key = (call.label if call.label.startswith(_ON_OTHER_ROWS) else "", call.code, call.number)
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
        tally = Tally.of(as_numbers(x, call.label, call.scope) + 0.0, call.scope.weights)
        raise _MissingState(key, call.label, StateRequest(name, args[1:], call.kwargs), tally)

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

    requests: dict[Key, tuple[str, list[StateRequest]]]
    tallies: dict[Key, Tally]


def _stops(model_frame: ModelFrame) -> Iterator[_MissingState]:
    """Where each expression stops. Those of pairs wait for those of their rows."""
    stops: list[_MissingState] = []

    def run(expressions: Iterator[tuple[Value, Scope]]) -> None:
        for expression, scope in expressions:
            try:
                expression(scope)
            except _MissingState as stop:
                stops.append(stop.with_traceback(None))

    run(model_frame.of_rows())
    if model_frame.outline.learns_of_pairs and not any(stop.key[0] for stop in stops):
        with suppress(_MissingState):
            run(model_frame.of_pairs())
    return iter({stop.key: stop for stop in stops}.values())


def _ask(outline: ModelOutline, states: States, pieces: Pieces) -> _Asked:
    asked = _Asked({}, {})
    tallies: dict[Key, list[Tally]] = {}
    with taught_by(KnownStates(states, asking=True)), silenced():
        for model_frame in filter(None, map(outline.model_frame, pieces)):
            for stop in _stops(model_frame):
                asked.requests.setdefault(stop.key, (stop.label, []))[1].append(stop.request)
                tallies.setdefault(stop.key, []).append(stop.tally)
    return asked._replace(tallies={key: merged(*of_pieces) for key, of_pieces in tallies.items()})


def _tally(key: Key, asked: _Asked) -> Tally:
    return asked.tallies.get(key) or merged()


def learn(outline: ModelOutline, shards: OnWorkers) -> States:
    """The state of every call that needs one."""
    states: dict[Key, Value] = {}
    while outline.learns:
        asked = shards.map(partial(_ask, outline, dict(states)))
        requests: dict[Key, list[StateRequest]] = {}
        labels = {}
        for of_shard in asked.each(attrgetter("requests")):
            for key, (label, calls) in of_shard.items():
                requests.setdefault(key, []).extend(calls)
                labels[key] = label
        if not requests:
            break
        for key, calls in requests.items():
            if len(set(map(_plain, calls))) > 1:
                _refuse(labels[key])  # as where knots come from a function of the rows
            try:
                states[key] = transforms.learnt(
                    ShardedValues(asked.map(partial(_tally, key))), calls[0]
                )
            except (TypeError, ValueError) as error:
                reason = names.shown(str(error)).rpartition("<lambda>() ")[2]
                raise ValueError(
                    f"{labels[key]} cannot be learned across shards: {reason}"
                ) from None
    return states


def _plain(request: StateRequest) -> str:
    return repr([np.asarray(v).tolist() for v in (*request.args, *request.kwargs.values())])
