"""Flights: one at a time with adaptive steps, or a batch on a shared mesh."""
