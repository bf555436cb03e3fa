"""Many flights at once, on one mesh of times that they share."""
