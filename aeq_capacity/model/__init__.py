"""What the user asked for, validated: links, limits, policies, and the one value that defines a run."""
