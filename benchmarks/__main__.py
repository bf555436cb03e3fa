"""`python -m benchmarks [NAME ...]` prints the tables of the manual. Keep the machine quiet."""

import subprocess
import sys

NAMES = (
    "propagation",
    "fields",
    "monte_carlo",
    "scaling",
    "missions",
    "closed_loop",
    "waiting",
    "eclipses",
    "lambert",
    "least_dv",
    "growth",
    "planted",
    "gradients",
    "design",
    "oem_scaling",
    "guidance",
    "engines",
    "navigation",
    "keeping",
)

# The benchmark of a GPU is not among the others, and has arguments of its own.
commands = [sys.argv[1:]] if sys.argv[1:2] == ["gpu"] else [[name] for name in sys.argv[1:] or NAMES]

# Each in a process of its own, so that compile times and peak memory are its own.
for name, *options in commands:
    print(f"\n{name}", flush=True)
    if status := subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options]).returncode:
        sys.exit(status)
