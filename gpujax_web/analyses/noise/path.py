"""The program that follows one noisy path, and the inputs that give each path its own random numbers."""

from __future__ import annotations

import contextlib
import zlib
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.graph import Unsupported
from gpujax_web.compiler.program import Program, Review, Traced, choose, first, take
from gpujax_web.execution.grid import Values, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate import random_numbers, running_statistics
from gpujax_web.integrate.health import StatusCode
from gpujax_web.integrate.random_numbers import FLOOR, Mode
from gpujax_web.integrate.running_statistics import RunningStatistics
from gpujax_web.integrate.state import IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import unit
from gpujax_web.model.measures import Measures
from gpujax_web.rewrites import seasons
from gpujax_web.rewrites.formula import Formula
from gpujax_web.shapes import Column, Field, Leaf, Parameters, Scalar, Vector
from gpujax_web.trajectories import starts

_IN_A_WAVE = 16  # stops in each turn of a measure's wave, as a season has steps
# So late, since a population that has escaped extinction may simply go on growing.
_DIVERGED = 1e100


class PathResult(NamedTuple, Generic[Leaf]):
    status_code: Float[Leaf, ""]
    rough: Float[Leaf, ""]
    doubtful: Float[Leaf, ""]
    lost: Float[Leaf, " state"]  # when, or infinity
    statistics: RunningStatistics[Leaf]  # of the states and then the measures, over the window
    growth: Float[Leaf, ""]  # of the tangent, over the window
    pace: Float[Leaf, ""]  # the step, times the fastest rate at which the drift changes


class _Path(NamedTuple):
    start: Start
    m: IntegratorState
    statistics: RunningStatistics
    growth: Scalar
    h: Scalar  # the step, where no stop is near


def _seasons(measures: Measures, system: System) -> Field | None:
    """Steps must end at the edges of a measure's own seasons, and follow its waves."""
    with contextlib.suppress(Unsupported):
        return seasons.marks(Formula(Traced(measures, *system.field.jaxpr.in_avals)), _IN_A_WAVE)
    return None


def follow(stepper: Stepper, measures: Measures | None) -> Program:
    system, noise = stepper.system, stepper.system.noise
    assert noise

    def observed(t: Scalar, x: Vector, p: Parameters) -> Array:
        return jnp.concatenate([x, measures(t, x, p)]) if measures else x

    marks = _seasons(measures, system) if measures and noise.order else None

    def aimed(path: _Path) -> _Path:
        start, m = path.start, path.m
        early = m.t < start.transient
        m = stepper.aim(m, start.transient + jnp.where(early, 0, start.window), start.period, marks)
        assert m.random_state
        # However near the next stop is, a path takes two steps for its coarse twin's one.
        share = jnp.where(m.random_state.mode == Mode.COARSE, 1, 0.5)
        control = m.control._replace(h=jnp.minimum(path.h, share * m.clock.span))
        return path._replace(m=m._replace(control=control))

    def blank(m: IntegratorState) -> RunningStatistics:
        return RunningStatistics.at(observed(m.t, m.y, m.args.p))

    def begin(start: Start) -> _Path:
        start, m = stepper.begin(start)
        return aimed(_Path(start, m, blank(m), jnp.zeros(()), m.control.h))

    def step(path: _Path) -> _Path:
        before, (m, h) = path.m, stepper.step(path.m)
        early, late = (observed(it.clock.now, it.y, it.args.p) for it in (before, m))
        return path._replace(
            m=m, statistics=running_statistics.with_ends(path.statistics, system, early, late, h)
        )

    def review(path: _Path) -> Review:
        # By its beginning, since a round that ends at a season's edge goes just past that.
        start, early = path.start, path.m.t < path.start.transient
        m = stepper.arrive(start, path.m)
        assert m.random_state
        there = ~noise.densities | (m.y > 0)
        tangent, length = unit(m.tangents[0], there * 1.0)
        growth = jnp.where(early, 0, path.growth + jnp.log(length))
        status_code = first(
            {
                StatusCode.DIVERGED: (jnp.abs(m.y) > _DIVERGED).any(),
                StatusCode.NOT_FINITE: jnp.isnan(m.y).any(),
            }
        )
        back = (m.random_state.held & (m.y > FLOOR**0.5)).any()
        m = m._replace(
            random_state=(state := m.random_state._replace(doubtful=m.random_state.doubtful | back))
        )
        lost = state.lost
        # Once every species has reached the threshold, nothing more is asked.
        over = ((lost < jnp.inf) & (lost >= 0) | ~noise.densities).all() & noise.densities.any()
        sizes, changes = state.pace
        pace = jnp.sqrt(16 * jnp.sqrt(jnp.where(sizes > 0, changes / (2 * sizes), 0).max()))
        result = PathResult(
            status_code,
            state.rough,
            state.doubtful,
            jnp.maximum(lost, 0),
            path.statistics,
            growth,
            pace,
        )
        done = (m.t >= start.transient + start.window) | (status_code > 0) | over
        so_far = choose(early, blank(m), path.statistics)
        path = path._replace(m=m.moved(m.y, tangent[None]), statistics=so_far, growth=growth)
        return Review(aimed(path), result, False, done)

    return Program(stepper.inputs, begin, step, review, system.round_steps, crowded=True)


def _kept(runner: Runner, values: Values) -> np.ndarray:
    """The totals that neither the drift nor the noise changes."""
    if runner.model.remove_extinct:
        return np.zeros((values.count, 0, runner.system.n))
    skeleton = Runner(runner.setup.skeleton, runner.backend, runner.monitor).on_cpu()
    x0, p = values.table(start_axes(runner.model)), starts.parameters(runner, values)
    return starts.invariants(skeleton, x0, p, noisy=runner.on_cpu())


class Paths:
    """Of some cells. A cell's key comes from its values, so that it is the same in any lattice."""

    def __init__(self, runner: Runner, values: Values) -> None:
        self.runner, p = runner, starts.parameters(runner, values)
        start = starts.bare(runner, values.table(start_axes(runner.model)), p)
        self.start = start._replace(
            transient=runner.system.instants(start.transient),
            window=np.full(len(p), runner.system.whole(runner.model.window, 1)),
        )
        self.start = self.start._replace(invariants=_kept(runner, values))
        named = [
            (zlib.crc32(name.encode()), (column + 0.0).astype(float).view("u8"))
            for name, column in sorted(values.columns.items())
        ]
        self._keys = random_numbers.mixed(np.zeros(values.count, int), *jax.tree.leaves(named))

    def starts(
        self, cells: np.ndarray, paths: np.ndarray, steps: Column, mode: float, seed: int
    ) -> Start[np.ndarray]:
        """Each of the ``paths`` in each cell. ``steps`` is by cell."""
        rows = cells.repeat(len(paths))
        keys = random_numbers.keys_of(
            random_numbers.mixed(self._keys[rows], seed), np.tile(paths, len(cells))
        )
        return take(self.start, rows)._replace(
            random_state=np.c_[keys, steps.repeat(len(paths)), np.full(len(rows), mode)]
        )

    def results(
        self, cells: np.ndarray, paths: np.ndarray, steps: Column, mode: float
    ) -> PathResult[np.ndarray]:
        """By cell and path."""
        runner = self.runner.uncounted()
        start = self.starts(cells, paths, steps, mode, self.runner.setup.seed)
        rows = runner.run(follow, start, runner.stepper(start), runner.setup.traced_measures)
        return jax.tree.map(lambda a: a.reshape(len(cells), len(paths), *a.shape[1:]), rows.values)
