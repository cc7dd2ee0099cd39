"""The derivative of a return map: all of it for a small state, and its leading part for a large one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import take
from gpujax_web.engine.tangents import generic
from gpujax_web.shapes import Column, Masks, States
from gpujax_web.solving.shots import Landing, Shot

Fire: TypeAlias = Callable[[Shot[np.ndarray]], Landing[np.ndarray]]

_WHOLE = 8  # states up to which each gets a shot. That also keeps a matrix's exact zeros
_MOST = 40  # directions of a Krylov space
_EXHAUSTED = 1e-6  # what is left outside that space, beside the leading multiplier's power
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
    fire: Fire, shot: Shot[np.ndarray], flow: States, free: Masks, miss: States
) -> Monodromy:
    """Among the ``free`` states. ``flow`` is 0 if forced. A Krylov space begins from the ``miss``."""
    (count, n), rows = free.shape, np.arange(len(free))
    within = free & ~((np.arange(n) == np.abs(flow).argmax(axis=1)[:, None]) & (flow != 0))
    size = n if n <= _WHOLE else min(n, _MOST)
    basis, images = np.zeros((2, count, size, n))
    leads, growth = np.zeros((count, size)), np.full((count, size), -np.inf)

    def follow(cells: np.ndarray, k: np.ndarray | int) -> None:
        landing = fire(take(shot, cells)._replace(direction=basis[cells, k]))
        image, lead = onto_section(flow[cells], landing.tangent)
        images[cells, k] = image * within[cells]
        growth[cells, k] = np.where(landing.trouble > 0, np.nan, landing.growth)
        leads[cells, k] = landing.lead + lead * np.exp(landing.growth)

    def so_far(k: int) -> Monodromy:
        scale = np.nan_to_num(growth.max(axis=1), nan=np.nan, neginf=0)
        scaled = np.nan_to_num(images[:, :k] * np.exp(growth[:, :k] - scale[:, None])[..., None])
        return Monodromy(basis[:, :k], scaled, leads[:, :k], scale)

    if n <= _WHOLE:
        basis[:] = np.eye(n) * within[:, None]
        follow(*np.nonzero(within))
        return so_far(n)
    direction = (_unit(miss) + _STRAY * generic(1, n, "float64")) * within
    for k in range(size):
        basis[rows, k] = _unit(direction[rows])
        follow(rows, k)
        found, direction = so_far(k + 1), images[:, k]
        for _ in range(2):  # once leaves rounding errors that are as large as a small remainder
            direction = direction - np.einsum(
                "cks,ck->cs", basis, np.einsum("cks,cs->ck", basis, direction)
            )
        matrix, last = found.matrix[rows], np.linalg.norm(direction[rows], axis=1)
        left = np.log(np.abs(np.diagonal(matrix, -1, 1, 2))).sum(axis=1) + np.log(last)
        left += growth[rows, k] - found.scale[rows]
        left -= (k + 1) * np.log(np.abs(np.linalg.eigvals(matrix)).max(axis=1))
        if not len(rows := rows[(left > math.log(_EXHAUSTED)) & (last > 1e-12)]):
            break
    return found


def _unit(vectors: States) -> States:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
