"""The model's wall: the law on each part of it, as the keys of a named field."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from .. import walls
from .._base.errors import InputError, brief, folded, number
from .._model.laws import FormLaw
from .._symbolic.expression import Expression
from ..walls import Robin, Wall

WALLS = walls._NAMED
COUPLINGS = {"robin": Robin}


def checked_law(label: str, wall: Wall) -> Wall:
    if not isinstance(wall, Wall):
        raise InputError(f"{label} must be a law such as walls.LiuWu(), not {brief(wall)}.")
    number(f"{label}.beta", wall.beta, above=0)
    choices = {"conserves": ["each", "sum", "bulk"], "mu_wall": ["free", "tied", "zero"]}
    for name, known in choices.items():
        if (value := getattr(wall, name)) not in known:
            raise InputError(f"{label}.{name} must be one of {known}, not {brief(value)}.")
    return wall


def checked_coupling(given: Robin | str) -> Robin:
    if isinstance(given, str) and folded(given) == "trace":
        return Robin(0.0)
    if not isinstance(given, Robin):
        raise InputError(f'coupling must be "trace" or walls.Robin(K), not {brief(given)}.')
    return given


def keys_of(law: Wall, mobility: object) -> dict[str, Any] | None:
    """The keys that give a trace this law and this mobility, or None for a law of a user's own."""
    if type(law) not in WALLS.values() or not isinstance(law, walls._KeyedWall):
        return None
    moves = {law._moves_by: mobility} if law._moves_by else {"relaxation": math.inf}
    return {"mobility": 0.0, "relaxation": 0.0, "exchange": law._exchange} | moves


def _are_equal(first: Wall, second: Wall) -> bool:
    """A user's law need not define equality, so its attributes are compared too."""
    try:
        return first == second or (type(first) is type(second) and vars(first) == vars(second))
    except ValueError:  # an attribute is an array
        return False


class WallLaws:
    """The laws on the parts of a wall, and the coupling of ψ to φ."""

    def __init__(self, usual: Wall, by_part: Mapping[str, Wall], coupling: Robin) -> None:
        self._usual, self._by_part, self.coupling = usual, by_part, coupling
        self._laws = [usual, *by_part.values()]

    def _law_on(self, part: str | None) -> Wall:
        return self._by_part.get(part or "", self._usual)

    def keys(self, part: str | None, mobility: Expression) -> dict[str, Any]:
        """The keys of ψ on a named part of the wall, or on the rest if `part` is None."""
        law = self._law_on(part)
        identity = [other is law or _are_equal(law, other) for other in self._laws].index(True)
        form = FormLaw(law.dissipation, law.mu_wall, law.beta, law.conserves, identity)
        own = {"mobility": mobility, "relaxation": 0.0, "exchange": {"form": form}}
        return keys_of(law, mobility) or own

    def require_coupling_fits(self) -> None:
        if self.coupling.K and any(law.mu_wall == "zero" for law in self._laws):
            raise InputError(
                "coupling with K > 0 cannot go with a static wall, since psi would have no law of "
                'motion. Set wall = "allen-cahn" with a large wall_mobility, or use K = 0.'
            )

    def idle(self, has_mobility: bool, with_mobility: Collection[str]) -> Iterator[str]:
        """Yield a warning for each setting of the wall that has no effect.

        `has_mobility` says whether the model sets a wall_mobility, and `with_mobility` names the
        parts that set their own.
        """
        users = [self._law_on(p) for p in (None, *self._by_part) if p not in with_mobility]
        if has_mobility and all(law.mu_wall == "zero" for law in users):
            yield "a static wall does not use wall_mobility."
        for part in (part for part in with_mobility if self._law_on(part).mu_wall == "zero"):
            yield f"the wall is static on {part}, so nothing uses its wall_mobility."
        reactions = (law for law in self._laws if isinstance(law, walls.Reaction))
        if any(math.isinf(law.L) and law.beta != 1 for law in reactions):
            yield "a wall with L = inf exchanges nothing, so nothing uses its beta."
        if math.isinf(self.coupling.K) and self.coupling.alpha != 1:
            yield "with K = inf, alpha is not in the energy. It only scales psi's default start."

    def against_wetting(self, parts: Collection[str | None], kappa: float) -> Iterator[str]:
        """Yield the reasons why a droplet will not reach its angle on these parts.

        None stands for the rest of the wall.
        """
        if any(kappa or self._law_on(part).conserves == "each" for part in parts):
            yield (
                "a droplet will not reach the wetting angle: that takes kappa = 0 and a wall that "
                'does not conserve psi, such as "allen-cahn" or "static".'
            )
        if parts and math.isinf(self.coupling.K):
            yield "with K = inf, phi does not feel the wall_potential, so wetting sets no angle."
