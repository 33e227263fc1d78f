"""What any summary says of a model: its formulas, its data, and its correlations."""

import re

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..core.subsample import sampled_pairs
from ..design.data.columns import pick
from ..design.data.order import Order, is_alphabetical
from ..design.design import Design
from ..design.selection.rows import Selection
from ..design.selection.schedule import Schedule, likely_visits
from ..design.spec import PARTS
from ..estimation.shards import shards_of
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, listed
from . import correlation_scales
from .matrices import correlations_of
from .summary import Facts

# With random terms, or in a long series, every pair of rows may have its own correlation. A
# sample gives their range.
_MOST_PAIRS = 200_000
# The correlation of two responses costs more, for each row that it involves.
_MOST_ROWS = 3_000


def _order_source(order: Order) -> str:
    """Where an order of visits came from, if a reader could not assume it; otherwise empty."""
    if order.source == "given" or is_alphabetical(order.labels):
        return ""
    return {
        "labels": "from the labels",
        "column": f"from {order.column}",
        "rows": "from the order of the rows",
    }.get(order.source, "a guess; give it with levels=")


def _visits(design: Design, schedule: Schedule) -> str:
    """The planned visits in their order, and how many were missed."""
    first = np.unique(schedule.codes(design.scope), return_index=True)[1]
    if order := design.spec.orders.get(schedule.column):
        first = first[np.argsort(order.ranks(schedule.visits))]
    values = pick(design.data, schedule.column).iloc[design.selection.positions[first]]
    visits = [f"{v:.10g}" for v in values] if values.dtype.kind == "f" else values.astype(str)
    shards = shards_of(design)
    planned = len(schedule.visits) * shards.n_clusters
    missed = f"{planned - shards.n_obs:,} of {planned:,} missed"
    return f"{design.spec.visits}: {listed(list(visits))} ({missed})"


def _dropped(selection: Selection, count: int) -> str:
    causes = ", ".join(f"{name}: {rows:,}" for name, rows in selection.missing.items())
    text = f"{counted(count, 'row')} with missing values ({causes})"
    if selection.lost_clusters:
        text += f", which leaves {counted(selection.lost_clusters, 'cluster')} empty"
    return text


def model_facts(design: Design) -> Facts:
    """The formulas, and the data that they use."""
    spec = design.spec
    shards = shards_of(design)
    counts = shards.counts()
    facts = [(part.capitalize(), " ".join(design.usage.texts[part].split())) for part in PARTS]
    family = design.likelihood.family.describe()
    if counts.censored:
        sides = "({:,} left, {:,} right)".format(*counts.censored)
        family = re.sub(r"\([\d,]+ left, [\d,]+ right\)", sides, family)
    facts.append(("Family", f"{family}, {spec.link} link"))
    rows = f"{counted(shards.n_obs, 'row')} in {counted(shards.n_clusters, 'cluster')}"
    sizes = " to ".join(dict.fromkeys(f"{size:,}" for size in counts.sizes))
    facts.append(("Data", f"{rows} of {', '.join(spec.cluster)} (size {sizes})"))
    if counts.dropped:
        facts.append(("Dropped", _dropped(design.selection, counts.dropped)))
    if counts.marginalized:
        facts.append(("Marginalized", f"{counted(counts.marginalized, 'row')} with no response"))
    if schedule := design.encoder.schedule:
        facts.append(("Visits", _visits(design, schedule)))
    for name, order in spec.orders.items():
        if source := _order_source(order):
            facts.append(("Order", f"{name}: {listed(order.labels)} ({source})"))
    if spec.weights is not None:
        span = " to ".join(f"{weight:.3g}" for weight in counts.weights)
        facts.append(("Weights", f"{spec.weights} ({span}); residual variances are for weight 1"))
    return facts


def pair_correlations(
    likelihood: Likelihood, phi: Floats, most_pairs: int = _MOST_PAIRS
) -> tuple[Floats, Floats]:
    """Fitted correlations, with weights in proportion to the pairs of rows that have each."""
    layout = likelihood.layout
    if likelihood.covariance.by_row:
        a, b, _ = sampled_pairs(np.arange(len(likelihood.y)), layout.cluster, most_pairs)
        return correlations_of(likelihood, a, b)(phi), np.ones(len(a))
    rho = likelihood.moments(phi).covariance.rho
    weights = layout.pair_weights()
    return rho[weights > 0], weights[weights > 0]


def correlation_range(design: Design, phi: Floats) -> tuple[float, float, float] | None:
    """The least, median and greatest fitted correlation over all pairs, if there are any."""
    if not design.correlated:
        return None
    rho, weights = pair_correlations(design.likelihood, phi)
    median = np.quantile(rho, 0.5, weights=weights, method="inverted_cdf")
    return float(rho.min()), float(median), float(rho.max())


def correlation_facts(design: Design, phi: Floats) -> Facts:
    """The fitted correlations in one line."""
    if (quantiles := correlation_range(design, phi)) is None:
        return []
    likelihood = design.likelihood
    if not likelihood.joint.has_two_scales:
        return [("Fitted correlations", _range_text(*quantiles))]
    assert likelihood.plan
    cluster = likelihood.layout.cluster
    sizes = likelihood.layout.sizes
    paired = np.flatnonzero(sizes > 1)
    chosen = np.isin(cluster, paired[:: 1 + len(cluster) // _MOST_ROWS])
    a, b, _ = sampled_pairs(likelihood.plan.order[chosen], cluster, 10 * _MOST_ROWS)
    rho = correlation_scales.observed(likelihood, phi, a, b, correlations_of(likelihood, a, b)(phi))
    observed = np.quantile(rho, [0, 0.5, 1], method="inverted_cdf")
    pairs = (sizes * (sizes - 1)).sum() // 2
    caveat = ", in a sample of pairs" if len(a) < pairs else ""
    return [
        ("Latent correlations", f"{_range_text(*quantiles)} (between normal scores)"),
        (
            "Observed correlations",
            f"{_range_text(*observed)} (between responses{caveat})",
        ),
    ]


def limit_facts(design: Design, limits: Floats) -> Facts:
    """The fitted correlations in one line, if only the least and the greatest are known."""
    scale = "Latent" if design.likelihood.joint.has_two_scales else "Fitted"
    return [(f"{scale} correlations", _range_text(*limits))] if len(limits) else []


def _range_text(*values: float) -> str:
    """From the least value, the median if it is known, and the greatest."""
    low, *median, high = (f"{value:.3f}" for value in values)
    if low == high:
        return f"{low} for every pair"
    return ", median ".join([f"{low} to {high}", *median])


def headings(design: Design) -> dict[str, str]:
    """The headings of a summary's table that depend on the family."""
    family = design.likelihood.family
    by_block = {"variance": family.dispersion, "family": family.heading}
    by_block["ratios"] = family.ratios.get(design.likelihood.link.name, "")
    if design.likelihood.joint.has_two_scales:
        by_block["correlation"] = "Latent correlation (entries of log R)"
        by_block["components"] = "Components (correlations are latent)"
    return by_block


def with_ratios(design: Design, table: pd.DataFrame, theta: Floats) -> pd.DataFrame:
    """A table of coefficients, followed by the odds or rate ratios at θ, if the mean has any."""
    family = design.likelihood.family
    terms = design.terms["mean"]
    terms = [term for term in terms if term != "Intercept"]
    scaled = "variance" in family.absorbs and design.terms["variance"]  # η is then divided
    if scaled or not (terms and design.likelihood.link.name in family.ratios):
        return table
    ends = table.loc["mean"][["lower", "upper"]]
    with np.errstate(over="ignore"):
        ratios = np.exp(ends.assign(**{table.columns[0]: theta[design.blocks["mean"]]}).loc[terms])
    return pd.concat([table, pd.concat({"ratios": pd.DataFrame(ratios)})])


def with_components(table: pd.DataFrame, components: pd.DataFrame) -> pd.DataFrame:
    """A table of coefficients, with components in place of the parameters that they describe."""
    part, term = (table.index.get_level_values(level) for level in ("part", "term"))
    constant = term[part == "variance"].tolist() == ["Intercept"]
    replaced = ["structure", "random", "variance"] if constant else ["structure", "random"]
    kept = ~part.isin(replaced) & (term != "log_df")
    renamed = components.rename(columns={"estimate": table.columns[0]})
    return pd.concat([table[kept], pd.concat({"components": renamed})])


def model_notes(design: Design) -> list[str]:
    """What a reader of any result of this model needs to be told."""
    spec = design.spec
    likelihood = design.likelihood
    layout = design.likelihood.layout
    notes = list(likelihood.family.notes)
    if likelihood.covariance.random and not likelihood.link.identity:
        notes.append(
            "Random effects are added to the mean on the scale of the response, and not inside "
            "the link as in a generalized linear mixed model. The coefficients are marginal."
        )
    if not design.terms["correlation"] or spec.visits is not None:
        return notes
    sizes = layout.full_sizes
    if np.ptp(sizes[sizes > 1]) > 0:
        notes.append(
            "Clusters differ in size, and the same correlation coefficients mean stronger "
            "correlations in larger clusters."
        )
    if spec.missing == "drop" and design.selection.lost_responses:
        notes.append(
            f"Dropping the {counted(design.selection.lost_responses, 'row')} "
            "with only the response "
            'missing changes the correlations of the other rows. Use missing="marginalize" to keep '
            "their places."
        )
    columns = design.formulas["correlation"].covariates
    if column := likely_visits(design.scope, design.selection.cluster, columns):
        notes.append(
            f"Some clusters lack some values of {column}, so the same two values are correlated "
            "differently from cluster to cluster. If they are planned visits, pass "
            f'visits="{column}" to give every cluster the margin of one matrix, as in an MMRM.'
        )
    return notes
