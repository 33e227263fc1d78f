"""How widely the response varies about its mean, and how that changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints
from ..drawing.marks import literal
from ..inference.cells import averages, with_errors
from ..inference.dispersion import excess, is_binary
from . import data, svg, words
from .markup import Node
from .study import Study
from .variables import Variable

_MOST_SENTENCES, _MOST_LEVELS, _CURVE = 3, 4, 41
# A peak or a trough between the ends is mentioned if it passes both by this much, in logarithms.
_BULGE = 0.05


def _noun(study: Study) -> str:
    return "standard deviation" if np.isinf(study.likelihood.df(study.inferred.phi)) else "scale"


class _Spread:
    """The whole standard deviation of a row, with its random terms; or a family's dispersion."""

    def __init__(self, study: Study) -> None:
        self._study, family = study, study.likelihood.family
        found = dict.fromkeys([*study.slopes, *study.design.formulas["variance"].covariates])
        self.columns = sorted((study[name] for name in found), key=lambda v: not study.is_time(v))
        self._power, self._unit = 0.5, study.unit(study.design.response_name)
        self.subject = f"the {_noun(study)} of {study.response} about its mean"
        if study.likelihood.joint.has_two_scales:
            what = family.dispersion.removeprefix("Log-")
            self._power, self._unit = 1.0, ""
            self.subject = f"the {'latent ' * bool(family.labels)}{what} of {study.response}"
        self.subject += ", for a weight of 1," * bool(study.design.spec.weights)

    def _logs(self, one: Variable | None, levels: list[int]) -> Callable[[Floats], Floats]:
        typical = {other: other.typical for other in self.columns}
        rows = self._study.rows([typical | ({one: level} if one else {}) for level in levels])
        covariance = self._study.design.encoder.rows(rows).covariance
        model = replace(covariance, offset=np.zeros(rows.size))

        def logs(phi: Floats) -> Floats:
            variances = model.at(self._study.design.blocks.split(phi)).variances()
            return np.asarray(np.log(variances) * self._power)

        return logs

    def _band(self, one: Variable | None, levels: list[int]) -> list[list[float]]:
        """At each level, and last, the ratio of the last to the first."""
        study, unit = self._study, np.eye(len(levels))
        logs, contrasts = self._logs(one, levels), np.vstack([unit, unit[-1] - unit[0]])
        band = study.inferred.band(lambda phi: contrasts @ logs(phi), study.level, study.cov)
        return list(np.exp(band).T.tolist())

    def constant(self) -> str:
        found = self._study.estimate(self._band(None, [0])[0], self._unit)
        return f"The model takes {self.subject} to be the same in every row: {found}."

    def _levels(self, one: Variable) -> tuple[list[int], bool]:
        """Those to mention, and whether they were picked for being extreme."""
        low, high = one.ends
        ordered = one.numeric or self._study.is_time(one)
        if not ordered and one.count <= _MOST_LEVELS:
            return list(range(one.count)), False
        grid = np.unique(np.linspace(low, high, _CURVE if one.numeric else one.count).round())
        levels = grid.astype(int).tolist()
        logs = self._logs(one, levels)(self._study.inferred.phi)
        least, most = int(logs.argmin()), int(logs.argmax())
        if not ordered:
            return [levels[least], levels[most]], True
        dip, peak = min(logs[[0, -1]]) - logs[least], logs[most] - max(logs[[0, -1]])
        inside = [levels[least if dip > peak else most]] * bool(max(dip, peak) > _BULGE)
        return [low, *inside, high], False

    def along(self, one: Variable) -> str:
        study, (levels, extreme) = self._study, self._levels(one)
        *each, ratio = self._band(one, levels)
        clauses = [
            f"{study.estimate(values, self._unit)} at {one.equals(level)}"
            for level, values in zip(levels, each, strict=True)
        ]
        text = f"{self.subject} is {words.series(clauses)}"
        if extreme:
            text = f"{self.subject} runs from {clauses[0]} to {clauses[1]}"
        if held := [other.equals(other.typical) for other in self.columns if other is not one]:
            text = f"with {words.series(held)}, {text}"
        if extreme or (len(levels) > 2 and not (one.numeric or study.is_time(one))):
            return words.sentence(text)
        centre, span = words.cells(ratio, 1.0)
        doubt = ", so the direction is uncertain" * (ratio[1] <= 1 <= ratio[2])
        span = f" ({study.interval} {span}{doubt})" * bool(span)
        last = "last" if len(levels) > 2 else "second"
        return f"{words.sentence(text)} The {last} is {centre} times the first{span}."


def sentences(study: Study) -> list[str]:
    """One for each of the first few columns that the spread depends on."""
    likelihood = study.likelihood
    if is_binary(likelihood):
        return [
            "For a binary response the mean fixes the variance, so there is no spread to model."
        ]
    if not likelihood.family.has_dispersion:
        times = words.number(excess(likelihood, study.inferred.phi)[0])
        return [
            "In this model the mean fixes the variance. The squared residuals are "
            f"{times} times that variance, on average."
        ]
    if not study.design.terms["variance"] and likelihood.family.labels:
        return ["The model takes the latent scale to be the same in every row."]
    spread = _Spread(study)
    if not spread.columns:
        return [spread.constant()]
    found = [spread.along(one) for one in spread.columns[:_MOST_SENTENCES]]
    if rest := [words.name(one.name) for one in spread.columns[_MOST_SENTENCES:]]:
        found.append(f"The model also lets it vary with {words.series(rest)}.")
    return found


def _curves(study: Study, along: Variable, rows: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    margins, cell = study.margins, np.unique(along.bins[rows], return_inverse=True)[1]
    squares = (margins.standard * margins.sd)[rows] ** 2
    mean, se = with_errors(squares, cell, study.likelihood.layout.cluster[rows])
    observed, factor = np.sqrt(mean), np.exp(se / mean)  # two errors of log sd
    reach = np.array([observed - observed / factor, observed * factor - observed])
    fitted = np.sqrt(averages(margins.sd[rows] ** 2, cell))
    return averages(along.at[along.place[rows]], cell), observed, reach, fitted


def section(study: Study) -> Node:
    """The fitted standard deviation beside the observed one."""
    along = data.axis(study) or next(iter(_Spread(study).columns), None)
    if along is None or is_binary(study.likelihood):
        return None
    titles, each = zip(*data.panels(study, along), strict=True)
    curves, noun = [_curves(study, along, rows) for rows in each], _noun(study)
    top = max(np.nanmax([seen, seen + reach[1], fitted]) for _, seen, reach, fitted in curves)
    unit = study.unit(study.design.response_name)

    def draw(i: int, ax: Axes) -> None:
        svg.observed_and_fitted(ax, *curves[i])
        svg.label_axis(ax, along, study.titled(along.name))
        ax.set(ylim=(0, 1.05 * top), ylabel=literal(noun + f" ({unit[1:]})" * bool(unit)))

    caption = (
        f"The {noun} of {study.response} about its fitted mean"
        f"{', between and within clusters together' * bool(study.design.terms['random'])}. If the "
        "model suits the data, the line passes through nearly all the bars. If the dots rise or "
        "fall and the line does not, try another variance formula."
    )
    if noun == "scale":
        caption += " With t errors, outlying clusters count for less in the dots, as in the fit."
    about = f"The {noun} against {along.name}"
    drawn = [svg.panel(partial(draw, i), about, title) for i, title in enumerate(titles)]
    return svg.figure(drawn, caption, [("dot", "observed ± 2 standard errors"), ("line", "fitted")])
