"""One story for each sample: its errors of knowledge, and where the random accelerations take it.

Both are linear in their causes. The start, the force's parameters and the errors of the burns are the
sample's own. All else is Gaussian, and is drawn through one root of its joint covariance. So a sample costs
the same however many measurements there are.

The truth feels the random accelerations as one displacement at the start of each arc between two nodes,
which has the same effect at its end.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.dispersion.determination import OrbitDetermination
from gltgjax.navigation.filtering import NEVER, Filter, Probes, respond
from gltgjax.runtime.programs import program

Key = tuple[str, int]
"""What a part of a story is, and the number of the node that it is for. Each is a vector like a state.

- "error": the truth less the estimate, at a burn.
- "allowance": the change of that estimate which takes the nominal force to where the estimated one leads.
- "kick": the displacement as the flight leaves for that node.
- "onward": the displacement just after a burn that stands for all the kicks up to its target.
"""


class Outline(NamedTuple):
    """The node of each of the `burns` and of its target, and whether each is `navigated`."""

    burns: tuple[int, ...]
    targets: tuple[int, ...]
    navigated: tuple[bool, ...]


class Story(eqx.Module):
    """The derivatives of the parts with these `keys`, by a sample's own errors and by its normal numbers."""

    keys: tuple[Key, ...] = eqx.field(static=True)
    by_start: Float[Array, "parts 6 6"]
    by_parameters: Float[Array, "parts 6 parameters"]
    by_normals: Float[Array, "parts 6 normals"]
    by_burns: Float[Array, "burns parts 6 3"]

    def place(self, kind: str, node: int) -> int | None:
        """The index of a node's part of some `kind`; None if the story lacks it."""
        return self.keys.index((kind, node)) if (kind, node) in self.keys else None

    def begun(self, start: Array, parameters: Array, normals: Array) -> Float[Array, "parts 6 samples"]:
        """The parts before any burn, from the errors of the start and of the parameters."""
        matrix = xp.concatenate([self.by_start, self.by_parameters, self.by_normals], axis=2)
        return xp.einsum("pij,js->pis", matrix, xp.concatenate([start, parameters, normals]))


class _Probed(NamedTuple):
    """Some `probes`, and which of their rows are displacements that the samples' flights leave `unflown`."""

    probes: list[Probes]
    unflown: list[bool]

    def add(self, rows: np.ndarray, time: Array, cutoff: Array, since: Array, unflown: bool = False) -> slice:
        first = sum(len(probe.rows) for probe in self.probes)
        timing = (jnp.broadcast_to(when, (len(rows),)) for when in (time, cutoff, since))
        self.probes.append(Probes(jnp.asarray(rows), *timing))
        self.unflown.extend([unflown] * len(rows))
        return slice(first, first + len(rows))


@program(title="the orbit determination", batch=True)
def story_of(determination: OrbitDetermination, outline: Outline, times: Array, cutoffs: Array) -> Story:
    """The `Story` of a flight with nodes at these `times`, whose burns have data up to these `cutoffs`."""
    estimator, unknowns = determination.filter(), determination.geometry.unknowns
    same, probed = np.eye(unknowns.size), _Probed([], [])
    forces = np.array([place for place in unknowns.estimated if 6 <= place < unknowns.moving], int)
    navigated = [burn for burn, is_navigated in enumerate(outline.navigated) if is_navigated]
    drifts = estimator.acceleration is not None or unknowns.sizes[3] > 0

    of_burns, never = {}, jnp.asarray(NEVER)
    for burn in navigated:
        time = times[outline.burns[burn]]
        errors = [probed.add(rows, time, cutoffs[burn], never) for rows in (same[:6], same[forces])]
        of_burns[burn] = *errors, probed.add(same[forces], time, never, never)
    since = jnp.append(never, times[:-1])
    of_nodes = [probed.add(same[:6], times[n], never, since[n], True) for n in range(len(times) * drifts)]
    probes = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *probed.probes)

    # The independent rows: each burn's error and estimated forces, and each node's displacement.
    pick = np.eye(len(probes.times))
    rows = [
        selection
        for state, error, truth in of_burns.values()
        for selection in (pick[state], pick[truth] - pick[error])
    ]
    rows += [pick[key] for key in of_nodes]
    basis = np.split(np.eye(sum(map(len, rows))), np.cumsum([len(block) for block in rows])[:-1])
    responses = _responses(estimator, probes, np.array(probed.unflown), np.concatenate(rows))

    transitions = estimator.geometry.variations.between(times, estimator.acceleration)
    parts: dict[Key, Array] = {}
    for number, burn in enumerate(navigated):
        node, (error, estimated) = outline.burns[burn], basis[2 * number : 2 * number + 2]
        parts["error", node] = error
        if len(forces) and outline.targets[burn] > node:
            arc = functools.reduce(jnp.matmul, transitions[outline.targets[burn] : node : -1])
            parts["allowance", node] = jnp.linalg.solve(arc[:6, :6], arc[:6, forces]) @ estimated
    if drifts:
        parts |= _kicks(outline, jnp.linalg.inv(transitions[:, :6, :6]), basis[2 * len(navigated) :])
    combined = jnp.stack(list(parts.values()))
    by_start, by_parameters, by_normals, by_burns = responses
    combinations = (
        combined @ response for response in (by_start, by_parameters, by_normals, by_burns[:, None])
    )
    return Story(tuple(parts), *combinations)


def _responses(
    estimator: Filter, probes: Probes, unflown: np.ndarray, combined: np.ndarray
) -> tuple[Array, ...]:
    """The derivatives that a `Story` holds, for some `combined` probes.

    Those that are `unflown` leave out what the sample's own flight already has.
    """
    unknowns, response = estimator.geometry.unknowns, respond(estimator, probes)
    parameters = unknowns.of_part("parameters")
    is_own = np.zeros(unknowns.size, bool)
    is_own[parameters] = True
    is_own[:6] = estimator.navigation is None or estimator.navigation.initial is None
    is_flown = is_own | (np.arange(unknowns.size) < 6)

    columns = combined @ (
        (response.by_start @ estimator.prior) * ~np.where(unflown[:, None], is_flown, is_own)
    )
    noise = combined @ (response.of_tracking.sum(axis=0) + response.of_acceleration) @ combined.T
    of_flown = combined * ~unflown
    by_start = of_flown @ response.by_start * is_own
    return (
        by_start[:, :6],
        by_start[:, parameters],
        cholesky(noise + columns @ columns.T),
        of_flown @ response.by_burns,
    )


def _kicks(outline: Outline, backwards: Array, displacements: list[np.ndarray]) -> dict[Key, Array]:
    """The random displacements, mapped back to the start of each arc and from each target to its burns.

    `displacements` are at the end of each arc, and `backwards` holds the inverse of each arc's Φ.
    """
    parts = {
        ("kick", node): backwards[node] @ displacement for node, displacement in enumerate(displacements)
    }
    for node, target in zip(outline.burns, outline.targets, strict=True):
        onward = jnp.zeros_like(parts["kick", 0])
        for later in range(target, node, -1):
            onward = parts["kick", later] + backwards[later] @ onward
        parts["onward", node] = onward
    return parts
