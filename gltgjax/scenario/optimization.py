"""Lowering a scenario's delta-v 99 by moving the numbers that it marks as free."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach, tangent_of
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.design import Design, optimize
from gltgjax.dispersion.samples import Samples
from gltgjax.results.summary import DesignPerformance, DesignVariable, OptimizationResult
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import program
from gltgjax.scenario.editing import remove_value, replace_value
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.schema.scenario import OTHER_STARTS, Optimize
from gltgjax.targeting.problem import Problem

_JUDGING_SAMPLES = 10_000
_STANDARD_ERRORS = 4.0
_SAMPLES_FOR_SLOPES = 2 * NARROW
_LIMITS = ("largest_ellipse_km", "largest_impact_probability")


class Free(NamedTuple):
    """A design variable, chosen by `which`: a burn's time, or a component of an aim, a goal or the start."""

    kind: Literal["time", "aim", "goal", "start"]
    which: Any
    label: str
    unit: str
    value: float
    bounds: tuple[float, float]


class _Moved(eqx.Module):
    """The problem with other values for the free numbers."""

    problem: Problem
    places: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    flyby: int = eqx.field(static=True)

    def __call__(self, values: Array) -> Problem:
        x0, windows, targets = self.problem.x0, self.problem.windows, list(self.problem.targets)
        aims = self.problem.aims
        for (kind, index), value in zip(self.places, values, strict=True):
            if kind == "time":
                windows = windows.at[index].set(value)
            elif kind == "aim" and aims is not None:
                aims = aims.at[index].set(value)
            elif kind == "start":
                x0 = x0.at[index].set(value)
            else:
                targets[self.flyby] = targets[self.flyby].replace(**{index: value})
        *earlier, last = targets
        return replaced(self.problem, x0=x0, windows=windows, aims=aims, earlier=tuple(earlier), target=last)


class _Limits(eqx.Module):
    """The last ellipse, and the probability of impact after each burn, against the largest allowed.

    That probability is far out in the tail of a fitted Gaussian, so on other draws it differs severalfold.
    The body is therefore kept further off, by some standard errors of a sigma. The `landing` burns are meant
    to lead into the body, and have no such limit.
    """

    ellipse: np.ndarray | None
    impact: np.ndarray | None
    landing: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, flown: Samples) -> Array:
        # The slopes of a mean and a covariance are known well enough from some of the samples.
        margin, first = _STANDARD_ERRORS / np.sqrt(2 * len(flown.status)), slice(_SAMPLES_FOR_SLOPES)
        some = self._excesses(jax.tree.map(lambda leaf: leaf[first], flown), margin)
        return self._excesses(detach(flown), margin) + tangent_of(some)

    def _excesses(self, flown: Samples, margin: float) -> Array:
        excesses = (
            [] if self.ellipse is None else [flown.ellipse(_with_b_planes(flown)[-1])[0] / self.ellipse - 1]
        )
        for burn in _to_miss(flown, self.landing) if self.impact is not None else ():
            # On the scale of sigmas, which is what the aim point moves it by.
            rarity = jnp.log(flown.impact_probability(burn) * (1 - 1e-9) + 1e-300)
            excesses.append(1 + margin - jnp.sqrt(rarity / jnp.log(self.impact)))  # type: ignore[arg-type]
        return jnp.array(excesses)


class Optimizer:
    """The optimisation of a scenario. Building it checks what is marked."""

    def __init__(self, mission: Mission) -> None:
        self.mission, self.table = mission, mission.source.scenario.optimize or Optimize()
        if mission.errors is None:
            raise ValueError("there is nothing to optimise without errors; add a [dispersion] table")
        flybys = [number for number, target in enumerate(mission.problem.targets) if target.is_flyby]
        self.flyby = [-1, *flybys][-1]  # the target whose goals may be free
        self.free = [*self._times(), *self._aims(), *self._goals(), *self._start()]
        if not self.free:
            raise ValueError(
                "nothing is marked as free: give a maneuver vary_days, its aim vary_km, or [optimize] a range"
            )
        for free in self.free:
            if not free.bounds[0] <= free.value <= free.bounds[1]:
                raise ValueError(
                    f"the range for {free.label} must hold its present value, {free.value:g} {free.unit}"
                )
        limited = self.table.given(*_LIMITS)
        problem = mission.problem
        if limited and not (flybys or problem.biased):
            raise ValueError(f"optimize.{limited[0]} needs a B-plane target, or aim points before an entry")
        entries = [phase for phase in problem.phases() if problem.targets[phase.targets[-1]].is_entry]
        self.landing = tuple(k for phase in entries for k in phase.burns if not problem.is_biased(k))
        places, largest = tuple(free[:2] for free in self.free), (getattr(self.table, key) for key in _LIMITS)
        self.problem_at = _Moved(mission.problem, places, self.flyby)
        ellipse, impact = (None if limit is None else np.asarray(limit) for limit in largest)
        self.limits = _Limits(ellipse, impact, self.landing)

    def optimize(
        self, campaign: Campaign, samples: int, seed: int, progress: Callable[[int], None] | None = None
    ) -> Design:
        """Lower the delta-v 99 of the mission's `campaign` on the first `samples` of `seed`."""
        return optimize(
            campaign,
            self.problem_at,
            np.array([free.value for free in self.free]),
            tuple(np.array([free.bounds for free in self.free]).T),
            limits=self.limits,
            samples=samples,
            seed=seed,
            steps=self.table.steps,
            progress=progress,
        )

    def judge(self, campaign: Campaign, design: Design, samples: int, seed: int) -> OptimizationResult:
        """Compare a design with the `campaign` that it began from, on the draws after the first `samples`."""
        fresh = range(samples, samples + max(samples, _JUDGING_SAMPLES))
        flown = [each.monte_carlo(fresh, seed) for each in (campaign, design.campaign)]
        before, after = (_performance(each, self.landing) for each in flown)
        names = ["largest_ellipse_km"] * (self.table.largest_ellipse_km is not None)
        if self.table.largest_impact_probability is not None:
            names += [
                f"largest_impact_probability after {self.mission.names[k]}"
                for k in _to_miss(flown[0], self.landing)
            ]
        values = zip(self.free, np.asarray(design.values).tolist(), strict=True)
        return OptimizationResult(
            samples=samples,
            judging_samples=len(fresh),
            free=[
                DesignVariable(
                    name=free.label,
                    unit=free.unit,
                    before=free.value,
                    after=new,
                    bounds=np.array(free.bounds),
                )
                for free, new in values
            ],
            limits={key: getattr(self.table, key) for key in self.table.given(*_LIMITS)},
            before=before,
            after=after,
            saving=1 - after.dv99_km_s / before.dv99_km_s if 0 < before.dv99_km_s < np.inf else np.nan,
            dv99_history_km_s=np.asarray(design.losses),
            began_within_limits=not np.any(np.asarray(design.excesses)[0] > 0),
            ending=design.ending,
            unmet=[
                name for name, excess in zip(names, design.excesses[design.best], strict=True) if excess > 0
            ],
        )

    def rewrite(self, document: Any, values: Sequence[float]) -> None:
        """Put the new values into a scenario's document, in the units that it uses."""
        start, state = self.mission.start, self.mission.start.state.copy()
        target = document["target"] if "target" in document else document.get("targets", [None])[self.flyby]
        for free, value in zip(self.free, values, strict=True):
            if free.kind == "time":
                replace_value(document["maneuvers"][free.which], "at_s", value, start.t0, "epoch")
            elif free.kind == "aim":
                aim = document["maneuvers"][free.which[0]]["aim"]
                replace_value(aim, ("b_dot_t_km", "b_dot_r_km")[free.which[1]], value)
                remove_value(aim, "vary_km")
            elif free.kind == "start":
                state[free.which] = value
            elif free.which == "periapsis_time":
                replace_value(target, "periapsis_time_s", value, start.t0, "periapsis_epoch")
            else:
                replace_value(target, f"{free.which}_km", value)
        if any(free.kind == "start" for free in self.free):
            replace_value(document["initial"], "position_km", state[:3])
            replace_value(document["initial"], "velocity_km_s", state[3:])
        # The shifts are from the present values, so they would reach further if they were kept.
        for shift in self.table.given("periapsis_shift_s", "position_shift_km", "velocity_shift_km_s"):
            remove_value(document["optimize"], shift)

    def _times(self) -> Iterator[Free]:
        problem, burns = self.mission.problem, self.mission.source.scenario.maneuvers
        windows, free = np.asarray(problem.windows), [k for k, burn in enumerate(burns) if burn.vary_s]
        spans = list[Any]()  # in order, each name with its earliest and latest time and whether it moves
        for k, burn in enumerate(burns):
            if not burn.at:
                spans.append((f"maneuvers[{k + 1}]", *(burn.vary_s or windows[k]), k in free))
            for target, after in zip(problem.targets, problem.afters, strict=True):
                if after == k and target.end_time is not None:
                    shift = self.table.periapsis_shift_s if target is problem.targets[self.flyby] else None
                    spans.append(
                        ("the target's time", *(float(target.end_time) + np.array(shift or [0, 0])), True)
                    )
        for (name, _, latest, moves), (other, earliest, _, also) in itertools.pairwise(spans):
            if latest > earliest and (moves or also):
                raise ValueError(f"{name} may come after {other}; narrow the ranges")
        for k in free:
            earliest, latest = burns[k].vary_s or windows[k]
            yield Free("time", k, self.mission.names[k], "s", windows[k, 0], (earliest, latest))

    def _aims(self) -> Iterator[Free]:
        for k, (name, burn) in enumerate(
            zip(self.mission.names, self.mission.source.scenario.maneuvers, strict=True)
        ):
            if (aim := burn.aim) and (reach := aim.vary_km):
                for axis, (label, at) in enumerate([("B·T", aim.b_dot_t_km), ("B·R", aim.b_dot_r_km)]):
                    yield Free("aim", (k, axis), f"{name} {label}", "km", at, (at - reach, at + reach))

    def _goals(self) -> Iterator[Free]:
        target = self.mission.problem.targets[self.flyby]
        goals = {name: value for name, value in target.goals.items() if name not in target.ranges}
        for name, unit, bounds in (
            ("b_dot_t", "km", self.table.b_dot_t_km),
            ("b_dot_r", "km", self.table.b_dot_r_km),
            ("periapsis_time", "s", self.table.periapsis_shift_s),
        ):
            if bounds is not None:
                if name not in goals:
                    raise ValueError(f"[optimize] frees {name}, which [target] does not have")
                value = float(goals[name])
                origin = value if name == "periapsis_time" else 0.0
                yield Free("goal", name, name, unit, value, (origin + bounds[0], origin + bounds[1]))

    def _start(self) -> Iterator[Free]:
        shifts = [*(self.table.position_shift_km or [0] * 3), *(self.table.velocity_shift_km_s or [0] * 3)]
        initial = self.mission.source.scenario.initial
        if any(shifts) and initial and (form := initial.given(*OTHER_STARTS, "system")):
            raise ValueError(
                f"a start that comes from initial.{form[0]} cannot be shifted; write its inertial state out"
            )
        for i, name in enumerate(("x", "y", "z", "vx", "vy", "vz")):
            value, unit = self.mission.start.state[i], "km" if i < 3 else "km/s"
            if shifts[i]:
                yield Free("start", i, f"start {name}", unit, value, (value - shifts[i], value + shifts[i]))


def _performance(flown: Samples, landing: tuple[int, ...]) -> DesignPerformance:
    dv99, *at_flyby = map(float, _measured(flown, landing))
    ellipse, impact = at_flyby or (None, None)
    return DesignPerformance(
        dv99_km_s=dv99, failed=int(np.sum(~flown.ok)), semi_major_km=ellipse, impact_probability=impact
    )


@program
def _measured(flown: Samples, landing: tuple[int, ...]) -> tuple[Array, ...]:
    if not (burns := _to_miss(flown, landing)):
        return (flown.dv99(),)
    impacts = jnp.array([flown.impact_probability(k) for k in burns])
    return flown.dv99(), flown.ellipse(_with_b_planes(flown)[-1])[0], impacts.max()


def _with_b_planes(flown: Samples) -> list[int]:
    """The burns that are aimed at a flyby, or at an entry from a hyperbola."""
    return [k for k, number in enumerate(flown.aimed_at) if flown.arrivals[number].b_plane is not None]


def _to_miss(flown: Samples, landing: tuple[int, ...]) -> list[int]:
    """The burns with a B-plane after which the flight should miss the body."""
    return [k for k in _with_b_planes(flown) if k not in landing]
