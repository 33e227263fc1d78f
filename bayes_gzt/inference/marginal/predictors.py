"""The factors of formulas as labels or numbers, before any coding by contrasts."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats
from ...core.parameters import Block
from ...design.data.columns import as_levels
from ...design.design import Design
from ...design.evaluation import flags
from ...design.evaluation.aliasing import is_estimable
from ...design.evaluation.expression import Context, Expression
from ...design.evaluation.factors import Levels, flattened
from ...design.evaluation.scope import Scope, is_labels, without_rounding
from ...design.evaluation.shared_columns import numeric_columns
from ...design.language import names
from ...design.language.formula import Formula
from ...design.language.operators import is_logical
from ...design.language.terms import Term
from ...runtime.errors import silenced


class Predictors:
    """The value of each factor of some formulas on the fitted rows, by the factor's code."""

    def __init__(self, design: Design, formulas: Sequence[Formula] = ()) -> None:
        """By default the only formula is the mean's. `formula` is the first."""
        formulas = formulas or [design.formulas["mean"]]
        self.formula = formula = formulas[0]
        self._matrix = design.encoder.matrices[cast(Block, formula.part)]
        self.rows = rows = design.scope.take(np.flatnonzero(design.selection.observed))
        context = Context(design.spec.namespace, formula.old_rules)
        self._code: dict[str, Expression] = {}
        # Every product of factors that has columns, in `s()` and `shrink()` too.
        self.products: list[Term] = []
        for each in formulas:
            for code in (*each.factors, *each.offsets):
                label = f"The {each.part} term {names.shown(code)}"
                self._code.setdefault(code, Expression(code, label, context))
            self.products += each.terms
            for shared in each.shared:
                self.products += [(*t, shared.by) if shared.by else t for t in shared.terms]
        self.columns = names.columns_in(" ".join(self._code))
        self.logical = flags.logical_columns(design.data, self.columns)
        # With the levels in the formula's order, and in the data's own.
        self.labels: dict[str, pd.Categorical] = {}
        self.plain_labels: dict[str, pd.Categorical] = {}
        self.shown: dict[str, pd.Index] = {}  # the levels in the order of tables
        self.numbers: dict[str, Floats] = {}  # (columns, rows)
        self.flags: set[str] = set()  # those of the numbers that are true or false
        for code, expression in self._code.items():
            values = expression(rows)
            if not is_labels(values):
                self.numbers[code] = numeric_columns(values, expression.label, rows)
                if flags.is_flag(code, is_logical(values), self.logical):
                    self.flags.add(code)
                continue
            with silenced():
                levels = Levels(values, expression, rows, formula.old_rules)
            self.labels[code] = levels.labels(values, rows)
            self.shown[code] = levels.shown
            self.plain_labels[code] = as_levels(without_rounding(flattened(values).values))

    def offset(self, scope: Scope) -> Floats:
        """The offset of other rows."""
        offsets = (self._code[code].numbers(scope) for code in self.formula.offsets)
        return sum(offsets, np.zeros(scope.size))

    def seen(self, scope: Scope) -> Flags:
        """For which of some other rows the first formula can be estimated."""
        known = self.has_levels(scope)
        if known.any():
            known[known] = is_estimable(self._matrix.excess(scope.take(np.flatnonzero(known))))
        return known

    def has_levels(self, scope: Scope) -> Flags:
        """Which of some other rows have only levels that were fitted."""
        known = np.ones(scope.size, bool)
        for code, fitted in self.labels.items():
            values = flattened(self._code[code](scope)).values
            labels = as_levels(without_rounding(values, fitted.categories))
            known &= np.asarray(labels.isin(fitted.categories))
        return known
