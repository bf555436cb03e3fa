"""Periodic orbits of three bodies, their counterparts in the real ephemeris, and reference orbits."""
