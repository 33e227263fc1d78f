"""The names, coordinates and types of a model's variables, in PyMC and in ArviZ."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.arrays import Floats
from ..core.parameters import Block
from ..design.design import Design

VARIABLES: dict[Block, str] = {
    "mean": "beta",
    "zero": "zero",
    "variance": "lam",
    "correlation": "alpha",
    "structure": "psi",
    "random": "cholesky",
    "family": "zeta",
    "scale": "scale",
}
DIMS = {part: f"{part}_term" for part in VARIABLES}
UNIT = "unit_of_values"  # a scalar coordinate: "cluster" or "row"

# Names that a response never keeps, whichever blocks its model has.
_TAKEN = {UNIT, "beta", "lam", "alpha", "log_df", "df", "row", "cluster", "chain", "draw"}


def variables(design: Design) -> dict[Block, str]:
    """The variable of each block that the model has."""
    special: dict[Block, str] = {"family": "log_df"} if design.terms["family"] == ["log_df"] else {}
    return {part: (VARIABLES | special)[part] for part in design.blocks}


def _legal(name: str) -> str:
    return name.replace("/", "_").replace("::", "_")


def response_name(design: Design) -> str:
    """The response's name, changed only where PyMC or ArviZ could not take it."""
    name = _legal(design.response_name)
    taken = {*_TAKEN, *DIMS.values(), *variables(design).values()}
    return f"{name}_obs" if name in taken or name.endswith((":", "__")) else name


def component_name(design: Design, name: str) -> str:
    """The variable of a component. PyMC would take one named as the response for its draws."""
    name = _legal(name)
    return f"{name}_component" if name == response_name(design) else name


def _flat(index: pd.Index) -> ArrayLike:
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, key)) for key in index])
    values = np.asarray(index.tolist())
    plain = values.dtype.kind in "iufU" and values.ndim == 1
    return values if plain else np.array(list(map(str, index)))


def coordinates(design: Design) -> dict[str, ArrayLike]:
    """Terms, clusters, and rows: by their labels if those are unique, else by position."""
    positions = np.sort(design.positions)
    index = design.data.index[positions]
    terms = {DIMS[part]: names for part, names in design.terms.items() if names}
    return {
        **terms,
        "row": _flat(index) if index.is_unique else positions,
        "cluster": _flat(design.ids),
    }


def _fit_integers(y: Floats) -> bool:
    return bool(((y == np.round(y)) & (np.abs(y) < 2.0**63)).all())


def observed(design: Design) -> np.ndarray:
    """The responses in the data's order. PyMC and ArviZ tell discrete ones by an integer type.

    Ordinal levels such as 0.5 keep their values.
    """
    y = design.likelihood.y[np.argsort(design.positions)]
    return y.astype(np.int64) if design.likelihood.family.discrete and _fit_integers(y) else y


def stored(draws: Floats, dtype: str) -> np.ndarray:
    """Drawn responses, in the type of the observed ones."""
    if dtype == "int64" and not _fit_integers(draws):
        raise ValueError(
            "These coefficients give a count too large to draw. Narrow the prior of the mean."
        )
    return draws.astype(dtype)
