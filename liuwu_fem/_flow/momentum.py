"""The momentum balance in Taylor-Hood elements: the fluid's properties, residual and matrices.

Where the fields push back hard, the matrix is monolithic. A change of v carries the fields on,
which changes their potentials, and so the force. With C the derivative of the fields' convection by
v, and J their own Jacobian, that matrix is

    [ A     G   −λCᵀ    ]
    [ Gᵀ    0    0      ]
    [ −λC   0   (λ/τ) J ]

Only the velocity and the pressure are taken from its solution. They are smooth, so they are still
good when the interface has moved on since the matrix was made.
"""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import anywhere, total
from .._fem.assembly import CompiledBlock, assemble_matrix, assemble_vector
from .._fem.discretisation import Discretisation
from .._fem.layout import BULK, Constraints
from .._fem.operators import Operator, global_range, matrix_sum, scaled
from .._fem.serial_mesh import bounding_box
from .._model import kinds, weak_forms
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._problem.terms.coefficients import Coefficients
from .._problem.terms.convection import ComputedConvection
from .._problem.terms.forms import FormFunctions, tests_by_field
from .._problem.terms.sampling import Sampler, require_finite
from .._problem.terms.velocity import VelocityBC
from .._solvers.direct import AssembledJacobian
from .._symbolic.expression import expression
from .._symbolic.form_domain import Function
from .._symbolic.program import Program, at_points
from .saddle import FieldBlocks

_SHORTEST_SLIP = 1e-9  # of the domain's size: a formula that gives less means no slip
_SWEEPS = 12  # of Ruiz's equilibration


class Mixture:
    """The density and the viscosity are linear in the phase field, between its two wells.

    Attributes:
        scale: λ.
        slope: that of the density by the field.
        functions: the fields and the potentials, for use in forms.
        fluxes: the mobilities and the potentials whose products move the field, if that moves mass.
    """

    def __init__(self, problem: Problem, advection: ComputedConvection) -> None:
        self._unknowns, self._term = problem.unknowns, advection.term
        interface, lowered, term = problem.interface, problem.unknowns.lowered, advection.term
        self._low, high, _ = interface.phases if interface else (0.0, 1.0, 0.0)
        self._span, self.scale = high - self._low, interface.scale if interface else 1.0
        self.slope = (term.density[1] - term.density[0]) / self._span
        tilt, unknowns = expression(0.0), problem.unknowns
        for local in lowered.terms:
            if interface and isinstance(local, kinds.LocalEnergy) and local.place.on == "bulk":
                ends = [local.density.substitute({term.phase: well}) for well in (self._low, high)]
                tilt += (ends[1] - ends[0]) / self._span
        self._tilt = Sampler(unknowns, [unknowns.in_blocks(tilt)], unknowns.grid.sides[BULK])
        self.functions = FormFunctions(unknowns.grid, lowered, potentials=True)
        self._mobilities: list[Coefficients] = []
        self.fluxes: list[tuple[Function, Function]] = []
        for own in (t for t in lowered.terms if isinstance(t, kinds.Dissipation) and self.slope):
            if keys := {j: key for (i, j), key in own.matrix.items() if i == term.phase}:
                self._mobilities.append(m := Coefficients(problem.unknowns, own))
                m.in_series = [*keys.values()]
                m.begin(problem.energy_analysis.generic(0), problem.energy_analysis.ranges)
                potentials = (self.functions.named[lowered[j].potential] for j in keys)
                self.fluxes += zip((m.functions[k] for k in keys.values()), potentials, strict=True)

    def assign(self, x: Array, t: float) -> None:
        """Give the `functions` and the mobilities in `fluxes` their values."""
        self.functions.assign(self._unknowns, x, t)
        for mobility in self._mobilities:
            mobility.assign(x, t)

    def _share(self, u: Array) -> Array:
        """How far the field is on the way from its lower well to its higher one."""
        return (self._unknowns.fields.nodal(self._term.phase, u) - self._low) / self._span

    def phase(self, u: Array) -> Array:
        """The field, but never beyond its wells."""
        return self._low + self._span * self._share(u).clip(0, 1)

    def density(self, u: Array) -> Array:
        return np.interp(self._share(u), (0, 1), self._term.density)

    def viscosity(self, u: Array) -> Array:
        return np.interp(self._share(u), (0, 1), self._term.viscosity)

    def chemical_pressure(self, x: Array, t: float) -> Array:
        """λ Σ φ μ: by this the physical pressure exceeds the one in the momentum balance.

        The phase field's μ counts from the slope of the energy between its wells, so that the
        pressure has no jump at a flat interface.
        """
        unknowns, result = self._unknowns, np.zeros(self._unknowns.grid.nodes.size)
        for field in (v for v in unknowns.variables if v.on == "bulk" and v.has_potential):
            origin = self._tilt(x, t)[0] if field.name == self._term.phase else 0.0
            result += unknowns.nodal(field.name, x) * (unknowns.nodal(field.potential, x) - origin)
        return self.scale * result


def _at_least(grid: Discretisation, function: fem.Function, least: float) -> Function:
    """Only a linear function keeps between the values at its nodes."""
    domain = grid.domain
    return function if domain.degree == 1 else ufl.max_value(function, domain.constant(least))


class _Friction:
    """The coefficient η/ℓ of a patch that slips, and the velocity of that patch."""

    def __init__(
        self, unknowns: MixedSpace, advection: ComputedConvection, patch: VelocityBC
    ) -> None:
        assert patch.condition.slip is not None
        self._grid, self._nodes, self.patch = unknowns.grid, advection.nodes, patch
        self._site = site = self._grid.boundary_site([patch.name])
        self._lengths = Program(
            [patch.condition.slip], [advection.term.phase], at_points(site.points)
        )
        low, high = bounding_box(self._grid.domain)
        self._shortest = _SHORTEST_SLIP * float((high - low).max())
        self.coefficient, self.velocity = self._grid.function(BULK), self._nodes.function()

    def form(self, slip: Function, z: Function) -> ufl.Form:
        return weak_forms.friction(
            _at_least(self._grid, self.coefficient, 0.0), slip, z, self.patch.measure
        )

    def assign(self, phase: Array, viscosity: Array) -> None:
        at, nodal = self._site.nodes, np.zeros(len(phase))
        lengths = self._lengths(phase[at])[0] + np.zeros(len(at))
        if anywhere(self._grid.comm, not (lengths >= -self._shortest).all()):
            raise InputError(
                f"{self.patch.label}.slip is negative in places, or no number. Correct the formula."
            )
        nodal[at] = viscosity[at] / np.maximum(lengths, self._shortest)
        self.coefficient.x.array[:] = self._grid.nodes.expand(BULK, nodal)


class Momentum:
    """The weak form of the balance, at the fields x and the velocity v that each method is given.

    Attributes:
        gradient: the matrix G, from a pressure to the force on each node. Gᵀv is −∇·v.
    """

    def __init__(
        self, unknowns: MixedSpace, advection: ComputedConvection, mixture: Mixture
    ) -> None:
        self._unknowns, self._mixture, self._layout = unknowns, mixture, advection.layout
        self._grid, self._nodes = grid, nodes = unknowns.grid, advection.nodes
        domain, bcs = grid.domain, advection.bcs
        self.has_inertia, self._open = max(advection.term.density) > 0, bcs.open
        self._rho, self._eta, self._outer = (grid.function(BULK) for _ in range(3))
        self._density = _at_least(grid, self._rho, min(advection.term.density))
        self._viscosity = _at_least(grid, self._eta, min(advection.term.viscosity))
        self._velocity, self._rate, gravity = (nodes.function() for _ in range(3))
        self._frequency = domain.constant(1.0)
        self._frictions = [_Friction(unknowns, advection, patch) for patch in bcs.with_friction]
        self._given = [(gravity, advection.gravity)]
        self._given += [(f.velocity, f.patch.velocity) for f in self._frictions]
        self._time: float | None = None
        self._pressures = []
        for patch in bcs.open:
            if formula := patch.condition.pressure:
                site = grid.boundary_site([patch.name])
                self._pressures.append((patch, site, Sampler(unknowns, [formula], site)))

        # The force of the fields is their convection, transposed: the potentials test it.
        tests, held = [ufl.TestFunction(space) for space in nodes.spaces], mixture.functions.named
        potentials = {f.name: held[f.potential] for f in advection.by_forms if f.has_potential}
        self._work = grid.compiled(advection.carried(tests, held, potentials))

        v, trial, z = self._velocity, ufl.TrialFunction(nodes.spaces[BULK]), tests[BULK]
        inside, outside = self._terms(v, self._rate, z)
        if self.has_inertia:
            inside += weak_forms.weight(domain, self._density, gravity, z)
            self._kinetic = grid.compiled(weak_forms.kinetic_energy(domain, self._density, v))
        outside += [weak_forms.outward_flux(domain, self._outer, z, p.measure) for p in bcs.open]
        outside += [f.form(v - f.velocity, z) for f in self._frictions]
        self._defect = self._compiled(inside, *outside)
        inside, outside = self._terms(trial, self._frequency * trial, z)
        self._matrix = self._compiled(
            inside, *outside, *(f.form(trial, z) for f in self._frictions)
        )

        self._at_nodes, self.gradient = advection.at_nodes, advection.gradient
        if raising := nodes.corners.raising:
            self.gradient = Operator(self.gradient.matrix.matMult(raising.matrix))

    def _terms(self, v: Function, rate: Function, z: Function) -> tuple[ufl.Form, list[ufl.Form]]:
        """Those in which v is carried or sheared: in the cells, and on each open patch."""
        domain, mixture, rho = self._grid.domain, self._mixture, self._density
        carrier, slope = self._velocity, domain.constant(mixture.slope)
        inside = weak_forms.viscous_stress(domain, self._viscosity, v, z)
        if self.has_inertia:
            flux = weak_forms.mass_flux(rho, carrier, slope, mixture.fluxes)
            inside += weak_forms.inertia(domain, rho, flux, carrier, v, rate, z)
        sides = (patch.measure for patch in self._open)
        return inside, [weak_forms.open_side(domain, self._viscosity, v, z, m) for m in sides]

    def _compiled(self, *forms: ufl.Form) -> list[CompiledBlock]:
        return [piece for form in forms for piece in self._grid.compiled(form)]

    def _spread(self, function: fem.Function, nodal: Array) -> None:
        function.x.array[:] = self._grid.nodes.expand(BULK, nodal)

    def _assign(self, x: Array, v: Array, t: float) -> None:
        mixture, u = self._mixture, x[self._unknowns.u]
        for function, given in self._given:
            if self._time is None or (given.is_timed and t != self._time):
                function.x.array[:] = self._nodes.spread(BULK, given(t).ravel())
        self._time, viscosity = t, mixture.viscosity(u)
        self._velocity.x.array[:] = self._nodes.spread(BULK, v)
        mixture.assign(x, t)
        self._spread(self._rho, mixture.density(u))
        self._spread(self._eta, viscosity)
        for friction in self._frictions:
            friction.assign(mixture.phase(u), viscosity)
        if self._pressures:
            outer = np.zeros(len(viscosity))
            for patch, site, sampler in self._pressures:
                outer[site.nodes] = values = sampler(x, t)[0]
                label = f"{patch.label}.pressure at t = {t:g}"
                require_finite(self._grid.comm, values, site.points, label, "Correct the formula.")
            self._spread(self._outer, outer - mixture.chemical_pressure(x, t))

    def defect(self, x: Array, v: Array, p: Array, t: float, acceleration: Array) -> Array:
        """The force that is missing at each node, with the boundary's reaction among it."""
        self._assign(x, v, t)
        self._rate.x.array[:] = self._nodes.spread(BULK, acceleration)
        work, own = (assemble_vector(form, self._layout) for form in (self._work, self._defect))
        if self._at_nodes:
            self._at_nodes.add_work(x, work)
        return np.asarray(self._mixture.scale * work + own + self.gradient @ p)

    def matrix(
        self, x: Array, v: Array, t: float, tau: float, constraints: Constraints
    ) -> PETSc.Mat:
        """Oseen's matrix for a stage of length τ. The velocity that carries is held fixed."""
        self._assign(x, v, t)
        self._frequency.value = 1 / tau
        return assemble_matrix(self._matrix, constraints.prolongations, constraints.prolongations)

    def kinetic_energy(self, x: Array, v: Array, t: float) -> float:
        self._assign(x, v, t)
        if not self.has_inertia:
            return 0.0
        return total(self._grid.comm, sum(fem.assemble_scalar(p.form) for p in self._kinetic))


class MonolithicBlocks:
    """Assembles the blocks that the fields add to the fluid's matrix."""

    def __init__(
        self,
        problem: Problem,
        advection: ComputedConvection,
        constraints: Constraints,
        mixture: Mixture,
    ) -> None:
        self._problem, self._constraints, self._scale = problem, constraints, mixture.scale
        unknowns, grid, held = problem.unknowns, problem.unknowns.grid, mixture.functions.named
        self._assembled = AssembledJacobian(unknowns)
        fields = [f for f in advection.by_forms if f.has_potential]
        trials, tests = [*grid.arguments(advection.layout, 1).values()], tests_by_field(unknowns)
        forms = [advection.carried(trials, held, {f.name: tests[f.name] for f in fields})]
        for name in (f.name for f in fields if f.on == "bulk" and advection.bcs.crossed):
            ends = held[name], held[name], tests[name], advection.bcs.open_measure
            forms.append(weak_forms.boundary_convection(grid.domain, trials[BULK], *ends))
        self._compiled = [piece for form in forms for piece in grid.compiled(form)]
        numbers = global_range(problem.comm, unknowns.size)[unknowns.y]
        from_x = Operator.selection(problem.comm, numbers, unknowns.size).matrix
        self._at_nodes, self._from_x = advection.at_nodes, from_x
        self._rows = [matrix.matMult(from_x) for matrix in unknowns.balances.prolongations]

    def at(self, x: Array, v: Array, t: float, tau: float) -> FieldBlocks:
        """The mixture's functions must hold x."""
        assembled, factor = self._assembled, self._scale / tau
        ends, free = (self._rows, self._constraints.prolongations), self._constraints.free.matrix
        parts = [assemble_matrix(self._compiled, *ends)] if self._compiled else []
        for own in self._at_nodes.by_velocity(x) if self._at_nodes else ():
            parts.append(self._from_x.transposeMatMult(own).matMult(free))
        carrying = matrix_sum(parts)
        carrying.scale(self._scale)
        assembled.load(self._problem.with_velocity(v).lagged_jacobian(x, t, tau))
        scales = np.ones(len(x))
        for _ in range(_SWEEPS):
            scales /= np.sqrt(factor * scales * (assembled.sizes @ scales))
        fields = scaled(assembled.matrix.matrix.copy(), np.full(len(x), factor))
        return FieldBlocks(carrying, fields, scales, assembled.version)
