"""The distribution of a clustered response, for PyMC models of the user's own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorLike, TensorVariable
from scipy import sparse

from ..core.arrays import Floats, Ints
from ..covariance.model import CovarianceModel
from ..design.design import Design
from ..families.gaussian import Gaussian
from ..families.joining import Joint, joint_of
from ..families.joining.base import Moments
from ..families.student import StudentT
from ..likelihood.likelihood import evaluating
from ..runtime.errors import SingularError
from .density_op import LogDensity, in_double
from .response import Size, observed_order, random_variable


class Modelled(Protocol):
    """A `bayes_gzt.Model`."""

    _design: Design


@dataclass(frozen=True, eq=False, repr=False)
class _LocationScale:
    """The `Response` μ + σe, where e has unit scale. The point is σ, α, ψ and ν, end to end."""

    correlation: CovarianceModel  # with no variance terms
    order: Ints  # see `observed_order`
    to_working: Floats  # for α

    def _standard(self, shape: Floats) -> tuple[Joint, Moments]:
        """The distribution of e, given α, ψ and ν."""
        alpha, psi, nu = np.split(shape, [len(self.to_working), len(shape) - 1])
        covariance = self.correlation.at(
            {"variance": np.zeros(0), "correlation": self.to_working @ alpha, "structure": psi}
        )
        family, parameters = (Gaussian(), nu[:0]) if nu[0] == np.inf else (StudentT(), np.log(nu))
        return joint_of(family), Moments(np.zeros(len(self.order)), covariance, parameters)

    def value_and_gradient(self, data: Floats, point: Floats) -> tuple[float, Floats]:
        """The log-density of e, where `point` has e in place of σ."""
        n = len(self.order)
        with evaluating(), suppress(SingularError):
            joint, moments = self._standard(point[n:])
            score = joint.score(point[self.order], {"mean": sparse.eye_array(n)}, moments)
            in_e = np.empty(n)
            in_e[self.order] = -score.coefficients["mean"]
            slopes = self.correlation.pieces.blocks.split(score.covariance.score)
            in_alpha = slopes["correlation"] @ self.to_working
            in_nu = score.own.sum() / point[-1]
            gradient = np.concatenate([in_e, in_alpha, slopes["structure"], [in_nu]])
            if np.isfinite(score.value) and np.isfinite(gradient).all():
                return score.value, gradient
        return -np.inf, np.zeros(len(point))

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        sigma = point[: len(self.order)]
        shape = point[len(self.order) :]
        value = LogDensity(self).value(np.zeros(0), pt.concatenate([(y - centre) / sigma, shape]))
        value -= pt.log(sigma).sum()
        return check_parameters(value, sigma > 0, shape[-1] > 0, msg="sigma > 0, nu > 0")

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        sigma, shape = np.split(point, [len(self.order)])
        e = np.empty(len(self.order))
        if not (shape[-1] > 0 and (sigma >= 0).all()):
            raise ValueError("Clustered needs a positive sigma and nu; give them positive priors.")
        joint, moments = self._standard(shape)
        e[self.order] = joint.draw(moments, np.random.default_rng(seed), 1)[0]
        return centre + sigma * e


def _along(what: str, value: TensorLike, length: int, unit: str) -> TensorVariable:
    tensor = in_double(value)
    if tensor.ndim and tensor.type.shape[-1] not in (None, 1, length):
        raise ValueError(
            f"{what} has {tensor.type.shape[-1]} values, but the model has {length} {unit}."
        )
    tensor = pt.broadcast_to(tensor, (*tuple(tensor.shape)[:-1], length))
    return pt.specify_shape(tensor, (*[None] * (tensor.ndim - 1), length))


def _coefficients(
    what: str, value: TensorLike | None, terms: list[str], part: str
) -> TensorVariable:
    if value is None and terms:
        raise ValueError(f"Clustered needs {what}, with a value for each of {terms}.")
    return _along(what, 0.0 if value is None else value, len(terms), f"{part} terms, {terms}")


def _check_model(design: Design) -> None:
    if design.encoder.random:
        raise ValueError(
            f"Clustered has no random terms, but the model has {design.encoder.random[0].text}. "
            "Leave it out of the formula and add the effects to mu or sigma as PyMC variables, or "
            "use model.to_pymc(), which integrates them out."
        )
    if not design.likelihood.provides("elliptical errors"):
        raise ValueError(
            f"Clustered is a mean plus Gaussian or t errors, but this model has "
            f"{design.likelihood.family.describe()}. Use model.to_pymc(), which takes every family."
        )


def _own_nu(design: Design) -> float:
    if design.likelihood.family.parameters:
        raise ValueError(
            "The model has t errors with unknown degrees of freedom, so Clustered needs "
            'nu: a number, a variable such as pm.Gamma("nu", 2, 0.1), or np.inf for '
            "Gaussian errors."
        )
    return design.likelihood.joint.df(np.zeros(0))


def _joined(pieces: list[TensorVariable]) -> TensorVariable:
    """Vectors end to end, with their leading axes broadcast."""
    zero = sum(pt.zeros((*tuple(piece.shape)[:-1], 1), "float64") for piece in pieces)
    return pt.concatenate([piece + zero for piece in pieces], axis=-1)


class Clustered:
    """A response whose clusters and correlation formula are those of a `bayes_gzt.Model`.

    Calling it adds the variable to the current PyMC model. Its log-probability is one number for
    the whole response.

    Parameters
    ----------
    name
        The variable's name.
    model
        A model with Gaussian or t errors and no random terms. Its mean, its variance formula and
        any weights play no part.
    mu, sigma
        The mean and the standard deviation (with t errors, the scale) of each row that `model`
        uses, in the data's order.
    alpha
        A coefficient for each pair term of the correlation formula, in the data's units.
    psi
        The parameters of the formula's structure, such as `log_range`, as `model.terms` lists them.
    nu
        The degrees of freedom of multivariate t errors; `np.inf` is Gaussian. By default the
        errors are the model's: Gaussian, or t with its fixed `df`.
    observed
        A value for each row that `model` uses.
    dims
        As for any PyMC variable.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> import pymc as pm
    >>> data = gzt.datasets.sleepstudy()
    >>> model = gzt.Model("Reaction ~ 1", data, cluster="Subject", correlation="~ ar1(Days)")
    >>> with pm.Model() as own:
    ...     mu, psi = pm.Normal("mu", 300, 50), pm.Normal("psi")
    ...     y = Clustered("y", model, mu=mu, sigma=50, psi=psi, observed=data["Reaction"])
    >>> own.observed_RVs
    [y]
    """

    def __new__(
        cls,
        name: str,
        model: Modelled,
        *,
        mu: TensorLike,
        sigma: TensorLike,
        alpha: TensorLike | None = None,
        nu: TensorLike | None = None,
        observed: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        psi: TensorLike | None = None,
    ) -> TensorVariable:
        if observed is not None and not isinstance(observed, TensorVariable):
            rows = len(model._design.positions)
            observed = np.ma.asarray(observed, dtype=float).filled(np.nan)
            if observed.shape[-1:] != (rows,) or not np.isfinite(observed).all():
                raise ValueError(
                    f"observed must be {rows} finite values: one for each row that the "
                    "model uses. Leave out the rows with missing values."
                )
        rv = cls.dist(model, mu=mu, sigma=sigma, alpha=alpha, nu=nu, psi=psi)
        dims = (dims,) if isinstance(dims, str) else dims
        return pm.modelcontext(None).register_rv(rv, name, observed=observed, dims=dims)

    @staticmethod
    def dist(
        model: Modelled,
        *,
        mu: TensorLike,
        sigma: TensorLike,
        alpha: TensorLike | None = None,
        nu: TensorLike | None = None,
        size: Size = None,
        psi: TensorLike | None = None,
    ) -> TensorVariable:
        """The distribution outside any PyMC model, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        model, mu, sigma, alpha, nu, psi
            As in `Clustered`.
        size
            The shape of a batch of independent responses.

        Returns
        -------
        TensorVariable
        """
        design = model._design
        _check_model(design)
        covariance = design.likelihood.covariance
        part = design.blocks["correlation"]
        n = len(design.positions)
        rows = "rows (after dropping those with missing values)"
        response = _LocationScale(
            replace(covariance, z=covariance.z[:0], offset=np.zeros(n)),
            observed_order(design),
            design.to_working[part, part],
        )
        if psi is not None and not design.terms["structure"]:
            raise ValueError("The model's correlation formula has no structure, so leave psi out.")
        pieces = [
            _along("sigma", sigma, n, rows),
            _coefficients("alpha", alpha, design.terms["correlation"], "correlation"),
            _coefficients("psi", psi, design.terms["structure"], "structure"),
            in_double(_own_nu(design) if nu is None else nu)[..., None],
        ]
        point = _joined([piece for piece in pieces if piece.type.shape[-1] != 0])
        return random_variable(response, _along("mu", mu, n, rows), point, size)
