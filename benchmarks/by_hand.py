"""The loop that an expert would write in Numba: RK4 and a tangent, with cells innermost for the vector units.

Its source is generated, so that each job has its derivative written out, with one division a quotient.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.jobs import TRANSIENT, WINDOW, Job
from gpujax_web.machine import cores

SAMPLING = 10.0  # time between samples and renormalisations: fewer gain little, more cost much
_SOURCE = """
def run(s, exponent, orbit):
    for sample in range(-{skipped}, orbit.shape[1]):
        for _ in range({steps}):
            for i in range({lanes}):
                {step}
        for i in range({lanes}):
            length = 1e-300
            for k in range({n}, 2 * {n}):
                length += s[k * {lanes} + i] ** 2
            length = np.sqrt(length)
            for k in range(2 * {n}):
                value = s[k * {lanes} + i] / (1 if k < {n} else length)
                s[k * {lanes} + i] = 0 if abs(value) < 1e-200 else value  # subnormals are slow
            if sample >= 0:
                exponent[i] += np.log(length)
                for k in range({n}):
                    orbit[i, sample, k] = s[k * {lanes} + i]
"""


class _Dual:
    """The source of a value and of its derivative, which is empty for a constant."""

    def __init__(self, lines: list[str], value: str, slope: str = "") -> None:
        self.lines, self.value, self.slope = lines, f"v{len(lines)}", slope and f"d{len(lines)}"
        lines.append(f"{self.value} = {value}" + f"; {self.slope} = {slope}" * bool(slope))

    def _like(self, other: _Dual | float) -> _Dual:
        return other if isinstance(other, _Dual) else _Dual(self.lines, repr(float(other)))

    def __add__(self, other: _Dual | float) -> _Dual:
        b = self._like(other)
        slope = " + ".join(filter(None, [self.slope, b.slope]))
        return _Dual(self.lines, f"{self.value} + {b.value}", slope)

    def __mul__(self, other: _Dual | float) -> _Dual:
        b = self._like(other)
        slope = " + ".join(f"{u.slope} * {v.value}" for u, v in [(self, b), (b, self)] if u.slope)
        return _Dual(self.lines, f"{self.value} * {b.value}", slope)

    def __truediv__(self, b: _Dual) -> _Dual:
        inverse = _Dual(self.lines, f"1 / {b.value}").value
        return self * _Dual(self.lines, inverse, b.slope and f"-{b.slope} * {inverse} * {inverse}")

    def __sub__(self, other: _Dual | float) -> _Dual:
        return self + other * -1

    def __rsub__(self, other: float) -> _Dual:
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__


def _step(job: Job, lanes: int, dt: float) -> list[str]:
    lines, n = list[str](), job.n
    places = [f"s[{k * lanes} + i]" for k in range(2 * n + 2)]
    x = [_Dual(lines, places[k], places[n + k]) for k in range(n)]
    cell = [_Dual(lines, place) for place in places[2 * n :]]
    stages = [job.field(x, *cell)]
    for share in 0.5, 0.5, 1:
        ahead = [u + rate * (share * dt) for u, rate in zip(x, stages[-1], strict=True)]
        stages.append(job.field(ahead, *cell))
    for k, (u, a, b, c, d) in enumerate(zip(x, *stages, strict=True)):
        new = u + (a + d + 2 * (b + c)) * (dt / 6)
        lines.append(f"{places[k]} = {new.value}; {places[n + k]} = {new.slope}")
    return lines


def numba_loop(
    job: Job, lanes: int, dt: float, logs: bool
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Always in plain densities."""
    import numba

    sizes = {"skipped": round(TRANSIENT / SAMPLING), "steps": round(SAMPLING / dt), "n": job.n}
    step, names = ("\n" + " " * 16).join(_step(job, lanes, dt)), {"np": np}
    exec(_SOURCE.format(step=step, lanes=lanes, **sizes), names)
    compiled = numba.njit(
        "void(f8[::1], f8[::1], f8[:, :, ::1])",
        nogil=True,
        fastmath={"contract", "arcp", "reassoc", "nsz"},
        error_model="numpy",
    )(names["run"])

    def block(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        growth, orbit = np.zeros(lanes), np.empty((lanes, round(WINDOW / SAMPLING), job.n))
        compiled(np.r_[np.full(2 * job.n * lanes, 0.5), cells.T.ravel()], growth, orbit)
        with np.errstate(divide="ignore"):
            return growth / WINDOW, np.log(np.maximum(orbit, 0))

    def run(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with ThreadPoolExecutor(cores()) as pool:
            parts = list(pool.map(block, np.resize(cells, (-(-len(cells) // lanes), lanes, 2))))
        exponent, orbit = (np.concatenate(part)[: len(cells)] for part in zip(*parts, strict=True))
        return exponent, orbit

    return run
