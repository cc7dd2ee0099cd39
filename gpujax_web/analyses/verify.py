"""``verify``: computes part of a result again with more care, and compares."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence

import diffrax
import numpy as np
import xarray as xr

from gpujax_web.analyses.noise.steps import NEGLIGIBLE
from gpujax_web.analyses.restore import restore
from gpujax_web.backends import interrupts
from gpujax_web.execution.grid import Grid
from gpujax_web.execution.jobs import STEP
from gpujax_web.execution.setup import Setup
from gpujax_web.execution.study import Progress, run
from gpujax_web.model import checks
from gpujax_web.model.measures import Measure
from gpujax_web.model.model import Model
from gpujax_web.results import reporting, saved, selection
from gpujax_web.results.layout import MISSING, Regime, Status

_TIGHTER, _LONGER = 100, 4
_PERIOD = 0.01  # a period has changed if it differs by this share
# A measure, if by these shares: where the orbit closes, and elsewhere. Beside its largest, the last is 0.
_MEASURE, _NOTHING = (0.01, 0.2), 1e-4
_FEW = 30  # paths
_EXPONENT, _ERRORS = 0.1, 4  # an exponent, if by this share and by this many standard errors


@np.errstate(invalid="ignore")
def _moved(now: xr.DataArray, before: xr.DataArray, noise: xr.DataArray | float) -> xr.DataArray:
    """Whether an exponent has changed. One of them may be ``-inf``."""
    return abs(now - before) > _EXPONENT * np.minimum(abs(now), abs(before)) + noise


def _picked(
    ds: xr.Dataset, flags: xr.DataArray, varied: list[str], n: int, seed: int
) -> tuple[Callable[[str], np.ndarray], Grid]:
    """Some cells whose ``flags`` are not missing, and a way to read any variable there."""
    known = np.flatnonzero(flags.values.ravel() > MISSING)
    if not len(known):
        raise ValueError("This result has no finished cells. Select some, or resume its sweep.")
    rng = np.random.default_rng(checks.count("seed", seed, at_least=0))
    picked = np.sort(rng.choice(known, min(checks.count("n", n), len(known)), replace=False))

    def at_picked(name: str) -> np.ndarray:
        values = ds[name].broadcast_like(flags).transpose(*flags.dims, ...).values
        return values.reshape(flags.size, *values.shape[flags.ndim :])[picked]

    return at_picked, Grid(
        {"sample": len(picked)}, {name: ("sample", at_picked(name)) for name in varied}
    )


def _with_half_the_step(
    old: Setup, ds: xr.Dataset, varied: list[str], n: int, seed: int, progress: Progress
) -> xr.Dataset:
    """And with other random numbers, so that the two errors add."""
    assert old.system.noise
    if ds.sizes.get("species") != old.system.n:
        raise ValueError("To verify a noisy result needs all its species. Select none of them.")
    at_picked, cells = _picked(
        ds, ds["status"].where(ds["status"] <= Status.DIVERGED), varied, n, seed
    )
    steps = at_picked("step") / (2 if old.system.noise.order else 1)
    cells.coords[STEP] = "sample", steps
    setup = dataclasses.replace(old, seed=(old.seed + 1) % 2**53, max_steps=2 * old.max_steps)
    new = run(setup, cells, "verify", progress=progress).drop_vars(STEP)
    new["changed"] = "sample", np.zeros(cells.count, bool)
    for name in [
        str(k)
        for k in new
        if f"{k}_error" in new and k in ds and not str(k).endswith(("_minimum", "_maximum"))
    ]:
        now = new[name]
        new[f"{name}_before"] = before = now.copy(data=at_picked(name))
        noise = _ERRORS * np.hypot(new[f"{name}_error"], at_picked(f"{name}_error"))
        size = abs(now) + (1 / new["step"] if name == "lyapunov" else 0)
        moved = abs(now - before) > noise + 10 * NEGLIGIBLE * size
        if name == "extinction_time":  # whose error is itself a guess if few paths have one
            moved &= np.minimum(new["risk"], new["risk_before"]) * old.paths >= _FEW
        elif name in ("mean", "sd"):
            moved &= (1 - np.maximum(new["risk"], new["risk_before"])) * old.paths >= _FEW
        new["changed"] |= moved.any([dim for dim in now.dims if dim != "sample"])
    if progress is True:
        print(
            f"{int(new['changed'].sum())} of {cells.count} cells changed by over {_ERRORS} standard errors."
        )
    return new


@interrupts.heard()
def verify(
    model: Model | Sequence[Model],
    ds: xr.Dataset,
    n: int = 400,
    seed: int = 0,
    *,
    progress: Progress = True,
    measures: Mapping[str, Measure] | None = None,
) -> xr.Dataset:
    """Check a result before publishing it, by computing a random subset again with more care.

    The cells are followed four times as long, with a hundredth of the tolerance, in float64, by
    another solver, without shortcuts, and with another nudge off any symmetry. A cell has changed if
    its label differs, its period by 1%, or ``lyapunov`` or ``floquet`` by 10% and four standard errors.

    Parameters
    ----------
    model
        The model that made the result. Parameters and settings are taken from the result.
    ds
        A result of ``sweep``, ``sample`` or ``replicate``, or a selection of one. Noisy cells are repeated
        with half their step, and have changed if a result has, by four standard errors.
    n, seed
        How many cells to check, and the seed that picks them.
    progress
        As for ``sweep``, and whether to print how many labels changed.
    measures
        The result's, if it was made in another process. One has changed if its mean or standard
        deviation has, by 1% of its size on an equilibrium or a cycle, and by 20% elsewhere.

    Returns
    -------
    xarray.Dataset
        The new result over ``sample``, with the cells' parameters as coordinates, and with
        ``regime_before``, ``extinction_kind_before``, ``period_before``, ``lyapunov_before``,
        ``floquet_before`` and ``changed``. ``.gw.summary()`` lists the cells that changed, and
        ``.gw.plot()`` marks them.
    """
    old, varied = restore(model, ds, measures)
    if "measures" in ds.attrs and not old.measures:
        reporting.warn(
            "A file holds no functions. To check this result's measures too, pass them as measures=."
        )
    if old.paths:
        return _with_half_the_step(old, saved.restored(ds), varied, n, seed, progress)
    ds = selection.tidy(ds)
    selection.need(
        ds,
        "extinction_kind",
        "period",
        "lyapunov",
        "lyapunov_error",
        *["survivors_regime"][: old.survivors],
    )
    at_picked, cells = _picked(ds, ds["regime"], varied, n, seed)

    def for_longer(model: Model) -> Model:
        x0 = model.x0 if old.starts is None else old.states[0]
        return model.replace(
            transient=_LONGER * model.transient, window=_LONGER * model.window, x0=x0
        )

    rtol = max(old.rtol / _TIGHTER, 1e-13)
    # Another tableau has other stages, so it does not step over the same things.
    solver = diffrax.Dopri5() if old.method.name == "Tsit5" else old.solver
    setup = Setup(
        for_longer(old.model), rtol, solver, max_steps=3 * _LONGER * old.max_steps, shortcuts=False,
        survivors=old.survivors, nudge=2, models=tuple(map(for_longer, old.models)),
        measures=old.measures,
    )  # fmt: skip
    new = run(setup, cells, "verify", progress=progress)
    new["changed"] = "sample", np.zeros(cells.count, bool)
    for name in ("regime", "extinction_kind", *["survivors_regime"][: old.survivors]):
        new[f"{name}_before"] = "sample", at_picked(name).astype("int8"), new[name].attrs
        new["changed"] |= new[name] != new[f"{name}_before"]
    relabelled = int(new["changed"].sum())
    for name in ("period", "lyapunov", *["floquet"] * ("floquet" in ds)):
        new[f"{name}_before"] = "sample", at_picked(name), new[name].attrs
    errors = np.hypot(new["lyapunov_error"], at_picked("lyapunov_error"))
    # At a sliding equilibrium, the exponent is as large as the switch's layer is thin.
    measured = (new["regime"] != Regime.EQUILIBRIUM) | (not old.system.structure.sides)
    new["changed"] |= measured & _moved(
        new["lyapunov"], new["lyapunov_before"], _ERRORS * errors + 1 / old.model.window
    )
    if "floquet" in ds:
        new["changed"] |= _moved(new["floquet"], new["floquet_before"], 1 / old.model.window)
    new["changed"] |= abs(new["period"] - new["period_before"]) > _PERIOD * new["period"]
    exact = new["regime"].isin([Regime.EQUILIBRIUM, Regime.CYCLE])
    for name, key in itertools.product(old.measures or (), ("mean", "sd")):
        now = new[f"{name}_{key}"]
        new[f"{now.name}_before"] = "sample", at_picked(str(now.name)), now.attrs
        size = np.hypot(new[f"{name}_mean"], new[f"{name}_sd"]) + _NOTHING * abs(now).max()
        new["changed"] |= abs(now - new[f"{now.name}_before"]) > size * xr.where(exact, *_MEASURE)
    if progress is True:
        what = "periods, exponents or measures" if old.measures else "periods or exponents"
        more = int(new["changed"].sum()) - relabelled
        print(f"{relabelled} of {cells.count} labels changed, and {more} more {what}.")
    return new
