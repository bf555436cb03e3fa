"""A scenario with a target: the burns, and what errors and real engines make of them."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.formats.results.folder import RunFolder
from gltgjax.propagation.devices import chunk_size
from gltgjax.scenario import budget
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.goals import goal_keys, stated_goals
from gltgjax.scenario.problem import burn_names, problem_of
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import start_of
from gltgjax.scenario.study import Progress, Sampler, Study
from gltgjax.scenario.surface import mass_of
from gltgjax.scenario.tally import Columns, Tally
from gltgjax.scenario.track import Track, moment, placed
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.target import Target
from gltgjax.twobody.bplane import geometry
from gltgjax.uncertainty.campaign import Campaign
from gltgjax.uncertainty.ending import grazing_radius, is_flyby

_CHUNKS_A_BLOCK = 32
_CHUNKS_A_SLOW_BLOCK = 2


class Mission(Study):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        scenario = self.scenario
        self.start, self.names = start_of(source), burn_names(scenario)
        self.problem, self.model, self.body = problem_of(source, self.start, scenario.forces)
        self.errors = errors_of(scenario, self.start, self.model)
        self.dispersed = self.errors is not None
        self.mass = mass_of(source, self.start)
        self.isp = scenario.spacecraft.isp_s or (scenario.engine and scenario.engine.isp_s)
        if scenario.spacecraft.isp_s and not self.mass:
            raise ValueError("spacecraft.mass_kg is missing, and isp_s needs it")
        self.flying, self.steering = None, dict[str, Any]()
        if scenario.engine or scenario.guidance or any(burn.engine for burn in scenario.maneuvers):
            from gltgjax.scenario.flying import Flying

            self.flying = Flying(source, self.start)
            if self.dispersed:
                self.warnings.append(
                    "The dispersed flights are impulsive; only the nominal is flown with the engine."
                )
        self.warnings += [*self.start.notes, *self.model.notes]

    def solve(self) -> None:
        start, tol = self.start, self.scenario.tol
        solved = least_dv(self.problem, tol=tol)
        self.plan = plan = jax.device_get(solved)
        self.summary |= {
            "start": placed(start, 0.0, start.center, start.state),
            "iterations": plan.iterations,
        }
        self.summary["target"] = {"body": self.body, "rows": self._rows()}
        within = self.scenario.target.within_s if self.scenario.target else None
        if not plan.ok or plan.end_time > (within or np.inf):
            self.summary["maneuvers"] = [{"name": name, "at_s": None, "dv_km_s": None} for name in self.names]
            if plan.ok:
                self.fail(
                    Status.EVENT_NOT_FOUND, f"The arrival is at {plan.end_time:.6g} s, after target.within_s"
                )
                return
            disc = self._aimed_into_disc()
            self.fail(Status.IMPACT if disc else plan.status, self._residual() + disc)
            return
        self.track = Track(
            start, self.model, np.asarray(plan.times), np.asarray(plan.dv), float(plan.end_time), tol
        )
        self.summary |= {
            "dv_total_km_s": plan.dv_total,
            "propellant_kg": self._propellant(plan.dv_total),
            "maneuvers": [self._burn(k) for k in range(len(self.names))],
            "end": placed(start, plan.end_time, self.body, plan.state)
            | {"mu_km3_s2": self.model.bodies[self.body].mu},
            "lowest_km": plan.lowest,
        }
        self.summary["target"]["goals"] = stated_goals(self.problem.target, solved.end_time, solved.state)
        if is_flyby(self.problem.target):
            radius = {"body_radius_km": self.model.bodies[self.body].radius}
            self.summary["flyby"] = jax.device_get(_flyby(self.problem.target, solved.state)) | radius
        if self.scenario.eclipses:
            self.summary["eclipses"] = self.track.eclipses()
        if self.flying:
            self.summary["guidance"], self.steering = self.flying.fly(self.problem, solved)
            if (status := Status[str(self.summary["guidance"]["status"]).upper()]) != Status.OK:
                self.fail(status, "The impulses meet the target, but the engine cannot fly them")
                return
        if self.errors:
            self.campaign = Campaign(self.problem, self.errors, plan=solved, tol=tol)
            self.summary["linear"] = budget.linear_budget(self.campaign.linear(), np.asarray(plan.dv))

    def sampler(self, seed: int) -> tuple[Sampler, int]:
        sampler = self.campaign.sampler(seed)

        def fly(samples: range, progress: Progress) -> Columns:
            return budget.columns_of(sampler(samples, progress), self.problem.target)

        chunks = _CHUNKS_A_SLOW_BLOCK if self.campaign.layout is None else _CHUNKS_A_BLOCK
        return fly, chunks * chunk_size()

    def tally(self, samples: int) -> Tally:
        numbers = range(1, len(self.names) + 1)
        groups = {f"dv{k}": budget.burn_keys(k) for k in numbers} | {"goals": goal_keys(self.problem.target)}
        if "flyby" in self.summary:
            groups |= {f"after{k}": budget.plane_keys(k) for k in numbers}
        return Tally(samples, len(numbers), groups)

    def conclude(self, tally: Tally) -> dict[str, Any]:
        radius = self.summary.get("flyby", {}).get("impact_radius_km")
        burns, sigmas = budget.sampled_budget(tally, np.asarray(self.plan.dv), radius), []
        floor = 10 * float(np.max(np.asarray(self.problem.target.tolerances)))
        for name, linear, sampled in zip(self.names, self.summary["linear"]["maneuvers"], burns, strict=True):
            sigmas.append(
                (
                    f"the rms of {name}, in m/s",
                    1e3 * linear["dv_rms_km_s"],
                    1e3 * sampled["dv_rms_km_s"],
                    1e-4,
                )
            )
            for key, label in (
                ("semi_major_km", "the ellipse after {}, in km"),
                ("time_sigma_s", "the arrival time after {}, in s"),
            ):
                if radius is not None:
                    sigmas.append(
                        (label.format(name), linear["b_plane"][key], sampled["b_plane"][key], floor)
                    )
        self.compare(sigmas, tally.samples - tally.statuses.total())
        goals = tally.moments["goals"]
        spreads = np.sqrt(np.maximum(np.diag(goals.covariance), 0))
        each = zip(goal_keys(self.problem.target), goals.mean, spreads, strict=True)
        return {
            "propellant99_kg": self._propellant(tally.total.summary()["dv99_km_s"]),
            "maneuvers": burns,
            "goals": {key: {"mean": mean, "sigma": sigma} for key, mean, sigma in each},
        }

    def replay(self, sample: int, seed: int) -> dict[str, Any]:
        flown = self.campaign.replay(sample, seed)
        row = {key: column[0] for key, column in budget.columns_of(flown, self.problem.target).items()}
        each = zip(
            self.names,
            flown.times[0],
            flown.states[0],
            flown.estimates[0],
            flown.commanded[0],
            flown.dv[0],
            strict=True,
        )
        row["maneuvers"] = [
            {
                "name": name,
                "at_s": t,
                "state": x,
                "estimate": estimate,
                "commanded_km_s": commanded,
                "dv_km_s": dv,
            }
            for name, t, x, estimate, commanded, dv in each
        ]
        return row

    def details(self, tally: Tally | None) -> dict[str, Any]:
        history, flights = self.plan.history, int(self.plan.iterations)
        details: dict[str, Any] = {
            "convergence": {
                "miss_tolerances": history.miss[:flights],
                "dv_total_km_s": history.dv_total[:flights],
            }
        }
        if self.plan.ok:
            details["trajectory"] = self.track.picture()
        if self.steering:
            details["steering"] = self.steering
        if tally:
            details["histograms"] = {
                "total": tally.total.histogram(),
                "maneuvers": [b.histogram() for b in tally.burns],
            }
            if "flyby" in self.summary:
                details["b_plane_km"] = [
                    tally.first_rows[f"after{k + 1}"][:, :2] for k in range(len(self.names))
                ]
        return details

    def write(self, folder: RunFolder) -> None:
        spent = np.cumsum([0, *np.linalg.norm(self.plan.dv, axis=1)])
        masses = [self.mass - (self._propellant(dv) or 0.0) for dv in spent] if self.mass else None
        self.track.write(folder, self.source.name, self.names, masses)

    def _propellant(self, dv: Any) -> float | None:
        if not (self.mass and self.isp and np.isfinite(dv)):
            return None
        return -self.mass * np.expm1(-dv / (self.isp * STANDARD_GRAVITY))

    def _burn(self, k: int) -> dict[str, Any]:
        dv, table = np.asarray(self.plan.dv[k]), self.scenario.maneuvers[k]
        burn = {"name": self.names[k], **moment(self.start, self.plan.times[k]), "dv_km_s": dv}
        burn |= {"magnitude_km_s": np.linalg.norm(dv), "cleanup": table.cleanup}
        if reference := table.reference:
            burn["reference"] = {
                "source": reference.source,
                "dv_km_s": reference.dv_km_s,
                "magnitude_km_s": np.linalg.norm(reference.dv_km_s),
                "difference_km_s": np.linalg.norm(dv - reference.dv_km_s),
            }
        return burn

    def _rows(self) -> list[dict[str, Any]]:
        target = self.problem.target
        tolerances, wanted = np.asarray(target.tolerances), np.asarray(target.constraints().wanted)
        return [
            {"name": name, "unit": unit, "wanted": wanted[i], "achieved": self.plan.values[i]}
            | {"miss": self.plan.miss[i] * tolerances[i], "tolerance": tolerances[i]}
            for i, (name, unit) in enumerate(target.rows)
        ]

    def _aimed_into_disc(self) -> str:
        """A remark if the aim point itself is an impact, which the loop may not even get near to."""
        target = self.problem.target
        if self.plan.lowest >= 0 or not {"b_dot_t", "b_dot_r"} <= target.goals.keys():
            return ""
        miss_distance = np.hypot(target.goals["b_dot_t"], target.goals["b_dot_r"])
        disc = np.fmax(_flyby(target, self.plan.state)["impact_radius_km"], target.radius)
        return f". Aim outside the impact disc of {self.body}, at |B| above {disc:.4g} km" * bool(
            miss_distance < disc
        )

    def _residual(self) -> str:
        miss, lead = np.abs(self.plan.miss), f"No solution after {int(self.plan.iterations)} flights"
        if not np.isfinite(miss).any():
            return f"{lead}, and the residual has no value"
        if self.plan.status == Status.IMPACT and miss.max() <= 1:
            return f"{lead}; the residual is within tolerance, but {-self.plan.lowest:.6g} km below a surface"
        row = self.summary["target"]["rows"][int(np.nanargmax(miss))]
        residual, allowed = (
            f"{value:.4g} {row['unit']}".strip() for value in (row["miss"], row["tolerance"])
        )
        return f"{lead}; the largest residual is {residual} in {row['name']}, where {allowed} is allowed"


@program
def _flyby(target: Target, x: jax.Array) -> dict[str, jax.Array]:
    plane = geometry(x, target.mu, pole=target.pole)
    return {
        "b_dot_t_km": plane.b_dot_t,
        "b_dot_r_km": plane.b_dot_r,
        "v_inf_km_s": plane.v_inf,
        "periapsis_radius_km": plane.periapsis_radius,
        "impact_radius_km": grazing_radius(target, x),
    }
