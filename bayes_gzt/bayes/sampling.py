"""The samplers. Each gives draws of θ (chains, draws, k) and statistics (chains, draws)."""

import timeit
from typing import Literal, NamedTuple, Self

import numpy as np

from ..core.arrays import Floats
from ..core.kernels.solver import LOOSE
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import choose, warn, whole_number
from ..runtime.progress import progress_bar
from ..runtime.threads import serial_blas, sharing_cores, thread_count
from . import drawn_effects, labels
from .chains import STATISTICS, Chain, run_chains
from .density import Density, in_threads
from .effect_coordinates import evidence, near_mode
from .whitening import Whitening

# After whitening there is little to adapt; the first is also nutpie's own default.
_TUNE, _SHORT_TUNE = 400, 150
# With so many rows and clusters for each coefficient, the posterior is taken to be nearly normal.
_ROWS_FOR_EACH, _CLUSTERS_FOR_EACH = 50, 5
_FEWEST_PROPOSALS = 4000
# The degrees of freedom of proposals that must cover an exponential tail.
_PROPOSAL_DF = 4

# Proposals are weighted in runs of so many, between which Ctrl-C can act.
_RUN = 50
# A likelihood in Python that takes more seconds than this leaves the interpreter mostly free.
_MOSTLY_IN_KERNELS = 0.003

type Sampler = Literal["nutpie", "pymc", "laplace"]


class Settings(NamedTuple):
    """The options of `Model.sample`."""

    draws: int
    tune: int
    chains: int
    seed: int
    sampler: Sampler
    cores: int
    target_accept: float
    progress: bool

    @classmethod
    def checked(
        cls,
        draws: int,
        tune: int,
        chains: int,
        seed: int | None,
        sampler: Sampler,
        cores: int | None,
        target_accept: float,
        progress: bool,
    ) -> Self:
        """Check the options and fill in their defaults."""
        if sampler in ("numpyro", "blackjax", "jax"):
            raise ValueError(
                f"The {sampler} sampler needs JAX, but the GZT inverse is compiled with numba and "
                'has no JAX version. Use sampler="nutpie" or "pymc".'
            )
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        return cls(
            whole_number("draws", draws, least=4),
            whole_number("tune", tune),
            whole_number("chains", chains),
            int(np.random.default_rng().integers(2**32))
            if seed is None
            else whole_number("seed", seed, least=0),
            choose("sampler", sampler, ("nutpie", "pymc", "laplace")),
            min(chains, thread_count() if cores is None else whole_number("cores", cores)),
            float(target_accept),
            bool(progress),
        )


def default_tune(design: Design, priors: object) -> int:
    """The number of tuning steps: fewer where the posterior is nearly normal."""
    likelihood = design.likelihood
    k = design.likelihood.size
    bounded = any(design.terms[part] for part in ("structure", "random", "family", "scale"))
    regular = isinstance(priors, str) and not bounded and likelihood.provides("elliptical errors")
    ample = len(likelihood.y) >= _ROWS_FOR_EACH * k
    ample &= len(likelihood.layout.sizes) >= _CLUSTERS_FOR_EACH * k
    return _SHORT_TUNE if regular and ample else _TUNE


def default_acceptance(design: Design) -> float:
    """The target rate of acceptance: higher where the posterior has narrow tails.

    A scale has one, and so do random terms that compete with a correlation.
    """
    if design.likelihood.shared:
        return 0.98
    likelihood = design.likelihood
    return 0.95 if likelihood.random and likelihood.covariance.pieces.correlation else 0.9


class Draws(NamedTuple):
    """A sampler's output. Importance sampling also gives its Pareto k̂ and effective size."""

    theta: Floats
    statistics: dict[str, Floats]
    importance: tuple[float, float] | None = None


def _chains_at_once(whitening: Whitening, cores: int) -> int:
    """Chains whose likelihood spends its time in Python would only wait for each other."""
    likelihood = whitening.objective.likelihood
    if cores == 1 or drawn_effects.is_compiled(likelihood):
        return cores
    if drawn_effects.terms_of(likelihood):
        return 1
    phi = whitening.prior.design.to_working @ whitening.mode
    with sharing_cores(cores):
        seconds = min(timeit.repeat(lambda: whitening.objective.score(phi), number=1, repeat=3))
    return cores if seconds > _MOSTLY_IN_KERNELS else 1


def _nutpie(whitening: Whitening, settings: Settings) -> Draws:
    """NUTS on the compiled density itself, which spares building and compiling a graph."""
    likelihood = whitening.objective.likelihood
    terms = drawn_effects.terms_of(likelihood)
    of_effects = evidence(likelihood, terms, near_mode(whitening)) if terms else []
    whitening = whitening.folded()
    at_once = _chains_at_once(whitening, settings.cores)
    seeds = np.random.SeedSequence(settings.seed).generate_state(settings.chains, np.uint64)
    options = {
        "num_tune": settings.tune,
        "num_draws": settings.draws,
        "target_accept": settings.target_accept,
    }

    def start(number: int) -> Chain:
        density = Density(whitening, LOOSE, at_once, of_effects)
        return Chain(density, int(seeds[number]), options)

    total = settings.chains * (settings.tune + settings.draws)
    with progress_bar(total=total, desc="sampling", disable=not settings.progress) as bar:
        results = run_chains(start, settings.chains, at_once, lambda n: bar.update(n - bar.n))
        bar.update(total - bar.n)
    statistics = {name: np.array([result[name] for result in results]) for name in results[0]}
    return Draws(whitening.chart.coefficients(statistics.pop("theta")), statistics)


def _pymc(whitening: Whitening, settings: Settings) -> Draws:
    import pymc as pm

    from .graph import build
    from .guards import double_precision, interruptible

    total = settings.chains * (settings.tune + settings.draws)
    with (
        double_precision(),
        interruptible(),
        progress_bar(total=total, desc="sampling", disable=not settings.progress) as bar,
    ):
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            random_seed=settings.seed,
            target_accept=settings.target_accept,
            nuts_sampler="pymc",
            quiet=True,
            callback=lambda **_: bar.update(),
            compute_convergence_checks=False,
            model=build(whitening, whitening.mode),
        )
    design = whitening.prior.design
    theta = design.blocks.join(
        {part: trace["posterior"][name].values for part, name in labels.variables(design).items()}
    )
    if theta.shape[:2] != (settings.chains, settings.draws):  # from a handler of the user's own
        raise KeyboardInterrupt
    return Draws(theta, {name: trace["sample_stats"][name].values for name in STATISTICS})


def _proposals(whitening: Whitening, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """Points z, and their log-densities up to a constant.

    Mass at the edge of a prior is an exponential tail in z, which normal draws do not reach and
    Pareto k then cannot see. So beside such a prior they are multivariate t.
    """
    z = rng.standard_normal((count, whitening.root.shape[1]))
    if not whitening.prior.has_edges:
        return z, -(z**2).sum(1) / 2
    z /= np.sqrt(rng.chisquare(_PROPOSAL_DF, (count, 1)) / _PROPOSAL_DF)
    return z, -(_PROPOSAL_DF + z.shape[1]) / 2 * np.log1p((z**2).sum(1) / _PROPOSAL_DF)


def _log_densities(whitening: Whitening, z: Floats, progress: bool) -> Floats:
    density = Density(whitening)
    values: list[float] = []
    runs = np.split(z, range(_RUN, len(z), _RUN))
    with progress_bar(total=len(z), desc="weighting", disable=not progress) as bar:
        for more in in_threads(lambda run: [density(point)[0] for point in run], runs, 1):
            values += more
            bar.update(len(more))
    return np.array(values)


def _laplace(whitening: Whitening, settings: Settings) -> Draws:
    """Propose from the normal approximation, and resample by Pareto-smoothed importance weights."""
    from arviz_stats.base import array_stats

    if whitening.failure:
        raise ValueError(f"The Laplace approximation needs a mode; use NUTS. {whitening.failure}")
    rng = np.random.default_rng(settings.seed)
    wanted = settings.chains * settings.draws
    z, proposed = _proposals(whitening, rng, max(2 * wanted, _FEWEST_PROPOSALS))
    ratios = _log_densities(whitening, z, settings.progress) - proposed
    possible = np.isfinite(ratios)
    # ArviZ takes log-likelihoods, whose negatives are its log-weights.
    smoothed, k_hat = array_stats.psislw(-ratios[possible], r_eff=1.0)
    weights = np.exp(smoothed) / np.exp(smoothed).sum()
    marks = (np.arange(wanted) + rng.random()) / wanted
    chosen = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], marks))
    theta = whitening.theta(z[possible][chosen]).reshape(settings.chains, settings.draws, -1)
    return Draws(theta, {}, (float(k_hat), float(1 / (weights @ weights))))


def warn_of_laplace(likelihood: Likelihood) -> None:
    """Say if the likelihood, with its random effects integrated out, is only Laplace's."""
    if likelihood.mixed and likelihood.points == 1:
        warn(
            "This posterior rests on Laplace's approximation to the integral over the random "
            "effects, which can understate their sds where groups have few rows. sample() with its "
            "default sampler draws the effects, and needs no approximation."
        )


def run(whitening: Whitening, settings: Settings) -> Draws:
    """Draw with the chosen sampler."""
    if settings.sampler != "nutpie":
        warn_of_laplace(whitening.objective.likelihood)
    with serial_blas():
        samplers = {"nutpie": _nutpie, "pymc": _pymc, "laplace": _laplace}
        return samplers[settings.sampler](whitening, settings)
