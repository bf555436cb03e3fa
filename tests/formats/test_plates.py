import contextlib
import tomllib
from importlib.resources import files

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gltgjax import Attitude, read_plates, time
from gltgjax.forces.solar.attitude import Inertial, SunPointing
from gltgjax.formats.plates.history_file import read_history
from gltgjax.formats.plates.read import files_named, plates_from

HISTORY = """Start_Epoch = '03 Feb 2025 06:30:00.129'
Coordinate_System = FixedInBody
Interpolation_Method = Linear
-500  1.0  0.0  0.0
% 50 % done
500   0.0  2.0  0.0   ignored
"""
SCRIPT = """% A bus face, an array and a dish
Create Spacecraft Sat;
GMAT Sat.Attitude = NadirPointing;
Create Plate Bus Array, Dish Spare;
GMAT Bus.Type = FixedInBody;  % it's fixed
Bus.PlateNormal = [0, 3 ...
    4]
Bus.Area = 2.5; Bus.SpecularFraction = .2; Bus.DiffuseFraction = 3e-1;
Bus.AreaCoefficient = 1.1
Bus.LitFraction = 0.9
Bus.SolveFors = {'AreaCoefficient'};
Dish.Type = 'File'
Dish.PlateNormalHistoryFile = 'data\\100% dish.txt'
Sat.AddPlates = {Bus, Array, Dish};
BeginMissionSequence;
Bus.Area = 99
"""
TOML = """cp = 1.1
attitude = { mode = "sun_pointing", sunward = [1, 0, 0] }
[[plates]]
name = "deck"
vertices_mm = [[0, 0, 0], [2000, 0, 0], [2000, 1000, 0], [0, 1000, 0]]
specular = 0.2
diffuse = 0.3
[[plates]]
name = "dish"
area_m2 = 3
history = "data/100% dish.txt"
[[panels]]
name = "wing"
axis = [0, 2, 0]
cp = 0.9
[[panels.plates]]
name = "flap"
area_m2 = 4.5
normal = [0, 0, 1]
history = { epoch = 2025-02-03T06:30:00, times_minutes = [0, 10], angles_deg = [0, 90], axis = [1, 0, 0] }
"""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plates")
    (folder / "data").mkdir()
    (folder / "data" / "100% dish.txt").write_text(HISTORY)

    def write(name, text, encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return write


def test_the_toml_form(write):
    path = write("craft.toml", TOML)
    for craft in (read_plates(path), plates_from(tomllib.loads(TOML), path.parent)):
        assert craft.names == ("deck", "dish", "flap") and craft.panel_names == ("wing",)
        np.testing.assert_allclose(craft.area, [2, 3, 4.5])
        np.testing.assert_allclose(craft.cp, [1.1, 0.9])
        assert isinstance(craft.attitude, SunPointing)
        flap = craft.histories[1]
        assert flap.epoch == time.parse_epoch("2025-02-03T06:30:00") and flap.times.tolist() == [0, 600]
        np.testing.assert_allclose(np.asarray(flap.rotations)[1, :, 2], [0, -1, 0], rtol=1e-13, atol=1e-15)
    named = {"data/100% dish.txt": path.parent / "data" / "100% dish.txt"}
    assert files_named(path) == named


def test_a_rotation_history_in_a_file_of_its_own(write):
    write("turn.toml", "epoch_tdb_s = 5\ntimes_s = [0, 9]\nquaternions = [[0, 0, 0, 1], [0, 0, 1, 1]]")
    text = '[[plates]]\nvertices_m = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]\nhistory = "turn.toml"'
    craft = read_plates(write("turning.toml", text))
    np.testing.assert_allclose(
        np.asarray(craft.histories[0].rotations)[1, :, 0], [0, 1, 0], rtol=1e-13, atol=1e-15
    )
    with pytest.raises(ValueError, match=r"plate '1': the history .*turn\.toml covers .* 6 s outside"):
        craft.check_span(5.0, 20.0)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_gmat_script_with_gmats_defaults(write, encoding, newline):
    craft = read_plates(write("mission.txt", SCRIPT.replace("\n", newline), encoding))
    assert craft.names == ("Bus", "Dish", "Array")
    assert [group.drive for group in craft.layout.groups] == ["fixed", "sun_facing"]
    found = [craft.area, craft.specular, craft.diffuse, craft.area_coefficient, craft.lit_fraction]
    np.testing.assert_allclose(np.transpose(found), [[2.5, 0.2, 0.3, 1.1, 0.9], *[[1, 1, 0, 1, 1]] * 2])
    np.testing.assert_allclose(np.asarray(craft.normal)[0], [0, 0.6, 0.8])
    # The columns are nadir, then -r × v, then the velocity, in the body: +x is down and +z is along r × v.
    np.testing.assert_allclose(
        craft.attitude.mounting, [[1, 0, 0], [0, 0, -1], [0, -1, 0]], rtol=1e-13, atol=1e-15
    )


@pytest.mark.parametrize(("kind", "vector"), [("Velocity", (1, 0, 0)), ("OrbitNormal", (0, -1, 0))])
def test_both_of_gmats_spellings_of_the_papers_frame(write, kind, vector):
    lines = [f"Sat.AttitudeConstraintType = {kind}", "Sat.AttitudeReferenceBody = Luna"]
    for axis, down, second in zip("XYZ", (0, 0, 1), vector, strict=True):
        lines += [f"Sat.BodyAlignmentVector{axis} = {down}", f"Sat.BodyConstraintVector{axis} = {second}"]
    attitude = read_plates(write("a.script", SCRIPT.replace("Begin", "\n".join([*lines, "Begin"])))).attitude
    np.testing.assert_allclose(attitude.mounting, Attitude.nadir().mounting, rtol=1e-13, atol=1e-15)
    assert attitude.body == "Moon"


def test_several_spacecraft_includes_and_other_attitudes(write):
    write("more.txt", "Create Spacecraft Other\nOther.AddPlates = {Spare}\nOther.Attitude = Spinner")
    path = write("two.script", SCRIPT.replace("Begin", "#Include 'more.txt'\nBegin"))
    with pytest.raises(ValueError, match="choose one of 'Sat, Other'"):
        read_plates(path)
    with pytest.raises(ValueError, match=r"line 3 of more\.txt: .* not 'Spinner'"):
        read_plates(path, spacecraft="Other")
    assert read_plates(path, spacecraft="Other", attitude=Attitude.inertial()).names == ("Spare",)
    assert list(files_named(path, spacecraft="Sat")) == ["more.txt", "data\\100% dish.txt"]
    assert isinstance(read_plates(write("bare.script", "Create Plate A")).attitude, Inertial)


def test_a_history_keeps_its_epoch_whole_and_skips_comments(write):
    history = read_history(write("h.txt", HISTORY))
    assert history.epoch == time.parse_epoch("2025-02-03T06:30:00.129 UTC")
    assert history.times.tolist() == [-500, 500] and not history.inertial
    ecliptic = read_history(write("h.txt", HISTORY.replace("FixedInBody", "EarthMJ2000Ec")))
    tilt = np.radians(23.43929111)
    np.testing.assert_allclose(
        np.asarray(ecliptic.rotations)[1, :, 0], [0, np.cos(tilt), np.sin(tilt)], rtol=0, atol=1e-9
    )


def test_the_shipped_examples_describe_the_same_surfaces():
    plain, shaded = (
        read_plates(files("gltgjax") / "examples" / f"{n}box-wing.plates.toml") for n in ("", "shaded-")
    )
    assert len(plain.names) == 8 and shaded.layout.receivers
    np.testing.assert_allclose(np.asarray(shaded.normal)[:8], plain.normal, rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(np.asarray(shaded.area)[:8] * ([1] * 6 + [2, 2]), plain.area, rtol=2e-3)


SAMPLES = {"bad.toml": TOML, "bad.script": SCRIPT, "bad.txt": HISTORY}
DECK = "[[0, 0, 0], [2000, 0, 0], [2000, 1000, 0], [0, 1000, 0]]"


def read(path):
    return read_history(path) if path.suffix == ".txt" else read_plates(path)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bad.toml", "[0, 0, 1]", "[0, 0, 0]", "plate 'flap' of panel 'wing': the normal is zero"),
        ("bad.toml", "= 4.5", "= -4.5", "'flap' .*area must be a positive number, not -4.5"),
        ("bad.toml", "= 4.5", "= nan", "'flap': area_m2 must be a finite number, not nan"),
        ("bad.toml", "= 4.5", '= "4.5"', "'flap': area_m2 must be a number"),
        ("bad.toml", "= 0.3", "= 0.9", r"plate 'deck': specular 0.2 \+ diffuse 0.9 is over 1"),
        ("bad.toml", "[0, 1000, 0]", "[0, 1000, 90]", "plate 'deck': the polygon is not flat"),
        (
            "bad.toml",
            DECK,
            "[[0, 0, 0], [2, 1, 0], [2, 0, 0], [0, 1, 0]]",
            "'deck': .* crosses itself.* 1 and 3",
        ),
        ("bad.toml", DECK, "[[0, 0, 0], [1, 0, 0], [2, 0, 0]]", "'deck': .* on one line"),
        ("bad.toml", DECK, str([[i, i * i, 0] for i in range(65)]), "from 3 to 64 vertices"),
        ("bad.toml", "[0, 10]", "[10, 10]", "'flap': history: row 2 .* times must increase"),
        ("bad.toml", "specular", "speculr", "unknown key 'speculr'; did you mean 'specular'"),
        ("bad.toml", "[[panels]]", "[panels]", r"each headed \[\[panels\]\]"),
        ("bad.toml", "cp = 0.9", 'drive = "two"', "panel 'wing': drive must be one of"),
        ("bad.toml", "sun_pointing", "sunpointing", "did you mean 'sun_pointing'"),
        ("bad.toml", "sunward = [1, 0, 0]", "sunward = [0, 1, 0]", "must not be parallel"),
        ("bad.toml", "data/", "lost/", "plate 'dish': .*dish.txt: No such file"),
        ("bad.toml", "[[panels]]", "[[plates]]\n" * 4096 + "[[panels]]", "at most 4,096 plates"),
        ("bad.script", "[0, 3 ...\n    4]", "[0 0 0]", "plate 'Bus': line 6: PlateNormal is zero"),
        ("bad.script", "= 2.5", "= -2.5", "plate 'Bus': line 8: Area must be a positive"),
        ("bad.script", "= 2.5", "= 2,5", "line 8: Area: '2,5' is not a number"),
        (
            "bad.script",
            "Bus.SpecularFraction = .2;",
            "",
            "line 8, with SpecularFraction at GMAT's default of 1",
        ),
        ("bad.script", "Bus.LitFraction", "Bus.LitFractoin", "line 10: .*did you mean 'LitFraction'"),
        ("bad.script", "Bus.LitFraction", "Buss.LitFraction", "line 10: 'Buss' .* never created"),
        ("bad.script", "Bus.LitFraction =", "Bus.LitFraction", "line 10: .* not of the form"),
        ("bad.script", "{Bus,", "{Buss,", "line 14: unknown plate 'Buss'"),
        ("bad.script", "% A bus", "#Include 'bad.script' %", "include itself"),
        ("bad.txt", "\n500 ", "\n-500 ", "line 6 .*times must increase"),
        ("bad.txt", "2.0", "0", "line 6 .*zero normal"),
        ("bad.txt", "1.0  0.0  0.0", "1,0  0,0  0,0", "line 4: '1,0' is not a number"),
        ("bad.txt", "1.0  0.0  0.0", "1.0  0.0", "line 4: a row needs"),
        ("bad.txt", "FixedInBody", "EarthFixed", "line 2: .*'EarthFixed'"),
        ("bad.txt", "Linear", "Cubic", "line 3: .*must be Linear"),
        ("bad.txt", "03 Feb", "30 Feb", "line 1"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named_with_their_place(write, name, old, new, message):
    assert old in SAMPLES[name]
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(write(name, SAMPLES[name].replace(old, new)))


@settings(max_examples=120)
@given(
    st.sampled_from(list(SAMPLES)),
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from(["1e999", "-", "[]", "{}", "true", "'", "\n", "0", "...", ";"]) | st.text(max_size=4),
)
def test_damage_gives_a_message_or_a_finite_spacecraft(write, name, where, length, insert):
    text, at = SAMPLES[name], int(where * len(SAMPLES[name]))
    try:
        result = read(write(name, text[:at] + insert + text[at + length :]))
    except ValueError as error:
        assert name in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def paths_in(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths_in(value[key], (*path, key))


@settings(max_examples=120)
@given(
    st.sampled_from(list(paths_in(tomllib.loads(TOML)))[1:]),
    st.sampled_from(
        [True, "", "x", -1, 10**400, 1e308, np.inf, [], [[]], [1], [[1], [1, 2]], {}, [{}], None]
    ),
)
def test_any_value_in_any_place_gives_a_message_at_worst(write, path, value):
    table = inner = tomllib.loads(TOML)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with contextlib.suppress(ValueError):
        craft = plates_from(table, write("any.toml", "").parent)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(craft))


def test_every_unit_of_a_scenario_is_legal_in_a_plate_file():
    def plate(**keys):
        craft = plates_from({"plates": [keys]})
        return [float(craft.area[0]), *np.ravel([history.times for history in craft.histories])]

    for unit, size in {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "au": 149597870700}.items():
        corners = (np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0]]) / size).tolist()
        assert plate(**{f"vertices_{unit}": corners}) == pytest.approx([3])
    history = {"epoch_tdb_s": 0, "times_h": [0, 2], "angles_mrad": [0, 9], "axis": [1, 0, 0]}
    assert plate(area_km2=3e-6, normal=[0, 0, 1], history=history) == pytest.approx([3, 0, 7200])
