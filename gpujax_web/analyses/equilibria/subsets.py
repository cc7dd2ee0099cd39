"""Searches for equilibria among each subset of the species."""

from __future__ import annotations

import itertools

import numpy as np

from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.solve import roots
from gpujax_web.trajectories import starts
from gpujax_web.trajectories.intervals import waypoints

_ON_THE_ORBIT, _HINT_STEPS = 32, 2000  # states noted, and the steps that they may take


def subsets_of(densities: np.ndarray) -> list[np.ndarray]:
    """Which states are present in each, with the fewest first. Signed ones always are."""
    choices = ([True, False] if density else [True] for density in densities)
    return [*map(np.array, sorted(itertools.product(*choices), key=sum))]


def _hints(runner: Runner, values: Values) -> np.ndarray:
    """By cell: states on the orbit from x0, their mean and quantiles. Orbits wind about equilibria."""
    system = runner.system
    start = starts.exact(runner, values)._replace(rtol=np.full(values.count, 1e-4))
    start = start._replace(max_steps=np.full(values.count, _HINT_STEPS))
    x = system.to_states(waypoints(runner, start, _ON_THE_ORBIT))
    levels = np.quantile(x, [0, 0.1, 0.25, 0.5, 0.75], axis=1).swapaxes(0, 1)
    return np.hstack([x[:, :: _ON_THE_ORBIT // 4], x.mean(axis=1, keepdims=True), levels])


def search_among(
    subsets: list[np.ndarray], guesses: int, runner: Runner, values: Values
) -> list[np.ndarray]:
    """For each subset: the roots by cell, rank and species."""
    problem, hints, found = roots.problem_of(runner, values), _hints(runner, values), []
    inner = hints[:, :0]
    for present in subsets[::-1]:  # the interior's root is a good guess for the others
        if roots.is_possible(runner, problem, present):
            found.append(roots.search(runner, problem, present, guesses, np.hstack([hints, inner])))
            inner = found[0][:, :1]
        else:
            found.append(hints[:, :0])
    return found[::-1]
