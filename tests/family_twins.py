"""Each family as a SciPy distribution, written from the manual and not from the family's code."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_gzt.families import FAMILIES
from bayes_gzt.families.base import Reading, RowParameters
from bayes_gzt.families.links import LINKS

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
LEVELS = np.array([1.0, 2, 4])


def _ordinal(row):
    below = INVERSE_LINKS[row["link"]]((row["own"] - row["eta"]) / row["phi"])
    return stats.rv_discrete(values=(LEVELS, np.diff(below, prepend=0, append=1)))()


# From one row's μ, dispersion φ, trials n and own parameters.
TWINS = {
    "gaussian": lambda r: stats.norm(r["mu"], np.sqrt(r["phi"])),
    "t": lambda r: stats.t(np.exp(r["own"][0]), r["mu"], np.sqrt(r["phi"])),
    "bernoulli": lambda r: stats.bernoulli(r["mu"]),
    "binomial": lambda r: stats.binom(r["n"], r["mu"]),
    "betabinomial": lambda r: stats.betabinom(r["n"], r["mu"] / r["phi"], (1 - r["mu"]) / r["phi"]),
    "poisson": lambda r: stats.poisson(r["mu"]),
    "negbin": lambda r: stats.nbinom(1 / r["phi"], 1 / (1 + r["phi"] * r["mu"])),
    "negbin1": lambda r: stats.nbinom(r["mu"] / r["phi"], 1 / (1 + r["phi"])),
    "ordinal": _ordinal,
    "gamma": lambda r: stats.gamma(1 / r["phi"], scale=r["phi"] * r["mu"]),
    "beta": lambda r: stats.beta(r["mu"] / r["phi"], (1 - r["mu"]) / r["phi"]),
}


def twins(name, rows):
    """One for each row. A family that has none fails the suite of pieces."""
    link = rows.link.name
    shared = {"own": rows.own, "link": link}
    return [
        TWINS[name](shared | {"eta": eta, "mu": INVERSE_LINKS[link](eta), "phi": phi, "n": int(n)})
        for eta, phi, n in zip(rows.predictor, np.exp(rows.log_dispersion), rows.known, strict=True)
    ]


def log_density(twin, y):
    return twin.logpmf(y) if isinstance(twin.dist, stats.rv_discrete) else twin.logpdf(y)


def example(name, link=None):
    """A family, and four rows with small and large means, dispersions and numbers of trials."""
    kind = FAMILIES[name]
    family, link = (
        kind.of(**{"trials": "n"} if "trials" in kind.options else {}),
        link or kind.links[0],
    )
    family.learn(Reading(LEVELS, 2 * LEVELS, "y", str, LINKS[link]))
    # A beta with a large dispersion has draws that round to 0 and 1.
    variance = np.array([0.5, -1, 0, -0.5] if family.discrete else [-2, -1.6, -3, -4])
    predictors = {"mean": np.array([-1.5, -0.2, 0.4, 1.1]), "variance": variance}
    own = np.array([parameter.start + 0.3 for parameter in family.parameters])
    return family, RowParameters(predictors, np.array([1.0, 4, 9, 30]), own, LINKS[link])


def repeated(rows, row, count):
    return rows.take(np.full(count, row))


def responses(name, z, trials=4):
    """Responses that a family can have, which rise with z."""
    family, rows = example(name)
    if not hasattr(family, "quantile"):
        return pd.Series(z)
    rows = replace(repeated(rows, 2, len(z)), known=np.zeros(len(z)) + np.asarray(trials))
    rows = rows.having("variance", np.full(len(z), -0.7 if family.discrete else -2))
    return pd.Series(family.quantile(np.asarray(z), rows), getattr(z, "index", None))
