"""Compiles a JAX program for one cell into source code for many cells. It knows no ecology.

XLA splits a solver step into dozens of loops over memory, each a kernel of its own on a GPU. A
cell's arrays are tiny, so this package turns them into scalars instead. Its stages are:

  1. Tracing: ``program`` traces three functions to jaxprs.
  2. Scalarisation: ``scalarise`` turns each jaxpr into a ``graph`` of scalar operations, by the
     rules in ``pointwise``, ``indexing`` and ``matrices``.
  3. Lowering: ``lower`` and ``elementary`` rewrite the graph as plain arithmetic, over the memory
     layout in ``slots``. This fixes every rounding.
  4. Optimisation: ``specialise`` inlines calls and hoists loop invariants, ``loops`` rerolls loops,
     and ``order`` schedules instructions.
  5. Code generation: ``llvm`` writes vector code for a CPU, and ``c`` writes C for a GPU's thread.

Both code generators do the same operations in the same order, so they round alike.
"""
