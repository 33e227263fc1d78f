"""Whether draws can be trusted, and what to try if not."""

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..runtime.errors import counted
from .sampling import Draws, Settings

# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and of Vehtari, Simpson,
# Gelman, Yao and Gabry (2024) for importance sampling.
_HIGHEST_R_HAT = 1.01
_LOWEST_ESS = 400
_HIGHEST_K = 0.7
_TAILS = (0.05, 0.95)


def _halves(chains: Floats) -> Floats:
    """Each chain of (chains, draws) as two."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: Floats) -> Floats:
    """Blom's scores of the ranks. Ties share their mean rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return np.asarray(special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[place])


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and that of the posterior as all of them estimate it."""
    within = chains.var(1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(ddof=1)


def _effective_size(chains: Floats) -> float:
    """By Geyer's initial monotone sequence of the sums of neighbouring autocorrelations."""
    if not np.ptp(chains):
        return chains.size
    n = chains.shape[1]
    spectra = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * n)) ** 2
    covariances = np.fft.irfft(spectra.mean(0))[:n] / n
    within, total = _variances(chains)
    rho = 1 - (within - covariances) / total
    rho[0] = 1
    sums = rho[: n - 1 : 2] + rho[1::2]
    end = np.argmax((sums <= 0) | (2 * np.arange(len(sums)) + 4 >= n))
    last = rho[2 * end] if sums[end] >= 0 else max(rho[2 * end], 0)
    time = 2 * np.minimum.accumulate(sums[:end]).sum() + last - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _r_hat(chains: Floats) -> float:
    """The larger of those of the ranks and of the ranked distances from the median."""
    halves = _halves(chains if len(chains) > 1 else _halves(chains))
    if halves.shape[1] < 2:
        return np.nan
    both = (halves, np.abs(halves - np.median(halves)))
    return float(max(np.divide(*_variances(_normal_scores(values))) ** -0.5 for values in both))


def _of_one(chains: Floats) -> tuple[float, float, float]:
    if np.isnan(chains).any():
        return np.nan, np.nan, np.nan
    halves = _halves(chains)
    tails = (_effective_size(1.0 * (halves <= end)) for end in np.quantile(chains, _TAILS))
    return _effective_size(_normal_scores(halves)), min(tails), _r_hat(chains)


def by_coefficient(draws: Draws) -> dict[str, Floats]:
    """Bulk and tail effective sample sizes and R-hat; nothing for importance sampling.

    They are ArviZ's, which takes longer to import than most models take to sample.
    """
    if draws.importance:
        return {}
    with np.errstate(all="ignore"):
        rows = [_of_one(chains) for chains in np.moveaxis(draws.theta, -1, 0)]
    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), np.array(rows, float).T, strict=True))


def problems(draws: Draws, settings: Settings, names: list[str]) -> list[str]:
    """A sentence or two for each diagnostic that fails."""
    messages = []
    if draws.importance:
        k_hat, size = draws.importance
        if not k_hat <= _HIGHEST_K or size < _LOWEST_ESS:
            messages.append(
                f"The Laplace approximation is poor: Pareto k is {k_hat:.2f} (it should be below "
                f'{_HIGHEST_K}), with {size:.0f} effective draws. Use sampler="nutpie".'
            )
        return messages
    divergences = int(draws.statistics["diverging"].sum())
    if divergences:
        higher = 0.95 if settings.target_accept < 0.95 else (1 + settings.target_accept) / 2
        messages.append(
            f"There {'was' if divergences == 1 else 'were'} {counted(divergences, 'divergence')}, "
            "so the draws may be biased. Try "
            f"target_accept={higher:g}, tighter priors, or fewer variance and correlation terms."
        )
    table = by_coefficient(draws)
    r_hat = np.nan_to_num(table["r_hat"], nan=np.inf)
    if r_hat.max() > _HIGHEST_R_HAT:
        messages.append(
            f"R-hat is {r_hat.max():.3f} for {names[int(np.argmax(r_hat))]}, so the chains "
            "disagree. Raise tune and draws; if it stays high, look for several modes with "
            "fit(starts=5)."
        )
    sizes = np.nan_to_num(np.minimum(table["ess_bulk"], table["ess_tail"]))
    if sizes.min() < _LOWEST_ESS:
        messages.append(
            f"The effective sample size (ESS) is only {sizes.min():.0f} for "
            f"{names[int(np.argmin(sizes))]}; intervals need {_LOWEST_ESS}. Raise draws."
        )
    return messages


def describe(draws: Draws, settings: Settings) -> str:
    """The sampler and its headline diagnostics, in one line."""
    if draws.importance:
        return (
            "Laplace approximation with importance resampling, "
            f"{settings.chains * settings.draws:,} draws, seed {settings.seed}; Pareto k "
            f"{draws.importance[0]:.2f}, {draws.importance[1]:.0f} effective draws"
        )
    return (
        f"NUTS ({settings.sampler}), {counted(settings.chains, 'chain')} of "
        f"{settings.draws:,} draws, seed {settings.seed}; "
        f"{counted(int(draws.statistics['diverging'].sum()), 'divergence')}"
    )
