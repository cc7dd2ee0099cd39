"""Cards for a machine that has none. Warp's CUDA branch runs, and the CPU executes real PTX."""
