"""Solves linear systems that may be singular or underdetermined, by a truncated SVD."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.compiler.tapes import only_if, repeat
from gpujax_web.shapes import Either, Flag, Scalar

_ORTHOGONAL = 1e-14  # the cosine between two rows that need no rotation
_SWEEPS = 20  # at most. Convergence is quadratic, and five or six are usual


def least_norm(matrix: Either, right: Either, cutoff: Either) -> Either:
    """Return X = V Σ⁺ Uᵀ B, the least-squares solution of A X = B that has the least norm.

    A = U Σ Vᵀ is the ``matrix``, which has no more rows than columns, and B is ``right``. Singular values
    up to ``cutoff`` count as 0. A regular system with no cutoff is solved by elimination, which is quicker.
    """
    if not isinstance(matrix, np.ndarray):
        return _of_one_cell(matrix, right, cutoff)
    solution = np.empty((len(matrix), matrix.shape[2], right.shape[2]))
    regular = np.zeros(len(matrix), bool)
    if matrix.shape[1] == matrix.shape[2]:
        regular = (cutoff == 0) & (np.linalg.det(matrix) != 0)
        solution[regular] = np.linalg.solve(matrix[regular], right[regular])
    left, values, rows = np.linalg.svd(matrix[~regular], full_matrices=False)
    inverses = np.divide(1, values, out=0 * values, where=values > cutoff[~regular, None])
    weights = inverses[..., None] * (left.swapaxes(1, 2) @ right[~regular])
    solution[~regular] = rows.swapaxes(1, 2) @ weights
    return solution


@jax.jit
def _of_one_cell(matrix: Array, right: Array, cutoff: Scalar) -> Array:
    if matrix.shape[0] != matrix.shape[1] or len(matrix) == 1:
        return _by_rotations(matrix, right, cutoff)
    solution = jnp.linalg.solve(matrix, right)
    regular = (cutoff == 0) & jnp.isfinite(solution).all()
    return only_if(~regular, lambda _: _by_rotations(matrix, right, cutoff), solution)


def _by_rotations(matrix: Array, right: Array, cutoff: Scalar) -> Array:
    """Rotate the rows of [A B] until those of A are orthogonal. They are then [Σ Vᵀ  Uᵀ B]."""
    width = matrix.shape[1]
    table = jnp.hstack([matrix, right])
    if len(table) > 1:
        table = _orthogonalised(jnp.pad(table, [(0, len(table) % 2), (0, 0)]), width)
    rows, rotated = table[:, :width], table[:, width:]
    squares = (rows * rows).sum(axis=1, keepdims=True)
    return rows.T @ jnp.where(squares <= cutoff * cutoff, 0, rotated / squares)


def _orthogonalised(table: Array, width: int) -> Array:
    """Make an even number of rows orthogonal in their first ``width`` columns, by one-sided Jacobi rotations.

    Rows a and b are rotated by the angle whose tangent is the smaller root of t² + 2 ζ t = 1, with
    ζ = (b·b - a·a) / (2 a·b) (Hestenes 1958). Each turn rotates disjoint pairs, in round-robin order.
    """
    half, turns_in_a_sweep = len(table) // 2, len(table) - 1

    def rotate(state: tuple[Array, Scalar, Scalar]) -> tuple[Flag, tuple[Array, Scalar, Scalar]]:
        rows, quiet_turns, turns = state
        a, b = rows[:half], rows[half:][::-1]
        aa, bb, ab = (
            (u * v)[:, :width].sum(axis=1, keepdims=True) for u, v in [(a, a), (b, b), (a, b)]
        )
        # A row that is only the other's rounding error would never become orthogonal to it.
        needed = jnp.abs(ab) > _ORTHOGONAL * jnp.sqrt(aa) * jnp.sqrt(bb) + 1e-40 * (aa + bb)
        zeta = (bb - aa) / (2 * ab)
        root = jnp.sqrt(1 + zeta * zeta)
        tangent = jnp.where(needed, 1 / (zeta + jnp.where(zeta < 0, -root, root)), 0)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)
        rows = jnp.vstack([cosine * (a - tangent * b), (cosine * (b + tangent * a))[::-1]])
        quiet_turns = jnp.where(needed.any(), 0, quiet_turns + 1)
        going = (quiet_turns < turns_in_a_sweep) & (turns < _SWEEPS * turns_in_a_sweep)
        return going, (jnp.vstack([rows[:1], rows[-1:], rows[1:-1]]), quiet_turns, turns + 1)

    return repeat(jnp.ones((), bool), rotate, (table, jnp.zeros(()), jnp.zeros(())))[0]
