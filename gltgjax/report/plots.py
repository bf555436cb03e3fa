"""The report's plots, for your own figures.

Each takes a result of `run` or `read_result` and optional matplotlib axes `ax`, and returns the axes.
Without `ax` it opens a pyplot figure. None changes the backend or `rcParams`. A plot that the result
has no data for raises `ValueError`.
"""

from gltgjax.report.dispersion_plots import b_plane, delta_v, dispersion, error_sources
from gltgjax.report.flight_plots import convergence, height, predicted_miss, steering, trajectory
from gltgjax.report.spacecraft import draw_spacecraft
from gltgjax.report.thrust_plots import thrust, thrust_direction

__all__ = [
    "b_plane",
    "convergence",
    "delta_v",
    "dispersion",
    "draw_spacecraft",
    "error_sources",
    "height",
    "predicted_miss",
    "steering",
    "thrust",
    "thrust_direction",
    "trajectory",
]
