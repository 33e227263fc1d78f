"""A structure's call in one standard form: its columns by position, and all else by name."""

import ast

from ...structures import STRUCTURES
from . import names

_COLUMNS = {"nothing": [], "steps": ["visit"], "visits": ["visit"], "coordinates": ["t"]}


def standard_call(code: str) -> ast.Call:
    """The parsed call, in which `arma(v, 2, 1)` has become `arma(v, p=2, q=1)`."""
    call = ast.parse(code, mode="eval").body
    assert isinstance(call, ast.Call)
    kind = STRUCTURES[ast.unparse(call.func)]
    count = len(_COLUMNS[kind.reads])
    if kind.reads == "coordinates":  # any number of them, before the plain values
        plain = sum(not names.columns_in(ast.unparse(node)) for node in call.args)
        count = max(len(call.args) - min(plain, len(kind.positional)), 1)
    if not count <= len(call.args) <= count + len(kind.positional):
        usage = ", ".join([*_COLUMNS[kind.reads], *kind.positional])
        raise ValueError(
            f"Cannot read {names.shown(code)}; write it as {kind.name}({usage}). For "
            "groups inside a cluster add within=g, and for parameters by level, by=f."
        )
    by_position = dict(zip(kind.positional, call.args[count:], strict=False))
    for keyword in call.keywords:
        if keyword.arg in by_position:
            raise ValueError(f"The structure {names.shown(code)} is given {keyword.arg} twice.")
    named = [ast.keyword(name, value) for name, value in by_position.items()]
    return ast.Call(call.func, call.args[:count], [*named, *call.keywords])
