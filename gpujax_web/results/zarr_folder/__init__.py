"""Results in Zarr folders: writing them with checksums, and finding what is missing or altered.

Zarr is an optional extra, so ``reading`` and ``writing`` are imported only when they are needed.
"""
