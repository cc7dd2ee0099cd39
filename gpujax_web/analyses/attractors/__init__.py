"""``attractors``: each cell's alternative stable states, matched from cell to cell."""
