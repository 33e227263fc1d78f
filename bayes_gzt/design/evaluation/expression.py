"""Running the code of one factor, with what it learnt from the training data."""

import ast
import numbers
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ..data.columns import sortable
from ..language import names, old_rules, operators
from ..language.functions import FUNCTIONS, SUMMARIES, call, is_elementwise, may_see_other_rows
from ..language.operators import Value
from ..language.r_functions import Coded
from .given_states import TEACHER, Call
from .scope import Scope, as_numbers, check_finite, check_not_numbers

# Pairs are repeated by their weight to learn knots and centres; past this many, in proportion.
_MOST_REPEATED = 5_000_000
# Unfamiliar code is tried on so many single rows, and on sets of at most so many.
_SINGLE_ROWS, _MOST_ROWS = 5, 2_000
# Two trials agree to within these shares of a value and of the largest one, since vectorised code
# may round a row differently in another position.
_OF_VALUE, _OF_LARGEST = 1e-9, 1e-13

_LOGIC = {ast.BitAnd: "_both", ast.BitOr: "_either", ast.Invert: "_negation"}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


class Context(NamedTuple):
    """What the meaning of a formula's code depends on, other than the data."""

    namespace: Mapping[str, Value]
    old_rules: bool = False


def _calling(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _slack(scope: Scope, values: tuple[Value, ...]) -> float | None:
    """The rounding error of any of the values that is a pair term as it stands; None for rows."""
    if scope.rounding is None:
        return None
    errors = [
        error
        for name, error in scope.rounding.items()
        for value in values
        if isinstance(value, pd.Series) and np.array_equal(value, scope.values.get(name, ()))
    ]
    return max(errors, default=0.0)


class _Rewriter(ast.NodeTransformer):
    """Turns the i-th call f(...) into _call(i, f, ...), and gives operators R's meanings."""

    def __init__(self, old: bool) -> None:
        self._old = old
        self._count = 0

    def generic_visit(self, node: ast.AST) -> ast.AST:
        node = super().generic_visit(node)
        if not isinstance(node, ast.BinOp | ast.UnaryOp):
            return node
        sides = ("left", "right") if isinstance(node, ast.BinOp) else ("operand",)
        logic = _LOGIC.get(type(node.op))
        if logic and not self._old:
            return _calling(logic, *(getattr(node, side) for side in sides))
        # A product of logical values is right as it is, and keeps its levels False and True.
        if logic or not (self._old or isinstance(node.op, ast.Mult)):
            for side in sides:
                setattr(node, side, _calling("_truth" if logic else "_number", getattr(node, side)))
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        how = _COMPARISONS.get(type(node.ops[0]))
        if self._old or how is None or len(node.ops) > 1:
            return node
        return _calling("_compare", ast.Constant(how), node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self._count += 1
        arguments = [ast.Constant(self._count), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)


class Expression:
    """Code that learns on its first run, and repeats itself on later ones.

    It learns the state of transforms such as `poly`, and every call that gives one number, such
    as `x.mean()`.
    """

    def __init__(self, code: str, label: str, context: Context) -> None:
        self.code = code
        self.label = label
        self._context = context
        self._state: dict[int, Value] = {}
        self._learnt = False
        # If the code depends on other rows: the only rows it has values for, and those values.
        self._only: tuple[Scope, Value] | None = None

    # Most code is one column, and never needs these three.
    @cached_property
    def _elementwise(self) -> bool:
        return is_elementwise(ast.parse(self.code, mode="eval"), self._context.namespace)

    @cached_property
    def _unfamiliar(self) -> bool:
        return may_see_other_rows(ast.parse(self.code, mode="eval"), self._context.namespace)

    @cached_property
    def _tree(self) -> ast.Expression:
        tree: ast.Expression = _Rewriter(self._context.old_rules).visit(
            ast.parse(self.code, mode="eval")
        )
        return ast.fix_missing_locations(tree)

    def __call__(self, scope: Scope) -> Value:
        if self.code in scope.values:
            return scope.values[self.code]
        scope = scope._replace(values={k: v for k, v in scope.values.items() if k in self.code})
        if not self._learnt:
            return self._learn(scope)
        if self._only is None:
            result = self._run(scope)
            if self._rowwise(scope, result):
                return result
        elif _same_rows(self._only[0], scope):
            return self._only[1]
        raise ValueError(
            f"{self.label} depends on other rows than its own, so it cannot be computed for new "
            "data. Add it to the data as a column instead, or use center(), scale() or mean(), "
            "which remember the training data."
        )

    def _learn(self, scope: Scope) -> Value:
        teacher = TEACHER.get()
        if scope.weights is not None and not (self._elementwise or teacher):
            share = min(1.0, _MOST_REPEATED / scope.weights.sum())
            repeats = np.ceil(scope.weights * share).astype(np.int64)
            self._run(scope.take(np.repeat(np.arange(scope.size), repeats)))
            self._learnt = True
        result = self._run(scope)
        self._learnt = True
        if not self._rowwise(scope, result):
            if teacher:
                teacher.refuse(self.label)
            if scope.weights is not None and not self._context.old_rules:
                raise ValueError(
                    f"{self.label} depends on the other pairs, or on the order of the pairs. "
                    "Rewrite it, with center(), scale() or mean() for what it takes from them."
                )
            self._only = scope, result
        return result

    def _rowwise(self, scope: Scope, result: Value) -> bool:
        return not self._unfamiliar or _treats_rows_alone(self._run, scope, result)

    def _call(
        self,
        scope: Scope,
        number: int,
        function: Value,
        /,
        *args: Value,
        **kwargs: Value,
    ) -> Value:
        """Make the call with this `number` in the code, or recall what it has learnt."""
        stateful = getattr(function, "__is_stateful_transform__", False)
        # What learns from all the rows would spread one infinite value over all of them.
        if stateful or getattr(function, "__name__", "") in SUMMARIES:
            source = getattr(function, "__self__", args[0] if args else None)
            if isinstance(source, pd.Series) and source.dtype.kind == "f":
                check_finite(source.to_numpy(), self.label, scope)
        teacher = None if self._learnt else TEACHER.get()
        if teacher:
            asked = Call(self.label, self.code, number, function, args, kwargs, scope)
            state = teacher.state(asked)
            if state is not None:
                self._state[number] = state
        if stateful:
            return function(*args, **kwargs, _state=self._state.setdefault(number, {}))
        if number in self._state:
            return self._state[number]
        if self._context.old_rules:
            result = function(*args, **kwargs)
        else:
            result = call(function, args, kwargs, _slack(scope, args))
        if not self._learnt and isinstance(result, numbers.Number):
            given = (getattr(function, "__self__", None), *args, *kwargs.values())
            if teacher and any(isinstance(value, pd.Series | np.ndarray) for value in given):
                teacher.refuse(self.label)
            self._state[number] = result
        return result

    def _run(self, scope: Scope) -> Value:
        # Unfamiliar code gets copies, since it may change its arguments in place.
        series = {
            k: v if isinstance(v, dict) else pd.Series(v, copy=self._unfamiliar)
            for k, v in scope.values.items()
        }
        known = {
            **FUNCTIONS,
            **self._context.namespace,
            **series,
            "_call": partial(self._call, scope),
            "_compare": lambda how, *sides: operators.compare(
                how, sides[0], sides[1], _slack(scope, sides)
            ),
            "_number": operators.number,
            "_both": operators.both,
            "_either": operators.either,
            "_negation": operators.negation,
            "_truth": old_rules.truth,
            "__builtins__": {},
        }
        try:
            with np.errstate(all="ignore"):
                return eval(compile(self._tree, "<formula>", "eval"), known)
        except Warning:
            raise
        except Exception as error:
            for name in scope.free_text & scope.values.keys():
                check_not_numbers(scope.values[name], names.shown(name), scope)
            reason = names.shown(str(error))
            raise ValueError(f"{self.label} cannot be computed: {reason}") from error

    @property
    def state(self) -> Value:
        """What the outermost call has learnt."""
        return self._state[max(self._state)]

    def numbers(self, scope: Scope) -> Floats:
        """Run, expecting one finite number for each row."""
        return as_numbers(self(scope), self.label, scope, self.code)


def _table(result: Value) -> pd.DataFrame:
    while isinstance(result, Coded):
        result = result.values
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return pd.DataFrame(result)
    return pd.DataFrame(np.atleast_1d(np.asarray(result)))


def _same(expected: pd.DataFrame, trial: pd.DataFrame) -> bool:
    if expected.shape != trial.shape:
        return False
    a, b = expected.to_numpy(), trial.to_numpy()
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        noise = _OF_LARGEST * np.abs(a[np.isfinite(a)] * 1.0).max(initial=0)
        return bool(np.allclose(a, b, rtol=_OF_VALUE, atol=noise, equal_nan=True))
    return bool((a.astype(str) == b.astype(str)).all())


def _trials(scope: Scope, values: pd.DataFrame) -> Iterator[Ints]:
    """Sets of rows that differ from the whole in their order, size, centre and extremes."""
    rows = np.arange(scope.size)
    yield np.roll(rows[::-1], 1)
    keys = [sortable(value) for value in scope.values.values() if not isinstance(value, dict)]
    keys.append(pd.factorize(values.iloc[:, 0], sort=values.iloc[:, 0].dtype != object)[0])
    for key in keys:
        order = np.argsort(key, kind="stable")
        for place in np.unique(np.linspace(0, scope.size - 1, _SINGLE_ROWS).astype(int)):
            yield order[place : place + 1]
        third = min(scope.size // 3 + 1, _MOST_ROWS)
        yield order[:third]
        yield order[-third:]


def _treats_rows_alone(run: Callable[[Scope], Value], scope: Scope, result: Value) -> bool:
    """Whether `run`, which gave `result` for the scope, agrees with it on some of the rows."""
    values = _table(result)
    if len(values) != scope.size or scope.size == 1:
        return True  # a constant, or a wrong shape, which is reported where it is used
    for number, chosen in enumerate(_trials(scope, values)):
        try:
            trial = _table(run(scope.take(chosen)))
        except ValueError:
            if number == 0:
                return False
            continue  # it would refuse such rows in a prediction too
        if not _same(values.iloc[chosen], trial):
            return False
    return True


def _same_rows(a: Scope, b: Scope) -> bool:
    """Whether two scopes of rows hold the same values in the same order."""
    return a.size == b.size and all(
        np.array_equal(np.asarray(value), np.asarray(b.values[name]))
        for name, value in a.values.items()
    )
