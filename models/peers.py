"""The mixed model and GEE of statsmodels, called on arrays because formulas double their time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Autoregressive
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec


def mixed_model(y: Any, x: Any, cluster: Any, nested: list[Any]) -> MixedLM:
    """A random intercept for each cluster, and for each level within it of the `nested` factors."""
    groups = pd.Series(np.arange(len(y))).groupby(np.asarray(cluster)).indices.values()
    matrices = [
        [(labels[rows, None] == np.unique(labels[rows])) * 1.0 for rows in groups]
        for labels in map(np.asarray, nested)
    ]
    names = [[list(range(matrix.shape[1])) for matrix in factor] for factor in matrices]
    components = (
        VCSpec([f"nested{i}" for i in range(len(nested))], names, matrices) if nested else None
    )
    arrays = np.asarray(y, dtype=float), np.asarray(x, dtype=float), np.asarray(cluster)
    return MixedLM(*arrays, exog_re=np.ones((len(y), 1)), exog_vc=components)


def ratios(model: MixedLM, value: float) -> MixedLMParams:
    """Parameters with every variance component at `value` times the residual variance."""
    return MixedLMParams.from_components(
        np.zeros(model.k_fe), value * np.eye(1), vcomp=np.full(model.k_vc, value)
    )


def fit_mixed(model: MixedLM, reml: bool = False, start: float = 0.7, **options: Any) -> Any:
    """Fit quietly: a variance at zero draws warnings, and the studies expect such variances."""
    with warnings.catch_warnings(action="ignore"):
        return model.fit(ratios(model, start), reml=reml, **options)


def highest_loglik(model: MixedLM) -> float:
    """The maximum by a search without gradients: the default stops short near a zero variance."""
    try:
        return float(fit_mixed(model, method="nm").llf)
    except np.linalg.LinAlgError:  # the search stepped on a variance of exactly zero
        return float(fit_mixed(model, method="powell").llf)


def fit_gee(y: Any, x: Any, cluster: Any) -> Any:
    """GEE with an AR(1) working correlation in the order of the rows."""
    with warnings.catch_warnings(action="ignore"):
        model = GEE(
            np.asarray(y), np.asarray(x), np.asarray(cluster), cov_struct=Autoregressive(grid=True)
        )
        return model.fit(start_params=np.linalg.lstsq(x, y)[0], ctol=1e-4, cov_type="naive")
