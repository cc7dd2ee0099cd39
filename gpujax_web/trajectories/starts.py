"""Builds each cell's ``Start``: its state, its linear invariants, and the nudge off an exact symmetry.

A *nudge* is a small, reproducible perturbation of the state.
"""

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

_INFLOW = 1e-80  # a rate into an empty density that is more than the floor's own
_NUDGE = 1e-6  # the relative perturbation off a symmetry. float32 keeps it, and no result shows it
# A lost species comes back at this share of its x0, and at least so many times the extinction threshold.
_READMITTED, _ABOVE_THRESHOLD = 1e-4, 10
_MANY_PARAMETERS = 200  # from which a copy of all for each cell would be most of the memory
_COMMON = 3  # e-folds below the commonest species, within which another counts as common
_EQUAL = 1e-12  # rates that agree so well do so by symmetry
# A change that is found by subtracting the old state is measured against this share of it.
_CANCELS = 1e-4
# Times at which the noise is evaluated at each state: over 1,000 in all, for the sake of short seasons.
_NOISE_TIMES = 16
# The relative change in one period that refutes an invariant, and the tolerance that can show it.
_LEAK, _LEAK_RTOL = 1e-7, 1e-10


def default_start(runner: Runner, y: States, p: np.ndarray) -> Start[np.ndarray]:
    """Return starts at ``y`` with the model's own times and settings, and no linear invariants."""
    model, threshold = runner.model, runner.model.extinction_threshold
    each = np.ones(len(y))
    return Start(
        y=y,
        p=runner.with_switch_parameters(p),
        period=runner.periods(p),
        transient=model.transient * each,
        window=runner.system.whole(model.window, BATCHES) * each,
        rtol=runner.setup.rtol * each,
        max_steps=runner.setup.max_steps * each,
        log_threshold=(math.log(threshold) if threshold else -math.inf) * each,
        invariants=np.zeros((len(y), 0, y.shape[1])),
        past=runner.system.history.initial_samples(p),
        random_state=np.zeros((len(y), 0)),
    )


def parameters(runner: Runner, values: Values) -> np.ndarray:
    """Return a row of parameters for each cell.

    If there are many, the result is an ``Overlay``, which holds the shared ones once. A model with
    delays reads its own on the host, and so always gets a real array.
    """
    p = values.overlay(numbers_of(runner.model))
    held_once = p.shape[1] >= _MANY_PARAMETERS and not runner.system.history.owners.size
    return cast(np.ndarray, p) if held_once else np.asarray(p)


def exact(runner: Runner, values: Values) -> Start[np.ndarray]:
    """Return the integrator's inputs for some cells, from just the states that were given."""
    model, system = runner.model, runner.system
    p = parameters(runner, values)
    x = values.table(start_axes(model))
    start = default_start(runner, x, p)
    y = system.from_states(_with_inflow(runner, start) if system.can(Ability.SOLVER) else x)
    if model.remove_extinct:
        y = np.where(system.densities & (x < model.extinction_threshold), ABSENT, y)
    stays_absent = system.absent(y) & system.form.sealed
    return start._replace(y=y, invariants=invariants(runner, x, p, stays_absent))


def start_off_symmetry(runner: Runner, values: Values) -> Start[np.ndarray]:
    """Return starts for finding an attractor: as ``exact``, but nudged off any exact symmetry.

    A symmetry would hold an orbit on an invariant set that repels all other orbits. If ``values``
    carries states from other cells, those are the starts.
    """
    start = exact(runner, values)
    if values.carried:
        return _from_carried(runner, start, values.carried)
    cells = np.flatnonzero(_on_a_symmetry(runner, start))
    if len(cells):
        start.y[cells] = nudged(runner, take(start, cells), start.y[cells])
    return start


def readmitted(y0: States, log_threshold: Column) -> States:
    """Return the log densities at which lost species come back. None is above its start ``y0``."""
    least = np.maximum(
        y0 + math.log(_READMITTED), log_threshold[:, None] + math.log(_ABOVE_THRESHOLD)
    )
    return np.minimum(least, y0)


@np.errstate(all="ignore")
def _from_carried(runner: Runner, start: Start[np.ndarray], carried: Carried) -> Start[np.ndarray]:
    """Return starts at the states that were carried over from other cells.

    They are always nudged, since what was an attractor may now repel, and still be just where it was.
    """
    y = np.where(carried.readmitted, readmitted(start.y, start.log_threshold), carried.y)
    fresh = np.isnan(y).any(axis=1, keepdims=True)
    y = nudged(runner, start, np.where(fresh, start.y, y))
    if not start.past.shape[1]:
        return start._replace(y=y)
    # A finer history takes the nearest samples. That of a species that was lost equals its present.
    owners = runner.system.history.owners
    delayed = len(np.unique(owners))
    copies = start.past.shape[1] // carried.past.shape[1]
    past = carried.past.reshape(len(y), -1, delayed).repeat(copies, axis=1).reshape(len(y), -1)
    past = np.where((carried.readmitted | runner.system.absent(carried.y))[:, owners], 0, past)
    return start._replace(y=y, past=np.where(fresh, start.past, past))


def has_equal_pair(values: States, nudged: bool = False) -> Flags:
    """Return whether two of a cell's values are equal but for their sign. NaN equals nothing.

    With ``nudged``, they may also differ by what a nudge leaves.
    """
    ordered = np.sort(np.abs(values), axis=1)
    tolerance = 100 * _NUDGE if nudged else _EQUAL
    return (np.diff(ordered, axis=1) <= tolerance * ordered[:, 1:]).any(axis=1)


@np.errstate(all="ignore")
def nudge_separates(runner: Runner, start: Start[np.ndarray], y: States, values: States) -> Flags:
    """Return whether a nudge gives different growth rates to two species that have equal ``values``.

    Species that fill one niche keep any ratio that they have, so their equality can hide nothing. Where
    the test does not apply, as with forcing or switches, the answer is yes.
    """
    system = runner.system
    plain = system.densities.all() and system.structure.smooth and not system.structure.has_kinks
    if system.forced or not (plain and system.can(Ability.EQUILIBRIA, Ability.JACOBIAN)):
        return np.ones(len(y), bool)
    # Rare species are made common, since they would tell the pair apart when they return.
    y = np.where(system.absent(y), y, np.maximum(y, y.max(axis=1, keepdims=True) - _COMMON))
    here, there = (system.to_states(at) for at in (y, nudged(runner, start, y)))
    change = np.subtract(*(runner.on_cpu().field(0.0, x, start.p) / x for x in (here, there)))
    order = np.argsort(values, axis=1)
    ordered, change = (np.take_along_axis(a, order, 1) for a in (values, change))
    largest = np.nanmax(np.abs(change), axis=1, keepdims=True)
    same_response = np.abs(np.diff(change, axis=1)) <= _NUDGE * largest
    equal = np.diff(ordered, axis=1) <= _EQUAL * ordered[:, 1:]
    return (equal & ~same_response).any(axis=1)


@np.errstate(all="ignore")
def _on_a_symmetry(runner: Runner, start: Start[np.ndarray]) -> Flags:
    """Return whether each start seems to lie on an exact symmetry.

    It does if two states change in proportion, or a signed one stays at 0, while the whole does move.
    """
    system = runner.system
    if system.n == 1:
        return np.zeros(len(start.y), bool)
    x = system.to_states(start.y)
    f = system.net(runner.on_cpu().field(0.0, x, start.p))
    relative = np.where(f == 0, np.nan, f / np.where(system.angles, 1, x))
    at_zero = ~system.densities & (np.abs(f) <= _EQUAL * np.abs(f).max(axis=1, keepdims=True))
    at_zero &= np.abs(np.where(system.angles, np.sin(x), x)) <= _EQUAL * system.angles
    stationary = (f == 0) & (x != 0) & (system.reads_time | f.any(axis=1, keepdims=True))
    alike = has_equal_pair(np.where(np.isinf(relative), np.nan, relative)) | has_equal_pair(
        np.where(stationary, x, np.nan)
    )
    return alike | (at_zero.any(axis=1) & (f.any(axis=1) | system.reads_time))


def nudged(runner: Runner, start: Start[np.ndarray], y: States, signs: Column | int = 1) -> States:
    """Return ``y`` with a nudge, whose direction is the same every time but for each cell's ``signs``.

    Absent species stay absent, and the linear invariants of ``start`` are kept. ``Setup.nudge`` seeds
    the direction, and 0 turns the nudge off.
    """
    system, seed = runner.system, runner.setup.nudge
    signed = np.abs(np.where(system.densities, 0, y))
    sizes = np.where(signed > 0, signed, signed.max(axis=1, keepdims=True))
    sizes = np.where(system.densities | system.angles | (sizes == 0), 1, sizes)
    direction = np.random.default_rng(seed).uniform(-1, 1, system.n)
    size = _NUDGE if seed else 0.0
    return on_invariants(system, start, y + np.reshape(signs, (-1, 1)) * size * direction * sizes)


def on_invariants(system: System, start: Start[np.ndarray], y: States) -> States:
    """Return ``y`` projected onto the linear invariants of ``start``."""
    if not start.invariants.size:
        return y
    x = conserved.project(
        start.invariants, system.to_states(y), system.to_states(start.y), system.densities
    )
    return np.where(x != 0, system.from_states(x), y)


def _with_inflow(runner: Runner, start: Start[np.ndarray]) -> States:
    """Return the initial states, with a trace in place of each 0 that something can flow into.

    Other zeros stay exactly 0. The field is tried at several times and at random multiples of the
    start. That repeats while zeros are being filled, since one trace can feed another.
    """
    system, densities = runner.system, runner.system.densities
    x = start.y.copy()
    span = np.minimum(start.period, start.transient + start.window)
    tries = 64 if system.reads_time else 8
    stepped = system.stepped()
    cpu = runner.using(stepped).on_cpu()
    factors = 10 ** np.random.default_rng(0).uniform(-1, 1, (tries, stepped.n))
    factors[0] = 1
    cells = np.flatnonzero(((x == 0) & densities).any(axis=1))
    while len(cells):
        p = start.p[cells]
        fed = np.zeros(x[cells].shape, bool)
        whole = stepped.history.with_delayed_states(x[cells], start.p[cells])
        for k, factor in enumerate(factors):
            t = span[cells] * k / tries
            f = cpu.linearise(t, stepped.history.undelayed(whole * factor, p), p)[0][:, : system.n]
            fed |= (x[cells] == 0) & densities & (f > _INFLOW)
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
) -> Float[np.ndarray, "cell invariant state"]:
    """Return the weights of each cell's linear invariants, among the user's states that are not
    ``absent``.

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
    """Return ``invariants`` for a part of the cells, from samples of the field, the pulse and the noise."""
    system, n = runner.system.stepped(), runner.system.n
    if n == 1 or (system.reads_time and not system.forced):  # no period bounds a leak
        return np.zeros((len(p), 0, n))
    periods = np.nan_to_num(runner.periods(p), posinf=0)
    cpu = runner.using(system).on_cpu()
    x0_present = np.where(absent, 0, x0)
    absent = system.filled(absent)
    ignored = absent | (np.arange(system.n) >= n)

    def changes(share: Column, x: States, cells: np.ndarray) -> States:
        t = system.instants(share * periods[cells])
        x = np.where(absent[cells], 0, x)

        def scaled(f: States, subtracted: bool) -> States:
            f = np.where(ignored[cells], 0, f)
            sizes = np.abs(f) + subtracted * _CANCELS * np.abs(x)
            return np.nan_to_num(f / sizes.max(axis=1, keepdims=True), posinf=0, neginf=0)

        discrete = not system.can(Ability.SOLVER)
        f = scaled(cpu.field(t, x, p, False, cells), discrete)
        # A pulse and noise come in a random mix, so that only an invariant of all is unchanged.
        if system.jump:
            f += share[:, None] * scaled(cpu.field(t, x, p, True, cells), True)
        if noisy:
            count = _NOISE_TIMES if noisy.system.reads_time else 1
            for k in range(count):
                t = system.instants((k + share) / count * periods[cells])
                terms = noisy.diffusion_terms(t, x, p, cells, 1e3 * (k + share))
                f += scaled(terms, discrete) / count
        return f

    weights = conserved.find(changes, system.filled(x0), ~system.densities, ignored)[..., :n]
    cells = np.flatnonzero(weights.any(axis=(1, 2)))
    if system.reads_time and len(cells):
        leaking = _leaks(runner.on_cpu(), weights[cells], x0_present[cells], p[cells])
        weights[cells[leaking]] = 0
    return weights[:, : conserved.number(weights).max()]


def _leaks(runner: Runner, weights: np.ndarray, x0: States, p: np.ndarray) -> Flags:
    """Return whether any of a cell's supposed invariants changes over one period of integration.

    A short season can hide from sampled times, but no step passes over it.
    """
    system = runner.system
    raised = system.densities & (not system.form.sealed)
    x = np.where(raised, x0 + 0.1 * x0.max(axis=1, keepdims=True), x0)
    start = default_start(runner, system.from_states(x), p)
    start = start._replace(rtol=np.full(len(p), _LEAK_RTOL))
    zero = 0 * start.period
    one_period = Interval(start, t0=zero, t1=start.period, every=zero)
    end = runner.integrate(integrate_interval, one_period).values
    change = np.abs(weights @ (system.to_states(end.y) - x)[..., None])
    return ~(change <= _LEAK * np.abs(weights) @ np.abs(x)[..., None]).all(axis=(1, 2))
