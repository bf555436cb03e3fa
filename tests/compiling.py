"""Quicker compilation for the functions that tests compile themselves."""

import functools

import equinox as eqx
import jax


@functools.cache
def quick_options():
    # Without optimisation the older generator compiles some programs wrongly, so the level is set too.
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 3}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # an XLA that does not know the option
        return None
    return options


def quick_jit(function, **options):
    """`jax.jit` with XLA's older code generator, which compiles in half the time."""
    return jax.jit(function, compiler_options=quick_options(), **options)


def quick_filter_jit(function):
    """The same for `eqx.filter_jit`, which holds all but arrays static, Python's floats too."""
    return eqx.filter_jit(function, compiler_options=quick_options())
