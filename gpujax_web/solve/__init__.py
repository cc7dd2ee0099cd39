"""Equilibria and closed orbits as solved equations, and their stability."""
