"""The corrector: the GLTG loop, for any propagator and a batch of samples. Each pass makes one flight.

It restores the goals by Levenberg-Marquardt steps (`restoration`). Once they are nearly met, it takes steps
in the null space of Γ towards less delta-v, within a trust region (`null_space`). This is the composite-step
SQP method of Byrd and Omojokun (Nocedal and Wright, "Numerical Optimization", chapter 18). Bounds and ranges
are held or released by an `active_set`. Where the propagator gives no Φ, `jacobian` estimates Γ.
"""

from gltgjax.targeting.corrector.loop import correct, is_met
from gltgjax.targeting.corrector.settings import IterationHistory, Outcome, Settings

__all__ = ["IterationHistory", "Outcome", "Settings", "correct", "is_met"]
