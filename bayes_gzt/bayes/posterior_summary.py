"""What the summary of a posterior says."""

import numpy as np
import pandas as pd

from ..estimation import integration
from ..estimation.shards import shards_of
from ..inference import description, dispersion
from ..inference.smooth_summary import with_smooths
from ..inference.summary import Content, Summary
from . import diagnostics, drawn_effects
from .sampled import Sampled, described


def _components(sampled: Sampled, level: float) -> pd.DataFrame:
    """The components, with the columns of the coefficients' table."""
    values = np.stack(list(sampled.components.values()), -1)
    columns = described(np.concatenate(values), level)
    columns |= diagnostics.by_coefficient(sampled.draws._replace(theta=values))
    return pd.DataFrame(columns, list(sampled.components))


def summarise(sampled: Sampled, level: float) -> Summary:
    """See `Posterior.summary`."""
    design = sampled.design
    table = sampled.table(level)
    facts = [
        *description.model_facts(design),
        ("Priors", "\n".join(sampled.prior_lines)),
        ("Sampler", diagnostics.describe(sampled.draws, sampled.settings)),
        *description.correlation_facts(design, sampled.phi),
        ("Intervals", f"{100 * level:g}%, equal-tailed"),
    ]
    if design.likelihood.mixed and sampled.settings.sampler == "nutpie":
        points = drawn_effects.copula_points(design.likelihood)
        copula = (
            f"; the copula by {points} points per cluster" if points else ", with no approximation"
        )
        facts.append(("Integration", f"the random effects were sampled{copula}"))
    elif design.likelihood.points:
        error = integration.total_error(shards_of(design), sampled.phi, np.eye(len(sampled.phi)))
        facts.append(("Integration", str(error)))
    title = "Posterior of a mean, variance and correlation regression"
    title += "" if sampled.converged else ": DIAGNOSTICS FAILED"
    notes = [*sampled.problems, *description.model_notes(design)]
    notes += dispersion.notes(design, dispersion.excess(design.likelihood, sampled.phi))
    if description.shows_components(design):
        table = description.with_components(table, _components(sampled, level))
    table = description.with_ratios(design, table, np.median(sampled.draws.theta, (0, 1)))
    content = Content(title, facts, table, notes, description.headings(design))
    return Summary(with_smooths(content, sampled, level, None))
