"""The program that follows one noisy path, and the inputs that give each path its own random numbers."""

from __future__ import annotations

import zlib
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review, choose, first, take
from gpujax_web.engine import chance, tally, totals
from gpujax_web.engine.chance import Mode
from gpujax_web.engine.health import Trouble
from gpujax_web.engine.motion import Motion, Start
from gpujax_web.engine.stepping import Stepper, shape
from gpujax_web.engine.tally import Tally
from gpujax_web.engine.tangents import unit
from gpujax_web.model.measures import Measures
from gpujax_web.running import starts
from gpujax_web.running.cells import Values, start_axes
from gpujax_web.running.runner import Runner
from gpujax_web.shapes import Column, Leaf, Parameters, Scalar, Vector

_ALIGNING = 0.25  # the last share of the transient, in which the tangent finds its direction
_DIVERGED = (
    1e100  # so late, since a population that has escaped extinction may simply go on growing
)


class Ticket(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    totals: Float[Leaf, "total state"]  # that the noise keeps too. The tangent is held to them


class Fate(NamedTuple, Generic[Leaf]):
    trouble: Float[Leaf, ""]
    rough: Float[Leaf, ""]
    lost: Float[Leaf, " state"]  # when, or infinity
    tally: Tally[Leaf]  # of the states and then the measures, over the window
    growth: Float[Leaf, ""]  # of the tangent, over the window
    pace: Float[Leaf, ""]  # the step, times the fastest rate at which the drift changes


class _Path(NamedTuple):
    ticket: Ticket
    m: Motion
    tally: Tally
    growth: Scalar


def follow(stepper: Stepper, measures: Measures | None, kept: int) -> Program:
    """``kept`` is the number of totals."""
    system, noise = stepper.system, stepper.system.noise
    assert noise

    def observed(t: Scalar, x: Vector, p: Parameters) -> Array:
        return jnp.concatenate([x, measures(t, x, p)]) if measures else x

    def aimed(path: _Path) -> _Path:
        start, m = path.ticket.start, path.m
        early = m.t < start.transient
        m = stepper.aim(m, start.transient + jnp.where(early, 0, start.window), start.period)
        assert m.chance
        early = m.t + system.round_steps * m.control.h < (1 - _ALIGNING) * start.transient
        idle = early & (m.chance.mode != Mode.PACED)
        m = m._replace(tangent=m.tangent._replace(idle=idle))
        fresh = Tally.at(observed(m.t, m.y, m.args.p))
        return path._replace(m=m, tally=choose(m.t <= start.transient, fresh, path.tally))

    def begin(ticket: Ticket) -> _Path:
        start, m = stepper.begin(ticket.start)
        return aimed(
            _Path(
                ticket._replace(start=start),
                m,
                Tally.at(observed(m.t, m.y, m.args.p)),
                jnp.zeros(()),
            )
        )

    def step(path: _Path) -> _Path:
        before, (m, h) = path.m, stepper.step(path.m)
        early, late = (observed(it.clock.now, it.y, it.args.p) for it in (before, m))
        return path._replace(m=m, tally=tally.with_ends(path.tally, system, early, late, h))

    def review(path: _Path) -> Review:
        start, began = path.ticket.start, path.m.t
        m = stepper.arrive(start, path.m)
        assert m.chance
        there = ~noise.densities | (m.y > 0)
        tangents = (
            totals.restore(system, path.ticket.totals * there, m.y, m.y, m.tangents)[1]
            if kept
            else m.tangents
        )
        tangent, length = unit(tangents[0], there * 1.0)
        growth = jnp.where(began < start.transient, 0, path.growth + jnp.log(length))
        trouble = first(
            {
                Trouble.DIVERGED: (jnp.abs(m.y) > _DIVERGED).any(),
                Trouble.NOT_FINITE: jnp.isnan(m.y).any(),
            }
        )
        lost = m.chance.lost
        # Once every species has reached the threshold, nothing more is asked.
        over = ((lost < jnp.inf) & (lost >= 0) | ~noise.densities).all() & noise.densities.any()
        sizes, changes = m.chance.pace
        pace = jnp.sqrt(16 * jnp.sqrt(jnp.where(sizes > 0, changes / (2 * sizes), 0).max()))
        fate = Fate(trouble, m.chance.rough, jnp.maximum(lost, 0), path.tally, growth, pace)
        done = (m.t >= start.transient + start.window) | (trouble > 0) | over
        return Review(
            aimed(path._replace(m=m.moved(m.y, tangent[None]), growth=growth)), fate, False, done
        )

    return Program(
        Ticket(stepper.inputs, shape(kept, system.n)),
        begin,
        step,
        review,
        system.round_steps,
        lambda path: path.m.tangent.idle,
    )


class Paths:
    """Of some cells. A cell's key comes from its values, so that it is the same in any lattice."""

    def __init__(self, runner: Runner, values: Values, kept: np.ndarray | None = None) -> None:
        self.runner, p = runner, starts.parameters(runner, values)
        start = starts.bare(runner, values.table(start_axes(runner.model)), p)
        self.start = start._replace(
            transient=runner.system.instants(start.transient),
            window=np.full(len(p), runner.system.whole(runner.model.window, 1)),
        )
        self._totals = start.totals if kept is None else kept
        named = [
            (zlib.crc32(name.encode()), (column + 0.0).astype(float).view("u8"))
            for name, column in sorted(values.columns.items())
        ]
        self._keys = chance.mixed(np.full(values.count, runner.setup.seed), *jax.tree.leaves(named))

    def starts(
        self, cells: np.ndarray, paths: np.ndarray, steps: Column, mode: float
    ) -> Start[np.ndarray]:
        """Each of the ``paths`` in each cell. ``steps`` is by cell."""
        rows = cells.repeat(len(paths))
        keys = chance.keys_of(self._keys[rows], np.tile(paths, len(cells)))
        return take(self.start, rows)._replace(
            chance=np.c_[keys, steps.repeat(len(paths)), np.full(len(rows), mode)]
        )

    def fates(
        self, cells: np.ndarray, paths: np.ndarray, steps: Column, mode: float
    ) -> Fate[np.ndarray]:
        """By cell and path."""
        runner, totals = self.runner.uncounted(), self._totals[cells.repeat(len(paths))]
        ticket = Ticket(self.starts(cells, paths, steps, mode), totals)
        rows = runner.run(
            follow, ticket, runner.stepper(ticket), runner.setup.traced_measures, totals.shape[1]
        )
        return jax.tree.map(lambda a: a.reshape(len(cells), len(paths), *a.shape[1:]), rows.values)
