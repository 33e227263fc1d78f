"""A fit's components, with Wald's intervals where those hold and profile intervals elsewhere."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Flags, Floats
from ..estimation import boundary, modes
from ..estimation.shards import shards_of
from ..estimation.vanishing import MARGIN
from ..runtime.errors import SingularError, choose, listed
from ..structures.base import Component, Scale
from . import profile
from .components import Components, is_average, share_name, table
from .errors.uncertainty import Cov
from .fitted import Fitted

type Method = Literal["wald", "profile"]

# The ratio of a Wald interval's ends, beyond which it says nothing.
_USELESS = 1e3
# The power of a component that is smooth on the boundary too, and that power's range.
_SMOOTH: dict[Scale, tuple[int, tuple[float, float]]] = {
    "positive": (2, (0, np.inf)),
    "correlation": (1, (-1, 1)),
    "proportion": (1, (0, 1)),
}


def check_method(fitted: Fitted, method: Method, cov: Cov | None) -> None:
    """Refuse profile intervals where there are none."""
    if choose("method", method, ("wald", "profile")) == "profile":
        fitted.require_likelihood("A profile")
        if cov is not None:
            raise ValueError(
                f"A profile comes from the likelihood and uses no standard error, so cov={cov!r} "
                'cannot apply. Drop cov=, or use method="wald".'
            )


def flat_note(fitted: Fitted, intervals: pd.DataFrame) -> list[str]:
    """What a summary says of the sds and ranges whose Wald intervals are too wide to mean much."""
    wide = intervals.index.str.match(r"sd\(|range") & (
        intervals["upper"] > _USELESS * intervals["lower"]
    )
    if fitted.estimate.priors or not wide.any():
        return []
    return [
        f"The likelihood is far from quadratic in {listed(intervals.index[wide])}, as it is near "
        "zero or where the data say little. For intervals there, use "
        'components(method="profile").'
    ]


def _has_vanished(fitted: Fitted, component: Component) -> bool:
    """Whether a component is a dispersion that is zero, in all the rows or in those of a level."""
    likelihood = fitted.design.likelihood
    flags = (fitted.estimate.boundary & likelihood.ordinary)[likelihood.blocks["variance"]]
    if not flags.any() or component.scale != "positive" or component.parameters:
        return False
    floor = boundary.floors(likelihood).get("variance", -np.inf)
    return bool(component.value < np.exp(floor + MARGIN))


def _own_parameter(fitted: Fitted, component: Component) -> int | None:
    """The coefficient of which a component is an increasing function, if there is one."""
    likelihood = fitted.design.likelihood
    if _has_vanished(fitted, component) and boundary.is_constant(likelihood.covariance.z):
        return int(likelihood.blocks["variance"].start)
    j = component.parameters[0] if len(component.parameters) == 1 else None
    alone = [*fitted.design.likelihood.parameters, *fitted.design.blocks.places("scale", "zero")]
    return j if j in alone else None


def _value_at(fitted: Fitted, components: Components, i: int, j: int, value: float) -> float:
    """Component i at a value of its own parameter j."""
    phi = fitted.phi.copy()
    phi[j] = fitted.design.to_working[j, j] * value
    with np.errstate(all="ignore"):
        return components.value(i, phi)


def _singular_terms(fitted: Fitted, estimates: list[Component]) -> Iterator[Flags]:
    """For each random term on the boundary, its components, and its group's share."""
    design = fitted.design
    for term, (_, places) in zip(
        design.encoder.random, design.likelihood.random_places, strict=True
    ):
        if fitted.estimate.boundary[places].any():
            share = share_name(design, term)
            yield np.array(
                [
                    component.name == share or np.isin(component.parameters, places).any()
                    for component in estimates
                ]
            )


def _may_vanish(fitted: Fitted, component: Component, level: float) -> bool:
    """Whether a component is the sd of a random effect, and zero is not rejected.

    An effect takes its correlations with it, so the test is that of `lrt`, unless χ²₁ is wider.
    """
    design = fitted.design
    involved = np.isin(np.arange(len(fitted.phi)), component.parameters)
    sizes = [q for q, places in design.likelihood.random_places if involved[places].any()]
    if component.scale != "positive" or not sizes or not fitted.searched.free[involved].all():
        return False
    objective = fitted.objective
    without = fitted.searched.also(np.where(involved, 0.0, np.nan))
    start = without.project(boundary.lifted(design.likelihood, fitted.phi))
    try:
        optimum = modes.nearby(objective, start, without)
    except SingularError:
        return False
    deviance = 2 * (objective.marginal(fitted.phi) - optimum.value)
    return bool(special.chdtr([max(sizes[0] - 1, 1), sizes[0]], max(deviance, 0)).mean() < level)


def _constrained_limits(
    fitted: Fitted, components: Components, i: int, component: Component, level: float
) -> Floats:
    """The profile limits of component i, which is a function of several coefficients."""
    design = fitted.design
    if _has_vanished(fitted, component):
        places = design.blocks.places("variance")
        log = profile.Quantity(
            component.name, lambda phi: np.log(components.value(i, phi)), places, (-np.inf, np.inf)
        )
        return np.exp([-np.inf, profile.end_above_floor(fitted, log, level)])
    power, ends = _SMOOTH[component.scale]
    if component.parameters:
        involved = np.flatnonzero(design.to_data[list(component.parameters)].any(0))
    else:
        involved = design.blocks.besides("mean", "zero", "family", "structure")
    quantity = profile.Quantity(
        component.name, lambda phi: components.value(i, phi) ** power, involved, ends
    )
    lower = (
        0.0 if _may_vanish(fitted, component, level) else profile.end(fitted, quantity, -1, level)
    )
    return np.array([lower, profile.end(fitted, quantity, 1, level)]) ** (1 / power)


def _profiles(
    fitted: Fitted, components: Components, wanted: Flags, level: float
) -> dict[int, Floats]:
    """The profile limits of the wanted components, by their places."""
    limits: dict[int, Floats] = {}
    estimates = components(fitted.phi)
    for i in np.flatnonzero(wanted).tolist():
        component = estimates[i]
        j = _own_parameter(fitted, component)
        vanishing = [set(estimates[k].parameters) for k, ends in limits.items() if ends[0] == 0]
        if j is not None:
            of_parameter = profile.interval(fitted, j, level)
            limits[i] = np.array([_value_at(fitted, components, i, j, end) for end in of_parameter])
        elif (
            component.name.startswith("cor(")
            and fitted.searched.free[list(component.parameters)].all()
            and any(sd and sd < set(component.parameters) for sd in vanishing)
        ):  # an effect that may be zero may have any correlation
            limits[i] = np.array([-1.0, 1.0])
        elif np.isfinite(component.value):
            limits[i] = _constrained_limits(fitted, components, i, component, level)
    return limits


def _beyond_limit(fitted: Fitted, j: int) -> float:
    """The value that a parameter stands for when the search stopped it at a limit."""
    if (parameter := fitted.design.likelihood.parameters.get(j)) is None:
        return 0.0 if j in fitted.design.blocks.places("scale") else -np.inf
    value = float(fitted.theta[j])
    if j not in fitted.design.blocks.places("structure"):
        return value
    return parameter.support[int(np.argmin(np.abs(np.subtract(parameter.limits, value))))]


def of_fit(
    fitted: Fitted,
    level: float,
    cov: Cov | None,
    method: Method = "wald",
    *,
    refit: bool = True,
) -> pd.DataFrame:
    """See `Fit.components`. Without `refit`, an interval that needs a profile is left out.

    On Dask, so is the profile of an average over the rows, which is known near the estimate only.
    What depends on shared coefficients has no profile, since those are integrated out.
    """
    check_method(fitted, method, cov)
    components = Components(fitted.design, fitted.averages)
    intervals = table(fitted, components, level, cov)
    flags = fitted.estimate.boundary
    in_memory = shards_of(fitted.design).in_memory
    estimates = components(fitted.phi)
    edge = ~np.isfinite(components.symmetric(fitted.phi))
    wanted = np.full(len(estimates), method == "profile")
    free = fitted.searched.free
    shrunk_variance = bool(fitted.design.encoder.matrices["variance"].penalised)
    for of_term in _singular_terms(fitted, estimates):
        wanted |= of_term
        if not edge[of_term].any():  # three or more effects can be dependent with no two of them so
            edge |= of_term & [component.scale == "correlation" for component in estimates]
    for i, component in enumerate(estimates):
        j = _own_parameter(fitted, component)
        estimate = component.value
        held = bool(component.parameters) and not free[list(component.parameters)].any()
        if j is not None and flags[j]:
            estimate = _value_at(fitted, components, i, j, _beyond_limit(fitted, j))
            edge[i] = wanted[i] = True
        elif _has_vanished(fitted, component):
            estimate = 0.0
            edge[i] = wanted[i] = True
        if edge[i] or held or wanted[i]:
            intervals.iloc[i] = estimate, np.nan, np.nan
        edge[i] &= flags.any()
        wanted[i] &= not held and (in_memory or not is_average(component.name))
        of_variance = not component.parameters and component.scale != "correlation"
        wanted[i] &= not (of_variance and shrunk_variance)
    if refit and not fitted.estimate.priors:
        for i, ends in _profiles(fitted, components, wanted, level).items():
            intervals.iloc[i, 1:] = ends
    return intervals.assign(boundary=edge)
