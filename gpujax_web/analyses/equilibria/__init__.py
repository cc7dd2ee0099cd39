"""``equilibria``: finds steady states over a lattice, and their stability."""
