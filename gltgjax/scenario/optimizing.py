"""Improving a scenario: the numbers that it marks as free, and the scenario with better ones."""

import itertools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.environment.time import format_epoch
from gltgjax.formats.units import spellings
from gltgjax.scenario import schema
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.running import Watcher
from gltgjax.targeting.problem import Problem
from gltgjax.uncertainty.campaign import Campaign
from gltgjax.uncertainty.design import optimize
from gltgjax.uncertainty.ending import is_flyby
from gltgjax.uncertainty.samples import Samples

_JUDGING_SAMPLES = 10_000


@dataclass(frozen=True)
class Free:
    """One number that may move: a burn's "time", a "goal" or a component of the "start", by `index`."""

    kind: str
    index: Any
    label: str
    unit: str
    value: float
    bounds: tuple[float, float]


class _Moved(eqx.Module):
    """The problem with other values for the free numbers."""

    problem: Problem
    places: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __call__(self, values: Array) -> Problem:
        x0, windows, target = self.problem.x0, self.problem.windows, self.problem.target
        for (kind, index), value in zip(self.places, values, strict=True):
            if kind == "time":
                windows = windows.at[index].set(value)
            elif kind == "start":
                x0 = x0.at[index].set(value)
            else:
                target = target.replace(**{index: value})
        return eqx.tree_at(lambda p: (p.x0, p.windows, p.target), self.problem, (x0, windows, target))


class _Limits(eqx.Module):
    """The last ellipse, and the probability of impact after each burn, against the largest allowed."""

    ellipse: np.ndarray | None
    impact: np.ndarray | None

    def __call__(self, flown: Samples) -> Array:
        excesses = [] if self.ellipse is None else [flown.ellipse()[0] / self.ellipse - 1]
        for burn in range(flown.dv.shape[1] if self.impact is not None else 0):
            # On the scale of sigmas, which is what the aim point moves it by.
            rarity = jnp.log(flown.impact_probability(burn) * (1 - 1e-9) + 1e-300)
            excesses.append(1 - jnp.sqrt(rarity / jnp.log(self.impact)))  # type: ignore[arg-type]
        return jnp.array(excesses)


class Optimizing:
    """The optimisation of a scenario. Building it checks what is marked."""

    def __init__(self, mission: Mission) -> None:
        self.mission, self.table = mission, mission.scenario.optimize or schema.Optimize()
        if not mission.dispersed:
            raise ValueError("there is nothing to optimise without errors; add a [dispersion] table")
        self.free = [*self._times(), *self._goals(), *self._start()]
        if not self.free:
            raise ValueError("nothing is marked as free: give a maneuver vary_days, or [optimize] a range")
        for free in self.free:
            if not free.bounds[0] <= free.value <= free.bounds[1]:
                raise ValueError(
                    f"the range for {free.label} must hold its present value, {free.value:g} {free.unit}"
                )
        limited = self.table.given("largest_ellipse_km", "largest_impact_probability")
        if limited and not is_flyby(mission.problem.target):
            raise ValueError(f"optimize.{limited[0]} needs a B-plane target")

    def improve(
        self, seed: int, samples: int | None, watcher: Watcher
    ) -> tuple[dict[str, Any], np.ndarray | None]:
        """The summary, with before and after judged on fresh draws, and the new values unless it failed."""
        table, before = self.table, self.mission.campaign
        samples = table.samples if samples is None else samples
        largest = (table.largest_ellipse_km, table.largest_impact_probability)
        watcher.stage("Optimising", table.steps + 1)
        design = optimize(
            before,
            _Moved(before.problem, tuple((free.kind, free.index) for free in self.free)),
            np.array([free.value for free in self.free]),
            tuple(np.array([free.bounds for free in self.free]).T),
            limits=_Limits(*(None if limit is None else np.asarray(limit) for limit in largest)),
            samples=samples,
            seed=seed,
            steps=table.steps,
            progress=watcher.advance,
        )
        watcher.stage("Judging on fresh draws")
        fresh, values = range(samples, samples + max(samples, _JUDGING_SAMPLES)), np.asarray(design.values)
        old, new = _judged(before, fresh, seed), _judged(design.campaign, fresh, seed)
        if design.ok and not new["dv99_km_s"] < old["dv99_km_s"]:
            cause = (
                "The start did not keep the limits"
                if np.any(design.excesses[0] > 0)
                else "No better design was found"
            )
            self.mission.warnings.append(f"{cause}, and on fresh draws delta-v 99 is no lower than before.")
        summary = {
            "samples": samples,
            "judging_samples": len(fresh),
            "free": [
                {
                    "name": free.label,
                    "unit": free.unit,
                    "before": free.value,
                    "after": value,
                    "bounds": free.bounds,
                }
                for free, value in zip(self.free, values, strict=True)
            ],
            "limits": table.model_dump(
                include=set(table.given("largest_ellipse_km", "largest_impact_probability"))
            ),
            "before": old,
            "after": new,
            "saving": 1 - new["dv99_km_s"] / old["dv99_km_s"] if np.isfinite(old["dv99_km_s"]) else None,
            "dv99_history_km_s": design.losses,
        }
        return summary, values if design.ok else None

    def rewrite(self, document: Any, values: np.ndarray) -> None:
        """Put the new values into a scenario's document, in the units that it uses."""
        start, state = self.mission.start, self.mission.start.state.copy()
        for free, value in zip(self.free, map(float, values), strict=True):
            if free.kind == "time":
                _replace(document["maneuvers"][free.index], "at_s", value, start.t0, "epoch")
            elif free.kind == "start":
                state[free.index] = value
            elif free.index == "periapsis_time":
                _replace(document["target"], "periapsis_time_s", value, start.t0, "periapsis_epoch")
            else:
                _replace(document["target"], f"{free.index}_km", value)
        if any(free.kind == "start" for free in self.free):
            _replace(document["initial"], "position_km", state[:3])
            _replace(document["initial"], "velocity_km_s", state[3:])
        # The shifts are from the present values, so they would reach further if they were kept.
        for shift in self.table.given("periapsis_shift_s", "position_shift_km", "velocity_shift_km_s"):
            del document["optimize"][next(key for key in spellings(shift) if key in document["optimize"])]

    def _times(self) -> list[Free]:
        mission = self.mission
        windows, end = np.asarray(mission.problem.windows), mission.problem.target.end_time
        reach = [
            burn.vary_s or window for burn, window in zip(mission.scenario.maneuvers, windows, strict=True)
        ]
        free = [k for k, burn in enumerate(mission.scenario.maneuvers) if burn.vary_s]
        latest = np.inf if end is None else float(end) + min(self.table.periapsis_shift_s or [0])
        for k, (earlier, later) in enumerate(itertools.pairwise([*reach, [latest]])):
            if earlier[1] > later[0] and (k in free or k + 1 in free or k + 1 == len(reach)):
                other = f"maneuvers[{k + 2}]" if k + 1 < len(reach) else "the target's time"
                raise ValueError(f"maneuvers[{k + 1}] may come after {other}; narrow the ranges")
        return [
            Free("time", k, mission.names[k], "s", windows[k, 0], (reach[k][0], reach[k][1])) for k in free
        ]

    def _goals(self) -> list[Free]:
        goals, table, free = self.mission.problem.target.goals, self.table, []
        marked = {
            "b_dot_t": table.b_dot_t_km,
            "b_dot_r": table.b_dot_r_km,
            "periapsis_time": table.periapsis_shift_s,
        }
        for name, bounds in marked.items():
            if bounds is not None:
                if name not in goals:
                    raise ValueError(f"[optimize] frees {name}, which [target] does not have")
                value, timed = float(goals[name]), name == "periapsis_time"
                origin = value if timed else 0.0
                free.append(
                    Free(
                        "goal",
                        name,
                        name,
                        "s" if timed else "km",
                        value,
                        (origin + bounds[0], origin + bounds[1]),
                    )
                )
        return free

    def _start(self) -> list[Free]:
        shifts = [*(self.table.position_shift_km or [0] * 3), *(self.table.velocity_shift_km_s or [0] * 3)]
        initial = self.mission.scenario.initial
        if any(shifts) and initial and initial.file:
            raise ValueError("a start that comes from initial.file cannot be shifted; write its state out")
        each = zip(("x", "y", "z", "vx", "vy", "vz"), self.mission.start.state, shifts, strict=True)
        return [
            Free(
                "start", i, f"start {name}", "km" if i < 3 else "km/s", value, (value - shift, value + shift)
            )
            for i, (name, value, shift) in enumerate(each)
            if shift
        ]


def _judged(campaign: Campaign, samples: range, seed: int) -> dict[str, Any]:
    flown = campaign.monte_carlo(samples, seed)
    figures: dict[str, Any] = {"dv99_km_s": float(flown.dv99()), "failed": int(np.sum(~flown.ok))}
    if flown.b_plane is not None:
        figures["semi_major_km"] = flown.ellipse()[0]
        figures["impact_probability"] = max(flown.impact_probability(k) for k in range(flown.dv.shape[1]))
    return figures


def _replace(table: Any, key: str, value: Any, t0: float = 0.0, dated: str = "") -> None:
    """Give a new value to whichever spelling of `key` a table has, or to the date that stands for it."""
    if dated in table:
        table[dated] = f"{format_epoch(t0 + value, 'TDB', 6)} TDB"
    origins = {spelling: (size, 0.0) for spelling, size in spellings(key).items()}
    origins |= {spelling: (size, t0) for spelling, size in spellings(f"{dated}_tdb_s").items()}
    for spelling, (size, origin) in origins.items():
        if spelling in table:
            table[spelling] = (np.asarray(origin + value) / size).tolist()
