"""Wald tests of linear contrasts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..core.arrays import Floats
from ..design import coefficients
from ..design.coefficients import Coefficients, Key
from ..design.design import Design
from .errors.uncertainty import Cov
from .fitted import Fitted, wald_table

type Contrasts = Key | Coefficients | Sequence[Key | Coefficients] | pd.DataFrame

# A contrast with no more than this share of its length in the free directions is held fixed.
_HELD = 1e-12
# A singular value of standardized contrasts below this is rounding error.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class WaldTest:
    """A joint test of contrasts.

    Attributes
    ----------
    statistic
        On the χ² scale. It includes the small-sample factor of `cov="kr"` or `"jackknife"`.
    df
        The number of contrasts.
    df_denominator
        Where it is finite, `pvalue` refers statistic / df to an F distribution.
    pvalue
        Of the joint test.
    table
        A row for each contrast.
    """

    statistic: float
    df: int
    df_denominator: float
    pvalue: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        value = f"chi2({self.df}) = {self.statistic:.4g}"
        if self.df_denominator < np.inf:
            value = f"F({self.df}, {self.df_denominator:.1f}) = {self.statistic / self.df:.4g}"
        return f"Wald test: {value}, p = {self.pvalue:.3g}\n{self.table}"


def _contrast_matrix(design: Design, contrast: Contrasts) -> Floats:
    """The contrasts (q, k) of θ. The name of a part stands for each of its coefficients."""
    if isinstance(contrast, pd.DataFrame):
        contrast = [row for _, row in contrast.iterrows()]
    several = not isinstance(contrast, str | tuple | Mapping | pd.Series)
    given: list[Any] = list(cast(Iterable[Any], contrast)) if several else [contrast]
    if several and given and np.isscalar(given[0]) and not isinstance(given[0], str):
        given = [given]
    rows: list[Floats] = []
    for item in given:
        if isinstance(item, str | tuple):
            rows.extend(np.eye(design.blocks.size)[coefficients.places(design.terms, item)])
        else:
            rows.append(np.nan_to_num(coefficients.partial(design.terms, item, "A contrast")))
    if not rows:
        raise ValueError("There is no contrast to test.")
    return np.array(rows)


def test(
    fitted: Fitted, contrast: Contrasts, value: ArrayLike, cov: Cov | None, level: float
) -> WaldTest:
    """Test that each contrast of the coefficients equals its value."""
    matrix = _contrast_matrix(fitted.design, contrast)
    if matrix[:, ~fitted.design.likelihood.ordinary].any():
        raise ValueError(
            "A Wald test of s() or shrink() is not valid, as its coefficients are shrunk towards "
            "zero, and a scale of zero lies on the boundary. smooths() tests each such term."
        )
    return joint_test(fitted, matrix @ fitted.design.to_data, value, cov, level)


def joint_test(
    fitted: Fitted,
    matrix: Floats,
    value: ArrayLike = 0.0,
    cov: Cov | None = None,
    level: float = 0.95,
) -> WaldTest:
    """Test that `matrix` (q, k), of independent contrasts of the working φ, gives `value`."""
    uncertainty = fitted.uncertainty
    q = len(matrix)
    if matrix[:, fitted.design.blocks["random"]].any():
        raise ValueError(
            "A Wald test of a random term is not valid, as a variance of zero lies on the "
            "boundary. Fit the model without it and use lrt, or use drop1."
        )
    if np.ndim(value) and np.shape(value) != (q,):
        raise ValueError(f"value must be one number, or one for each of the {q} contrasts.")
    estimate = matrix @ fitted.phi
    root = matrix @ uncertainty.root(cov)
    se = np.linalg.norm(root, axis=1)
    free = np.linalg.norm(matrix @ uncertainty.subspace.basis, axis=1)
    if (free <= _HELD * np.linalg.norm(matrix, axis=1)).any():
        raise ValueError(
            "A contrast is zero, or involves only fixed coefficients or those on the boundary; "
            "remove it."
        )
    vectors, singular, _ = np.linalg.svd(root / se[:, None], full_matrices=False)
    if len(singular) < q or singular[-1] < _DEPENDENT or q > uncertainty.common_df(cov):
        model = matrix @ uncertainty.root()
        if np.linalg.matrix_rank(model / np.linalg.norm(model, axis=1)[:, None], _DEPENDENT) < q:
            raise ValueError("The contrasts are linearly dependent; remove the redundant ones.")
        raise ValueError(
            f'With cov="{cov}", {len(fitted.design.likelihood.layout.sizes)} clusters are too few '
            f"to test these {q} contrasts at once. Test fewer, or use the model-based errors."
        )
    scale, denominator = uncertainty.f_reference(matrix, cov)
    statistic = scale * float(((np.subtract(estimate, value) / se @ vectors / singular) ** 2).sum())
    pvalue = special.chdtrc(q, statistic)
    if denominator < np.inf:
        pvalue = special.fdtrc(q, denominator, statistic / q)
    df = uncertainty.degrees_of_freedom(matrix, cov)
    rows = wald_table(estimate, se, df, level, pd.RangeIndex(q, name="contrast"), value)
    return WaldTest(statistic, q, denominator, float(pvalue), rows)
