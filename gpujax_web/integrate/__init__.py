"""Integrates one cell in pure JAX: coordinates, steps, tangents and observers. It classifies nothing."""
