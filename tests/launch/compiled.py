"""The launch analysis, compiled once for all the tests of it."""

import numpy as np

from gltgjax import launch
from tests.compiling import quick_jit

_analyze = quick_jit(launch.analyze)
fly = quick_jit(launch.Analysis.fly)


def analyze(transfer, injection, sigmas, correlation=None, *, spin, relative=False):
    arrays = (
        np.asarray(a, float) for a in (injection, sigmas, np.eye(7) if correlation is None else correlation)
    )
    return _analyze(transfer, *arrays, spin=float(spin), relative=relative)
