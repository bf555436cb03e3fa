"""Compiled programs: how they are built and kept, and which cores or GPUs run them."""
