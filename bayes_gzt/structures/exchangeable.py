"""One correlation for every pair."""

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Parameter
from .base import Component, Separation, Spellings, Structure, Survey


class Exchangeable(Structure):
    """ρ, whatever the cluster's size. It must exceed −1/(m − 1) for the largest m."""

    name = "exchangeable"
    reads = "nothing"
    allows_ties = True
    spellings = Spellings(("cs", "homcs", "cosy", "corCompSymm"), heterogeneous=("csh",))

    def __init__(self, survey: Survey) -> None:
        lowest = np.arctanh(-1 / (survey.largest - 1)) if survey.largest > 2 else -np.inf
        self.parameters = [Parameter("atanh_rho", 0.3, off=0.0, support=(float(lowest), np.inf))]

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        rho = np.full(len(pairs.distance), np.tanh(psi[0]))
        return rho, (1 - rho**2)[:, None]

    def components(self, psi: Floats) -> list[Component]:
        return [Component("rho", np.tanh(psi[0]), "correlation", (0,))]
