"""The components that can have a prior: their names, their classes, and their places in a chart."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Block
from ..design.coefficients import Key
from ..design.design import Design
from ..families.zeros import ExtraZeros
from ..inference.components import Components, scale_names
from ..runtime.errors import listed
from ..structures.random_terms import triangle
from .source import SCALES

# A weight below this share of its column's root mean square is rounding error.
_ROUNDING = 1e-9


class Quantity(NamedTuple):
    """A component, or all the correlations of a random term."""

    names: tuple[str, ...]  # its own; the first is the one that is shown
    classes: tuple[str, ...]  # the narrowest first
    part: Block
    places: tuple[int, ...]  # in x; none for a weighted sum, whose place depends on the others
    scale: str = ""  # one of `SCALES`, which takes it to x
    weights: Floats | None = None  # (k,), if x is a weighted sum of θ

    def key_in(self, given: Mapping[Key, object]) -> Key | None:
        """The most specific of some keys that stands for it."""
        return next((key for key in self.keys if key in given), None)

    @property
    def keys(self) -> list[Key]:
        """All the keys that stand for it, the most specific first."""
        return [key for name in self.names + self.classes for key in ((self.part, name), name)]

    def is_named_by(self, key: Key) -> bool:
        """Whether a key is its own, and not that of a class."""
        return (key if isinstance(key, str) else key[1]) in self.names


def _of_random_terms(design: Design) -> Iterator[Quantity]:
    for term, (q, places) in zip(
        design.encoder.random, design.likelihood.random_places, strict=True
    ):
        diagonal = np.equal(*triangle(q))
        for column, j in zip(term.columns, places[diagonal].tolist(), strict=True):
            yield Quantity((term.named("sd", column),), ("sd",), "random", (j,))
        if q > 1:
            name = term.named("cor", ", ".join(term.columns))
            of_group = term.named("cor", "").replace("( | ", "(", 1)
            yield Quantity((name,), (of_group, "cor"), "random", tuple(places[~diagonal].tolist()))


def _of_structure(design: Design) -> Iterator[Quantity]:
    structure = design.likelihood.covariance.structure
    if structure is None:
        return
    components = structure.components(structure.starts()[0])
    for i, term in enumerate(design.terms["structure"]):
        scale, _, name = term.partition("_")
        if scale in SCALES:
            shown = [component.name for component in components if component.parameters == (i,)]
            kind = re.split(r"\W", name)[0]
            place = design.blocks["structure"].start + i
            yield Quantity((name, *shown), (kind,), "structure", (place,), scale)


def _of_residuals(design: Design) -> Iterator[Quantity]:
    """The class stands for each group's value if they can all differ, and else the typical one."""
    family = design.likelihood.family
    block = design.blocks["variance"]
    ordinary = design.likelihood.ordinary[block]
    if not (family.has_dispersion and family.spread and ordinary.any()):
        return
    pattern, power = family.spread
    kind, scale = ("dispersion", "log") if power == 1 else ("sigma", "twice_log")

    def quantity(label: str, z: Floats, in_class: bool) -> Quantity:
        weights = np.zeros(design.blocks.size)
        weights[block] = z @ design.to_working[block, block]
        classes = (kind,) if in_class else ()
        return Quantity((pattern.format(label),), classes, "variance", (), scale, weights)

    labels, columns = Components(design).residual_rows()
    free = bool(np.linalg.matrix_rank(columns[ordinary], _ROUNDING) == len(labels))
    for label, z in zip(labels, columns.T, strict=True):
        yield quantity(label, z, free)
    if not free and len(labels) > 1:
        yield quantity(", typical row", design.likelihood.covariance.z.mean(1), True)


def quantities_of(design: Design) -> list[Quantity]:
    """All but the degrees of freedom, which are the whole of their part."""
    quantities = [*_of_random_terms(design), *_of_residuals(design), *_of_structure(design)]
    for name, j in zip(scale_names(design), design.blocks.places("scale").tolist(), strict=True):
        quantities.append(Quantity((name,), (), "scale", (j,)))
    family = design.likelihood.family
    if isinstance(family, ExtraZeros) and design.terms["zero"] == ["Intercept"]:
        name = "share(zeros)" if family.hurdle else "share(extra zeros)"
        quantities.append(Quantity((name,), (), "zero", (design.blocks["zero"].start,), "logit"))
    return quantities


class Sums:
    """The matrix of a `Chart`, as weighted sums take the places of coefficients one by one."""

    def __init__(self, design: Design, taken: set[int]) -> None:
        """No sum may have the places that are `taken`, nor those of shared coefficients."""
        self.matrix = np.eye(design.blocks.size)
        self._places: list[int] = []
        self._sizes = np.linalg.norm(design.to_working, axis=0)
        self._open = design.likelihood.ordinary.copy()
        self._open[list(taken)] = False

    def place(self, weights: Floats) -> int | None:
        """Give a sum its place; None if it follows from the places that are taken."""
        weights = np.where(np.abs(weights) > _ROUNDING * self._sizes, weights, 0.0)
        weights[np.abs(weights - 1) < _ROUNDING] = 1.0
        in_x = np.linalg.solve(self.matrix.T, weights)
        candidates = np.flatnonzero(self._open & (np.abs(in_x) > _ROUNDING * self._sizes))
        if not len(candidates):
            return None
        j = int(candidates[0])
        self.matrix[j] = weights
        self._open[j] = False
        self._places.append(j)
        return j

    @property
    def places(self) -> tuple[int, ...]:
        """Those of the sums; none if each of them is a coefficient."""
        return () if np.array_equal(self.matrix, np.eye(len(self.matrix))) else tuple(self._places)


def refuse_unknown(design: Design, key: str, quantities: list[Quantity]) -> None:
    """Explain a key that looks like a component or a class, but stands for nothing here."""
    kind = re.split(r"\W", key)[0]
    classes = dict.fromkeys(name for quantity in quantities for name in quantity.classes)
    if kind == "icc":
        reason = "it follows from the other components. Give those their priors"
    elif kind == "rho" and "partial" in classes:
        reason = (
            "the correlations at different lags constrain each other. Give the partial "
            'autocorrelations a prior, under the key "partial" or, for one lag, "partial(2)"'
        )
    elif kind == "cor" and "cor" in classes and key in Components(design).names:
        reason = 'the correlations of a term constrain each other. Write {"cor": gzt.LKJ(2)}'
    elif kind in ("sd", "cor", "sigma", "dispersion", "rho", "range", "nugget") or (
        key.startswith(("scale(", "share("))
    ):
        names = [*classes, *(quantity.names[0] for quantity in quantities)]
        reason = "this model has no such component"
        if names:
            reason += f". Besides its coefficients it has {listed(dict.fromkeys(names), 20)}"
    else:
        return
    raise ValueError(f"{key!r} cannot have a prior: {reason}.")
