"""`core.pair_transform.Logarithm` for a pack of four lanes, by Jacobi's rotations.

With C = V' diag(λ) V, log C = V' diag(log λ) V, and its derivative along E is V'(D ∘ VEV')V, where
D holds the divided differences of log. The eigenvectors V are kept between evaluations: those of
the last point nearly diagonalise the next, which halves the rotations.
"""

from ...core.kernels import slots
from ...core.kernels.algebra import clear, product
from ...core.kernels.jit import kernel
from ...core.kernels.lanewise import all_below, fabs, if_below, log, sqrt
from ...core.kernels.pack import Pack, matrix, vector
from ...core.kernels.simd import Pointer, at, nonliteral, quads, splat
from ...core.pair_transform import SMALLEST_EIGENVALUE

_MOST_SWEEPS = 30
# What is left off the diagonal goes straight into γ, and the last digits cost few rotations.
_LOOSEST = 1e-7
# Keeps the rotation of a lane that is already diagonal from dividing zero by zero.
_TINY = 1e-300
# Where (a − b)/(a + b) is smaller, a series gives the divided difference more digits.
_CLOSE = 1e-3
# Matrices: the one to transform, which the result replaces; V'; and one for scratch.
OPERAND, _TRANSPOSED, _SPARE = range(3)
# Vectors, beside COUNT and ROOT: λ, log λ, 1 − ρ_kk, and the logarithm of that or its change.
_VALUES, _LOGS, _NOISE, WITHIN = range(2, 6)


@kernel
def _multiply(n: int, out: Pointer, a: Pointer, b: Pointer) -> None:
    """out = ab', two rows at a time."""
    for half in range((n + 1) >> 1):
        i = 2 * half
        below = min(i + 1, n - 1)
        for j in range(n):
            first = second = splat(0.0)
            for k in range(n):
                first = first + quads(a)[i * n + k] * quads(b)[j * n + k]
                second = second + quads(a)[below * n + k] * quads(b)[j * n + k]
            quads(out)[i * n + j] = first
            quads(out)[below * n + j] = second


@kernel
def _conjugate(pack: Pack, v: Pointer) -> None:
    """Replace the operand M by VMV'."""
    m, spare = matrix(pack, OPERAND), matrix(pack, _SPARE)
    _multiply(pack.n, spare, v, m)
    product(pack, m, spare, v, v, v, nonliteral(1))


@kernel
def _reduce(pack: Pack, unit: float) -> None:
    """Turn the operand from ρ (with a `unit` of 1) into C, or from its change (with 0) into C's."""
    n = pack.n
    m = quads(matrix(pack, OPERAND))
    count, root = quads(vector(pack, slots.COUNT)), quads(vector(pack, slots.ROOT))
    for k in range(n):
        within = m[k * n + k]
        for j in range(n):
            m[k * n + j] = m[k * n + j] * root[k] * root[j]
        m[k * n + k] = splat(unit) + (count[k] - splat(1.0)) * within


@kernel
def _rotate(n: int, m: Pointer, v: Pointer, i: int, j: int) -> None:
    """Make M_ij zero, by rotating the rows i and j of V."""
    one = splat(1.0)
    first, second, off = m[i * n + i], m[j * n + j], m[i * n + j]
    gap = (second - first) * splat(0.5)
    radius = sqrt(gap * gap + off * off) + splat(_TINY)
    tangent = off / if_below(gap, splat(0.0), gap - radius, gap + radius)
    cosine = one / sqrt(one + tangent * tangent)
    sine = tangent * cosine
    for k in range(n):
        a, b = m[i * n + k], m[j * n + k]
        m[i * n + k] = m[k * n + i] = cosine * a - sine * b
        m[j * n + k] = m[k * n + j] = sine * a + cosine * b
        a, b = v[i * n + k], v[j * n + k]
        v[i * n + k] = cosine * a - sine * b
        v[j * n + k] = sine * a + cosine * b
    m[i * n + i] = first - tangent * off
    m[j * n + j] = second + tangent * off
    m[i * n + j] = m[j * n + i] = splat(0.0)


@kernel
def _diagonalise(pack: Pack, v: Pointer, tolerance: float) -> bool:
    """Rotate V until the operand C becomes VCV' = diag(λ). A blank V starts from the identity."""
    n = pack.n
    m = quads(matrix(pack, OPERAND))
    length = splat(0.0)
    for k in range(n):
        length = length + quads(v)[k] * quads(v)[k]
    if all_below(splat(0.0), length):
        _conjugate(pack, v)
    else:
        for k in range(n):
            quads(v)[k * n + k] = splat(1.0)
    for _ in range(_MOST_SWEEPS):
        settled = True
        for gap in range(1, n):  # in this order a rotation seldom waits for the one before
            for i in range(n - gap):
                j = i + gap
                enough = splat(tolerance * tolerance) * fabs(m[i * n + i] * m[j * n + j])
                if not all_below(m[i * n + j] * m[i * n + j], enough):
                    _rotate(n, m, quads(v), i, j)
                    settled = False
        if settled:
            return True
    return False


@kernel
def logarithm(pack: Pack, v: Pointer, tolerance: float) -> bool:
    """Replace ρ in the operand by log C, and fill WITHIN. Returns False if R0 is singular."""
    n = pack.n
    m, transposed = quads(matrix(pack, OPERAND)), matrix(pack, _TRANSPOSED)
    values, logs = quads(vector(pack, _VALUES)), quads(vector(pack, _LOGS))
    noise, count = quads(vector(pack, _NOISE)), quads(vector(pack, slots.COUNT))
    for k in range(n):
        noise[k] = splat(1.0) - m[k * n + k]
        quads(vector(pack, slots.ROOT))[k] = sqrt(count[k])
    _reduce(pack, 1.0)
    regular = _diagonalise(pack, v, min(tolerance, _LOOSEST))
    spare = matrix(pack, _SPARE)
    for k in range(n):
        values[k] = m[k * n + k]
        smaller = if_below(noise[k], values[k], noise[k], values[k])
        regular = regular and all_below(splat(SMALLEST_EIGENVALUE), smaller)
        logs[k] = log(values[k])
        singles = all_below(count[k], splat(1.5))
        quads(vector(pack, WITHIN))[k] = splat(0.0) if singles else log(noise[k])
        for j in range(n):
            quads(transposed)[j * n + k] = quads(v)[k * n + j]
            quads(spare)[j * n + k] = quads(v)[k * n + j] * logs[k]
    product(pack, matrix(pack, OPERAND), spare, transposed, v, v, nonliteral(1))
    if not regular:
        clear(v, pack.size)
    return regular  # type: ignore[no-any-return]


@kernel
def push(pack: Pack, v: Pointer) -> None:
    """After `logarithm`, replace a change in ρ in the operand by that in log C, and fill WITHIN."""
    n = pack.n
    m = quads(matrix(pack, OPERAND))
    values, logs = quads(vector(pack, _VALUES)), quads(vector(pack, _LOGS))
    for k in range(n):
        noise = quads(vector(pack, _NOISE))[k]
        quads(vector(pack, WITHIN))[k] = (splat(0.0) - m[k * n + k]) / noise
    _reduce(pack, 0.0)
    _conjugate(pack, v)
    for k in range(n):
        line = at(m, k * n)
        for j in range(k + 1):
            inverse = splat(1.0) / (values[k] + values[j])
            u = (values[k] - values[j]) * inverse
            series = inverse * (splat(2.0) + splat(2 / 3) * u * u)
            ratio = (logs[k] - logs[j]) / (values[k] - values[j])
            line[j] = m[j * n + k] = line[j] * if_below(fabs(u), splat(_CLOSE), series, ratio)
    _conjugate(pack, matrix(pack, _TRANSPOSED))
