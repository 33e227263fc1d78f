"""Whether the model suits the data: tests or a predictive check, simulated data, and residuals."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..bayes.sampled import Sampled
from ..core.arrays import Floats, Ints
from ..drawing import checks as drawing
from ..drawing.marks import literal
from ..inference.checking.run import SIGNIFICANCE
from ..inference.dispersion import is_binary
from . import correlation, svg, words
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
_FEATURES = (
    "Features of the standardized residuals, in the real data and in {} sets simulated from the "
    "posterior. A feature outside its range is one that the model fails to reproduce. The check is "
    "lenient, since the model was fitted to these data."
)
_OF_SPREAD = "variance|dispersion|spread"
# Sets of simulated data: those in a picture, and the limits on those in a posterior's check.
_DRAWN = 40
_FEWEST_SETS = 200
_MOST_SETS = 400
_MOST_VALUES = 2_000_000
_BINS = 24
# The share of simulations that a feature's range holds.
_RANGE = 0.99
# A discrete feature often equals a limit of its range, up to rounding.
_TIE = 1e-9
# The share of values at each end that the histogram folds into its outer bins.
_TAIL = 0.002


def simulated(study: Study) -> Floats:
    """Responses (sets, rows) for the sample, recorded as the data were."""
    likelihood = study.sample.likelihood
    rng = np.random.default_rng(0)
    if isinstance(study.inferred, Sampled):
        count = int(np.clip(_MOST_VALUES // len(likelihood.y), _FEWEST_SETS, _MOST_SETS))
        draws = np.vstack(
            [likelihood.draw(p, rng) for p in rng.choice(study.inferred.working, count)]
        )
    else:
        draws = likelihood.draw(study.inferred.phi, rng, _DRAWN)
    return likelihood.family.recorded(draws, likelihood.y, likelihood.known)[0]


def _correlation(a: Ints, b: Ints, e: Floats) -> float:
    return float(2 * (e[a] @ e[b]) / (e[a] @ e[a] + e[b] @ e[b]))


def _measures(study: Study) -> dict[str, Callable[[Floats], float]]:
    """The features to check, by name, as functions of the sample's standardized residuals."""
    measures: dict[str, Callable[[Floats], float]] = {}
    time = study.time
    if not is_binary(study.likelihood):
        measures["overall spread"] = lambda e: np.sqrt(np.mean(e**2))
        measures["largest residual"] = lambda e: np.abs(e).max()
        if time:
            late = time.place[study.sample.rows] > time.typical
            name = f"spread above {time.equals(time.typical)}, relative to the rest"
            if 0 < late.mean() < 1:
                measures[name] = lambda e: np.sqrt(np.mean(e[late] ** 2) / np.mean(e[~late] ** 2))
    if "hurdle" in study.likelihood.family.options and not is_binary(study.likelihood):
        at_zero = -(study.margins.mean / study.margins.sd)[study.sample.rows]
        measures["share of zeros"] = lambda e: np.isclose(e, at_zero, _TIE, 0).mean()
    if not study.sample.pair_count:
        return measures
    measures["correlation within clusters"] = partial(_correlation, *study.sample.pairs())
    sets = correlation.by_gap(study, time) if time and time.varies else None
    if sets and sets.place.any():
        shorter = sets.place < (sets.place.max() + 1) // 2
        nearest, near, far = (
            partial(_correlation, sets.a[chosen], sets.b[chosen])
            for chosen in (sets.place == 0, shorter, ~shorter)
        )
        measures[f"correlation {sets.phrases[0]}"] = nearest
        name = "fall in correlation from the shorter gaps to the longer"
        measures[name] = lambda e: near(e) - far(e)
    return measures


def figure(study: Study, draws: Floats) -> Node:
    """The distribution of the response; for a binary one, of each cluster's share of events."""
    likelihood = study.sample.likelihood
    name = study.design.response_name
    values = np.vstack([likelihood.y, draws[:_DRAWN]])
    label = study.titled(name)
    noun = "rows"
    if is_binary(likelihood):
        values = np.array([likelihood.layout.by_cluster(y) for y in values])
        label = f"events in one {study.clusters}"
        noun = "clusters"
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    low = min(low, np.quantile(values[0], _TAIL))
    high = max(high, np.quantile(values[0], 1 - _TAIL))
    edges = np.linspace(low, high, _BINS + 1)
    if (values % 1 == 0).all() or low == high:
        width = np.ceil((high - low + 1) / _BINS)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    shares = np.array([np.histogram(y.clip(low, high), edges)[0] for y in values]) / values.shape[1]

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
    )
    if not study.sample.has_every_cluster:
        caption += " It uses a sample of the clusters."
    keys = [("dot", "observed"), ("line", "simulated")]
    return svg.figure([svg.panel(draw, f"The distribution of {label}")], caption, keys)


class Checks:
    """The `verdict` on the covariance: a fit's tests, or a posterior's predictive check."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.faults: list[str] = []  # the names of the tests or the features that failed
        self._details: Node = None
        self.stated: list[str] = []  # what the verdict shares with a note of the summary
        try:
            self._draws = simulated(study)
            self._reason = ""
        except ValueError as error:
            self._reason = str(error)
        self.verdict = self._predictive() if isinstance(study.inferred, Sampled) else self._test()

    @property
    def faults_in_spread(self) -> bool:
        """Whether the model misses something in the spread of the rows."""
        return any(re.search(_OF_SPREAD, name) for name in self.faults)

    @property
    def faults_in_correlation(self) -> bool:
        """Whether it misses something in how the rows move together."""
        return any(not re.search(f"{_OF_SPREAD}|zero|largest", name) for name in self.faults)

    def _test(self) -> str:
        """Make the tests of `Fit.check`, and return their verdict."""
        check = self._study.check
        if isinstance(check, str):
            self.stated = [f"The covariance was not checked. {check}"]
            return self.stated[0]
        head, *faults = check.advice.splitlines()
        self.faults = check.table["direction"][check.table["adjusted"] < SIGNIFICANCE].tolist()
        self.stated = [head]
        if not faults:
            return head
        self._details = [tag("p", head), tag("ul", (tag("li", fault) for fault in faults))]
        without_remedy = faults[0].rpartition(" Try ")[0] or faults[0]
        return f"{head} {without_remedy}"

    def _predictive(self) -> str:
        """Make the posterior predictive check, and return its verdict."""
        if self._reason:
            return f"The covariance was not checked. {self._reason}"
        study = self._study
        measures = _measures(study)
        if not measures:
            return "The covariance was not checked: the data have no feature to check it by."
        rows = study.sample.rows
        margins = study.margins
        responses = np.vstack([study.sample.likelihood.y, self._draws])
        e = (responses / margins.trials[rows] - margins.mean[rows]) / margins.sd[rows]
        ranges = []
        for name, measure in measures.items():
            observed, *others = map(measure, e)
            lower, upper = np.nanquantile(others, [0.5 - _RANGE / 2, 0.5 + _RANGE / 2])
            ranges.append([observed, lower, upper])
            if not lower - _TIE <= observed <= upper + _TIE:
                self.faults.append(name)
        texts = [[words.signed(value, "z.2f") for value in row] for row in ranges]
        lines = [
            [words.capital(name), seen, f"{low} to {high}", "no" if name in self.faults else "yes"]
            for name, (seen, low, high) in zip(measures, texts, strict=True)
        ]
        header = ["Feature", "Observed", f"{_RANGE:.0%} of simulations", "Inside"]
        self._details = [note(_FEATURES.format(len(self._draws))), table(header, lines)]
        if self.faults:
            features = "; ".join(f"the {name}" for name in self.faults)
            return (
                f"Data simulated from the posterior seldom match the real data in {features}. The "
                "model may not fit, and the intervals may mislead."
            )
        return (
            "Data simulated from the posterior resemble the real data in every feature checked "
            f"({len(measures)} in all)."
        )

    def _residuals(self) -> Node:
        study = self._study
        binary = is_binary(study.likelihood)  # its other plots would show little but noise
        drawn = [
            svg.panel(partial(drawing.draw, study.inferred, kind), f"Residual check: {kind}")
            for kind in drawing.KINDS[: 1 if binary else None]
        ]
        if binary:
            return svg.figure(drawn, _OF_EVENTS)
        extra = " A response known only to lie in an interval has a residual drawn within it."
        return svg.figure(drawn, _RESIDUALS if study.exact else _RESIDUALS + extra)

    def section(self) -> Node:
        """The verdict in full, simulated data, and residuals."""
        return [
            self._details or tag("p", self.verdict),
            note(f"Simulated data cannot be shown. {self._reason}")
            if self._reason
            else figure(self._study, self._draws),
            attempt(self._residuals, "The residuals"),
        ]
