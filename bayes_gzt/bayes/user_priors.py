"""The user's own PyMC distributions as priors."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..core.arrays import Floats
from ..core.parameters import Parameter
from ..design import coefficients
from ..design.coefficients import Key
from ..design.design import Design
from ..estimation.marginals import InOrder, Marginal
from ..estimation.prior import Prior, standard_prior, support_of, threshold_places
from ..runtime.errors import choose, listed, warn
from ..structures.random_terms import triangle
from .labels import VARIABLES
from .source import SCALES, Source, value_of
from .support import GAP, Support, find_support

type Choice = Source | str | list[Choice] | dict[str, Choice]

_USAGE = 'such as {"correlation": pm.Normal.dist(0, 0.1), ("mean", "x"): pm.HalfNormal.dist(5)}'
_TRIAL_DRAWS = 2000
# A draw may pass an edge by this share of its size, as one made in single precision can.
_EDGE_SLACK = 1e-6


def _hints(source: Source) -> Floats:
    """Points that may have mass: PyMC's support point, then the numbers in the parameters."""
    hints = [
        np.ravel(variable.data)[:50]
        for variable in ancestors([source.dist])
        if isinstance(variable, pt.TensorConstant)
    ]
    with suppress(NotImplementedError):
        hints.insert(0, value_of(source.pick(support_point(source.dist))).ravel())
    return np.concatenate([*hints, [0.0]], dtype=float)


def _check_draws(source: Source, support: Support) -> None:
    """Look for point masses and gaps, which a distribution made out of others can have."""
    if isinstance(source.dist.owner.op, RandomVariable | pm.Truncated.rv_type):
        return
    try:
        many = change_dist_size(source.dist, (_TRIAL_DRAWS, *source.shape))
        draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        return
    draws = draws.reshape(_TRIAL_DRAWS, -1)[:, source.component]
    values, counts = np.unique(draws, return_counts=True)
    # At a point mass PyMC's log-density is the log-probability, which tells it from underflow.
    commonest = values[np.argmax(counts)]
    share = counts.max() / _TRIAL_DRAWS
    if counts.max() > 4 and abs(source.own_density(commonest)[0] - np.log(share)) < 1:
        raise ValueError(f"it has a point mass at {commonest:g}; pm.Truncated bounds without one")
    slack = _EDGE_SLACK * np.abs(draws)
    if ((draws + slack < support.lower) | (draws - slack > support.upper)).any():
        raise ValueError(GAP)


def _support(source: Source) -> Support:
    """The distribution's support. An error's message says why it cannot be a prior."""
    if isinstance(source.dist.owner.op, pm.Censored.rv_type):
        raise ValueError("it has point masses at its bounds; use pm.Truncated")
    try:
        if rvs_in_graph(source.logp(pt.dscalar())):
            raise ValueError(
                "it depends on other random variables. For a hierarchical prior, build a PyMC "
                "model around bayes_gzt.bayes.Clustered"
            )
        support = find_support(lambda x: source.own_density(x)[0], _hints(source))
    except (NotImplementedError, NullTypeGradError, ImportError) as error:
        raise ValueError(f"PyMC cannot give its log-density with a gradient ({error})") from error
    _check_draws(source, support)
    return support


def _mass(source: Source, whole: Support, part: Support) -> float:
    """The integral of a density over a part of its support."""
    if whole.proper:
        with suppress(NotImplementedError):
            above = 1.0 if part.upper == whole.upper else source.below(part.upper)
            return above - (0.0 if part.lower == whole.lower else source.below(part.lower))
    return float(np.exp(InOrder([Marginal(source.label, source.own_density, *part)]).log_mass))


def _cut(source: Source, support: Support, ends: Floats, name: str) -> tuple[Source, Support]:
    """The part of a distribution that lies between the ends, which are on its own scale."""
    lower, upper = max(support.lower, ends[0]), min(support.upper, ends[1])
    if (lower, upper) == support[:2]:
        return source, support
    remedy = f"{name} lies in ({ends[0]:.3g}, {ends[1]:.3g}); give one that does too"
    if not lower < upper:
        raise ValueError(remedy)
    part = find_support(
        lambda x: source.own_density(x)[0] if lower < x < upper else -np.inf,
        np.array([support.inside, lower, upper]),
    )._replace(lower=lower, upper=upper)
    mass = _mass(source, support, part) if part.proper else 1.0
    if not mass > 0:
        raise ValueError(remedy)
    cut = (lower if lower > support.lower else None, upper if upper < support.upper else None)
    return replace(source, cut=cut, log_mass=float(np.log(mass))), part


def _marginal(source: Source, support: Support, term: str, ends: Floats) -> Marginal:
    """The prior of a coefficient that the model keeps between the `ends`."""
    label = source.label
    scale = SCALES.get(source.scale)
    name = term
    if scale:
        name = term.removeprefix(f"{source.scale}_")
        label = f"{name} ~ {label}"
        ends = scale.backward(ends)
    source, support = _cut(source, support, ends, name)
    if source.cut != (None, None):
        label += f" within ({support.lower:.3g}, {support.upper:.3g})"
    with np.errstate(divide="ignore"):
        lower, upper, inside = scale.forward(support[:3]) if scale else support[:3]
    return Marginal(label, source, lower, upper, inside, support.proper)


def _within_limits(marginal: Marginal, parameter: Parameter) -> Marginal:
    """The same prior, with its typical point where a search can go."""
    lower = max(marginal.lower, parameter.limits[0])
    upper = min(marginal.upper, parameter.limits[1])
    if not lower < upper:
        raise ValueError(
            f"it has no mass where the search keeps {parameter.term}, within "
            "({:.3g}, {:.3g}). Beyond that the data cannot tell values apart; widen the prior, or "
            "fit the simpler model".format(*parameter.limits)
        )
    if lower < marginal.inside < upper:
        return marginal
    step = min((upper - lower) / 2, 1.0)
    return marginal._replace(inside=float(np.clip(marginal.inside, lower + step, upper - step)))


def _sources(given: object, count: int, scale: str = "") -> Choice:
    """A distribution as one source, or one for each of `count` terms; anything else unchanged."""
    if isinstance(given, Mapping):
        return {term: _sources(value, 1, scale) for term, value in given.items()}
    if isinstance(given, list | tuple):
        return [_sources(value, 1, scale) for value in given]
    if isinstance(given, str):
        return choose("prior", given, ("default", "flat"))
    op = getattr(getattr(given, "owner", None), "op", None)
    univariate = isinstance(given, TensorVariable) and getattr(op, "ndim_supp", None) == 0
    dist: TensorVariable = given
    if not (univariate and dist.dtype.startswith("float")):
        named = str_for_dist(given) if hasattr(op, "ndim_supp") else repr(given)
        raise TypeError(
            "Each prior must be a continuous, univariate PyMC distribution made with .dist(), "
            f"{_USAGE}; {named} is not. pm.CustomDist.dist(dist=...) makes one of an expression."
        )
    shape = tuple(int(size) for size in value_of(dist.shape))
    if shape not in ((), (count,)):
        raise ValueError(f"A prior has shape {shape}, but is for {count} coefficients.")
    sources: list[Choice] = [Source(dist, shape, i, scale) for i in range(count if shape else 1)]
    return sources if len(sources) > 1 else sources[0]


def _meaning(design: Design, key: Key) -> tuple[Key, str]:
    """The part or the term that a key names, and the scale if it names the term's own quantity."""
    terms = design.terms
    known = design.index.get_level_values("term")
    of_df = terms["family"] == ["log_df"]
    if key in ("df", "log_df") and of_df:
        return "family", "log" if key == "df" else ""
    for part, name in VARIABLES.items():
        if (
            key == name
            and terms.get(part)
            and (key in ("beta", "lam", "alpha") or key not in known)
        ):
            return part, ""
    if not isinstance(key, str) or key in known:
        return key, ""
    for part in ("structure", "family"):
        for scale in SCALES:
            if f"{scale}_{key}" in terms[part]:
                return (part, f"{scale}_{key}"), scale
    if key == "df":
        raise ValueError('A prior on df needs family="t", with df left to be estimated.')
    if key.startswith(("sd(", "cor(", "icc(")) and terms["random"]:
        raise ValueError(
            f"{key!r} is not a coefficient, so it cannot have a prior of its own. The random terms "
            f"have {terms['random']}; in a term such as (t || g), each sd is a coefficient."
        )
    return key, ""


def _choices(design: Design, given: Mapping[Key, object]) -> tuple[dict[int, Choice], set[int]]:
    """The user's choice for each coefficient that has one, and those that were given it by name.

    A part's prior goes to those of its coefficients that are not shared.
    """
    shared = design.likelihood.shared
    taken = design.index[shared.places if shared else []].tolist()
    places = np.flatnonzero(~design.index.isin(taken)).tolist()
    terms = {p: [t for t in names if (p, t) not in taken] for p, names in design.terms.items()}
    chosen = dict[Key, Choice]()
    sizes: dict[Key, int] = {part: len(names) for part, names in terms.items()}
    named = set[int]()
    for key, value in given.items():
        name, scale = _meaning(design, key)
        if name in taken or any(name == term for _, term in taken):
            raise ValueError(
                f"{key!r} has the prior of its s() or shrink() term. Give a prior to the term's "
                'scale instead, as in {"scale": pm.HalfNormal.dist(1)}.'
            )
        if name in chosen:
            raise ValueError(f"priors gives the {name} twice, once as {key!r}; keep one.")
        chosen[name] = _sources(value, sizes.get(name) or 1, scale)
        if not sizes.get(name) or isinstance(value, Mapping) or key in ("df", "log_df"):
            named.update(coefficients.spread(terms, {name: chosen[name]}))
    choices = {places[j]: choice for j, choice in coefficients.spread(terms, chosen).items()}
    return choices, {places[j] for j in named}


def user_prior(design: Design, given: object) -> Prior:
    """The default prior, with the user's choices by part or by term in its place."""
    if not isinstance(given, Mapping):
        raise TypeError(f'priors must be "default", "flat", or a mapping {_USAGE}.')
    choices, named = _choices(design, given)
    base = standard_prior(design)
    ends = support_of(design)
    supports = dict[Source, Support]()
    marginals = dict(base.marginals)
    default = base.default.copy()
    for j, choice in choices.items():
        if isinstance(choice, Source):
            try:
                supports[choice] = supports.get(choice) or _support(choice)
                marginals[j] = _marginal(choice, supports[choice], design.index[j][1], ends[:, j])
                if j in design.likelihood.parameters:
                    marginals[j] = _within_limits(marginals[j], design.likelihood.parameters[j])
            except ValueError as error:
                raise ValueError(f"{choice.label} cannot be a prior: {error}.") from None
        elif choice == "flat":
            marginals.pop(j, None)
        elif choice != "default":
            raise ValueError(f"{design.titles[j]!r} is one coefficient; give it one prior.")
        default[j] &= choice == "default"
    prior = Prior(design, marginals, default)
    lower, upper = prior.threshold_ends
    if not (lower < upper).all():
        thresholds = design.terms["family"]
        raise ValueError(
            f"The thresholds {thresholds} must increase, but their priors leave no room for "
            "that. Let each prior reach above the lower ends of those before it."
        )
    _warn_of_misplaced(prior, named)
    return prior


def _is_even(marginal: Marginal) -> bool:
    """Whether a prior gives both signs the same density, at a spread of sizes."""
    sizes = np.append(10.0 ** np.arange(-6, 7), marginal.inside)
    right, left = ([marginal.log_density(sign * x)[0] for x in sizes] for sign in (1, -1))
    return bool(np.allclose(right, left))


def _warn_of_random_terms(prior: Prior, given: dict[int, Marginal]) -> None:
    design = prior.design
    terms = design.index.get_level_values("term")
    for term, (q, places) in zip(
        design.encoder.random, design.likelihood.random_places, strict=True
    ):
        diagonal = np.equal(*triangle(q))
        skewed = [j for j in places[~diagonal].tolist() if j in given and not _is_even(given[j])]
        if skewed:
            remedy = ", ".join(f'"{name}": prior' for name in terms[places[diagonal]])
            warn(
                f"The prior {given[skewed[0]].label} for the random terms also lands on "
                f"{listed(terms[skewed])}, below the diagonal of the Cholesky factor of "
                f"{term.text}. Such an entry is no sd: it sets the sign of a correlation, and this "
                f"prior favours one sign. Give the prior to the diagonal alone, with "
                f"priors={{{remedy}}}; or drop the correlations with ||, which makes every "
                "coefficient an sd."
            )


def _warn_of_transformed(prior: Prior, given: dict[int, Marginal]) -> None:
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


def _warn_of_variance(prior: Prior, given: dict[int, Marginal]) -> None:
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


def _warn_of_misplaced(prior: Prior, named: set[int]) -> None:
    """Warn of a prior for a whole part that lands on coefficients it was hardly meant for.

    The priors of the coefficients that the user `named` are taken as meant.
    """
    given = {j: marginal for j, marginal in prior.marginals.items() if j not in named}
    _warn_of_random_terms(prior, given)
    proper = {j: marginal for j, marginal in given.items() if marginal.proper}
    _warn_of_transformed(prior, proper)
    _warn_of_variance(prior, proper)
