"""A burn, as a designer states it."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core import checks
from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.vectors import Scalar, Vector, safe_norm
from gltgjax.environment.bodies import identify
from gltgjax.goals.constraints import CROSSINGS
from gltgjax.trajectory.axes import Axes

EVENTS = ("periapsis", "apoapsis", "ascending_node", "descending_node", *CROSSINGS)
DIRECTIONS = {
    "velocity": (1.0, 0.0, 0.0),
    "anti_velocity": (-1.0, 0.0, 0.0),
    "normal": (0.0, 1.0, 0.0),
    "anti_normal": (0.0, -1.0, 0.0),
}
"""In VNB axes."""

WHENEVER = (0.0, 1e10)
"""The window of something that an event times."""


class Rule(NamedTuple):
    """What is known of a maneuver whatever its numbers. It is `given` if its size and direction both are.

    A `Problem` marks the first active burn that `follows_flyby`.
    """

    event: str | None = None
    number: int = 1
    body: str | None = None
    frame: str = "vnb"
    directed: bool = False
    given: bool = False
    guessed: bool = False
    windowed: bool = False
    aimed: bool = False
    follows_flyby: bool = False

    @property
    def axes(self) -> Axes | None:
        return None if self.frame == "inertial" else Axes(self.frame, self.body)


class Maneuver(eqx.Module):
    """One impulsive burn. Times are in seconds after the problem's `t0`, and speeds in km/s.

    Args:
        at: A time; or "periapsis", "apoapsis", "ascending_node", "descending_node", "rising_crossing" or
            "falling_crossing", for the first such event after the maneuver before. Nodes are on the plane
            that the next target's angles refer to, and crossings on the plane y = 0 of its `rotating` axes.
        window: In place of `at`, the (earliest, latest) time, between which the solver chooses.
        magnitude: Fixes its size.
        cleanup: Makes it a statistical maneuver: zero in the plan, and made only by dispersed flights.
        body: That of the event and of the `frame`; the centre unless given.
        count: Takes that many events instead of one.
        direction: Fixes its direction: "velocity", "anti_velocity", "normal", "anti_normal" or a vector.
        dv: Gives it outright.
        guess: A burn for `least_dv` to try as well, and for `solve` to start from.
        frame: The axes of these three vectors: "vnb", "rtn" or "inertial".
        aim: The B·T and B·R (km) that it leads to if no later burn is made, in place of its target's. It and
            the burns before it are each solved alone. None of those, nor the next, is zero in the plan.

    Raises:
        ValueError: There is not exactly one of `at` and `window`, or two arguments contradict each other.
    """

    window: Float[Array, "2"]
    magnitude: Scalar | None
    direction: Vector | None
    guess: Vector | None
    aim: Float[Array, "2"] | None
    cleanup: bool = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)

    def __init__(
        self,
        at: ArrayLike | str | None = None,
        *,
        window: Any = None,
        magnitude: ArrayLike | None = None,
        cleanup: bool = False,
        body: str | None = None,
        count: int = 1,
        direction: Any = None,
        dv: Any = None,
        guess: Any = None,
        frame: str = "vnb",
        aim: Any = None,
    ) -> None:
        if (at is None) == (window is None):
            raise ValueError("a maneuver needs either `at` or `window`, and not both")
        event = _chosen(at, EVENTS, "at") if isinstance(at, str) else None
        self.window = as_shape(WHENEVER if event else [at, at] if window is None else window, (2,), "window")
        self.magnitude = None if magnitude is None else checks.positive(magnitude, "magnitude")
        self.cleanup = bool(cleanup)
        ends = checks.known(self.window)
        if ends is not None and not np.isfinite(ends).all():
            raise ValueError(f"a maneuver's time or window must be finite, not {ends.tolist()}")
        if ends is not None and ends[0] > ends[1]:
            raise ValueError(f"window {ends.tolist()} is out of order: it must be (earliest, latest)")
        for name, value in {"magnitude": magnitude, "dv": dv, "guess": guess}.items():
            if cleanup and value is not None:
                raise ValueError(f"a cleanup maneuver is zero in the plan, so it cannot have a {name}")
        for name, value in {"magnitude": magnitude, "direction": direction, "guess": guess}.items():
            if dv is not None and value is not None:
                raise ValueError(f"dv gives the whole burn, so it cannot have a {name} too")
        if not isinstance(count, int | np.integer) or count < 1 or (count > 1 and not event):
            raise ValueError(
                f"count must be a whole number of events, from 1, and `at` one of them; not {count}"
            )

        frame = _chosen(frame, ("vnb", "rtn", "inertial"), "frame")
        if isinstance(direction, str):
            if guess is not None and frame != "vnb":
                raise ValueError(f"beside direction = {direction!r}, the frame of a guess must be vnb")
            direction, frame = DIRECTIONS[_chosen(direction, DIRECTIONS, "direction")], "vnb"
        self.direction = None if direction is None else checks.direction(direction, "direction")
        self.guess = None if guess is None else checks.point(guess, "guess")
        if dv is not None:
            self.magnitude, self.direction = _size_and_direction(checks.point(dv, "dv"))
        self.aim = None if aim is None else as_shape(aim, (2,), "aim")
        if aim is not None and (point := checks.known(self.aim)) is not None and not np.isfinite(point).all():
            raise ValueError(f"aim must be a finite B·T and B·R, not {point.tolist()}")
        directed = self.direction is not None
        flags = directed, directed and self.magnitude is not None, guess is not None, window is not None
        self.rule = Rule(event, int(count), body and str(identify(body)), frame, *flags, aim is not None)


def _chosen(word: str, choices: Any, name: str) -> str:
    if word not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {word!r}")
    return word


def _size_and_direction(dv: Vector) -> tuple[Scalar, Vector]:
    """The length of `dv` and its unit vector, which is x for a burn of zero."""
    size = safe_norm(dv) if (numbers := checks.known(dv)) is None else np.linalg.norm(numbers)
    zero = size == 0
    return as_float(size), as_float(
        ((dv if numbers is None else numbers) + zero * np.eye(3)[0]) / (size + zero)
    )
