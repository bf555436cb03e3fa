"""Objects show their numbers, units and status, whatever JAX has done to them."""

from xml.etree import ElementTree

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays, scalar_dtypes

import gltgjax as gj
from gltgjax.core.display import displayed

MU = 398600.0


@displayed({"status": "", "dv": "km/s", "note": "", "total": "km/s"})
class Answer(eqx.Module):
    status: jax.Array
    dv: jax.Array
    note: str | None = eqx.field(static=True, default=None)

    def total(self):
        TOTALS.append(self)
        return np.abs(self.dv).sum()


TOTALS = []
ANSWER = Answer(np.array(0), np.array([[1.5, -2.0], [1234567.8, np.e]]))


def test_numbers_come_with_their_names_and_units():
    assert repr(eqx.tree_at(lambda answer: answer.dv, ANSWER, ANSWER.dv[0])).splitlines() == [
        "Answer",
        "  status   ok",
        "  dv       [1.5  -2] km/s",
        "  total()  3.5 km/s",
    ]
    assert "[    1.5       -2] km/s\n           [1234568  2.71828]" in repr(ANSWER)


def test_a_failure_is_named_with_its_advice():
    assert f"impact: {gj.Status.IMPACT.advice}" in repr(Answer(np.array(gj.Status.IMPACT), np.zeros(1)))


def test_a_notebook_gets_a_table_of_the_same_rows_with_its_text_escaped():
    table = ElementTree.fromstring(Answer(np.array(0), np.ones(2), "<b> & c")._repr_html_())
    assert [[cell.text for cell in row] for row in table.iter("tr")] == [
        ["status", "ok", None],
        ["dv", "[1  1]", "km/s"],
        ["note", "<b> & c", None],
        ["total()", "2", "km/s"],
    ]


def test_a_batch_counts_its_statuses_and_computes_nothing():
    TOTALS.clear()
    speeds = np.append(np.arange(99.0), np.nan)
    shown = repr(Answer(np.where(speeds < 97, gj.Status.OK, gj.Status.IMPACT), speeds))
    assert "97 ok, 3 impact" in shown and "of shape (100,), 1 not finite, from 0 to 98 km/s" in shown
    assert not TOTALS


def test_under_a_trace_it_shows_shapes_and_adds_nothing_to_the_program():
    TOTALS.clear()
    shown = []
    assert not jax.make_jaxpr(lambda answer: shown.append(repr(answer)))(ANSWER).eqns
    assert "traced, of shape (2, 2) km/s" in shown[0] and not TOTALS


@given(arrays(scalar_dtypes(), array_shapes(min_dims=0, min_side=0, max_side=10)))
def test_any_array_in_any_field_is_shown(array):
    assert repr(Answer(array, array)).startswith("Answer\n  status")


@pytest.mark.parametrize("leaf", [None, True, "x", object(), jax.ShapeDtypeStruct((), float)])
def test_a_tree_of_other_leaves_is_shown(leaf):
    assert jax.tree.map(lambda _: leaf, ANSWER)._repr_html_().startswith("<table>")


def test_a_problem_states_its_burns_and_goals():
    radius = gj.Goal(lambda t, x: jnp.linalg.norm(x[:3]), {"max": 9000.0}, unit="km")
    target = gj.Target(MU, a=8000.0, e={"min": 0.1, "max": 0.2}, functions={"radius": radius})
    burns = [gj.Maneuver(window=(0.0, 600.0)), gj.Maneuver("apoapsis"), gj.Maneuver(9e3, cleanup=True)]
    problem = gj.Problem(gj.ZonalGravity(MU, 6378.0), [7000.0, 0, 0, 0, 7.5, 0], 0.0, burns, target)
    assert [" ".join(line.split()) for line in repr(problem).splitlines()[3:]] == [
        "force ZonalGravity",
        "burn 0 from 0 to 600 s",
        "burn 1 at apoapsis",
        "burn 2 at 9000 s, zero in the plan",
        "target 0: a 8000 km",
        "target 0: e from 0.1 to 0.2",
        "target 0: radius at most 9000 km",
    ]
