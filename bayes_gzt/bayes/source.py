"""One of the user's PyMC distributions, or one of ours, as the density of one coefficient."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import ExponentialRV, GammaRV, HalfNormalRV, NormalRV
from scipy import special

from ..core.arrays import Floats
from .guards import double_precision

# A compiled PyTensor function keeps its inputs in itself, so chains must take turns.
_LOCK = threading.Lock()

type Graph = Callable[[TensorVariable], TensorVariable]


class Scale(NamedTuple):
    """How a coefficient such as `log_range` comes from the quantity x that it is named after."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]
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
    "twice_log": Scale(
        lambda sd: 2 * np.log(sd),
        lambda log_variance: np.exp(np.divide(log_variance, 2)),
        lambda sd: 2 * pt.log(sd),
        lambda log_variance: pt.exp(log_variance / 2),
        (0, 0.5, 0),
    ),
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
        """The distribution, as PyMC prints it, but with the parameters that users give."""
        text: str = str_for_dist(self.dist).split("~")[-1].strip()
        op = self.dist.owner.op
        if type(op) in (ExponentialRV, GammaRV) and not rvs_in_graph(self.dist.owner.inputs):
            # PyMC takes a rate but keeps a scale, and prints neither.
            *shape, scale = (value_of(self.pick(p)) for p in op.dist_params(self.dist.owner))
            numbers = ", ".join(f"{number:.3g}" for number in [*shape, 1 / scale])
            return f"{text.partition('(')[0]}({numbers})"
        if type(op) is HalfNormalRV:  # PyMC prints a location that it never takes
            text = text.replace("(0, ", "(", 1)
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

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws. It raises NotImplementedError if PyMC cannot make them."""
        if self.cut != (None, None):
            raise NotImplementedError
        many = change_dist_size(self.dist, (count, *self.shape))
        draws = pm.draw(many, random_seed=rng, mode="FAST_COMPILE")
        draws = np.asarray(draws, float).reshape(count, -1)[:, self.component]
        with np.errstate(divide="ignore"):
            return np.asarray(SCALES[self.scale].forward(draws) if self.scale else draws)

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
        if type(self.dist.owner.op) is HalfNormalRV and self._centre_and_scale[1] > 0:
            start, sd = self._centre_and_scale
            peak = np.log(2 / (np.pi * sd**2)) / 2
            return lambda x: (
                peak - ((x - start) / sd) ** 2 / 2 if x >= start else -np.inf,
                (start - x) / sd**2,
            )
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


@dataclass(frozen=True)
class PartialCorrelation:
    """2 Beta(shape, shape) − 1, with the methods of a `Source` and nothing to compile."""

    shape: float
    cut = (None, None)

    @cached_property
    def _constant(self) -> float:
        return -float(special.betaln(0.5, self.shape))

    def __call__(self, value: float) -> tuple[float, float]:
        rest = 1 - value**2
        if not rest > 0:
            return -np.inf, 0.0
        power = self.shape - 1
        return self._constant + power * np.log(rest), -2 * power * value / rest

    def logp(self, value: TensorVariable) -> TensorVariable:
        """The log-density, as a graph."""
        return self._constant + (self.shape - 1) * pt.log1p(-(value**2))

    def draw(self) -> TensorVariable:
        """A new random variable."""
        return 2 * pm.Beta.dist(self.shape, self.shape) - 1

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws."""
        return 2 * rng.beta(self.shape, self.shape, count) - 1


@dataclass(frozen=True)
class ScaledChi:
    """unit × χ(df), likewise."""

    unit: float
    df: int
    cut = (None, None)

    @cached_property
    def _constant(self) -> float:
        half = self.df / 2
        return float((1 - half) * np.log(2) - special.gammaln(half) - np.log(self.unit))

    def __call__(self, value: float) -> tuple[float, float]:
        s = value / self.unit
        if not s > 0:
            return -np.inf, 0.0
        power = self.df - 1
        return self._constant + power * np.log(s) - s**2 / 2, (power / s - s) / self.unit

    def logp(self, value: TensorVariable) -> TensorVariable:
        """The log-density, as a graph."""
        s = value / self.unit
        return self._constant + (self.df - 1) * pt.log(s) - s**2 / 2

    def draw(self) -> TensorVariable:
        """A new random variable."""
        return self.unit * pt.sqrt(pm.Gamma.dist(self.df / 2, 0.5))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws."""
        return self.unit * np.sqrt(rng.chisquare(self.df, count))
