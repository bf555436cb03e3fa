"""One adaptive diffrax solve about one centre: the motion and its variational equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from gltgjax.core.autodiff import detach
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, norm
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state, on_leg
from gltgjax.propagation.controller import EdgeController, Watch, first_memory
from gltgjax.propagation.events import Event

Columns = Float[Array, "6 columns"]
"""The state, then Φ if it is wanted, then the sensitivity to each chosen parameter."""

_LOCAL_SHARE = 0.25  # of `tol`, allowed to one step; makes `tol` about the error over distance in a day
_TIGHTEST = 1e-16


class Motion(eqx.Module):
    """The equations of one leg, in seconds after `epoch`."""

    force: Force
    leg: Int[Array, ""]
    epoch: Scalar
    until: Event | None
    wrt: Callable[[Any], Any] | None = eqx.field(static=True)

    def rate(self, t: Scalar, y: Columns) -> Columns:
        """x′ = (v, a), Φ′ = FΦ and Γx′ = FΓx + G."""
        force, x = on_leg(self.force, self.leg), y[:, 0]
        scene = force.scene(self.epoch, t)
        pushes = force.acceleration(scene, x)[:, None]
        if y.shape[1] > 1:
            linear = force.partials(scene, x) @ y[:, 1:]
            if self.wrt is not None:
                g = self._parameter_partials(self.wrt, t, x)
                linear += jnp.pad(g, ((0, 0), (linear.shape[1] - g.shape[1], 0)))
            pushes = jnp.concatenate([pushes, linear], axis=1)
        return jnp.concatenate([y[3:], pushes])

    def event(self, t: Scalar, x: State) -> Scalar:
        assert self.until is not None
        origin = body_state(on_leg(self.force, self.leg), self.until.body, self.epoch, t)
        return jnp.reshape(self.until.function(self.epoch + t, x - origin), ())

    def watch(self, t: Scalar, x: State, speed: Scalar) -> Watch:
        """The event, the switches and the heights, with their rates if time runs at `speed`."""
        force = on_leg(self.force, self.leg)

        def functions(t: Scalar, x: State) -> tuple[Array, Array]:
            scene = force.scene(self.epoch, t)
            event = [] if self.until is None else [self.event(t, x)[None]]
            return jnp.concatenate([*event, force.switches(scene, x)]), force.heights(scene, x)

        scene = force.scene(self.epoch, t)
        rate = jnp.concatenate([x[3:], force.acceleration(scene, x)])
        values, rates = jax.jvp(functions, (t, x), (speed, speed * rate))
        in_tables = jnp.all(jnp.isfinite(ravel_pytree(scene)[0]))
        return Watch(jnp.stack([values[0], rates[0]]), jnp.stack([values[1], rates[1]]), in_tables)

    def _parameter_partials(self, wrt: Callable[[Any], Any], t: Scalar, x: State) -> Array:
        parameters, unravel = ravel_pytree(wrt(self.force))

        def acceleration(parameters: Array) -> Array:
            force = on_leg(eqx.tree_at(wrt, self.force, unravel(parameters)), self.leg)
            return force.acceleration(force.scene(self.epoch, t), x)

        return jax.jacfwd(acceleration)(parameters)


# diffrax traces the equations several times in one solve; under jit they are traced once.
_rate = eqx.filter_jit(Motion.rate)
_watch = eqx.filter_jit(Motion.watch)


class Arc(NamedTuple):
    """Where a solve ended. `status` is EVENT_NOT_FOUND if it merely reached the end of its time."""

    y: Columns
    time: Scalar
    status: Int[Array, ""]
    lowest: Scalar
    steps: Int[Array, ""]
    nodes: Float[Array, "steps 7"] | None


def fly_arc(
    motion: Motion, y0: Columns, start: Scalar, end: Scalar, tol: Scalar, max_steps: int, record: bool
) -> Arc:
    """Integrate from `start` to `end` or to the event; `record` keeps (time, state) after each step.

    The solve runs over s from 0 to 1. One program then serves both directions, and derivatives
    with respect to the two times are right even where they coincide.
    """
    span = end - start
    fixed, fixed_start, fixed_span, x0 = detach((motion, start, span, y0[:, 0]))

    def watch(s: Scalar, x: State) -> Watch:
        return _watch(fixed, fixed_start + s * fixed_span, x, fixed_span)

    guess = 0.05 * norm(x0[:3]) / norm(x0[3:]) / jnp.abs(fixed_span)
    memory = first_memory(watch(jnp.zeros(()), x0), jnp.where((guess > 1e-9) & (guess < 1), guess, 1.0))
    event = None
    if motion.until is not None:
        direction = motion.until.direction
        sense = jnp.where(fixed_span < 0, -1.0, 1.0) * (direction or 1)

        def condition(t: Scalar, y: Columns, *_: Any, **__: Any) -> Scalar:
            value = fixed.event(fixed_start + t * fixed_span, detach(y[:, 0]))
            return sense * jnp.where(t == 0, memory.watch.edges[0, 0], value)

        event = diffrax.Event(condition, direction=True if direction else None)

    def node(s: Scalar, y: Columns, _: Any) -> Array:
        return jnp.concatenate([jnp.where(s == 1, end, start + s * span)[None], y[:, 0]])

    saves = [diffrax.SubSaveAt(t1=True), *([diffrax.SubSaveAt(steps=True, fn=node)] if record else [])]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: span * _rate(motion, start + s * span, y)),
        diffrax.Dopri8(scan_kind="lax"),
        0.0,
        1.0,
        None,
        y0,
        saveat=diffrax.SaveAt(subs=saves, controller_state=True),
        stepsize_controller=EdgeController(jnp.maximum(_LOCAL_SHARE * detach(tol), _TIGHTEST), watch, memory),
        adjoint=diffrax.ForwardMode(),
        event=event,
        max_steps=max_steps,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None and solution.controller_state is not None
    y, time, memory = solution.ys[0][0], end, solution.controller_state
    happened = solution.result == diffrax.RESULTS.event_occurred
    if event is not None:
        time = jnp.where(happened, start + detach(solution.ts[0][0]) * span, end)
        y, time = _onto_event(motion, y, time, happened)
    stuck = solution.result == diffrax.RESULTS.dt_min_reached
    status = first_failure(
        (happened, Status.OK),
        (stuck & ~memory.in_tables, Status.OUTSIDE_EPHEMERIS),
        (stuck & ~memory.finite, Status.NOT_FINITE),
        (stuck, Status.STEP_TOO_SMALL),
        (solution.result != diffrax.RESULTS.successful, Status.MAX_STEPS),
        (True, Status.EVENT_NOT_FOUND),
    )
    steps = solution.stats["num_accepted_steps"]
    return Arc(y, time, status, memory.lowest, steps, solution.ys[1] if record else None)


def _onto_event(motion: Motion, y: Columns, time: Scalar, happened: Array) -> tuple[Columns, Scalar]:
    """Move from just past the event onto it, by Newton's method on a second-order Taylor series.

    The two iterations also give the event's time its first and second derivatives.
    """
    rate = _rate(motion, time, y)
    curve = jax.jvp(lambda t, y: _rate(motion, t, y), (time, y), (jnp.ones(()), rate))[1]

    def after(dt: Scalar) -> Columns:
        return y + dt * (rate + dt / 2 * curve)

    dt = jnp.zeros(())
    for _ in range(2):
        value, slope = jax.jvp(lambda dt: motion.event(time + dt, after(dt)[:, 0]), (dt,), (jnp.ones(()),))
        move = happened & (slope != 0)
        dt -= jnp.where(move, value, 0.0) / jnp.where(move, slope, 1.0)
    return after(dt), time + dt
