"""Flat priors under which the posterior has no finite integral, though it may have a mode."""

import numpy as np

from ..core.arrays import Floats, positions
from ..estimation import existence
from ..estimation.prior import Prior, df_place
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood
from ..structures.random_terms import Loadings, RandomTerms

_REMEDY = "Use the default priors, or give it a proper one."
_ROUNDING = 1e-9  # by which leverages that add up to exactly 1 may fall short


def _check_parameters(prior: Prior) -> None:
    design = prior.design
    likelihood = prior.design.likelihood
    for j, parameter in likelihood.parameters.items():
        if prior.proper[j]:
            continue
        if j == df_place(design):
            raise ValueError(
                "A flat or improper prior on df gives an improper posterior, since the likelihood "
                "does not vanish as df grows. Use a proper one, such as the default "
                '{"df": pm.Gamma.dist(2, 0.1)}, or fix it with Model(df=...).'
            )
        for limit, end, meaning in zip(
            parameter.limits, parameter.support, parameter.meanings, strict=True
        ):
            if np.isfinite(limit) and np.isinf(end):
                raise ValueError(
                    f"A flat or improper prior on {parameter.term!r} gives an improper posterior, "
                    f"since the likelihood does not vanish where {meaning or 'it is infinite'}. "
                    + _REMEDY
                )
        # With one parameter every pair's correlation reaches ±1 at once, which no data allow.
        several = j in design.blocks.places("structure") and design.blocks.count("structure") > 1
        if several and likelihood.random:
            raise ValueError(
                f"A flat or improper prior on {parameter.term!r} may give an improper posterior: "
                f"beside random terms, the likelihood need not vanish at a correlation of 1. "
                + _REMEDY
            )


def _variance_can_vanish(likelihood: Likelihood) -> bool:
    """Whether the variance formula might single out rows that the random effects fit exactly.

    Those are no more, in each cluster, than its own effects; and one more, anywhere, for each
    effect that clusters share. The leverages of any rows that a formula can single out add up to at
    least 1.
    """
    layout = likelihood.layout
    z = likelihood.covariance.z
    assert likelihood.random
    in_mean = [term for term in likelihood.random.terms if term.part == "mean"]
    own = np.zeros(len(layout.sizes), np.int64)
    if local := tuple(term for term in in_mean if not term.spans):
        own = (layout.by_cluster(np.abs(RandomTerms(local).z)) > 0).sum(0)
    shared = sum(len(t.values) * (t.codes(layout.cluster).max() + 1) for t in in_mean if t.spans)
    leverage = (z**2).sum(0) / z.shape[1]
    leverage = leverage[np.lexsort((-leverage, layout.cluster))]
    fitted = positions(layout.row_start) < own[layout.cluster]
    others = np.sort(leverage[~fitted])[::-1]
    return bool(leverage[fitted].sum() + others[:shared].sum() > 1 - _ROUNDING)


def _spare_groups(likelihood: Likelihood, term: Loadings, x: Floats) -> int:
    """A term's groups, less the columns of x that its effects could stand in for."""
    group = term.codes(likelihood.layout.cluster)
    count = int(group.max()) + 1
    if count - len(x) > len(term.values):  # enough, whatever x holds
        return count - len(x)
    z = np.vstack([term.values * (group == g) for g in range(count)])
    z /= np.abs(z).max()
    shared = np.linalg.matrix_rank(z) + len(x) - np.linalg.matrix_rank(np.vstack([z, x]))
    return count - int(shared)


def _check_random_terms(prior: Prior) -> None:
    design = prior.design
    likelihood = prior.design.likelihood
    blocks = prior.design.blocks
    random = likelihood.random
    if random is None:
        return
    if not prior.proper[blocks["variance"]].all() and _variance_can_vanish(likelihood):
        raise ValueError(
            "A flat or improper prior on the variance may give an improper posterior: the random "
            "effects can fit some rows exactly, so the likelihood need not vanish with their "
            f"variance. {_REMEDY}"
        )
    x = likelihood.x[likelihood.ordinary[blocks["mean"]] & ~prior.proper[blocks["mean"]].all()]
    for term, loadings, (q, place, _) in zip(
        design.encoder.random, random.terms, random.places, strict=True
    ):
        flat = not prior.proper[blocks["random"]][place].all()
        if flat and blocks.places("random")[place.start] in likelihood.mixed_places:
            raise ValueError(
                f"A flat or improper prior on {term.text} may give an improper posterior, since "
                f"the likelihood of such a term need not vanish as its sd grows. {_REMEDY}"
            )
        # As a column of L grows to length r, its volume is r^q and the likelihood r^(−spare).
        if flat and _spare_groups(likelihood, loadings, x) <= q:
            raise ValueError(
                f"A flat or improper prior on {term.text} may give an improper posterior: there "
                f"are too few levels of {term.group_name} to bound its variance. {_REMEDY}"
            )


def _check_dispersion(prior: Prior) -> None:
    limit = prior.design.likelihood.family.limit
    if limit and not prior.proper[prior.design.blocks["variance"]].all():
        raise ValueError(
            "A flat or improper prior on the variance formula gives an improper posterior, since "
            f"the model becomes family={limit!r} as the dispersion goes to zero. {_REMEDY}"
        )


def _check_zeros(prior: Prior) -> None:
    design = prior.design
    family = design.likelihood.family
    flat = ~prior.proper[design.blocks["zero"]]
    if not (isinstance(family, ExtraZeros) and flat.any()):
        return
    if not family.hurdle:
        raise ValueError(
            "A flat or improper prior on the formula of zero= gives an improper posterior, since "
            f"the likelihood does not vanish as the extra zeros do. {_REMEDY}"
        )
    block = design.blocks["zero"]
    directions = np.linalg.qr(design.to_working[block, block][:, flat]).Q
    columns = design.likelihood.designs["zero"].T @ directions
    signs = np.where(design.likelihood.y == 0, 1.0, -1.0)
    if existence.widest(np.unique(columns * signs[:, None], axis=0)) is not None:
        raise ValueError(
            "A flat or improper prior on the formula of hurdle= gives an improper posterior, since "
            f"its terms single out rows that are all zero, or none of which is. {_REMEDY}"
        )


def check(prior: Prior) -> None:
    """Refuse flat priors that leave the posterior improper, or may do so."""
    if not prior.proper[prior.design.blocks["scale"]].all():
        raise ValueError(
            "A flat or improper prior on the scale of s() or shrink() may give an improper "
            f"posterior, since the data may determine few of the term's coefficients. {_REMEDY}"
        )
    _check_parameters(prior)
    _check_dispersion(prior)
    _check_zeros(prior)
    _check_random_terms(prior)
