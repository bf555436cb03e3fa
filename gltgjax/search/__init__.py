"""The search for the least delta-v without a guess: methods that offer guesses, and their ranking."""
