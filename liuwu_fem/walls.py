"""The laws by which the field on a wall moves. `Model` takes one as `wall`.

The bulk has the field φ, the chemical potential μ and the mobility m. The wall has ψ, μΓ and mΓ.
Every model of the family has the same energy, and the laws differ only in how that energy is
dissipated. A law says how μΓ is related to μ, what the wall adds to the dissipation, and which
masses are then conserved.

Subclass `Wall` for a law of your own. `Robin` is no law: it says how ψ is coupled to φ, and `Model`
takes it as `coupling`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

import ufl

from ._base.errors import InputError, number
from ._model import weak_forms as _forms
from ._symbolic.form_domain import FormDomain, Function

__all__ = ["GMS", "AllenCahn", "LiuWu", "Reaction", "Robin", "Static", "Wall"]

_Pair: TypeAlias = Sequence[Function]  # of a bulk and a wall function


class Wall(ABC):
    """The base class of the wall laws.

    A law of your own must define `conserves` and `dissipation`. It may also set `beta` and
    `mu_wall`.
    """

    beta: float = 1.0
    """The ratio μ/μΓ at which bulk and wall exchange nothing."""

    @property
    def mu_wall(self) -> Literal["free", "tied", "zero"]:
        """It is "free" if μΓ is an unknown of its own, "tied" if μΓ = μ/β, or "zero"."""
        return "free"

    @property
    @abstractmethod
    def conserves(self) -> Literal["each", "sum", "bulk"]:
        """The masses that the law conserves. A run checks this claim, and refuses a false one.

        It is "each" for both ∫φ and ∫ψ, "sum" for β∫φ + ∫ψ alone, or "bulk" for ∫φ alone.
        """

    @abstractmethod
    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        """The form that the wall adds to the dissipation d(w, v).

        It must be symmetric in w and v, and must not be negative for v = w.

        Args:
            domain: the domain, whose measure `domain.ds` covers the wall that has this law.
            mobility: the wall's mobility mΓ.
            w: the chemical potentials (μ, μΓ).
            v: the test functions of the bulk and of the wall.
        """


class _KeyedWall(Wall):
    """A law that the keys of a named field can state, and whose form follows from those."""

    _moves_by: ClassVar[str | None] = "mobility"  # the key for the wall's mobility, if it has one

    @property
    def _exchange(self) -> dict[str, float]:
        """The key `exchange`, which is empty if the wall trades nothing with the bulk."""
        return {}

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        if self._moves_by is None:
            return ufl.Form([])
        form = _forms.flux(mobility, w[1], v[1], self._moves_by == "mobility") * domain.ds
        if 0 < (resistance := self._exchange.get("L", 0)) < math.inf:
            pairs = (w[1], w[0]), (v[1], v[0])
            form += _forms.jump(domain, self.beta, 1 / resistance, *pairs) * domain.ds
        return form


@dataclass(frozen=True)
class LiuWu(_KeyedWall):
    """The law of Liu and Wu (2019), in which the wall exchanges no mass with the bulk.

    The wall has a Cahn-Hilliard equation of its own, ∂t ψ = ∇Γ·(mΓ ∇Γ μΓ). So ∫φ and ∫ψ are each
    conserved.
    """

    conserves = "each"


@dataclass(frozen=True)
class Reaction(_KeyedWall):
    """The law of Knopf, Lam, Liu and Metzger, in which mass is exchanged at a finite rate.

    Mass moves along the wall as under `LiuWu`. It also passes between the bulk and the wall by the
    condition L m ∂ₙμ = β μΓ − μ, where ∂ₙ is the outward normal derivative. So β∫φ + ∫ψ is
    conserved.

    Args:
        L: the resistance to exchange. L = 0 is the law `GMS`, and L = inf is `LiuWu`.
        beta: β, the ratio μ/μΓ at which nothing is exchanged.
    """

    L: float
    beta: float = 1.0

    def __post_init__(self) -> None:
        number("beta", self.beta, above=0)
        if math.inf != self.L:
            number("L", self.L, least=0)

    @property
    def mu_wall(self) -> Literal["free", "tied"]:
        return "tied" if self.L == 0 else "free"

    @property
    def conserves(self) -> Literal["each", "sum"]:
        return "each" if math.isinf(self.L) else "sum"

    @property
    def _exchange(self) -> dict[str, float]:
        return {"L": self.L, "beta": self.beta}


@dataclass(frozen=True)
class GMS(_KeyedWall):
    """The law of Goldstein, Miranville and Schimperna, in which mass is exchanged at once.

    Mass moves along the wall as under `LiuWu`, and the exchange keeps μ = β μΓ there. So β∫φ + ∫ψ
    is conserved.

    Args:
        beta: β, the ratio of μ to μΓ.
    """

    beta: float = 1.0
    mu_wall = "tied"
    conserves = "sum"

    def __post_init__(self) -> None:
        number("beta", self.beta, above=0)

    @property
    def _exchange(self) -> dict[str, float]:
        return {"L": 0.0, "beta": self.beta}


@dataclass(frozen=True)
class AllenCahn(_KeyedWall):
    """A wall whose field relaxes in place, by ∂t ψ = −mΓ μΓ. Only ∫φ is conserved."""

    conserves = "bulk"
    _moves_by = "relaxation"


@dataclass(frozen=True)
class Static(_KeyedWall):
    """A wall that is always in equilibrium, so that μΓ = 0.

    This is the classical wetting condition. Only ∫φ is conserved.
    """

    mu_wall = "zero"
    conserves = "bulk"
    _moves_by = None


@dataclass(frozen=True)
class Robin:
    """A coupling that lets ψ differ from φ on the wall, after Knopf, Lam and Stange.

    It adds ∫Γ (αψ − φ)²/(2K) to the energy, which gives the condition ε K ∂ₙφ = αψ − φ.

    Args:
        K: how loose the coupling is. K = 0 enforces φ = αψ, and K = inf adds no energy.
        alpha: α, the ratio of φ to ψ at which this energy is 0.
    """

    K: float
    alpha: float = 1.0

    def __post_init__(self) -> None:
        if math.inf != self.K:
            number("K", self.K, least=0)
        if not number("alpha", self.alpha):
            raise InputError("alpha must not be 0. To part psi from phi, use K = inf.")


_NAMED: dict[str, type[Wall]] = {
    "liu-wu": LiuWu,
    "reaction": Reaction,
    "gms": GMS,
    "allen-cahn": AllenCahn,
    "static": Static,
}
