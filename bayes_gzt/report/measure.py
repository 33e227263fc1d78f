"""What a difference in the linear predictor is, in words: of means, of odds, or on the link."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ..inference.dispersion import is_binary
from ..inference.marginal import scales
from ..inference.marginal.mean_functions import ratio_scale
from ..inference.marginal.scales import SAME, Scale, ScaleName
from . import words
from .study import Study


def outcome(study: Study) -> str:
    """The response, or for a binary one, its event."""
    if not is_binary(study.likelihood):
        return study.response
    event = study.likelihood.family.event
    return words.name(event) if event else f"{study.response} = 1"


def _which_rows(study: Study, scale: ScaleName) -> str:
    """With a formula for zeros, which responses a mean on this scale is of."""
    if "zero" not in study.design.formulas:
        return ""
    if scale == "response":
        return " (zeros included)"
    if not study.design.spec.hurdle:
        return " (without the extra zeros)"
    return " (before the hurdle)" if study.likelihood.family.discrete else " (where not zero)"


def mean_name(study: Study, scale: ScaleName = "link") -> str:
    """Such as "mean of y" or "probability of sick = yes". The link is applied to that of "link"."""
    if is_binary(study.likelihood):
        return f"probability of {outcome(study)}"
    if study.design.spec.trials:
        return f"probability of {study.response} in one trial{_which_rows(study, scale)}"
    if study.likelihood.family.labels:
        return f"mean score of {study.response}"
    # With one degree of freedom or fewer, t errors have no mean.
    centre = "mean" if study.likelihood.df(study.inferred.phi) > 1 else "median"
    return f"{centre} of {study.response}{_which_rows(study, scale)}"


def _odds(study: Study, scale: ScaleName) -> str:
    if study.likelihood.family.labels:
        return f"the odds of a higher level of {study.response} are"
    if is_binary(study.likelihood) or study.design.spec.trials:
        return f"the odds of {outcome(study)}{_which_rows(study, scale)} are"
    return f"the odds, mean/(1 − mean), of {study.response}{_which_rows(study, scale)} are"


class Measure(NamedTuple):
    """Whether comparisons are differences, ratios or odds ratios, and of what."""

    subject: str  # with its verb, as in "the mean of y is"
    scale: Scale
    kind: str  # "Difference", "Ratio" or "Odds ratio"
    unit: str = ""

    @classmethod
    def of(cls, study: Study) -> Self:
        """Ratios where the link or the response is a logarithm, and otherwise differences."""
        try:
            ratios = cls.of_ratios(study)
        except ValueError:
            return cls.on_link(study)
        written_as_logit = study.likelihood.link.identity and ratios.kind == "Odds ratio"
        return cls.on_link(study) if written_as_logit else ratios

    @classmethod
    def of_ratios(cls, study: Study, scale: ScaleName = "link") -> Self:
        """Ratios or odds ratios of the means on a scale. It raises if the model has none."""
        # Beside a formula for zeros, the subject says which mean it is that the link acts on.
        ratio = (scales.ratio_scale if "zero" in study.design.formulas else ratio_scale)(
            study.design
        )
        link = study.likelihood.link
        if link.name == "logit":
            return cls(_odds(study, scale), ratio, "Odds ratio")
        if not link.identity:
            return cls(f"the {mean_name(study, scale)} is", ratio, "Ratio")
        inside = words.name(scales.scale_of(study.design, "response").label)
        if ratio.label == "Odds ratio":
            return cls(f"the odds of {inside} are", ratio, "Odds ratio")
        return cls(f"the geometric mean of {inside} is", ratio, "Ratio")

    @classmethod
    def on_link(cls, study: Study) -> Self:
        """Differences in the linear predictor."""
        family = study.likelihood.family
        link = study.likelihood.link
        named = family.labels or "zero" in study.design.formulas
        if not (named or family.follows_predictor(link)):
            return cls(f"the linear predictor of {study.response} is", SAME, "Difference")
        if link.identity:
            unit = study.unit(study.design.response_name)
            return cls(f"the {mean_name(study)} is", SAME, "Difference", unit)
        if study.likelihood.family.labels:
            return cls(f"the latent location of {study.response} is", SAME, "Difference")
        return cls(f"the {link.name} of the {mean_name(study)} is", SAME, "Difference")

    @classmethod
    def on_response(cls, study: Study, label: str) -> Self:
        """Differences between means that were taken back to the scale of the column `label`."""
        what = mean_name(study, "response")
        if not study.design.spec.trials and label != study.design.response_name:
            geometric = study.likelihood.link.identity and cls.of(study).ratio
            what = what.replace(study.response, words.name(label))
            what = f"{'geometric' if geometric else 'back-transformed'} {what}"
        return cls(f"the {what} is", SAME, "Difference", study.unit(label))

    @property
    def name(self) -> str:
        """The subject without its article and its verb."""
        return self.subject.removeprefix("the ").rpartition(" ")[0]

    @property
    def title(self) -> str:
        """The kind with its unit, to head a column or an axis."""
        return self.kind + words.bracketed(self.unit)

    @property
    def ratio(self) -> bool:
        """Whether comparisons multiply."""
        return self.scale is not SAME

    @property
    def null(self) -> float:
        """The value for no difference."""
        return float(self.ratio)

    def phrase(self, values: Sequence[float], interval: str, test: str = "") -> str:
        """What follows the subject, as in "2.1 mm higher (95% CI 0.4 to 3.8)", with any `test`."""
        estimate, lower, upper = values
        if not upper > lower and estimate == self.null:
            return "the same (as the model is built)"
        if self.ratio:
            centre, low, high = words.numbers(estimate, lower, upper, 1.0)
            text = f"{centre} times as high"
            span = f"{low} to {high}"
        else:
            centre, low, high = (t.lstrip("−") for t in words.numbers(estimate, lower, upper))
            text = f"{centre}{self.unit} {'lower' if estimate < 0 else 'higher'}"
            span = f"{high} to {low}" if upper < 0 else f"{low} to {high}"
            span = f"{low} lower to {high} higher" if lower <= 0 <= upper else span
        if not upper > lower:
            return f"{text} (held fixed)"
        doubt = ", so the direction is uncertain" if lower <= self.null <= upper else ""
        return f"{text} ({interval} {span}{doubt}{test})"
