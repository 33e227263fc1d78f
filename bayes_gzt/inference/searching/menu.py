"""The pieces of covariance that some data could support, and the models to start from.

No piece depends on the unit or the origin of a column.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

from .recipes import EFFECTS, EXCHANGEABLE, INTERCEPT, STRUCTURE, TREND, Kind, Recipe, Slot
from .variables import Variable

# The most levels, or visits, that are each given a parameter.
_MOST_LEVELS = 20
# The most visits whose every pair is given one.
_MOST_UNSTRUCTURED = 12
# The most levels of a factor that are given correlated random effects.
_MOST_EFFECTS = 5


class Menu:
    """The pieces that a search may try, and the models that it starts from.

    `choices` has what each slot may hold. `textbook`, `plain` and `others` are whole models. A
    level needs `fewest` clusters for each parameter of its own; `thin` has the factors that lack
    them. Random effects that are `integrated` numerically take longer with each one on a row, so
    then a term has at most one slope.
    """

    def __init__(
        self,
        group: str,
        clusters: int,
        time: Variable | None,
        slopes: list[Variable],
        covariates: list[Variable],
        fewest: int = 0,
        integrated: bool = False,
    ) -> None:
        self._group = group
        self._clusters = clusters
        self._time = time
        self._fewest = fewest
        self._integrated = integrated
        self.thin: list[Variable] = []
        self.choices: dict[Slot, list[str]] = defaultdict(list)
        self.choices[EFFECTS].append("1")
        self.choices[INTERCEPT].append("1")
        self.textbook: list[Recipe] = [{EFFECTS: "1"}]
        self.others: list[Recipe] = [{}, {INTERCEPT: "1"}, {STRUCTURE: EXCHANGEABLE}]
        # These are textbook models too, for a search that must fall back on one.
        self.plain: list[Recipe] = [{}, {STRUCTURE: EXCHANGEABLE}]
        if time:
            self._add_trends(time)
            self._add_serial(time, [x for x in (*slopes, *covariates) if not x.numeric])
        for x in slopes:
            if x.numeric or (x.varies and x.levels <= (2 if integrated else _MOST_EFFECTS)):
                self.choices[Slot("effect", x.text)].append(x.term)
                self.textbook.append({EFFECTS: "1", Slot("effect", x.text): x.term})
            if x.numeric and not time:
                trend = {EFFECTS: "1", Slot("variance", x.text): x.term}
                self.plain += [trend, trend | {Slot("effect", x.text): x.term}]
        for x in (*slopes, *covariates):
            self._add_covariate(x)
        nested = (slot for slot in self.choices if slot.kind == "random")
        self.others += [{EFFECTS: "1", slot: self.choices[slot][0]} for slot in nested]

    def _add_trends(self, time: Variable) -> None:
        t = time.text
        trends = self.choices[TREND]
        if time.numeric:
            trends += [t, *(f"poly({t}, {d})" for d in (2, 3) if time.levels > d + 1)]
            slopes = [t] if self._integrated else [t, f"poly({t}, 2)"]
            self.choices[EFFECTS] += slopes[: max(time.most_in_a_cluster - 2, time.levels > 2)]
            if time.levels > 2:
                self.choices[Slot("pair", f"gap({t})")] += [f"gap({t})", f"poly(gap({t}), 2)"]
                self.choices[Slot("pair", f"avg({t})")].append(f"center(avg({t}))")
        if self._has_levels(time) and (time.levels > 2 or not time.numeric):
            trends.append(time.factor)
        if time.repeats():
            self.choices[Slot("random", t)].append(f"(1 | {self._group}:{t})")

    def _add_serial(self, time: Variable, factors: list[Variable]) -> None:
        """Offer serial structures.

        Where times are tied, those without a nugget need a factor that separates the series.
        """
        t = time.text
        tied = time.repeats()
        series = [x for x in factors if tied and x.varies and not time.repeats(x)]
        within = f", within={series[0].text}" if series else ""
        plain = []
        noisy = []
        further = []
        if time.numeric:
            noisy = [f"exponential({t}, nugget=True)"]
            further = [f"{kind}({t}, nugget=True)" for kind in ("gaussian", "matern")]
            if within:
                further.append(f"exponential({t}, nugget=True{within})")
        if within or not tied:
            steps = f"ar1({time.factor}{within})"
            plain = [f"exponential({t}{within})" if time.numeric else steps]
            if time.numeric and time.levels <= 2 * time.most_in_a_cluster:
                further.append(steps)  # unlike a decay, it can be negative
            if self._has_levels(time) and 2 < time.levels <= self._clusters:
                further += [f"antedependence({t}{within})", f"toeplitz({time.factor}{within})"]
        if (
            not tied
            and self._has_levels(time)
            and time.levels <= min(_MOST_UNSTRUCTURED, self._clusters / 2)
            and time.levels * (time.levels - 1) / 2 <= self._clusters
        ):
            further.append(f"0 + pair({t})")
        self.choices[STRUCTURE] += [*plain, *noisy, *further]

        effects = self.choices[EFFECTS][:2]
        trend = self.choices[TREND][:1]
        shapes = [
            *product(effects, ["", *(plain or noisy)]),
            *product([""], [*plain, *noisy]),
        ]
        self.textbook = [
            {EFFECTS: effect, STRUCTURE: structure, TREND: variance}
            for variance in ("", *trend)
            for effect, structure in shapes
        ]
        self.others += [{STRUCTURE: structure, TREND: "".join(trend)} for structure in further]

    def _has_levels(self, x: Variable, each: int = 1) -> bool:
        """Whether every level can be given so many parameters of its own."""
        enough = x.supported and x.fewest_clusters >= each * self._fewest
        return x.levels <= _MOST_LEVELS and enough

    def _add_covariate(self, x: Variable) -> None:
        name = x.text
        grouping = not x.numeric or x.levels == 2
        if grouping and x.varies and x.repeats():
            self.choices[Slot("random", name)].append(f"(1 | {self._group}:{name})")
            self.choices[Slot("pair", name)].append(f"same({name})")
        if grouping and x.fewest_clusters < self._fewest:
            self.thin.append(x)
        if grouping and not self._has_levels(x):
            return
        two_each = grouping and self._has_levels(x, each=2)
        self.choices[Slot("variance", name)].append(x.term)
        if two_each and self._time and self._time.numeric:
            self.choices[TREND].append(f"{x.term} * {self._time.text}")
        if x.varies and not grouping:
            self.choices[Slot("pair", f"gap({name})")].append(f"gap({name})")
            self.choices[Slot("pair", f"avg({name})")].append(f"center(avg({name}))")
        elif not x.varies:
            self.choices[Slot("pair", name)].append(x.factor if grouping else f"center({name})")
            if two_each and self._time:
                self.choices[Slot("option", "by")].append(f"by={name}")

    def exclude(self, *kinds: Kind) -> None:
        """Offer no piece of these kinds."""
        for slot in [slot for slot in self.choices if slot.kind in kinds]:
            del self.choices[slot]
        for recipes in (self.textbook, self.plain, self.others):
            recipes[:] = [
                {s: text for s, text in r.items() if s.kind not in kinds} for r in recipes
            ]

    def include(self, recipe: Recipe) -> None:
        """Offer the pieces of another model too."""
        for slot, text in recipe.items():
            if text and text not in self.choices[slot]:
                self.choices[slot].append(text)

    def moves(self, kinds: tuple[Kind, ...]) -> Iterator[tuple[Slot, str]]:
        """Each way to fill or empty a slot of these kinds."""
        for slot, texts in self.choices.items():
            if slot.kind in kinds and texts:
                yield from ((slot, text) for text in ("", *texts))
