"""The science of a label. `tree.py` has the questions, and `thresholds.py` every number in them."""
