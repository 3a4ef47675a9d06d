"""Runs derived from another, and comparisons between them."""
