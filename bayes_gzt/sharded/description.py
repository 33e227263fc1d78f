"""Summaries and components, with the whole table's counts and averages."""

import re

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats
from ..inference import component_intervals, description, fit_summary
from ..inference.component_intervals import Method
from ..inference.errors.uncertainty import Cov
from ..inference.fit_summary import Findings
from ..inference.summary import Facts, Summary
from ..runtime.errors import counted
from .fitted import WholeFitted
from .whole import Whole

_UNCHECKED = (
    "The covariance was not checked: check() is not supported on a Dask frame. Run it on a local "
    "fit to some of the clusters."
)


def model_facts(whole: Whole) -> Facts:
    """As `description.model_facts`. Only the lines that need no count come from the design."""
    design, census, spec = whole.design, whole.census, whole.design.spec
    local = dict(description.model_facts(design))
    facts = [(name, local[name]) for name in ("Mean", "Variance", "Correlation")]
    sides = f"({census.censored_left:,} left, {census.censored_right:,} right)"
    facts.append(("Family", re.sub(r"\([\d,]+ left, [\d,]+ right\)", sides, local["Family"])))
    span = " to ".join(dict.fromkeys(f"{size:,}" for size in census.sizes))
    data = f"{counted(census.n_obs, 'row')} in {counted(census.n_clusters, 'cluster')}"
    facts.append(("Data", f"{data} of {', '.join(spec.cluster)} (size {span})"))
    if dropped := census.rows - census.kept:
        order = [name for name in design.usage.columns if name in census.missing]
        causes = ", ".join(f"{name}: {census.missing[name]:,}" for name in order)
        lost = f", which leaves {counted(census.lost_clusters, 'cluster')} empty"
        text = f"{counted(dropped, 'row')} with missing values ({causes})"
        facts.append(("Dropped", text + lost * bool(census.lost_clusters)))
    if missed := census.kept - census.n_obs:
        facts.append(("Marginalized", f"{counted(missed, 'row')} with no response"))
    if schedule := design.encoder.schedule:
        planned, visits = len(schedule.visits) * census.n_clusters, local["Visits"].rpartition(" (")
        facts.append(("Visits", f"{visits[0]} ({planned - census.n_obs:,} of {planned:,} missed)"))
    if spec.weights is not None:
        span = " to ".join(f"{weight:.3g}" for weight in census.weights)
        facts.append(("Weights", f"{spec.weights} ({span}); residual variances are for weight 1"))
    return facts


def _averaged(fitted: WholeFitted, phi: Floats) -> dict[str, float]:
    """The components that are averages over the rows, by their names or the ends of them."""
    design, means = fitted.design, fitted.averages
    theta, random = design.blocks.split(design.to_data @ phi), design.likelihood.covariance.random
    _, power = design.likelihood.family.spread or ("", 1.0)
    found, shares, begin = (
        {"typical": float(theta["variance"] @ means.z * power)},
        dict[str, float](),
        0,
    )
    factors = random.factors(theta["random"]) if random else []
    for term, factor in zip(design.encoder.random, factors, strict=True):
        squares, begin = means.loadings[begin : begin + factor.size], begin + factor.size
        name = f"icc({term.group_name})"
        shares[name] = shares.get(name, 0.0) + float((factor @ factor.T).ravel() @ squares)
    moved = theta["variance"] - fitted.theta[design.blocks["variance"]]
    total = sum(shares.values()) + means.residual[0] * np.exp(moved @ means.slope)
    return found | {name: special.logit(share / total) for name, share in shares.items()}


def components_of(
    fitted: WholeFitted, level: float, cov: Cov | None, method: Method = "wald", refit: bool = True
) -> pd.DataFrame:
    """See `Fit.components`. A saved fit cannot follow a profile, so it leaves such limits out."""
    if method == "profile":
        fitted.whole.needing_rows("A profile")
    refit = refit and fitted.record is None
    out = component_intervals.of_fit(fitted, level, cov, method, refit=refit, averages=False)
    with np.errstate(all="ignore"):
        band = fitted.band(lambda phi: np.array([*_averaged(fitted, phi).values()]), level, cov)
        names = list(_averaged(fitted, fitted.phi))
    for name, values in zip(names, band.T, strict=True):
        typical = name == "typical"
        for row in (
            row for row in out.index if (", typical row" in row if typical else row == name)
        ):
            shown = out.loc[row, ["estimate", "lower", "upper"]].notna().to_numpy()
            natural = np.exp(values) if typical else special.expit(values)
            out.loc[row, ["estimate", "lower", "upper"]] = np.where(shown, natural, np.nan)
    return out


def summarise(fitted: WholeFitted, cov: Cov | None, level: float) -> Summary:
    """See `Fit.summary`."""
    design, correlations = fitted.whole.counted, list[tuple[str, str]]()
    if len(ends := fitted.averages.correlations):
        low, high = (f"{value:.3f}" for value in ends)
        label = "Latent" if design.likelihood.joint.has_two_scales else "Fitted"
        text = f"{low} for every pair" if low == high else f"{low} to {high}"
        correlations = [(f"{label} correlations", text)]
    findings = Findings(
        model_facts(fitted.whole),
        correlations,
        description.model_notes(design),
        [_UNCHECKED] * fitted.converged,
        lambda: components_of(fitted, level, cov, refit=False),
    )
    return fit_summary.summarise(fitted, cov, level, findings)
