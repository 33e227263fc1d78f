"""What release 0.2 meant by some models that are now read otherwise.

Each meaning can be written out in today's terms, so that a saved result opens as it was fitted.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from ..runtime.errors import listed
from .data import given_levels
from .data.order import Order
from .design import Design
from .language import names
from .language.formula import Formula, RandomFormula
from .selection.usage import Usage
from .spec import Spec

type Model = tuple[Spec, pd.DataFrame]


class OldMeaning(NamedTuple):
    """One way in which a saved model may differ from today's reading of it."""

    restore: Callable[[Spec, pd.DataFrame], Model]
    warning: str | None  # an order has none here, since the `Spec` keeps it: see `saved_orders`


def _with_mean(spec: Spec, data: pd.DataFrame, change: Callable[[Formula], Formula]) -> Spec:
    return replace(spec, formula=change(Usage(spec, data.columns).formulas["mean"]).text())


def _split_by_term(mean: Formula) -> Formula:
    """`||` separated the terms, as lme4's does, and left the columns of each correlated."""
    random = []
    for effects, group in mean.random:
        parts = [effects]
        if effects.independent:
            intercept = replace(effects, terms=(), independent=False)
            parts = [intercept] if effects.intercept else []
            parts += [replace(intercept, intercept=False, terms=(term,)) for term in effects.terms]
        random += [RandomFormula(part, group) for part in parts]
    return replace(mean, random=tuple(random))


def _double_bar(spec: Spec, data: pd.DataFrame) -> Model:
    return _with_mean(spec, data, _split_by_term), data


def _event(labels: list[str], spec: Spec, data: pd.DataFrame) -> Model:
    """The model in which the second of the labels is the event."""
    response = Usage(spec, data.columns).formulas["mean"].response or ""
    if column := names.column_of(response):
        categories = given_levels.categories_of(data, {column: labels})
        orders = {**spec.orders, **given_levels.orders_of(categories)}
        return replace(spec, orders=orders), given_levels.with_categories(data, categories)
    code = f"relevel(factor({response}), ref={labels[0]!r})"
    return _with_mean(spec, data, partial(replace, response=code)), data


def _alphabetical(column: str, labels: tuple[str, ...], spec: Spec, data: pd.DataFrame) -> Model:
    order = Order(tuple(sorted(labels)), "saved")
    return replace(spec, orders={**spec.orders, column: order}), data


def candidates(today: Design) -> list[OldMeaning]:
    """The old meanings that could make a model differ from today's design of it."""
    meanings = [
        OldMeaning(partial(_alphabetical, column, order.labels), None)
        for column, order in today.spec.orders.items()
        if list(order.labels) != sorted(order.labels)
    ]
    bars = [term for term in today.formulas["mean"].random if term.effects.independent]
    if bars:
        written = ", ".join(names.shown(term.code()) for term in bars)
        warning = f"left the columns of each term in {written} correlated with each other"
        meanings.append(OldMeaning(_double_bar, warning))
    if today.spec.family == "bernoulli" and today.encoder.response.labels:
        labels = list(today.encoder.response.labels)[::-1]
        warning = f"took {today.response_name} = {labels[1]} as the event, and not {labels[0]}"
        meanings.append(OldMeaning(partial(_event, labels), warning))
    return meanings


def saved_orders(spec: Spec) -> list[str]:
    """What to say of the columns that keep the order of an earlier release."""
    return [
        f"put the labels of {column!r} in alphabetical order: {listed(order.labels)}"
        for column, order in spec.orders.items()
        if order.source == "saved"
    ]
