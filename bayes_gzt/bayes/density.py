"""The log-posterior that samplers call, and each cluster's log-likelihood at many draws.

The posterior has three parts: `Whitening.coordinates` turns z into φ, `_prior_stages` gives the
prior of φ, and `_likelihood_stage` its likelihood. Each runs as machine code where it can; see
`kernels.records`. For NUTS, the likelihood's stage may be that of `drawn_effects`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..core.arrays import Floats
from ..core.kernels.solver import EXACT
from ..core.memory import remembering
from ..estimation.marginals import Marginal
from ..estimation.prior import DEFAULT_DF, DF_RATE, DF_SHAPE, Prior, threshold_places
from ..likelihood.likelihood import Likelihood
from ..likelihood.pooled import Pooled
from ..runtime.threads import serial_blas, sharing_cores, thread_count
from . import cluster_integrals, drawn_effects, independent_rows, polar_stage
from .effect_coordinates import Evidence
from .kernels import posterior, prior_entries, regression
from .kernels.records import CFunction, Matrix, Record, Stage, zeros
from .kernels.state import State
from .mixed_kernels import effects
from .whitening import Whitening

# Draws are evaluated in runs of so many, whatever the threads.
_RUN = 250


def _entry_of(marginal: Marginal) -> tuple[float, float, float, float] | None:
    """The centre, scale, power and rate of a marginal that the prior's kernel knows."""
    if marginal is DEFAULT_DF:
        return 0.0, 1.0, DF_SHAPE, DF_RATE
    normal = getattr(marginal.log_density, "normal", None)  # see `Source.normal`
    return None if normal is None else (normal[0], normal[1], 0.0, 0.0)


def _prior_stages(prior: Prior, phi: Floats, score: Floats, errors: list[Exception]) -> list[Stage]:
    """Stages that add up to the log-density of x, less a constant; see `Whitening.to_point`."""
    to_data = prior.chart.matrix @ prior.design.to_data
    to_data = np.where(prior.chart.polar[:, None], np.eye(len(to_data)), to_data)
    standard = prior.standard
    entries = {j: _entry_of(marginal) for j, marginal in prior.marginals.items()}
    known = [j for j in entries if entries[j]]
    centres, scales, powers, rates = np.reshape(np.array([entries[j] for j in known]), (-1, 4)).T
    rows = np.vstack([standard.rows, to_data[known] / scales[:, None]])
    record = prior_entries.Entries(
        phi=phi,
        score=score,
        rows=Matrix.of(rows),
        shift=np.append(standard.rows @ standard.centre, centres / scales),
        powers=np.append(standard.powers, powers),
        rates=np.append(np.zeros(len(standard.rows)), rates),
        s=zeros(len(rows)),
    )
    stages = [Stage.compiled(prior_entries.evaluate, record)]
    others = [j for j in entries if not entries[j]]
    thresholds = threshold_places(prior.design)
    densities = [prior.marginals[j].log_density for j in others]
    of_others = to_data[others]

    def remainder() -> float:
        theta = of_others @ phi[: len(to_data)]
        both = np.reshape([f(value) for f, value in zip(densities, theta, strict=True)], (-1, 2))
        score[: len(to_data)] = both[:, 1] @ of_others
        return both[:, 0].sum() if (np.diff(phi[thresholds]) > 0).all() else -np.inf

    if others or len(thresholds):
        stages.append(Stage.in_python(remainder, errors))
    return stages


class Density:
    """The log-posterior of z, and of any w of `effect_coordinates` after it, up to a constant.

    It has its own room to work in, and starts each search from where the last one ended. So it
    serves one chain, whose draws then depend on no other chain.
    """

    def __init__(
        self,
        whitening: Whitening,
        tolerance: float = EXACT,
        callers: int = 1,
        evidence: Sequence[Evidence] = (),
    ) -> None:
        """`callers` is the number of densities that are evaluated at the same time.

        `tolerance` is that of the inverse transform and of quadrature. The loose one moves the
        value by about 1e-4, which no sampler can see. With `evidence`, the effects of those terms
        are coordinates too.
        """
        self._errors: list[Exception] = []
        self._tolerance = tolerance
        self._callers = callers
        self._evidence = evidence
        self._w = self._in_w = np.zeros(0)
        space = whitening.coordinates()
        self._phi = space.phi
        self._score = zeros(space.size)
        objective = whitening.objective
        sums = objective.sums
        shards = sums if isinstance(sums, Pooled) else Pooled([objective.likelihood], [1])
        terms = None
        for shard, weight in zip(shards.shards, shards.weights, strict=True):
            terms = posterior.Term(self._charted_stage(shard, whitening.prior), weight, terms)
        # The last to be added runs first, so a point that the prior excludes costs little.
        for stage in _prior_stages(whitening.prior, self._phi, self._score, self._errors):
            terms = posterior.Term(stage, 1.0, terms)
        assert terms
        self.record = posterior.LogPosterior(
            space, terms, self._score, in_phi=zeros(space.size), in_z=np.zeros(len(space.z))
        )
        self._stage = Stage.compiled(posterior.evaluate, self.record)
        self.size = len(space.z) + len(self._w)

    def for_nutpie(self) -> tuple[CFunction, Record]:
        """The function that nutpie calls, and its last argument."""
        if not self._evidence:
            return posterior.for_nutpie, self.record
        z = self.record.coordinates.z
        both = effects.WithEffects(self._stage, len(z), z, self.record.in_z, self._w, self._in_w)
        return effects.for_nutpie, both

    def _charted_stage(self, likelihood: Likelihood, prior: Prior) -> Stage:
        """The likelihood at the point of `Whitening.to_point`."""
        chart = prior.chart
        if not chart.rows:
            return self._likelihood_stage(likelihood, self._phi, self._score)
        size = likelihood.size
        phi = zeros(size)
        in_phi = zeros(size)
        to_working = np.where(chart.polar[:, None], prior.design.to_working, np.eye(size))
        record = polar_stage.Polar(
            point=self._phi,
            score=self._score,
            count=len(chart.rows),
            firsts=np.array([row.start for row in chart.rows]),
            pivots=np.array(chart.pivots),
            entries=zeros(size),
            lengths=zeros(size),
            to_working=Matrix.of(to_working),
            inner=self._likelihood_stage(likelihood, phi, in_phi),
            phi=phi,
            in_phi=in_phi,
        )
        return Stage.compiled(polar_stage.evaluate, record)

    def _likelihood_stage(self, likelihood: Likelihood, phi: Floats, score: Floats) -> Stage:
        callers = self._callers
        errors = self._errors
        state = State.of(likelihood, phi, score, self._tolerance)
        if self._evidence:
            drawn = drawn_effects.stage(likelihood, self._evidence, state, errors)
            self._w = drawn.w
            self._in_w = drawn.in_w
            return drawn.stage
        if regression.has_kernel(likelihood):
            return regression.stage(likelihood, state, errors)
        if independent_rows.applies(likelihood):
            return independent_rows.movable(likelihood, phi, score, errors).stage

        def evaluate() -> float:
            size = likelihood.size
            with sharing_cores(callers):
                value, score[:size] = likelihood.value_and_score(phi[:size].copy())
            return value

        return Stage.in_python(evaluate, errors)

    def check(self) -> None:
        """Raise the exception that a part in Python has met, if there is one."""
        if self._errors:
            raise self._errors[0]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        z = self.record.coordinates.z
        z[:] = point[: len(z)]
        self._w[:] = point[len(z) :]
        value = self._stage()
        self.check()
        return value, np.append(self.record.in_z, self._in_w)


def in_threads[A, B](function: Callable[[A], B], parts: Iterable[A], threads: int) -> Iterator[B]:
    """`function` of each part, in order, and never in the main thread; see `Stage.in_python`."""
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, parts)


def _by_fixed_rule(likelihood: Likelihood, draws: Floats) -> Floats | None:
    """`log_likelihoods` by `cluster_integrals`, if some rule is accurate."""
    if not cluster_integrals.applies(likelihood, draws):
        return None
    integrals = cluster_integrals.ClusterIntegrals(likelihood, draws)
    (points,) = in_threads(lambda _: integrals.enough_points(), [None], 1)
    if not points:
        return None
    values = np.array(list(in_threads(lambda phi: integrals(phi, points), draws, 1)))
    for i in np.flatnonzero(np.isnan(values).any(1)):
        values[i] = likelihood.pointwise(draws[i])
    return values


def log_likelihoods(likelihood: Likelihood, draws: Floats) -> Floats:
    """`Likelihood.pointwise` at each of some draws of φ (draws, k): shape (draws, clusters)."""
    likelihood.require("independent clusters", "A log-likelihood for each cluster")
    if (integrated := _by_fixed_rule(likelihood, draws)) is not None:
        return integrated
    if not regression.has_kernel(likelihood):
        with serial_blas(), remembering():
            return np.array([likelihood.pointwise(phi) for phi in draws])
    values = np.empty((len(draws), len(likelihood.layout.sizes)))

    def prepared(first: int) -> Callable[[], None]:
        errors: list[Exception] = []
        state = State.of(likelihood, np.zeros(likelihood.size), None, EXACT)
        stage = regression.stage(likelihood, state, errors)

        def fill() -> None:
            for i, phi in enumerate(draws[first : first + _RUN], first):
                state.phi[:] = phi
                # After a failure, the general route says which clusters are at fault, or raises.
                values[i] = state.by_cluster if np.isfinite(stage()) else likelihood.pointwise(phi)

        return fill

    prepared(0)  # any compiling is done here, where Ctrl-C can stop it
    with serial_blas():
        list(in_threads(lambda i: prepared(i)(), range(0, len(draws), _RUN), thread_count()))
    return values
