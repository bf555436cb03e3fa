"""The Mars and Artemis II corrections of the reference files, as problems."""

import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.legs import Legs
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.third_bodies import ThirdBodies
from gltgjax.targeting.problem import Maneuver, Problem
from gltgjax.targeting.target import Target
from tests.reference.cases import load


def b_plane(aim, t0):
    return {"b_dot_t": aim["BdotT"], "b_dot_r": aim["BdotR"], "periapsis_time": aim["periapsis_tdb"] - t0}


def artemis(maneuvers=None, **changes):
    case = load("artemis2")
    constants, t0 = case["about"]["constants"], case["tdb"]
    mu = constants["mu"]
    ephemeris = Ephemeris.load(["Sun", "Moon"], t0, t0 + 5 * DAY)
    force = ZonalGravity(mu["Earth"], constants["radius"], [constants["j2"]])
    force += ThirdBodies(ephemeris, {"Sun": mu["Sun"], "Moon": mu["Moon"]})
    target = Target(mu["Moon"], body="Moon", **b_plane(case["target"], t0) | changes)
    return Problem(force, case["state"], t0, maneuvers or [Maneuver(case["burn_after"])], target)


def mars():
    case = load("mars")
    constants, inputs = case["about"]["constants"], case["inputs"]
    t0, ends = inputs["injection_tdb"], inputs["leg_ends"]
    ephemeris = Ephemeris.load(list(constants["mu"]), t0, inputs["target"]["periapsis_tdb"] + 10 * DAY)
    force = ThirdBodies(ephemeris, constants["mu"])
    force += CannonballPressure(ephemeris, **inputs["spacecraft"], flux=constants["flux"], au=constants["au"])
    force = Legs(force, [(t0 + ends[0], "Sun"), (t0 + ends[2], "Mars")])
    target = Target(constants["mu"]["Mars"], body="Mars", **b_plane(inputs["target"], t0))
    return Problem(force, np.array(inputs["injection_state"]), t0, [Maneuver(ends[1])], target)
