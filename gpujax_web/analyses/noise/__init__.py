"""Simulates many paths of a stochastic model, and estimates risks and means from them."""
