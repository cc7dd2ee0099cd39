"""Builds models from who eats whom: ``FoodWeb``, the readers of its files, and its diagram."""
