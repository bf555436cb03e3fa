from hypothesis import settings

import gltgjax  # noqa: F401  (switches JAX to 64 bits)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
