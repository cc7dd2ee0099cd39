"""One cell's computation in pure JAX: stepping, tangents and observers. No xarray, no files."""
