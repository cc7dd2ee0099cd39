"""Tests and times the GPU's path on this machine's GPU: ``python -m benchmarks.on_gpu``.

It runs from a checkout, with no network and nothing installed from it. It needs pytest and the
package's own dependencies, but none of those for files or clusters.
"""

from __future__ import annotations

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from gpujax_web.machine import cores

_ROOT = Path(__file__).parents[1]
_LIMIT = 290  # seconds for each of the two parts, so that the whole takes under ten minutes
_PATIENCE = 10  # seconds; a sweep that would take longer is scaled from a coarser lattice


def _run(*arguments: str) -> bool:
    # Several processes share the GPU, of which JAX would give three quarters to the first.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, "-m", *arguments]
    try:
        return not subprocess.run(command, cwd=_ROOT, env=environment, timeout=_LIMIT).returncode
    except subprocess.TimeoutExpired:
        print(f"\n{arguments[0]} was stopped after {_LIMIT} s.", flush=True)
        return False


def main() -> int:
    from gpujax_web.backends import gpus

    found = gpus.nvidia_gpus()
    if not found.usable:
        print("The fused kernel has no GPU here.", found.notice)
        return 1
    workers = ["-n", str(min(cores(), 8))] if importlib.util.find_spec("xdist") else []
    tested = _run("pytest", "-q", "-m", "", *workers, "tests/backends/test_gpu.py")
    timed = _run("gpujax_web", "check", "--seconds", str(_PATIENCE))
    return 0 if tested and timed else 1


if __name__ == "__main__":
    sys.exit(main())
