"""The right side of a formula as a list of terms, by R's rules.

Where R would let something that was written vanish, this raises a `SyntaxError` instead.
"""

import re
from collections.abc import Collection, Iterable
from typing import NoReturn

from . import names, other_packages
from .syntax import Group, Item, as_python, spelt

type Term = tuple[str, ...]  # the code of each factor; the intercept has none

# From the loosest to the tightest, after `+` and `-`.
_OPERATORS = (("*", "/"), ("%in%",), (":",), ("**",))
_KNOWN = {"+", "-", *(operator for level in _OPERATORS for operator in level)}
_WORD = re.compile(r"[\w.]+")
# The calls that give a term a prior, unless the user has a function of that name.
SHARED_WORDS = ("s", "shrink")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    by_factors: dict[frozenset[str], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(by_factors.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a in left for b in right)


def _summands(items: list[Item]) -> list[tuple[bool, list[Item]]]:
    """The pieces of a sum, each with whether it is added."""
    summands: list[tuple[bool, list[Item]]] = []
    added = True
    piece = list[Item]()
    for item in items:
        if item not in ("+", "-") or (piece and piece[-1] in tuple(_KNOWN)):
            piece.append(item)
        elif piece:
            summands.append((added, piece))
            added = item == "+"
            piece = []
        else:
            added = added == (item == "+")
    return [*summands, (added, piece)]


def _random_term(items: list[Item]) -> list[Item] | None:
    """What lies in the brackets, if the items are `(a | g)` or `(a || g)`."""
    match items:
        case [Group("(", inside)] if "|" in inside or "||" in inside:
            return inside
    return None


def _arithmetic(items: list[Item], problem: str) -> NoReturn:
    raise SyntaxError(f"{problem}. For arithmetic, write I({spelt(items)}).")


def _check_call(items: list[Item], outer: list[Item]) -> None:
    """Refuse items that are not a name followed by brackets and methods."""
    words = [item for item in items if isinstance(item, str)]
    for word in words:
        if not _WORD.fullmatch(word):
            _arithmetic(outer, f"{word} has no meaning between terms")
    if words[:1] != items[:1] or not all(word.startswith(".") for word in words[1:]):
        raise SyntaxError(f"{spelt(items)} lacks an operator, such as '+'.")


class TermReader:
    """Reads the right side of one part's formula."""

    def __init__(self, part: str, namespace: Collection[str]) -> None:
        self._part = part
        self._namespace = namespace
        # Each random term's effects, its group, and whether it has `||`.
        self.random: list[tuple[list[Term], Term, bool]] = []
        # Each of the `SHARED_WORDS` that is called, with the terms whose columns it takes.
        self.shared: list[tuple[str, list[Term]]] = []
        # Whether the formula itself adds an intercept, apart from the one that `read` assumes.
        self.adds_intercept = False

    def read(self, items: list[Item], intercept: bool = True) -> list[Term]:
        """The terms, with interactions after their margins. See also `random`, `shared`."""
        given: list[Term] = [()] if intercept else []
        return sorted(self._sum(items, given) if items else given, key=len)

    def _add_random(self, items: list[Item]) -> None:
        """Read `(a | g)` or `(a || g)`; `items` is what the brackets hold."""
        if self._part in ("random", "shrunk"):
            raise SyntaxError(f"the random term ({spelt(items)}) must be added on its own.")
        bars = [i for i, item in enumerate(items) if item in ("|", "||")]
        left, right = items[: bars[0]], items[bars[0] + 1 :]
        inner = TermReader("random", self._namespace)
        if len(bars) > 1 or not left or not right:
            raise SyntaxError(f"({spelt(items)}) is not a random term such as (1 | g) or (t | g).")
        effects = inner.read(left)
        groups = inner.read(right, intercept=False)
        if not effects or not groups or () in groups:
            raise SyntaxError(
                f"({spelt(items)}) needs an effect before its '|', and a group after."
            )
        self.random += [(effects, group, items[bars[0]] == "||") for group in groups]

    def _add_shared(self, items: list[Item]) -> bool:
        """Read `s(x)` or `shrink(a + b)`, if that is what the items are."""
        match items:
            case [str(word), Group("(", inside)] if word in SHARED_WORDS:
                if word in self._namespace or self._part in ("random", "shrunk"):
                    return False
                inner = TermReader("shrunk", self._namespace)
                terms = inner.read(items if word == "s" else inside, intercept=False)
                if not terms:
                    raise SyntaxError("shrink() needs a term, as in shrink(site).")
                self.shared.append((word, terms))
                return True
        return False

    def _sum(
        self, items: list[Item], terms: list[Term], outer: list[Item] | None = None
    ) -> list[Term]:
        """Add to `terms`. Inside brackets, `outer` is the whole of the enclosing term."""
        if "|" in items or "||" in items:
            raise SyntaxError(
                "a '|' must be in brackets: (1 | g) for a random term, I(a | b) for 'or'."
            )
        for added, piece in _summands(items):
            if piece in (["0"], ["1"]):
                wanted = added == (piece == ["1"])
                if outer and not wanted:
                    _arithmetic(outer, "to remove the intercept, put '0 +' outside all brackets")
                others = [term for term in terms if term]
                terms = [(), *others] if wanted else others
                self.adds_intercept |= wanted and not outer
                continue
            inside = _random_term(piece)
            if inside and added and not outer:
                self._add_random(inside)
                continue
            if added and not outer and self._add_shared(piece):
                continue
            new = self._product(piece, outer or piece)
            have = set(map(frozenset, terms))
            if added:
                if any(t and t[0].startswith("offset(") and t in terms for t in new):
                    raise SyntaxError(f"{spelt(piece)} appears twice; write one offset(a + b).")
                terms = _distinct([*terms, *new])
                self.adds_intercept |= () in new and not outer
            elif () in new or not have & set(map(frozenset, new)):
                raise SyntaxError(
                    f"'-' removes a term, but {spelt(piece)} is not among those before it. For "
                    f"arithmetic, write I({spelt(outer) if outer else f'... - {spelt(piece)}'})."
                )
            else:
                terms = [term for term in terms if set(term) not in map(set, new)]
        return terms

    def _product(self, items: list[Item], outer: list[Item]) -> list[Term]:
        for level in _OPERATORS:
            places = [i for i, item in enumerate(items) if item in level]
            if places:
                place = places[-1]
                if items[place] == "**":
                    return self._power(items[:place], items[place + 1 :], outer)
                left, right = (self._product(s, outer) for s in (items[:place], items[place + 1 :]))
                return self._combined(str(items[place]), left, right, outer)
        return self._atom(items, outer)

    def _combined(
        self, operator: str, left: list[Term], right: list[Term], outer: list[Item]
    ) -> list[Term]:
        sides = (left, right)
        if any(not any(side) or (() in side and operator != "*") for side in sides):
            _arithmetic(outer, f"{operator!r} crosses terms, and a number is not one")
        shared = set(sum(left, ())) & set(sum(right, ()))
        if shared and min(map(len, sides)) == 1:
            factor = names.written(min(shared))
            raise SyntaxError(
                f"{spelt(outer)} crosses {factor} with itself, which leaves it unchanged. For a "
                f"product, use I(), as in I({factor}**2)."
            )
        left, right = ([term for term in side if term] for side in sides)
        match operator:
            case "*":
                return _distinct([*left, *right, *_crossed(left, right)])
            case "/":
                return _distinct([*left, *_crossed([sum(left, ())], right)])
            case "%in%":
                return _crossed([sum(right, ())], left)
        return _crossed(left, right)

    def _power(self, base: list[Item], power: list[Item], outer: list[Item]) -> list[Term]:
        terms = crossed = self._product(base, outer)
        degree = int(spelt(power)) if spelt(power).isdecimal() else 0
        for _ in range(min(degree, len(terms)) - 1):
            crossed = _crossed(crossed, terms)
        if degree == 0 or () in terms or (degree > 1 and len(crossed) == len(terms)):
            _arithmetic(outer, "a power crosses different terms; a square is written I(x**2)")
        return crossed

    def _atom(self, items: list[Item], outer: list[Item]) -> list[Term]:
        """The terms of items that have no operator between them."""
        match items:
            case []:
                raise SyntaxError("an operator lacks a term on one side.")
            case _ if _random_term(items):
                raise SyntaxError(
                    f"the random term {spelt(items)} must be added on its own, with '+'. For 'or', "
                    "write I(a | b)."
                )
            case [Group("(" | "[", inside)]:
                return self._sum(inside, [], outer)
            case [Group("{", inside)]:
                return [(as_python(inside, self._namespace),)]
            case [str(word)] if re.fullmatch(names.NUMBER, word):
                _arithmetic(outer, f"the number {word} is not a term")
            case [str(word)] if _WORD.fullmatch(word):
                return [(word,)]
            case ["offset", Group("(", inside)] if not inside or "," in inside:
                raise SyntaxError("offset() takes one value, as in offset(a + b).")
            case [str(name), Group("(", inside)] if name not in self._namespace:
                other_packages.check_covariance_call(name, inside)
        _check_call(items, outer)
        return [(as_python(items, self._namespace),)]
