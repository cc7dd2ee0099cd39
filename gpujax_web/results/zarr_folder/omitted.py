"""Tells a lost chunk from an omitted one, in a folder without checksums.

Releases up to 0.3, like xarray, write no file for a chunk that holds only the fill value. So a chunk
without a file counts as lost only if the fill value contradicts another variable in the same cells.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpujax_web.results.layout import MISSING, ExtinctionKind, Regime, Status
from gpujax_web.results.zarr_folder.contents import Array, Contents, Index

Read = Callable[[Array, tuple[slice, ...]], "np.ndarray | None"]  # None if that is damaged too


def _among(*codes: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.isin(values, codes)


_PERSISTING = "regime", _among(*range(Regime.EQUILIBRIUM, Regime.CHAOS + 1))
_OK = "status", _among(Status.OK)
# For each variable: another one, and a test on it of the cells where the first is neither NaN nor 0 nor -1.
_IMPLIED: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "regime": ("extinction_kind", _among(ExtinctionKind.NONE)),
    "extinction_kind": ("regime", _among(Regime.EXTINCTION)),
    "status": ("regime", _among(Regime.UNDECIDED, Regime.FAILED)),
    "period": ("regime", _among(Regime.CYCLE)),
    "count": ("undecided", lambda share: share < 1),
    "found": ("state", np.isfinite),
    "state": ("found", _among(True)),
    **dict.fromkeys(("survives", "lyapunov", "lyapunov_error", "richness"), _PERSISTING),
    **dict.fromkeys(("survivors_regime", "survivors_lyapunov"), _PERSISTING),
    **dict.fromkeys(("minimum", "maximum", "mean", "final", "risk", "step", "exponents"), _OK),
}


def is_lost(contents: Contents, array: Array, index: Index, read: Read) -> bool:
    """Return whether a chunk without a file cannot have held only the fill value."""
    if array.name in contents.coordinates:
        return array.fill == "NaN" or (array.dims == (array.name,) and array.chunks[0] > 1)
    if array.fill == MISSING and contents.written_last is not None:
        return array.name in ("status", "extinction_kind", "peaks", "steps", "forcing_periods")
    if isinstance(array.fill, float) or array.name not in _IMPLIED:  # a float may well be 0
        return False
    if array.name == "mean" and {"angles", "paths"} & contents.attrs.keys():
        return False  # an angle that goes round has none, nor have paths that all died out
    name, implies = _IMPLIED[array.name]
    other = contents.arrays.get(name)
    if other is None:
        return False
    region = dict(zip(array.dims, array.region(index), strict=True))
    values = read(other, tuple(region.get(dim, slice(None)) for dim in other.dims))
    return values is not None and bool(implies(values).any())
