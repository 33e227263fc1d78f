"""Parsing and checking one formula. Nothing in it is run here."""

import ast
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from ...structures import STRUCTURES
from . import names, old_rules, syntax
from .functions import check_factor, check_response, unknown_code
from .shared_terms import SharedFormula, check_unshared, shared_formula
from .terms import Term, TermReader

# The functions, methods and options of structures that only tell values apart.
_LABEL_FUNCTIONS = ("same", "within", "pair", "C", "factor", "relevel", "interaction")
_LABEL_OPTIONS = ("by", "within")
_COLUMNS = {"nothing": [], "steps": ["visit"], "visits": ["visit"], "coordinates": ["t"]}


class _Use(NamedTuple):
    """One use of a column."""

    column: str
    as_labels: bool = False
    exact: bool = False


class RandomFormula(NamedTuple):
    """One random term. `(a | g/h)` is several."""

    effects: "Formula"
    group: Term

    def code(self) -> str:
        """The term, written out."""
        bar = "||" if self.effects.independent else "|"
        group = ":".join(map(_enclosed, self.group))
        return f"({self.effects.right_side()} {bar} {group})"


@dataclass(frozen=True)
class Formula:
    """The pieces of one part's formula, with tokens for columns."""

    part: str
    response: str | None
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    old_rules: bool = False
    # The terms whose columns add up to a constant, as a factor's do. Only the data can tell.
    constant_terms: tuple[Term, ...] = ()
    random: tuple[RandomFormula, ...] = ()
    structure: str | None = None
    independent: bool = False  # whether these are the effects of a random term with `||`
    shared: tuple[SharedFormula, ...] = ()  # s() and shrink(), which are not among the `terms`

    @cached_property
    def factors(self) -> list[str]:
        """The distinct factors of the terms, and of those in `s()` and `shrink()`."""
        groups = [*self.terms, *(shared.factors for shared in self.shared)]
        return list(dict.fromkeys(factor for group in groups for factor in group))

    @property
    def values(self) -> list[str]:
        """The code of the right-hand side, except the groups of random terms."""
        effects = [factor for term in self.random for factor in term.effects.factors]
        return [*self.factors, *self.offsets, *effects, *filter(None, [self.structure])]

    @property
    def groups(self) -> list[str]:
        """The code of the random terms' groups."""
        return [factor for term in self.random for factor in term.group]

    @property
    def expressions(self) -> list[str]:
        """All the code that is run, on either side."""
        return [*self.values, *self.groups, *filter(None, [self.response])]

    @property
    def has_columns(self) -> bool:
        """Whether its design matrix has a column. A structure or a random term gives none."""
        return self.intercept or bool(self.terms or self.shared)

    @property
    def has_pair_terms(self) -> bool:
        """Whether a correlation formula adds anything to log R, fixed or random."""
        return self.has_columns or bool(self.random)

    @property
    def covariates(self) -> list[str]:
        """The columns on the right-hand side."""
        return names.columns_in(" ".join([*self.values, *self.groups]))

    @property
    def axes(self) -> list[str]:
        """The columns along which the structure runs."""
        if self.structure is None:
            return []
        call = ast.parse(self.structure, mode="eval").body
        assert isinstance(call, ast.Call)
        return names.columns_in(" ".join(map(ast.unparse, call.args)))

    @cached_property
    def _uses(self) -> list[_Use]:
        groups = [f"C({group})" for group in self.groups]
        codes = [*self.values, *groups, *filter(None, [self.response])]
        return [use for code in codes for use in _uses_in(code)]

    def columns_by_use(self) -> tuple[list[str], list[str]]:
        """The columns that a function takes as labels, and those that are used in any other way."""
        as_labels = dict.fromkeys(use.column for use in self._uses if use.as_labels)
        as_values = dict.fromkeys(use.column for use in self._uses if not use.as_labels)
        return list(as_labels), list(as_values)

    @property
    def exact_columns(self) -> set[str]:
        """The columns of which every digit counts: labels, and those tested for equality."""
        return {use.column for use in self._uses if use.as_labels or use.exact}

    def lacks_margin(self, factors: Collection[str]) -> bool:
        """Whether some term has one of the factors, while the same term without it is absent."""
        present = {frozenset(term) for term in self.terms}
        if self.intercept:
            present.add(frozenset())
        return any(term - {f} not in present for term in present for f in term & set(factors))

    def keeping(self, terms: Collection[Term]) -> Self:
        """This formula with only some of its terms. If it could fit a constant, it still can."""
        kept = tuple(term for term in self.terms if term in terms)
        constant = tuple(term for term in self.constant_terms if term in kept)
        intercept = self.intercept or bool(self.constant_terms and not constant)
        return replace(self, intercept=intercept, terms=kept, constant_terms=constant)

    def right_side(self) -> str:
        """What follows the `~`, written out term by term."""
        pieces = [self.structure] if self.structure else []
        pieces += [":".join(map(_enclosed, term)) for term in self.terms]
        pieces += [shared.code for shared in self.shared]
        pieces += [f"offset({offset})" for offset in self.offsets]
        if not pieces or self.intercept == bool(self.structure):
            pieces.insert(0, str(int(self.intercept)))
        return " + ".join([*pieces, *(term.code() for term in self.random)])

    def text(self) -> str:
        """The whole formula."""
        left = _enclosed(self.response) if self.response else ""
        text = names.written(f"{left} ~ {self.right_side()}".strip())
        return old_rules.OldText(text) if self.old_rules else text

    def check_known(self, extra: Collection[str]) -> None:
        """Refuse any code but arithmetic and known functions."""
        for code in self.expressions:
            node = unknown_code(ast.parse(code, mode="eval"), [*extra, *STRUCTURES])
            if node:
                raise ValueError(
                    f"The {self.part} formula uses {names.shown(ast.unparse(node))}, which is not "
                    "among the functions that a saved formula may run. Compute it as a column of "
                    "the data instead."
                )


def called(node: ast.AST | None) -> str:
    """The name of the function or method that a node calls, if it is a call."""
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""


def _uses_in(code: str) -> Iterable[_Use]:
    column = names.column_of(code)
    return [_Use(column)] if column else _uses_below(ast.parse(code, mode="eval").body, None)


def _uses_below(node: ast.AST, parent: ast.AST | None) -> Iterator[_Use]:
    """`parent` is the operation that the node is an argument of."""
    if isinstance(node, ast.Name) and (column := names.column_of(node.id)):
        yield _Use(column, _takes_labels(parent), _is_exact(parent))
    # Brackets spelt I(x), and the dot of x.isin(...), do nothing to x.
    transparent = called(node) == "I" or isinstance(node, ast.Attribute)
    for child in ast.iter_child_nodes(node):
        yield from _uses_below(child, parent if transparent else node)


def _takes_labels(node: ast.AST | None) -> bool:
    if isinstance(node, ast.keyword):
        return node.arg in _LABEL_OPTIONS
    return called(node) in _LABEL_FUNCTIONS


def _is_exact(node: ast.AST | None) -> bool:
    if isinstance(node, ast.Compare):
        return isinstance(node.ops[0], ast.Eq | ast.NotEq)
    return called(node) == "isin" or isinstance(getattr(node, "op", None), ast.Mod)


def term_name(term: Term) -> str:
    """A term as tables show it."""
    return names.shown(":".join(term))


def _enclosed(code: str) -> str:
    if code.isidentifier():
        return code
    node = ast.parse(code, mode="eval").body
    named = isinstance(node, ast.Call) and re.fullmatch(r"[\w.]+", ast.unparse(node.func))
    return code if named else f"{{{code}}}"


def parse(part: str, text: object, columns: Collection[str], namespace: Collection[str]) -> Formula:
    """Parse a formula, checking every name in it against the columns and the functions."""
    if not isinstance(text, str):
        raise TypeError(f'The {part} formula must be text such as "~ x", not {text!r}.')
    code = names.protect(text, columns)
    old = isinstance(text, old_rules.OldText)
    try:
        items = syntax.read(code)
        if "~" not in items:
            if part == "mean":
                raise ValueError(f"The formula {text!r} needs a '~', as in 'y ~ x'.")
            code = f"~ {code}"
            items = ["~", *items]
        formula = (
            _from_terms(part, *old_rules.sides(code), old_rules=True)
            if old
            else _read(part, items, namespace)
        )
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the {part} formula {text!r}: {names.shown(str(error))}"
            + _backticks(text, columns)
        ) from None
    _check_names(formula, columns, namespace)
    _check_sides(formula, text)
    return formula


def _check_names(formula: Formula, columns: Collection[str], namespace: Collection[str]) -> None:
    check_response(formula.response or "", namespace)
    for factor in formula.expressions:
        if factor == formula.structure:  # its arguments are values of rows
            check_factor("structure", f"I({factor.partition('(')[2]}", columns, namespace)
        elif not names.column_of(factor):
            part = "mean" if factor in formula.groups else formula.part  # a group is one of rows
            check_factor(part, factor, columns, namespace)


def _check_sides(formula: Formula, text: str) -> None:
    """Refuse a response or an offset where it does not belong."""
    part = formula.part
    if formula.response and part != "mean":
        raise ValueError(f"The {part} formula {text!r} must have nothing before its '~'.")
    if formula.response and not names.columns_in(formula.response):
        raise ValueError(f"The response of {text!r} uses no column. Name one before the '~'.")
    if formula.offsets and part != "mean":
        raise ValueError(
            f"offset() belongs in the mean. For a known {part} term, add it and hold its "
            "coefficient with fixed=."
        )
    if formula.response and (formula.response,) in formula.terms:
        raise ValueError(f"The response is also a term of {text!r}; remove it from the right.")


def _from_terms(part: str, response: str | None, terms: Collection[Term], **fields: Any) -> Formula:
    offsets = [term for term in terms if len(term) == 1 and term[0].startswith("offset(")]
    return Formula(
        part,
        response,
        () in terms,
        tuple(term for term in terms if term and term not in offsets),
        tuple(term[0].removeprefix("offset(")[:-1] for term in offsets),
        **fields,
    )


def _read(part: str, items: list[syntax.Item], namespace: Collection[str]) -> Formula:
    """The response is arithmetic, and the right side a sum of terms."""
    tilde = items.index("~")
    left, right = items[:tilde], items[tilde + 1 :]
    if "~" in right:
        raise SyntaxError("it has more than one '~'. To negate a value, write I(!x).")
    # Braces around an expression are only brackets.
    left = [
        i._replace(opener="(") if isinstance(i, syntax.Group) and i.opener == "{" else i
        for i in left
    ]
    response = syntax.as_python(left, namespace) if left else None
    if "," in left:
        raise SyntaxError("there must be one response.")
    reader = TermReader(part, namespace)
    terms = reader.read(right)
    shared = _shared(reader, namespace)
    structures = [term for term in terms if _is_structure(term, namespace)]
    structure = None
    if structures and part == "correlation":
        if len(structures) > 1:
            raise SyntaxError(
                f"it has {len(structures)} structures, and takes one. Put a random term in the "
                "mean for what rows share, or add pair terms such as same(g)."
            )
        terms = [t for t in terms if t not in structures and (t or reader.adds_intercept)]
        structure = ast.unparse(standard_call(structures[0][0]))
    random = tuple(
        RandomFormula(_from_terms("random", None, effects, independent=independent), group)
        for effects, group, independent in reader.random
    )
    if any(term.effects.offsets for term in random):
        raise SyntaxError("offset() cannot be a random effect.")
    formula = _from_terms(part, response, terms, random=random, structure=structure)
    check_unshared(formula.expressions, namespace)
    return replace(formula, shared=shared) if shared else formula


def _is_structure(term: Term, namespace: Collection[str]) -> bool:
    call = re.fullmatch(r"(\w+)\(.*\)", term[0]) if len(term) == 1 else None
    return bool(call and call[1] in STRUCTURES and call[1] not in namespace)


def _shared(reader: TermReader, namespace: Collection[str]) -> tuple[SharedFormula, ...]:
    """The calls of `s` and `shrink` that a reader has met, each once."""
    calls = {}
    for word, terms in reader.shared:
        inside = " + ".join(":".join(map(_enclosed, term)) or "1" for term in terms)
        code = inside if word == "s" else f"shrink({inside})"
        calls[code] = shared_formula(code, terms, namespace)
    return tuple(calls.values())


def _backticks(text: str, columns: Collection[str]) -> str:
    """Advice for a column with symbols in its name that the formula has without quotes."""
    for name in columns:
        if re.search(r"[^\w. ]", name) and name in text and names.quoted(name) not in text:
            return f" A name with symbols in it needs backticks: {names.quoted(name)}."
    return ""


def standard_call(code: str) -> ast.Call:
    """A structure's call, with its columns by position and all else by name: `arma(v, p=2)`."""
    call = ast.parse(code, mode="eval").body
    assert isinstance(call, ast.Call)
    kind = STRUCTURES[ast.unparse(call.func)]
    count = len(_COLUMNS[kind.reads])
    if kind.reads == "coordinates":  # any number of them, before the plain values
        plain = sum(not names.columns_in(ast.unparse(node)) for node in call.args)
        count = max(len(call.args) - min(plain, len(kind.positional)), 1)
    if not count <= len(call.args) <= count + len(kind.positional):
        usage = ", ".join([*_COLUMNS[kind.reads], *kind.positional])
        raise ValueError(
            f"Cannot read {names.shown(code)}; write it as {kind.name}({usage}). For "
            "groups inside a cluster add within=g, and for parameters by level, by=f."
        )
    by_position = dict(zip(kind.positional, call.args[count:], strict=False))
    for keyword in call.keywords:
        if keyword.arg in by_position:
            raise ValueError(f"The structure {names.shown(code)} is given {keyword.arg} twice.")
    named = [ast.keyword(name, value) for name, value in by_position.items()]
    return ast.Call(call.func, call.args[:count], [*named, *call.keywords])
