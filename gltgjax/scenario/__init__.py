"""The scenario file's schema, and the calls that a scenario turns into."""
