"""Starting values."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ..core import batched
from ..core.arrays import Floats
from ..core.layout import Layout
from ..core.parameters import Block
from ..likelihood.likelihood import Likelihood
from ..runtime.threads import serial_blas
from ..structures.exchangeable import Exchangeable
from ..structures.random_terms import triangle
from .step import solve
from .subspace import Subspace

# The sd over the rows of a tilted log-variance: some rows then weigh thousands of times as much.
_TILT = 2.5
# A change of the log-variance whose sd is below this is the same for all rows, but for rounding.
LEVEL = 1e-6
# What a smooth or a shrunk term usually adds, as a root mean square: to the mean, in sds of the
# response or on the scale of the link; to the log-variance; and to log R, as a share of
# `alpha_scale`.
_USUAL_MEAN = 0.75
_USUAL_LOG_VARIANCE = 0.3
_USUAL_SHARE = 0.3
# Estimates by moments can be negative. Each variance gets at least this share of the whole.
_LEAST_SHARE = 0.02
# Terms that are estimated one by one can overlap, so the residual keeps more.
_LEAST_LEFT = 0.1


def typical_size(layout: Layout) -> float:
    """The size of the cluster that the average pair belongs to; 2 if there are no pairs."""
    m = layout.full_sizes[layout.pattern]
    pairs = m * (m - 1)
    return float((pairs * m).sum() / pairs.sum()) if pairs.any() else 2.0


def alpha_scale(layout: Layout) -> float:
    """The γ that, given to every pair of a cluster of typical size, means a correlation of 0.75."""
    m = typical_size(layout)
    return float(np.log(1 + 3 * m) / m)


def usual_scales(likelihood: Likelihood) -> Floats:
    """For each shared term, a τ that is large but not unusual: a unit for starts and priors."""
    shared = likelihood.shared
    if shared is None:
        return np.zeros(0)
    spread = np.std(likelihood.y - likelihood.offset) if likelihood.link.identity else 1.0
    by_part: dict[Block, float] = {
        "mean": _USUAL_MEAN * float(spread or 1.0),
        "zero": _USUAL_MEAN,
        "variance": _USUAL_LOG_VARIANCE,
        "correlation": _USUAL_SHARE * alpha_scale(likelihood.layout),
    }
    first = shared.members.argmax(1)
    return likelihood.blocks.join(by_part)[shared.places[first]]


def least_squares_mean(likelihood: Likelihood) -> Floats:
    """The mean's coefficients by least squares, on the scale of the link. Shared ones are zero."""
    guess = likelihood.family.first_guess(likelihood.y, likelihood.known, likelihood.link)
    with serial_blas():
        beta = likelihood.x @ (guess - likelihood.offset) / len(guess)
    return np.where(likelihood.ordinary[likelihood.blocks["mean"]], beta, 0)


def least_squares(likelihood: Likelihood, subspace: Subspace | None = None) -> Floats:
    """Least squares for the mean and one variance, or the nearest allowed point.

    Pair terms and shared coefficients start at zero, and random terms with half the variance.
    """
    y = likelihood.y
    model = likelihood.covariance
    blocks = likelihood.blocks
    project = subspace.project if subspace else np.array
    with serial_blas():
        phi = blocks.join({"mean": least_squares_mean(likelihood)})
        squares = likelihood.family.first_dispersion(y, likelihood.moments(project(phi)).rows)
        squares = squares * np.exp(-model.offset)
        variance = (squares.mean() or 1.0) / (2 if likelihood.random else 1)
        phi[blocks["variance"]] = model.z.mean(1) * np.log(variance)
    if likelihood.x_zero is not None:  # half the zeros are taken for extra ones
        share = (np.count_nonzero(y == 0) + 1) / (2 * len(y) + 2)
        phi[blocks["zero"]] = likelihood.x_zero.mean(1) * np.log(share / (1 - share))
    phi[~likelihood.ordinary] = 0
    phi[blocks["scale"]] = usual_scales(likelihood)
    if random := likelihood.random:
        phi[blocks["random"]] = random.pivots / np.sqrt(2 * random.pivots.sum())
    for j, parameter in likelihood.parameters.items():
        phi[j] = parameter.start
    return np.asarray(project(phi))


def by_moments(likelihood: Likelihood, phi: Floats) -> Floats:
    """φ with the random terms and the one variance that best fit the products of its residuals.

    That is least squares, since Σ = σ²I + Z B Z' is linear in σ² and B. For balanced data it is
    often the maximum of the likelihood.
    """
    model = likelihood.covariance
    blocks = likelihood.blocks
    random = model.random
    assert random
    residuals = likelihood.y - likelihood.mean(phi[blocks["mean"]])
    columns = np.vstack([residuals, random.z]) * np.exp(-model.offset / 2)
    squares = columns[0] @ columns[0]
    grams = batched.gram(model.layout.row_start, columns[1:], columns)
    loads = grams[..., 0]
    cross = grams[..., 1:]
    # At L = I, the slopes of B in the entries of L are a basis for B.
    identity = random.pivots.astype(np.float64)
    changes = random.slopes(identity)[:, None] @ cross
    normal = np.full((1 + random.size,) * 2, float(len(residuals)))
    normal[0, 1:] = normal[1:, 0] = random.pull(identity, cross.sum(0))
    normal[1:, 1:] = changes.reshape(random.size, -1) @ changes.mT.reshape(random.size, -1).T
    fitted = solve(normal, np.append(squares, random.pull(identity, loads.T @ loads)))
    entries = []
    for half in random.factors(fitted[1:]):
        values, vectors = np.linalg.eigh(half + half.T)
        positive = (vectors * values.clip(_LEAST_SHARE)) @ vectors.T
        entries.append(np.linalg.cholesky(positive)[triangle(len(half))])
    variance = max(fitted[0], _LEAST_SHARE * squares / len(residuals)) or 1.0
    point = phi.copy()
    point[blocks["variance"]] = model.z.mean(1) * np.log(variance)
    point[blocks["random"]] = np.concatenate(entries)
    return point


def by_pairs(likelihood: Likelihood, phi: Floats) -> Floats:
    """As `by_moments`, for terms that span clusters: each column by the pairs within its groups."""
    model = likelihood.covariance
    blocks = likelihood.blocks
    assert model.random
    residuals = likelihood.y - likelihood.mean(phi[blocks["mean"]])
    left = total = float(np.mean(residuals**2)) or 1.0
    entries = []
    for term in model.random.terms:
        group = term.codes(model.layout.cluster)
        sds = []
        for z in term.values:
            products, if_one = (
                (np.bincount(group, x) ** 2).sum() - x @ x for x in (z * residuals, z**2)
            )
            unit = float(np.mean(z**2))
            variance = np.clip(products / max(if_one, unit**2) * unit, _LEAST_SHARE * total, total)
            sds.append(np.sqrt(variance / unit))
            left -= variance
        entries.append(np.diag(sds)[triangle(len(sds))])
    point = phi.copy()
    variance = max(left, _LEAST_LEFT * total) * np.exp(-model.offset).mean()
    point[blocks["variance"]] = model.z.mean(1) * np.log(variance)
    point[blocks["random"]] = np.concatenate(entries)
    return point


def is_exchangeable(likelihood: Likelihood) -> bool:
    """Whether errors are Gaussian, and one exchangeable ρ is the correlation of every pair."""
    model = likelihood.covariance
    levels = model.structure.levels if model.structure else ()
    alone = not (likelihood.random or model.layout.w.shape[1] or likelihood.shared)
    if not (likelihood.linear and alone and len(levels) == 1):
        return False
    alike = (model.layout.classes == 1).all() and model.layout.sizes.max() > 1
    return isinstance(levels[0], Exchangeable) and bool(alike)


def exchangeable_by_moments(likelihood: Likelihood, phi: Floats, reml: bool) -> Floats:
    """φ, from least squares, with the ρ that the products of its residuals show.

    A cluster of m rows has the weight 1/(1 + (m − 1)ρ)², as it has in the score.
    """
    model = likelihood.covariance
    blocks = likelihood.blocks
    m = model.layout.sizes
    residuals = (likelihood.y - likelihood.mean(phi[blocks["mean"]])) * np.exp(-model.offset / 2)
    squares = model.layout.by_cluster(residuals**2)
    products = model.layout.by_cluster(residuals) ** 2 - squares
    rows = len(residuals)
    if_identical = m * (m - 1) * (squares.sum() / rows or 1.0)
    rho = 0.0
    for _ in range(2):
        weights = (1 + (m - 1) * rho) ** -2.0
        rho = float((weights @ products / (weights @ if_identical)).clip(0, 1 - _LEAST_SHARE))
    point = phi.copy()
    point[blocks["structure"]] = np.arctanh(rho)
    if reml:  # whose variance divides by the residual degrees of freedom
        residual_df = max(rows - len(likelihood.x), 1)
        point[blocks["variance"]] += model.z.mean(1) * np.log(rows / residual_df)
    return point


def scattered(likelihood: Likelihood, phi: Floats, rng: np.random.Generator) -> Floats:
    """A random start near `phi`, with other variances and correlations."""
    point = phi.copy()
    scales: dict[Block, float] = {"variance": 1.0, "correlation": alpha_scale(likelihood.layout)}
    scales |= {"structure": 1.5, "random": 0.5, "family": 0.5}
    for name, scale in scales.items():
        noise = rng.standard_normal(likelihood.blocks.count(name))
        point[likelihood.blocks[name]] += scale * noise / np.sqrt(max(len(noise), 1))
    return point


def _tilt(likelihood: Likelihood, subspace: Subspace, rng: np.random.Generator) -> Floats:
    """A change of φ that weighs the rows anew, and keeps the mean log-variance where it can."""
    z = likelihood.covariance.z
    block = likelihood.blocks["variance"]
    level = z.mean(1)
    slopes = rng.standard_normal(len(z))
    tilt = likelihood.blocks.join({"variance": slopes - level * (level @ slopes)})
    tilt = subspace.basis @ (subspace.basis.T @ tilt)
    size = np.std(tilt[block] @ z)
    return np.asarray(tilt * (_TILT / size if size > LEVEL else 0))


def _other_correlations(
    likelihood: Likelihood, phi: Floats, rng: np.random.Generator, strong: bool
) -> Floats:
    """φ with random correlations. `strong` ones are near 1, which weighs differences of rows."""
    blocks = likelihood.blocks
    layout = likelihood.layout
    point = phi.copy()
    noise = blocks.split(rng.standard_normal(len(phi)))
    alpha = alpha_scale(layout) / np.sqrt(max(blocks.count("correlation"), 1))
    point[blocks["correlation"]] += alpha * noise["correlation"]
    if strong and blocks.count("correlation") and not likelihood.covariance.composite:
        # The columns are orthonormal, so their means come nearest to giving every pair 1.
        point[blocks["correlation"]] = 2 * alpha_scale(layout) * layout.w.mean(0)
    point[blocks["random"]] *= np.exp(noise["random"])
    if structure := likelihood.covariance.structure:
        psi = structure.strong_start() if strong else rng.choice(structure.starts())
        point[blocks["structure"]] = psi + noise["structure"] / 2
    return point


def far_flung(likelihood: Likelihood, phi: Floats, subspace: Subspace) -> Iterator[Floats]:
    """Starts without end, in pairs whose variances tilt opposite ways. They are always the same."""
    rng = np.random.default_rng(0)
    for pair in count():
        tilt = _tilt(likelihood, subspace, rng)
        for sign in (1, -1):
            point = _other_correlations(likelihood, phi, rng, strong=pair % 2 == 0)
            yield subspace.project(point + sign * tilt)
