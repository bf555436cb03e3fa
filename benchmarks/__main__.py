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
    "gradients",
    "design",
    "oem_scaling",
    "guidance",
)

# Each in a process of its own, so that compile times and peak memory are its own.
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
