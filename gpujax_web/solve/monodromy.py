"""Computes the monodromy matrix, which is the derivative of the return map along a periodic orbit.

A small state gets the whole matrix, and a large one its projection onto a Krylov space.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import put, take
from gpujax_web.integrate.tangents import generic
from gpujax_web.shapes import Column, Flags, Masks, States
from gpujax_web.solve.flow_map import FlowMapResult, Shot

FlowMap: TypeAlias = Callable[[Shot[np.ndarray]], FlowMapResult[np.ndarray]]

_DENSE_STATES = 8  # up to which each column gets a shot. That also keeps a matrix's exact zeros
_KRYLOV_SIZE = 16  # directions that are allocated at first
# The Krylov space is large enough once any multiplier beyond its own must have a component under
# _HIDDEN in its first direction. "Beyond" is by the share _BEYOND of the leading multiplier's
# logarithm, and by no less than _LEAST_BEYOND.
_HIDDEN, _BEYOND, _LEAST_BEYOND = 3e-5, 1e-3, 1e-5
# So much of a generic direction is added to the first, so that no symmetry hides a multiplier.
_GENERIC_SHARE = 0.01


class Monodromy(NamedTuple):
    """The action of each cell's monodromy matrix on a basis, in the shot's units.

    An unforced orbit's Poincaré section is the plane on which its fastest state is fixed.
    """

    basis: Float[np.ndarray, "cell direction state"]  # orthonormal or 0, within the section
    images: Float[np.ndarray, "cell direction state"]  # on the section, divided by exp(scale)
    leads: Float[np.ndarray, "cell direction"]  # how much earlier each reaches the section
    scale: Column

    @property
    def matrix(self) -> Float[np.ndarray, "cell direction direction"]:
        """The monodromy matrix in the basis, divided by ``exp(scale)``."""
        return self.basis @ self.images.swapaxes(1, 2)

    def with_rows(self, rows: Flags, other: Monodromy) -> Monodromy:
        """Return a copy with some cells from ``other``, which may have more or fewer directions."""
        size = max(self.leads.shape[1], other.leads.shape[1])

        def padded(a: np.ndarray) -> np.ndarray:
            return (
                np.pad(a, [(0, 0), (0, size - a.shape[1]), (0, 0)][: a.ndim])
                if a.ndim > 1
                else a.copy()
            )

        both = jax.tree.map(padded, self)
        put(both, rows, jax.tree.map(padded, take(other, rows)))
        return both

    def exponents(self) -> Float[np.ndarray, "cell direction"]:
        """Return the logarithms of the Floquet multipliers, by falling real part."""
        values = np.linalg.eigvals(self.matrix).astype(complex)
        return -np.sort(-(np.log(np.abs(values)) + self.scale[:, None] + 1j * np.angle(values)))


def onto_section(flow: States, vectors: States) -> tuple[States, Column]:
    """Project vectors along the flow onto the section. Also return each one's lead in time.

    With i the fastest state of the flow g, the lead is v_i / g_i, and v becomes v - lead · g.
    """
    rows, fastest = np.arange(len(flow)), np.abs(flow).argmax(axis=1)
    lead = np.where(flow.any(axis=1), vectors[rows, fastest] / flow[rows, fastest], 0)
    return vectors - lead[:, None] * flow, lead


def linearised(
    apply_flow_map: FlowMap, shot: Shot[np.ndarray], flow: States, free: Masks, residual: States
) -> Monodromy:
    """Return the monodromy matrix M among the ``free`` states. ``flow`` is 0 under forcing.

    Each product M v takes one shot. Up to ``_DENSE_STATES`` states, v runs over the unit vectors.
    Beyond that, Arnoldi's method (Arnoldi, 1951) builds an orthonormal basis of the Krylov space

        span(v, M v, M² v, ...),

    from a v that is close to the ``residual``, by Gram-Schmidt applied twice. A cell stops when its
    space is invariant, or when no larger multiplier can lie outside it.
    """
    count, n = free.shape
    within = free & ~((np.arange(n) == np.abs(flow).argmax(axis=1)[:, None]) & (flow != 0))
    size = min(n, _KRYLOV_SIZE)
    basis, images = np.zeros((2, size, count, n)).swapaxes(1, 2)  # most directions stay untouched
    leads, growth = np.zeros((count, size)), np.full((count, size), -np.inf)

    def propagate(cells: np.ndarray, k: np.ndarray | int) -> None:
        flow_result = apply_flow_map(take(shot, cells)._replace(direction=basis[cells, k]))
        image, lead = onto_section(flow[cells], flow_result.tangent)
        images[cells, k] = image * within[cells]
        growth[cells, k] = np.where(flow_result.status_code > 0, np.nan, flow_result.growth)
        leads[cells, k] = flow_result.lead + lead * np.exp(flow_result.growth)

    def truncated(k: int, cells: np.ndarray | slice = slice(None)) -> Monodromy:
        scale = np.nan_to_num(growth[cells].max(axis=1), nan=np.nan, neginf=0)
        scaled = np.nan_to_num(
            images[cells, :k] * np.exp(growth[cells, :k] - scale[:, None])[..., None]
        )
        return Monodromy(basis[cells, :k], scaled, leads[cells, :k], scale)

    rows = np.flatnonzero(within.any(axis=1))
    if not len(rows):
        return truncated(1)
    if n <= _DENSE_STATES:
        basis[:] = np.eye(n) * within[:, None]
        propagate(*np.nonzero(within))
        return truncated(n)
    direction = ((_unit(residual) + _GENERIC_SHARE * generic(1, n, "float64")) * within)[rows]
    for k in range(n):
        if k == len(leads.T):
            more = [(0, 0), (0, min(k, n - k)), (0, 0)]
            basis, images, leads = (np.pad(a, more[: a.ndim]) for a in (basis, images, leads))
            growth = np.pad(growth, more[:2], constant_values=-np.inf)
        basis[rows, k] = _unit(direction)
        propagate(rows, k)
        found, direction = truncated(k + 1, rows), images[rows, k]
        for _ in range(2):  # one pass leaves rounding errors that are as large as a small remainder
            direction = (
                direction - (direction[:, None] @ found.basis.swapaxes(1, 2) @ found.basis)[:, 0]
            )
        matrix, remainder = found.matrix, np.linalg.norm(direction, axis=1)
        log_remainder = np.log(np.abs(np.diagonal(matrix, -1, 1, 2))).sum(axis=1) + np.log(
            remainder
        )
        log_remainder += growth[rows, k] - found.scale
        active = remainder > 1e-12
        if not k % (1 + k // _KRYLOV_SIZE):  # test less often as eigenvalues get costly
            active &= _may_miss_a_multiplier(np.linalg.eigvals(matrix), log_remainder, found.scale)
        rows, direction = take((rows, direction), active)
        if not len(rows):
            break
    return truncated(k + 1)


def _may_miss_a_multiplier(values: np.ndarray, log_remainder: Column, scale: Column) -> Flags:
    """Return whether a larger multiplier than the Ritz ``values`` could lie outside their Krylov space.

    Let q be the monic polynomial with these roots, and v the first direction. ``log_remainder`` is log
    ‖q(M) v‖. The component of v that belongs to a multiplier μ is at most ‖q(M) v‖ / |q(μ)|, and |q| is
    least next to a root.
    """
    radius = np.abs(values).max(axis=1, keepdims=True)
    beyond = np.clip(_BEYOND * np.abs(np.log(radius) + scale[:, None]), _LEAST_BEYOND, 1)
    candidates = radius * np.exp(beyond + 1j * np.angle(values))
    least = np.log(np.abs(candidates[..., None] - values[:, None])).sum(axis=2).min(axis=1)
    return log_remainder - least > np.log(_HIDDEN)


def _unit(vectors: States) -> States:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
