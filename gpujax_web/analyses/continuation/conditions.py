"""The equation that a bifurcation adds, as a smooth function of an orbit's exponents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation.orbits import Equations, Local

PAIRED = ("hopf", "neimark_sacker")
_LARGEST = 50  # a multiplier's logarithm is held to this, so that products stay finite


def roots_of(equations: Equations, exponents: np.ndarray) -> np.ndarray:
    """Eigenvalues, or multipliers less 1: so a fold is at 0 for either."""
    if not equations.multiplies:
        return exponents
    size, angle = np.exp(np.minimum(exponents.real, _LARGEST)), exponents.imag
    return size * (np.cos(angle) + 1j * np.where(np.abs(angle) == np.pi, 0, np.sin(angle))) - 1


class Condition(NamedTuple):
    kind: str
    invader: int = -1  # at a transcritical point, unless the species on both branches are the same
    root: complex = 0  # near the critical one, where that is one of a pair

    @property
    def branches(self) -> bool:
        """Whether another branch of the same species crosses here."""
        return self.kind in ("pitchfork", "transcritical") and self.invader < 0

    def critical(self, roots: np.ndarray) -> list[int]:
        if self.invader >= 0:
            return []
        if self.kind not in PAIRED:
            return [int(np.abs(roots + 2 * (self.kind == "flip")).argmin())]
        first = np.abs(roots - self.root).argmin()
        # Where the pair has met and parted on the real axis, its sum and product are still smooth.
        distances = np.abs(roots - roots[first].conjugate()) + 1e100 * (
            (roots.imag == 0) != (roots[first].imag == 0)
        )
        distances[first] = np.inf
        return [int(first), int(distances.argmin())]

    def tracked(self, equations: Equations, local: Local) -> Condition:
        if self.kind not in PAIRED:
            return self
        roots = roots_of(equations, local.exponents)
        pair = roots[self.critical(roots)]
        return self._replace(root=complex(pair.real.mean(), abs(pair[0].imag)))

    def value(self, equations: Equations, local: Local) -> float:
        if self.invader >= 0:
            return local.invasion[self.invader]
        roots = roots_of(equations, local.exponents)
        if self.kind in PAIRED:
            a, b = roots[self.critical(roots)]
            return (a + b + a * b * equations.multiplies).real
        # Like a determinant, which stays smooth where a second root arrives; but of the nearest few.
        roots = -2 - roots if self.kind == "flip" else roots
        sizes = np.sort(np.abs(roots))[:3]
        beyond = np.count_nonzero((roots.imag == 0) & (roots.real > 0))
        scale = (
            1
            if equations.multiplies
            else np.abs(local.matrix[:, : -len(equations.space.free)]).max()
        )
        return (-1) ** beyond * sizes[0] * np.prod(sizes[1:] / np.hypot(scale, sizes[1:]))

    def rotation(self, equations: Equations, local: Local) -> float:
        """The square of a pair's frequency, or of its angle's sine. It is negative once they are real."""
        roots = roots_of(equations, local.exponents)
        a, b = roots[self.critical(roots)]
        return -((a - b) ** 2).real / 4

    def others(self, equations: Equations, local: Local) -> np.ndarray:
        """The exponents that are not held on the axis."""
        roots = roots_of(equations, local.exponents)
        critical = self.critical(roots)
        others, roots = np.delete(local.exponents, critical), np.delete(roots, critical)
        if len(critical) == 1 and len(others):  # rounding parts a double root by its square root
            nearest = np.abs(roots + 2 * (self.kind == "flip")).argmin()
            held = local.exponents[critical[0]]
            others[nearest] += held.real
            if held.imag and others[nearest].imag == -held.imag:
                others[nearest] = complex(others[nearest].real, np.pi * (self.kind == "flip"))
        return -np.sort(-others)

    def regular(self, local: Local) -> np.ndarray:
        """The matrix. Where branches cross it lacks a rank, and gets one that keeps the symmetry."""
        if not self.branches:
            return local.matrix
        size, matrix = len(local.matrix), local.matrix.copy()
        left, values, right = np.linalg.svd(matrix[:, :size])
        matrix[:, :size] += max(values[0], 1) * np.outer(left[:, -1], right[-1])
        return matrix
