"""The likelihood of independent rows as a stage. The usual families run as machine code."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Block
from ..families.base import RowParameters
from ..families.bernoulli import Bernoulli
from ..families.binomial import Binomial
from ..families.gaussian import Gaussian
from ..families.links import Identity, Log, Logit
from ..families.negbin import NegativeBinomial
from ..families.negbin1 import LinearNegativeBinomial
from ..families.poisson import Poisson
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood
from .kernels.records import CFunction, Matrix, Stage, padded, zeros
from .mixed_kernels import rows
from .mixed_kernels.rows import Independent, Part, Responses, Zeros

# By the classes themselves, since a subclass may have another density.
_KERNELS: dict[tuple[type, type], CFunction] = {
    (Gaussian, Identity): rows.gaussian,
    (Bernoulli, Logit): rows.logistic,
    (Binomial, Logit): rows.logistic,
    (Poisson, Log): rows.poisson,
    (NegativeBinomial, Log): rows.negbin,
    (LinearNegativeBinomial, Log): rows.negbin1,
}


class Movable(NamedTuple):
    """A likelihood's stage, the offset that it reads for each part, and its slopes in those."""

    stage: Stage
    offsets: dict[Block, Floats]
    slopes: dict[Block, Floats]


def applies(likelihood: Likelihood) -> bool:
    """Whether the likelihood is a sum over rows."""
    model = likelihood.covariance
    joined = likelihood.mixed or model.composite or model.layout.w.shape[1]
    return likelihood.family.separable and not joined


def kernel_of(likelihood: Likelihood) -> CFunction | None:
    """That of the family and the link, apart from any extra zeros."""
    family = likelihood.family
    if type(family) is ExtraZeros:
        family = family.family
    return _KERNELS.get((type(family), type(likelihood.link)))


def offsets_of(likelihood: Likelihood) -> dict[Block, Floats]:
    """The known part of each predictor."""
    offsets: dict[Block, Floats] = dict.fromkeys(likelihood.designs, 0 * likelihood.offset)
    return offsets | {"mean": likelihood.offset, "variance": likelihood.covariance.offset}


def _responses(
    likelihood: Likelihood, parts: dict[Block, Part], y: Floats, in_eta: Floats, in_tau: Floats
) -> Responses:
    ones = padded(np.ones(len(y)))
    return Responses(
        width=len(ones),
        counted=ones,
        y=padded(y),
        trials=ones if likelihood.known is None else padded(likelihood.known),
        eta=parts["mean"].values,
        tau=parts["variance"].values,
        log=zeros(len(y)),
        in_eta=in_eta,
        in_tau=in_tau,
    )


def _compiled(likelihood: Likelihood, parts: dict[Block, Part], kernel: CFunction) -> Stage:
    family = likelihood.family
    y = likelihood.y
    observed = _responses(likelihood, parts, y, parts["mean"].slopes, parts["variance"].slopes)
    stage = Stage.compiled(kernel, observed)
    if not isinstance(family, ExtraZeros):
        return stage
    at_zero = of_zeros = None
    if family.hurdle:
        at_zero = _responses(likelihood, parts, 0 * y, zeros(len(y)), zeros(len(y)))
        of_zeros = Stage.compiled(kernel, at_zero)
    zero = parts["zero"]
    record = Zeros(len(y), zero.values, zero.slopes, observed, stage, at_zero, of_zeros)
    return Stage.compiled(rows.with_zeros, record)


def _in_python(
    likelihood: Likelihood,
    parts: dict[Block, Part],
    phi: Floats,
    score: Floats,
    errors: list[Exception],
) -> Stage:
    y = likelihood.y
    own = likelihood.blocks["family"]
    predictors = {name: part.values[: len(y)] for name, part in parts.items()}
    known = np.zeros(len(y)) if likelihood.known is None else likelihood.known
    parameters = RowParameters(predictors, known, phi[own], likelihood.link)

    def evaluate() -> float:
        log, slopes = likelihood.family.log_density(y, parameters)
        for name, part in parts.items():
            part.slopes[: len(y)] = slopes.get(name, 0.0)
        if len(parameters.own):
            score[own] = slopes["family"].sum(-1)
        return float(log.sum())

    return Stage.in_python(evaluate, errors)


def movable(likelihood: Likelihood, phi: Floats, score: Floats, errors: list[Exception]) -> Movable:
    """The stage of a likelihood to which this file `applies`. It leaves out some constants."""
    size = len(likelihood.y)
    columns = {**likelihood.designs, "variance": likelihood.covariance.z}
    parts: dict[Block, Part] = {}
    first = None
    for name, offset in offsets_of(likelihood).items():
        matrix = Matrix.of(columns[name])
        place = likelihood.blocks[name].start
        first = parts[name] = Part(matrix, place, padded(offset), zeros(size), zeros(size), first)
    assert first
    if kernel := kernel_of(likelihood):
        of_rows = _compiled(likelihood, parts, kernel)
    else:
        of_rows = _in_python(likelihood, parts, phi, score, errors)
    return Movable(
        Stage.compiled(rows.evaluate, Independent(phi, score, likelihood.size, first, of_rows)),
        {name: part.offset for name, part in parts.items()},
        {name: part.slopes for name, part in parts.items()},
    )
