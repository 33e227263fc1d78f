"""The covariance in the words of mixed models: sds, correlations, ranges and nuggets."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations, islice

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats, ranks
from ..design.data.columns import pick, sortable
from ..design.design import Design
from ..estimation.prior import df_place
from ..structures.base import Component, Scale
from ..structures.random_terms import triangle
from .averages import Averages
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


class Components:
    """A model's components as a function of φ. Their `parameters` are positions in θ."""

    def __init__(self, design: Design, averages: Averages | None = None) -> None:
        """`averages` stand for the rows, if the design holds only a sample of them."""
        self._given_averages = averages
        self._design = design
        model = design.likelihood.covariance
        self._sd_names, self._shown_z = self._residual_rows()
        self._has_common_correlation = False
        if design.terms["correlation"] and not model.composite:
            alike = model.layout.w[model.layout.multiplicity > 0]
            sizes = model.layout.full_sizes
            self._has_common_correlation = not (
                np.ptp(alike, axis=0).any() or np.ptp(sizes[sizes > 1])
            )

    @cached_property
    def _averages(self) -> Averages:
        zeros = np.zeros(self._design.blocks.count("variance"))
        return self._given_averages or Averages.of(self._design, zeros)

    def _mean_residual_variance(self, coefficients: Floats) -> float:
        if self._given_averages:
            return self._given_averages.residual_near(coefficients)
        model = self._design.likelihood.covariance
        return float(np.exp(coefficients @ model.z + model.offset).mean())

    def _residual_rows(self) -> tuple[list[str], Floats]:
        """The names of the residual standard deviations to show, and their columns z."""
        design = self._design
        z = self._design.likelihood.covariance.z
        family = design.likelihood.family
        if not (family.has_dispersion and family.spread):
            return [], z[:, :0]
        name = family.spread[0]
        if not (columns := design.formulas["variance"].covariates):
            return [name.format("")], z[:, :1]
        keys = [sortable(column_on_rows(design, design.data, name)[0]) for name in columns]
        first = np.unique(ranks(*keys), return_index=True)[1]
        if len(first) > MOST_SHOWN:
            return [name.format(", typical row")], self._averages.z[:, None]
        values = [pick(design.data, c).iloc[design.positions[first]] for c in columns]
        labels = (", ".join(map("{}={}".format, columns, row)) for row in zip(*values, strict=True))
        return [name.format(f" | {label}") for label in labels], z[:, first]

    def _of_random_terms(self, phi: Floats) -> Iterator[Component]:
        design = self._design
        random = self._design.likelihood.covariance.random
        if random is None:
            return
        places = design.blocks.places("random")
        factors = random.factors((design.to_data @ phi)[places])
        for term, factor, (q, place, _) in zip(
            design.encoder.random, factors, random.places, strict=True
        ):
            b = factor @ factor.T
            entries = places[place]
            row = triangle(q)[0]
            sd = np.sqrt(np.diag(b))
            group = term.group_name
            for i, column in enumerate(term.columns):
                yield Component(
                    f"sd({column} | {group})", sd[i], "positive", tuple(entries[row == i])
                )
            for i, j in combinations(range(q), 2):
                name = f"cor({term.columns[i]}, {term.columns[j]} | {group})"
                value = np.clip(b[i, j] / (sd[i] * sd[j]), -1, 1)
                value = np.sign(value) if abs(value) > _PERFECT else value
                yield Component(name, value, "correlation", tuple(entries[(row == i) | (row == j)]))

    def _shares(self, phi: Floats) -> Iterator[Component]:
        """Each grouping factor's share of the variance, averaged over the rows."""
        design = self._design
        model = self._design.likelihood.covariance
        values = design.blocks.split(phi)
        shares: dict[str, float] = {}
        if self._has_common_correlation:
            rho = model.at(values).rho[model.layout.multiplicity > 0][0]
            yield Component(f"icc({':'.join(design.spec.cluster)})", rho, "correlation", ())
        if model.random is None:
            return
        factors = model.random.factors(values["random"])
        for term, square, factor in zip(
            design.encoder.random, self._averages.squares, factors, strict=True
        ):
            variance = float(np.vdot(factor @ factor.T, square))
            shares[term.group_name] = shares.get(term.group_name, 0.0) + variance
        total = sum(shares.values()) + self._mean_residual_variance(values["variance"])
        for group, share in shares.items():
            yield Component(f"icc({group})", share / total, "proportion", ())

    def _in_order(self, phi: Floats) -> Iterator[Component]:
        design = self._design
        structure = self._design.likelihood.covariance.structure
        yield from self._of_random_terms(phi)
        _, power = design.likelihood.family.spread or ("", 1.0)
        sds = np.exp(phi[design.blocks["variance"]] @ self._shown_z * power)
        for name, sd in zip(self._sd_names, sds, strict=True):
            yield Component(name, sd, "positive", ())
        places = design.blocks.places("structure")
        for component in structure.components(phi[places]) if structure else []:
            yield component._replace(parameters=tuple(places[list(component.parameters)]))
        yield from self._shares(phi)
        if (j := df_place(design)) is not None:
            yield Component("df", design.likelihood.df(phi), "positive", (j,))
        for name, j in zip(scale_names(design), design.blocks.places("scale"), strict=True):
            yield Component(name, abs(phi[j]) * design.to_data[j, j], "positive", (j,))

    def __call__(self, phi: Floats) -> list[Component]:
        with np.errstate(all="ignore"):
            return list(self._in_order(phi))

    def value(self, i: int, phi: Floats) -> float:
        """That of the i-th component, without computing the later ones."""
        return float(next(islice(self._in_order(phi), i, None)).value)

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
    if flags[design.blocks["variance"]].any():
        reasons.append(
            f'the dispersion is zero, as under family="{design.likelihood.family.limit}"'
        )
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
