"""The user's own PyMC distributions as priors."""

from collections.abc import Iterator, Mapping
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
from ..estimation.chart import Chart
from ..estimation.marginals import InOrder, Marginal
from ..estimation.prior import Prior, default_sd_units, standard_prior, support_of, threshold_places
from ..runtime.errors import choose, listed, warn
from ..structures.random_terms import triangle
from .labels import VARIABLES
from .lkj import LKJ
from .quantities import Quantity, Sums, quantities_of, refuse_unknown
from .source import SCALES, PartialCorrelation, ScaledChi, Source, value_of
from .support import GAP, Support, find_support

type Choice = Source | LKJ | str | list[Choice] | dict[str, Choice]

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


def _marginal(source: Source, support: Support, name: str, ends: Floats) -> Marginal:
    """The prior of a quantity whose entry of x the model keeps between the `ends`."""
    label = source.label
    scale = SCALES.get(source.scale)
    if scale:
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
    if isinstance(given, LKJ):
        raise TypeError(
            f'{given} is a prior for the correlations of random terms, as in {{"cor": {given}}}.'
        )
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
    if key == "df" and key not in known:
        raise ValueError('A prior on df needs family="t", with df left to be estimated.')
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


def _split(
    design: Design, given: Mapping[Key, object], quantities: list[Quantity]
) -> tuple[dict[Key, object], dict[Key, object]]:
    """The priors of coefficients and parts, and those of components. A term keeps its own name."""
    terms = {*design.index, *design.index.get_level_values("term")}
    keys = {key for quantity in quantities for key in quantity.keys} - terms
    for key in given:
        if isinstance(key, str) and key not in keys and key not in terms:
            refuse_unknown(design, key, quantities)
    of_coefficients = {key: value for key, value in given.items() if key not in keys}
    return of_coefficients, {key: value for key, value in given.items() if key in keys}


class _Choices:
    """The user's choice for each entry of the chart that those choices call for."""

    def __init__(self, design: Design, given: Mapping[Key, object]) -> None:
        self._design = design
        self._quantities = quantities_of(design)
        of_coefficients, self._given = _split(design, given, self._quantities)
        self.by_place, self.by_name = _choices(design, of_coefficients)
        self.components = dict[int, str]()  # the name of each entry that was chosen as a component
        self._sums = Sums(design, self.by_name)
        self._read = dict[tuple[Key, str], Choice]()
        keys = [quantity.key_in(self._given) for quantity in self._quantities]
        wanted = [pair for pair in zip(self._quantities, keys, strict=True) if pair[1]]
        for by_name in (True, False):  # a class gets the places that the names leave
            for quantity, key in wanted:
                if key and quantity.is_named_by(key) == by_name:
                    self._add(quantity, key)
        self.chart = Chart(self._sums.matrix, tuple(self._polar_rows()), self._sums.places)

    def _choice(self, quantity: Quantity, key: Key) -> Choice:
        given = self._given[key]
        if isinstance(given, LKJ) and "cor" in quantity.classes:
            return given
        if (key, quantity.scale) not in self._read:
            self._read[key, quantity.scale] = _sources(given, 1, quantity.scale)
        choice = self._read[key, quantity.scale]
        if isinstance(choice, list | dict):
            raise ValueError(
                f"{key!r} stands for one coefficient; give it one prior, or name each component."
            )
        if isinstance(choice, Source) and len(quantity.places) > 1:
            raise ValueError(
                f"{choice.label} cannot be the prior of {quantity.names[0]}, since those "
                "correlations constrain each other. Use gzt.LKJ(eta)."
            )
        return choice

    def _add(self, quantity: Quantity, key: Key) -> None:
        choice = self._choice(quantity, key)
        places = quantity.places
        if quantity.weights is not None:
            if choice == "default":
                return
            if choice == "flat":  # in the logarithm, but a derived entry needs a marginal
                choice = Source(pm.Flat.dist())
            place = self._sums.place(quantity.weights)
            places = () if place is None else (place,)
        elif self.by_name.intersection(places) and quantity.part != "random":
            places = ()
        if not places and quantity.is_named_by(key):
            raise ValueError(
                f"priors gives {quantity.names[0]} twice: as {key!r}, and through other keys for "
                f"the {quantity.part}, which determine it. Leave one out."
            )
        for j in places:
            is_coefficient = self._design.index[j][1] == quantity.names[0]
            if j not in self.by_name or not (is_coefficient or choice == "default"):
                self.by_place[j] = choice
                self.components[j] = quantity.names[0]

    def _polar_rows(self) -> Iterator[range]:
        """Those of each term with a prior on its correlations, or on an sd beyond the first."""
        design = self._design
        for term, (q, places) in zip(
            design.encoder.random, design.likelihood.random_places, strict=True
        ):
            later = places[1:].tolist()
            if all(self.by_place[j] == "default" for j in later if j in self.components):
                continue
            for j in later:
                of_part = j not in self.components and not isinstance(self.by_place.get(j, ""), str)
                if j in self.by_name or of_part:
                    raise ValueError(
                        f"{term.text} has priors on its sds or correlations, and also one on "
                        f"{design.index[j][1]!r}, an entry of their Cholesky factor. Use only the "
                        'first kind, as in {"sd": pm.HalfNormal.dist(1), "cor": gzt.LKJ(2)}.'
                    )
            for quantity in self._quantities:
                if quantity.part == "random" and quantity.places[0] in places:
                    self.components |= dict.fromkeys(quantity.places, quantity.names[0])
            for i in range(q):
                row = places[triangle(q)[0] == i]
                yield range(row[0], row[-1] + 1)


def _polar_marginals(design: Design, choices: _Choices) -> dict[int, Marginal]:
    """Those of the sds and partial correlations that have no PyMC distribution.

    An sd keeps its marginal under the default prior, and correlations are uniform.
    """
    marginals = dict[int, Marginal]()
    units = default_sd_units(design)
    for q, places in design.likelihood.random_places:
        for j, column in zip(places.tolist(), triangle(q)[1], strict=True):
            choice = choices.by_place.get(j, "default")
            if not (choices.chart.polar[j] and isinstance(choice, LKJ | str)):
                continue
            name = choices.components[j]
            chosen = choice != "default"
            if j not in units:
                lkj = choice if isinstance(choice, LKJ) else LKJ(1)
                density = PartialCorrelation(float(lkj.eta + (q - 2 - column) / 2))
                marginals[j] = Marginal(f"{name} ~ {lkj}", density, -1.0, 1.0, 0.0, chosen=chosen)
            elif not chosen:
                label = f"{name} ~ {units[j]:.3g} * Chi({q})"
                chi = ScaledChi(units[j], q)
                marginals[j] = Marginal(label, chi, 0.0, np.inf, units[j], chosen=False)
            else:
                flat = Source(pm.HalfFlat.dist())
                marginals[j] = Marginal(f"{name} ~ flat", flat, 0.0, np.inf, units[j], proper=False)
    return marginals


def _given_marginals(design: Design, choices: _Choices) -> dict[int, Marginal]:
    """Those of the entries that have a PyMC distribution."""
    ends = support_of(design)
    for row in choices.chart.rows:
        ends[:, row[:-1]] = [[-1.0], [1.0]]
    supports = dict[Source, Support]()
    marginals = dict[int, Marginal]()
    for j, source in choices.by_place.items():
        if not isinstance(source, Source):
            continue
        name = choices.components.get(j, design.index[j][1].removeprefix(f"{source.scale}_"))
        try:
            supports[source] = supports.get(source) or _support(source)
            marginal = _marginal(source, supports[source], name, ends[:, j])
            if j in design.likelihood.parameters:
                marginal = _within_limits(marginal, design.likelihood.parameters[j])
        except ValueError as error:
            raise ValueError(f"{source.label} cannot be a prior: {error}.") from None
        if source.scale or j in choices.components:
            marginal = marginal._replace(label=f"{name} ~ {marginal.label}")
        marginals[j] = marginal
    return marginals


def user_prior(design: Design, given: object) -> Prior:
    """The default prior, with the user's choices by part, by term or by component in its place."""
    if not isinstance(given, Mapping):
        raise TypeError(f'priors must be "default", "flat", or a mapping {_USAGE}.')
    choices = _Choices(design, given)
    base = standard_prior(design)
    marginals = dict(base.marginals)
    default = base.default & ~choices.chart.derived
    for j, choice in choices.by_place.items():
        if isinstance(choice, list | dict):
            raise ValueError(f"{design.titles[j]!r} is one coefficient; give it one prior.")
        if choice == "flat":
            marginals.pop(j, None)
        default[j] &= choice == "default"
    marginals |= _given_marginals(design, choices) | _polar_marginals(design, choices)
    prior = Prior(design, marginals, default, choices.chart)
    lower, upper = prior.threshold_ends
    if not (lower < upper).all():
        thresholds = design.terms["family"]
        raise ValueError(
            f"The thresholds {thresholds} must increase, but their priors leave no room for "
            "that. Let each prior reach above the lower ends of those before it."
        )
    _warn_of_misplaced(prior, choices.by_name | choices.components.keys())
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
            warn(
                f"The prior {given[skewed[0]].label} for the random terms also lands on "
                f"{listed(terms[skewed])}, below the diagonal of the Cholesky factor of "
                f"{term.text}. Such an entry is no sd: it sets the sign of a correlation, and this "
                'prior favours one sign. For a prior on every sd, write priors={"sd": prior}.'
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
            "its logarithm, and keeps them positive; it is no prior on an sd. For that, write "
            'priors={"sigma": prior}, or "dispersion" in a family that has one. If '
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
