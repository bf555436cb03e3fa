"""Bodies and their constants, time scales, frames and the ephemeris."""
