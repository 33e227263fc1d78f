"""How the rows of a cluster are joined: elliptically, or by a Gaussian copula."""

from ..base import Family
from ..elliptical import EllipticalFamily
from ..margin import Margin
from .base import Joint
from .copula import Copula
from .elliptical import Elliptical


def joint_of(family: Family, points: int | None = None) -> Joint:
    """The way in which a family's rows are joined."""
    if isinstance(family, Margin):
        return Copula(family, points)
    assert isinstance(family, EllipticalFamily)
    if points is not None:
        raise ValueError(
            "Gaussian and t errors need no points= unless they are censored, or the variance or "
            "the correlation has a random term; remove it."
        )
    return Elliptical(family)
