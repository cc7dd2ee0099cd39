"""Chooses each cell's fixed step: short enough for its drift, and for a bias below the standard error."""

from __future__ import annotations

import numpy as np

from gpujax_web.analyses.noise.moments import Moments
from gpujax_web.analyses.noise.path import Paths
from gpujax_web.integrate.health import StatusCode
from gpujax_web.shapes import Column, Flags
from gpujax_web.systems.stochastic import Mode, as_stochastic

_TRIAL_PATHS = 4  # that measure how fast the drift changes
_STEP_TIMES_RATE = 1.0  # the most for the drift's fastest rate. Each half step is then good to 3e-4
_IN_A_WINDOW, _IN_A_SEASON = 64, 16  # the fewest steps in the window and in a forcing period
_APERIODIC = 1024  # steps in all, where the field depends on time in a way that has no period
_SHRINK = 4  # the factor by which a step that broke down is shortened
_MOST_FAILURES = 3  # NaNs in a row at steps that resolve the drift, after which a cell is given up
_SIGNIFICANT = 2.5  # standard errors by which two steps' results must differ to show a bias
NEGLIGIBLE = 1e-4  # a bias of this share of a result is never worth more steps


def rounded_down(paths: Paths, cells: np.ndarray, steps: Column) -> Column:
    """Round steps down, so that an even number fills the forcing period, or else the window.

    That number comes from a scale with four values to each doubling, so rounding errors seldom change
    it.
    """
    start = paths.start
    unit = np.where(np.isfinite(start.period), start.period, start.window)[cells]
    quarter_octaves = np.ceil(4 * np.log2(unit / steps / 2) - 1e-9)
    return unit / (2 * np.ceil(2 ** (quarter_octaves / 4) - 1e-9))


def affordable(paths: Paths, cells: np.ndarray, steps: Column) -> Flags:
    """Return whether a path with each cell's step stays within ``max_steps``."""
    start = paths.start
    return (start.transient + start.window)[cells] <= steps * start.max_steps[cells]


def _try_steps(paths: Paths, cells: np.ndarray, steps: Column) -> tuple[Column, Flags, Flags]:
    """Run a few trial paths in each cell, and return three findings about its step.

    They are its ratio to the longest step that resolves the drift; whether a path broke down; and
    whether one did so with a NaN.
    """
    result = paths.results(cells, np.arange(_TRIAL_PATHS), steps, Mode.PACED)
    # At a switch, the drift's change does not shrink with the step. It must at least be stable.
    allowed = _STEP_TIMES_RATE * (1 if as_stochastic(paths.runner.system).noise.smooth else 3)
    ratio = np.fmax.reduce(result.pace, axis=1) / allowed
    not_finite = (result.status_code == StatusCode.NOT_FINITE).any(axis=1)
    overshot = result.rough.any(axis=1) & ~(ratio < 1 / _SHRINK)
    blew_up = ~(ratio < 4) & np.isnan(result.pace).any(axis=1) & result.status_code.any(axis=1)
    return ratio, not_finite | overshot | blew_up, not_finite


def _lengthened(paths: Paths, steps: Column, ratios: Column, longest: Column) -> Column:
    """Return longer steps where a trial allows them: one that broke down may have been cut too far."""
    factors = (1 / ratios).clip(1, _SHRINK / 2)
    longer = rounded_down(paths, np.arange(len(steps)), np.minimum(factors * steps, longest))
    cells = np.flatnonzero(longer > steps)
    if len(cells):
        ratio, broke_down, _ = _try_steps(paths, cells, longer[cells])
        longer[cells] = np.where((ratio <= 1) & ~broke_down, longer[cells], steps[cells])
    return np.fmax(longer, steps)


@np.errstate(all="ignore")
def steps_for_drift(paths: Paths) -> tuple[Column, np.ndarray]:
    """Return each cell's longest step that resolves its drift, and a status code.

    The step is shortened until trial paths have h λ ≤ 1, where λ is the fastest rate at which the drift
    changes. A cell that runs out of steps first, or keeps meeting NaN, gets the last step tried and a
    code that says so. A map's step is 1.
    """
    start, system = paths.start, paths.runner.system
    count = len(start.y)
    cells = np.arange(count)
    if not as_stochastic(system).noise.order:
        steps = np.ones(count)
        return steps, np.where(affordable(paths, cells, steps), 0, StatusCode.OUT_OF_STEPS)
    longest = np.minimum(start.window / _IN_A_WINDOW, start.period / _IN_A_SEASON)
    if system.reads_time and not system.forced:
        longest = np.minimum(longest, (start.transient + start.window) / _APERIODIC)
    longest = rounded_down(paths, cells, longest)
    steps, ratios = longest.copy(), np.ones(count)
    status_code, failures = np.zeros(count), np.zeros(count)
    while len(cells):
        ratio, broke_down, not_finite = _try_steps(paths, cells, steps[cells])
        factor = np.where(ratio > 1, (1 / ratio).clip(1 / _SHRINK, 0.9), 1)
        factor[broke_down] = 1 / _SHRINK
        too_long = factor < 1
        ratios[cells] = np.where(too_long, 1, ratio)
        failures[cells] = np.where(not_finite & (ratio < 1), failures[cells] + 1, 0)
        status_code[cells] = np.where(
            not_finite, StatusCode.NOT_FINITE, np.where(too_long, StatusCode.OUT_OF_STEPS, 0)
        )
        shorter = rounded_down(paths, cells, factor * steps[cells])
        again = too_long & affordable(paths, cells, shorter) & (failures[cells] < _MOST_FAILURES)
        cells = cells[again]
        steps[cells] = shorter[again]
    return _lengthened(paths, steps, ratios, longest), status_code


@np.errstate(all="ignore")
def excess_factor(
    fine: Moments, differences: Moments, sizes: np.ndarray, share: float, orders: np.ndarray
) -> Column:
    """Return the factor by which each cell's step is too long for its bias. Up to 1, it is short enough.

    ``differences`` are between paths at steps of h and 2h with the same Brownian motion. For a feature
    whose bias is of order p, Richardson extrapolation gives

        bias = mean difference / (2^p - 1),    factor = (bias / allowed)^(1/p).

    Only the significant part of the difference is counted. The standard error of the final result is
    allowed, or a negligible part of ``sizes``. The paths in ``fine`` are this ``share`` of all.
    """
    bias = (np.abs(differences.mean) - _SIGNIFICANT * differences.error) / (2.0**orders - 1)
    allowed = np.fmax(fine.error * share**0.5, NEGLIGIBLE * sizes)
    return np.fmax.reduce((bias / allowed).clip(0) ** (1 / orders), axis=1, initial=0)
