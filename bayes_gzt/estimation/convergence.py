"""Why a search did not find a maximum."""

import numpy as np

from ..design.data.columns import row_name
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import ConvergenceWarning, counted, listed
from .existence import NO_MAXIMUM, is_certain, separated
from .identification import flat_direction
from .objective import Optimum
from .optimise import LOOSE_TOLERANCE, SUSPECT

# A correlation matrix with a larger entry in its inverse is taken to be heading for singularity.
NEARLY_SINGULAR = 1e10
# Variances that differ by this factor mean that some are heading for zero.
_WIDEST_LOG_VARIANCE = np.log(1e18)


def _singular(likelihood: Likelihood) -> str:
    structure = likelihood.covariance.structure
    if structure and any("nugget" in s.options and not s.allows_ties for s in structure.levels):
        return (
            f"The correlation matrix of {structure.text} is singular to working precision, so the "
            "estimates are noise: rows that are close leave no room for error. Add nugget=True."
        )
    if structure and likelihood.covariance.random:
        return (
            f"{NO_MAXIMUM}: the correlation matrix of {structure.text} becomes singular, as it can "
            "where it competes with the random terms. Remove a random term, or use a structure "
            "with fewer parameters; and check that no rows are duplicated."
        )
    return (
        f"{NO_MAXIMUM}: a correlation matrix becomes singular. Either rows are duplicated or "
        f"add up exactly within clusters, or {counted(len(likelihood.layout.sizes), 'cluster')} "
        "cannot support these terms. Check the data, or simplify the formulas."
    )


def failure(likelihood: Likelihood, optimum: Optimum, design: Design | None = None) -> str:
    """Why the search has not converged; empty if it has. A design lets it name rows and terms."""
    covariance = likelihood.moments(optimum.phi).covariance
    log_variance = covariance.log_variance
    stuck = not optimum.decrement < LOOSE_TOLERANCE
    family = likelihood.family
    vanishing = log_variance < family.least_log_dispersion(likelihood.y) + 2
    variance = likelihood.blocks["variance"]
    if vanishing.any() and (optimum.subspace.free & ~optimum.boundary)[variance].any():
        return (
            f"{NO_MAXIMUM}: the dispersion of {counted(vanishing.sum(), 'row')} shrinks to zero; "
            f'they vary no more than family="{family.limit}" allows. Simplify variance=.'
        )
    if np.ptp(log_variance) > _WIDEST_LOG_VARIANCE:
        row = int(np.argmin(log_variance))
        where = row_name(design.data.index, design.positions[row]) if design else "some rows"
        return (
            f"{NO_MAXIMUM}: the variance of {where} shrinks to zero, because the mean fits such "
            "rows exactly. Simplify the variance formula."
        )
    largest = optimum.curvature.largest if optimum.curvature else np.inf
    direction = None
    if optimum.curvature and largest <= NEARLY_SINGULAR and not optimum.observed:
        direction = flat_direction(optimum.curvature.information, optimum.inside.basis)
    troubled = stuck or direction is not None
    if largest > (SUSPECT if troubled else NEARLY_SINGULAR):
        return _singular(likelihood)
    if troubled and (covariance.variances() * covariance.inverse_sd**2).max() > SUSPECT:
        return (
            "The residual variance of some rows shrinks to zero, because the random terms leave "
            "them nothing. Remove a random term, or simplify the variance formula."
        )
    if direction is not None:
        terms = listed(design.terms_along(direction)) if design else "some terms"
        return (
            f"The information is singular: the data do not determine {terms}. Remove or merge "
            "terms; two visits that are never both observed, for one, have no correlation to fit."
        )
    if stuck:
        return (
            f"After {counted(optimum.iterations, 'iteration')} the score is still "
            f"{np.sqrt(optimum.decrement):.2g} standard errors from zero. Raise max_iterations, "
            "try starts=5, or simplify the model."
        )
    return ""


def required(likelihood: Likelihood, optimum: Optimum) -> Optimum:
    """The optimum of a refit, if it converged; otherwise raise the reason why it did not."""
    suspect = is_certain(likelihood, optimum.phi)
    reason = separated(None, likelihood, optimum.subspace) if suspect else ""
    reason = reason or failure(likelihood, optimum)
    if reason:
        raise ConvergenceWarning(reason)
    return optimum
