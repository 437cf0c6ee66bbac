"""The error that a mesh causes in a state."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.jacobian import Jacobian, Sparse
from .._algebra.system import System
from .._algebra.unknowns import side_of
from .._arrays import Array
from .._equations.statement import Variable
from .._parallel import extent, summed, total
from .._space.roughness import Roughness
from .lengths import STICKS, contact_rates, phase_length
from .settings import USUAL_TOLERANCE

AIM = 0.65  # of the tolerance, for a new mesh: on irregular cells the estimate reads a third low
UNRESOLVED = 0.02  # an error above this says only that the mesh cannot tell the feature's width
# A field counts as uniform if it varies by less than these shares of its start's range or its size.
_FADED, _ROUNDING = 1e-4, 1e-9


class Watched(NamedTuple):
    """A field, with the greatest coefficients of its terms."""

    field: Variable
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


class Measured(NamedTuple):
    """The error of a field that is not uniform. No value here has its `gradient` as a factor."""

    watched: Watched
    errors: Array  # at each of its nodes
    error: float
    energy: float  # ∫|∇u|²
    range: float
    speed: float = 0.0  # at which a velocity carries it along its gradient
    dispersion: float = 1.0  # the factor that this has put on its errors


class Estimate(NamedTuple):
    error: float
    cure: float | None  # a cell size that would meet the usual tolerance, if this mesh does not


def _watched(jacobian: Jacobian, field: Variable) -> Watched:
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
    return Watched(field, side_of(field.on), root, gradient, mobility, relaxation, diffusion)


def _cross_gradient(jacobian: Jacobian, first: Watched, second: Watched) -> float:
    """The k of a term k ∇u·∇v in the energy, from what the matrices do to one smooth function."""
    unknowns, grid = jacobian.unknowns, jacobian.unknowns.grid
    probe = np.sum([row - extent(grid.comm, row)[0] for row in grid.sides[first.side].points], 0)
    x, paired = np.zeros(unknowns.size), np.zeros(grid.pair.size)
    x[unknowns.fields[second.field.name]] = paired[grid.pair[second.field.on]] = probe
    matrices = replace(jacobian, blocks=[b for b in jacobian.blocks if isinstance(b, Sparse)])
    forces = matrices.action(x, "stiffness")[unknowns.fields[first.field.name]]
    cross, unit = summed(grid.comm, [probe @ forces, paired @ (grid.laplacian @ paired)])
    most = 0.999 * math.sqrt(first.gradient * second.gradient)
    return float(np.clip(cross / unit, -most, most)) if unit else 0.0


class Gauge:
    """Estimates the error of states on one mesh, with the coefficients of the state x.

    Attributes:
        gradients: the matrix k of the gradient energy, by pairs of fields.
    """

    def __init__(self, system: System, x: Array, time: float) -> None:
        self.system, unknowns = system, system.unknowns
        self._roughness, jacobian = Roughness(unknowns.grid), system.jacobian(x, time, 0.0)
        has_wall = unknowns.grid.domain.has_wall and unknowns.grid.domain.dimension > 1
        fields = (field for field in unknowns.variables if field.on == "bulk" or has_wall)
        self.fields = {field.name: _watched(jacobian, field) for field in fields}
        # With no gradient energy, a field jumps wherever its energy does. Its potential does not.
        self._jumping = {
            n for n in system.jumping_fields if n in self.fields and not self.fields[n].gradient
        }
        self.gradients = {(name, name): w.gradient for name, w in self.fields.items() if w.gradient}
        matrices = (b for b in jacobian.blocks if isinstance(b, Sparse) and b.role == "stiffness")
        are_coupled = any(matrix.hints is None for matrix in matrices)
        for one, other in itertools.combinations([name for name, _ in self.gradients], 2):
            first, second = self.fields[one], self.fields[other]
            if first.side == second.side and first.root != second.root:
                cross = _cross_gradient(jacobian, first, second) if are_coupled else 0.0
                self.gradients |= {(one, other): cross, (other, one): cross}

    def measure(self, u: Array, time: float) -> list[Measured]:
        """Measure each field that is not uniform, except a trace with no gradient of its own."""
        unknowns, found = self.system.unknowns, []
        carried = self.system.convection(u, time) if unknowns.is_plain.any() else None
        for name, watched in self.fields.items():
            if watched.field.trace_of and not watched.gradient:
                continue
            low, high = extent(unknowns.comm, values := u[unknowns.fields[name]])
            if name in self._jumping:
                values = self._without_jumps(name, u, time) + (low + high) / 2
            first = np.ptp(self.system.landscape.start[unknowns.roots[watched.root]])
            rounding = _ROUNDING * max(-low, high, self.system.landscape.reach[watched.root])
            if high - low > max(_FADED * first, rounding, 1e-140):
                errors, energy = self._roughness.read(watched.side, values - (low + high) / 2)
                error, energy = summed(unknowns.comm, [errors.sum(), energy])
                if energy > (_ROUNDING * (high - low)) ** 2 * self._stiffness(watched.side):
                    measured = Measured(watched, errors, error, energy, high - low)
                    if carried is not None and not watched.field.has_potential:
                        measured = self._dispersed(measured, carried, time)
                    found.append(measured)
        return found

    def _without_jumps(self, name: str, u: Array, time: float) -> Array:
        """A field's potential, about its mean and in the units of the field."""
        unknowns, block = self.system.unknowns, self.system.unknowns.fields[name]
        forces, weights = self.system.gradient(u, time)[block], unknowns.mass[block]
        bends = np.abs(self.system.curvature(u, time)[block])
        force, bend, size = summed(unknowns.comm, [forces.sum(), bends.sum(), weights.sum()])
        return np.asarray((forces / weights - force / size) * (size / bend if bend else 0.0))

    def _bending(self, measured: Measured) -> float:
        """∫u″², over 24."""
        spacings = self._roughness.spacings(measured.watched.side)
        return total(self.system.comm, (measured.errors / spacings**2).sum())

    def _dispersed(self, measured: Measured, carried: Array, time: float) -> Measured:
        """Count what a velocity does to the errors. `carried` is v·∇u."""
        unknowns, (watched, errors, error, energy, *_) = self.system.unknowns, measured
        along = carried[unknowns.fields[watched.field.name]]
        weights = unknowns.grid.sides[watched.side].weights
        speed = math.sqrt(total(unknowns.comm, weights @ along**2) / energy)
        bending = self._bending(measured)
        factor = watched.dispersion(
            speed, math.sqrt(energy / (24 * bending)) if bending else 0, time
        )
        return Measured(
            watched, factor * errors, factor * error, energy, measured.range, speed, factor
        )

    def _stiffness(self, side: int) -> float:
        """The ∫|∇u|² that rounding gives a uniform field, per square of the size of its noise."""
        grid = self.system.unknowns.grid
        return 1e6 * float(summed(grid.comm, grid.laplacians[side].sum())[0])

    def estimate(self, u: Array, time: float) -> Estimate:
        """Estimate the relative error in space of the fields u.

        The fields that have a gradient energy are judged together, and each other one by itself.
        The greatest of those errors is returned.
        """
        groups: dict[str, list[Measured]] = {}
        for measured in self.measure(u, time):
            watched = measured.watched
            groups.setdefault("" if watched.gradient else watched.field.name, []).append(measured)
        estimates = [self._of_group(group) for group in groups.values()]
        cures = [estimate.cure for estimate in estimates if estimate.cure]
        if cures:  # an energy that is right would be little use with a contact line that pins
            rates = contact_rates(self.system, self.gradients, u, time)
            if (most := extent(self.system.comm, rates)[1]) > 0:
                cures.append(STICKS / math.sqrt(most))
        return Estimate(max((e.error for e in estimates), default=0.0), min(cures, default=None))

    def _of_group(self, group: list[Measured]) -> Estimate:
        weights = np.array([measured.watched.gradient or 1.0 for measured in group])
        error, energy = weights @ [(measured.error, measured.energy) for measured in group]
        if error <= USUAL_TOLERANCE * energy:
            return Estimate(float(error / energy), None)
        width = math.sqrt(energy / (24 * weights @ [*map(self._bending, group)]))
        if error > UNRESOLVED * energy:
            lengths = (phase_length(self.system, m.watched.root, m.watched.gradient) for m in group)
            width = min(width, *lengths)
        return Estimate(float(error / energy), fineness(USUAL_TOLERANCE) * width)


def fineness(tolerance: float) -> float:
    """The cell size for a feature of width 1. The width ℓ is given by ℓ² ∫u″² = ∫u′²."""
    return math.sqrt(24 * AIM * tolerance)
