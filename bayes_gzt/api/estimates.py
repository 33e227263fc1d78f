"""What a table for a paper shows of a fit or a posterior."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..bayes.sampled import Sampled
from ..design.design import Design
from ..estimation.shards import shards_of
from ..inference import component_intervals, description, smooths
from ..inference.components import scale_names
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..inference.groups import groupings
from ..inference.summary import TITLES
from ..tables import markup
from ..tables.cells import number
from ..tables.panels import Panel, Style, alone

_COLUMNS = ["estimate", "se", "statistic", "df", "pvalue", "lower", "upper"]
_SECTIONS = (
    *("mean", "ratios", "zero", "variance", "correlation", "structure", "random", "family"),
    *("components", "smooths"),
)
_SHORT_TITLES = {
    "mean": "Mean",
    "components": "Components",
    "smooths": "Smooths and shrunk terms (effective df)",
}
_ERRORS = {
    "fisher": "the expected information",
    "observed": "the observed information",
    "cr0": "the cluster-robust sandwich (CR0)",
    "cr2": "the cluster-robust sandwich (CR2)",
    "kr": "Kenward and Roger's method",
    "jackknife": "the jackknife over clusters",
}


def _coefficients(inferred: Fitted | Sampled, level: float, cov: Cov | None) -> pd.DataFrame:
    """All but those of smooths, which mean nothing one by one."""
    if isinstance(inferred, Fitted):
        table = inferred.table(cov, level)
    else:
        table = inferred.table(level).rename(columns={"mean": "estimate", "sd": "se"})
    kept = inferred.design.likelihood.ordinary.copy()
    kept[smooths.in_terms(inferred.design)] = False
    return pd.DataFrame(table).reindex(columns=_COLUMNS)[kept]


def _components(
    inferred: Fitted | Sampled, level: float, cov: Cov | None, refit: bool
) -> pd.DataFrame:
    if isinstance(inferred, Fitted):
        table = component_intervals.of_fit(inferred, level, cov, refit=refit)
    else:
        table = inferred.components_table(level)
    return table[["estimate", "lower", "upper"]].drop(scale_names(inferred.design))


def _as_ratios(inferred: Fitted | Sampled, table: pd.DataFrame, level: float) -> pd.DataFrame:
    """The table with odds or rate ratios in place of the coefficients that have them."""
    centre = inferred.theta
    if isinstance(inferred, Sampled):
        centre = np.median(inferred.draws.theta, (0, 1))
    ratios = description.with_ratios(inferred.design, inferred.intervals(level), centre)
    parts = table.index.get_level_values(0)
    terms = table.index.get_level_values(1)
    chosen = (parts == "mean") & np.array(
        [("ratios", term) in ratios.index for term in terms], bool
    )
    if not chosen.any():
        return table
    table = table.copy()
    estimates = ratios.loc["ratios"].loc[terms[chosen], "estimate"].to_numpy()
    with np.errstate(over="ignore"):
        table.loc[chosen, ["lower", "upper"]] = np.exp(table.loc[chosen, ["lower", "upper"]])
    table.loc[chosen, "estimate"] = estimates
    table.loc[chosen, "se"] *= estimates  # by the delta method
    return table.set_axis(pd.MultiIndex.from_arrays([np.where(chosen, "ratios", parts), terms]))


def _smooths(inferred: Fitted | Sampled, cov: Cov | None) -> pd.DataFrame:
    table = smooths.table(inferred, cov).rename(columns={"edf": "estimate"})
    keys = [("smooths", f"{term} in {part}") for part, term in table.index]
    return table.filter(["estimate", "pvalue"]).set_axis(pd.MultiIndex.from_tuples(keys))


def _facts(inferred: Fitted | Sampled, style: Style) -> dict[str, str]:
    design = inferred.design
    shards = shards_of(design)
    cluster = ":".join(design.spec.cluster)
    groups = {cluster: shards.n_clusters}
    groups |= {factor.name: factor.levels for factor in groupings(design) if shards.in_memory}
    facts = {"Observations": f"{shards.n_obs:,}"}
    facts |= {f"Groups ({style.labelled(name)})": f"{count:,}" for name, count in groups.items()}
    if isinstance(inferred, Sampled):
        return facts | {"Draws": f"{len(inferred.working):,}"}
    criteria = {"Log-likelihood": inferred.loglik, "AIC": inferred.aic, "BIC": inferred.bic}
    suffix = " (REML)" if inferred.estimate.reml else ""
    return facts | {
        name + suffix: number(value, 1) for name, value in criteria.items() if np.isfinite(value)
    }


def _method(inferred: Fitted | Sampled, cov: Cov | None) -> list[str]:
    if isinstance(inferred, Sampled):
        return [
            "Posterior means, or medians for ratios and components, with equal-tailed intervals."
        ]
    method = "REML" if inferred.estimate.reml else "Maximum likelihood"
    if inferred.estimate.priors:
        method = "Posterior mode"
    notes = [f"{method}, with errors from {_ERRORS[inferred.uncertainty.kind(cov)]}."]
    if inferred.design.likelihood.mixed and inferred.design.likelihood.points == 1:
        notes.append("Random effects are integrated by Laplace's method.")
    return notes


def doubt(inferred: Fitted | Sampled) -> str:
    """Why the estimates should not be published; empty if there is no reason."""
    if inferred.converged:
        return ""
    if isinstance(inferred, Fitted):
        return "The fit did not converge."
    return "The sampler's diagnostics failed."


def _meaning(design: Design, headings: Mapping[str, str], style: Style) -> list[str]:
    """What the estimates are of. A summary says some of it in its headings."""
    family = design.likelihood.family.describe()
    if not shards_of(design).in_memory:  # its counts of censored rows are a sample's
        family = re.sub(r" \([\d,]+ left, [\d,]+ right\)", "", family)
    notes = [
        f"Response: {style.labelled(design.response_name)}; {family}, {design.spec.link} link."
    ]
    if "mean" in headings:
        qualifier = headings["mean"].partition(" (")[2].removesuffix(")")
        notes.append(f"The mean is modelled {qualifier.replace(';', ', and')}.")
    if "components" in headings and description.shows_components(design):
        notes.append("Correlations are those of latent normal scores.")
    return notes


def _titles(headings: Mapping[str, str], style: Style) -> dict[str, str]:
    """The title of each section, in order. What is peculiar to one mean is left to the note."""
    titles = TITLES | {part: text for part, text in headings.items() if text}
    titles |= _SHORT_TITLES | {"ratios": headings["ratios"].partition(" (")[0]}
    return {part: style.labels.get(titles[part], titles[part]) for part in _SECTIONS}


def panel_of(
    inferred: Fitted | Sampled,
    style: Style,
    level: float = 0.95,
    cov: Cov | None = None,
    ratios: bool = True,
    refit: bool = False,
) -> Panel:
    """Every part, the components, the counts and the criteria. `refit` allows profile limits."""
    design = inferred.design
    table = _coefficients(inferred, level, cov)
    usable = inferred.converged or isinstance(inferred, Sampled)
    if description.shows_components(design) and usable:
        table = description.with_components(table, _components(inferred, level, cov, refit))
    if ratios:
        table = _as_ratios(inferred, table, level)
    if design.likelihood.shared:
        table = pd.concat([table, _smooths(inferred, cov)])
    table.attrs = {"level": level}
    headings = description.headings(design)
    titles = _titles(headings, style)
    rows = [(titles[part], style.labelled(term)) for part, term in table.index]
    notes = [doubt(inferred), *_meaning(design, headings, style), *_method(inferred, cov)]
    facts = _facts(inferred, style)
    order = list(filter(None, titles.values()))
    return Panel(table, rows, facts=facts, notes=list(filter(None, notes)), titles=order)


def in_notebook(inferred: Fitted | Sampled) -> str | None:
    """A result's table as HTML; None if it cannot be had, as when Dask's workers have gone."""
    style = Style(("se", "interval", "pvalue"))
    try:
        panel = panel_of(inferred, style, ratios=False)
    except ValueError:
        return None
    return markup.html(alone(panel, style, inferred.design.spec.formula))
