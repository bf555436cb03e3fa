"""The result of targeting."""

import enum
import math
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.display import displayed
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.targeting.corrector import IterationHistory


class Origin(enum.IntEnum):
    """Where the guess came from that led to a plan."""

    GUESS = 0
    NO_BURN = 1
    LINEAR_MODEL = 2
    CONICS = 3
    BY_PHASE = 4
    LAMBERT_TRANSFER = 5
    DEPARTURE = 6
    MOON_RETURN = 7
    B_PLANE_ANGLE = 8
    CONTINUATION = 9
    SWEEP = 10
    PRIMER = 11
    NEARBY_TIME = 12
    MIRRORED_BURN = 13

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ").replace("b plane", "B-plane")


def caveats(plan: Any) -> list[tuple[str, str]]:
    """Rows for the display of a `Plan` or a `ThrustPlan`: each flag that says that it may not be the best."""
    warnings = [
        ("settled", False, "the cost was still falling when the iterations ran out"),
        ("finished", False, "the search was stopped by its time limit"),
        ("full_search", False, "some first guesses were left out under jit or vmap"),
        ("doubtful", True, "a cheaper plan may well exist"),
    ]
    return [
        (name, f"{value}: {meaning}")
        for name, value, meaning in warnings
        if getattr(plan, name, None) == value
    ]


@displayed(
    {
        "status": "",
        "dv_total": "km/s",
        "times": "s",
        "dv": "km/s",
        "end_time": "s",
        "miss": "tolerances",
        "min_altitude": "km",
        "iterations": "",
    },
    more=caveats,
)
class Plan(eqx.Module):
    """The result of `least_dv` or `solve`: the burns and their trajectory; if not `ok`, the best found.

    Attributes:
        times, dv: When each burn is made, in seconds after `t0`, and its inertial vector (km/s). The
            time is NaN for an event that never comes.
        dv_total: The sum of their magnitudes (km/s).
        status, ok: A `Status` code, and whether it is OK. OVERDETERMINED is a least-squares solution that
            misses by more than the tolerances.
        iterations, history: The number of iterations, and the `miss` and `dv_total` of each, then NaN.
            They and `estimate` tell of the search, and have no derivative.
        values, miss: The rows of each target in turn as achieved, and their miss in tolerances.
        target_times, target_states: When each target's goals apply, and the state about its body then.
        end_time, state: The same, of the last.
        states: The state just before each burn, about the centre of its time.
        transitions: The state transition matrix of each coast between the start, the burns and the end.
        lowest, min_altitude: The minimum altitude (km) above any body.
        estimate: The total delta-v by patched conics, for a transfer to another body where they model it;
            otherwise NaN.
        linear_estimate: The least total by a linear model about the uncorrected flight, if the search asked
            for that and it is a small correction; otherwise NaN.
        doubtful: True if a cheaper plan may well exist. Either this one costs over 10 % plus 50 m/s more than
            `estimate`, or no model predicted its cost though there are signs of other minima.
        origin, found_by: The method whose guess won, as a code and in words; "guess" for `solve`.
        finished: False if the search was stopped by its time limit.
        full_search: False if `least_dv`, under `jit` or `vmap`, left out first guesses that a plain call
            would have tried, so that a plain call may find a better plan. Otherwise true.
        settled: False if the plan is `ok`, with every constraint met, but its delta-v was still falling when
            the iterations ran out. Its derivatives are then only approximate. Otherwise true.
    """

    times: Float[Array, " burns"]
    dv: Float[Array, "burns 3"]
    dv_total: Scalar
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: IterationHistory
    values: Float[Array, " rows"]
    miss: Float[Array, " rows"]
    end_time: Scalar
    state: State
    states: Float[Array, "burns 6"]
    transitions: Float[Array, "burns+1 6 6"]
    lowest: Scalar
    estimate: Scalar
    target_times: Float[Array, " targets"]
    target_states: Float[Array, "targets 6"]
    full_search: Bool[Array, ""] | bool = True
    settled: Bool[Array, ""] | bool = True
    finished: Bool[Array, ""] | bool = True
    doubtful: Bool[Array, ""] | bool = False
    origin: Int[Array, ""] | int = Origin.GUESS.value
    linear_estimate: Scalar | float = math.nan

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def found_by(self) -> str:
        return Origin(int(self.origin)).words

    @property
    def min_altitude(self) -> Array:
        """Another name for `lowest`."""
        return self.lowest
