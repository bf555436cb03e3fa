"""A target as the loop sees it: rows picked from a catalogue by data, so that targets share programs."""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm, wrap
from gltgjax.targeting import quantities
from gltgjax.targeting.quantities import Quantity
from gltgjax.twobody import bplane


class Ending(enum.IntEnum):
    """Where the goals apply."""

    BURN = 0
    FIXED = 1
    ENTRY = 2
    PERIAPSIS = 3


def catalogue(has_flyby: bool, has_orbit: bool) -> dict[str, quantities.Kind]:
    """The quantities on offer, in the order of their rows; the user's functions follow them."""
    return (
        quantities.APSIS | (quantities.FLYBY if has_flyby else {}) | (quantities.ORBIT if has_orbit else {})
    )


class Constraints(eqx.Module):
    """The rows of a `Target`, padded with rows that are not `used` and whose miss is always zero.

    `scales` are the rows' natural sizes. `aim` is the wanted direction of the outgoing asymptote.
    `departs` says that a goal concerns that asymptote, and `on_axes` that one needs T and R.
    """

    index: Int[Array, " rows"]
    used: Bool[Array, " rows"]
    wraps: Bool[Array, " rows"]
    wanted: Float[Array, " rows"]
    scales: Float[Array, " rows"]
    tolerances: Float[Array, " rows"]
    mu: Scalar
    pole: Vector
    radius: Scalar
    flattening: Scalar
    aim: Vector
    departs: Bool[Array, ""]
    on_axes: Bool[Array, ""]
    ending: Int[Array, ""]
    end_time: Scalar
    functions: tuple[Callable[[Scalar, State], Array], ...]
    body: str | None = eqx.field(static=True)
    has_flyby: bool = eqx.field(static=True)
    has_orbit: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)  # the ending is known to be FIXED, which spares some tracing

    def linearised(self, t: Scalar, x: State) -> tuple[Array, Float[Array, "rows 6"], Array]:
        """The values of the rows, H, and the rows' derivative with respect to `t` at a fixed `x`."""
        found = quantities.apsis(x, self.mu)
        if self.has_flyby:
            found |= quantities.flyby(t, x, self.mu, self.pole)
        if self.has_orbit:
            found |= quantities.orbit(x, self.mu, self.radius, self.flattening, self.aim)
        names = catalogue(self.has_flyby, self.has_orbit)
        parts = [found[name] for name in names]
        rates = [jnp.full(found[name].value.size, float(name == "periapsis_time")) for name in names]
        for function in self.functions:
            by_time, by_state = jax.jacfwd(function, (0, 1))(t, x)
            parts.append(Quantity(function(t, x), by_state))
            rates.append(by_time.ravel())
        values = jnp.concatenate([jnp.ravel(part.value) for part in parts])[self.index]
        slopes = jnp.concatenate([part.slope.reshape(-1, 6) for part in parts])[self.index]
        rate = jnp.concatenate(rates)[self.index]
        return jnp.where(self.used, values, 0.0), jnp.where(self.used[:, None], slopes, 0.0), rate * self.used

    def difference(self, values: Array) -> Array:
        """Achieved minus wanted, with angles wrapped."""
        return jnp.where(self.wraps, wrap(values - self.wanted), values - self.wanted)

    def undefined(self, x: State) -> Int[Array, ""]:
        """Why the rows have no value at `x`, or OK."""
        if not self.has_flyby:
            return jnp.int32(Status.OK)
        status = bplane.geometry(x, self.mu, pole=self.pole).status
        return jnp.where((status == Status.ASYMPTOTE_AT_POLE) & ~self.on_axes, jnp.int32(Status.OK), status)

    def flaw(self, x: State, lowest: Scalar, dip: Scalar) -> Int[Array, ""]:
        """Why a flight that ends at `x` is no answer even if it meets the rows, or OK."""
        r, v = x[:3], x[3:]
        if not self.has_orbit:
            return first_failure((lowest < 0, Status.IMPACT))
        entry = self.ending == Ending.ENTRY
        altitude = quantities.orbit(x, self.mu, self.radius, self.flattening, self.aim)["altitude"]
        # `lowest` and `dip` are taken from a sphere, which stands above the ellipsoid at the poles.
        bulge = altitude.value - (norm(r) - self.radius)
        rises = dot(altitude.slope, v) > 1e-5 * norm(v)
        came_down_before = dip > self.radius * (0.05 * self.flattening + 1e-5)
        falls_in = (dot(r, v) < 0) & (quantities.apsis(x, self.mu)["periapsis_radius"].value < self.radius)
        return first_failure(
            (self.departs & (dot(v, v) * norm(r) <= 2 * self.mu), Status.BOUND_ORBIT),
            (entry & (rises | came_down_before), Status.NO_ENTRY),
            (lowest < jnp.where(entry, -bulge - 1e-6 * self.radius, 0.0), Status.IMPACT),
            (self.departs & falls_in, Status.IMPACT),
        )
