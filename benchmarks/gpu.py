"""What the GPU's path costs: counts that need no card, and times where there is one."""

from __future__ import annotations

import functools
import os
import re
from typing import Any

import jax
import numpy as np

from benchmarks import cubins
from benchmarks.accuracy import reference
from benchmarks.jobs import JOBS
from benchmarks.replay import Replay
from benchmarks.timing import sweep, timed, warm_up
from gpujax_web.check.accuracy import at_rows, score
from gpujax_web.compiler.program import precision
from gpujax_web.kernels import xla


def code(name: str, dtype: str, folder: str) -> dict[str, Any]:
    """For a T4. A second process with the same folder finds the cubin there."""
    kernel = cubins.define(cubins.sweep_program(JOBS[name].model(), dtype))
    seconds, cubin = timed(lambda: cubins.build(kernel, 75, folder))
    return cubins.read(cubin) | {"compile": seconds}


def _xla_kernels_in_a_step(name: str) -> int:
    """As XLA compiles the vmapped step for this machine's own device."""
    program = cubins.sweep_program(JOBS[name].model(), "float64")
    with precision():
        step = jax.jit(jax.vmap(program.step, in_axes=-1, out_axes=-1))
        text = step.lower(xla.empty_block(program, 1024).state).compile().as_text()
    return len(re.findall(r" fusion\(", text[text.index("ENTRY") :]))


def launches(name: str, instructions: int) -> dict[str, Any]:
    job = JOBS[name]
    warm_up(job.model(), job.axes)
    seconds, ds = timed(lambda: sweep(job.model(), job.axes))
    steps, each = ds["steps"].values.ravel(), _xla_kernels_in_a_step(name)
    order = np.random.default_rng(0).permutation(len(steps))  # a block's cells are mixed
    replay = Replay(steps[order], instructions, steps.sum() / seconds).figures()
    return replay | {"in a row": int(steps.max()), "each": each, "cpu": seconds}


def on_a_card(name: str, compiler: str, dtype: str) -> dict[str, Any]:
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
