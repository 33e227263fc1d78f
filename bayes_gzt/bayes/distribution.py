"""The distribution of a clustered response, for PyMC models of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Variable
from pytensor.tensor import TensorLike, TensorVariable

from ..core.arrays import Floats
from ..design.data.labels import places
from ..design.design import Design
from ..families.base import RowParameters
from ..runtime.errors import listed
from . import arguments, labels
from .arguments import Arguments
from .cluster_density import check_responses
from .response import Size, log_densities, observed_order, of_rows, random_variable
from .row_density import RowDensity, has_sd
from .sampling import warn_of_laplace

_RANGES = (
    "Clustered needs a positive sigma, dispersion and nu, a zero strictly between 0 and 1, and a "
    "mu that the family can have; give them priors that keep them so."
)


class Modelled(Protocol):
    """A `bayes_gzt.Model`."""

    _design: Design


@dataclass(frozen=True, eq=False, repr=False)
class _OwnRows:
    """The `Response` whose point is that of a `RowDensity`. The centre plays no part."""

    density: RowDensity
    dtype: str  # of the draws

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        density = self.density
        n = len(density.order.rows)
        y = of_rows("The response", y, n)
        point = check_parameters(point, point > -np.inf, msg=_RANGES)
        if density.is_elliptical and density.likelihood.link.identity:
            # Only y − μ matters, which gives a response that is not observed its gradient.
            return log_densities(density, pt.zeros(n, "float64"), point[:n].inc(-y))
        return log_densities(density, y, point)

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        if np.isnan(point).any() or (self.density.is_elliptical and point[-1] == -np.inf):
            raise ValueError(_RANGES)
        y = np.empty(len(centre))
        y[self.density.order.rows] = self.density.simulate(point, np.random.default_rng(seed))
        return labels.stored(y, self.dtype)


def _possible_response(density: RowDensity, eta: TensorVariable) -> TensorLike:
    """Where a variable that is not observed starts."""
    likelihood = density.likelihood
    family = likelihood.family
    if has_sd(family):
        return eta if likelihood.link.identity else pt.exp(eta)
    zeros = np.zeros(len(likelihood.y))
    known = zeros if likelihood.known is None else likelihood.known
    own = np.array([parameter.start for parameter in family.parameters])
    rows = RowParameters(dict.fromkeys(family.predictors, zeros), known, own, likelihood.link)
    return likelihood.margin.quantile(zeros, rows)[np.argsort(density.order.rows)] * 1.0


def _variable(design: Design, given: Arguments, size: Size, named: bool) -> TensorVariable:
    density = RowDensity.of(design, observed_order(design))
    eta = arguments.predictor(design, density.likelihood.link, given)
    point = arguments.joined([eta, *arguments.others(design, given)])
    warn_of_laplace(design.likelihood)
    dtype = labels.observed(design).dtype.name
    centre = _possible_response(density, eta)
    return random_variable(_OwnRows(density, dtype), centre, point, size, dtype, named)


def _as_numbers(design: Design, observed: TensorLike) -> Floats:
    """Responses as the likelihood counts them. They may be the labels that the data had."""
    levels = design.encoder.response.labels
    if levels and not np.ma.is_masked(observed):
        values = np.asarray(observed)
        codes = places(levels, values.ravel().tolist(), "observed")
        if (codes >= 0).all():
            return np.array([*levels.values()])[codes].reshape(values.shape)
    try:
        return np.asarray(np.ma.asarray(observed, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        allowed = f"the levels {listed(levels)}" if levels else "numbers"
        raise ValueError(f"observed must hold only {allowed}, with none missing.") from None


def _checked(design: Design, observed: TensorLike) -> Floats:
    rows = len(design.positions)
    responses = _as_numbers(design, observed)
    if responses.shape[-1:] != (rows,) or not np.isfinite(responses).all():
        raise ValueError(
            f"observed must be {rows} finite values: one for each row that the "
            "model uses. Leave out the rows with missing values."
        )
    for response in responses.reshape(-1, rows):
        check_responses(design.likelihood, observed_order(design), response)
    return responses


class Clustered:
    """A response with the clusters, family, correlation and random terms of a `bayes_gzt.Model`.

    Calling it adds the variable to the current PyMC model. You give each row's parameters, as any
    function of your own variables, and the model's random effects are integrated out. The PyMC
    model has a log-probability for each cluster, in the order of `Posterior.loo`, or one in all if
    a random term spans clusters. `pm.logp` gives their sum.

    An argument for rows has one value, or one for each row that `model` uses, in the data's order.

    Parameters
    ----------
    name
        The variable's name.
    model
        Any model. The fixed terms of its mean, variance and zero formulas, its offsets and its
        weights play no part. Its trials and its censoring do.
    mu, eta
        One of the two, for rows: the mean, or its linear predictor on the scale of the link. Both
        are before random effects and extra zeros. A binomial `mu` is the chance of a success. An
        ordinal response takes only `eta`.
    sigma
        For rows: the standard deviation of Gaussian errors, or the scale of t errors. For an
        ordinal response it is the latent scale, which is 1 by default.
    alpha
        A coefficient for each pair term of the correlation formula, in the data's units.
    nu
        The degrees of freedom of multivariate t errors; `np.inf` is Gaussian. By default the
        errors are the model's: Gaussian, or t with its fixed `df`.
    observed
        A value for each row that `model` uses. A `pm.Data` holds numbers: 0 and 1 for two labels,
        and 1, 2, ... for ordered ones. `pm.set_data` may change any values, but not the rows.
    dims
        As for any PyMC variable.
    psi
        The parameters of the formula's structure, such as `log_range`, as `model.terms` lists them.
    dispersion
        For rows, in any other family that has one: what `variance=` models the logarithm of.
    zero
        For rows: the chance of an extra zero, or with `hurdle=` of any zero.
    cholesky
        For each random term in turn, the lower triangle of the Cholesky factor of its effects'
        covariance, as `model.terms` lists them. That is the sd of a single effect, and for more
        what `pm.LKJCholeskyCov(..., compute_corr=False)` gives.
    zeta
        The family's own parameters, such as the thresholds of an ordinal response.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> import pymc as pm
    >>> data = gzt.datasets.sleepstudy()
    >>> model = gzt.Model("Reaction ~ (1 | Subject)", data, correlation="~ ar1(Days)")
    >>> with pm.Model() as own:
    ...     mu, psi, sd = pm.Normal("mu", 300, 50), pm.Normal("psi"), pm.HalfNormal("sd", 50)
    ...     y = Clustered(
    ...         "y", model, mu=mu, sigma=50, psi=psi, cholesky=sd, observed=data["Reaction"]
    ...     )
    >>> own.logp(y, sum=False)[0].type.shape
    (18,)
    """

    def __new__(
        cls,
        name: str,
        model: Modelled,
        *,
        mu: TensorLike | None = None,
        sigma: TensorLike | None = None,
        alpha: TensorLike | None = None,
        nu: TensorLike | None = None,
        observed: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        psi: TensorLike | None = None,
        eta: TensorLike | None = None,
        dispersion: TensorLike | None = None,
        zero: TensorLike | None = None,
        cholesky: TensorLike | None = None,
        zeta: TensorLike | None = None,
    ) -> TensorVariable:
        if observed is not None and not isinstance(observed, Variable):
            observed = _checked(model._design, observed)
        given = Arguments(mu, eta, zero, sigma, dispersion, alpha, psi, cholesky, nu, zeta)
        rv = _variable(model._design, given, None, named=True)
        dims = (dims,) if isinstance(dims, str) else dims
        return pm.modelcontext(None).register_rv(rv, name, observed=observed, dims=dims)

    @staticmethod
    def dist(
        model: Modelled,
        *,
        mu: TensorLike | None = None,
        sigma: TensorLike | None = None,
        alpha: TensorLike | None = None,
        nu: TensorLike | None = None,
        size: Size = None,
        psi: TensorLike | None = None,
        eta: TensorLike | None = None,
        dispersion: TensorLike | None = None,
        zero: TensorLike | None = None,
        cholesky: TensorLike | None = None,
        zeta: TensorLike | None = None,
    ) -> TensorVariable:
        """The distribution outside any PyMC model, for `pm.draw` and `pm.logp`.

        Its log-probability is one number for the whole response.

        Parameters
        ----------
        model, mu, sigma, alpha, nu, psi, eta, dispersion, zero, cholesky, zeta
            As in `Clustered`.
        size
            The shape of a batch of independent responses.

        Returns
        -------
        TensorVariable
        """
        given = Arguments(mu, eta, zero, sigma, dispersion, alpha, psi, cholesky, nu, zeta)
        return _variable(model._design, given, size, named=False)
