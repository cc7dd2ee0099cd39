"""Puts a model's cells on the engine: settings, starts, and the choice of solver and kernel."""
