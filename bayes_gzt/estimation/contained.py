"""The models that a model contains, each as a set of *restrictions* on its coefficients."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats
from ..likelihood.likelihood import Likelihood
from ..structures.random_terms import triangle
from .subspace import Subspace

type Piece = Literal["variance", "pairs", "nugget", "decay", "structure", "random"]
# The numbers of some restrictions. The model itself has none.
type Restricted = frozenset[int]

# With more restrictions than this the models number hundreds, so those of random terms are merged.
_MOST_RESTRICTIONS = 7


class Restriction(NamedTuple):
    """What takes one piece out of the covariance."""

    piece: Piece
    theta: Floats  # in the data's units; NaN for the coefficients that it leaves free

    @property
    def holds(self) -> Flags:
        """Which coefficients it holds."""
        return ~np.isnan(self.theta)


def _of_structure(likelihood: Likelihood) -> list[Restriction]:
    structure = likelihood.covariance.structure
    if structure is None:
        return []
    parameters = structure.parameters
    off = np.array([np.nan if p.off is None else p.off for p in parameters])
    nuggets = np.array([p.term.startswith("logit_nugget") for p in parameters])
    values: dict[Piece, Floats] = {"structure": off}
    if nuggets.any():
        values["nugget"] = np.where(nuggets, off, np.nan)
        # With an endless range, a structure with a nugget is a random intercept.
        values["decay"] = np.where(nuggets, np.nan, [p.limits[1] for p in parameters])
    join = likelihood.blocks.join
    return [Restriction(piece, join({"structure": psi}, np.nan)) for piece, psi in values.items()]


def _of_random_terms(likelihood: Likelihood, room: int) -> list[Restriction]:
    """Each term and each slope; or if there is no `room` for so many, several at once."""
    terms: list[list[int]] = []
    each_slope: list[list[int]] = []
    all_slopes: list[list[int]] = []
    for q, places in likelihood.random_places:
        rows, columns = triangle(q)
        terms.append(places.tolist())
        each_slope += [places[(rows == j) | (columns == j)].tolist() for j in range(1, q)]
        all_slopes += [places[rows > 0].tolist()] if q > 1 else []
    everything = likelihood.blocks.places("random").tolist()
    choices = (terms + each_slope, terms + all_slopes)
    chosen = next((c for c in choices if len(c) <= room), [everything, everything[1:]])
    positions = np.arange(likelihood.size)
    return [Restriction("random", np.where(np.isin(positions, p), 0.0, np.nan)) for p in chosen]


def restrictions(
    likelihood: Likelihood, subspace: Subspace, variance_slopes: Flags
) -> list[Restriction]:
    """The restrictions that hold a free coefficient, each once.

    `variance_slopes` marks the terms that a constant variance would lack.
    """
    join = likelihood.blocks.join
    constant = np.where(variance_slopes, 0, np.nan)
    candidates = [Restriction("variance", join({"variance": constant}, np.nan))]
    if likelihood.covariance.regress:
        candidates.append(Restriction("pairs", join({"correlation": 0.0}, np.nan)))
    candidates += _of_structure(likelihood)
    if likelihood.random:
        taken = sum(bool(r.holds.any()) and r.piece != "decay" for r in candidates)
        candidates += _of_random_terms(likelihood, _MOST_RESTRICTIONS - taken)
    on_free = (r._replace(theta=np.where(subspace.free, r.theta, np.nan)) for r in candidates)
    distinct = {r.theta.tobytes(): r for r in on_free if r.holds.any()}
    return list(distinct.values())


@dataclass(frozen=True)
class Contained:
    """The models within one, and which of them lies next below which."""

    whole: Subspace
    restrictions: list[Restriction]
    multimodal: bool  # whether the structure alone often gives several maxima

    def pieces(self, model: Restricted) -> set[Piece]:
        """The kinds of piece that a model still has."""
        gone = {self.restrictions[i].piece for i in model}
        left = {r.piece for i, r in enumerate(self.restrictions) if i not in model}
        return left - ({"nugget", "decay"} if "decay" in gone else {"decay"})

    def has_rivals(self, model: Restricted) -> bool:
        """Whether a structure or a random term competes with another piece, or with itself."""
        pieces = self.pieces(model)
        return (len(pieces) > 1 and pieces != {"variance", "pairs"}) or self.is_multimodal(model)

    def is_multimodal(self, model: Restricted) -> bool:
        """Whether a model still has a structure that often gives several maxima."""
        return self.multimodal and "structure" in self.pieces(model)

    def subspace(self, model: Restricted) -> Subspace:
        """The coefficients that a model leaves free."""
        theta = np.full(len(self.whole.held), np.nan)
        # Taking the structure out overrides an endless range.
        for i in sorted(model, key=lambda i: self.restrictions[i].piece == "structure"):
            theta = np.where(self.restrictions[i].holds, self.restrictions[i].theta, theta)
        return self.whole.also(theta) if model else self.whole

    def _implied(self, outer: int) -> Restricted:
        """A restriction with those that lie within it, as a slope does in its term."""
        holds = self.restrictions[outer].holds
        return frozenset(i for i, r in enumerate(self.restrictions) if holds[r.holds].all())

    def _exists(self, model: Restricted) -> bool:
        """An endless range needs its nugget, and beside other correlations it repeats them."""
        gone = {self.restrictions[i].piece for i in model}
        if "decay" not in gone or "structure" in gone:
            return True
        return "nugget" not in gone and not self.pieces(model) & {"random", "pairs"}

    def below(self, model: Restricted) -> list[Restricted]:
        """The largest models within one."""
        others = (i for i in range(len(self.restrictions)) if i not in model)
        smaller = list(dict.fromkeys(model | self._implied(i) for i in others))
        smaller = list(filter(self._exists, smaller))
        return [inner for inner in smaller if not any(other < inner for other in smaller)]
