"""Each cell's step: short enough for its drift, and then for its bias to be below the standard error."""

from __future__ import annotations

import numpy as np

from gpujax_web.analyses.noise.moments import Moments
from gpujax_web.analyses.noise.path import Paths
from gpujax_web.integrate.health import StatusCode
from gpujax_web.integrate.random_numbers import Mode
from gpujax_web.shapes import Column, Flags

_SCOUTS = 4  # paths that measure the pace
_PACE = 1.0  # the step times the drift's fastest rate. Each half of it is then good to 3e-4
_LEAST, _IN_A_SEASON = 64, 16  # steps in the window and in a forcing period
_BLIND = 1024  # steps in all, where the field depends on time in a way that has no period
_SHRUNK = 4  # times, after a step that broke down
_SURE = 2.5  # standard errors by which a difference between two steps is more than chance
NEGLIGIBLE = 1e-4  # a bias of this share of a result is never worth more steps


def on_the_grid(paths: Paths, cells: np.ndarray, steps: Column) -> Column:
    """Rounded down, to an even number in each period. Rounding errors then seldom change it."""
    start = paths.start
    unit = np.where(np.isfinite(start.period), start.period, start.window)[cells]
    return unit / (2 * np.ceil(2 ** (np.ceil(4 * np.log2(unit / steps / 2) - 1e-9) / 4) - 1e-9))


def affordable(paths: Paths, cells: np.ndarray, steps: Column) -> Flags:
    start = paths.start
    return (start.transient + start.window)[cells] <= steps * start.max_steps[cells]


def _scouted(paths: Paths, cells: np.ndarray, steps: Column) -> tuple[Column, Flags, Flags]:
    """Each step over the longest that follows the drift; whether it broke down; and if so, with a NaN."""
    assert paths.runner.system.noise
    result = paths.results(cells, np.arange(_SCOUTS), steps, Mode.PACED)
    # At a switch, the drift's change does not shrink with the step. It must at least be stable.
    wanted = _PACE * (1 if paths.runner.system.noise.smooth else 3)
    pace = np.fmax.reduce(result.pace, axis=1) / wanted
    failed = (result.status_code == StatusCode.NOT_FINITE).any(axis=1)
    overshot = result.rough.any(axis=1) & ~(pace < 1 / _SHRUNK)
    burst = ~(pace < 4) & np.isnan(result.pace).any(axis=1) & result.status_code.any(axis=1)
    return pace, failed | overshot | burst, failed


def _stretched(paths: Paths, steps: Column, paces: Column, longest: Column) -> Column:
    """A step that was shortened blindly may have room to spare."""
    factors = (1 / paces).clip(1, _SHRUNK / 2)
    longer = on_the_grid(paths, np.arange(len(steps)), np.minimum(factors * steps, longest))
    if len(cells := np.flatnonzero(longer > steps)):
        pace, broke, _ = _scouted(paths, cells, longer[cells])
        longer[cells] = np.where((pace <= 1) & ~broke, longer[cells], steps[cells])
    return np.fmax(longer, steps)


@np.errstate(all="ignore")
def paced(paths: Paths) -> tuple[Column, np.ndarray]:
    """The longest steps that follow the drift, or else the last ones tried and their trouble."""
    start, system, cells = paths.start, paths.runner.system, np.arange(len(paths.start.y))
    assert system.noise
    status_code = np.zeros(len(cells))
    if not system.noise.order:
        return np.ones(len(cells)), np.where(
            affordable(paths, cells, 1 + status_code), 0, StatusCode.OUT_OF_STEPS
        )
    steps = np.minimum(start.window / _LEAST, start.period / _IN_A_SEASON)
    if system.reads_time and not system.forced:
        steps = np.minimum(steps, (start.transient + start.window) / _BLIND)
    steps, failures = on_the_grid(paths, cells, steps), np.zeros(len(cells))
    longest, paces = steps.copy(), np.ones(len(cells))
    while len(cells):
        pace, broke, failed = _scouted(paths, cells, steps[cells])
        factor = np.where(pace > 1, (1 / pace).clip(1 / _SHRUNK, 0.9), 1)
        factor[broke] = 1 / _SHRUNK
        paces[cells] = np.where(factor < 1, 1, pace)
        failures[cells] = (failures[cells] + 1) * (failed & (pace < 1))
        shorter = on_the_grid(paths, cells, factor * steps[cells])
        status_code[cells] = np.where(
            failed, StatusCode.NOT_FINITE, np.where(factor < 1, StatusCode.OUT_OF_STEPS, 0)
        )
        going = (factor < 1) & affordable(paths, cells, shorter) & (failures[cells] < 3)
        steps[cells[going]], cells = shorter[going], cells[going]
    return _stretched(paths, steps, paces, longest), status_code


@np.errstate(all="ignore")
def excess(
    fine: Moments, gaps: Moments, sizes: np.ndarray, share: float, orders: np.ndarray
) -> Column:
    """By how many times the step is too long, by some paths' ``gaps`` from their coarse twins.

    Those paths are this ``share`` of all.
    """
    bias = (np.abs(gaps.mean) - _SURE * gaps.error) / (2.0**orders - 1)
    allowed = np.fmax(fine.error * share**0.5, NEGLIGIBLE * sizes)
    return np.fmax.reduce((bias / allowed).clip(0) ** (1 / orders), axis=1, initial=0)
