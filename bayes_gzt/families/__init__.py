"""The distribution of a response. A family describes one row; `joining` joins a cluster's rows.

The registry imports a family only when it is asked for, so the command line's help can list the
names without loading NumPy.
"""

from collections import UserDict
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from .base import Family

type FamilyName = Literal[
    "gaussian",
    "t",
    "bernoulli",
    "binomial",
    "betabinomial",
    "poisson",
    "negbin",
    "negbin1",
    "ordinal",
    "gamma",
    "beta",
]


class _Registry(UserDict[str, Any]):
    """Each entry is a class, or its place in this package."""

    def __getitem__(self, name: str) -> "type[Family]":
        entry = self.data[name]
        if isinstance(entry, str):
            module, _, kind = entry.partition(".")
            entry = self.data[name] = getattr(import_module(f".{module}", __name__), kind)
        return entry


FAMILIES = _Registry(
    gaussian="gaussian.Gaussian",
    t="student.StudentT",
    bernoulli="bernoulli.Bernoulli",
    binomial="binomial.Binomial",
    betabinomial="betabinomial.BetaBinomial",
    poisson="poisson.Poisson",
    negbin="negbin.NegativeBinomial",
    negbin1="negbin1.LinearNegativeBinomial",
    ordinal="ordinal.Ordinal",
    gamma="gamma.Gamma",
    beta="beta.Beta",
)


def wider_families(name: str) -> list[str]:
    """The families that have this one as their limit."""
    return [other for other, kind in FAMILIES.items() if kind.limit == name]
