"""Why a search did not find a maximum."""

import numpy as np

from ..core.arrays import Floats, ranks
from ..core.parameters import Block
from ..design.data.columns import row_name
from ..design.design import Design
from ..families.joining.mixed.joint import Mixed
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import ConvergenceWarning, counted, listed
from . import boundary, vanishing
from .existence import CERTAIN_LOGIT, NO_MAXIMUM, is_certain, separated
from .identification import flat_direction
from .objective import Optimum
from .optimise import LOOSE_TOLERANCE, SUSPECT

# A correlation matrix with a larger entry in its inverse is taken to be heading for singularity.
NEARLY_SINGULAR = 1e10
# Variances that differ by this factor mean that some are heading for zero.
_WIDEST_LOG_VARIANCE = np.log(1e18)
# On the scale of a link, effects with this sd decide most responses all but alone.
_SUSPECT_SD = 10.0


def _singular(likelihood: Likelihood) -> str:
    structure = likelihood.covariance.structure
    if structure and any("nugget" in s.options and not s.allows_ties for s in structure.levels):
        return (
            f"The correlation matrix of {structure.text} is singular to working precision, so the "
            "estimates are noise: rows that are close leave no room for error. Add nugget=True."
        )
    if structure and likelihood.random:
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


def _link_sds(likelihood: Likelihood, phi: Floats) -> Floats:
    """What each random term adds to a predictor that has no units, as a root mean square."""
    random = likelihood.mixed
    sds = np.zeros(len(likelihood.random_places))
    if random is None:
        return sds
    factors = random.factors(phi[likelihood.mixed_places])
    for j, (term, factor) in enumerate(zip(random.terms, factors, strict=True), -len(factors)):
        if not (term.part == "mean" and likelihood.link.identity):
            sds[j] = np.sqrt(((factor.T @ term.values) ** 2).sum(0).mean())
    return sds


def _predicts_all(likelihood: Likelihood, phi: Floats, part: Block) -> bool:
    """Whether, with each group's likeliest effects, a part makes every outcome the likely one."""
    joint, terms, y = likelihood.joint, likelihood.mixed_terms, likelihood.y
    assert isinstance(joint, Mixed) and terms
    if part not in ("mean", "zero") or likelihood.family.exact(y, likelihood.known).all():
        return False
    with evaluating():
        at = likelihood.moments(phi)
        integrand, mode = joint.at_mode(y, likelihood.designs, at)
        rows = terms.given(at, {}, terms.on_rows(integrand.root @ mode.point.u)[0]).at.rows
        if part == "mean":
            return bool((likelihood.family.log_density(y, rows)[0] > np.log(0.5)).all())
    extra = rows.predictors["zero"] > 0
    # Without a hurdle, the family's own zeros need not be predicted.
    judged = (y != 0) | ("zero" not in boundary.floors(likelihood))
    return bool((extra == (y == 0))[judged].all())


def _runaway(likelihood: Likelihood, optimum: Optimum, stuck: bool, design: Design | None) -> str:
    """Why, if the sd of a random term is heading for infinity."""
    if likelihood.random is None or likelihood.mixed is None:
        return ""
    free = [optimum.subspace.free[places].any() for _, places in likelihood.random_places]
    sds = _link_sds(likelihood, optimum.phi) * free
    widest = int(np.argmax(sds))
    part = likelihood.random.terms[widest].part
    if sds[widest] < _SUSPECT_SD or not (stuck or _predicts_all(likelihood, optimum.phi, part)):
        return ""
    term = design.encoder.random[widest].text if design else "a random term"
    return (
        f"{NO_MAXIMUM} in reach: the sd of {term} has grown to {sds[widest]:.0f} on the scale of "
        "its link. It does so without end where a group's own effects can predict its responses "
        'perfectly. Simplify the term, or use a prior: fit(priors="default") or sample().'
    )


def _constant_group(likelihood: Likelihood, design: Design | None) -> str:
    """The likely cause of a failure, if a group with a variance of its own never varies."""
    y = likelihood.y
    for term in likelihood.mixed.terms if likelihood.mixed else ():
        groups = term.codes(likelihood.layout.cluster)
        values = np.bincount(groups[np.unique(ranks(groups, y), return_index=True)[1]])
        constant = ((values == 1) & (np.bincount(groups) > 1))[groups]
        constant &= likelihood.family.exact(y, likelihood.known)
        if term.part == "variance" and constant.any():
            row = design and row_name(design.data.index, design.positions[constant].min())
            return (
                f"{NO_MAXIMUM}: {f'the group of {row}' if row else 'some group'} has the same "
                "response in all its rows, so its own variance shrinks to zero. Remove such "
                'groups, or the random term of variance=; for ratings, try family="ordinal".'
            )
    return ""


def _dispersion(likelihood: Likelihood, optimum: Optimum, stuck: bool) -> str:
    """Why, if some rows' dispersion is heading for zero and that is no fit on the boundary.

    Where every row's is, and no random term has taken its place, the family was the wrong one.
    """
    floor = boundary.floors(likelihood).get("variance", -np.inf)
    variance = likelihood.blocks["variance"]
    z = likelihood.covariance.z
    low = optimum.phi[variance] @ z < floor + vanishing.MARGIN
    if not (low.any() and optimum.subspace.free[variance].any()) or boundary.is_constant(z):
        return ""
    unheld = vanishing.vanished(likelihood, optimum.phi, optimum.inside)
    unsettled = stuck or any(sunk.part == "variance" for sunk in unheld)
    if not (unsettled or (low.all() and not likelihood.random)):
        return ""
    return (
        f"{NO_MAXIMUM}: the dispersion of {counted(low.sum(), 'row')} shrinks to zero; "
        f'they vary no more than family="{likelihood.family.limit}" allows. Simplify variance=.'
    )


def _certain_zeros(likelihood: Likelihood, optimum: Optimum, design: Design | None) -> str:
    """Why, if the formula of the zeros has become a step, beyond which every row is a zero."""
    if likelihood.x_zero is None:
        return ""
    logit = optimum.phi[likelihood.blocks["zero"]] @ likelihood.x_zero
    if logit.max() < CERTAIN_LOGIT:
        return ""
    uncertain = np.abs(logit) < CERTAIN_LOGIT
    directions = vanishing.unseen(likelihood, optimum.subspace, "zero", uncertain)
    if not (directions[likelihood.blocks["zero"]].T @ likelihood.x_zero)[:, logit > 0].any():
        return ""
    terms = listed(design.terms_along(directions[:, 0])) if design else "some terms"
    return (
        f"{NO_MAXIMUM}: in the formula of the zeros the coefficients of {terms} grow without end, "
        f"and make {counted((logit > CERTAIN_LOGIT).sum(), 'row')} certain to be zero. Simplify "
        'that formula, or use a prior: fit(priors="default") or sample().'
    )


def _of_laplace(likelihood: Likelihood, optimum: Optimum, stuck: bool) -> str:
    """Why, if a search by Laplace's method is stuck, and the integrand need not be log-concave."""
    terms = likelihood.mixed_terms
    if not (terms and likelihood.points == 1 and stuck):
        return ""
    skewed = likelihood.x_zero is not None or set(terms.parts) != {"mean"}
    no_peak = optimum.curvature is None and not likelihood.covariance.pieces.correlation
    if not (skewed or no_peak):
        return ""
    remedy = "Remove points=1, or a random term." if terms.tree else "Remove a random term."
    return (
        f"The search stopped short of a maximum after {counted(optimum.iterations, 'iteration')}. "
        "Laplace's method fails where the effects of some group have no clear peak, as can happen "
        f"with extra zeros or with random terms outside the mean. {remedy}"
    )


def failure(likelihood: Likelihood, optimum: Optimum, design: Design | None = None) -> str:
    """Why the search has not converged; empty if it has. A design lets it name rows and terms."""
    stuck = not optimum.decrement < LOOSE_TOLERANCE
    reason = (
        _runaway(likelihood, optimum, stuck, design)
        or _certain_zeros(likelihood, optimum, design)
        or _dispersion(likelihood, optimum, stuck)
        or _of_laplace(likelihood, optimum, stuck)
        or _of_covariance(likelihood, optimum, stuck, design)
    )
    return reason and (_constant_group(likelihood, design) or reason)


def _of_covariance(
    likelihood: Likelihood, optimum: Optimum, stuck: bool, design: Design | None
) -> str:
    """Why, if a variance, a matrix or the information is singular; or else if it is `stuck`."""
    covariance = likelihood.moments(optimum.phi).covariance
    log_variance = covariance.log_variance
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
