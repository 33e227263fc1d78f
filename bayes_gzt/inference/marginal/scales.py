"""From the linear predictor to the response: through the link, and any function of the response."""

from typing import NamedTuple, get_args

import numpy as np
from scipy import special

from ...core.arrays import Floats
from ...design.design import Design
from ...design.language import names
from ...families.links import Link
from ...runtime.errors import choose
from .inputs import ScaleName as ScaleName
from .inputs import groups_differ
from .monotone import Function, slope_if_straight
from .transform import Transform, transform_of

ENDLESS = np.array([-np.inf, np.inf])


class Scale(NamedTuple):
    """A monotone function of the linear predictor."""

    value: Function
    slope: Function
    label: str = ""  # what its values are
    note: str = ""
    sign: float = 1.0  # −1 if it decreases

    def limits(self, lower: Floats, upper: Floats) -> Floats:
        """The ends (2, ...) of intervals on this scale, in order."""
        return np.sort(self.value(np.array([lower, upper])), axis=0)


SAME = Scale(lambda eta: eta, np.ones_like)


def zeros_argument(design: Design) -> str:
    """The argument that gave the model its formula for zeros; empty if it has none."""
    if "zero" not in design.formulas:
        return ""
    return "hurdle=" if design.spec.hurdle else "zero="


def main_part(design: Design) -> str:
    """What the mean formula describes, if another formula has the zeros; otherwise empty."""
    if not zeros_argument(design):
        return ""
    return "count part" if design.likelihood.family.discrete else "non-zero part"


def qualifier(design: Design, name: ScaleName, population: bool) -> str:
    """Which means are shown, in a few words; empty if the model has only one kind."""
    words = [main_part(design) if name == "link" else ""]
    if groups_differ(design, name):
        words.append("population average" if population else "typical group")
    return ", ".join(filter(None, words))


def effects_fact(design: Design, name: ScaleName, population: bool) -> str:
    """What became of the random effects; empty if it makes no difference."""
    if not groups_differ(design, name):
        return ""
    if not population:
        return "zero; population=True averages over them"
    before = f", before the {design.likelihood.link.name} is taken" if name == "link" else ""
    return f"averaged over new groups{before}"


def _link_scale(design: Design) -> Scale:
    link = design.likelihood.link
    label = design.response_name
    note = ""
    if part := main_part(design):
        note = (
            f"These are means of the {part} alone, and leave out {zeros_argument(design)}. Those "
            f'of {label}, zeros included, are on the scale "response".'
        )
    return SAME._replace(label=label if link.identity else f"{link.name}({label})", note=note)


def _response_note(design: Design) -> str:
    link = design.likelihood.link
    scores = design.likelihood.family.level_values
    if zeros_argument(design):
        return "Means include the zeros. Each formula was averaged on the scale of its own link."
    note = "" if link.identity else f"Means were averaged on the {link.name} scale."
    if len(scores):
        listed = ", ".join(f"{score:g}" for score in scores)
        note += f" They are expected scores; the levels count as {listed}."
    return note


def scale_of(design: Design, name: ScaleName, linked: bool = True) -> Scale:
    """The scale on which means are shown, from their links or, unless `linked`, from themselves."""
    if choose("scale", name, get_args(ScaleName.__value__)) == "link":
        return _link_scale(design)
    link = design.likelihood.link
    label = design.response_name + (" per trial" if design.spec.trials else "")
    written = SAME._replace(label=label, note=_response_note(design))
    if linked and not link.identity:
        written = written._replace(
            value=link.inverse, slope=lambda eta: np.asarray(link.slope(link.inverse(eta)))
        )
    if transform := transform_of(design):
        return _undone(written, transform)
    if link.identity and not names.column_of(design.formulas["mean"].response or ""):
        return written._replace(note=f"These are means of {label} as it is written.")
    return written


def _undone(written: Scale, transform: Transform) -> Scale:
    """The scale of the quantity inside a response, given that of the response as written."""
    function = transform.function
    note = written.note
    least = -np.inf
    if not function.straight:
        note += (
            f" These are means of {written.label}, transformed back; they are not arithmetic means."
        )
        # The 1 in log(1 + y) is there to admit zeros, and not negative values.
        least = 0.0 if transform.fitted.min() >= 0 else least
    return Scale(
        lambda eta: np.maximum(function.inverse(written.value(eta)), least),
        lambda eta: function.inverse_slope(written.value(eta)) * written.slope(eta),
        transform.name,
        note.strip(),
        function.sign,
    )


def _ratios(rate: float, label: str) -> Scale:
    return Scale(
        lambda x: np.exp(rate * x), lambda x: rate * np.exp(rate * x), label, sign=np.sign(rate)
    )


def _ratios_through(link: Link, transform: Transform) -> Scale | None:
    """Ratios, if the quantity's logarithm is a line in η; odds ratios, if its log-odds are."""
    function = transform.function
    fitted = transform.fitted
    with np.errstate(all="ignore"):
        factors = np.geomspace(0.01, 100, 9)
        eta = link.forward(function(factors * fitted[np.abs(fitted).argmax()]))
        if rate := slope_if_straight(eta, np.log(factors)):
            return _ratios(rate, "Ratio")
        # A proportion is a share of its range, which for a percentage is 0 to 100.
        low, high = np.sort(function.inverse(link.inverse(ENDLESS)))
        shares = np.linspace(0.1, 0.9, 9)
        eta = link.forward(function(low + shares * (high - low)))
        if rate := slope_if_straight(eta, special.logit(shares)):
            return _ratios(rate, "Odds ratio")
    return None


def ratio_scale(design: Design, name: ScaleName = "link") -> Scale:
    """What turns a difference of linear predictors into a "Ratio" or "Odds ratio", its label.

    They are ratios of means on the scale "response". On the scale "link", a log or logit link
    gives those of the response as it is written.
    """
    link = design.likelihood.link
    label = {"log": "Ratio", "logit": "Odds ratio"}.get(link.name)
    transform = None if label and name == "link" else transform_of(design)
    if transform is None and label:
        return _ratios(1.0, label)
    scale = _ratios_through(link, transform) if transform else None
    if scale:
        return scale
    if transform and label:
        raise ValueError(
            f"With the response {design.response_name}, a difference on the {link.name} scale is "
            f'no ratio of {transform.name}. Take differences, or use the scale "link" for ratios '
            "of the response as it is written."
        )
    raise ValueError(
        "Ratios need a log or logit link, or a response such as log(y), with nothing added to y. "
        "With this model, take differences."
    )
