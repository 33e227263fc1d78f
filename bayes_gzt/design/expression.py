"""Running the code of one factor, with what it learnt from the training data."""

import ast
import numbers
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..errors import listed
from ..io.strays import MOST_NUMERIC_LEVELS, has_strays, number_like
from . import names
from .columns import as_levels
from .functions import FUNCTIONS, SUMMARIES, Coded, is_elementwise, unknown_code

# Pairs are repeated by their weight to learn knots and centres; past this many, in proportion.
_MOST_REPEATED = 5_000_000


class Scope(NamedTuple):
    """The rows, or pairs, that code is run on."""

    values: Mapping[str, Any]  # by token
    size: int
    locate: Callable[[int], str]  # names one of them
    free_text: frozenset[str] = frozenset()  # the tokens that hold undeclared text
    weights: Floats | None = None  # how many pairs each stands for

    def take(self, chosen: Ints) -> "Scope":
        """Some of the rows."""
        values = {
            name: {k: v[chosen] for k, v in value.items()}
            if isinstance(value, dict)
            else value[chosen]
            for name, value in self.values.items()
        }
        return Scope(values, len(chosen), lambda i: self.locate(int(chosen[i])), self.free_text)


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


def is_labels(values: Any) -> bool:
    """Whether computed values are labels rather than numbers."""
    return isinstance(values, Coded) or getattr(getattr(values, "dtype", 0), "kind", "") in set(
        "OUST"
    )


def as_numbers(values: Any, label: str, scope: Scope, code: str = "") -> Floats:
    """One finite number for each row, or an error that names the row at fault."""
    if is_labels(values):
        levels = as_levels(values.values if isinstance(values, Coded) else values)
        if levels.categories.dtype.kind not in "iufb":
            check_not_numbers(levels, names.shown(code) or label, scope)
            raise ValueError(
                f"{label} needs numbers, but has labels such as {listed(levels.categories, 3)}. "
                "Convert them to numbers or dates."
            )
        values = np.asarray(levels)
    out = np.asarray(values, dtype=float)
    if out.ndim == 0:
        out = np.full(scope.size, out)
    if out.shape != (scope.size,):
        raise ValueError(f"{label} must give one value for each row, but has shape {out.shape}.")
    check_finite(out, label, scope)
    return out


def check_finite(values: Floats, label: str, scope: Scope) -> None:
    """Name the first row at which a term is infinite or undefined."""
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        value = "undefined" if np.isnan(values[bad[0]]) else str(values[bad[0]])
        others = f" and {len(bad) - 1} more" if len(bad) > 1 else ""
        remedy = "Correct or remove those values, or change the term."
        if "gap(" in label and "log" in label:
            remedy = "Tied values have a gap of 0; try log1p(gap(x))."
        raise ValueError(f"{label} is {value} at {scope.locate(int(bad[0]))}{others}. {remedy}")


def check_not_numbers(values: Any, column: str, scope: Scope) -> None:
    """Refuse text that is really numbers, naming the value that kept it from being read so."""
    levels = as_levels(values)
    texts = [str(level) for level in levels.categories]
    numeric = number_like(texts)
    if has_strays(numeric, np.bincount(levels.codes[levels.codes >= 0], minlength=len(texts))):
        row = int(np.flatnonzero(~numeric[levels.codes])[0])
        raise ValueError(
            f"Column {column!r} holds numbers, but {scope.locate(row)} has {levels[row]!r}. "
            "Correct it or make it missing; if the values are labels, write "
            f"C({names.quoted(column)})."
        )
    dated = all(re.match(r"\d{1,4}[-/]\d{1,2}[-/]\d{2,4}\b", text) for text in texts)
    if (numeric.all() or dated) and len(texts) > MOST_NUMERIC_LEVELS:
        kind = "dates" if dated else "numbers"
        raise ValueError(
            f"Column {column!r} holds {kind} stored as text, such as {listed(texts, 3)}. Convert "
            f"it to {kind}; if the values are labels, write C({names.quoted(column)})."
        )


def complete_levels(values: Any, label: str, scope: Scope) -> pd.Categorical:
    """Values as labels, none of them missing."""
    found = as_levels(values)
    if (found.codes < 0).any():
        raise ValueError(f"{label} has no value at {scope.locate(int(np.argmin(found.codes)))}.")
    return found


def known_levels(values: Any, levels: pd.Index, label: str, scope: Scope) -> pd.Categorical:
    """Values as labels with the levels of the training data."""
    found = complete_levels(values, label, scope)
    places = levels.get_indexer(found.categories)
    if (places < 0).any():  # a file may give "3" where the training frame had 3
        places = pd.Index(map(str, levels)).get_indexer(pd.Index(map(str, found.categories)))
    codes = places[found.codes]
    if (codes < 0).any():
        row = int(np.argmin(codes))
        raise ValueError(
            f"{label} has the level {str(found[row])!r} at {scope.locate(row)}, which the model "
            f"has not seen. Its levels are {listed(levels)}."
        )
    return pd.Categorical.from_codes(codes, levels)
