"""The launch analysis, compiled once for all the tests of it."""

import jax
import numpy as np

from gltgjax import launch

_analyze = jax.jit(launch.analyze)
fly = jax.jit(launch.Analysis.fly)


def analyze(transfer, injection, sigmas, correlation=None, *, spin, relative=False):
    arrays = (
        np.asarray(a, float) for a in (injection, sigmas, np.eye(7) if correlation is None else correlation)
    )
    return _analyze(transfer, *arrays, spin=float(spin), relative=relative)
