"""`python -m gltgjax` is the command line."""

from gltgjax.cli import app

app(prog_name="gltgjax")
