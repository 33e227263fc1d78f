"""The `s()` and `shrink()` terms of a fit or a posterior: their table, and the values of each."""

import ast
import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import Block
from ..design.data.columns import clean, is_date, pick
from ..design.design import Design
from ..design.evaluation.shared_columns import Penalised
from ..design.language import names
from ..estimation.objective import Objective
from ..estimation.shards import shards_of
from ..estimation.subspace import Subspace
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import choose, listed, suggestion, tail_of
from .errors.evidence import Evidence, without_scales
from .errors.uncertainty import FEWEST_DF, Cov
from .fitted import Fitted
from .inferred import Inferred

_POINTS = 100
# A smooth's columns are of order 1, so where all are below this they are zero but for rounding.
_ZERO = 1e-7
# The spellings that a name is matched without, from the least to the most.
_FORGIVEN = (
    r"[\s`]",
    r"[\s`]|,\s*(k|bs)\s*=[^,)]*",
    r"[\s`()]|,\s*(k|bs|by)\s*=[^,)]*|\b(s|shrink|C)\(",
)


def in_terms(design: Design) -> Flags:
    """Which coefficients belong to these terms. Their straight lines do, but not their scales."""
    flags = np.zeros(design.blocks.size, bool)
    for part, term in design.encoder.penalised:
        flags[design.blocks.places(part)[term.every_column]] = True
    return flags


def _posterior_edf(inferred: Inferred) -> Floats:
    """Each term's edf, averaged over its scale, with the rest at the posterior mean."""
    design = inferred.design
    phi = inferred.phi
    scales = design.blocks.places("scale")
    curvature = Objective(design.likelihood).curvature(phi)
    if curvature is None:
        return np.full(len(scales), np.nan)
    free = without_scales(Subspace.holding(design.units), phi)
    terms = Evidence.of_terms(design, phi, free, np.zeros(len(phi)), curvature.information)
    return inferred.expected(lambda draw: np.array(list(map(Evidence.edf, terms, draw[scales]))))


def table(inferred: Inferred, cov: Cov | None = None) -> pd.DataFrame:
    """See `Result.smooths`."""
    design = inferred.design
    keys = [(part, term.name) for part, term in design.encoder.penalised]
    index = pd.MultiIndex.from_tuples(keys, names=["part", "term"])
    scales = inferred.theta[design.blocks["scale"]]
    if isinstance(inferred, Fitted):
        edf, statistic, pvalue = inferred.uncertainty.term_tests(cov).T
        columns = {"edf": edf, "scale": scales, "statistic": statistic, "pvalue": pvalue}
        return pd.DataFrame(columns, index)
    return pd.DataFrame({"edf": _posterior_edf(inferred) if keys else [], "scale": scales}, index)


def _units(shard: Likelihood, part: Block) -> tuple[Floats, Floats]:
    """A part's working columns on its rows or pairs, and how many each of those stands for."""
    if part == "correlation":
        return shard.layout.w.T, shard.layout.pair_weights()
    return {**shard.designs, "variance": shard.covariance.z}[part], np.ones(len(shard.y))


def _members(columns: Floats, weights: Floats, basis: Floats) -> Flags:
    """The rows or pairs that a curve applies to. `basis` gives its columns from the part's."""
    return np.asarray((np.abs(basis.T @ columns).max(0) > _ZERO) & (weights > 0))


def _totals(shard: Likelihood, part: Block, basis: Floats) -> tuple[Floats, Floats]:
    """The sums of a part's columns over those members, and their number."""
    columns, weights = _units(shard, part)
    weights = weights * _members(columns, weights, basis)
    return columns @ weights, weights.sum(keepdims=True)


class Term:
    """One call of `s` or `shrink`, as it is shown: curves along x, or else its coefficients.

    `along` is the code of x, if there is one, and `by` that of what multiplies the curve.
    `places` has the positions in φ of each curve's columns, or of all the coefficients.
    """

    def __init__(self, design: Design, part: Block, copies: list[Penalised]) -> None:
        self._design = design
        self.part = part
        formula = copies[0].formula
        self.name = names.shown(formula.code)
        self.title = f"{self.name} in {part}"
        self.along = formula.along
        self.by = formula.by
        in_part = design.blocks.places(part)
        self.places = {copy.level: in_part[copy.every_column] for copy in copies}
        smooth, *rest = formula.terms[0] or ["1"]
        column = len(rest) == 1 and (names.column_of(rest[0]) or rest[0].startswith("C("))
        by_column = len(formula.terms) == 1 and column and smooth.startswith("s(")
        if by_column and "s" not in design.spec.namespace:  # shrink(s(x):g)
            call = ast.parse(smooth, mode="eval").body
            assert isinstance(call, ast.Call)
            self.along = ast.unparse(call.args[0])
            self.by = rest[0]
        if self.along:
            self.spline = design.encoder.matrices[part].spline(copies[0])
        if self.along and not formula.along:
            curves = self.places[""].reshape(-1, len(self.spline.mixing))
            self.places = {self.label(own[0]).partition(":")[2]: own for own in curves}

    def label(self, place: int) -> str:
        """What tells one of the term's coefficients from its others."""
        return str(self._design.index[place][1]).removeprefix(self.name)[1:-1] or self.name

    @property
    def is_slope(self) -> bool:
        """Whether the curve multiplies a number, so that it is that number's coefficient."""
        return bool(self.by) and "" in self.places

    @property
    def gap_in(self) -> str | None:
        """The column in whose gap a smooth of the correlation is, if there is one."""
        gap = re.search(r"\bgap\((\w+)\)", self.along or "")
        return names.column_of(gap[1]) if gap and self.part == "correlation" else None

    def as_in_data(self, x: Floats) -> ArrayLike:
        """Values of x, which for a column of dates are dates."""
        column = names.column_of(self.along or "")
        dated = column and is_date(pick(self._design.data, column))
        return pd.to_datetime(x, unit="D") if dated else x

    def observed(self, places: Ints) -> Floats:
        """The distinct values of x behind one curve, from the column of its straight line."""
        design = self._design
        basis = design.to_working[design.blocks[self.part], places]
        columns, weights = _units(design.likelihood, self.part)
        line = np.unique(basis[:, 0] @ columns[:, _members(columns, weights, basis)])
        ends = self.spline.knots[[0, -1]]
        return np.asarray(np.interp(line, self.spline.columns(ends)[0], ends))

    def contrasts(self, places: Ints, x: Floats) -> Floats:
        """The contrasts (len(x), k) of φ that give one curve, with its level."""
        design = self._design
        block = design.blocks[self.part]
        level = np.zeros(design.blocks.size)
        if not self.is_slope:
            basis = design.to_working[block, places]
            sums, count = shards_of(design, "A curve").sum(_totals, self.part, basis)
            level[block] = sums / count
            level -= level[block] @ basis @ design.to_data[places]
        elif (key := (self.part, names.shown(str(self.by)))) in design.index:
            level = design.to_data[design.index.get_loc(key)]
        return np.asarray(level + self.spline.columns(x).T @ design.to_data[places])


def terms_of(design: Design) -> Iterator[Term]:
    """Every call of `s` or `shrink`, part by part."""
    for part, matrix in design.encoder.matrices.items():
        for formula in matrix.formula.shared:
            yield Term(design, part, [copy for copy in matrix.penalised if copy.formula == formula])


def in_part(design: Design, part: str | None) -> list[Term]:
    """The terms of one part, or of all. There must be some."""
    terms = list(terms_of(design))
    if not terms:
        raise ValueError("This model has no s() or shrink() term.")
    if part is not None:
        choose("part", part, dict.fromkeys(term.part for term in terms))
    return [term for term in terms if part in (None, term.part)]


def named(design: Design, name: str, part: str | None) -> Term:
    """The one term that a name means."""
    terms = in_part(design, part)
    if not isinstance(name, str):
        raise TypeError(f'Name the term as its formula does, such as "s(t)", and not {name!r}.')
    for forgiven in _FORGIVEN:
        plain: Callable[[str], str] = partial(re.sub, forgiven, "")
        asked = plain(re.sub(r"\)\[.*\]$", ")", name))  # a row of the table also names a level
        matches = [term for term in terms if asked in (plain(term.name), plain(term.title))]
        if len(matches) == 1:
            return matches[0]
        if matches:
            parts = {term.part for term in matches}
            remedy = f'Add part="{matches[0].part}"' if len(parts) > 1 else "Name one in full"
            raise ValueError(f"{name!r} may be {listed(t.title for t in matches)}. {remedy}.")
    known = dict.fromkeys(term.name for term in terms)
    raise ValueError(f"The {part or 'model'} has no term {name!r}. {suggestion(name, known)}")


def _band(inferred: Inferred, contrasts: Floats, level: float, cov: Cov | None) -> Floats:
    """As `Inferred.band`, for contrasts of φ. Those of a fit may involve its mean."""
    if not isinstance(inferred, Fitted):
        return inferred.band(lambda phi: contrasts @ phi, level, cov)
    inferred.require_convergence("A band")
    uncertainty = inferred.uncertainty
    se = np.linalg.norm(contrasts @ uncertainty.wide_root(cov), axis=1)
    df = uncertainty.degrees_of_freedom(contrasts, cov)
    # Outside a Gaussian mean, a normal band is too narrow unless the clusters are many.
    df[np.isinf(df)] = max(uncertainty.independent_units - 1, FEWEST_DF)
    margin = -special.stdtrit(df, tail_of(level)) * se
    return np.asarray(contrasts @ inferred.phi + np.outer([0, -1, 1], margin))


def values(
    inferred: Inferred, term: Term, at: ArrayLike | None, level: float, cov: Cov | None
) -> pd.DataFrame:
    """See `Result.curve`."""
    if term.along is None:
        if at is not None:
            raise ValueError(f"{term.name} is no curve, so leave at= out.")
        places = term.places[""]
        columns: dict[str, ArrayLike] = {"x": list(map(term.label, places))}
        contrasts = inferred.design.to_data[places]
    else:
        knots = term.spline.knots
        x = np.linspace(knots[0], knots[-1], _POINTS) if at is None else _numbers(at)
        columns = {"by": np.repeat(list(term.places), len(x))} if "" not in term.places else {}
        columns["x"] = term.as_in_data(np.tile(x, len(term.places)))
        contrasts = np.vstack([term.contrasts(places, x) for places in term.places.values()])
    estimate, lower, upper = _band(inferred, contrasts, level, cov)
    return pd.DataFrame({**columns, "estimate": estimate, "lower": lower, "upper": upper})


def _numbers(at: ArrayLike) -> Floats:
    x = clean(pd.Series(np.ravel(at)))
    if isinstance(x, pd.Categorical) or not (len(x) and np.isfinite(x).all()):
        raise ValueError(f"at must be finite numbers, or dates for a column of dates; got {at!r}.")
    return x
