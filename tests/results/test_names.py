"""Every name that a model accepts survives each format, the store and the command line."""

import errno
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gpujax_web as gw
from gpujax_web.cli import main

AWKWARD = [
    r"$\alpha$", r"$\nosuch$", "$a_$", r"\\", "a/b", "<b>x</b>", "growth rate", " r ", "a\nb",
    "a\0b", "\udcff", ".", "..", ".zattrs", "zarr.json", "__x", "checksums", "passes", "e\u0301", "α" * 150,
    "Regime", "K", "coordinates", "value", "drop", "method", "-x", "a=b", "a,b", "_nc4_non_coord_r",
    "_FillValue", "nan", "eigenvalues_real", "density", "c",
]  # fmt: skip
NAMES = st.one_of(st.sampled_from(AWKWARD), st.text(min_size=1).filter(str.strip))
VALUES = [0.4, 1.0, 2.0]


def named(axis, other="k", species="x", name="model"):
    return gw.Model(
        lambda t, x, p: x * (p[axis] - p[other] * x),
        species=[species],
        params={axis: 1, other: 1},
        x0=[0.5],
        name=name,
        labels={other: (name, species)},
        transient=100,
        window=100,
    )


def assert_survives(call, folder):
    expected = call()
    xr.testing.assert_equal(call(store=folder / "run.zarr"), expected)
    xr.testing.assert_equal(call(store=folder / "run.zarr"), expected)
    xr.testing.assert_equal(gw.open(folder / "run.zarr"), expected)
    for file in "x.nc", "x.zarr":
        expected.gw.save(folder / file)
        xr.testing.assert_identical(gw.open(folder / file), expected)
    with netCDF4.Dataset(folder / "x.nc") as file, xr.open_zarr(folder / "x.zarr") as plain:
        for values in [it[...] for it in file.variables.values()], plain.variables.values():
            assert any(np.array_equal(it, VALUES) for it in values) or "sample" in expected.dims
        if isinstance(expected, xr.Dataset):
            assert plain.gw.to_frame().equals(expected.gw.to_frame())


def assert_a_sweep_survives(axis, other, species, name, folder):
    model = named(axis, other, species, name)
    assert model.name == name
    measures = {species.replace("/", "|"): lambda t, x, p: x[0]}
    axes = {axis: VALUES, other: [1, 2], f"x0_{species}": [0.5]}
    call = lambda **it: gw.sweep(model, axes, measures=measures, progress=False, **it)  # noqa: E731
    assert_survives(call, folder)


@pytest.mark.parametrize("name", [r"$\alpha$", "a\0\udcff", "K", "<b> x</b>"])
def test_names_that_once_failed(name, tmp_path):
    assert_a_sweep_survives(name, "k", name, name, tmp_path)


def generated(examples):
    @settings(max_examples=examples, derandomize=True, deadline=None, database=None)
    @given(NAMES, NAMES, NAMES, NAMES)
    def check(axis, other, species, name):
        assume(axis.replace("/", "|") != other.replace("/", "|"))
        with tempfile.TemporaryDirectory() as folder:
            assert_a_sweep_survives(axis, other, species, name, Path(folder))

    return check


@pytest.mark.parametrize("examples", [3, pytest.param(15, marks=pytest.mark.slow)])
def test_generated_names(examples):
    generated(examples)()


CALLS = {
    "sample": lambda m, k, **it: gw.sample(m, {k: (1, 2)}, 4, progress=False, **it),
    "ensemble": lambda m, k, **it: gw.sweep([m, m], {k: VALUES}, progress=False, **it),
    "simulate": lambda m, k, **it: gw.simulate(m, [0, 1], axes={k: VALUES}, **it),
    "equilibria": lambda m, k, **it: gw.equilibria(m, {k: VALUES}, **it),
}


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("sample", "growth rate"),
        ("ensemble", "a\0b"),
        ("simulate", "density"),
        ("simulate", r"$\alpha$"),
        ("equilibria", "eigenvalues_real"),
        ("equilibria", "passes"),
    ],
)
def test_other_analyses(call, name, tmp_path):
    model = named(name, species=name, name=name)
    assert_survives(lambda **it: CALLS[call](model, name, **it), tmp_path)


def test_names_that_differ_in_case_or_that_the_disk_refuses(tmp_path, monkeypatch):
    mkdir = Path.mkdir

    def as_on_exfat(path, *args, **options):
        if "|" in path.name:
            raise OSError(errno.EINVAL, "Invalid argument")
        mkdir(path, *args, **options)

    monkeypatch.setattr(Path, "mkdir", as_on_exfat)
    ds = gw.sweep(named("K", species="a/b"), {"K": VALUES, "k": [1], "x0_a/b": [1]}, progress=False)
    ds.gw.save(tmp_path / "x.zarr")
    assert {*xr.open_zarr(tmp_path / "x.zarr").regime.dims} == {"K", "k_", "x0_a_b"}
    xr.testing.assert_identical(gw.open(tmp_path / "x.zarr"), ds)


@pytest.mark.parametrize("params", [{"a/b": 1, "a|b": 1}, {"A": [1, 2], "A[1]": 1}, {"x0_a|b": 1}])
def test_two_names_for_one_axis_are_refused(params):
    with pytest.raises(ValueError, match="axis.* Rename"):
        gw.Model(lambda t, x, p: -x, species=["a/b"], params=params, x0=[1])


@pytest.mark.parametrize("name", [r"$\alpha$", r"-$\nosuch$=1"])
def test_the_command_line(name, tmp_path):
    assert_the_command_line_takes(name, tmp_path)


def assert_the_command_line_takes(name, folder):
    source = f"from tests.results.test_names import named\nmodel = named({name!r}, 'k', {name!r}, {name!r})"
    (folder / "mine.py").write_text(source, "utf-8")
    outputs = [f"--{flag}={folder}/{file}" for flag, file in _OUTPUTS.items()]
    axes = [f"--axis={name}=0.4,1,2", "--axis=k=1,2"]
    assert main(["sweep", str(folder / "mine.py"), *axes, *outputs, "--quiet"]) == 0
    plt.close("all")
    for file in "x.nc", "x.zarr":
        ds = gw.open(folder / file)
        assert ds[name.replace("/", "|")].values.tolist() == VALUES and ds.attrs["model"] == name
    assert (folder / "x.png").stat().st_size


_OUTPUTS = {"out": "x.nc", "store": "x.zarr", "csv": "x.csv"}
