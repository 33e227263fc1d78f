"""Comparing models on left-out clusters."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..estimation import existence, identification
from ..inference import cross_validation
from ..inference.comparison import check_same_data
from ..inference.cross_validation import CrossValidation, Entry, Learner, Training
from ..inference.folds import Folds, Holdings, clusters_of_rows, dealt, factors_of, given, sizes_of
from ..runtime.errors import choose, suggestion, whole_number
from ..runtime.executors import Resources
from .fit import Fit
from .model import Model, ShardedModel, design_of, model_of
from .posterior import Posterior
from .result import NOT_ON_DASK, behind, draws_of

if TYPE_CHECKING:
    from distributed import Client

type Candidate = Model | Fit | Posterior
type Method = Literal["fit", "sample"]


def _named(models: object) -> dict[str, Candidate]:
    if isinstance(models, Model | Fit | Posterior):
        models = {"model": models}
    elif isinstance(models, list | tuple):
        models = {f"model {number}": model for number, model in enumerate(models, 1)}
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            'cross_validate takes named models, as in cross_validate({"a": model, "b": other}).'
        )
    for name, model in models.items():
        if not isinstance(model, Model | Fit | Posterior):
            raise TypeError(
                f"{name!r} must be a model, a fit or a posterior, not a {type(model).__name__}."
            )
    return dict(models)


def _model_in(candidate: Candidate) -> Model:
    model: Model = candidate if isinstance(candidate, Model) else candidate.model
    if isinstance(model, ShardedModel):
        raise ValueError(f"cross_validate() {NOT_ON_DASK}")
    existence.check_has_response(design_of(model))
    return model


def _keywords(method: Method) -> list[str]:
    return list(inspect.signature(getattr(Model, method)).parameters)[1:]


def _check_options(method: Method, options: Mapping[str, Any]) -> None:
    other: Method = "sample" if method == "fit" else "fit"
    for name in options:
        if name not in _keywords(method):
            hint = suggestion(name, [*_keywords(method), "models", "folds", "workers", "client"])
            if name in _keywords(other):
                hint = f'It belongs to method="{other}".'
            raise TypeError(f"cross_validate() has no keyword {name!r} for {method}(). {hint}")


def _as_made(result: Fit | Posterior) -> tuple[Method, dict[str, Any]]:
    """The method and the options that gave a result. Priors that it has not kept are None."""
    if isinstance(result, Posterior):
        sampled = behind(result)
        names = ("draws", "tune", "chains", "sampler", "target_accept")
        options = {name: getattr(sampled.settings, name) for name in names}
        return "sample", options | {"priors": sampled.priors}
    fitted = behind(result)
    estimate = fitted.estimate
    fixed = pd.Series(estimate.fixed, fitted.design.index).dropna().to_dict()
    priors = None if estimate.priors else "flat"
    return "fit", {"reml": estimate.reml, "fixed": fixed or None, "priors": priors}


def _estimated(
    method: Method, options: Mapping[str, Any], seed: int, training: Training
) -> tuple[Design, Floats]:
    design = identification.checked(training.design)
    model = model_of(design, design.data, Model)
    result: Fit | Posterior
    if method == "fit":
        result = model.fit(**{"seed": seed, **options})
    else:  # the folds share the cores, so the chains do not
        settings = {"cores": 1, "seed": seed + training.fold + 1, "progress": False, **options}
        result = model.sample(**settings)
    inferred = behind(result)  # type: ignore[misc]
    return inferred.design, draws_of(inferred)


def _learner(
    name: str, candidate: Candidate, method: Method, options: Mapping[str, Any], seed: int
) -> Learner:
    """How to estimate one candidate in a fold."""
    if isinstance(candidate, Model):
        return partial(_estimated, method, options, seed)
    its_method, its_options = _as_made(candidate)
    if its_method == method:
        its_options |= options
    if its_options["priors"] is None:
        raise ValueError(
            f"{name!r} has not kept its priors, so it cannot be estimated again as it was. Pass "
            f'them as priors=, with method="{its_method}".'
        )
    return partial(_estimated, its_method, its_options, seed)


def _renumbered(clusters: Ints, order: Ints) -> Ints:
    """A model's clusters, numbered as the first model's are. −1 stays."""
    return np.append(np.argsort(order), -1)[clusters]


def _dealt(
    designs: Mapping[str, Design], orders: Mapping[str, Ints], count: int, seed: int
) -> pd.Series:
    """Folds that are balanced over the factors of all the models."""
    factors = {
        column: Holdings(_renumbered(cluster, orders[name]), level)
        for name, design in designs.items()
        for column, (cluster, level) in factors_of(design).items()
    }
    first = next(iter(designs.values()))
    return pd.Series(dealt(sizes_of(first), count, seed, factors), first.ids, name="fold")


def cross_validate(
    models: Mapping[str, Candidate] | Sequence[Candidate] | Candidate,
    folds: Folds = 5,
    method: Method = "fit",
    *,
    seed: int | None = 0,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Rank models by their log-density on clusters that they were not estimated from.

    Each fold of clusters is left out in turn. Each model is built again from the other clusters,
    with their own levels, knots and centres, and gives `log_density` for the left-out ones.

    A cluster that some model cannot predict, such as the only one with some level, counts for no
    model. A model that fails in some fold is not ranked. Both warn.

    Parameters
    ----------
    models
        Models by name, or a list of them, or one. As in `compare`, they must have the same rows,
        clusters and response, so `y` cannot be compared with `log(y)`. A fit or a posterior may
        stand for its model. It is then estimated in the way that it was made, whatever `method` is.
    folds
        How many. The clusters are dealt out evenly by their groups and their sizes, and otherwise
        at random. Or your own folds: the name of a column, a mapping or Series from each cluster
        to its fold, or a list with the clusters of each fold.
    method
        Whether to call `Model.fit` or `Model.sample`.
    seed
        For dealing out the clusters, and for the draws.
    workers, client, progress
        As in `replicate`.
    **options
        For that method, such as `reml=True` or `draws=500`. REML fits may differ in their means,
        since it is the left-out responses that are scored.

    Returns
    -------
    CrossValidation
        Its `table` has the totals, and their differences with standard errors.

    Examples
    --------
    >>> model = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject")
    >>> models = {"independent": model.update(correlation="~ 0"), "common": model}
    >>> gzt.cross_validate(models, progress=False).table.index.tolist()
    ['common', 'independent']
    """
    _check_options(choose("method", method, ("fit", "sample")), options)
    resources = Resources(workers, client, None, progress)
    fresh = int(np.random.default_rng().integers(2**32))
    seed = fresh if seed is None else whole_number("seed", seed, least=0)
    candidates = _named(models)
    designs = {name: design_of(_model_in(c)) for name, c in candidates.items()}
    orders = check_same_data(designs)
    if isinstance(folds, Number):
        labels = _dealt(designs, orders, whole_number("folds", folds, least=2), seed)
    else:
        first = _model_in(next(iter(candidates.values())))
        labels = given(design_of(first), first._data, folds)
    entries = {
        name: Entry(
            design.spec,
            design.data,
            _renumbered(clusters_of_rows(design), orders[name]),
            _learner(name, candidates[name], method, options, seed),
        )
        for name, design in designs.items()
    }
    return cross_validation.cross_validate(entries, labels, resources)
