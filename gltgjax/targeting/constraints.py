"""A target as the corrector sees it: rows picked from a catalogue by data, so that targets share programs."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array, maybe, xp
from gltgjax.core.programs import each_sample
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm, wrap
from gltgjax.targeting import quantities
from gltgjax.targeting.quantities import Quantity
from gltgjax.twobody import bplane

_WITH_SLOPES, _WITHOUT = 64, 776  # samples at a time


class Ending(enum.IntEnum):
    """Where the goals apply."""

    BURN = 0
    FIXED = 1
    ENTRY = 2
    PERIAPSIS = 3


class Measured(NamedTuple):
    """Rows of a catalogue or of a target at some states, which are on the last axis.

    Attributes:
        slopes, rates: H, and the derivative by time at a fixed state; None unless asked for.
        b_plane: The status of the B-plane.
        climb: The rate of the geodetic altitude.
    """

    values: Float[Array, "rows samples"]
    slopes: Float[Array, "rows 6 samples"] | None
    rates: Float[Array, "rows samples"] | None
    b_plane: Int[Array, " samples"]
    climb: Float[Array, " samples"]

    def rows(self, index: Array) -> "Measured":
        values, slopes, rates = jax.tree.map(lambda rows: rows[index], self[:3])
        return self._replace(values=values, slopes=slopes, rates=rates)


class Catalogue(eqx.Module):
    """Every quantity that a kind of target can ask for, followed by the user's `functions`.

    `aim` is the wanted direction of the outgoing asymptote.
    """

    mu: Scalar
    pole: Vector
    radius: Scalar
    flattening: Scalar
    aim: Vector
    functions: tuple[Callable[[Scalar, State], Array], ...]
    has_flyby: bool = eqx.field(static=True)
    has_orbit: bool = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        """The quantity that each row belongs to, without the functions."""
        kinds = quantities.APSIS | (quantities.FLYBY if self.has_flyby else {})
        kinds |= quantities.ORBIT if self.has_orbit else {}
        return [name for name, kind in kinds.items() for _ in kind.rows]

    def rows(self, *names: str) -> np.ndarray:
        """The rows of some quantities, in the order given."""
        return np.array([row for name in names for row, own in enumerate(self.names) if own == name], int)

    def measure(self, t: Array, x: Array, slopes: bool) -> Measured:
        width = _WITH_SLOPES if slopes else _WITHOUT
        return each_sample(_measure, (self, slopes), t, x, width=width, title="the goals")


class Constraints(eqx.Module):
    """The rows of a `Target`: an `index` into its `catalogue`, and columns of what each row should be.

    `scales` are the rows' natural sizes. `departs` says that a goal concerns the outgoing asymptote,
    `escapes` that one needs the incoming one, and `on_axes` that one needs T and R. `floor` is the
    altitude of an entry.
    """

    catalogue: Catalogue
    index: Int[Array, " rows"]
    wraps: Bool[Array, "rows 1"]
    wanted: Float[Array, "rows 1"]
    scales: Float[Array, "rows 1"]
    tolerances: Float[Array, "rows 1"]
    departs: Bool[Array, ""]
    escapes: Bool[Array, ""]
    on_axes: Bool[Array, ""]
    ending: Int[Array, ""]
    end_time: Scalar
    floor: Scalar
    body: str | None = eqx.field(static=True)

    def pick(self, measured: Measured) -> Measured:
        """This target's rows of the catalogue."""
        return measured.rows(self.index)

    def arrival(self) -> "Constraints":
        """The one row that is met at the entry, if that is the ending, and otherwise at periapsis."""
        entry, body = self.ending == Ending.ENTRY, self.catalogue
        row = xp.where(entry, body.rows("altitude" if body.has_orbit else "approach"), body.rows("approach"))
        one, no = xp.ones((1, 1)), xp.asarray(False)
        columns = one < 0, xp.where(entry, self.floor, 0.0) * one, 1e3 * one, 1e-4 * one
        ending = xp.where(entry, self.ending, Ending.PERIAPSIS)
        return Constraints(body, row, *columns, no, no, no, ending, self.end_time, self.floor, self.body)

    def difference(self, values: Array) -> Array:
        """Achieved minus wanted, with angles wrapped."""
        gap = values - self.wanted
        return xp.where(self.wraps, wrap(gap), gap) if maybe(self.wraps) else gap

    def undefined(self, measured: Measured) -> Int[Array, " samples"]:
        """Why the rows have no value, or OK."""
        matters = self.escapes & (self.on_axes | (measured.b_plane != Status.ASYMPTOTE_AT_POLE))
        return first_failure((matters, measured.b_plane))

    def violation(self, x: Array, measured: Measured, lowest: Array, dip: Any) -> Int[Array, " samples"]:
        """Why a flight that ends at `x` is no answer even if it meets the rows, or OK.

        `measured` is the whole catalogue. `dip` is how far the last coast sinks below both of its ends.
        """
        r, v, body = x[:3], x[3:], self.catalogue
        if not body.has_orbit:
            return first_failure((lowest < 0, Status.IMPACT))
        entry = self.ending == Ending.ENTRY
        altitude, periapsis = measured.values[body.rows("altitude", "periapsis_radius")]
        # `lowest` and `dip` are taken from a sphere, which stands above the ellipsoid at the poles.
        bulge = altitude - (norm(r) - body.radius)
        came_down_before = dip > body.radius * (0.05 * body.flattening + 1e-5)
        return first_failure(
            (self.departs & (dot(v, v) * norm(r) <= 2 * body.mu), Status.BOUND_ORBIT),
            (entry & ((measured.climb > 1e-5 * norm(v)) | came_down_before), Status.NO_ENTRY),
            (lowest < xp.where(entry, -bulge - 1e-6 * body.radius, 0.0), Status.IMPACT),
            (self.departs & (dot(r, v) < 0) & (periapsis < body.radius), Status.IMPACT),
        )


def _measure(shared: tuple[Catalogue, bool], t: Scalar, x: State) -> Measured:
    body, with_slopes = shared
    found, status, climb = quantities.apsis(x, body.mu), jnp.int32(Status.OK), jnp.zeros(())
    if body.has_flyby:
        found |= quantities.flyby(t, x, body.mu, body.pole)
        status = bplane.geometry(x, body.mu, pole=body.pole).status
    if body.has_orbit:
        found |= quantities.orbit(x, body.mu, body.radius, body.flattening, body.aim)
        climb = dot(found["altitude"].slope, x[3:])
    parts = [found[name] for name in dict.fromkeys(body.names)]
    rates = [jnp.array([float(name == "periapsis_time") for name in body.names])]
    for function in body.functions:
        by_time, by_state = jax.jacfwd(function, (0, 1))(t, x)
        parts.append(Quantity(function(t, x), by_state))
        rates.append(by_time.ravel())
    values = jnp.concatenate([jnp.ravel(part.value) for part in parts])
    if not with_slopes:
        return Measured(values, None, None, status, climb)
    slopes = jnp.concatenate([part.slope.reshape(-1, 6) for part in parts])
    return Measured(values, slopes, jnp.concatenate(rates), status, climb)
