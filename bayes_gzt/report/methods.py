"""A paragraph for the methods section of a paper, and the citation."""

import ast
from importlib import metadata
from itertools import combinations

import numpy as np

from ..bayes import diagnostics, drawn_effects
from ..bayes.sampled import Sampled
from ..core.arrays import Ints, ranks
from ..core.parameters import Block
from ..design.language import names
from ..design.language.formula import called
from ..families.joining.mixed import rules
from ..families.zeros import ExtraZeros
from ..inference import description
from ..inference.fitted import Fitted
from ..runtime.errors import counted
from . import means, terms, words, zeros
from .markup import Node, note, tag
from .study import Study
from .variables import Variable

VERSION = metadata.version("bayes_gzt")

_CITATION = (
    "Jie Hu, Yu Chen, Chenlei Leng and Cheng Yong Tang. Applied Regression Analysis of "
    "Correlations for Correlated Data."
)
_DISTRIBUTIONS = {
    "bernoulli": "binary",
    "betabinomial": "beta-binomial",
    "negbin": "negative binomial (NB2)",
    "negbin1": "negative binomial (NB1)",
    "ordinal": "ordinal (cumulative)",
    "poisson": "Poisson",
}
_LINKS = {"cloglog": "complementary log–log"}
_ERRORS = {
    "fisher": "standard errors from the expected information",
    "observed": "standard errors from the observed information",
    "cr0": "cluster-robust (sandwich) standard errors",
    "cr2": "cluster-robust (sandwich) standard errors, bias-reduced (CR2) for the fixed effects",
    "kr": "Kenward–Roger standard errors and degrees of freedom for the fixed effects",
    "jackknife": "standard errors from a jackknife over the clusters",
}


def _lies_within(inner: Ints, outer: Ints) -> bool:
    return bool(ranks(inner, outer).max() == inner.max())


def _data(study: Study) -> list[str]:
    """The observations, their groups, and how the groupings lie to each other."""
    design = study.design
    cluster = study.likelihood.layout.cluster
    groups = {
        terms.grouping(term.formula.group): study.groupings[term.group_name]
        for term in design.encoder.random
    }
    if not any(_lies_within(g, cluster) and _lies_within(cluster, g) for g in groups.values()):
        groups = {study.clusters: cluster} | groups
    counts = [f"{counted(codes.max() + 1, 'level')} of {name}" for name, codes in groups.items()]
    text = f"We analysed {counted(len(cluster), 'observation')} of {study.response}"
    sentences = [f"{text}, from {words.series(counts)}."]
    crossed = [
        f"{a} with {b}"
        for a, b in combinations(groups, 2)
        if not (_lies_within(groups[a], groups[b]) or _lies_within(groups[b], groups[a]))
    ]
    if crossed:
        sentences.append(f"The design crossed {words.series(crossed)}.")
    if unused := len(design.data) - len(cluster):
        sentences.append(
            f"We left out {counted(unused, 'row')} with missing values, and imputed none."
        )
    if design.selection.lost_responses or design.spec.visits:
        sentences.append("Any missing responses were assumed to be missing at random.")
    return sentences


def _is_regular(study: Study) -> bool:
    """Whether every cluster's correlations are taken from a matrix of the same size."""
    return bool(study.design.spec.visits or np.ptp(study.likelihood.layout.full_sizes) == 0)


def _unstructured_over(study: Study) -> Variable | None:
    """The column for each pair of whose levels the correlation is free, if that is all it says."""
    formula = study.design.formulas["correlation"]
    if formula.structure or formula.shared or formula.random or len(formula.terms) != 1:
        return None
    calls = [ast.parse(code, mode="eval").body for code in formula.terms[0]]
    pairs = [call for call in calls if called(call) == "pair"]
    name = names.column_of(ast.unparse(pairs[0])[len("pair(") : -1]) if len(pairs) == 1 else None
    if name is None or not study[name].orders or not _is_regular(study):
        return None
    others = [names.column_of(code) for code in formula.terms[0] if not code.startswith("pair(")]
    if not all(other and not study[other].numeric for other in others):
        return None
    return study[name] if study[name].count == study.likelihood.layout.full_sizes.max() else None


def _has_own_variances(study: Study, column: Variable) -> bool:
    """Whether the variance formula gives each level of a column a variance, and does no more."""
    formula = study.design.formulas["variance"]
    alone = formula.covariates == [column.name] and not formula.shared
    return alone and len(study.design.terms["variance"]) == column.count


def _model_name(study: Study) -> str:
    likelihood = study.likelihood
    family = likelihood.family
    mixed = bool(study.design.formulas["mean"].random) or description.is_conditional(likelihood)
    link = f"{_LINKS.get(likelihood.link.name, likelihood.link.name)} link"
    if family.name in ("gaussian", "t", "censored"):
        name = "a linear mixed model" if mixed else "a linear model"
        if not likelihood.link.identity:
            name = f"a {'mixed' if mixed else 'regression'} model with a {link}"
        elif study.design.formulas["variance"].random:
            name = "a mixed-effects location–scale model"
        elif study.design.spec.visits and study.design.correlated and not mixed:
            name = "a mixed model for repeated measures (MMRM)"
        if study.design.spec.censored:
            return f"{name} for censored normal responses (a tobit model)"
        return name if family.name == "gaussian" else f"{name}, with {family.describe()}"
    distribution = _DISTRIBUTIONS.get(family.name, family.name)
    if isinstance(family, ExtraZeros):
        distribution = f"{'hurdle' if family.hurdle else 'zero-inflated'} {distribution}"
    name = "a generalised linear mixed model" if mixed else "a marginal regression model"
    article = "an" if distribution[0] in "aeiou" else "a"
    return f"{name} for {article} {distribution} response, with a {link}"


def _mean(study: Study) -> list[str]:
    formula = study.design.formulas["mean"]
    sentences = [f"We fitted {_model_name(study)}."]
    if effects := terms.fixed(formula):
        sentences.append(f"As fixed effects it had {effects}.")
    if formula.offsets:
        sentences.append(f"The offset was {words.series(map(terms.factor, formula.offsets))}.")
    if formula.random:
        sentences.append(f"It included {terms.random(formula.random)}.")
    if description.is_conditional(study.likelihood):
        sentences.append("Its coefficients are conditional on the random effects.")
    return sentences


def _of_part(study: Study, part: Block, subject: str) -> list[str]:
    """A sentence on the formula of the zeros or the variance, unless it is a constant."""
    formula = study.design.formulas[part]
    clauses = [f"depended on {terms.fixed(formula)}"] if terms.fixed(formula) else []
    if formula.random:
        clauses.append(f"had {terms.random(formula.random)}")
    return [f"The {subject} {', and '.join(clauses)}."] if clauses else []


def _zeros(study: Study) -> list[str]:
    if "zero" not in study.design.formulas:
        return []
    event = zeros.event(study)
    constant = [f"The probability of {event} was the same for every observation."]
    return _of_part(study, "zero", f"log-odds of {event}") or constant


def _variance(study: Study) -> list[str]:
    what = study.likelihood.family.dispersion.removeprefix("Log-")
    what = f"residual {what}" if what == "variance" else what
    time = study.time
    if time and _has_own_variances(study, time):
        return [f"Each {words.name(time.name)} had its own {what}."]
    return _of_part(study, "variance", f"logarithm of the {what}")


def _correlation(study: Study, subject: str) -> str:
    """What follows "Within each cluster,"."""
    formula = study.design.formulas["correlation"]
    structure = formula.structure
    only_intercept = formula.intercept and not (structure or terms.fixed(formula) or formula.random)
    if only_intercept and _is_regular(study):
        return f"{subject} had {terms.structure('exchangeable()')}"
    if not formula.has_pair_terms:
        assert structure
        return f"{subject} had {terms.structure(structure)}"
    regression = "the matrix logarithm of their correlation matrix (Hu, Chen, Leng and Tang)"
    clauses = ["had one common value off its diagonal"] if only_intercept else []
    if effects := terms.fixed(formula):
        clauses.append(f"had entries that depended, for two observations, on {effects}")
    if formula.random:
        clauses.append(f"included {terms.random(formula.random)}")
    start = f"started from {terms.structure(structure)}" if structure else "were correlated"
    return f"{subject} {start}; {regression} {', and '.join(clauses or ['had a common shift'])}"


def _covariance(study: Study) -> list[str]:
    """The variance and the correlation, under their usual name if they have one."""
    design = study.design
    formula = design.formulas["correlation"]
    given = " given the random effects" if study.groupings else ""
    if not (formula.structure or formula.has_pair_terms):
        return [*_variance(study), f"Observations were taken to be independent{given}."]
    lead = f"Within each {study.clusters},"
    subject = "the residuals"
    normal = study.likelihood.family.name in ("gaussian", "t", "censored")
    if not normal:
        lead = f"A Gaussian copula joined the observations of each {study.clusters}{given};"
        subject = "their latent normal scores"
    visit = _unstructured_over(study)
    if visit is None:
        return [*_variance(study), f"{lead} {_correlation(study, subject)}."]
    over = f"over the {visit.count} levels of {words.name(visit.name)}"
    others = [name for name in formula.covariates if name != visit.name]
    if normal and _has_own_variances(study, visit) and not others:
        return [f"{lead} {subject} had an unstructured covariance matrix {over}."]
    each = f", one for each {words.series(map(words.name, others))}" if others else ""
    return [
        *_variance(study),
        f"{lead} {subject} had an unstructured correlation matrix {over}{each}.",
    ]


def _shrinkage(study: Study) -> list[str]:
    """What `s()` and `shrink()` mean, if the model has them."""
    calls = [call for formula in study.design.formulas.values() for call in formula.shared]
    if not calls:
        return []
    sentences = []
    if any(call.along for call in calls):
        sentences.append(
            "The splines were natural cubic splines, penalised by their integrated squared second "
            "derivative."
        )
    how = "Each scale was estimated by the marginal likelihood."
    if isinstance(study.inferred, Sampled):
        how = "Each scale was sampled with the other parameters."
    elif not study.inferred.searched.free[study.design.blocks["scale"]].all():
        how = "A scale that was not held fixed was estimated by the marginal likelihood."
    return [
        *sentences,
        "The coefficients of each penalised or shrunk term had a normal prior about zero, with a "
        f"scale of its own, and any independence is given those coefficients. {how}",
    ]


def _over_effects(study: Study) -> list[str]:
    """How the random effects were integrated out, unless they were sampled."""
    likelihood = study.likelihood
    points = likelihood.points
    mixed = likelihood.mixed_terms
    sentences = []
    by_nuts = isinstance(study.inferred, Sampled) and study.inferred.settings.sampler == "nutpie"
    if by_nuts and drawn_effects.terms_of(likelihood):
        if mixed and likelihood.covariance.random:
            sentences.append(
                "Some random effects were integrated out exactly, and the rest sampled."
            )
        else:
            sentences.append("The random effects were sampled with the other parameters.")
    elif mixed:
        how = "the Laplace approximation"
        if points > 1 and mixed.tree:
            how = f"adaptive Gauss–Hermite quadrature with {points} points in each dimension"
            widest = max(level.width for level in mixed.tree.levels)
            if (count := rules.size(widest, points)) != points**widest:
                how = f"importance sampling about their mode, with {count:,.0f} quasi-random points"
        which = "The random effects were integrated out"
        if likelihood.covariance.random:
            some = "Some random effects" if "mean" in mixed.parts else "The mean's random effects"
            which = f"{some} were integrated out exactly, and the others"
        sentences.append(f"{which} by {how}.")
    elif likelihood.random:
        sentences.append("The random effects were integrated out exactly.")
    return sentences


def _integration(study: Study) -> list[str]:
    """How the random effects and any copula's probabilities were integrated, and how well."""
    likelihood = study.likelihood
    points = likelihood.points
    sentences = _over_effects(study)
    sampled = likelihood.plan and likelihood.plan.sampled.any()
    if sampled and likelihood.covariance.pieces.correlation:
        count_of = "" if likelihood.mixed else f", with {points:,} points for each {study.clusters}"
        sentences.append(
            f"Multivariate normal probabilities were computed by quasi-Monte Carlo{count_of}."
        )
    if points and isinstance(study.inferred, Fitted):
        error = study.inferred.integration.loglik_error
        if np.isfinite(error):
            size = "below 0.001" if error < 0.001 else f"about {words.number(error, 1)}"
            sentences.append(f"The error that this leaves in the log-likelihood was {size}.")
    return sentences


def _estimation(study: Study) -> list[str]:
    inferred = study.inferred
    level = f"{100 * study.level:g}%"
    if isinstance(inferred, Sampled):
        sampler = diagnostics.describe(inferred.draws, inferred.settings)
        return [
            f"The posterior was sampled ({sampler}) under these priors: "
            f"{'; '.join(inferred.prior_lines)}.",
            *_integration(study),
            f"Intervals are {level} equal-tailed credible intervals.",
        ]
    estimate = inferred.estimate
    kind = inferred.uncertainty.kind(study.cov)
    method = "restricted maximum likelihood (REML)" if estimate.reml else "maximum likelihood"
    if estimate.priors:
        method = f"the posterior mode, under these priors: {'; '.join(estimate.priors)}"
    errors = _ERRORS[kind]
    if study.likelihood.linear and not estimate.priors and kind in ("fisher", "observed"):
        errors += ", and Satterthwaite's degrees of freedom for the fixed effects"
    return [
        f"Estimation was by {method}.",
        *_integration(study),
        f"We report {level} Wald intervals, with {errors}.",
    ]


def paragraph(study: Study) -> str:
    """The data, the model part by part, and its estimation."""
    spec = study.design.spec
    sentences = [*_data(study), *_mean(study), *_zeros(study), *_covariance(study)]
    if spec.weights:
        sentences.append(f"Residual variances were inversely proportional to {spec.weights}.")
    sentences += [*_shrinkage(study), *_estimation(study)]
    if description.is_conditional(study.likelihood) and not study.asked.marginal:
        sentences.append("Any adjusted means were averaged over the distribution of the effects.")
    adjusted = means.adjustment(study.asked.marginal)
    sentences.append(adjusted or "No adjustment was made for multiple comparisons.")
    return " ".join([*sentences, f"The analysis used the Python package bayes_gzt {VERSION}."])


def section(study: Study) -> Node:
    """The paragraph, and what to cite."""
    software = f"The bayes_gzt developers. bayes_gzt, version {VERSION}. Software."
    return [tag("p", paragraph(study)), note(f"To cite: {_CITATION}"), note(software)]
