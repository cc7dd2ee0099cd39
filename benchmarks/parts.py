"""The measurements. Each runs in a process of its own, and returns a dict of figures."""

from __future__ import annotations

import functools
import os
import tempfile
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

import gpujax_web as gw
from benchmarks import peers
from benchmarks.accuracy import reference, sweep_rows
from benchmarks.jobs import JOBS, layered_web, mortalities
from benchmarks.outside import CASES
from benchmarks.timing import GPU, in_turns, metered, peak_mib, spread, sweep, timed, warm_up
from gpujax_web.backends.dispatch import local_backends
from gpujax_web.check.accuracy import Score, at_rows, score
from gpujax_web.machine import cores


def has_a_gpu() -> dict[str, bool]:
    return {"gpu": local_backends()[0].wide}


def ours(name: str, dtype: str) -> dict[str, Any]:
    job, rows = JOBS[name], reference(name)
    model = job.model()
    figures = warm_up(model, job.axes, dtype=dtype)
    runs = [metered(model, job.axes, dtype=dtype) for _ in range(3)]
    ds, median = sorted(runs, key=lambda run: run[1]["seconds"])[1]
    accuracy = str(score(rows, at_rows(ds, rows)))
    return (
        figures | median | {"score": accuracy, "memory": peak_mib(), "device": ds.attrs["device"]}
    )


def outside(name: str) -> dict[str, Any]:
    rows = reference(name)
    result = score(rows, sweep_rows(CASES[name].model(), rows))
    return {"rows": len(rows), "chaotic": int((rows.regime == "chaos").sum()), "score": str(result)}


class _Trial(NamedTuple):
    setting: tuple[float, bool]
    compiling: float
    run: peers.Run
    score: Score


def peer(name: str, which: str, cells: int, lanes: int, turns: int) -> dict[str, Any]:
    """The peer's fastest setting that meets the bar on ``cells`` reference rows, or else its best."""
    jax.config.update("jax_enable_x64", True)
    job, rows = JOBS[name], reference(name)
    # Rows repeat where it takes that to fill every core, or the GPU.
    cells = -(-min(cells, len(rows)) // (lanes * cores())) * lanes * cores()
    if GPU and which not in ("jitcode", "Numba"):
        lanes = cells = job.cells
    rows = rows.iloc[np.resize(np.random.default_rng(0).permutation(len(rows)), cells)]
    points, (build, ladder), trials = rows.iloc[:, :2].to_numpy(), peers.LADDERS[which], []
    for setting in ladder:
        compiling, run = timed(functools.partial(build, job, lanes, *setting))
        for count in sorted({min(lanes * cores(), cells), cells}):  # a bad setting shows early
            result = score(rows[:count], peers.label(job, *run(points[:count])))
            if result.regime < 0.97:
                break
        trials.append(_Trial(setting, compiling, run, result))
        if result.passes:
            break
    best = max(trials, key=lambda trial: (trial.score.passes, round(trial.score.regime, 2)))
    model = job.model()
    warm_up(model, job.axes)
    points = points[: 2 * lanes * cores()]
    us, it = in_turns(turns, lambda: sweep(model, job.axes), lambda: best.run(points))
    it *= job.cells / len(points)
    (size, logs), fixed = best.setting, build in (peers.lyapax, peers.numba_loop)
    return {
        "seconds": float(np.median(it)),
        "ratio": spread(it / us),
        "cells": len(points),
        "compile": best.compiling,
        "score": str(best.score),
        "setting": f"{'dt' if fixed else 'rtol'} {size:.3g}{', log densities' * logs}",
    }


def large(rows: int, columns: int, stored: bool) -> dict[str, Any]:
    """A larger lattice, between runs of the 200 x 200 one."""
    model, axes = JOBS["chain"].model(), mortalities(rows, columns)
    warm_up(model, axes)
    small = functools.partial(sweep, model, mortalities())
    before, small_memory = in_turns(2, small), peak_mib()
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/run.zarr" if stored else None
        seconds, ds = timed(lambda: sweep(model, axes, store=store))
        memory, chaos = peak_mib(), ds.gw.summary().loc["chaos", "share_persisting"]
    ratio = seconds / np.mean([before, in_turns(2, small)])
    sizes = {"memory": memory, "growth": memory - small_memory, "result": ds.nbytes / 2**20}
    return {"seconds": seconds, "ratio": ratio, "chaos": chaos, **sizes}


def species(n: int, side: int, checked: int) -> dict[str, Any]:
    model = layered_web(n)
    axes = {f"m_S{n - 1}": np.linspace(0.02, 0.4, side), "r_S0": np.linspace(0.5, 3, side)}
    compiling = warm_up(model, axes, 2)["compile"]
    ds, figures = metered(model, axes)
    new = gw.verify(model, ds, checked, progress=False)
    decided = np.maximum(new.regime, new.regime_before) < gw.Regime.UNDECIDED
    return figures | {
        "compile": compiling,
        "undecided": float((ds.regime >= gw.Regime.UNDECIDED).mean()),
        "changed": int((new.changed & decided).sum()),
    }


def built() -> dict[str, Any]:
    """A FoodWeb chain against the hand-written one."""
    web = gw.FoodWeb.chain(["R", "C", "P"], r=2.5, a=[7.5, 1], b=[5, 2])
    models = web.model(extinction_threshold=1e-4), JOBS["chain"].model()
    runs = [functools.partial(sweep, model, mortalities(100, 100)) for model in models]
    agree = float((runs[0]().regime == runs[1]().regime).mean())
    return {"ratio": spread(np.divide(*in_turns(5, *runs))), "agree": agree}


def _pin(dask_worker: Any) -> None:
    """Hold all of a worker's threads to a core of its own, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, {allowed[dask_worker.name % len(allowed)]})


def _on_workers(workers: int) -> tuple[float, Any]:
    """A cluster for each run: an idle one beside it would take a sixth of a core."""
    from distributed import Client, LocalCluster

    model = JOBS["chain"].model()
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        sweep(model, mortalities(40, 40), client=client)  # every worker compiles
        client.run(_pin)
        return timed(lambda: sweep(model, mortalities(), client=client))


def dask() -> dict[str, Any]:
    turns = [(_on_workers(1), _on_workers(2)) for _ in range(5)]
    one, two = np.array([[seconds for seconds, _ in turn] for turn in turns]).T
    same = all(a.equals(b) for (_, a), (_, b) in turns)
    return {"one": np.median(one), "two": np.median(two), "ratio": spread(one / two), "same": same}
