"""Continuation beside AUTO-07p, which needs Debian's ``auto-07p`` and ``gfortran``.

AUTO is given what it cannot find: an equilibrium to begin at, and which branch to take at each point.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpujax_web as gw
from benchmarks.timing import timed


class Case(NamedTuple):
    rates: str  # of x, y and z, with the parameters a and b. It is both C and Python
    ranges: dict[str, tuple[float, float]]
    b: float
    x0: tuple[float, float, float] = (0.5, 0.5, 0.5)


CASES = {
    "The chain": Case(
        "2.5*x*(1 - x/a) - 7.5*x*y/(1 + 5*x), 7.5*x*y/(1 + 5*x) - y*z/(1 + 2*y) - y, y*z/(1 + 2*y) - b*z",
        {"a": (0.5, 1.5), "b": (0.05, 0.25)},
        0.1,
    ),
    "Hastings and Powell": Case(
        "x*(1 - x) - 5*x*y/(1 + a*x), 5*x*y/(1 + a*x) - 0.1*y*z/(1 + 2*y) - 0.4*y, 0.1*y*z/(1 + 2*y) - b*z",
        {"a": (2.0, 2.6), "b": (0.008, 0.014)},
        0.01,
        (0.8, 0.2, 9),
    ),
    "McCann and Yodzis": Case(
        "x*(1 - x/a) - 0.8036*x*y/(x + 0.16129), 0.8036*x*y/(x + 0.16129) - 0.4*y - 2.876*b*y*z/(y + 0.5),"
        "b*z*(2.876*y/(y + 0.5) - 1)",
        {"a": (0.7, 1.0), "b": (0.05, 0.12)},
        0.08,
        (0.5, 0.27, 0.7),
    ),
    "Intraguild predation": Case(
        "x*(5 - 0.4*x - y - a*z), y*(-1 + x - z), z*(-1.2 + b*x + y)",
        {"a": (0.5, 10.0), "b": (0.05, 0.2)},
        0.1,
        (4, 1, 3),
    ),
}

_SOURCE = """#include "auto_f2c.h"
#define D doublereal
int func(integer n, const D *u, const integer *i, const D *p, integer j, D *f, D *du, D *dp) {{
  D x = u[0], y = u[1], z = u[2], a = p[0], b = p[1], rates[] = {{{rates}}};
  memcpy(f, rates, sizeof rates);
  return 0;
}}
int stpnt(integer n, D t, D *u, D *p) {{
  D x[] = {{{x}}};
  memcpy(u, x, sizeof x), p[0] = {a}, p[1] = {b};
  return 0;
}}
int pvls() {{ return 0; }}
int bcnd() {{ return 0; }}
int icnd() {{ return 0; }}
int fopt() {{ return 0; }}
"""
_SCRIPT = """
import json, time
box = {{1: {a}, 2: {b}}}
usual = dict(NDIM=3, NPAR=12, NTST=60, NCOL=4, IAD=3, NMX=2000, NPR=0, MXBF=0, DS=0.01, DSMIN=1e-7, DSMAX=0.1,
             EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, ITMX=20, ITNW=7, NWTN=3, JAC=0, THL={{11: 0}}, UZSTOP=box)
run(e="m", IPS=1, ICP=[1], ISP=2, ILP=1, **dict(usual, NMX=2))
began = time.time()
equilibria = run(e="m", IPS=1, ICP=[1], ISP=2, ILP=1, **usual)
cycles = [run(equilibria("HB1"), IPS=2, ICP=[1, 11], SP=["BP0"])]
while len(cycles) < 4 and cycles[-1]("PD"):
    cycles.append(run(cycles[-1]("PD1"), ISW=-1, NTST=60 * 2 ** len(cycles)))
points = [["hopf", equilibria("HB1")["PAR(1)"]]] + [["flip", c("PD1")["PAR(1)"]] for c in cycles if c("PD")]
line, began = time.time() - began, time.time()
curves = []
flips = [(c("PD1"), dict(ICP=[1, 2, 11])) for c in cycles[:2] if c("PD")]
for start, options in [(equilibria("HB1"), dict(ICP=[1, 2]))] + flips:
    if len(options["ICP"]) > 2:
        if not (start := run(start, ISW=2, **options)("EP")):  # it did not converge
            continue
        start = start[-1]
    for way in (0.01, -0.01):
        curve = run(start, ISW=2, DS=way, SP=["LP0", "BP0"], **options)
        curves.append([curve["PAR(1)"][-1], curve["PAR(2)"][-1]])
plane = line + time.time() - began
json.dump(dict(points=points, ends=curves, line=line, plane=plane), open("out.json", "w"))
"""


def model(case: Case) -> gw.Model:
    def field(t: Any, state: Any, p: Any) -> Any:
        return eval(case.rates, dict(zip("xyz", state, strict=True)) | dict(p))

    params = {"a": case.ranges["a"][0], "b": case.b}
    return gw.Model(field, species=list("xyz"), params=params, x0=case.x0)


def by_auto(case: Case) -> dict[str, Any]:
    found = gw.equilibria(model(case))
    x = found.state[found.interior & found.feasible].values[0]
    a = case.ranges["a"][0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = _SOURCE.format(rates=case.rates, x=", ".join(map(str, x)), a=a, b=case.b)
        (folder / "m.c").write_text(source)
        box = {"a": [a - 1e-9, case.ranges["a"][1]], "b": [*case.ranges["b"]]}
        (folder / "m.auto").write_text(_SCRIPT.format(**box))
        subprocess.run(["auto-07p", "m.auto"], cwd=folder, capture_output=True, check=True)
        return json.loads((folder / "out.json").read_text())


def beside(name: str) -> dict[str, Any]:
    case, ours = CASES[name], model(CASES[name])

    def follow(*names: str) -> Any:
        return gw.continuation(ours, {k: case.ranges[k] for k in names}, progress=False)

    first = timed(lambda: follow("a"))[0]
    (line, ds), theirs, (plane, curves) = (
        timed(lambda: follow("a")),
        by_auto(case),
        timed(lambda: follow("a", "b")),
    )
    errors = [
        np.abs(ds.a[ds.special == kind].values / at - 1).min(initial=1)
        for kind, at in theirs["points"]
    ]
    ends = np.c_[curves.a, curves.b][curves.end.values != ""]
    gaps = [np.abs(ends / end - 1).max(axis=1).min() for end in theirs["ends"]]
    return {
        "first": first,
        "line": [line, theirs["line"], int(ds.branch.max()) + 1, len(errors), max(errors)],
        "plane": [plane, theirs["plane"], int(curves.branch.max()) + 1, len(gaps), max(gaps)],
        "points": theirs["points"],
        "ends": [*zip(theirs["ends"], gaps, strict=True)],
    }
