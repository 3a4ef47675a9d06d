"""The ways to hold the limits."""
