"""Random webs, rates from body size, survivors and ensembles."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpujax_web as gw
from gpujax_web.backends import dispatch
from gpujax_web.webs import generators
from tests.examples import CHAIN, model, sweep, words


def test_the_niche_models_draws_have_their_connectance_and_intervals():
    rng = np.random.default_rng(0)
    webs = np.array([generators.niche(rng, 40, 0.12) for _ in range(500)])
    assert webs.mean() == pytest.approx(0.12, rel=0.04)
    assert (np.abs(np.diff(webs.astype(int), prepend=0, append=0)).sum(axis=2) <= 2).all()
    # Williams and Martinez: the spread of generality is about 1.1, and of vulnerability 0.6.
    spreads = [
        (webs.sum(axis=k).std(axis=1) / webs.sum(axis=k).mean(axis=1)).mean() for k in (2, 1)
    ]
    np.testing.assert_allclose(spreads, [1.1, 0.6], atol=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_random_webs_are_whole(seed):
    for make in gw.FoodWeb.niche, gw.FoodWeb.cascade:
        web = make(20, 0.15, seed)
        assert abs(len(web.links) - 60) <= 2
        assert web.links == make(20, 0.15, seed).links
        fed = set(web.species) - {consumer for consumer, _ in web.links}
        for _ in web.species:
            fed |= {consumer for consumer, resource in web.links if resource in fed}
        assert fed == {name for link in web.links for name in link} == set(web.species)
    assert all(web.species.index(a) > web.species.index(b) for a, b in web.links)


def written_out(web, mass, hill, c):
    names = web.species
    prey = [[names.index(j) for i, j in web.links if i == name] for name in names]

    def rates(t, B):
        change = [
            0 if diet else m**-0.25 * b * (1 - b) for diet, m, b in zip(prey, mass, B, strict=True)
        ]
        for i, diet in enumerate(prey):
            x = 0.314 * mass[i] ** -0.25 * bool(diet)
            change[i] -= x * B[i]
            for j in diet:
                F = B[j] ** hill / (
                    len(diet) * 0.5**hill * (1 + c * B[i]) + (B[diet] ** hill).sum()
                )
                change[i] += x * 8 * B[i] * F
                change[j] -= x * 8 * B[i] * F / (0.85 if prey[j] else 0.45)
        return change

    return rates


@pytest.mark.parametrize(("n", "measured"), [(6, True), (18, False)])
@pytest.mark.slow
def test_the_bioenergetic_model_against_scipy(n, measured):
    web = gw.FoodWeb.niche(n, 0.2, 1)
    levels = np.array(list(web.trophic_levels().values()))
    mass = 3.0 ** np.arange(n) if measured else 30 ** (levels - 1)
    given = dict(zip(web.species, 7 * mass, strict=True)) if measured else None
    x = gw.simulate(web.bioenergetic(given, Z=30, hill=1.2, interference=0.5), [15])
    truth = solve_ivp(written_out(web, mass, 1.2, 0.5), (0, 15), [0.5] * n, rtol=1e-10, atol=1e-30)
    np.testing.assert_allclose(x[0], truth.y[:, -1], rtol=1e-6)


def test_array_parameters():
    A = np.array([[1, 0.5], [0.2, 1]])
    rivals = model(lambda t, x, p: x * (1 - p["A"] @ x), [1, 1], {"A": A})
    ds = sweep(rivals, {"A[0, 1]": [0.5, 1.5]})
    np.testing.assert_allclose(ds.final, [np.linalg.solve(A, [1, 1]), [0, 1]], atol=1e-9)
    kernels = set(dispatch._kernels)  # not their number, which is constant once the cache is full
    np.testing.assert_allclose(sweep(rivals, params={"A": 2 * np.eye(2)}).final, 0.5)
    assert set(dispatch._kernels) == kernels
    assert not gw.verify(rivals, ds, progress=False).changed.any()
    for axis, message in {"A": "one entry", "A[2,0]": "shape"}.items():
        with pytest.raises(ValueError, match=message):
            sweep(rivals, {axis: [1]})


def test_survivors_do_what_the_smaller_model_does():
    def with_a_doomed_fourth(t, x, p):
        return [*CHAIN.field(t, x[:3], p), x[3] * (x[2] - 10)]

    axes = {"K": [0.6, 1, 1.5], "m_C": [1, 2]}
    four = model(with_a_doomed_fourth, [0.5] * 4, CHAIN.params, extinction_threshold=1e-4)
    ds, three = sweep(four, axes, survivors=True), sweep(CHAIN, axes).sel(m_C=1)
    assert (ds.regime == gw.Regime.EXTINCTION).all()
    assert words(ds.survivors_regime.T) == [["equilibrium", "cycle", "chaos"], ["equilibrium"] * 3]
    assert ds.richness.T.values.tolist() == [[3] * 3, [1] * 3]
    np.testing.assert_allclose(ds.survivors_lyapunov.sel(m_C=1), three.lyapunov, rtol=0.2)
    np.testing.assert_allclose(ds.survivors_lyapunov.sel(m_C=2), -2.5)


def test_a_predator_does_not_outlive_its_prey_among_the_survivors():
    pair = model(
        lambda t, x, p: [
            x[0] * (1 - x[0] / 10 - x[1] / (1 + x[0])),
            x[1] * (x[0] / (1 + x[0]) - 0.3),
        ],
        [1, 1],
        extinction_threshold=1e-4,
    )
    ds = sweep(pair, survivors=True)
    assert ds.survives.values.tolist() == [False, True]
    assert (ds.richness, words(ds.survivors_regime)) == (0, "extinction")


@pytest.mark.slow
def test_a_removed_species_never_comes_back():
    def crash(t, x, p):
        return [x[0] * (1 - x[0] - x[1]) + 1e-12, -x[1] / 10]

    usual = model(crash, [1, 10], extinction_threshold=1e-6)
    assert sweep(usual).survives.values.tolist() == [True, False]
    assert not sweep(usual.replace(remove_extinct=True)).survives.any()
    x = gw.simulate(usual.replace(remove_extinct=True), [1, 100])
    assert x[0, 0] > 0 and x[1, 0] == 0
    assert x[1, 1] == pytest.approx(10 * np.exp(-10))
    with pytest.raises(ValueError, match="extinction_threshold"):
        model(crash, [1, 10], remove_extinct=True)


@pytest.mark.filterwarnings("ignore:.*undecided")
@pytest.mark.slow
def test_an_ensemble_is_its_models_side_by_side(tmp_path):
    models, axes = (
        [gw.FoodWeb.niche(6, 0.2, seed).bioenergetic() for seed in range(4)],
        {"Z": [10, 100]},
    )
    ds = sweep(models, axes, survivors=True, store=tmp_path / "run.zarr").load()
    kernels = set(dispatch._kernels)  # not their number, which is constant once the cache is full
    for number, each in enumerate(models):
        alone = sweep(each, axes, survivors=True)
        assert (
            ds.isel(model=number, drop=True).drop_vars("model_name", errors="ignore").equals(alone)
        )
    assert set(dispatch._kernels) == kernels
    assert ds.regime.dims == ("model", "Z")
    assert ds.gw.summary()["cells"].sum() == 8
    assert not gw.verify(models, ds, progress=False).changed.any()
    with pytest.raises(ValueError, match="another models"):
        sweep(models[::-1][:3] + models[:1], axes, survivors=True, store=tmp_path / "run.zarr")


@pytest.mark.slow
def test_an_ensemble_of_different_equations_and_names():
    one = model(lambda t, x, p: x * (p["K"] - x), [1], {"K": 1})
    other = gw.Model(
        lambda t, x, p: p["K"] - p["d"] * x, species=["N"], params={"d": 2, "K": 1}, x0=[1]
    )
    ds = gw.sample([one, other, one], {"K": (1, 2)}, 4, progress=False)
    np.testing.assert_allclose(ds.final[..., 0], np.outer([1, 0.5, 1], ds.K))
    assert ds.species_name.values.tolist() == [["x"], ["N"], ["x"]]
    with pytest.raises(ValueError, match="each size"):
        sweep([one, CHAIN])
    with pytest.raises(TypeError, match="list of models"):
        gw.equilibria([one, other])
