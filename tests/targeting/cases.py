"""The cases of the targeting reference file as scenarios, and their replay by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from tests.reference.cases import load
from tests.twobody.orbits import j2_acceleration

CASES = load("targeting")["cases"]

# The powers of length and of time in each goal.
DIMENSIONS = {
    **dict.fromkeys(["r", "r_vec", "altitude"], (1, 0)),
    **dict.fromkeys(["v", "v_vec"], (1, -1)),
    **dict.fromkeys(["h", "h_z", "h_vec"], (2, -1)),
    **dict.fromkeys(["e_vec", "e_z", "gamma", "rla", "dla"], (0, 0)),
    "c3": (2, -2),
}


UNITS = {(1, 0): "_km", (1, -1): "_km_s", (2, -1): "_km2_s", (2, -2): "_km2_s2", (0, 0): ""}


def scenario_of(case):
    model, where = case["model"], case["evaluate"]
    gravity = {"mu_km3_s2": model["mu"], "radius_km": model["r_eq"], "flattening": model["flattening"]}
    target = {
        name + ("_rad" if name in ("gamma", "rla", "dla") else UNITS[DIMENSIONS[name]]): value
        for name, value in case["constraints"].items()
    }
    return {
        "format": 1,
        "name": case["id"],
        "initial": {"center": "Earth", "position_km": case["x0"][:3], "velocity_km_s": case["x0"][3:]},
        "forces": {"gravity": gravity | {"j": [model["j2"]]}},
        "maneuvers": [
            {"window_s": burn["window"]}
            | ({"magnitude_km_s": burn["magnitude"]} if burn["magnitude"] else {})
            for burn in case["impulses"]
        ],
        "target": target | ({"at_s": where["t"]} if where["at"] == "time" else {}),
    }


def transformed(case, angle, tilt, length, time):
    """The case turned about the spin axis, tilted if nothing refers to that axis, and in other sizes."""
    goals, speed = dict(case["constraints"]), length / time
    upright = (
        case["model"]["j2"]
        or goals.keys() & {"h_z", "e_z", "altitude"}
        or ("rla" in goals) != ("dla" in goals)
    )
    turn = Rotation.from_euler("xz", [0 if upright else tilt, angle]).as_matrix()
    if "rla" in goals:
        s = turn @ Rotation.from_euler("yz", [-goals.get("dla", 0), goals["rla"]]).apply([1, 0, 0])
        goals |= {
            name: value
            for name, value in [("rla", np.arctan2(s[1], s[0])), ("dla", np.arcsin(s[2]))]
            if name in goals
        }

    def goal(name, value):
        value = turn @ value if name.endswith("_vec") else value
        return np.asarray(value * length ** DIMENSIONS[name][0] * time ** DIMENSIONS[name][1]).tolist()

    model, solution = case["model"], case["solution"]
    return case | {
        "model": model | {"mu": model["mu"] * length * speed**2, "r_eq": model["r_eq"] * length},
        "x0": (turn @ case["x0"][:3] * length).tolist() + (turn @ case["x0"][3:] * speed).tolist(),
        "impulses": [
            {
                "window": [t * time for t in burn["window"]],
                "magnitude": burn["magnitude"] and burn["magnitude"] * speed,
            }
            for burn in case["impulses"]
        ],
        "evaluate": {key: value * time if key == "t" else value for key, value in case["evaluate"].items()},
        "constraints": {name: goal(name, value) for name, value in goals.items()},
        "solution": solution
        and {
            "t": np.multiply(solution["t"], time),
            "dv": solution["dv"] @ turn.T * speed,
            "dv_total": solution["dv_total"] * speed,
        },
    }


def height(r, model):
    """The signed distance to the meridian ellipse."""
    a, b = model["r_eq"], model["r_eq"] * (1 - model["flattening"])
    x, z = np.hypot(r[0], r[1]), r[2]
    near = np.arctan2(z, x)
    best = minimize_scalar(
        lambda u: np.hypot(x - a * np.cos(u), z - b * np.sin(u)), (near - 0.01, near + 0.01)
    )
    return best.fun * np.sign((x / a) ** 2 + (z / b) ** 2 - 1)


def replay(case, times, dv):
    """The state where the goals apply, and the least radius on the way."""
    model, where = case["model"], case["evaluate"]
    mu = model["mu"]

    def rate(t, x):
        return np.r_[x[3:], j2_acceleration(x[:3], mu, model["r_eq"], model["j2"])]

    def entry(t, x):
        return height(x[:3], model) - case["constraints"]["altitude"]

    entry.terminal, entry.direction = True, -1
    x, now, least = np.array(case["x0"]), 0.0, np.inf
    pace = np.sqrt(np.linalg.norm(x[:3]) ** 3 / mu)
    end = {"last_impulse": times[-1], "time": where.get("t"), "entry": times[-1] + 1000 * pace}[where["at"]]
    for k, (t, kick) in enumerate(zip([*times, end], [*dv, np.zeros(3)], strict=True)):
        events = [lambda t, x: x[:3] @ x[3:], *([entry] if k == len(dv) and where["at"] == "entry" else [])]
        arc = solve_ivp(rate, (now, t), x, "DOP853", rtol=1e-13, atol=1e-14, events=events)
        x, now = arc.y[:, -1] + np.r_[0, 0, 0, kick], t
        least = min(least, *(np.linalg.norm(y[:3]) for y in [x, *arc.y_events[0]]))
    return x, least


def errors(case, x):
    """The error of each goal at `x`, as a share of the size of the starting orbit."""
    mu, r, v = case["model"]["mu"], x[:3], x[3:]
    h, c3 = np.cross(r, v), v @ v - 2 * mu / np.linalg.norm(r)
    e = np.cross(v, h) / mu - r / np.linalg.norm(r)
    found = {"r_vec": r, "v_vec": v, "h_vec": h, "e_vec": e, "h_z": h[2], "e_z": e[2], "c3": c3}
    found |= {name: np.linalg.norm(found[f"{name}_vec"]) for name in "rvhe"}
    found |= {"gamma": np.arcsin(r @ v / found["r"] / found["v"]), "altitude": height(r, case["model"])}
    if c3 > 0:
        anomaly = np.arccos(-1 / found["e"])
        s = (np.cos(anomaly) * e + np.sin(anomaly) * np.cross(h / found["h"], e)) / found["e"]
        found |= {"rla": np.arctan2(s[1], s[0]), "dla": np.arcsin(s[2])}
    length = np.linalg.norm(case["x0"][:3])
    time = np.sqrt(length**3 / mu)
    gaps = {name: found[name] - np.asarray(wanted) for name, wanted in case["constraints"].items()}
    if "rla" in gaps:
        gaps["rla"] = np.angle(np.exp(1j * gaps["rla"]))
    return {
        name: np.abs(gap).max() / length ** DIMENSIONS[name][0] / time ** DIMENSIONS[name][1]
        for name, gap in gaps.items()
    }
