"""The terms `s()` and `shrink()`, whose coefficients have a prior that all the clusters share."""

import ast
from collections.abc import Collection, Sequence
from typing import NamedTuple

from . import names
from .terms import SHARED_WORDS, Term

_USAGE = "s(x), s(x, k=6) or s(x, by=group)"


class SharedFormula(NamedTuple):
    """One call of `s` or `shrink`."""

    code: str  # the whole call
    terms: tuple[Term, ...]  # whose columns are shrunk; a smooth is the factor `s(x, k=...)`
    by: str | None  # each of its levels has a copy of the columns, with a scale of its own
    free_line: bool  # whether the first column, a smooth's straight line, has no prior
    along: str | None  # x, if the whole is one smooth of x

    @property
    def factors(self) -> list[str]:
        """The code that is run."""
        return [*(factor for term in self.terms for factor in term), *filter(None, [self.by])]


class _Smooth(NamedTuple):
    factor: str  # the call without by=
    along: str
    by: str | None


def _is_call(node: ast.AST, words: Collection[str]) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in words


def _smooth(code: str, namespace: Collection[str]) -> _Smooth | None:
    """The pieces of a call of `s`; None for any other code."""
    call = ast.parse(code, mode="eval").body
    if "s" in namespace or not _is_call(call, ["s"]):
        return None
    assert isinstance(call, ast.Call)
    options = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if len(call.args) > 1:
        raise SyntaxError(
            f"{names.written(code)} has several values, and s() takes one. Name its options, as in "
            "s(x, k=6); for a surface, write s(x) + s(y) + shrink(s(x):s(y))."
        )
    if options.pop("bs", "'cr'") != "'cr'":
        raise SyntaxError(
            'a smooth is always a natural cubic spline, which is mgcv\'s bs="cr". For bs="re", '
            'write shrink(g) or (1 | g); for bs="cs", shrink(s(x)); for bs="fs", shrink(s(x):g).'
        )
    if not call.args or options.keys() - {"k", "by"}:
        raise SyntaxError(f"write {names.written(code)} as {_USAGE}.")
    along = ast.unparse(call.args[0])
    factor = f"s({along}, k={options['k']})" if "k" in options else f"s({along})"
    return _Smooth(factor, along, options.get("by"))


def shared_formula(code: str, terms: Sequence[Term], namespace: Collection[str]) -> SharedFormula:
    """The call `code`, given the terms inside `shrink`, or the one term that is a call of `s`."""
    smooths = {factor: _smooth(factor, namespace) for term in terms for factor in term}
    for factor, smooth in smooths.items():
        check_unshared([smooth.along, smooth.by or "0"] if smooth else [factor], namespace)
        if factor.startswith("offset("):
            raise SyntaxError("offset() has no coefficient to shrink.")
    only = smooths[terms[0][0]] if len(terms) == len(terms[0]) == 1 else None
    if only:
        return SharedFormula(code, ((only.factor,),), only.by, code.startswith("s("), only.along)
    if any(smooth and smooth.by for smooth in smooths.values()):
        raise SyntaxError(
            f"in {names.written(code)}, a smooth with by= must be alone, since each level has its "
            "own scale. For one scale, write shrink(s(x):group)."
        )
    plain = {factor: smooth.factor if smooth else factor for factor, smooth in smooths.items()}
    return SharedFormula(
        code, tuple(tuple(map(plain.__getitem__, t)) for t in terms), None, False, None
    )


def check_unshared(codes: Collection[str], namespace: Collection[str]) -> None:
    """Refuse `s` or `shrink` within other code, where nothing would penalise its columns."""
    words = set(SHARED_WORDS) - set(namespace)
    for code in codes:
        if not any(f"{word}(" in code for word in words):
            continue
        for node in ast.walk(ast.parse(code, mode="eval")):
            if _is_call(node, words):
                raise SyntaxError(
                    f"{names.written(ast.unparse(node))} must be added on its own, with '+'. For a "
                    "curve in each group write s(x, by=group), and for a shrunk interaction, "
                    "shrink(a:b)."
                )
