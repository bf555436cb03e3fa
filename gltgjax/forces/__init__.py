"""Force models: equinox modules whose numbers are leaves."""
