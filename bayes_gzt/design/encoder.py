"""Turning rows into arrays, with the levels, knots and coordinates of the training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Flags, Floats, Ints
from ..core.layout import Layout
from ..core.parameters import Block, Blocks, Values
from ..covariance.model import CovarianceModel
from ..families.elliptical import EllipticalFamily
from ..families.joining import Joint, joint_of
from ..families.joining.mixed.joint import Mixed
from ..families.links import LINKS
from ..likelihood.likelihood import Likelihood
from ..likelihood.shared import SharedTerms
from ..runtime.errors import counted, listed, warn
from ..structures.random_terms import RandomTerms
from .correlation.arrangement import LONGEST_DENSE, Arrangement, Missed, arrange, arrange_series
from .correlation.pairs import PairDesign
from .correlation.structure import StructureDesign
from .evaluation.aliasing import is_estimable
from .evaluation.expression import Context, Expression
from .evaluation.flags import logical_columns
from .evaluation.matrix import Matrix
from .evaluation.scope import Namer, Scope
from .evaluation.shared_columns import Penalised
from .language import names
from .parts import basis, effect_limits, response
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
        self._family = spec.make_family()
        has_random = any(formula.random for formula in formulas.values())
        self._joint: Joint = joint_of(self._family, None if has_random else spec.points)
        self._link = LINKS[str(spec.link)]
        response.check_formulas(self._family, formulas)
        self.response = ResponseDesign(usage, context, data, self._joint, self._link)
        # The parts whose intercept the family fixes, or replaces with parameters of its own.
        absorbed = {*self._family.absorbs}
        if not self._family.has_dispersion:
            absorbed.add("variance")
        self._offsets = [
            Expression(code, f"The offset {names.shown(code)}", context) for code in mean.offsets
        ]
        self.pairs = PairDesign(correlation, spec.namespace, logical)
        self._row_parts = [part for part in ROW_PARTS if part in formulas]
        self.matrices: dict[Block, Matrix] = {
            part: Matrix(formulas[part], spec.namespace, logical, absorbed=part in absorbed)
            for part in self._row_parts
        }
        self.matrices["correlation"] = self.pairs.matrix
        self.random = [
            RandomDesign(term, context, logical, part)
            for part in self._row_parts
            for term in formulas[part].random
        ]
        self.random += [
            RandomDesign(term, context, logical, "correlation", (self.pairs.random[number], number))
            for number, term in enumerate(correlation.random)
        ]
        self._in_covariance = 0  # how many of them, from the first, are integrated exactly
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
        columns: Values = {part: self.matrices[part](seen) for part in self._row_parts}
        weights.check_observed(seen, self._spec.weights)
        self._learn_schedule(Rows(seen, cluster[observed]))
        for term in self.random:
            term.place(seen, cluster[observed])
        placed = self._arrange(Rows(scope, cluster), observed, name, spare)
        self._check_count(seen.size)

        factors = self._triangular_factors(columns, placed.layout)
        self._warn_of_aliases()
        self._inverses = {part: basis.inverse(factor) for part, factor in factors.items()}
        columns = {part: self._inverses[part].T @ values for part, values in columns.items()}
        if self.random:
            x = columns["mean"][: self.matrices["mean"].ordinary]
            self._learn_random(seen, placed.layout, self._residual_scale(responses.y, offset, x))
            factors["random"] = linalg.block_diag(*(term.factor for term in self.random))
            self._inverses["random"] = basis.inverse(factors["random"].T).T
        placed = self._working(placed)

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
        if self.random:
            likelihood = self._with_joint(likelihood)
        if likelihood.points and likelihood.plan and not self._simulates_only:
            self._check_sizes(likelihood, lambda i: name(int(placed.clusters[i])))
        if self.penalised:
            likelihood = replace(likelihood, shared=self._learn_shared(likelihood.blocks, factors))
        return placed, likelihood, basis.Units.of(likelihood.blocks, factors, self._inverses)

    def _is_exact(self, term: RandomDesign) -> bool:
        """Whether a random term can be integrated out in the covariance."""
        if term.part != "mean" or not self._joint.provides("elliptical errors"):
            return False
        in_mean = [other for other in self.random if other.part == "mean"]
        if not any(other.spans for other in in_mean):
            return True
        gaussian = self._joint.provides("Gaussian errors")
        if gaussian and len(in_mean) == len(self.random):
            return True
        if not self._link.identity:
            raise ValueError(
                'With link="log", a random term of the mean may span clusters only if errors are '
                "Gaussian and no other formula has a random term. Model the log of the response."
            )
        # Laplace's method is then far quicker on independent rows than on whole clusters.
        independent = gaussian and not (self._correlation.has_pair_terms or self.structure)
        return not (term.spans or independent)

    def _pair_loadings(self, w: Floats) -> list[Floats]:
        """The columns (q, pairs) of each random term of the correlation, which follow its own."""
        sizes = [len(matrix.columns) for matrix in (self.pairs.matrix, *self.pairs.random)]
        return np.split(w.T, np.cumsum(sizes[:-1]))[1:]

    def _learn_random(self, seen: Scope, layout: Layout, residual_scale: float) -> None:
        """Fix each term's columns, and put those first that are integrated exactly."""
        exact = {term: self._is_exact(term) for term in self.random}
        learnt: dict[bool, list[RandomDesign]] = {True: [], False: []}
        for term in self.random:
            if term.part == "correlation":
                values = self._pair_loadings(layout.w)[term.number]
                pieces = term.learn(values, 1 / layout.sizes.mean(), layout.pair_weights())
            else:
                in_response_units = term.part == "mean" and (exact[term] or self._link.identity)
                pieces = term.learn(term.values(seen), residual_scale if in_response_units else 1.0)
            learnt[exact[term]] += pieces
        self.random = learnt[True] + learnt[False]
        self._in_covariance = len(learnt[True])

    def _with_joint(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood with the joint that its random terms need, unless they are too many."""
        effect_limits.check(likelihood, self.random, self._spec)
        if likelihood.mixed_terms is None:
            self._joint = joint_of(self._family, self._spec.points)
            return likelihood
        self._joint = Mixed.suited(self._joint, likelihood.mixed_terms, self._spec.points)
        return likelihood.joined_by(self._joint)

    def _check_sizes(self, likelihood: Likelihood, name: Namer) -> None:
        assert likelihood.plan
        if self._correlation.has_pair_terms or self.structure:
            sampled = np.flatnonzero(likelihood.plan.sampled)
            response.check_sizes(likelihood.layout, sampled, name, bool(self.random))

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

    def _warn_of_aliases(self) -> None:
        dropped = [
            f"from the {part} formula, {listed(matrix.aliases.names, 4)}"
            for part, matrix in self.matrices.items()
            if matrix.aliases
        ]
        if dropped:
            warn(
                "Some columns are aliased, as where a cell is empty or one factor is nested in "
                f"another, and were dropped: {'; '.join(dropped)}. The other coefficients take "
                "these as zero. Whatever would depend on them is marked as not estimable."
            )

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
        of_pairs = layout.w.T[: len(self.pairs.matrix.columns)]
        for part, values in {**columns, "correlation": of_pairs}.items():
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
        return bool(self.schedule and self._correlation.has_pair_terms)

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
        pairs = self._correlation.has_pair_terms or any(term.spans for term in self.random)
        long = np.bincount(cluster).max() > min(LONGEST_DENSE, self._spec.max_dense_size)
        return bool(long and not pairs and isinstance(self._family, EllipticalFamily))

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
        w = placed.layout.w
        inverse = self._inverses["correlation"]
        layout = replace(placed.layout, w=w[:, : len(inverse)] @ inverse)
        if self.pairs.random:
            columns = self._pair_loadings(w)
            terms = (term for term in self.random if term.part == "correlation")
            loadings = np.vstack([term.working(columns[term.number]) for term in terms]).T
            layout = replace(layout, loadings=loadings)
        return placed._replace(layout=layout)

    def _random(self, scope: Scope, cluster: Ints | None) -> RandomTerms | None:
        if not self.random:
            return None
        random = RandomTerms(tuple(term(scope, cluster) for term in self.random))
        in_covariance = random.terms[: self._in_covariance]
        if in_covariance and not random.spans:
            effect_limits.check_dense(RandomTerms(in_covariance).width, scope.size, self._spec)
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
        terms = random.terms if random else ()
        exact, mixed = (
            RandomTerms(some) if some else None
            for some in (terms[: self._in_covariance], terms[self._in_covariance :])
        )
        covariance = CovarianceModel(layout, columns["variance"], variance_offset, named, exact)
        y, known, keys = responses
        of_rows = (y, offset, columns["mean"], covariance, self._joint, self._link, known, keys)
        return Likelihood(*of_rows, self._shared, columns.get("zero"), mixed)

    def working_columns(self, part: Block, scope: Scope) -> Floats:
        """The working columns (k, rows) of one of `ROW_PARTS`, whether estimable or not."""
        return np.asarray(self._inverses[part].T @ self.matrices[part](scope))

    def columns(self, part: Block, scope: Scope) -> Floats:
        """Those columns, with NaN in the rows that need one that was dropped as aliased."""
        columns = self.working_columns(part, scope)
        columns[:, ~is_estimable(self.matrices[part].excess(scope))] = np.nan
        return columns

    def estimable(self, scope: Scope) -> Flags:
        """Which of some other rows need no column that was dropped as aliased."""
        return is_estimable(np.vstack([self.matrices[p].excess(scope) for p in self._row_parts]))

    def _new(self, scope: Scope, layout: Layout, random: RandomTerms | None) -> Likelihood:
        """The likelihood of other rows, whose responses are left at zero."""
        columns: Values = {part: self.columns(part, scope) for part in self._row_parts}
        unseen = Responses(np.zeros(scope.size), self.response.known(scope), None)
        offset = self._offset(scope)
        variance_offset = weights.log_variance_offset(scope, self._spec.weights)
        return self._likelihood(unseen, columns, offset, variance_offset, layout, random)

    def rows(self, scope: Scope, cluster: Ints | None = None) -> Likelihood:
        """Other rows, each alone and with no response. `cluster` only groups their random terms."""
        layout = Layout.of_singles(scope.size, len(self._inverses["correlation"]))
        if self.pairs.random:
            count = sum(len(term.columns) for term in self.random if term.part == "correlation")
            layout = replace(layout, loadings=np.zeros((1, count)))
        return self._new(scope, layout, self._random(scope, cluster))

    def clusters(
        self, scope: Scope, cluster: Ints, observed: Flags, spare: Rows | None = None
    ) -> tuple[Arrangement, Likelihood, RandomTerms | None]:
        """Other clusters: their layout, their observed rows, and the random terms of every row."""

        def name(code: int) -> str:
            return f"of {scope.locate(int(np.argmax(cluster == code)))}"

        answered = scope.take(np.flatnonzero(observed))
        weights.check_observed(answered, self._spec.weights)
        for part in self._row_parts:
            self.matrices[part].check_estimable(answered)
        placed = self._arrange(Rows(scope, cluster), observed, name, spare)
        placed = self._working(placed)
        random = self._random(scope, cluster)
        seen = self._new(
            scope.take(placed.rows), placed.layout, random and random.take(placed.rows)
        )
        return placed, seen, random
