"""A long wait for the compiler is explained once, on standard error."""

import time

import jax
import numpy as np
import pytest

from gltgjax.runtime import programs
from gltgjax.runtime.notice import CompileNotice


@pytest.fixture(autouse=True)
def not_quiet(monkeypatch):
    monkeypatch.delenv("GLTGJAX_QUIET")


def wait(notice, seconds):
    with notice.compiling("the goals"):
        time.sleep(seconds)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_slow_program_is_named_once(transform, monkeypatch, capsys):
    monkeypatch.setattr(programs, "NOTICE", CompileNotice(patience=0.05))
    monkeypatch.setattr(programs, "store", None)
    slow = transform(programs.program(lambda x: time.sleep(0.3) or x, title="a slow program"))
    slow(np.zeros(1))
    slow(np.zeros(2))
    printed = capsys.readouterr()
    assert printed.err.count("gltgjax is compiling a slow program.") == 1 and not printed.out


def test_short_waits_add_up_and_the_time_between_them_does_not_count(capsys):
    notice = CompileNotice(patience=0.5)
    wait(notice, 0.0)
    time.sleep(0.6)
    assert not capsys.readouterr().err
    for _ in range(4):
        wait(notice, 0.2)
    assert "the goals" in capsys.readouterr().err


def test_a_progress_bar_and_the_environment_silence_it(monkeypatch, capsys):
    with (notice := CompileNotice(patience=0.0)).silenced():
        wait(notice, 0.1)
    monkeypatch.setenv("GLTGJAX_QUIET", "1")
    wait(notice, 0.1)
    assert not capsys.readouterr().err
