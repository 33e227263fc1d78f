"""What the stages of one likelihood hand to each other."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats, Ints
from ...likelihood.likelihood import Likelihood
from .records import Record, zeros


@dataclass(frozen=True, eq=False)
class State(Record):
    """The arrays of one evaluation. `in_x` is the derivative of the log-likelihood in x."""

    phi: Floats  # (k,)
    score: Floats  # (k,)
    size: int  # k
    differentiate: bool  # whether the score is wanted
    tolerance: float  # of whatever is found by iteration or quadrature
    eta: Floats  # (N,)
    in_eta: Floats
    log_variance: Floats  # (N,)
    in_log_variance: Floats
    rho: Floats  # (pairs,)
    in_rho: Floats
    pairs: int
    span: Ints  # the first cluster to evaluate, and the one after the last
    by_cluster: Floats  # (n,), the log-likelihoods

    @classmethod
    def of(
        cls, likelihood: Likelihood, phi: Floats, score: Floats | None, tolerance: float
    ) -> Self:
        """Room for a likelihood that reads `phi`, and writes `score` unless that is None."""
        rows = len(likelihood.y)
        pairs = len(likelihood.layout.w)
        clusters = len(likelihood.layout.sizes)
        return cls(
            phi=phi,
            score=zeros(likelihood.size) if score is None else score,
            size=likelihood.size,
            differentiate=score is not None,
            tolerance=tolerance,
            eta=zeros(rows),
            in_eta=zeros(rows),
            log_variance=zeros(rows),
            in_log_variance=zeros(rows),
            rho=zeros(pairs),
            in_rho=zeros(pairs),
            pairs=pairs,
            span=np.array([0, clusters]),
            by_cluster=np.zeros(clusters),
        )
