"""The profile of a function of the coefficients; see `profile`."""

from .profile import Quantity as Quantity
from .profile import end as end
