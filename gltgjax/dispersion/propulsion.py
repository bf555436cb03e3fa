"""A campaign's vehicle, and how each of its thrust arcs is guided."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array
from gltgjax.core.checks import known
from gltgjax.dispersion.engines import Supply
from gltgjax.dispersion.errors import EngineErrors, Errors, for_each_burn
from gltgjax.dispersion.guided import FEWEST_CYCLES, MOST_CYCLES, Guidance
from gltgjax.dispersion.low_thrust import MOST_OUTAGES
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.targeting.maneuver import Rule
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.thrust.thruster import Thruster
from gltgjax.thrust.vehicle import Vehicle


class Propulsion(eqx.Module):
    """A `vehicle` that has an entry for each maneuver, and the `guidance` of each or None.

    Attributes:
        rules: The maneuvers' own, as they were stated.
        cycles: For a guided finite burn, the cycles in each segment; for low thrust, the segments from one
            correction to the next.
    """

    vehicle: Vehicle
    guidance: tuple[Guidance | None, ...]
    rules: tuple[Rule, ...] = eqx.field(static=True)
    cycles: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, vehicle: Vehicle, guidance: Sequence[Guidance | None], rules: tuple[Rule, ...], plan: object
    ) -> "Propulsion":
        """The propulsion for a `plan`. Raises `ValueError` if a burn would take too many cycles."""
        found = cls(vehicle, tuple(guidance), rules, (1,) * len(rules))
        if not isinstance(plan, ThrustPlan):
            return found
        durations = np.asarray(plan.cutoffs - plan.ignitions)
        return replaced(found, cycles=tuple(found._cycles(*numbered) for numbered in enumerate(durations)))

    @property
    def is_guided(self) -> bool:
        """Whether any finite burn has guidance."""
        burns = enumerate(zip(self.guidance, self.rules, strict=True))
        return any(guidance and self.thruster(burn) and not rule.windowed for burn, (guidance, rule) in burns)

    @property
    def has_low_thrust(self) -> bool:
        return any(self.thruster(burn) and rule.windowed for burn, rule in enumerate(self.rules))

    def moved(self, vehicle: Vehicle | None, guidance: tuple[Guidance | None, ...] | None) -> "Propulsion":
        """The same with other numbers; `ValueError` if anything else differs."""
        if vehicle is not None:
            old = [self.thruster(burn) for burn in range(len(self.rules))]
            given = vehicle.of_burns([thruster is not None for thruster in old])
            if len(given) != len(old):
                raise ValueError(
                    f"thrusters must have an entry for each of the {len(old)} maneuvers, not {len(given)}"
                )
            thrusters = [
                new and replaced(new, segments=new.segments or (before and before.segments))
                for new, before in zip(given, old, strict=True)
            ]
            vehicle = replaced(vehicle, thrusters=tuple(thrusters))
        moved = replaced(self, vehicle=vehicle or self.vehicle, guidance=guidance or self.guidance)
        if len({jax.tree.structure(tree) for tree in (moved, self)}) > 1:
            raise ValueError(
                "a campaign can move only to other numbers, but the thrusters or the guidance are of another "
                "kind, or have another cycle; build a new Campaign"
            )
        return moved

    def in_open_loop(self) -> "Propulsion":
        """The same without the guidance of finite burns. Low thrust keeps its `cycles`."""
        return replaced(self, guidance=(None,) * len(self.guidance))

    def thruster(self, burn: int) -> Thruster | None:
        assert isinstance(self.vehicle.thrusters, tuple)
        return self.vehicle.thrusters[burn]

    def is_timed(self, burn: int) -> bool:
        """Whether a timer cuts off a burn."""
        return (thruster := self.thruster(burn)) is not None and thruster.cutoff == "timer"

    def supply(self, burn: int, errors: Errors) -> Supply:
        isp = (self.thruster(burn) or self.vehicle).isp
        engine = for_each_burn(errors.engine, len(self.rules), "engine")[burn]
        if engine is None:  # as NumPy zeros, which suit both drivers; a new `EngineErrors` may hold tracers
            engine = jax.tree.map(lambda _: np.zeros(()), EngineErrors())
        return Supply(STANDARD_GRAVITY * isp, engine, self.vehicle.propellant, burn)

    def check_outages(self, errors: Errors, windows: Array) -> None:
        """Raise `ValueError` if more outages are known to begin in one segment than can be drawn."""
        if (spans := known(windows)) is None:
            return
        for burn, rule in enumerate(self.rules):
            rate, thruster = known(self.supply(burn, errors).errors.outage_rate), self.thruster(burn)
            if thruster and thruster.segments and rule.windowed and rate is not None:
                expected = rate * np.ptp(spans[burn]) / thruster.segments
                if expected > MOST_OUTAGES:
                    raise ValueError(
                        f"maneuver {burn + 1} would have {expected:.0f} outages in each segment, and at most "
                        f"{MOST_OUTAGES} can be drawn; lower the thrust by the share that they take instead"
                    )

    def _cycles(self, burn: int, duration: float) -> int:
        thruster, guidance = self.thruster(burn), self.guidance[burn]
        if not (thruster and thruster.segments and guidance):
            return 1
        if self.rules[burn].windowed:
            return max(round(min(guidance.cycle / duration, 1) * thruster.segments), 1)
        if (cycles := duration / guidance.cycle) > MOST_CYCLES:
            raise ValueError(
                f"maneuver {burn + 1} lasts {duration:.0f} s, which is over {MOST_CYCLES:,} cycles of "
                "guidance; lengthen the cycle"
            )
        return math.ceil(max(cycles, FEWEST_CYCLES) / thruster.segments)
