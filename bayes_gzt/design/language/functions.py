"""The names that a formula may use, and which of its functions are safe to run from a file."""

import ast
import keyword
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...runtime.errors import counted, suggestion
from ...structures import STRUCTURES
from . import names, operators, other_packages, r_functions, smooth
from .operators import Value
from .r_functions import Coded

PAIR_FUNCTIONS = (
    *("same", "within", "pair", "gap", "avg", "both"),
    *("distance", "diff", "cluster_size"),
)


_ELEMENTWISE = {
    "I": TRANSFORMS["I"],
    "C": Coded,
    "abs": np.abs,
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "exp2")},
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos")},
    **r_functions.ELEMENTWISE,
}

# formulaic's `lag` is left out because it depends on the order of the rows.
_FROM_FORMULAIC = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

FUNCTIONS: dict[str, Value] = {
    **_ELEMENTWISE,
    **r_functions.SUMMARIES,
    **r_functions.CONSTANTS,
    **{name: TRANSFORMS[name] for name in (*_FROM_FORMULAIC, *_CONTRASTS)},
    "s": smooth.s,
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
_SMOOTH = {"I", "abs", "exp", "log", "log1p", "log2", "log10", "sqrt", *_FROM_FORMULAIC}
# These give a logical value for logical ones; the others would compute in half precision.
_LOGICAL_UFUNCS = (
    "logical_",
    "bitwise_",
    "invert",
    "maximum",
    "minimum",
    "multiply",
    "equal",
    "not_",
)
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


def _calls(tree: ast.AST) -> list[str]:
    return [ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)]


def is_elementwise(tree: ast.AST, namespace: Collection[str]) -> bool:
    """Whether an expression plainly treats each row alone, and so has nothing to learn."""
    return all(
        name not in namespace and (name in _ELEMENTWISE or name.removeprefix("np.") in _UFUNCS)
        for name in _calls(tree)
    )


def is_smooth(tree: ast.AST, namespace: Collection[str]) -> bool:
    """Whether an expression plainly has no step at which rounding error could decide a value."""
    steps = (ast.Compare, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr, ast.Invert)
    return not any(isinstance(node, steps) for node in ast.walk(tree)) and all(
        name not in namespace and name.removeprefix("np.") in _SMOOTH for name in _calls(tree)
    )


def may_see_other_rows(tree: ast.AST, namespace: Mapping[str, Value]) -> bool:
    """Whether an expression holds anything not known to treat rows alone once it has learnt."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return (
        unknown_code(tree) is not None
        or any(not np.isscalar(namespace[name]) for name in used & namespace.keys())
        or any(isinstance(node, ast.List | ast.Tuple) for node in ast.walk(tree))
        or any(name.rpartition(".")[2] in ("isin", "quantile", "c") for name in _calls(tree))
    )


def call(
    function: Value, args: tuple[Value, ...], kwargs: dict[str, Value], slack: float | None
) -> Value:
    """Call a function, holding NumPy's and pandas' to the rules of `operators`."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, pd.Series) and function.__name__ == "isin" and len(args) == 1:
        return operators.is_in(owner, args[0], slack)
    if function is np.isin and len(args) == 2 and not kwargs:
        return operators.is_in(args[0], args[1], slack)
    if function is np.where and len(args) == 3:
        return operators.ifelse(*args)
    if isinstance(function, np.ufunc):
        if len(args) > function.nin:  # NumPy would write its result into the extra argument
            hint = " For another base, write log(x, 2)." if function is np.log else ""
            raise TypeError(f"{function.__name__}() takes {counted(function.nin, 'value')}.{hint}")
        if not function.__name__.startswith(_LOGICAL_UFUNCS):
            args = tuple(map(operators.number, args))
    return function(*args, **kwargs)


def check_response(code: str, namespace: Collection[str]) -> None:
    """Answer R's ways to write a kind of response with ours."""
    name = code.partition("(")[0]
    if name in other_packages.RESPONSES and name not in namespace:
        hint = other_packages.RESPONSES[name]
        raise ValueError(f"The response calls {name}(), which is not a known function. {hint}")


def check_factor(
    part: str, factor: str, columns: Collection[str], namespace: Collection[str]
) -> None:
    """Refuse a name that the code of a factor may not use."""
    if keyword.iskeyword(factor):
        raise _not_a_column(part, factor, columns)
    try:
        nodes = list(ast.walk(ast.parse(factor, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f"Cannot read {names.shown(factor)!r} in the {part} formula. "
            f"{suggestion(names.shown(factor), columns)} A name with symbols needs `backticks`."
        ) from None
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in sorted(nodes, key=lambda node: node not in called):
        if not isinstance(node, ast.Name) or names.column_of(node.id):
            continue
        if node.id != factor and (node.id in namespace or node.id in FUNCTIONS):
            continue
        if node not in called:
            raise _not_a_column(part, node.id, columns)
        _check_pair_function(part, node.id, namespace)


def _not_a_column(part: str, name: str, columns: Collection[str]) -> ValueError:
    hint = suggestion(name, columns)
    if name == "NA":
        hint = "Make the values missing in the data instead."
    return ValueError(f"The {part} formula uses {name!r}, which is not a column. {hint}")


def _check_pair_function(part: str, name: str, namespace: Collection[str]) -> None:
    """Refuse a call of any other function than a pair term of the correlation formula."""
    if name in STRUCTURES:
        raise ValueError(
            f"{name}() is a structure, so it must be a term of its own in the correlation formula. "
            f"For parameters that differ between groups, write {name}(..., by=group)."
        )
    if name not in PAIR_FUNCTIONS:
        paired = (*PAIR_FUNCTIONS, *STRUCTURES) if part == "correlation" else ()
        known = [*paired, *FUNCTIONS, "shrink", *namespace]
        hint = other_packages.FUNCTIONS.get(name) or suggestion(name, known)
        raise ValueError(
            f"The {part} formula calls {name}(), which is not a known function. {hint} "
            "Pass functions of your own in namespace=."
        )
    if part == "structure":
        raise ValueError(f"A structure takes columns, not pair terms: write x for {name}(x).")
    if part != "correlation":
        raise ValueError(f"{name}() compares two rows, so it belongs in the correlation formula.")
