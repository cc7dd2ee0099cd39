"""Where cells run: threads, devices, Dask workers and the resumable store."""
