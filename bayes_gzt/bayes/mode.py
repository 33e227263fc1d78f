"""The maximum by `pm.find_MAP`."""

import warnings

import pymc as pm
import pytensor.tensor as pt

from ..core.arrays import Floats
from ..estimation.edges import moved_inside
from ..estimation.objective import Objective, Optimum
from ..estimation.optimise import maximise
from ..estimation.prior import Prior
from ..estimation.subspace import Subspace
from . import graph, labels
from .guards import double_precision, interruptible
from .whitening import Whitening

# Maxima whose heights differ by less than this are the same one.
_TIE = 1e-7
# L-BFGS stops on a relative gain near rounding error, so that the gradient decides. In whitened
# coordinates that is about the distance to the maximum, in standard errors.
_SMALLEST_GAIN, _SMALLEST_GRADIENT = 1e-15, 1e-6


def _on_scale_of_fit(model: pm.Model, prior: Prior) -> pm.Model:
    """The model, with the Jacobian that turns the density of θ into that which a fit climbs."""
    design = prior.design
    for part, name in labels.variables(design).items():
        block = design.blocks[part]
        chart = prior.chart.within(block)
        if name not in model.named_vars or not chart.derived.any():
            continue
        x = chart.coordinates(model[name], pt)
        total = chart.log_volume(x, pt)
        for j in chart.derived.nonzero()[0].tolist():
            for edge in prior.marginals[block.start + j].edges:
                total += pt.log(pt.abs(x[j] - edge))
        pm.Potential(f"{name}_jacobian", total, model=model)
    return model


def find_map(
    prior: Prior, most: int, objective: Objective, start: Floats, subspace: Subspace
) -> Optimum:
    """Run L-BFGS on the PyMC model from `start`, then judge its answer by the score."""
    design = prior.design
    whitening = Whitening.at_mode(prior, design.likelihood, subspace)
    theta = design.to_data @ moved_inside(prior, start, whitening.subspace)
    iterations = 0
    if whitening.root.size:
        with double_precision(), interruptible(), warnings.catch_warnings():
            # The optimiser's own verdict is replaced by the score's.
            warnings.filterwarnings("ignore", "The optimizer did not converge")
            result = pm.find_MAP(
                model=_on_scale_of_fit(graph.build(whitening, theta), prior),
                jitter=False,
                return_inferencedata=True,
                progressbar=False,
                maxiter=most,
                ftol=_SMALLEST_GAIN,
                gtol=_SMALLEST_GRADIENT,
            )
        for block, name in labels.variables(design).items():
            if name in result["posterior"]:
                theta[design.blocks[block]] = result["posterior"][name].values.ravel()
        iterations = int(result["optimizer_result"]["nit"])
    # PyMC puts the edge of a prior infinitely far away, so L-BFGS stalls on the way to it.
    finishing = max(most - iterations, 0) if prior.has_edges else 0
    judged = maximise(objective, design.to_working @ theta, subspace, finishing)
    iterations += judged.iterations
    likelihood = design.likelihood
    if (likelihood.covariance.structure or likelihood.random) and iterations < most:
        # L-BFGS stays on the first hill it meets, but the whitening has compared several.
        other = maximise(objective, design.to_working @ whitening.mode, subspace, most=0)
        if other.value > judged.value + _TIE:
            judged = other
    return judged._replace(iterations=iterations)
