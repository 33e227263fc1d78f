"""Choosing terms: the drop-one table, and search by AIC or BIC. All fits use the same rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import compress, product
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from ...core.arrays import ranks
from ...design.design import Design, rebuilt
from ...design.language import names
from ...design.language.formula import RandomFormula, term_name
from ...design.language.terms import Term
from ...design.spec import Part
from ...estimation.estimate import estimate
from ...runtime.errors import choose, counted
from ...runtime.executors import Resources
from ...runtime.runner import report_failures, run_tasks
from ...runtime.tasks import Outcome
from ..comparison import likelihood_ratio
from ..fitted import Fitted, bic_penalty
from ..groups import groupings, independent_sets
from .warm_start import fitted_in_full

type Criterion = Literal["aic", "bic"]
type Strategy = Literal["auto", "exhaustive", "stepwise"]

# Up to this many terms, every subset is fitted.
_MOST_EXHAUSTIVE = 10
_FIGURES = ("loglik", "n_params", "aic", "bic")


class Candidate(NamedTuple):
    """A term that a model can do without."""

    block: str
    term: Term
    owner: int = 0  # which of `_random_terms` it is an effect of
    by: str | None = None  # of a smooth, whose centred curves need that term for their levels


type Subset = frozenset[Candidate]


class Ranking(NamedTuple):
    """What any search found. The fields after `best` are those of `Search`."""

    best: dict[str, str]  # arguments for `Model.update`
    table: pd.DataFrame
    method: str
    left_out: pd.DataFrame
    reason: str


def _formula_parts(design: Design) -> list[Part]:
    return [part for part in get_args(Part.__value__) if part in design.formulas]


def _parts(design: Design, parts: Part | Iterable[Part], reml: bool) -> list[Part]:
    every: list[Part] = [*_formula_parts(design), "random"]
    chosen = [choose("part", p, every) for p in ([parts] if isinstance(parts, str) else parts)]
    if reml and "mean" in chosen:
        raise ValueError(
            "REML cannot compare different means; use reml=False for the mean's terms."
        )
    return [part for part in every if part in chosen]


def _random_terms(design: Design) -> list[tuple[Part, RandomFormula]]:
    """Those of every formula, each with its part."""
    return [(p, term) for p in _formula_parts(design) for term in design.formulas[p].random]


def _candidates(design: Design, parts: list[Part]) -> list[Candidate]:
    formulas = {part: design.formulas[part] for part in parts if part != "random"}
    candidates = [Candidate(p, term) for p, formula in formulas.items() for term in formula.terms]
    shared = ((p, term) for p, formula in formulas.items() for term in formula.shared)
    candidates += [Candidate(p, (term.code,), by=term.by) for p, term in shared]
    structure = design.formulas["correlation"].structure
    if structure and "correlation" in parts:
        candidates.append(Candidate("structure", (structure,)))
    for i, (_, (effects, _)) in enumerate(_random_terms(design) if "random" in parts else ()):
        terms = [(), *effects.terms] if effects.intercept else effects.terms
        candidates += [Candidate("random", term, i) for term in terms]
    return candidates


def _hierarchical(design: Design, subset: Subset, everything: list[Candidate]) -> bool:
    """Whether each interaction or random slope comes with the margins that the full model has."""
    random = _random_terms(design)
    separable = [(term.part, term.formula) for term in design.encoder.random if term.separable]
    bound = [c for c in subset if not (c.block == "random" and random[c.owner] in separable)]
    return not any(
        (margin.block, margin.owner) == (kept.block, kept.owner)
        and (set(margin.term) < set(kept.term) or margin.term == (kept.by,))
        for kept in bound
        for margin in everything
        if margin not in subset
    )


def _without(design: Design, gone: Subset) -> dict[str, str]:
    """The formulas that differ once some terms are gone, by part."""
    random: dict[Part, list[RandomFormula]] = {part: [] for part in _formula_parts(design)}
    for i, (part, (effects, group)) in enumerate(_random_terms(design)):
        kept = effects.keeping([t for t in effects.terms if Candidate("random", t, i) not in gone])
        kept = replace(kept, intercept=effects.intercept and Candidate("random", (), i) not in gone)
        random[part] += [RandomFormula(kept, group)] if kept.intercept or kept.terms else []
    formulas = {}
    for part, terms in random.items():
        formula = design.formulas[part]
        dropped = {candidate.term for candidate in gone if candidate.block == part}
        shared = tuple(term for term in formula.shared if (term.code,) not in dropped)
        formula = formula.keeping(set(formula.terms) - dropped)
        formulas[part] = replace(formula, shared=shared, random=tuple(terms))
    if any(candidate.block == "structure" for candidate in gone):
        formulas["correlation"] = replace(formulas["correlation"], structure=None)
    return {part: formula.text() for part, formula in formulas.items()}


def _changing(design: Design, parts: list[Part]) -> list[Part]:
    """The formulas that hold the terms of some parts."""
    with_random = {part for part, _ in _random_terms(design)} if "random" in parts else set()
    return [part for part in _formula_parts(design) if part in parts or part in with_random]


def _changes(design: Design, parts: list[Part], gone: Subset) -> dict[str, str]:
    """The arguments of `Model.update` that leave some terms out."""
    texts = _without(design, gone)
    arguments = {"mean": "formula", "zero": "hurdle" if design.spec.hurdle else "zero"}
    changes = {arguments.get(part, part): texts[part] for part in _changing(design, parts)}
    if "mean" in parts or "random" in parts:
        # Written out, since the default correlation changes when the last random term goes.
        changes.setdefault("correlation", design.usage.texts["correlation"])
    return changes


def _fit(design: Design, parts: list[Part], gone: Subset, reml: bool) -> Fitted:
    smaller = rebuilt(design.changed(_changes(design, parts, gone)), design.data)
    if design.likelihood.mixed:  # whose points, unlike a copula's, do not carry over
        return fitted_in_full(smaller, reml)
    return Fitted(smaller, estimate(smaller, reml=reml))


def _title(design: Design, candidate: Candidate) -> tuple[str, str]:
    if candidate.block != "random":
        return candidate.block, term_name(candidate.term)
    part, random = _random_terms(design)[candidate.owner]
    group = names.shown(":".join(random.group)) + ("" if part == "mean" else f" in {part}")
    return "random", f"{term_name(candidate.term) or 'Intercept'} | {group}"


def drop1(fitted: Fitted, parts: Part | Iterable[Part] | None) -> pd.DataFrame:
    """See `Fit.drop1`."""
    fitted.require_likelihood("drop1")
    design = fitted.design
    reml = fitted.estimate.reml
    if not fitted.searched.free.all():
        raise ValueError("drop1 cannot carry fixed coefficients over; fit each model and use lrt.")
    usual: list[Part] = [part for part in _formula_parts(design) if not (reml and part == "mean")]
    if design.terms["random"]:
        usual.append("random")
    chosen = _parts(design, usual if parts is None else parts, reml)
    everything = _candidates(design, chosen)
    keys = []
    rows = []
    for candidate in everything:
        if _hierarchical(design, frozenset(everything) - {candidate}, everything):
            small = _fit(design, chosen, frozenset([candidate]), reml)
            row = [fitted.n_params - small.n_params, *[np.nan] * 4]
            if small.converged and row[0] > 0:
                test = likelihood_ratio(small, fitted)
                row[1:] = small.loglik, small.aic, test.statistic, test.pvalue
            keys.append(_title(design, candidate))
            rows.append(row)
    index = pd.MultiIndex.from_tuples(keys, names=["part", "term"])
    return pd.DataFrame(rows, index, ["df", "loglik", "aic", "statistic", "pvalue"])


def common_penalty(design: Design) -> float:
    """BIC's penalty for a parameter, in every model of a search that starts from this one.

    Its own count of independent sets may depend on the terms that a model has.
    """
    likelihood = design.likelihood
    cluster = likelihood.layout.cluster
    spanning = [factor.codes for factor in groupings(design) if factor.spans]
    crossed = any(ranks(cluster, codes).max() > cluster.max() for codes in spanning)
    return bic_penalty(1 if crossed else independent_sets(design), len(likelihood.y))


def figures_of(fitted: Fitted, penalty: float) -> dict[str, float]:
    """The figures that a search shows for each model, with BIC's `penalty` for a parameter."""
    bic = penalty * fitted.n_params - 2 * fitted.loglik
    return {"loglik": fitted.loglik, "n_params": fitted.n_params, "aic": fitted.aic, "bic": bic}


def least_of(criterion: Criterion, count: int) -> str:
    """The reason for a choice that rests on a criterion alone."""
    return (
        f"This has the least {criterion.upper()} of {counted(count, 'model')}. It was not checked "
        "on left-out clusters."
    )


def _score(
    design: Design, parts: list[Part], subsets: list[Subset], reml: bool, number: int
) -> dict[str, float]:
    return figures_of(_fit(design, parts, subsets[number], reml), common_penalty(design))


def search(
    design: Design,
    parts: Part | Iterable[Part],
    criterion: Criterion,
    method: Strategy,
    reml: bool,
    resources: Resources,
) -> Ranking:
    """See `Model.search`."""
    choose("criterion", criterion, ("aic", "bic"))
    chosen = _parts(design, parts, reml)
    everything = _candidates(design, chosen)
    full = frozenset(everything)
    if not full:
        raise ValueError(
            f"There are no terms to choose from in {chosen}; start from the full model."
        )
    if choose("method", method, ("auto", "exhaustive", "stepwise")) == "auto":
        method = "exhaustive" if len(everything) <= _MOST_EXHAUSTIVE else "stepwise"
    tried: dict[Subset, Outcome] = {}

    def best_after(subsets: Iterable[Subset]) -> Subset:
        new = [s for s in subsets if s not in tried and _hierarchical(design, s, everything)]
        task = partial(_score, design, chosen, [full - subset for subset in new], reml)
        tried.update(zip(new, run_tasks(task, len(new), resources, "models"), strict=True))
        return min(tried, key=lambda s: np.inf if tried[s].failure else tried[s].value[criterion])

    if method == "exhaustive":
        switches = product((True, False), repeat=len(everything))
        best = best_after(frozenset(compress(everything, on)) for on in switches)
    else:
        best = full
        current = None
        while best != current:
            current = best
            best = best_after([current, *(current ^ {candidate} for candidate in everything)])
    report_failures(list(tried.values()), "models")
    rows = [
        _without(design, full - subset) | (outcome.value or {}) | {"failure": outcome.failure}
        for subset, outcome in tried.items()
    ]
    table = pd.DataFrame(rows).sort_values(criterion, kind="stable", ignore_index=True)
    table["delta"] = table[criterion] - table[criterion].min()
    table = table[[*_changing(design, chosen), *_FIGURES, "delta", "failure"]]
    reason = least_of(criterion, int(table[criterion].count()))
    return Ranking(_changes(design, chosen, full - best), table, method, pd.DataFrame(), reason)
