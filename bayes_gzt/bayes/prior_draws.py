"""Independent draws from a prior, and the responses that they imply."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation import existence
from ..estimation.marginals import InOrder, Marginal
from ..estimation.prior import Prior, Standard, threshold_places
from ..inference.components import Components
from ..inference.description import shows_components
from ..likelihood.likelihood import evaluating
from ..runtime.errors import listed, warn
from ..runtime.threads import serial_blas
from . import labels
from .choice import Priors, prior_of
from .inference_data import coefficients_of, group_of, observed_data

_SAMPLE = ("chain", "draw")


def _of_marginal(marginal: Marginal, rng: np.random.Generator, count: int) -> Floats:
    """By the distribution's own method if it has one, and else by inversion."""
    sample: Callable[..., Floats] | None = getattr(marginal.log_density, "sample", None)
    if sample:
        with suppress(NotImplementedError):
            return sample(rng, count)
    inverted = InOrder([marginal])
    return np.array([inverted.draw(rng)[0] for _ in range(count)])


def _of_standard(standard: Standard, rng: np.random.Generator, count: int) -> Floats:
    """Draws (count, d) of s."""
    shape = (count, len(standard.powers))
    lower, upper = special.ndtr(standard.ends)
    normal = special.ndtri(rng.uniform(lower, upper, shape))
    return np.where(standard.powers > 0, np.sqrt(rng.chisquare(standard.powers + 1, shape)), normal)


def draw_coefficients(prior: Prior, rng: np.random.Generator, count: int) -> Floats:
    """Draws (count, k) of θ from a proper prior."""
    design = prior.design
    to_working = design.to_working @ prior.chart.inverse
    x = np.zeros((count, design.blocks.size))
    thresholds = threshold_places(design)
    for j, marginal in prior.marginals.items():
        if j not in thresholds:
            x[:, j] = _of_marginal(marginal, rng, count)

    def add_defaults(standard: Standard, places: np.ndarray) -> None:
        """Given the other entries of x; these are still zero."""
        noise = _of_standard(standard, rng, count)
        noise -= (x @ to_working.T - standard.centre) @ standard.rows.T
        x[:, places] = np.linalg.solve(standard.rows @ to_working[:, places], noise.T).T

    default = np.flatnonzero(prior.default)
    is_scale = np.isin(default, design.blocks.places("scale"))
    add_defaults(prior.standard.of(is_scale), default[is_scale])
    if shared := design.likelihood.shared:
        x[:, shared.places] = rng.normal(0, x[:, shared.scales[shared.term]])
    others = ~is_scale & ~np.isin(default, thresholds)
    add_defaults(prior.standard.of(others), default[others])
    if prior.thresholds:
        x[:, thresholds] = [prior.thresholds.draw(rng) for _ in range(count)]
    if prior.centred:
        of_mean = x @ to_working[design.blocks["mean"]].T
        x[:, thresholds] += (of_mean @ design.likelihood.x.mean(1))[:, None]
    return np.asarray(prior.chart.coefficients(x))


def _responses(design: Design, phi: Floats, rng: np.random.Generator) -> np.ndarray:
    """One response for each draw of φ, in the data's order. Those that overflow are NaN."""
    likelihood = design.likelihood
    rows = np.argsort(design.positions)
    responses = np.full((len(phi), len(rows)), np.nan)
    with evaluating():
        for point, response in zip(phi, responses, strict=True):
            with suppress(ValueError):  # a singular matrix, or a rate that NumPy refuses
                moments = likelihood.moments(point)
                response[:] = likelihood.joint.draw(moments, rng, 1, quickly=True)[0, rows]
    failed = ~np.isfinite(responses).all(1)
    if failed.any():
        responses[failed] = np.nan
        warn(
            f"{failed.sum()} of {len(phi)} draws from the prior are too extreme to simulate: a "
            "mean or a variance overflows, or a correlation matrix is singular. Their responses "
            "are NaN. Narrow the priors."
        )
    with suppress(ValueError):  # counts that no integer can hold stay as they are
        return labels.stored(responses, labels.observed(design).dtype.name)
    return responses


def sample_prior(
    design: Design, priors: Priors, count: int, rng: np.random.Generator
) -> xr.DataTree:
    """See `Model.sample_prior`."""
    existence.check_response(design)
    prior = prior_of(design, priors)
    if prior.has_flat_part:
        raise ValueError(
            f"The prior of {listed(np.array(prior.titles)[~prior.proper])} is flat or improper, so "
            'nothing can be drawn from it. Give each a proper prior, or "default".'
        )
    with serial_blas():
        theta = draw_coefficients(prior, rng, count)
        phi = theta @ design.to_working.T
        variables = dict(coefficients_of(design, theta[None]))
        if shows_components(design):
            components = Components(design)
            for name, values in zip(components.names, components.values(phi).T, strict=True):
                variables[labels.component_name(design, name)] = (_SAMPLE, values[None])
        responses = _responses(design, phi, rng)
    predictive = {labels.response_name(design): ((*_SAMPLE, "row"), responses[None])}
    groups = {
        "/": xr.Dataset(attrs={"priors": "\n".join(prior.describe())}),
        "prior": group_of(design, variables),
        "prior_predictive": group_of(design, predictive),
        "observed_data": observed_data(design),
    }
    return xr.DataTree.from_dict(groups)
