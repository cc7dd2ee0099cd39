"""``verify``: computes part of a result again with more care, and compares."""

from __future__ import annotations

import json
from typing import Any

import diffrax
import numpy as np
import xarray as xr

from gpujax_web.analysis import identity
from gpujax_web.analysis.cells import Cells, start_axes
from gpujax_web.analysis.setup import Setup
from gpujax_web.analysis.sweep import run
from gpujax_web.model import checks
from gpujax_web.model.model import Model, override
from gpujax_web.results import provenance
from gpujax_web.results.layout import MISSING, Regime

_TIGHTER, _LONGER = 100, 4
_PERIOD = 0.01  # a period has changed if it differs by this share
_EXPONENT, _ERRORS = 0.1, 4  # an exponent, if by this share and by this many standard errors


def _solver(name: str) -> Any:
    """One of Diffrax's own from a name such as ``HalfSolver(Heun)``, or else ``None``."""
    outer, _, inner = name.removesuffix(")").partition("(")
    kind = getattr(diffrax, outer, None)
    if kind and issubclass(kind, diffrax.AbstractWrappedSolver):
        wrapped = _solver(inner)
        return None if wrapped is None else kind(wrapped)
    return kind() if kind else None


def restore(model: Model, ds: xr.Dataset) -> tuple[Setup, list[str]]:
    """The settings that made a result, on ``model``'s equations, and the names that vary in it."""
    model = override(model)
    if not isinstance(ds, xr.Dataset) or "regime" not in ds:
        raise TypeError(
            f"Expected the dataset from gw.sweep or gw.sample, not {type(ds).__name__}."
        )
    attrs = ds.attrs
    provenance.check_format(attrs)
    fixed, x0 = json.loads(attrs["params"]), json.loads(attrs["x0"])
    varied = [str(name) for name in ds.coords if name in model.params or name in start_axes(model)]
    refusal = f"This result was made with another model or edited equations ({attrs['model']!r})"
    if tuple(x0) != model.species or set(fixed) - set(model.params):
        raise ValueError(
            f"{refusal}: its species or parameters differ. Pass the model that made it."
        )
    if missing := set(model.params) - {*fixed, *varied}:
        raise ValueError(
            f"The result has no value for {', '.join(sorted(missing))}. Pass the model that made it, "
            "and select from it without drop=True."
        )
    times = {key: attrs[key] for key in ("transient", "window", "extinction_threshold")}
    model = model.replace(
        params=fixed, x0=x0, forcing_period=json.loads(attrs["forcing_period"]), **times
    )
    setup = Setup(
        model,
        rtol=float(attrs["rtol"]),
        solver=_solver(attrs["solver"]),
        max_steps=int(attrs["max_steps"]),
        dtype=attrs["dtype"],
        shortcuts=bool(attrs["shortcuts"]),
        starts=np.atleast_2d(ds["start_state"].values) if "start_state" in ds.coords else None,
    )
    now = setup.describe("sweep", varied) | identity.marks(setup, varied)
    if not provenance.same_equations(attrs, now):
        raise ValueError(f"{refusal}. Pass the model that made it, or sweep again.")
    return setup, varied


def verify(
    model: Model, ds: xr.Dataset, n: int = 400, seed: int = 0, *, progress: Any = True
) -> xr.Dataset:
    """Check a result before publishing it, by computing a random subset again with more care.

    The cells are followed four times as long, with a hundredth of the tolerance, in float64, by
    another solver and without shortcuts. A cell has changed if its label differs, its period by 1%,
    or its exponent by 10% and four standard errors.

    Parameters
    ----------
    model
        The model that made the result. Parameters and settings are taken from the result.
    ds
        A result of ``sweep`` or ``sample``, or a selection of one.
    n, seed
        How many cells to check, and the seed that picks them.
    progress
        As for ``sweep``, and whether to print how many labels changed.

    Returns
    -------
    xarray.Dataset
        The new result over ``sample``, with the cells' parameters as coordinates, and with
        ``regime_before``, ``extinction_kind_before``, ``period_before``, ``lyapunov_before`` and
        ``changed``. ``.gw.summary()`` lists the cells that changed, and ``.gw.plot()`` marks them.
    """
    old, varied = restore(model, ds)
    known = np.flatnonzero(ds["regime"].values.ravel() != MISSING)
    if not len(known):
        raise ValueError("This store has no finished cells yet. Resume its sweep first.")
    rng = np.random.default_rng(checks.count("seed", seed, at_least=0))
    picked = np.sort(rng.choice(known, min(checks.count("n", n), len(known)), replace=False))

    def at_picked(name: str) -> np.ndarray:
        values = ds[name].broadcast_like(ds["regime"]).transpose(*ds["regime"].dims).values
        return values.flat[picked]

    model = old.model.replace(
        transient=_LONGER * old.model.transient, window=_LONGER * old.model.window
    )
    if old.starts is not None:
        model = model.replace(x0=old.starts[0])
    rtol = max(old.rtol / _TIGHTER, 1e-13)
    # Another tableau has other stages, so it does not step over the same things.
    solver = diffrax.Dopri5() if old.method.name == "Tsit5" else old.solver
    setup = Setup(model, rtol, solver, max_steps=3 * _LONGER * old.max_steps, shortcuts=False)
    cells = Cells({"sample": len(picked)}, {name: ("sample", at_picked(name)) for name in varied})
    new = run(setup, cells, "verify", progress=progress)
    new["changed"] = "sample", np.zeros(len(picked), bool)
    for name in ("regime", "extinction_kind"):
        new[f"{name}_before"] = "sample", at_picked(name), new[name].attrs
        new["changed"] |= new[name] != new[f"{name}_before"]
    for name in ("period", "lyapunov"):
        new[f"{name}_before"] = "sample", at_picked(name), new[name].attrs
    errors = np.hypot(new["lyapunov_error"], at_picked("lyapunov_error"))
    allowed = _EXPONENT * abs(new["lyapunov"]) + _ERRORS * errors + 1 / old.model.window
    # At a sliding equilibrium, the exponent is as large as the switch's layer is thin.
    measured = (new["regime"] != Regime.EQUILIBRIUM) | (not old.system.anatomy.sides)
    new["changed"] |= measured & (abs(new["lyapunov"] - new["lyapunov_before"]) > allowed)
    new["changed"] |= abs(new["period"] - new["period_before"]) > _PERIOD * new["period"]
    if progress is True:
        print(
            f"{int(new['changed'].sum())} of {len(picked)} cells changed in label, period or exponent."
        )
    return new
