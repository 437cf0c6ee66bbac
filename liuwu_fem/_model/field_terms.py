"""From the coefficients of the fields to the terms that they stand for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from .._base.errors import Mistakes
from .._symbolic.expression import Expression, expression, quantity, symbolic
from . import kinds, matrices, traces
from .fields import Field, is_placed
from .kinds import Coefficient, Flux, Pair, Place, Side
from .lowered import FieldSpec, LoweredModel
from .traces import Exchange, FieldLaws, FormLaw, Law

_SIDES: tuple[Side, Side] = ("bulk", "wall")
_MOTION = ("mobility", "relaxation", "exchange")


def _by_place(laws: FieldLaws, on: Side, *keys: str) -> Iterator[tuple[Place, Law]]:
    """The law of each part that gives one of these keys, after that of the rest of the side."""
    parts = laws.places(*keys)
    yield Place(on, without=tuple(parts)), laws.usual
    for part in parts:
        yield Place(on, (part,)), laws.parts[part]


class FieldTerms:
    """Reads the coefficients of all the fields, and notes their mistakes.

    Attributes:
        lowered: the model, with the couplings, the ties and the sectors of its fields.
        gradient_pairs: the pairs of fields whose gradients meet in the energy.
        driven, diffusing: the fields that their potential moves, and those that diffuse.
    """

    def __init__(
        self, fields: Sequence[Field], lowered: LoweredModel, has_form: bool, mistakes: Mistakes
    ) -> None:
        """`has_form` says that a user's dissipation may move any field."""
        self.lowered, self._mistakes = lowered, mistakes
        self._unplaced = {field.name for field in fields if not is_placed(field)}
        for field in fields:
            self._put(traces.coupled(field, self.lowered, mistakes))
        found = Mistakes()
        self._laws = {f.name: FieldLaws(f, self.lowered, self._unplaced, found) for f in fields}
        self._is_readable = not found.found
        mistakes.found += found.found
        self.gradient_pairs, self.driven, self.diffusing = set[Pair](), set[str](), set[str]()
        for laws in self._laws.values():
            self._note_roles(laws)
        for spec in (v for v in self.lowered.variables if v.bulk and self._is_readable):
            bulk = self._laws[spec.family].usual
            is_driven = spec.family in self.driven or (has_form and not bulk.diffusion)
            with mistakes.noted(f"field.{spec.name}: "):
                self._put(traces.tied(spec, self._laws[spec.name], bulk, is_driven))
                self.driven |= {spec.name, spec.family} if is_driven else set()
        order = self.lowered.names.index  # a wall field comes after its bulk field
        variables = sorted(
            self.lowered.variables,
            key=lambda v: (max(order(v.name), order(v.family)), bool(v.bulk)),
        )
        self.lowered = replace(self.lowered, variables=tuple(variables), frozen=self._frozen())

    def _put(self, spec: FieldSpec) -> None:
        variables = (spec if v.name == spec.name else v for v in self.lowered.variables)
        self.lowered = replace(self.lowered, variables=tuple(variables))

    def _note_roles(self, laws: FieldLaws) -> None:
        for law in (laws.usual, *laws.parts.values()):
            if law.gradient:
                self.gradient_pairs.add((laws.name, laws.name))
            if law.mobility or law.relaxation or laws.rows["mobility"]:
                self.driven.add(laws.name)
            if law.diffusion:
                self.diffusing.add(laws.name)
        self.gradient_pairs |= {(laws.name, other) for other in laws.rows["gradient"]}

    def _frozen(self) -> dict[str, str]:
        """Where parameters have set the ties, which have no derivative by them."""
        frozen = dict(self.lowered.frozen)
        for name, laws in self._laws.items():
            spec, label = self.lowered[name], f"field.{name}"
            fixed = {f"{label}.coupling": [spec.alpha, *[spec.compliance] * (not spec.compliance)]}
            for exchange in (law.exchange for law in (laws.usual, *laws.parts.values())):
                if isinstance(exchange, Exchange):
                    numbers = [exchange.beta] if exchange.L else [*exchange]
                    fixed.setdefault(f"{label}.exchange", []).extend(numbers)
            frozen |= {s: key for key in fixed for n in fixed[key] for s in symbolic(n).symbols}
            frozen |= laws.frozen
        return frozen

    def terms(self, others: Sequence[kinds.Term]) -> list[kinds.Term]:
        """The terms of the fields, in a model that has these other terms too.

        Noise draws its numbers by the order of the dissipations, so that order must not change.
        """
        self._others, variables = others, self.lowered.variables
        found: list[kinds.Term] = [t for on in _SIDES for t in self._gradient_energies(on)]
        paired = [v for v in variables if v.bulk]
        for field in paired:
            found += traces.coupling_energy(
                field, self.lowered.label(f"field.{field.name}.coupling")
            )
        shared = {  # those whose mobility is in one matrix with others'
            v.name
            for v in variables
            if self._laws[v.name].rows["mobility"]
            or not (v.bulk or self._laws[v.name].parts or any(w.bulk == v.name for w in paired))
        }
        for field in paired:
            if field.family not in shared:
                found += self._mobility_matrix("bulk", [field.family])
            found += self._own_dissipations(field, field.name not in shared)
        for on in _SIDES:
            names = [v.name for v in variables if v.on == on and v.name in shared]
            found += self._mobility_matrix(on, names)
        for field in variables:
            if not field.bulk:
                found += self._own_dissipations(
                    field, field.on == "wall" and field.name not in shared
                )
            found += self._diffusions(field)
        return found

    def _matrix(self, key: str, diagonal: Mapping[str, Expression]) -> dict[Pair, Expression]:
        """The entries of a symmetric matrix that are not 0. There are none if it has a mistake."""
        entries = {(name, name): own for name, own in diagonal.items() if own.value != 0}
        entries |= {(i, j): own for i in diagonal for j, own in self._laws[i].rows[key].items()}
        values = {pair: formula.bound for pair, formula in entries.items()}
        with self._mistakes.noted():
            if self._is_readable and not self._unplaced:  # else some entries may be missing
                matrices.check_symmetric(key, values)
                if all(formula.is_number for formula in values.values()):
                    matrices.check_not_negative(key, {pair: f.value for pair, f in values.items()})
                return entries
        return {}

    def _gradient_energies(self, on: Side) -> Iterator[kinds.QuadraticEnergy]:
        here = [laws for name, laws in self._laws.items() if self.lowered[name].on == on]
        uniform = [laws for laws in here if not laws.places("gradient")]
        entries = self._matrix(
            "gradient", {f.name: symbolic(f.usual.gradient or 0) for f in uniform}
        )
        # A coupled wall field always has its place in the form, so that its matrix has both parts.
        zeros = {(f.name, f.name): 0.0 for f in uniform if self.lowered[f.name].bulk}
        if values := zeros | {pair: quantity(formula) for pair, formula in entries.items()}:
            yield kinds.QuadraticEnergy("gradient", Place(on), values)
        for laws in (laws for laws in here if laws not in uniform):
            for place, law in _by_place(laws, on, "gradient"):
                own = {(laws.name, laws.name): law.gradient or 0.0}
                yield kinds.QuadraticEnergy(f"field.{laws.name}.gradient", place, own)

    def _floored(self, name: str, rate: Coefficient) -> Coefficient:
        family = self.lowered[name].family
        wall = next((v for v in self.lowered.variables if v.bulk == family), None)
        return traces.with_wall_floor(rate, wall, self._others) if wall else rate

    def _mobility_matrix(self, on: Side, names: Sequence[str]) -> Iterator[kinds.Dissipation]:
        """Yield the term for ∂t u_i = Σ ∇·(m_ij ∇μ_j), if any of these fields has a mobility."""
        own = {name: self._laws[name].usual.mobility for name in names}
        diagonal = {name: m.symbolic if m else expression(0.0) for name, m in own.items()}
        entries = self._matrix("mobility", diagonal)
        moving = sorted({name for name, _ in entries})
        if any(v.sectors or v.tie == "zero" for v in map(self.lowered.__getitem__, moving)):
            self._mistakes.add(
                "a mobility with cross terms needs a wall field that moves by one law on the whole "
                "wall. Remove the cross terms, or the other laws."
            )
        keys = {
            pair: f"#{min(pair)} {max(pair)}"
            for pair in (*zip(moving, moving, strict=True), *entries)
        }
        coefficients, fluxes = {}, []
        for (i, j), key in keys.items():
            label = self.lowered.label(f"field.{i}.mobility")
            if i == j:
                coefficients[key] = self._floored(i, own[i] or Coefficient(label, diagonal[i]))
            else:
                coefficients[key] = Coefficient(label, entries[i, j], None)
            fluxes.append(Flux(i, self.lowered[j].potential, key))
        if entries:
            yield kinds.Dissipation("mobility", Place(on), coefficients, (*fluxes,), matrix=keys)

    def _own_dissipations(self, field: FieldSpec, with_mobility: bool) -> Iterator[kinds.Term]:
        """Yield a field's relaxation, exchange and perhaps mobility, as one term for each place."""
        for place, law in _by_place(self._laws[field.name], field.on, *_MOTION):
            sectors = (s for s in field.sectors if s.extent and {*place.parts} & {*s.extent.parts})
            own, bulk = next(sectors, field.balances[0]), self.lowered[field.family]
            label = ".parts.".join([f"field.{field.name}", *place.parts])
            rates = {"#mobility": law.mobility if with_mobility else None, "#rate": law.relaxation}
            rates = {} if law.is_static else rates
            coefficients = {k: self._floored(field.name, m) for k, m in rates.items() if m}
            if isinstance(law.exchange, FormLaw):
                arguments = own, bulk, law.exchange, coefficients["#mobility"]
                yield traces.form_dissipation(self.lowered.label(label), place, *arguments)
            elif coefficients or field.bulk or not place.is_whole:
                fluxes = (Flux(own.name, own.potential, k, k == "#mobility") for k in coefficients)
                exchange = None if law.is_static else law.exchange
                jump = exchange and traces.exchange_jump(own, bulk, exchange)
                label = self.lowered.label(label if field.on == "wall" else f"{label}.relaxation")
                yield kinds.Dissipation(label, place, coefficients, (*fluxes,), jump)

    def _diffusions(self, field: FieldSpec) -> Iterator[kinds.Diffusion]:
        for place, law in _by_place(self._laws[field.name], field.on, "diffusion"):
            if law.diffusion and field.tie != "zero":
                flux = Flux(field.name, field.name, "#diffusivity")
                yield kinds.Diffusion(
                    law.diffusion.label, place, {flux.key: law.diffusion}, (flux,)
                )
