"""What every layer shares: statuses, vector algebra and differentiation rules."""
