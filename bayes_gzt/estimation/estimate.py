"""From a design and the options of `Model.fit` to an estimate."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats
from ..design import coefficients
from ..design.coefficients import Coefficients
from ..design.design import Design
from ..families.joining.base import Curvature
from ..runtime.errors import SingularError, counted, report_failed_fit, warn
from ..runtime.threads import serial_blas
from . import convergence, disagreement, edges, existence, folds, identification, modes
from .integration import Integration
from .objective import Objective, Optimum
from .optimise import MAX_ITERATIONS
from .prior import Prior
from .shards import Shards, shards_of
from .shrinkage import maximise
from .start import least_squares, scattered
from .subspace import Subspace

# A further start that is this near to the first, in working units, is the first.
_NO_SHIFT = 1e-6


class Optimizer(NamedTuple):
    """The record of a search for the maximum.

    Attributes
    ----------
    method
        `"scoring"` or `"map"`.
    iterations
        The steps of the last climb.
    failure
        Why it did not converge; empty if it did.
    maxima
        The height reached from each start. If they disagree, the first is the fit's own, and the
        starts that the fit chose for itself are included.
    """

    method: str
    iterations: int
    failure: str
    maxima: tuple[float, ...]


class Estimate(NamedTuple):
    """All that defines a fit, given its design."""

    phi: Floats
    fixed: Floats  # in the data's units; NaN where free
    boundary: Flags  # the free coefficients that ended on the boundary
    reml: bool
    optimizer: Optimizer
    priors: tuple[str, ...] = ()
    prior_root: Floats | None = None  # see `Prior.information_root`
    curvature: Curvature | None = None  # of the likelihood at phi, if already known
    integration: Integration | None = None  # likewise
    fold: Floats | None = None  # see `folds.root_on_fold`; not known for a saved fit


def _check_reml(design: Design, fixed: Floats, prior: Prior | None) -> None:
    if not design.likelihood.provides("elliptical errors"):
        raise ValueError(
            "REML is the likelihood of residual contrasts, which are free of the mean only for "
            "Gaussian responses that are observed exactly; use reml=False."
        )
    if not design.likelihood.linear:
        raise ValueError("REML needs Gaussian errors and the identity link; use reml=False.")
    if prior is not None:
        raise ValueError("REML cannot be combined with priors; sample the posterior instead.")
    if not np.isnan(fixed[design.blocks["mean"]]).all():
        raise ValueError("REML integrates over the mean; for a known mean term, use offset().")


def first_point(design: Design, given: Floats, prior: Prior | None) -> Floats:
    """The least-squares start, with the given coefficients, moved inside the prior's support."""
    held = given.copy()
    while True:
        phi = least_squares(design.likelihood, Subspace.holding(design.units, held))
        moves = prior.outside(phi) if prior else held
        new = np.isnan(held) & ~np.isnan(moves)
        if not new.any():
            return phi
        held[new] = moves[new]


def variance_slopes(design: Design) -> Flags:
    """The variance terms that a constant variance would lack."""
    terms = design.terms["variance"]
    return np.array([term != "Intercept" and "Intercept" in terms for term in terms], bool)


def _further_starts(
    objective: Objective, first: Floats, subspace: Subspace, seed: int | None
) -> Iterator[Floats]:
    rng = np.random.default_rng(seed)
    while True:
        shift = subspace.project(scattered(objective.likelihood, first, rng)) - first
        while shift.any() and objective.value_and_score(first + shift)[0] == -np.inf:
            shift = np.where(np.abs(shift) > _NO_SHIFT, shift / 2, 0)
        yield first + shift


def _failure(design: Design, shards: Shards, optimum: Optimum) -> str:
    """Why the search has not converged; empty if it has."""
    reason = convergence.failure(design.likelihood, optimum, design)
    in_design = counted(len(design.likelihood.layout.sizes), "cluster")
    return reason.replace(in_design, counted(shards.n_clusters, "cluster"))


def _search(
    design: Design,
    shards: Shards,
    objective: Objective,
    prior: Prior | None,
    start: Floats,
    subspace: Subspace,
    most: int,
) -> modes.Maxima:
    """The search of `modes`, with few points if the likelihood is integrated."""
    slopes = variance_slopes(design)
    first_points = design.likelihood.joint.first_points
    if shards.points <= first_points:
        return modes.search(objective, start, subspace, slopes, most)
    coarse = Objective(
        design.likelihood.using(first_points),
        objective.reml,
        prior,
        shards.quick_sums(first_points),
    )
    rough, others = modes.search(coarse, start, subspace, slopes, most)
    best = maximise(objective, rough.phi, subspace, most - rough.iterations)
    best = best._replace(iterations=rough.iterations + best.iterations)
    return modes.Maxima(best, [height + best.value - rough.value for height in others])


def _heights(optima: list[Optimum], best: Optimum, starts: int, others: list[float]) -> list[float]:
    """See `Optimizer.maxima`. The user asked for the first `starts` of the optima."""
    every = [best.value, *(optimum.value for optimum in optima if optimum is not best), *others]
    return every if disagreement.note(every) else [optimum.value for optimum in optima[:starts]]


def _check(design: Design, subspace: Subspace, reml: bool, prior: Prior | None) -> None:
    """Refuse a problem that has no maximum, and warn of one with few data."""
    if reml:
        _check_reml(design, subspace.held, prior)
    if subspace.free[design.blocks.besides("mean")].all():
        existence.check_response(design)
        if prior is None:
            existence.check_variance_terms(design)
    existence.check_has_response(design)
    existence.warn_of_thin_data(design)
    if prior is None:
        existence.check_separation(design, subspace)


def _fold(objective: Objective, optimum: Optimum) -> Floats | None:
    """The root of the estimates' covariance, if the maximum lies on a fold; see `folds`."""
    if not (optimum.observed and optimum.curvature) or objective.likelihood.shared:
        return None
    blocks = objective.likelihood.blocks
    expected = optimum.curvature.information
    return folds.root_on_fold(objective.score, optimum.phi, blocks, expected, optimum.inside.basis)


def _warn_of_search(record: Optimizer, prior: Prior | None) -> None:
    if record.failure:
        message = f"The fit did not converge. {record.failure}"
        if prior and prior.marginals:
            message += " The mode may lie on the edge of a prior's support."
        report_failed_fit(message)
    elif disagreement.is_doubtful(record.maxima):
        warn(disagreement.note(record.maxima))


def estimate(
    design: Design,
    *,
    start: Coefficients | None = None,
    starts: int = 1,
    seed: int | None = 0,
    fixed: Coefficients | None = None,
    reml: bool = False,
    prior: Prior | None = None,
    max_iterations: int = MAX_ITERATIONS,
    climb: Callable[[Objective, Floats, Subspace], Optimum] | None = None,
) -> Estimate:
    """Maximise the likelihood, the REML criterion or the posterior, and warn if that fails.

    `climb` takes the place of the search, as `pm.find_MAP` does.
    """
    shards = shards_of(design, "A fit")
    held = coefficients.partial(design.terms, fixed, "fixed")
    chosen = coefficients.partial(design.terms, start, "start")
    subspace = Subspace.holding(design.units, held)
    others: list[float] = []
    with serial_blas():
        _check(design, subspace, reml, prior)
        objective = Objective(design.likelihood, reml, prior, shards.quick_sums(0))
        first = first_point(design, np.where(np.isnan(held), chosen, held), prior)
        further = list(islice(_further_starts(objective, first, subspace, seed), starts - 1))
        search = partial(
            _search, design, shards, objective, prior, subspace=subspace, most=max_iterations
        )
        if reml:
            identification.check_reml(design, subspace)
        if climb:
            optima = [climb(objective, point, subspace) for point in [first, *further]]
        elif np.isnan(chosen).all():
            optimum, others = search(first)
            optima = [optimum, *(maximise(objective, p, subspace, max_iterations) for p in further)]
        else:
            optima = [maximise(objective, p, subspace, max_iterations) for p in [first, *further]]
            # A whole start for an integrated likelihood continues a fit with more points.
            continued = shards.points and not np.isnan(chosen).any()
            if max_iterations and not continued:
                with suppress(SingularError):
                    optimum, heights = search(first_point(design, held, prior))
                    if not _failure(design, shards, optimum):
                        optima = [*optima, optimum]
                        others = heights
        reasons = {id(optimum): _failure(design, shards, optimum) for optimum in optima}
        converged = [optimum for optimum in optima if not reasons[id(optimum)]]
        optimum = disagreement.first_highest(converged or optima) or optima[0]
        fold = _fold(objective, optimum)
    constant = reml_shift(design) if reml else 0.0
    maxima = tuple(height + constant for height in _heights(optima, optimum, starts, others))
    method = "map" if climb else "scoring"
    record = Optimizer(method, optimum.iterations, reasons[id(optimum)], maxima)
    _warn_of_search(record, prior)
    fit = Estimate(optimum.phi, held, optimum.boundary, reml, record, fold=fold)
    if prior is None:
        # Without a curvature, the errors look for a fold themselves.
        unknown = objective.sums or (optimum.observed and design.likelihood.shared)
        return fit._replace(curvature=None if unknown else optimum.curvature)
    edges.warn_of_edges(prior, optimum)
    root = edges.information_root(prior, objective, optimum)
    return fit._replace(priors=tuple(prior.describe()), prior_root=root)


def reml_shift(design: Design) -> float:
    """What the REML criterion gains when X is the user's matrix and not the orthonormal one.

    The straight line of `s(x)` counts as the column x, so that `y ~ x` has the same constant.
    """
    matrix = design.encoder.matrices["mean"]
    sizes = np.diag(design.to_working)[design.blocks["mean"]][: matrix.ordinary]
    splines = [matrix.spline(term) for term in matrix.penalised if term.line is not None]
    return -float(np.log(sizes).sum() + sum(np.log(spline.sd) for spline in splines))
