"""Where cells begin: their states, their conserved totals, and the nudge off an exact symmetry."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import take
from gpujax_web.execution.grid import Carried, Values, numbers_of, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT, TRACE
from gpujax_web.integrate.state import BATCHES, Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.shapes import Column, Flags, Masks, States
from gpujax_web.trajectories import conserved
from gpujax_web.trajectories.intervals import Interval, integrate_interval

_FED = 1e-80  # a rate into an empty density that is more than the floor's own
_NUDGE = 1e-6  # relative. float32 keeps it, and no result shows it
# A lost species comes back at this share of its x0, and at least so many times the extinction threshold.
_READMITTED, _CLEAR = 1e-4, 10
_MANY = 200  # parameters, from which a copy of all for each cell would be most of the memory
_COMMON = 3  # e-folds below the commonest species
_TWINS = 1e-12  # rates that agree so well do so by symmetry
# A change that is found by subtracting the old state is measured against this share of it.
_CANCELS = 1e-4
# At which noise is tried in each state: over 1,000 in all, for the sake of short seasons.
_MOMENTS = 16
_LEAK, _LEAK_RTOL = 1e-7, 1e-10  # a total's relative change in a period, and the steps that show it


def bare(runner: Runner, y: States, p: np.ndarray) -> Start[np.ndarray]:
    """With the model's own times, and no totals."""
    model, each, threshold = runner.model, np.ones(len(y)), runner.model.extinction_threshold
    return Start(
        y=y, p=runner.layered(p), period=runner.periods(p), transient=model.transient * each,
        window=runner.system.whole(model.window, BATCHES) * each, rtol=runner.setup.rtol * each,
        max_steps=runner.setup.max_steps * each, invariants=np.zeros((len(y), 0, y.shape[1])),
        log_threshold=(math.log(threshold) if threshold else -math.inf) * each,
        past=runner.system.first_past(p), random_state=np.zeros((len(y), 0)),
    )  # fmt: skip


def parameters(runner: Runner, values: Values) -> np.ndarray:
    """A delay reads its own on the host, from a real array."""
    p = values.overlay(numbers_of(runner.model))
    held_once = p.shape[1] >= _MANY and not runner.system.past_owners.size
    return cast(np.ndarray, p) if held_once else np.asarray(p)


def exact(runner: Runner, values: Values) -> Start[np.ndarray]:
    """The engine's inputs for some cells, from just the states that were given."""
    model, system = runner.model, runner.system
    p, x = parameters(runner, values), values.table(start_axes(model))
    start = bare(runner, x, p)
    y = system.from_states(_with_inflow(runner, start) if system.can(Ability.SOLVER) else x)
    if model.remove_extinct:
        y = np.where(system.densities & (x < model.extinction_threshold), ABSENT, y)
    return start._replace(
        y=y, invariants=invariants(runner, x, p, system.absent(y) & system.form.sealed)
    )


def apart(runner: Runner, values: Values) -> Start[np.ndarray]:
    """Likewise, for an attractor: a symmetry would hold an orbit on one that repels all others."""
    start = exact(runner, values)
    if values.carried:
        return _carried(runner, start, values.carried)
    if len(cells := np.flatnonzero(_symmetric(runner, start))):
        start.y[cells] = nudged(runner, take(start, cells), start.y[cells])
    return start


def readmitted(y0: States, log_threshold: Column) -> States:
    least = np.maximum(y0 + math.log(_READMITTED), log_threshold[:, None] + math.log(_CLEAR))
    return np.minimum(least, y0)


@np.errstate(all="ignore")
def _carried(runner: Runner, start: Start[np.ndarray], carried: Carried) -> Start[np.ndarray]:
    """Nudged, since what was an attractor may now repel, and still be just where it was."""
    y = np.where(carried.readmitted, readmitted(start.y, start.log_threshold), carried.y)
    fresh, size = np.isnan(y).any(axis=1, keepdims=True), start.past.shape[1]
    y = nudged(runner, start, np.where(fresh, start.y, y))
    if not size:
        return start._replace(y=y)
    # A finer past takes the nearest samples. That of a species that was lost is as its present.
    owners, pieces = runner.system.past_owners, size // carried.past.shape[1]
    kept = len(np.unique(owners))
    past = carried.past.reshape(len(y), -1, kept).repeat(pieces, axis=1).reshape(len(y), -1)
    past = np.where((carried.readmitted | runner.system.absent(carried.y))[:, owners], 0, past)
    return start._replace(y=y, past=np.where(fresh, start.past, past))


def twins(values: States, nudged: bool = False) -> Flags:
    """Whether two of a cell's values are the same but for their sign, or a nudge too. NaN has no twin."""
    ordered = np.sort(np.abs(values), axis=1)
    return (np.diff(ordered, axis=1) <= (100 * _NUDGE if nudged else _TWINS) * ordered[:, 1:]).any(
        axis=1
    )


@np.errstate(all="ignore")
def parted(runner: Runner, start: Start[np.ndarray], y: States, values: States) -> Flags:
    """Whether a nudge gives any twins among ``values`` different growth rates.

    Species that fill one niche keep any ratio that they have, so their equality can hide nothing.
    """
    system = runner.system
    plain = system.densities.all() and system.structure.smooth and not system.structure.cornered
    if system.forced or not (plain and system.can(Ability.EQUILIBRIA, Ability.JACOBIAN)):
        return np.ones(len(y), bool)
    # Rare species are made common, since they would tell twins apart when they return.
    y = np.where(system.absent(y), y, np.maximum(y, y.max(axis=1, keepdims=True) - _COMMON))
    here, there = (system.to_states(at) for at in (y, nudged(runner, start, y)))
    change = np.subtract(*(runner.on_cpu().field(0.0, x, start.p) / x for x in (here, there)))
    order = np.argsort(values, axis=1)
    ordered, change = (np.take_along_axis(a, order, 1) for a in (values, change))
    alike = np.abs(np.diff(change, axis=1)) <= _NUDGE * np.nanmax(
        np.abs(change), axis=1, keepdims=True
    )
    return ((np.diff(ordered, axis=1) <= _TWINS * ordered[:, 1:]) & ~alike).any(axis=1)


@np.errstate(all="ignore")
def _symmetric(runner: Runner, start: Start[np.ndarray]) -> Flags:
    """Two states change in proportion, or a signed one stays at 0, while the whole does move."""
    system = runner.system
    if system.n == 1:
        return np.zeros(len(start.y), bool)
    x = system.to_states(start.y)
    f = system.net(runner.on_cpu().field(0.0, x, start.p))
    relative = np.where(f == 0, np.nan, f / np.where(system.angles, 1, x))
    held = ~system.densities & (np.abs(f) <= _TWINS * np.abs(f).max(axis=1, keepdims=True))
    held &= np.abs(np.where(system.angles, np.sin(x), x)) <= _TWINS * system.angles
    idle = (f == 0) & (x != 0) & (system.reads_time | f.any(axis=1, keepdims=True))
    alike = twins(np.where(np.isinf(relative), np.nan, relative)) | twins(np.where(idle, x, np.nan))
    return alike | (held.any(axis=1) & (f.any(axis=1) | system.reads_time))


def nudged(runner: Runner, start: Start[np.ndarray], y: States, signs: Column | int = 1) -> States:
    """The same way every time. Absent species stay absent, and the totals of ``start`` are kept."""
    system, number = runner.system, runner.setup.nudge
    signed = np.abs(np.where(system.densities, 0, y))
    sizes = np.where(signed > 0, signed, signed.max(axis=1, keepdims=True))
    sizes = np.where(system.densities | system.angles | (sizes == 0), 1, sizes)
    way = np.random.default_rng(number).uniform(-1, 1, system.n)
    return on_invariants(
        system, start, y + np.reshape(signs, (-1, 1)) * _NUDGE * bool(number) * way * sizes
    )


def on_invariants(system: System, start: Start[np.ndarray], y: States) -> States:
    if not start.invariants.size:
        return y
    x = conserved.moved(
        start.invariants, system.to_states(y), system.to_states(start.y), system.densities
    )
    return np.where(x != 0, system.from_states(x), y)


def _with_inflow(runner: Runner, start: Start[np.ndarray]) -> States:
    """Zeros stay exactly 0, unless something can flow into them: those start as a trace."""
    system, x, rng = runner.system, start.y.copy(), np.random.default_rng(0)
    span = np.minimum(start.period, start.transient + start.window)
    tries, densities = 64 if system.reads_time else 8, system.densities
    stepped = system.stepped()
    factors, side = 10 ** rng.uniform(-1, 1, (tries, stepped.n)), runner.using(stepped).on_cpu()
    factors[0] = 1
    cells = np.flatnonzero(((x == 0) & densities).any(axis=1))
    while len(cells):
        fed, whole = np.zeros(x[cells].shape, bool), stepped.with_history(x[cells], start.p[cells])
        for k, factor in enumerate(factors):
            t, p = span[cells] * k / tries, start.p[cells]
            f = side.linearise(t, stepped.undelayed(whole * factor, p), p)[0][:, : system.n]
            fed |= (x[cells] == 0) & densities & (f > _FED)
        largest = (x[cells] * densities).max(axis=1, keepdims=True)
        x[cells] = np.where(fed, TRACE * np.where(largest > 0, largest, 1), x[cells])
        cells = cells[fed.any(axis=1) & (x[cells] == 0).any(axis=1)]
    return x


def invariants(
    runner: Runner,
    x0: States,
    p: np.ndarray,
    absent: Masks | None = None,
    noisy: Runner | None = None,
) -> Float[np.ndarray, "cell total state"]:
    """The weights of each cell's conserved totals, among the user's states that are not ``absent``.

    ``noisy`` is the same model with noise, which must keep them too.
    """
    given = x0, p, np.zeros(x0.shape, bool) if absent is None else absent
    parts = runner.in_parts(lambda cells: _invariants(runner, *take(given, cells), noisy), len(x0))
    most = max(part.shape[1] for part in parts)
    return np.vstack([np.pad(part, [(0, 0), (0, most - part.shape[1]), (0, 0)]) for part in parts])


@np.errstate(all="ignore")
def _invariants(
    runner: Runner, x0: States, p: np.ndarray, absent: Masks, noisy: Runner | None
) -> np.ndarray:
    system, n = runner.system.stepped(), runner.system.n
    if n == 1 or (system.reads_time and not system.forced):  # no period bounds a leak
        return np.zeros((len(p), 0, n))
    periods, side = np.nan_to_num(runner.periods(p), posinf=0), runner.using(system).on_cpu()
    left, absent = np.where(absent, 0, x0), system.filled(absent)
    ignored = absent | (np.arange(system.n) >= n)

    def changes(share: Column, x: States, cells: np.ndarray) -> States:
        t, x = system.instants(share * periods[cells]), np.where(absent[cells], 0, x)

        def scaled(f: States, subtracted: bool) -> States:
            f = np.where(ignored[cells], 0, f)
            sizes = np.abs(f) + subtracted * _CANCELS * np.abs(x)
            return np.nan_to_num(f / sizes.max(axis=1, keepdims=True), posinf=0, neginf=0)

        discrete = not system.can(Ability.SOLVER)
        f = scaled(side.field(t, x, p, False, cells), discrete)
        # A pulse and noise come in a random mix, which only a total of all leaves unchanged.
        if system.jump:
            f += share[:, None] * scaled(side.field(t, x, p, True, cells), True)
        if noisy:
            moments = _MOMENTS if noisy.system.reads_time else 1
            for k in range(moments):
                t = system.instants((k + share) / moments * periods[cells])
                f += (
                    scaled(noisy.diffusion_terms(t, x, p, cells, 1e3 * (k + share)), discrete)
                    / moments
                )
        return f

    weights = conserved.find(changes, system.filled(x0), ~system.densities, ignored)[..., :n]
    if system.reads_time and len(cells := np.flatnonzero(weights.any(axis=(1, 2)))):
        weights[cells[_leaks(runner.on_cpu(), weights[cells], left[cells], p[cells])]] = 0
    return weights[:, : conserved.number(weights).max()]


def _leaks(runner: Runner, weights: np.ndarray, x0: States, p: np.ndarray) -> Flags:
    """A short season can hide from sampled times, but no step passes over it."""
    system = runner.system
    x = np.where(
        system.densities & (not system.form.sealed), x0 + 0.1 * x0.max(axis=1, keepdims=True), x0
    )
    start = bare(runner, system.from_states(x), p)
    start = start._replace(rtol=np.full(len(p), _LEAK_RTOL))
    end = runner.integrate(
        integrate_interval, Interval(start, 0 * start.period, start.period, 0 * start.period)
    ).values
    change = np.abs(weights @ (system.to_states(end.y) - x)[..., None])
    return ~(change <= _LEAK * np.abs(weights) @ np.abs(x)[..., None]).all(axis=(1, 2))
