"""From a JAX program for one cell to source code for many. It knows no ecology.

XLA splits a solver step into dozens of loops over memory, each a kernel of its own on a GPU. A
cell's arrays are tiny, so this package takes the traced ``program`` apart into scalars
(``scalarise``, ``graph``), rewrites those as plain arithmetic (``lower``, ``elementary``) over one
layout of memory (``slots``), and prints the result as LLVM vector code (``llvm``) or as C for one
thread (``c``). Both do the same operations in the same order, so they round alike.
"""
