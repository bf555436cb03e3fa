import pytest
from typer.testing import CliRunner

from gltgjax.cli import app

COMMANDS = [[command.callback.__name__.replace("_", "-")] for command in app.registered_commands]


@pytest.mark.parametrize("command", [[], *COMMANDS], ids=" ".join)
def test_a_flag_is_not_shown_as_taking_a_value(command):
    done = CliRunner().invoke(app, [*command, "--help"], env={"COLUMNS": "200", "TERM": "dumb"})
    assert done.exit_code == 0
    assert "--help" in done.output
    assert "bool" not in done.output.lower()
