import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.text import Text

from gltgjax import plots
from gltgjax.report import labels
from gltgjax.report.figures import figures
from gltgjax.report.outline import Reported
from tests.report import results


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label)).get_xydata()


def test_a_tilted_circle_and_its_final_orbit_are_seen_face_on_and_anticlockwise(ax):
    assert plots.trajectory(results.guided(), ax) is ax
    path, onward = ax.lines[0].get_xydata(), line(ax, "final")
    assert np.linalg.norm([*path, *onward], axis=1) == pytest.approx(7)
    assert (np.diff(np.unwrap(np.arctan2(*path.T[::-1]))) > 0).all()
    assert onward[0] == pytest.approx(path[-1])


def test_a_flyby_is_seen_close_up_from_its_body(ax):
    plots.trajectory(results.flyby(), ax, center="moon")
    assert np.linalg.norm(line(ax, "end")) == pytest.approx(8)
    assert ax.patches[0].radius == pytest.approx(1.7374)
    assert np.ptp(ax.get_xlim()) < 150


def test_the_height_is_over_the_radius(ax):
    assert plots.height(results.coast(), ax).lines[0].get_ydata() == pytest.approx(622)


def test_the_b_plane_has_r_down_and_the_impact_disc_to_scale(ax):
    plots.b_plane(results.flyby(), ax)
    assert ax.yaxis_inverted()
    assert ax.get_aspect() == 1
    assert (ax.patches[0].width, ax.patches[0].height) == pytest.approx((2 * 5.154, 2 * 5.154))
    assert line(ax, "aim").tolist() == [[-12, 5]]


@pytest.mark.parametrize("after", ["Trim", 1, -1])
def test_the_zoom_has_that_burns_samples_and_an_ellipse_turned_from_t_towards_r(ax, after):
    plots.b_plane(results.flyby(), ax, after=after)
    assert ax.lines[0].get_xydata().tolist() == [[-1, 2], [1, -3]]
    assert line(ax, "linear")[0] == pytest.approx([6 * np.sqrt(3) / 2, 6 / 2])


def test_an_ellipse_too_thin_to_see_is_drawn_along_its_own_axes(ax):
    result = results.flyby()
    for method in ("linear", "monte_carlo"):
        result.summary[method]["maneuvers"][1]["b_plane"] = results.plane(2000, 4).to_json()
    result.details["b_plane_km"][1] = [[-12000 + 500 * np.sqrt(3), 5000 + 500]]
    plots.b_plane(result, ax, after="Trim")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("along 30.0° from T (1,000 km)", "across, stretched (km)")
    assert line(ax, "linear").max(axis=0) == pytest.approx([6, 12])
    assert ax.lines[0].get_xydata()[0] == pytest.approx([1, 0], abs=1e-9)
    assert np.ptp(ax.get_ylim()) == pytest.approx(24, rel=0.2)


def test_an_ellipse_far_larger_than_the_body_is_left_to_its_close_up(ax):
    result = results.flyby()
    assert "Uncorrected, 3σ" in plots.b_plane(result, ax).get_legend_handles_labels()[1]
    result.summary["linear"]["uncorrected_b_plane"] = results.plane(4e5, 900).to_json()
    ax.clear()
    assert "Uncorrected, 3σ" not in plots.b_plane(result, ax).get_legend_handles_labels()[1]


def test_the_dispersion_is_in_the_axes_of_the_end(ax):
    plots.dispersion(results.coast(), ax, plane="tn")
    assert ax.lines[0].get_xydata().tolist() == [[2, 3]]
    assert line(ax, "linear").max(axis=0) == pytest.approx([9, 3])


def test_the_histogram_marks_delta_v_99_in_metres_a_second(ax):
    plots.delta_v(results.flyby(), ax)
    assert line(ax, "99 %")[:, 0] == pytest.approx(10.1)
    assert ax.patches[0].get_data().edges == pytest.approx([0, 4, 8, 12])


def test_the_largest_source_comes_first(ax):
    plots.error_sources(results.launch(), ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([110, -10])
    assert ax.get_yticklabels()[0].get_text() == "speed"


def test_steering_does_not_jump_at_half_a_turn(ax):
    assert line(plots.steering(results.guided(), ax), "right")[:, 1] == pytest.approx([0, 2, 3])


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"draw_spacecraft"}))
def test_a_plot_without_data_says_what_it_needs_and_draws_nothing(name, ax):
    with pytest.raises(ValueError, match=r"this result has no .* that needs"):
        getattr(plots, name)(results.failure(), ax)
    assert not ax.has_data()


@pytest.mark.parametrize(
    ("plot", "option", "message"),
    [
        (plots.delta_v, {"burn": 2}, "no burn 2"),
        (plots.b_plane, {"after": "TCM"}, "'Correction', 'Trim'"),
        (plots.b_plane, {"after": "Trim", "target": "Mars"}, "no B-plane dispersion of 'Mars'"),
        (plots.trajectory, {"center": "Mars"}, "'Earth', 'Moon'"),
        (plots.dispersion, {"plane": "rr"}, "two of the letters"),
    ],
)
def test_a_bad_option_is_refused_with_the_choices(plot, option, message, ax):
    with pytest.raises(ValueError, match=message):
        plot(results.flyby(), ax, **option)


def assert_legends_are_clear(figure):
    """Each lies within the figure, and off every plot area, label and other legend."""
    figure.draw_without_rendering()
    boxes = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    taken = [part.get_tightbbox() for ax in figure.axes for part in (ax.patch, ax.xaxis, ax.yaxis, ax.title)]
    taken = [box for box in taken if box and np.isfinite(box.width)]
    assert boxes
    for k, box in enumerate(boxes):
        assert all(figure.bbox.contains(*corner) for corner in box.get_points())
        assert not box.count_overlaps([*taken, *boxes[:k]])


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_legends_cover_nothing_in_a_users_figure(layout):
    figure = Figure(figsize=(9, 5), layout=layout)
    left, right = figure.subplots(1, 2)
    plots.b_plane(results.flyby("A burn with a very long name indeed"), left)
    plots.delta_v(results.flyby(), right)
    assert_legends_are_clear(figure)


@pytest.mark.parametrize("kind", [results.flyby, results.coast, results.guided])
def test_legends_cover_nothing_in_a_report(kind, monkeypatch):
    checked = []

    def check(figure, *_, **__):  # in place of saving, while the report's style is in force
        assert_legends_are_clear(figure)
        checked.append(figure)

    monkeypatch.setattr(Figure, "savefig", check)
    assert len(figures(Reported.of(kind()))) == len(checked) > 0


def test_the_names_of_burns_that_are_close_together_stay_apart(ax):
    result = results.flyby()
    result.summary["maneuvers"][1]["at_s"] = 90000
    plots.trajectory(result, ax).figure.draw_without_rendering()
    boxes = {text.get_text(): text.get_window_extent() for text in ax.texts}
    assert not boxes["Correction"].overlaps(boxes["Trim"])


def test_a_name_moves_off_a_crowd_of_lines_and_off_a_body(ax):
    ax.add_patch(Circle((0, -0.2), 0.18))
    for y in np.linspace(-0.1, 0.1, 9):
        ax.plot([-1, 1], [y, y])
    ax.set(xlim=(-1, 1), ylim=(-1, 1), aspect="equal")
    labels.write(ax, [labels.Label("Burn", np.zeros(2), "black")])
    ax.figure.draw_without_rendering()
    (name,) = ax.texts
    assert name.arrow_patch and Text.get_window_extent(name).transformed(ax.transData.inverted()).y0 > 0.1


def test_the_final_orbit_stops_at_the_surface(ax):
    result = results.guided()
    result.summary["end"]["velocity_km_s"][0] *= 0.9
    heights = np.linalg.norm(line(plots.trajectory(result, ax), "final"), axis=1) - 6.378
    assert (np.diff(heights) < 0).all() and 0 <= heights[-1] < 0.02


@pytest.mark.parametrize(("climb", "drawn"), [(-0.5, False), (0.5, True)])
def test_an_entry_has_no_final_orbit(climb, drawn, ax):
    result = results.guided()
    end = result.summary["end"]
    end["velocity_km_s"] = np.add(end["velocity_km_s"], climb * np.array(end["position_km"]) / 7000)
    result.summary["targets"][0]["rows"] = [results.row("altitude", "km", 622).to_json()]
    assert ("final orbit" in plots.trajectory(result, ax).get_legend_handles_labels()[1]) == drawn


def test_a_body_is_drawn_where_it_is_met(ax):
    result = results.flyby()
    result.details["trajectory"][0]["bodies_km"]["Moon"] = np.outer(results.TIMES, [1, 0, 0]).tolist()
    result.summary["targets"][0]["state"]["at_s"] = 200_000
    assert np.linalg.norm(plots.trajectory(result, ax).patches[1].center) == pytest.approx(200)
