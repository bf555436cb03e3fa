"""Classical and equinoctial orbital elements, for every conic, in any consistent units::

    classical     [p, e, inclination, node, argument of periapsis, true anomaly]
    equinoctial   [p, f, g, h, k, true longitude]

p is the semi-latus rectum, which unlike the semi-major axis is finite on a parabola. The inclination
lies in [0, π] and the other angles in (-π, π]. A radial orbit has no elements, and gives NaN.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.vectors import Scalar, State, Vector, cross, dot, norm, safe_sqrt, unit, wrap

__all__ = ["from_classical", "from_equinoctial", "to_classical", "to_equinoctial"]

Elements = Float[Array, "6"]

_NEGLIGIBLE = 1e-13  # an eccentricity or sine of inclination that only rounding tells from zero


def to_classical(x: ArrayLike, mu: ArrayLike, *, size: str = "p") -> Elements:
    """Convert a Cartesian state to classical elements.

    An equatorial orbit has its node on the x axis, and a circular one its periapsis at the node.
    Derivatives there are finite but hold these conventions fixed, so they miss the directions that
    tilt or stretch the orbit; the equinoctial elements have exact ones.

    Args:
        x, mu: The state, and the gravitational parameter of its centre.
        size: "p", or "a" for the semi-major axis in its place: negative on a hyperbola, infinite on a
            parabola.

    Returns:
        The six elements.
    """
    return _to_classical(as_shape(x, (6,), "x"), as_float(mu), _is_axis(size))


def from_classical(elements: ArrayLike, mu: ArrayLike, *, size: str = "p") -> State:
    """Convert classical elements to a Cartesian state.

    Args:
        elements: The six elements.
        mu, size: As in `to_classical`.

    Returns:
        The state; NaN for a negative eccentricity, a semi-major axis of the wrong sign for it, or an
        anomaly beyond the asymptote.
    """
    return _from_classical(as_shape(elements, (6,), "elements"), as_float(mu), _is_axis(size))


def to_equinoctial(x: ArrayLike, mu: ArrayLike, *, retrograde: bool = False) -> Elements:
    """Convert a Cartesian state to modified equinoctial elements.

    f + ig = e exp(i(ω + Ω)), h + ik = tan(i/2) exp(iΩ), and the true longitude is Ω + ω + ν. They
    are smooth everywhere but at an inclination of π.

    Args:
        x, mu: The state, and the gravitational parameter of its centre.
        retrograde: Moves the singular point to an inclination of 0, by taking cot(i/2), ω - Ω and
            ω - Ω + ν instead.

    Returns:
        The six elements.
    """
    return _to_equinoctial(as_shape(x, (6,), "x"), as_float(mu), jnp.where(retrograde, -1.0, 1.0))


def from_equinoctial(elements: ArrayLike, mu: ArrayLike, *, retrograde: bool = False) -> State:
    """Convert modified equinoctial elements to a Cartesian state.

    Args:
        elements: The six elements.
        mu, retrograde: As in `to_equinoctial`.

    Returns:
        The state; NaN if p ≤ 0 or beyond the asymptote.
    """
    elements = as_shape(elements, (6,), "elements")
    return _from_equinoctial(elements, as_float(mu), jnp.where(retrograde, -1.0, 1.0))


def _is_axis(size: str) -> bool:
    if size not in ("p", "a"):
        raise ValueError(f'size must be "p" or "a", not {size!r}')
    return size == "a"


@functools.partial(jax.jit, static_argnums=2)
def _to_classical(x: State, mu: Scalar, axis: bool) -> Elements:
    r, v = x[:3], x[3:]
    h = cross(r, v)
    normal, p = unit(h), dot(h, h) / mu
    sin_i = safe_sqrt(normal[0] ** 2 + normal[1] ** 2)
    flat = sin_i < _NEGLIGIBLE
    node = jnp.arctan2(jnp.where(flat, 0.0, normal[0]), jnp.where(flat, 1.0, -normal[1]))
    to_node = jnp.stack([jnp.cos(node), jnp.sin(node), jnp.zeros_like(node)])
    from_node = jnp.arctan2(dot(r, cross(normal, to_node)), dot(r, to_node))

    e_cos, e_sin = p / norm(r) - 1, norm(h) * dot(r, v) / (mu * norm(r))
    e = safe_sqrt(e_cos**2 + e_sin**2)
    circular = e < _NEGLIGIBLE
    anomaly = jnp.where(circular, from_node, jnp.arctan2(e_sin, jnp.where(circular, 1.0, e_cos)))
    first = 1 / (2 / norm(r) - dot(v, v) / mu) if axis else p
    elements = [first, e, jnp.arctan2(sin_i, normal[2]), node, wrap(from_node - anomaly), anomaly]
    return jnp.where(p > 0, jnp.stack(elements), jnp.nan)


@functools.partial(jax.jit, static_argnums=2)
def _from_classical(elements: Elements, mu: Scalar, axis: bool) -> State:
    first, e, inclination, node, argument, anomaly = elements
    cos_i, cos_node, sin_node = jnp.cos(inclination), jnp.cos(node), jnp.sin(node)
    to_node = jnp.stack([cos_node, sin_node, jnp.zeros_like(node)])
    ahead = jnp.stack([-cos_i * sin_node, cos_i * cos_node, jnp.sin(inclination)])
    p = first * (1 - e) * (1 + e) if axis else first
    x = _state(p, e * jnp.cos(argument), e * jnp.sin(argument), argument + anomaly, to_node, ahead, mu)
    return jnp.where(e >= 0, x, jnp.nan)


@jax.jit
def _to_equinoctial(x: State, mu: Scalar, sense: Scalar) -> Elements:
    r, v = x[:3], x[3:]
    momentum = cross(r, v)
    normal, p = unit(momentum), dot(momentum, momentum) / mu
    h, k = -normal[1] / (1 + sense * normal[2]), normal[0] / (1 + sense * normal[2])
    first, second = _equinoctial_axes(h, k, sense)
    e = cross(v, momentum) / mu - unit(r)
    elements = [p, dot(e, first), dot(e, second), h, k, jnp.arctan2(dot(r, second), dot(r, first))]
    return jnp.where(p > 0, jnp.stack(elements), jnp.nan)


@jax.jit
def _from_equinoctial(elements: Elements, mu: Scalar, sense: Scalar) -> State:
    p, f, g, h, k, longitude = elements
    return _state(p, f, g, longitude, *_equinoctial_axes(h, k, sense), mu)


def _equinoctial_axes(h: Scalar, k: Scalar, sense: Scalar) -> tuple[Vector, Vector]:
    scale = 1 + h**2 + k**2
    first = jnp.stack([1 + h**2 - k**2, 2 * h * k, -2 * sense * k])
    second = jnp.stack([2 * sense * h * k, sense * (1 - h**2 + k**2), 2 * h])
    return first / scale, second / scale


def _state(
    p: Scalar, f: Scalar, g: Scalar, angle: Scalar, first: Vector, second: Vector, mu: Scalar
) -> State:
    """The state at `angle` from the axis `first`, where (f, g) is the eccentricity vector in those axes."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    nearness = 1 + f * cos + g * sin
    r = p / nearness * (cos * first + sin * second)
    v = jnp.sqrt(mu / p) * ((f + cos) * second - (g + sin) * first)
    return jnp.where((p > 0) & (nearness > 0) & (mu > 0), jnp.concatenate([r, v]), jnp.nan)
