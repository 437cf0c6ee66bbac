"""A term's form in UFL: the functions that it is given, its checks, and its matrix."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..._base.arrays import Array
from ..._base.errors import InputError, about, brief, suggestion
from ..._base.parallel import largest
from ..._fem.assembly import CompiledBlock, MatrixAssembler
from ..._fem.discretisation import Discretisation
from ..._fem.domain import Domain, require_sound_measures
from ..._fem.layout import BULK
from ..._fem.operators import Operator
from ..._model import kinds
from ..._model.lowered import FieldSpec, LoweredModel
from ..._model.weak_forms import total
from ..._symbolic.form_domain import Function
from ..._symbolic.ufl_bridge import from_ufl
from ..jacobian import BlockStructure, Role, Sparse, layouts_of
from ..space import MixedSpace, side_of
from .base import Input, SampledFormula, inputs_of

# A coefficient is for the unknown that stands for a field, and so has this power of its scale.
POWERS = {"stiffness": 2, "dissipation": -2, "diffusion": 0}


class LazyFunctions(Mapping[str, Function]):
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


def _joined(grid: Discretisation, field: FieldSpec, own: Mapping[str, Function]) -> Function:
    """One function for a field's whole wall, made of its sectors' functions in `own`."""
    places = ((sector.extent, own[sector.potential]) for sector in field.sectors)
    return sum(grid.indicator(p.parts, p.without) * function for p, function in places if p)


class FormFunctions:
    """DOLFINx functions for the fields and the potentials, and a constant for the time."""

    def __init__(
        self, grid: Discretisation, lowered: LoweredModel, potentials: bool, side: int = BULK
    ) -> None:
        """They are for a form over the bulk and the wall, unless `side` is that of a subdomain."""
        self._grid, self._lowered_model, self._side = grid, lowered, side
        names = lowered.names + [v.potential for v in lowered.variables if potentials]
        names += [v.potential for v in lowered.balances if v.sector_of and potentials]
        self.named = LazyFunctions([*names, "t"], self._make)

    def _make(self, name: str) -> Function:
        if name == "t":
            return self._grid.domain.constant(0.0)
        if (field := self._lowered_model[name]).sectors and name == field.potential:
            return _joined(self._grid, field, self.named)
        return self._grid.function(self._grid.taken_on(side_of(field.on), self._side), name=name)

    def beside(self, others: Mapping[str, Function]) -> LazyFunctions:
        """These functions, with some others in their place or added."""
        split = {v.potential: v for v in self._lowered_model.variables if v.sectors}
        split = {name: v for name, v in split.items() if v.sectors[0].potential in others}

        def make(name: str) -> Function:
            if name in split:
                return _joined(self._grid, split[name], others)
            return (others if name in others else self.named)[name]

        return LazyFunctions([*{**dict.fromkeys(self.named), **others, **split}], make)

    @property
    def unknown(self) -> dict[str, fem.Function]:
        """The fields and the potentials that a form has asked for."""
        return {name: f for name, f in self.named.made.items() if isinstance(f, fem.Function)}

    def derivative(self, form: ufl.Form, directions: Mapping[str, ufl.Argument]) -> ufl.Form:
        """The derivative of a form by those of these functions that have a direction."""
        known = self.unknown
        return derivative(form, ((known[n], directions[n]) for n in known if n in directions))

    def assign(self, unknowns: MixedSpace, x: Array, t: float, potentials: bool = True) -> None:
        if "t" in self.named.made:
            self.named.made["t"].value = t
        for name, function in self.unknown.items():
            if potentials or name in unknowns.fields.entries:
                function.x.array[:] = unknowns.local(name, x, self._side)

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

    def formulas(self, label: str, form: ufl.Form) -> list[SampledFormula]:
        """Formulas that show how the form depends on the time. There are none if it does not."""
        time = self.named.made.get("t")
        if time is None:
            return []
        outlines = (from_ufl(integral.integrand(), time) for integral in form.integrals())
        return [SampledFormula(label, formula, self._grid.sides[0]) for formula in outlines]


def tests_by_field(unknowns: MixedSpace, side: int = BULK) -> LazyFunctions:
    """The test function of each field's balance, under the field's name.

    A sector has its own. That of the whole field is on each sector the one of that sector.
    """
    tests, lowered = unknowns.grid.arguments(unknowns.balances, 0, side), unknowns.lowered

    def make(name: str) -> Function:
        field = lowered[name]
        return _joined(unknowns.grid, field, tests) if field.sectors else tests[field.equation]

    return LazyFunctions([*lowered.names, *(v.name for v in lowered.balances if v.sector_of)], make)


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
    with about(label):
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
    return form


def derivative(form: ufl.Form, directions: Iterable[tuple[fem.Function, Function]]) -> ufl.Form:
    """The Gateaux derivative of a form, when each of some functions moves in its own direction."""
    # Integral by integral, since an argument on one mesh must not enter those of another.
    integrals = [ufl.Form([integral]) for integral in form.integrals()]
    return total(
        [
            ufl.algorithms.expand_derivatives(ufl.derivative(integral, function, direction))
            for function, direction in directions
            for integral in integrals
            if function in integral.coefficients()
        ]
    )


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


def tested_blocks(unknowns: MixedSpace, form: ufl.Form) -> set[str]:
    """The blocks of the balances whose test functions a form has."""
    entries = [*unknowns.balances.entries.values()]
    return {entries[own.part()].block for own in form.arguments() if not own.number()}


def with_potentials(grid: Discretisation, lowered: LoweredModel) -> LoweredModel:
    """A copy of the model, with a potential for each field whose potential a form needs."""
    needed: set[str] = set()
    for term in lowered.terms:
        if isinstance(term, kinds.GeneralEnergy):
            u = FormFunctions(grid, lowered, potentials=False)
            form_of(term.label, 0, term.form, grid.domain, u.named)
            needed |= set(u.unknown)
        elif isinstance(term, kinds.GeneralResidual) or (
            isinstance(term, kinds.Dissipation) and term.is_general
        ):
            u = FormFunctions(grid, lowered, potentials=True)
            v = LazyFunctions(
                lowered.names,
                lambda name: ufl.Argument(
                    grid.spaces[side_of(lowered[name].on)], 0, lowered.names.index(name)
                ),
            )
            assert term.form is not None
            form = form_of(term.label, 1, term.form, grid.domain, u.named, v)
            needed |= set(u.unknown) - set(lowered.names)
            needed |= set(v.made) if isinstance(term, kinds.Dissipation) else set()
            if isinstance(term, kinds.GeneralResidual):
                for argument in form.arguments():
                    lowered.check_changeable(lowered.names[argument.part()])
    return lowered.needing_potentials(needed).with_rates_by_sector()


def compiled(unknowns: MixedSpace, label: str, form: ufl.Form) -> list[CompiledBlock]:
    with about(label):
        return unknowns.grid.compiled(form)


class FormMatrix:
    """A form's matrix, split into what couples each field to itself and what couples it to others.

    Its structure is read off the assembled entries, so a user's form gives it as well as ours.
    """

    def __init__(
        self, unknowns: MixedSpace, label: str, role: Role, form: ufl.Form, has_hints: bool = True
    ) -> None:
        self._unknowns, self._role = unknowns, role
        rows, columns = layouts_of(unknowns, role)
        # The exchange between μ and μΓ counts as a field's own, even if ψ is no trace.
        groups_by = {n: unknowns.lowered[n].family for n in unknowns.root_of}
        groups_by = groups_by if role == "dissipation" else unknowns.root_of
        tests, trials = ([groups_by[n] for n in side.entries] for side in (rows, columns))
        groups: dict[bool, list[CompiledBlock]] = {}
        for piece in compiled(unknowns, label, form):
            is_own = has_hints and tests[piece.parts[0]] == trials[piece.parts[1]]
            is_own &= unknowns.lowered[tests[piece.parts[0]]].on != "global"
            groups.setdefault(is_own, []).append(piece)
        self._assemblers = {k: MatrixAssembler(group, rows, columns) for k, group in groups.items()}
        self._width = columns.size

    def assemble(self) -> list[Sparse]:
        blocks = []
        for is_own, assembler in self._assemblers.items():
            operator = assembler.assemble()
            structure = self._structure_of(assembler, operator) if is_own else None
            blocks.append(Sparse(self._role, operator, structure))
        return blocks

    def _marks(self, name: str, sizes: Array) -> Array:
        """The sizes of a coefficient plus a floor, so that changes of small values do not count.

        There is no floor at the wall, where the coefficient alone may separate μ from μΓ.
        """
        unknowns = self._unknowns
        slack = np.full(len(sizes), 0.01 * largest(unknowns.comm, sizes.max(initial=0))[0])
        if unknowns.lowered[name].bulk:
            slack[:] = 0.0
        elif any(v.bulk == name and v.tie == "free" for v in unknowns.lowered.balances):
            slack[np.searchsorted(unknowns.site(name).nodes, unknowns.grid.nodes.on_wall)] = 0.0
        return sizes + slack

    def _structure_of(self, assembler: MatrixAssembler, operator: Operator) -> BlockStructure:
        unknowns, coefficients = self._unknowns, dict[str, Array]()
        rows = unknowns.fields if self._role == "stiffness" else unknowns.balances
        noise = np.zeros(rows.size)
        for name, outflow in assembler.outflows().items():
            own = unknowns.lowered[name]
            field, whole = unknowns.lowered[own.whole], unknowns.site(own.whole)
            noise[rows[name]] += (
                1e-12 * np.abs(outflow[unknowns.site(name).nodes]) * rows.entries[name].weight ** 2
            )
            unit = unknowns.grid.laplacians[unknowns.side(name)]  # 0 on a wall of points
            values = outflow[whole.nodes] / np.where(unit > 0, unit, np.inf)
            values *= field.scale ** POWERS[self._role]
            coefficients[field.name] = coefficients.get(field.name, 0.0) + values
            if not field.sectors:
                continue
            for sector in own.balances:
                site = unknowns.site(sector.name)
                at = np.searchsorted(whole.nodes, site.nodes)
                shares = site.weights / whole.weights[at] if own is sector else 1.0
                coefficients[sector.name] = values[at] / shares
        sums = operator @ np.ones(self._width)
        marks = [self._marks(name, np.abs(values)) for name, values in coefficients.items()]
        return BlockStructure(coefficients, np.where(np.abs(sums) > noise, sums, 0.0), marks)
