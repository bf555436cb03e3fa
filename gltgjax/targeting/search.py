"""`least_dv`: the cheapest burns, without a guess."""

from jaxtyping import ArrayLike

from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.loop import solve
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem


def least_dv(problem: Problem, *, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns of least total delta-v that the local loop finds from no burns at all."""
    return solve(problem, tol=tol)
