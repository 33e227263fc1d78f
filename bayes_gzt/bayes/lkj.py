"""The prior of a random term's correlations. It needs no PyMC."""

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class LKJ:
    """The LKJ prior on a random term's correlation matrix R, with a density ∝ det(R)^(eta − 1).

    Parameters
    ----------
    eta
        With 1, every correlation matrix is equally likely. Larger values favour weak correlations.

    Examples
    --------
    >>> priors = {"cor": gzt.LKJ(2)}
    >>> priors["cor"]
    LKJ(2)
    """

    eta: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.eta, Real) and 0 < float(self.eta) < math.inf):
            raise ValueError(f"LKJ needs a positive number, as in LKJ(2), and not {self.eta!r}.")

    def __repr__(self) -> str:
        return f"LKJ({self.eta:g})"
