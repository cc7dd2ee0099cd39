"""The measurements. Each runs in a process of its own, and returns a dict of figures."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gpujax_web as gw
from benchmarks import peers
from benchmarks.accuracy import at_rows, reference, score
from benchmarks.jobs import JOBS, layered_web, mortalities
from gpujax_web.execution.monitor import Monitor
from gpujax_web.execution.places import cores

GPU = jax.default_backend() != "cpu"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def sweep(model: gw.Model, axes: dict[str, Any], **settings: Any) -> tuple[float, Any]:
    return timed(lambda: gw.sweep(model, axes, progress=False, **settings))


def coarse(axes: dict[str, Any]) -> dict[str, Any]:
    return {
        name: values[np.linspace(0, len(values) - 1, 20).astype(int)]
        for name, values in axes.items()
    }


def warm_up(model: gw.Model, axes: dict[str, Any], **settings: Any) -> dict[str, float]:
    first, again = (sweep(model, coarse(axes), **settings)[0] for _ in range(2))
    return {"first": first, "compile": first - again}


def ours(name: str, repeats: int, dtype: str = "float64") -> dict[str, Any]:
    job, lane_steps, launched = JOBS[name], [], Monitor.launched
    model = job.model()
    figures = warm_up(model, job.axes, dtype=dtype)

    def counting(self: Monitor, cells: int, steps: int) -> None:
        lane_steps.append(steps)
        launched(self, cells, steps)

    Monitor.launched = counting
    runs = [sweep(model, job.axes, dtype=dtype) for _ in range(repeats)]
    seconds, ds = float(np.median([seconds for seconds, _ in runs])), runs[0][1]
    steps, rows = float(ds.steps.sum()), reference(name)
    return figures | {
        "seconds": seconds,
        "score": str(score(rows, at_rows(ds, rows))),
        "memory": peak_mib(),
        "steps": steps / job.cells,
        "step_ns": 1e9 * seconds * (1 if GPU else cores()) / steps,
        "useful": repeats * steps / sum(lane_steps),
        "device": ds.attrs["device"],
    }


def peer(name: str, which: str, cells: int, lanes: int, repeats: int) -> dict[str, Any]:
    """The peer's fastest setting that meets the bar on ``cells`` reference rows, or else its best."""
    jax.config.update("jax_enable_x64", True)
    job, rows = JOBS[name], reference(name)
    if GPU and which != "jitcode":  # a GPU must be full: the rows repeat to the lattice's size
        lanes = cells = job.cells // 4
    rows = rows.iloc[np.sort(np.resize(np.random.default_rng(0).permutation(len(rows)), cells))]
    points, (build, ladder), tried = rows.iloc[:, :2].to_numpy(), peers.LADDERS[which], []
    for setting in ladder:
        compiling, run = timed(lambda: build(job, lanes, *setting))  # noqa: B023
        seconds, found = timed(lambda: run(points))  # noqa: B023
        result = score(rows, peers.label(job, *found))
        tried.append(
            (result.passes, round(result.regime, 2), -seconds, compiling, run, setting, result)
        )
        if result.passes:
            break
    passes, _, seconds, compiling, run, setting, result = max(tried, key=lambda t: t[:3])
    times = [-seconds] + [timed(lambda: run(points))[0] for _ in range(repeats - 1)]
    return {
        "seconds": float(np.median(times)) * job.cells / cells,
        "compile": compiling,
        "score": str(result),
        "passes": bool(passes),
        "setting": f"{'dt' if which == 'lyapax' else 'rtol'} {setting[0]:g}{', logs' * setting[1]}",
    }


def large(rows: int, columns: int, stored: bool) -> dict[str, Any]:
    """A larger lattice, between two runs of the 200 x 200 one."""
    model = JOBS["chain"].model()
    warm_up(model, mortalities())
    before, small_memory = sweep(model, mortalities())[0], peak_mib()
    with tempfile.TemporaryDirectory() as folder:
        seconds, ds = sweep(
            model, mortalities(rows, columns), store=f"{folder}/run.zarr" if stored else None
        )
        memory, chaos = peak_mib(), ds.gw.summary().loc["chaos", "share_persisting"]
    small = (before + sweep(model, mortalities())[0]) / 2
    sizes = {"memory": memory, "growth": memory - small_memory, "result": ds.nbytes / 2**20}
    return {"seconds": seconds, "ratio": seconds / small, "chaos": chaos, **sizes}


def species(n: int) -> dict[str, Any]:
    model = layered_web(n)
    axes = {f"m_S{n - 1}": np.linspace(0.02, 0.4, 8), "r_S0": np.linspace(0.5, 3, 16)}
    compiling = sweep(model, {}, max_steps=64)[0]
    seconds, ds = sweep(model, axes)
    changed = int(gw.verify(model, ds, 16, progress=False).changed.sum())
    steps = float(ds.steps.sum())
    step_ns = 1e9 * seconds * (1 if GPU else cores()) / steps
    return {
        "compile": compiling,
        "seconds": seconds,
        "steps": steps / ds.steps.size,
        "step_ns": step_ns,
        "changed": changed,
    }


def built() -> dict[str, Any]:
    """A FoodWeb chain against the hand-written one, in turns."""
    web = gw.FoodWeb.chain(["R", "C", "P"], r=2.5, a=[7.5, 1], b=[5, 2])
    models, axes = (
        [web.model(extinction_threshold=1e-4), JOBS["chain"].model()],
        mortalities(100, 100),
    )
    runs = [[sweep(model, axes) for model in models] for _ in range(5)][1:]
    agree = float((runs[0][0][1].regime == runs[0][1][1].regime).mean())
    return {"ratio": float(np.median([a[0] / b[0] for a, b in runs])), "agree": agree}


def dask() -> dict[str, Any]:
    from distributed import Client, LocalCluster

    model, seconds, results = JOBS["chain"].model(), [], []
    for workers in (1, 2):
        options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            sweep(model, mortalities(64, 64), client=client)  # every worker compiles
            runs = [sweep(model, mortalities(), client=client) for _ in range(2)]
        seconds.append(float(np.mean([run[0] for run in runs])))
        results.append(runs[0][1])
    return {"one": seconds[0], "two": seconds[1], "same": results[0].equals(results[1])}
