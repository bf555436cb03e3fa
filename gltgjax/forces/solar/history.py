"""A plate's orientation, tabulated against time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core import checks
from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import Frozen
from gltgjax.core.vectors import Scalar, Vector, product, skew
from gltgjax.forces.solar.triad import Matrix

MAX_ROWS = 200_000

_SLACK = 1e-6  # s; some ten roundings of an epoch


class History(Frozen):
    """The rotation of a plate within its frame. `of_normals`, `of_angles` and `of_quaternions` make one.

    Row k applies `times[k]` seconds after `epoch` (TDB seconds past J2000). A share u of the way to
    the next row, the rotation is exp(u outer[k]) rotations[k] exp(u inner[k]). A history has no
    derivative with respect to its rows. `source` names its file, if it has one.
    """

    epoch: Scalar
    times: Float[Array, " rows"]
    rotations: Float[Array, "rows 3 3"]
    outer: Float[Array, "rows 3"]
    inner: Float[Array, "rows 3"]
    aims_normal: bool = eqx.field(static=True)
    inertial: bool = eqx.field(static=True)
    source: str = eqx.field(static=True, default="")

    @classmethod
    def of_normals(cls, epoch: float, times: Any, normals: Any, *, axes: Any = None) -> "History":
        """Follow a table of normals, linear in azimuth and elevation between rows, as in GMAT.

        The azimuth goes the short way round. A polygon turns as on an azimuth-elevation mount.

        Args:
            epoch, times: TDB seconds past J2000, and each row's seconds after that, in increasing order.
            normals: The plate's normal at each time, in its own frame.
            axes: If given, the normals are in the inertial frame that has these rows as its axes.

        Returns:
            The history.
        """
        times, normals = _rows(epoch, times, normals, 3, "normal")
        azimuth, elevation = _azimuth_and_elevation(normals)
        turn = (np.diff(azimuth) + np.pi) % (2 * np.pi) - np.pi
        outer, inner = np.outer(turn, [0, 0, 1]), np.outer(np.diff(elevation), [0, -1, 0])
        rotations = _mount(azimuth, elevation)
        if axes is not None:
            checks.rotation(axes, "axes")
            rotations, outer = np.transpose(axes) @ rotations, outer @ np.asarray(axes)
        return cls(*_arrays(epoch, times, rotations, outer, inner), True, axes is not None)

    @classmethod
    def of_angles(cls, epoch: float, times: Any, angles: Any, axis: Any) -> "History":
        """Turn about one axis, at an even rate between rows.

        Args:
            epoch, times: As in `of_normals`.
            angles: The turn (rad) from the plate's given pose at each time.
            axis: In the plate's own frame.

        Returns:
            The history.
        """
        from scipy.spatial.transform import Rotation

        times, angles = _rows(epoch, times, np.reshape(angles, (-1, 1)), 1, "angle")
        axis = np.asarray(axis, dtype=float)
        if axis.shape != (3,) or not 0 < np.linalg.norm(axis) < np.inf:
            raise ValueError(f"axis must be three finite numbers, not all zero, not {axis.tolist()}")
        turned = angles * axis / np.linalg.norm(axis)
        rotations, outer = Rotation.from_rotvec(turned).as_matrix(), np.diff(turned, axis=0)
        return cls(*_arrays(epoch, times, rotations, outer, 0 * outer), False, False)

    @classmethod
    def of_quaternions(cls, epoch: float, times: Any, quaternions: Any) -> "History":
        """Follow a table of rotations, at an even rate between rows.

        Args:
            epoch, times: As in `of_normals`.
            quaternions: The turn (x, y, z, w) from the plate's given pose at each time.

        Returns:
            The history.
        """
        from scipy.spatial.transform import Rotation

        times, quaternions = _rows(epoch, times, quaternions, 4, "quaternion")
        turned = Rotation.from_quat(quaternions)
        outer = (turned[1:] * turned[:-1].inv()).as_rotvec()
        return cls(*_arrays(epoch, times, turned.as_matrix(), outer, 0 * outer), False, False)

    def rotation(self, t: Scalar) -> Matrix:
        """The rotation at `t`; NaN outside the table."""
        since, row = self._locate(t)
        share = (since - self.times[row]) / (self.times[row + 1] - self.times[row])
        turned = product(_turn(self.outer[row], share), self.rotations[row])
        return product(turned, _turn(self.inner[row], share)) + self.outside(t)

    def outside(self, t: Scalar) -> Scalar:
        """Zero within the table and NaN outside it."""
        since = t - self.epoch
        return jnp.where((since >= self.times[0] - _SLACK) & (since <= self.times[-1] + _SLACK), 0.0, jnp.nan)

    def switches(self, t: Scalar) -> Float[Array, " switches"]:
        """Functions of which exactly one changes sign at each inner row.

        They count the rows in Gray code, so that a step across any number of rows changes a sign.
        Each is a chain of parabolic arches with a continuous slope.
        """
        since, row = self._locate(t)
        last = len(self.times) - 1
        halves = 2 ** np.arange((last - 1).bit_length())
        arch = (row + halves) // (2 * halves)
        ends = (2 * arch + np.array([[-1], [1]])) * halves
        ends += ends == last  # the end of the table is no kink
        spacing = (self.times[-1] - self.times[0]) / last
        inside = jnp.clip(ends, 0, last)
        start, end = self.times[inside] + (ends - inside) * spacing
        return (1 - 2 * (arch % 2)) * (since - start) * (end - since) / ((end - start) * halves * spacing)

    def check_span(self, start: float, end: float) -> None:
        """Raise `ValueError` unless the table covers both times."""
        from gltgjax.environment.time import format_epoch

        first, last = (float(self.epoch) + float(time) for time in np.asarray(self.times)[[0, -1]])
        start, end = sorted((float(start), float(end)))
        if start < first - _SLACK or end > last + _SLACK:
            dates = [f"{format_epoch(time, 'TDB')} TDB" for time in (first, last, start, end)]
            short = max(first - start, end - last)
            raise ValueError(
                f"{f'the history {self.source}' if self.source else 'its history'} covers {dates[0]} to "
                f"{dates[1]}, but the flight runs from {dates[2]} to {dates[3]}, {short:.6g} s outside it"
            )

    def _locate(self, t: Scalar) -> tuple[Scalar, Array]:
        since = t - self.epoch
        return since, jnp.clip(jnp.searchsorted(self.times, since, side="right") - 1, 0, len(self.times) - 2)


def mount_of(normal: np.ndarray) -> np.ndarray:
    """The azimuth-elevation rotation that carries +x to `normal`."""
    return _mount(*_azimuth_and_elevation(normal[None]))[0]


def _azimuth_and_elevation(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = normals.T + 0.0  # a negative zero would turn the azimuth by half a circle
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def _mount(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    c, s, up, flat = np.cos(azimuth), np.sin(azimuth), np.sin(elevation), np.cos(elevation)
    return np.array([[c * flat, -s, -c * up], [s * flat, c, -s * up], [up, 0 * up, flat]]).transpose(2, 0, 1)


def _rows(epoch: float, times: Any, values: Any, width: int, what: str) -> tuple[np.ndarray, np.ndarray]:
    times, values = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
    if times.ndim != 1 or not 2 <= len(times) <= MAX_ROWS:
        raise ValueError(f"a history needs from 2 to {MAX_ROWS:,} rows, not {times.size:,}")
    if values.shape != (len(times), width):
        raise ValueError(
            f"{len(times)} times need {what}s of shape {(len(times), width)}, not {values.shape}"
        )
    if not np.isfinite(epoch):
        raise ValueError(f"the history's epoch must be finite, not {epoch}")
    size = np.abs(values).max(axis=1)
    for bad, cause in (
        (~(np.maximum(size, np.abs(times)) < 1e100), "holds a number that is not finite"),
        (
            np.append(False, times[1:] <= times[:-1]),
            "does not come after the row before; times must increase",
        ),
        ((size == 0) & (width > 1), f"has a zero {what}"),
    ):
        if bad.any():
            raise RowError(int(np.argmax(bad)), f"(time {times[np.argmax(bad)]:.12g} s) {cause}")
    return times, values / size[:, None] if width > 1 else values


class RowError(ValueError):
    """A fault in one row of a history, which a reader can place on a line of its file."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(f"row {row + 1} {cause}")
        self.row, self.cause = row, cause


def _arrays(*values: Any) -> tuple[Array, Array, Array, Array, Array]:
    epoch, times, rotations, outer, inner = map(as_float, values)
    return epoch, times, rotations, outer, inner


def _turn(whole: Vector, share: Scalar) -> Matrix:
    """The rotation by a share of the rotation vector `whole` (Rodrigues)."""
    square = jnp.sum(whole**2)
    angle = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    axis = skew(whole / angle)
    return jnp.eye(3) + jnp.sin(share * angle) * axis + (1 - jnp.cos(share * angle)) * product(axis, axis)
