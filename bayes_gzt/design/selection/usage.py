"""A model's formulas together, and the columns that they use."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property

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
            text = "~ 0" if any(formula.random for formula in formulas.values()) else "~ 1"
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
        used = [*self.response, *spec.cluster, *self.covariates, *spec.required]
        self.visits = [] if spec.visits is None else [spec.visits]
        self.weights = [] if spec.weights is None else [spec.weights]
        # The columns without which a row has no place in its cluster.
        self.needed = [*self.covariates, *spec.required, *self.visits]
        # The family's own column, and those without which a response is dropped.
        self.known = [name for name in (spec.trials, spec.censored) if isinstance(name, str)]
        self.sizes = [*self.weights, *(name for name in self.known if name == spec.trials)]
        self.columns = list(dict.fromkeys([*used, *self.visits, *self.weights, *self.known]))
        # The columns of which every digit counts.
        self.exact = {*spec.cluster, *self.visits, *(c for f in every for c in f.exact_columns)}
        # The columns that do more on a right-hand side than group a random term.
        self.valued = names.columns_in(" ".join(code for f in every for code in f.values))
        # The columns along which a structure runs, and all those whose order anything may show.
        self.axes = self.formulas["correlation"].axes
        self.orderable = list(dict.fromkeys([*self.valued, *self.visits]))
        self._cluster = spec.cluster
        self._available = list(columns)

    @cached_property
    def row_covariates(self) -> list[str]:
        """What the parts of a row need, without the rest of its cluster."""
        codes = (" ".join(f.values) for part, f in self.formulas.items() if part in ROW_PARTS)
        return [name for code in codes for name in names.columns_in(code)]

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are taken as labels."""
        every = self.formulas.values()
        return {*self._cluster, *(c for f in every for c in f.columns_by_use()[0])}

    @cached_property
    def named(self) -> list[str]:
        """The `columns`, and those of the terms that a formula removes."""
        code = " ".join(names.protect(text, self._available) for text in self.texts.values())
        return list(dict.fromkeys([*self.columns, *names.columns_in(code)]))
