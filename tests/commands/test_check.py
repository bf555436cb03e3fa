import json

import pytest
from typer.testing import CliRunner

from gltgjax.cli import app
from gltgjax.commands import check
from gltgjax.propagation.batch import integrator
from gltgjax.runtime import placement


def checked(*arguments):
    return CliRunner().invoke(app, ["check", *arguments])


@pytest.fixture(autouse=True)
def few_places(monkeypatch):
    monkeypatch.setattr(check, "_PLACES", 2)


@pytest.mark.slow
def test_a_sound_machine_passes():
    done = checked("--samples", "100")
    assert done.exit_code == 0, done.output
    assert all(words in done.stdout for words in ("Check passed", "samples a second", "adaptive steps"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"), [("x", "differ from the CPU's"), ("excess", "100 of 100 samples")]
)
def test_a_faulty_device_fails(monkeypatch, fault, cause):
    sound = integrator._integrate

    def faulty(*arguments):
        flown = sound(*arguments)
        wrong = {"x": flown.x * (1 + 1e-8), "excess": flown.excess + 2}
        return flown._replace(**{fault: wrong[fault]}) if placement.current_worker() else flown

    monkeypatch.setattr(integrator, "_integrate", faulty)
    done = checked("--samples", "100", "--json")
    assert done.exit_code == 3 and cause in json.loads(done.stdout)["message"]


@pytest.mark.parametrize("samples", ["0", "-1", "1000000000"])
def test_a_bad_count_is_refused(samples):
    done = checked("--samples", samples)
    assert done.exit_code == 2 and "--samples must be" in done.stderr
