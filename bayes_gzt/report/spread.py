"""How widely the response varies about its mean, and how that changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints
from ..drawing.marks import literal
from ..inference.cell_means import averages
from ..inference.dispersion import excess, is_binary
from . import data, svg, words
from .markup import Node
from .study import Study
from .variables import Variable

_MOST_SENTENCES = 3
_MOST_LEVELS = 4
_CURVE = 41
# A peak or a trough between the ends is mentioned if it passes both by this much, in logarithms.
_BULGE = 0.05


def _noun(study: Study) -> str:
    return "standard deviation" if np.isinf(study.likelihood.df(study.inferred.phi)) else "scale"


class _Spread:
    """The whole standard deviation of a row, with its random terms; or a family's dispersion."""

    def __init__(self, study: Study) -> None:
        self._study = study
        family = study.likelihood.family
        named = dict.fromkeys([*study.slopes, *study.design.formulas["variance"].covariates])
        self.columns = sorted(
            (study[name] for name in named), key=lambda column: not study.is_time(column)
        )
        self._power = 0.5
        self._unit = study.unit(study.design.response_name)
        self.subject = f"the {_noun(study)} of {study.response} about its mean"
        if study.likelihood.joint.has_two_scales:
            what = family.dispersion.removeprefix("Log-")
            self._power = 1.0
            self._unit = ""
            what = f"latent {what}" if family.labels else what
            self.subject = f"the {what} of {study.response}"
        if study.design.spec.weights:
            self.subject += ", for a weight of 1,"

    def _logs(self, column: Variable | None, levels: list[int]) -> Callable[[Floats], Floats]:
        typical = {other: other.typical for other in self.columns}
        rows = self._study.rows([typical | ({column: level} if column else {}) for level in levels])
        covariance = self._study.design.encoder.rows(rows).covariance
        model = replace(covariance, offset=np.zeros(rows.size))

        def logs(phi: Floats) -> Floats:
            variances = model.at(self._study.design.blocks.split(phi)).variances()
            return np.asarray(np.log(variances) * self._power)

        return logs

    def _band(self, column: Variable | None, levels: list[int]) -> list[list[float]]:
        """The estimate and limits at each level, and then those of the last over the first."""
        study = self._study
        identity = np.eye(len(levels))
        logs = self._logs(column, levels)
        contrasts = np.vstack([identity, identity[-1] - identity[0]])
        band = study.inferred.band(lambda phi: contrasts @ logs(phi), study.level, study.cov)
        *bands, ratio = np.exp(band).T.tolist()
        values = np.exp(logs(study.inferred.phi))
        return [*(study.as_component(v) or b for v, b in zip(values, bands, strict=True)), ratio]

    def constant(self) -> str:
        estimate = self._study.estimate(self._band(None, [0])[0], self._unit)
        return f"The model takes {self.subject} to be the same in every row: {estimate}."

    def _levels(self, column: Variable) -> tuple[list[int], bool]:
        """The levels to mention, and whether they were picked for being extreme."""
        low, high = column.ends
        ordered = column.numeric or self._study.is_time(column)
        if not ordered and column.count <= _MOST_LEVELS:
            return list(range(column.count)), False
        grid = np.unique(np.linspace(low, high, _CURVE if column.numeric else column.count).round())
        levels = grid.astype(int).tolist()
        logs = self._logs(column, levels)(self._study.inferred.phi)
        least, most = int(logs.argmin()), int(logs.argmax())
        if not ordered:
            return [levels[least], levels[most]], True
        dip = min(logs[[0, -1]]) - logs[least]
        peak = logs[most] - max(logs[[0, -1]])
        if max(dip, peak) > _BULGE:
            return [low, levels[least if dip > peak else most], high], False
        return [low, high], False

    def along(self, column: Variable) -> str:
        study = self._study
        levels, extreme = self._levels(column)
        *bands, ratio = self._band(column, levels)
        clauses = [
            f"{study.estimate(values, self._unit)} at {column.equals(level)}"
            for level, values in zip(levels, bands, strict=True)
        ]
        text = f"{self.subject} is {words.series(clauses)}"
        if extreme:
            text = f"{self.subject} runs from {clauses[0]} to {clauses[1]}"
        if held := [other.equals(other.typical) for other in self.columns if other is not column]:
            text = f"with {words.series(held)}, {text}"
        if extreme or (len(levels) > 2 and not (column.numeric or study.is_time(column))):
            return words.sentence(text)
        doubt = ", so the direction is uncertain" if ratio[1] <= 1 <= ratio[2] else ""
        times = words.estimate(ratio, study.interval, " times the first", 1.0, doubt)
        last = "last" if len(levels) > 2 else "second"
        return f"{words.sentence(text)} The {last} is {times}."


def sentences(study: Study) -> list[str]:
    """A sentence for each of the first few columns that the spread depends on."""
    likelihood = study.likelihood
    if is_binary(likelihood):
        return [
            "For a binary response the mean fixes the variance, so there is no spread to model."
        ]
    if measured := excess(likelihood, study.inferred.phi):
        times = words.number(measured.ratio)
        return [
            "In this model the mean fixes the variance. The squared residuals are "
            f"{times} times that variance, on average."
        ]
    if not study.design.terms["variance"] and likelihood.family.labels:
        return ["The model takes the latent scale to be the same in every row."]
    spread = _Spread(study)
    if not spread.columns:
        return [spread.constant()]
    texts = [spread.along(column) for column in spread.columns[:_MOST_SENTENCES]]
    if others := [words.name(column.name) for column in spread.columns[_MOST_SENTENCES:]]:
        texts.append(f"The model also lets it vary with {words.series(others)}.")
    return texts


def _curves(study: Study, along: Variable, rows: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    margins = study.margins
    cell = np.unique(along.bins[rows], return_inverse=True)[1]
    squares = (margins.standard * margins.sd)[rows] ** 2
    mean, se = study.with_errors(squares, cell, rows)
    observed = np.sqrt(mean)
    factor = np.exp(se / mean)  # two errors of log sd
    reach = np.array([observed - observed / factor, observed * factor - observed])
    fitted = np.sqrt(averages(margins.sd[rows] ** 2, cell))
    return averages(along.coordinates[along.place[rows]], cell), observed, reach, fitted


def section(study: Study) -> Node:
    """The fitted standard deviation beside the observed one."""
    along = data.axis(study) or next(iter(_Spread(study).columns), None)
    if along is None or is_binary(study.likelihood):
        return None
    titles, by_panel = zip(*data.panels(study, along), strict=True)
    curves = [_curves(study, along, rows) for rows in by_panel]
    noun = _noun(study)
    top = max(np.nanmax([seen, seen + reach[1], fitted]) for _, seen, reach, fitted in curves)
    unit = study.unit(study.design.response_name)

    def draw(i: int, ax: Axes) -> None:
        svg.observed_and_fitted(ax, *curves[i])
        svg.label_axis(ax, along, study.titled(along.name))
        ax.set(ylim=(0, 1.05 * top), ylabel=literal(noun + words.bracketed(unit)))

    total = ", between and within clusters together" if study.design.terms["random"] else ""
    caption = (
        f"The {noun} of {study.response} about its fitted mean{total}. If the "
        "model suits the data, the line passes through nearly all the bars. If the dots rise or "
        "fall and the line does not, try another variance formula."
    )
    if noun == "scale":
        caption += " With t errors, outlying clusters count for less in the dots, as in the fit."
    about = f"The {noun} against {along.name}"
    drawn = [svg.panel(partial(draw, i), about, title) for i, title in enumerate(titles)]
    return svg.figure(drawn, caption, [("dot", "observed ± 2 standard errors"), ("line", "fitted")])
