"""The values of a model's variables on some clusters, before any coding, like R's model frame.

So no level need be among the clusters. Each expression runs on the rows that an `Encoder` would run
it on, and under the same label.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.parameters import Block
from ..design.correlation.arrangement import LONGEST_DENSE, DistinctPairs, series_pairs
from ..design.correlation.pairs import PairDesign
from ..design.correlation.structure import Places, StructureDesign
from ..design.data.rounding import Lags
from ..design.evaluation.expression import Context, Expression
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..design.language.formula import Formula, RandomFormula
from ..design.language.functions import PAIR_FUNCTIONS, is_elementwise
from ..design.parts.random_terms import RandomDesign
from ..design.selection.rows import cluster_codes, cluster_name, complete, scope_of, select
from ..design.selection.schedule import Rows, Schedule, set_aside
from ..design.selection.usage import Usage
from ..design.spec import ROW_PARTS, Spec
from ..structures import STRUCTURES


@dataclass(frozen=True)
class ModelOutline:
    """A model's formulas and options, with what a piece must know of the table's visits."""

    spec: Spec
    usage: Usage
    # Clusters that show every visit, and whether each column follows the visit or the cluster.
    scheduled: pd.DataFrame | None = None
    # The `Lags.slack` of some pair terms, so that a value is rounded alike in every piece.
    rounding: Mapping[str, float] = field(default_factory=dict)

    @property
    def correlation(self) -> Formula:
        """The formula of the correlation."""
        return self.usage.formulas["correlation"]

    @property
    def random(self) -> list[tuple[Block, RandomFormula]]:
        """Every random term, with its part."""
        formulas = self.usage.formulas
        parts = (part for part in (*ROW_PARTS, "correlation") if part in formulas)
        return [(part, term) for part in parts for term in formulas[part].random]

    @property
    def row_formulas(self) -> list[Formula]:
        """The formulas that give each row some columns, those of random terms included."""
        formulas = self.usage.formulas
        fixed = [formulas[part] for part in ROW_PARTS if part in formulas]
        return fixed + [term.effects for part, term in self.random if part != "correlation"]

    @property
    def pair_formulas(self) -> list[Formula]:
        """Those that have factors which run on pairs."""
        every = [self.correlation, *(term.effects for term in self.correlation.random)]
        return [formula for formula in every if formula.factors]

    def may_learn(self, codes: Iterable[str]) -> bool:
        """Whether any of the code may learn from the rows or pairs that it runs on."""
        calls = [n for c in codes for n in ast.walk(ast.parse(c)) if isinstance(n, ast.Call)]
        return not all(
            ast.unparse(call.func) in (*PAIR_FUNCTIONS, *STRUCTURES)
            or is_elementwise(ast.Call(call.func, [], []), self.spec.namespace)
            for call in calls
        )

    def model_frame(self, frame: pd.DataFrame) -> "ModelFrame | None":
        """The model frame of some whole clusters; None if no row is complete."""
        scope = scope_of(frame, self.usage.columns, self.usage.exact)
        scope = scope._replace(orders=self.spec.orders)
        columns = [*self.usage.needed, *self.spec.cluster, *self.usage.response, *self.usage.sizes]
        usable = complete(scope, columns).any() or (self.spec.missing == "raise" and len(frame))
        return ModelFrame(self, frame, scope) if usable else None


class Pairs(NamedTuple):
    """The distinct pairs of some clusters."""

    a: Ints
    b: Ints
    scope: Scope | None  # the values of the pair terms
    places: Places | None  # what a structure knows of each row


class _CommonLags(Lags):
    """Allows for the rounding error of other pieces too."""

    def __init__(self, slack: float) -> None:
        super().__init__()
        self._least = slack / 2

    def __call__(self, values: Floats, error: float) -> Floats:
        return super().__call__(values, max(error, self._least))


class ModelFrame:
    """Whole clusters, with the rows that a design would keep, and its expressions on them."""

    def __init__(self, outline: ModelOutline, frame: pd.DataFrame, scope: Scope) -> None:
        self.outline = outline
        self.spec = spec = outline.spec
        usage = outline.usage
        self.frame = frame
        self._scope = scope
        self.selection = rows = select(scope, spec, usage.needed, usage.response, usage.sizes)
        self.codes = cluster_codes(scope, spec.cluster)
        self.kept = self.seen = Rows(scope.take(rows.positions), rows.cluster)
        if not rows.observed.all():
            chosen = np.flatnonzero(rows.observed)
            self.seen = Rows(self.kept.scope.take(chosen), rows.cluster[chosen])
        self.count = int(rows.cluster.max()) + 1
        self._context = Context(spec.namespace)
        mean = usage.formulas["mean"]
        self.response = self._expression("response", mean.response or "0")
        self.random = [RandomDesign(term, self._context, (), part) for part, term in outline.random]
        self.pair_design = PairDesign(outline.correlation, spec.namespace)
        for name, slack in outline.rounding.items():
            self.pair_design.terms[name].lags = _CommonLags(slack)
        code = outline.correlation.structure
        self.structure = StructureDesign(code, self._context) if code else None

    def rows_of(self, chosen: Ints) -> pd.DataFrame:
        """Every row of some clusters, used or not."""
        wanted = self.codes[self.selection.positions[np.isin(self.kept.cluster, chosen)]]
        return self.frame[np.isin(self.codes, wanted)]

    def cluster_name(self, code: int) -> str:
        """A cluster, as a message names it."""
        row = self.selection.positions[np.argmax(self.kept.cluster == code)]
        return cluster_name(self.frame, self.spec.cluster, row)

    @cached_property
    def placed(self) -> Rows:
        """The rows that have a place in a matrix, missed visits included."""
        outline = self.outline
        rows = self.selection
        others = None if outline.scheduled is None else outline.model_frame(outline.scheduled)
        if not others:
            return self.kept
        self.pair_design.check_for_schedule(*self.seen)
        covariates = outline.correlation.covariates
        schedule = Schedule(self.spec, str(self.spec.visits), covariates, others.seen)
        schedule.check_shared(min(self.count, 3))
        spare = set_aside(self._scope, self.codes, rows.positions, rows.cluster)
        return schedule.completed(self.kept, spare, self.cluster_name)[0]

    def _expression(self, what: str, text: str, code: str | None = None) -> Expression:
        return Expression(code or text, f"The {what} {names.shown(text)}", self._context)

    def factors(self, formula: Formula, on_pairs: bool = False) -> dict[str, Expression]:
        """The expression of each factor of a formula."""
        code = self.pair_design.code if on_pairs else {}
        return {
            f: self._expression(f"{formula.part} term", f, code.get(f)) for f in formula.factors
        }

    def of_rows(self) -> Iterator[tuple[Expression, Scope]]:
        """Every expression of rows, with the rows that it learns from."""
        seen = self.seen.scope
        yield self.response, seen
        for code in self.outline.usage.formulas["mean"].offsets:
            yield self._expression("offset", code), seen
        for formula in self.outline.row_formulas:
            yield from ((factor, seen) for factor in self.factors(formula).values())
        yield from ((group, seen) for term in self.random for group in term.groups)
        for term in self.pair_design.terms.values():
            checked_for_repeats = term.kind == "pair" and not term.repeats  # which runs it first
            for argument in term.arguments:
                yield argument, self.kept.scope if checked_for_repeats else self.placed.scope
        if structure := self.structure:
            for argument in filter(None, [*structure.axes, structure.by, structure.within]):
                yield argument, self.placed.scope

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs that a design would learn from."""
        scope, cluster = self.placed
        design = self.pair_design
        structure = self.structure
        long = np.bincount(cluster).max() > min(LONGEST_DENSE, self.spec.max_dense_size)
        if structure and structure.markov and long and not self.outline.correlation.has_pair_terms:
            places = structure.on_rows(scope, cluster)
            _, a, b, _ = series_pairs(places, cluster)
            return Pairs(a, b, None, places)
        pairs = DistinctPairs(design, structure, scope, cluster, self.spec, self.cluster_name)
        a, b = pairs.a, pairs.b
        values = design.on_pairs(scope, pairs.features, a, b, pairs.weights) if len(a) else None
        return Pairs(a, b, values, pairs.places)
