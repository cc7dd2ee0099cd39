"""Structural analysis of a user's equations, and the rewrites that make them safe to integrate."""
