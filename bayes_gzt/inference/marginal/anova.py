"""Tests of types I, II and III for the terms of the mean, and of the formula for zeros.

A formula's columns are regressed on a coding of our own, so nothing depends on the contrasts that
the formula chose. Satterthwaite's denominator moves a little with the basis of a hypothesis; ours
is mmrm's, which is sum-to-zero contrasts for type III, and treatment contrasts for type II. For
type I, and where cells are empty, it is lmerTest's.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import linalg

from ...core.arrays import Flags, Floats, Ints
from ...core.parameters import Block
from ...design.design import Design
from ...design.evaluation.aliasing import aliased_columns
from ...design.language import names
from ...design.language.formula import term_name
from ...design.language.terms import Term
from ...estimation.shards import shards_of
from ...likelihood.likelihood import Likelihood
from ...runtime.errors import listed, warn
from ..errors.uncertainty import Cov
from ..fitted import Fitted
from ..wald import joint_test
from .predictors import Predictors

type AnovaType = Literal[1, 2, 3, "I", "II", "III"]
type ByTerm = dict[Term, Floats]
# Maps columns (k, rows) to others whose cross-products are the ones to regress by.
type Metric = Callable[[Floats], Floats]

# Of a column's size: less than this is rounding error.
_ROUNDING = 1e-11
# Times the size of its column, a row of a hypothesis is of order 1, or is rounding error.
_DEPENDENT = 1e-6


def _subsets(factors: list[str]) -> Iterator[frozenset[str]]:
    for size in range(len(factors) + 1):
        yield from map(frozenset, combinations(factors, size))


def _crossed(left: Floats, right: Floats) -> Floats:
    return (left[None] * right[:, None]).reshape(-1, left.shape[1])


class _Coding:
    """Our columns (k, rows) for each term. The empty term is the constant."""

    def __init__(self, predictors: Predictors, codes: Mapping[str, Ints], sums: bool) -> None:
        self._numbers = predictors.numbers
        self._codes = codes
        self._sums = sums
        self._one = np.ones((1, predictors.rows.size))
        self.columns: dict[Term, Floats] = {(): self._one} if predictors.formula.intercept else {}
        taken: set[frozenset[str]] = {frozenset()}
        for term in predictors.formula.terms:
            numeric = frozenset(term) - codes.keys()
            if not numeric:
                self.columns[()] = self._one
            # A term whose margins are absent, as b is from a + a:b, answers for them too.
            labels = [factor for factor in term if factor in codes]
            margins = [s | numeric for s in _subsets(labels) if s | numeric not in taken]
            taken.update(margins)
            if len(margins) == 2 ** (len(term) - len(margins[0])):
                self.columns[term] = self._product(term, uncontrasted=frozenset(term) - margins[0])
            else:
                pieces = [tuple(factor for factor in term if factor in s) for s in margins]
                self.columns[term] = np.vstack([self._product(p, frozenset()) for p in pieces])

    def _product(self, term: Term, uncontrasted: frozenset[str]) -> Floats:
        return reduce(_crossed, (self._factor(f, f in uncontrasted) for f in term), self._one)

    def _factor(self, factor: str, uncontrasted: bool) -> Floats:
        if factor not in self._codes:
            return self._numbers[factor]
        codes = self._codes[factor]
        indicators = (codes == np.arange(codes.max() + 1)[:, None]) * 1.0
        if uncontrasted:
            return indicators
        return indicators[:-1] - indicators[-1] if self._sums else indicators[1:]

    def contains(self, larger: Term, term: Term) -> bool:
        """SAS's rule: the larger term adds factors, and no covariate."""
        return set(term) < set(larger) and set(larger) - set(term) <= self._codes.keys()

    def stacked(self, terms: Iterable[Term]) -> Floats:
        """The columns of some terms."""
        return np.vstack([self.columns[term] for term in terms])

    def aliased(self, terms: list[Term]) -> Flags:
        """Which of the columns of some terms the earlier ones explain."""
        return aliased_columns(self.stacked(terms), terms[0] == ())

    def regress(
        self, x: Floats, terms: list[Term], metric: Metric, in_turn: bool = False
    ) -> ByTerm:
        """The coefficients (k, p) of `x` on each term. Those of aliased columns are zero.

        `in_turn`, each column's is that of a regression on it and the earlier ones alone.
        """
        kept = ~self.aliased(terms)
        q, r = np.linalg.qr(metric(self.stacked(terms)[kept]).T)
        if in_turn:
            r = np.diag(np.diag(r))
        coefficients = np.zeros((len(kept), len(x)))
        coefficients[kept] = linalg.solve_triangular(r, q.T @ metric(x).T)
        ends = np.cumsum([len(self.columns[term]) for term in terms])
        return dict(zip(terms, np.split(coefficients, ends[:-1]), strict=True))

    def cells(self, term: Term) -> Floats:
        """A term's columns without contrasts: one for each cell that has rows."""
        columns = self._product(term, frozenset(term))
        return columns[columns.any(1)]


def _coding(predictors: Predictors, sums: bool) -> tuple[_Coding, bool]:
    """A coding of the terms, and whether it is free of aliased columns."""
    labels = {code: plain.codes.astype(np.int64) for code, plain in predictors.plain_labels.items()}
    flags = {code: predictors.numbers[code][0].astype(np.int64) for code in predictors.flags}
    # An indicator that picks out some cells has no second level to be crossed with the others.
    ranks = []
    for codes in (labels | flags, labels):
        coding = _Coding(predictors, codes, sums)
        aliased = coding.aliased(list(coding.columns))
        if not aliased.any():
            return coding, True
        ranks.append((~aliased).sum())
    return _Coding(predictors, labels | flags if ranks[0] == ranks[1] else labels, False), False


def _products(shard: Likelihood, part: Block) -> Floats:
    return shard.designs[part] @ shard.designs[part].T


def _over_all_rows(design: Design, part: Block, predictors: Predictors) -> Metric:
    """Where a design holds a sample, what gives its columns the whole table's cross-products."""
    shards = shards_of(design, "A test of type 1 or 2")
    if shards.in_memory:
        return _unchanged
    count = design.encoder.matrices[part].ordinary
    x = design.encoder.columns(part, predictors.rows)[:count]  # orthonormal in the sample
    root = np.linalg.cholesky(shards.sum(_products, part)[:count, :count] / shards.n_obs)
    return lambda columns: columns + columns @ x.T / x.shape[1] @ (root - np.eye(count)) @ x


def _unchanged(columns: Floats) -> Floats:
    return columns


def _size(columns: Floats) -> Floats:
    return np.sqrt(np.mean(columns**2, axis=1))


def _with_empty_cells(coding: _Coding, x: Floats) -> ByTerm:
    """SAS's type III hypotheses, which lmerTest follows, as functions of a coefficient per cell.

    A term's are estimable, involve only itself and the terms that contain it, and are orthogonal
    to those that involve the latter alone.
    """
    terms = list(coding.columns)
    cells = {term: coding.cells(term) for term in terms}
    every = np.vstack(list(cells.values()))
    functions = coding.regress(np.vstack([every, x]), terms, _unchanged)
    width = len(every)
    hypotheses = {}
    for term in filter(None, terms):
        larger = [other for other in terms if coding.contains(other, term)]
        foreign = np.repeat(
            [t not in (term, *larger) for t in terms], list(map(len, cells.values()))
        )
        size = _size(cells[term]).max(initial=0)
        units = size / _size(every[foreign])
        both = np.vstack([functions[other] for other in (term, *larger)])
        both, of_larger = (
            _cancelling(rows, rows[:, :width][:, foreign] * units)
            for rows in (both, both[len(functions[term]) :])
        )
        shares = np.linalg.lstsq(of_larger[:, :width].T, both[:, :width].T, _DEPENDENT)[0]
        hypotheses[term] = _independent((both - shares.T @ of_larger)[:, width:], size)
    return hypotheses


def _cancelling(rows: Floats, unwanted: Floats) -> Floats:
    """The combinations of some rows under which those of `unwanted` cancel."""
    if not (np.abs(unwanted) > _DEPENDENT).any():
        return rows
    vectors, singular, _ = np.linalg.svd(unwanted)
    return np.asarray(vectors[:, (singular > _DEPENDENT).sum() :].T @ rows)


def _of_ordinary_terms(design: Design, part: Block, predictors: Predictors) -> Floats:
    """What each working coefficient adds to the terms outside `s()` and `shrink()`: (p, rows)."""
    matrix = design.encoder.matrices[part]
    columns = matrix(predictors.rows)
    for term in matrix.penalised:
        columns[term.every_column] = 0
    block = design.blocks[part]
    return np.asarray(design.to_data[block, block].T @ columns)


def _hypotheses(design: Design, part: Block, kind: int) -> dict[Term, Floats]:
    """Contrasts (q, p) of a part's working coefficients, of type 1, 2 or 3."""
    predictors = Predictors(design, [design.formulas[part]])
    terms = predictors.formula.terms
    if not terms:
        return {}
    x = _of_ordinary_terms(design, part, predictors)
    coding, complete = _coding(predictors, sums=kind == 3)
    if kind == 3 and not complete:
        hypotheses = _with_empty_cells(coding, x)
        return {term: hypotheses[term] for term in terms}
    every = list(coding.columns)
    # For type 2, the terms that are fitted before each, unless that is simply all the others.
    earlier = {
        term: [other for other in every if other != term and not coding.contains(other, term)]
        for term in terms
        if kind == 2 and (not complete or any(coding.contains(other, term) for other in every))
    }
    in_turn = kind == 1 or not complete
    metric = _over_all_rows(design, part, predictors) if kind == 1 or earlier else _unchanged
    contrasts = coding.regress(x, every, metric, in_turn)
    for term, others in earlier.items():
        contrasts[term] = coding.regress(x, [*others, term], metric, in_turn)[term]
    return {term: _independent(contrasts[term], _size(coding.columns[term])) for term in terms}


def _independent(rows: Floats, sizes: Floats | float) -> Floats:
    """The linearly independent rows of a hypothesis, whose columns in the design have `sizes`.

    Custom contrasts may give a factor fewer columns than it has differences.
    """
    if not rows.size:
        return rows[:0]
    _, r, order = linalg.qr(rows.T * sizes, mode="economic", pivoting=True)
    return rows[np.sort(order[: (abs(np.diag(r)) > _DEPENDENT).sum()])]


def _test(fitted: Fitted, matrix: Floats, cov: Cov) -> tuple[float, int, float, float]:
    """One row of the table, for contrasts (q, k) of φ."""
    q = len(matrix)
    if not q:  # other terms account for all of it
        return np.nan, q, np.nan, np.nan
    unit = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    free = fitted.uncertainty.subspace.basis
    if np.linalg.matrix_rank(unit @ free, tol=_ROUNDING) < q:  # it was held with fixed=
        return np.nan, q, np.nan, np.nan
    test = joint_test(fitted, matrix, 0.0, cov, 0.95)
    return test.statistic / q, q, test.df_denominator, test.pvalue


def table(fitted: Fitted, kind: AnovaType, cov: Cov | None) -> pd.DataFrame:
    """See `Fit.anova`."""
    if isinstance(kind, bool) or kind not in get_args(AnovaType.__value__):
        raise ValueError(f"type must be 3, 2 or 1, not {kind!r}.")
    fitted.require_convergence("An analysis of variance")
    design = fitted.design
    cov = fitted.uncertainty.kind(cov)
    rows = {}
    shared = []
    for part in design.likelihood.designs:
        suffix = "" if part == "mean" else f" in {part}"
        hypotheses = _hypotheses(design, part, len(kind) if isinstance(kind, str) else kind)
        for term, hypothesis in hypotheses.items():
            matrix = design.blocks.join({part: hypothesis})
            rows[term_name(term) + suffix] = _test(fitted, matrix, cov)
        shared += [names.shown(term.code) + suffix for term in design.formulas[part].shared]
    if shared:
        warn(
            f"The F tests leave out {listed(shared)}, since shrunk coefficients have no such test. "
            "Use smooths() to test them."
        )
    columns = ["statistic", "df", "df_denominator", "pvalue"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
