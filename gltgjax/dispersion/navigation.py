"""Where dispersed flights start, and what is known of them at each node."""

import equinox as eqx
import numpy as np

from gltgjax.core.backend import xp
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import Distribution, Errors
from gltgjax.dispersion.simulate import FlightState, Launcher, Navigator


class Dispersed(Launcher):
    """From the nominal state `x0` at `time`, with the start and the force's parameters that `errors` draw."""

    x0: State
    time: Scalar
    errors: Errors

    def launch(self, draws: Draws) -> FlightState:
        errors, x0, time = self.errors, self.x0[:, None], self.time[None]
        if errors.initial_states is None:
            x = x0 + errors.start.error(x0, draws.start)
        else:
            x = xp.asarray(errors.initial_states)[draws.numbers % len(errors.initial_states)].T
        return FlightState(time, x, xp.zeros(x.shape[1], np.int32), time, errors.deviations(draws.parameters))


class Stated(Navigator):
    """The truth, with the nominal force and an independent error of any stated distribution."""

    knowledge: Distribution | None = None
    burn: int = eqx.field(static=True, default=0)

    def estimate(self, truth: FlightState, previous: FlightState, draws: Draws) -> FlightState:
        if self.knowledge is None:
            return truth._replace(deviations=None)
        x = truth.x + self.knowledge.error(truth.x, draws.knowledge[self.burn])
        return truth._replace(x=x, deviations=None)
