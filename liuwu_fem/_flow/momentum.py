"""The momentum balance on a mesh: the fluid's properties, its residual and its matrices."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import anywhere, total
from .._fem.nodes import BULK
from .._fem.operators import Operator, matrix_sum
from .._fem.serial_mesh import bounding_box
from .._model import kinds, navier_stokes
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._problem.terms.advection import AdvectionTerm
from .._problem.terms.coefficients import Coefficients
from .._problem.terms.sampling import Sampler, require_finite
from .._problem.terms.velocity_bcs import VelocityBC
from .._symbolic.expression import expression
from .._symbolic.form_domain import Function
from .._symbolic.program import Program, at_points

_SHORTEST_SLIP = 1e-9  # of the domain's size: a formula that gives less means no slip


class Mixture:
    """The density and the viscosity are linear in the phase field, between its two wells.

    Attributes:
        scale: λ.
        slope: that of the density by the field.
        fluxes: the mobilities and the potentials whose products move the field, if that moves mass.
    """

    def __init__(self, problem: Problem, advection: AdvectionTerm) -> None:
        self._unknowns, self._term = problem.unknowns, advection.term
        interface, lowered, term = problem.interface, problem.unknowns.lowered, advection.term
        self._low, high, _ = interface.phases if interface else (0.0, 1.0, 0.0)
        self._span, self.scale = high - self._low, interface.scale if interface else 1.0
        self.slope = (term.density[1] - term.density[0]) / self._span
        tilt, unknowns = expression(0.0), problem.unknowns
        for local in (t for t in lowered.terms if isinstance(t, kinds.LocalEnergy) and interface):
            if local.place.on == "bulk":
                ends = [local.density.substitute({term.phase: well}) for well in (self._low, high)]
                tilt += (ends[1] - ends[0]) / self._span
        self._tilt = Sampler(unknowns, [unknowns.in_blocks(tilt)], unknowns.grid.sides[BULK])
        self._mobilities: list[Coefficients] = []
        self.fluxes: list[tuple[Function, Function]] = []
        for own in (t for t in lowered.terms if isinstance(t, kinds.Dissipation) and self.slope):
            if keys := {j: key for (i, j), key in own.matrix.items() if i == term.phase}:
                self._mobilities.append(m := Coefficients(problem.unknowns, own))
                m.in_series = [*keys.values()]
                m.begin(problem.energy_analysis.ranges)
                potentials = (advection.functions.named[lowered[j].potential] for j in keys)
                self.fluxes += zip((m.functions[k] for k in keys.values()), potentials, strict=True)

    def assign(self, x: Array, t: float) -> None:
        """Give the mobilities in `fluxes` their values."""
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


class _Friction:
    """The coefficient η/ℓ of a patch that slips, and the velocity of that patch."""

    def __init__(self, unknowns: MixedSpace, advection: AdvectionTerm, patch: VelocityBC) -> None:
        assert patch.passage.slip is not None
        self._grid, self._nodes, self.patch = unknowns.grid, advection.nodes, patch
        self._site = site = self._grid.boundary_site([patch.name])
        self._lengths = Program(
            [patch.passage.slip], [advection.term.phase], at_points(site.points)
        )
        low, high = bounding_box(self._grid.domain)
        self._shortest = _SHORTEST_SLIP * float((high - low).max())
        self.coefficient, self.velocity = self._grid.function(BULK), self._nodes.function()

    def assign(self, phase: Array, viscosity: Array) -> None:
        at, nodal = self._site.nodes, np.zeros(len(phase))
        lengths = self._lengths(phase[at])[0] + np.zeros(len(at))
        if anywhere(self._grid.comm, not (lengths >= -self._shortest).all()):
            raise InputError(
                f"{self.patch.label}.slip is negative in places, or no number. Correct the formula."
            )
        nodal[at] = viscosity[at] / np.maximum(lengths, self._shortest)
        self.coefficient.x.array[:] = self._grid.nodes.spread(BULK, nodal)


class Momentum:
    """It takes the velocity, the fields and the potentials from an `AdvectionTerm`.

    Attributes:
        gradient: the matrix G, from a pressure to the force on each node. Gᵀv is −∇·v.
    """

    def __init__(self, unknowns: MixedSpace, advection: AdvectionTerm, mixture: Mixture) -> None:
        self._unknowns, self._advection, self._mixture = unknowns, advection, mixture
        self._grid, self._nodes = grid, nodes = unknowns.grid, advection.nodes
        domain, bcs, term = grid.domain, advection.bcs, advection.term
        self.has_inertia = max(term.density) > 0
        self._density, self._viscosity, self._outer = (grid.function(BULK) for _ in range(3))
        self._rate, self._gravity = nodes.function(), nodes.function()
        self._frequency = domain.constant(1.0)
        gravity = advection.gravity()
        self._frictions = [_Friction(unknowns, advection, patch) for patch in bcs.rubbing]
        self._given = [
            (self._gravity, gravity),
            *((f.velocity, f.patch.velocity) for f in self._frictions),
        ]
        self._time: float | None = None
        self._pressures = []
        for patch, formula in ((p, p.passage.pressure) for p in bcs.open if p.passage.pressure):
            site = grid.boundary_site([patch.name])
            self._pressures.append((patch, site, Sampler(unknowns, [formula], site)))

        v, trial, z = (
            advection.velocity,
            ufl.TrialFunction(nodes.space),
            ufl.TestFunction(nodes.space),
        )
        inside, outside = self._terms(v, self._rate, z)
        if self.has_inertia:
            inside += navier_stokes.weight(domain, self._density, self._gravity, z)
            self._kinetic = self._compiled([navier_stokes.kinetic_energy(domain, self._density, v)])
        outside += [navier_stokes.outward_flux(domain, self._outer, z, p.measure) for p in bcs.open]
        self._defect = self._compiled([inside, *outside, *self._rubbing(v, z, moves=True)])
        inside, outside = self._terms(trial, self._frequency * trial, z)
        self._matrix = self._compiled([inside, *outside, *self._rubbing(trial, z, moves=False)])

        p = ufl.TrialFunction(grid.spaces[BULK])
        forms = [navier_stokes.pressure_gradient(domain, p, z)]
        forms += [-navier_stokes.outward_flux(domain, p, z, bcs.passages)] if bcs.crossed else []
        vectors, vertices = nodes.prolongations
        whole = self._assembled(self._compiled(forms))
        self.gradient = Operator(vectors.transposeMatMult(whole).matMult(vertices))

    def _terms(self, v: Function, rate: Function, z: Function) -> tuple[ufl.Form, list[ufl.Form]]:
        """Those in which v is carried or sheared: in the cells, and on each open patch."""
        domain, mixture, rho = self._grid.domain, self._mixture, self._density
        carrier, slope = self._advection.velocity, domain.constant(mixture.slope)
        inside = navier_stokes.viscous_stress(domain, self._viscosity, v, z)
        if self.has_inertia:
            flux = navier_stokes.mass_flux(rho, carrier, slope, mixture.fluxes)
            inside += navier_stokes.inertia(domain, rho, flux, carrier, v, rate, z)
        sides = (patch.measure for patch in self._advection.bcs.open)
        return inside, [navier_stokes.open_side(domain, self._viscosity, v, z, m) for m in sides]

    def _rubbing(self, v: Function, z: Function, moves: bool) -> list[ufl.Form]:
        return [
            navier_stokes.friction(
                f.coefficient, v - f.velocity if moves else v, z, f.patch.measure
            )
            for f in self._frictions
        ]

    def _compiled(self, forms: list[ufl.Form]) -> list[fem.Form]:
        return [piece.form for form in forms for piece in self._grid.compiled(form)]

    def _assembled(self, forms: list[fem.Form]) -> PETSc.Mat:
        matrices = [petsc.assemble_matrix(form) for form in forms]
        for matrix in matrices:
            matrix.assemble()
        return matrices[0] if len(matrices) == 1 else matrix_sum(matrices)

    def _spread(self, function: fem.Function, nodal: Array) -> None:
        function.x.array[:] = self._grid.nodes.spread(BULK, nodal)

    def assign(self, x: Array, t: float) -> None:
        """Take the fields, the potentials and the time."""
        mixture, u = self._mixture, x[self._unknowns.u]
        for function, given in self._given if t != self._time else ():
            if self._time is None or given.is_timed:
                function.x.array[:] = self._nodes.spread(given(t).ravel())
        self._time, viscosity = t, mixture.viscosity(u)
        self._advection.functions.assign(self._unknowns, x, t)
        mixture.assign(x, t)
        self._spread(self._density, mixture.density(u))
        self._spread(self._viscosity, viscosity)
        for friction in self._frictions:
            friction.assign(mixture.phase(u), viscosity)
        if self._pressures:
            outer = np.zeros(len(viscosity))
            for patch, site, sampler in self._pressures:
                outer[site.nodes] = values = sampler(x, t)[0]
                label = f"{patch.label}.pressure at t = {t:g}"
                require_finite(self._grid.comm, values, site.points, label, "Correct the formula.")
            self._spread(self._outer, outer - mixture.chemical_pressure(x, t))

    def defect(self, acceleration: Array, p: Array) -> Array:
        """The force that is missing at each node, with the boundary's reaction among it."""
        self._rate.x.array[:] = self._nodes.spread(acceleration)
        self._advection.add_work(local := np.zeros(len(self._rate.x.array)))
        local *= self._mixture.scale
        for form in self._defect:
            fem.assemble_vector(local, form)
        return np.asarray(self._nodes.collect(local) + self.gradient @ p)

    def matrix(self, tau: float, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Oseen's matrix for a stage of length τ. The velocity that carries is held fixed."""
        self._frequency.value = 1 / tau
        return self._assembled(self._matrix).ptap(prolongation)

    def kinetic_energy(self) -> float:
        if not self.has_inertia:
            return 0.0
        return total(self._grid.comm, sum(map(fem.assemble_scalar, self._kinetic)))
