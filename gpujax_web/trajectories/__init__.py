"""Prepares the starts of cells, integrates them over intervals, and samples their trajectories."""
