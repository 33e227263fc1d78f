"""Bernoulli rows in a Gaussian copula, where all pairs of a cluster have one correlation.

A row's event is that its normal score exceeds −Φ⁻¹(μ). Clusters that are alike count through the
first of them.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.kernels.jit import kernel
from ...core.kernels.simd import at
from ...families.joining.rectangles import leaders
from ...families.kernels.factor import rectangle, work_space
from ...families.kernels.normal import LOG_ROOT_2PI, ndtri_exp
from ...families.links import Cloglog, Link, Logit, Probit
from ...likelihood.likelihood import Likelihood
from .records import CFunction, Record, zeros
from .state import State

_LOGIT, _PROBIT, _CLOGLOG = range(3)
LINKS: dict[type[Link], int] = {Logit: _LOGIT, Probit: _PROBIT, Cloglog: _CLOGLOG}


@dataclass(frozen=True, eq=False)
class Binary(Record):
    """The data, and room for one cluster."""

    state: State
    y: Floats
    link: int
    row_start: Ints
    order: Ints  # the rows, with those that are alike together
    pair: Ints  # (n,), the stored pair that holds each cluster's ρ
    leader: Ints  # (n,), the first cluster that is like each
    copies: Ints  # (n,), how many clusters each leads
    exact: Ints  # zeros, since no row is
    lower: Floats
    upper: Floats
    in_lower: Floats
    in_upper: Floats
    slopes: Floats  # of the finite limit, in η
    work: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, state: State) -> Self:
        """The record of a likelihood."""
        plan = likelihood.plan
        assert plan
        leader = leaders(plan, np.vstack([likelihood.x, likelihood.offset])[:, plan.order])
        m = int(likelihood.layout.sizes.max())
        return cls(
            state=state,
            y=likelihood.y,
            link=LINKS[type(likelihood.link)],
            row_start=likelihood.layout.row_start,
            order=plan.order,
            pair=plan.common_pair,
            leader=leader,
            copies=np.bincount(leader, minlength=len(leader)),
            exact=np.zeros(m, np.int64),
            lower=zeros(m),
            upper=zeros(m),
            in_lower=zeros(m),
            in_upper=zeros(m),
            slopes=zeros(m),
            work=zeros(work_space(m)),
        )


@kernel
def _normal_score(link: int, eta: float) -> tuple[float, float]:
    """`Probability.normal_score` of one η."""
    if link == _PROBIT:
        return eta, 1.0
    if link == _LOGIT:
        likelier = -math.log1p(math.exp(-abs(eta)))
        below = likelier + min(eta, 0.0)
        above = likelier - max(eta, 0.0)
        log_slope = below + above
    else:
        hazard = math.exp(eta)
        below = math.log(-math.expm1(-hazard)) if hazard > 0 else eta
        above = -hazard
        log_slope = eta - hazard
    z = ndtri_exp(below, 0) if below < above else -ndtri_exp(above, 0)
    return z, math.exp(log_slope + z * z / 2 + LOG_ROOT_2PI)


@kernel
def _evaluate_cluster(model: Binary, cluster: int) -> float:
    """The log-likelihood of one cluster. Its gradient counts once for each copy."""
    state = model.state
    rows = at(model.order, model.row_start[cluster])
    m = model.row_start[cluster + 1] - model.row_start[cluster]
    for j in range(m):
        z, model.slopes[j] = _normal_score(model.link, state.eta[rows[j]])
        event = model.y[rows[j]] > 0
        model.lower[j] = -z if event else -math.inf
        model.upper[j] = math.inf if event else -z
    rho = state.rho[model.pair[cluster]] if m > 1 else 0.0
    value, in_rho = rectangle(
        model.lower,
        model.upper,
        model.exact,
        m,
        rho,
        state.tolerance,
        model.in_lower,
        model.in_upper,
        model.work,
    )
    copies = model.copies[cluster]
    for j in range(m):
        state.in_eta[rows[j]] = -copies * model.slopes[j] * (model.in_lower[j] + model.in_upper[j])
    if m > 1:
        state.in_rho[model.pair[cluster]] += copies * in_rho
    return value  # type: ignore[no-any-return]


@CFunction
def evaluate(model: Binary) -> float:
    """The log-likelihood of the state's span of clusters."""
    state = model.state
    value = 0.0
    for cluster in range(state.span[0], state.span[1]):
        if model.leader[cluster] == cluster:
            state.by_cluster[cluster] = _evaluate_cluster(model, cluster)
        else:
            state.by_cluster[cluster] = state.by_cluster[model.leader[cluster]]
        value += state.by_cluster[cluster]
    return value
