"""A result with the reader's choices: what every section of the report starts from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..bayes import posterior_summary
from ..bayes.sampled import Sampled
from ..core import subsample
from ..core.arrays import Floats, Ints, ranks, take_segments
from ..core.parameters import Block
from ..design.data.order import is_chosen, steps_in_labels
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..families.base import RowParameters
from ..families.joining.mixed import population
from ..inference import component_intervals, description, fit_summary
from ..inference.cell_means import averages, with_errors
from ..inference.checking import run as checking
from ..inference.checking.verdict import Check
from ..inference.components import Components
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..inference.groups import groupings
from ..inference.marginal.contrast_weights import Kind, contrast_weights
from ..inference.marginal.grid import Grid
from ..inference.marginal.grid_axes import axis_of, place_of
from ..inference.marginal.inputs import mixed_terms
from ..inference.marginal.mean_errors import FromDraws, FromFit
from ..inference.marginal.means import Means
from ..inference.marginal.multiplicity import Adjust
from ..inference.marginal.predictors import Predictors
from ..inference.marginal.scales import ScaleName
from ..inference.summary import Content
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import suggestion, tail_of
from . import words
from .variables import FEW, Setting, Variable, equalities, sounds_like_time

# The budget of the sample. Small data are in it whole.
_MOST_PAIRS = 100_000
_MOST_ROWS = 20_000
_FEWEST_CLUSTERS = 30

# The most levels that get a panel each, when we choose the group and when the reader does.
_USUAL_GROUPS = 6
_MOST_GROUPS = 12
# The most labels along an axis.
_MOST_LABELS = 40
# Two quantities that agree to this share are one, computed in two ways.
_SAME_VALUE = 1e-9
_OF_CROSSED_ERRORS = "the average of the expected and the observed information"


@dataclass
class Marginal:
    """Marginal means and, given a `kind`, their `contrasts`, with the options of `Means.contrasts`.

    The `weights` (contrasts, levels of the factor) are the same within each level of `by`.
    """

    grid: Grid
    scale: ScaleName
    means: Means
    kind: Kind | None = None
    control: object = None
    ratios: bool = False
    adjust: Adjust | None = None
    across: bool = False

    @property
    def population(self) -> bool:
        """Whether they average over random effects that would otherwise give other means."""
        return "population" in self.means.qualifier

    def __post_init__(self) -> None:
        self.grid = self.grid.on(self.scale, self.population)
        if self.kind:
            self.contrasts = self.means.contrasts(
                self.kind, self.adjust, control=self.control, across=self.across, ratios=self.ratios
            )
            _, self.weights = contrast_weights(
                self.kind, self.grid.compared, self.control, self.ratios
            )


class Asked(NamedTuple):
    """What a command asked for, computed once so that the terminal and the page show the same.

    Where it asked for nothing, the page chooses.
    """

    marginal: Marginal | None = None
    anova: pd.DataFrame | None = None
    anova_title: str = ""


class Sample(NamedTuple):
    """Whole clusters, the same on every run, so that the cost does not grow with the data."""

    likelihood: Likelihood
    rows: Ints  # where its rows lie among all the fitted ones
    has_every_cluster: bool

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        """Clusters drawn at random, up to a budget of rows and pairs; all, if terms span them."""
        sizes = likelihood.layout.sizes
        order = subsample.shuffled(len(sizes))
        limits = (sizes, _MOST_ROWS), (subsample.pair_counts(sizes), _MOST_PAIRS)
        chosen = subsample.affordable(order, _FEWEST_CLUSTERS, *limits)
        if len(chosen) == len(sizes) or likelihood.spans:
            return cls(likelihood, np.arange(len(likelihood.y)), True)
        # Where nearly every cluster has one row, chance might leave no pair.
        chosen = np.union1d(chosen, order[sizes[order] > 1][:_FEWEST_CLUSTERS])
        kept = take_segments(likelihood.layout.row_start, chosen)[0]
        return cls(likelihood.take(chosen), kept, False)

    @property
    def pair_count(self) -> int:
        """The pairs that these clusters have."""
        return int(subsample.pair_counts(self.likelihood.layout.sizes).sum())

    @property
    def every_pair(self) -> bool:
        """Whether `pairs` gives all those of the data."""
        return self.has_every_cluster and self.pair_count <= _MOST_PAIRS

    def pairs(self, along: Floats | None = None) -> tuple[Ints, Ints]:
        """Pairs of the sample's rows. Too many are thinned at random, or by their lag `along`."""
        cluster = self.likelihood.layout.cluster
        order = (
            subsample.shuffled_within(cluster) if along is None else np.lexsort((along, cluster))
        )
        a, b = subsample.pairs_by_lag(cluster, _MOST_PAIRS)
        return order[a], order[b]


class Margins(NamedTuple):
    """Each row's response, mean and spread, as (N,) arrays. Successes out of trials are shares."""

    y: Floats
    mean: Floats
    sd: Floats  # for t errors, the scale
    raw: Floats  # y less its mean; a censored row counts as its mean beyond the limit
    standard: Floats  # residuals whose squares average 1, and whose products the correlation
    trials: Floats


@dataclass(frozen=True)
class Choices:
    """The arguments of `Result.report` that shape the page."""

    time: str | None = None
    group: str | None = None
    control: object = None
    units: Mapping[str, str] = field(default_factory=dict)
    level: float = 0.95
    cov: Cov | None = None


class Study:
    """A fit or a posterior, with the columns that the page takes for time, visit and group.

    `study[name]` is a column of the data. Choices that cannot work are refused on construction.
    """

    def __init__(
        self,
        inferred: Fitted | Sampled,
        data: pd.DataFrame,
        choices: Choices,
        asked: Asked | None = None,
    ) -> None:
        self.asked = asked or Asked()
        self.inferred = inferred
        self.design = inferred.design
        self.data = data
        self.level = choices.level
        self.cov = choices.cov
        self.choices = choices
        self.likelihood = self.design.likelihood
        self.predictors = Predictors(self.design)
        formula = self.predictors.formula
        self.columns = names.columns_in(" ".join(formula.factors))  # those of the fixed terms
        kept = [*chain(*formula.terms), *(call.code for call in formula.shared if call.along)]
        # The columns that have nothing but shrunk coefficients, which are shown as such.
        self.shrunk = [
            name for name in self.columns if name not in names.columns_in(" ".join(kept))
        ]
        multiplied = (code for term in formula.random for code in term.effects.factors)
        self.slopes = names.columns_in(" ".join(multiplied))  # those that random effects multiply
        self.response = words.name(self.design.response_name)
        self.clusters = ", ".join(map(words.name, self.design.spec.cluster))
        self._variables: dict[str, Variable] = {}
        tail_of(self.level)
        # Priors make intervals credible ones.
        self.bayesian = isinstance(inferred, Sampled) or bool(inferred.estimate.priors)
        self.interval = f"{100 * self.level:g}% {'CrI' if self.bayesian else 'CI'}"
        self.errors: FromFit | FromDraws
        if isinstance(inferred, Fitted):
            self.errors = FromFit(inferred, inferred.uncertainty.kind(self.cov))
        elif self.cov is None:
            self.errors = FromDraws(inferred.working)
        else:
            raise ValueError("cov chooses a fit's standard errors; a posterior has its draws.")
        check_units(self.choices.units, [*data.columns, self.design.response_name])
        group = None if choices.group is None else self._chosen("group", choices.group)
        self.time = (
            self._time(group) if choices.time is None else self._chosen("time", choices.time)
        )
        self.visit = self._visit(group)
        self.group = group or self._group()
        if group and group is self.time:
            raise ValueError(f"{group.name!r} cannot be both the time and the group.")
        self._control = self._level_of(choices.control)

    def __getitem__(self, name: str) -> Variable:
        if name not in self._variables:
            self._variables[name] = Variable(self.design, self.data, name)
        return self._variables[name]

    def _chosen(self, role: str, name: str) -> Variable:
        """The column that the reader named as the time or the group, if it can be shown."""
        if not isinstance(name, str):
            raise TypeError(f"{role} must be the name of one column, not {name!r}.")
        column = self[name]
        most = _MOST_GROUPS if role == "group" else _MOST_LABELS
        continuous = role == "time" and column.numeric
        if column.count < 2 or (column.count > most and not continuous):
            raise ValueError(
                f"The report can show from 2 to {most} levels of its {role}, but {name!r} has "
                f"{column.count:,}. Choose another column."
            )
        return column

    def suits_group(self, name: str) -> bool:
        """Whether a column of the mean could be the group, with time as it is."""
        column = self[name]
        return (
            not self.is_time(column)
            and self.is_factor(column)
            and 2 <= column.count <= _MOST_GROUPS
        )

    def _time(self, group: Variable | None) -> Variable | None:
        """The column along which a cluster's rows lie: best, one that the covariance names."""
        formulas = self.design.formulas
        named = [*self.design.usage.visits, *formulas["correlation"].covariates, *self.slopes]
        others = [name for formula in formulas.values() for name in formula.covariates]
        columns = [self[name] for name in dict.fromkeys([*named, *self.columns, *others])]
        return min(
            (c for c in columns if c is not group and self._may_be_time(c, c.name in named)),
            key=lambda c: (c.name not in named, not c.orders, c.count > 4 * FEW),
            default=None,
        )

    def _may_be_time(self, column: Variable, in_covariance: bool) -> bool:
        """A pupil's test score tells the rows of a school apart too, so that is not enough."""
        usage = self.design.usage
        if not column.varies or not (column.numeric or column.count <= _MOST_LABELS):
            return False
        if column.name not in [*usage.valued, *usage.visits]:  # it only groups a random term
            return False
        measured = column.numeric and column.count > 2 and column.name not in usage.labels
        if not (column.orders or (measured and (in_covariance or column.is_schedule))):
            return False
        if column.name in [*usage.visits, *usage.axes] or (column.orders and column.is_schedule):
            return True
        an_age = in_covariance and column.name.lower() == "age"
        return column.dated or an_age or sounds_like_time(column.name) or column.follows_rows

    def _visit(self, group: Variable | None) -> Variable | None:
        """The column that stands for time in the mean: time itself, or one in step with it."""
        if self.time is None or self.time.name in self.columns:
            return self.time
        columns = [self[name] for name in self.columns if self[name] is not group]
        return next(filter(self.is_time, columns), None)

    def is_time(self, column: Variable) -> bool:
        """Whether a column is time, or names its visits, as AVISIT does those of AVISITN.

        Such a column has a level for each time or window of times, or measures when each visit
        took place. It never goes back within a cluster, unlike a crossover's treatment.
        """
        time = self.time
        if time is None or column is time:
            return column is time
        finer = column.count > time.count
        if (finer and not column.numeric) or not (column.orders or column.count == time.count):
            return False
        rank = column.place if finer else np.argsort(_by_time(column, time))[column.place]
        cluster = self.likelihood.layout.cluster
        rows = np.lexsort((-rank, time.place, cluster))
        goes_back = (np.diff(rank[rows]) < 0) & (np.diff(cluster[rows]) == 0)
        return column.varies and not goes_back.any()

    @cached_property
    def planned(self) -> Variable | None:
        """Time, if it is planned; or else any column of the data that numbers its visits."""
        others = [name for name in self.data.columns if sounds_like_time(str(name))]
        for name in [self.time.name, *others] if self.time else ():
            try:
                column = self[name]
            except ValueError:  # it has gaps
                continue
            if column.count <= 2 * FEW and column.is_schedule and self.is_time(column):
                return column
        return None

    def cells(self, along: Variable, rows: Ints) -> tuple[Ints, Floats]:
        """Some rows in cells along a column, by visit if it is time; and where each cell lies."""
        planned = self.planned if along is self.time else None
        cell = np.unique((planned.place if planned else along.bins)[rows], return_inverse=True)[1]
        x = averages(along.coordinates[along.place[rows]], cell)
        return np.argsort(np.argsort(x))[cell], np.sort(x)

    def in_order(self, column: Variable) -> list[int]:
        """A column's levels in the model's order; but labels in step with time follow it.

        The two differ only where the model did not have that time. `levels=` always wins.
        """
        follows_time = column is self.visit and not column.numeric
        if self.time is None or not follows_time or self.source(column) == "given":
            return list(range(column.count))
        return list(_by_time(column, self.time).tolist())

    @property
    def last_visit_known(self) -> bool:
        """Whether the findings may single out a last visit. An order left open is only a guess."""
        if self.time is None:
            return False
        values, source = self.time.values, self.source(self.time)
        if source is None and isinstance(values, pd.Categorical) and not is_chosen(values):
            return len(steps_in_labels(values.categories)) == len(values.categories) - 1
        return source != "open"

    def source(self, column: Variable) -> str | None:
        """What decided the order of a column's labels; see `Order`."""
        order = self.design.order_of(self.data, column.name)
        return order.source if order else None

    def _group(self) -> Variable | None:
        """A factor of the mean: best, one that interacts with time and is a cluster's own."""
        few = [self[name] for name in self.columns if self[name].count <= _USUAL_GROUPS]
        few = [column for column in few if column.name not in self.shrunk]
        return min(
            (column for column in few if self.suits_group(column.name)),
            key=lambda column: (self.visit not in self.partners(column), column.varies),
            default=None,
        )

    def _level_of(self, control: object) -> int | None:
        if control is None:
            return None
        if self.group is None:
            raise ValueError("control is a level of the group; name that column in group=.")
        levels = [self.group.original(i) for i in range(self.group.count)]
        place = place_of(control, levels)
        if place is None:
            hint = suggestion(control, levels)
            raise ValueError(f"The group {self.group.name!r} has no level {control!r}. {hint}")
        return place

    def partners(self, column: Variable) -> list[Variable]:
        """The columns that share a term of the mean with this one."""
        formula = self.predictors.formula
        products = [*formula.terms]
        for call in formula.shared:
            products += [(*term, call.by or "") for term in call.terms]
        terms = map(names.columns_in, [*map(" ".join, products), *formula.offsets])
        shared = dict.fromkeys(name for term in terms if column.name in term for name in term)
        return [self[name] for name in shared if name != column.name]

    def columns_of(self, part: Block, slopes: bool = True) -> list[Variable]:
        """The columns that a part's terms use, but for those that only group a random term."""
        formula = self.design.formulas[part]
        codes = formula.values if slopes else formula.factors
        return [self[name] for name in names.columns_in(" ".join(codes))]

    def for_typical(self, *parts: str) -> str:
        """Such as " for a typical id", if these parts have random terms; otherwise empty."""
        terms = (term for term in self.design.encoder.random if term.part in parts)
        factors = dict.fromkeys(names.shown(term.formula.group[-1]) for term in terms)
        return f" for a typical {words.series(map(words.name, factors))}" if factors else ""

    @property
    def coefficients_are_marginal(self) -> bool:
        """Whether comparisons by the mean's coefficients hold for population averages.

        Under a log link a random intercept multiplies every mean alike, and leaves their ratios.
        """
        if self.likelihood.link.name == "log" and self.likelihood.mixed:
            in_mean = (term for term in mixed_terms(self.design) if term.part == "mean")
            return all(term.columns == ["Intercept"] for term in in_mean)
        return not description.is_conditional(self.likelihood)

    def is_factor(self, column: Variable) -> bool:
        """Whether the mean takes a column's values as labels, or it has only two."""
        if not column.numeric or column.count <= 2:
            return True
        labels = self.predictors.labels.items()
        return any(
            names.columns_in(code) == [column.name] and len(values.categories) == column.count
            for code, values in labels
        )

    def reference(self, column: Variable) -> int:
        """The level that a factor's others are compared with."""
        if column is self.group and self._control is not None:
            return self._control
        if column is self.visit or column.name not in self.columns:
            return self.in_order(column)[0]
        first = axis_of(self.design, self.predictors, column.name, False, {}).labels[0]
        return place_of(first, map(column.original, range(column.count))) or 0

    def rows(self, settings: Sequence[Setting]) -> Scope:
        """A row for each setting of some columns' levels. The rest are the same in every row."""
        scope = self.design.scope.take(np.full(len(settings), self.design.arrangement.rows[0]))
        values = dict(scope.values)
        for column in settings[0]:
            levels = [setting[column] for setting in settings]
            values[names.token(column.name)] = column.values[column.rows[levels]]
        return scope._replace(values=values, locate=lambda i: ", ".join(equalities(settings[i])))

    def over_population(self, function: Callable[[RowParameters], Floats]) -> Floats:
        """A function of each row's parameters, averaged over any effects in its predictors."""
        with evaluating():
            at = self.likelihood.moments(self.inferred.phi)
            sds = population.predictor_sds(at)
            return population.average(function, at.rows, sds) if sds else function(at.rows)

    @cached_property
    def margins(self) -> Margins:
        """Each row's response beside what the model says of it."""
        likelihood = self.likelihood
        with evaluating():
            moments = likelihood.moments(self.inferred.phi)
            mean = self.over_population(likelihood.family.mean)
            raw, sd = likelihood.joint.raw_residuals(likelihood.y, moments)
            standard = likelihood.joint.standard_residuals(likelihood.y, moments)
        known = likelihood.known
        n = known if self.design.spec.trials and known is not None else 1 + 0 * sd
        return Margins(likelihood.y / n, mean / n, sd / n, raw / n, standard, n)

    @cached_property
    def exact(self) -> bool:
        """Whether every response has a density, so that its residual is not drawn at random."""
        return bool(self.likelihood.family.exact(self.likelihood.y, self.likelihood.known).all())

    @cached_property
    def sample(self) -> Sample:
        """The clusters that pairs and simulations use."""
        return Sample.of(self.likelihood)

    @cached_property
    def check(self) -> Check | str:
        """A fit's check of its covariance, or why there is none."""
        assert isinstance(self.inferred, Fitted)
        return checking.attempt(self.inferred)

    @cached_property
    def summary(self) -> Content:
        """What `summary()` says."""
        if isinstance(self.inferred, Fitted):
            return fit_summary.summarise(self.inferred, self.cov, self.level, self.check).content
        return posterior_summary.summarise(self.inferred, self.level).content

    @cached_property
    def explanations(self) -> list[str]:
        """The summary's notes that only explain its table, and are no cause for concern."""
        of_errors = [note for note in self.summary.notes if _OF_CROSSED_ERRORS in note]
        return [*description.explanations(self.design), *of_errors]

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The summary's table, with the intervals on the boundary that it does not wait for."""
        table = self.summary.table.copy()
        fitted = self.inferred
        is_component = table.index.get_level_values(0) == "components"
        limits = ["lower", "upper"]
        if not (isinstance(fitted, Fitted) and is_component.any()):
            return table
        if fitted.estimate.boundary[self.likelihood.ordinary].any():
            profiled = component_intervals.of_fit(fitted, self.level, self.cov)
            shown = table.loc["components"].index
            table.loc[is_component, limits] = profiled.loc[shown, limits].to_numpy()
        return table

    def component(self, name: str) -> list[float]:
        """The estimate and the limits that the table of coefficients has for a component."""
        row = self.coefficients.loc[("components", name)]
        return [row.iloc[0], row["lower"], row["upper"]]

    @cached_property
    def _components(self) -> dict[str, float]:
        shown = self.coefficients.index
        components = Components(self.design)(self.inferred.phi)
        return {c.name: c.value for c in components if ("components", c.name) in shown}

    def as_component(self, value: float) -> list[float] | None:
        """The `component` that has this value at φ, if any. One quantity gets one interval."""
        for name, its_value in self._components.items():
            comparable = value or name.startswith("icc(")  # on the boundary, sds are zero too
            if comparable and np.isclose(value, its_value, _SAME_VALUE, 0):
                return self.component(name)
        return None

    @cached_property
    def groupings(self) -> dict[str, Ints]:
        """Each row's group under every grouping factor of the random terms."""
        return {grouping.name: grouping.codes for grouping in groupings(self.design)}

    def with_errors(self, values: Floats, cell: Ints, rows: Ints) -> tuple[Floats, Floats]:
        """The mean of values in each cell, with a standard error that allows for every grouping.

        A grouping that spans clusters adds what its groups share beyond their clusters' part.
        """
        cluster = self.likelihood.layout.cluster[rows]
        mean, se = with_errors(values, cell, cluster)
        for codes in self.groupings.values() if self.likelihood.spans else ():
            whole = with_errors(values, cell, codes[rows])[1]
            part = with_errors(values, cell, ranks(codes[rows], cluster))[1]
            se = np.sqrt(se**2 + np.fmax(whole**2 - part**2, 0))
        return mean, se

    def cluster_name(self, cluster: int) -> str:
        """The identifier of one of the layout's clusters."""
        identifier = self.design.ids[[self.design.arrangement.clusters[cluster]]].tolist()[0]
        keys = identifier if isinstance(identifier, tuple) else (identifier,)
        texts = [f"{key:.15g}" if isinstance(key, float) else key for key in keys]
        return ", ".join(map(words.name, texts))

    def unit(self, name: str) -> str:
        """A column's unit after a space, or nothing."""
        if name in self._variables and self[name].in_days and name != self.design.response_name:
            return " days"
        return f" {words.name(self.choices.units[name])}" if self.choices.units.get(name) else ""

    def titled(self, name: str) -> str:
        """A column's name with its unit, for an axis."""
        dated = name in self._variables and self[name].dated
        return name if dated else name + words.bracketed(self.unit(name))

    def estimate(self, values: Sequence[float], unit: str = "", null: float = 0.0) -> str:
        """An estimate, its unit, and its interval in brackets if it has one."""
        return words.estimate(values, self.interval, unit, null)


def _by_time(column: Variable, time: Variable) -> Ints:
    """A column's levels, from that whose rows come earliest to that whose rows come latest."""
    return np.argsort(averages(time.place.astype(float), column.place), kind="stable")


def check_units(units: Mapping[str, str], known: Sequence[str]) -> None:
    """Refuse units that are not text, or that belong to no column."""
    if not (isinstance(units, Mapping) and all(isinstance(unit, str) for unit in units.values())):
        raise TypeError(f'units must be a dict such as {{"weight": "kg"}}, not {units!r}.')
    for name in units:
        if name not in known:
            raise ValueError(
                f"There is a unit for {name!r}, but no such column. {suggestion(name, known)}"
            )
