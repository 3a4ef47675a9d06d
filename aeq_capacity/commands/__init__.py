"""What the `aeq-capacity` command does."""
