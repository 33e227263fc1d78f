"""A named structure on a layout, with parameters of its own for each level of `by=`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Floats
from ..core.layout import Layout
from ..core.parameters import Block, Parameter, Values
from .base import Component, Correlations, Separation, Structure

# The columns of `Layout.separation`. LEVEL counts the levels of `by=` from 1, and is 0 for a pair
# that the structure leaves uncorrelated.
DISTANCE, EARLIER, LEVEL = range(3)


@dataclass(frozen=True)
class Named:
    """R = R0(ψ). Without `by=` there is one level, whose suffix is empty."""

    text: str  # as the formula has it
    levels: tuple[Structure, ...]
    suffixes: tuple[str, ...]

    def _by_level(self) -> Iterator[tuple[Structure, str, slice]]:
        end = 0
        for structure, suffix in zip(self.levels, self.suffixes, strict=True):
            begin, end = end, end + len(structure.parameters)
            yield structure, suffix, slice(begin, end)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters of all the levels, each named with its level."""
        return [
            parameter._replace(
                term=parameter.term + suffix,
                meanings=(
                    parameter.meanings[0] + _for_level(suffix),
                    parameter.meanings[1] + _for_level(suffix),
                ),
            )
            for structure, suffix, _ in self._by_level()
            for parameter in structure.parameters
        ]

    @property
    def sizes(self) -> dict[Block, int]:
        return {"structure": len(self.parameters)}

    def correlate(self, psi: Floats, separation: Floats) -> tuple[Floats, Floats]:
        """ρ (pairs,) and ∂ρ/∂ψ (pairs, parameters), for rows of `Layout.separation`."""
        rho, slopes = np.zeros(len(separation)), np.zeros((len(separation), len(psi)))
        for level, (structure, _, place) in enumerate(self._by_level(), 1):
            (chosen,) = (separation[:, LEVEL] == level).nonzero()
            pairs = Separation(separation[chosen, DISTANCE], separation[chosen, EARLIER])
            rho[chosen], slopes[chosen, place] = structure.correlate(psi[place], pairs)
        return rho, slopes

    def at(self, layout: Layout, values: Values) -> Correlations:
        rho, slopes = self.correlate(values["structure"], layout.separation)
        return Correlations(
            rho, lambda gradient: {"structure": gradient @ slopes}, lambda: {"structure": slopes}
        )

    def components(self, psi: Floats) -> list[Component]:
        """The parameters as users know them."""
        return [
            component._replace(
                name=component.name + suffix,
                parameters=tuple(place.start + i for i in component.parameters),
            )
            for structure, suffix, place in self._by_level()
            for component in structure.components(psi[place])
        ]

    def starts(self) -> Floats:
        """Values of ψ (starts, parameters), from the best of which a search begins."""
        by_level = [structure.starts() for structure in self.levels]
        count = max(map(len, by_level))
        return np.hstack([starts + starts[-1:] * (count - len(starts)) for starts in by_level])

    @property
    def multimodal(self) -> bool:
        """Whether a fit climbs from every start."""
        return any(structure.multimodal for structure in self.levels)

    def starts_by_level(self) -> Iterator[tuple[slice, list[float]]]:
        """Each start of each level alone, with the place in ψ of that level's parameters."""
        for structure, _, place in self._by_level():
            for start in structure.starts():
                yield place, start

    def strong_start(self) -> Floats:
        """A ψ with correlations near 1 in every level."""
        return np.concatenate([structure.strong_start() for structure in self.levels])


def _for_level(suffix: str) -> str:
    return f" for {suffix[1:-1]}" if suffix else ""
