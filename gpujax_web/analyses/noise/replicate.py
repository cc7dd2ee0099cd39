"""``replicate``: many paths of a noisy model in every cell."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import xarray as xr

from gpujax_web.backends import interrupts
from gpujax_web.execution.grid import lattice
from gpujax_web.execution.setup import MAX_STEPS, Setup
from gpujax_web.execution.study import Place, Progress, reserved, run
from gpujax_web.model import checks, limits
from gpujax_web.model.measures import Measure
from gpujax_web.model.model import Model
from gpujax_web.shapes import Axes, Initial

if TYPE_CHECKING:
    from distributed import Client


@interrupts.heard()
def replicate(
    model: Model,
    axes: Axes | None,
    n: int,
    *,
    seed: int = 0,
    transient: float | None = None,
    window: float | None = None,
    progress: Progress = True,
    measures: Mapping[str, Measure] | None = None,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    extinction_threshold: float | None = None,
    max_steps: int = MAX_STEPS,
    store: Place | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """The risk of extinction, and means, spreads and the exponent under noise.

    Parameters
    ----------
    model
        A system with ``noise``.
    axes, transient, window, progress, measures, params, x0, extinction_threshold, store, client
        As for ``sweep``. ``axes`` may be empty, for one cell.
    n, seed
        The number of paths in each cell, all from ``x0``; and the seed of their random numbers.
    max_steps
        For one path. No step is chosen that would need more.

    Returns
    -------
    xarray.Dataset
        By ``species``: ``risk``, the share of paths on which it reached the threshold before the window's
        end; the mean ``extinction_time`` of those; and ``mean`` and ``sd`` over the window on the others.
        Also ``lyapunov``. Each has its standard error, as in ``risk_error``. See ``docs/noise.md``.

    Examples
    --------
    >>> walk = gw.Model(
    ...     lambda t, x, p: 0.5 * x, noise=lambda t, x, p: x**0.5, species=["N"], params={}, x0=[1]
    ... )
    >>> ds = gw.replicate(walk, {}, 20000, transient=0, window=20, progress=False)
    >>> ds.risk.round(1).values.tolist()  # exp(-1)
    [0.4]
    """
    setup = Setup.of(
        model, params=params, x0=x0, transient=transient, window=window, noisy=True,
        extinction_threshold=extinction_threshold, max_steps=max_steps, measures=measures,
    )  # fmt: skip
    if setup.model.noise is None:
        raise ValueError(
            "This model has no noise, so all its paths are the same. Use gw.sweep, or "
            "model.replace(noise=lambda t, x, p: 0.1 * x)."
        )
    n = limits.within("paths", checks.count("n", n))
    setup = dataclasses.replace(setup, paths=n, seed=checks.seed(seed))
    cells = lattice(setup.model, {} if axes is None else axes, params, reserved(setup))
    return run(setup, cells, "replicate", progress=progress, store=store, client=client)
