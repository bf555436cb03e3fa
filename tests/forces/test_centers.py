"""One identity for each body, barycentres as centres, and one evaluation of a shared ephemeris."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from gltgjax.environment.bodies import BODIES, EMB, SSB, identify
from gltgjax.formats.ccsds.centers import center_from_ccsds, center_to_ccsds

T0, DAY = 8e8, 86400.0
X = jnp.array([7000.0, 0, 0, 0, 7.5, 0])
BALL = {"mass": 10.0, "area": 1.0, "cr": 1.0}


def load(bodies, start=T0, **options):
    return gj.Ephemeris.load(bodies, start, T0 + DAY, **options)


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("Earth", [399, "399", np.int32(399), " earth ", "EARTH"]),
        ("Moon", [301, "LUNA"]),
        ("Venus", [2, 299, "VENUS BARYCENTER"]),
        ("Mars", [4, "mars_barycentre"]),
        (SSB, [0, "ssb", "SOLAR SYSTEM BARYCENTER"]),
        (EMB, [3, "EMB", "EARTH-MOON BARYCENTER", "Earth Barycenter"]),
        (-82, [-82, "-82"]),
    ],
)
def test_every_spelling_has_one_identity(name, spellings):
    assert {identify(each) for each in [name, *spellings]} == {name}
    assert {center_from_ccsds(center_to_ccsds(each)) for each in spellings} == {str(name)}


def test_what_has_no_identity_or_no_constants_is_named():
    with pytest.raises(ValueError, match="did you mean 'Earth'"):
        identify("Erth")
    with pytest.raises(ValueError, match="NAIF id 499 has no known mass"):
        gj.body(499)
    with pytest.raises(ValueError, match="Earth-Moon Barycenter has no known mass"):
        gj.ThirdBodies(load([3]), [3])
    with pytest.raises(ValueError, match="no known radius"):
        gj.CannonballPressure(load([10, 3]), shadows=[3], **BALL)


def test_ids_and_names_give_the_same_forces():
    def model(sun, earth, moon):
        ephemeris = load([sun, moon, earth, "Earth"], center=earth)
        assert ephemeris.bodies == ("Sun", "Moon", "Earth")
        craft = gj.Spacecraft([gj.Plate(area=1.0, normal=(1, 0, 0))], attitude=gj.Attitude.nadir(moon))
        drag = gj.Drag(mass=1.0, area=1.0, cd=2.0, atmosphere=gj.Atmosphere(body=earth))
        force = gj.ThirdBodies(ephemeris, [sun, earth, moon]) + gj.AboutBody(drag, ephemeris, earth)
        return gj.Legs(force + gj.PlatePressure(ephemeris, craft, mass=1.0, shadows=earth), [(T0, moon)])

    assert eqx.tree_equal(model(10, 399, 301), model("Sun", "Earth", "Moon"))
    assert_allclose(gj.ThirdBodies(load([399]), {399: 4e5})(T0, X), [-4e5 / 7000**2, 0, 0])


@pytest.mark.parametrize("bodies", [["Earth", 399], {"Earth": 1.0, "EMB": 1.0}, {"SSB": 1.0, "Sun": 1.0}])
def test_no_mass_is_counted_twice(bodies):
    with pytest.raises(ValueError, match="each only once"):
        gj.ThirdBodies(load([0, 3, 10]), bodies)


def test_about_the_solar_systems_barycentre_there_is_no_indirect_term():
    ephemeris, sun = load(["Sun"], center=0), BODIES["Sun"]
    x = ephemeris.state("Sun", T0) + np.array([1.496e8, 0, 0, 0, 29.78, 0])
    zonal = gj.AboutBody(gj.ZonalGravity(sun.mu, sun.radius), ephemeris, "Sun")
    for force in (gj.ThirdBodies(ephemeris, ["Sun"]), zonal):
        assert_allclose(force(T0, x), [-sun.mu / 1.496e8**2, 0, 0], rtol=1e-14, atol=1e-22)


def test_the_earth_moon_barycentre_moves_as_the_mean_of_its_members():
    ephemeris, names = load(["Sun", "Moon", "EMB"]), ["Earth", "Moon"]
    shares = np.array([BODIES[name].mu for name in names]) / sum(BODIES[name].mu for name in names)

    def felt(center, zonal):
        about, sun = ephemeris.about(center), gj.ZonalGravity(BODIES["Sun"].mu, 1.0)
        solar = gj.AboutBody(sun, about, "Sun") if zonal else gj.ThirdBodies(about, ["Sun"])
        return (gj.ThirdBodies(about, names) + solar)(T0, 100 * X + about.state("Earth", T0))

    for zonal in (False, True):
        assert_allclose(
            felt("EMB", zonal), shares @ np.array([felt(n, zonal) for n in names]), rtol=0, atol=1e-19
        )


def test_a_flight_through_barycentres_is_the_flight_about_the_earth():
    """What is left, in km, is DE440's relativity and asteroids, which accelerate each centre differently."""
    ephemeris, earth = load([*BODIES, "EMB", "SSB"]), BODIES["Earth"]
    force = (
        gj.AboutBody(gj.ZonalGravity(earth.mu, earth.radius, [1.08e-3]), ephemeris, "Earth")
        + gj.ThirdBodies(ephemeris, [name for name in BODIES if name != "Earth"])
        + gj.CannonballPressure(ephemeris, **BALL)
    )
    x0, times = np.array([4e4, 0, 0, 0, 4.0, 1.0]), T0 + np.array([1e4, 2e4, 3e4])

    def end(*centers):
        return gj.propagate(gj.Legs(force, list(zip(times, centers, strict=True))), x0, T0, T0 + 4e4).state

    assert_allclose(end("EMB", 3, "Earth"), end(399, 399, 399), rtol=0, atol=1e-5)
    assert_allclose(end("SSB", "EMB", "Earth"), end(399, 399, 399), rtol=0, atol=1e-4)


def test_the_default_shadows_about_a_barycentre():
    def shadows(center):
        return gj.CannonballPressure(load(["Sun", "Earth", "Moon"], center=center), **BALL).light.bodies

    assert (shadows("EMB"), shadows("SSB"), shadows(10), shadows(301)) == (
        ("Earth", "Moon"),
        (),
        (),
        ("Moon",),
    )


class TestSharedEphemeris:
    ephemeris = load(["Sun", "Moon"])
    other = load(["Sun", "Moon"], start=T0 - 99 * DAY)

    @staticmethod
    def model(first, second):
        return gj.ThirdBodies(first, ["Sun", "Moon"]) + gj.CannonballPressure(second, shadows=(), **BALL)

    @staticmethod
    def tables_read(function, force):
        program = jax.jit(function).lower(force, T0).compile().as_text()
        return sum(
            " gather(" in line and "16,3]" in line.split(" gather(")[0] for line in program.splitlines()
        )

    def test_it_is_evaluated_once_under_jit(self):
        def pushed(force, t):
            return (force + gj.Thrust(1.0, 300.0, 0.0, 0.0, mass=100.0, t0=T0))(t, X)

        for function in (lambda force, t: force(t, X), pushed):
            assert self.tables_read(function, self.model(self.ephemeris, self.ephemeris)) == 1
            assert self.tables_read(function, self.model(self.ephemeris, self.other)) == 2

    def test_each_term_keeps_its_own_centre_and_tables(self):
        for second in (self.ephemeris.about("Moon"), load(["Moon", "Sun"])):
            force = self.model(self.ephemeris, second)
            together = jax.jit(lambda force: force(T0, X))(force)
            assert_allclose(together, force[0](T0, X) + force[1](T0, X), rtol=0, atol=1e-20)

    def test_a_term_may_be_replaced_but_never_silently_reads_another_ephemeris(self):
        force, evaluate = self.model(self.ephemeris, self.ephemeris), jax.jit(lambda force: force(T0, X))
        same = eqx.tree_at(lambda f: f[1], force, self.model(self.other, load(["Sun", "Moon"]))[1])
        changed = eqx.tree_at(lambda f: f[1].light.ephemeris, force, self.other)
        assert_array_equal(evaluate(same), evaluate(force))
        assert np.isnan(evaluate(changed)).all()


def test_a_radius_belongs_to_its_body_in_any_spelling():
    ephemeris = load(["Sun", "Moon"])
    force = gj.ThirdBodies(ephemeris, ["Sun", 301], radii={"moon": 2000.0, "Pluto": 1000.0})
    assert_array_equal(force.radius, [BODIES["Sun"].radius, 2000.0])
    with pytest.raises(ValueError, match="unknown body 'Mooon'"):
        gj.ThirdBodies(ephemeris, ["Moon"], radii={"Mooon": 2000.0})


def test_a_bare_name_is_not_read_letter_by_letter():
    with pytest.raises(TypeError, match="must be a list"):
        gj.Ephemeris.load("301", 0.0, 1.0)
    with pytest.raises(TypeError, match="must be a list"):
        gj.ThirdBodies(load(["Sun", "Moon"]), "Moon")


def test_a_subclass_keeps_its_own_acceleration_when_the_stm_is_flown():
    class Halved(gj.ThirdBodies):
        def acceleration(self, scene, x):
            return super().acceleration(scene, x) / 2

    force = Halved(load(["Moon"]), ["Earth"])
    found, partials = jax.jit(lambda force: force.acceleration_and_partials(force.scene(T0, 0.0), X))(force)
    assert_allclose(found, [-BODIES["Earth"].mu / 2 / 7000**2, 0, 0])
    assert_allclose(partials[0, 0], BODIES["Earth"].mu / 7000**3)
