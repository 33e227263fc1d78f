"""The terms of a formula in the words of a journal, with no code where words will do."""

import ast
from collections.abc import Iterable

from ..design.language import names
from ..design.language.formula import Formula, RandomFormula, called, standard_call
from ..design.language.shared_terms import SharedFormula
from ..design.language.terms import Term
from . import words

# What a function makes of its columns. Any other code is quoted.
_FUNCTIONS = {
    **dict.fromkeys(["C", "factor", "as_factor", "relevel"], "{} as a factor"),
    **dict.fromkeys(["bs", "cr", "cs", "cc", "s"], "a spline in {}"),
    "I": "{}",
    "interaction": "the combinations of {}",
    "poly": "a polynomial in {}",
    "center": "centred {}",
    "scale": "standardized {}",
    "log": "the logarithm of {}",
    "sqrt": "the square root of {}",
    "same": "whether they had the same {}",
    "within": "which {} they shared",
    "pair": "their pair of levels of {}",
    "gap": "their distance in {}",
    "distance": "their distance in {}",
    "avg": "their average {}",
    "both": "whether both had {}",
    "diff": "the change in {}",
    "cluster_size": "the size of their cluster",
}
_POWERS = {"2": "squared", "3": "cubed"}
_STRUCTURES = {
    "antedependence": "first-order antedependence",
    "ar1": "first-order autoregressive (AR(1))",
    "arma": "autoregressive moving-average",
    "exchangeable": "compound symmetry (exchangeable)",
    "exponential": "exponential (continuous-time autoregressive)",
    "gaussian": "Gaussian (squared exponential)",
    "matern": "Matérn",
    "rational": "rational quadratic",
    "toeplitz": "Toeplitz",
}


def _of_node(node: ast.expr) -> str:
    if isinstance(node, ast.Call) and called(node) in _FUNCTIONS:
        inside = [_of_node(arg) for arg in node.args if names.columns_in(ast.unparse(arg))]
        return _FUNCTIONS[called(node)].format(words.series(inside or [""]))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        power = _POWERS.get(ast.unparse(node.right))
        if power and isinstance(node.left, ast.Name | ast.Call):
            return f"{_of_node(node.left)} {power}"
    return words.name(names.shown(ast.unparse(node)))


def factor(code: str) -> str:
    """Such as "the logarithm of dose"."""
    return _of_node(ast.parse(code, mode="eval").body)


def _term(term: Term) -> str:
    if len(term) == 1:
        return factor(term[0])
    first, *others = (factor(code).removesuffix(" as a factor") for code in term)
    return f"the interaction of {first} with {words.series(others)}"


def _shared(call: SharedFormula) -> str:
    if not call.along:
        return f"shrunk effects of {words.series(map(_term, call.terms))}"
    by = f" for each {factor(call.by)}" if call.by else ""
    return f"a penalised spline in {factor(call.along)}{by}"


def fixed(formula: Formula) -> str:
    """The terms other than the intercept, as a list; empty if there are none."""
    phrases = [*map(_term, formula.terms), *map(_shared, formula.shared)]
    return words.series(phrases) if phrases else ""


def grouping(group: Term) -> str:
    """Such as "class within school"."""
    return " within ".join(map(factor, reversed(group)))


def _effects(term: RandomFormula) -> str:
    effects = term.effects
    slopes = fixed(effects)
    if not slopes:
        return "a random intercept"
    if effects.intercept:
        kind = "uncorrelated" if effects.independent else "correlated"
        return f"{kind} random intercepts and slopes on {slopes}"
    return f"{'uncorrelated ' if effects.independent else ''}random effects of {slopes}"


def random(formulas: Iterable[RandomFormula]) -> str:
    """Such as "a random intercept for each subject and each item"."""
    groups: dict[str, list[str]] = {}
    for term in formulas:
        groups.setdefault(_effects(term), []).append(f"each {grouping(term.group)}")
    return ", and ".join(f"{what} for {words.series(whose)}" for what, whose in groups.items())


def structure(code: str) -> str:
    """Such as "a Toeplitz structure over visit, with its own parameters for each arm"."""
    call = standard_call(code)
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    kind = _STRUCTURES.get(called(call), called(call))
    orders = [
        f"{name} = {ast.unparse(options[name])}" for name in options.keys() & {"p", "q", "nu"}
    ]
    text = f"{'an' if kind[0] in 'aeiou' else 'a'} {kind} structure"
    if orders:
        text += f" ({', '.join(sorted(orders))})"
    if call.args:
        text += f" over {words.series(map(_of_node, call.args))}"
    if "within" in options:
        text += f" within each {_of_node(options['within'])}"
    if "nugget" in options and ast.literal_eval(options["nugget"]):
        text += ", with a nugget"
    if "by" in options:
        text += f", with separate parameters for each {_of_node(options['by'])}"
    return text
