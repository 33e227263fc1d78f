"""Tests of types I, II and III for the terms of the mean, and of the formula for zeros.

A formula's columns are regressed on a coding of our own, so nothing depends on the contrasts that
the formula chose. Satterthwaite's denominator moves a little with the basis of a hypothesis; ours
is mmrm's, which is sum-to-zero contrasts for type III, and treatment contrasts for the others.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import linalg

from ...core.arrays import Floats, Ints
from ...core.parameters import Block
from ...design.design import Design
from ...design.language import names
from ...design.language.formula import term_name
from ...design.language.terms import Term
from ...runtime.errors import listed, warn
from ..errors.uncertainty import Cov
from ..fitted import Fitted
from ..wald import joint_test
from .predictors import Predictors

type AnovaType = Literal[1, 2, 3, "I", "II", "III"]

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

    def regress(
        self, x: Floats, terms: list[Term], in_turn: bool = False
    ) -> dict[Term, Floats] | None:
        """The coefficients (k, p) of `x` on each term; None if the terms are aliased.

        `in_turn`, each column's is that of a regression on it and the earlier ones alone.
        """
        columns = np.vstack([self.columns[term] for term in terms])
        q, r = np.linalg.qr(columns.T)
        if (
            len(r) < len(columns)
            or (abs(np.diag(r)) <= _ROUNDING * np.linalg.norm(r, axis=0)).any()
        ):
            return None
        if in_turn:
            r = np.diag(np.diag(r))
        ends = np.cumsum([len(self.columns[term]) for term in terms])
        coefficients = np.split(linalg.solve_triangular(r, q.T @ x.T), ends[:-1])
        return dict(zip(terms, coefficients, strict=True))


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
    if not predictors.formula.terms:
        return {}
    x = _of_ordinary_terms(design, part, predictors)
    labels = {code: plain.codes.astype(np.int64) for code, plain in predictors.plain_labels.items()}
    flags = {code: predictors.numbers[code][0].astype(np.int64) for code in predictors.flags}
    # An indicator that picks out some cells has no second level to be crossed with the others.
    for codes in (labels | flags, labels):
        coding = _Coding(predictors, codes, sums=kind == 3)
        contrasts = coding.regress(x, list(coding.columns), in_turn=kind == 1)
        if contrasts:
            break
    else:
        raise ValueError(
            f"The factors of the {part} formula have empty cells, so its terms have no type II or "
            "III hypotheses. Test the coefficients that you mean with wald."
        )
    if kind == 2:
        for term in predictors.formula.terms:
            kept = [other for other in coding.columns if not coding.contains(other, term)]
            if len(kept) < len(coding.columns):
                contrasts[term] = (coding.regress(x, kept) or contrasts)[term]
    return {
        term: _independent(contrasts[term], coding.columns[term])
        for term in predictors.formula.terms
    }


def _independent(rows: Floats, columns: Floats) -> Floats:
    """The linearly independent rows of a hypothesis.

    Custom contrasts may give a factor fewer columns than it has differences.
    """
    size = np.sqrt(np.mean(columns**2, axis=1, keepdims=True))
    _, r, order = linalg.qr((rows * size).T, mode="economic", pivoting=True)
    return rows[np.sort(order[: (abs(np.diag(r)) > _DEPENDENT).sum()])]


def _test(fitted: Fitted, matrix: Floats, cov: Cov) -> tuple[float, int, float, float]:
    """One row of the table, for contrasts (q, k) of φ."""
    q = len(matrix)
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
