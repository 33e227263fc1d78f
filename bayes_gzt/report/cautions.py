"""Every warning about a result, and the notes of its summary, at the top of the page."""

from collections.abc import Iterable

from ..design.data.order import warn_of_order
from ..estimation import existence, refinement
from ..inference.fitted import Fitted
from ..runtime.errors import recording, silenced
from .markup import Node, tag
from .study import Study


def warn_of_open_order(study: Study) -> None:
    """Ask for the order of the visits if nothing settles it, unless a structure has asked."""
    time = study.time
    if time and study.source(time) == "open" and time.name not in study.design.usage.axes:
        labels = map(time.original, range(time.count))
        warn_of_order(labels, f"What the report shows along {time.name}", time.name)


def _repeated(study: Study) -> list[str]:
    """The warnings that a summary lacks, raised again. A search or an old file kept none."""
    with silenced(), recording() as messages:
        warn_of_open_order(study)
        existence.warn_of_thin_data(study.design)
        if isinstance(study.inferred, Fitted) and study.inferred.converged:
            refinement.warn_of(study.inferred.integration)
    return messages


def collect(study: Study, raised: Iterable[str], stated: list[str]) -> list[str]:
    """Those `raised` elsewhere, the model's, the estimation's, and the summary's notes.

    A message is left out only if it holds one of the texts `stated` in another prominent place,
    or is the family's standing description, which goes with the coefficients.
    """
    messages = [*raised, *study.design.warnings, *study.inferred.warnings]
    messages += [*_repeated(study), *study.summary.notes]
    messages = [text for text in messages if text not in study.likelihood.family.notes]
    return [text for text in dict.fromkeys(messages) if not any(part in text for part in stated)]


def box(messages: list[str]) -> Node:
    """Nothing, if there is no message."""
    if not messages:
        return None
    items = tag("ul", (tag("li", text) for text in messages))
    return tag("section", tag("h2", "Warnings"), items, class_="caution")
