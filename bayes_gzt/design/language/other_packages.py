"""What other packages' formulas say, and how to say it here."""

from .syntax import Item, spelt

# What to write for a function of R that formulas do not have.
FUNCTIONS = {
    "ns": 'Write cr(x, df=4, constraints="center") for a natural spline.',
    "s": "Smooths are not penalised here; write bs(x, df=5).",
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

_BY_STRUCTURE = {
    "0 + pair({v})": ("us", "un", "unstr", "corSymm", "corNatural"),
    "exchangeable()": ("cs", "csh", "homcs", "cosy", "corCompSymm"),
    "ar1({v})": ("ar1", "ar1h", "hetar1", "ar", "corAR1"),
    "toeplitz({v})": ("toep", "toeph", "homtoep", "corARMA"),
    "antedependence({v})": ("ad", "adh"),
    "exponential({v})": ("sp_exp", "ou", "corCAR1", "corExp", "corLin", "corSpher"),
    "gaussian({v})": ("sp_gau", "gau", "corGaus", "corRatio"),
    "matern({v})": ("mat",),
    "0": ("diag",),
}
_STRUCTURES = {name: ours for ours, theirs in _BY_STRUCTURE.items() for name in theirs}
_HETEROGENEOUS = {"us", "un", "csh", "ar1h", "hetar1", "toeph", "adh", "diag"}
_INEXACT = {"corARMA", "corLin", "corSpher", "corRatio", "mat"}
# These are also our own names, and are foreign only with a `|`.
_SHARED = {"ar1", "cs"}


def check_covariance_call(name: str, inside: list[Item]) -> None:
    """Answer a covariance term of mmrm, glmmTMB, nlme or brms with our spelling of it."""
    if name in _VARIANCES:
        raise ValueError(f"{name}() is nlme's way to write a variance. Pass {_VARIANCES[name]}.")
    spline_without_size = name == "cs" and "," not in inside
    if name not in _STRUCTURES or (
        name in _SHARED and "|" not in inside and not spline_without_size
    ):
        return
    form = inside[inside.index("~") + 1 :] if "~" in inside else inside
    left, bar, right = spelt(form).partition(" | ")
    if not bar:
        left = "" if "=" in form and "~" not in inside else left.split(",")[0]
    variables = [v.strip() for v in left.replace("+", ",").split(",")]
    visit = ", ".join(v for v in variables if v and not v[0].isdigit()) or "visit"
    *outer, cluster = (right.split(",")[0] or "id").split(" / ")
    correlation = _STRUCTURES[name].format(v=visit)
    variance = f"C({visit})"
    clusters = f'"{cluster}"'
    if outer and name.startswith("cor"):  # nlme nests its groups
        clusters = str([*outer, cluster]).replace("'", '"')
    elif outer:  # mmrm gives each outer group its own matrix
        variance = f"{outer[0]} * {variance}" if name in _HETEROGENEOUS else outer[0]
        if "pair(" in correlation:
            correlation = f"0 + {outer[0]}:pair({visit})"
        else:
            correlation = correlation.replace(")", f", by={outer[0]})").replace("(, ", "(")
    if "nugget" in inside and {"TRUE", "T", "True"} & set(map(str, inside)):
        correlation = correlation.replace(")", ", nugget=True)")
    arguments = [f"cluster={clusters}", f'correlation="~ {correlation}"']
    if name in _HETEROGENEOUS or variance != f"C({visit})":
        arguments.insert(1, f'variance="~ {variance}"')
    lead = "The nearest here is" if name in _INEXACT else "Leave it out, and pass"
    spline = " For a spline, write cs(x, df=4)." if name == "cs" and not bar else ""
    raise ValueError(
        f"{name}({spelt(inside)}) is another package's way to write a covariance. {lead} "
        f"{', '.join(arguments)}.{spline}"
    )
