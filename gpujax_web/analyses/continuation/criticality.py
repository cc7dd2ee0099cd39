"""Whether the oscillation that an equilibrium sheds is stable: the first Lyapunov coefficient.

The formula is Kuznetsov's (Elements of Applied Bifurcation Theory), written with the characteristic matrix,
so that it serves flows, maps and delays.
"""

from __future__ import annotations

import numpy as np

from gpujax_web.analyses.continuation.orbits import Equations, Orbit
from gpujax_web.trajectories import conserved

_STEP = 1e-3  # relative, for differences of exact Jacobians that are good to its fourth power
_OFFSETS = np.array([-2, -1, 0, 1, 2])
_FIRST, _SECOND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_DEGENERATE = 1e-8  # beside its terms, a coefficient that is 0


def first_lyapunov(equations: Equations, orbit: Orbit, frequency: float) -> float:
    """Negative if supercritical, for a critical vector of length 1 in the user's states."""
    space, system, present = equations.space, equations.space.system, equations.present
    stepped = system.stepped()
    p, x0 = space.numbers(orbit.place[None])
    x = system.to_states(orbit.y)
    runner, among = space.runner.using(stepped), np.flatnonzero(stepped.filled(present))
    sizes = stepped.filled(np.where(system.densities, x[0], space.scale(x)))[among]
    size, ages = present.sum(), stepped.ages(p)[0, among]

    def jacobians(shifts: np.ndarray) -> np.ndarray:
        at = stepped.filled(x).repeat(len(shifts), axis=0)
        at[:, among] += shifts * sizes
        found = runner.linearise(0.0, at, p.repeat(len(at), axis=0))[1][:, among[:size]][..., among]
        return found * sizes / sizes[:size, None]

    def echoed(exponent: complex) -> np.ndarray:
        return np.exp(-exponent * ages)[:, None] * (stepped.owners[among, None] == among[:size])

    linear, whole = jacobians(np.zeros((1, len(among))))[0], space.runner.linearise(0.0, x, p)
    pull = (conserved.held(system, space.invariants(p, x0), x0, x, present, *whole)[1] - whole[1])[
        0
    ]
    pull = pull[present][:, present] * sizes[:size] / sizes[:size, None]

    def characteristic(exponent: complex) -> np.ndarray:
        return system.eigenvalue(exponent) * np.eye(size) - linear @ echoed(exponent) - pull

    root, h = 1j * frequency, _STEP * frequency
    left, _, right = np.linalg.svd(characteristic(root))
    vector = right[-1].conj()
    slope = np.tensordot(_FIRST, [characteristic(root + k * h) for k in _OFFSETS], 1) / h
    adjoint = left[:, -1].conj() / (left[:, -1].conj() @ slope @ vector)
    wave = echoed(root) @ vector
    shifts = _STEP * _OFFSETS[:, None, None] * np.array([wave.real, wave.imag])
    beside = jacobians(shifts.reshape(-1, len(among))).reshape(len(_OFFSETS), 2, size, -1)
    real, imaginary = np.tensordot(_FIRST, beside, 1) / _STEP
    quadratic = real + 1j * imaginary
    cubic = np.tensordot(_SECOND, beside, 1).sum(axis=0) / _STEP**2
    try:
        double = echoed(2 * root) @ np.linalg.solve(characteristic(2 * root), quadratic @ wave)
        level = echoed(0) @ np.linalg.solve(characteristic(0), quadratic @ wave.conj())
    except np.linalg.LinAlgError:  # at a resonance
        return np.nan
    terms = np.array([cubic @ wave, quadratic.conj() @ double, 2 * quadratic @ level]) @ adjoint / 2
    if abs(terms.sum().real) < _DEGENERATE * (np.abs(terms).sum() + frequency):
        return 0.0
    per = 1 if equations.multiplies else frequency
    return terms.sum().real / per / np.linalg.norm(vector * sizes[:size]) ** 2
