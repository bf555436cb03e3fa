"""The tables say which samples they are of, when that is not all of them."""

import pytest

from gltgjax.report.flight_tables import ORBIT
from gltgjax.report.outline import Topic
from gltgjax.report.page import page
from gltgjax.results.dispersion import Populations
from tests.report import results

SOUND = "Sampled figures are of the 997 samples that did not fail."
REACHED = "A sampled ellipse is of every sample that reached its B-plane, failed or not: "


def stating(result, failed=3):
    """The result with 1,000 samples, and the keys that say which of them each statistic is of."""
    sampled = result.summary.setdefault("monte_carlo", dict(result.summary["linear"], seed=0))
    sampled |= {"samples": 1000, "failed": failed, "failures": {"impact": failed} if failed else {}}
    sampled["populations"] = Populations().to_json()
    for goal in sampled.get("goals", {}).values():
        goal["samples"] = 1000 - failed
    for count, own in zip((1000, 999), sampled.get("maneuvers", [sampled]), strict=False):
        own.get("b_plane", {})["samples"] = count
    return result


def with_orbit():
    """The flyby with a dispersion of its orbit, in which only 990 samples have a period."""
    result = results.flyby()
    for method in ("linear", "monte_carlo"):
        orbit = {key: {"mean": 1.0, "sigma": 0.1, "samples": 997} for key in ORBIT}
        orbit["period_s"]["samples"] = 990
        result.summary[method]["targets"] = [{"name": "target", "orbit": orbit}]
    return result


def notes(result, topic):
    return " ".join(
        block for block in results.outline_of(result.summary).sections[topic] if isinstance(block, str)
    )


def executed(result):
    table = results.outline_of(result.summary).sections[Topic.BUDGET][0]
    return table.rows[0][table.header.index("Executed")]


@pytest.mark.parametrize(
    ("kind", "topic", "note"),
    [
        (results.flyby, Topic.BUDGET, "delta-v 99 is of all 1,000 samples, with failures ranked highest."),
        (results.flyby, Topic.BUDGET, "The other sampled figures are of the 997 that did not fail."),
        (results.flyby, Topic.GOALS, SOUND),
        (results.flyby, Topic.B_PLANE, REACHED + "1,000 (After Correction); 999 (After Trim)."),
        (results.coast, Topic.END, SOUND),
        (results.launch, Topic.B_PLANE, REACHED + "1,000 (At arrival). " + SOUND),
        (with_orbit, Topic.ORBITS, SOUND),
    ],
)
def test_a_table_names_its_samples_only_if_some_failed(kind, topic, note):
    assert note in notes(stating(kind()), topic)
    assert "fail" not in notes(stating(kind(), failed=0), topic)


def test_the_terminal_and_the_page_both_say_it():
    result = stating(results.flyby())
    assert SOUND in results.as_text(result.summary)
    assert SOUND in page(result)


def test_a_figure_that_some_samples_lack_is_named():
    assert notes(stating(with_orbit()), Topic.ORBITS).endswith(f"figure: {ORBIT['period_s']} is of 990.")
    result = stating(results.flyby(), failed=0)
    result.summary["monte_carlo"]["goals"]["b_dot_r_km"]["samples"] = 5
    assert notes(result, Topic.GOALS) == "Not every sample has every figure: B·R (km) is of 5."


@pytest.mark.parametrize(("failed", "share"), [(0, "99.0 %"), (10, "100.0 %"), (1000, "n/a")])
def test_executed_is_a_share_of_the_samples_that_did_not_fail(failed, share):
    assert executed(stating(results.flyby(), failed)) == share


def test_a_summary_that_states_no_populations_is_reported_as_it_was_counted():
    result = results.flyby()
    assert result.summary["monte_carlo"]["failed"] == 3
    assert executed(result) == "99.0 %"
    for topic in (Topic.BUDGET, Topic.GOALS, Topic.B_PLANE):
        assert "fail" not in notes(result, topic)
