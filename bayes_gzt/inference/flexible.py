"""The shrunk terms that `Model.flexible` adds to a model's variance and correlation."""

from collections.abc import Sequence

import pandas as pd

from ..design.design import Design, rebuilt
from ..design.language import names
from ..design.language.smooth import EmptyTermError
from ..design.language.terms import SHARED_WORDS
from ..design.spec import Part
from .searching import variables
from .searching.variables import Variable


def _level(variable: Variable) -> str:
    """A covariate as a term without units."""
    return f"scale({variable.text})" if variable.numeric else variable.factor


def _of_rows(axis: Variable) -> list[str]:
    return [f"s({axis.text})" if axis.numeric else axis.factor]


def _of_pairs(axis: Variable) -> list[str]:
    if not axis.varies:
        return _of_rows(axis)
    if axis.numeric:
        return [f"s(gap({axis.text}))", f"s(avg({axis.text}))"]
    return [f"pair({axis.text}, repeats=True)" if axis.repeats() else f"pair({axis.text})"]


def _has_common_correlation(design: Design) -> bool:
    """Whether some term can already correlate all of a cluster's rows alike."""
    structure = design.likelihood.covariance.structure
    exchangeable = structure and structure.levels[0].reads == "nothing"
    random = any(term.part == "mean" and not term.spans for term in design.encoder.random)
    return bool(design.formulas["correlation"].intercept or random or exchangeable)


def _candidates(
    design: Design, axes: list[Variable], others: list[Variable]
) -> list[tuple[Part, str]]:
    """What to shrink in each part: a curve along each axis, and the other covariates together."""
    terms: dict[Part, list[str]] = {}
    if design.likelihood.family.has_dispersion:
        terms["variance"] = [term for axis in axes for term in _of_rows(axis)]
        terms["variance"].append(" + ".join(map(_level, others)))
    if design.likelihood.layout.sizes.max() > 1:
        together = [_level(variable) for variable in others if not variable.varies]
        has_groups = any(not (v.numeric or v.varies) for v in others)
        if not (has_groups or _has_common_correlation(design)):
            together.insert(0, "1")
        if design.spec.visits is None:  # a missed visit has no value of these
            together += [f"same({v.text})" for v in others if v.varies and not v.numeric]
        terms["correlation"] = [term for axis in axes for term in _of_pairs(axis)]
        terms["correlation"].append(" + ".join(together))
    return [(part, term) for part, of_part in terms.items() for term in of_part if term]


def _is_smoothed(design: Design, part: Part, term: str) -> bool:
    """Whether the part has this curve already."""
    curves = (shared.along for shared in design.formulas[part].shared if not shared.by)
    return term in {f"s({names.written(along)})" for along in curves if along}


def flexible(
    design: Design, data: pd.DataFrame, time: str | None, slopes: str | Sequence[str]
) -> dict[str, str]:
    """The formulas with every candidate that adds something, as arguments for `update`."""
    for word in design.spec.namespace.keys() & set(SHARED_WORDS):
        raise ValueError(
            f"flexible() writes {word}() terms, but namespace= has its own. Rename it."
        )
    slopes = [slopes] if isinstance(slopes, str) else list(dict.fromkeys(slopes))
    axes = [variables.time_of(design, data, time)] if time is not None else []
    axes += [variables.named(design, data, name, "slopes") for name in slopes if name != time]
    others = variables.covariates_of(design, [*slopes, *filter(None, [time])])
    texts: dict[str, str] = {}
    for part, term in _candidates(design, axes, [v for v in others if v.levels > 1]):
        text = f"{texts.get(part, design.formulas[part].text())} + shrink({term})"
        try:
            larger = rebuilt(design.changed({part: text}), data)
        except ValueError as error:
            if not isinstance(error.__cause__ or error, EmptyTermError):
                raise
            continue
        is_new = larger.formulas[part].shared[-1] not in design.formulas[part].shared
        if is_new and not _is_smoothed(design, part, term):
            texts[part] = text
    return texts
