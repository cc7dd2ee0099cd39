"""The interface of a kind of model. Each file in ``kinds/`` fills it in."""

from __future__ import annotations

import abc
import copy
import enum
import functools
import math
from collections.abc import Hashable, Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.digest import digest
from gpujax_web.compiler.program import Traced, smaller, subroutine
from gpujax_web.integrate import invariants
from gpujax_web.integrate.coordinates import ABSENT, NEGATIVE, Coordinates
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.state import Args, Clock, Extent, IntegratorState, Sides, Start, State
from gpujax_web.integrate.tangents import Turn
from gpujax_web.rewrites import equations, wide
from gpujax_web.rewrites.structure import Structure
from gpujax_web.shapes import (
    Column,
    Either,
    Flag,
    Matrices,
    Parameters,
    Scalar,
    States,
    Tangents,
    Vector,
)


class Ability(enum.Enum):
    """What a kind may lack."""

    SOLVER = "a solver chooses its steps, so that another one, or a tighter tolerance, can help"
    FLOAT32 = "it may be stepped in float32"
    EQUILIBRIA = "it rests wherever its rates are 0"
    SECTION = "its orbits cross a plane between steps"
    JACOBIAN = "the Jacobian of its rates says how any perturbation changes"


class Roots(enum.Enum):
    """Which eigenvalues are wanted, where there are infinitely many."""

    FIRST = "the leading one"
    SEVERAL = "as many as it has modes"
    UNSTABLE = "all that are not stable"


class Form(NamedTuple):
    """Ways to evaluate the same equations."""

    plain: bool = False  # no state is a logarithm
    deep: bool = False  # there is no floor
    verbatim: bool = False  # no factor is cancelled by the compiler
    sealed: bool = False  # nothing flows into a species that is absent
    removes: bool = False  # a species that falls below the threshold becomes absent
    raw: bool = False  # angles are left as the field gives them


class Noise(NamedTuple):
    """What a noisy kind says of itself. It steps plain states, whatever they are."""

    densities: np.ndarray
    removes: bool
    order: int  # of its steps' bias; 0 if it has none
    smooth: bool  # whether its tangent sees all that the field does


class System(Coordinates, abc.ABC):
    """A traced field of some kind. Two are equal if their equations are, so an edit is never missed."""

    cannot: ClassVar[Mapping[Ability, str]] = {}  # each with the reason that a user is given
    own_period: ClassVar[float] = math.inf  # of its return map, unless the model has a forcing
    independent_steps: ClassVar[int]  # so few that several tangents stay independent over them
    round_steps: ClassVar[int]  # between a sweep's reviews, which cost about a tenth of them
    chaotic_from: ClassVar[int]  # the least dimension that has room for chaos
    # The ways in which a fixed point begins to oscillate, and how many exponents cross in each.
    crossings: ClassVar[Mapping[str, int]]
    jump: System | None = None  # the map that is applied once in each period, if any
    noise: Noise | None = None

    def __init__(
        self,
        field: Traced,
        *,
        densities: np.ndarray,
        angles: np.ndarray,
        forced: bool,
        owners: np.ndarray | None = None,
    ) -> None:
        super().__init__(densities, angles, field.jaxpr.in_avals[1].dtype.name)
        # For each state, the user's state that it is, or is an echo of. The user's come first.
        self.owners = np.arange(self.n) if owners is None else owners
        self.original, self.forced, self.form = field, forced, Form()
        self.fingerprint, self._variant = self._identify()
        self.structure = _structure(self)
        self.field, self.n_params = (
            self.structure.field,
            self.structure.field.jaxpr.in_avals[2].size,
        )
        self.dimension = self.n + forced  # of the phase space
        self._prepare()

    # ---- Its state

    @property
    def visible(self) -> int:
        return int(self.owners.max()) + 1

    @property
    def modes(self) -> int:
        """How many exponents it has, or how many of infinitely many can be resolved."""
        return self.n

    def arguments(self, x: Array) -> Array:
        """What the traced field takes as its states."""
        return x

    def stepped(self, tangents: int = 1) -> System:
        """The form that kernels step, which may have echoes. They take and report only the user's states."""
        return self

    @property
    def linear_form(self) -> System | None:
        """The form in plain densities, if a sweep's steps are better taken in that."""
        return None

    # ---- Its past, if the present does not decide what follows

    @property
    def past_owners(self) -> np.ndarray:
        """The state that each number of a ``Start.past`` is a sample of."""
        return np.zeros(0, int)

    @property
    def with_past(self) -> Self:
        """Only for its coordinates: those of a state that is followed by its past."""
        other = copy.copy(self)
        other.owners = np.r_[self.owners, self.past_owners]
        Coordinates.__init__(
            other, other.filled(self.densities), other.filled(self.angles), self.dtype
        )
        return other

    def ages(self, p: np.ndarray) -> States:
        """How long ago each state that the field reads was its owner's present."""
        return np.zeros((len(p), self.n))

    def first_past(self, p: np.ndarray) -> np.ndarray:
        return np.zeros((len(p), 0))

    def with_history(self, x: States, p: np.ndarray) -> States:
        """Starts with their echoes, which are above 0 wherever they ever were."""
        return x

    def undelayed(self, x: States, p: np.ndarray) -> States:
        """With each echo whose delay is 0 set to its state."""
        return x

    def roughness(self, past: np.ndarray, sizes: States) -> Column:
        """By what share of ``sizes`` such samples miss the past."""
        return np.zeros(len(past))

    def finer(self) -> System | None:
        """A form with more samples."""
        return None

    def roomier(self) -> System | None:
        """A form that stores more steps."""
        return None

    def opened(
        self, m: IntegratorState, past: Array, turned: Array | None, addressed: bool
    ) -> IntegratorState:
        """A cell that begins, with its past; and its one tangent's samples, if those are given."""
        return m

    def turned(self, m: IntegratorState, tangents: Tangents, turn: Turn) -> IntegratorState:
        """With other tangents. Their rates are then out of date."""
        return m.moved(m.y, tangents)

    def closed(
        self, m: IntegratorState, when: Flag, whole: bool
    ) -> tuple[IntegratorState, Float[Array, "1|3 sample"]]:
        """``when`` a cell ends: samples of its past; if ``whole``, of its rates and its tangent too."""
        return m, jnp.zeros((3 if whole else 1, 0))

    # ---- Its noise, if it has any

    def primed(self, m: IntegratorState, start: Start) -> IntegratorState:
        """A cell that begins, with its random numbers."""
        return m

    def spread(self, t: Scalar, x: Vector, args: Args) -> Float[Array, "state source"]:
        """How each source moves the state."""
        return jnp.zeros((self.n, 0))

    # ---- How it advances, with its tangents

    @abc.abstractmethod
    def _rates(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        """The rate of change of the state, and of each tangent. They are called as ``rates``."""

    @abc.abstractmethod
    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Try one step. Also returns its length, which is 0 if it was rejected."""

    @abc.abstractmethod
    def arrival(self, clock: Clock) -> Scalar:
        """The time at which a round has ended."""

    @abc.abstractmethod
    def between(self, before: State, after: State, h: Scalar, share: Array) -> Vector:
        """The state part of the way through a step."""

    @abc.abstractmethod
    def swept(self, before: State, after: State, h: Scalar) -> Extent:
        """What a step has covered."""

    def moment(self, t: Scalar, h: Scalar, share: float) -> Scalar:
        """The time of that state, in a step from ``t``."""
        return t + share * h

    def instants(self, times: np.ndarray) -> np.ndarray:
        """The last times up to these at which there is a state."""
        return times

    def whole(self, duration: float, parts: int) -> float:
        """The least time from ``duration`` on that can be cut into equal parts."""
        return duration

    def refreshed(self, m: IntegratorState) -> IntegratorState:
        """With all that follows from the state, after a jump in it or in the field."""
        x, (g, turning) = self.states(m.y), self.rates_at(m, m.y, m.tangents)
        state = State(m.y, x, g, self.sides(m.clock.now, x, m.args))
        return m._replace(state=state, tangent=m.tangent._replace(rates=turning))

    def turning(self, m: IntegratorState, tangents: Tangents) -> Tangents:
        """The rates of other tangents, as far as steps need them."""
        return self.rates_at(m, m.y, tangents)[1]

    @property
    def empties(self) -> bool:
        """Whether a density may become exactly 0 at one stroke, and be refilled."""
        return False

    def response(self, m: IntegratorState, y: Vector, method: Method) -> Vector:
        """By how much each growth rate would be greater at the state ``y``."""
        return self.rates_at(m, y, m.tangents)[0] - self.rates_at(m, m.y, m.tangents)[0]

    # ---- Its return map: a whole period if it is ``forced``, and else the way back to a section

    @property
    def stops(self) -> bool:
        """Whether rounds end early, where the state or the field jumps."""
        return bool(self.structure.marks)

    def next_stop(self, t: Scalar, until: Scalar, period: Scalar) -> Scalar:
        """``until``, or the time of the state's next jump if that comes first."""
        return until

    def after_stop(self, m: IntegratorState, began: Scalar, period: Scalar) -> IntegratorState:
        """The cell after any jump that is due."""
        return m

    # ---- Its fixed points, which are the roots of its rates

    def net(self, rates: Either) -> Either:
        """Rates in the user's states, less what leaves those where they were."""
        return rates

    def eigenvalues(
        self, jacobians: Matrices, echoed: np.ndarray, p: np.ndarray, wanted: Roots
    ) -> np.ndarray:
        """``echoed`` is the part of each Jacobian that is due to echoes."""
        return np.linalg.eigvals(jacobians).astype(complex)

    @abc.abstractmethod
    def fastest_return(self, jacobians: Matrices) -> Column:
        """A rate of return to a fixed point whose exponent is below all of the model's own."""

    @abc.abstractmethod
    def exponents(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Complex rates of growth about a fixed point, from its eigenvalues."""

    @abc.abstractmethod
    def eigenvalue(self, exponent: complex) -> complex:
        """The reverse of ``exponents``."""

    @abc.abstractmethod
    def crossing(self, exponent: complex) -> str:
        """Which of the ``crossings`` has this exponent on the imaginary axis."""

    @abc.abstractmethod
    def stability(self, exponents: np.ndarray) -> dict[str, tuple[np.ndarray, tuple[str, ...]]]:
        """The variables that describe fixed points, each with its further dimensions."""

    # ---- The same for every kind

    def can(self, *abilities: Ability) -> bool:
        return self.cannot.keys().isdisjoint(abilities)

    def require(self, ability: Ability) -> None:
        if ability in self.cannot:
            raise ValueError(self.cannot[ability])

    def formed(self, **changes: bool) -> Self:
        other = copy.copy(self)
        other.form = self.form._replace(**changes)
        other.densities = self.densities & (not other.form.plain)
        vars(other).pop("plain", None)
        other._prepare()
        return other

    @functools.cached_property
    def plain(self) -> Self:
        """The user's own equations."""
        return self.formed(plain=True, raw=True, sealed=False, removes=False)

    @property
    def reads_time(self) -> bool:
        return equations.depends(self.original.jaxpr.jaxpr, [True, False, False])

    def filled(self, x: Either) -> Either:
        """The whole state, from the user's states that have been constant so far."""
        return x[..., self.owners]

    def rates_at(
        self, m: IntegratorState, y: Vector, tangents: Tangents
    ) -> tuple[Vector, Tangents]:
        """The rates of another state or other tangents, at the cell's present time."""
        return self.rates(m.clock.now, y, tangents, m.args)

    def sides(self, t: Scalar, x: Vector, args: Args) -> Sides | None:
        side, inside, x = self.structure.sides, self.structure.inside, self.arguments(x)
        return Sides(side(t, x, args.p), inside(t, x, args.p) > 0) if side and inside else None

    def removed(
        self, m: IntegratorState, y: Vector, g: Vector, h: Scalar | float
    ) -> tuple[Vector, Vector]:
        """Without the species that are below the threshold now, or were in a trough on the way."""
        if m.removal is None:
            return y, g
        trough = jnp.where((m.g < 0) & (g > 0), m.y + h * m.g * m.g / (m.g - g) / 2, y)
        lost = (smaller(trough, y) < m.removal) & (y > NEGATIVE) & self.densities
        return jnp.where(lost, ABSENT, y), jnp.where(lost, 0, g)

    def wide_field(
        self, t: Scalar, y: Vector, p: Parameters, split: tuple[Vector, Vector] | None = None
    ) -> wide.Wide:
        """``split`` has other digits and scales for the same densities."""
        assert self.structure.formula
        states = enumerate(self.densities)
        x = [
            y[k]
            if not logged
            else wide.Wide(split[0][k], split[1][k])
            if split
            else wide.Wide(1.0, y[k])
            for k, logged in states
        ]
        return wide.rates(self.structure.formula, t, x, p)

    def restored(
        self, weights: Array, y0: Vector, y: Vector, tangents: Tangents
    ) -> tuple[Vector, Tangents]:
        """Back on the totals of ``y0``, from which the solver's error has taken it."""
        return invariants.restore(self, self.kept(weights, y0, y), y0, y, tangents)

    def kept(self, weights: Either, y0: Either, y: Either) -> Either:
        """The totals' weights, or 0 where removal has taken a part of one since ``y0``."""
        if not self.form.removes:
            return weights
        gone = (self.absent(y) & ~self.absent(y0))[..., None, :]
        return weights * ~((weights != 0) & gone).any(axis=-1, keepdims=True)

    def _prepare(self) -> None:
        """Whatever depends on the form."""
        self.rates = subroutine(self._rates)

    @abc.abstractmethod
    def _examine(self) -> Structure:
        """What of the field's anatomy matters to this kind."""

    @abc.abstractmethod
    def _identify(self) -> tuple[str, Hashable]:
        """The hash that results record, and whatever else tells this system from others."""

    def _hashed(self, *kind: bool | str | None) -> tuple[str, Hashable]:
        field, states = self.original, (self.densities, self.angles, self.forced)
        fingerprint = digest(*states, *kind, equations.fingerprint(field))
        return fingerprint, equations.calls_back(field) and field

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        names = "fingerprint", "_variant", "form"
        return all(getattr(self, name) == getattr(other, name, None) for name in names)


@functools.lru_cache(maxsize=64)
def _structure(system: System) -> Structure:
    return system._examine()
