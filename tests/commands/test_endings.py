"""How the process ends after Ctrl-C, and when its standard output cannot be written."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")

# Like the compiler, `busy` does not return to Python for minutes. It runs in two threads.
COMMANDS = """
import hashlib, signal, threading, time
from gltgjax.cli import app
from gltgjax.commands.interrupts import before_ending, winding_up

def busy():
    hashlib.pbkdf2_hmac("sha256", b"", b"", 10**9)

@app.command()
def compiles():
    threading.Thread(target=busy).start()
    with before_ending(lambda: print("tidied", flush=True)), winding_up(lambda: False):
        print("ready", flush=True)
        busy()

@app.command()
def searches():
    with winding_up(lambda: True):
        try:
            print("ready", flush=True)
            while True:
                time.sleep(0.01)
        except KeyboardInterrupt:
            print("kept", flush=True)
            busy()

signal.signal(signal.SIGINT, signal.default_int_handler)  # whatever started the tests may ignore it
app()
"""


@pytest.fixture
def started():
    processes = []

    def start(command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen([sys.executable, "-c", COMMANDS, command], text=True, **pipes))
        assert processes[-1].stdout.readline() == "ready\n"
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def test_ctrl_c_ends_a_command_that_is_not_in_python(started):
    process = started("compiles")
    for _ in range(3):
        process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=20) == ("tidied\n", "")
    assert process.returncode == 130


def test_a_search_outlives_the_first_ctrl_c_only(started):
    process = started("searches")
    process.send_signal(signal.SIGINT)
    assert process.stdout.readline() == "kept\n"
    assert "Ctrl-C again" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=20) == ("", "")
    assert process.returncode == 130


def gltgjax(line, output, folder):
    command = [sys.executable, "-m", "gltgjax", *line.split()]
    done = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True, cwd=folder, timeout=60)
    return done.returncode, done.stderr


@pytest.mark.parametrize("line", ["examples", "--help", "new mars"])
def test_a_full_disk_on_standard_output_is_one_line(line, tmp_path):
    with open("/dev/full", "w") as full:
        status, errors = gltgjax(line, full, tmp_path)
    assert (status, errors) == (1, "gltgjax: cannot write to standard output: No space left on device\n")


def test_a_reader_that_has_left_draws_no_message(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as output:
        assert gltgjax("examples", output, tmp_path) == (1, "")
