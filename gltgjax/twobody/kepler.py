"""Motion on any conic, by a universal variable.

The variable s has dt = r ds. With β = 2μ/r₀ - v₀², σ = r₀·v₀ and Gₙ = sⁿ cₙ(βs²), where cₙ are
Stumpff's functions, Kepler's equation is t = r₀G₁ + σG₂ + μG₃ and the radius is r₀G₀ + σG₁ + μG₂.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_rows
from gltgjax.core.sharding import shardable
from gltgjax.core.vectors import Scalar, State, cross, dot, norm

_MAX_ITERATIONS = 80
_SERIES_TERMS = 9  # enough for |z| < 1


class _Start(NamedTuple):
    radius: Scalar
    sigma: Scalar
    beta: Scalar
    mu: Scalar


def kepler(x0: ArrayLike, dt: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
    """Propagate a state on its conic, in any consistent units.

    It holds on every conic. Derivatives of any order, forward and reverse, are taken at the solution and
    are regular for circular, parabolic and equatorial orbits.

    Args:
        x0: The initial state. Its leading axes broadcast against `dt` and `mu`.
        dt: The time of flight, which may be zero, negative or very long.
        mu: The gravitational parameter of the centre.

    Returns:
        The state; NaN if an input is not finite, `mu` is not positive or the start is at the centre.
        A radial fall rebounds from the centre, as the limit of ever narrower orbits does.

    Raises:
        ValueError: The last axis of `x0` is not of length 6.
    """
    return _kepler(as_rows(x0, 6, "x0"), as_float(dt), as_float(mu))


@jax.jit
@shardable
@functools.partial(jnp.vectorize, signature="(n),(),()->(n)")
def _kepler(x0: State, dt: Scalar, mu: Scalar) -> State:
    r0, v0 = x0[:3], x0[3:]
    radius = norm(r0)
    start = _Start(radius, dot(r0, v0), 2 * mu / radius - dot(v0, v0), mu)
    dt = _within_half_a_period(dt, start.beta, mu)
    h = jax.lax.stop_gradient(cross(r0, v0))
    _, _, g1, g2, g3 = _solution(3, start, dt, dot(h, h))
    r = (1 - mu * g2 / radius) * r0 + (dt - mu * g3) * v0
    v = v0 - mu / norm(r) * (g1 / radius * r0 + g2 * v0)
    return jnp.concatenate([r, v])


def _within_half_a_period(dt: Scalar, beta: Scalar, mu: Scalar) -> Scalar:
    rate = jax.lax.stop_gradient(jnp.maximum(beta, 0.0) ** 1.5 / mu)
    turns = jnp.round(jax.lax.stop_gradient(dt) * rate / (2 * jnp.pi))
    beta = jnp.where(turns == 0, 1.0, beta)
    return dt - turns * 2 * jnp.pi * mu / (beta * jnp.sqrt(beta))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(top: int, start: _Start, dt: Scalar, h_squared: Scalar) -> list[Scalar]:
    """The root s of Kepler's equation, then G₀ to G_top there.

    `h_squared` follows from `start`, but has more digits. Each derivative needs two more of the G and
    nothing else, so a derivative of any order holds one iteration and one evaluation of them.
    """
    sign = jnp.where(dt < 0, -1.0, 1.0)
    s = _solve_forwards(start._replace(sigma=sign * start.sigma), sign * dt, h_squared)
    s = jnp.where((start.mu > 0) & jnp.isfinite(start.beta + dt), sign * s, jnp.nan)
    return [s, *_universal(top, s, start.beta)]


@_solution.defjvp
def _solution_jvp(top: int, primals: tuple, tangents: tuple) -> tuple[list[Scalar], list[Scalar]]:
    (start, _, _), (change, delay, _) = primals, tangents
    solution = _solution(top + 2, *primals)
    s, *g = solution
    by_beta = [(n * g[n + 2] - s * g[n + 1]) / 2 for n in range(top + 1)]
    by_s = [-start.beta * g[1], *g[:top]]
    time_by_beta = start.radius * by_beta[1] + start.sigma * by_beta[2] + start.mu * by_beta[3]
    delay -= g[1] * change.radius + g[2] * change.sigma + g[3] * change.mu + time_by_beta * change.beta
    ds = delay / (start.radius * g[0] + start.sigma * g[1] + start.mu * g[2])
    return solution[:-2], [ds, *(a * ds + b * change.beta for a, b in zip(by_s, by_beta, strict=True))]


def _universal(top: int, s: Scalar, beta: Scalar) -> list[Scalar]:
    return [s**n * c for n, c in enumerate(_stumpff(top, beta * s * s))]


def _stumpff(top: int, z: Scalar) -> list[Scalar]:
    """Stumpff's functions c₀ to c_top: by series and downwards near zero, upwards elsewhere."""
    near = {}
    for n in (top, top - 1):
        near[n] = jnp.zeros_like(z)
        for term in reversed(range(_SERIES_TERMS)):
            near[n] = 1 / math.factorial(n + 2 * term) - z * near[n]
    for n in reversed(range(top - 1)):
        near[n] = 1 / math.factorial(n) - z * near[n + 2]

    angle = jnp.sqrt(jnp.abs(z))
    half_exp = jnp.exp(angle) / 2
    far = [
        jnp.where(z > 0, jnp.cos(angle), half_exp + 0.25 / half_exp),
        jnp.where(z > 0, jnp.sin(angle), half_exp - 0.25 / half_exp) / angle,
    ]
    for n in range(top - 1):
        far.append((1 / math.factorial(n) - far[n]) / z)
    small = jnp.abs(z) < 1
    return [jnp.where(small, near[n], far[n]) for n in range(top + 1)]


def _time_and_slopes(start: _Start, s: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The time at `s`, and its first two derivatives."""
    radius, sigma, beta, mu = start
    g0, g1, g2, g3 = _universal(3, s, beta)
    return (
        radius * g1 + sigma * g2 + mu * g3,
        radius * g0 + sigma * g1 + mu * g2,
        sigma * g0 + (mu - beta * radius) * g1,
    )


def _solve_forwards(start: _Start, dt: Scalar, h_squared: Scalar) -> Scalar:
    """Laguerre's iteration for `dt` ≥ 0, kept inside a bracket by bisection."""
    radius, sigma, beta, mu = start
    k = jnp.sqrt(jnp.abs(beta))
    mean = dt * k**3 / mu

    # On a hyperbola, e exp(±F₀). Far out, the smaller of the two is lost to cancellation in the
    # universal form, so it comes from their product e², and long arcs are timed with these instead.
    e_squared = 1 - beta * h_squared / mu**2
    larger = 1 + (jnp.abs(sigma) * k - beta * radius) / mu
    rising = jnp.where(sigma > 0, larger, e_squared / larger)
    falling = e_squared / rising

    def evaluate(s: Scalar) -> list[Scalar]:
        growth = jnp.exp(k * s)
        up, down = rising * growth / 2, falling / growth / 2
        hyperbolic = (
            mu / k**3 * (up - down - k * s) + sigma / beta,
            mu / k**2 * (up + down - 1),
            mu / k * (up - down),
        )
        pairs = zip(hyperbolic, _time_and_slopes(start, s), strict=True)
        return [jnp.where(beta * s * s < -1, *pair) for pair in pairs]

    parabolic = jnp.cbrt(6 * dt / mu)
    rough = jnp.minimum(dt / radius, parabolic)
    e = jnp.sqrt(e_squared)
    open_guess = (jnp.arcsinh((mean + k * (rough + sigma / mu)) / e) - jnp.log(rising / e)) / k
    guess = jnp.where(beta * rough**2 < -1e-6, open_guess, jnp.maximum(rough, dt * beta / mu))
    # An ellipse is within half a period of the start; on an open orbit t ≥ μs³/24.
    upper = jnp.where(beta > 0, jnp.minimum(2 * jnp.pi / k, 2 * parabolic), 1.6 * parabolic)

    def step(carry: tuple) -> tuple:
        s, low, high, _, count = carry
        time, slope, curve = evaluate(s)
        late = time - dt
        low, high = jnp.where(late < 0, s, low), jnp.where(late < 0, high, s)
        newton = late / slope
        proposal = s - 5 * newton / (1 + jnp.sqrt(jnp.abs(16 - 20 * newton * curve / slope)))
        inside = (proposal >= low) & (proposal <= high)
        moved = jnp.where(inside, proposal, (low + high) / 2)
        return moved, low, high, jnp.abs(moved - s) > jnp.where(inside, 1e-9, 1e-15) * s, count + 1

    first = (jnp.clip(guess, 0.0, upper), jnp.zeros_like(upper), upper, jnp.isfinite(upper), jnp.int32(0))
    s, _, _, unsettled, _ = jax.lax.while_loop(lambda c: c[3] & (c[4] < _MAX_ITERATIONS), step, first)
    return jnp.where(unsettled, jnp.nan, s)
