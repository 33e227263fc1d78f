"""A model's three formulas together, and the columns that they use."""

import re
from collections.abc import Collection

from ..language import names
from ..language.formula import Formula, parse
from ..spec import Spec
from . import advice


def parse_all(
    mean: str,
    variance: str,
    correlation: str | None,
    columns: Collection[str],
    namespace: Collection[str],
) -> tuple[dict[str, str], dict[str, Formula]]:
    """The text of each part, with the default correlation filled in, and its formula."""

    def read(part: str, text: str) -> Formula:
        try:
            return parse(part, text, columns, namespace)
        except ValueError as error:
            if re.search("no column|not a column", str(error)) and (
                wide := advice.reshaping(columns)
            ):
                raise ValueError(f"{error} {wide}") from None
            raise

    formulas = {"mean": read("mean", mean)}
    if correlation is None:
        correlation = "~ 0" if formulas["mean"].random else "~ 1"
    texts = {"mean": mean, "variance": variance, "correlation": correlation}
    formulas |= {p: read(p, texts[p]) for p in ("variance", "correlation")}
    return texts, formulas


class Usage:
    """The formulas of a specification, and how they use a table's columns."""

    def __init__(self, spec: Spec, columns: Collection[str]) -> None:
        parts = (spec.formula, spec.variance, spec.correlation)
        self.texts, self.formulas = parse_all(*parts, columns, spec.namespace)
        mean, every = self.formulas["mean"], self.formulas.values()
        self.response = names.columns_in(mean.response or "")
        self.covariates = list(dict.fromkeys(c for f in every for c in f.covariates))
        # What a row's mean and variance need, without the rest of its cluster.
        own = names.columns_in(" ".join(mean.values))
        self.row_covariates = [*own, *self.formulas["variance"].covariates]
        used = [*self.response, *spec.cluster, *self.covariates, *spec.required]
        self.visits = [] if spec.visits is None else [spec.visits]
        self.weights = [] if spec.weights is None else [spec.weights]
        # The columns without which a row has no place in its cluster.
        self.needed = [*self.covariates, *spec.required, *self.visits]
        # The family's own column, and those without which a response is dropped.
        self.known = [name for name in (spec.trials, spec.censored) if isinstance(name, str)]
        self.sizes = [*self.weights, *(name for name in self.known if name == spec.trials)]
        self.columns = list(dict.fromkeys([*used, *self.visits, *self.weights, *self.known]))
        self.labels = {*spec.cluster, *(c for f in every for c in f.columns_by_use()[0])}
        self.exact = {*spec.cluster, *self.visits, *(c for f in every for c in f.exact_columns)}
        # The columns along which a structure runs, and all those whose order anything may show.
        self.axes = self.formulas["correlation"].axes
        valued = names.columns_in(" ".join(code for f in every for code in f.values))
        self.orderable = list(dict.fromkeys([*valued, *self.visits]))
        # A formula also names the columns of the terms that it removes.
        code = " ".join(names.protect(text, columns) for text in self.texts.values())
        self.named = list(dict.fromkeys([*self.columns, *names.columns_in(code)]))
