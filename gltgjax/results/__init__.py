"""The typed results of a scenario, which load from and save to `summary.json` and `details.json`.

Nothing here imports JAX. Times are seconds after the start, and a field's name ends in its unit.
"""
