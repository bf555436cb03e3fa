"""What a command does to the true flight."""

import equinox as eqx

from gltgjax.core.backend import xp
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import Gates
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Executor, FlightState, Vectors


class Impulse(Executor):
    """The impulse of a `burn`, with the errors of `gates` if there are any."""

    gates: Gates | None
    burn: int = eqx.field(static=True)

    def execute(
        self, truth: FlightState, command: Command, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Vectors]:
        dv = command.dv if self.gates is None else self.with_errors(self.gates, command.dv, draws)
        x = xp.where(truth.ok, truth.x + xp.pad(dv, ((3, 0), (0, 0))), xp.nan)
        return truth._replace(x=x, last_burn=truth.time).failing(command.outlook), dv

    def with_errors(self, gates: Gates, commanded: Vectors, draws: Draws) -> Vectors:
        return gates.fly(commanded, draws.execution[self.burn])


class Idle(Executor):
    """At a node without a burn."""

    def execute(
        self, truth: FlightState, command: Command, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Vectors]:
        return truth._replace(x=xp.where(truth.ok, truth.x, xp.nan)), command.dv
