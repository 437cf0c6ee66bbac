"""The UFL functions that a term's form is given, and the checks of what it returns."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..._arrays import Array
from ..._equations import kinds
from ..._equations.statement import Statement, Variable
from ..._errors import InputError, brief, suggestion
from ..._form_domain import Function
from ..._formulas.symbolic import outline
from ..._space.discretisation import Discretisation
from ..._space.domain import Domain, require_sound_measures
from ..unknowns import Unknowns, side_of
from .inputs import Input, inputs_of
from .part import Formula


class Named(Mapping[str, Function]):
    """Functions by name, each made when it is first asked for."""

    def __init__(self, names: list[str], make: Callable[[str], Function]) -> None:
        self._names, self._make = names, make
        self.made: dict[str, Function] = {}

    def __getitem__(self, name: str) -> Function:
        if name not in self._names:
            known = [name for name in self._names if not name.startswith("#")]
            raise InputError(
                f"it asks for {brief(name)}, which is not there. {suggestion(str(name), known)}"
            )
        if name not in self.made:
            self.made[name] = self._make(name)
        return self.made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _joined(grid: Discretisation, field: Variable, own: Mapping[str, Function]) -> Function:
    """One function for a field's whole wall, made of its sectors' functions in `own`."""
    places = ((sector.extent, own[sector.potential]) for sector in field.sectors)
    return sum(grid.indicator((p.parts, p.without)) * function for p, function in places if p)


class Functions:
    """DOLFINx functions for the fields and the potentials, and a constant for the time."""

    def __init__(self, grid: Discretisation, statement: Statement, potentials: bool) -> None:
        self._grid, self._statement = grid, statement
        names = statement.names + [v.potential for v in statement.variables if potentials]
        names += [v.potential for v in statement.balances if v.sector_of and potentials]
        self.named = Named([*names, "t"], self._make)

    def _make(self, name: str) -> Function:
        if name == "t":
            return self._grid.domain.constant(0.0)
        if (field := self._statement[name]).sectors and name == field.potential:
            return _joined(self._grid, field, self.named)
        return self._grid.function(side_of(self._statement[name].on), name=name)

    def beside(self, others: Mapping[str, Function]) -> Named:
        """These functions, with some others in their place or added."""
        split = {v.potential: v for v in self._statement.variables if v.sectors}
        split = {name: v for name, v in split.items() if v.sectors[0].potential in others}

        def make(name: str) -> Function:
            if name in split:
                return _joined(self._grid, split[name], others)
            return (others if name in others else self.named)[name]

        return Named([*{**dict.fromkeys(self.named), **others, **split}], make)

    @property
    def unknown(self) -> dict[str, fem.Function]:
        """The fields and the potentials that a form has asked for."""
        return {name: f for name, f in self.named.made.items() if isinstance(f, fem.Function)}

    def assign(self, unknowns: Unknowns, x: Array, t: float, potentials: bool = True) -> None:
        if "t" in self.named.made:
            self.named.made["t"].value = t
        for name, function in self.unknown.items():
            if potentials or name in unknowns.fields.entries:
                function.x.array[:] = unknowns.local(name, x)

    def appear_in(self, form: ufl.Form) -> bool:
        """Whether the form, once its derivatives are taken, depends on any of these functions."""
        terminals = {
            id(t)
            for integral in form.integrals()
            for t in traverse_unique_terminals(integral.integrand())
        }
        return any(id(function) in terminals for function in self.named.made.values())

    def inputs(self, label: str, form: ufl.Form, own: Iterable[object] = ()) -> list[Input]:
        """The constants and functions of a user's form that are neither these nor among `own`."""
        return inputs_of(label, form, [*self.named.made.values(), *own])

    def formulas(self, label: str, form: ufl.Form) -> list[Formula]:
        """Formulas that show how the form depends on the time. There are none if it does not."""
        time = self.named.made.get("t")
        if time is None:
            return []
        outlines = (outline(integral.integrand(), time) for integral in form.integrals())
        return [Formula(label, formula, self._grid.sides[0]) for formula in outlines]


def tests_by_field(unknowns: Unknowns) -> Named:
    """The test function of each field's balance, under the field's name.

    A sector has its own. That of the whole field is on each sector the one of that sector.
    """
    tests, statement = unknowns.grid.arguments(unknowns.balances, 0), unknowns.statement

    def make(name: str) -> Function:
        field = statement[name]
        return _joined(unknowns.grid, field, tests) if field.sectors else tests[field.equation]

    return Named([*statement.names, *(v.name for v in statement.balances if v.sector_of)], make)


def _require_own_meshes(form: ufl.Form, domain: Domain) -> None:
    """Refuse a form that uses another domain's mesh. Only a constant may belong to any mesh."""
    meshes = {integral.ufl_domain() for integral in form.integrals()}
    for integral in form.integrals():
        terminals = traverse_unique_terminals(integral.integrand())
        meshes.update(*(extract_domains(t) for t in terminals if not isinstance(t, fem.Constant)))
    if meshes - {domain.mesh.ufl_domain(), domain.wall_mesh.ufl_domain()}:
        raise InputError(
            "it has a function, a position or a measure of another mesh, as happens when the mesh "
            "adapts. Take all three from the domain that it is called with."
        )


def form_of(
    label: str, rank: int, make: Callable[..., ufl.Form], domain: Domain, *arguments: object
) -> ufl.Form:
    """Call a term's function, and check that each integral has the arguments that it should."""
    try:
        form = make(domain, *arguments)
        form = ufl.Form([]) if isinstance(form, int) and not form else form  # an empty sum
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"it returns {brief(form)}, which is no form. Multiply it by a measure."
            )
        for integral in form.integrals():
            if {a.number() for a in ufl.Form([integral]).arguments()} != set(range(rank)):
                needs = ["no test function", "a test function", "a potential and a test function"]
                raise InputError(f"each of its integrals must have {needs[rank]}.")
        _require_own_meshes(form, domain)
        require_sound_measures(domain, form)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return form


def tested_by_value(form: ufl.Form) -> set[int]:
    """The parts whose test function occurs outside a gradient. The others' masses are conserved."""
    found, seen = set(), set()
    expanded = ufl.algorithms.expand_derivatives(form) if form.integrals() else form
    waiting = [integral.integrand() for integral in expanded.integrals()]
    while waiting:
        if (node := waiting.pop()) not in seen and not isinstance(node, ufl.classes.Grad):
            seen.add(node)
            waiting += node.ufl_operands
            if isinstance(node, ufl.Argument) and node.number() == 0:
                found.add(node.part())
    return found


def with_potentials(grid: Discretisation, statement: Statement) -> Statement:
    """A copy of the statement, with a potential for each field whose potential a form needs."""
    needed: set[str] = set()
    for term in statement.terms:
        if isinstance(term, kinds.GeneralEnergy):
            u = Functions(grid, statement, potentials=False)
            form_of(term.label, 0, term.form, grid.domain, u.named)
            needed |= set(u.unknown)
        elif isinstance(term, kinds.GeneralResidual) or (
            isinstance(term, kinds.Dissipation) and not (term.is_proven or term.coefficients)
        ):
            u = Functions(grid, statement, potentials=True)
            v = Named(
                statement.names,
                lambda name: ufl.Argument(
                    grid.spaces[side_of(statement[name].on)], 0, statement.names.index(name)
                ),
            )
            form = form_of(term.label, 1, term.form, grid.domain, u.named, v)
            needed |= set(u.unknown) - set(statement.names)
            needed |= set(v.made) if isinstance(term, kinds.Dissipation) else set()
            tested = [statement.names[argument.part()] for argument in form.arguments()]
            for name in tested if isinstance(term, kinds.GeneralResidual) else ():
                statement.check_changeable(name)
    return statement.needing_potentials(needed).with_rates_by_sector()
