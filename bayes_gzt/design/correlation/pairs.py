"""Pair terms: from what each row holds to what each pair of rows shares."""

import ast
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Floats, Ints, ranks
from ...runtime.errors import counted, warn
from ..data.columns import Column, as_levels, sortable
from ..data.rounding import Lags, last_digits, rounding_error
from ..evaluation.expression import Context, Expression
from ..evaluation.matrix import Matrix
from ..evaluation.scope import (
    Namer,
    Scope,
    as_numbers,
    complete_levels,
    in_order,
    is_labels,
    known_levels,
    order_of,
    without_rounding,
)
from ..language import names
from ..language.formula import Formula
from ..language.functions import PAIR_FUNCTIONS, is_smooth
from ..language.r_functions import Coded

_USAGE = {
    "cluster_size": "cluster_size()",
    "diff": "diff(x, order=t)",
    "distance": "distance(x, y, ...)",
}
_MEASURES = ("gap", "avg", "distance", "diff")
# A count is too low for chance if it is below this share of what chance gives, at this p-value.
_RARE_REPEATS = (0.3, 0.1)
_FEW_REPEATS = (0.7, 1e-3)
_EVEN_COUNTS = (0.5, 1e-3)


class PairTerm:
    """One call such as `gap(x)`, or one bare column, whose kind is "column"."""

    def __init__(self, kind: str, text: str, code: list[str], context: Context) -> None:
        self.kind = kind
        self.label = f"The correlation term {names.shown(text)}"
        self.arguments = [Expression(argument, self.label, context) for argument in code]
        self.repeats = False  # whether rows of a cluster are declared to share levels
        self.stepped = False  # whether its values become levels, or are compared
        self._exact = context.old_rules
        self.lags = Lags()
        self._levels: pd.Index | None = None
        self.paired: Ints | None = None  # for `within`, the levels that some two rows share

    def on_rows(self, scope: Scope, cluster: Ints) -> list[Column]:
        """The arguments' values for each row."""
        if self.kind == "cluster_size":
            return [np.bincount(cluster)[cluster] * 1.0]
        if self.kind in ("gap", "avg", "both", "distance"):
            numbers = [argument.numbers(scope) for argument in self.arguments]
            if self.kind == "both" and not np.isin(numbers[0], (0, 1)).all():
                raise ValueError(f"{self.label} needs true or false, or 0 or 1, as in both(x > 5).")
            return list(numbers)
        values = self.arguments[-1](scope)
        values = values.values if isinstance(values, Coded) else values
        if self.kind == "diff":
            return [self.arguments[0].numbers(scope), self._order(values, scope)]
        if self.kind == "column":
            self._check_constant(values, scope, cluster)
            return [values]
        if np.shape(values) != (scope.size,):
            raise ValueError(f"{self.label} must give one value for each row.")
        if not self._exact:
            values = without_rounding(values, self._levels)
        if self.kind == "same":
            return [complete_levels(values, self.label, scope)]
        if self._levels is None:
            self._levels = as_levels(values).categories
        return [known_levels(values, self._levels, self.label, scope)]

    def on_pairs(self, rows: list[Any], a: Ints, b: Ints, locate: Namer) -> Any:
        """The term's value for the pairs of rows a and b."""
        values = self._computed(rows, a, b, locate)
        if self.kind not in _MEASURES or self._exact:
            return values
        columns = rows[:1] if self.kind == "diff" else rows
        if self.stepped:
            return self.lags(values, max(map(rounding_error, columns)))
        values[np.abs(values) <= max(map(last_digits, columns))] = 0
        return values

    def _computed(self, rows: list[Any], a: Ints, b: Ints, locate: Namer) -> Any:
        x = rows[0]
        match self.kind:
            case "column" | "cluster_size":
                return x[a]
            case "same":
                return (x.codes[a] == x.codes[b]) * 1.0
            case "gap":
                return np.abs(x[a] - x[b])
            case "avg":
                return (x[a] + x[b]) / 2
            case "both":
                return x[a] * x[b]
            case "distance":
                return np.sqrt(sum((axis[a] - axis[b]) ** 2 for axis in rows))
            case "diff":
                direction = np.sign(rows[1][a] - rows[1][b])
                if not direction.all():
                    tied = locate(int(np.argmin(np.abs(direction))))
                    raise ValueError(
                        f"{self.label} cannot tell which is later of {tied}: they are tied in "
                        "order=. Break the tie, or use gap()."
                    )
                return direction * (x[a] - x[b])
            case "within":
                return self._within(x, np.where(x.codes[a] == x.codes[b], x.codes[a], -1), locate)
        levels = x.categories
        first, second = np.sort([x.codes[a], x.codes[b]], 0).astype(np.int64)
        cells, codes = np.unique(first * len(levels) + second, return_inverse=True)
        texts = [str(level) for level in levels]
        labels = [f"{texts[i // len(levels)]},{texts[i % len(levels)]}" for i in cells]
        return pd.Categorical.from_codes(codes, pd.Index(labels))

    def _within(self, x: pd.Categorical, shared: Ints, locate: Namer) -> Any:
        if self.paired is None:
            self.paired = np.unique(shared[shared >= 0])
        unseen = np.flatnonzero((shared >= 0) & ~np.isin(shared, self.paired))
        if len(unseen):
            raise ValueError(
                f"{self.label} has no coefficient for the level "
                f"{str(x.categories[shared[unseen[0]]])!r} of {locate(int(unseen[0]))}: no two "
                "rows shared it in the training data."
            )
        columns = {x.categories[code]: (shared == code) * 1.0 for code in self.paired}
        return columns or {"": np.zeros(len(shared))}

    def _order(self, values: Any, scope: Scope) -> Floats:
        code = self.arguments[1].code
        labels = as_levels(values) if is_labels(values) else None
        if labels is not None and (labels.ordered or order_of(code, labels.categories, scope)):
            levels = in_order(labels.categories, True, code, self.label, scope)
            return labels.reorder_categories(levels).codes * 1.0
        order = as_numbers(values, self.label, scope, code)
        return order if self._exact else without_rounding(order)

    def _check_constant(self, values: Column, scope: Scope, cluster: Ints) -> None:
        keys = sortable(values)
        first_value = np.empty(cluster.max() + 1, keys.dtype)
        first_value[cluster[::-1]] = keys[::-1]
        varies = keys != first_value[cluster]
        if varies.any():
            name = names.written(self.arguments[0].code)
            terms = ("same", "within", "pair") if is_labels(values) else ("gap", "avg", "same")
            raise ValueError(
                f"The correlation formula describes pairs of rows, but {name} varies within the "
                f"cluster of {scope.locate(int(np.argmax(varies)))}. Use a pair term: "
                f"{', '.join(f'{term}({name})' for term in terms)}."
            )


class _Extractor(ast.NodeTransformer):
    """Replaces pair terms and bare columns by names, and collects them."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.terms: dict[str, PairTerm] = {}

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if names.column_of(node.id):
            self.terms[node.id] = PairTerm("column", node.id, [node.id], self.context)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        kind = getattr(node.func, "id", "")
        if kind not in PAIR_FUNCTIONS:
            return self.generic_visit(node)
        text = ast.unparse(node)
        repeats = kind == "pair" and list(map(ast.unparse, node.keywords)) == ["repeats=True"]
        node.keywords = [] if repeats else node.keywords
        keywords = [keyword.arg for keyword in node.keywords]
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        wanted = {"cluster_size": 0, "diff": 2, "distance": max(len(arguments), 1)}.get(kind, 1)
        if len(arguments) != wanted or (keywords and (kind, keywords) != ("diff", ["order"])):
            usage = _USAGE.get(kind, f"{kind}(x)")
            raise ValueError(f"Cannot read {names.shown(text)}; write it as {usage}.")
        inner = [getattr(n, "id", "") for argument in arguments for n in ast.walk(argument)]
        if set(inner) & set(PAIR_FUNCTIONS):
            raise ValueError(
                f"{names.shown(text)} has one pair term inside another; separate them."
            )
        name = f"_pair_{text.encode().hex()}_"
        self.terms[name] = PairTerm(kind, text, list(map(ast.unparse, arguments)), self.context)
        self.terms[name].repeats = repeats
        return ast.Name(name, ast.Load())


class PairDesign:
    """The correlation formula, in two steps: features of rows, then a matrix over pairs."""

    def __init__(
        self, formula: Formula, namespace: Mapping[str, Any], logical: Collection[str] = ()
    ) -> None:
        extractor = _Extractor(Context(namespace, formula.old_rules))
        effects = [term.effects for term in formula.random]
        self.code = code = {
            factor: ast.unparse(extractor.visit(ast.parse(factor, mode="eval")))
            for factor in dict.fromkeys(f for each in (formula, *effects) for f in each.factors)
        }
        self.terms = extractor.terms
        self.matrix = Matrix(formula, namespace, logical, code)
        self.random = [Matrix(each, namespace, logical, code) for each in effects]
        stepped = " ".join(c for c in code.values() if not is_smooth(ast.parse(c), namespace))
        for name, term in self.terms.items():
            term.stepped = name in stepped

    def check_repeats(
        self, scope: Scope, cluster: Ints, frame: Callable[[], pd.DataFrame], name: Namer
    ) -> None:
        """Warn of a visit that occurs twice in a cluster. `frame` gives the scope's whole rows."""
        for key, term in self.terms.items():
            if term.kind == "pair" and not term.repeats:
                apart = [sortable(same.on_rows(scope, cluster)[0]) for same in self._beside(key)]
                _check_repeats(term, scope, cluster, apart, frame, name)

    def _beside(self, key: str) -> list[PairTerm]:
        """The `same()` terms that multiply a pair term. Its levels may repeat across theirs."""
        formulas = [matrix.formula for matrix in (self.matrix, *self.random)]
        terms = [term for formula in formulas for term in formula.terms]
        terms += [term for shared in self.matrix.formula.shared for term in shared.terms]
        products = [" ".join(self.code[factor] for factor in term) for term in terms]
        code = " ".join(product for product in products if key in product)
        return [term for other, term in self.terms.items() if term.kind == "same" and other in code]

    def check_for_schedule(self, scope: Scope, cluster: Ints) -> None:
        """Refuse the terms that no values at missed visits could mend."""
        for term in self.terms.values():
            if term.kind == "column":
                term.on_rows(scope, cluster)
            elif term.kind == "cluster_size":
                raise ValueError(
                    f"{term.label} is constant under visits=, where every cluster has the size of "
                    "the schedule. Remove it, or compute the number of visits made as a column."
                )

    def on_rows(self, scope: Scope, cluster: Ints) -> dict[str, list[Column]]:
        """The arguments of each pair term, for each row."""
        return {name: term.on_rows(scope, cluster) for name, term in self.terms.items()}

    def on_pairs(
        self, scope: Scope, rows: Mapping[str, list[Column]], a: Ints, b: Ints, weights: Floats
    ) -> Scope:
        """The value of each pair term, for the pairs of rows a and b."""
        locate = partial(scope.locate_pair, a, b)
        values = {
            name: term.on_pairs(rows[name], a, b, locate) for name, term in self.terms.items()
        }
        rounding = {name: term.lags.slack for name, term in self.terms.items() if term.lags.slack}
        return Scope(values, len(a), locate, scope.free_text, weights, rounding, scope.orders)

    def columns(self, pairs: Scope) -> Floats:
        """The matrix (columns, pairs), from what `on_pairs` gives; those of random terms last."""
        for term in self.terms.values():
            if term.paired is not None and not len(term.paired):
                raise ValueError(f"{term.label} is zero: no two rows of a cluster share a level.")
        self.matrix.check_estimable(pairs)
        fixed = self.matrix(pairs)
        return np.vstack([fixed, *(m(pairs) for m in self.random)]) if self.random else fixed


def _check_repeats(
    term: PairTerm,
    scope: Scope,
    cluster: Ints,
    apart: list[Floats | Ints],
    frame: Callable[[], pd.DataFrame],
    name: Namer,
) -> None:
    """Warn of repeated levels, unless the levels are plainly kinds of row rather than visits.

    Rows that differ in one of the columns `apart` are no repeats.
    """
    levels = as_levels(term.on_rows(scope, cluster)[0])
    codes = levels.codes.astype(np.int64)
    unit = ranks(cluster, *apart)
    cell = ranks(unit, codes)
    counts = np.bincount(cell)
    if counts.max() == 1:
        return
    column = _separating_column(frame(), cell, int(counts.max()))
    if column is None and _scattered(unit, codes, counts[cell]):
        return
    repeated = counts[cell] > 1
    first, second = np.flatnonzero(cell == cell[repeated].min())[:2].tolist()
    clusters = len(np.unique(cluster[repeated]))
    others = (
        f", and levels repeat in {counted(clusters - 1, 'other cluster')}" if clusters > 1 else ""
    )
    remedy = f"add {column!r} to cluster=" if column else "add the group's column to cluster="
    warn(
        f"{term.label} finds the level {str(levels[first])!r} more than once in cluster "
        f"{name(int(cluster[first]))}, at {scope.locate(first)} and {scope.locate(second)}"
        f"{others}. If a row is duplicated, remove it; if ids repeat across groups, {remedy}. If "
        "rows are meant to share a level, write pair(x, repeats=True)."
    )


def _separating_column(frame: pd.DataFrame, cell: Ints, most: int) -> str | None:
    """A column of few values that tells the repeated rows apart, as a site or an arm would."""
    for name, column in frame.items():
        try:
            codes, values = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # a column of lists, which no formula uses
            continue
        if len(values) <= 2 * most and ranks(cell, codes).max() + 1 == len(cell):
            return str(name)
    return None


def _scattered(cluster: Ints, codes: Ints, count: Ints) -> bool:
    """Whether levels repeat as often, and as unevenly, as if each row drew its own at random.

    Visits do not: a duplicate is rare, and clusters that were merged repeat every visit alike.
    `count` is the number of rows that share each row's cluster and level.
    """
    sizes = np.bincount(cluster)
    shares = np.bincount(codes) / len(codes)
    repeats = (count - 1).sum() / 2
    expected = (sizes * (sizes - 1)).sum() / 2 * (shares**2).sum()
    chi_square = (count / (sizes[cluster] * shares[codes])).sum() - len(codes)
    df = (len(sizes) - 1) * (len(shares) - 1)
    few = repeats / expected, special.pdtr(repeats, expected)
    even = (chi_square / df, special.chdtr(df, max(chi_square, 0))) if df else (1, 1)
    tests = ((few, _RARE_REPEATS), (few, _FEW_REPEATS), (even, _EVEN_COUNTS))
    return not any(share < most and p < level for (share, p), (most, level) in tests)
