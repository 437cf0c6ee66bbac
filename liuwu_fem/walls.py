"""The laws by which a wall's field moves.

Every model of the family is  Bᵀw = E′(φ),  B φ_t = −D w,  with w = (μ, μΓ). A wall says which
space μΓ lives in, which fixes the pairing B; what it adds to the dissipation D; and what is then
conserved. Subclass `Wall` for a law of your own. `Robin` says how the wall's field is coupled to
the bulk's, under any law.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import ufl

from ._errors import InputError, number
from ._form_domain import FormDomain, Function

__all__ = ["GMS", "AllenCahn", "LiuWu", "Reaction", "Robin", "Static", "Wall"]

_Pair: TypeAlias = Sequence[Function]  # of a bulk and a wall function


class Wall(ABC):
    """A boundary law."""

    beta: float = 1.0
    """The ratio μ/μΓ at which bulk and wall exchange nothing."""

    @property
    def mu_wall(self) -> Literal["free", "tied", "zero"]:
        """Whether μΓ is an unknown of its own, is μ/β, or is zero."""
        return "free"

    @property
    @abstractmethod
    def conserves(self) -> Literal["each", "sum", "bulk"]:
        """∫φ and ∫ψ each; only β∫φ + ∫ψ; or only ∫φ. A run refuses a claim that is false."""

    @abstractmethod
    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        """The wall's share of d(w, v), symmetric and not negative, for w = (μ, μΓ), v = (ν, η)."""


def _surface_diffusion(domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
    return mobility * ufl.inner(ufl.grad(w[1]), ufl.grad(v[1])) * domain.ds


@dataclass(frozen=True)
class LiuWu(Wall):
    """Cahn-Hilliard flow along the wall, and no exchange with the bulk (Liu and Wu, 2019)."""

    conserves = "each"

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        return _surface_diffusion(domain, mobility, w, v)


@dataclass(frozen=True)
class Reaction(Wall):
    """Exchange at a finite rate, L m ∂ₙμ = β μΓ − μ (Knopf, Lam, Liu and Metzger).

    L = 0 is `GMS`, and L = inf is `LiuWu`.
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

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        diffusion = _surface_diffusion(domain, mobility, w, v)
        if self.L in (0, math.inf):
            return diffusion
        beta, rate = domain.constant(self.beta), domain.constant(1 / self.L)
        return diffusion + rate * (beta * w[1] - w[0]) * (beta * v[1] - v[0]) * domain.ds


@dataclass(frozen=True)
class GMS(Wall):
    """Instant exchange, μ = β μΓ (Goldstein, Miranville and Schimperna)."""

    beta: float = 1.0
    mu_wall = "tied"
    conserves = "sum"

    def __post_init__(self) -> None:
        number("beta", self.beta, above=0)

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        return _surface_diffusion(domain, mobility, w, v)


@dataclass(frozen=True)
class AllenCahn(Wall):
    """Relaxation, ψ_t = −mΓ μΓ."""

    conserves = "bulk"

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        return mobility * w[1] * v[1] * domain.ds


@dataclass(frozen=True)
class Static(Wall):
    """A wall that is always in equilibrium, μΓ = 0: the classical wetting condition."""

    mu_wall = "zero"
    conserves = "bulk"

    def dissipation(self, domain: FormDomain, mobility: Function, w: _Pair, v: _Pair) -> ufl.Form:
        return ufl.Form([])


@dataclass(frozen=True)
class Robin:
    """The coupling ε K ∂ₙφ = αψ − φ, from the energy ∫Γ (αψ − φ)²/(2K) (Knopf, Lam and Stange).

    K = 0 is the tie φ = αψ, and K = inf leaves the two fields unconnected in the energy.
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
