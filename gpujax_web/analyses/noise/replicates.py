"""Computes the variables of ``replicate`` for a block of cells, by Monte Carlo over many paths.

The bias of a cell's step is estimated from *paired* paths, which are run again at twice the step with
the same Brownian motion. While it is too large, the cell starts again with a shorter step.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from gpujax_web.analyses.noise import steps as stepping
from gpujax_web.analyses.noise.moments import Features, Moments, features
from gpujax_web.analyses.noise.path import Paths
from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.health import StatusCode, status_of
from gpujax_web.model.measures import STATISTICS
from gpujax_web.shapes import Column, Flags, Table
from gpujax_web.systems.stochastic import Mode, as_stochastic

_GROUP = 2**12  # paths of a cell that are summed together
_AT_ONCE, _ON_A_GPU = 2**21, 2**25  # numbers in the inputs and rows of one run
_PAIRED, _LEAST_PAIRED = 8, 64  # one path in so many is paired; and at least so many are
# A new step is so many times as short as seems enough, since only a bias's significant part is counted.
_SAFETY = 1.4
_HALVINGS = 6  # of the step at most, for the bias

_Estimate: TypeAlias = tuple[np.ndarray, np.ndarray]  # a value and its standard error


class _Sums:
    """The moments of some cells' paths so far, with all features along a last axis."""

    def __init__(self, paths: Paths, cells: np.ndarray, steps: Column) -> None:
        self._paths, self.cells, self.steps = paths, cells, steps
        self.status_code = np.zeros(len(cells))  # the highest of any path
        self.rough, self.doubtful = np.zeros((2, len(cells)), bool)  # whether any path was
        self.centre: np.ndarray | None = None  # of the squares
        self.moments: Moments | None = None
        self.differences: Moments | None = None  # of paired paths from their coarse copies

    def add(self, numbers: range, paired: bool) -> None:
        """Run the numbered paths and add them. If ``paired``, run them at twice the step too."""
        noise = as_stochastic(self._paths.runner.system).noise
        assert noise
        for first in numbers[::_GROUP]:
            group = np.arange(first, min(first + _GROUP, numbers.stop))
            result = self._paths.results(self.cells, group, self.steps, Mode.USUAL)
            self.status_code = np.maximum(self.status_code, result.status_code.max(axis=1))
            self.rough |= result.rough.any(axis=1)
            self.doubtful |= result.doubtful.any(axis=1)
            found, self.centre = features(result, noise, self.centre)
            fine = np.concatenate(found, axis=2)
            new = Moments.of(fine)
            self.moments = self.moments.joined(new) if self.moments else new
            if paired:
                result = self._paths.results(self.cells, group, self.steps, Mode.COARSE)
                found, _ = features(result, noise, self.centre)
                new = Moments.of(fine - np.concatenate(found, axis=2))
                self.differences = self.differences.joined(new) if self.differences else new

    def add_where_usable(self, numbers: range) -> None:
        """Add unpaired paths in the cells that have not failed."""
        rows = np.flatnonzero(self.usable)
        if len(rows) and len(numbers):
            more = self.only(rows)
            more.add(numbers, paired=False)
            changed = more.status_code, more.rough, more.moments
            put((self.status_code, self.rough, self.moments), rows, changed)

    @property
    def usable(self) -> Flags:
        """Whether each cell has a result. One with diverged paths still has its risks and times."""
        return self.status_code <= StatusCode.DIVERGED

    def only(self, rows: np.ndarray) -> _Sums:
        """Return a copy with just these rows."""
        part = _Sums(self._paths, self.cells[rows], self.steps[rows])
        part.status_code = self.status_code[rows]
        part.rough, part.doubtful = self.rough[rows], self.doubtful[rows]
        part.centre, part.moments, part.differences = take(
            (self.centre, self.moments, self.differences), rows
        )
        return part


def _split(flat: np.ndarray, n: int) -> Features:
    """Undo the concatenation of the features of a model with ``n`` states."""
    measures = (flat.shape[-1] - 4 * n - 1) // 4
    widths = [n, n, n + measures, n + measures, measures, measures]
    return Features(*np.split(flat, np.cumsum(widths), axis=-1))


def _excess_factor(sums: _Sums, runner: Runner, share: float) -> Column:
    """Return the factor by which each step is too long, judged by this ``share`` of the paths."""
    noise, n = as_stochastic(runner.system).noise, runner.system.n
    assert noise and sums.moments and sums.differences
    sizes = _split(np.abs(sums.moments.mean), n)
    levels = np.hypot(sizes.mean, np.sqrt(sizes.square))
    sizes = sizes._replace(
        risk=1 + 0 * sizes.risk,
        mean=levels,
        square=10 * sizes.square + (stepping.NEGLIGIBLE * levels) ** 2,
        low=np.inf + sizes.low,  # a measure's extremes are not judged at all
        high=np.inf + sizes.high,
        exponent=sizes.exponent + 1 / sums.steps[:, None],  # so that one of 0 has a size too
    )
    flat = np.concatenate(sizes, axis=1)
    # Risks and times come from a Brownian bridge, whose bias is of the first order.
    orders = np.where(np.arange(flat.shape[1]) < 2 * n, 1, noise.order)
    return stepping.excess_factor(sums.moments, sums.differences, flat, share, orders)


def _feature_estimates(sums: _Sums, n: int) -> tuple[Features, Features]:
    """Return the features' means over paths, and their standard errors. Failed cells have NaN."""
    assert sums.moments
    failed = ~sums.usable[:, None]
    value = _split(np.where(failed, np.nan, sums.moments.value), n)
    error = _split(np.where(failed, np.nan, sums.moments.error), n)
    if sums.differences:
        # An extreme falls between two steps, and the bias from that goes as the root of the step.
        bias = _split(sums.differences.mean / (2**0.5 - 1), n)
        error = error._replace(
            low=np.hypot(error.low, bias.low), high=np.hypot(error.high, bias.high)
        )
    return value, error


def _estimates(runner: Runner, sums: _Sums) -> dict[str, _Estimate]:
    """Return each variable's value and standard error, by name.

    A risk r from N paths has the binomial error √(r (1 - r) / N). The error of a standard deviation
    follows from that of its square, by the delta method.
    """
    system, n, count = runner.system, runner.system.n, runner.setup.paths
    assert sums.centre is not None
    value, error = _feature_estimates(sums, n)
    sd = np.sqrt((value.square - (value.mean - sums.centre) ** 2).clip(0))
    over_time = {
        "mean": (value.mean, error.mean),
        "sd": (sd, np.where(sd == 0, 0, error.square / (2 * sd))),
    }
    risk = value.risk.clip(1 / (count + 1), count / (count + 1))  # a risk of 0 is not exact
    found = {
        "risk": (
            value.risk,
            np.sqrt(risk * (1 - risk) / count) * as_stochastic(system).noise.densities,
        ),
        "extinction_time": (value.time, error.time),
    }
    for key, pair in over_time.items():
        found[key] = _masked(pair, np.s_[:, :n], system.angles)
    found["lyapunov"] = _masked(
        (value.exponent, error.exponent), np.s_[:, 0], not as_stochastic(system).noise.smooth
    )

    of_measures = {key: (a[:, n:], b[:, n:]) for key, (a, b) in over_time.items()}
    of_measures |= {"minimum": (value.low, error.low), "maximum": (value.high, error.high)}
    undefined = ~np.isfinite(value.mean[:, n:])  # even on one path
    for k, name in enumerate(runner.setup.measures or ()):
        for key in STATISTICS:
            found[f"{name}_{key}"] = _masked(of_measures[key], np.s_[:, k], undefined[:, k])
    return found


def _masked(
    estimate: _Estimate, columns: tuple[slice, slice | int], unknown: np.ndarray | bool
) -> _Estimate:
    """Return some columns of an estimate, with NaN where it is ``unknown``."""
    value, error = estimate
    return np.where(unknown, np.nan, value[columns]), np.where(unknown, np.nan, error[columns])


def _table(runner: Runner, sums: _Sums, too_long: Flags) -> Table:
    """Return the variables of some finished cells. ``too_long`` marks steps that showed a bias."""
    table = {}
    for name, (value, error) in _estimates(runner, sums).items():
        table[name], table[f"{name}_error"] = value, error
    # Where paths have diverged, those that are left are no fair sample.
    for name in table.keys() - {"risk", "risk_error", "extinction_time", "extinction_time_error"}:
        table[name][sums.status_code == StatusCode.DIVERGED] = np.nan
    biased = (sums.rough | sums.doubtful | too_long) & sums.usable
    return table | {"step": sums.steps, "status": status_of(sums.status_code), "biased": biased}


def _first_sample(
    paths: Paths, cells: np.ndarray, steps: Column, status_code: np.ndarray
) -> tuple[_Sums, Column, range]:
    """Run the paired paths. Return their sums, each step's excess factor, and the paths that remain."""
    noise, count = as_stochastic(paths.runner.system).noise, paths.runner.setup.paths
    assert noise
    # At a switch the two paths of a pair soon separate, so it takes all of them to show a bias.
    size = min(max(count // _PAIRED, _LEAST_PAIRED), count) if noise.smooth else count
    # With an infinite step, a cell that has already failed takes no time.
    sums = _Sums(paths, cells, np.where(status_code > 0, np.inf, steps))
    sums.add(range(size), paired=bool(noise.order))  # a map has no bias
    sums.steps = steps
    sums.status_code = np.where(status_code > 0, status_code, sums.status_code)
    excess = _excess_factor(sums, paths.runner, size / count) if noise.order else 0 * steps
    return sums, excess, range(size, count)


def _replicate_cells(
    paths: Paths, cells: np.ndarray, steps: Column, status_code: np.ndarray, may_shorten: bool
) -> Table:
    """Return the variables of some cells, starting each again whenever its step proves too long.

    The paired paths come first. Only a cell whose step passes, or cannot be shortened, runs the others.
    """
    runner = paths.runner
    least = steps / 2**_HALVINGS if may_shorten else steps
    parts, order = [], []
    while len(cells):
        sums, excess, remaining = _first_sample(paths, cells, steps, status_code)
        shorter = stepping.rounded_down(paths, cells, steps / (_SAFETY * excess.clip(1, 6)))
        shorter = np.maximum(shorter, least)
        can_shorten = (shorter < steps) & stepping.affordable(paths, cells, shorter)
        can_shorten &= (status_code == 0) & bool(as_stochastic(runner.system).noise.order)
        again = can_shorten & ((excess > 1) | sums.rough)
        rows = np.flatnonzero(~again)
        if len(rows):
            sums = sums.only(rows)
            sums.add_where_usable(remaining)
            # A value that is not finite may be the step's fault, but not after two halvings.
            barely_shortened = (4 * shorter > 2**_HALVINGS * least)[rows]
            suspect = barely_shortened & (sums.status_code == StatusCode.NOT_FINITE)
            again[rows] = can_shorten[rows] & (sums.rough | suspect)
            finished = ~again[rows]
            parts.append(take(_table(runner, sums, excess[rows] > 1), finished))
            order.append(cells[rows[finished]])
            runner.monitor.advance(len(order[-1]), {})
        cells, steps, status_code, least = take((cells, shorter, status_code, least), again)
    return take(concatenated(parts), np.argsort(np.concatenate(order)))


@np.errstate(all="ignore")
def replicated(runner: Runner, values: Values, given: Column | None = None) -> Table:
    """Return the variables of ``replicate`` for a block. Each cell takes its ``given`` step, if any."""
    setup = runner.setup
    paths = Paths(runner, values)
    steps, status_code = stepping.steps_for_drift(paths) if given is None else (given, 0 * given)
    # About so many numbers are in one path's inputs and result.
    per_path = 30 + 8 * setup.system.n + 8 * len(setup.measures or ())
    per_path += min(setup.system.n_params, 200)
    per_cell = min(setup.paths, _GROUP) * per_path
    size = max((_ON_A_GPU if runner.backend.wide else _AT_ONCE) // per_cell, 1)
    parts = [
        _replicate_cells(paths, cells, steps[cells], status_code[cells], may_shorten=given is None)
        for cells in np.split(np.arange(values.count), range(size, values.count, size))
    ]
    return concatenated(parts)
