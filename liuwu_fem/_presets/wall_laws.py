"""The model's wall: which law holds on which part of it, and how ψ is coupled to φ."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import cast

import ufl

from .. import walls
from .._base.errors import InputError, brief, folded, number
from .._model.kinds import Claim, Coefficient, Dissipation, Functions, Place, QuadraticEnergy
from .._model.lowered import FieldSpec
from .._symbolic.form_domain import FormDomain
from ..walls import Robin, Wall

_CLAIMS: dict[str, list[tuple[str, ...]]] = {
    "each": [("phi",), ("psi",)],
    "sum": [("phi", "psi")],
    "bulk": [("phi",)],
}
_TRACE = Robin(0.0)


def checked_law(label: str, wall: Wall) -> Wall:
    if not isinstance(wall, Wall):
        raise InputError(f"{label} must be a law such as walls.LiuWu(), not {brief(wall)}.")
    number(f"{label}.beta", wall.beta, above=0)
    for name, known in (("conserves", [*_CLAIMS]), ("mu_wall", ["free", "tied", "zero"])):
        if (value := getattr(wall, name)) not in known:
            raise InputError(f"{label}.{name} must be one of {known}, not {brief(value)}.")
    return wall


def checked_coupling(given: Robin | str) -> Robin:
    if isinstance(given, str) and folded(given) == "trace":
        return _TRACE
    if not isinstance(given, Robin):
        raise InputError(f'coupling must be "trace" or walls.Robin(K), not {brief(given)}.')
    return given


def _are_equal(first: Wall, second: Wall) -> bool:
    """A user's law need not define equality, so its attributes are compared too."""
    try:
        return first == second or (type(first) is type(second) and vars(first) == vars(second))
    except ValueError:  # an attribute is an array
        return False


class _Restricted:
    """A domain whose wall measure covers one place alone."""

    def __init__(self, domain: FormDomain, place: Place) -> None:
        self._domain, self.ds = domain, domain.ds(*place.parts, without=place.without)

    def __getattr__(self, name: str) -> object:
        return getattr(self._domain, name)


class WallLaws:
    """The laws on the parts of a wall. Parts with equal laws form a sector, which has one μΓ.

    Attributes:
        laws: the distinct laws. The first is the model's own.
        psi: the wall's field, with a sector for each law if there are several.
    """

    def __init__(self, usual: Wall, by_part: Mapping[str, Wall], coupling: Robin) -> None:
        self.laws, self._coupling = [usual], coupling
        self._number_on: dict[str, int] = {}
        for part, law in sorted(by_part.items()):  # a resumed run must number them alike
            if not any(_are_equal(law, known) for known in self.laws):
                self.laws.append(law)
            self._number_on[part] = [_are_equal(law, known) for known in self.laws].index(True)
        psi = FieldSpec(
            *("psi", "wall", "mu_wall", "mass_wall", True, None if coupling.K else "phi"),
            *(usual.mu_wall, 1 / usual.beta),
            bulk="phi",
            alpha=coupling.alpha,
            compliance=coupling.K,
        )
        if len(self.laws) > 1:
            sectors = tuple(self._sector(psi, i) for i in range(len(self.laws)))
            is_static = all(sector.tie == "zero" for sector in sectors)
            psi = replace(psi, tie="zero" if is_static else "free", weight=1.0, sectors=sectors)
        self.psi = psi

    def _sector(self, psi: FieldSpec, i: int) -> FieldSpec:
        own = tuple(part for part, n in self._number_on.items() if n == i)
        others = tuple(part for part, n in self._number_on.items() if n)
        return replace(
            psi,
            name=f"psi.{i}",
            potential=f"mu_wall.{i}",
            mass=f"mass_wall.{i}",
            tie=self.laws[i].mu_wall,
            weight=1 / self.laws[i].beta,
            sector_of="psi",
            extent=Place("wall", own) if i else Place("wall", without=others),
        )

    def law_on(self, part: str | None) -> Wall:
        return self.laws[self._number_on.get(part or "", 0)]

    def require_coupling_fits(self) -> None:
        if self._coupling.K and any(law.mu_wall == "zero" for law in self.laws):
            raise InputError(
                "coupling with K > 0 cannot go with a static wall, since psi would have no law of "
                'motion. Set wall = "allen-cahn" with a large wall_mobility, or use K = 0.'
            )

    @property
    def constraints(self) -> tuple[str, ...]:
        """The features, if any, that make μ = β μΓ a constraint on the fields themselves."""
        is_tied = self._coupling.K and any(law.mu_wall == "tied" for law in self.laws)
        return ("a coupling with K > 0 on a wall that is gms or has L = 0",) if is_tied else ()

    def idle(self, has_mobility: bool, with_mobility: Collection[str]) -> Iterator[str]:
        """Yield a warning for each setting of the wall that has no effect.

        `has_mobility` says whether the model sets a wall_mobility, and `with_mobility` names the
        parts that set their own.
        """
        users = [self.law_on(p) for p in (None, *self._number_on) if p not in with_mobility]
        if has_mobility and all(law.mu_wall == "zero" for law in users):
            yield "a static wall does not use wall_mobility."
        for part in (part for part in with_mobility if self.law_on(part).mu_wall == "zero"):
            yield f"the wall is static on {part}, so nothing uses its wall_mobility."
        for law in self.laws:
            if isinstance(law, walls.Reaction) and math.isinf(law.L) and law.beta != 1:
                yield "a wall with L = inf exchanges nothing, so nothing uses its beta."
        if math.isinf(self._coupling.K) and self._coupling.alpha != 1:
            yield "with K = inf, alpha is not in the energy. It only scales psi's default start."

    def against_wetting(self, parts: Collection[str | None], kappa: float) -> Iterator[str]:
        """Yield the reasons why a droplet will not reach its angle on these parts.

        None stands for the rest of the wall.
        """
        if any(kappa or self.law_on(part).conserves == "each" for part in parts):
            yield (
                "a droplet will not reach the wetting angle: that takes kappa = 0 and a wall that "
                'does not conserve psi, such as "allen-cahn" or "static".'
            )
        if parts and math.isinf(self._coupling.K):
            yield "with K = inf, phi does not feel the wall_potential, so wetting sets no angle."

    def coupling_energy(self) -> Iterator[QuadraticEnergy]:
        """Yield the energy ∫Γ (αψ − φ)²/(2K), unless K is 0 or infinite."""
        K, alpha = self._coupling.K, self._coupling.alpha

        def form(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
            gap, test = (domain.constant(alpha) * f["psi"] - f["phi"] for f in (u, v))
            return domain.constant(1 / K) * gap * test * domain.ds

        if 0 < K < math.inf:
            yield QuadraticEnergy("the coupling", "wall", form)

    def dissipation(self, part: str | None, place: Place, mobility: Coefficient) -> Dissipation:
        """The dissipation on a named part of the wall, or on the rest if `part` is None."""
        wall, own = self.law_on(part), self.psi.balances[self._number_on.get(part or "", 0)]

        def law(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
            is_whole = place == Place("wall")
            here = domain if is_whole else cast(FormDomain, _Restricted(domain, place))
            potentials, tests = (u["mu"], u[own.potential]), (v["phi"], v[own.name])
            return wall.dissipation(here, u["#mobility"], potentials, tests)

        label = "the wall's dissipation" + (f" on {part}" if part else "")
        complaint = (
            f"{label} does not conserve what it claims ({wall.conserves!r}). "
            "Correct its conserves, its beta or its dissipation."
        )
        claims = (
            Claim(tuple(own.name if name == "psi" else name for name in fields), complaint)
            for fields in _CLAIMS[wall.conserves]
        )
        is_proven = type(wall) in walls._NAMED.values()
        return Dissipation(
            label, law, {"#mobility": mobility}, claims=tuple(claims), is_proven=is_proven
        )
