"""What many paths come to in each cell of a block."""

from __future__ import annotations

import numpy as np

from gpujax_web.analyses.noise import steps as stepping
from gpujax_web.analyses.noise.moments import Features, Moments, features
from gpujax_web.analyses.noise.path import Paths
from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.health import StatusCode, status_of
from gpujax_web.integrate.random_numbers import Mode
from gpujax_web.model.measures import STATISTICS
from gpujax_web.shapes import Column, Table

_GROUP = 2**12  # paths of a cell that are summed together
_AT_ONCE, _ON_A_GPU = 2**21, 2**25  # numbers in the inputs and rows of one run
# One path in so many is also followed at twice the step; and at least so many.
_TWINNED, _LEAST_TWINNED = 8, 64
_SHORTER = 1.4  # times as short as seems enough, since only the sure part of a bias is counted
_HALVINGS = 6  # at most, for the bias


class _Sums:
    """Of some cells' paths, with each feature along a last axis."""

    def __init__(self, paths: Paths, cells: np.ndarray, steps: Column) -> None:
        self._paths, self.cells, self.steps = paths, cells, steps
        self.status_code = np.zeros(len(cells))
        self.rough, self.doubtful = np.zeros((2, len(cells)), bool)
        self.centre: np.ndarray | None = None
        self.moments: Moments | None = None
        self.gaps: Moments | None = None

    def add(self, numbers: range, twinned: bool) -> None:
        noise = self._paths.runner.system.noise
        assert noise
        for first in numbers[::_GROUP]:
            group = np.arange(first, min(first + _GROUP, numbers.stop))
            result = self._paths.results(self.cells, group, self.steps, Mode.USUAL)
            self.status_code = np.maximum(self.status_code, result.status_code.max(axis=1))
            self.rough |= result.rough.any(axis=1)
            self.doubtful |= result.doubtful.any(axis=1)
            found, self.centre = features(result, noise, self.centre)
            new = Moments.of(flat := np.concatenate(found, axis=2))
            self.moments = self.moments.joined(new) if self.moments else new
            if twinned:
                result = self._paths.results(self.cells, group, self.steps, Mode.COARSE)
                new = Moments.of(
                    flat - np.concatenate(features(result, noise, self.centre)[0], axis=2)
                )
                self.gaps = self.gaps.joined(new) if self.gaps else new

    def only(self, rows: np.ndarray) -> _Sums:
        part = _Sums(self._paths, self.cells[rows], self.steps[rows])
        part.status_code, part.rough, part.centre, part.moments = take(
            (self.status_code, self.rough, self.centre, self.moments), rows
        )
        part.doubtful, part.gaps = take((self.doubtful, self.gaps), rows)
        return part


def _split(flat: np.ndarray, n: int) -> Features:
    measures = (flat.shape[-1] - 4 * n - 1) // 4
    return Features(
        *np.split(flat, np.cumsum([n, n, n + measures, n + measures, measures, measures]), axis=-1)
    )


def _excess(sums: _Sums, runner: Runner, share: float) -> Column:
    noise, n = runner.system.noise, runner.system.n
    assert noise and sums.moments and sums.gaps
    sizes = _split(np.abs(sums.moments.mean), n)
    levels = np.hypot(sizes.mean, np.sqrt(sizes.square))
    # An exponent that is 0 is judged beside the pace, and the extremes of a measure not at all.
    sizes = sizes._replace(
        risk=1 + 0 * sizes.risk, mean=levels, low=np.inf + sizes.low, high=np.inf + sizes.high
    )
    sizes = sizes._replace(
        exponent=sizes.exponent + 1 / sums.steps[:, None],
        square=10 * sizes.square + (stepping.NEGLIGIBLE * levels) ** 2,
    )
    flat = np.concatenate(sizes, axis=1)
    orders = np.where(np.arange(flat.shape[1]) < 2 * n, 1, noise.order)  # a bridge is of the first
    return stepping.excess(sums.moments, sums.gaps, flat, share, orders)


def _table(runner: Runner, sums: _Sums) -> Table:
    system, n = runner.system, runner.system.n
    assert sums.moments and sums.centre is not None and system.noise
    failed = ~np.isin(sums.status_code, [StatusCode.NONE, StatusCode.DIVERGED])[:, None]
    value, error = (
        _split(np.where(failed, np.nan, it), n) for it in (sums.moments.value, sums.moments.error)
    )
    if sums.gaps:  # an extreme falls between two steps, and what they miss goes as their root
        missed = _split(sums.gaps.mean / (2**0.5 - 1), n)
        error = error._replace(
            low=np.hypot(error.low, missed.low), high=np.hypot(error.high, missed.high)
        )
    sd = np.sqrt((value.square - (value.mean - sums.centre) ** 2).clip(0))
    over_time = {
        "mean": (value.mean, error.mean),
        "sd": (sd, np.where(sd == 0, 0, error.square / (2 * sd))),
    }
    paths = runner.setup.paths
    likely = value.risk.clip(1 / (paths + 1), paths / (paths + 1))  # a risk of 0 is not exact
    found = {
        "risk": (value.risk, np.sqrt(likely * (1 - likely) / paths) * system.noise.densities),
        "extinction_time": (value.time, error.time),
        **{
            key: tuple(np.where(system.angles, np.nan, it[:, :n]) for it in both)
            for key, both in over_time.items()
        },
        "lyapunov": tuple(
            it.exponent[:, 0] + (0 if system.noise.smooth else np.nan) for it in (value, error)
        ),
    }
    over_time = {key: (a[:, n:], b[:, n:]) for key, (a, b) in over_time.items()}
    over_time |= {"minimum": (value.low, error.low), "maximum": (value.high, error.high)}
    void = np.where(np.isfinite(value.mean[:, n:]), 0, np.nan)  # even on one path
    for k, name in enumerate(runner.setup.measures or ()):
        for key in STATISTICS:
            found[f"{name}_{key}"] = tuple((it + void)[:, k] for it in over_time[key])
    table = {
        name + suffix: it
        for name, both in found.items()
        for suffix, it in zip(("", "_error"), both, strict=True)
    }
    # Where paths have diverged, those that are left are no fair sample.
    for name in table.keys() - {"risk", "risk_error", "extinction_time", "extinction_time_error"}:
        table[name][sums.status_code == StatusCode.DIVERGED] = np.nan
    return table | {"step": sums.steps, "status": status_of(sums.status_code)}


def _some(
    paths: Paths, cells: np.ndarray, steps: Column, status_code: np.ndarray, refined: bool
) -> Table:
    """A cell is begun again with a shorter step whenever its own shows too long."""
    runner, count, parts, order = paths.runner, paths.runner.setup.paths, [], []
    assert runner.system.noise
    # Twins soon part at a switch, so it takes all of them to show a bias.
    twinned = (
        min(max(count // _TWINNED, _LEAST_TWINNED), count) if runner.system.noise.smooth else count
    )
    checked, least = bool(runner.system.noise.order), steps / 2 ** (_HALVINGS * refined)
    while len(cells):
        # A hopeless cell takes no time.
        sums = _Sums(paths, cells, np.where(status_code > 0, np.inf, steps))
        sums.add(range(twinned), checked)
        sums.steps, sums.status_code = (
            steps,
            np.where(status_code > 0, status_code, sums.status_code),
        )
        excess = _excess(sums, runner, twinned / count) if checked else 0 * steps
        shorter = np.maximum(
            stepping.on_the_grid(paths, cells, steps / (_SHORTER * excess.clip(1, 6))), least
        )
        may = (
            (shorter < steps)
            & stepping.affordable(paths, cells, shorter)
            & (status_code == 0)
            & checked
        )
        again = may & ((excess > 1) | sums.rough)
        if len(rows := np.flatnonzero(~again)):
            rest = sums.only(rows)
            if (
                len(sound := np.flatnonzero(rest.status_code <= StatusCode.DIVERGED))
                and twinned < count
            ):
                (more := rest.only(sound)).add(range(twinned, count), False)
                put(
                    (rest.status_code, rest.rough, rest.moments),
                    sound,
                    (more.status_code, more.rough, more.moments),
                )
            # A value that is not finite may be the step's fault, but not after two halvings.
            young = (4 * shorter > 2**_HALVINGS * least)[rows]
            again[rows] = may[rows] & (
                rest.rough | (young & (rest.status_code == StatusCode.NOT_FINITE))
            )
            table = _table(runner, rest) | {
                "biased": (rest.rough | rest.doubtful | (excess[rows] > 1))
                & (rest.status_code <= StatusCode.DIVERGED)
            }
            parts.append(take(table, ~again[rows]))
            order.append(cells[rows[~again[rows]]])
            runner.monitor.advance(len(order[-1]), {})
        cells, steps, status_code, least = take((cells, shorter, status_code, least), again)
    return take(concatenated(parts), np.argsort(np.concatenate(order)))


@np.errstate(all="ignore")
def replicated(runner: Runner, values: Values, given: Column | None = None) -> Table:
    """Return the variables of ``replicate`` for a block. Each cell takes its ``given`` step, if any."""
    setup, backend = runner.setup, runner.backend
    paths = Paths(runner, values)
    steps, status_code = stepping.paced(paths) if given is None else (given, 0 * given)
    each = min(setup.paths, _GROUP) * (
        30 + 8 * setup.system.n + 8 * len(setup.measures or ()) + min(setup.system.n_params, 200)
    )
    size = max((_ON_A_GPU if backend.wide else _AT_ONCE) // each, 1)
    parts = np.split(np.arange(values.count), range(size, values.count, size))
    return concatenated(
        [_some(paths, cells, steps[cells], status_code[cells], given is None) for cells in parts]
    )
