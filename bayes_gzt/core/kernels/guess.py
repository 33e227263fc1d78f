"""Where the search for the diagonal x begins; see `solver` for the notation."""

from . import slots
from .algebra import product
from .jit import kernel
from .lanewise import exp, fabs, highest, if_below, larger, log, sqrt
from .pack import Pack, gathered, get, matrix, put, vector
from .simd import Quad, at, nonliteral, quads, splat

# Keeps an uncorrelated row from dividing zero by zero.
_SMALLEST_VARIANCE = 1e-200


@kernel
def _reduce(pack: Pack) -> None:
    """Turn the c in slot LOG into A's off-diagonal.

    Leaves the squared norm of each row of γ in STEP, a crude x in FALLBACK, and A's diagonal at
    x = 0 in PIVOT.
    """
    count = vector(pack, slots.COUNT)
    root = vector(pack, slots.ROOT)
    width = pack.row >> 2
    zero, one, squares = splat(0.0), splat(1.0), splat(0.0)
    for j in range(width):
        quads(root)[j] = sqrt(quads(count)[j])
        quads(vector(pack, slots.FALLBACK))[j] = quads(vector(pack, slots.STEP))[j] = zero
        quads(vector(pack, slots.PIVOT))[j] = zero
    for k in range(pack.n):
        line = at(matrix(pack, slots.LOG), k * pack.row)
        root_k = get(pack, root, k)
        n = get(pack, count, k)
        within = get(pack, line, k)
        absolute, square = zero, zero
        put(pack, line, k, zero)
        for j in range(width):
            value = quads(line)[j] * (root_k * quads(root)[j])
            quads(line)[j] = value
            absolute, square = absolute + fabs(value), square + value * value
        square = gathered(pack, square)
        squares = squares + square
        square = square / n + (n - one) * within * within
        put(pack, vector(pack, slots.WITHIN), k, within)
        put(pack, vector(pack, slots.PIVOT), k, (n - one) * within)
        put(pack, vector(pack, slots.REACH), k, gathered(pack, absolute))
        put(pack, vector(pack, slots.STEP), k, square)
        put(pack, vector(pack, slots.FALLBACK), k, one - sqrt(one + square))
    quads(vector(pack, slots.OFF_SUM))[0] = squares


@kernel
def _log_mean_exp(variance: Quad, centre: Quad) -> Quad:
    """log E exp(λ), for λ of mean zero on two points either side of `centre`."""
    one = splat(1.0)
    half = sqrt(centre * centre + variance)
    lesser = variance / ((half + half) * (half + fabs(centre)))
    upper = if_below(splat(0.0), centre, lesser, one - lesser)
    return centre + half + log(upper + (one - upper) * exp(splat(-2.0) * half))


@kernel
def start(pack: Pack) -> float:
    """Turn the c in slot LOG into A's off-diagonal, and guess x.

    exp(G)_kk is the mean of exp(λ) over G's eigenvalues, weighted by row k of its eigenvectors.
    Gauss's two-point rule for it needs only (G²)_kk and (G³)_kk, and is exact if all γ are equal.

    Returns a lower bound on the spread of the eigenvalues of log R, or NaN.
    """
    _reduce(pack)
    a = matrix(pack, slots.LOG)
    square = matrix(pack, slots.OFF_SQUARE)
    crude = vector(pack, slots.FALLBACK)
    product(pack, square, a, a, a, a, nonliteral(1))
    spread = splat(0.0)
    diagonal = vector(pack, slots.PIVOT)
    for k in range(pack.n):
        line, above = quads(at(a, k * pack.row)), quads(at(square, k * pack.row))
        crude_k = get(pack, crude, k)
        d = get(pack, diagonal, k)
        cube = tilt = splat(0.0)
        for j in range(pack.row >> 2):
            cube = cube + line[j] * (above[j] + line[j] * (d + d + quads(diagonal)[j]))
            tilt = tilt + line[j] * line[j] * (quads(crude)[j] - crude_k)
        n, c = get(pack, vector(pack, slots.COUNT), k), get(pack, vector(pack, slots.WITHIN), k)
        variance = get(pack, vector(pack, slots.STEP), k) + splat(_SMALLEST_VARIANCE)
        scale = splat(0.5) / (n * variance)
        centre = (gathered(pack, cube) + d * (d * d - c * c)) * scale
        # The spread is at least γ's largest eigenvalue, and twice the norm of its row.
        spread = larger(
            spread, larger(centre + sqrt(centre * centre + variance), splat(2.0) * sqrt(variance))
        )
        guess = splat(0.0) - _log_mean_exp(variance, centre + gathered(pack, tilt) * scale)
        put(pack, vector(pack, slots.X), k, guess)
    return highest(spread)  # type: ignore[no-any-return]
