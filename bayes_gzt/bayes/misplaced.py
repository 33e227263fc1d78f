"""Warnings of a prior for a whole part that lands on coefficients it was hardly meant for.

A prior that is given to a coefficient by name is taken as meant.
"""

import numpy as np

from ..estimation.marginals import Marginal
from ..estimation.prior import Prior, threshold_places
from ..runtime.errors import listed, warn
from ..structures.random_terms import triangle
from .source import SCALES


def _is_even(marginal: Marginal) -> bool:
    """Whether a prior gives both signs the same density, at a spread of sizes."""
    sizes = np.append(10.0 ** np.arange(-6, 7), marginal.inside)
    right, left = ([marginal.log_density(sign * x)[0] for x in sizes] for sign in (1, -1))
    return bool(np.allclose(right, left))


def _of_random_terms(prior: Prior, given: dict[int, Marginal]) -> None:
    design = prior.design
    terms = design.index.get_level_values("term")
    for term, (q, own) in zip(design.encoder.random, design.likelihood.random_places, strict=True):
        diagonal = np.equal(*triangle(q))
        skewed = [j for j in own[~diagonal].tolist() if j in given and not _is_even(given[j])]
        if skewed:
            remedy = ", ".join(f'"{name}": prior' for name in terms[own[diagonal]])
            warn(
                f"The prior {given[skewed[0]].label} for the random terms also lands on "
                f"{listed(terms[skewed])}, below the diagonal of the Cholesky factor of "
                f"{term.text}. Such an entry is no sd: it sets the sign of a correlation, and this "
                f"prior favours one sign. Give the prior to the diagonal alone, with "
                f"priors={{{remedy}}}; or drop the correlations with ||, which makes every "
                "coefficient an sd."
            )


def _of_transformed(prior: Prior, given: dict[int, Marginal]) -> None:
    """A prior that ends where a range, a correlation, a nugget or df does was meant for that."""
    for j, marginal in given.items():
        if j not in prior.design.likelihood.parameters or j in threshold_places(prior.design):
            continue
        part, term = prior.design.index[j]
        scale, _, name = term.partition("_")
        if scale in SCALES:
            own_ends = SCALES[scale].backward([-np.inf, np.inf])
            if np.isin(marginal.edges, own_ends).any():
                warn(
                    f"The prior {marginal.label} for the {part} lands on {term}, and not on "
                    f'{name} itself. For a prior on {name}, write priors={{"{name}": prior}}; if '
                    f'{term} was meant, write priors={{"{term}": prior}}.'
                )


def _of_variance(prior: Prior, given: dict[int, Marginal]) -> None:
    positive = [j for j in prior.design.blocks.places("variance") if j in given]
    positive = [j for j in positive if given[j].lower == 0]
    if positive:
        key = prior.design.index[positive[0]]
        warn(
            f"The prior {given[positive[0]].label} for the variance lands on the coefficients of "
            "its logarithm, and keeps them positive; it is no prior on an sd. For an sd near s, "
            'write priors={("variance", "Intercept"): pm.Normal.dist(2 * np.log(s), 1)}. If '
            f"the logarithm was meant, name each term, as in priors={{{key!r}: prior}}."
        )


def warn_of(prior: Prior, named: set[int]) -> None:
    """Warn of the priors of coefficients that are not among the `named`."""
    given = {j: one for j, one in prior.marginals.items() if j not in named}
    _of_random_terms(prior, given)
    proper = {j: one for j, one in given.items() if one.proper}
    _of_transformed(prior, proper)
    _of_variance(prior, proper)
