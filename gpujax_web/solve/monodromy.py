"""The derivative of a return map: all of it for a small state, and its leading part for a large one."""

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

Fire: TypeAlias = Callable[[Shot[np.ndarray]], FlowMapResult[np.ndarray]]

_WHOLE = 8  # states up to which each gets a shot. That also keeps a matrix's exact zeros
_ROOM = 16  # directions of a Krylov space, until more are needed
# That space is large enough once any multiplier beyond its own must have less than this part in its
# first direction. "Beyond" is by a share of the leading logarithm, and by no less than the last number.
_HIDDEN, _BEYOND, _LEAST_BEYOND = 3e-5, 1e-3, 1e-5
_STRAY = 0.01  # of a generic direction in the first, so that no symmetry hides a multiplier


class Monodromy(NamedTuple):
    """By cell, in the shot's units. An unforced orbit's section is where one state is fixed."""

    basis: Float[np.ndarray, "cell direction state"]  # orthonormal or 0, within the section
    images: Float[np.ndarray, "cell direction state"]  # on the section, over exp(scale)
    leads: Float[np.ndarray, "cell direction"]  # by how much time each gets there early
    scale: Column

    @property
    def matrix(self) -> Float[np.ndarray, "cell direction direction"]:
        """Over ``exp(scale)``."""
        return self.basis @ self.images.swapaxes(1, 2)

    def with_rows(self, rows: Flags, other: Monodromy) -> Monodromy:
        """With some cells of another, which may have more or fewer directions."""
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
        """The logarithms of the multipliers, by falling real part."""
        values = np.linalg.eigvals(self.matrix).astype(complex)
        return -np.sort(-(np.log(np.abs(values)) + self.scale[:, None] + 1j * np.angle(values)))


def onto_section(flow: States, vectors: States) -> tuple[States, Column]:
    """Vectors moved along the flow until its fastest state is 0; and their lead in time."""
    rows, fastest = np.arange(len(flow)), np.abs(flow).argmax(axis=1)
    lead = np.where(flow.any(axis=1), vectors[rows, fastest] / flow[rows, fastest], 0)
    return vectors - lead[:, None] * flow, lead


def linearised(
    apply_flow_map: Fire, shot: Shot[np.ndarray], flow: States, free: Masks, residual: States
) -> Monodromy:
    """Among the ``free`` states. ``flow`` is 0 if forced. A Krylov space begins from the ``residual``."""
    count, n = free.shape
    within = free & ~((np.arange(n) == np.abs(flow).argmax(axis=1)[:, None]) & (flow != 0))
    size = min(n, _ROOM)
    basis, images = np.zeros((2, size, count, n)).swapaxes(1, 2)  # most directions stay untouched
    leads, growth = np.zeros((count, size)), np.full((count, size), -np.inf)

    def follow(cells: np.ndarray, k: np.ndarray | int) -> None:
        flow_result = apply_flow_map(take(shot, cells)._replace(direction=basis[cells, k]))
        image, lead = onto_section(flow[cells], flow_result.tangent)
        images[cells, k] = image * within[cells]
        growth[cells, k] = np.where(flow_result.status_code > 0, np.nan, flow_result.growth)
        leads[cells, k] = flow_result.lead + lead * np.exp(flow_result.growth)

    def so_far(k: int, cells: np.ndarray | slice = slice(None)) -> Monodromy:
        scale = np.nan_to_num(growth[cells].max(axis=1), nan=np.nan, neginf=0)
        scaled = np.nan_to_num(
            images[cells, :k] * np.exp(growth[cells, :k] - scale[:, None])[..., None]
        )
        return Monodromy(basis[cells, :k], scaled, leads[cells, :k], scale)

    if not len(rows := np.flatnonzero(within.any(axis=1))):
        return so_far(1)
    if n <= _WHOLE:
        basis[:] = np.eye(n) * within[:, None]
        follow(*np.nonzero(within))
        return so_far(n)
    direction = ((_unit(residual) + _STRAY * generic(1, n, "float64")) * within)[rows]
    for k in range(n):
        if k == len(leads.T):
            more = [(0, 0), (0, min(k, n - k)), (0, 0)]
            basis, images, leads = (np.pad(a, more[: a.ndim]) for a in (basis, images, leads))
            growth = np.pad(growth, more[:2], constant_values=-np.inf)
        basis[rows, k] = _unit(direction)
        follow(rows, k)
        found, direction = so_far(k + 1, rows), images[rows, k]
        for _ in range(2):  # once leaves rounding errors that are as large as a small remainder
            direction = (
                direction - (direction[:, None] @ found.basis.swapaxes(1, 2) @ found.basis)[:, 0]
            )
        matrix, last = found.matrix, np.linalg.norm(direction, axis=1)
        left = np.log(np.abs(np.diagonal(matrix, -1, 1, 2))).sum(axis=1) + np.log(last)
        left += growth[rows, k] - found.scale
        going = last > 1e-12
        if not k % (1 + k // _ROOM):  # eigenvalues come to cost more than a spare shot
            going &= _may_hide(np.linalg.eigvals(matrix), left, found.scale)
        rows, direction = take((rows, direction), going)
        if not len(rows):
            break
    return so_far(k + 1)


def _may_hide(values: np.ndarray, left: Column, scale: Column) -> Flags:
    """Whether a larger multiplier than these could lie outside their Krylov space.

    ``left`` is the logarithm of what their polynomial leaves of the first direction. A multiplier's part
    in that direction is at most this over the polynomial's value there, which is least beside a root.
    """
    radius = np.abs(values).max(axis=1, keepdims=True)
    beyond = np.clip(_BEYOND * np.abs(np.log(radius) + scale[:, None]), _LEAST_BEYOND, 1)
    places = radius * np.exp(beyond + 1j * np.angle(values))
    least = np.log(np.abs(places[..., None] - values[:, None])).sum(axis=2).min(axis=1)
    return left - least > np.log(_HIDDEN)


def _unit(vectors: States) -> States:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
