"""R's arithmetic, rewritten as Python with the same meaning. Columns are already tokens."""

import ast
import keyword
import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from . import names

_PIECE = re.compile(
    rf"{names.STRING}|{names.NUMBER}|[\w.]+|%(?:in|/|\*)?%|\*\*|//|<<|>>|[<>=!]=|&&|\|\||\S"
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_INFIX = {"%%": "(({}) % ({}))", "%/%": "(({}) // ({}))", "%in%": "np.isin({}, {})"}
_ARITHMETIC = {"+", "-", "*", "/", "//", "%"}
_OPERATORS = {*_COMPARISONS, *_INFIX, *_ARITHMETIC, "**", "~"}
_SEPARATORS = {",", "=", ":", *keyword.kwlist} - {"True", "False", "None"}
_WORDS = {
    **{"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"},
    **{"as.factor": "factor", "as.numeric": "as_numeric", "as.double": "as_numeric"},
    **{"as.integer": "as_integer", "as.logical": "as_logical", "as.ordered": "ordered"},
}
_REFUSED = {
    "&&": "'&&' takes single values; write '&'.",
    "||": "'||' takes single values; write '|'.",
    "#": "a formula cannot hold a comment.",
    "$": "write the column's name alone, without '$'.",
    "%*%": "write out the sum that '%*%' stands for.",
    "as.character": "write C(x) for as.character(x).",
    "as.Date": "convert dates in the data; in a formula they are days since 1970.",
    "is.na": "rows with a missing value are dropped first; add is.na(x) to the data as a column.",
}


class Group(NamedTuple):
    """What lies between two brackets."""

    opener: str
    items: list["Item"]


type Item = str | Group


def read(code: str) -> list[Item]:
    """The words and operators of some code, nested by its brackets."""
    stack = [Group("", [])]
    for piece in _PIECE.findall(code):
        if piece in _CLOSERS:
            stack.append(Group(piece, []))
        elif piece in _CLOSERS.values():
            if _CLOSERS.get(stack[-1].opener) != piece:
                raise SyntaxError(f"its {piece!r} closes nothing.")
            closed = stack.pop()
            stack[-1].items.append(closed)
        else:
            stack[-1].items.append(piece)
    if len(stack) > 1:
        raise SyntaxError(f"its {stack[-1].opener!r} is never closed.")
    return stack[0].items


def spelt(items: list[Item]) -> str:
    """Items as a message quotes them."""
    text = ""
    for before, item in pairwise(["", *items]):
        called = isinstance(item, Group) and re.fullmatch(r"[\w.]+", str(before))
        text += "" if called or item in (",", "**", ":") or before in ("**", ":") else " "
        text += item if isinstance(item, str) else _bracketed(item, spelt(item.items))
    return names.written(text.strip())


def as_python(items: list[Item], namespace: Collection[str]) -> str:
    """An expression as Python, in one standard spelling."""
    match items:
        case [str(word)] if names.column_of(word):
            return word
    try:
        tree = ast.parse(_translated(items, namespace).strip(), mode="eval")
    except SyntaxError as error:
        if error.lineno is None:
            raise
        hint = " Write a range as c(1, 2, 3), and cross terms outside the call."
        raise SyntaxError(
            f"{spelt(items)} is not an expression.{hint if ':' in spelt(items) else ''}"
        ) from None
    _check_python(tree)
    return ast.unparse(tree)


def _bracketed(group: Group, inside: str) -> str:
    return f"{group.opener}{inside}{_CLOSERS[group.opener]}"


def _translated(items: list[Item], namespace: Collection[str]) -> str:
    pieces: list[str] = []
    run: list[str] = []
    for item in items:
        if isinstance(item, Group):
            run.append(_bracketed(item, _translated(item.items, namespace)))
        elif item in _REFUSED:
            raise SyntaxError(_REFUSED[item])
        elif item in _SEPARATORS:
            pieces += [_logic(run), item]
            run = []
        else:
            run.append(item if item in namespace else _WORDS.get(item, item))
    return " ".join([*pieces, _logic(run)])


def _logic(run: list[str]) -> str:
    """In R, `|`, `&` and `!` bind more loosely than comparisons; in Python, more tightly."""
    for operator in "|&":
        if operator in run:
            place = len(run) - 1 - run[::-1].index(operator)
            if not (run[:place] and run[place + 1 :]):
                raise SyntaxError(f"{operator!r} needs a value on each side.")
            return f"({_logic(run[:place])}) {operator} ({_logic(run[place + 1 :])})"
    if run[:1] == ["~"] and _COMPARISONS & set(run):
        raise SyntaxError("use brackets to show what '~' negates, as in ~(x > 0).")
    if "!" in run:
        place = run.index("!")
        run = [*run[:place], f"(~({_logic(run[place + 1 :])}))"]
    return _infix(run)


def _infix(run: list[str]) -> str:
    """R's `%%`, `%/%` and `%in%` bind more tightly than `*`, and more loosely than a sign."""
    binary = [
        i for i in range(1, len(run)) if run[i] in _OPERATORS and run[i - 1] not in _OPERATORS
    ]
    loose = [i for i in binary if run[i] in _ARITHMETIC | _COMPARISONS]
    if loose:
        return f"{_infix(run[: loose[0]])} {run[loose[0]]} {_infix(run[loose[0] + 1 :])}"
    tight = [i for i in binary if run[i] in _INFIX]
    if tight:
        place = tight[-1]
        return _INFIX[run[place]].format(_infix(run[:place]), " ".join(run[place + 1 :]))
    return " ".join(run)


def _check_python(tree: ast.AST) -> None:
    """Refuse Python that does not act on each row of a column, or that R reads otherwise."""
    problem = ""
    match tree:
        case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            problem = "write '&', '|' and '!' for 'and', 'or' and 'not'"
        case ast.IfExp(test=test) if names.columns_in(ast.unparse(test)):
            problem = "write ifelse(test, yes, no)"
        case ast.Compare(ops=[_, _, *_]):
            problem = "join comparisons with '&', as in 1 < x & x < 2"
        case ast.Compare(ops=[ast.In() | ast.NotIn() | ast.Is() | ast.IsNot()]):
            problem = "write x %in% c(a, b), or x == a"
        case ast.Subscript(value=ast.Name(id=name), slice=place) if names.column_of(name):
            if re.fullmatch(r"-?\d+", ast.unparse(place)):
                problem = "R counts rows from 1 and Python from 0; write the value itself"
        case ast.Call(func=ast.Name(id="I"), keywords=[_, *_]):
            problem = "write '==' to compare"
    if problem and (names.columns_in(ast.unparse(tree)) or isinstance(tree, ast.Call)):
        raise SyntaxError(f"in {names.written(ast.unparse(tree))}, {problem}.")
    for child in ast.iter_child_nodes(tree):
        _check_python(child)
