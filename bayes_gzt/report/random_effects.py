"""How the groups of each random term differ: in words, and each group's own value in a picture."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ..bayes.sampled import Sampled
from ..core import subsample
from ..core.arrays import Floats, Ints
from ..design.language import names
from ..design.parts.random_terms import RandomDesign
from ..drawing.marks import literal
from ..inference import effects
from ..inference.cell_means import averages
from ..inference.components import share_name
from ..inference.known_groups import Conditional
from ..inference.marginal.inputs import mixed_terms
from ..runtime.errors import tail_of
from . import svg, terms, words, zeros
from .markup import Node, note
from .measure import Measure
from .study import Study

HEADING = "Random effects"

_MOST_SENTENCES = 5
_MOST_PANELS = 6
# The groups that a panel names, and the most that it draws.
_MOST_NAMED = 30
_MOST_DRAWN = 150
_MOST_PAIRS = 200_000
# Within so many sds of a typical group lie 95% of them.
_MIDDLE = float(special.ndtri(0.975))


class Values(NamedTuple):
    """One quantity of every group of a factor."""

    quantity: str
    factor: str
    labels: list[str]
    band: Floats  # (3, groups): the prediction and its limits
    typical: float


def _spread_of(study: Study) -> tuple[str, float]:
    """The name of what the variance formula gives, and the power of exp(τ) that it is."""
    if study.likelihood.joint.has_two_scales:
        return study.likelihood.family.dispersion.removeprefix("Log-"), 1.0
    gaussian = np.isinf(study.likelihood.df(study.inferred.phi))
    return f"residual {'standard deviation' if gaussian else 'scale'}", 0.5


def _correlation_name(study: Study) -> str:
    return f"{'latent' if study.likelihood.joint.has_two_scales else 'residual'} correlation"


class RandomEffects:
    """The random terms of a fit; of a posterior, with the parameters at their mean."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._terms = study.design.encoder.random
        self._reach = -special.ndtri(tail_of(study.level))

    @property
    def are_plain(self) -> bool:
        """Whether all are in the mean and within clusters, so that their sds say enough."""
        return all(term.part == "mean" and not term.spans for term in self._terms)

    def _label(self, term: RandomDesign, row: int) -> str:
        columns = (self._study[name] for name in names.columns_in(" ".join(term.formula.group)))
        return ", ".join(column.label(column.place[row]) for column in columns)

    def _on_rows(self, part: str, effects: Floats) -> tuple[Ints, Floats]:
        """Given the effects (Q, N): rows, with their log-spread or the correlation of a pair."""
        likelihood = self._study.likelihood
        assert likelihood.mixed_terms
        at = likelihood.moments(self._study.inferred.phi)
        covariance = likelihood.mixed_terms.given(at, {}, effects).at.covariance
        if part == "variance":
            logs = covariance.log_variance - likelihood.covariance.offset
            return np.arange(len(logs)), logs * _spread_of(self._study)[1]
        a, b = subsample.pairs_by_lag(likelihood.layout.cluster, _MOST_PAIRS)
        return a, covariance.between(a, b)

    def _own(self, term: RandomDesign, place: int) -> Values:
        """Each group's spread or correlation. `place` is the effect's among the mixed ones."""
        study = self._study
        mixed = Conditional.for_modes(study.likelihood, study.inferred.phi).mixed
        assert mixed
        every_row = np.arange(len(study.likelihood.y))[None]
        modes = mixed.effects(mixed.centre, every_row)[..., 0]
        codes = study.groupings[term.group_name]
        first = np.unique(codes, return_index=True)[1]
        margin = np.zeros_like(modes)
        margin[place] = self._reach * np.sqrt(mixed.covariance(first[None])[codes, place, place])
        band = []
        for side in (0, -1, 1):
            rows, values = self._on_rows(term.part, modes + side * margin)
            present, group = np.unique(codes[rows], return_inverse=True)
            band.append(averages(values, group))
        typical = self._on_rows(term.part, 0 * modes)[1].mean()
        labels = [self._label(term, row) for row in first[present]]
        factor = terms.grouping(term.formula.group)
        limits = np.vstack([band[0], np.sort(band[1:], axis=0)])
        if term.part == "correlation":
            return Values(_correlation_name(study), factor, labels, limits, typical)
        return Values(_spread_of(study)[0], factor, labels, np.exp(limits), np.exp(typical))

    @cached_property
    def own_values(self) -> dict[RandomDesign, Values]:
        """Those of the terms of the variance and the correlation that are one intercept."""
        own = {}
        place = 0
        for term in mixed_terms(self._study.design):
            if term.part in ("variance", "correlation") and term.columns == ["Intercept"]:
                own[term] = self._own(term, place)
            place += len(term.columns)
        return own

    def _all_values(self) -> Iterator[Values]:
        yield from self.own_values.values()
        table = effects.predicted(self._study.design, self._study.inferred.phi)
        for term in self._terms:
            suffix = "" if term.part == "mean" else f" in {term.part}"
            for column in () if term in self.own_values else term.columns:
                rows = table.xs((term.group_name, column + suffix), level=("factor", "term"))
                margins = np.outer([0, -1, 1], self._reach * rows["sd"])
                band = rows["estimate"].to_numpy() + margins
                name = _effect_name(column) + (suffix and f" of the {term.part} formula")
                labels = list(map(words.label, rows.index))
                yield Values(name, terms.grouping(term.formula.group), labels, band, 0.0)

    def _scale(self, term: RandomDesign) -> str:
        """Where a term's effects add, to follow "On"; empty for the response's own scale."""
        study = self._study
        link = study.likelihood.link
        if term.part == "mean":
            on_response = link.identity or term not in mixed_terms(study.design)
            return "" if on_response else f"the {link.name} scale"
        return {
            "zero": f"the log-odds of {zeros.event(study)}",
            "variance": f"the {study.likelihood.family.dispersion.lower()}",
            "correlation": "the entries of the correlation matrix's logarithm",
        }[term.part]

    def _consequence(self, term: RandomDesign, sd: float) -> str:
        """What a lone random intercept means for the groups, on a scale that a reader knows."""
        study = self._study
        if values := self.own_values.get(term):
            unit = study.unit(study.design.response_name) * (_spread_of(study)[1] < 1)
            ends = values.band[0].argsort()[[0, -1]]
            low, high = (
                f"{text}{unit * (term.part == 'variance')} ({values.factor} {values.labels[end]})"
                for text, end in zip(words.column(values.band[0, ends], 2), ends, strict=True)
            )
            return f"So each has its own {values.quantity}, predicted from {low} to {high}."
        what = f"odds of {zeros.event(study)}"
        ratios = np.exp(_MIDDLE * sd * np.array([-1, 1]))
        if term.part == "mean":
            measure = Measure.of(study)
            if not (measure.ratio and (self._scale(term) or study.likelihood.link.identity)):
                return ""
            what = measure.name
            ratios = measure.scale.limits(*np.log(ratios))
        low, high = (words.number(ratio, 2) for ratio in ratios)
        return f"So 95% of them have {low} to {high} times a typical one's {what}."

    def _sentence(self, term: RandomDesign) -> str:
        study = self._study
        scale = self._scale(term)
        sds = {column: study.component(term.named("sd", column)) for column in term.columns}
        unit = "" if scale else study.unit(study.design.response_name)
        clauses = [
            f"{study.estimate(sd, unit * (column == 'Intercept'))} in the {_effect_name(column)}"
            for column, sd in sds.items()
        ]
        count = study.groupings[term.group_name].max() + 1
        lead = f"On {scale}, the" if scale else "The"
        texts = [
            f"{lead} {count:,} levels of {terms.grouping(term.formula.group)} differ with a "
            f"standard deviation of {words.series(clauses)}."
        ]
        alone = (
            sum(t.group_name == term.group_name and t.part == term.part for t in self._terms) == 1
        )
        if alone and term.columns == ["Intercept"] and sds["Intercept"][0] > 0:
            texts.append(self._consequence(term, sds["Intercept"][0]))
        share = share_name(study.design, term)
        if alone and study.likelihood.spans and share:
            percent = study.estimate([100 * value for value in study.component(share)], "%")
            texts.append(f"That is {percent} of the {'latent ' * ('latent' in share)}variance.")
        return " ".join(filter(None, texts))

    def sentences(self) -> list[str]:
        """One for each of the first few terms."""
        texts = list(map(self._sentence, self._terms[:_MOST_SENTENCES]))
        if len(self._terms) > _MOST_SENTENCES:
            texts.append("The other random terms are among the coefficients.")
        return texts

    def section(self) -> Node:
        """A panel for each effect, with its groups in order."""
        if not self._terms:
            return None
        study = self._study
        every = list(self._all_values())
        drawn = [
            svg.panel(
                partial(_draw, values),
                f"The {values.quantity} of each {values.factor}",
                f"Each {values.factor}",
            )
            for values in every[:_MOST_PANELS]
        ]
        where = "posterior means" if isinstance(study.inferred, Sampled) else "estimates"
        caption = (
            f"The prediction for each group, with its {100 * study.level:g}% interval; the grey "
            "line is a typical group. Predictions are drawn towards it, the more so the less data "
            f"a group has. The model's parameters are held at their {where}."
        )
        if any(len(values.labels) > _MOST_DRAWN for values in every):
            caption += f" Of many groups, {_MOST_DRAWN} are shown, evenly spaced in rank."
        more = note(f"These are {len(drawn)} of {len(every)}; effects() gives them all.")
        return [svg.figure(drawn, caption), more if len(drawn) < len(every) else None]


def _effect_name(column: str) -> str:
    return "intercept" if column == "Intercept" else f"effect of {words.name(column)}"


def _draw(values: Values, ax: Axes) -> None:
    count = len(values.labels)
    ranks = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
    shown = values.band[0].argsort(kind="stable")[ranks]
    estimate, lower, upper = values.band[:, shown]
    named = count <= _MOST_NAMED
    ax.axhline(values.typical, color=svg.FAINT, linewidth=0.8)
    ax.vlines(ranks + 1, lower, upper, color=svg.OBSERVED, linewidth=1, alpha=0.8 if named else 0.3)
    ax.plot(ranks + 1, estimate, "o", color=svg.OBSERVED, markersize=4 if named else 1.5)
    ax.set(xlabel=literal(values.factor if named else "rank"), ylabel=literal(values.quantity))
    if named:
        svg.label_every_place(ax, ranks + 1, [values.labels[i] for i in shown])
