"""Equilibria as solved equations, and their stability."""
