"""What the error of integrating over random effects does to a comparison of two fits."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..estimation.estimate import estimate
from ..estimation.integration import LOGLIK_ERROR
from ..families.joining.mixed.joint import Mixed
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import silenced
from ..structures.random_terms import RandomTerms
from .fitted import Fitted
from .groups import given_effects

# An error is measured at the estimates. A better rule would also move those, and gain some more.
_MARGIN = 1.5


def _alone(fitted: Fitted, group: str) -> tuple[Likelihood, Floats]:
    """The likelihood and φ, with only one grouping factor's terms left of those in `mixed`."""
    likelihood = fitted.design.likelihood
    assert likelihood.mixed
    terms = likelihood.mixed.terms
    kept = [term.group_name == group for term in fitted.design.encoder.random[-len(terms) :]]
    places = [own for _, own in likelihood.random_places[-len(terms) :]]
    gone = [j for own, keep in zip(places, kept, strict=True) if not keep for j in own]
    layout = likelihood.layout
    if layout.loadings is not None:
        pairs = zip(terms, kept, strict=True)
        columns = [keep for term, keep in pairs if term.part == "correlation" for _ in term.values]
        layout = replace(layout, loadings=layout.loadings[:, columns])
    alone = replace(
        likelihood,
        covariance=replace(likelihood.covariance, layout=layout),
        mixed=RandomTerms(tuple(term for term, keep in zip(terms, kept, strict=True) if keep)),
    )
    return alone, np.delete(fitted.phi, gone)


def _rough_laplace_error(fitted: Fitted) -> float:
    """What quadrature would change for each grouping factor on its own, added up.

    Crossed terms cannot be integrated together by any better rule. The error comes from the groups
    that have few rows, and depends little on the other factors.
    """
    likelihood = fitted.design.likelihood
    assert likelihood.mixed
    terms = fitted.design.encoder.random[-len(likelihood.mixed.terms) :]
    error = 0.0
    for group in dict.fromkeys(term.group_name for term in terms):
        alone, phi = _alone(fitted, group)
        assert alone.mixed_terms
        points = Mixed.suited(given_effects(alone), alone.mixed_terms, None).points
        if points > 1:
            error += abs(
                alone.using(points).evaluate(phi).value - alone.using(1).evaluate(phi).value
            )
    return error


def loglik_error(fitted: Fitted) -> float:
    """About how far integration leaves a fit's log-likelihood from the true one."""
    error = fitted.integration.loglik_error
    if np.isnan(error) and fitted.design.likelihood.mixed:
        return _rough_laplace_error(fitted)
    return error


def _same_rule(a: Fitted, b: Fitted) -> bool:
    both = a.design.likelihood.mixed and b.design.likelihood.mixed
    return bool(both) and a.integration.points == b.integration.points


def error_between(a: Fitted, b: Fitted, errors: tuple[float, float]) -> float:
    """How far off the difference of two log-likelihoods may be, given each one's `loglik_error`.

    One rule errs the same way in both. An error that could change no test counts as zero.
    """
    error = abs(errors[0] - errors[1]) if _same_rule(a, b) else sum(errors)
    return _MARGIN * error if error > LOGLIK_ERROR else 0.0


def integrated_alike(small: Fitted, large: Fitted) -> Fitted:
    """The smaller fit; refitted with the larger one's points, if their rules' errors matter.

    Otherwise a likelihood ratio would count the difference between the rules as evidence.
    """
    both = small.design.likelihood.mixed and large.design.likelihood.mixed
    if not both or _same_rule(small, large):
        return small
    if small.integration.loglik_error + large.integration.loglik_error <= LOGLIK_ERROR:
        return small
    terms = small.design.likelihood.mixed_terms
    if terms and terms.tree is None:  # it has no rule but Laplace's
        return small
    design = small.design.using(large.integration.points)
    held = zip(design.index, small.estimate.fixed, strict=True)
    fixed = {key: value for key, value in held if not np.isnan(value)}
    with silenced():
        refitted = Fitted(design, estimate(design, start=small.theta, fixed=fixed))
    refitted.require_convergence("The smaller model, refitted with the larger one's points,")
    return refitted
