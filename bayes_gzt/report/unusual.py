"""The clusters and rows that the model does not explain, and the clusters that move an estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..bayes.sampled import Sampled
from ..core.arrays import Floats, Ints
from ..estimation.objective import Objective
from ..inference import residuals, smooths
from ..runtime.errors import counted
from . import words
from .markup import Node, note, subsection, table
from .study import Study

HEADING = "Unusual clusters and rows"

_SHOWN = 5
_NAMED = 3
_CANDIDATES = 20
_SIGNIFICANCE = 0.05
# A residual that is drawn at random counts as extreme only if it is so in this many draws.
_DRAWS = 8
# A cluster with more than this share of the information on something all but decides it.
_DECISIVE = 0.99
# The largest double below 1, whose complement still has a logarithm.
_NEARLY_ONE = 1 - 1e-16
# A standard error below this share of its natural size is that of a coefficient held fixed.
_HELD = 1e-9


def _highest(values: Floats, count: int = _SHOWN) -> Ints:
    return np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:count]


def _anywhere(chance: Floats) -> Floats:
    """For each of some values, the chance that any of them all is as extreme."""
    return np.asarray(-np.expm1(len(chance) * np.log1p(-np.minimum(chance, _NEARLY_ONE))))


class Extremes(NamedTuple):
    """How far each cluster, or each row, is from the model; and the chance that any is so far."""

    size: Floats
    chance: Floats

    @property
    def unusual(self) -> Ints:
        """The places of those that chance does not readily explain, the furthest first."""
        order = np.lexsort((-np.abs(self.size), self.chance))
        return order[: int((self.chance < _SIGNIFICANCE).sum())]

    def milder(self, other: "Extremes") -> "Extremes":
        """For each, the less extreme of two draws."""
        return Extremes(*np.where(other.chance > self.chance, other, self))


def _one_draw(study: Study, seed: int) -> tuple[Extremes, Extremes]:
    likelihood = study.likelihood
    phi = study.inferred.phi
    sizes = likelihood.layout.sizes
    e = residuals.residuals(likelihood, phi, "whitened", seed)
    squared = likelihood.layout.by_cluster(e**2)
    of_clusters = likelihood.joint.outlying(phi[likelihood.blocks["family"]], sizes, squared)
    of_rows = 2 * special.stdtr(likelihood.df(phi), -np.abs(e))
    return Extremes(squared / sizes, _anywhere(of_clusters)), Extremes(e, _anywhere(of_rows))


def extremes(study: Study) -> tuple[Extremes, Extremes]:
    """Those of the clusters and of the rows, from the whitened residuals."""
    clusters, rows = _one_draw(study, 0)
    at_random = study.likelihood.mixed or not study.exact
    for seed in range(1, _DRAWS if at_random else 1):
        if len(clusters.unusual) or len(rows.unusual):
            other_clusters, other_rows = _one_draw(study, seed)
            clusters = clusters.milder(other_clusters)
            rows = rows.milder(other_rows)
    return clusters, rows


def _of_how_many(count: int) -> str:
    return f" These are the furthest {_SHOWN} of {count:,}." if count > _SHOWN else ""


def _clusters(study: Study, clusters: Extremes) -> Node:
    sizes = study.likelihood.layout.sizes
    rows = [
        [
            study.cluster_name(i),
            f"{sizes[i]:,}",
            f"{clusters.size[i]:.2f}",
            words.probability(clusters.chance[i]),
        ]
        for i in clusters.unusual[:_SHOWN]
    ]
    text = (
        "Distance is the squared Mahalanobis distance from the fitted mean, per row; about 1 is "
        f"usual. Chance is that of any of the {len(sizes):,} clusters being so extreme under the "
        f"model.{_of_how_many(len(clusters.unusual))}"
    )
    header = [study.clusters, "Rows", "Distance", "Chance"]
    return subsection("Unusual clusters", note(text), table(header, rows))


def _rows(study: Study, rows: Extremes) -> Node:
    likelihood = study.likelihood
    margins = study.margins
    worst = rows.unusual[:_SHOWN]
    columns = [
        ("Row", list(map(str, study.data.index[study.design.positions[worst]]))),
        (study.clusters, list(map(study.cluster_name, likelihood.layout.cluster[worst]))),
    ]
    if time := study.time:
        columns.append((time.name, list(map(time.label, time.place[worst]))))
    labels = len(columns)
    columns += [
        (study.response, words.column(likelihood.y[worst], 5)),
        ("Fitted mean", words.column((margins.mean * margins.trials)[worst])),
        ("Residual", [words.signed(e, ".1f") for e in rows.size[worst]]),
        ("Chance", list(map(words.probability, rows.chance[worst]))),
    ]
    text = (
        "The residual is in standard deviations, after allowing for the rows that it is correlated "
        "with, so a row can stand out from its neighbours and yet lie near the fitted mean. Chance "
        f"is roughly that of any of the {len(rows.size):,} rows being so extreme."
        f"{_of_how_many(len(rows.unusual))}"
    )
    header, cells = zip(*columns, strict=True)
    return subsection("Unusual rows", note(text), table(header, zip(*cells, strict=True), labels))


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
        whole = np.linalg.qr(inferred.working - inferred.phi, mode="r").T
        whole /= np.sqrt(len(inferred.working) - 1)
        shown = whole[mean]
    else:
        curvature = inferred.uncertainty.curvature
        whole = inferred.uncertainty.root()
        shown = inferred.uncertainty.root(study.cov)[mean]
    root = whole[mean]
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
    if likelihood.provides("a Fisher information"):
        root = narrow
        scores = curvature.scores[:, mean] @ root
    else:  # the mean is not orthogonal to the other parameters, so the step is in them all
        root = root @ axes
        scores = curvature.scores @ whole @ axes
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


def _influential(study: Study, strong: list[Influence]) -> Node:
    theta = study.inferred.theta[study.design.blocks["mean"]]
    before = theta[[influence.term for influence in strong]]
    change = np.array([influence.change for influence in strong])
    both = np.append(before, before + change)
    size = np.abs(np.tile(change, 2))
    texts = [row[0] for row in words.cells(np.column_stack([both, both - size, both + size]))]
    rows = [
        [
            study.cluster_name(cluster),
            study.design.terms["mean"][term],
            texts[i],
            texts[len(strong) + i] or "not estimable",
            words.signed(in_errors, ".1f") if np.isfinite(in_errors) else "",
        ]
        for i, (cluster, term, _, in_errors) in enumerate(strong)
    ]
    header = ["Coefficient moved most", "Estimate", "Without it", "Change (standard errors)"]
    text = (
        "Leaving out any one of these would move a coefficient of the mean by more than its "
        "standard error, so a finding leans on it. That is approximate: the model is not refitted."
    )
    if smooths.in_terms(study.design)[study.design.blocks["mean"]].any():
        text += " The coefficients of smooths and shrunk terms are not looked at."
    return subsection("Influential clusters", note(text), table([study.clusters, *header], rows, 2))


class Unusual:
    """The `sentences` on what stands out, with a table for each kind of thing that does."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._tables: list[Node] = []
        self.sentences: list[str] = []
        self._attempt(self._look_for_extremes, "Unusual rows and clusters")
        if study.likelihood.provides("independent clusters"):
            self._attempt(self._look_for_influence, "Influential clusters")
        else:
            self.sentences.append(
                f"The influence of each {study.clusters} is not measured: they share random "
                "effects, so none can be left out by itself."
            )

    def _attempt(self, look: Callable[[], None], what: str) -> None:
        try:
            look()
        except ValueError as error:
            self.sentences.append(f"{what} were not looked for. {error}")

    def _look_for_extremes(self) -> None:
        study = self._study
        clusters, rows = extremes(study)
        subjects = []
        if count := len(clusters.unusual):
            named = list(map(study.cluster_name, clusters.unusual[:_NAMED]))
            more = [f"{count - _NAMED:,} more"] if count > _NAMED else []
            subjects.append(f"the responses of {study.clusters} {words.series([*named, *more])}")
            self._tables.append(_clusters(study, clusters))
        if len(rows.unusual):
            subjects.append(counted(len(rows.unusual), "individual row"))
            self._tables.append(_rows(study, rows))
        if subjects:
            text = f"Chance does not readily explain {', nor '.join(subjects)}; see “{HEADING}”."
        else:
            text = f"No row and no {study.clusters} is further from the model than chance explains."
        self.sentences.append(text)

    def _look_for_influence(self) -> None:
        study = self._study
        strong = [influence for influence in influences(study) if abs(influence.in_errors) > 1]
        if strong:
            named = words.series((study.cluster_name(one.cluster) for one in strong), "or")
            self.sentences.append(
                f"Leaving out {study.clusters} {named} would move a coefficient of the mean by "
                "more than its standard error."
            )
            self._tables.append(_influential(study, strong))

    def section(self) -> Node:
        """The tables; or nothing, if nothing is unusual."""
        advice = note("Check these against the records. Being unusual is no reason to remove one.")
        return [advice, self._tables] if self._tables else None
