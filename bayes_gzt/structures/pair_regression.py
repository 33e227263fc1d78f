"""The regression on pair terms: GZT(R) = GZT(R0) + Wα."""

from dataclasses import dataclass

import numpy as np

from ..core import pair_transform
from ..core.arrays import Floats
from ..core.layout import Layout
from ..core.parameters import Block, Values
from .base import CorrelationModel, Correlations


@dataclass(frozen=True)
class PairRegression:
    """`terms` columns of W, on top of `base`. Without a base R0 is the identity."""

    terms: int
    base: CorrelationModel | None = None

    @property
    def sizes(self) -> dict[Block, int]:
        return {"correlation": self.terms, **(self.base.sizes if self.base else {})}

    def at(self, layout: Layout, values: Values) -> Correlations:
        gamma = layout.w @ values["correlation"]
        base = self.base.at(layout, values) if self.base else None
        if base:
            logarithm = pair_transform.Logarithm(layout, base.rho)
            gamma += logarithm.gamma

        def push(tangents: Floats) -> Floats:
            return pair_transform.inverse(layout, gamma, tangents)[1]

        def pull(gradient: Floats) -> dict[Block, Floats]:
            in_gamma = pair_transform.transposed(layout, push, gradient)
            in_alpha: dict[Block, Floats] = {"correlation": in_gamma @ layout.w}
            if not base:
                return in_alpha
            return in_alpha | base.pull(pair_transform.transposed(layout, logarithm.push, in_gamma))

        def slopes() -> dict[Block, Floats]:
            tangents: dict[Block, Floats] = {"correlation": layout.w}
            if base:
                tangents |= {name: logarithm.push(t) for name, t in base.slopes().items()}
            ends = np.cumsum([t.shape[1] for t in tangents.values()])
            pushed = np.split(push(np.hstack(list(tangents.values()))), ends[:-1], axis=1)
            return dict(zip(tangents, pushed, strict=True))

        return Correlations(pair_transform.inverse(layout, gamma)[0], pull, slopes)
