"""Tells whether a model is still the one that made a result, or that a client sent."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection

import numpy as np
import xarray as xr

from gpujax_web.analyses.regimes.advice import pick
from gpujax_web.analyses.regimes.classify import classify
from gpujax_web.backends.dispatch import Backend, for_one_cell
from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution import ensemble
from gpujax_web.execution.grid import Values, numbers_of
from gpujax_web.execution.jobs import Compute, job_of
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.results import provenance
from gpujax_web.results.layout import Regime
from gpujax_web.shapes import Attributes, Table

_GROUPS, _EACH = 16, 64  # probes: 1,024 times of year meet a season of one day
_RECOMPUTED = 32  # cells of a store
_MOVED = 0.02  # a share by which no change of rounding moves the mean of a point or a cycle


def marks(setup: Setup, varied: Collection[str]) -> dict[str, str]:
    """Attributes by which the field is known under another version of JAX, where hashes differ."""
    found = [_marks(alone, varied) for alone in ensemble.members(setup)]
    return {key: json.dumps([value for it in found for value in it[key]]) for key in found[0]}


def description(setup: Setup, kind: str, varied: Collection[str], device: str = "") -> Attributes:
    """The attributes of a sweep or a sample."""
    settings: Attributes = {"dtype": setup.dtype, "shortcuts": int(bool(setup.shortcuts))}
    settings |= {"survivors": 1} if setup.survivors else {}
    return (
        setup.describe(kind, varied, device)
        | ensemble.attributes(setup, varied)
        | marks(setup, varied)
        | settings
    )


def _marks(setup: Setup, varied: Collection[str]) -> dict[str, list[float]]:
    runner, model, rng = Runner(setup), setup.model, np.random.default_rng(0)
    x0 = np.array(model.x0)
    fixed = np.array([1.0 if k in varied else value for k, value in numbers_of(model).items()])
    x = (x0 + 0.01) * 10 ** rng.uniform(-1, 0.5, (4, len(x0)))
    p = (fixed + 0.01) * rng.uniform(0.9, 1.1, (4, len(fixed)))
    samples = runner.field(rng.uniform(0, 10, 4), x, p)
    if model.history:
        samples = np.hstack([samples, setup.system.stepped().with_history(0 * x, p)])

    count = _GROUPS * _EACH
    x = (x0 + 0.01) * 10 ** rng.uniform(-3, 2, (count, len(x0)))
    p = rng.uniform(-0.5, 0.5, (count, len(fixed)))
    np.multiply(fixed + 0.01, np.power(10, p, out=p), out=p)  # in place: a large web's is large
    t = np.nan_to_num(runner.periods(p), posinf=1) * (np.arange(count) + rng.random(count)) / count
    rates = runner.in_parts(lambda some: runner.field(t[some], x[some], p[some]), count)
    probes = np.nan_to_num(np.arcsinh(np.vstack(rates)), posinf=0, neginf=0)
    weighted = probes @ rng.uniform(1, 2, len(x0))
    return {
        "field_samples": np.nan_to_num(samples).ravel().tolist(),
        "field_probes": weighted.reshape(_GROUPS, _EACH).mean(axis=1).tolist(),
    }


def as_sent(
    compute: Compute,
    setup: Setup,
    sent: Attributes,
    values: Values,
    backend: Backend,
    monitor: Monitor,
) -> Table:
    """On a worker, which imports a field by its name and may hold an older one."""
    if "checked" not in vars(setup):  # once for each run
        vars(setup)["checked"] = provenance.same_equations(
            sent, description(setup, "", values.columns)
        )
    if not vars(setup)["checked"]:
        raise RuntimeError(
            "A Dask worker has other equations for this model than you have: its module was edited "
            "after the worker imported it. Call client.restart(), and sweep again."
        )
    return compute(setup, values, backend, monitor)


def reproduces(setup: Setup, stored: xr.Dataset, varied: Collection[str]) -> bool:
    """Whether some stored equilibria and cycles come out the same again."""
    # A carried cell cannot be computed by itself, and a noisy one has no label.
    if setup.carry or not job_of(setup).labels:
        return True
    regime = stored["regime"]
    cells = np.flatnonzero(np.isin(regime.values, [Regime.EQUILIBRIUM, Regime.CYCLE]))
    if not len(cells):
        return True
    cells = np.random.default_rng(0).permutation(cells)[:_RECOMPUTED]
    old = pick(stored, cells)
    values = Values(len(cells), {name: old[name].values for name in varied})
    setup = setup if "floquet" in stored else dataclasses.replace(setup, nudge=0)  # as it then was
    new = classify(setup, values, for_one_cell(), Monitor())
    size = np.maximum(np.abs(old["maximum"].values), np.abs(old["minimum"].values))
    moved = (np.abs(new["mean"] - old["mean"].values) > _MOVED * size + 1e-9).any(axis=1)
    if "field_probes" in stored.attrs:  # which agree, so that another label is a corrected one
        moved &= new["regime"] == old["regime"].values
    return bool(moved.sum() <= len(cells) // 16)  # a cell at a basin's edge may go either way
