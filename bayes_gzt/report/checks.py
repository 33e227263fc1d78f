"""Whether the model suits the data: tests or a predictive check, simulated data, and residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..bayes.sampled import Sampled
from ..core.arrays import Floats, Ints
from ..drawing import checks as drawing
from ..drawing.marks import literal
from ..inference.checking import run as checking
from ..inference.dispersion import is_binary
from . import pair_sets, svg, words
from .markup import Node, attempt, note, table, tag
from .study import Study

_RESIDUALS = (
    "In “Mean” and “Spread”, the orange line should stay near the grey one; a curve or a slope is "
    "something that the formulas miss. In the other two the dots should follow the grey line; dots "
    "that bend away at its ends are outliers, or heavier tails than the model allows."
)


_OF_EVENTS = (
    "Residuals against the fitted probability. The orange line, their mean in bins, should stay "
    "near the grey one; a curve is something that the mean formula misses."
)
# Simulated sets of data: for a picture, and for a posterior's check, fewer if they are large.
_DRAWN, _FEWEST, _MOST, _MOST_VALUES = 40, 200, 400, 2_000_000
_BINS, _RANGE = 24, 0.99


class Feature(NamedTuple):
    """Something about the data, and its central range among simulated data."""

    name: str
    observed: float
    lower: float
    upper: float

    @property
    def outside(self) -> bool:
        """Whether the model seldom gives such a value."""
        return not self.lower - 1e-9 <= self.observed <= self.upper + 1e-9


def simulated(study: Study) -> Floats:
    """Responses (sets, rows) for the sample, recorded as the data were."""
    likelihood, rng = study.sample.likelihood, np.random.default_rng(0)
    if isinstance(study.inferred, Sampled):
        count = int(np.clip(_MOST_VALUES // len(likelihood.y), _FEWEST, _MOST))
        draws = np.vstack(
            [likelihood.draw(p, rng) for p in rng.choice(study.inferred.working, count)]
        )
    else:
        draws = likelihood.draw(study.inferred.phi, rng, _DRAWN)
    return likelihood.family.recorded(draws, likelihood.y, likelihood.known)[0]


def _correlation(a: Ints, b: Ints, e: Floats) -> float:
    return float(2 * (e[a] @ e[b]) / (e[a] @ e[a] + e[b] @ e[b]))


def _measures(study: Study) -> dict[str, Callable[[Floats], float]]:
    """Functions of the sample's standardized residuals."""
    found: dict[str, Callable[[Floats], float]] = {}
    time, rows = study.time, study.sample.rows
    if not is_binary(study.likelihood):
        found["overall spread"] = lambda e: np.sqrt(np.mean(e**2))
        found["largest residual"] = lambda e: np.abs(e).max()
        if time and 0 < (late := time.place[rows] > time.typical).mean() < 1:
            name = f"spread above {time.equals(time.typical)}, relative to the rest"
            found[name] = lambda e: np.sqrt(np.mean(e[late] ** 2) / np.mean(e[~late] ** 2))
    if not study.sample.pair_count:
        return found
    found["correlation within clusters"] = partial(_correlation, *study.sample.pairs())
    if time and time.varies and (sets := pair_sets.by_gap(study, time)).place.any():
        halves = sets.place < (sets.place.max() + 1) // 2
        nearest, near, far = (
            partial(_correlation, sets.a[chosen], sets.b[chosen])
            for chosen in (sets.place == 0, halves, ~halves)
        )
        found[f"correlation {sets.phrases[0]}"] = nearest
        found["fall in correlation from the shorter gaps to the longer"] = lambda e: (
            near(e) - far(e)
        )
    return found


def features(study: Study, draws: Floats) -> list[Feature]:
    """A posterior predictive check of the covariance."""
    rows, margins = study.sample.rows, study.margins
    both = np.vstack([study.sample.likelihood.y, draws])
    e, found = (both / margins.trials[rows] - margins.mean[rows]) / margins.sd[rows], []
    for name, measure in _measures(study).items():
        values = np.array([measure(one) for one in e])
        lower, upper = np.nanquantile(values[1:], [0.5 - _RANGE / 2, 0.5 + _RANGE / 2])
        found.append(Feature(name, values[0], lower, upper))
    return found


def feature_table(found: list[Feature], count: int) -> Node:
    """Each feature, observed and simulated."""
    rows = []
    for one in found:
        numbers = words.cells([one.observed, one.lower, one.upper])
        rows.append([words.capital(one.name), *numbers, "no" if one.outside else "yes"])
    text = (
        f"Features of the standardized residuals, in the real data and in {count} sets simulated "
        "from the posterior. A feature outside its range is one that the model fails to reproduce. "
        "The check is lenient, since the model was fitted to these data."
    )
    return [
        note(text),
        table(["Feature", "Observed", f"{_RANGE:.0%} of simulations", "Inside"], rows),
    ]


def figure(study: Study, draws: Floats) -> Node:
    """The distribution of the response; for a binary one, of each cluster's share of events."""
    likelihood, name = study.sample.likelihood, study.design.response_name
    values, label, noun = np.vstack([likelihood.y, draws[:_DRAWN]]), study.titled(name), "rows"
    if is_binary(likelihood):
        values = np.array([likelihood.layout.by_cluster(one) for one in values])
        label, noun = f"events in one {study.clusters}", "clusters"
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    low, high = min(low, np.quantile(values[0], 0.002)), max(high, np.quantile(values[0], 0.998))
    edges = np.linspace(low, high, _BINS + 1)
    if (values % 1 == 0).all() or low == high:
        width = np.ceil((high - low + 1) / _BINS)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    shares = (
        np.array([np.histogram(one.clip(low, high), edges)[0] for one in values]) / values.shape[1]
    )

    def draw(ax: Axes) -> None:
        x = (edges[1:] + edges[:-1]) / 2
        lines = np.column_stack([shares[1:], np.full(len(shares) - 1, np.nan)]).ravel()
        places = np.tile(np.append(x, np.nan), len(shares) - 1)
        ax.plot(places, lines, color=svg.FITTED, alpha=0.35, linewidth=0.6)
        ax.plot(x, shares[0], "o-", color=svg.OBSERVED, markersize=3)
        ax.set(xlabel=literal(label), ylabel=f"share of {noun}", ylim=(0, None))

    source = "posterior" if isinstance(study.inferred, Sampled) else "fitted model"
    caption = (
        f"The real data among {len(values) - 1} sets simulated from the {source}. If the model "
        "suits the data, the real line could pass for one of the others."
    ) + " It uses a sample of the clusters." * (not study.sample.whole)
    keys = [("dot", "observed"), ("line", "simulated")]
    return svg.figure([svg.panel(draw, f"The distribution of {label}")], caption, keys)


class Checks:
    """A fit has the tests of `check`, and a posterior a predictive check."""

    def __init__(self, study: Study) -> None:
        self._study, self.failed = study, False
        self._details: Node = None
        self.stated: list[str] = []  # what the verdict shares with a note of the summary
        try:
            self._draws, self._reason = simulated(study), ""
        except ValueError as error:
            self._reason = str(error)
        if isinstance(study.inferred, Sampled):
            self.verdict = self._predictive()
        elif isinstance(found := checking.attempt(study.inferred), str):
            self.verdict = f"The covariance was not checked. {found}"
            self.stated = [self.verdict]
        else:
            head, *rest = found.advice.splitlines()
            self.failed, self.stated = not found.ok, [head]
            self.verdict = " ".join(
                [head, *(line.rpartition(" Try ")[0] or line for line in rest[:1])]
            )
            self._details = [
                tag("p", head),
                tag("ul", (tag("li", line) for line in rest)) if rest else None,
            ]

    def _predictive(self) -> str:
        """Make the posterior predictive check, and return its verdict."""
        if self._reason:
            return f"The covariance was not checked. {self._reason}"
        checked = features(self._study, self._draws)
        if not checked:
            return "The covariance was not checked: the data have no feature to check it by."
        self._details = feature_table(checked, len(self._draws))
        if outside := [f"the {feature.name}" for feature in checked if feature.outside]:
            self.failed = True
            return (
                "Data simulated from the posterior seldom match the real data in "
                f"{'; '.join(outside)}. The model may not fit, and the intervals may mislead."
            )
        return (
            "Data simulated from the posterior resemble the real data in every feature checked "
            f"({len(checked)} of the spread and the correlation)."
        )

    def _residuals(self) -> Node:
        study = self._study
        binary = is_binary(study.likelihood)  # its other plots would show little but noise
        drawn = [
            svg.panel(partial(drawing.draw, study.inferred, kind), f"Residual check: {kind}")
            for kind in drawing.KINDS[: 1 if binary else None]
        ]
        extra = " A response known only to lie in an interval has a residual drawn within it."
        return svg.figure(drawn, _OF_EVENTS if binary else _RESIDUALS + extra * (not study.exact))

    def section(self) -> Node:
        """The verdict in full, simulated data, and residuals."""
        return [
            self._details or tag("p", self.verdict),
            note(f"Simulated data cannot be shown. {self._reason}")
            if self._reason
            else figure(self._study, self._draws),
            attempt(self._residuals, "The residuals"),
        ]
