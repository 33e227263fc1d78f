"""Clusters with Gaussian or t errors, given η, log σ² and ρ. Random effects are integrated out.

A cluster of m rows with s random effects has the columns V = [ZL, y − μ]/σ (m, s + 1), and
Y = R⁻¹V. Write V'Y = [[A − I, Ab], [·, ·]] and d = (−b, 1), where b is L⁻¹ times the predicted
effects. Then

    log|Σ| = Σ log σ² + log|R| + log|A|,    quad = b'b + (Vd)'(Yd).

With T = diag(A⁻¹, 0) + weight × dd' and F = YT, the gradient is −F in V and ½(FY' − R⁻¹) in R.
R⁻¹ is kept in the form of `core.margins.ByClass`, and serves a whole group of clusters.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats, Ints, ranks
from ...core.kernels.algebra import add, clear, dot
from ...core.kernels.evaluate import SINGULAR
from ...core.kernels.group import invert
from ...core.kernels.jit import kernel
from ...core.kernels.simd import Pointer, at, nonliteral, quads, splat, total
from ...likelihood.likelihood import Likelihood
from ...structures.random_terms import triangle
from .records import CFunction, Record, in_quads, zeros
from .state import State

_LOG_2PI = math.log(2 * math.pi)
# From here on, four terms of Stirling's series give log Γ to 1e-14.
_STIRLING_FROM = 16.0


def _random_columns(likelihood: Likelihood) -> tuple[Floats, Ints, Ints]:
    """The fields `loadings`, `column` and `effects` of `Elliptical`."""
    layout = likelihood.layout
    random = likelihood.covariance.random
    loadings = [np.zeros((0, len(likelihood.y)))]
    column = [np.zeros((0, len(likelihood.y)), np.int64)]
    effects = np.zeros(len(layout.sizes), np.int64)
    for term in random.terms if random else ():
        q = len(term.values)
        rows, columns = triangle(q)
        group = ranks(layout.cluster, term.group)
        group -= np.minimum.reduceat(group, layout.row_start[:-1])[layout.cluster]
        loadings.append(term.values[rows])
        column.append(effects[layout.cluster] + q * group + columns[:, None])
        effects += q * (1 + np.maximum.reduceat(group, layout.row_start[:-1]))
    return np.vstack(loadings).T, np.vstack(column).T, effects


@dataclass(frozen=True, eq=False)
class Elliptical(Record):
    """The data, and room for one cluster. Rows of V, Y and F are padded to whole quads."""

    state: State
    y: Floats
    log_link: bool
    correlated: bool  # False if R is the identity
    df: float  # ν, if it is known; infinite for Gaussian errors
    df_place: int  # of log ν in φ, or −1
    random_place: int  # of the r entries of every L in φ
    random_size: int
    # Entry a of L, times loadings[row, a], adds to the row's ZL in column[row, a].
    loadings: Floats  # (N, r)
    column: Ints  # (N, r)
    effects: Ints  # (n,), s
    # These are as in `Layout` and `Margins`.
    group_end: Ints
    row_start: Ints
    group: Ints
    class_start: Ints
    entry_start: Ints
    row_class: Ints
    seen: Floats
    stored: Ints
    root_seen: Floats
    # Of the group: R⁻¹, 1/√seen, and for each two classes a quad that sums to their share of FY'.
    shared: Floats
    excess: Floats
    inverse_root: Floats
    outer: Floats
    # Of the cluster: 1/σ, V, Y, F, T and d, and two arrays of sums by class.
    inverse_sd: Floats
    columns: Floats
    solved: Floats
    pulled: Floats
    middle: Floats
    direction: Floats
    sums: Floats
    other_sums: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, state: State) -> Self:
        """The record of a likelihood."""
        layout = likelihood.layout
        margins = layout.margins
        blocks = likelihood.blocks
        loadings, column, effects = _random_columns(likelihood)
        width = in_quads(effects.max() + 1)
        cells = int((layout.sizes * (effects + 4)).max())
        classes = int(margins.sizes.max())
        correlated = likelihood.covariance.pieces.correlation is not None
        columns = zeros(cells)
        return cls(
            state=state,
            y=likelihood.y,
            log_link=not likelihood.link.identity,
            correlated=correlated,
            df=likelihood.df(np.zeros(blocks.size)),
            df_place=blocks["family"].start if blocks.count("family") else -1,
            random_place=blocks["random"].start,
            random_size=blocks.count("random"),
            loadings=loadings,
            column=column,
            effects=effects,
            group_end=layout.group_end,
            row_start=layout.row_start,
            group=margins.group,
            class_start=margins.class_start,
            entry_start=margins.entry_start,
            row_class=margins.row_class,
            seen=margins.seen,
            stored=margins.stored,
            root_seen=np.sqrt(margins.seen),
            shared=zeros(classes, classes),
            excess=zeros(classes),
            inverse_root=zeros(classes),
            outer=zeros(4, classes**2),
            inverse_sd=zeros(layout.sizes.max()),
            columns=columns,
            solved=zeros(cells) if correlated else columns,
            pulled=zeros(cells),
            middle=zeros(width, width),
            direction=zeros(width),
            sums=zeros(width, classes),
            other_sums=zeros(width, classes),
        )


@kernel
def _multiply(
    out: Pointer, a: Pointer, down: int, across: int, b: Pointer, rows: int, inner: int, width: int
) -> None:
    """out (rows, width) = a (rows, inner) b (inner, width). a has the strides `down`, `across`."""
    count = width >> 2
    for j in range(count):
        for half in range((rows + 1) >> 1):  # two rows at a time
            i = 2 * half
            below = min(i + 1, rows - 1)
            first = second = splat(0.0)
            for k in range(inner):
                right = quads(b)[k * count + j]
                first = first + splat(a[i * down + k * across]) * right
                second = second + splat(a[below * down + k * across]) * right
            quads(out)[i * count + j] = first
            quads(out)[below * count + j] = second


@kernel
def _sum_by_class(
    out: Pointer, classes: int, values: Pointer, row_class: Pointer, m: int, width: int
) -> None:
    """out (classes, width) = the sums of the rows of values (m, width)."""
    clear(out, classes * width)
    for r in range(m):
        add(at(out, row_class[r] * width), 1.0, at(values, r * width), width)


@kernel
def _invert_group(model: Elliptical, group: int, classes: int) -> float:
    """Fill `shared` and `excess`. Returns log|R|, or NaN if R is singular."""
    row = (classes + 3) & -4
    seen = at(model.seen, model.class_start[group])
    root = at(model.root_seen, model.class_start[group])
    stored = at(model.stored, model.entry_start[group])
    rho, shared, inverse_root = model.state.rho, model.shared, model.inverse_root
    logdet = 0.0
    clear(shared, classes * row)
    for k in range(classes):
        for j in range(k):
            entry = rho[stored[k * classes + j]] * root[k] * root[j]
            shared[k * row + j] = shared[j * row + k] = entry
        within = rho[stored[k * classes + k]] if seen[k] > 1 else 0.0
        shared[k * row + k] = 1 + (seen[k] - 1) * within
        model.excess[k] = inverse_root[k] = 1.0
        if seen[k] > 1:
            model.excess[k] = 1 / (1 - within)
            inverse_root[k] = 1 / root[k]
            logdet += (seen[k] - 1) * math.log(1 - within)
    logdet += invert(shared, classes, row)
    for k in range(classes):
        if not max(shared[k * row + k], model.excess[k]) < SINGULAR:
            return math.nan
        line = quads(at(shared, k * row))
        for j in range(row >> 2):
            line[j] = line[j] * splat(inverse_root[k]) * quads(inverse_root)[j]
        shared[k * row + k] -= model.excess[k] * inverse_root[k] * inverse_root[k]
    return logdet


@kernel
def _fill_columns(model: Elliptical, begin: int, m: int, s: int, width: int) -> float:
    """Fill V and 1/σ, and put ∂μ/∂η in `in_eta`. Returns Σ log σ²."""
    state = model.state
    factor = at(state.phi, model.random_place)
    logdet = 0.0
    last = inverse_sd = math.nan
    clear(model.columns, m * width)
    for r in range(m):
        row = begin + r
        if state.log_variance[row] != last:
            last = state.log_variance[row]
            inverse_sd = math.exp(-last / 2)
        logdet += last
        model.inverse_sd[r] = inverse_sd
        mean = math.exp(state.eta[row]) if model.log_link else state.eta[row]
        state.in_eta[row] = mean if model.log_link else 1.0
        line = at(model.columns, r * width)
        line[s] = (model.y[row] - mean) * inverse_sd
        for a in range(model.random_size):
            entry = row * model.random_size + a
            line[model.column[entry]] += model.loadings[entry] * factor[a] * inverse_sd
    return logdet


@kernel
def _solve(model: Elliptical, begin: int, m: int, width: int, classes: int) -> None:
    """Fill Y."""
    row_class = at(model.row_class, begin)
    mixed = model.other_sums
    _sum_by_class(model.sums, classes, model.columns, row_class, m, width)
    row = (classes + 3) & -4
    _multiply(mixed, model.shared, row, nonliteral(1), model.sums, classes, classes, width)
    count = width >> 2
    for j in range(count):
        for r in range(m):
            k = row_class[r]
            own = splat(model.excess[k]) * quads(model.columns)[r * count + j]
            quads(model.solved)[r * count + j] = quads(mixed)[k * count + j] + own


@kernel
def _integrate(model: Elliptical, m: int, s: int, width: int) -> tuple[float, float]:
    """Fill d, and put A⁻¹ in T. Returns log|A| and quad."""
    columns, solved = model.columns, model.solved
    middle, direction = model.middle, model.direction
    _multiply(middle, columns, nonliteral(1), width, solved, s, m, width)
    for i in range(s):
        middle[i * width + i] += 1.0
    logdet = invert(middle, s, width)
    quad = 0.0
    clear(direction, width)
    clear(at(middle, s * width), width)
    direction[s] = 1.0
    for i in range(s):
        direction[i] = -middle[i * width + s]
        middle[i * width + s] = 0.0
        quad += direction[i] * direction[i]
    for r in range(m):
        unexplained = dot(at(columns, r * width), direction, width)
        quad += unexplained * dot(at(solved, r * width), direction, width)
    return logdet, quad


@kernel
def _pull_to_rows(model: Elliptical, begin: int, m: int, s: int, width: int, weight: float) -> None:
    """Fill F, and carry it back to η, log σ² and L."""
    state = model.state
    in_factor = at(state.score, model.random_place)
    for i in range(s + 1):
        add(at(model.middle, i * width), weight * model.direction[i], model.direction, width)
    _multiply(model.pulled, model.solved, width, nonliteral(1), model.middle, m, s + 1, width)
    for r in range(m):
        row = begin + r
        line = at(model.pulled, r * width)
        inverse_sd = model.inverse_sd[r]
        state.in_eta[row] *= line[s] * inverse_sd
        state.in_log_variance[row] = (dot(line, at(model.columns, r * width), width) - 1) / 2
        for a in range(model.random_size):
            entry = row * model.random_size + a
            in_factor[a] -= model.loadings[entry] * inverse_sd * line[model.column[entry]]


@kernel
def _add_outer(model: Elliptical, begin: int, m: int, width: int, classes: int) -> None:
    """Add to `outer` the entries of FY' between distinct rows, for classes k ≥ l."""
    row_class = at(model.row_class, begin)
    _sum_by_class(model.sums, classes, model.pulled, row_class, m, width)
    _sum_by_class(model.other_sums, classes, model.solved, row_class, m, width)
    outer = quads(model.outer)
    count = width >> 2
    for j in range(count):
        for k in range(classes):
            left = quads(model.sums)[k * count + j]
            for l in range(k + 1):
                right = quads(model.other_sums)[l * count + j]
                outer[k * classes + l] = outer[k * classes + l] + left * right
        for r in range(m):
            itself = quads(model.pulled)[r * count + j] * quads(model.solved)[r * count + j]
            outer[row_class[r] * (classes + 1)] = outer[row_class[r] * (classes + 1)] - itself


@kernel
def _pull_to_pairs(model: Elliptical, group: int, classes: int, members: int) -> None:
    """Add the gradient of a group of clusters to `in_rho`."""
    row = (classes + 3) & -4
    seen = at(model.seen, model.class_start[group])
    stored = at(model.stored, model.entry_start[group])
    for k in range(classes):
        for l in range(k + 1):
            pairs = members * seen[k] * (seen[l] - 1 if k == l else seen[l])
            slope = total(quads(model.outer)[k * classes + l]) - pairs * model.shared[k * row + l]
            if pairs > 0:
                model.state.in_rho[stored[k * classes + l]] += slope / 2 if k == l else slope


@kernel
def _stirling(x: float) -> tuple[float, float]:
    """log Γ(x) less (x − ½) log x − x + ½ log 2π, and the derivative of that."""
    v = 1 / (x * x)
    value = (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680))) / x
    return value, -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))


@kernel
def gamma_ratio(a: float, h: float) -> tuple[float, float]:
    """log Γ(a + h) − log Γ(a), and its derivative in a. No digit is lost at a large a."""
    product = 1.0
    slope = 0.0
    while a < _STIRLING_FROM:
        product *= a / (a + h)
        slope += h / (a * (a + h))
        a += 1
    growth = math.log1p(h / a)
    low, low_slope = _stirling(a)
    high, high_slope = _stirling(a + h)
    value = math.log(product) + (a - 0.5) * growth + h * (math.log(a + h) - 1) + high - low
    return value, slope + growth + h / (2 * a * (a + h)) + high_slope - low_slope


@kernel
def _evaluate_group(model: Elliptical, first: int, last: int, nu: float) -> float:
    """The log-likelihood of the clusters `first` to `last`, which share R."""
    state = model.state
    group = model.group[first]
    classes = model.class_start[group + 1] - model.class_start[group]
    m = model.row_start[first + 1] - model.row_start[first]
    constant = -_invert_group(model, group, classes) / 2
    gammas, digammas = gamma_ratio(nu / 2, m / 2) if nu < math.inf else (0.0, 0.0)
    constant += gammas - m / 2 * (math.log(nu * math.pi) if nu < math.inf else _LOG_2PI)
    clear(model.outer, 4 * classes * classes)
    value = 0.0
    for cluster in range(first, last):
        begin = model.row_start[cluster]
        s = model.effects[cluster]
        width = (s + 4) & -4
        of_variances = _fill_columns(model, begin, m, s, width)
        if model.correlated:
            _solve(model, begin, m, width, classes)
        of_effects, quad = _integrate(model, m, s, width)
        distance = quad
        weight = 1.0
        if nu < math.inf:
            growth = math.log1p(quad / nu)
            distance = (nu + m) * growth
            weight = (nu + m) / (nu + quad)
            if model.df_place >= 0:
                slope = digammas - growth + (quad - m) / (nu + quad)
                state.score[model.df_place] += nu / 2 * slope
        state.by_cluster[cluster] = constant - (of_variances + of_effects + distance) / 2
        value += state.by_cluster[cluster]
        if state.differentiate:
            _pull_to_rows(model, begin, m, s, width, weight)
        if state.differentiate and model.correlated:
            _add_outer(model, begin, m, width, classes)
    if state.differentiate and model.correlated:
        _pull_to_pairs(model, group, classes, last - first)
    return value


@CFunction
def evaluate(model: Elliptical) -> float:
    """The log-likelihood of the state's span of clusters."""
    state = model.state
    nu = math.exp(state.phi[model.df_place]) if model.df_place >= 0 else model.df
    value = 0.0
    first = state.span[0]
    while first < state.span[1]:
        value += _evaluate_group(model, first, model.group_end[first], nu)
        first = model.group_end[first]
    return value
