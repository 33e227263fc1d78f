"""The functions that a formula may call, and which of them are safe to run from a file."""

import ast
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

PAIR_FUNCTIONS = (
    *("same", "within", "pair", "gap", "avg", "both"),
    *("distance", "diff", "cluster_size"),
)


class Coded(NamedTuple):
    """What `C(values, contrasts, levels=)` asks for."""

    values: Any
    contrasts: Any = None
    levels: Any = None


_ELEMENTWISE = {
    "I": TRANSFORMS["I"],
    "C": Coded,
    "abs": np.abs,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")},
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos")},
}

# formulaic's `lag` is left out because it depends on the order of the rows.
_FROM_FORMULAIC = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

FUNCTIONS: dict[str, Any] = {
    **_ELEMENTWISE,
    **{name: TRANSFORMS[name] for name in (*_FROM_FORMULAIC, *_CONTRASTS)},
    "np": np,
    "float": float,
    "int": int,
}

SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile"}
_METHODS = SUMMARIES | {"abs", "astype", "between", "clip", "isin", "round"}
_UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_ATTRIBUTES = {
    "np": _UFUNCS | SUMMARIES | {"pi", "e", "where", "clip", "round", "isin"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS", "custom"},
}
_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Dict),
)


def unknown_code(tree: ast.AST, extra: Collection[str] = ()) -> ast.AST | None:
    """The first piece of an expression that is not arithmetic or a call of a known function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            owner = node.value.id if isinstance(node.value, ast.Name) else ""
            if node.attr not in _ATTRIBUTES.get(owner, _METHODS):
                return node
        elif not isinstance(node, _PLAIN_NODES):
            return node
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            name = node.func.id if isinstance(node.func, ast.Name) else ""
            if name not in (*FUNCTIONS, *PAIR_FUNCTIONS, *extra):
                return node
    return None


def is_elementwise(tree: ast.AST) -> bool:
    """Whether an expression plainly treats each row alone, and so has nothing to learn."""
    calls = (ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call))
    return all(name in _ELEMENTWISE or name.removeprefix("np.") in _UFUNCS for name in calls)
