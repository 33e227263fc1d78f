"""Whether the model suits the data."""

from functools import partial

from ..bayes.sampled import Sampled
from ..drawing import checks as drawing
from ..inference.checking import run as checking
from ..inference.dispersion import is_binary
from . import predictive, svg
from .markup import Node, attempt, note, tag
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


class Checks:
    """A fit has the tests of `check`, and a posterior a predictive check."""

    def __init__(self, study: Study) -> None:
        self._study, self.failed = study, False
        self._details: Node = None
        self.stated: list[str] = []  # what the verdict shares with a note of the summary
        try:
            self._draws, self._reason = predictive.simulated(study), ""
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
        if self._reason:
            return f"The covariance was not checked. {self._reason}"
        found = predictive.features(self._study, self._draws)
        self.failed = any(one.outside for one in found)
        self._details = predictive.feature_table(found, len(self._draws)) if found else None
        return predictive.verdict(found)

    def _residuals(self) -> Node:
        study = self._study
        binary = is_binary(study.likelihood)  # its other plots would show little but noise
        drawn = [
            svg.panel(partial(drawing.draw, study.inferred, kind), f"Residual check: {kind}")
            for kind in drawing.KINDS[: 1 if binary else None]
        ]
        exact = study.likelihood.family.exact(study.likelihood.y, study.likelihood.known).all()
        extra = " A response known only to lie in an interval has a residual drawn within it."
        return svg.figure(drawn, _OF_EVENTS if binary else _RESIDUALS + extra * (not exact))

    def section(self) -> Node:
        """The verdict in full, simulated data, and residuals."""
        return [
            self._details or tag("p", self.verdict),
            note(f"Simulated data cannot be shown. {self._reason}")
            if self._reason
            else predictive.figure(self._study, self._draws),
            attempt(self._residuals, "The residuals"),
        ]
