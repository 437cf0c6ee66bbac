"""The Galerkin convection K(v) u of the fields, by a velocity that is given or computed."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..._base.arrays import Array
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, largest, summed
from ..._fem.assembly import MatrixAssembler, assemble_matrix, assemble_vector
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.layout import BULK, WALL, Entry, Layout
from ..._fem.operators import Operator
from ..._fem.quadratic import QuadraticNodes
from ..._model import kinds, weak_forms
from ..._model.weak_forms import total
from ..invariants import Constraint, Patches
from ..jacobian import Block, BlockStructure, Nodal, Sparse
from ..space import MixedSpace
from .advection import NodalAdvection
from .base import DiscreteTerm, KernelSpec, SampledFormula
from .forms import FormFunctions, compiled, tested_by_value, tests_by_field
from .openings import BoundaryVelocity, FlowRates, OpenFacets, Openings, with_fixed_values
from .velocity import (
    CarriedVelocity,
    DivergenceProjection,
    GivenVector,
    Sampled,
    SavedVelocity,
    Velocity,
    VelocityBCs,
)

_SPARSER = 8  # a divergence is looked for at fewer times, since each look assembles and solves
_DIVERGES = {
    BULK: "{} has a divergence in the bulk, so it gathers and thins the fields, and the result "
    "depends on where each has its zero. Check the formulas.",
    WALL: "{} has a divergence along the wall, or runs into an end of it or of a law. Its fields "
    "are densities, so they gather and thin, and the result depends on where each has its zero. "
    "Check the formulas, or set convection.wall_velocity.",
}


class ConvectionTerm(DiscreteTerm, ABC):
    """The forms, the checks and the openings of convection. A subclass supplies the velocity."""

    has_loss = ignores_potentials = True
    attached: Sequence[Openings] = ()
    _crossing: OpenFacets
    _inside: ufl.Form

    def __init__(self, unknowns: MixedSpace, term: kinds.Term) -> None:
        super().__init__(unknowns, term)
        grid = unknowns.grid
        on_wall = [f for f in weak_forms.carried_fields(unknowns.lowered) if f.on == "wall"]
        self._on_wall = on_wall
        self._moves_wall = bool(on_wall) and grid.domain.has_wall and grid.domain.dimension > 1
        self._sectors = {
            f.name: grid.indicator(f.extent.parts, f.extent.without) for f in on_wall if f.extent
        }

    def carried(
        self, velocities: Sequence[ufl.core.expr.Expr], u: kinds.Functions, v: kinds.Functions
    ) -> ufl.Form:
        """What a velocity on each support adds to the right sides of the equations that v tests."""
        in_bulk, *along = velocities
        on_wall = {f.name: self._sectors.get(f.name, 1) * w for w in along for f in self._on_wall}
        domain, lowered = self.unknowns.grid.domain, self.unknowns.lowered
        return weak_forms.convection_of_all(domain, lowered, in_bulk, on_wall, u, v)

    @abstractmethod
    def flow_rates(self, t: float) -> FlowRates: ...

    def _block(self, matrix: Operator) -> Sparse:
        structure = BlockStructure({}, np.zeros(self.unknowns.balances.size), [])
        return Sparse("diffusion", matrix, structure)

    def check(self, x: Array) -> None:
        if faults := self._crossing.faults(0.0):
            raise InputError(*faults)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        if t and self._crossing.is_timed and (faults := self._crossing.faults(t)):
            raise RunError(faults[0])
        yield from ()

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        times = times if self._crossing.is_timed else times[:1]
        for t in times:
            if faults := self._crossing.faults(t):
                raise InputError(*faults)
        for part in self._crossing.idle_inlets(times):
            yield f"no fluid enters through {part!r}, so nothing uses its inflow."

    def constraints(self, patches: Patches) -> list[Constraint]:
        """The conditions for conservation. They ignore the openings, whose flux is counted."""
        return patches.losses(tested_by_value(self._inside))


class _Stream(NamedTuple):
    """The assembled effect of a given velocity of one shape.

    Attributes:
        values: the local arrays of its functions, end to end.
        matrix: its share of the loss, by the fields.
        diverging: the sides on which it has a divergence.
    """

    values: Array
    matrix: Operator
    rates: FlowRates
    diverging: list[int]


class GivenConvection(ConvectionTerm):
    """Convection by formulas. Its matrix is assembled again only if the velocity changes shape."""

    def __init__(self, unknowns: MixedSpace, term: kinds.GivenVelocity) -> None:
        super().__init__(unknowns, term)
        grid, self._term = unknowns.grid, term
        self._velocities = [Velocity(grid, BULK, f"{self.label}.velocity", term.velocity)]
        if self._moves_wall:
            key = "wall_velocity" if term.wall_velocity else "velocity"
            formulas = term.wall_velocity or term.velocity
            self._velocities.append(Velocity(grid, WALL, f"{self.label}.{key}", formulas))
        self.formulas = [
            SampledFormula(v.label, f, grid.sides[v.side])
            for v in self._velocities
            for f in v.formulas
        ]
        self.is_constant = not any(formula.expression.uses("t") for formula in self.formulas)
        self._velocities[BULK].values(0.0)  # it must be finite before its direction is judged

        outline = BoundaryFacets(grid.domain)
        bulk, is_timed = self._velocities[BULK], any(f.uses("t") for f in term.velocity)
        on_facets = Sampled(bulk.formulas, outline.points)
        passing = BoundaryVelocity(bulk.label, on_facets, bulk.greatest_speed, is_timed)
        inflow = with_fixed_values(self.comm, term, outline, passing)
        self._crossing = crossing = OpenFacets(unknowns, inflow, outline, passing)
        groups = [*crossing.inlets.values()]
        if anywhere(self.comm, crossing.outlets.any()):
            groups.append(crossing.outlets)
        self._measures = outline.measures(groups)
        densities = [f.name for f in self._on_wall if f.is_density]
        sectors = [self._sectors[name] for name in densities if name in self._sectors]
        mended = self._velocities[: 1 + bool(densities)]
        self._projection = DivergenceProjection(unknowns, outline, mended, self._measures, sectors)
        self._compile()
        self._stream: _Stream | None = None
        self._time, self._factor = 0.0, 1.0
        self.attached = [Openings(unknowns, term, inflow, self)] if groups else []

    def _compile(self) -> None:
        unknowns, grid, domain = self.unknowns, self.unknowns.grid, self.unknowns.grid.domain
        u, v = grid.arguments(unknowns.fields, 1), tests_by_field(unknowns)
        self._inside = self.carried([velocity.mended for velocity in self._velocities], u, v)
        inlets = len(self._crossing.inlets)

        def across(held: ufl.core.expr.Expr, test: ufl.core.expr.Expr) -> ufl.Form:
            """The loss through the openings. What an inlet brings is a source."""
            given = self._velocities[BULK].given
            forms = (
                weak_forms.boundary_convection(
                    domain, given, held, 0 if i < inlets else held, test, ds
                )
                for i, ds in enumerate(self._measures)
            )
            return -total([*forms])

        brought = (field for field in unknowns.variables if field.is_brought)
        losses = [across(weak_forms.amount(domain, f, u), v[f.name]) for f in brought]
        forms = -self._advective(u, v), total(losses)
        pieces = [piece for form in forms for piece in compiled(unknowns, self.label, form)]
        self._assembler = MatrixAssembler(pieces, unknowns.balances, unknowns.fields)
        hat, given = grid.arguments(grid.pair, 0)["bulk"], self._velocities[BULK].given
        gains = (
            weak_forms.boundary_convection(domain, given, 0, 1, hat, ds)
            for ds in self._measures[:inlets]
        )
        self._volumes = [grid.compiled(form) for form in (across(hat, 1), *gains)]

    def _advective(self, u: kinds.Functions, v: kinds.Functions) -> ufl.Form:
        """The convection. In a bulk of a higher degree, it is −v·∇φ − φ ∇·v at each node.

        The rule at the nodes is too rough for the conservative form, on simplices with bubbles.
        The discrete divergence that is used here keeps the mass all the same.
        """
        grid, velocities = self.unknowns.grid, [own.mended for own in self._velocities]
        if grid.domain.degree == 1:
            return self._inside
        hat, fields = (
            grid.arguments(grid.pair, 0)["bulk"],
            weak_forms.carried_fields(self.unknowns.lowered),
        )
        self._gains = grid.compiled(
            weak_forms.bulk_convection(grid.domain, velocities[BULK], 1, hat)
        )
        self._gathering = grid.function(BULK)
        forms = [self.carried(velocities, u, {f.name: v[f.name] for f in fields if f.on != "bulk"})]
        for field in (field for field in fields if field.on == "bulk"):
            held = weak_forms.amount(grid.domain, field, u)
            rate = self._gathering * held - ufl.dot(velocities[BULK], ufl.grad(held))
            forms.append(rate * v[field.name] * grid.domain.dx_vertex)
        return total(forms)

    def _multiple(self, values: Array) -> float | None:
        """The ratio of this velocity to the last one assembled, or None if their shapes differ."""
        if self._stream is None:
            return None
        known = self._stream.values
        product, square = summed(self.comm, [values @ known, known @ known])
        factor = float(product / square) if square else 0.0
        gap, size = largest(
            self.comm, [np.abs(array).max(initial=0) for array in (values - factor * known, values)]
        )
        turns_inlet = factor < 0 and bool(self._crossing.inlets)
        return factor if gap <= 1e-14 * size and not turns_inlet else None

    def at(self, t: float) -> tuple[float, _Stream]:
        """The velocity at this time, as a multiple of one that has been assembled."""
        if self._stream is None or not (self.is_constant or t == self._time):
            arrays = [velocity.values(t) for velocity in self._velocities]
            if (factor := self._multiple(values := np.concatenate(arrays))) is None:
                for velocity, array in zip(self._velocities, arrays, strict=True):
                    velocity.given.x.array[:] = array
                diverging, pair = self._projection.mend(t), self.unknowns.grid.pair
                if (grid := self.unknowns.grid).domain.degree > 1:
                    gains = assemble_vector(self._gains, pair)[pair["bulk"]]
                    self._gathering.x.array[:] = grid.nodes.expand(
                        BULK, gains / grid.sides[BULK].weights
                    )
                leaving, *entering = (assemble_vector(f, pair)[pair["bulk"]] for f in self._volumes)
                rates = FlowRates(entering, outlet := np.flatnonzero(leaving), leaving[outlet])
                self._stream = _Stream(values, self._assembler.assemble(), rates, diverging)
            self._time, self._factor = t, 1.0 if factor is None else factor
        assert self._stream is not None
        return self._factor, self._stream

    def flow_rates(self, t: float) -> FlowRates:
        factor, stream = self.at(t)
        return stream.rates._replace(factor=factor)

    def _divergences(self, t: float) -> Iterator[str]:
        for side in self.at(t)[1].diverging:
            yield _DIVERGES[side].format(self._velocities[side].label)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        yield from super().cautions(x, t)
        yield from self._divergences(t)

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        idle = [*super().foresee(times)]
        for t in times[::_SPARSER]:
            yield from self._divergences(t)
        yield from idle
        if self._term.wall_velocity and not self._moves_wall:
            yield f"no field can move along a wall, so nothing uses {self.label}.wall_velocity."

    def speeds(self, t: float) -> dict[int, Array]:
        return {velocity.side: velocity.speeds(t) for velocity in self._velocities}

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        factor, stream = self.at(t)
        stream.matrix.add_product(factor * x[self.unknowns.u], loss)

    def blocks(self, x: Array, t: float) -> list[Block]:
        factor, stream = self.at(t)
        return [
            self._block(stream.matrix if factor == 1 else Operator(stream.matrix.matrix * factor))
        ]

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        if self.is_constant:
            spec.matrices += [block for block in self.blocks(x, 0.0) if isinstance(block, Sparse)]
        return self.is_constant


class ComputedConvection(ConvectionTerm):
    """Convection by the velocity of a fluid. That is 0, except in a view from `with_velocity`.

    Attributes:
        by_forms: the fields that the weak forms carry.
        at_nodes: what carries the others, which are those in a bulk of degree 2.
        gradient: the matrix from a nodal array p to (∇p, z), less its flux where fluid crosses.
        layout: that of the velocity, and of its trace if anything is carried along the wall.
        times: the times at which `foresee` has checked the boundary's conditions.
    """

    def __init__(self, unknowns: MixedSpace, term: kinds.ComputedVelocity) -> None:
        super().__init__(unknowns, term)
        grid, self.term, self.times = unknowns.grid, term, [0.0]
        if grid.domain.dimension == 1:
            raise InputError(
                f"{self.label} needs a domain in 2D or 3D, since nothing can flow round in 1D."
            )
        self.nodes = nodes = QuadraticNodes(grid, self._moves_wall)
        entries = [Entry("bulk", nodes), Entry("wall", nodes, WALL, "bulk")]
        self.layout = Layout(entries[: len(nodes.spaces)])
        self.bcs = bcs = VelocityBCs(unknowns, term, nodes)
        self._crossing = bcs.crossing
        self.formulas = [
            SampledFormula(f"{self.label}.gravity", g, grid.sides[BULK]) for g in term.gravity
        ]
        for patch in bcs.patches:
            site = grid.boundary_site([patch.name])
            velocity, pressure = patch.condition.velocity, patch.condition.pressure
            self.formulas += [SampledFormula(f"{patch.label}.velocity", f, site) for f in velocity]
            if pressure is not None:
                self.formulas.append(SampledFormula(f"{patch.label}.pressure", pressure, site))

        carried = weak_forms.carried_fields(unknowns.lowered)
        self.by_forms = [f for f in carried if f.on != "bulk" or grid.domain.degree == 1]
        self._velocity = np.zeros(nodes.length)
        self._rates: FlowRates | None = None
        # All views share these functions, so each assembly begins by filling them.
        self._functions = [fem.Function(space) for space in nodes.spaces]
        self._fields = FormFunctions(grid, unknowns.lowered, potentials=False)
        tests, trials = tests_by_field(unknowns), grid.arguments(unknowns.fields, 1)
        self._inside = self.carried(self._functions, self._fields.named, tests)
        tests_of_forms = {f.name: tests[f.name] for f in self.by_forms}
        self._loss, matrix = (
            grid.compiled(-self.carried(self._functions, held, tests_of_forms))
            for held in (self._fields.named, trials)
        )
        self._assembler = MatrixAssembler(matrix, unknowns.balances, unknowns.fields)
        p, z = ufl.TrialFunction(grid.spaces[BULK]), ufl.TestFunction(nodes.spaces[BULK])
        forms = [weak_forms.pressure_gradient(grid.domain, p, z)]
        if bcs.crossed:
            forms.append(-weak_forms.outward_flux(grid.domain, p, z, bcs.open_measure))
        pieces = [piece for form in forms for piece in grid.compiled(form)]
        ends = self.layout.prolongations, Layout([Entry("p", grid.nodes)]).prolongations
        self.gradient = Operator(assemble_matrix(pieces, *ends))
        is_linear = grid.domain.degree == 1
        self.at_nodes = None if is_linear else NodalAdvection(unknowns, nodes, self.gradient)
        if bcs.crossed:
            inflow = {patch.name: patch.condition.inflow or {} for patch in bcs.crossed}
            self.attached = [Openings(unknowns, term, inflow, self, keeps_start=True)]
            self._outlet = grid.boundary_site([*inflow])
            arguments = grid.domain, grid.arguments(grid.pair, 0)["bulk"], self._functions[BULK]
            fluxes = (weak_forms.outward_flux(*arguments, p.measure) for p in bcs.crossed)
            self._fluxes = [grid.compiled(form) for form in fluxes]

    def with_velocity(self, velocity: Array) -> "ComputedConvection":
        view = copy.copy(self)
        view._velocity, view._rates = velocity.copy(), None
        view.attached = [openings.carried_by(view) for openings in self.attached]
        return view

    def succeed(self, earlier: "ComputedConvection") -> None:
        """Take over the records of this term's predecessor on an earlier mesh."""
        self.times = earlier.times
        for new, old in zip(self.attached, earlier.attached, strict=False):
            new.succeed(old)

    @property
    def is_left_alone(self) -> bool:
        """Whether neither gravity nor the boundary does work on the fluid."""
        weighs = max(self.term.density) > 0 and any(g.value != 0 for g in self.term.gravity)
        return not (weighs or self.bcs.open) and all(p.velocity.is_zero for p in self.bcs.patches)

    @functools.cached_property
    def initial(self) -> GivenVector | CarriedVelocity:
        if isinstance(self.term.saved, SavedVelocity):
            return CarriedVelocity(self.term.saved, self.unknowns.grid.domain, self.nodes)
        return GivenVector(self.nodes, f"{self.label}.initial", self.term.initial)

    @functools.cached_property
    def gravity(self) -> GivenVector:
        return GivenVector(self.nodes, f"{self.label}.gravity", self.term.gravity)

    def _fill(self) -> None:
        for side, function in enumerate(self._functions):
            function.x.array[:] = self.nodes.spread(side, self._velocity)

    def flow_rates(self, t: float) -> FlowRates:
        """Each node of a patch counts as an inlet or as an outlet, by its net flux."""
        if self._rates is None:
            self._fill()
            pair, nodes = self.unknowns.grid.pair, self._outlet.nodes
            outward = np.array([assemble_vector(f, pair)[pair["bulk"]] for f in self._fluxes])
            leaving = np.maximum(outward[:, nodes], 0).sum(axis=0)
            self._rates = FlowRates([*np.maximum(-outward, 0)], nodes, leaving)
        return self._rates

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        self.times[1:] = times
        return super().foresee(times)

    def speeds(self, t: float) -> dict[int, Array]:
        speeds = np.linalg.norm(self.nodes.at_nodes(self._velocity), axis=1)
        on_wall = {WALL: speeds[self.unknowns.grid.nodes.on_wall]} if self._moves_wall else {}
        return {BULK: speeds} | on_wall

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        if self._loss:
            self._fill()
            self._fields.assign(self.unknowns, x, t, potentials=False)
            loss += assemble_vector(self._loss, self.unknowns.balances)
        if self.at_nodes:
            self.at_nodes.add_loss(x, self._velocity, loss)
        for openings in self.attached:
            openings.add_outflow(x, t, 1.0, loss)

    def blocks(self, x: Array, t: float) -> list[Block]:
        self._fill()
        matrices = [self._assembler.assemble()] if self._loss else []
        matrices += map(Operator, self.at_nodes.by_fields(self._velocity) if self.at_nodes else ())
        blocks: list[Block] = [*map(self._block, matrices)]
        for field in self.unknowns.variables:
            if self.attached and field.on == "bulk":
                names = field.equation, field.name
                rows, columns = (self.unknowns.at(name, self._outlet) for name in names)
                leaving = self.flow_rates(t).leaving
                blocks.append(Nodal("diffusion", *names, rows, columns, leaving, WALL))
        return blocks
