"""A response such as log(1 + y), read as a function of one quantity in the data."""

import ast
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...design.design import Design
from ...design.evaluation.expression import Context, Expression
from ...design.evaluation.scope import Scope, is_labels
from ...design.language import functions, names, r_functions
from ...design.language.formula import called
from ..dispersion import is_binary
from .monotone import Monotone, NotMonotoneError

_SUMMARIES = {*functions.SUMMARIES, *r_functions.SUMMARIES}
# The column that stands for a quantity of several columns. No column of the data has this name.
_QUANTITY = names.token("\0")
_SEVERAL = "it has several columns, and unlike log(y / base) it is not a function of one quantity"


class Transform(NamedTuple):
    """The response is `function` of a quantity: a column, or arithmetic of several."""

    function: Monotone
    name: str  # of the quantity
    fitted: Floats  # its values in the rows that were fitted


class _Curve(Expression):
    """Code as a function of one column, with what it learnt from the fitted rows."""

    def __init__(self, code: str, context: Context, rows: Scope, column: str) -> None:
        super().__init__(code, "The response", context)
        self._rows = rows
        self._column = column
        self.written = self.numbers(rows)

    @property
    def treats_rows_alone(self) -> bool:
        """Whether a row's value would be the same among any other rows."""
        return self._only is None

    def at(self, x: Floats) -> Floats:
        """The values at x. Other columns occur only in summaries, which are already learnt."""
        used = {token: v for token, v in self._rows.values.items() if token in self.code}
        scope = self._rows._replace(values=used).take(np.zeros(len(x), np.int64))
        values = self._run(scope._replace(values={**scope.values, self._column: x}))
        return np.asarray(values, float).reshape(x.shape)


def _columns(node: ast.AST) -> set[str]:
    """The tokens whose values in a row matter to that row, as those inside mean() do not."""
    if isinstance(node, ast.Name):
        return {node.id} if names.column_of(node.id) else set()
    if called(node) in _SUMMARIES:
        return set()
    return set().union(*map(_columns, ast.iter_child_nodes(node)))


def _branches(node: ast.AST) -> list[ast.AST]:
    return [child for child in ast.iter_child_nodes(node) if _columns(child)]


def _is_arithmetic(node: ast.AST) -> bool:
    return called(node) in ("", "I") and all(map(_is_arithmetic, _branches(node)))


def _quantity(node: ast.AST) -> ast.AST | None:
    """The arithmetic that holds all the columns, less any added number: a / b in log(a / b + 1)."""
    branches = _branches(node)
    shifted = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    if len(branches) == 1 and (shifted or not _is_arithmetic(node)):
        return _quantity(branches[0])
    return node if _is_arithmetic(node) else None


def _refusal(design: Design, reason: str) -> ValueError:
    return ValueError(
        f"Means of {design.response_name} cannot be taken back to the scale of the data: {reason}. "
        'Use the scale "link"; or, for means of the response as it is written, make it a column.'
    )


def transform_of(design: Design) -> Transform | None:
    """The function in the response, or None if the response as written is what has means.

    That is so for a column, an event, a count of successes, a level, and arithmetic of several
    columns, such as a change from baseline.
    """
    formula = design.formulas["mean"]
    likelihood = design.likelihood
    code = formula.response or ""
    if not code or names.column_of(code) or design.spec.trials or likelihood.family.labels:
        return None
    if is_binary(likelihood) or np.isin(likelihood.y, (0, 1)).all():
        return None
    try:
        return _read(design, code, Context(design.spec.namespace, formula.old_rules))
    except ValueError:
        if likelihood.family.discrete:  # as in round(y), which makes the counts
            return None
        raise


def _read(design: Design, code: str, context: Context) -> Transform | None:
    """The response as a monotone function of one quantity; None if it is that quantity."""
    rows = design.scope.take(np.flatnonzero(design.selection.observed))
    tree = ast.parse(code, mode="eval").body
    columns = _columns(tree)
    if len(columns) == 1:
        inside = column = columns.pop()
    elif _is_arithmetic(tree):
        return None
    elif quantity := _quantity(tree):
        inside = ast.unparse(quantity)
        column = _QUANTITY
        code = ast.unparse(tree).replace(inside, column, 1)
        values = Expression(inside, "The response", context).numbers(rows)
        rows = rows._replace(values={**rows.values, column: values})
    else:
        raise _refusal(design, _SEVERAL)
    if is_labels(rows.values[column]):  # the code gives each label its score
        return None
    name = names.shown(inside)
    fitted = np.asarray(rows.values[column], float)
    curve = _Curve(code, context, rows, column)
    if not curve.treats_rows_alone:
        raise _refusal(design, "its value in a row depends on the other rows")
    written = curve.at(fitted)
    if not np.allclose(written, curve.written, atol=0):  # what passed for a summary is none
        raise _refusal(design, _SEVERAL)
    if np.array_equal(written, fitted):
        return None
    try:
        return Transform(Monotone(curve.at, fitted), name, fitted)
    except NotMonotoneError as error:
        raise _refusal(
            design, f"over the values of {name} {error}, so it is not strictly monotone"
        ) from None
