"""The covariance in the words of mixed models: sds, correlations, ranges and nuggets."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats, Ints, ranks
from ..core.parameters import Block
from ..design.data.columns import pick, sortable
from ..design.design import Design
from ..design.parts.random_terms import RandomDesign
from ..estimation import boundary
from ..estimation.prior import df_place
from ..families.zeros import ExtraZeros
from ..structures.base import Component, Scale
from ..structures.random_terms import triangle
from .averages import Averages, residual_variance
from .errors.uncertainty import Cov
from .fitted import Fitted
from .gaps import column_on_rows

_SCALES: dict[Scale, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "positive": (np.log, np.exp),
    "correlation": (np.arctanh, np.tanh),
    "proportion": (special.logit, special.expit),
}
# With more distinct residual variances than this, only a typical one is shown.
MOST_SHOWN = 12
# A correlation beyond this is ±1, but for rounding error.
_PERFECT = 1 - 1e-12


def scale_names(design: Design) -> list[str]:
    """The components that are the scales of `s()` and `shrink()` terms."""
    return [f"scale({term})" for term in design.terms["scale"]]


class _Set(NamedTuple):
    """Components that are computed together."""

    described: list[Component]  # their values mean nothing
    values: Callable[[Floats], Floats]  # from φ (draws, k) to values (draws, components)


def _single(name: str, scale: Scale, place: int, function: Callable[[Floats], Floats]) -> _Set:
    """A component that is a function of one entry of φ."""
    described = Component(name, np.nan, scale, (place,))
    return _Set([described], lambda phi: function(phi[:, [place]]))


def _factors(entries: Floats, q: int) -> Floats:
    """A term's L (draws, q, q), from its entries (draws, any)."""
    factors = np.zeros((len(entries), q, q))
    factors[:, *triangle(q)] = entries
    return factors


def _sds_and_correlations(to_data: Floats, q: int, phi: Floats) -> Floats:
    """Those of one random term. `to_data` gives the entries of its L from φ."""
    factors = _factors(phi @ to_data.T, q)
    b = factors @ factors.mT
    sd = np.sqrt(np.einsum("dii->di", b))
    i, j = np.triu_indices(q, 1)
    correlations = np.clip(b[:, i, j] / (sd[:, i] * sd[:, j]), -1, 1)
    perfect = np.abs(correlations) > _PERFECT
    return np.hstack([sd, np.where(perfect, np.sign(correlations), correlations)])


def share_name(design: Design, term: RandomDesign) -> str | None:
    """The component to which a random term adds its variance, if there is one."""
    residual = residual_variance(design.likelihood)
    if residual is None or term.part != "mean":
        return None
    return f"icc({term.group_name}{', latent' if residual.latent else ''})"


class Components:
    """A model's components as a function of φ. Their `parameters` are positions in θ."""

    def __init__(self, design: Design, averages: Averages | None = None) -> None:
        """`averages` stand for the rows, if the design holds only a sample of them."""
        self._given_averages = averages
        self._design = design
        likelihood = design.likelihood
        # Each random term with its number of columns, and the places of its L in φ.
        self._terms = list(zip(design.encoder.random, likelihood.random_places, strict=True))
        self._sets = [
            *(self._of_random_term(term, *where) for term, where in self._terms),
            *self._of_residuals(),
            *self._of_structure(),
            *self._common_correlation(),
            *self._shares(),
            *self._of_family(),
            *self._of_scales(),
        ]
        self._described = [component for own in self._sets for component in own.described]

    @cached_property
    def _averages(self) -> Averages:
        zeros = np.zeros(self._design.blocks.count("variance"))
        return self._given_averages or Averages.of(self._design, zeros)

    def _of_random_term(self, term: RandomDesign, q: int, places: Ints) -> _Set:
        row = triangle(q)[0]
        described = [
            Component(term.named("sd", column), np.nan, "positive", tuple(places[row == i]))
            for i, column in enumerate(term.columns)
        ]
        for i, j in combinations(range(q), 2):
            name = term.named("cor", f"{term.columns[i]}, {term.columns[j]}")
            involved = tuple(places[(row == i) | (row == j)])
            described.append(Component(name, np.nan, "correlation", involved))
        return _Set(described, partial(_sds_and_correlations, self._design.to_data[places], q))

    def residual_rows(self) -> tuple[list[str], Floats]:
        """What tells apart the residual standard deviations to show, and their columns z."""
        design = self._design
        z = design.likelihood.covariance.z
        fixed = replace(design.formulas["variance"], random=())
        if not (columns := fixed.covariates):
            return [""], z[:, :1]
        keys = [sortable(column_on_rows(design, design.data, name)[0]) for name in columns]
        first = np.unique(ranks(*keys), return_index=True)[1]
        if len(first) > MOST_SHOWN:
            return [", typical row"], self._averages.z[:, None]
        values = [pick(design.data, c).iloc[design.positions[first]] for c in columns]
        labels = (", ".join(map("{}={}".format, columns, row)) for row in zip(*values, strict=True))
        return [f" | {label}" for label in labels], z[:, first]

    def _of_residuals(self) -> Iterator[_Set]:
        family = self._design.likelihood.family
        if not (family.has_dispersion and family.spread):
            return
        name, power = family.spread
        labels, z = self.residual_rows()
        block = self._design.blocks["variance"]
        described = [Component(name.format(label), np.nan, "positive", ()) for label in labels]
        yield _Set(described, lambda phi: np.exp(phi[:, block] @ z * power))

    def _of_structure(self) -> Iterator[_Set]:
        structure = self._design.likelihood.covariance.structure
        if structure is None:
            return
        places = self._design.blocks.places("structure")

        def values(phi: Floats) -> Floats:
            by_draw = map(structure.components, phi[:, places])
            return np.array([[component.value for component in own] for own in by_draw])

        described = [
            component._replace(parameters=tuple(places[list(component.parameters)]))
            for component in structure.components(structure.starts()[0])
        ]
        yield _Set(described, values)

    def _common_correlation(self) -> Iterator[_Set]:
        """The correlation of every pair, if the correlation formula gives them all the same."""
        design = self._design
        likelihood = design.likelihood
        layout = likelihood.layout
        if not design.terms["correlation"] or likelihood.covariance.structure or likelihood.random:
            return
        alike = layout.w[layout.multiplicity > 0]
        sizes = layout.full_sizes[layout.full_sizes > 1]
        if np.ptp(alike, axis=0).any() or np.ptp(sizes):
            return

        def values(phi: Floats) -> Floats:
            entry = phi[:, design.blocks["correlation"]] @ alike[:1].T  # of log R
            return np.asarray(1 / (1 + sizes[0] / np.expm1(sizes[0] * entry)))

        name = f"icc({':'.join(design.spec.cluster)})"
        yield _Set([Component(name, np.nan, "correlation", ())], values)

    def term_variances(self, phi: Floats) -> Floats:
        """What each random term adds to the variance of its part, averaged over the rows."""
        variances = np.zeros((len(phi), len(self._terms)))
        for i, (_, (q, places)) in enumerate(self._terms):
            factors = _factors(phi[:, places], q)
            variances[:, i] = np.einsum(
                "dij,ij->d", factors @ factors.mT, self._averages.squares[i]
            )
        return variances

    def mean_residual_variance(self, phi: Floats) -> Floats:
        """The `residual_variance`, averaged over the rows and any random effects in it."""
        likelihood = self._design.likelihood
        residual = residual_variance(likelihood)
        assert residual
        coefficients = phi[:, likelihood.blocks["variance"]]
        varying = [i for i, (term, _) in enumerate(self._terms) if term.part == "variance"]
        if self._given_averages:  # whose random terms have the same variance in every row
            spread = self.term_variances(phi)[:, varying].sum(1)
            typical = self._given_averages.residual_near(coefficients)
            return np.asarray(residual.unit * typical * np.exp(residual.power**2 * spread / 2))
        model = likelihood.covariance
        means = np.empty(len(phi))
        for draw, point in enumerate(phi):
            log = residual.power * (coefficients[draw] @ model.z + model.offset)
            for i in varying:
                assert likelihood.random
                q, places = self._terms[i][1]
                loaded = _factors(point[None, places], q)[0].T @ likelihood.random.terms[i].values
                log += residual.power**2 * (loaded**2).sum(0) / 2
            means[draw] = np.exp(log).mean()
        return residual.unit * means

    @property
    def knows_residual_variance(self) -> bool:
        """Whether `mean_residual_variance` can be had. A slope in it needs all the rows."""
        terms = (term for term, _ in self._terms if term.part == "variance")
        return not (self._given_averages and any(term.columns != ["Intercept"] for term in terms))

    def _shares(self) -> Iterator[_Set]:
        """Each grouping factor's share of the variance, averaged over the rows."""
        of_terms = [share_name(self._design, term) for term, _ in self._terms]
        names = list(dict.fromkeys(filter(None, of_terms)))
        if not (names and self.knows_residual_variance):
            return
        belongs = np.array([[own == name for name in names] for own in of_terms], float)

        def values(phi: Floats) -> Floats:
            variances = self.term_variances(phi) @ belongs
            total = variances.sum(1) + self.mean_residual_variance(phi)
            return np.asarray(variances / total[:, None])

        yield _Set([Component(name, np.nan, "proportion", ()) for name in names], values)

    def _of_family(self) -> Iterator[_Set]:
        design = self._design
        family = design.likelihood.family
        if (j := df_place(design)) is not None:
            yield _single("df", "positive", j, np.exp)
        if isinstance(family, ExtraZeros) and design.terms["zero"] == ["Intercept"]:
            j = design.blocks["zero"].start
            name = "share(zeros)" if family.hurdle else "share(extra zeros)"
            unit = design.to_data[j, j]
            yield _single(name, "proportion", j, lambda entry: special.expit(unit * entry))

    def _of_scales(self) -> Iterator[_Set]:
        design = self._design
        places = design.blocks.places("scale")
        units = design.to_data[places, places]
        described = [
            Component(name, np.nan, "positive", (j,))
            for name, j in zip(scale_names(design), places, strict=True)
        ]
        yield _Set(described, lambda phi: np.abs(phi[:, places]) * units)

    @property
    def names(self) -> list[str]:
        """Those of all the components, in order."""
        return [component.name for component in self._described]

    def values(self, phi: Floats) -> Floats:
        """The values (draws, components) at many φ (draws, k)."""
        with np.errstate(all="ignore"):
            return np.hstack([own.values(phi) for own in self._sets])

    def __call__(self, phi: Floats) -> list[Component]:
        pairs = zip(self._described, self.values(phi[None])[0], strict=True)
        return [component._replace(value=value) for component, value in pairs]

    def value(self, i: int, phi: Floats) -> float:
        """That of the i-th component, without computing those of the other sets."""
        own, j = [(own, j) for own in self._sets for j in range(len(own.described))][i]
        return float(own.values(phi[None])[0, j])

    def symmetric(self, phi: Floats) -> Floats:
        """The values on the scales where their intervals are symmetric."""
        with np.errstate(all="ignore"):
            return np.array(
                [_SCALES[component.scale][0](np.array(component.value)) for component in self(phi)]
            )


def table(fitted: Fitted, components: Components, level: float, cov: Cov | None) -> pd.DataFrame:
    """The estimate and Wald's limits of each component."""
    estimates = components(fitted.phi)
    with np.errstate(all="ignore"):
        band = fitted.band(components.symmetric, level, cov)
        rows = [
            _SCALES[component.scale][1](values)
            for component, values in zip(estimates, band.T, strict=True)
        ]
    index = pd.Index([component.name for component in estimates], name="component")
    return pd.DataFrame(rows, index, ["estimate", "lower", "upper"])


def is_average(name: str) -> bool:
    """Whether a component is an average over the rows."""
    return name.startswith("icc(") or ", typical row" in name


def boundary_note(fitted: Fitted) -> list[str]:
    """What a summary says of a fit on the boundary."""
    design = fitted.design
    flags = fitted.estimate.boundary & design.likelihood.ordinary
    reasons = []
    simpler = design.likelihood.family.limit
    vanishing: dict[Block, str] = {
        "variance": f'the dispersion is zero{{}}, as under family="{simpler}"',
        "zero": "there are no extra zeros{}",
    }
    for part, reason in vanishing.items():
        if flags[design.blocks[part]].any():
            everywhere = boundary.is_constant(boundary.columns_of(design.likelihood, part))
            reasons.append(reason.format("" if everywhere else " in some rows"))
    for j in design.blocks.places("structure"):
        if flags[j]:
            reasons.append(design.likelihood.parameters[j].meaning(fitted.phi[j]))
    for term, (_, places) in zip(
        design.encoder.random, design.likelihood.random_places, strict=True
    ):
        if flags[places].all():
            reasons.append(f"the variance of {term.text} is zero")
        elif flags[places].any():
            reasons.append(
                f"the covariance of {term.text} is singular, as with a correlation of ±1"
            )
    if not reasons:
        return []
    return [
        f"The fit is on the boundary: {'; '.join(reasons)}. That is a valid maximum, and a simpler "
        "model fits as well. Wald intervals fail there, so components() gives profile intervals "
        "instead, and lrt allows for it. The other intervals take the boundary as known."
    ]
