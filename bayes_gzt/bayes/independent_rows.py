"""The likelihood of independent rows as a stage. The usual families run as machine code."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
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
    """A likelihood's stage, with the arrays that it reads and fills."""

    stage: Stage
    offsets: dict[Block, Floats]  # of each part, which may be changed between two runs
    slopes: dict[Block, Floats]  # in those
    log: Floats  # the log-density of each row, or else of each cluster
    starts: Ints  # (n,), of the clusters in `log`
    constants: Floats  # (n,), which `log` and the stage's value leave out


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


def _constants(likelihood: Likelihood, kernel: CFunction) -> Floats:
    """What a kernel leaves out of each row's log-density."""
    y = likelihood.y
    if kernel is rows.gaussian:
        return np.full(len(y), -np.log(2 * np.pi) / 2)
    if kernel is not rows.logistic:
        return np.asarray(-special.gammaln(y + 1))
    trials = 1.0 if likelihood.known is None else likelihood.known
    return np.asarray(-special.betaln(y + 1, trials - y + 1) - np.log1p(trials))


def _compiled(
    likelihood: Likelihood, parts: dict[Block, Part], log: Floats, kernel: CFunction
) -> Stage:
    family = likelihood.family
    y = likelihood.y
    ones = padded(np.ones(len(y)))
    observed = Responses(
        width=len(ones),
        counted=ones,
        y=padded(y),
        trials=ones if likelihood.known is None else padded(likelihood.known),
        eta=parts["mean"].values,
        tau=parts["variance"].values,
        log=log,
        in_eta=parts["mean"].slopes,
        in_tau=parts["variance"].slopes,
    )
    stage = Stage.compiled(kernel, observed)
    if not isinstance(family, ExtraZeros):
        return stage
    at_zero = of_zeros = None
    if family.hurdle:
        no_counts, own_log, in_eta, in_tau = zeros(len(y), 4).reshape(4, -1)
        at_zero = replace(observed, y=no_counts, log=own_log, in_eta=in_eta, in_tau=in_tau)
        of_zeros = Stage.compiled(kernel, at_zero)
    zero = parts["zero"]
    record = Zeros(len(y), zero.values, zero.slopes, observed, stage, at_zero, of_zeros)
    return Stage.compiled(rows.with_zeros, record)


def _in_python(
    likelihood: Likelihood,
    parts: dict[Block, Part],
    log: Floats,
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
        log[: len(y)], slopes = likelihood.family.log_density(y, parameters)
        for name, part in parts.items():
            part.slopes[: len(y)] = slopes.get(name, 0.0)
        if len(parameters.own):
            score[own] = slopes["family"].sum(-1)
        return float(log.sum())

    return Stage.in_python(evaluate, errors)


def movable(likelihood: Likelihood, phi: Floats, score: Floats, errors: list[Exception]) -> Movable:
    """The stage of a likelihood to which this file `applies`."""
    size = len(likelihood.y)
    columns = {**likelihood.designs, "variance": likelihood.covariance.z}
    parts: dict[Block, Part] = {}
    first = None
    for name, offset in offsets_of(likelihood).items():
        matrix = Matrix.of(columns[name])
        place = likelihood.blocks[name].start
        first = parts[name] = Part(matrix, place, padded(offset), zeros(size), zeros(size), first)
    assert first
    log = zeros(size)
    constants = np.zeros(size)
    if kernel := kernel_of(likelihood):
        of_rows = _compiled(likelihood, parts, log, kernel)
        constants = _constants(likelihood, kernel)
    else:
        of_rows = _in_python(likelihood, parts, log, phi, score, errors)
    return Movable(
        Stage.compiled(rows.evaluate, Independent(phi, score, likelihood.size, first, of_rows)),
        {name: part.offset for name, part in parts.items()},
        {name: part.slopes for name, part in parts.items()},
        log[:size],
        likelihood.layout.row_start[:-1],
        likelihood.layout.by_cluster(constants),
    )
