"""Constraints, the GLTG loop, least delta-v and closed-loop guidance."""
