"""Linear elasticity with a misfit strain, from the constants that handbooks give."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from .._base.errors import InputError, Mistakes, brief, folded, number, require_mapping
from .._model import kinds
from .._model.fields import Entry, Formula, place_of, with_known_keys
from .._model.given import GivenTerm
from .._model.laws import is_tensor, read_tensor
from .._model.lowered import LoweredModel
from .._model.matrices import are_equal
from .._symbolic.calculus import GRADIENT, derivatives_in
from .._symbolic.expression import Expression, expression

_CUBIC = ["c11", "c12", "c44"]
_ORTHOTROPIC = ["c11", "c22", "c33", "c12", "c13", "c23", "c44", "c55", "c66"]
_ZERO = expression(0.0)
BOUNDARY_KEYS = ["displacement", "traction"]


@dataclass(frozen=True)
class Elasticity(GivenTerm):
    """The energy ∫ ½ (e − misfit) : C : (e − misfit), where e is the strain.

    The displacement is always at equilibrium. Two dimensions mean plane strain. Each constant and
    each entry of the misfit may be a formula of the fields, x, y, z, t and inside(…).

    Args:
        young, poisson: Young's modulus and Poisson's ratio of an isotropic solid.
        stiffness: in their place, Voigt's constants c11, c12 and c44 of a cubic crystal, or all
            nine of an orthotropic one, as in {"c11": 3, "c12": 1, "c44": 2}.
        misfit: the strain at no stress. One formula acts along all three axes. A list gives the
            axes one by one, with 0 for those that it leaves out, and a list of lists is a tensor.
        on: the regions that are solid. The default is the whole bulk.
        boundary: for named parts, a "displacement" or a "traction" with a formula of x, y, z and t
            for each axis, as in {"bottom": {"displacement": ["free", 0]}}. Other sides are free.
    """

    young: Formula | None = None
    poisson: Formula | None = None
    _: KW_ONLY
    stiffness: Mapping[str, Formula] | None = None
    misfit: Entry = 0.0
    on: Sequence[str | int] | None = None
    boundary: Mapping[str, Mapping[str, Sequence[Formula]]] = field(default_factory=dict)
    _table = "elasticity"

    def _isotropic(self, lowered: LoweredModel, label: str) -> dict[str, Expression]:
        found = {}
        with Mistakes() as mistakes:
            for key, given in (("young", self.young), ("poisson", self.poisson)):
                with mistakes.noted(f"{label}.{key}: "):
                    if given is None:
                        raise InputError(
                            "it is missing. Give young and poisson, or else stiffness."
                        )
                    found[key] = _formula(lowered, given)
                    if (value := found[key].bound).is_number:
                        number("it", value.value, above=0 if key == "young" else -1)
                    if key == "poisson" and value.value >= 0.5:
                        raise InputError(f"it must be less than 0.5, not {value.value:g}.")
        young, poisson = found.values()
        shear = young / (2 * (1 + poisson))
        lame = 2 * shear * poisson / (1 - 2 * poisson)
        return {"c11": lame + 2 * shear, "c12": lame, "c44": shear}

    def _constants(self, lowered: LoweredModel, label: str) -> dict[str, Expression]:
        if self.stiffness is None:
            return self._isotropic(lowered, label)
        found = {}
        with Mistakes() as mistakes, mistakes.noted(f"{label}.stiffness: "):
            if (self.young, self.poisson) != (None, None):
                raise InputError("it takes the place of young and poisson. Keep one or the other.")
            table = with_known_keys(self.stiffness, _ORTHOTROPIC, "{ c11 = 3, c12 = 1, c44 = 2 }")
            needed = _CUBIC if table.keys() <= {*_CUBIC} else _ORTHOTROPIC
            if missing := [key for key in needed if key not in table]:
                raise InputError(
                    f"it lacks {', '.join(missing)}. A cubic crystal needs c11, c12 and c44, and "
                    "an orthotropic one all nine."
                )
            for key, given in table.items():
                with mistakes.noted(f"{label}.stiffness.{key}: "):
                    found[key] = _formula(lowered, given)
        return found

    def _misfit(self, lowered: LoweredModel) -> tuple[Expression, ...]:
        if not is_tensor(self.misfit):
            return (_formula(lowered, self.misfit),) * 3 + (_ZERO,) * 3
        rows = read_tensor(self.misfit, lambda own: _formula(lowered, own))  # type: ignore[arg-type]
        for i, j in itertools.combinations(range(len(rows)), 2):
            if not are_equal(rows[i][j].bound, rows[j][i].bound):
                raise InputError(
                    "a strain is symmetric, and this is not. Give both sides the same."
                )
        own = (rows[i][j] * (1 + (i != j)) if j < len(rows) else _ZERO for i, j in kinds.VOIGT)
        return tuple(own)

    def _conditions(self, lowered: LoweredModel) -> tuple[kinds.Load, ...]:
        require_mapping("boundary", self.boundary, '{"bottom": {"displacement": [0, 0]}}')
        found = []
        with Mistakes() as mistakes:
            for part, table in self.boundary.items():
                with mistakes.noted(f"boundary.{str(part)[:50]}: "):
                    for key, given in with_known_keys(
                        table, BOUNDARY_KEYS, "{ traction = [0, 1] }"
                    ).items():
                        label = f"boundary.{str(part)[:50]}.{key}"
                        with mistakes.noted(f"{label}: "):
                            vector = _vector(lowered, given)
                            found.append(
                                kinds.Load(label, str(part), key == "displacement", vector)
                            )
        return tuple(found)

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        place = kinds.Place("bulk")
        with Mistakes() as mistakes:
            with mistakes.noted():
                constants = self._constants(lowered, label)
            with mistakes.noted(f"{label}.misfit: "):
                misfit = self._misfit(lowered)
            with mistakes.noted():
                loads = self._conditions(lowered)
            with mistakes.noted(f"{label}.on: "):
                if self.on:
                    place = place_of(
                        [self.on] if isinstance(self.on, str) else self.on, lowered.places
                    )
                    if lowered.places and place.on != "bulk":
                        raise InputError(
                            "a solid fills regions, and this is a part. Name a region."
                        )
            for name in (name for name in kinds.ELASTIC_ARRAYS if name in lowered):
                mistakes.add(f"field.{name}: {label} has its own use for that name. Rename it.")
        is_cubic = self.stiffness is not None and len(constants) == len(_CUBIC)
        place = kinds.Place("bulk", place.parts)
        return [kinds.ElasticEnergy(label, place, _voigt(constants), misfit, loads, is_cubic)]


def _formula(lowered: LoweredModel, given: object) -> Expression:
    if derivatives_in(formula := lowered.formula(given, "bulk"), GRADIENT):
        raise InputError("it may use the fields, but not their gradients. Remove those.")
    return formula


def _vector(lowered: LoweredModel, given: object) -> tuple[Expression | None, ...]:
    if not is_tensor(given) or not 1 <= len(entries := [*given]) <= 3:  # type: ignore[misc]
        raise InputError(f"it must be a list with an entry for each axis, not {brief(given)}.")
    reason = "a condition on the boundary may use only x, y, z and t. Write it out."
    return tuple(
        None if folded(str(own)) == "free" else lowered.known_formula(own, "xyzt", reason)
        for own in entries
    )


def _voigt(constants: Mapping[str, Expression]) -> kinds.Tensor:
    """The 6 × 6 matrix. A cubic crystal has the same constants along each axis."""

    def entry(i: int, j: int) -> Expression:
        alike = "c12" if i != j else "c11" if i < 3 else "c44"
        is_coupled = i == j or max(i, j) < 3
        return (
            constants.get(f"c{min(i, j) + 1}{max(i, j) + 1}", constants[alike])
            if is_coupled
            else _ZERO
        )

    return tuple(tuple(entry(i, j) for j in range(6)) for i in range(6))
