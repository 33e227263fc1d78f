"""Whether every name in a formula is a column, or a function that belongs there."""

import ast
import keyword
from collections.abc import Collection

from ...runtime.errors import suggestion
from ...structures import STRUCTURES
from . import names, other_packages
from .functions import FUNCTIONS, PAIR_FUNCTIONS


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
        _check_name(part, factor, False, columns, namespace)
    try:
        nodes = list(ast.walk(ast.parse(factor, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f"Cannot read {names.shown(factor)!r} in the {part} formula. "
            f"{suggestion(names.shown(factor), columns)} A name with symbols needs `backticks`."
        ) from None
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in sorted(nodes, key=lambda node: node not in called):
        if isinstance(node, ast.Name):
            bare = factor == node.id
            _check_name(part, node.id, node in called, columns, namespace, bare)


def _check_name(
    part: str,
    name: str,
    called: bool,
    columns: Collection[str],
    namespace: Collection[str],
    bare: bool = True,
) -> None:
    if names.column_of(name) or (not bare and (name in namespace or name in FUNCTIONS)):
        return
    if not called:
        hint = suggestion(name, columns)
        if name == "NA":
            hint = "Make the values missing in the data instead."
        raise ValueError(f"The {part} formula uses {name!r}, which is not a column. {hint}")
    if name in STRUCTURES:
        raise ValueError(
            f"{name}() is a structure, so it must be a term of its own in the correlation formula. "
            f"For parameters that differ between groups, write {name}(..., by=group)."
        )
    if name not in PAIR_FUNCTIONS:
        paired = (*PAIR_FUNCTIONS, *STRUCTURES) if part == "correlation" else ()
        known = [*paired, *FUNCTIONS, *namespace]
        hint = other_packages.FUNCTIONS.get(name) or suggestion(name, known)
        raise ValueError(
            f"The {part} formula calls {name}(), which is not a known function. {hint} "
            "Pass functions of your own in namespace=."
        )
    if part == "structure":
        raise ValueError(f"A structure takes columns, not pair terms: write x for {name}(x).")
    if part != "correlation":
        raise ValueError(f"{name}() compares two rows, so it belongs in the correlation formula.")
