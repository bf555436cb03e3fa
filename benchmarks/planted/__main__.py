"""`python -m benchmarks.planted` solves problems with planted answers, and counts the dearer plans."""

import argparse

from benchmarks.planted.judging import measure
from benchmarks.timing import show

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=60, help="the seeds for each family")
    options = parser.parse_args()
    show(measure(range(options.first, options.first + options.count)))
