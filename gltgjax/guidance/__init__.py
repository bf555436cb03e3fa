"""Finite burns, and the closed-loop guidance that steers them."""
