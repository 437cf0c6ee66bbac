"""From the coefficients of the fields to the terms that they stand for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from .._base.errors import Mistakes
from .._symbolic.calculus import (
    quotient,
)
from .._symbolic.expression import expression, variable
from . import anisotropy, kinds, matrices, traces
from .fields import Field, is_placed
from .kinds import Axes, Coefficient, Flux, Pair, Place, Side
from .laws import FieldLaws, FormLaw, Law
from .lowered import FieldSpec, LoweredModel

_MOTION = ("mobility", "relaxation", "exchange")


def _by_place(laws: FieldLaws, on: Side, *keys: str) -> Iterator[tuple[Place, Law]]:
    """The law of each part that gives one of these keys, after that of the rest of the side."""
    parts = laws.places(*keys)
    yield Place(on, without=tuple(parts)), laws.usual
    for part in parts:
        yield Place(on, (part,)), laws.parts[part]


def _slots(entries: Mapping[Pair, Coefficient]) -> dict[Pair, tuple[Pair, Axes]]:
    """The entry and the component at each place of a matrix over the fields.

    If any entry is a tensor, the matrix has a row for each field and axis.
    """
    if not (size := max((len(own.tensor) for own in entries.values()), default=0)):
        return {pair: (pair, ()) for pair in entries}
    found = {}
    for (i, j), entry in entries.items():
        for axes in entry.components:
            for a, b in [axes] if axes else zip(range(size), range(size), strict=True):
                found[f"{i} along {'xyz'[a]}", f"{j} along {'xyz'[b]}"] = (i, j), axes
    return found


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
        self._unplaced = {field.name for field in fields if not is_placed(field, lowered.places)}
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
            diffuses = spec.family in self.diffusing
            is_driven = spec.family in self.driven or (has_form and not diffuses)
            with mistakes.noted(f"field.{spec.name}: "):
                self._put(traces.tied(spec, self._laws[spec.name], diffuses, is_driven))
                self.driven |= {spec.name, spec.family} if is_driven else set()
        order = self.lowered.names.index  # a wall field comes after its bulk field
        variables = sorted(
            self.lowered.variables,
            key=lambda v: (max(order(v.name), order(v.family)), bool(v.bulk)),
        )
        sizes = {label: n for laws in self._laws.values() for label, n in laws.sizes.items()}
        self.lowered = replace(self.lowered, variables=tuple(variables), tensor_sizes=sizes)

    def _put(self, spec: FieldSpec) -> None:
        variables = (spec if v.name == spec.name else v for v in self.lowered.variables)
        self.lowered = replace(self.lowered, variables=tuple(variables))

    def _note_roles(self, laws: FieldLaws) -> None:
        for law in (laws.usual, *laws.parts.values()):
            if law.gradient:
                self.gradient_pairs.add((laws.name, laws.name))
            if law.mobility or law.relaxation or laws.rows["mobility"]:
                self.driven.add(laws.name)
            if law.diffusion or laws.rows["diffusion"]:
                self.diffusing.add(laws.name)
        self.gradient_pairs |= {(laws.name, other) for other in laws.rows["gradient"]}

    def terms(self, others: Sequence[kinds.Term]) -> list[kinds.Term]:
        """The terms of the fields, in a model that has these other terms too.

        Noise draws its numbers by the order of the dissipations, so that order must not change.
        """
        self._others, variables = others, self.lowered.variables
        named = (v.place for v in variables if v.parts)
        places = [Place("bulk"), Place("wall"), *dict.fromkeys(named)]
        found: list[kinds.Term] = [t for own in places for t in self._gradient_energies(own)]
        paired = [v for v in variables if v.bulk]
        for field in paired:
            found += traces.coupling_energy(
                field, self.lowered.label(f"field.{field.name}.coupling")
            )
        shared = {  # those whose mobility is in one matrix with others'
            v.name
            for v in variables
            if not self._laws[v.name].is_simple("mobility")
            or not (v.bulk or self._laws[v.name].parts or any(w.bulk == v.name for w in paired))
        }
        for field in paired:
            if field.family not in shared:
                found += self._mobility_matrix("bulk", [field.family])
            found += self._own_dissipations(field, field.name not in shared)
        for place in places:
            names = [v.name for v in variables if v.place == place and v.name in shared]
            found += self._mobility_matrix(place.on, names)
        for field in variables:
            if field.on == "global":
                found += self._global_relaxation(field)
            elif not field.bulk:
                found += self._own_dissipations(
                    field, field.on == "wall" and field.name not in shared
                )
            found += self._diffusions(field)
        return found

    def _matrix(self, key: str, names: Sequence[str]) -> dict[Pair, Coefficient]:
        """The entries of a symmetric matrix that are not 0. There are none if it has a mistake."""
        rows = {name: self._laws[name].entries(key) for name in names}
        entries = {(i, i): row[i] for i, row in rows.items() if i in row}
        entries |= {(i, j): own for i, row in rows.items() for j, own in row.items()}
        slots = _slots(entries)
        values = {s: entries[pair].components[axes].formula for s, (pair, axes) in slots.items()}
        with self._mistakes.noted():
            if self._is_readable and not self._unplaced:  # else some entries may be missing
                matrices.check_symmetric(key, values)
                if all(formula.is_number for formula in values.values()):
                    moving = {
                        slot: values[slot].value
                        for slot, (pair, _) in slots.items()
                        if key == "mobility" or all(self.lowered[n].has_rate for n in pair)
                    }
                    matrices.check_not_negative(key, moving)
                return entries
        return {}

    def _gradient_energies(self, home: Place) -> Iterator[kinds.Term]:
        """Those of the fields that live in one place."""
        on = home.on
        here = [laws for name, laws in self._laws.items() if self.lowered[name].place == home]
        uniform = [laws for laws in here if not (laws.places("gradient") or laws.anisotropy)]
        # A coupled wall field always has its place in the form, so that its matrix has both parts.
        values: dict[tuple[str, str, Axes], float] = {
            (f.name, f.name, ()): 0.0 for f in uniform if self.lowered[f.name].bulk
        }
        for (i, j), entry in self._matrix("gradient", [f.name for f in uniform]).items():
            values |= {(i, j, axes): c.formula.value for axes, c in entry.components.items()}
        if values:
            yield kinds.QuadraticEnergy("gradient", Place(on), values)
        for laws in (laws for laws in here if laws not in uniform):
            field, label = self.lowered[laws.name], f"field.{laws.name}"
            if laws.anisotropy and (k := laws.usual.gradient):
                label = self.lowered.label(f"{label}.anisotropy")
                yield anisotropy.gradient_energy(label, field, k.symbolic, laws.anisotropy)
                continue
            for place, law in _by_place(laws, on, "gradient"):
                value = law.gradient.formula.value if law.gradient else 0.0
                yield kinds.QuadraticEnergy(
                    f"{label}.gradient", place, {(laws.name, laws.name, ()): value}
                )

    def _floored(self, name: str, rate: Coefficient) -> Coefficient:
        family = self.lowered[name].family
        wall = next((v for v in self.lowered.variables if v.bulk == family), None)
        return traces.with_wall_floor(rate, wall, self._others) if wall else rate

    def _mobility_matrix(self, on: Side, names: Sequence[str]) -> Iterator[kinds.Dissipation]:
        """Yield the term for ∂t u_i = Σ ∇·(m_ij ∇μ_j), if any of these fields has a mobility."""
        entries = self._matrix("mobility", names)
        moving = sorted({name for name, _ in entries})
        if any(v.sectors or v.tie == "zero" for v in map(self.lowered.__getitem__, moving)):
            self._mistakes.add(
                "a mobility with cross terms or a tensor needs a wall field that moves by one law "
                "on the whole wall. Remove that, or the other laws."
            )
        slots = _slots(entries)
        keys, coefficients, fluxes = dict[Pair, str](), dict[str, Coefficient](), list[Flux]()
        for slot in dict.fromkeys([*((row, row) for row in sorted({r for r, _ in slots})), *slots]):
            if slot not in slots:  # a 0 on the diagonal
                keys[slot] = f"#{slot[0]}"
                coefficients[keys[slot]] = Coefficient("mobility", expression(0.0))
                continue
            (i, j), axes = slots[slot]
            keys[slot] = key = "#" + " ".join(sorted(slot if axes else (i, j)))
            own = entries[i, j].components[axes]
            coefficients[key] = own if own.floor is None else self._floored(i, own)
            fluxes.append(Flux(i, self.lowered[j].potential, key, axes=axes))
        if entries:
            each = (*dict.fromkeys(fluxes),)
            yield kinds.Dissipation("mobility", Place(on), coefficients, each, matrix=keys)

    def _global_relaxation(self, field: FieldSpec) -> Iterator[kinds.LocalRate]:
        if own := self._laws[field.name].usual.relaxation:
            rate, is_constant = own.symbolic * variable(field.potential), own.formula.is_number
            yield kinds.LocalRate(
                own.label, Place("global"), rate, {field.name: -1.0}, dissipates=is_constant
            )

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

    def _diffusions(self, field: FieldSpec) -> Iterator[kinds.Term]:
        laws = self._laws[field.name]
        label = self.lowered.label(f"field.{field.name}.diffusion")
        for place, law in _by_place(laws, field.on, "diffusion") if field.tie != "zero" else ():
            own = {field.name: law.diffusion} if law.diffusion else {}
            label = law.diffusion.label if law.diffusion else label
            for term in _diffusion_terms(
                self.lowered, label, place, field, own | laws.rows["diffusion"]
            ):
                if field.sectors and isinstance(term, kinds.NonlinearDiffusion):
                    self._mistakes.add(
                        f"{label} has cross terms, a tensor or gradients that vary, which needs "
                        "one law on the whole wall. Remove that, or the other laws."
                    )
                yield term


def _diffusion_terms(
    lowered: LoweredModel,
    label: str,
    place: Place,
    field: FieldSpec,
    entries: Mapping[str, Coefficient],
) -> Iterator[kinds.Term]:
    """Sort the entries of a field's row into a drift, other nonlinear fluxes, and matrices."""

    def is_changing(entry: Coefficient) -> bool:
        return any(own.formula.variables - set("xyz") for own in entry.components.values())

    name, rest = field.name, dict(entries)
    if name in rest and rest[name].is_nodal:
        factors = {k: quotient(m.symbolic, name) for k, m in rest.items() if m.is_nodal}
        if drifts := {key: factor for key, factor in factors.items() if factor and key != name}:
            taken = {key: rest.pop(key) for key in (name, *drifts)}
            yield kinds.NonlinearDiffusion(label, place, name, taken, drifts)
    changing = [k for k, m in rest.items() if is_changing(m) and not (k == name and m.is_nodal)]
    if changing:
        yield kinds.NonlinearDiffusion(label, place, name, {key: rest.pop(key) for key in changing})
    for column, entry in rest.items():
        keyed = {f"#diffusivity{axes or ''}": axes for axes in entry.components}
        coefficients = dict(zip(keyed, entry.components.values(), strict=True))
        fluxes = tuple(Flux(name, column, key, axes=axes) for key, axes in keyed.items())
        on_potential = column != lowered[column].name
        yield kinds.Diffusion(
            label, place, coefficients, fluxes, entry=entry, on_potentials=on_potential
        )
