"""Runs the food chain on each kernel that this machine has, and prints a table to send in."""

from __future__ import annotations

import contextlib
import importlib.metadata
import importlib.util
import os
import platform
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from gpujax_web._version import __version__
from gpujax_web.analysis.sweep import sweep
from gpujax_web.check import timings
from gpujax_web.check.accuracy import at_rows, score
from gpujax_web.kernels import backends, simd
from gpujax_web.models import tritrophic_chain

REFERENCE = Path(__file__).with_name("chain.csv")  # every fourth cell of the lattice, each way
_PACKAGES = ("jax", "jaxlib", "diffrax", "llvmlite", "warp-lang", "numpy")
_COLUMNS = ("Kernel", "Type", "Device", "Cells", "First call, s", "Again, s", "Did the work")
_USUAL, _FORCED = ({"GPUJAX_WEB_COMPILER": choice} for choice in ("auto", "fused"))
_CPU = _USUAL | {"JAX_PLATFORMS": "cpu"}


class _Trial(NamedTuple):
    kernel: str
    dtype: str
    environment: dict[str, str]
    stride: int  # 1 for the whole 200 x 200 lattice, 4 for the reference's cells alone


def _trials() -> Iterator[_Trial]:
    yield _Trial("simd", "float64", _CPU, 1)
    if importlib.util.find_spec("warp"):
        for dtype in ("float64", "float32"):
            yield _Trial("fused", dtype, _FORCED, 4)
    yield _Trial("xla", "float64", {"GPUJAX_WEB_COMPILER": "xla"}, 4)


@contextlib.contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _version(package: str) -> str:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    return "not installed"


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _run(trial: _Trial, rows: pd.DataFrame) -> bool:
    picked, seconds = slice(1 % trial.stride, None, trial.stride), []
    axes = {name: values[picked] for name, values in timings.mortalities(200).items()}
    with _environment(trial.environment):
        for _ in range(1 if trial.kernel == "xla" else 2):  # it would take half of the check's time
            began = time.perf_counter()
            ds = sweep(tritrophic_chain(), axes, dtype=trial.dtype, progress=False)
            seconds.append(f"{time.perf_counter() - began:.1f}")
    result, used = score(rows, at_rows(ds, rows)), ds.attrs["kernel"]
    _row(
        trial.kernel,
        trial.dtype,
        ds.attrs["device"],
        ds["regime"].size,
        *[*seconds, "-"][:2],
        used,
        result,
    )
    return result.passes and trial.kernel in used.split("+")


def _timed(job: timings.Job, dtype: str, patience: float) -> list[str]:
    with _environment(_FORCED):  # which waits for the card's code
        began = time.perf_counter()
        sweep(job.model(), job.axes(3), dtype=dtype, progress=False)
        compiling = time.perf_counter() - began
    cells = []
    for environment in _CPU, _USUAL:
        with _environment(environment):
            seconds, side, ds = timings.timed(job, dtype, patience)
        cells.append(f"{seconds:.1f}" + f" (scaled from {side} x {side})" * (side < job.side))
    return [*cells, f"{compiling:.0f}", ds.attrs["device"]]


def _times(patience: float) -> None:
    """The rows that docs/performance.md estimates."""
    columns = "Sweep", "Type", "CPU alone, s", "With the card, s", "Compiling, s", "Device"
    print()
    _row(*columns)
    _row(*["---"] * len(columns))
    for name, job in timings.JOBS.items():
        for dtype in job.dtypes:
            _row(name, dtype, *_timed(job, dtype, patience))


def check(patience: float = 60) -> bool:
    """Whether every kernel did its work, and met the accuracy bar.

    With a card, it also times some sweeps. One that would take over ``patience`` seconds is scaled.
    """
    print(f"gpujax-web {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    here = backends.local_backends(compiler="auto")
    cards = [backend.card.name for backend in here if backend.card]
    print(f"{backends.cores()} cores ({simd.cpu_name()}); cards: {', '.join(cards) or 'none'}")
    print(here[0].notice)
    _row(*_COLUMNS, "Regime / persisting / kind / exponent error")
    _row(*["---"] * (len(_COLUMNS) + 1))
    rows, passed = pd.read_csv(REFERENCE), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* cells failed or are undecided")
        for trial in _trials():
            try:
                passed.append(_run(trial, rows))
            except Exception as error:  # the other kernels' rows are still worth having
                _row(trial.kernel, trial.dtype, f"failed: {error!r}")
                passed.append(False)
        if cards and all(passed):
            _times(patience)
    return all(passed)
