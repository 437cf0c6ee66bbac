"""A fluid on a mesh: its scales, and all that a time scheme asks of it."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError, SolveFailure
from .._base.parallel import anywhere, extent, summed, total
from .._fem.discretisation import Discretisation
from .._fem.layout import BULK, Constraints
from .._fem.operators import Operator, matrix_sum, scaled
from .._fem.quadratic import QuadraticNodes
from .._fem.serial_mesh import bounding_box
from .._problem.free_energy import Interface
from .._problem.problem import Problem
from .._problem.terms.convection import ComputedConvection
from .._problem.terms.sampling import Sampler
from .._solvers.choice import Solver, plan_for
from .._solvers.linear import Options
from .momentum import Mixture, Momentum, MonolithicBlocks
from .saddle import Blocks, DirectSaddle, IterativeSaddle, Saddle

# The speed that a stress S gives a fluid across a length L is some share of S L / η: it is 1/8 in a
# channel, and less around a bubble.
_CREEP = 0.05
_FAR = 0.3  # of the flow's own rate, at which a diffusion counts as far too quick or too slow
_EXACT = 1e-10  # the reduction asked of an inexact solve that no iteration will correct
_IMBALANCE = 0.02  # of the flux through the boundary: sampling a profile at nodes explains less


class FlowScales(NamedTuple):
    """With L the least width of the domain, and ρ and η the greater of the phases' values.

    Attributes:
        speed: U, an estimate.
        reynolds, capillary, cahn: ρUL/η, ηU/σ and ε/L. One phase has only the first.
    """

    length: float
    speed: float
    reynolds: float
    capillary: float | None
    cahn: float | None


def _speed(stress: float, length: float, density: float, viscosity: float) -> float:
    """What a stress brings about, against viscosity or inertia, whichever resists more."""
    free = math.sqrt(stress / density) / 2 if density else math.inf
    return min(_CREEP * stress * length / viscosity, free)


def flow_scales(problem: Problem, advection: ComputedConvection) -> FlowScales:
    """The speed is the greatest that the boundary, gravity or the tension gives over the run."""
    term, bcs, nodes, grid = advection.term, advection.bcs, advection.nodes, problem.unknowns.grid
    low, high = bounding_box(grid.domain)
    widths = (high - low)[: nodes.width]
    length = float(min(widths[0] * (2 if grid.domain.symmetry == "axial" else 1), *widths[1:]))
    density, viscosity, interface = max(term.density), max(term.viscosity), problem.interface
    gravity, initial = advection.gravity, advection.initial
    speeds, stresses = [initial.greatest(0.0)], [interface.tension / length if interface else 0.0]
    weighs = density if bcs.open or grid.periodic_axes else density - min(term.density)
    for t in advection.times:
        speeds.append(bcs.greatest_speed(t))
        stresses.append(weighs * gravity.greatest(t) * length)
        pressures = [
            Sampler(problem.unknowns, [p.condition.pressure], grid.boundary_site([p.name]))(
                np.empty(0), t
            )
            for p in bcs.open
            if p.condition.pressure
        ]
        least, most = extent(problem.comm, np.hstack([[], *(np.ravel(p[0]) for p in pressures)]))
        stresses.append(max(most - least, 0.0) * length / widths.max())
    driven = max(*speeds, _speed(max(stresses[1:]), length, density, viscosity))
    speed = driven or _speed(stresses[0], length, density, viscosity)
    ratios = (
        (viscosity * speed / interface.tension, interface.width / length) if interface else None
    )
    return FlowScales(
        length, speed, density * speed * length / viscosity, *(ratios or (None, None))
    )


def natural_speed(
    problem: Problem, advection: ComputedConvection, numbers: FlowScales, energy: float
) -> float:
    """A speed beside which any much slower flow is rest, whatever might drive it."""
    term, interface = advection.term, problem.interface
    stress = abs(energy) / problem.unknowns.grid.sizes[BULK]
    stress = interface.tension / numbers.length if interface else stress
    stress += max(term.density) * advection.gravity.greatest(0.0) * numbers.length
    return max(
        numbers.speed, _speed(stress, numbers.length, max(term.density), max(term.viscosity))
    )


def cautions(interface: Interface | None, numbers: FlowScales) -> Iterator[str]:
    """Diffusion must keep the interface in shape, and must leave its motion to the flow."""
    if not (interface and interface.mobility and numbers.speed):
        return
    half, length = (interface.phases.high - interface.phases.low) / 2, numbers.length
    pace = interface.tension / interface.scale / half**2  # times m, over the cube of a length
    most = _FAR * numbers.speed * length**2 / pace
    least = _FAR * numbers.speed / length * interface.width**3 / pace
    advice = f"For this flow, take one between {10 * least:.1g} and {most / 100:.1g}."
    advice = advice if 10 * least < most / 100 else "Lower epsilon too."
    if interface.mobility > most:
        yield (
            f"the mobility of {interface.mobility:.3g} is so large that diffusion, and not the "
            f"flow, moves the interface. {advice}"
        )
    elif interface.mobility < least:
        yield (
            f"the mobility of {interface.mobility:.3g} is too small to keep the interface in shape "
            f"as the flow stretches it, so its tension will be wrong. {advice}"
        )


@dataclass(frozen=True)
class FlowState:
    """The fluid at one time.

    Attributes:
        vector: the velocity at the P2 nodes, and then the pressure of the momentum balance.
        acceleration: v_t. It is 0 for Stokes flow.
        pressure: the physical one, at the mesh's nodes.
        scale: λ, by which the fields' energy is multiplied before `kinetic` is added.
        fastest: the greatest root mean square of the velocity so far.
        natural: a speed beside which any much slower flow is rest.
    """

    nodes: QuadraticNodes = field(repr=False)
    vector: Array
    acceleration: Array
    pressure: Array
    kinetic: float
    scale: float
    fastest: float
    natural: float

    @property
    def velocity(self) -> Array:
        return self.vector[: self.nodes.length]

    @property
    def own_pressure(self) -> Array:
        """That of the momentum balance, at the fields' nodes. Every rank must ask."""
        return self.nodes.corners.raised(self.vector[self.nodes.length :])

    def at_nodes(self) -> Array:
        """The velocity at the fields' nodes, with three components. Every rank must ask."""
        own = self.nodes.at_nodes(self.velocity)
        return np.pad(own, ((0, 0), (0, 3 - own.shape[1])))

    def on_new_mesh(self, nodes: QuadraticNodes, nodal: Callable[[Array], Array]) -> "FlowState":
        """Interpolate the unknowns at other nodes. `nodal` does that for a field."""
        carry, pressure = self.nodes.carried_to(nodes), nodes.corners.of(nodal(self.own_pressure))
        vector = np.concatenate([carry @ self.velocity, pressure])
        return replace(self, nodes=nodes, vector=vector, acceleration=carry @ self.acceleration)


class Fluid:
    """The momentum balance with its solver. A vector y is the velocity followed by the pressure.

    Attributes:
        v, p: the slices of y that are the velocity and the pressure.
        scales: the scales of the flow.
        natural: a speed beside which any much slower flow is rest.
    """

    def __init__(
        self, problem: Problem, advection: ComputedConvection, solver: Solver, options: Options
    ) -> None:
        self._corners, self.comm, self._advection = advection.nodes.corners, problem.comm, advection
        self._grid = self._corners.grid  # of the pressure
        self._problem, self._bcs = problem, advection.bcs
        self.nodes, self.mixture = advection.nodes, Mixture(problem, advection)
        self.momentum = Momentum(problem.unknowns, advection, self.mixture)
        self.has_inertia, self._fields = self.momentum.has_inertia, problem.unknowns.u
        self.v, self.size = slice(0, self.nodes.length), self.nodes.length + self._grid.nodes.size
        self.p = slice(self.v.stop, self.size)
        self._weights = self.nodes.weights.repeat(self.nodes.width)
        self._areas = self._grid.spacings(BULK) ** 2
        self._is_timed = any(patch.velocity.is_timed for patch in self._bcs.patches)
        self.constraints = Constraints(advection.layout, self._bcs.free, self._given)
        free = self.constraints.free.matrix
        self._drifts = np.empty((0, self.v.stop)) if self.has_inertia else self._unresisted()
        self._first_given = self._balanced(0.0)
        self._gradient = Operator(free.matMult(self.momentum.gradient.matrix))
        self._squares = self._gradient.absolute(2)
        self.saddle: Saddle = DirectSaddle(options)
        if plan_for(solver, problem, is_nonlinear=True).flow_method == "iterative":
            self.saddle = IterativeSaddle(options, self.nodes.coarsening(free))
        self.scales, self.natural = flow_scales(problem, advection), 0.0

    def foresee(self) -> Iterator[str]:
        """Take the scales from all the times that the problem has foreseen, and warn of them."""
        self.scales = flow_scales(self._problem, self._advection)
        self.natural = max(self.natural, self.scales.speed)
        return cautions(self._problem.interface, self.scales)

    def note_energy(self, energy: float) -> None:
        """Find the natural speed from the fields' energy, unless it is known."""
        if not self.natural:
            self.natural = natural_speed(self._problem, self._advection, self.scales, energy)

    def _products(self, first: Array, second: Array) -> Array:
        return summed(self.comm, (first * self._weights) @ second.T)

    def _unresisted(self) -> Array:
        """The rigid motions of Stokes flow that nothing resists, orthonormal over the volume."""
        motions = np.array(self.nodes.rigid_motions())
        motions = np.linalg.solve(np.linalg.cholesky(self._products(motions, motions)), motions)
        is_smooth = np.ones((self.nodes.size, self.nodes.width))
        for patch in self._bcs.with_friction:
            is_smooth[patch.velocity.at] = 0.0
        resisted = np.array([m - is_smooth.ravel() * (self.constraints.free @ m) for m in motions])
        sizes, mixtures = np.linalg.eigh(self._products(resisted, resisted))
        if (sizes < 1e-12).any() and self._bcs.open:
            raise InputError(
                f"{self._advection.label}: nothing holds the fluid back, so Stokes flow has no "
                "velocity. Give it a density, or give a side friction."
            )
        return np.asarray(mixtures[:, sizes < 1e-12].T @ motions)

    def _given(self, t: float) -> Array:
        return self._balanced(t) if self._is_timed else self._first_given

    def _balanced(self, t: float) -> Array:
        """The known velocities. With no open side, just as much must leave as enters."""
        given, width = self._bcs.given(t), self.nodes.width
        if self._bcs.open or not self._bcs.crossed:
            return given
        outward = -(self.momentum.gradient @ np.ones(self._grid.nodes.size))
        fluxes = (outward * given).reshape(-1, width).sum(axis=1)
        net, gross = summed(self.comm, [fluxes.sum(), np.abs(fluxes).sum()])
        if abs(net) > _IMBALANCE * gross:
            raise (RunError if t else InputError)(
                f"the velocities in [boundary] bring in {(gross - net) / 2:.4g} and take out "
                f"{(gross + net) / 2:.4g} at t = {t:g}, but the fluid is incompressible. Make them "
                "equal, or give the outlet a pressure in place of its velocity."
            )
        return np.asarray(given * (1 - np.sign(fluxes) * net / (gross or 1.0)).repeat(width))

    def imposed(self, y: Array, t: float) -> Array:
        """The same vector, with the boundary's velocity."""
        return np.concatenate([self.constraints.imposed(y[self.v], t), y[self.p]])

    def initial(self) -> Array:
        """The vector that the user gave, which may yet have a divergence."""
        given = self._advection.initial
        if not (self.has_inertia or given.is_zero):
            raise InputError(
                f"{given.label} has no use in Stokes flow, whose velocity follows from the "
                "forces at each moment. Remove it, or give a density."
            )
        return np.concatenate([given(0.0).ravel(), np.zeros(self._grid.nodes.size)])

    def _on_nodes(self, nodal: Array) -> Array:
        return np.asarray((self.nodes.linear @ nodal).repeat(self.nodes.width))

    def _density(self, u: Array) -> Array:
        return self._corners.of(self.mixture.density(u))

    def _viscosity(self, u: Array) -> Array:
        return self._corners.of(self.mixture.viscosity(u))

    def metric(self, u: Array) -> Array:
        """The weights of the velocity's mean square, which is taken over the mass if it has any."""
        weights = self._weights * (self._on_nodes(self._density(u)) if self.has_inertia else 1)
        return np.asarray(weights / total(self.comm, weights.sum() / self.nodes.width))

    def norm(self, v: Array, metric: Array) -> float:
        return math.sqrt(total(self.comm, metric @ v**2))

    def variation(self, v: Array, metric: Array) -> float:
        """The norm of a velocity in the frame that moves with its mean."""
        width = self.nodes.width
        mean = summed(self.comm, (metric * v).reshape(-1, width).sum(axis=0))
        return self.norm((v.reshape(-1, width) - mean).ravel(), metric)

    def resistance(self, u: Array, tau: float) -> Array:
        """At each node, about how hard it is to move a few cells' worth of the fluid."""
        return np.asarray(self._viscosity(u) + self._density(u) * self._areas / tau)

    def instant(self, u: Array) -> float:
        """A time in which nothing happens even on the scale of a cell."""
        rates = self._viscosity(u) / (self._density(u) * self._areas)
        return 1e-6 / extent(self.comm, rates + self.natural / np.sqrt(self._areas))[1]

    @property
    def can_respond(self) -> bool:
        """Whether its matrix can take in how the fields push back."""
        pushes = any(field.has_potential for field in self._problem.unknowns.variables)
        return pushes and isinstance(self.saddle, DirectSaddle)

    @functools.cached_property
    def _monolithic(self) -> MonolithicBlocks:
        return MonolithicBlocks(self._problem, self._advection, self.constraints, self.mixture)

    def renew(self, x: Array, v: Array, t: float, tau: float, with_fields: bool = False) -> None:
        """Give the solver the matrix of a stage of length τ, perhaps with the fields' blocks."""
        width, u = self.nodes.width, x[self._fields]
        free = self.momentum.matrix(x, v, t, tau, self.constraints)
        weights, viscosity = self._grid.sides[BULK].weights, self._viscosity(u)
        inertia = self._weights * self._on_nodes(self._density(u)) / tau
        usual = inertia + self._weights * self._on_nodes(viscosity / self._areas)
        diagonal = np.abs(free.getDiagonal().array).reshape(-1, width).max(axis=1).repeat(width)
        if anywhere(self.comm, not np.isfinite(diagonal := np.maximum(diagonal, usual)).all()):
            raise SolveFailure("a value was not finite")
        matrix = matrix_sum([free, scaled(self.constraints.fixed.matrix.copy(), diagonal)])
        matrix.setBlockSize(width)
        schur = np.maximum((1 / diagonal) @ self._squares, 1e-3 * weights / self.resistance(u, tau))
        scales = np.concatenate([diagonal, schur]) ** -0.5
        blocks = Operator(matrix), self._gradient, scales, inertia if self.has_inertia else None
        fields = self._monolithic.at(x, v, t, tau) if with_fields else None
        self.saddle.load(Blocks(*blocks, weights / viscosity, fields))

    def _centred(self, p: Array, grid: Discretisation) -> Array:
        """With no open side, only differences of the pressure have a meaning."""
        if self._bcs.open:
            return p
        return p - total(self.comm, grid.sides[BULK].weights @ p) / grid.sizes[BULK]

    def change(self, defect: Array, v: Array, reduction: float = _EXACT) -> Array:
        """The change of y that removes a defect of the momentum, and the divergence of v."""
        force, divergence = self.constraints.free @ defect, -(v @ self.momentum.gradient)
        if not self._bcs.open:  # rounding must not leave a source that nothing can drain
            weights = self._grid.sides[BULK].weights
            net, volume = summed(self.comm, [divergence.sum(), weights.sum()])
            divergence -= net / volume * weights
        if len(drifts := self._drifts):
            force -= self._weights * (summed(self.comm, drifts @ force) @ drifts)
        right = np.concatenate([-force, divergence])
        if anywhere(self.comm, not math.isfinite(right.sum())):
            raise SolveFailure("a value was not finite")
        v, p = np.split(self.saddle.solve(right, reduction), [self.v.stop])
        v = self.constraints.free @ v
        if len(drifts):
            v -= self._products(drifts, v) @ drifts
        return np.concatenate([v, self._centred(p, self._grid)])

    def projected(self, y: Array, t: float) -> Array:
        """The vector with the nearest velocity that fits the boundary and has no divergence."""
        y = self.imposed(y, t)
        for _ in range(2):  # the second removes what the matrix's shift has left
            y[self.v] += self.change(0 * y[self.v], y[self.v])[self.v]
        return y

    def state(self, x: Array, t: float, y: Array, acceleration: Array, fastest: float) -> FlowState:
        v, mixture = y[self.v], self.mixture
        kinetic = self.momentum.kinetic_energy(x, v, t)
        pressure = self._corners.raised(y[self.p]) + mixture.chemical_pressure(x, t)
        pressure = self._centred(pressure, self._problem.unknowns.grid)
        fastest = max(fastest, self.norm(v, self.metric(x[self._fields])))
        return FlowState(
            self.nodes, y, acceleration, pressure, kinetic, mixture.scale, fastest, self.natural
        )
