"""Every result is saved for other programs, and works however it is opened again."""

import errno
import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from gpujax_web.results import netcdf
from gpujax_web.results.zarr_folder import writing
from tests.examples import CHAIN, LOGISTIC, SMALL, model, sweep, words

K, QUIET = {"K": [0.4, 0.6, 0.8]}, {"progress": False}
RICKER = model(lambda t, x, p: x * 2.0 ** (p["K"] * (1 - x)), [0.5], {"K": 1}, discrete=True)
DAYS = LOGISTIC.replace(labels={"K": ("delay", "days")})
UNLIKE = [
    LOGISTIC.replace(remove_extinct=True, extinction_threshold=1e-3),
    LOGISTIC.replace(signed=["x"]),
    LOGISTIC,
]
MAKERS = {
    "sweep": lambda: sweep(CHAIN, SMALL, starts=2, survivors=True),
    "cell": lambda: sweep(LOGISTIC),
    "days": lambda: sweep(DAYS, K),
    "ensemble": lambda: sweep(UNLIKE, {"K": [1e-4, 1]}),
    "sample": lambda: gw.sample(LOGISTIC, {"K": (1, 2), "r": (1, 2)}, 8, seed=2**40, **QUIET),
    "verify": lambda: gw.verify(CHAIN, made("sweep"), **QUIET),
    "equilibria": lambda: gw.equilibria(CHAIN, K),
    "no hopf": lambda: gw.equilibria(LOGISTIC, K),
    "multipliers": lambda: gw.equilibria(RICKER, K),
    "spectrum": lambda: gw.lyapunov_spectrum(LOGISTIC, K),
    "bifurcation": lambda: gw.bifurcation(CHAIN, K),
    "simulate": lambda: gw.simulate(CHAIN, np.arange(9)),
}
OPENERS = {
    "x.nc": [gw.open, functools.partial(xr.open_dataset, engine="netcdf4")],
    "x.zarr": [gw.open, xr.open_zarr],
}


@functools.cache
def made(name):
    return MAKERS[name]()


@pytest.fixture(autouse=True)
def _closing():
    yield
    plt.close("all")


@pytest.mark.parametrize("file", OPENERS)
@pytest.mark.parametrize("name", MAKERS)
def test_back_as_it_was(tmp_path, name, file):
    result = made(name)
    result.gw.save(tmp_path / file)
    again = gw.open(tmp_path / file)
    xr.testing.assert_identical(again, result)
    assert name == "simulate" or list(again.coords) == list(result.coords)
    for key in [*result.coords, *getattr(result, "data_vars", ())]:
        assert again[key].dtype == result[key].dtype, key
    again.gw.save(tmp_path / file)
    opened = OPENERS[file][1](tmp_path / file)
    if name != "cell":
        assert type(opened.gw.plot()) is type(result.gw.plot())
    if name != "simulate":
        assert opened.gw.to_frame().equals(result.gw.to_frame())


@pytest.mark.parametrize("name", MAKERS)
def test_a_file_holds_only_what_r_reads(tmp_path, name):
    made(name).gw.save(tmp_path / "x.nc")
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        assert not file.cmptypes and not file.enumtypes
        parts = [file, *file.variables.values()]
        types = {np.asarray(it.getncattr(k)).dtype for it in parts for k in it.ncattrs()}
        types |= {np.dtype(variable.dtype) for variable in parts[1:]}
        assert all(t.kind in "fU" or (t.kind == "i" and t.itemsize < 8) for t in types)
        if name == "equilibria":
            found = file["eigenvalues_imag"][:].filled(np.nan)
            np.testing.assert_array_equal(found, made(name).eigenvalues.imag)


@pytest.mark.parametrize("how", ["saved.nc", "saved.zarr", "plain.nc", "store.zarr"])
def test_every_layer_summary_and_verify(tmp_path, how):
    ds, path = made("sweep"), tmp_path / how
    if how == "store.zarr":
        sweep(CHAIN, SMALL, starts=2, survivors=True, store=path)
    else:
        ds.to_netcdf(path) if how == "plain.nc" else ds.gw.save(path)
    with warnings.catch_warnings(action="ignore"):
        opened = xr.open_zarr(path) if path.is_dir() else xr.open_dataset(path, chunks={})
    xr.testing.assert_identical(gw.open(path), ds)
    for layer in [
        "regime",
        "lyapunov",
        "period",
        "peaks",
        "survivors",
        "minimum",
        "survivors_regime",
        "richness",
    ]:
        drawn = [it.gw.plot(layer=layer).collections[0].get_array() for it in (opened, ds)]
        np.testing.assert_array_equal(*drawn)
    assert opened.gw.summary().equals(ds.gw.summary())
    assert gw.verify(CHAIN, opened, **QUIET).regime.equals(made("verify").regime)


def test_an_ensemble_of_unlike_models(tmp_path):
    made("ensemble").gw.save(tmp_path / "x.nc")
    ds = gw.open(tmp_path / "x.nc")
    assert not gw.verify(UNLIKE, ds, **QUIET).changed.any()
    for k in range(3):
        assert not gw.verify(UNLIKE, ds.isel(model=k), **QUIET).changed.any()
    assert words(ds.regime[:, 0]) == ["extinction", "equilibrium", "equilibrium"]
    assert sweep(UNLIKE, {"K": [1e-4, 1]}, store=tmp_path / "x.zarr").identical(ds)


@pytest.mark.parametrize("file", OPENERS)
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_good_file(tmp_path, monkeypatch, file, error):
    def failing(*_):
        raise error

    made("days").gw.save(tmp_path / file)
    monkeypatch.setattr(netcdf, "_trailer", failing)  # after the data are written
    monkeypatch.setattr(writing, "finish", failing)
    with pytest.raises(type(error)):
        made("cell").gw.save(tmp_path / file)
    monkeypatch.undo()
    assert gw.open(tmp_path / file).identical(made("days"))
    assert [path.name for path in tmp_path.iterdir()] == [file]


def test_mistakes(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes").write_text("precious")
    with pytest.raises(FileExistsError, match="not a result"):
        made("cell").gw.save(tmp_path / "mine.zarr")
    with pytest.raises(ValueError, match=r"\.nc or \.zarr"):
        made("cell").gw.save(tmp_path / "x.csv")
    with pytest.raises(ValueError, match="not a whole netCDF"):
        gw.open(tmp_path / "mine.zarr" / "notes")
    with pytest.raises(ValueError, match="unstack"):
        made("sweep").stack(cell=[*SMALL]).gw.save(tmp_path / "x.nc")
    with pytest.raises(FileNotFoundError, match="no file"):
        gw.open(tmp_path / "x.nc")


@pytest.mark.parametrize("name", ["format_1.nc", "format_1.zarr"])
def test_files_of_format_1(tmp_path, name):
    ds = gw.open(Path(__file__).parents[1] / "data" / name)
    ds.gw.save(tmp_path / "x.nc")
    assert gw.open(tmp_path / "x.nc").gw.summary().loc["chaos", "cells"] == 1


@pytest.mark.parametrize("file", OPENERS)
def test_masked_texts_stay_masked(tmp_path, file):
    ds = made("days").assign(note=("K", ["", "NA", "x"]))
    ds = ds.where(ds.K < 0.7)
    ds.gw.save(tmp_path / file)
    xr.testing.assert_identical(gw.open(tmp_path / file), ds)
