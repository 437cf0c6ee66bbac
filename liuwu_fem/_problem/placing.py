"""Where each term acts on a domain that has regions, or fields that live on only some of it.

The cells or the facets of a term fall into a few classes. Within one, each inside(…) is a number
and each field is there or not. The term is stated once for each class, so no later code knows of
either.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._base.errors import InputError, Mistakes
from .._base.parallel import anywhere
from .._fem.discretisation import Discretisation
from .._fem.layout import WALL
from .._fem.subdomains import THE_WALL
from .._model import kinds
from .._model.kinds import Limit, Place
from .._model.lowered import FieldSpec, LoweredModel
from .._symbolic.calculus import GRADIENT, derivatives_in, split_name, split_terms
from .._symbolic.expression import Expression, variable
from .._symbolic.regions import regions_in, with_regions
from .space import selection, side_of


class Piece(NamedTuple):
    """A class of cells or facets.

    Attributes:
        inside: the value of each inside(…), by its region.
        absent: the fields that do not live there.
    """

    place: Place
    inside: dict[str, float]
    absent: set[str]

    def of(self, formula: Expression) -> Expression:
        return with_regions(formula, self.inside)


def _home(field: FieldSpec) -> tuple[bool, tuple[str, ...]]:
    return field.on == "bulk", field.parts or (THE_WALL,)


def _where(field: FieldSpec) -> str:
    return f"{field.name} lives only on {' and '.join(field.parts) or 'the wall'}"


class Placing:
    """Divides the places of a model's formulas into pieces."""

    def __init__(self, grid: Discretisation, lowered: LoweredModel) -> None:
        self._grid, self._lowered, self._subdomains = grid, lowered, grid.subdomains

    def _field(self, name: str) -> FieldSpec | None:
        """The field behind a variable, if that is not everywhere or not the same everywhere."""
        own = split_name(name)[1]
        field = self._lowered[self._lowered[own].whole] if own in self._lowered else None
        return field if field and field.on != "global" else None

    def fields(self, names: Sequence[str] | set[str]) -> list[FieldSpec]:
        return [*dict.fromkeys(filter(None, map(self._field, sorted(names))))]

    def _missing(self, formula: Expression, piece: Piece) -> list[str]:
        return [n for n in formula.variables if (f := self._field(n)) and f.name in piece.absent]

    def _require_one_side(self, members: np.ndarray, formulas: Sequence[Expression]) -> None:
        """Refuse what has a value on each side of an inner facet."""
        comm, subdomains = self._grid.comm, self._subdomains
        for region in regions_in(formulas):
            if anywhere(comm, np.diff(subdomains.sides_in(members, [region]), axis=0).any()):
                raise InputError(
                    f"inside({region}) is 1 on one side of this part and 0 on the other. Give each "
                    "side a field of its own, and use that, or leave inside out here."
                )
        gradients = [name for own in formulas for name in derivatives_in(own, GRADIENT)]
        for field in (field for field in self.fields(gradients) if field.on == "bulk"):
            is_both = subdomains.is_inner(members)
            if field.parts:
                is_both &= subdomains.sides_in(members, field.parts).all(axis=0)
            if anywhere(comm, is_both.any()):
                raise InputError(
                    f"{field.name} lives on both sides of this inner part, and its gradient may "
                    'differ between them. Give each side a field of its own, with on = ["REGION"].'
                )

    def pieces(
        self, place: Place, formulas: Sequence[Expression], owners: Sequence[FieldSpec] = ()
    ) -> list[Piece]:
        """The classes of a place in which the `owners` live. The wall takes in their membranes."""
        kind, regions = side_of(place.on), regions_in(formulas)
        used = self.fields({name for formula in formulas for name in formula.variables})
        fields = [f for f in {*owners, *used} if f.parts or f.on == "wall"]
        homes = sorted({_home(field) for field in fields})
        if kind == WALL and not place.parts:
            surfaces = [f for f in owners if f.on == "wall"] or [f for f in used if f.on == "wall"]
            names = {name for field in surfaces for name in _home(field)[1]}
            if names - {THE_WALL}:
                place = replace(
                    place, parts=tuple(sorted(names | {THE_WALL} if not owners else names))
                )
                homes = sorted({*homes, (False, (THE_WALL,))}) if not owners else homes
        tests = [*homes, *((True, (region,)) for region in regions)]
        if not (tests or kind == WALL):
            return [Piece(place, {}, set())]
        members = self._subdomains.chosen(kind, selection(place))
        table = [self._subdomains.holds(kind, members, *test) for test in tests]
        rows = np.unique(np.reshape(table, (len(tests), len(members))), axis=1).T.tolist()
        rows = sorted({tuple(row) for own in self._grid.comm.allgather(rows) for row in own})
        varies = [len({*column}) > 1 for column in zip(*rows, strict=True)]
        found = []
        for row in rows[::-1]:
            limits = (Limit(*t, value) for t, value, v in zip(tests, row, varies, strict=True) if v)
            piece = Piece(
                replace(place, limits=(*place.limits, *dict.fromkeys(limits))),
                dict(zip(regions, map(float, row[len(homes) :]), strict=True)),
                {f.name for f in fields if not row[homes.index(_home(f))]},
            )
            if not piece.absent & {owner.name for owner in owners}:
                found.append(piece)
                if kind == WALL:
                    own = self._subdomains.chosen(kind, selection(piece.place))
                    self._require_one_side(own, formulas)
        return found

    def _nowhere(self, names: Sequence[str] | set[str], place: Place) -> InputError:
        fields = [field for field in self.fields(names) if field.parts or field.on == "wall"]
        cure = "Fields on two sides of an inner part meet in a reaction on that part."
        if place.parts:
            cure = "Name a place at which they are, or add it to domain.walls or to a field's on."
        where = " and ".join(name for name in place.parts if name != THE_WALL) or f"the {place.on}"
        return InputError(
            f"it acts nowhere on {where}: {', and '.join(map(_where, fields))}. {cure}"
        )

    def summed(self, place: Place, formula: Expression) -> list[tuple[Place, Expression]]:
        """A sum, of which each term counts wherever all of its fields live."""
        found, lost = [], formula
        for piece in (pieces := self.pieces(place, [formula])):
            own = split_terms(own := piece.of(formula), self._missing(own, piece))[1]
            lost = split_terms(lost, self._missing(piece.of(lost), piece))[0]
            if not place.parts and Limit(False, (THE_WALL,), False) in piece.place.limits:
                names = [n for n in own.variables if (f := self._field(n)) and f.on == "wall"]
                own = split_terms(own, names)[0]  # beyond the wall, only a membrane's terms count
            found.append((piece.place, own))
        if pieces and lost.value != 0:
            raise self._nowhere(lost.variables, place)
        return found or [(place, with_regions(formula, dict.fromkeys(regions_in([formula]), 0.0)))]

    def whole(self, place: Place, formula: Expression) -> list[tuple[Place, Expression]]:
        """A formula, which counts wherever all of its fields live."""
        pieces = self.pieces(place, [formula])
        found = [(p.place, own) for p in pieces if not self._missing(own := p.of(formula), p)]
        if not found:
            raise self._nowhere(formula.variables, place)
        return found

    def of_rate(self, term: kinds.LocalRate | kinds.Inertia) -> Iterator[kinds.Term]:
        """A rate acts where all that it changes is. Its own fields must be there too, or none."""
        names = [*term.changes, *([term.field] if isinstance(term, kinds.Inertia) else [])]
        owners, is_anywhere = self.fields(names), False
        if (integral := self._lowered[names[0]].integral) and integral.is_mean:
            places = [place for place, _ in self.whole(term.place, integral.integrand)]
        elif integral and isinstance(term, kinds.LocalRate):
            for place, rate in self.summed(term.place, term.symbolic):
                yield replace(term, place=place, symbolic=rate)
            return
        else:
            places = [term.place]
        for piece in (p for own in places for p in self.pieces(own, [term.symbolic], owners)):
            missing = self._missing(rate := piece.of(term.symbolic), piece)
            if missing and split_terms(rate, missing)[1].value != 0:
                field = self.fields(missing)[0]
                raise InputError(
                    f"{_where(field)}, and it is unclear what this does elsewhere. Give it "
                    f'on = ["{(field.parts or ["PART"])[0]}"], and the rest a reaction of its own.'
                )
            if not missing:
                is_anywhere = True
                yield replace(term, place=piece.place, symbolic=rate)
        if not is_anywhere and self.pieces(term.place, []):
            raise self._nowhere({*names, *term.symbolic.variables}, term.place)

    def of_coefficients(self, term: kinds.Located) -> Iterator[kinds.Term]:
        """A field's own term acts wherever that field lives, and all that it uses must be there."""
        owners, columns = self.fields(term.rows), [*map(variable, term.columns)]
        for piece in self.pieces(term.place, [*term.formulas, *columns], owners):
            own = replace(term.mapped(piece.of), place=piece.place)
            for formula in (*own.formulas, *columns):
                for field in self.fields(self._missing(formula, piece)):
                    where = f"{owners[0].name} lives" if owners else "it acts"
                    raise InputError(
                        f"it needs {field.name} wherever {where}, but "
                        f"{_where(field)}. Let it live there too, or in a formula write "
                        f"where(inside(REGION), …, …)."
                    )
            if isinstance(own, kinds.Transport):
                _require_sound(own)
            yield own

    def of_energy(self, term: kinds.LocalEnergy | kinds.CellEnergy) -> Iterator[kinds.Term]:
        for place, density in self.summed(term.place, term.symbolic):
            if density.value != 0 or term.symbolic.value == 0:
                yield replace(term, place=place, symbolic=density)

    def of_term(self, term: kinds.Located) -> list[kinds.Term]:
        of: Callable[..., Iterator[kinds.Term]] = self.of_coefficients
        if isinstance(term, kinds.ElasticEnergy):  # whose pieces share one displacement
            return [replace(term, pieces=cast(tuple[kinds.ElasticEnergy, ...], (*of(term),)))]
        if isinstance(term, kinds.LocalRate | kinds.Inertia):
            of = self.of_rate
        elif isinstance(term, kinds.LocalEnergy | kinds.CellEnergy) and not term.rows:
            of = self.of_energy
        for name in term.place.parts if term.place.parts[1:] else ():  # each must get something
            list(of(replace(term, place=replace(term.place, parts=(name,)))))
        return [*of(term)]

    def require_traces_fit(self) -> None:
        for field in (v for v in self._lowered.variables if v.bulk):
            bulk, side = self._lowered[field.family], self._grid.side(WALL, selection(field.place))
            if any(p.absent for p in self.pieces(field.place, [variable(bulk.name)], [field])):
                raise InputError(
                    f"{field.name} is the trace of {bulk.name}, but {_where(bulk)}, which not all "
                    f"of {' and '.join(field.parts) or 'the wall'} touches. List only parts that "
                    f"do in {f'field.{field.name}.on' if field.parts else 'domain.walls'}."
                )
            if side != WALL and (field.compliance or field.tie == "free"):
                raise InputError(
                    f"{field.name} has a wall's law of its own, so it must live on the whole wall. "
                    'Give it on = "wall", and list its parts in domain.walls.'
                )


def _require_sound(term: kinds.Transport) -> None:
    if term.form and term.place.limits:
        raise InputError("a law in UFL cannot go with inside. Give each part its own mobility.")
    for own in term.coefficients.values():
        if own.floor is not None and own.formula.value < 0:
            raise InputError(f"{own.label} is below 0 in a region, which is ill-posed. Correct it.")


def _refusals(grid: Discretisation, lowered: LoweredModel) -> Iterator[str]:
    """Yield a message for each term that cannot go with what is on a region or an inner part."""
    names = [f"field.{v.name}.on" for v in lowered.variables if v.parts]
    has_inner, has_inner_wall = (
        anywhere(grid.comm, len(grid.subdomains.inner)),
        grid.is_inner([THE_WALL]),
    )
    for term in lowered.terms:
        is_general = isinstance(term, kinds.GeneralEnergy | kinds.GeneralResidual) or (
            isinstance(term, kinds.Dissipation) and term.is_general
        )
        is_velocity = isinstance(term, kinds.GivenVelocity | kinds.ComputedVelocity)
        if (is_general or is_velocity) and names:
            yield (
                f"{term.label} cannot go with {', '.join(names)}: it needs each field on the whole "
                "bulk or wall. Remove one."
            )
        if is_velocity and has_inner_wall:
            yield f"{term.label} cannot go with an inner part in domain.walls. Remove one."
        if isinstance(term, kinds.GivenVelocity | kinds.ComputedVelocity):
            parts = term.inflow if isinstance(term, kinds.GivenVelocity) else term.boundary
            for part in (p for p in parts if has_inner and grid.is_inner([p])):
                yield f"{term.label} can have no condition on the inner part {part}. Remove it."


def require_whole_fields(grid: Discretisation, lowered: LoweredModel) -> None:
    if messages := [*_refusals(grid, lowered)]:
        raise InputError(*messages)


def placed(grid: Discretisation, lowered: LoweredModel) -> LoweredModel:
    """The model with each term stated for each of its pieces."""
    located = [t for t in lowered.terms if isinstance(t, kinds.Located) and t.place.on != "global"]
    has_parts = any(v.parts for v in lowered.variables) or any(
        t.place.on == "bulk" and t.place.parts for t in located
    )
    has_inner = anywhere(grid.comm, len(grid.subdomains.inner))
    if not (has_parts or has_inner or regions_in(f for t in located for f in t.formulas)):
        return lowered
    placing, terms = Placing(grid, lowered), list[kinds.Term]()
    placing.require_traces_fit()
    with Mistakes() as mistakes:
        for term in kinds.merged(lowered.terms, with_obstacles=False):
            with mistakes.noted(f"{term.label}: "):
                is_located = isinstance(term, kinds.Located) and term.place.on != "global"
                terms += placing.of_term(term) if is_located else [term]  # type: ignore[arg-type]
    return replace(lowered, terms=tuple(terms))
