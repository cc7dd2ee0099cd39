"""``lyapunov_spectrum``: several exponents at once, by repeated orthonormalisation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes.section_returns import at_the_floor
from gpujax_web.analyses.regimes.thresholds import RETURNING
from gpujax_web.analyses.regimes.windows import trend
from gpujax_web.analyses.spectrum import exact
from gpujax_web.backends import interrupts
from gpujax_web.compiler.program import Program, Review, choose, take
from gpujax_web.execution.grid import Values, lattice
from gpujax_web.execution.lattice import Lattice
from gpujax_web.execution.memory import check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import MAX_STEPS, Setup
from gpujax_web.integrate.coordinates import is_absent
from gpujax_web.integrate.health import status_of
from gpujax_web.integrate.solvers import Solver
from gpujax_web.integrate.state import BATCHES, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import System
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.model import checks
from gpujax_web.model.model import Model
from gpujax_web.results import provenance, reporting
from gpujax_web.results.layout import STATUS, Status
from gpujax_web.shapes import Axes, Initial, Leaf, Scalar, Vector
from gpujax_web.solve import roots
from gpujax_web.trajectories import conserved, starts

# A tangent's growth in one round, in e-folds, that costs it half its digits; and all of them.
_FLATTENING, _FLAT = math.log(1e-8), math.log(1e-14)
_BLOCK = 4096
_NAMES = ("exponents", "exponents_error", "kaplan_yorke", "status", "exponent")


class _Batch(NamedTuple, Generic[Leaf]):
    status_code: Float[Leaf, ""]
    level: Float[Leaf, " tangent"]  # each tangent's log length, averaged over the batch
    collapsed: Bool[Leaf, " tangent"]  # each tangent, by sliding
    least: Float[Leaf, " tangent"]  # each one's lowest growth in a round
    low: Float[Leaf, " state"]
    high: Float[Leaf, " state"]


class _Cell(NamedTuple):
    v: Trajectory
    number: Scalar  # of the batch
    total: Float[Array, " tangent"]  # each tangent's log length
    batch: _Batch


def _stretch(stepper: Stepper, k: int) -> Program:
    """Reports a row for the transient, then one for each batch."""
    n = stepper.system.visible

    def fresh(v: Trajectory) -> _Batch:
        return _Batch(
            jnp.zeros(()), jnp.zeros(k), jnp.zeros(k, bool), jnp.zeros(k), v.m.y[:n], v.m.y[:n]
        )

    def begin(inputs: tuple[Start, Vector]) -> _Cell:
        start, plain = inputs
        v = Trajectory.begin(stepper, start, start.transient, k=k, plain=plain > 0)
        return _Cell(v, jnp.zeros(()), jnp.zeros(k), fresh(v))

    def review(state: _Cell) -> Review:
        before, number, total, batch = state
        v, problem, growth = before.review(stepper)
        share = (v.m.t - before.m.t) * BATCHES / v.start.window
        level = batch.level + (total + growth / 2) * share
        batch = _Batch(
            status_code=problem,
            level=level,
            collapsed=batch.collapsed
            | (v.m.tangent.slide.collapsing if v.m.tangent.slide else False),
            least=jnp.minimum(batch.least, growth - jnp.maximum(growth.max(), 0)),
            low=jnp.minimum(batch.low, v.m.y[:n]),
            high=jnp.maximum(batch.high, v.m.y[:n]),
        )
        number += v.arrived
        onward = v.towards(stepper, v.start.transient + v.start.window * number / BATCHES)
        state = _Cell(
            onward,
            number,
            jnp.where(v.arrived & (number == 1), 0, total + growth),
            choose(v.arrived, fresh(v), batch),
        )
        return Review(state, batch, v.arrived, (number > BATCHES) | (problem > 0))

    inputs, steps = (stepper.inputs, shape(n)), stepper.system.independent_steps
    return Program(inputs, begin, lambda c: c._replace(v=c.v.step(stepper)), review, steps)


def _unsettled(system: System, batches: _Batch[np.ndarray]) -> np.ndarray:
    """Species that are absent, or that sink or rise from each quarter of the window to the next."""
    quarters = (4, BATCHES // 4, *batches.low.shape[1:])
    low = batches.low.reshape(quarters).min(axis=1)
    high = batches.high.reshape(quarters).max(axis=1)
    changes = np.vstack([np.diff(low, axis=0), np.diff(high, axis=0)])
    one_way = (changes < 0).all(axis=0) | (changes > 0).all(axis=0)
    steeply = np.abs(high[0] - high[3]) > 0.01 + (high - low).mean(axis=0) / 2
    emptying = (np.diff(low, axis=0) < 0).all(axis=0) & (low[3] < high[3] - RETURNING)
    stalled = emptying | is_absent(low[3]) | at_the_floor(system, low[3], high[3])
    return ((one_way & steeply) | stalled) & system.densities


def _measure(
    runner: Runner, start: Start[np.ndarray], k: int, plain: np.ndarray | None = None
) -> list[np.ndarray]:
    """Each cell's exponents, their errors, and its status."""
    # Totals are left out only where that leaves as many exponents as were asked for.
    room = conserved.number(start.invariants) <= runner.system.modes - k
    invariants = start.invariants * room[:, None, None]
    start = start._replace(invariants=invariants[:, : conserved.number(invariants).max()])
    stepper = runner.stepper(start, runner.system.stepped(k))
    rows = runner.integrate(
        _stretch, (start, 0 * start.y if plain is None else plain), k, by=stepper
    )
    status = status_of(rows.values.status_code[rows.last])
    batches = take(rows.values, np.maximum(rows.last + np.arange(1 - BATCHES, 1)[:, None], 0))
    with np.errstate(invalid="ignore"):
        growth, error = np.where(status[:, None] == Status.OK, trend(batches.level), np.nan)
        lost = _unsettled(runner.system, batches)
    # As δx/x, a pulse into an all but empty stock looks flat too. As δx, only what is flat does.
    flattened = batches.least.min(axis=0) < _FLATTENING
    lost |= flattened.any(axis=1, keepdims=True) & runner.system.densities
    collapsed = batches.collapsed.any(axis=0) | (batches.least.min(axis=0) < _FLAT)
    collapsed &= status[:, None] == Status.OK
    growth[collapsed], error[collapsed] = -np.inf, 0
    again = lost.any(axis=1) & (status == Status.OK)
    status[np.isnan(growth).any(axis=1) & (status == Status.OK)] = Status.NOT_FINITE
    results = [growth / start.window[:, None], error / start.window[:, None], status]
    # Measured as δx/x, such a species would have the exponent 0 instead of its rate of change.
    if plain is None and again.any():
        for result, redone in zip(
            results, _measure(runner, take(start, again), k, lost[again]), strict=True
        ):
            result[again] = redone
    return results


def _in_whole_periods(start: Start[np.ndarray]) -> Start[np.ndarray]:
    """Batches of whole forcing periods, so that what swings within a period cancels."""
    forced = np.isfinite(start.period)
    unit = np.where(forced, start.period, 1)
    transient = np.ceil(start.transient / unit)
    window = BATCHES * np.ceil(start.window / BATCHES / unit)
    return start._replace(
        transient=np.where(forced, transient * unit, start.transient),
        window=np.where(forced, window * unit, start.window),
    )


def kaplan_yorke(exponents: np.ndarray, n: int) -> np.ndarray:
    """The dimension, from rows of exponents in falling order. NaN if they are too few to tell."""
    k, sums = exponents.shape[1], np.cumsum(exponents, axis=1)
    whole = (sums >= 0).sum(axis=1)
    following = np.take_along_axis(exponents, np.minimum(whole, k - 1)[:, None], axis=1)[:, 0]
    spare = np.where(np.arange(k) < whole[:, None], exponents, 0).sum(axis=1)
    with np.errstate(all="ignore"):
        return np.where(whole < k, whole + spare / np.abs(following), n if k == n else np.nan)


@interrupts.heard()
def lyapunov_spectrum(
    model: Model,
    axes: Axes | None = None,
    k: int | None = None,
    *,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    transient: float | None = None,
    window: float | None = None,
    rtol: float = 1e-7,
    solver: Solver | None = None,
    max_steps: int = MAX_STEPS,
) -> xr.Dataset:
    """The Lyapunov exponents of one cell, or of each cell of a lattice.

    Parameters
    ----------
    model, axes, params, x0, transient, window, rtol, solver, max_steps
        As for ``sweep``. A cell that reaches an equilibrium or a cycle gets that attractor's own
        exponents, with errors of 0. Any other is followed for the whole time.
    k
        How many of the largest exponents to compute; by default one for each state, less the 0 of each
        conserved total. A delay has more, which chaos needs for its dimension.

    Returns
    -------
    xarray.Dataset
        ``exponents`` and their standard errors ``exponents_error`` over ``exponent``, largest
        first; ``status``; and the dimension ``kaplan_yorke``, for which exponents that cannot be
        told from 0 count as 0. An orbit that slides along a switch, or a map or a pulse that
        flattens a direction altogether, has an exponent of ``-inf``.

    Examples
    --------
    >>> ds = gw.lyapunov_spectrum(gw.models.two_predators_one_prey(), k=2)
    >>> abs(ds.exponents.round(3)).values.tolist(), float(ds.kaplan_yorke)
    ([0.0, 0.03], 1.0)
    """
    setup = Setup.of(
        model, params=params, x0=x0, transient=transient, window=window, rtol=rtol, solver=solver,
        max_steps=max_steps,
    )  # fmt: skip
    model, n = setup.model, len(model.species)
    cells = lattice(model, {} if axes is None else axes, params, _NAMES)
    some = roots.problem_of(
        Runner(setup), cells.values(np.linspace(0, cells.count - 1, 16).astype(int))
    )
    free = max(1, n - conserved.number(some.invariants).min())
    k = free if k is None else checks.count("k", k)
    if k > (modes := setup.system.modes):
        resolved = " that can be resolved" * (modes > n)
        raise ValueError(
            f"k is {k}, but this model of {n} species has only {modes} exponents{resolved}."
        )
    check_memory(cells.count, 64 * k, "Use fewer cells.")
    job, words = Lattice(setup, cells), BATCHES * (k + 2 * n)

    def measure(runner: Runner, values: Values) -> dict[str, np.ndarray]:
        start = starts.apart(runner, values)
        exponents = exact.exact(runner, start, k)
        errors, status = np.zeros_like(exponents), np.full(values.count, Status.OK, "int8")
        if (cells := np.isnan(exponents).any(axis=1)).any():
            measured = _measure(runner, _in_whole_periods(take(start, cells)), k)
            exponents[cells], errors[cells], status[cells] = measured
        return {"exponents": exponents, "errors": errors, "status": status}

    parts = job.map(measure, _BLOCK, words)
    exponents, errors, status = (
        np.concatenate([part[name] for part in parts]) for name in parts[0]
    )
    order = np.argsort(-exponents, axis=1)
    exponents, errors = (np.take_along_axis(array, order, axis=1) for array in (exponents, errors))
    zero = np.abs(exponents) < 2 * errors + 100 * rtol * np.abs(
        np.nan_to_num(exponents, neginf=0)
    ).max(axis=1, keepdims=True)
    reporting.warn_of(reporting.count_statuses(status))
    variables = {
        "exponents": cells.shaped(exponents, "exponent"),
        "exponents_error": cells.shaped(errors, "exponent"),
        "kaplan_yorke": cells.shaped(
            kaplan_yorke(np.where(zero, 0, exponents), -1 if modes > n else max(k, free))
        ),
        "status": (*cells.shaped(status), STATUS.attrs),
    }
    coords = {**cells.coords, "exponent": np.arange(1, k + 1)}
    return provenance.named(xr.Dataset(variables, coords, job.describe("spectrum")), model)
