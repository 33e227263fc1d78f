"""Draws as ArviZ takes them."""

from collections.abc import Hashable, Mapping
from typing import Self, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from xarray.core import indexing

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.prior import df_place
from ..inference.description import shows_components
from ..runtime.threads import serial_blas
from . import labels
from .left_out_rows import LeftOutRows
from .sampled import Sampled
from .sampling import Draws

type Variables = Mapping[str, tuple[tuple[str, ...], Floats]]

_SAMPLE = ("chain", "draw")
# The predictive group holds about this many draws, and fewer if that is over `_MOST_VALUES`.
_PREDICTIVE_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 400, 20, 10_000_000


class Unit(xr.Index):
    """Marks values as those of clusters or of rows, and refuses to align one with the other.

    xarray would broadcast them, so that `az.loo_pit` weighted each row by every cluster.
    """

    def __init__(self, unit: str) -> None:
        self.unit = unit

    @classmethod
    def from_variables(
        cls, variables: Mapping[str, xr.Variable], *, options: Mapping[str, object]
    ) -> Self:
        return cls(str(variables[labels.UNIT].values))

    def equals(self, other: Self, *, exclude: frozenset[Hashable] | None = None) -> bool:
        if self.unit != other.unit:
            raise ValueError(
                "The log-likelihood has one value for each cluster, but the predictive draws have "
                "one for each row. For az.loo_pit and ArviZ's other LOO predictions, pass "
                "posterior.idata_by_row in place of posterior.idata. To check whole clusters, use "
                "posterior.mahalanobis()."
            )
        return True


class _LogLikelihood(xr.backends.BackendArray):
    """`Sampled.log_likelihood`, computed when it is first read, as a file's arrays are loaded."""

    def __init__(self, sampled: Sampled) -> None:
        self._sampled = sampled
        self.shape = (*sampled.draws.theta.shape[:2], len(sampled.design.ids))
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Floats:
        read = self._sampled.log_likelihood.__getitem__
        support = indexing.IndexingSupport.BASIC
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, read))

    def __deepcopy__(self, _: object) -> Self:
        return self


def _log_likelihood(sampled: Sampled) -> Variables:
    """Integrating random effects out at every draw may take longer than the sampling did."""
    design = sampled.design
    if not design.likelihood.provides("independent clusters"):
        return {}
    if design.likelihood.mixed:
        lazy = indexing.LazilyIndexedArray(_LogLikelihood(sampled))
        values = cast(Floats, indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy)))
    else:
        values = sampled.log_likelihood
    return {labels.response_name(design): ((*_SAMPLE, "cluster"), values)}


def group_of(
    design: Design, variables: Variables, unit: str = "", **coordinates: ArrayLike
) -> xr.Dataset:
    """One group, with the model's labels on its dimensions."""
    dataset = xr.Dataset(variables, attrs={"inference_library": "bayes_gzt"})
    if unit:  # first, so that its refusal comes before one about the thinned draws
        dataset = dataset.assign_coords({labels.UNIT: unit}).set_xindex(labels.UNIT, Unit)
    known = labels.coordinates(design) | coordinates
    return dataset.assign_coords(
        {dim: known.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    )


def coefficients_of(design: Design, theta: Floats) -> Variables:
    """Every variable of `to_pymc`; PyMC would redraw a missing one from its prior."""
    variables: Variables = {
        name: ((*_SAMPLE, labels.DIMS[part]), theta[..., design.blocks[part]].copy())
        for part, name in labels.variables(design).items()
    }
    j = df_place(design)
    return variables if j is None else {**variables, "df": (_SAMPLE, np.exp(theta[..., j]))}


def _components(sampled: Sampled) -> Variables:
    if not shows_components(sampled.design):
        return {}
    return {
        labels.component_name(sampled.design, name): (_SAMPLE, values.copy())
        for name, values in sampled.components.items()
    }


def _predictive(design: Design, theta: Floats, seed: int) -> xr.Dataset:
    rows = np.argsort(design.positions)
    rng = np.random.default_rng(seed)
    wanted = min(_PREDICTIVE_DRAWS, max(_MOST_VALUES // len(rows), _FEWEST_DRAWS))
    kept = np.arange(theta.shape[1])[:: -(-theta.shape[0] * theta.shape[1] // wanted)]
    likelihood = design.likelihood

    def drawn(phi: Floats) -> Floats:
        return likelihood.joint.draw(likelihood.moments(phi), rng, 1, quickly=True)[0, rows]

    with serial_blas():
        values = [list(map(drawn, chain)) for chain in theta[:, kept] @ design.to_working.T]
    responses = labels.stored(np.array(values), labels.observed(design).dtype.name)
    variables = {labels.response_name(design): ((*_SAMPLE, "row"), responses)}
    return group_of(design, variables, "row", draw=kept)


def for_loo(design: Design, draws: Draws, log_likelihood: Floats) -> xr.DataTree:
    """The two groups that cross-validation reads."""
    by_cluster = {labels.response_name(design): ((*_SAMPLE, "cluster"), log_likelihood)}
    return xr.DataTree.from_dict(
        {
            "posterior": group_of(design, coefficients_of(design, draws.theta)),
            "log_likelihood": group_of(design, by_cluster),
        }
    )


def observed_data(design: Design) -> xr.Dataset:
    """The group of the responses."""
    return group_of(design, {labels.response_name(design): (("row",), labels.observed(design))})


def by_row(sampled: Sampled, rows: LeftOutRows, predictive: bool) -> xr.DataTree:
    """The groups of `Posterior.idata_by_row`; or without the `predictive`, those that LOO reads."""
    design = sampled.design

    def of_rows(values: Floats) -> xr.Dataset:
        variables = {labels.response_name(design): ((*_SAMPLE, "row"), values)}
        return group_of(design, variables, draw=rows.kept)

    posterior = group_of(
        design, {**coefficients_of(design, sampled.draws.theta), **_components(sampled)}
    )
    groups = {"posterior": posterior.isel(draw=rows.kept), "observed_data": observed_data(design)}
    if predictive:
        responses = labels.stored(rows.responses(), labels.observed(design).dtype.name)
        groups["posterior_predictive"] = of_rows(responses)
    groups["log_likelihood"] = of_rows(rows.log_likelihood.copy())
    return xr.DataTree.from_dict(groups)


def complete(sampled: Sampled) -> xr.DataTree:
    """All the groups of `Posterior.idata`."""
    design = sampled.design
    draws = sampled.draws
    statistics, densities = (
        {key: (_SAMPLE, values.copy()) for key, values in content.items()}
        for content in (draws.statistics, sampled.log_prior)
    )
    groups = {
        "posterior": group_of(
            design, {**coefficients_of(design, draws.theta), **_components(sampled)}
        ),
        "sample_stats": group_of(design, statistics),
        "log_likelihood": group_of(design, _log_likelihood(sampled), "cluster"),
        "log_prior": group_of(design, densities),
        "posterior_predictive": _predictive(design, draws.theta, sampled.settings.seed),
        "observed_data": observed_data(design),
    }
    return xr.DataTree.from_dict({key: group for key, group in groups.items() if group.data_vars})
