"""Runs a program over many cells on SIMD lanes, on a GPU or through XLA. ``dispatch`` chooses which."""
