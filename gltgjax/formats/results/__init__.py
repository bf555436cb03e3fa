"""The folder in which a run stores its results."""
