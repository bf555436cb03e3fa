"""The benchmark of a GPU, run small on the CPU; and a gradient with the programs that a GPU is given."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def benchmark(out, *arguments, **variables):
    command = [sys.executable, "-m", "benchmarks", "gpu", "--small", "--out", out, *arguments]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    rows = [json.loads(line) for line in out.read_text(encoding="utf-8").splitlines()]
    assert done.stdout.count("case: ") == len(rows), done.stderr
    return done.returncode, {row["case"]: row for row in rows}


@pytest.mark.slow
def test_a_case_that_fails_is_reported_and_the_others_are_measured(tmp_path):
    without_a_compiler = {"PATH": str(tmp_path)}
    status, rows = benchmark(
        tmp_path / "rows.jsonl", "machine", "against-hand", "J2", "mars", **without_a_compiler
    )
    assert status == 1 and "c++" in rows.pop("against-hand")["failed"]
    assert rows["machine"]["device"] == "cpu" and not any("failed" in row for row in rows.values())
    assert rows["J2"]["samples"] == rows["mars"]["samples"] == 2048
    assert rows["mars"]["device s"] > 0 and rows["mars"]["from the CPU's, mm/s"] < 0.01


def test_a_case_that_runs_out_of_time_is_given_up(tmp_path):
    status, rows = benchmark(tmp_path / "rows.jsonl", "gto", "--seconds", "0.1")
    assert status == 1 and rows["gto"]["failed"] == "not finished in 0.1 s"


ON_A_STAND_IN = """
import json, jax, numpy as np
import gltgjax as gj
from benchmarks.closed_loop import delta_v_99
from benchmarks.missions import campaign_of, scenarios
from benchmarks.stand_in import standing_in, whole_vectors
from gltgjax.runtime import programs
from gltgjax.runtime.devices import using
programs._BATCH_ON_CPU = programs._QUICK_ON_CPU
with standing_in() as timed, whole_vectors():
    gradient = jax.grad(delta_v_99(campaign_of(scenarios()["rendezvous"]), 500))
    with using("cpu"):
        on_cpu = gradient(np.zeros(5)).tolist()
    on_gpu = gradient(np.zeros(5)).tolist()
print(json.dumps([on_cpu, on_gpu, sorted(function.__name__ for function, there in timed.calls if there)]))
"""


@pytest.mark.slow
def test_a_gradient_is_taken_on_the_gpu_and_is_that_of_the_cpu():
    on_cpu, on_gpu, programs = json.loads(
        subprocess.check_output([sys.executable, "-c", ON_A_STAND_IN], cwd=ROOT)
    )
    assert programs == ["_compiled", "_pull_back", "_recorded"]
    assert on_gpu == pytest.approx(on_cpu, rel=1e-4, abs=1e-5 * max(map(abs, on_cpu)))
