"""The posterior probability of an inequality. Its text is parsed, and never run as Python."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..runtime.errors import listed, suggestion, tail_of
from . import labels
from .sampled import Sampled, described

_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "logit": special.logit,
    "expit": special.expit,
    "inv_logit": special.expit,
    "Phi": special.ndtr,
    "tanh": np.tanh,
    "atanh": np.arctanh,
    "sin": np.sin,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[type, Callable[..., Floats]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_INEQUALITIES: dict[type, np.ufunc] = {
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
}
_EXAMPLE = "\"beta['t'] > 5\""
# What stands for a name while the rest of the text is parsed.
_STAND_IN = "_quantity_"
# A message lists at most so many names.
_MOST_LISTED = 40


@dataclass(frozen=True)
class Hypothesis:
    """An inequality, judged by the draws of a posterior.

    Attributes
    ----------
    text
        The inequality.
    probability
        The share of the draws in which it holds.
    estimate, sd
        The posterior mean and sd of the difference: the left side less the right.
    lower, upper
        The equal-tailed interval of that difference.
    level
        The probability of the interval.
    """

    text: str
    probability: float
    estimate: float
    sd: float
    lower: float
    upper: float
    level: float

    def __repr__(self) -> str:
        verdict = {0.0: "holds in no draw", 1.0: "holds in every draw"}.get(
            self.probability, f"probability {self.probability:.4g}"
        )
        return (
            f"{self.text}: {verdict}\nLeft less right: {self.estimate:.4g} "
            f"({100 * self.level:g}% interval {self.lower:.4g} to {self.upper:.4g})"
        )


def _quantities(sampled: Sampled) -> dict[str, Floats]:
    """The draws of every coefficient and component, by the name that a hypothesis gives it."""
    design = sampled.design
    theta = np.concatenate(sampled.draws.theta)
    quantities = {}
    for part, variable in labels.variables(design).items():
        for term, values in zip(design.terms[part], theta[:, design.blocks[part]].T, strict=True):
            quantities[term if term == variable else f"{variable}[{term!r}]"] = values
    quantities |= {name: values.ravel() for name, values in sampled.components.items()}
    if "sd(residual)" in quantities:
        quantities["sigma"] = quantities["sd(residual)"]
    return quantities


def _pattern(name: str) -> str:
    """What matches a component's name, however it is spaced."""
    pieces = re.findall(r"[\w.]+|\S", name)
    end = r"(?!\w)" if re.search(r"\w$", name) else ""
    return r"(?<![\w.])" + r"\s*".join(map(re.escape, pieces)) + end


class _Reader:
    """Evaluates the sides of one hypothesis at every draw."""

    def __init__(self, text: str, quantities: Mapping[str, Floats]) -> None:
        self._text = text
        self._quantities = quantities
        # Components such as sd(t | id) are no Python, so they are taken out first.
        self._components = sorted(quantities, key=len, reverse=True)

    def _with_stand_ins(self) -> str:
        """The text with a stand-in for each name that is spelt in full, and ** for ^."""
        names = "|".join(f"({_pattern(name)})" for name in self._components)

        def replaced(match: re.Match[str]) -> str:
            if match.lastindex:
                return f"{_STAND_IN}{match.lastindex - 1}"
            return "**" if match[0] == "^" else match[0]

        return re.sub(rf"""{names}|'[^']*'|"[^"]*"|\^""", replaced, self._text.strip())

    def _shown(self, node: ast.expr) -> str:
        """A part of the hypothesis, with its names put back."""
        return re.sub(
            rf"{_STAND_IN}(\d+)", lambda match: self._components[int(match[1])], ast.unparse(node)
        )

    def _refuse(self, problem: str) -> NoReturn:
        names = list(self._quantities)
        more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
        raise ValueError(
            f"{problem} A hypothesis can name {', '.join(names[:_MOST_LISTED])}{more}. It can use "
            f"numbers, + - * / **, and the functions {', '.join(_FUNCTIONS)}."
        )

    def _refuse_unknown(self, node: ast.expr) -> NoReturn:
        shown = self._shown(node)
        as_term = [name for name in self._quantities if name.endswith(f"[{shown!r}]")]
        hint = f"Did you mean {as_term[0]!r}?" if as_term else suggestion(shown, self._quantities)
        hint = f" {hint}" if hint.startswith("Did") else ""
        self._refuse(f"The model has no {shown}.{hint}")

    def inequality(self) -> ast.Compare:
        """The one comparison that the text makes."""
        try:
            node = ast.parse(self._with_stand_ins(), mode="eval").body
        except SyntaxError:
            self._refuse(
                f"{self._text!r} cannot be read. Write an inequality, such as {_EXAMPLE}; for an "
                "equality, compare two models with bayes_factor."
            )
        if not (isinstance(node, ast.Compare) and len(node.ops) == 1):
            raise ValueError(
                f"A hypothesis is one inequality, such as {_EXAMPLE}, and {self._text!r} is not. "
                "For a value between two others use abs(), and for several conditions min() or "
                "max()."
            )
        if type(node.ops[0]) not in _INEQUALITIES:
            raise ValueError(
                "A hypothesis compares with >, >=, < or <=. An exact value has no posterior "
                "probability: ask whether the distance from it is small, as in "
                "\"abs(beta['t']) < 0.1\", or compare two models with bayes_factor."
            )
        return node

    def _call(self, node: ast.Call) -> Floats:
        name = ast.unparse(node.func).removeprefix("np.")
        if name not in _FUNCTIONS:
            self._refuse_unknown(node)
        function = _FUNCTIONS[name]
        if node.keywords or len(node.args) != function.nin:
            wanted = "one argument" if function.nin == 1 else "two arguments"
            raise ValueError(f"{name} takes {wanted}, unlike {self._shown(node)}.")
        return np.asarray(function(*map(self.value, node.args)))

    def value(self, node: ast.expr) -> Floats:
        """The draws of an expression, or a single number if it names nothing."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.array(float(number))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self.value(left), self.value(right))
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self.value(operand))
            case ast.Call():
                return self._call(node)
        name = self._shown(node)
        if name not in self._quantities:
            self._refuse_unknown(node)
        return self._quantities[name]


def judge(sampled: Sampled, text: str, level: float) -> Hypothesis:
    """See `Posterior.hypothesis`."""
    tail_of(level)
    if not isinstance(text, str):
        raise TypeError(f"A hypothesis is text, such as {_EXAMPLE}, not {listed([text])}.")
    reader = _Reader(text, _quantities(sampled))
    inequality = reader.inequality()
    with np.errstate(all="ignore"):
        difference = reader.value(inequality.left) - reader.value(inequality.comparators[0])
    if not difference.ndim:
        raise ValueError(f"{text!r} names no parameter. Write one such as {_EXAMPLE}.")
    undefined = ~np.isfinite(difference)
    if undefined.any():
        raise ValueError(
            f"{text!r} has no finite value in {undefined.sum():,} of {len(difference):,} draws, as "
            "with the log or the root of a negative number. Write it in a form that always has one."
        )
    holds = _INEQUALITIES[type(inequality.ops[0])](difference, 0)
    estimate, sd, lower, upper = map(float, described(difference, level).values())
    return Hypothesis(text, float(holds.mean()), estimate, sd, lower, upper, level)
