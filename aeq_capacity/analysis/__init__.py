"""What a run says: checks, bottlenecks, feasibility, trips and saved state."""
