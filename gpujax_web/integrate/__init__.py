"""One cell in pure JAX: coordinates, steps, tangents and observers. It judges nothing."""
