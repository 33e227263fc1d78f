"""The ratio of two models' marginal likelihoods, and the priors under which it means something.

A prior that only one model has enters the ratio in full: make it twice as wide, and the factor
halves. So it must be proper, and chosen. A vague prior that both have nearly cancels.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Block
from ..design.design import Design
from ..estimation.prior import Prior
from ..families.elliptical import EllipticalFamily
from ..inference import nesting
from ..runtime.errors import listed, silenced, warn
from .bridge import Evidence, log_evidence
from .choice import Priors, prior_of
from .sampled import Sampled, log_prior_of

_ORDINALS = ("first", "second")
# Two columns, or two values of a log-prior, that are the same differ by no more than this share.
_ROUNDING = 1e-6
# A prior is compared with the stored one at so many draws of each chain.
_CHECKED_DRAWS = 5
# Above this the stated error, which is a linear approximation, is itself too small.
_LARGE_ERROR = 0.25
# Default priors matter if they add more than this to the log Bayes factor, and this share of it.
_NOTABLE_SHIFT = 0.5
_NOTABLE_SHARE = 0.2


@dataclass(frozen=True)
class BayesFactor:
    """The evidence of the data for one model against another.

    Attributes
    ----------
    log_bf
        The natural log of the Bayes factor. It is positive if the data favour the first model.
    error
        The Monte Carlo standard error of `log_bf`. It includes that of any numerical integral in
        the likelihoods.
    """

    log_bf: float
    error: float

    @property
    def bf(self) -> float:
        """The Bayes factor itself."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bf))

    def __repr__(self) -> str:
        return (
            f"Bayes factor for the first model: {self.bf:.3g} "
            f"(log {self.log_bf:.3f}, Monte Carlo error {self.error:.2g})"
        )


class _Unchosen(NamedTuple):
    """A coefficient whose prior is the default, or improper."""

    title: str
    prior: str
    meaning: Hashable
    column: Floats  # its values in the rows, sorted; empty if it has none

    def matches(self, other: "_Unchosen") -> bool:
        """Whether another model's coefficient is the same quantity, with the same kind of prior."""
        if (self.title, self.prior, self.meaning) != (other.title, other.prior, other.meaning):
            return False
        rounding = _ROUNDING * np.abs(self.column).max(initial=0)
        return bool(np.allclose(self.column, other.column, rtol=0, atol=rounding))


def _meanings(design: Design) -> list[Hashable]:
    """What, besides its name, decides the quantity that each coefficient stands for."""
    likelihood = design.likelihood
    family = likelihood.family
    structure = likelihood.covariance.structure
    by_part: dict[Block, Hashable] = {
        "mean": likelihood.link.name,
        "zero": getattr(family, "hurdle", None),
        "variance": "elliptical" if isinstance(family, EllipticalFamily) else family.name,
        "structure": structure and structure.text,
        "family": likelihood.link.name,
        "scale": likelihood.link.name,
    }
    meanings = [by_part.get(part) for part, _ in design.index]
    for q, places in likelihood.random_places:
        for j in places:
            meanings[j] = (q, likelihood.link.name)
    return meanings


def _columns(design: Design) -> dict[int, Floats]:
    """The sorted column of each coefficient that has a value for each row, in the data's units."""
    likelihood = design.likelihood
    working: dict[Block, Floats] = {**likelihood.designs, "variance": likelihood.covariance.z}
    columns = dict[int, Floats]()
    for part, values in working.items():
        block = design.blocks[part]
        in_units = np.sort(design.to_working[block, block].T @ values)
        columns.update(zip(design.blocks.places(part).tolist(), in_units, strict=True))
    return columns


def _unchosen(prior: Prior) -> list[_Unchosen]:
    design = prior.design
    columns = _columns(design)
    coefficients = []
    for j, (title, meaning) in enumerate(zip(prior.titles, _meanings(design), strict=True)):
        marginal = prior.marginals.get(j)
        if prior.default[j] or (marginal and not marginal.chosen):
            kind = "default"
        elif not prior.proper[j]:
            kind = marginal.label if marginal else "flat"
        else:
            continue
        coefficients.append(_Unchosen(title, kind, meaning, columns.get(j, np.zeros(0))))
    return coefficients


def _check_priors(first: Prior, second: Prior) -> None:
    """Refuse a default or improper prior that does not cancel."""
    both = [_unchosen(first), _unchosen(second)]
    faults = []
    for ordinal, own, others in zip(_ORDINALS, both, both[::-1], strict=True):
        alone = [mine.title for mine in own if not any(map(mine.matches, others))]
        if alone:
            faults.append(f"{listed(alone)} in the {ordinal}")
    if faults:
        raise ValueError(
            "The models differ in terms that have a default or an improper prior: "
            f"{', and '.join(faults)}. A Bayes factor would measure the width of those priors. "
            "Sample again with a proper prior of your own for each, as in "
            'priors={("mean", "x"): pm.Normal.dist(0, 5)}; or use compare(), which needs none.'
        )


def _prior(sampled: Sampled, given: Priors | None, ordinal: str) -> Prior:
    """The prior under which the posterior was drawn."""
    priors = sampled.priors if given is None else given
    if priors is None:
        raise ValueError(
            f"The {ordinal} posterior comes from a file, which does not hold PyMC distributions. "
            "Pass the same priors again, as priors=(first, second), with None for any that is not "
            "needed."
        )
    with silenced():
        prior = prior_of(sampled.design, priors)
    again = sum(log_prior_of(prior, sampled.draws.theta[:, :_CHECKED_DRAWS]).values())
    stored = sum(values[:, :_CHECKED_DRAWS] for values in sampled.log_prior.values())
    if sampled.log_prior and not np.allclose(again, stored, rtol=_ROUNDING, atol=_ROUNDING):
        raise ValueError(
            f"The {ordinal} posterior was drawn under other priors: "
            f"{'; '.join(sampled.prior_lines)}. Pass those, or sample again."
        )
    return prior


def _of_defaults(sampled: Sampled, prior: Prior) -> float:
    """The posterior mean of the default coefficients' log-prior."""
    standard = prior.standard
    return float(standard.log_density((sampled.working - standard.centre) @ standard.rows.T).mean())


def _warn_of(sampled: Sampled, evidence: Evidence, ordinal: str) -> None:
    if not sampled.converged:
        warn(f"The Bayes factor may be wrong. In the {ordinal} posterior: {sampled.problems[0]}")
    if evidence.rough:
        warn(
            f"The {ordinal} model's random effects can be integrated out only roughly, as by "
            "Laplace's method. The Bayes factor has a further error from that, which is not known, "
            "and may be several units of log_bf if groups have few rows. It is least if the models "
            'have the same random terms. loo(by="row") needs no such integral.'
        )
    if evidence.error > _LARGE_ERROR:
        warn(
            f"The {ordinal} model's marginal likelihood has an error of {evidence.error:.2g} in "
            "its log, and the true error may be larger. Sample with more draws."
        )


def compare(
    posteriors: tuple[Sampled, Sampled], given: tuple[Priors | None, Priors | None], seed: int
) -> BayesFactor:
    """See `bayes_gzt.bayes_factor`."""
    post, other = posteriors
    try:
        nesting.align(post.design, other.design, observed_only=True, any_clusters=True)
    except ValueError as error:
        raise ValueError(f"A Bayes factor compares models of the same data. {error}") from None
    priors = list(map(_prior, posteriors, given, _ORDINALS))
    _check_priors(*priors)
    with silenced():
        rngs = np.random.default_rng(seed).spawn(2)
        first, second = map(log_evidence, posteriors, priors, rngs)
    for sampled, evidence, ordinal in zip(posteriors, (first, second), _ORDINALS, strict=True):
        _warn_of(sampled, evidence, ordinal)
    log_bf = float(first.log - second.log)
    shift = _of_defaults(post, priors[0]) - _of_defaults(other, priors[1])
    if abs(shift) > max(_NOTABLE_SHIFT, _NOTABLE_SHARE * abs(log_bf)):
        warn(
            f"The default priors of the terms that both models have add about {shift:.2g} to "
            f"log_bf, which is {log_bf:.2g}. They follow each model's own columns and residuals, "
            "and so do not cancel. Give those terms priors of your own too."
        )
    return BayesFactor(log_bf, float(np.hypot(first.error, second.error)))
