"""Tours are drawn and tabled so that each encounter can be told from the others."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from gltgjax.report import plots
from gltgjax.report.figures import figures
from gltgjax.report.outline import Reported
from gltgjax.results.details import Details, PlottedArc
from gltgjax.results.nominal import FlybyGeometry, PlannedBurn, TargetResult
from tests.report import results

DAY = 86400
FLYBYS = {"Venus 1": ("Venus", 100), "Venus 2": ("Venus", 300), "Arrival": ("Jupiter", 1000)}
BURNS = {"TCM-1": 20, "TCM-2": 120, "TCM-3": 200, "TCM-4": 320, "Approach": 900}


def tour():
    """A spiral that stays near the Sun for 400 days. Each body is 10,000 km off on the day of its flyby."""
    days = np.arange(1001.0)
    radius, angle = np.interp(days, [0, 400, 1000], [1e8, 1.5e8, 8e8]), np.sqrt(days / 10)
    path = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    tracks, targets = {}, []
    for body in ("Venus", "Jupiter"):
        met = np.array([day for name, day in FLYBYS.values() if name == body])
        away = np.abs(days[:, None] - met).min(axis=1)
        tracks[body] = path + np.column_stack([2e4 * away, np.full_like(away, 1e4), 0 * away])
    for number, (name, (body, day)) in enumerate(FLYBYS.items(), 1):
        lengths = {"periapsis_radius_km": 1e4, "impact_radius_km": 9000, "body_radius_km": 6000}
        flyby = FlybyGeometry(b_dot_t_km=12000, b_dot_r_km=-500, v_inf_km_s=number, **lengths)
        state = results.point(day * DAY, body, [0, -1e4, 0], [9, 0, 0])
        state = state.replace(epoch_utc=f"203{number}-01-02T03:04:05")
        unsolved = TargetResult(name=name, after=number, body=body, goals=[], rows=[])
        targets.append(unsolved.replace(state=state, flyby=flyby))
    burns = [
        PlannedBurn(name=name, at_s=day * DAY, epoch_utc=None, dv_km_s=[1e-3, 0, 0], magnitude_km_s=1e-3)
        for name, day in BURNS.items()
    ]
    arc = PlottedArc(center="Sun", radius_km=7e5, elapsed_s=days * DAY, position_km=path, bodies_km=tracks)
    start = results.point(0, "Sun", path[0], [0, 30, 0])
    return results.result(
        Details(trajectory=[arc]), start=start, end=targets[-1].state, maneuvers=burns, targets=targets
    )


@pytest.fixture(scope="module")
def panels():
    """The report's plots by their titles."""
    drawn = {}

    def keep(figure, *_, **__):
        figure.draw_without_rendering()
        drawn.update({ax.get_title(): ax for ax in figure.axes})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", keep)
        figures(Reported.of(tour()))
    return drawn


def names(ax):
    return {text.get_text() for text in ax.texts}


def test_a_crowd_near_the_centre_is_named_in_a_view_of_its_own(panels):
    assert names(panels["About the Sun, in the ecliptic"]) == {"Jupiter", "Approach"}
    inner = panels["Near the Sun, in the ecliptic"]
    assert names(inner) == {"Sun", "Venus 1", "Venus 2", "TCM-1", "TCM-2", "TCM-3", "TCM-4"}
    boxes = [Text.get_window_extent(text) for text in inner.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_plot_that_stands_alone_keeps_every_name():
    assert names(plots.trajectory(tour(), Figure().add_subplot())) >= {*BURNS, "Venus 1", "Jupiter"}


def test_two_flybys_of_one_body_are_told_apart(panels):
    assert names(panels["About Venus"]) == {"2031-01-02", "2032-01-02"}
    assert {"At Venus 1", "At Venus 2", "At Jupiter"} <= set(panels)


def test_several_flybys_share_a_table():
    text = " ".join(results.as_text(tour().summary).split())
    assert "Venus 1 1.0000 12,000.0 -500.0 9,000.0 Venus 2 2.0000" in text
