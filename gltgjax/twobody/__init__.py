"""Two-body geometry and motion, as plain functions of arrays."""
