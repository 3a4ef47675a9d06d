"""The equilibrium solver. It works on arrays alone, and knows nothing of pandas or AequilibraE."""
