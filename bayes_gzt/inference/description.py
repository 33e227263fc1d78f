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
from ..estimation.shards import shards_of
from ..families.margin import Margin
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, listed
from . import correlation_scales
from .groups import groupings, random_parts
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


def _groups(design: Design) -> Facts:
    """The number of groups of each random term, unless they are all the clusters."""
    shards = shards_of(design)
    factors = groupings(design) if shards.in_memory else []
    if all(factor.levels == shards.n_clusters and not factor.spans for factor in factors):
        return []
    text = "; ".join(f"{factor.levels:,} of {factor.name}" for factor in factors)
    if spanning := [factor.name for factor in factors if factor.spans]:
        text += f" (those of {' and '.join(spanning)} span the clusters)"
    return [("Groups", text)]


def _formulas(design: Design) -> Facts:
    labels = {"zero": "Extra zeros" if design.spec.hurdle is None else "Hurdle"}
    return [
        (labels.get(part, part.capitalize()), " ".join(text.split()))
        for part, text in design.usage.texts.items()
    ]


def model_facts(design: Design) -> Facts:
    """The formulas, and the data that they use."""
    spec = design.spec
    shards = shards_of(design)
    counts = shards.counts()
    facts = _formulas(design)
    family = design.likelihood.family.describe()
    if counts.censored:
        sides = "({:,} left, {:,} right)".format(*counts.censored)
        family = re.sub(r"\([\d,]+ left, [\d,]+ right\)", sides, family)
    facts.append(("Family", f"{family}, {spec.link} link"))
    rows = f"{counted(shards.n_obs, 'row')} in {counted(shards.n_clusters, 'cluster')}"
    sizes = " to ".join(dict.fromkeys(f"{size:,}" for size in counts.sizes))
    facts.append(("Data", f"{rows} of {', '.join(spec.cluster)} (size {sizes})"))
    facts += _groups(design)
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


def _is_given_effects(likelihood: Likelihood) -> bool:
    """Whether a summary's correlations leave the random terms out.

    They are counted in where Σ holds them all, within clusters.
    """
    return bool(likelihood.mixed) or likelihood.spans


def pair_correlations(
    likelihood: Likelihood, phi: Floats, most_pairs: int = _MOST_PAIRS
) -> tuple[Floats, Floats]:
    """Fitted correlations, with weights in proportion to the pairs of rows that have each."""
    layout = likelihood.layout
    alone = _is_given_effects(likelihood)
    if layout.places is not None or (likelihood.random and not alone):
        a, b, _ = sampled_pairs(np.arange(len(likelihood.y)), layout.cluster, most_pairs)
        if alone:
            return likelihood.moments(phi).covariance.between(a, b), np.ones(len(a))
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


def _facts_given_effects(likelihood: Likelihood, *values: float) -> Facts:
    """The line for the range of R, if the model has a correlation formula."""
    if not likelihood.covariance.pieces.correlation:
        return []
    typical = "correlation" in random_parts(likelihood)
    which = "in a typical cluster" if typical else "given the random effects"
    if likelihood.joint.has_two_scales:
        return [("Latent correlations", f"{_range_text(*values)} (between normal scores, {which})")]
    return [("Residual correlations", f"{_range_text(*values)} ({which})")]


def correlation_facts(design: Design, phi: Floats) -> Facts:
    """The fitted correlations in one line."""
    if (quantiles := correlation_range(design, phi)) is None:
        return []
    likelihood = design.likelihood
    if _is_given_effects(likelihood):
        return _facts_given_effects(likelihood, *quantiles)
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
    if len(limits) and _is_given_effects(design.likelihood):
        return _facts_given_effects(design.likelihood, *limits)
    scale = "Latent" if design.likelihood.joint.has_two_scales else "Fitted"
    return [(f"{scale} correlations", _range_text(*limits))] if len(limits) else []


def _range_text(*values: float) -> str:
    """From the least value, the median if it is known, and the greatest."""
    low, *median, high = (f"{value:.3f}" for value in values)
    if low == high:
        return f"{low} for every pair"
    return ", median ".join([f"{low} to {high}", *median])


def is_conditional(likelihood: Likelihood) -> bool:
    """Whether the coefficients describe a group, and differ from those of the population."""
    parts = {term.part for term in likelihood.mixed.terms} if likelihood.mixed else set()
    if "zero" in parts or ("mean" in parts and not likelihood.link.identity):
        return True
    family = likelihood.family
    inner = family.family if isinstance(family, ExtraZeros) else family
    return "variance" in parts and not inner.follows_predictor(likelihood.link)


def _is_truncated(likelihood: Likelihood) -> bool:
    """Whether the mean formula is that of counts whose zeros a hurdle then cuts off."""
    family = likelihood.family
    return isinstance(family, ExtraZeros) and family.hurdle and family.discrete


def _whose_mean(likelihood: Likelihood) -> str:
    """Which responses the mean formula describes, unless it is all of them."""
    family = likelihood.family
    if not isinstance(family, ExtraZeros):
        return ""
    if _is_truncated(likelihood):
        return "before the zeros are cut off"
    return "apart from the zeros" if family.hurdle else "apart from the extra zeros"


def headings(design: Design) -> dict[str, str]:
    """The headings of a summary's table that depend on the family."""
    likelihood = design.likelihood
    family = likelihood.family
    by_block = {"variance": family.dispersion, "family": family.heading}
    by_block["ratios"] = family.ratios.get(likelihood.link.name, "")
    conditional = "conditional on the random effects" if is_conditional(likelihood) else ""
    if qualifiers := "; ".join(filter(None, [_whose_mean(likelihood), conditional])):
        by_block["mean"] = f"Mean ({qualifiers})"
        by_block["ratios"] += f" ({qualifiers})"
    if design.spec.zero is not None:
        by_block["zero"] = "Extra zeros (logit of their probability)"
    if likelihood.joint.has_two_scales:
        by_block["correlation"] = "Latent correlation (entries of log R)"
        if likelihood.covariance.structure or not likelihood.mixed:
            by_block["components"] = "Components (correlations are latent)"
    return by_block


def with_ratios(design: Design, table: pd.DataFrame, theta: Floats) -> pd.DataFrame:
    """A table of coefficients, followed by the odds or rate ratios at θ, if the mean has any."""
    likelihood = design.likelihood
    family = likelihood.family
    terms = [term for term in design.terms["mean"] if term != "Intercept"]
    varies = design.terms["variance"] or "variance" in random_parts(likelihood)
    scaled = "variance" in family.absorbs and varies  # η is then divided
    if scaled or _is_truncated(likelihood) or not (terms and likelihood.link.name in family.ratios):
        return table
    ends = table.loc["mean"][["lower", "upper"]]
    with np.errstate(over="ignore"):
        ratios = np.exp(ends.assign(**{table.columns[0]: theta[design.blocks["mean"]]}).loc[terms])
    return pd.concat([table, pd.concat({"ratios": pd.DataFrame(ratios)})])


def shows_components(design: Design) -> bool:
    """Whether a summary shows components, in place of the parameters behind them."""
    return bool(design.likelihood.covariance.structure or design.likelihood.random)


def with_components(table: pd.DataFrame, components: pd.DataFrame) -> pd.DataFrame:
    """A table of coefficients, with components in place of the parameters that they describe."""
    part, term = (table.index.get_level_values(level) for level in ("part", "term"))
    constant = term[part == "variance"].tolist() == ["Intercept"]
    replaced = ["structure", "random", "variance"] if constant else ["structure", "random"]
    kept = ~part.isin(replaced) & (term != "log_df")
    renamed = components.rename(columns={"estimate": table.columns[0]})
    return pd.concat([table[kept], pd.concat({"components": renamed})])


def _of_effects(likelihood: Likelihood) -> str:
    """What the coefficients mean beside random terms that are integrated numerically."""
    if is_conditional(likelihood):
        sentences = [
            "The coefficients are conditional, as in glmer: they compare rows that have the same "
            "random effects, and describe a typical group, whose effects are zero. For averages "
            "over the population, pass population=True to means() or predict()."
        ]
    else:
        sentences = [
            "The coefficients of the mean are marginal, and also hold for a typical group, whose "
            "random effects are zero."
        ]
    varying = [part for part in ("variance", "correlation") if part in random_parts(likelihood)]
    sentences += [f"The {part} that is shown is a typical group's." for part in varying]
    paired = likelihood.covariance.pieces.correlation or "correlation" in varying
    if paired and likelihood.joint.has_two_scales:
        sentences.append(
            "The correlation formula describes the latent normal scores of a Gaussian copula, "
            "which joins the rows given the effects."
        )
    return " ".join(sentences)


def explanations(design: Design) -> list[str]:
    """The notes that say what the coefficients mean. They are no cause for concern."""
    likelihood = design.likelihood
    notes = list(likelihood.family.notes)
    if likelihood.mixed:
        notes = [_of_effects(likelihood), *(note for note in notes if note not in Margin.notes)]
    if whose := _whose_mean(likelihood):
        notes.append(
            f"The mean formula describes the responses {whose}. The means of the response itself, "
            "zeros included, come from means() and predict()."
        )
    return notes


def model_notes(design: Design) -> list[str]:
    """What a reader of any result of this model needs to be told."""
    spec = design.spec
    likelihood = design.likelihood
    layout = design.likelihood.layout
    notes = explanations(design)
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
