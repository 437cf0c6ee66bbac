"""The estimate of the error that a mesh causes in the fields and in a computed velocity."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.parallel import extent, largest, summed, total
from .._fem.layout import BULK
from .._fem.quadratic import QuadraticNodes
from .._flow.fluid import FlowState
from .._model.lowered import FieldSpec
from .._problem.jacobian import Jacobian, Sparse
from .._problem.problem import Problem
from .indicator import ErrorIndicator, error_of_interface
from .lengths import contact_rates, phase_length, pinning_size
from .mesher import USUAL_TOLERANCE

AIM = 0.65  # of the tolerance, for a new mesh: on irregular cells the estimate reads a third low
UNRESOLVED = 0.02  # an error above this says only that the mesh cannot tell the feature's width
# A field counts as uniform if it varies by less than these shares of its start's range or its size.
_FADED, _ROUNDING = 1e-4, 1e-9
_FAINT = 0.3  # of a flow's natural speed: the mesh follows a slower one less closely
_AT_REST = 0.1  # likewise, the least speed against which an error is measured
DISPLACEMENT = "the displacement"  # its name among the fields


class FieldCoefficients(NamedTuple):
    """A field, with the greatest coefficients of its terms."""

    field: FieldSpec
    side: int
    root: int
    gradient: float
    mobility: float
    relaxation: float
    diffusion: float  # its own, and that which the mobility makes of a convex energy

    def reach(self, time: float) -> float:
        """How far its own terms spread a disturbance in this time."""
        squared = max(self.diffusion, self.relaxation * self.gradient) * time
        return math.sqrt(max(squared, math.sqrt(self.mobility * self.gradient * time)))

    def dispersion(self, speed: float, width: float, time: float) -> float:
        """The factor by which a velocity has multiplied the error of a feature that it carries.

        The mesh carries short waves too slowly, so the error grows with each width travelled, until
        diffusion has made the feature anew.
        """
        if not (speed and width):
            return 1.0
        peclet = speed * width / self.diffusion if self.diffusion else math.inf
        return 1 + min(4 * speed * time / width, peclet)


class FieldError(NamedTuple):
    """The error of a field that is not uniform. No value here has its `gradient` as a factor."""

    coeffs: FieldCoefficients
    errors: Array  # at each of its nodes
    error: float
    energy: float  # ∫|∇u|²
    range: float
    speed: float = 0.0  # at which a velocity carries it along its gradient
    dispersion: float = 1.0  # the factor that this has put on its errors


class Estimate(NamedTuple):
    error: float
    needed_size: float | None  # of the cells, for the usual tolerance, if this mesh misses it


def _coefficients(jacobian: Jacobian, field: FieldSpec) -> FieldCoefficients:
    unknowns = jacobian.unknowns

    def greatest(values: Array) -> float:
        return max(extent(unknowns.comm, values)[1], 0.0)

    gradient = jacobian.greatest("stiffness", field.name)
    mobility = jacobian.greatest("dissipation", field.name)
    diffusion = jacobian.greatest("diffusion", field.name)
    relaxation = greatest(jacobian.relaxation(field))
    places = unknowns.fields[field.name]
    diffusion += mobility * greatest(jacobian.curvature[places] / unknowns.mass[places])
    root = unknowns.roots.index(unknowns.root_of[field.name])
    return FieldCoefficients(
        field, unknowns.side(field.name), root, gradient, mobility, relaxation, diffusion
    )


def _cross_gradient(
    jacobian: Jacobian, first: FieldCoefficients, second: FieldCoefficients
) -> float:
    """The k of a term k ∇u·∇v in the energy, from what the matrices do to one smooth function."""
    unknowns, grid = jacobian.unknowns, jacobian.unknowns.grid
    probe = np.sum([row - extent(grid.comm, row)[0] for row in grid.sides[first.side].points], 0)
    x = np.zeros(unknowns.size)
    x[unknowns.fields[second.field.name]] = probe
    blocks = [block for block in jacobian.blocks if isinstance(block, Sparse)]
    matrices = replace(jacobian, blocks=blocks, dense=())
    forces = matrices.action(x, "stiffness")[unknowns.fields[first.field.name]]
    bends = grid.stiffness_times(second.side, probe)
    cross, unit = summed(grid.comm, [probe @ forces, probe @ bends])
    most = 0.999 * math.sqrt(first.gradient * second.gradient)
    return float(np.clip(cross / unit, -most, most)) if unit else 0.0


class ErrorEstimator:
    """Estimates the error of states on one mesh, with the coefficients of the state x.

    Attributes:
        gradients: the matrix k of the gradient energy, by pairs of fields.
    """

    def __init__(self, problem: Problem, x: Array, time: float) -> None:
        self.problem, unknowns = problem, problem.unknowns
        self._indicator, self._degree = ErrorIndicator(unknowns.grid), unknowns.grid.domain.degree
        jacobian = problem.lagged_jacobian(x, time, 0.0)
        sides = ((v, unknowns.side(v.name)) for v in unknowns.variables if v.on != "global")
        fields = (v for v, s in sides if unknowns.grid.sizes[s] and unknowns.grid.dimension(s))
        self.fields = {field.name: _coefficients(jacobian, field) for field in fields}
        # With no gradient energy, a field jumps wherever its energy does. Its potential does not.
        self._jumping = {
            n for n in problem.jumping_fields if n in self.fields and not self.fields[n].gradient
        }
        self.gradients = {(name, name): w.gradient for name, w in self.fields.items() if w.gradient}
        matrices = (b for b in jacobian.blocks if isinstance(b, Sparse) and b.role == "stiffness")
        are_coupled = any(matrix.structure is None for matrix in matrices)
        for one, other in itertools.combinations([name for name, _ in self.gradients], 2):
            first, second = self.fields[one], self.fields[other]
            if first.side == second.side and first.root != second.root:
                cross = _cross_gradient(jacobian, first, second) if are_coupled else 0.0
                self.gradients |= {(one, other): cross, (other, one): cross}

    def measure(self, u: Array, time: float, velocity: Array | None) -> list[FieldError]:
        """Measure each field that is not uniform, except a trace with no gradient of its own."""
        unknowns, found = self.problem.unknowns, []
        problem = self.problem.with_velocity(velocity)
        carried = problem.convection(u, time) if unknowns.is_plain.any() else None
        for name, coeffs in self.fields.items():
            if coeffs.field.trace_of and not coeffs.gradient:
                continue
            low, high = extent(unknowns.comm, values := u[unknowns.fields[name]])
            if name in self._jumping:
                values = self._without_jumps(name, u, time) + (low + high) / 2
            first = np.ptp(self.problem.energy_analysis.start[unknowns.roots[coeffs.root]])
            rounding = _ROUNDING * max(-low, high, self.problem.energy_analysis.reach[coeffs.root])
            if high - low > max(_FADED * first, rounding, 1e-140):
                errors, energy = self._indicator.read(coeffs.side, values - (low + high) / 2)
                error, energy = summed(unknowns.comm, [errors.sum(), energy])
                if energy > (_ROUNDING * (high - low)) ** 2 * self._stiffness(coeffs.side):
                    measured = FieldError(coeffs, errors, error, energy, high - low)
                    if carried is not None and not coeffs.field.has_potential:
                        measured = self._dispersed(measured, carried, time)
                    found.append(measured)
        return found + self._of_solid(u, time)

    def _of_solid(self, u: Array, time: float) -> list[FieldError]:
        """The error of the displacement, which counts as one more field, against its strain."""
        if (solid := self.problem.solid) is None:
            return []
        rows, squares = solid.displacement(u, time)
        errors = sum(self._indicator.read(solid.side, row).errors for row in rows) + 0 * rows[0]
        if not (error := total(self.problem.comm, errors.sum())) > _ROUNDING * squares:
            return []
        field = FieldSpec(DISPLACEMENT, "bulk", "", "")
        return [
            FieldError(
                FieldCoefficients(field, solid.side, 0, 0, 0, 0, 0), errors, error, squares, 0
            )
        ]

    def _without_jumps(self, name: str, u: Array, time: float) -> Array:
        """A field's potential, about its mean and in the units of the field."""
        unknowns, block = self.problem.unknowns, self.problem.unknowns.fields[name]
        forces, weights = self.problem.gradient(u, time)[block], unknowns.mass[block]
        bends = np.abs(self.problem.curvature(u, time)[block])
        force, bend, size = summed(unknowns.comm, [forces.sum(), bends.sum(), weights.sum()])
        return np.asarray((forces / weights - force / size) * (size / bend if bend else 0.0))

    def _bending(self, measured: FieldError) -> float:
        """The error that cells of size 1 would have. For linear ones that is ∫u″², over 24."""
        sizes = self.problem.unknowns.grid.cell_sizes(measured.coeffs.side)
        return total(self.problem.comm, (measured.errors / sizes ** (2 * self._degree)).sum())

    def _width(self, energy: float, bending: float) -> float:
        """That of the interface which has this ∫|∇u|² and this `_bending`."""
        return float((error_of_interface(self._degree) * energy / bending) ** (0.5 / self._degree))

    def _dispersed(self, measured: FieldError, carried: Array, time: float) -> FieldError:
        """Count what a velocity does to the errors. `carried` is v·∇u."""
        unknowns, (coeffs, errors, error, energy, *_) = self.problem.unknowns, measured
        along = carried[unknowns.fields[coeffs.field.name]]
        weights = unknowns.grid.sides[coeffs.side].weights
        speed = math.sqrt(total(unknowns.comm, weights @ along**2) / energy)
        bending = self._bending(measured)
        width = self._width(energy, bending) if bending else 0
        factor = coeffs.dispersion(speed, width, time)
        return FieldError(
            coeffs, factor * errors, factor * error, energy, measured.range, speed, factor
        )

    def _stiffness(self, side: int) -> float:
        """The ∫|∇u|² that rounding gives a uniform field, per square of the size of its noise."""
        grid = self.problem.unknowns.grid
        return 1e6 * float(summed(grid.comm, grid.laplacians[side].sum())[0])

    def estimate(self, u: Array, time: float, velocity: Array | None) -> Estimate:
        """Estimate the relative error in space of the fields u, which a `velocity` may carry.

        The fields that have a gradient energy are judged together, and each other one by itself.
        The greatest of those errors is returned.
        """
        groups: dict[str, list[FieldError]] = {}
        for measured in self.measure(u, time, velocity):
            coeffs = measured.coeffs
            groups.setdefault("" if coeffs.gradient else coeffs.field.name, []).append(measured)
        estimates = [self._of_group(group) for group in groups.values()]
        sizes = [estimate.needed_size for estimate in estimates if estimate.needed_size]
        if sizes:  # an energy that is right would be little use with a contact line that pins
            rates = contact_rates(self.problem, self.gradients, u, time).values()
            if (most := max((extent(self.problem.comm, own)[1] for own in rates), default=0)) > 0:
                sizes.append(pinning_size(self._degree) / math.sqrt(most))
        return Estimate(max((e.error for e in estimates), default=0.0), min(sizes, default=None))

    def _of_group(self, group: list[FieldError]) -> Estimate:
        weights = np.array([measured.coeffs.gradient or 1.0 for measured in group])
        error, energy = weights @ [(measured.error, measured.energy) for measured in group]
        if error <= USUAL_TOLERANCE * energy:
            return Estimate(float(error / energy), None)
        width = self._width(energy, float(weights @ [*map(self._bending, group)]))
        if error > UNRESOLVED * energy:
            lengths = (phase_length(self.problem, m.coeffs.root, m.coeffs.gradient) for m in group)
            width = min(width, *lengths)
        return Estimate(float(error / energy), fineness(USUAL_TOLERANCE, self._degree) * width)


def fineness(tolerance: float, degree: int = 1) -> float:
    """The cell size for a feature of width 1. The width ℓ is given by ℓ² ∫u″² = ∫u′²."""
    return float((AIM * tolerance / error_of_interface(degree)) ** (0.5 / degree))


class VelocityCurvature(NamedTuple):
    """How a velocity bends.

    Attributes:
        shares: at each node, how much it bends in a cell, over its size.
        layer: the width that its thinnest layer can have at the next saved time.
    """

    shares: Array
    layer: float = math.inf


def _usual_speed(flow: FlowState) -> float:
    return max(flow.fastest, _FAINT * flow.natural)


def relative_bends(nodes: QuadraticNodes, velocity: Array, usual: float = 0.0) -> Array:
    """The bends relative to the greatest velocity, or to `usual` if that is more."""
    size = max(largest(nodes.comm, np.abs(velocity).max(initial=0))[0], usual)
    return np.asarray(nodes.corners.raised(nodes.bends(velocity)) / (size or 1.0))


def bends_of(problem: Problem, flow: FlowState, due: float) -> VelocityCurvature:
    """`due` is the time for which a layer will have spread, unless the flow renews it sooner."""
    assert problem.advection is not None
    term, grid = problem.advection.term, problem.unknowns.grid
    pairs = zip(term.viscosity, term.density, strict=True)
    spread = min(viscosity / density if density else math.inf for viscosity, density in pairs)
    length = max(np.ptp(extent(grid.comm, axis)) for axis in grid.nodes.points)
    time = min(due, length / _usual_speed(flow)) if _usual_speed(flow) else due
    shares = relative_bends(flow.nodes, flow.velocity, _usual_speed(flow))
    return VelocityCurvature(shares, math.sqrt(spread * time) if time else math.inf)


def velocity_estimate(problem: Problem, flow: FlowState, time: float) -> Estimate:
    """The root mean square of the velocity's error, as a share of its usual size."""
    grid, (errors, sizes) = flow.nodes.corners.grid, flow.nodes.errors(flow.velocity)
    squares = grid.sides[BULK].weights * errors**2
    whole, per_cube = summed(grid.comm, np.array([squares.sum(), squares @ sizes**-6]))
    allowed = (max(flow.fastest, _AT_REST * flow.natural) or 1.0) * math.sqrt(grid.sizes[BULK])
    if (error := math.sqrt(whole) / allowed) <= USUAL_TOLERANCE:
        return Estimate(error, None)
    needed_size = (AIM * USUAL_TOLERANCE * allowed / math.sqrt(per_cube)) ** (1 / 3)
    if error > UNRESOLVED:
        needed_size = min(needed_size, bends_of(problem, flow, time).layer)
    return Estimate(error, needed_size)
