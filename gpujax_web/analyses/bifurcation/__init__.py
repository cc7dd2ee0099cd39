"""``bifurcation``: the points of an orbit diagram."""
