"""What is to be solved: a start, burns with their windows, and a target."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float, as_shape, stacked
from gltgjax.core.checks import known, positive
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.targeting.target import Target


class Maneuver(eqx.Module):
    """One impulse, `at` a time or anywhere in `window=(earliest, latest)`, in seconds after `t0`.

    `magnitude` (km/s) fixes its size and leaves its direction free. A `cleanup` burn is zero in the
    plan and only re-aims dispersed flights.
    """

    window: Float[Array, "2"]
    magnitude: Scalar | None
    cleanup: bool = eqx.field(static=True)

    def __init__(
        self,
        at: ArrayLike | None = None,
        *,
        window: Any = None,
        magnitude: ArrayLike | None = None,
        cleanup: bool = False,
    ) -> None:
        if (at is None) == (window is None):
            raise ValueError("a maneuver needs either `at` or `window`, and not both")
        self.window = as_shape([at, at] if window is None else window, (2,), "window")
        self.magnitude = None if magnitude is None else positive(magnitude, "magnitude")
        self.cleanup = bool(cleanup)
        ends = known(self.window)
        if ends is not None and not np.isfinite(ends).all():
            raise ValueError(f"a maneuver's time or window must be finite, not {ends.tolist()}")
        if ends is not None and ends[0] > ends[1]:
            raise ValueError(f"window {ends.tolist()} is out of order: it must be (earliest, latest)")
        if cleanup and magnitude is not None:
            raise ValueError("a cleanup maneuver is zero in the plan, so it cannot have a magnitude")


class Problem(eqx.Module):
    """Reach `target` from the state `x0` at `t0` (TDB seconds past J2000) by `maneuvers`, in that order.

    Windows may overlap, as long as the burns can be made in order.

    Attributes:
        start: The seconds after `t0` at which `x0` holds; zero until `resumed`.
        windows: The earliest and latest time of each burn, in seconds after `t0`.
        magnitudes: The fixed size of each burn; NaN where it is free.
        active: An inactive burn is zero and constrains nothing. Cleanup burns start inactive.
    """

    force: Force
    x0: State
    t0: Scalar
    start: Scalar
    windows: Float[Array, "burns 2"]
    magnitudes: Float[Array, " burns"]
    active: Bool[Array, " burns"]
    target: Target

    def __init__(
        self, force: Force, x0: ArrayLike, t0: ArrayLike, maneuvers: Sequence[Maneuver], target: Target
    ) -> None:
        if not isinstance(force, Force):
            raise TypeError(f"force must be a Force, such as ZonalGravity, not {type(force).__name__}")
        if not maneuvers:
            raise ValueError("maneuvers must hold at least one Maneuver")
        self.force, self.target = force, target
        self.x0, self.t0, self.start = as_shape(x0, (6,), "x0"), as_shape(t0, (), "t0"), as_float(0.0)
        self.windows = as_float([burn.window for burn in maneuvers])
        self.magnitudes = as_float(
            [np.nan if burn.magnitude is None else burn.magnitude for burn in maneuvers]
        )
        self.active = stacked([not burn.cleanup for burn in maneuvers])
        windows = known(self.windows)
        if windows is not None:
            _check_order(windows, None if target.end_time is None else known(target.end_time))

    def resumed(
        self, start: ArrayLike, x: ArrayLike, active: ArrayLike, windows: Any = None, magnitudes: Any = None
    ) -> "Problem":
        """The same problem from the state `x` at `start` seconds after `t0`, with only `active` burns.

        Shapes do not change, so one compiled program serves every restart. An active burn whose
        window has opened can be made from `start` on; one whose window has closed, at `start`.
        """
        new = (
            as_shape(start, (), "start"),
            as_shape(x, (6,), "x"),
            jnp.asarray(active, bool).reshape(self.active.shape),
            self.windows if windows is None else as_shape(windows, self.windows.shape, "windows"),
            self.magnitudes if magnitudes is None else as_shape(magnitudes, self.active.shape, "magnitudes"),
        )
        return eqx.tree_at(lambda p: (p.start, p.x0, p.active, p.windows, p.magnitudes), self, new)


def _check_order(windows: np.ndarray, end: np.ndarray | None) -> None:
    for k, (earliest, latest) in enumerate(windows, 1):
        if latest < 0:
            raise ValueError(f"maneuver {k} is due by {latest} s, before the start at 0 s")
        if end is not None and earliest > end:
            raise ValueError(
                f"maneuver {k} comes at {earliest} s or later, after the target's time of {end} s"
            )
    for first, second in itertools.combinations(range(len(windows)), 2):
        if windows[second, 1] < windows[first, 0]:
            raise ValueError(
                f"windows are out of order: that of maneuver {second + 1}, {windows[second].tolist()} s, "
                f"closes before that of maneuver {first + 1}, {windows[first].tolist()} s, opens"
            )
