"""Finite burns and low thrust in the plan, for the least propellant."""
