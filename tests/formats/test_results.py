import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.formats.results.chunks import gaps, part_of
from gltgjax.formats.results.folder import open_run, read_run

# Stores two chunks, then stops in the middle of the third until it is killed.
VICTIM = """
import os, sys
from gltgjax.formats.results.folder import open_run

def stall(descriptor):
    print("writing", flush=True)
    sys.stdin.read()

with open_run(sys.argv[1], fingerprint="a", seed=1) as run:
    for samples in (range(k, k + 16) for k in range(0, 96, 16)):
        if samples.start == 32:
            os.fsync = stall
        status = ["ok" if k % 7 else "impact" for k in samples]
        run.write_chunk(samples.start, {"x": [k / 3 for k in samples], "status": status})
"""


def columns(samples):
    k = np.array(samples)
    return {"x": k / 3, "status": np.where(k % 7, "ok", "impact")}


def opened(path, **changes):
    return open_run(path, **{"fingerprint": "a", "seed": 1, **changes})


def complete(path, samples, size):
    with opened(path) as run:
        todo = [gap[k : k + size] for gap in run.missing(samples) for k in range(0, len(gap), size)]
        for chunk in todo:
            run.write_chunk(chunk.start, columns(chunk))
    return todo


def read_all(path):
    run = read_run(path)
    return [run.read(chunk) for chunk in run.chunks()]


def assert_holds(path, samples):
    expected = {"sample": np.arange(samples), **columns(range(samples))}
    chunks = read_all(path)
    table = pq.read_table(path / "samples")
    for name, column in expected.items():
        assert np.array_equal(np.concatenate([chunk[name] for chunk in chunks]), column)
        assert table[name].to_pylist() == column.tolist()


def snapshot(path):
    return {file: file.is_file() and file.read_bytes() for file in path.rglob("*")}


def test_a_finished_run_is_extended_with_another_chunk_size(tmp_path):
    complete(tmp_path / "new" / "run", 25, 10)
    assert complete(tmp_path / "new" / "run", 25, 7) == []
    assert complete(tmp_path / "new" / "run", 40, 8) == [range(25, 33), range(33, 40)]
    assert_holds(tmp_path / "new" / "run", 40)


def test_a_killed_run_frees_its_folder_and_resumes(tmp_path):
    command = [sys.executable, "-c", VICTIM, tmp_path]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=root) as victim:
        try:
            assert victim.stdout.readline().strip() == b"writing"
            before = snapshot(tmp_path)
            with pytest.raises(ValueError, match="in use by a run"):
                complete(tmp_path, 100, 16)
            assert snapshot(tmp_path) == before
        finally:
            victim.kill()
    assert list(tmp_path.rglob("*.partial"))
    assert_holds(tmp_path, 32)
    assert complete(tmp_path, 100, 50) == [range(32, 82), range(82, 100)]
    assert not list(tmp_path.rglob("*.partial"))
    assert_holds(tmp_path, 100)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_refused_at_the_start(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    complete(tmp_path / "old", 10, 10)
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    for name in ("new", "old"):
        with pytest.raises(ValueError, match=r"without locks \(flock\)"), opened(tmp_path / name):
            pytest.fail("the run began")
    monkeypatch.undo()
    assert complete(tmp_path / "new", 20, 10) == [range(10), range(10, 20)]
    assert complete(tmp_path / "old", 20, 10) == [range(10, 20)]


def test_a_soft_lock_left_by_another_host_does_not_stop_a_run(tmp_path):
    complete(tmp_path, 10, 10)
    (tmp_path / ".run.lock").write_text("4242\nanother-host\n")
    assert complete(tmp_path, 20, 10) == [range(10, 20)]


def test_a_full_disk_leaves_everything_as_it_was(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    complete(tmp_path, 10, 10)
    with opened(tmp_path) as run, monkeypatch.context() as patch:
        run.write("summary.json", {"samples": 10})
        before = snapshot(tmp_path)
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"cannot write .*parquet: No space"):
            run.write_chunk(10, columns(range(10, 20)))
        with pytest.raises(OSError, match=r"summary\.json: No space"):
            run.write("summary.json", {"samples": 20})
        assert snapshot(tmp_path) == before
    complete(tmp_path, 20, 10)
    assert_holds(tmp_path, 20)


def test_processes_share_a_run_and_a_lost_one_is_made_up(tmp_path):
    with opened(tmp_path) as lead, opened(tmp_path, lead=False) as other:
        for rank, run in enumerate([lead, other]):  # the third process is lost
            for start in range(10 * rank, 60, 30):
                run.write_chunk(start, columns(range(start, start + 10)))
        with pytest.raises(ValueError, match="only the lead"):
            other.write("summary.json", {})
    assert complete(tmp_path, 60, 64) == [range(20, 30), range(50, 60)]
    assert_holds(tmp_path, 60)


def test_no_sample_is_stored_twice(tmp_path):
    with opened(tmp_path) as lead, opened(tmp_path, lead=False) as orphan:
        lead.write_chunk(10, columns(range(10, 20)))
        for start in (1, 10, 19):
            with pytest.raises(ValueError, match="already stored"):
                lead.write_chunk(start, columns(range(start, start + 10)))
        orphan.write_chunk(15, columns(range(15, 25)))
    with pytest.raises(ValueError, match="overlaps"):
        read_all(tmp_path)
    complete(tmp_path, 30, 10)
    assert_holds(tmp_path, 30)


@pytest.mark.parametrize(
    ("changes", "samples", "cause"),
    [({"fingerprint": "b"}, 20, "another scenario"), ({"seed": 2}, 20, "seed 1, not 2"), ({}, 5, "holds 20")],
)
def test_another_run_is_refused_untouched(tmp_path, changes, samples, cause):
    complete(tmp_path, 20, 10)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=cause), opened(tmp_path, **changes) as run:
        run.missing(samples)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("thesis.tex", "", "not empty.*thesis"),
        ("run.json", '{"format": 2}', "format 2"),
        ("run.json", '{"job": 7}', "not the record"),
        ("run.json", '{"form', "damaged"),
    ],
)
def test_a_strange_folder_is_refused_untouched(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        complete(tmp_path, 1, 1)
    with pytest.raises(ValueError, match="Not a directory"):
        complete(tmp_path / name, 1, 1)
    assert snapshot(tmp_path) == {tmp_path / name: text.encode()}


def test_a_run_that_failed_before_storing_anything_frees_the_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt), opened(tmp_path, fingerprint="mistyped"):
        raise KeyboardInterrupt
    complete(tmp_path, 3, 3)
    assert not list(tmp_path.glob("failed-*"))
    assert_holds(tmp_path, 3)


def fail(path, fingerprint):
    with opened(path, fingerprint=fingerprint) as run:
        run.write("scenario.toml", fingerprint)
        run.write("report.html", "No solution")
        run.write("summary.json", {"converged": False})


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("changes", [{"fingerprint": "b"}, {"seed": 2}])
def test_a_run_without_results_is_replaced_and_no_file_is_lost(tmp_path, changes, finished):
    fail(tmp_path, "a")
    if not finished:
        (tmp_path / "summary.json").unlink()
    (tmp_path / "scenario.toml").write_text("corrected in place")
    (tmp_path / "notes.txt").write_text("mine")
    before = {file.name: data for file, data in snapshot(tmp_path).items() if file.name != ".run.lock"}
    with opened(tmp_path, **changes) as run:
        assert changes.items() <= vars(run).items()
        assert (tmp_path / "scenario.toml").read_text() == "corrected in place"
        assert (tmp_path / "notes.txt").read_text() == "mine"
        assert not (tmp_path / "report.html").exists()
        with pytest.raises(ValueError, match="has not finished"):
            _ = run.summary
    assert {file.name: data for file, data in snapshot(tmp_path / "failed-1").items()} == before


def test_each_failed_run_is_kept_once(tmp_path):
    for fingerprint in "bbcd":
        fail(tmp_path, fingerprint)
    assert [file.read_text() for file in sorted(tmp_path.glob("failed-*/scenario.toml"))] == ["b", "c"]


@pytest.mark.parametrize(("converged", "samples"), [(True, 0), (False, 5)])
def test_a_solution_or_samples_are_never_replaced(tmp_path, converged, samples):
    complete(tmp_path, samples, 5)
    with opened(tmp_path) as run:
        run.write("summary.json", {"converged": converged})
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="another scenario"):
        fail(tmp_path, "b")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("lead", "cause"), [(True, "in use by a run"), (False, "another scenario")])
def test_a_live_run_with_no_results_yet_is_neither_replaced_nor_joined_by_another(tmp_path, lead, cause):
    with opened(tmp_path) as run:
        run.write("scenario.toml", "a")
        before = snapshot(tmp_path)
        with pytest.raises(ValueError, match=cause), opened(tmp_path, fingerprint="b", lead=lead):
            pytest.fail("the run began")
        assert snapshot(tmp_path) == before


def test_a_damaged_chunk_is_named_and_redone(tmp_path):
    complete(tmp_path, 30, 10)
    first, second, _ = sorted((tmp_path / "samples").iterdir())
    second.write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:-20])
    with pytest.raises(ValueError, match=f"{first.name} is damaged"):
        read_all(tmp_path)
    with opened(tmp_path) as run:
        assert run.redone == [first.name, second.name]
    assert complete(tmp_path, 30, 20) == [range(20)]
    assert_holds(tmp_path, 30)


def test_no_flipped_bit_changes_a_sample_unnoticed(tmp_path):
    complete(tmp_path, 20, 20)
    (file,) = (tmp_path / "samples").iterdir()
    good, run = file.read_bytes(), read_run(tmp_path)
    expected = {name: column.tolist() for name, column in run.read(range(20)).items()}
    for place in range(len(good)):
        file.write_bytes(good[:place] + bytes([good[place] ^ 1 << place % 8]) + good[place + 1 :])
        try:
            chunk = run.read(range(20))
        except ValueError as error:
            assert "is damaged" in str(error)
        else:
            assert {name: column.tolist() for name, column in chunk.items()} == expected


def test_reading_a_stored_run(tmp_path):
    with pytest.raises(ValueError, match="holds no gltgjax run"):
        read_run(tmp_path)
    complete(tmp_path, 5, 5)
    with pytest.raises(ValueError, match="has not finished"):
        _ = read_run(tmp_path).summary
    with opened(tmp_path) as run:
        run.write("summary.json", {"dv": np.array([1.5, np.nan]), "p99": np.inf, "ok": np.True_})
        with pytest.raises(ValueError, match="cannot be the name"):
            run.write("../elsewhere", "")
        stored = read_run(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == {"dv": [1.5, None], "p99": None, "ok": True}
    assert (stored.summary["ok"], stored.samples, stored.seed) == (True, 5, 1)


@given(
    st.sets(st.integers(0, 60)), st.integers(60, 90), st.integers(1, 40), st.randoms(use_true_random=False)
)
def test_the_gaps_and_the_stored_chunks_hold_each_sample_once(cuts, samples, cut, random):
    stored = [
        range(a, b) for a, b in zip(sorted(cuts), sorted(cuts)[1:], strict=False) if random.random() < 0.6
    ]
    todo = gaps(stored, samples)
    assert sorted(k for chunk in stored + todo for k in chunk) == list(range(samples))
    missing = [k for chunk in todo for k in chunk]
    for places in (range(cut), range(cut, 2 * cut), range(2 * cut, 90)):
        assert [k for chunk in part_of(todo, places) for k in chunk] == missing[places.start : places.stop]
