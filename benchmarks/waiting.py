"""How long the command line takes, by the wall clock on all cores, and how it scales."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import show
from gltgjax.scenario.shipped import example


def command(cache: str, *arguments: object) -> tuple[float, float]:
    """The seconds and the peak gigabytes of one command."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    start = time.perf_counter()
    line = [sys.executable, "-m", "gltgjax", *map(str, arguments)]
    environment["XDG_CACHE_HOME"] = cache
    process = subprocess.Popen(line, cwd=cache, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{line} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as cache:
        edited = Path(cache, "edited.toml")
        text = example("mars").read_text(encoding="utf-8")
        edited.write_text(
            text.replace("= 2100", "= 2500").replace("days = 15", "days = 20"), encoding="utf-8"
        )
        optimize = ["optimize", "mars-campaign", "--out"]
        period = ["launch-period", "mars-campaign", "--samples", 2000]
        stored = ["run", "mars", "--samples"]
        cases = {
            "--help": ["--help"],
            "run artemis2, first time": ["run", "artemis2"],
            "run artemis2, again": ["run", "artemis2"],
            "run mars, first time": ["run", "mars"],
            "run mars, again": ["run", "mars"],
            "run mars, other numbers": ["run", edited],
            "run mars-campaign, first time": ["run", "mars-campaign"],
            "run mars-capture, first time": ["run", "mars-capture"],
            "run mars-capture, again": ["run", "mars-capture"],
            "run sun-synchronous, first time": ["run", "sun-synchronous"],
            "run sun-synchronous, again": ["run", "sun-synchronous"],
            "run geo-raising, first time": ["run", "geo-raising"],
            "run geo-raising, again": ["run", "geo-raising"],
            "run low-thrust, first time": ["run", "low-thrust"],
            "launch-period mars-campaign, first time": period,
            "launch-period mars-campaign, again": period,
            "optimize mars-campaign, first time": [*optimize, Path(cache, "1.toml")],
            "optimize mars-campaign, again": [*optimize, Path(cache, "2.toml")],
            "100,000 Mars samples, stored": [*stored, 10**5, "--out", Path(cache, "many")],
            "1,000,000 Mars samples, stored": [*stored, 10**6, "--out", Path(cache, "most")],
        }
        found = {case: command(cache, *arguments) for case, arguments in cases.items()}
    return [{"case": case, "seconds": seconds, "peak GB": peak} for case, (seconds, peak) in found.items()]


if __name__ == "__main__":
    show(measure())
