"""The cases of the GPU benchmark. Each compiles what it needs, and returns the rows that are yet to be timed.

All times are by the wall clock. "Device" is the GPUs if there are any, and "CPU" is all the cores.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import gltgjax as gj
from benchmarks import by_hand, closed_loop, eclipses
from benchmarks.missions import campaign_of, scenarios
from benchmarks.propagation import MILLIMETRE, dispersed, oblate, unrelated, worst
from benchmarks.timing import best_time, loosest
from gltgjax.environment.bodies import DAY
from gltgjax.propagation.batch import propagate
from gltgjax.runtime.devices import chunk_size, using
from gltgjax.runtime.placement import cpus, gpus
from gltgjax.runtime.programs import count_cores

START, TOL = eclipses.EPOCH, 1e-11
ALLOWED_MM, ALLOWED_MM_S = 1.0, 0.01  # from the CPU's ends, and from its burns


class Sizes(NamedTuple):
    """The samples of the cheapest cases, of which the others take a share."""

    on_device: int
    on_cpu: int


FULL, SMALL = Sizes(1_000_000, 262_144), Sizes(2048, 1024)
Rows = Iterator[dict]


def field() -> gj.Force:
    return gj.HarmonicGravity.load("Earth", START, START + DAY, degree=20)


def seconds(call: Callable[[], Any], repeats: int = 2) -> float:
    return best_time(call, repeats, time.perf_counter)


def on_cpu(call: Callable[..., Any], *arguments: Any) -> Any:
    with using("cpu"):
        return call(*arguments)


def against_cpu(
    fly: Callable[[int], Any], sizes: Sizes, share: int, check: Callable[[Any, Any], dict]
) -> Rows:
    """`fly` a `share`-th of the samples on each side. `check` compares the first results with the CPU's."""
    many, few = (size // share for size in sizes)
    theirs = on_cpu(fly, few)
    checked = check(jax.tree.map(lambda leaf: np.asarray(leaf)[:few], fly(many)), theirs)

    def rows() -> Rows:
        device, cpu = seconds(partial(fly, many)), seconds(partial(on_cpu, fly, few), 1)
        row = {"samples": many, "device s": device, "device µs": device / many * 1e6}
        yield row | {"CPU µs": cpu / few * 1e6, "times the CPU": cpu / few / (device / many)} | checked

    return rows()


def verdict(unit: str, difference: float, allowed: float, ours: Any, theirs: Any) -> dict:
    row = {
        f"from the CPU's, {unit}": float(difference),
        "other status": int(np.sum(ours.status != theirs.status)),
    }
    return (
        row if difference <= allowed and not row["other status"] else row | {"failed": "not the CPU's result"}
    )


def machine(sizes: Sizes) -> Rows:
    devices = gpus() or cpus()
    version = devices[0].client.platform_version
    row = {"device": ", ".join(each.device_kind for each in devices), "platform": " ".join(version.split())}
    return iter([row | {"cores": count_cores(), "JAX": jax.__version__, "date": time.strftime("%Y-%m-%d")}])


def batch(forces: Callable[[], gj.Force], share: int, sizes: Sizes, **options: Any) -> Rows:
    """A day in low orbit, by the public call on a given mesh."""
    force, states = forces(), dispersed("Low orbit", sizes.on_device // share)
    mesh = gj.make_mesh(force, states, START, START + DAY, tol=TOL)

    def fly(count: int) -> gj.Flight:
        return gj.propagate_batch(force, states[:count], START, START + DAY, mesh=mesh, **options)

    return against_cpu(fly, sizes, share, same_flights)


def adaptive(sizes: Sizes) -> Rows:
    """Unrelated orbits, which share no mesh."""
    share = 32
    states = unrelated(sizes.on_device // share)
    return against_cpu(
        lambda count: gj.propagate_batch(oblate(), states[:count], 0.0, DAY), sizes, share, same_flights
    )


def same_flights(ours: gj.Flight, theirs: gj.Flight) -> dict:
    """Φ is compared by what it makes of an error of 1 km and 1 m/s."""
    gaps = [ours.state - theirs.state]
    if ours.stm is not None:
        gaps.append((ours.stm - theirs.stm) @ np.repeat([1.0, 1e-3], 3))
    if ours.states is not None:
        gaps.append(ours.states - theirs.states)
    difference = np.max([np.linalg.norm(gap[..., :3], axis=-1).max() for gap in gaps])
    return verdict("mm", difference / MILLIMETRE, ALLOWED_MM, ours, theirs)


def peer(name: str, sizes: Sizes) -> Rows:
    """A day with J2, for states that start and end on the device: our kernel on one chunk, and a peer.

    Both keep within 1 mm of a much finer mesh.
    """
    force, states = oblate(), dispersed("Low orbit", sizes.on_device)
    device, checked = (gpus() or cpus())[0], slice(256)
    truth = on_cpu(partial(gj.propagate_batch, force, states[checked], 0.0, DAY, tol=1e-13)).state
    mesh = gj.make_mesh(force, states, 0.0, DAY, tol=TOL)
    chunk = states[: chunk_size(samples=len(states))]
    job, _ = propagate._checked(force, chunk, 0.0, DAY, TOL, None, False)
    table, rows_of_chunk = jax.device_put((propagate._tabulate(job, mesh), chunk.T), device)
    flyers = {"our kernel": lambda: propagate._fly_chunk((job, table), rows_of_chunk).state.T}

    if name == "by hand":
        flyers[name] = (by_hand.on_a_gpu if gpus() else by_hand.on_a_core)(force, mesh, DAY, states)
    else:
        mapped = jax.jit(
            jax.vmap(lambda x0, tol: gj.propagate(force, x0, 0.0, DAY, tol=tol).state, (0, None))
        )
        there = jax.device_put(chunk, device)
        tol, _ = loosest(lambda tol, _: worst(np.asarray(mapped(there[checked], tol)), truth), MILLIMETRE, 1)
        flyers[name] = partial(mapped, there, tol)
    ends = {key: fly() for key, fly in flyers.items()}

    def rows() -> Rows:
        costs = {key: seconds(fly, 3) / len(ends[key]) * 1e6 for key, fly in flyers.items()}
        for key, cost in costs.items():
            error = worst(np.array(ends[key][checked].tolist()), truth) / MILLIMETRE
            row = {"flown by": key, "µs": cost, "times ours": cost / costs["our kernel"], "error mm": error}
            yield row if error < 1 else row | {"failed": "over 1 mm"}

    return rows()


def monte_carlo(name: str, sizes: Sizes) -> Rows:
    """The whole public call, with the draws, the host's work and any adaptive flights."""

    def same_burns(ours: gj.Samples, theirs: gj.Samples) -> dict:
        difference = np.abs(ours.dv - theirs.dv)[ours.ok & theirs.ok].max() * 1e6
        # A sample that a faulty device loses is flown again on the CPU, which would hide the fault.
        strays = {"left the mesh %": 100 * float(np.mean(ours.adaptive))}
        lost = {"failed": "over 1 % left the mesh"} if strays["left the mesh %"] > 1 else {}
        return strays | lost | verdict("mm/s", difference, ALLOWED_MM_S, ours, theirs)

    fewer = sizes._replace(on_cpu=sizes.on_cpu // 4)
    return against_cpu(campaign_of(scenarios()[name]).monte_carlo, fewer, 1, same_burns)


def gradient(sizes: Sizes) -> Rows:
    """Of the delta-v 99 of `mars`, by five design variables."""
    samples, zero = sizes.on_device // 5, np.zeros(5)
    dv99 = closed_loop.delta_v_99(campaign_of(scenarios()["mars"]), samples)
    value, both = partial(dv99, zero), partial(jax.grad(dv99), zero)
    value()
    ours, theirs = both(), on_cpu(both)
    difference = float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))

    def rows() -> Rows:
        row = {"samples": samples, "value s": seconds(value), "gradient s": seconds(both)}
        row |= {"CPU's gradient s": seconds(partial(on_cpu, both), 1), "from the CPU's, relative": difference}
        yield row if difference < 1e-3 else row | {"failed": "not the CPU's result"}

    return rows()


CASES: dict[str, Callable[[Sizes], Rows]] = {
    "machine": machine,
    "J2": partial(batch, oblate, 1),
    "J2-stm": partial(batch, oblate, 8, stm=True),
    "J2-times": partial(batch, oblate, 4, times=START + DAY * np.array([0.25, 0.5])),
    "eclipses": partial(batch, eclipses.shaded, 8),
    "20x20": partial(batch, field, 8),
    "adaptive": adaptive,
    "against-diffrax": partial(peer, "jax.vmap of diffrax"),
    "against-hand": partial(peer, "by hand"),
    **{name: partial(monte_carlo, name) for name in closed_loop.CASES},
    "gradient": gradient,
}
