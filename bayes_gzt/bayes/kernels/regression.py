"""The likelihood of φ as a stage: the linear predictors, the structure, and then the clusters."""

import math
from dataclasses import dataclass

from ...core.arrays import Floats
from ...core.kernels.algebra import clear, rescale
from ...core.kernels.jit import kernel
from ...core.kernels.pack import WIDEST_IN_LANES
from ...core.kernels.simd import Pointer, at
from ...core.large import FEWEST_CLASSES
from ...families.bernoulli import Bernoulli
from ...families.gaussian import Gaussian
from ...families.links import Identity, Log
from ...families.student import StudentT
from ...likelihood.likelihood import Likelihood
from . import binary, elliptical, pair_terms
from .curves import Curves, pull, spread
from .records import CFunction, Matrix, Record, Stage, add_rows, padded, present, run, times
from .state import State


@dataclass(frozen=True, eq=False)
class Predictor(Record):
    """offset + columns' coefficients, for each row."""

    columns: Matrix  # (p, N)
    offset: Floats
    place: int  # of the coefficients in φ


@dataclass(frozen=True, eq=False)
class Regression(Record):
    """All of a likelihood."""

    state: State
    mean: Predictor
    variance: Predictor
    curves: Curves | None
    clusters: Stage


@kernel
def _predict(predictor: Predictor, phi: Pointer, out: Pointer) -> None:
    rescale(out, 1.0, predictor.offset, predictor.columns.width)
    add_rows(predictor.columns, at(phi, predictor.place), out)


@CFunction
def _evaluate(model: Regression) -> float:
    state = model.state
    for j in range(state.size):
        state.score[j] = 0.0
    clear(state.in_rho, state.pairs + 3)
    _predict(model.mean, state.phi, state.eta)
    _predict(model.variance, state.phi, state.log_variance)
    if present(model.curves):
        if not math.isfinite(run(model.curves.fill)):  # type: ignore[union-attr]
            return -math.inf
        spread(model.curves, state.rho, state.pairs)
    value = run(model.clusters)
    if state.differentiate:
        times(model.mean.columns, state.in_eta, at(state.score, model.mean.place))
        times(model.variance.columns, state.in_log_variance, at(state.score, model.variance.place))
        if present(model.curves):
            pull(model.curves, state.in_rho, state.pairs, state.score)
    return value  # type: ignore[no-any-return]


def has_kernel(likelihood: Likelihood) -> bool:
    """Whether the likelihood can run as machine code, and is quicker so.

    It goes by the classes themselves, since a subclass may have another density. Large matrices are
    left to LAPACK, and long series to their recursions.
    """
    model = likelihood.covariance
    layout = model.layout
    if likelihood.mixed or likelihood.spans:
        return False
    if layout.places is not None or not model.regress or set(likelihood.designs) != {"mean"}:
        return False
    needs_logarithm = model.structure and layout.w.shape[1]
    widest = WIDEST_IN_LANES if needs_logarithm else FEWEST_CLASSES - 1
    if layout.classes.max() > widest or (model.random and model.random.width >= FEWEST_CLASSES):
        return False
    family, link = type(likelihood.family), type(likelihood.link)
    if family is Bernoulli and link in binary.LINKS and not model.random:
        return bool(likelihood.plan and likelihood.plan.equicorrelated.all())
    return family in (Gaussian, StudentT) and link in (Identity, Log)


def stage(likelihood: Likelihood, state: State, errors: list[Exception]) -> Stage:
    """The stage of a likelihood that `has_kernel`. It overwrites the state's score."""
    model = likelihood.covariance
    blocks = likelihood.blocks
    if likelihood.provides("elliptical errors"):
        clusters = Stage.compiled(elliptical.evaluate, elliptical.Elliptical.of(likelihood, state))
    else:
        clusters = Stage.compiled(binary.evaluate, binary.Binary.of(likelihood, state))
    if blocks.count("correlation"):
        pairs = pair_terms.PairTerms.of(likelihood, state, clusters)
        clusters = Stage.compiled(pair_terms.evaluate, pairs)
    regression = Regression(
        state=state,
        mean=Predictor(Matrix.of(likelihood.x), padded(likelihood.offset), blocks["mean"].start),
        variance=Predictor(Matrix.of(model.z), padded(model.offset), blocks["variance"].start),
        curves=Curves.of(likelihood, state, errors) if model.structure else None,
        clusters=clusters,
    )
    return Stage.compiled(_evaluate, regression)
