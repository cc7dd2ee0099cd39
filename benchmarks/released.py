"""This tree beside the last release, which is taken from git. Each runs in a process of its own, in turns."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import spread

COMMIT, ROOT = "6ef3a2a", Path(__file__).parents[1]
TURNS = {"chain": 5, "three_basal_web": 3, "intraguild": 3, "beetles": 3, "blood": 1, "pests": 3}
TURNS |= {"layered": 1, "dense": 3}
_SCRIPT = """
import json, os, runpy, sys, time, numpy as np, gpujax_web as gw
os.environ["GPUJAX_WEB_CACHE"] = "off"
jobs, name = runpy.run_path(sys.argv[1]), sys.argv[2]
if "BENCHMARK_AVX2" in os.environ:
    import llvmlite.binding as llvm
    features = llvm.get_host_cpu_features()
    features.update({key: False for key in features if key.startswith("avx512")})
    llvm.get_host_cpu_features = lambda: features
if name == "layered":
    model = jobs["layered_web"](30)
    axes = {"m_S29": np.linspace(0.02, 0.4, 16), "r_S0": np.linspace(0.5, 3, 16)}
elif name == "dense":
    model, axes = jobs["dense"](30), {"s": np.linspace(0.1, 2, 40), "d": np.linspace(0.5, 1.5, 20)}
elif name not in jobs["JOBS"]:
    from benchmarks import kinds
    model, axes = kinds.MODELS[name](), kinds.AXES[name]
else:
    model, axes = jobs["JOBS"][name].model(), jobs["JOBS"][name].axes
input()
began = time.perf_counter()
gw.sweep(model, {key: values[:: len(values) // 3] for key, values in axes.items()}, progress=False)
print([time.perf_counter() - began], flush=True)
for _ in sys.stdin:
    began = time.perf_counter()
    ds = gw.sweep(model, axes, progress=False)
    found = time.perf_counter() - began, ds.steps.values.ravel().tolist(), ds.regime.values.ravel().tolist()
    print(json.dumps(found), flush=True)
"""


def compared(job: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(
            ["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "x"], cwd=old, input=archive.stdout, check=True)
        command = [sys.executable, "-c", _SCRIPT, str(ROOT / "benchmarks" / "jobs.py"), job]
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen(command, cwd=ROOT, **pipes) as now,
            subprocess.Popen(command, cwd=old, **pipes) as before,
        ):
            first = _run(now) + _run(before)
            turns = [[_run(now), _run(before)] for _ in range(TURNS[job])]
    seconds = np.array([[run[0] for run in turn] for turn in turns])
    steps, regimes = (np.array([run[k] for run in turns[0]]) for k in (1, 2))
    decided = (regimes < 5).all(axis=0)
    return {
        "seconds": float(np.median(seconds[:, 0])),
        "ratio": spread(seconds[:, 1] / seconds[:, 0]),
        "first": first,
        "steps": steps.mean(axis=1).tolist(),
        "same_steps": float((steps[0] == steps[1]).mean()),
        "undecided": (regimes >= 5).mean(axis=1).tolist(),
        "same": float((regimes[0] == regimes[1])[decided].mean()),
    }


def _run(process: Any) -> list[Any]:
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())
