"""A model's formulas together, and the columns that they use."""

import re
from collections.abc import Collection, Mapping

from ..language import names
from ..language.formula import Formula, parse
from ..spec import ROW_PARTS, Spec
from . import advice

type Parsed = tuple[dict[str, str], dict[str, Formula]]  # the text of each part, and its formula


def parse_parts(
    given: Mapping[str, str | None], columns: Collection[str], namespace: Collection[str]
) -> Parsed:
    """Parse the formula of each part, the mean first. The default correlation is filled in."""
    texts: dict[str, str] = {}
    formulas: dict[str, Formula] = {}
    for part, text in given.items():
        if part == "correlation" and text is None:
            text = "~ 0" if formulas["mean"].random else "~ 1"
        try:
            formulas[part] = parse(part, text, columns, namespace)
        except ValueError as error:
            unknown_column = re.search("no column|not a column", str(error))
            if unknown_column and advice.reshaping(columns):
                raise ValueError(f"{error} {advice.reshaping(columns)}") from None
            raise
        assert text is not None
        texts[part] = text
    return texts, formulas


class Usage:
    """The formulas of a specification, and how they use a table's columns."""

    def __init__(self, spec: Spec, columns: Collection[str]) -> None:
        self.texts, self.formulas = parse_parts(spec.texts, columns, spec.namespace)
        mean = self.formulas["mean"]
        every = self.formulas.values()
        self.response = names.columns_in(mean.response or "")
        self.covariates = list(dict.fromkeys(c for f in every for c in f.covariates))
        # What the parts of a row need, without the rest of its cluster.
        self.row_covariates = [
            name
            for part in ROW_PARTS
            for name in names.columns_in(" ".join(self.formulas[part].values))
        ]
        used = [*self.response, *spec.cluster, *self.covariates, *spec.required]
        self.visits = [] if spec.visits is None else [spec.visits]
        self.weights = [] if spec.weights is None else [spec.weights]
        # The columns without which a row has no place in its cluster.
        self.needed = [*self.covariates, *spec.required, *self.visits]
        # The family's own column, and those without which a response is dropped.
        self.known = [name for name in (spec.trials, spec.censored) if isinstance(name, str)]
        self.sizes = [*self.weights, *(name for name in self.known if name == spec.trials)]
        self.columns = list(dict.fromkeys([*used, *self.visits, *self.weights, *self.known]))
        # The columns that are taken as labels, and those of which every digit counts.
        self.labels = {*spec.cluster, *(c for f in every for c in f.columns_by_use()[0])}
        self.exact = {*spec.cluster, *self.visits, *(c for f in every for c in f.exact_columns)}
        # The columns that do more on a right-hand side than group a random term.
        self.valued = names.columns_in(" ".join(code for f in every for code in f.values))
        # The columns along which a structure runs, and all those whose order anything may show.
        self.axes = self.formulas["correlation"].axes
        self.orderable = list(dict.fromkeys([*self.valued, *self.visits]))
        # A formula also names the columns of the terms that it removes.
        code = " ".join(names.protect(text, columns) for text in self.texts.values())
        self.named = list(dict.fromkeys([*self.columns, *names.columns_in(code)]))
