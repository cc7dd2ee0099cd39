"""Runs any analysis over a grid (``executor``), and a model's programs on batches of cells (``runner``)."""
