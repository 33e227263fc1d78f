"""The arguments of `Clustered`, checked against its model and made into a `RowDensity`'s point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from ..design.design import Design
from ..families.elliptical import EllipticalFamily
from ..families.links import Link
from .density_op import in_double
from .response import of_length, of_rows
from .row_density import has_sd

_LINKS: dict[str, Callable[[TensorVariable], TensorVariable]] = {
    "identity": lambda mu: mu,
    "log": pt.log,
    "logit": pm.math.logit,
    "probit": pm.math.probit,
    "cloglog": lambda mu: pt.log(-pt.log1p(-mu)),
}


class Arguments(NamedTuple):
    """What the user gave."""

    mu: TensorLike | None
    eta: TensorLike | None
    zero: TensorLike | None
    sigma: TensorLike | None
    dispersion: TensorLike | None
    alpha: TensorLike | None
    psi: TensorLike | None
    cholesky: TensorLike | None
    nu: TensorLike | None
    zeta: TensorLike | None

    def needed(self, name: str, meaning: str) -> TensorVariable:
        """An argument that the model cannot do without."""
        value = getattr(self, name)
        if value is None:
            raise ValueError(f"Clustered needs {name}, {meaning}.")
        return in_double(value)

    def refuse(self, name: str, reason: str) -> None:
        """Refuse an argument that the model has no use for."""
        if getattr(self, name) is not None:
            raise ValueError(f"{reason}, so leave {name} out.")


def _is_single(tensor: TensorVariable) -> bool:
    return tensor.type.shape[-1:] in ((), (1,))


def _repeated(tensor: TensorVariable, length: int) -> TensorVariable:
    return pt.broadcast_to(tensor, (*tuple(tensor.shape)[:-1], length))


def _for_rows(design: Design, name: str, tensor: TensorVariable) -> TensorVariable:
    rows = len(design.positions)
    if _is_single(tensor):
        return _repeated(tensor, rows)
    if tensor.type.shape[-1] not in (None, rows):
        raise ValueError(
            f"{name} has {tensor.type.shape[-1]} values, but the model has {rows} rows (after "
            "dropping those with missing values)."
        )
    return of_rows(name, tensor, rows)


def _for_terms(
    given: Arguments, name: str, terms: list[str], part: str, repeats: bool
) -> TensorVariable:
    """A value for each term. If it `repeats`, one value may serve them all."""
    if not terms and getattr(given, name) is None:
        return pt.zeros(0, "float64")
    tensor = given.needed(name, f"with a value for each of {terms}")
    if _is_single(tensor) and (repeats or len(terms) == 1):
        return _repeated(tensor, len(terms))
    tensor = pt.atleast_1d(tensor)
    count = tensor.type.shape[-1] or "another number of"
    message = f"{name} has {count} values, but the model has {len(terms)} {part} terms, {terms}."
    return of_length(tensor, len(terms), message)


def predictor(design: Design, link: Link, given: Arguments) -> TensorVariable:
    """The mean of each row on the scale of `link`, which is the model's or the identity."""
    family = design.likelihood.family
    if "mean" in family.absorbs and given.eta is None:
        raise ValueError(
            f"With {family.argument} Clustered takes eta, the linear predictor, and not mu."
        )
    if given.eta is None:
        mu = given.needed("mu", "the mean of each row, or eta, its linear predictor")
        return _for_rows(design, "mu", _LINKS[link.name](mu))
    given.refuse("mu", "eta already gives the mean")
    eta = _for_rows(design, "eta", in_double(given.eta))
    return eta if link.name == design.likelihood.link.name else pt.exp(eta)


def _zero(design: Design, given: Arguments) -> list[TensorVariable]:
    if "zero" not in design.likelihood.family.predictors:
        given.refuse("zero", "The model has neither zero= nor hurdle=")
        return []
    zero = given.needed("zero", "the chance of each row's zero under zero= or hurdle=")
    return [_for_rows(design, "zero", pm.math.logit(zero))]


def _log_dispersion(design: Design, given: Arguments) -> list[TensorVariable]:
    family = design.likelihood.family
    if not family.has_dispersion:
        for name in ("sigma", "dispersion"):
            given.refuse(name, f"With {family.argument} the mean fixes the variance")
        return []
    if has_sd(family):
        given.refuse("dispersion", "Gaussian and t errors take sigma")
        sigma = given.needed("sigma", "the standard deviation or scale of each row's error")
        return [_for_rows(design, "sigma", 2 * pt.log(sigma))]
    if "variance" in family.absorbs:
        given.refuse("dispersion", f"The scale of {family.argument} is sigma")
        sigma = in_double(1.0 if given.sigma is None else given.sigma)
        return [_for_rows(design, "sigma", pt.log(sigma))]
    given.refuse("sigma", f"With {family.argument} Clustered takes dispersion")
    dispersion = given.needed("dispersion", f"since the model is {family.describe()}")
    return [_for_rows(design, "dispersion", pt.log(dispersion))]


def _of_family(design: Design, given: Arguments) -> TensorVariable:
    likelihood = design.likelihood
    family = likelihood.family
    if not isinstance(family, EllipticalFamily):
        given.refuse("nu", f"A model with {family.argument} cannot have t errors")
        return _for_terms(given, "zeta", design.terms["family"], "family", repeats=False)
    given.refuse("zeta", "The only parameter of Gaussian and t errors is nu")
    if family.gaussian and (likelihood.mixed or likelihood.spans):
        given.refuse("nu", 'With these random terms, t errors need a model with family="t"')
    if given.nu is None and family.parameters:
        raise ValueError(
            "The model has t errors with unknown degrees of freedom, so Clustered needs "
            'nu: a number, a variable such as pm.Gamma("nu", 2, 0.1), or np.inf for '
            "Gaussian errors."
        )
    return pt.log(in_double(family.df(np.zeros(0)) if given.nu is None else given.nu))[..., None]


def others(design: Design, given: Arguments) -> list[TensorVariable]:
    """The blocks after the mean's."""
    terms = design.terms
    if not terms["structure"]:
        given.refuse("psi", "The model's correlation formula has no structure")
    if not terms["random"]:
        given.refuse("cholesky", "The model has no random term")
    return [
        *_zero(design, given),
        *_log_dispersion(design, given),
        _for_terms(given, "alpha", terms["correlation"], "correlation", repeats=True),
        _for_terms(given, "psi", terms["structure"], "structure", repeats=True),
        _for_terms(given, "cholesky", terms["random"], "random", repeats=False),
        _of_family(design, given),
    ]


def joined(pieces: list[TensorVariable]) -> TensorVariable:
    """Vectors end to end, with their leading axes broadcast."""
    pieces = [piece for piece in pieces if piece.type.shape[-1] != 0]
    if all(piece.ndim == 1 for piece in pieces):
        return pt.concatenate(pieces)
    zero = sum(pt.zeros((*tuple(piece.shape)[:-1], 1), "float64") for piece in pieces)
    return pt.concatenate([piece + zero for piece in pieces], axis=-1)
