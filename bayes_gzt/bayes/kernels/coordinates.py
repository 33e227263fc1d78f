"""The sampler's coordinates z to θ and φ, with the Jacobian; see `bayes.whitening`.

    u = centre + root z,    θ = (I + shear) g(u),    φ = to_working θ.

Each entry of g is one of the maps below, with two constants a and b. Before g, shared
coefficients go through the map of `bayes.shared_coordinates`, which also accounts for their prior.
"""

import math
from dataclasses import dataclass

from ...core.arrays import Floats, Ints
from ...core.kernels.algebra import clear, rescale
from ...core.kernels.jit import kernel
from ...core.kernels.simd import Pointer
from .records import CFunction, Matrix, Record, add_rows, times

# g(u) is u; a + b exp u; a + (b − a) expit u; or b |sinh u|.
PLAIN, ONE_SIDED, BETWEEN, FOLDED = range(4)


@dataclass(frozen=True, eq=False)
class Shared(Record):
    """The fields of a `SharedMap`, and the vectors (q,) of one evaluation."""

    places: Ints
    scales: Ints
    h: Floats
    b: Floats
    mode: Floats
    along_axes: Floats
    moves: Matrix
    w: Floats
    tau: Floats
    change: Floats  # along the axes; then the derivative in each


@dataclass(frozen=True, eq=False)
class Coordinates(Record):
    """The map, and the vectors (k,) of one evaluation."""

    size: int  # k
    centre: Floats
    directions: Matrix  # (free, k), the transpose of the root
    kind: Ints
    a: Floats
    b: Floats
    sheared: Matrix  # I + shear
    to_working: Matrix
    shared: Shared
    z: Floats  # (free,), where Python puts its point
    g: Floats
    slopes: Floats  # g'
    bends: Floats  # the derivative of log |g'|
    theta: Floats
    phi: Floats
    in_theta: Floats
    in_g: Floats


@kernel
def _squash(kind: int, a: float, b: float, u: float) -> tuple[float, float, float, float]:
    """g(u), g'(u), log |g'(u)| and its derivative."""
    if kind == PLAIN:
        return u, 1.0, 0.0, 0.0
    if kind == ONE_SIDED:
        slope = b * math.exp(u)
        return a + slope, slope, u, 1.0
    if kind == FOLDED:
        slope = b * math.cosh(u)
        return b * abs(math.sinh(u)), math.copysign(slope, u), math.log(slope), math.tanh(u)
    above = 1 / (1 + math.exp(-u))
    below = 1 / (1 + math.exp(u))
    slope = (b - a) * above * below
    return above * b + below * a, slope, math.log(slope), below - above


@kernel
def _place_shared(space: Coordinates, u: Pointer) -> float:
    """Replace each w by its coefficient τr, where r = τbd + w√d and d = 1 / (1 + τ²h).

    Returns the logarithm of their prior density times the Jacobian: the sum of (log d − r²) / 2.
    """
    shared = space.shared
    value = 0.0
    for i in range(shared.moves.rows):
        j = shared.scales[i]
        tau, _, _, _ = _squash(space.kind[j], space.a[j], space.b[j], u[j])
        w = u[shared.places[i]]
        d = 1 / (1 + tau * tau * shared.h[i])
        r = tau * shared.b[i] * d + w * math.sqrt(d)
        value += (math.log(d) - r * r) / 2
        shared.w[i] = w
        shared.tau[i] = tau
        shared.change[i] = tau * r - shared.along_axes[i]
        u[shared.places[i]] = shared.mode[i]
    add_rows(shared.moves, shared.change, u)
    return value


@kernel
def _pull_shared(space: Coordinates, in_u: Pointer) -> None:
    """Carry a gradient back through `_place_shared`, and add that of its value."""
    shared = space.shared
    times(shared.moves, in_u, shared.change)
    for i in range(shared.moves.rows):
        tau = shared.tau[i]
        w = shared.w[i]
        d = 1 / (1 + tau * tau * shared.h[i])
        fall = tau * shared.h[i] * d  # of log √d, in τ
        r = tau * shared.b[i] * d + w * math.sqrt(d)
        r_slope = shared.b[i] * d * (1 - 2 * tau * fall) - w * math.sqrt(d) * fall
        in_r = shared.change[i] * tau - r
        in_tau = shared.change[i] * r + in_r * r_slope - fall
        in_u[shared.places[i]] = in_r * math.sqrt(d)
        in_u[shared.scales[i]] += in_tau * space.slopes[shared.scales[i]]


@kernel
def forward(space: Coordinates, z: Pointer) -> float:
    """Fill θ and φ. Returns the logarithm of the Jacobian, less a constant."""
    g = space.g
    rescale(g, 1.0, space.centre, space.directions.width)
    add_rows(space.directions, z, g)
    log_jacobian = _place_shared(space, g)
    for j in range(space.size):
        g[j], space.slopes[j], log_slope, space.bends[j] = _squash(
            space.kind[j], space.a[j], space.b[j], g[j]
        )
        log_jacobian += log_slope
    times(space.sheared, g, space.theta)
    times(space.to_working, space.theta, space.phi)
    return log_jacobian


@kernel
def backward(space: Coordinates, in_phi: Pointer, in_z: Pointer) -> None:
    """After `forward`, carry a gradient in φ back to z, and add that of the Jacobian."""
    clear(space.in_theta, space.directions.width)
    add_rows(space.to_working, in_phi, space.in_theta)
    clear(space.in_g, space.directions.width)
    add_rows(space.sheared, space.in_theta, space.in_g)
    for j in range(space.size):
        space.in_g[j] = space.in_g[j] * space.slopes[j] + space.bends[j]
    _pull_shared(space, space.in_g)
    times(space.directions, space.in_g, in_z)


@CFunction
def place(space: Coordinates) -> float:
    """`forward` as a stage."""
    return forward(space, space.z)  # type: ignore[no-any-return]


@CFunction
def expand(free: int, size: int, z: Floats, theta: Floats, space: Coordinates) -> int:
    """What nutpie stores of a draw: θ (size,) at z (free,)."""
    forward(space, z)
    for j in range(size):
        theta[j] = space.theta[j]
    return 0
