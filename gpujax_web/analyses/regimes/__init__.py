"""Classifies regimes. ``tree.py`` has the conditions, and ``thresholds.py`` every number in them."""
