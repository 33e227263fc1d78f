"""Turning rows into arrays, with the levels, knots and coordinates of the training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Flags, Floats, Ints
from ..core.layout import Layout
from ..core.parameters import Block, Blocks, Values
from ..covariance.model import CovarianceModel
from ..families.links import LINKS
from ..likelihood.likelihood import Likelihood
from ..likelihood.shared import SharedTerms
from ..runtime.errors import counted
from ..structures.random_terms import RandomTerms
from .correlation.arrangement import LONGEST_DENSE, Arrangement, Missed, arrange, arrange_series
from .correlation.pairs import PairDesign
from .correlation.structure import StructureDesign
from .evaluation.expression import Context, Expression
from .evaluation.flags import logical_columns
from .evaluation.matrix import Matrix
from .evaluation.scope import Namer, Scope
from .evaluation.shared_columns import Penalised
from .language import names
from .parts import basis, response
from .parts.random_terms import RandomDesign
from .parts.response import ResponseDesign, Responses
from .selection import weights
from .selection.schedule import Rows, Schedule
from .selection.usage import Usage
from .spec import ROW_PARTS, Spec


class Encoder:
    """Levels, knots and working coordinates. `learn` fixes them, and must be called first."""

    def __init__(self, spec: Spec, usage: Usage, data: pd.DataFrame, scope: Scope) -> None:
        self._spec = spec
        formulas = usage.formulas
        mean = formulas["mean"]
        correlation = formulas["correlation"]
        context = Context(spec.namespace, mean.old_rules)
        numeric = (name for name in usage.covariates if isinstance(scope.column(name), np.ndarray))
        logical = logical_columns(data, numeric)
        self._simulates_only = mean.response is None
        self._joint = spec.make_joint()
        self._link = LINKS[str(spec.link)]
        self._family = self._joint.family
        response.check_formulas(self._joint, formulas)
        self.response = ResponseDesign(usage, context, data, self._joint, self._link)
        # The parts whose intercept the family fixes, or replaces with parameters of its own.
        absorbed = {*self._family.absorbs}
        if not self._family.has_dispersion:
            absorbed.add("variance")
        self._offsets = [
            Expression(code, f"The offset {names.shown(code)}", context) for code in mean.offsets
        ]
        self.pairs = PairDesign(correlation, spec.namespace, logical)
        self.matrices: dict[Block, Matrix] = {
            part: Matrix(formulas[part], spec.namespace, logical, absorbed=part in absorbed)
            for part in ROW_PARTS
        }
        self.matrices["correlation"] = self.pairs.matrix
        self.random = [RandomDesign(term, context, logical) for term in mean.random]
        self.schedule: Schedule | None = None
        self._shared: SharedTerms | None = None
        self._correlation = correlation
        code = correlation.structure
        self.structure = StructureDesign(code, Context(spec.namespace)) if code else None

    def learn(
        self, scope: Scope, cluster: Ints, observed: Flags, name: Namer, spare: Rows | None = None
    ) -> tuple[Arrangement, Likelihood, basis.Units]:
        """The training rows' layout and likelihood, and the map to the data's units."""
        seen = scope if observed.all() else scope.take(np.flatnonzero(observed))
        responses = self.response.learn(seen)
        offset = self._offset(seen)
        columns: Values = {part: self.matrices[part](seen) for part in ROW_PARTS}
        weights.check_observed(seen, self._spec.weights)
        self._learn_schedule(Rows(seen, cluster[observed]))
        placed = self._arrange(Rows(scope, cluster), observed, name, spare)
        self._check_count(seen.size)

        factors = self._triangular_factors(columns, placed.layout)
        self._inverses = {part: basis.inverse(factor) for part, factor in factors.items()}
        columns = {part: self._inverses[part].T @ values for part, values in columns.items()}
        placed = self._working(placed)
        if self.random:
            x = columns["mean"][: self.matrices["mean"].ordinary]
            scale = self._residual_scale(responses.y, offset, x)
            self.random = [piece for term in self.random for piece in term.learn(seen, scale)]
            factors["random"] = linalg.block_diag(*(term.factor for term in self.random))
            self._inverses["random"] = basis.inverse(factors["random"].T).T

        order = (np.cumsum(observed) - 1)[placed.rows]
        random = self._random(seen, cluster[observed])
        likelihood = self._likelihood(
            responses.take(order),
            {part: values[:, order] for part, values in columns.items()},
            offset[order],
            weights.log_variance_offset(seen, self._spec.weights)[order],
            placed.layout,
            random and random.take(order),
        )
        if likelihood.points and likelihood.plan and not self._simulates_only:
            sampled = np.flatnonzero(likelihood.plan.sampled)
            response.check_sizes(placed.layout, sampled, lambda i: name(int(placed.clusters[i])))
        if self.penalised:
            likelihood = replace(likelihood, shared=self._learn_shared(likelihood.blocks, factors))
        return placed, likelihood, basis.Units.of(likelihood.blocks, factors, self._inverses)

    @property
    def penalised(self) -> list[tuple[Block, Penalised]]:
        """The part and the columns of each term that has a scale, in the order of the scales."""
        return [(part, term) for part, matrix in self.matrices.items() for term in matrix.penalised]

    def _learn_shared(self, others: Blocks, factors: dict[Block, Floats]) -> SharedTerms:
        """Place the shared coefficients, and give each scale the units of its own ones."""
        terms = self.penalised
        sizes = {block: others.count(block) for block in others}
        blocks = Blocks.of({**sizes, "scale": len(terms)})
        places = [blocks.places(part)[term.columns] for part, term in terms]
        to_working = blocks.diagonal(factors)
        units = np.diag(to_working)
        factors["scale"] = np.diag([units[own[0]] for own in places])
        self._inverses["scale"] = basis.inverse(factors["scale"])
        owner = np.repeat(np.arange(len(terms)), list(map(len, places)))
        every = np.concatenate(places)
        directions = to_working[:, every] / units[every]
        self._shared = SharedTerms(every, owner, blocks.places("scale"), directions)
        return self._shared

    def _check_count(self, rows: int) -> None:
        count = sum(matrix.ordinary for matrix in self.matrices.values())
        count += len(self._family.parameters)
        if count > rows and not self._simulates_only:
            raise ValueError(
                f"The model has {count} coefficients, more than {counted(rows, 'row')} can "
                "support. Remove terms."
            )

    def _triangular_factors(self, columns: Values, layout: Layout) -> dict[Block, Floats]:
        """Each part's map from the data's units to working ones. Aliased terms are refused."""
        factors = {}
        for part, values in {**columns, "correlation": layout.w.T}.items():
            matrix = self.matrices[part]
            terms = matrix.columns[: matrix.ordinary]
            ordinary = values[: matrix.ordinary]
            counts = layout.pair_weights() if part == "correlation" and len(values) else None
            if matrix.absorbed:  # a constant term is aliased with what absorbs it
                with_constant = np.vstack([np.ones(values.shape[1]), ordinary])
                basis.triangular_factor(part, ["Intercept", *terms], with_constant)
            factor = basis.triangular_factor(part, terms, ordinary, counts)
            if matrix.penalised:
                factor = basis.with_penalised(part, factor, values, matrix.penalised, counts)
            factors[part] = factor
        return factors

    def _residual_scale(self, y: Floats, offset: Floats, x: Floats) -> float:
        """The unit of working random effects: the root mean square of rough residuals."""
        if self._link.identity:
            residuals = y - offset
            residuals = residuals - (x @ residuals) @ x / len(y)
        else:
            residuals = y - y.mean()
        return float(np.sqrt(np.mean(residuals**2))) or 1.0

    @property
    def keeps_places(self) -> bool:
        """Whether missed visits have a place in a cluster's matrix, as only pair terms need."""
        return bool(self.schedule and self._correlation.has_columns)

    def _learn_schedule(self, seen: Rows) -> None:
        if self._spec.visits is not None:
            self.schedule = Schedule(
                self._spec, self._spec.visits, self._correlation.covariates, seen
            )
            if self.keeps_places:
                self.pairs.check_for_schedule(*seen)
                self.schedule.check_shared(int(seen.cluster.max()) + 1)

    def _is_series(self, cluster: Ints) -> bool:
        """Whether clusters are better solved as series than as dense matrices."""
        pairs = self._correlation.has_columns
        long = np.bincount(cluster).max() > min(LONGEST_DENSE, self._spec.max_dense_size)
        return bool(long and not pairs and self._joint.provides("elliptical errors"))

    def _arrange(self, rows: Rows, observed: Flags, name: Namer, spare: Rows | None) -> Arrangement:
        if self.structure and self.structure.markov and self._is_series(rows.cluster):
            return arrange_series(self.structure, *rows, observed, name)
        if not (self.schedule and self.keeps_places):
            return arrange(self.pairs, self.structure, *rows, observed, self._spec, name)
        completed, visit = self.schedule.completed(rows, spare, name)
        size = len(observed)
        seen = np.pad(observed, (0, len(visit) - len(observed)))
        placed = arrange(self.pairs, self.structure, *completed, seen, self._spec, name)
        return placed._replace(
            row_cluster=placed.row_cluster[:size],
            row_class=placed.row_class[:size],
            missed=Missed(placed.row_cluster[~seen], visit[~seen], placed.row_class[~seen]),
        )

    def _offset(self, scope: Scope) -> Floats:
        return sum((offset.numbers(scope) for offset in self._offsets), np.zeros(scope.size))

    def _working(self, placed: Arrangement) -> Arrangement:
        """The arrangement with the pairs' columns in working coordinates."""
        w = placed.layout.w @ self._inverses["correlation"]
        return placed._replace(layout=replace(placed.layout, w=w))

    def _random(self, scope: Scope, cluster: Ints | None) -> RandomTerms | None:
        if not self.random:
            return None
        random = RandomTerms(tuple(term(scope, cluster) for term in self.random))
        spec = self._spec
        if random.width > spec.max_dense_size or random.width * scope.size > spec.max_pairs:
            limit = "max_dense_size" if random.width > spec.max_dense_size else "max_pairs"
            raise ValueError(
                f"A cluster has {random.width:,} random effects, which with "
                f"{counted(scope.size, 'row')} would need about "
                f"{50 * random.width * max(scope.size, random.width) / 1e9:.2g} GB of memory. Pass "
                f"as cluster= the smallest groups that contain every random term, or raise {limit}."
            )
        return random

    def _likelihood(
        self,
        responses: Responses,
        columns: Values,
        offset: Floats,
        variance_offset: Floats,
        layout: Layout,
        random: RandomTerms | None,
    ) -> Likelihood:
        named = self.structure.named if self.structure else None
        covariance = CovarianceModel(layout, columns["variance"], variance_offset, named, random)
        y, known, keys = responses
        x = columns["mean"]
        return Likelihood(
            y, offset, x, covariance, self._joint, self._link, known, keys, self._shared
        )

    def columns(self, part: Block, scope: Scope) -> Floats:
        """The working columns (k, rows) of one of `ROW_PARTS`, for any rows."""
        return np.asarray(self._inverses[part].T @ self.matrices[part](scope))

    def _new(self, scope: Scope, layout: Layout, random: RandomTerms | None) -> Likelihood:
        """The likelihood of other rows, whose responses are left at zero."""
        columns: Values = {part: self.columns(part, scope) for part in ROW_PARTS}
        unseen = Responses(np.zeros(scope.size), self.response.known(scope), None)
        offset = self._offset(scope)
        variance_offset = weights.log_variance_offset(scope, self._spec.weights)
        return self._likelihood(unseen, columns, offset, variance_offset, layout, random)

    def rows(self, scope: Scope, cluster: Ints | None = None) -> Likelihood:
        """Other rows, each alone and with no response. `cluster` only groups their random terms."""
        layout = Layout.of_singles(scope.size, len(self._inverses["correlation"]))
        return self._new(scope, layout, self._random(scope, cluster))

    def clusters(
        self, scope: Scope, cluster: Ints, observed: Flags, spare: Rows | None = None
    ) -> tuple[Arrangement, Likelihood, RandomTerms | None]:
        """Other clusters: their layout, their observed rows, and the random terms of every row."""

        def name(code: int) -> str:
            return f"of {scope.locate(int(np.argmax(cluster == code)))}"

        weights.check_observed(scope.take(np.flatnonzero(observed)), self._spec.weights)
        placed = self._arrange(Rows(scope, cluster), observed, name, spare)
        placed = self._working(placed)
        random = self._random(scope, cluster)
        seen = self._new(
            scope.take(placed.rows), placed.layout, random and random.take(placed.rows)
        )
        return placed, seen, random
