"""``equilibria``: steady states over a lattice, and their stability."""
