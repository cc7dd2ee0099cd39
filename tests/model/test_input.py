"""Mistakes get plain errors, and habits just work."""

import dataclasses
import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from gpujax_web.backends.dispatch import Backend
from tests.examples import CHAIN, LOGISTIC, SMALL, model, sweep


@pytest.mark.parametrize(
    ("axes", "settings", "message"),
    [
        ({"m_c": [1]}, {}, "Did you mean 'm_C'"),
        ({"x0_r": [1]}, {}, "Did you mean 'x0_R'"),
        ({"K": [1]}, {"params": {"mP": 1}}, "Did you mean 'm_P'"),
        ({"K": []}, {}, "'K' is empty"),
        ({"K": [[1, 2]]}, {}, "must be 1-D"),
        ({"K": 1}, {}, "in a list"),
        ({"K": [1, np.nan]}, {}, "must be finite"),
        ({"K": ["a"]}, {}, "real numbers"),
        ({"x0_R": [-1]}, {}, "negative"),
        ({"K": [1]}, {"params": {"K": 2}}, "both varied and fixed"),
        ({"K": [1]}, {"params": {"m_C": [1, 2]}}, "make it an axis"),
        ({"K": [1]}, {"x0": [1, 1]}, "length 2, but there are 3"),
        ({"K": [1]}, {"x0": [1, -1, 1]}, "negative.*positive=False"),
        ({"K": [1]}, {"x0": {"r": 1}}, "Did you mean 'R'"),
        ({"K": [1]}, {"window": 0}, "window must be greater than 0"),
        ({"K": [1]}, {"rtol": 1}, "rtol must be between"),
        ({"K": [1]}, {"dtype": "float16"}, "'float64' or 'float32'"),
        ({"K": [1]}, {"solver": "Tsit5"}, r"diffrax.Tsit5\(\)"),
        ({"K": [1]}, {"client": "local"}, "dask.distributed.Client"),
        ({"x0_R": [1]}, {"starts": 2}, "both set the start"),
        ([("K", [1])], {}, "must be a dict"),
    ],
)
def test_bad_arguments(axes, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(CHAIN, axes, **settings)


def fills_in(t, x, p):
    rates = np.zeros(2)
    rates[0] = x[0]
    return rates


def unpacks(t, x, p):
    a, b, c = x
    return [a, b]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda t, x, p: [x[0]], "length 2"),
        (lambda t, x, p: None, "must return"),
        (lambda t, x, p: np.exp(x), "jax.numpy"),
        (lambda t, x, p: np.array([x[0], x[1]]), "jnp.array"),
        (lambda t, x, p: [math.exp(x[0]), 0], "jnp.exp"),
        (fills_in, "np.zeros"),
        (lambda t, x, p: x if x[0] > 1 else -x, "jnp.where"),
        (lambda t, x, p: [max(x[0], 1), 0], "jnp.maximum"),
        (lambda t, x, p: p["rates"] * x, "Did you mean 'rate'"),
        (lambda x, p: x, r"field\(t, x, p\)"),
        (unpacks, "x has length 2"),
    ],
)
def test_bad_fields(field, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(field, [1, 1], {"rate": 1})


def test_an_axis_cannot_take_a_results_name():
    with pytest.raises(ValueError, match="'mean' collides"):
        sweep(model(lambda t, x, p: p["mean"] - x, [1], {"mean": 1}), {"mean": [1]})


def test_a_lattice_too_large_for_memory():
    with pytest.raises(MemoryError, match="1,000,000,000,000 cells needs .* GiB.* store="):
        sweep(CHAIN, dict.fromkeys(["m_C", "m_P", "K"], np.linspace(1, 2, 10_000)))


@pytest.mark.parametrize(
    "values",
    [
        [3, 1],
        (1.5, 2.5),
        range(1, 4),
        xr.DataArray([1.0, 4.0]),
        jnp.array([2.0]),
        np.float32([2, 7]),
    ],
)
def test_kinds_of_axis(values):
    ds = sweep(LOGISTIC, {"K": values})
    np.testing.assert_array_equal(ds.K, values)
    np.testing.assert_allclose(ds.final[:, 0], values)


def test_any_names_survive_a_file(tmp_path):
    def field(t, x, p):
        return (x[0] * (p["α"] - x[0]), x[1] * (p["growth rate"] - x[1]))

    species = ["Daphnia magna", "藻"]
    mine = gw.Model(
        field, species=species, params={"α": 1, "growth rate": 2}, x0={"藻": 1, "Daphnia magna": 2}
    )
    ds = sweep(mine, {"α": [1, 2], "x0_Daphnia magna": [1], "growth rate": [3]}, starts=None)
    assert ds.regime.dims == ("α", "x0_Daphnia magna", "growth rate") and ds.regime.dtype == np.int8
    ds.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as back:
        xr.testing.assert_identical(back, ds)
        assert dict(back.dtypes) == dict(ds.dtypes)


def test_an_edited_field_is_never_answered_from_a_cache():
    constants = {"scalar": 1.0, "array": np.ones(40)}
    mine = model(lambda t, x, p: x * (constants["scalar"] * jnp.mean(constants["array"]) - x), [1])
    assert sweep(mine).final.item() == pytest.approx(1)
    constants["scalar"] = 2.0
    assert sweep(mine).final.item() == pytest.approx(2)
    constants["array"][20] = 41
    assert sweep(mine).final.item() == pytest.approx(4)


def test_other_values_sizes_and_settings_compile_nothing(monkeypatch, caplog):
    sweep(CHAIN, SMALL)
    monkeypatch.setattr(Backend, "_compile", lambda *_: pytest.fail("compiled again"))
    with jax.log_compiles():
        ds = sweep(
            CHAIN,
            {"K": np.linspace(0.5, 1, 37)},
            x0=[1, 0, 1],
            window=4000,
            rtol=1e-6,
            shortcuts=False,
        )
    assert ds.sizes["K"] == 37 and "Finished XLA compilation" not in caplog.text


def test_a_model_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CHAIN.window = 1
    with pytest.raises(TypeError):
        CHAIN.params["K"] = 2


def test_no_global_jax_setting_changes():
    script = (
        "import jax; before = dict(jax.config.values); import gpujax_web as gw;"
        "gw.simulate(gw.models.tritrophic_chain(), [1]);"
        "assert not [k for k, v in before.items() if jax.config.values[k] != v];"
        "assert jax.numpy.ones(1).dtype == 'float32'"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
