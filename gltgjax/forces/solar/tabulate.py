"""Building a `ShadeTable` from the exact shadows, and measuring its error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.forces.solar import reflectance
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.shade_table import ShadeTable, grid
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.solar.triad import triad

_TRIALS = 2000
_GRAZING = 1e-6


def tabulate_shadows(spacecraft: Spacecraft, step_deg: float = 2.0) -> Spacecraft:
    """Replace exact self-shadowing by a smooth and far quicker table over the Sun's direction.

    This runs on the host, not under `jit`.

    Args:
        spacecraft: The `Spacecraft`.
        step_deg: The table's spacing, from 0.5 to 30.

    Returns:
        The spacecraft with the table. Its `table.error` and `table.rms_error` are the largest and the rms
        error of the force over 2,000 directions, as shares of the mean force.

    Raises:
        ValueError: A plate has a history, or the step is out of range.
    """
    from scipy.spatial import KDTree

    layout = spacecraft.layout
    if not 0.5 <= step_deg <= 30:
        raise ValueError(f"the table's step must be from 0.5 to 30 degrees, not {step_deg}")
    if layout.turned:
        raise ValueError(
            f"plate {spacecraft.names[layout.turned[0]]!r} has a history, so the shape depends on more "
            "than the Sun's direction and cannot be tabulated; use exact self-shadowing"
        )
    if not layout.receivers:
        return spacecraft
    exact = _with_table(spacecraft, None)
    # A one-axis panel flips over as the Sun crosses its axis, so the grid's pole goes there.
    driven = next((group.owner for group in layout.groups if group.drive != "fixed"), 0)
    axes = np.array(triad(exact.axis[driven], jnp.zeros(3)))
    nodes = grid(axes, round(180 / step_deg))
    trials = np.random.default_rng(0).normal(size=(_TRIALS, 3))
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    directions = nodes.reshape(-1, 3)
    shares, cosines, forces = map(np.array, _survey(exact, np.concatenate([directions, trials])))

    # Where a plate faces away, the nearest lit direction gives its share, so that the spline sees no jump.
    shares = shares[:-_TRIALS]
    for plate_shares, facing in zip(shares.T, cosines[:-_TRIALS].T > _GRAZING, strict=True):
        if not facing.any():
            plate_shares[:] = 1.0
        elif plate_shares.min() < 1 and not facing.all():
            tree = KDTree(directions[facing], compact_nodes=False)
            plate_shares[~facing] = plate_shares[facing][tree.query(directions[~facing], eps=0.1)[1]]
    table = ShadeTable(as_float(axes), as_float(shares.reshape(*nodes.shape[:2], -1)), *as_float([0.0, 0.0]))

    wanted = forces[-_TRIALS:]
    misses = np.linalg.norm(_survey(_with_table(exact, table), trials)[2] - wanted, axis=1)
    misses /= np.linalg.norm(wanted, axis=1).mean() or 1.0
    errors = as_float([misses.max(), np.sqrt(np.mean(misses**2))])
    return _with_table(exact, ShadeTable(table.axes, table.values, *errors))


def _with_table(craft: Spacecraft, table: ShadeTable | None) -> Spacecraft:
    return eqx.tree_at(lambda craft: craft.table, craft, table, is_leaf=lambda node: node is None)


@eqx.filter_jit
def _survey(craft: Spacecraft, directions: ArrayLike) -> tuple[Array, Array, Array]:
    """The lit shares, the cosines and the reflectance vector for each direction of the Sun."""

    def one(sunward: Array) -> tuple[Array, Array, Array]:
        pose = Pose(craft, as_float(0.0), jnp.eye(3), sunward)
        shares = pose.lit_shares()
        return shares, pose.cosines(sunward), reflectance.total(pose, shares)

    return jax.lax.map(one, directions)
