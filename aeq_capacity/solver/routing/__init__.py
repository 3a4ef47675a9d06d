"""Least-cost routes between zones."""
