"""Priors from text such as "sd ~ HalfNormal(20)". The text is parsed, and never run."""

import ast
import math
import re
from collections.abc import Sequence
from typing import cast

from ..core.parameters import BLOCKS
from ..design.coefficients import Key
from ..runtime.errors import choose
from .choice import Priors
from .lkj import LKJ

# PyMC's names for each distribution and its parameters, in the order in which they may be given.
_PARAMETERS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "LKJ": ("eta",),
    "Logistic": ("mu", "s"),
    "LogitNormal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Weibull": ("alpha", "beta"),
}
_OPTIONAL = {"TruncatedNormal": {"lower", "upper"}}
_WORDS = ("default", "flat")
_STATEMENT = re.compile(r"(?P<key>.+?)\s*[~=]\s*(?P<name>[A-Za-z]\w*)\s*(?P<numbers>\([^()]*\))?")


def _number(node: ast.expr) -> float:
    value = ast.literal_eval(node)
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError
    return float(value)


def _arguments(name: str, numbers: str) -> dict[str, float]:
    """The parameters by name, from text such as "(0, sigma=2)"."""
    names = _PARAMETERS[name]
    usage = f"Write {name}({', '.join(names)}) with a number for each, and not {name}{numbers}."
    try:
        call = cast(ast.Call, ast.parse(f"f{numbers or '()'}", mode="eval").body)
        arguments = dict(zip(names, map(_number, call.args), strict=False))
        arguments |= {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError, OverflowError):
        raise ValueError(usage) from None
    each_once = len(arguments) == len(call.args) + len(call.keywords)
    if not (each_once and arguments.keys() | _OPTIONAL.get(name, set()) == set(names)):
        raise ValueError(usage)
    return arguments


def _distribution(name: str, numbers: str) -> object:
    if name in _WORDS and not numbers:
        return name
    arguments = _arguments(choose("distribution", name, _PARAMETERS), numbers)
    if name == "LKJ":
        return LKJ(**arguments)
    import pymc as pm

    return getattr(pm, name).dist(**arguments)


def _key(text: str) -> Key:
    """A term may follow its part, as in "mean: x"."""
    part, colon, term = text.partition(": ")
    return (part, term.strip()) if colon and part in BLOCKS else text


def read_priors(texts: Sequence[str]) -> Priors:
    """The `priors` argument for one of the words "default" and "flat", or for some statements."""
    if all(text in _WORDS for text in texts):
        return cast(Priors, texts[-1])
    priors = dict[Key, object]()
    for text in texts:
        statement = _STATEMENT.fullmatch(text.strip())
        if statement is None:
            raise ValueError(
                f'Cannot read the prior {text!r}. Write each as "sd ~ HalfNormal(20)" or '
                '"mean: x ~ Normal(0, 5)", with numbers only; or give "default" or "flat" alone.'
            )
        key = _key(statement["key"])
        if key in priors:
            raise ValueError(f"{statement['key']!r} has two priors; keep one.")
        priors[key] = _distribution(statement["name"], statement["numbers"] or "")
    return priors
