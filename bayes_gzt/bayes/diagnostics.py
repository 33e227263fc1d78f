"""Whether draws can be trusted, and what to try if not."""

import numpy as np

from ..core.arrays import Floats
from ..runtime.errors import counted
from .sampling import Draws, Settings

# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and of Vehtari, Simpson,
# Gelman, Yao and Gabry (2024) for importance sampling.
_HIGHEST_R_HAT = 1.01
_LOWEST_ESS = 400
_HIGHEST_K = 0.7


def by_coefficient(draws: Draws) -> dict[str, Floats]:
    """Bulk and tail effective sample sizes and R-hat; nothing for importance sampling."""
    from arviz_stats.base import array_stats

    if draws.importance:
        return {}
    chains = np.moveaxis(draws.theta, -1, 0)
    # R-hat splits each chain in two anyway, but ArviZ asks for two to begin with.
    several = chains
    if chains.shape[1] == 1:
        several = np.concatenate(np.split(chains[..., : chains.shape[2] // 2 * 2], 2, -1), 1)
    with np.errstate(all="ignore"):
        return {
            "ess_bulk": array_stats.ess(chains, method="bulk"),
            "ess_tail": array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(several),
        }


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
            f"There were {counted(divergences, 'divergence')}, so the draws may be biased. Try "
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
