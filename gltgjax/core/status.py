"""The names of the ways in which a computation can fail."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int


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

    # Lambert's problem: 20 to 29

    # Targeting: 30 to 49

    # Guidance: 50 to 59

    # Launch errors and the Monte Carlo: 60 to 69

    @classmethod
    def names(cls, status: ArrayLike) -> np.ndarray:
        """The lower-case name of each code in `status`."""
        codes, where = np.unique(np.asarray(status), return_inverse=True)
        names = np.array([cls(int(code)).name.lower() for code in codes], dtype=str)
        return names[where].reshape(np.shape(status))


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, "..."]:
    """The status of the first `(failed, status)` pair that holds, or `OK` if none does."""
    result = jnp.int32(Status.OK)
    for failed, status in reversed(checks):
        result = jnp.where(failed, jnp.asarray(status, jnp.int32), result)
    return result


def then(first: ArrayLike, second: ArrayLike) -> Int[Array, "..."]:
    """The status of two computations in a row: the earlier failure wins."""
    return jnp.where(first != Status.OK, first, second).astype(jnp.int32)
