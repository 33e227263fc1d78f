"""The values of a model's variables on some clusters, before any coding, like R's model frame.

So no level need be among the clusters. Each expression runs on the rows that an `Encoder` would run
it on, and under the same label.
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
class ModelOutline:
    """A model's formulas and options, with what a piece must know of the table's visits."""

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
        """Whether any code of the correlation may learn from the pairs."""
        return self._may_learn(self.correlation.factors)

    def model_frame(self, frame: pd.DataFrame) -> "ModelFrame | None":
        """The model frame of some whole clusters; None if no row is complete."""
        scope = scope_of(frame, self.usage.columns, self.usage.exact)
        scope = scope._replace(orders=self.spec.orders)
        columns = [*self.needed, *self.spec.cluster, *self.usage.response, *self.usage.sizes]
        usable = complete(scope, columns).any() or (self.spec.missing == "raise" and len(frame))
        return ModelFrame(self, frame, scope) if usable else None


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
        self.places = rows
        self.ends = (a, b)
        return np.zeros((len(a), 3))


class ModelFrame:
    """Whole clusters, with the rows that a design would keep, and its expressions on them."""

    def __init__(self, outline: ModelOutline, frame: pd.DataFrame, scope: Scope) -> None:
        spec = outline.spec
        usage = outline.usage
        self.outline = outline
        self.frame = frame
        self._scope = scope
        self.context = Context(spec.namespace)
        rows = select(
            scope,
            spec.cluster,
            outline.needed,
            usage.response,
            spec.missing,
            usage.sizes,
            spec.visits,
        )
        self.selection = rows
        self.codes = cluster_codes(scope, spec.cluster)
        self.kept = Rows(scope.take(rows.positions), rows.cluster)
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
        labels = [self.frame[name].iloc[[row]].tolist()[0] for name in self.outline.spec.cluster]
        return repr(tuple(labels) if len(labels) > 1 else labels[0])

    @cached_property
    def placed(self) -> Rows:
        """The rows that have a place in a matrix, missed visits included."""
        outline = self.outline
        rows = self.selection
        others = None if outline.scheduled is None else outline.model_frame(outline.scheduled)
        if not others:
            return self.kept
        column = str(outline.spec.visits)
        _PairRecorder(outline.correlation, outline.spec.namespace).check_for_schedule(*self.seen)
        known = Schedule(outline.spec, column, outline.correlation.covariates, others.seen)
        known.check_shared(min(self.count, 3))
        spare = schedule.set_aside(self._scope, self.codes, rows.positions, rows.cluster)
        return known.completed(self.kept, spare, self._name)[0]

    def expression(self, code: str, what: str, shown: str | None = None) -> Expression:
        """An expression, labelled as a design would label it, that has learnt nothing yet."""
        return Expression(code, f"The {what} {names.shown(shown or code)}", self.context)

    @property
    def row_formulas(self) -> list[Formula]:
        """The formulas whose columns describe a row."""
        mean, variance = (self.outline.usage.formulas[part] for part in ("mean", "variance"))
        return [mean, variance, *(term.effects for term in mean.random)]

    def structure_arguments(self) -> dict[str | int, Expression]:
        """The structure's axes by position, and its `by` and `within`."""
        if not (code := self.outline.correlation.structure):
            return {}
        call = ast.parse(code, mode="eval").body
        assert isinstance(call, ast.Call)
        nodes: dict[str | int, ast.expr] = dict(enumerate(call.args))
        nodes |= {str(k.arg): k.value for k in call.keywords if k.arg in ("by", "within")}
        return {k: self.expression(ast.unparse(n), "structure", code) for k, n in nodes.items()}

    def pair_terms(self) -> list[PairTerm]:
        """The pair terms and bare columns of the correlation."""
        return list(
            PairDesign(self.outline.correlation, self.outline.spec.namespace).terms.values()
        )

    def of_rows(self) -> Iterator[tuple[Expression, Scope]]:
        """Every expression of rows, with the rows that it learns from."""
        mean = self.outline.usage.formulas["mean"]
        seen = self.seen.scope
        yield self.expression(mean.response or "0", "response"), seen
        for code in mean.offsets:
            yield self.expression(code, "offset"), seen
        for formula in self.row_formulas:
            for code in formula.factors:
                yield self.expression(code, f"{formula.part} term"), seen
        for term in mean.random:
            for code in term.group:
                yield self.expression(code, "random term", term.code()), self.kept.scope
        for pair_term in self.pair_terms():
            early = (
                pair_term.kind == "pair" and not pair_term.repeats
            )  # the check of repeats runs it first
            for argument in pair_term.arguments:
                yield argument, self.kept.scope if early else self.placed.scope
        for argument in self.structure_arguments().values():
            yield argument, self.placed.scope

    @cached_property
    def _pair_design(self) -> _PairRecorder:
        return _PairRecorder(self.outline.correlation, self.outline.spec.namespace)

    @cached_property
    def pairs(self) -> Pairs:
        """The distinct pairs, laid out as the design will lay them out."""
        outline = self.outline
        scope, cluster = self.placed
        design = self._pair_design
        code = outline.correlation.structure
        observed = np.ones(scope.size, bool)
        structure = _StructureRecorder(code, self.context) if code else None
        long = np.bincount(cluster).max() > min(LONGEST_DENSE, outline.spec.max_dense_size)
        if structure and structure.markov and long and not outline.has_pair_terms:
            arrange_series(structure, scope, cluster, observed, self._name)
        else:
            arrange(design, structure, scope, cluster, observed, outline.spec, self._name)
        a, b = (structure or design).ends
        return Pairs(cluster[a], design.scope, structure.places if structure else None, a, b)

    def of_pairs(self) -> Iterator[tuple[Expression, Scope]]:
        """The expression of each factor of the correlation, with the pairs."""
        if (scope := self.pairs.scope) is not None:
            for factor, code in self._pair_design.code.items():
                yield self.expression(code, "correlation term", factor), scope
