"""Matplotlib figures and the notebook widget."""
