"""The names of the ways in which a computation can fail."""

import enum
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from gltgjax.core.backend import Array, xp


class Status(enum.IntEnum):
    """Why a result is not `ok`.

    A result's `status` is an integer array, so that it passes through `jit` and `vmap`. Compare it
    with these members, or read it with `Status(int(status))` and `Status.names(status)`.
    """

    advice: str

    def __new__(cls, code: int, advice: str = "") -> "Status":
        member = int.__new__(cls, code)
        member._value_ = code
        member.advice = advice
        return member

    OK = 0, "done"
    NOT_FINITE = 1, "an input or a force was not a finite number"

    # Flights
    MAX_STEPS = 10, "the flight ran out of steps; it may pass very near a body's centre, or be very long"
    STEP_TOO_SMALL = 11, "the step shrank to nothing, as it does in a fall to a body's centre"
    OUTSIDE_EPHEMERIS = 12, "the flight leaves the span of the ephemeris or of a history table"
    EVENT_NOT_FOUND = 13, "the flight ended before the event happened; allow it more time"
    IMPACT = 14, "the flight passes through a body"
    OVER_TOLERANCE = 15, "the shared mesh is too coarse for this sample; make a mesh that includes it"

    # Lambert's problem
    SAME_POINTS = 20, "the two end points are the same"
    ZERO_RADIUS = 21, "an end point is at the centre of attraction"
    TIME_NOT_POSITIVE = 22, "the time of flight must be positive"
    MU_NOT_POSITIVE = 23, "the gravitational parameter must be positive"
    TOO_MANY_REVOLUTIONS = 24, "the time is too short for that many revolutions"
    NEEDS_NORMAL = 25, "the end points leave the plane or the direction open, as at 180°; give `normal`"
    BAD_NORMAL = 26, "`normal` does not tell the two directions of motion apart"

    # Targeting
    NOT_CONVERGED = 30, "the iteration did not settle; try a nearer target, other burn times or a guess"
    OVERDETERMINED = 31, "the goals outnumber the controls; add a burn, free a time or drop a goal"
    INFEASIBLE = 32, "the search found no burns that meet the target; give them more freedom"
    BOUND_ORBIT = 33, "the orbit about the target body is bound, so it has no asymptote or B-plane"
    ASYMPTOTE_AT_POLE = 34, "the asymptote lies along the B-plane's pole; choose another pole"
    NO_ENTRY = 35, "the flight does not descend through the entry altitude where it should"

    # Guidance
    OUT_OF_PROPELLANT = 50, "the burn needs more propellant than the stage holds"
    NO_CUTOFF = 51, "guidance did not reach cut-off in the cycles allowed; the engine may be too weak"
    BURNS_OVERLAP = 52, "a burn would start before the flight does, or before the previous burn ends"

    # Launch errors
    RADIUS_NOT_REACHED = 60, "the orbit never crosses the arrival radius on that branch"
    NO_ESCAPE = 61, "the injection does not escape from the Earth"
    SINGULAR_ELEMENTS = (
        62,
        "an orbit of the chain is circular, parabolic or not inclined, so its elements are undefined",
    )

    # Design
    LIMITS_NOT_MET = (
        70,
        "no step kept the limits with under 1 % of failed samples; ease them or free more numbers",
    )

    # Station-keeping
    ESCAPED = 80, "the flight strayed beyond the limit; burn more often, or choose a stable rule"

    @classmethod
    def names(cls, status: ArrayLike) -> np.ndarray:
        """The lower-case name of each code in `status`, as an array of its shape."""
        codes, where = np.unique(np.asarray(status), return_inverse=True)
        names = np.array([cls(int(code)).name.lower() for code in codes], dtype=str)
        return names[where].reshape(np.shape(status))


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, "..."]:
    """The status of the first `(failed, status)` pair that holds, or `OK` if none does."""
    result = xp.asarray(Status.OK, np.int32)
    for failed, status in reversed(checks):
        result = xp.where(failed, xp.asarray(status, np.int32), result)
    return result


def then(first: ArrayLike, second: ArrayLike) -> Int[Array, "..."]:
    """The status of two computations in a row: the earlier failure wins."""
    return xp.where(first != Status.OK, first, second).astype(np.int32)


def ok_or_impact(status: Any) -> Any:
    """Whether a flight has its burns and states, as one that passes through a body still does."""
    return (status == Status.OK) | (status == Status.IMPACT)
