"""One of the user's PyMC distributions, as the density of one coefficient."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import HalfNormalRV, NormalRV
from scipy import special

from ..core.arrays import Floats
from .guards import double_precision

# A compiled PyTensor function keeps its inputs in itself, so chains must take turns.
_LOCK = threading.Lock()

type Graph = Callable[[TensorVariable], TensorVariable]


class Scale(NamedTuple):
    """How a coefficient such as `log_range` comes from the quantity x that it is named after."""

    forward: np.ufunc
    backward: np.ufunc
    forward_graph: Graph
    backward_graph: Graph
    slope: tuple[float, float, float]  # dx/dcoefficient, as a polynomial in x from the constant up

    def slope_at[T: (float, TensorVariable)](self, x: T) -> T:
        """dx/dcoefficient."""
        a, b, c = self.slope
        return a + x * (b + c * x) if c else a + b * x


SCALES = {
    "log": Scale(np.log, np.exp, pt.log, pt.exp, (0, 1, 0)),
    "atanh": Scale(np.arctanh, np.tanh, pt.arctanh, pt.tanh, (1, 0, -1)),
    "logit": Scale(special.logit, special.expit, pm.math.logit, pt.sigmoid, (0, 1, -1)),
}


def value_of(variable: TensorVariable) -> Floats:
    """A graph's value, without compiling it."""
    with np.errstate(all="ignore"):
        return np.asarray(variable.eval(mode="FAST_COMPILE"))


@dataclass(frozen=True, eq=False)
class Source:
    """One component of a univariate distribution, perhaps put on one of the `SCALES`."""

    dist: TensorVariable
    shape: tuple[int, ...] = ()
    component: int = 0
    scale: str = ""
    # The ends to which the model cuts the distribution, and the log of the mass between them.
    cut: tuple[float | None, float | None] = (None, None)
    log_mass: float = 0.0

    def pick(self, values: TensorVariable) -> TensorVariable:
        """This component of values shaped, or broadcastable, as the distribution is."""
        return pt.broadcast_to(values, self.shape)[self.component] if self.shape else values

    @property
    def label(self) -> str:
        """The distribution, as PyMC prints it."""
        text: str = str_for_dist(self.dist).split("~")[-1].strip()
        return f"{text}[{self.component}]" if self.shape else text

    def logp(self, value: TensorVariable) -> TensorVariable:
        """The log-density between the ends, as a graph."""
        if not self.scale:
            return self._own_logp(value) - self.log_mass
        x = SCALES[self.scale].backward_graph(value)
        return self._own_logp(x) + pt.log(SCALES[self.scale].slope_at(x)) - self.log_mass

    def _own_logp(self, value: TensorVariable) -> TensorVariable:
        return self.pick(pm.logp(self.dist, pt.full(self.shape, value), warn_rvs=False))

    def below(self, x: float) -> float:
        """The distribution's mass below x."""
        logcdf = pm.logcdf(self.dist, np.full(self.shape, x, float), warn_rvs=False)
        return float(np.exp(value_of(self.pick(logcdf))))

    def draw(self) -> TensorVariable:
        """A new random variable, of the distribution as it is before any cut."""
        value = self.pick(change_dist_size(self.dist, self.shape))
        return SCALES[self.scale].forward_graph(value) if self.scale else value

    @cached_property
    def _centre_and_scale(self) -> tuple[float, ...]:
        return tuple(float(value_of(self.pick(p))) for p in self.dist.owner.inputs[-2:])

    @property
    def normal(self) -> tuple[float, ...] | None:
        """μ and σ, if between its ends the coefficient has a multiple of that normal density."""
        plain = type(self.dist.owner.op) in (NormalRV, HalfNormalRV) and not self.scale
        return self._centre_and_scale if plain else None

    @cached_property
    def _function(self) -> Callable[[float], tuple[float, float]]:
        if isinstance(self.dist.owner.op, NormalRV):
            mu, sigma = self._centre_and_scale
            if not sigma > 0:
                raise ValueError(f"it needs a positive sigma, not {sigma}")
            constant = -np.log(2 * np.pi * sigma**2) / 2
            return lambda x: (constant - ((x - mu) / sigma) ** 2 / 2, (mu - x) / sigma**2)
        with double_precision():
            value = pt.dscalar()
            logp = self._own_logp(value)
            slope = pytensor.grad(logp, value, disconnected_inputs="ignore")
            return pm.compile([value], [logp, slope], on_unused_input="ignore")

    def own_density(self, value: float) -> tuple[float, float]:
        """The distribution's log-density and its derivative, on its own scale and uncut."""
        with _LOCK, np.errstate(all="ignore"):
            logp, slope = self._function(np.float64(value))
            return float(logp), float(slope)

    def __call__(self, value: float) -> tuple[float, float]:
        with np.errstate(over="ignore"):
            x = SCALES[self.scale].backward(value) if self.scale else value
        lower, upper = self.cut
        if (lower is not None and x < lower) or (upper is not None and x > upper):
            return -np.inf, 0.0
        logp, slope = self.own_density(x)
        if self.scale:
            scale = SCALES[self.scale]
            with np.errstate(all="ignore"):
                stretch = scale.slope_at(x)
                logp += np.log(stretch)
                slope = slope * stretch + scale.slope[1] + 2 * scale.slope[2] * x
        return logp - self.log_mass, slope

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Source, tuple(getattr(self, field.name) for field in fields(self))
