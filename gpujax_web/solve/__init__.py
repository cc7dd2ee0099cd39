"""Solves for equilibria and periodic orbits, and computes their stability."""
