"""The clusters and rows that fit worst, and the clusters that move the estimates most."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..bayes.sampled import Sampled
from ..core.arrays import Floats, Ints
from ..estimation.objective import Objective
from ..inference import residuals, smooths
from ..inference.dispersion import is_binary
from ..runtime.errors import counted
from . import words
from .markup import Node, attempt, note, subsection, table
from .study import Study

_SHOWN = 5
_CANDIDATES = 20
_SIGNIFICANCE = 0.05
# A cluster with more than this share of the information on something all but decides it.
_DECISIVE = 0.99
# Values within this share of each other are tied: they come from equal responses.
_TIED = 1e-6
# The largest double below 1, whose complement still has a logarithm.
_NEARLY_ONE = 1 - 1e-16
# A standard error below this share of its natural size is that of a coefficient held fixed.
_HELD = 1e-9


def _highest(values: Floats, count: int = _SHOWN) -> Ints:
    return np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:count]


def _ties(values: Floats) -> str:
    """A remark, if some of those not shown are as high as the last that is."""
    ranked = np.sort(values)[::-1]
    count = int(np.isclose(ranked[_SHOWN:], ranked[:_SHOWN][-1], _TIED, 0).sum())
    return f" The last is tied with {counted(count, 'other')}." if count else ""


def _anywhere(chance: Floats, count: int) -> Floats:
    """The chance that any of so many is as extreme."""
    return np.asarray(-np.expm1(count * np.log1p(-np.minimum(chance, _NEARLY_ONE))))


def outlying_clusters(study: Study) -> tuple[Floats, Floats]:
    """Each cluster's squared distance, and the chance of a greater one."""
    likelihood = study.likelihood
    phi = study.inferred.phi
    squared = residuals.squared_distances(likelihood, phi)
    of_family = phi[likelihood.blocks["family"]]
    return squared, likelihood.joint.outlying(of_family, likelihood.layout.sizes, squared)


def _clusters(study: Study) -> Node:
    sizes = study.likelihood.layout.sizes
    if not study.exact:
        per_row = study.likelihood.pointwise(study.inferred.phi) / sizes
        rows = [
            [study.cluster_name(i), f"{sizes[i]:,}", words.number(per_row[i])]
            for i in _highest(-per_row)
        ]
        text = (
            "The clusters whose responses the model finds least likely. The median cluster has "
            f"{words.number(np.median(per_row))}. This is a ranking and not a test."
        )
        text += _ties(-per_row)
        return [note(text), table([study.clusters, "Rows", "Log-likelihood per row"], rows)]
    squared, chance = outlying_clusters(study)
    adjusted = _anywhere(chance, len(sizes))
    distance = squared / sizes
    worst = np.lexsort((-distance, chance))[:_SHOWN]
    rows = [
        [study.cluster_name(i), f"{sizes[i]:,}", f"{distance[i]:.2f}", words.probability(p)]
        for i, p in zip(worst, adjusted[worst], strict=True)
    ]
    text = (
        "Distance is the squared Mahalanobis distance from the fitted mean, per row; about 1 is "
        f"usual. Chance is that of any of the {len(sizes):,} clusters being so extreme under the "
        f"model; below {_SIGNIFICANCE} is worth a look."
    )
    return [note(text), table([study.clusters, "Rows", "Distance", "Chance"], rows)]


def _rows(study: Study) -> Node:
    likelihood = study.likelihood
    phi = study.inferred.phi
    margins = study.margins
    time = study.time
    if study.exact:
        e = residuals.residuals(likelihood, phi, "whitened")
        text = (
            "The residual is in standard deviations, after allowing for the rest of the row's "
            "cluster, so a row can stand out from its neighbours and yet lie near the fitted mean. "
            f"Chance is roughly that of any of the {len(e):,} rows being so extreme."
        )
    else:
        e = margins.raw / margins.sd
        text = "The residual is the distance from the fitted mean, in standard deviations."
        if is_binary(likelihood):
            text += " Large ones are events that were unlikely, as some must be."
    worst = _highest(np.abs(e))
    text += _ties(np.abs(e))
    chance = _anywhere(2 * special.stdtr(likelihood.df(phi), -np.abs(e[worst])), len(e))
    index = study.data.index[study.design.positions[worst]]
    rows = [
        [
            str(label),
            study.cluster_name(likelihood.layout.cluster[i]),
            *([time.label(time.place[i])] if time else []),
            words.signed(likelihood.y[i], ".6g"),
            words.number(margins.mean[i] * margins.trials[i], 4),
            words.number(e[i], 2),
            *([words.probability(p)] if study.exact else []),
        ]
        for i, label, p in zip(worst, index, chance, strict=True)
    ]
    names = ["Row", study.clusters, *([time.name] if time else [])]
    header = [*names, study.response, "Fitted mean", "Residual"]
    if study.exact:
        header.append("Chance")
    return [note(text), table(header, rows, len(names))]


class Influence(NamedTuple):
    """What leaving out one cluster does to the coefficient of the mean that it moves most."""

    cluster: int
    term: int
    change: float  # in the data's units; NaN if the cluster all but decides something
    in_errors: float


def influences(study: Study) -> list[Influence]:
    """The clusters whose removal would move a coefficient of the mean most, largest first.

    Each is one Newton step, which for a linear mean is exact if the covariance stays as it is.
    """
    inferred = study.inferred
    likelihood = study.likelihood
    mean = study.design.blocks["mean"]
    if isinstance(inferred, Sampled):
        curvature = Objective(likelihood).curvature(inferred.phi)
        root = np.linalg.qr(inferred.working[:, mean] - inferred.phi[mean], mode="r").T
        root = shown = root / np.sqrt(len(inferred.working) - 1)
    else:
        curvature = inferred.uncertainty.curvature
        shown = inferred.uncertainty.root(study.cov)[mean]
        root = inferred.uncertainty.root()[mean]
    to_data = study.design.to_data[mean, mean]
    se = np.linalg.norm(to_data @ shown, axis=1)
    free = se > _HELD * np.linalg.norm(to_data, axis=1) * np.linalg.norm(shown)
    free &= ~smooths.in_terms(study.design)[mean]
    slopes = free & (np.array(study.design.terms["mean"]) != "Intercept")
    terms = np.flatnonzero(slopes if slopes.any() else free)
    if curvature is None or not len(terms) or len(likelihood.layout.sizes) < 2:
        return []
    # Priors narrow the covariance that a step needs, but uncertain variances do not widen it.
    information = curvature.information[mean, mean]
    sizes, axes = np.linalg.eigh(root.T @ information @ root)
    narrow = root @ axes / np.sqrt(np.maximum(sizes, 1))
    root = narrow if likelihood.provides("a Fisher information") else root @ axes
    scores = curvature.scores[:, mean] @ root
    effect = (to_data @ root)[terms] / se[terms, None]
    # A cluster that decides a coefficient has no score to show for it, but its rows stand apart.
    apart = likelihood.layout.by_cluster((likelihood.x**2).sum(0))
    candidates = np.union1d(
        _highest(np.abs(scores @ effect.T).max(1), _CANDIDATES), _highest(apart)
    )
    # A term whose scale is zero has no prior to keep the information regular.
    kept = np.eye(len(information))
    if likelihood.shared:
        kept = kept[:, ~likelihood.shared.switched_off(inferred.phi)[mean]]
    results = []
    for cluster in candidates.tolist():
        alone = likelihood.take(np.array([cluster])).curvature(inferred.phi)
        assert alone is not None
        its_own = kept.T @ alone.information[mean, mean] @ kept
        shares, directions = linalg.eigh(its_own, kept.T @ information @ kept)
        if shares[-1] > _DECISIVE:
            j = int(np.argmax(np.abs(to_data @ kept @ directions[:, -1])[terms] / se[terms]))
            results.append(Influence(cluster, int(terms[j]), np.nan, np.inf))
            continue
        left = np.eye(root.shape[1]) - narrow.T @ alone.information[mean, mean] @ narrow
        move = -effect @ np.linalg.solve(left, scores[cluster])
        j = int(np.argmax(np.abs(move)))
        results.append(Influence(cluster, int(terms[j]), move[j] * se[terms[j]], move[j]))
    return sorted(results, key=lambda influence: -abs(influence.in_errors))[:_SHOWN]


def _influential(study: Study) -> Node:
    theta = study.inferred.theta[study.design.blocks["mean"]]
    rows = []
    for cluster, term, change, in_errors in influences(study):
        size = abs(change)
        before, after = (
            words.numbers(value, value - size, value + size)[0]
            for value in (theta[term], theta[term] + change)
        )
        moved = [after, words.number(in_errors, 2)] if np.isfinite(size) else ["not estimable", ""]
        rows.append([study.cluster_name(cluster), study.design.terms["mean"][term], before, *moved])
    header = [
        study.clusters,
        "Coefficient moved most",
        "Estimate",
        "Without it",
        "Change (standard errors)",
    ]
    text = (
        "What leaving out one cluster would do to the mean's coefficients, approximately: the "
        "covariance is not refitted. With a change beyond one standard error, a finding leans on "
        "that cluster."
    )
    if smooths.in_terms(study.design)[study.design.blocks["mean"]].any():
        text += " The coefficients of smooths and shrunk terms are not looked at."
    return [note(text), table(header, rows, 2)] if rows else note("There is nothing to leave out.")


def sentences(study: Study) -> list[str]:
    """The clusters that a reader should be told of at once."""
    texts = []
    if study.exact:
        chance = outlying_clusters(study)[1]
        if count := int((_anywhere(chance, len(chance)) < _SIGNIFICANCE).sum()):
            named = [study.cluster_name(i) for i in _highest(-chance, min(count, 3))]
            if count > 3:
                named.append(f"{count - 3:,} more")
            texts.append(
                f"The responses of {study.clusters} {words.series(named)} are further from the "
                "model than chance readily explains."
            )
    strong = [study.cluster_name(i.cluster) for i in influences(study) if abs(i.in_errors) > 1]
    if strong:
        texts.append(
            f"Leaving out {study.clusters} {' or '.join(strong)} would move a coefficient of the "
            "mean by more than its standard error."
        )
    return texts


def section(study: Study) -> Node:
    """Tables of the unusual clusters, the unusual rows and the influential clusters."""
    return [
        note("Check these against the records. Being unusual is no reason to remove one."),
        subsection("Unusual clusters", attempt(partial(_clusters, study), "They")),
        subsection("Unusual rows", attempt(partial(_rows, study), "They")),
        subsection("Influential clusters", attempt(partial(_influential, study), "They")),
    ]
