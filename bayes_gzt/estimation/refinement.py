"""More points for a fit whose integration error could change a test."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..families.joining.copula import MOST_POINTS
from ..families.joining.mixed import rules
from ..families.joining.mixed.joint import MOST_UNASKED_WORK, Mixed
from ..runtime.errors import silenced, warn
from .estimate import Estimate, estimate
from .integration import Integration, total_error
from .prior import standard_prior
from .shards import shards_of
from .subspace import Subspace

# Unasked, the points grow no further than this, or than makes so many draws of a row in all.
_MOST_UNASKED = 2**13
_MOST_DRAWS = 5e7
# The error of a rule is known only roughly, so it is refined to well below one that matters: to
# these in the log-likelihood and the coefficients. Within twice them, one step is likely enough.
_RULE_ERRORS = np.array([0.007, 0.012])
_NEXT_WILL_DO = 2.0
# A sampler evaluates the likelihood thousands of times. Its own error, at 1,000 effective draws,
# is 0.03 posterior sds, and a change of 0.3 in the log-likelihood is nothing to cross-validation.
_FEWEST_FOR_SAMPLING = 32
_SAMPLING_ERRORS = (0.3, 0.03)


def error_of(design: Design, fit: Estimate, points: int = 0) -> Integration:
    """The error of integration at an estimate, in the coefficients that were free there."""
    searched = Subspace.holding(design.units, fit.fixed)
    basis = searched.pinning(fit.boundary, fit.phi).basis
    return total_error(
        shards_of(design, "The error of integration"), fit.phi, basis, points, fit.curvature
    )


def _more_points(error: Integration, rows: int, asked: int | None) -> int:
    """The points to try next; 0 if there are enough, or the user has `asked` for some number."""
    most = min(_MOST_UNASKED, _MOST_DRAWS / rows)
    if asked or not (error.excess > 1 and 2 * error.points <= most):
        return 0
    # The error falls nearly as 1/points.
    wanted = min(np.ceil(np.log2(error.points * error.excess**1.4)), np.floor(np.log2(most)))
    return int(2**wanted)


def _affordable_step(design: Design, points: int) -> int:
    """The next rule for random effects, if a fit may take it unasked; otherwise 0."""
    joint, terms = design.likelihood.joint, design.likelihood.mixed_terms
    assert isinstance(joint, Mixed) and terms
    finer = rules.finer(points)
    return finer * (finer <= rules.LADDER[-1] and joint.work(terms, finer) <= MOST_UNASKED_WORK)


def _rule_excess(design: Design, error: Integration) -> float:
    """The error as a multiple of that to aim for. A copula's falls too slowly for a margin."""
    joint, terms = design.likelihood.joint, design.likelihood.mixed_terms
    assert isinstance(joint, Mixed) and terms
    if joint.samples(terms):
        return error.excess
    return float(np.max([error.loglik_error, error.coefficient_error] / _RULE_ERRORS))


def _finer_rule(design: Design, fit: Estimate, error: Integration) -> int:
    """The first step up the ladder that is accurate at this estimate; 0 if the rule is already."""
    points = 0
    if design.spec.asked_points:
        return 0
    while _rule_excess(design, error) > 1 and (finer := _affordable_step(design, error.points)):
        points = finer
        if _rule_excess(design, error) < _NEXT_WILL_DO:
            break
        error = error_of(design, fit, points)
    return points


def _next_points(design: Design, fit: Estimate, error: Integration) -> int:
    if design.likelihood.mixed:
        return _finer_rule(design, fit, error)
    return _more_points(error, shards_of(design).n_obs, design.spec.points)


def warn_of(design: Design, error: Integration) -> None:
    """Say if the error could change a test."""
    if not error.excess > 1:
        return
    remedy = f"Pass points={min(4 * error.points, MOST_POINTS)} to Model for less error."
    if design.likelihood.mixed and design.spec.asked_points:
        remedy = "Remove points= to let the fit choose."
    elif design.likelihood.mixed:
        remedy = f"Pass points={rules.finer(error.points)} to Model for less error."
        if error.points >= rules.LADDER[-1]:
            remedy = "The random effects' sds may be too large to estimate; remove a random term."
    warn(
        f"The likelihood is integrated with {error}. That could change a test that is close. "
        + remedy
    )


def _continued(fit: Estimate, better: Estimate) -> Estimate:
    """The fit with more points, with the record of the search that found its maximum."""
    change = better.optimizer.maxima[0] - fit.optimizer.maxima[0]
    maxima = tuple(height + change for height in fit.optimizer.maxima)
    return better._replace(optimizer=fit.optimizer._replace(maxima=maxima))


def refined(
    design: Design, fit: Estimate, again: Callable[[Design, Floats], Estimate]
) -> tuple[Design, Estimate]:
    """Add points until no test could change, or warn. `again` fits from a start θ."""
    shards = shards_of(design)
    if not shards.points or fit.optimizer.failure:
        return design, fit
    error = error_of(design, fit)
    while points := _next_points(design, fit, error):
        finer = design.using(points)
        with silenced():
            better = again(finer, design.to_data @ fit.phi)
        if better.optimizer.failure:
            break
        design = finer
        fit = _continued(fit, better)
        error = error_of(design, fit)
    warn_of(design, error)
    return design, fit._replace(integration=error)


def _rule_for_sampling(design: Design) -> Design:
    if not _affordable_step(design, 1):
        return design
    with silenced():
        mode = estimate(design, prior=standard_prior(design))
    points = rules.finer(1)
    while finer := _affordable_step(design, points):
        error = error_of(design, mode, points)
        if not (np.array([error.loglik_error, error.coefficient_error]) > _SAMPLING_ERRORS).any():
            break
        points = finer
    return design.using(points)


def for_sampling(design: Design) -> Design:
    """The design with as few points as a posterior needs, unless the user chose them."""
    if design.spec.points or not design.likelihood.points:
        return design
    if design.likelihood.mixed:
        return _rule_for_sampling(design)
    design = design.using(_FEWEST_FOR_SAMPLING)
    with silenced():
        mode = estimate(design, prior=standard_prior(design))
    while design.likelihood.points < _MOST_UNASKED:
        if not (np.array(error_of(design, mode)[1:]) > _SAMPLING_ERRORS).any():
            break
        design = design.using(2 * design.likelihood.points)
    return design
