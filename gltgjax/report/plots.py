"""The report's plots, for your own figures.

Each function but `draw_spacecraft` takes a `Result`. All take optional matplotlib axes `ax`, and return the
axes. Without `ax` they open a pyplot figure. Legends go under the axes. None changes the backend or
`rcParams`.

Many also take a `Plan`, a `ThrustPlan`, `Samples` or a `Linear`. These do not hold what they came from,
so most plots need that as `of`: `trajectory(plan, of=problem)`, `b_plane(samples, of=campaign)`. Their
burns are named "burn 1", "burn 2" and so on, and their targets "target 1".
"""

from gltgjax.report.budget_plots import delta_v, error_sources
from gltgjax.report.dispersion_plots import b_plane, dispersion
from gltgjax.report.flight_plots import height, trajectory
from gltgjax.report.keeping_plots import distance
from gltgjax.report.navigation_plots import knowledge, passes
from gltgjax.report.rotating_plots import rotating
from gltgjax.report.spacecraft import draw_spacecraft
from gltgjax.report.targeting_plots import convergence, predicted_miss, steering
from gltgjax.report.thrust_plots import thrust, thrust_direction

__all__ = [
    "b_plane",
    "convergence",
    "delta_v",
    "dispersion",
    "distance",
    "draw_spacecraft",
    "error_sources",
    "height",
    "knowledge",
    "passes",
    "predicted_miss",
    "rotating",
    "steering",
    "thrust",
    "thrust_direction",
    "trajectory",
]
