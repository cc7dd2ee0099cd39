"""``verify``: computes part of a result again with more care, and compares."""

from __future__ import annotations

import dataclasses
import itertools
import json
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import diffrax
import numpy as np
import xarray as xr

from gpujax_web.engine.solvers import Solver
from gpujax_web.execution import identity
from gpujax_web.execution.study import Progress, run
from gpujax_web.kernels import interrupts
from gpujax_web.model import checks
from gpujax_web.model.measures import Measure, recalled
from gpujax_web.model.model import Model, override
from gpujax_web.model.parameters import axis_name
from gpujax_web.paths.replicates import STEP
from gpujax_web.paths.steps import NEGLIGIBLE
from gpujax_web.results import provenance, saved, selection, trouble
from gpujax_web.results.layout import MISSING, Regime, Status
from gpujax_web.running import ensemble
from gpujax_web.running.cells import Cells, numbers_of, start_axes
from gpujax_web.running.setup import Setup

_TIGHTER, _LONGER = 100, 4
_PERIOD = 0.01  # a period has changed if it differs by this share
# A measure, if by these shares: where the orbit closes, and elsewhere. Beside its largest, the last is 0.
_MEASURE, _NOTHING = (0.01, 0.2), 1e-4
_FEW = 30  # paths
_EXPONENT, _ERRORS = 0.1, 4  # an exponent, if by this share and by this many standard errors


def _solver(name: str) -> Solver | None:
    """One of Diffrax's own from a name such as ``HalfSolver(Heun)``, or else ``None``."""
    outer, _, inner = name.removesuffix(")").partition("(")
    kind = getattr(diffrax, outer, None)
    if kind and issubclass(kind, diffrax.AbstractWrappedSolver):
        wrapped = _solver(inner)
        return None if wrapped is None else kind(wrapped)
    return kind() if kind else None


def _as_it_was(model: Model, attrs: Mapping[str, Any], coords: Collection[Hashable]) -> Model:
    """``model``'s equations, with the values that a result's attributes record."""
    model = override(model)
    fixed, x0 = json.loads(attrs["params"]), json.loads(attrs["x0"])
    if tuple(x0) != model.species or set(fixed) - set(model.params):
        raise ValueError(
            f"{_refusal(attrs)}: its species or parameters differ. Pass the model that made it."
        )
    if missing := [k for k in model.params if k not in fixed and axis_name(k) not in coords]:
        raise ValueError(
            f"The result has no value for {', '.join(sorted(missing))}. Pass the model that made it, "
            "and select from it without drop=True; if you renamed an axis, rename it back."
        )
    times = {key: attrs[key] for key in ("transient", "window", "extinction_threshold")}
    times["remove_extinct"] = json.loads(attrs.get("remove_extinct", "false"))
    times["delays"] = json.loads(attrs.get("delays", "[]"))
    return model.replace(
        params=fixed, x0=x0, forcing_period=json.loads(attrs["forcing_period"]), **times
    )


def _refusal(attrs: Mapping[str, Any]) -> str:
    return f"This result was made with another model or edited equations ({attrs['model']!r})"


def _check_one_run(ds: xr.Dataset, varied: Collection[str]) -> None:
    """xarray keeps only the first one's attributes when it joins results."""
    ours = {"sample", *(dim for name in varied for dim in ds[name].dims)}
    joined = [
        str(dim) for dim in ds["regime" if "regime" in ds else "status"].dims if dim not in ours
    ]
    if joined:
        raise ValueError(
            f"This dataset joins several results along {joined[0]!r}, and keeps only the first one's "
            "parameters and settings. Pass each original result by itself; or, if you renamed an axis, "
            "rename it back."
        )
    # A selection along a joining dimension leaves it behind as a coordinate.
    known = {*varied, "sample", "species", "start", "start_state", *ensemble.RESERVED}
    if stray := [name for name, coord in ds.coords.items() if name not in known and not coord.dims]:
        trouble.warn(
            f"If this was picked along {stray[0]!r} from joined results, it has the first one's parameters "
            "and settings. Pass the original result instead."
        )


def restore(
    model: Any, ds: xr.Dataset, measures: Mapping[str, Measure] | None = None
) -> tuple[Setup, list[str]]:
    """The settings that made a result, on ``model``'s equations, and the names that vary in it."""
    if not isinstance(model, list | tuple):
        override(model)
    if not isinstance(ds, xr.Dataset) or not ("regime" in ds or "risk" in ds):
        raise TypeError(
            f"Expected the dataset from gw.sweep or gw.sample, not {type(ds).__name__}."
        )
    ds = saved.restored(ds)
    attrs, models = ds.attrs, tuple[Model, ...]()
    provenance.check_format(attrs)
    if attrs.get("analysis") == "attractors":
        raise ValueError("This needs the result of gw.sweep or gw.sample, not of gw.attractors.")
    if "carry" in attrs:
        raise ValueError(
            "A carried cell depends on all before it, so it cannot be computed by itself. To check "
            "it, repeat "
            "the sweep with a longer transient and window, and a smaller rtol."
        )
    if "start_state" in ds.coords and ds["start_state"].sizes.get("species", 0) < len(
        json.loads(attrs["x0"])
    ):
        raise ValueError(
            "This result has several starts, and needs all its species. Select none of them."
        )
    if "models" in attrs:
        own = json.loads(attrs["models"])
        if (
            not isinstance(model, list | tuple)
            or len(model) != len(own)
            or "model" not in ds.coords
        ):
            raise ValueError(
                f"This result is of {len(own)} models. Pass the same list, and keep the coordinate 'model'."
            )
        if provenance.lists_no_lacks(attrs):  # so the models themselves must say
            for m, it in zip(model, own, strict=True):
                now = provenance.differences(attrs, provenance.describe(override(m), "", ()))
                it |= {key: now[key] for key in provenance.OPTIONS if key in now and key not in it}
        models = tuple(
            _as_it_was(m, attrs | it, ds.coords) for m, it in zip(model, own, strict=True)
        )
    model = models[0] if models else _as_it_was(model, attrs, ds.coords)
    names = {*numbers_of(model), *start_axes(model), *["model"][: len(models)]}
    varied = [str(name) for name in ds.coords if name in names]
    _check_one_run(ds, varied)
    setup = Setup(
        model,
        rtol=float(attrs["rtol"]),
        solver=_solver(attrs["solver"]),
        max_steps=int(attrs["max_steps"]),
        dtype=attrs["dtype"],
        shortcuts=bool(attrs["shortcuts"]),
        starts=np.atleast_2d(ds["start_state"].transpose(..., "species").values)
        if "start_state" in ds.coords
        else None,
        survivors="survivors" in attrs,
        models=models,
        paths=int(attrs.get("paths", 0)),
        seed=int(attrs.get("seed", 0)),
        measures=measures or recalled(attrs.get("measures", "")),
    )
    mine = identity.description(setup, "sweep", varied)
    if setup.measures and mine["measures"] != attrs.get("measures"):
        raise ValueError("This result was made with other or edited measures. Pass those, or none.")
    if not provenance.same_equations(attrs, mine) or attrs.get("noise") != mine.get("noise"):
        raise ValueError(f"{_refusal(attrs)}. Pass the model that made it, or sweep again.")
    return setup, varied


@np.errstate(invalid="ignore")
def _moved(now: xr.DataArray, before: xr.DataArray, noise: xr.DataArray | float) -> xr.DataArray:
    """Whether an exponent has changed. One of them may be ``-inf``."""
    return abs(now - before) > _EXPONENT * np.minimum(abs(now), abs(before)) + noise


def _picked(
    ds: xr.Dataset, flags: xr.DataArray, varied: list[str], n: int, seed: int
) -> tuple[Callable[[str], np.ndarray], Cells]:
    """Some cells whose ``flags`` are not missing, and a way to read any variable there."""
    known = np.flatnonzero(flags.values.ravel() > MISSING)
    if not len(known):
        raise ValueError("This result has no finished cells. Select some, or resume its sweep.")
    rng = np.random.default_rng(checks.count("seed", seed, at_least=0))
    picked = np.sort(rng.choice(known, min(checks.count("n", n), len(known)), replace=False))

    def at_picked(name: str) -> np.ndarray:
        values = ds[name].broadcast_like(flags).transpose(*flags.dims, ...).values
        return values.reshape(flags.size, *values.shape[flags.ndim :])[picked]

    return at_picked, Cells(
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
        trouble.warn(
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
    measured = (new["regime"] != Regime.EQUILIBRIUM) | (not old.system.anatomy.sides)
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
