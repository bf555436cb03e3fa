"""Calling the command line within the test's own process."""

import json

from typer.testing import CliRunner

from gltgjax.cli import app


def gltgjax(line, status=0):
    """Run a command that must end with `status`. Gives its JSON if it has --json, or else its words."""
    done = CliRunner().invoke(app, line.split())
    assert done.exit_code == status, done.output
    return json.loads(done.stdout) if "--json" in line else " ".join(done.output.split())
