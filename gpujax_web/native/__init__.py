"""Compiles a one-cell JAX program to SIMD code for the CPU, one cell in each lane.

XLA's CPU back end splits a solver step into dozens of loops over memory and repeats shared work
in each. A cell's arrays are tiny, so this package takes the same traced program apart into
scalars (``scalarise``, ``graph``) and has LLVM compile it as straight-line vector code (``emit``)
inside a loop that refills lanes (``kernel``). A program with an operation that is not known here
raises ``Unsupported``, and runs under ``jax.vmap`` and XLA as it would on a GPU.
"""
