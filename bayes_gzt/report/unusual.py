"""The clusters and rows that fit worst, and the clusters that move the estimates most."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..bayes.sampled import Sampled
from ..core.arrays import Floats, Ints
from ..inference import residuals
from ..inference.dispersion import is_binary
from ..runtime.errors import counted
from . import words
from .markup import Node, attempt, note, subsection, table
from .study import Study

_SHOWN, _CANDIDATES, _SIGNIFICANCE = 5, 20, 0.05
# A cluster with more than this share of the information on something all but decides it.
_DECISIVE = 0.99


def _highest(values: Floats, count: int = _SHOWN) -> Ints:
    return np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:count]


def _ties(values: Floats) -> str:
    """A remark, if some of those not shown are as high as the last that is."""
    ranked = np.sort(values)[::-1]
    count = int(np.isclose(ranked[_SHOWN:], ranked[:_SHOWN][-1], 1e-6, 0).sum())
    return f" The last is tied with {counted(count, 'other')}." * bool(count)


def _anywhere(chance: Floats, count: int) -> Floats:
    """The chance that any of so many is as extreme."""
    return np.asarray(-np.expm1(count * np.log1p(-np.minimum(chance, 1 - 1e-16))))


def outlying_clusters(study: Study) -> tuple[Floats, Floats]:
    """Each cluster's squared distance, and the chance of a greater one."""
    likelihood, phi = study.likelihood, study.inferred.phi
    squared = residuals.squared_distances(likelihood, phi)
    own = phi[likelihood.blocks["family"]]
    return squared, likelihood.joint.outlying(own, likelihood.layout.sizes, squared)


def _clusters(study: Study) -> Node:
    sizes = study.likelihood.layout.sizes
    if not study.exact:
        each = study.likelihood.pointwise(study.inferred.phi) / sizes
        rows = [
            [study.cluster_name(i), f"{sizes[i]:,}", words.number(each[i])] for i in _highest(-each)
        ]
        text = (
            "The clusters whose responses the model finds least likely. The median cluster has "
            f"{words.number(np.median(each))}. This is a ranking and not a test.{_ties(-each)}"
        )
        return [note(text), table([study.clusters, "Rows", "Log-likelihood per row"], rows)]
    squared, chance = outlying_clusters(study)
    adjusted, worst = _anywhere(chance, len(sizes)), np.lexsort((-squared / sizes, chance))[:_SHOWN]
    distance = squared / sizes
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
    likelihood, phi, margins, time = study.likelihood, study.inferred.phi, study.margins, study.time
    if exact := study.exact:
        e = residuals.residuals(likelihood, phi, "whitened")
        text = (
            "The residual is in standard deviations, after allowing for the rest of the row's "
            "cluster, so a row can stand out from its neighbours and yet lie near the fitted mean. "
            f"Chance is roughly that of any of the {len(e):,} rows being so extreme."
        )
    else:
        e = margins.raw / margins.sd
        text = "The residual is the distance from the fitted mean, in standard deviations."
        text += " Large ones are events that were unlikely, as some must be." * is_binary(
            likelihood
        )
    worst, text = _highest(np.abs(e)), text + _ties(np.abs(e))
    chance = _anywhere(2 * special.stdtr(likelihood.df(phi), -np.abs(e[worst])), len(e))
    index = study.data.index[study.design.positions[worst]]
    rows = [
        [
            str(label),
            study.cluster_name(likelihood.layout.cluster[i]),
            *([time.label(time.place[i])] if time else []),
            f"{likelihood.y[i]:.6g}".replace("-", "−"),
            words.number(margins.mean[i] * margins.trials[i], 4),
            words.number(e[i], 2),
            *[words.probability(p)] * exact,
        ]
        for i, label, p in zip(worst, index, chance, strict=True)
    ]
    names = ["Row", study.clusters, *([time.name] if time else [])]
    header = [*names, study.response, "Fitted mean", "Residual", *["Chance"] * exact]
    return [note(text), table(header, rows, len(names))]


class Influence(NamedTuple):
    """What leaving out one cluster does to the coefficient of the mean that it moves most."""

    cluster: int
    term: int
    change: float  # in the data's units; NaN if the cluster all but decides something
    in_errors: float


def influences(study: Study) -> list[Influence]:
    """By one Newton step, which for a linear mean is exact if the covariance stays as it is."""
    inferred, likelihood, mean = study.inferred, study.likelihood, study.design.blocks["mean"]
    if isinstance(inferred, Sampled):
        curvature = likelihood.curvature(inferred.phi)
        root = np.linalg.qr(inferred.working[:, mean] - inferred.phi[mean], mode="r").T
        root = shown = root / np.sqrt(len(inferred.working) - 1)
    else:
        curvature = inferred.uncertainty.curvature
        shown = inferred.uncertainty.root(study.cov)[mean]
        root = inferred.uncertainty.root()[mean]
    to_data = study.design.to_data[mean, mean]
    se = np.linalg.norm(to_data @ shown, axis=1)
    counts = se > 1e-9 * np.linalg.norm(to_data, axis=1) * np.linalg.norm(shown)
    slopes = counts & (np.array(study.design.terms["mean"]) != "Intercept")
    terms = np.flatnonzero(slopes if slopes.any() else counts)
    if curvature is None or not len(terms) or len(likelihood.layout.sizes) < 2:
        return []
    # Priors narrow the covariance that a step needs, but uncertain variances do not widen it.
    whole = curvature.information[mean, mean]
    sizes, axes = np.linalg.eigh(root.T @ whole @ root)
    narrow = root @ axes / np.sqrt(np.maximum(sizes, 1))
    root = narrow if likelihood.provides("a Fisher information") else root @ axes
    scores, effect = curvature.scores[:, mean] @ root, (to_data @ root)[terms] / se[terms, None]
    # A cluster that decides a coefficient has no score to show for it, but its rows stand apart.
    apart = likelihood.layout.by_cluster((likelihood.x**2).sum(0))
    candidates = np.union1d(
        _highest(np.abs(scores @ effect.T).max(1), _CANDIDATES), _highest(apart)
    )
    found = []
    for cluster in candidates.tolist():
        own = likelihood.take(np.array([cluster])).curvature(inferred.phi)
        assert own is not None
        shares, directions = linalg.eigh(own.information[mean, mean], whole)
        if shares[-1] > _DECISIVE:
            j = int(np.argmax(np.abs(to_data @ directions[:, -1])[terms] / se[terms]))
            found.append(Influence(cluster, int(terms[j]), np.nan, np.inf))
            continue
        left = np.eye(root.shape[1]) - narrow.T @ own.information[mean, mean] @ narrow
        move = -effect @ np.linalg.solve(left, scores[cluster])
        j = int(np.argmax(np.abs(move)))
        found.append(Influence(cluster, int(terms[j]), move[j] * se[terms[j]], move[j]))
    return sorted(found, key=lambda one: -abs(one.in_errors))[:_SHOWN]


def _influential(study: Study) -> Node:
    theta, rows = study.inferred.theta[study.design.blocks["mean"]], []
    for one in influences(study):
        size, estimate = abs(one.change), theta[one.term]
        before, after = (
            words.numbers(v, v - size, v + size)[0] for v in (estimate, estimate + one.change)
        )
        moved = (
            [after, words.number(one.in_errors, 2)] if np.isfinite(size) else ["not estimable", ""]
        )
        rows.append(
            [study.cluster_name(one.cluster), study.design.terms["mean"][one.term], before, *moved]
        )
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
    return [note(text), table(header, rows, 2)] if rows else note("There is nothing to leave out.")


def sentences(study: Study) -> list[str]:
    """The clusters that a reader should be told of at once."""
    found = []
    if study.exact:
        chance = outlying_clusters(study)[1]
        if count := int((_anywhere(chance, len(chance)) < _SIGNIFICANCE).sum()):
            named = [study.cluster_name(i) for i in _highest(-chance, min(count, 3))]
            named += [f"{count - 3:,} more"] * (count > 3)
            found.append(
                f"The responses of {study.clusters} {words.series(named)} are further from the "
                "model than chance readily explains."
            )
    if strong := [
        study.cluster_name(one.cluster) for one in influences(study) if abs(one.in_errors) > 1
    ]:
        found.append(
            f"Leaving out {study.clusters} {' or '.join(strong)} would move a coefficient of the "
            "mean by more than its standard error."
        )
    return found


def section(study: Study) -> Node:
    """Three short tables."""
    return [
        note("Check these against the records. Being unusual is no reason to remove one."),
        subsection("Unusual clusters", attempt(partial(_clusters, study), "They")),
        subsection("Unusual rows", attempt(partial(_rows, study), "They")),
        subsection("Influential clusters", attempt(partial(_influential, study), "They")),
    ]
