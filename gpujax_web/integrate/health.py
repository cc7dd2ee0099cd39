"""Notices when a cell cannot go on: it diverges, meets NaN, turns stiff or takes too long."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.program import first
from gpujax_web.integrate.coordinates import NEGATIVE
from gpujax_web.integrate.state import IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.system import Ability, System
from gpujax_web.integrate.tangents import generic, unit
from gpujax_web.results.layout import Status
from gpujax_web.shapes import Flag, Scalar, Vector

IMPLICIT_COST = 6  # an implicit step counts as this many towards max_steps
_DIVERGED = 1e30  # times the largest initial state, or 1
_MEMORY = 500  # steps over which the running averages forget
_CRAWL = 3e5  # a pace at which the transient and window would take more steps than this
_CHEAP_TO_INVERT = 10  # states, beyond which an implicit step costs as their square times as much
_AT_THE_LIMIT = 1.5  # a step times the fastest rate; explicit solvers turn unstable near 3
_HOPELESS = 1000  # times max_steps: a cell that would need so many is given up early
_OFTEN_SNAGGED = 0.1  # a share of steps that meet NaN which shorter steps will not cure
_EMPTIED = -1e20  # a logarithm that only a density driven through 0 reaches
_FRAGILE = math.log(1e-10)  # a density at which a rate that cancels has six digits left
_FLOOR_FELT = 1e-3  # the relative change in a rate that shows it to depend on the floor
_PATIENCE = 2e4  # steps at a crawl, within which a mildly stiff cell has often settled


class StatusCode(enum.IntEnum):
    NONE = 0
    DIVERGED = 1
    NOT_FINITE = 2
    OUT_OF_STEPS = 3
    STIFF = 4  # to be run again with an implicit solver
    TOO_DEEP = 5  # to be run again in float64, or else in the system's deep form
    NEGATIVE = 6
    IMPRECISE = 7
    CROWDED = 8  # to be run again with room for more steps in its past


def status_of(status_code: np.ndarray) -> np.ndarray:
    """The status that ``StatusCode`` codes amount to."""
    names = ["DIVERGED", "OUT_OF_STEPS", "NEGATIVE", "IMPRECISE"]
    meant = {StatusCode[name]: Status[name] for name in names}
    meant |= {StatusCode.NONE: Status.OK, StatusCode.TOO_DEEP: Status.IMPRECISE}
    meant[StatusCode.CROWDED] = Status.OUT_OF_STEPS
    codes = np.select(
        [status_code == code for code in meant], list(meant.values()), Status.NOT_FINITE
    )
    return codes.astype("int8")


class Health(NamedTuple):
    ceiling: Vector
    fastest: Vector  # turns towards the Jacobian's dominant direction, a little each round
    steps: Scalar
    crawl: Scalar  # steps since the pace was last fair
    # Running averages, per step:
    pace: Scalar  # time gained
    limited: Scalar  # whether stability limited the step
    nonfinite: Scalar

    @property
    def crawling(self) -> Flag:
        """For longer than the averages take to learn a new cell's pace."""
        return self.crawl > 4 * _MEMORY


def begin(stepper: Stepper, start: Start, m: IntegratorState) -> Health:
    system, zero = stepper.system, jnp.zeros(())
    logged, signed = system.by_kind(start.y, 0 * start.y), system.by_kind(0 * start.y, start.y)
    ceiling = system.by_kind(
        jnp.maximum(logged.max(), 0) + math.log(_DIVERGED),
        jnp.maximum(jnp.abs(signed).max(), 1) * _DIVERGED,
    )
    fastest = jnp.asarray(generic(1, system.n, system.dtype)[0])
    return Health(ceiling, fastest, *[zero] * 5)


def review(
    stepper: Stepper, start: Start, m: IntegratorState, health: Health, low: Vector
) -> tuple[Health, Scalar]:
    """Update after a round, whose least states were ``low``. Also returns the ``StatusCode``."""
    system, implicit = stepper.system, stepper.method.implicit
    clock, slide = m.clock, m.tangent.slide
    pushed = system.tangent_rates(m, jnp.broadcast_to(health.fastest, m.tangents.shape))[0]
    fastest, rate = unit(pushed, generic(1, system.n, system.dtype)[0])

    def averaged(old: Scalar, total: Scalar) -> Scalar:
        return old + (total - old * clock.tried) / _MEMORY

    limited = (m.control.h * rate > _AT_THE_LIMIT) | (slide.held if slide else False)
    needed = (start.transient + start.window) / health.pace
    health = Health(
        steps=health.steps + clock.tried,
        crawl=jnp.where(needed > _CRAWL, health.crawl + clock.tried, 0),
        ceiling=health.ceiling,
        fastest=fastest,
        pace=averaged(health.pace, clock.elapsed),
        limited=averaged(health.limited, clock.tried * limited),
        nonfinite=averaged(health.nonfinite, clock.nonfinite),
    )
    spent = health.steps * (IMPLICIT_COST if implicit else 1)
    hopeless = (health.crawl > start.max_steps / 50) & (needed > _HOPELESS * start.max_steps)
    stiff = (health.limited > 0.5) & (not implicit and system.can(Ability.SOLVER))
    worth = jnp.minimum(_CRAWL * (system.n / _CHEAP_TO_INVERT) ** 2, start.max_steps)
    if (
        m.past
    ):  # a fast state follows every ripple of its delayed input, which keeps any steps short
        worth = start.max_steps
    dear = (needed > worth) | (spent >= start.max_steps)
    stuck = ~(m.control.h > 1e10 * jnp.finfo(system.dtype).tiny) | ~jnp.isfinite(m.g).all()
    present = ~system.absent(start.y)
    emptied = present & (low < _EMPTIED) & (not system.form.sealed)
    troubles = {
        StatusCode.CROWDED: m.past.is_full if m.past else False,
        StatusCode.DIVERGED: (system.by_kind(m.y, jnp.abs(m.y)) > health.ceiling).any(),
        StatusCode.NEGATIVE: (emptied & system.structure.overdrawn).any() | (m.y == NEGATIVE).any(),
        StatusCode.IMPRECISE: (present & (low < _FRAGILE) & system.structure.fragile).any(),
        StatusCode.STIFF: stiff
        & dear
        & (health.crawl > jnp.minimum(_PATIENCE, start.max_steps / 4)),
        StatusCode.NOT_FINITE: stuck
        | (health.crawling & (health.nonfinite > _OFTEN_SNAGGED) & (needed > start.max_steps)),
        StatusCode.OUT_OF_STEPS: (spent >= start.max_steps) | (hopeless & ~stiff),
        StatusCode.TOO_DEEP: _floor_matters(system, m, low),
    }
    return health, first(troubles)


def _floor_matters(system: System, m: IntegratorState, low: Vector) -> Flag | bool:
    """Whether the rates depend on densities below the floor, as ratios of them can."""
    if system.form.deep or not system.structure.feels_the_floor or not system.densities.any():
        return False
    below = (low < system.floor) & (low > _EMPTIED) & system.densities
    lift = 1 + jnp.arange(system.n, dtype=system.dtype) / system.n
    here, there = (
        system.rates_at(m, jnp.where(below, system.floor + up, m.y), m.tangents)[0]
        for up in (0, lift)
    )
    counts = ~system.absent(m.y) & (here > _EMPTIED)
    change, size = (jnp.where(counts, jnp.abs(a), 0) for a in (there - here, here))
    return (change > _FLOOR_FELT * (size + 0.1 / m.control.h)).any()
