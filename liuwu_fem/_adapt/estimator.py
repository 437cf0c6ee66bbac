"""The estimate of the error that a mesh causes in the fields and in a computed velocity.

In one dimension, linear elements with lumped masses lower ½∫u′² by (h²/24) ∫u″². The same is found
here on any mesh, from how far a node's neighbours are from the plane that fits them best.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices
from .._base.parallel import extent, largest, summed, total
from .._fem.discretisation import Discretisation
from .._fem.layout import BULK, WALL
from .._fem.operators import Operator
from .._fem.quadratic import QuadraticNodes
from .._flow.fluid import FlowState
from .._model.lowered import FieldSpec
from .._problem.jacobian import Jacobian, Sparse
from .._problem.problem import Problem
from .lengths import PINNING_SIZE, contact_rates, phase_length
from .mesher import USUAL_TOLERANCE

_CHUNK = 50_000  # nodes
_MOST_KEPT = 500_000  # nodes, whose stencils are worth their memory
AIM = 0.65  # of the tolerance, for a new mesh: on irregular cells the estimate reads a third low
UNRESOLVED = 0.02  # an error above this says only that the mesh cannot tell the feature's width
# A field counts as uniform if it varies by less than these shares of its start's range or its size.
_FADED, _ROUNDING = 1e-4, 1e-9
_FAINT = 0.3  # of a flow's natural speed: the mesh follows a slower one less closely
_AT_REST = 0.1  # likewise, the least speed against which an error is measured
DISPLACEMENT = "the displacement"  # its name among the fields


class LocalErrors(NamedTuple):
    errors: Array  # at each node of the side
    energy: float  # this rank's share of ∫|∇u|²


class _Stencils(NamedTuple):
    """The edges from some nodes. Each array has an entry for each edge."""

    nodes: slice
    starts: Indices  # counted from the first of those nodes
    ends: Indices
    roots: Array  # of the edges' weights
    planes: list[Array]  # an orthonormal basis of the differences that linear functions have

    def sums(self, values: Array) -> Array:
        return np.bincount(self.starts, values, self.nodes.stop - self.nodes.start)

    def differences(self, values: Array) -> Array:
        return values[self.ends] - values[self.nodes][self.starts]


class _PlaneFit:
    """The error at each node of some cells, from a least-squares fit of a plane to its neighbours.

    A field may have a kink at a border that the mesh follows, so the nodes there show no error.
    """

    def __init__(self, grid: Discretisation, side: int) -> None:
        self._grid, self._side, self._laplacian = grid, side, grid.stiffness[side]
        rows, size = self._laplacian.operator.rows(), self._laplacian.size
        self._first = self._laplacian.operator.matrix.getOwnershipRange()[0]
        is_own = (rows.indices >= self._first) & (rows.indices < self._first + size)
        self._ghosts = np.unique(rows.indices[~is_own])
        self._fetch = Operator.selection(grid.comm, self._ghosts, size)
        self._points = [self._with_ghosts(row) for row in grid.sides[side].points]
        self._kept = list(self._stencils()) if grid.nodes.size <= _MOST_KEPT else None
        self._kinks = np.flatnonzero(grid.subdomains.on_borders(side))

    def _with_ghosts(self, values: Array) -> Array:
        vector = self._laplacian.padded(values)
        return np.concatenate([vector, self._fetch @ vector])

    def _stencils(self) -> Iterator[_Stencils]:
        grid, matrix, size = self._grid, self._laplacian.operator.rows(), self._laplacian.size
        diagonal = grid.laplacians[self._side]
        for start in range(0, len(diagonal), _CHUNK):
            nodes = slice(start, min(start + _CHUNK, len(diagonal)))
            rows = matrix[nodes].tocoo()
            is_edge = -rows.data > 1e-9 * diagonal[nodes][rows.row]
            ends = rows.col[is_edge] - self._first
            is_ghost = (ends < 0) | (ends >= size)
            ends[is_ghost] = size + self._ghosts.searchsorted(ends[is_ghost] + self._first)
            stencils = _Stencils(nodes, rows.row[is_edge], ends, np.sqrt(-rows.data[is_edge]), [])
            sides = [
                stencils.roots * grid.period.shortest(axis, stencils.differences(coordinate))
                for axis, coordinate in enumerate(self._points[: grid.domain.mesh.geometry.dim])
            ]
            negligible = 1e-12 * stencils.sums(np.square(sides).sum(axis=0))
            for side in sides:
                for plane in stencils.planes:
                    side -= plane * stencils.sums(plane * side)[stencils.starts]
                squares = stencils.sums(side**2)
                norms = np.sqrt(np.where(squares > negligible, squares, np.inf))
                stencils.planes.append(side / norms[stencils.starts])
            yield stencils

    def __call__(self, values: Array) -> LocalErrors:
        errors, energy, values = np.zeros(len(values)), 0.0, self._with_ghosts(values)
        chunks: Iterable[_Stencils] = self._stencils() if self._kept is None else self._kept
        for stencils in chunks:
            differences = stencils.roots * stencils.differences(values)
            squares = stencils.sums(differences**2)
            fitted = sum(stencils.sums(plane * differences) ** 2 for plane in stencils.planes)
            errors[stencils.nodes] = np.maximum(squares - fitted, 0) / 12
            energy += squares.sum() / 2
        errors[self._kinks] = 0.0
        return LocalErrors(errors, energy)


class ErrorIndicator:
    """The error at each node of any side."""

    def __init__(self, grid: Discretisation) -> None:
        self._grid, self._fit = grid, functools.cache(functools.partial(_PlaneFit, grid))

    def read(self, side: int, values: Array) -> LocalErrors:
        """Estimate the error of the function that has these values at the nodes of one side."""
        if self._grid.kind(side) == WALL:
            return self._on_facets(side, values)
        return self._fit(side)(values)

    def _on_facets(self, side: int, values: Array) -> LocalErrors:
        """The estimate on a wall or a membrane, where its Laplacian stands for u″.

        On a curved one, a plane would fit some of the curvature too.
        """
        grid, diagonal = self._grid, self._grid.laplacians[side]
        forces = grid.stiffness_times(side, values)
        share = (grid.domain.dimension - 1) / (12 * np.where(diagonal > 0, diagonal, np.inf))
        return LocalErrors(share * forces**2, float(values @ forces))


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
        self._indicator = ErrorIndicator(unknowns.grid)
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
        """∫u″², over 24."""
        spacings = self.problem.unknowns.grid.spacings(measured.coeffs.side)
        return total(self.problem.comm, (measured.errors / spacings**2).sum())

    def _dispersed(self, measured: FieldError, carried: Array, time: float) -> FieldError:
        """Count what a velocity does to the errors. `carried` is v·∇u."""
        unknowns, (coeffs, errors, error, energy, *_) = self.problem.unknowns, measured
        along = carried[unknowns.fields[coeffs.field.name]]
        weights = unknowns.grid.sides[coeffs.side].weights
        speed = math.sqrt(total(unknowns.comm, weights @ along**2) / energy)
        bending = self._bending(measured)
        width = math.sqrt(energy / (24 * bending)) if bending else 0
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
                sizes.append(PINNING_SIZE / math.sqrt(most))
        return Estimate(max((e.error for e in estimates), default=0.0), min(sizes, default=None))

    def _of_group(self, group: list[FieldError]) -> Estimate:
        weights = np.array([measured.coeffs.gradient or 1.0 for measured in group])
        error, energy = weights @ [(measured.error, measured.energy) for measured in group]
        if error <= USUAL_TOLERANCE * energy:
            return Estimate(float(error / energy), None)
        width = math.sqrt(energy / (24 * weights @ [*map(self._bending, group)]))
        if error > UNRESOLVED * energy:
            lengths = (phase_length(self.problem, m.coeffs.root, m.coeffs.gradient) for m in group)
            width = min(width, *lengths)
        return Estimate(float(error / energy), fineness(USUAL_TOLERANCE) * width)


def fineness(tolerance: float) -> float:
    """The cell size for a feature of width 1. The width ℓ is given by ℓ² ∫u″² = ∫u′²."""
    return math.sqrt(24 * AIM * tolerance)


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
    return np.asarray(nodes.bends(velocity) / (size or 1.0))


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
    grid, (errors, sizes) = problem.unknowns.grid, flow.nodes.errors(flow.velocity)
    squares = grid.sides[BULK].weights * errors**2
    whole, per_cube = summed(grid.comm, np.array([squares.sum(), squares @ sizes**-6]))
    allowed = (max(flow.fastest, _AT_REST * flow.natural) or 1.0) * math.sqrt(grid.sizes[BULK])
    if (error := math.sqrt(whole) / allowed) <= USUAL_TOLERANCE:
        return Estimate(error, None)
    needed_size = (AIM * USUAL_TOLERANCE * allowed / math.sqrt(per_cube)) ** (1 / 3)
    if error > UNRESOLVED:
        needed_size = min(needed_size, bends_of(problem, flow, time).layer)
    return Estimate(error, needed_size)
