"""Matplotlib figures, and the ``.gw`` accessor that draws them."""
