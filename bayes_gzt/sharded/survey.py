"""The factors of a model on some clusters, before any coding: so no level need be among them.

It runs each expression on the rows that an `Encoder` would, and under the same label.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.correlation.arrangement import arrange
from ..design.correlation.pairs import PairDesign, PairTerm
from ..design.correlation.series import LONGEST_DENSE, arrange_series
from ..design.correlation.structure import Places, StructureDesign
from ..design.data.columns import Column
from ..design.evaluation.expression import Context, Expression
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..design.language.formula import Formula
from ..design.language.functions import PAIR_FUNCTIONS, is_elementwise
from ..design.parts.random_terms import RandomDesign
from ..design.selection import schedule
from ..design.selection.rows import cluster_codes, complete, scope_of, select
from ..design.selection.schedule import Rows, Schedule
from ..design.selection.usage import Usage
from ..design.spec import Spec
from ..structures import STRUCTURES


@dataclass(frozen=True)
class Plan:
    """A model, with what must be known of the whole table before a piece can be surveyed."""

    spec: Spec
    usage: Usage
    # Clusters that show every visit, and whether each column follows the visit or the cluster.
    scheduled: pd.DataFrame | None = None

    @property
    def correlation(self) -> Formula:
        """The formula of the correlation."""
        return self.usage.formulas["correlation"]

    @property
    def has_pair_terms(self) -> bool:
        """Whether anything is added to log R."""
        return bool(self.correlation.intercept or self.correlation.terms)

    @property
    def needed(self) -> list[str]:
        """The columns without which a row has no place."""
        return [*self.usage.covariates, *self.spec.required, *self.usage.visits]

    def _may_learn(self, codes: list[str]) -> bool:
        calls = [n for c in codes for n in ast.walk(ast.parse(c)) if isinstance(n, ast.Call)]
        return not all(
            ast.unparse(call.func) in (*PAIR_FUNCTIONS, *STRUCTURES)
            or is_elementwise(ast.Call(call.func, [], []), self.spec.namespace)
            for call in calls
        )

    @property
    def learns(self) -> bool:
        """Whether any code may learn from the rows."""
        every = self.usage.formulas.values()
        return self._may_learn([c for f in every for c in (*f.values, *f.groups, f.response or "")])

    @property
    def learns_of_pairs(self) -> bool:
        """Whether any may learn from the pairs."""
        return self._may_learn(self.correlation.factors)

    def survey(self, frame: pd.DataFrame) -> "Survey | None":
        """None if no row is complete."""
        whole = scope_of(frame, self.usage.columns, self.usage.exact)
        whole = whole._replace(orders=self.spec.orders)
        columns = [*self.needed, *self.spec.cluster, *self.usage.response, *self.usage.sizes]
        usable = complete(whole, columns).any() or (self.spec.missing == "raise" and len(frame))
        return Survey(self, frame, whole) if usable else None


class Pairs(NamedTuple):
    """The distinct pairs of some clusters."""

    cluster: Ints  # of each pair
    scope: Scope | None  # the values of the pair terms
    places: Places | None  # what a structure knows of each row
    a: Ints
    b: Ints


class _PairRecorder(PairDesign):
    """Keeps the pair terms' values, in place of making a matrix of them."""

    scope: Scope | None = None

    def on_pairs(
        self, scope: Scope, rows: Mapping[str, list[Column]], a: Ints, b: Ints, weights: Floats
    ) -> Floats:
        def locate(pair: int) -> str:
            return " and ".join(map(scope.locate, sorted([int(a[pair]), int(b[pair])])))

        self.ends = a, b
        if len(a):
            values = {n: _on_pairs(term, rows[n], a, b, locate) for n, term in self.terms.items()}
            slack = {name: term.lags.slack for name, term in self.terms.items() if term.lags.slack}
            self.scope = Scope(
                values, len(a), locate, scope.free_text, weights, slack, scope.orders
            )
        return np.zeros((0, len(a)))


def _on_pairs(term: PairTerm, rows: list[Any], a: Ints, b: Ints, locate: Callable[..., str]) -> Any:
    if term.kind == "within" and (rows[0].codes[a] != rows[0].codes[b]).all():
        return {"": np.zeros(len(a))}  # an error only if it holds of the whole table
    return term.on_pairs(rows, a, b, locate)


class _StructureRecorder(StructureDesign):
    """Keeps the pairs, in place of learning a structure from them."""

    def on_pairs(
        self, rows: Places, a: Ints, b: Ints, weights: Floats, locate: Callable[[int], str]
    ) -> Floats:
        self.places, self.ends = rows, (a, b)
        return np.zeros((len(a), 3))


class Survey:
    """Whole clusters, of which at least one row is complete."""

    def __init__(self, plan: Plan, frame: pd.DataFrame, whole: Scope) -> None:
        spec, usage = plan.spec, plan.usage
        self.plan, self.frame, self._whole = plan, frame, whole
        self.context = Context(spec.namespace)
        self.selection = rows = select(
            whole, spec.cluster, plan.needed, usage.response, spec.missing, usage.sizes, spec.visits
        )
        self.codes = cluster_codes(whole, spec.cluster)
        self.kept = Rows(whole.take(rows.positions), rows.cluster)
        self.seen = self.kept
        if not rows.observed.all():
            chosen = np.flatnonzero(rows.observed)
            self.seen = Rows(self.kept.scope.take(chosen), rows.cluster[chosen])
        self.count = int(rows.cluster.max()) + 1
        self.random = [RandomDesign(t, self.context, ()) for t in usage.formulas["mean"].random]

    def rows_of(self, chosen: Ints) -> pd.DataFrame:
        """Every row of some clusters, used or not."""
        wanted = self.codes[self.selection.positions[np.isin(self.kept.cluster, chosen)]]
        return self.frame[np.isin(self.codes, wanted)]

    def _name(self, code: int) -> str:
        row = self.selection.positions[np.argmax(self.kept.cluster == code)]
        found = [self.frame[name].iloc[[row]].tolist()[0] for name in self.plan.spec.cluster]
        return repr(tuple(found) if len(found) > 1 else found[0])

    @cached_property
    def placed(self) -> Rows:
        """The rows that have a place in a matrix, missed visits included."""
        plan, rows = self.plan, self.selection
        if plan.scheduled is None or not (others := plan.survey(plan.scheduled)):
            return self.kept
        column = str(plan.spec.visits)
        _PairRecorder(plan.correlation, plan.spec.namespace).check_for_schedule(*self.seen)
        known = Schedule(plan.spec, column, plan.correlation.covariates, others.seen)
        known.check_shared(min(self.count, 3))
        spare = schedule.set_aside(self._whole, self.codes, rows.positions, rows.cluster)
        return known.completed(self.kept, spare, self._name)[0]

    def expression(self, code: str, what: str, shown: str | None = None) -> Expression:
        """One that has learnt nothing yet."""
        return Expression(code, f"The {what} {names.shown(shown or code)}", self.context)

    @property
    def row_formulas(self) -> list[Formula]:
        """The formulas whose columns describe a row."""
        mean, variance = (self.plan.usage.formulas[part] for part in ("mean", "variance"))
        return [mean, variance, *(term.effects for term in mean.random)]

    def structure_arguments(self) -> dict[str | int, Expression]:
        """The structure's axes by position, and its `by` and `within`."""
        if not (code := self.plan.correlation.structure):
            return {}
        call = ast.parse(code, mode="eval").body
        assert isinstance(call, ast.Call)
        nodes: dict[str | int, ast.expr] = dict(enumerate(call.args))
        nodes |= {str(k.arg): k.value for k in call.keywords if k.arg in ("by", "within")}
        return {k: self.expression(ast.unparse(n), "structure", code) for k, n in nodes.items()}

    def pair_terms(self) -> list[PairTerm]:
        """The pair terms and bare columns of the correlation."""
        return list(PairDesign(self.plan.correlation, self.plan.spec.namespace).terms.values())

    def of_rows(self) -> Iterator[tuple[Expression, Scope]]:
        """Every expression of rows, with the rows that it learns from."""
        mean, seen = self.plan.usage.formulas["mean"], self.seen.scope
        yield self.expression(mean.response or "0", "response"), seen
        for code in mean.offsets:
            yield self.expression(code, "offset"), seen
        for formula in self.row_formulas:
            for code in formula.factors:
                yield self.expression(code, f"{formula.part} term"), seen
        for term in mean.random:
            for code in term.group:
                yield self.expression(code, "random term", term.code()), self.kept.scope
        for one in self.pair_terms():
            early = one.kind == "pair" and not one.repeats  # the check of repeats runs it first
            for argument in one.arguments:
                yield argument, self.kept.scope if early else self.placed.scope
        for argument in self.structure_arguments().values():
            yield argument, self.placed.scope

    @cached_property
    def _pair_design(self) -> _PairRecorder:
        return _PairRecorder(self.plan.correlation, self.plan.spec.namespace)

    @cached_property
    def pairs(self) -> Pairs:
        """Laid out as the design will lay them out."""
        plan, (scope, cluster), design = self.plan, self.placed, self._pair_design
        code, observed = plan.correlation.structure, np.ones(scope.size, bool)
        structure = _StructureRecorder(code, self.context) if code else None
        long = np.bincount(cluster).max() > min(LONGEST_DENSE, plan.spec.max_dense_size)
        if structure and structure.markov and long and not plan.has_pair_terms:
            arrange_series(structure, scope, cluster, observed, self._name)
        else:
            arrange(design, structure, scope, cluster, observed, plan.spec, self._name)
        a, b = (structure or design).ends
        return Pairs(cluster[a], design.scope, structure.places if structure else None, a, b)

    def of_pairs(self) -> Iterator[tuple[Expression, Scope]]:
        """The expression of each factor of the correlation, with the pairs."""
        if (scope := self.pairs.scope) is not None:
            for factor, code in self._pair_design.code.items():
                yield self.expression(code, "correlation term", factor), scope
