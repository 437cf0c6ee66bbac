"""A given velocity that carries the fields, and what it brings and takes through the boundary."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, largest, summed
from ..._fem.assembly import MatrixAssembler, assemble_vector
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.discretisation import NodalQuadrature
from ..._fem.nodes import BULK, WALL
from ..._fem.operators import Operator
from ..._model import convection, kinds
from ..._model.weak_forms import total
from ..invariants import Constraint, Patches
from ..jacobian import Block, Hints, Sparse
from ..space import MixedSpace
from .base import DiscreteTerm, KernelSpec, NodalFormula, SampledFormula
from .forms import compiled, tested_by_value, tests_by_field
from .projection import DivergenceProjection
from .sampling import Evaluate, inflow_on, no_derivative, parameter_slope, require_finite
from .velocity import BoundaryVelocity, OpenFacets, Sampled, Velocity

_DIVERGES = {
    BULK: "{} has a divergence in the bulk, so it gathers and thins the fields, and the result "
    "depends on where each has its zero. Check the formulas.",
    WALL: "{} has a divergence along the wall, or runs into an end of it or of a law. Its fields "
    "are densities, so they gather and thin, and the result depends on where each has its zero. "
    "Check the formulas, or set convection.wall_velocity.",
}


class _Stream(NamedTuple):
    """The assembled effect of a velocity of one shape.

    Attributes:
        values: the local arrays of its functions, end to end.
        matrix: its share of the loss, by the fields.
        leaving, entering: the volume that passes each node in a unit of time; the second by inlet.
        diverging: the sides on which it has a divergence.
    """

    values: Array
    matrix: Operator
    leaving: Array
    entering: list[Array]
    diverging: list[int]


class ConvectionTerm(DiscreteTerm):
    """The convection K(t) u. Its matrix is assembled again only if the velocity changes shape."""

    has_loss = ignores_potentials = True

    def __init__(self, unknowns: MixedSpace, term: kinds.GivenVelocity) -> None:
        super().__init__(unknowns, term)
        grid, lowered, self._term = unknowns.grid, unknowns.lowered, term
        on_wall = [f for f in convection.carried_fields(lowered) if f.on == "wall"]
        self._velocities = [Velocity(grid, BULK, f"{self.label}.velocity", term.velocity)]
        if on_wall and grid.domain.has_wall and grid.domain.dimension > 1:
            label = f"{self.label}.{'wall_' * bool(term.wall_velocity)}velocity"
            self._velocities.append(
                Velocity(grid, WALL, label, term.wall_velocity or term.velocity)
            )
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
        self._crossing = crossing = OpenFacets(unknowns, term.inflow, outline, passing)
        groups = [*crossing.inlets.values()]
        groups += [crossing.outlets] * anywhere(self.comm, crossing.outlets.any())
        self._measures = outline.measures(groups)
        self._sectors = {
            f.name: grid.indicator((f.extent.parts, f.extent.without)) for f in on_wall if f.extent
        }
        densities = [f.name for f in on_wall if f.is_density]
        sectors = [self._sectors[name] for name in densities if name in self._sectors]
        mended = self._velocities[: 1 + bool(densities)]
        self._projection = DivergenceProjection(unknowns, outline, mended, self._measures, sectors)
        self._compile()
        self._stream: _Stream | None = None
        self._time, self._factor = 0.0, 1.0
        self.attached = [GivenOpenings(unknowns, term, self)] if groups else []

    def _compile(self) -> None:
        unknowns, grid, domain = self.unknowns, self.unknowns.grid, self.unknowns.grid.domain
        u, v = grid.arguments(unknowns.fields, 1), tests_by_field(unknowns)
        in_bulk, *along = (velocity.mended for velocity in self._velocities)
        names = [field.name for field in unknowns.lowered.balances]
        on_wall = {name: self._sectors.get(name, 1) * own for own in along for name in names}
        self._inside = convection.inside(domain, unknowns.lowered, in_bulk, on_wall, u, v)
        inlets = len(self._crossing.inlets)

        def across(held: ufl.core.expr.Expr, test: ufl.core.expr.Expr) -> ufl.Form:
            """The loss through the openings. What an inlet brings is a source."""
            given = self._velocities[BULK].given
            forms = (
                convection.through_boundary(
                    domain, given, held, 0 if i < inlets else held, test, ds
                )
                for i, ds in enumerate(self._measures)
            )
            return -total([*forms])

        losses = [across(u[f.name], v[f.name]) for f in unknowns.variables if f.on == "bulk"]
        forms = -self._inside, total(losses)
        pieces = [piece for form in forms for piece in compiled(unknowns, self.label, form)]
        self._assembler = MatrixAssembler(pieces, unknowns.balances, unknowns.fields)
        hat, given = grid.arguments(grid.pair, 0)["bulk"], self._velocities[BULK].given
        gains = (
            convection.through_boundary(domain, given, 0, 1, hat, ds)
            for ds in self._measures[:inlets]
        )
        self._volumes = [grid.compiled(form) for form in (across(hat, 1), *gains)]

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
                leaving, *entering = (assemble_vector(f, pair)[pair["bulk"]] for f in self._volumes)
                matrix = self._assembler.assemble()
                self._stream = _Stream(values, matrix, leaving, entering, diverging)
            self._time, self._factor = t, 1.0 if factor is None else factor
        assert self._stream is not None
        return self._factor, self._stream

    def check(self, x: Array) -> None:
        if faults := self._crossing.faults(0.0):
            raise InputError(*faults)

    def _divergences(self, t: float) -> Iterator[str]:
        for side in self.at(t)[1].diverging:
            yield _DIVERGES[side].format(self._velocities[side].label)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        if t and not self.is_constant and (faults := self._crossing.faults(t)):
            raise RunError(faults[0])
        yield from self._divergences(t)

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        times = times[:1] if self.is_constant else times
        for t in times:
            if faults := self._crossing.faults(t):
                raise InputError(*faults)
        for t in times[::8]:
            yield from self._divergences(t)
        for part in self._crossing.idle_inlets(times):
            yield f"no fluid enters through {part!r}, so nothing uses its inflow."
        if self._term.wall_velocity and len(self._velocities) == 1:
            yield f"no field can move along a wall, so nothing uses {self.label}.wall_velocity."

    def speeds(self, t: float) -> dict[int, Array]:
        return {velocity.side: velocity.speeds(t) for velocity in self._velocities}

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        factor, stream = self.at(t)
        stream.matrix.add_product(factor * x[self.unknowns.u], loss)

    def blocks(self, x: Array, t: float) -> list[Block]:
        factor, stream = self.at(t)
        matrix = stream.matrix if factor == 1 else Operator(stream.matrix.matrix * factor)
        return [Sparse("diffusion", matrix, Hints({}, np.zeros(self.unknowns.balances.size), []))]

    def add_parameter_slope(self, x: Array, t: float, name: str, force: Array, gain: Array) -> None:
        """In a closed vessel the term is linear in the velocity."""
        term = self._term
        given = term.symbolic, term.symbolic_on_wall or ()
        if any(name in formula.symbols for vector in given for formula in vector):
            in_bulk, on_wall = (
                (*(parameter_slope(f, name, self.label) for f in v),) for v in given
            )
            slope = ConvectionTerm(
                self.unknowns, kinds.GivenVelocity(self.label, in_bulk, on_wall, {})
            )
            if self.attached or slope.attached:
                raise no_derivative(name, "a velocity that crosses the boundary")
            slope.add_loss(x, t, loss := np.zeros(len(gain)))
            gain -= loss

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        if self.is_constant:
            spec.matrices += [block for block in self.blocks(x, 0.0) if isinstance(block, Sparse)]
        return self.is_constant

    def constraints(self, patches: Patches) -> list[Constraint]:
        """The conditions for conservation. They ignore the openings, whose flux is counted."""
        return patches.losses(tested_by_value(self._inside))


class GivenOpenings(DiscreteTerm):
    """The open parts of the boundary. Their inflow is a source, and their outflow is counted."""

    is_source = is_open = is_constant = True

    def __init__(
        self, unknowns: MixedSpace, term: kinds.GivenVelocity, carrier: ConvectionTerm
    ) -> None:
        super().__init__(unknowns, term)
        self._carrier, lowered = carrier, unknowns.lowered
        self._fields = [field for field in unknowns.variables if field.on == "bulk"]
        self._inflows: list[tuple[int, str, SampledFormula, Evaluate]] = []
        for inlet, (part, values) in enumerate(term.inflow.items()):
            site = unknowns.grid.boundary_site([part])
            for name, value in values.items():
                own = inflow_on(unknowns, part, value, site)
                formula, sampler = (
                    SampledFormula(own.label, own.formula, site),
                    own.sampler([own.formula]),
                )
                self.integrations = [*self.integrations, own]
                self._inflows.append((inlet, lowered[name].equation, formula, sampler))
        self.formulas = [formula for _, _, formula, _ in self._inflows]
        self._outlet: tuple[_Stream, Indices] | None = None

    def check(self, x: Array) -> None:
        for _, _, (label, _, site, _), sampler in self._inflows:
            values = sampler(x, 0.0)[0]
            require_finite(self.comm, values, site.points, label, "Correct the formula.")

    def _site(self, inlet: int, nodes: NodalQuadrature, t: float) -> NodalQuadrature:
        """The nodes of an inlet, weighted by the volume that enters at each."""
        factor, stream = self._carrier.at(t)
        return nodes._replace(weights=factor * stream.entering[inlet][nodes.nodes])

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        for inlet, balance, formula, sampler in self._inflows:
            nodes, weights, _ = self._site(inlet, formula.site, t)
            f[self.unknowns.balances.at(balance, nodes)] += weights * sampler(g, t)[0]

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        (factor, stream), unknowns = self._carrier.at(t), self.unknowns
        if self._outlet is None or self._outlet[0] is not stream:
            self._outlet = stream, np.flatnonzero(stream.leaving)
        nodes = self._outlet[1]
        volumes = weight * factor * stream.leaving[nodes]
        for field in self._fields:
            values = u[unknowns.fields.at(field.name, nodes)]
            outflow[unknowns.balances.at(field.equation, nodes)] += volumes * values

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        for inlet, balance, formula, _ in self._inflows:
            site = self._site(inlet, formula.site, 0.0)
            spec.gains.append(NodalFormula(balance, site, formula.expression))
        return self._carrier.is_constant and all(own.is_nodal for own in self.integrations)

    def constraints(self, patches: Patches) -> list[Constraint]:
        names = [*self.unknowns.balances.entries]
        return patches.losses(names.index(field.equation) for field in self._fields)
