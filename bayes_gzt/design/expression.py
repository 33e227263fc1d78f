"""Running the code of one factor, with what it learnt from the training data."""

import ast
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from . import names
from .functions import FUNCTIONS, SUMMARIES, Coded, is_elementwise, unknown_code
from .values import Scope, as_numbers, check_finite, check_not_numbers

# Pairs are repeated by their weight to learn knots and centres; past this many, in proportion.
_MOST_REPEATED = 5_000_000


def _truth(value: Any) -> Any:
    """Zeros and ones as booleans, which is what boolean columns were before they were cleaned."""
    return (
        value.astype(bool) if isinstance(value, pd.Series) and value.isin((0, 1)).all() else value
    )


class _Numbered(ast.NodeTransformer):
    """Turns the i-th call f(...) into _call(i, f, ...), and gives `&`, `|` and `~` booleans."""

    count = 0

    def generic_visit(self, node: ast.AST) -> ast.AST:
        node = super().generic_visit(node)
        if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert):
            for side in {"left", "right", "operand"} & set(node._fields):
                setattr(
                    node, side, ast.Call(ast.Name("_truth", ast.Load()), [getattr(node, side)], [])
                )
        return node

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self.count += 1
        arguments = [ast.Constant(self.count), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)


class Expression:
    """Code that learns on its first run, and repeats itself on later ones.

    It learns the state of transforms such as `poly`, and every call that gives one number, such
    as `x.mean()`.
    """

    def __init__(self, code: str, label: str, namespace: Mapping[str, Any]) -> None:
        self.code, self.label, self._namespace = code, label, namespace
        self._tree = ast.parse(code, mode="eval")
        self._state: dict[int, Any] = {}
        self._learnt = False
        self._rowwise = True

    def __call__(self, scope: Scope) -> Any:
        if self.code in scope.values:
            return scope.values[self.code]
        if self._learnt and not self._rowwise:
            raise ValueError(
                f"{self.label} depends on other rows than its own, so it cannot be computed for "
                "new data. Add it to the data as a column instead."
            )
        if not self._learnt and scope.weights is not None and not is_elementwise(self._tree):
            share = min(1.0, _MOST_REPEATED / scope.weights.sum())
            repeats = np.ceil(scope.weights * share).astype(np.int64)
            self._run(scope.take(np.repeat(np.arange(scope.size), repeats)))
            self._learnt = True
            return self._checked(scope)
        return self._run(scope) if self._learnt else self._checked(scope)

    def _checked(self, scope: Scope) -> Any:
        """Run on the training data, and find out whether unfamiliar code treats rows alone."""
        result = self._run(scope)
        self._learnt = True
        if unknown_code(self._tree):
            some = np.arange(scope.size)[::-2]
            whole, part = _plain(result).iloc[some], _plain(self._run(scope.take(some)))
            self._rowwise = whole.shape == part.shape and all(
                np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
                if a.dtype.kind == "f"
                else np.array_equal(a, b)
                for a, b in zip(whole.to_numpy().T, part.to_numpy().T, strict=True)
            )
            if scope.weights is not None and not self._rowwise:
                raise ValueError(f"{self.label} depends on the order of the pairs; rewrite it.")
        return result

    def _call(self, scope: Scope, number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        stateful = getattr(function, "__is_stateful_transform__", False)
        # What learns from all the rows would spread one infinite value over all of them.
        if stateful or getattr(function, "__name__", "") in SUMMARIES:
            source = getattr(function, "__self__", args[0] if args else None)
            if isinstance(source, pd.Series) and source.dtype.kind == "f":
                check_finite(source.to_numpy(), self.label, scope)
        if stateful:
            return function(*args, **kwargs, _state=self._state.setdefault(number, {}))
        if number in self._state:
            return self._state[number]
        result = function(*args, **kwargs)
        if not self._learnt and isinstance(result, numbers.Number):
            self._state[number] = result
        return result

    def _run(self, scope: Scope) -> Any:
        tree = ast.fix_missing_locations(_Numbered().visit(ast.parse(self.code, mode="eval")))
        used = {name: value for name, value in scope.values.items() if name in self.code}
        series = {
            k: v if isinstance(v, dict) else pd.Series(v, copy=False) for k, v in used.items()
        }
        known = {
            **FUNCTIONS,
            **self._namespace,
            **series,
            "_call": partial(self._call, scope),
            "_truth": _truth,
            "__builtins__": {},
        }
        try:
            with np.errstate(all="ignore"):
                return eval(compile(tree, "<formula>", "eval"), known)
        except Exception as error:
            for name in scope.free_text & used.keys():
                check_not_numbers(used[name], names.shown(name), scope)
            reason = names.shown(str(error))
            raise ValueError(f"{self.label} cannot be computed: {reason}") from error

    def numbers(self, scope: Scope) -> Floats:
        """Run, expecting one finite number for each row."""
        return as_numbers(self(scope), self.label, scope, self.code)


def _plain(result: Any) -> pd.DataFrame:
    result = result.values if isinstance(result, Coded) else result
    return pd.DataFrame(getattr(result, "__wrapped__", result))
