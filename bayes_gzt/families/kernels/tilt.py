"""Botev's (2017) minimax tilt, which aims the draws of GHK at where the rectangle's mass lies.

Let R = LL', and let G = I + C be L with each row divided by its diagonal entry, as the limits are.
The tilt is C'm, where m_j is the mean of the standard normal on row j's interval less c_j, and
c = (GG' − I)m. It moves with the parameters, so `pull` differentiates through that equation.

`vectors` (VECTORS, size) and `matrices` (MATRICES, size, size) are scratch, by the names below.
"""

import math

from ...core.arrays import Flags, Floats
from ...core.kernels.jit import kernel
from .normal import interval, mean_slopes

VECTORS, MATRICES = 21, 5
LOWER, UPPER, IN_LOWER, IN_UPPER, TILT, IN_TILT, DRAW, IN_DRAW = range(8)
LEFT, RIGHT, DRAW_LOWER, DRAW_UPPER = range(8, 12)
_MEAN, _MEAN_LOWER, _MEAN_UPPER, _EXCESS, _STEP, _BEFORE, _FIRST, _SECOND, _SHRINK = range(12, 21)
ROOT, UNIT, IN_UNIT, _GRAM, _JACOBIAN = range(MATRICES)

# On the squared error of the equation, relative to the size of m.
_SOLVED, _STALLED = 1e-24, 1e-16
# After twenty halvings a step that still does not help is given up.
_SHORTEST_STEP = 1e-6


@kernel
def _excess(m: int, exact: Flags, v: Floats, gram: Floats) -> tuple[float, float]:
    """The relative squared error of the equation, and the greatest log-weight of any draw."""
    error = 0.0
    size = 1.0
    bound = 0.0
    for j in range(m):
        shift = 0.0
        for k in range(m):
            shift += gram[j, k] * v[_MEAN, k]
        a, b = v[LOWER, j] - shift, v[UPPER, j] - shift
        log_mass, left, right, _ = interval(a, b, exact[j], -1.0)
        in_a, in_b = mean_slopes(a, b, exact[j], left, right)
        v[_MEAN_LOWER, j], v[_MEAN_UPPER, j] = in_a, in_b
        v[_SHRINK, j] = min(max(in_a + in_b, 0.0), 1.0)
        v[_EXCESS, j] = left - right - v[_MEAN, j]
        error += v[_EXCESS, j] ** 2
        size += v[LOWER, j] ** 2 if abs(v[LOWER, j]) < math.inf else v[UPPER, j] ** 2
        bound += log_mass - shift * v[_MEAN, j] / 2
    return error / size, bound


@kernel
def _solve(m: int, v: Floats, matrices: Floats, transposed: bool) -> None:
    """Solve the equation's Jacobian against `_STEP`, in place.

    It is a positive definite matrix with its rows scaled, so it needs no pivots.
    """
    jacobian, x = matrices[_JACOBIAN], v[_STEP]
    for j in range(m):
        for k in range(m):
            jacobian[j, k] = v[_SHRINK, k if transposed else j] * matrices[_GRAM, j, k]
        jacobian[j, j] += 1.0
    for p in range(m):
        for j in range(p + 1, m):
            factor = jacobian[j, p] / jacobian[p, p]
            x[j] -= factor * x[p]
            for k in range(p + 1, m):
                jacobian[j, k] -= factor * jacobian[p, k]
    for j in range(m - 1, -1, -1):
        for k in range(j + 1, m):
            x[j] -= jacobian[j, k] * x[k]
        x[j] /= jacobian[j, j]


@kernel
def _set_gram(m: int, unit: Floats, gram: Floats) -> None:
    """GG' − I, of shape (m, m)."""
    for j in range(m):
        for k in range(j + 1):
            total = unit[j, k] if k < j else 0.0
            for l in range(k):
                total += unit[j, l] * unit[k, l]
            gram[j, k] = gram[k, j] = total


@kernel
def _step_along(
    m: int, exact: Flags, v: Floats, gram: Floats, before: float
) -> tuple[float, float]:
    """Halve Newton's step until the error is below `before`. Returns what `_excess` does."""
    fraction = 1.0
    while True:
        for j in range(m):
            v[_MEAN, j] = v[_BEFORE, j] + fraction * v[_STEP, j]
        error, bound = _excess(m, exact, v, gram)
        if error < before or before < _STALLED or fraction < _SHORTEST_STEP:
            return error, bound
        fraction /= 2


@kernel
def find(m: int, exact: Flags, v: Floats, matrices: Floats) -> float:
    """Set TILT by Newton's method, given LOWER, UPPER and UNIT. Returns the greatest log-weight."""
    unit, gram = matrices[UNIT], matrices[_GRAM]
    _set_gram(m, unit, gram)
    for j in range(m):
        v[_MEAN, j] = 0.0
    error, bound = _excess(m, exact, v, gram)
    for _ in range(100):
        if not error > _SOLVED:
            break
        for j in range(m):
            v[_STEP, j], v[_BEFORE, j] = v[_EXCESS, j], v[_MEAN, j]
        _solve(m, v, matrices, False)
        before = error
        error, bound = _step_along(m, exact, v, gram, before)
        if before < _STALLED or not error < before:
            break
    for k in range(m):
        v[TILT, k] = 0.0
        for j in range(k + 1, m):
            v[TILT, k] += unit[j, k] * v[_MEAN, j]
    return bound


@kernel
def pull(m: int, v: Floats, matrices: Floats) -> None:
    """Add what IN_TILT implies to IN_LOWER, IN_UPPER and IN_UNIT."""
    unit, in_unit = matrices[UNIT], matrices[IN_UNIT]
    for j in range(m):
        v[_STEP, j] = 0.0
        for k in range(j):
            v[_STEP, j] += unit[j, k] * v[IN_TILT, k]
    _solve(m, v, matrices, True)
    for j in range(m):
        v[IN_LOWER, j] += v[_STEP, j] * v[_MEAN_LOWER, j]
        v[IN_UPPER, j] += v[_STEP, j] * v[_MEAN_UPPER, j]
        v[_STEP, j] *= -v[_SHRINK, j]  # now the gradient in c
    for k in range(m):
        v[_FIRST, k], v[_SECOND, k] = v[_MEAN, k] + v[TILT, k], v[_STEP, k] + v[IN_TILT, k]
        for j in range(k + 1, m):
            v[_SECOND, k] += unit[j, k] * v[_STEP, j]
    for j in range(m):
        for k in range(j):
            in_unit[j, k] += v[_STEP, j] * v[_FIRST, k] + v[_MEAN, j] * v[_SECOND, k]
