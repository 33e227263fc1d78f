"""The likelihood of independent rows: their predictors, their family, and any extra zeros.

A family's stage gives each row's log-density, less a constant that is zero for a count of zero.
"""

import math
from dataclasses import dataclass

from ...core.arrays import Floats
from ...core.kernels.algebra import dot, rescale
from ...core.kernels.jit import kernel
from ...core.kernels.lanewise import fabs, if_below, log
from ...core.kernels.simd import Quad, at, quads, splat
from ...families.kernels.normal_quads import quick_exp
from ..kernels.elliptical import gamma_ratio
from ..kernels.records import Matrix, Record, Stage, add_rows, present, run, times
from .compiling import c_function

# An exponential counts as infinite from here on.
_OVERFLOW = 700.0


@dataclass(frozen=True, eq=False)
class Part(Record):
    """One predictor: offset + columns' coefficients, for each row."""

    columns: Matrix  # (p, N)
    place: int  # of the coefficients in φ
    offset: Floats
    values: Floats
    slopes: Floats  # of the log-likelihood, in the values
    following: "Part | None"


@dataclass(frozen=True, eq=False)
class Independent(Record):
    """All of a likelihood. `rows` reads the parts' values, and fills their slopes."""

    phi: Floats  # (k,)
    score: Floats  # (k,)
    size: int  # k
    first: Part
    rows: Stage


@c_function
def evaluate(model: Independent) -> float:
    """The log-likelihood. It overwrites the score."""
    for j in range(model.size):
        model.score[j] = 0.0
    part = model.first
    while present(part):
        rescale(part.values, 1.0, part.offset, part.columns.width)
        add_rows(part.columns, at(model.phi, part.place), part.values)
        part = part.following  # type: ignore[assignment]
    value = run(model.rows)
    part = model.first
    while present(part):
        times(part.columns, part.slopes, at(model.score, part.place))
        part = part.following  # type: ignore[assignment]
    return value  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Responses(Record):
    """What a family's stage reads and fills. τ is the predictor of the variance formula."""

    width: int  # N, with its padding
    counted: Floats  # 1 for a row, and 0 for the padding
    y: Floats
    trials: Floats
    eta: Floats
    tau: Floats
    log: Floats
    in_eta: Floats
    in_tau: Floats


@kernel
def _exp(x: Quad) -> Quad:
    return if_below(x, splat(_OVERFLOW), quick_exp(x), splat(math.inf))


@kernel
def _softplus(x: Quad) -> tuple[Quad, Quad]:
    """log(1 + exp x), and its derivative. Both keep their digits near zero."""
    zero = splat(0.0)
    one = splat(1.0)
    small = quick_exp(zero - fabs(x))
    rounded = one + small
    inverse = one / rounded
    log1p = log(rounded) + (small - (rounded - one)) * inverse
    return if_below(x, zero, zero, x) + log1p, if_below(x, zero, small, one) * inverse


@c_function
def gaussian(rows: Responses) -> float:
    """With the identity link."""
    for i in range(rows.width >> 2):
        tau = quads(rows.tau)[i]
        residual = quads(rows.y)[i] - quads(rows.eta)[i]
        in_eta = residual * _exp(splat(0.0) - tau)
        square = residual * in_eta
        quads(rows.log)[i] = splat(-0.5) * (tau + square)
        quads(rows.in_eta)[i] = in_eta
        quads(rows.in_tau)[i] = splat(0.5) * (square - splat(1.0))
    return dot(rows.log, rows.counted, rows.width)  # type: ignore[no-any-return]


@c_function
def logistic(rows: Responses) -> float:
    """Bernoulli or binomial, with the logit link."""
    for i in range(rows.width >> 2):
        y = quads(rows.y)[i]
        trials = quads(rows.trials)[i]
        eta = quads(rows.eta)[i]
        softplus, chance = _softplus(eta)
        quads(rows.log)[i] = y * eta - trials * softplus
        quads(rows.in_eta)[i] = y - trials * chance
    return dot(rows.log, rows.counted, rows.width)  # type: ignore[no-any-return]


@c_function
def poisson(rows: Responses) -> float:
    """With the log link."""
    for i in range(rows.width >> 2):
        y = quads(rows.y)[i]
        eta = quads(rows.eta)[i]
        mean = _exp(eta)
        quads(rows.log)[i] = y * eta - mean
        quads(rows.in_eta)[i] = y - mean
    return dot(rows.log, rows.counted, rows.width)  # type: ignore[no-any-return]


@kernel
def _negative_binomial(rows: Responses, power: float) -> float:
    """The variance is μ + μ^power exp τ. So the size is r = μ^(2 − power) exp(−τ)."""
    for i in range(rows.width):  # log Γ(r + y) − log Γ(r), and its derivative in r
        rows.log[i] = rows.in_tau[i] = 0.0
        if rows.y[i] > 0:
            size = math.exp((2 - power) * rows.eta[i] - rows.tau[i])
            rows.log[i], rows.in_tau[i] = gamma_ratio(size, rows.y[i])
    for i in range(rows.width >> 2):
        count = quads(rows.y)[i]
        eta = quads(rows.eta)[i]
        log_r = splat(2 - power) * eta - quads(rows.tau)[i]
        r = _exp(log_r)
        softplus, chance = _softplus(eta - log_r)
        in_odds = count - (r + count) * chance
        in_log_r = r * (quads(rows.in_tau)[i] - softplus) - in_odds
        quads(rows.log)[i] = quads(rows.log)[i] + count * (eta - log_r) - (r + count) * softplus
        quads(rows.in_eta)[i] = in_odds + splat(2 - power) * in_log_r
        quads(rows.in_tau)[i] = splat(0.0) - in_log_r
    return dot(rows.log, rows.counted, rows.width)  # type: ignore[no-any-return]


@c_function
def negbin(rows: Responses) -> float:
    """The negative binomial whose variance is quadratic in its mean."""
    return _negative_binomial(rows, 2.0)  # type: ignore[no-any-return]


@c_function
def negbin1(rows: Responses) -> float:
    """That whose variance is linear in its mean."""
    return _negative_binomial(rows, 1.0)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Zeros(Record):
    """A family of counts with a formula for its zeros, as in `families.zeros`."""

    size: int  # N
    logit: Floats  # of π
    in_logit: Floats
    rows: Responses
    of_rows: Stage
    # For a hurdle, the same rows with responses of zero.
    at_zero: Responses | None
    of_zeros: Stage | None


@kernel
def _add_zeros(model: Zeros, i: int) -> None:
    """Turn the family's log-probability of one row, and its slopes, into those with the zeros."""
    rows = model.rows
    logit = model.logit[i]
    log_extra = min(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
    value = log_extra - logit + rows.log[i]
    share = 1.0  # the chance that it is no extra zero
    if rows.y[i] == 0:
        own = -math.inf if present(model.at_zero) else value
        value = max(own, log_extra) + math.log1p(math.exp(-abs(own - log_extra)))
        share = math.exp(own - value)
    elif present(model.at_zero):
        at_zero: Responses = model.at_zero  # type: ignore[assignment]
        beyond = -math.expm1(at_zero.log[i])
        value -= math.log(beyond)
        rows.in_eta[i] += (1 - beyond) / beyond * at_zero.in_eta[i]
        rows.in_tau[i] += (1 - beyond) / beyond * at_zero.in_tau[i]
    rows.in_eta[i] *= share
    rows.in_tau[i] *= share
    model.in_logit[i] = math.exp(log_extra - logit) - share
    rows.log[i] = value


@c_function
def with_zeros(model: Zeros) -> float:
    """The stage of the rows."""
    run(model.of_rows)
    if present(model.of_zeros):
        run(model.of_zeros)
    for i in range(model.size):
        _add_zeros(model, i)
    return dot(model.rows.log, model.rows.counted, model.rows.width)  # type: ignore[no-any-return]
