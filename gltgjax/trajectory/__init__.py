"""Trajectories as data, the one function that flies them, and the propagators that it takes."""
