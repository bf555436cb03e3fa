"""Spacecraft as plates: the TOML form, GMAT scripts and history files."""
