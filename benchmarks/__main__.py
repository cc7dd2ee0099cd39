"""Prints the tables of docs/performance.md: ``python -m benchmarks [SECTION ...]``."""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from typing import Any

# Peer -> (reference rows to run it on, lanes in a block). Times are scaled up from those rows.
PEERS = {"lyapax": (512, 256), "vmap(diffeqsolve)": (64, 32), "jitcode": (64, 1)}


def measure(part: str, *args: Any) -> dict[str, Any]:
    """In a new process, so that compile times and peak memory are its own."""
    code = f"import json, benchmarks.parts as p; print(json.dumps(p.{part}(*{args!r})))"
    quiet = os.environ | {"PYTHONWARNINGS": "ignore"}
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, env=quiet, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(title: str, *cells: str) -> None:
    print(f"\n### {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def lattice(name: str, repeats: int = 1) -> None:
    header(
        name,
        "Method",
        "Lattice, s",
        "Times ours",
        "Compile, s",
        "Regime / persisting / kind / exponent error",
    )
    us = measure("ours", name, repeats)
    row("**gpujax-web**", f"{us['seconds']:.1f}", 1, f"{us['compile']:.1f}", us["score"])
    for peer, (cells, lanes) in PEERS.items():
        it = measure("peer", name, peer, cells, lanes, repeats if peer == "lyapax" else 1)
        method, ratio = (
            f"{peer}, {it['setting']}; scaled from {cells} cells",
            it["seconds"] / us["seconds"],
        )
        row(method, f"{it['seconds']:.0f}", f"{ratio:.1f}", f"{it['compile']:.1f}", it["score"])
    print(
        f"\nOurs on {us['device']}: {us['steps']:,.0f} steps a cell, {us['step_ns']:.0f} ns a step "
        f"on one core, "
        f"{us['useful']:.0%} of lanes useful, {us['memory']:.0f} MiB at the peak. "
        f"A first 20 x 20 sweep takes {us['first']:.1f} s.",
        flush=True,
    )


def scaling() -> None:
    header(
        "Large lattices",
        "Chain",
        "Seconds",
        "Cells a second, beside 200 x 200",
        "Peak MiB",
        "Growth, MiB",
        "Result, MiB",
        "Chaos",
    )
    for rows, columns, stored in [(625, 640, False), (1000, 1000, True)]:
        it = measure("large", rows, columns, stored)
        pace = rows * columns / 200**2 / it["ratio"]
        sizes = (f"{it[key]:.0f}" for key in ("memory", "growth", "result"))
        where = f"{rows} x {columns}, {'to a store' if stored else 'in memory'}"
        row(where, f"{it['seconds']:.0f}", f"{pace:.0%}", *sizes, f"{it['chaos']:.1%}")


def species() -> None:
    header(
        "Built webs, 8 x 16",
        "Species",
        "Compile, s",
        "Sweep, s",
        "Steps a cell",
        "ns a step",
        "Changed by `verify`",
    )
    for n in (3, 10, 30):
        it = measure("species", n)
        figures = (f"{it[key]:,.0f}" for key in ("steps", "step_ns"))
        row(n, f"{it['compile']:.1f}", f"{it['seconds']:.1f}", *figures, f"{it['changed']} of 16")
    it = measure("built")
    print(
        f"\nA built chain takes {it['ratio']:.2f} times as long as the hand-written one; "
        f"{it['agree']:.2%} of labels agree."
    )


def dask() -> None:
    header("Dask, chain", "One one-core worker, s", "Two, s", "Ratio", "Same result")
    it = measure("dask")
    row(f"{it['one']:.1f}", f"{it['two']:.1f}", f"{it['one'] / it['two']:.2f}", it["same"])


SECTIONS = {
    "chain": lambda: lattice("chain", repeats=3),
    "web": lambda: lattice("three_basal_web"),
    "intraguild": lambda: lattice("intraguild"),
    "scaling": scaling,
    "species": species,
    "dask": dask,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"any of {', '.join(SECTIONS)}; by default all",
    )
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    packages = (
        f"{name} {version(name)}" for name in ("jax", "diffrax", "llvmlite", "lyapax", "jitcode")
    )
    print(platform.machine(), f"Python {platform.python_version()}", *packages, sep=", ")
    for section in chosen:
        SECTIONS[section]()
