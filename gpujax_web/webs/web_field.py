"""The equations of a food web, and the names of their parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from gpujax_web.shapes import Named, Scalar, Vector
from gpujax_web.webs import responses

Key = tuple[str, ...]  # a symbol and its species, such as ("a", "fox", "hare")


@dataclasses.dataclass
class WebField:
    """The vector field of a food web. A term is in the equations if and only if its rate is in ``rates``."""

    species: list[str] = dataclasses.field(default_factory=list)
    rates: dict[Key, float] = dataclasses.field(default_factory=dict)
    response: dict[str, str | responses.Custom] = dataclasses.field(default_factory=dict)

    def partners(self, symbol: str, name: str) -> list[str]:
        """Return the species that ``name`` has a rate ``symbol`` with: its prey, for ``"a"``."""
        return [key[2] for key in self.rates if key[:2] == (symbol, name) and len(key) == 3]

    def parameters(self) -> dict[str, float]:
        """Return the rates by their names as a model's parameters, such as ``a_fox_hare``."""
        params: dict[str, float] = {}
        for key, value in self.rates.items():
            name = "_".join(key)
            if name in params:
                raise ValueError(
                    f"Two rates would be named {name!r}. Rename a species to drop its '_'."
                )
            params[name] = value
        return params

    def __call__(self, t: Scalar, state: Vector, p: Named) -> list[Scalar]:
        x = dict(zip(self.species, state, strict=True))
        rate = {key: p["_".join(key)] for key in self.rates}
        change = {name: self._change_without_feeding(name, x, rate) for name in self.species}
        for name in self.response:
            prey = self.partners("a", name)
            for food, intake in zip(prey, self._intake(name, prey, x, rate), strict=True):
                eaten = intake * x[name]
                change[food] -= eaten
                change[name] += rate["e", name, food] * eaten
        return list(change.values())

    def _change_without_feeding(self, name: str, x: Named, rate: Mapping[Key, Scalar]) -> Scalar:
        """Return a species' rate of change from all but its feeding links. Absent terms are left out of

        x_i (r_i (1 - (x_i + sum_j alpha_ij x_j) / K_i) + sum_j A_ij x_j - m_i - d_i x_i) + I_i
        """
        growth = rate.get(("r", name), 0)
        if ("K", name) in rate:
            rivals = (
                rate["alpha", name, other] * x[other] for other in self.partners("alpha", name)
            )
            growth *= 1 - sum(rivals, x[name]) / rate["K", name]
        growth = sum(
            (rate["A", name, other] * x[other] for other in self.partners("A", name)), growth
        )
        if ("m", name) in rate:
            growth -= rate["m", name]
        if ("d", name) in rate:
            growth -= rate["d", name] * x[name]
        return growth * x[name] + rate.get(("I", name), 0)

    def _intake(
        self, name: str, prey: list[str], x: Named, rate: Mapping[Key, Scalar]
    ) -> list[Scalar] | responses.ByPrey:
        """Return how much of each ``prey`` one unit of the consumer ``name`` eats in a unit of time.

        The functional response is given each prey's density to the power ``q``, weighted by the
        preference ``w``, or by the share of effort if the consumer switches.
        """
        weights: Sequence[responses.Rate]
        a, b, weights = ([rate.get((symbol, name, food), 1) for food in prey] for symbol in "abw")
        densities = [x[food] for food in prey]
        if ("s", name) in rate:
            weights = responses.effort_shares(densities, weights, rate["s", name])
        if ("q", name) in rate:
            densities = [responses.power(density, rate["q", name]) for density in densities]
        available = [w * density for w, density in zip(weights, densities, strict=True)]
        response = self.response[name]
        if isinstance(response, str):
            return responses.RESPONSES[response](available, a, b)
        own = {key[0]: value for key, value in rate.items() if key[1:] == (name,)}
        given = jnp.stack(available), x[name], {**own, "a": jnp.stack(a), "b": jnp.stack(b)}
        intake = jnp.atleast_1d(jnp.asarray(response(*given)))
        if intake.shape != (len(prey),):
            raise ValueError(
                f"The response of {name!r} returns shape {intake.shape}. Return one rate for each of "
                f"its prey ({', '.join(prey)})."
            )
        return intake
