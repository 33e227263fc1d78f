"""The adjustment of Kenward and Roger (1997), in its linear variant: no second derivatives of Σ.

The mean is in coordinates where its unadjusted covariance is I. `slopes` (j, p, p) says how that
covariance moves along each of the independent unit errors of the covariance's parameters.
"""

import numpy as np

from ...core.arrays import Floats
from ...design.design import Design
from ...estimation.estimate import Estimate

# The contrasts' variances count as moving in proportion while A₁ is this close to qA₂.
_PROPORTIONAL = 1e-9


def check(design: Design, estimate: Estimate) -> None:
    """Refuse a fit for which the adjustment is not defined."""
    if design.likelihood.mixed:
        raise ValueError(
            'cov="kr" adjusts a linear model fitted by REML, in which only the mean has random '
            "terms. This model's are integrated numerically. For small samples use "
            'cov="jackknife", if the clusters are independent.'
        )
    if not design.likelihood.linear:
        raise ValueError(
            'cov="kr" needs Gaussian errors and the identity link, because Kenward-Roger adjusts '
            'a linear model fitted by REML. For small samples use cov="jackknife".'
        )
    if estimate.priors:
        raise ValueError('cov="kr" is not defined for a fit with priors. Fit by REML without them.')
    if not estimate.reml:
        raise ValueError(
            'cov="kr" needs a REML fit, because Kenward-Roger assumes that the covariance is '
            "estimated without bias. Fit again with reml=True (on the command line, --reml)."
        )


def inflation(slopes: Floats, squares: Floats) -> Floats:
    """A root of the adjusted covariance I + 2 Σⱼ(Qⱼⱼ − PⱼPⱼ), given `squares` = Σⱼ Qⱼⱼ."""
    excess = squares - np.tensordot(slopes, slopes, ((0, 2), (0, 2)))
    return np.linalg.cholesky(np.eye(len(excess)) + excess + excess.T)


def f_reference(slopes: Floats, contrasts: Floats) -> tuple[float, float] | None:
    """The factor on the Wald statistic of `contrasts` (q, p), and the denominator's df.

    None where no F distribution has the moments that the approximation gives.
    """
    q = len(contrasts)
    basis = np.linalg.qr(contrasts.T)[0]
    moved = basis.T @ slopes @ basis
    a1 = (np.trace(moved, axis1=1, axis2=2) ** 2).sum()
    a2 = (moved**2).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        if a1 >= q * a2 * (1 - _PROPORTIONAL):
            # One variance scales them all. The general form agrees, but is 0/0 at 2 df.
            return 1.0, float(2 * q / a2)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        inverse_mean = 1 - a2 / q
        variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * variance * inverse_mean**2 / 2 - 1)
        scale = inverse_mean / (1 - 2 / df)
    return (float(scale), float(df)) if df > 0 and 0 < scale < np.inf else None
