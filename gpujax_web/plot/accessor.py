"""``.gw``: what every result offers, also after it has been saved and opened again."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from gpujax_web.results import provenance, summary


def _analysis(result: xr.Dataset | xr.DataArray) -> str:
    if "regime" in getattr(result, "data_vars", ()) and "format_version" not in result.attrs:
        return "sweep"  # some xarray operations drop attributes
    provenance.check_format(result.attrs)
    return result.attrs["analysis"]


@xr.register_dataset_accessor("gw")
class DatasetAccessor:
    """``ds.gw``, on the datasets that the analyses return."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def summary(self) -> pd.DataFrame:
        """A table of each regime's cells, and its share of all cells and of persisting ones.

        Persisting cells are equilibria, cycles, tori and chaos. A ``sample`` also gets 95% Wilson
        intervals, which are on the safe side for Sobol points. For the result of ``verify``, the
        table lists the cells whose label changed.
        """
        analysis = _analysis(self._ds)
        if "regime" not in self._ds:
            raise ValueError(
                f"Only sweeps and samples have a summary, not the result of {analysis}."
            )
        return summary.changes(self._ds) if analysis == "verify" else summary.shares(self._ds)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the result on ``ax``, or in a new figure. Returns the Axes (an array, for facets).

        Parameters
        ----------
        layer
            For a sweep or sample: ``"regime"`` (the default), ``"lyapunov"``, ``"peaks"``,
            ``"survivors"`` or ``"minimum"``.
        x, y
            For a sweep or sample: the names to put across and up. A third axis gives facets.
        boundaries
            For a sweep of two axes: a result of ``equilibria``, whose stability boundaries to draw.
        legend
            For a sweep or sample: ``False`` leaves out the legend and the colour bar.
        species
            For an orbit diagram or equilibria: the one to show; by default the last.
        """
        from gpujax_web.plot import curves, maps, stability  # Matplotlib is slow to import

        plots: dict[str, Any] = {
            "sweep": maps.lattice,
            "sample": maps.scatter,
            "verify": maps.scatter,
            "bifurcation": curves.orbit_diagram,
            "spectrum": curves.spectrum,
            "equilibria": stability.plot,
        }
        analysis = _analysis(self._ds)
        if analysis == "simulate":
            return DataArrayAccessor(next(iter(self._ds.data_vars.values()))).plot(ax, **options)
        return plots[analysis](self._ds, ax, **options)


@xr.register_dataarray_accessor("gw")
class DataArrayAccessor:
    """``x.gw``, on the time series that ``simulate`` returns."""

    def __init__(self, series: xr.DataArray) -> None:
        self._series = series

    def _checked(self) -> xr.DataArray:
        series = self._series
        if "time" not in series.dims or "species" not in series.coords:
            raise ValueError(
                "This is not a time series from gw.simulate. For a map, use ds.gw.plot()."
            )
        return (series if "species" in series.dims else series.expand_dims("species")).transpose(
            "time", "species"
        )

    def plot(self, ax: Any = None, *, log: bool = False) -> Any:
        """Draw each species against time, on a logarithmic scale if ``log``. Returns the Axes."""
        from gpujax_web.plot import curves

        return curves.time_series(self._checked(), ax, log=log)

    def attractor(self, species: list[str] | None = None, ax: Any = None) -> Any:
        """Draw the orbit in the space of two or three species, by default the first. Returns the Axes."""
        from gpujax_web.plot import curves

        return curves.attractor(self._checked(), species, ax)
