"""Notices when a cell cannot go on: it diverges, meets NaN, turns stiff or takes too long."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.program import first
from gpujax_web.engine.stepping import Motion, Start, Stepper, generic
from gpujax_web.engine.tangents import unit
from gpujax_web.results.layout import Status

IMPLICIT_COST = 6  # an implicit step counts as this many towards max_steps
_DIVERGED = 1e30  # times the largest initial state, or 1
_MEMORY = 500  # steps over which the running averages forget
_CRAWL = 3e5  # a pace at which the transient and window would take more steps than this
_AT_THE_LIMIT = 1.5  # a step times the fastest rate; explicit solvers turn unstable near 3
_HOPELESS = 1000  # times max_steps: a cell that would need so many is given up early
_OFTEN_SNAGGED = 0.1  # a share of steps that meet NaN which shorter steps will not cure
_PATIENCE = 2e4  # steps at a crawl, within which a mildly stiff cell has often settled


class Trouble(enum.IntEnum):
    NONE = 0
    DIVERGED = 1
    NOT_FINITE = 2
    OUT_OF_STEPS = 3
    STIFF = 4  # to be run again with an implicit solver
    TOO_DEEP = 5  # to be run again in float64


def status_of(trouble: np.ndarray) -> np.ndarray:
    """The status that ``Trouble`` codes amount to."""
    same = [Trouble.NONE, Trouble.DIVERGED, Trouble.OUT_OF_STEPS]
    meant = [Status.OK, Status.DIVERGED, Status.OUT_OF_STEPS]
    return np.select([trouble == code for code in same], meant, Status.NOT_FINITE).astype("int8")


class Health(NamedTuple):
    steps: Any
    crawl: Any  # steps since the pace was last fair
    ceiling: Any
    fastest: Any  # turns towards the Jacobian's dominant direction, a little each round
    # Running averages, per step:
    pace: Any  # time gained
    limited: Any  # whether stability limited the step
    snagged: Any


def begin(stepper: Stepper, start: Start, m: Motion) -> Health:
    system, zero = stepper.system, jnp.zeros(())
    if system.positive:
        ceiling = jnp.maximum(start.y.max(), 0) + math.log(_DIVERGED)
    else:
        ceiling = jnp.maximum(jnp.abs(start.y).max(), 1) * _DIVERGED
    fastest = jnp.asarray(generic(1, system.n, system.dtype)[0])
    return Health(
        steps=zero,
        crawl=zero,
        ceiling=ceiling,
        fastest=fastest,
        pace=zero,
        limited=zero,
        snagged=zero,
    )


def review(stepper: Stepper, start: Start, m: Motion, health: Health) -> tuple[Health, Any]:
    """Update after a round. Also returns the ``Trouble``."""
    system, implicit = stepper.system, stepper.method.implicit
    pushed = stepper.rates_at(m, m.y, jnp.broadcast_to(health.fastest, m.tangents.shape))[1][0]
    fastest, rate = unit(pushed, generic(1, system.n, system.dtype)[0])

    def averaged(old: Any, total: Any) -> Any:
        return old + (total - old * m.tried) / _MEMORY

    needed = (start.transient + start.window) / health.pace
    health = Health(
        steps=health.steps + m.tried,
        crawl=jnp.where(needed > _CRAWL, health.crawl + m.tried, 0),
        ceiling=health.ceiling,
        fastest=fastest,
        pace=averaged(health.pace, m.elapsed),
        limited=averaged(health.limited, m.tried * (m.h * rate > _AT_THE_LIMIT)),
        snagged=averaged(health.snagged, m.snagged),
    )
    spent = health.steps * (IMPLICIT_COST if implicit else 1)
    crawling = health.crawl > 4 * _MEMORY
    hopeless = (health.crawl > start.max_steps / 50) & (needed > _HOPELESS * start.max_steps)
    stiff = (health.limited > 0.5) & (not implicit)
    stuck = ~(m.h > 1e10 * jnp.finfo(system.dtype).tiny) | ~jnp.isfinite(m.g).all()
    troubles = {
        Trouble.DIVERGED: (m.y if system.positive else jnp.abs(m.y)).max() > health.ceiling,
        Trouble.STIFF: (health.crawl > jnp.minimum(_PATIENCE, start.max_steps / 4)) & stiff,
        Trouble.NOT_FINITE: stuck
        | (crawling & (health.snagged > _OFTEN_SNAGGED) & (needed > start.max_steps)),
        Trouble.OUT_OF_STEPS: (spent >= start.max_steps) | (hopeless & ~stiff),
        Trouble.TOO_DEEP: _floor_matters(stepper, m),
    }
    return health, first(troubles)


def _floor_matters(stepper: Stepper, m: Motion) -> Any:
    """Whether the rates depend on densities below float32's floor, as ratios of them can."""
    system = stepper.system
    if system.dtype != "float32" or not system.positive:
        return False
    lift = 1 + jnp.arange(system.n, dtype=system.dtype) / system.n
    lifted = jnp.where(m.y < system.floor, system.floor + lift, m.y)
    here, there = (stepper.rates_at(m, y, m.tangents)[0] for y in (m.y, lifted))
    return jnp.abs(there - here).max() > 1e-3 * jnp.abs(here).max() + 1e-4 / m.h
