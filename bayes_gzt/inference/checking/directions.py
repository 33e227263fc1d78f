"""The ways in which a covariance might be wrong, and what to try for each."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats, ranks
from ...design.data.columns import Column, as_levels
from ...design.design import Design
from ...design.language import names
from ...design.language.terms import Term
from .remedies import Arguments, Remedies
from .sample import Sample

# A factor with more levels only groups rows.
MOST_LEVELS = 20
# With more levels than this, a factor's pairs of levels are not tested one by one.
_MOST_VISITS = 8
# Whole numbers may be codes, as of raters, if this share of the pairs are tied.
_OFTEN = 0.05
# A floor under the logarithm of a correlation of zero.
_TINY = 1e-300


class Direction(NamedTuple):
    """One way in which the covariance might be wrong. It is tested by one or several contrasts."""

    column: str
    name: str
    finding: str  # what is true if it is significant, as a clause
    # What the contrasts change: log σ² (c, N), or entries (c, E) of R or of Z B Z'. A direction of
    # the margin has none.
    moves: Literal["variance", "correlation", "random", "margin"]
    contrasts: Callable[[], Floats]
    # Given the strongest contrast and whether its score is positive; the best comes first.
    remedies: Callable[[int, bool], list[Arguments]]
    one_sided: bool = False  # whether only a positive score counts
    between: bool = False  # whether it compares clusters with each other
    urgent: bool = False  # whether it must be put right before the others mean anything
    symptom: bool = False  # whether other faults would cause it too, and so come first


def held_fixed(title: str, change: Floats, advice: str = "") -> Direction:
    """Whether a coefficient should be freed, which would change Σ by `change` (1, E)."""
    finding = f"the value at which {title} is held does not suit the data{advice}"
    return Direction(title, "held fixed", finding, "random", change.copy, lambda *_: [])


def random_slope(
    name: str, code: str, group: Term, remedies: Remedies, contrasts: Callable[[], Floats]
) -> Direction:
    """Whether the slope of a column, which a formula writes as `code`, varies between groups."""
    owner = names.shown(":".join(group))
    return Direction(
        name,
        f"random slope by {owner}",
        f"the slope of {name} varies from one {owner} to another",
        "random",
        contrasts,
        lambda *_: remedies.random(group, code),
        one_sided=True,
    )


class Directions:
    """The directions along the columns of a sample, whose fitted R has entries `rho` (E,)."""

    def __init__(self, design: Design, sample: Sample, rho: Floats, remedies: Remedies) -> None:
        self._design = design
        self._sample = sample
        self._rho = rho
        self._remedies = remedies
        self._a, self._b = sample.pairs
        self._apart = self._a != self._b
        uses = [formula.columns_by_use() for formula in design.formulas.values()]
        self._only_labels = design.usage.labels - {name for use in uses for name in use[1]}

    def __iter__(self) -> Iterator[Direction]:
        if self._apart.any():
            yield from self._overall()
        for name, values in self._sample.columns.items():
            yield from self._along(name, values)

    def _overall(self) -> Iterator[Direction]:
        """The directions that need no column: a common correlation, and a nugget."""
        remedies = self._remedies
        columns = self._sample.columns
        yield Direction(
            ", ".join(self._design.spec.cluster),
            "common correlation",
            "what all the rows of a cluster share is not as the model says",
            "random",
            lambda: np.ones((1, len(self._a))),
            lambda _, up: remedies.shared() if up else remedies.common(),
        )
        if axes := names.columns_in(" ".join(remedies.axes)):
            numeric = all(isinstance(columns.get(name), np.ndarray) for name in axes)
            numeric &= not any(axis.startswith(("C(", "factor(")) for axis in remedies.axes)
            yield Direction(
                ", ".join(axes),
                "nugget",
                "rows have noise of their own, which the structure leaves out",
                "correlation",
                lambda: -self._rho[None],
                lambda *_: remedies.nugget(numeric),
                one_sided=True,
            )

    def _along(self, name: str, values: Column) -> Iterator[Direction]:
        """The directions along one column, as a factor, a number or a time."""
        labels = isinstance(values, pd.Categorical)
        a, b = self._sample.pairs
        if isinstance(values, pd.Categorical):
            x = np.where(values.codes < 0, np.nan, values.codes)
        else:
            x = values
        distinct = np.unique(x[~np.isnan(x)])
        if len(distinct) < 2:
            return
        gaps = np.abs(x[a] - x[b])
        code = names.token(name)
        ties = gaps[self._apart] == 0
        integers = bool((distinct % 1 == 0).all())
        varies = bool((gaps > 0).any())
        tied = bool(ties.any())
        factor = labels or (name in self._only_labels and (tied or not varies))
        factor = factor or (integers and varies and tied and self._names_groups(name, x))
        if factor:
            yield from self._levels(name, values, varies, tied)
        else:
            yield from self._numbers(name, x, varies, len(distinct) > 2)
        if varies and tied and (factor or (integers and ties.mean() > _OFTEN)):
            group = (*self._remedies.cluster, code)
            yield Direction(
                name,
                "shared level",
                f"the correlation of two rows depends on whether they have the same {name}",
                "correlation",
                lambda: (gaps == 0)[None] * 1.0,
                lambda _, up: (
                    self._remedies.pair_term(f"same({code})")
                    + (self._remedies.random(group) if up else [])
                ),
            )
        ordered = not factor or not tied or (isinstance(values, pd.Categorical) and values.ordered)
        if varies and ordered and len(distinct) > 2:
            yield self._serial(name, gaps, labels, tied)

    def _names_groups(self, name: str, x: Floats) -> bool:
        """Whether numbers that the model does not use look like ids: none is in two clusters."""
        known = ~np.isnan(x)
        cluster = self._sample.cluster[known]
        nested = ranks(x[known], cluster).max() == ranks(x[known]).max()
        return bool(nested and np.ptp(cluster) > 1 and name not in self._design.usage.covariates)

    def _serial(self, name: str, gaps: Floats, labels: bool, tied: bool) -> Direction:
        remedies = self._remedies
        code = names.token(name)
        positive = gaps > 0
        steps = not tied and bool((gaps[positive] % 1 == 0).all())

        def contrasts() -> Floats:
            """Decay over the gap between neighbours, and over a typical gap."""
            rows = np.flatnonzero(np.diff(self._a, prepend=-1))
            nearest = np.minimum.reduceat(np.where(positive, gaps, np.inf), rows)
            short = np.median(nearest[np.isfinite(nearest)])
            ranges = np.array([short, 2 * gaps[positive].mean()])
            return np.asarray(np.nan_to_num(np.exp(-gaps / ranges[:, None])))

        def advise(_: int, up: bool) -> list[Arguments]:
            if labels and tied:
                return remedies.pair_term(f"pair({code}, repeats=True)")
            structures = remedies.structure(f"ar1({code})") if steps else []
            if up and not labels:
                structures = remedies.decaying(code, structures)
            few_lags = steps and gaps[positive].max() <= MOST_LEVELS
            lags = remedies.restructured("toeplitz") if few_lags and remedies.axes == [code] else []
            if labels:
                return structures + lags or remedies.unstructured(code)
            bend = remedies.pair_term(f"gap({code})") or remedies.pair_term(f"sqrt(gap({code}))")
            if remedies.covered("correlation", f"gap({code})"):
                return structures
            return structures + bend + lags

        finding = f"the correlation changes with the gap in {name} otherwise than the model says"
        return Direction(name, "serial correlation", finding, "correlation", contrasts, advise)

    def _groups(self) -> dict[Term, Flags]:
        """The clusters and the mean's groups within them, with the pairs that each holds."""
        groups = {}
        random = self._sample.random
        terms = zip(self._design.encoder.random, random.terms if random else (), strict=True)
        for term, loadings in terms:
            if term.part == "mean" and not term.spans:
                groups[term.formula.group] = loadings.group[self._a] == loadings.group[self._b]
        if not any(together.all() for together in groups.values()):
            groups[self._remedies.cluster] = np.ones(len(self._a), bool)
        return groups

    def _numbers(self, name: str, x: Floats, varies: bool, bends: bool) -> Iterator[Direction]:
        """Trends in the variance and the correlation, and random slopes."""
        remedies = self._remedies
        code = names.token(name)
        a, b = self._sample.pairs
        x = np.nan_to_num((x - np.nanmean(x)) / np.nanstd(x))
        yield self._variance(name, code, lambda: x[None], not varies)
        if bends and (code,) in self._design.formulas["variance"].terms:
            yield self._variance(name, code, lambda: x[None] ** 2, not varies)._replace(
                name="curved variance",
                finding=f"the log-variance is not linear in {name}",
                remedies=lambda *_: remedies.variance(f"poly({code}, 2)", instead_of=code),
            )
        if not self._apart.any():
            return
        yield Direction(
            name,
            "correlation",
            f"the correlation changes with {name}",
            "correlation",
            lambda: self._strength((x[a] + x[b])[None]),
            lambda *_: remedies.pair_term(f"avg({code})" if varies else code),
            between=not varies,
        )
        for group, together in self._groups().items():
            if (x[a] != x[b])[together].any():
                yield self._slope(name, x, group, together)

    def _slope(self, name: str, x: Floats, group: Term, together: Flags) -> Direction:
        def contrasts() -> Floats:
            return np.asarray(x[self._a] * x[self._b] * together)[None]

        return random_slope(name, names.token(name), group, self._remedies, contrasts)

    def _strength(self, weights: Floats) -> Floats:
        """Changes (c, E) in R: constant, or with a structure that decays, those of its range."""
        if not self._remedies.axes:
            return weights
        return np.asarray(-weights * self._rho * np.log(np.maximum(np.abs(self._rho), _TINY)))

    def _variance(
        self, name: str, code: str, contrasts: Callable[[], Floats], between: bool
    ) -> Direction:
        finding = f"the variance changes with {name}"
        return Direction(
            name,
            "variance",
            finding,
            "variance",
            contrasts,
            lambda *_: self._remedies.variance(code),
            between=between,
        )

    def _levels(self, name: str, values: Column, varies: bool, tied: bool) -> Iterator[Direction]:
        """Differences in the variance and the correlation between a factor's levels."""
        remedies = self._remedies
        token = names.token(name)
        a, b = self._sample.pairs
        levels = as_levels(values)
        count = len(levels.categories)
        if count > MOST_LEVELS:
            return
        code = token if isinstance(values, pd.Categorical) else f"C({token})"
        indicators = (levels.codes == np.arange(count)[:, None]) * 1.0
        # Of two levels, the second against the first says it all.
        first = int(count == 2)
        contrasted = indicators[first:]
        texts = levels.categories[first:].tolist()
        yield self._variance(name, code, lambda: contrasted, not varies)
        finding = f"the correlation differs between the levels of {name}"
        by_level = partial(Direction, name, "correlation", finding, "correlation")
        if not varies and self._apart.any():
            yield by_level(
                lambda: self._strength(contrasted[:, a]),
                lambda i, _: remedies.by_level(code, f"{token} == {texts[i]!r}"),
                between=True,
            )
        elif varies and tied:
            yield by_level(
                lambda: indicators[:, a] * indicators[:, b],
                lambda *_: remedies.pair_term(f"within({token})"),
            )
        elif varies and 2 < count <= _MOST_VISITS:
            j, k = np.array(list(combinations(range(count), 2))).T
            yield Direction(
                name,
                "unstructured",
                f"some two levels of {name} have a correlation of their own",
                "correlation",
                lambda: (
                    indicators[j][:, a] * indicators[k][:, b]
                    + indicators[k][:, a] * indicators[j][:, b]
                ),
                lambda *_: remedies.unstructured(token),
            )
