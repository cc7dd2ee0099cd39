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
TURNS = {"chain": 5, "three_basal_web": 3, "intraguild": 3, "beetles": 3, "blood": 3, "pests": 3}
TURNS |= {"layered": 1, "dense": 3, "50 species": 1, "100 species": 1, "ensemble": 1}
TURNS |= {"100 species, no survivors": 1, "equilibria": 1, "spectrum": 1}


def compared(job: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(
            ["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "x"], cwd=old, input=archive.stdout, check=True)
        script = "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
        command = [sys.executable, "-c", script, str(ROOT / "benchmarks" / "calls.py"), job]
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen(command, cwd=ROOT, **pipes) as now,
            subprocess.Popen(command, cwd=old, **pipes) as before,
        ):
            first = [_run(process)["seconds"] for process in (now, before)]
            turns = [[_run(now), _run(before)] for _ in range(TURNS[job])]
    seconds = np.array([[run["seconds"] for run in turn] for turn in turns])
    regimes = np.array([run["labels"] for run in turns[0]])
    decided = (regimes < 5).all(axis=0)
    return {
        "seconds": float(np.median(seconds[:, 0])),
        "ratio": spread(seconds[:, 1] / seconds[:, 0]),
        "first": first,
        "steps": [run["steps"] for run in turns[0]],
        "memory": [run["memory"] for run in turns[0]],
        "undecided": (regimes >= 5).mean(axis=1).tolist(),
        "same": float((regimes[0] == regimes[1])[decided].mean()),
    }


def _run(process: Any) -> dict[str, Any]:
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())
