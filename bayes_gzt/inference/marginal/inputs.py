"""What a marginal mean depends on, besides the fixed terms of the mean formula."""

from dataclasses import replace
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from ...core.arrays import Floats
from ...core.parameters import Block
from ...design.design import Design
from ...design.language import names
from ...design.language.formula import Formula
from ...design.parts.random_terms import RandomDesign
from ...families.base import RowParameters
from ...runtime.errors import choose

type ScaleName = Literal["link", "response"]

# Two ways to one mean agree to rounding, which is far closer than this.
_SAME_MEAN = 1e-10


def trial_rows(design: Design) -> RowParameters:
    """A few rows on which to try the model's family."""
    family = design.likelihood.family
    eta = np.array([-1.0, 0.3, 1.0])
    predictors: dict[Block, Floats] = dict.fromkeys((*family.predictors, "variance"), 0 * eta)
    predictors["mean"] = eta
    own = np.array([parameter.start for parameter in family.parameters])
    return RowParameters(predictors, np.ones(len(eta)), own, design.likelihood.link)


def _moving_parts(design: Design) -> tuple[Block, ...]:
    """The parts that move the mean of the response. They are found by trying each."""
    family = design.likelihood.family
    rows = trial_rows(design)
    if design.spec.trials:  # a single trial would hide the dispersion
        rows = replace(rows, known=3 * rows.known)

    def moves(part: Block) -> bool:
        moved = family.mean(rows.having(part, rows.predictors[part] + 0.5))
        return not np.allclose(moved, family.mean(rows), rtol=_SAME_MEAN, atol=0)

    return ("mean", *(part for part in family.predictors if part != "mean" and moves(part)))


def _moves_with_trials(design: Design) -> bool:
    """Whether the mean for each trial depends on their number, as it does under a hurdle."""
    if not design.spec.trials:
        return False
    family = design.likelihood.family
    rows = trial_rows(design)
    of_three = family.mean(replace(rows, known=3 * rows.known)) / 3
    return not np.allclose(of_three, family.mean(rows), rtol=_SAME_MEAN, atol=0)


def mixed_terms(design: Design) -> list[RandomDesign]:
    """The random terms that add to a predictor. Any others add to the response."""
    mixed = design.likelihood.mixed
    return design.encoder.random[-len(mixed.terms) :] if mixed else []


class Inputs(NamedTuple):
    """The linear predictors and the random terms behind the means on one scale."""

    parts: tuple[Block, ...]
    terms: tuple[int, ...]  # those that are averaged over, by their place among `mixed_terms`
    trials: str | int  # the column of trials or their number, where it matters; otherwise 1
    is_linear: bool  # whether the link of each mean is the mean formula's linear predictor

    @classmethod
    def of(cls, design: Design, scale: ScaleName, population: bool) -> Self:
        """Those of a typical group, or of the `population` average."""
        if not isinstance(population, bool | np.bool_):
            raise TypeError(f"population must be True or False, not {population!r}.")
        link = design.likelihood.link
        on_link = choose("scale", scale, get_args(ScaleName.__value__)) == "link"
        follows = on_link or design.likelihood.family.follows_predictor(link)
        parts: tuple[Block, ...] = ("mean",) if follows else _moving_parts(design)
        terms: tuple[int, ...] = ()
        if population and not (follows and link.identity):  # or else the effects average to zero
            terms = tuple(j for j, term in enumerate(mixed_terms(design)) if term.part in parts)
        trials = design.spec.trials if not follows and _moves_with_trials(design) else None
        return cls(parts, terms, trials or 1, follows and not terms)

    def formulas(self, design: Design) -> list[Formula]:
        """The formulas whose columns need values, the mean's first."""
        formulas = [design.formulas[part] for part in self.parts]
        formulas += [mixed_terms(design)[j].formula.effects for j in self.terms]
        if isinstance(self.trials, str):
            formulas.append(Formula("trials", None, False, ((names.token(self.trials),),), ()))
        return formulas


def groups_differ(design: Design, scale: ScaleName) -> bool:
    """Whether the population average differs from the value for a typical group."""
    return bool(Inputs.of(design, scale, True).terms)
