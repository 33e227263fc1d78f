"""Reading coefficients as users give them: by position, by part, or by part and term."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.arrays import Floats
from ..core.parameters import Block
from ..runtime.errors import choose, suggestion

type Terms = Mapping[Block, list[str]]
# A part, a term that only one part has, or a part and a term.
type Key = str | tuple[str, str]
type Coefficients = ArrayLike | Mapping[Any, Any] | pd.Series

_EXAMPLE = '{("correlation", "Intercept"): 0.1} or {"correlation": {"Intercept": 0.1}}'


def _pairs(terms: Terms) -> list[tuple[str, str]]:
    return [(part, term) for part, names in terms.items() for term in names]


def locate(terms: Terms, key: object) -> int:
    """The position of a (part, term) pair, or of a term that only one part has."""
    pairs = _pairs(terms)
    if isinstance(key, tuple) and len(key) == 2:
        part = choose("part", key[0], [part for part, names in terms.items() if names])
        if key not in pairs:
            raise ValueError(
                f"The {part} has no term {key[1]!r}. {suggestion(key[1], terms[part])}"
            )
        return pairs.index(key)
    matches = [pair for pair in pairs if pair[1] == key]
    if len(matches) > 1:
        raise ValueError(f"More than one part has the term {key!r}; write it as {matches[0]!r}.")
    if not matches:
        known = dict.fromkeys([*(term for _, term in pairs), *(part for part, _ in pairs)])
        raise ValueError(f"The model has no term {key!r}. {suggestion(key, known)}")
    return pairs.index(matches[0])


def _part(terms: Terms, key: object, value: Sized | None = None) -> Block | None:
    """The part that a key names, unless it names a covariate that is called the same.

    `value` is the list or the mapping that came with the key, if any.
    """
    part = next((part for part in terms if isinstance(key, str) and key == part), None)
    if part is None or (value is not None and terms[part]):
        return part
    namesakes = [pair for pair in _pairs(terms) if pair[1] == key]
    if namesakes and terms[part]:
        raise ValueError(
            f"{key!r} is both a part and a term. Write {namesakes[0]!r} for the term, or "
            f"{(part, terms[part][0])!r} and so on for the part."
        )
    if not (namesakes or terms[part] or (value is not None and not value)):
        why = ' Only family="t" without df= has one.' if part == "family" else ""
        raise ValueError(f"This model has no {part} coefficient, so leave {key!r} out.{why}")
    return None if namesakes else part


def places(terms: Terms, key: object) -> list[int]:
    """The positions of a part's coefficients, or of one coefficient."""
    part = _part(terms, key)
    return [locate(terms, (part, term)) for term in terms[part]] if part else [locate(terms, key)]


def spread(terms: Terms, given: Mapping[Any, Any] | pd.Series) -> dict[int, Any]:
    """The value that a mapping gives to each position.

    A part's entry is a mapping by term, a list in order, or one value for all its terms. An entry
    for one coefficient overrides that of its part.
    """
    by_part: dict[int, Any] = {}
    single: list[tuple[int, Any]] = []
    for key, value in given.items():
        several = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
        by_term = isinstance(value, Mapping | pd.Series)
        entries = list(value) if several else None
        part = _part(terms, key, dict(value) if by_term else entries)
        if part is None:
            single.append((locate(terms, key), value))
        elif by_term:
            single += [(locate(terms, (part, term)), item) for term, item in value.items()]
        else:
            items = list(value) if several else [value] * len(terms[part])
            if len(items) != len(terms[part]):
                raise ValueError(
                    f"The {part} has {len(terms[part])} coefficients, {terms[part]}, but "
                    f"{len(items)} values were given."
                )
            by_part |= {
                locate(terms, (part, t)): v for t, v in zip(terms[part], items, strict=True)
            }
    positions = [j for j, _ in single]
    for j in {j for j in positions if positions.count(j) > 1}:
        raise ValueError(f"{_pairs(terms)[j]} is given twice; give it once.")
    return by_part | dict(single)


def partial(terms: Terms, given: Coefficients | None, what: str) -> Floats:
    """The coefficients given, with NaN for the others."""
    theta = np.full(sum(map(len, terms.values())), np.nan)
    if given is None:
        return theta
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and given.index.dtype.kind not in "iu"
    ):
        values = spread(terms, given)
    elif np.shape(given) == theta.shape:
        values = dict(enumerate(np.asarray(given)))
    else:
        sizes = ", ".join(f"{len(names)} for the {part}" for part, names in terms.items() if names)
        raise ValueError(
            f"{what} must be {len(theta)} numbers ({sizes}), or a mapping such as {_EXAMPLE}; "
            f"its shape is {np.shape(given)}."
        )
    try:
        theta[list(values)] = list(values.values())
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers, as in {_EXAMPLE}.") from None
    if not np.isfinite(theta[list(values)]).all():
        raise ValueError(f"{what} holds NaN or infinity; every value must be finite.")
    return theta


def complete(terms: Terms, given: Coefficients | None, what: str) -> Floats:
    """A value for every coefficient."""
    shape = (sum(map(len, terms.values())),)
    if (
        type(given) is np.ndarray
        and (given.shape, given.dtype) == (shape, float)
        and np.isfinite(given).all()
    ):
        return given.copy()
    theta = partial(terms, given, what)
    if np.isnan(theta).any():
        raise ValueError(
            f"{what} has no value for {_pairs(terms)[int(np.argmax(np.isnan(theta)))]}."
        )
    return theta
