import subprocess
import sys

import pytest
from typer.testing import CliRunner

from gltgjax.cli import app
from gltgjax.formats.results.folder import open_run
from tests.report import results


@pytest.fixture
def folder(tmp_path):
    result = results.launch()
    with open_run(tmp_path, fingerprint="test", seed=0) as run:
        run.write("details.json", result.details)
        run.write("summary.json", result.summary)
        run.write("report.html", "old")
    return tmp_path


def test_a_report_is_rebuilt_without_jax(folder):
    code = "import sys; from gltgjax.cli import app; "
    code += "app(sys.argv[1:], standalone_mode=False); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, "report", folder], check=True, capture_output=True)
    assert "229,826" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", None, "has not finished"),
        ("details.json", None, "details.json: No such file"),
        ("run.json", None, "holds no gltgjax run"),
        ("summary.json", '{"name": ', "summary.json is damaged"),
        ("summary.json", '{"name": "x"}', "'converged' is missing"),
        ("details.json", '{"b_plane_km": 3}', "is damaged"),
    ],
)
def test_an_unfinished_or_damaged_folder_gets_a_message_and_keeps_its_report(folder, name, content, message):
    (folder / name).unlink() if content is None else (folder / name).write_text(content)
    done = CliRunner().invoke(app, ["report", str(folder)])
    assert done.exit_code == 2
    assert message in done.output
    assert (folder / "report.html").read_text() == "old"
