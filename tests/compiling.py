"""Quicker compiling for the process that runs the tests, where compiling is most of the time.

The notebooks and the commands that tests start are other processes, so they compile as a user's would.
"""

from jax._src import compiler

from gltgjax.runtime import programs

# XLA splits a program so as to compile it on several cores. With one core to a worker, that only adds
# work and mappings of memory.
_UNSPLIT = {"xla_cpu_parallel_codegen_split_count": 1}


def compile_quickly():
    """Compile what names no options of its own as the library compiles its flights, in half the time."""
    quick, unsplit = programs._known(programs._QUICK_ON_CPU), programs._known(_UNSPLIT)
    usual = compiler.get_compile_options

    def quicker(*arguments, env_options_overrides=None, **others):
        options = unsplit | (env_options_overrides or quick)
        return usual(*arguments, env_options_overrides=options, **others)

    compiler.get_compile_options = quicker
