"""What the GPU's path costs: counts that need no GPU, and times where there is one."""

from __future__ import annotations

import functools
import os
import tempfile
from typing import Any

from benchmarks import cubins
from benchmarks.accuracy import reference
from benchmarks.jobs import JOBS
from benchmarks.timing import sweep, timed
from gpujax_web.check.accuracy import at_rows, score


def code(name: str, dtype: str) -> dict[str, Any]:
    """For a T4."""
    program = cubins.sweep_program(JOBS[name].model(), dtype)
    with tempfile.TemporaryDirectory() as folder:
        seconds, cubin = timed(lambda: cubins.build(program, 75, folder))
        return cubins.read(cubin) | {"compile": seconds}


def on_a_gpu(name: str, compiler: str, dtype: str) -> dict[str, Any]:
    os.environ["GPUJAX_WEB_COMPILER"] = compiler
    job, rows = JOBS[name], reference(name)
    run = functools.partial(sweep, job.model(), job.axes, dtype=dtype)
    (first, _), (seconds, ds) = timed(run), timed(run)
    result = str(score(rows, at_rows(ds, rows)))
    return {"seconds": seconds, "first": first, "score": result, "kernel": ds.attrs["kernel"]}


def through_the_launcher(name: str, dtype: str) -> dict[str, Any]:
    """The whole lattice on the fused kernel, beside the SIMD kernel's result."""
    job, rows = JOBS[name], reference(name)
    usual = sweep(job.model(), job.axes, dtype=dtype)
    os.environ["GPUJAX_WEB_COMPILER"] = "fused"
    seconds, ds = timed(lambda: sweep(job.model(), job.axes, dtype=dtype))
    same = float(((ds["steps"] == usual["steps"]) & (ds["regime"] == usual["regime"])).mean())
    result = str(score(rows, at_rows(ds, rows)))
    return {"seconds": seconds, "same": same, "score": result, "kernel": ds.attrs["kernel"]}
