"""What other packages' formulas say, and how to say it here."""

from ...structures import STRUCTURES
from ...structures.base import Spellings
from .syntax import Item, spelt

# What to write for a function of R that formulas do not have.
FUNCTIONS = {
    "ns": 'Write cr(x, df=4, constraints="center") for a natural spline.',
    **dict.fromkeys(("te", "ti", "t2"), "Write s(x) + s(y) + shrink(s(x):s(y))."),
    "ordered": "Write C(x, contr.poly, levels=[...]).",
    "cut": "Write C((x > 1) + (x > 2)), or add the bins to the data as a column.",
    "cbind": "Add the columns as terms of their own, with +.",
    "lag": "Add the earlier value to the data as a column.",
    "Error": 'For Error(id), pass cluster="id".',
    "offset": "offset(x) must be a term of its own.",
}
# The same, before the `~`.
RESPONSES = {
    "cbind": 'For successes and failures, cbind(k, n - k), write k ~ ... with family="binomial" '
    'and trials="n". For several outcomes, stack their columns in long form.',
    "ordered": 'Write the response alone, with family="ordinal". If its levels are not numbers, '
    "give their order with levels={column: [...]}.",
    "Surv": 'For a Gaussian response, write it alone and name the column of "left", "none" and '
    '"right" in censored=.',
}
_VARIANCES = {
    "varIdent": 'variance="~ g"',
    "varExp": 'variance="~ x"',
    "varPower": 'variance="~ log(abs(x))"',
    "varFixed": 'variance="~ log(x)", and hold its coefficient at 1 with fixed=',
}

# The covariances that are no structure. Each structure's file has its own spellings.
_UNSTRUCTURED = Spellings(("unstr", "corSymm", "corNatural"), heterogeneous=("us", "un"))
_INDEPENDENT = Spellings(heterogeneous=("diag",))
_TRUE = ("TRUE", "T", "True")


def _counterpart(name: str) -> tuple[str, Spellings] | None:
    """Our name for another package's covariance: of the same one, or else of the nearest."""
    ours = {kind.name: kind.spellings for kind in STRUCTURES.values()}
    ours |= {"pair": _UNSTRUCTURED, "0": _INDEPENDENT}
    same = [entry for entry in ours.items() if name in entry[1].same + entry[1].heterogeneous]
    nearest = [entry for entry in ours.items() if name in entry[1].nearest]
    return next(iter(same + nearest), None)


def _correlation(ours: str, visit: str, by: str | None, inside: list[Item]) -> str:
    """Our correlation formula, with those options of their call that our structure has."""
    if ours == "0":
        return ours
    if ours == "pair":
        return f"0 + {by}:pair({visit})" if by else f"0 + pair({visit})"
    kind = STRUCTURES[ours]
    given = dict(kind.spellings.defaults)
    for option, sign, setting in zip(inside, inside[1:], inside[2:], strict=False):
        if sign == "=":
            given[str(option)] = str(setting)
    arguments = [] if kind.reads == "nothing" else [visit]
    if by:
        arguments.append(f"by={by}")
    for option in kind.options:
        value = given.get(option, "")
        if value in _TRUE or value[:1].isdigit():
            arguments.append(f"{option}={'True' if value in _TRUE else value}")
    return f"{ours}({', '.join(arguments)})"


def check_covariance_call(name: str, inside: list[Item]) -> None:
    """Answer a covariance term of mmrm, glmmTMB, nlme or brms with our spelling of it."""
    if name in _VARIANCES:
        raise ValueError(f"{name}() is nlme's way to write a variance. Pass {_VARIANCES[name]}.")
    # A name that is also ours is foreign only with a `|`.
    also_ours = name in STRUCTURES or (name == "cs" and "," in inside)
    counterpart = None if also_ours and "|" not in inside else _counterpart(name)
    if counterpart is None:
        return
    ours, spellings = counterpart
    form = inside[inside.index("~") + 1 :] if "~" in inside else inside
    left, bar, right = spelt(form).partition(" | ")
    if not bar:
        left = "" if "=" in form and "~" not in inside else left.split(",")[0]
    variables = [v.strip() for v in left.replace("+", ",").split(",")]
    visit = ", ".join(v for v in variables if v and not v[0].isdigit()) or "visit"
    *outer, cluster = (right.split(",")[0] or "id").split(" / ")
    clusters = f'"{cluster}"'
    by = None
    if outer and name.startswith("cor"):  # nlme nests its groups
        clusters = str([*outer, cluster]).replace("'", '"')
    elif outer:  # mmrm gives each outer group its own matrix
        by = outer[0]
    variance = [by] if by else []
    if name in spellings.heterogeneous:
        variance.append(f"C({visit})")
    arguments = [f"cluster={clusters}", f'correlation="~ {_correlation(ours, visit, by, inside)}"']
    if variance:
        arguments.insert(1, f'variance="~ {" * ".join(variance)}"')
    lead = "The nearest here is" if name in spellings.nearest else "Leave it out, and pass"
    spline = " For a spline, write cs(x, df=4)." if name == "cs" and not bar else ""
    raise ValueError(
        f"{name}({spelt(inside)}) is another package's way to write a covariance. {lead} "
        f"{', '.join(arguments)}.{spline}"
    )
