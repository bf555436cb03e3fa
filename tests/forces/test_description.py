"""Forces state their own numbers, however they are summed and wrapped."""

import jax
import jax.numpy as jnp
import numpy as np

import gltgjax as gj
from gltgjax.forces.description import description_of, parameters_of

EPHEMERIS = gj.Ephemeris.load(["Earth", "Moon", "Sun"], 0.0, 1e5, center="Earth")
EARTH, MOON = gj.ZonalGravity(398600.0, 6378.0, [1e-3]), gj.ZonalGravity(4900.0, 1738.0, [2e-4])
DRAG = gj.Drag(mass=100.0, area=2.0, cd=2.2)
FORCE = gj.CenterSwitch(
    gj.AboutBody(EARTH + DRAG, EPHEMERIS, "Earth")
    + gj.AboutBody(MOON, EPHEMERIS, "Moon")
    + gj.ThirdBodies(EPHEMERIS, ["Sun"]),
    [(5e4, "Moon")],
)


class Leak(gj.Force):
    size_km_s2: jax.Array
    direction: jax.Array

    def acceleration(self, t, x):
        return self.size_km_s2 * self.direction


def test_each_field_is_listed_under_its_own_body():
    described = description_of(FORCE, "Earth")
    masses = {body["body"]: body["mu_km3_s2"] for body in described["gravity"]}
    assert masses == {"Earth": 398600.0, "Moon": 4900.0, "Sun": gj.body("Sun").mu}
    assert (described["drag"]["area_m2"], described["drag"]["cd"]) == (2.0, 2.2)


def test_a_force_that_says_nothing_is_listed_by_its_class_and_its_scalars():
    described = description_of(EARTH + Leak(np.array(1e-9), jnp.ones(3)), "Earth")
    assert described["other"] == [{"name": "Leak", "size_km_s2": 1e-9}]


def test_the_parameters_are_the_fields_themselves_and_the_first_of_a_name_is_kept():
    parameters = parameters_of(FORCE)
    assert parameters.keys() == {"j2", "cd"}
    assert parameters["j2"].value is EARTH.j and parameters["cd"].value is DRAG.cd
