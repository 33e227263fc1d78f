"""The pieces of the covariance: named structures, the pair regression and random terms."""

from .antedependence import Antedependence
from .ar1 import AR1
from .arma import ARMA
from .base import Structure
from .exchangeable import Exchangeable
from .exponential import Exponential
from .gaussian import Gaussian
from .matern import Matern
from .rational import Rational
from .spherical import Spherical
from .toeplitz import Toeplitz

_KINDS: list[type[Structure]] = [
    Exchangeable,
    AR1,
    Toeplitz,
    Antedependence,
    Exponential,
    Gaussian,
    Matern,
    Spherical,
    Rational,
    ARMA,
]

STRUCTURES = {kind.name: kind for kind in _KINDS}
