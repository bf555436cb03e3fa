"""The result of targeting."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.targeting.corrector import History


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
    history: History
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

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def min_altitude(self) -> Array:
        """Another name for `lowest`."""
        return self.lowest
