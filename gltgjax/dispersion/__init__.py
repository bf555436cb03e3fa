"""From errors to a delta-v budget, and gradients that shrink it."""
