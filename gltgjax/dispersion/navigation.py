"""Where dispersed flights start, and what is known of them at each node."""

import equinox as eqx
import numpy as np

from gltgjax.core.backend import xp
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import Distribution, Errors
from gltgjax.dispersion.simulate import FlightState, Launcher, Navigator, Tanks
from gltgjax.dispersion.story import Story
from gltgjax.forces.powered import Firing


class Dispersed(Launcher):
    """Starts each sample at the nominal `x0` and `time`, plus its errors of the state and of the force.

    Attributes:
        mass: The vehicle's stated mass; None without a vehicle.
        coasting: The `Firing` with the engine off, for a flight that has thrust arcs.
        story: The model of the navigation errors and random accelerations, if there are any.
    """

    x0: State
    time: Scalar
    errors: Errors
    mass: Scalar | None = None
    coasting: Firing | None = None
    story: Story | None = None

    def launch(self, draws: Draws) -> FlightState:
        errors, x0, time = self.errors, self.x0[:, None], self.time[None]
        if errors.initial_states is None:
            x = x0 + errors.start.error(x0, draws.start)
        else:
            x = xp.asarray(errors.initial_states)[draws.numbers % len(errors.initial_states)].T
        start = FlightState(
            time, x, xp.zeros(x.shape[1], np.int32), time, errors.deviations(draws.parameters)
        )
        if self.story:
            parameters = errors.sigmas[:, None] * draws.parameters
            start = start._replace(story=self.story.begun(x - x0, parameters, draws.story))
        if self.mass is None or draws.engines is None:
            return start
        mass = self.mass + errors.mass * draws.engines.mass
        tanks = Tanks(mass, self.mass[None], 0 * mass)
        return start._replace(tanks=tanks).with_firing(self.coasting).lighter(0.0, 0.0)


class Stated(Navigator):
    """Estimates the state as the truth plus an independent `knowledge` error, and the force as nominal."""

    knowledge: Distribution | None = None
    burn: int = eqx.field(static=True, default=0)

    def estimate(self, truth: FlightState, draws: Draws) -> FlightState:
        if self.knowledge is None:
            return truth._replace(deviations=None)
        x = truth.x + self.knowledge.error(truth.x, draws.knowledge[self.burn])
        return truth._replace(x=x, deviations=None)
