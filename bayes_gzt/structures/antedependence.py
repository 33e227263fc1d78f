"""First-order antedependence: one correlation for each two neighbouring visits."""

from itertools import pairwise

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Parameter
from .base import Component, Separation, Spellings, Structure, Survey

_MOST_VISITS = 200


class Antedependence(Structure):
    """The correlation of two visits is the product of the neighbouring ρ's between them."""

    name = "antedependence"
    reads = "visits"
    spellings = Spellings(("ad",), heterogeneous=("adh",))

    def __init__(self, survey: Survey) -> None:
        if len(survey.visits) > _MOST_VISITS:
            raise ValueError(
                f"it has {len(survey.visits):,} distinct visits, each with a parameter. Give it a "
                "visit number, or use exponential() for irregular times."
            )
        self._links = [f"{first}, {second}" for first, second in pairwise(survey.visits)]
        self.parameters = [Parameter(f"atanh_rho({link})", 0.4, off=0.0) for link in self._links]

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        rho = np.tanh(psi)
        # products[a, b] runs from visit a to visit b, and is zero if b comes first.
        products = np.eye(len(psi) + 1)
        for i in range(len(psi)):
            products[: i + 1, i + 1] = products[: i + 1, i] * rho[i]
        a, b = pairs.earlier.astype(np.int64), (pairs.earlier + pairs.distance).astype(np.int64)
        return products[a, b], products[a, :-1] * (1 - rho**2) * products[1:, b].T

    def components(self, psi: Floats) -> list[Component]:
        return [
            Component(f"rho({link})", np.tanh(psi[i]), "correlation", (i,))
            for i, link in enumerate(self._links)
        ]
