"""A computed velocity that carries the fields, and the force with which they push back."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, RunError
from ..._base.parallel import gathered
from ..._fem.assembly import CompiledBlock, MatrixAssembler, assemble_vector
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.interpolation import located
from ..._fem.nodes import BULK, WALL
from ..._fem.quadratic import QuadraticNodes
from ..._model import convection, kinds, navier_stokes
from ..invariants import Constraint, Patches
from ..jacobian import Block, Hints, Nodal, Sparse
from ..space import MixedSpace
from .base import DiscreteTerm, SampledFormula
from .forms import FormFunctions, tested_by_value, tests_by_field
from .sampling import inflow_on, require_finite
from .velocity_bcs import (
    CarriedVelocity,
    GivenVector,
    SavedVelocity,
    VelocityBC,
    VelocityBCs,
    formulas_of,
)


class AdvectionTerm(DiscreteTerm):
    """The convection K(v) u by a computed velocity v, which `move` sets.

    Attributes:
        velocity: the function that holds v.
        velocities: that function, and one on the wall's mesh if anything is carried there.
        times: the times at which `foresee` has checked the boundary's conditions.
        functions: the functions of the fields and the potentials in its forms.
    """

    has_loss = ignores_potentials = True

    def __init__(self, unknowns: MixedSpace, term: kinds.ComputedVelocity) -> None:
        super().__init__(unknowns, term)
        grid, lowered, self.term = unknowns.grid, unknowns.lowered, term
        if grid.domain.dimension == 1:
            raise InputError(
                f"{self.label} needs a domain in 2D or 3D, since nothing can flow round in 1D."
            )
        self.times = [0.0]
        self.nodes = QuadraticNodes(grid)
        self.bcs = VelocityBCs(unknowns, term, self.nodes)
        self.formulas = [
            SampledFormula(f"{self.label}.gravity", g, grid.sides[BULK]) for g in term.gravity
        ]
        for patch in self.bcs.patches:
            site = grid.boundary_site([patch.name])
            for key, formulas in formulas_of(patch).items():
                self.formulas += [SampledFormula(f"{patch.label}.{key}", f, site) for f in formulas]

        self.velocity, self._vector = self.nodes.function(), np.zeros(self.nodes.count)
        self.functions = FormFunctions(grid, lowered, potentials=True)
        on_wall = [f for f in convection.carried_fields(lowered) if f.on == "wall"]
        self._along = self.nodes.on_wall() if on_wall and grid.domain.has_wall else None
        self._sectors = {
            f.name: grid.indicator((f.extent.parts, f.extent.without)) if f.extent else 1
            for f in on_wall
        }
        self.velocities = velocities = [self.velocity, *(self._along or ())[:1]]
        held, tests = self.functions.named, tests_by_field(unknowns)
        self._inside = self.carried(velocities, held, tests)
        self._flow = grid.compiled(-self._inside)
        matrix = -self.carried(velocities, grid.arguments(unknowns.fields, 1), tests)
        self._assembler = MatrixAssembler(grid.compiled(matrix), unknowns.balances, unknowns.fields)
        self._work = self._transposed([ufl.TestFunction(v.function_space) for v in velocities])
        self._openings = Openings(unknowns, term, self) if self.bcs.crossed else None
        self.attached = [self._openings] if self._openings else []

    def carried(
        self, velocities: Sequence[ufl.core.expr.Expr], u: kinds.Functions, v: kinds.Functions
    ) -> ufl.Form:
        """What these velocities add to the right sides of the equations that `v` tests."""
        in_bulk, *along = velocities
        on_wall = {name: share * own for own in along for name, share in self._sectors.items()}
        domain, lowered = self.unknowns.grid.domain, self.unknowns.lowered
        return convection.inside(domain, lowered, in_bulk, on_wall, u, v)

    def _transposed(self, tests: Sequence[ufl.Argument]) -> list[CompiledBlock]:
        """The convection form as a force: the potentials test it, and the velocity is a test."""
        fields, named = convection.carried_fields(self.unknowns.lowered), self.functions.named
        potentials = {f.name: named[f.potential] for f in fields if f.has_potential}
        return self.unknowns.grid.compiled(self.carried(tests, named, potentials))

    @property
    def is_left_alone(self) -> bool:
        """Whether neither gravity nor the boundary does work on the fluid."""
        weighs = max(self.term.density) > 0 and any(g.value != 0 for g in self.term.gravity)
        return not (weighs or self.bcs.open) and all(p.velocity.is_zero for p in self.bcs.patches)

    def initial(self) -> GivenVector | CarriedVelocity:
        return self._initial

    @functools.cached_property
    def _initial(self) -> GivenVector | CarriedVelocity:
        if isinstance(self.term.saved, SavedVelocity):
            return CarriedVelocity(self.term.saved, self.unknowns.grid.domain, self.nodes)
        return GivenVector(self.nodes, f"{self.label}.initial", self.term.initial)

    def gravity(self) -> GivenVector:
        return GivenVector(self.nodes, f"{self.label}.gravity", self.term.gravity)

    def succeed(self, earlier: "AdvectionTerm") -> None:
        """Take over the records of this part's predecessor on an earlier mesh."""
        self.times = earlier.times
        if self._openings and earlier._openings:
            self._openings.first_values = earlier._openings.first_values

    def move(self, velocity: Array) -> None:
        """Carry the fields with this velocity from now on."""
        self._vector = velocity.copy()
        self.velocity.x.array[:] = self.nodes.spread(velocity)
        if self._along:
            function, places = self._along
            function.x.array[:] = self.velocity.x.array[places]
        if self._openings:
            self._openings.measure()

    def numbers(self, side: int) -> Indices:
        """For each entry of the local array of one of the `velocities`, its place in all of v."""
        numbers = self.nodes.numbers()
        return numbers[self._along[1]] if side == WALL and self._along else numbers

    def add_work(self, local: Array) -> None:
        """Add the derivative, by a local array of v, of the rate at which v raises the energy.

        `functions` must have been assigned.
        """
        for piece in self._work:
            if piece.parts == [BULK]:
                fem.assemble_vector(local, piece.form)
            elif self._along:
                fem.assemble_vector(on_wall := np.zeros(len(self._along[1])), piece.form)
                np.add.at(local, self._along[1], on_wall)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        if faults := self.bcs.faults(t) if self.bcs.patches else []:
            raise RunError(faults[0])
        yield from ()

    def check(self, x: Array) -> None:
        if faults := self.bcs.faults(0.0):
            raise InputError(*faults)

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        self.times = [0.0, *times]
        for t in times:
            if faults := self.bcs.faults(t):
                raise InputError(*faults)
        for part in self.bcs.idle_inlets(times):
            yield f"no fluid enters through {part!r}, so nothing uses its inflow."

    def speeds(self, t: float) -> dict[int, Array]:
        speeds = np.linalg.norm(self.nodes.at_vertices(self._vector), axis=1)
        on_wall = {WALL: speeds[self.unknowns.grid.nodes.on_wall]} if self._along else {}
        return {BULK: speeds} | on_wall

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        self.functions.assign(self.unknowns, x, t, potentials=False)
        loss += assemble_vector(self._flow, self.unknowns.balances)
        if self._openings:
            self._openings.add_outflow(x, t, 1.0, loss)

    def blocks(self, x: Array, t: float) -> list[Block]:
        hints = Hints({}, np.zeros(self.unknowns.balances.size), [])
        inside = Sparse("diffusion", self._assembler.assemble(), hints)
        return [inside, *(self._openings.losses() if self._openings else ())]

    def constraints(self, patches: Patches) -> list[Constraint]:
        """The conditions for conservation. They ignore the openings, whose flux is counted."""
        return patches.losses(tested_by_value(self._inside))


class _Gate:
    """A patch through which fluid passes, node by node.

    Attributes:
        outward: the volume that leaves at each node of its site in a unit of time.
        kept: by field, its first values there, if the patch has no inflow for it.
    """

    def __init__(self, unknowns: MixedSpace, patch: VelocityBC, velocity: fem.Function) -> None:
        grid, self.patch = unknowns.grid, patch
        self.site, hat = grid.boundary_site([patch.name]), grid.arguments(grid.pair, 0)["bulk"]
        form = navier_stokes.outward_flux(grid.domain, hat, velocity, patch.measure)
        self.flux, self.outward = grid.compiled(form), np.zeros(len(self.site.nodes))
        self.integrations = {
            name: inflow_on(unknowns, patch.name, formula, self.site)
            for name, formula in (patch.passage.inflow or {}).items()
        }
        self.inflow = {name: own.sampler([own.formula]) for name, own in self.integrations.items()}
        self.kept: dict[str, Array] = {}


class Openings(DiscreteTerm):
    """The open parts of the boundary. Their inflow is a source, and their outflow is counted.

    Attributes:
        first_values: by patch, the corners of its facets on the first mesh, and the fields there.
    """

    is_source = is_open = is_constant = True

    def __init__(
        self, unknowns: MixedSpace, term: kinds.ComputedVelocity, carrier: AdvectionTerm
    ) -> None:
        super().__init__(unknowns, term)
        self._fields = [field for field in unknowns.variables if field.on == "bulk"]
        self._gates = [_Gate(unknowns, p, carrier.velocity) for p in carrier.bcs.crossed]
        self.integrations = [own for gate in self._gates for own in gate.integrations.values()]
        self.first_values: dict[str, tuple[Array, Array]] = {}

    def _noted(self, patch: VelocityBC, u: Array) -> tuple[Array, Array]:
        outline = BoundaryFacets(self.unknowns.grid.domain)
        corners, dofs = outline.points[patch.facets, :-1], outline.dofs[patch.facets]
        values = np.stack([self.unknowns.local(f.name, u)[dofs] for f in self._fields], axis=2)
        return self.comm.bcast((gathered(self.comm, corners), gathered(self.comm, values)))

    def begin(self, u: Array, ranges: object) -> None:
        for gate in self._gates:
            if (name := gate.patch.name) not in self.first_values:
                self.first_values[name] = self._noted(gate.patch, u)
            corners, values = self.first_values[name]
            if len(gate.site.nodes):
                facets = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
                near, weights, _ = located(corners.reshape(-1, 3), facets, gate.site.points.T)
                found = np.einsum("nc,ncf->fn", weights, values.reshape(facets.size, -1)[near])
            else:
                found = np.empty((len(self._fields), 0))
            gate.kept = {field.name: own for field, own in zip(self._fields, found, strict=True)}

    def check(self, x: Array) -> None:
        for gate in self._gates:
            for sampler in gate.inflow.values():
                label, cure = f"{gate.patch.label}.inflow", "Correct the formula."
                require_finite(self.comm, sampler(x, 0.0)[0], gate.site.points, label, cure)

    def measure(self) -> None:
        pair = self.unknowns.grid.pair
        for gate in self._gates:
            gate.outward = assemble_vector(gate.flux, pair)[pair["bulk"]][gate.site.nodes]

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        for gate in self._gates:
            for field in self._fields:
                given = gate.inflow.get(field.name)
                values = given(g, t)[0] if given else gate.kept[field.name]
                rows = self.unknowns.balances.at(field.equation, gate.site.nodes)
                f[rows] -= np.minimum(gate.outward, 0) * values

    def losses(self) -> list[Nodal]:
        """The derivatives of the outflow."""
        at, found = self.unknowns.at, []
        for gate in self._gates:
            for field in self._fields:
                places = at(field.equation, gate.site), at(field.name, gate.site)
                rates = np.maximum(gate.outward, 0)
                found.append(Nodal("diffusion", field.equation, field.name, *places, rates, WALL))
        return found

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        for gate in self._gates:
            for field in self._fields:
                values = u[self.unknowns.fields.at(field.name, gate.site.nodes)]
                rows = self.unknowns.balances.at(field.equation, gate.site.nodes)
                outflow[rows] += weight * np.maximum(gate.outward, 0) * values

    def constraints(self, patches: Patches) -> list[Constraint]:
        names = [*self.unknowns.balances.entries]
        return patches.losses(names.index(field.equation) for field in self._fields)
