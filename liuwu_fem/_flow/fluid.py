"""A fluid on a mesh: all that a time scheme asks of it."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError, SolveFailure
from .._base.parallel import anywhere, extent, summed, total
from .._fem.nodes import BULK
from .._fem.operators import Operator, matrix_sum, scaled
from .._fem.quadratic import QuadraticNodes
from .._problem.problem import Problem
from .._problem.terms.advection import AdvectionTerm
from .._solvers.choice import Solver, plan_for
from .._solvers.linear import Options
from .constraints import VelocityConstraints
from .momentum import Mixture, Momentum
from .response import Response
from .saddle import Blocks, DirectSaddle, IterativeSaddle, Saddle

_EXACT = 1e-10  # the reduction asked of an inexact solve that no iteration will correct


@dataclass(frozen=True)
class Motion:
    """The fluid at one time.

    Attributes:
        state: the velocity at the P2 nodes, and then the pressure of the momentum balance.
        acceleration: v_t. It is 0 for Stokes flow.
        pressure: the physical one, at the mesh's nodes.
        scale: λ, by which the fields' energy is multiplied before `kinetic` is added.
        fastest: the greatest root mean square of the velocity so far.
        natural: a speed beside which any much slower flow is rest.
    """

    nodes: QuadraticNodes = field(repr=False)
    state: Array
    acceleration: Array
    pressure: Array
    kinetic: float
    scale: float
    fastest: float
    natural: float

    @property
    def velocity(self) -> Array:
        return self.state[: self.nodes.count]

    def at_vertices(self) -> Array:
        """The velocity at the mesh's nodes, with three components. Every rank must ask."""
        own = self.nodes.at_vertices(self.velocity)
        return np.pad(own, ((0, 0), (0, 3 - own.shape[1])))


class Fluid:
    """The momentum balance with its solver. A "state" is the velocity followed by the pressure.

    Attributes:
        v, p: the slices of a state that are the velocity and the pressure.
        natural: that of each new `Motion`.
    """

    def __init__(
        self, problem: Problem, advection: AdvectionTerm, solver: Solver, options: Options
    ) -> None:
        self._grid, self.comm, self.advection = problem.unknowns.grid, problem.comm, advection
        self._problem = problem
        self.nodes, self.mixture = advection.nodes, Mixture(problem, advection)
        self.momentum = Momentum(problem.unknowns, advection, self.mixture)
        self.has_inertia, self._fields = self.momentum.has_inertia, problem.unknowns.u
        self._freedom = freedom = VelocityConstraints(advection, self.has_inertia)
        self.v, self.size = slice(0, self.nodes.count), self.nodes.count + self._grid.nodes.size
        self.p = slice(self.v.stop, self.size)
        self._prolongation = self.nodes.prolongations[0].matMult(freedom.free)
        self._gradient = Operator(freedom.free.matMult(self.momentum.gradient.matrix))
        self._weights = self.nodes.weights.repeat(self.nodes.dimension)
        self._is_timed = any(patch.velocity.is_timed for patch in advection.bcs.patches)
        self._first_given = freedom.given(0.0, self.momentum.gradient)
        self.saddle: Saddle = DirectSaddle(options)
        if plan_for(solver, problem, is_nonlinear=True).flow_method == "iterative":
            self.saddle = IterativeSaddle(options, self.nodes.coarsening(freedom.free))
        self.natural = 0.0

    def given(self, t: float) -> Array:
        """The velocity where the boundary settles it, and 0 elsewhere."""
        return (
            self._freedom.given(t, self.momentum.gradient) if self._is_timed else self._first_given
        )

    def held(self, state: Array, t: float) -> Array:
        """The same state, with the boundary's velocity."""
        return np.concatenate([self._freedom.held(state[self.v], self.given(t)), state[self.p]])

    def initial(self) -> Array:
        """The state that the user gave, which may yet have a divergence."""
        given = self.advection.initial()
        if not (self.has_inertia or given.is_zero):
            raise InputError(
                f"{given.label} has no use in Stokes flow, whose velocity follows from the "
                "forces at each moment. Remove it, or give a density."
            )
        return np.concatenate([given(0.0).ravel(), np.zeros(self._grid.nodes.size)])

    def _on_nodes(self, nodal: Array) -> Array:
        return np.asarray((self.nodes.linear @ nodal).repeat(self.nodes.dimension))

    def metric(self, u: Array) -> Array:
        """The weights of the velocity's mean square, which is taken over the mass if it has any."""
        weights = self._weights * (
            self._on_nodes(self.mixture.density(u)) if self.has_inertia else 1
        )
        return np.asarray(weights / total(self.comm, weights.sum() / self.nodes.dimension))

    def norm(self, v: Array, metric: Array) -> float:
        return math.sqrt(total(self.comm, metric @ v**2))

    def variation(self, v: Array, metric: Array) -> float:
        """The norm of a velocity in the frame that moves with its mean."""
        width = self.nodes.dimension
        mean = summed(self.comm, (metric * v).reshape(-1, width).sum(axis=0))
        return self.norm((v.reshape(-1, width) - mean).ravel(), metric)

    def resistance(self, u: Array, tau: float) -> Array:
        """At each node, about how hard it is to move a few cells' worth of the fluid."""
        return np.asarray(self.mixture.viscosity(u) + self.mixture.density(u) * self._areas / tau)

    @functools.cached_property
    def _areas(self) -> Array:
        """The square of the size of the cells at each node."""
        grid = self._grid
        return np.asarray(
            2 * self.nodes.dimension * grid.sides[BULK].weights / grid.laplacians[BULK]
        )

    def instant(self, u: Array) -> float:
        """A time in which nothing happens even on the scale of a cell."""
        rates = self.mixture.viscosity(u) / (self.mixture.density(u) * self._areas)
        return 1e-6 / extent(self.comm, rates + self.natural / np.sqrt(self._areas))[1]

    @property
    def can_respond(self) -> bool:
        """Whether its matrix can take in how the fields push back."""
        pushes = any(field.has_potential for field in self._problem.unknowns.variables)
        return pushes and isinstance(self.saddle, DirectSaddle)

    @functools.cached_property
    def _response(self) -> Response:
        return Response(self._problem, self.advection, self._freedom.free, self.mixture.scale)

    def renew(self, x: Array, t: float, tau: float, responds: bool = False) -> None:
        """Give the solver the matrix at x and t, which `momentum` must have been assigned."""
        width, u = self.nodes.dimension, x[self._fields]
        free, mixture = self.momentum.matrix(tau, self._prolongation), self.mixture
        weights, viscosity = self._grid.sides[BULK].weights, mixture.viscosity(u)
        inertia = self._weights * self._on_nodes(mixture.density(u)) / tau
        usual = inertia + self._weights * self._on_nodes(viscosity / self._areas)
        diagonal = np.abs(free.getDiagonal().array).reshape(-1, width).max(axis=1).repeat(width)
        if anywhere(self.comm, not np.isfinite(diagonal := np.maximum(diagonal, usual)).all()):
            raise SolveFailure("a value was not finite")
        matrix = matrix_sum([free, scaled(self._freedom.fixed.copy(), diagonal)])
        matrix.setBlockSize(width)
        fluidity = weights / viscosity
        schur = np.maximum((1 / diagonal) @ self._squares, 1e-3 * weights / self.resistance(u, tau))
        scales = np.concatenate([diagonal, schur]) ** -0.5
        blocks = Operator(matrix), self._gradient, scales, inertia if self.has_inertia else None
        reply = self._response.reply(x, t, tau) if responds else None
        self.saddle.load(Blocks(*blocks, fluidity, reply))

    @functools.cached_property
    def _squares(self) -> Operator:
        matrix = self._gradient.matrix
        pointers, columns, values = matrix.getValuesCSR()
        csr = pointers, columns, values**2
        return Operator(PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm))

    def divergence(self, v: Array) -> Array:
        return -(v @ self.momentum.gradient)

    def _centred(self, p: Array) -> Array:
        """With no open side, only differences of the pressure have a meaning."""
        if self.advection.bcs.open:
            return p
        return p - total(self.comm, self._grid.sides[BULK].weights @ p) / self._grid.sizes[BULK]

    def change(self, defect: Array, divergence: Array, reduction: float = _EXACT) -> Array:
        """The change of a state that removes a defect of the momentum, and a divergence."""
        if not self.advection.bcs.open:  # rounding must not leave a source that nothing can drain
            weights = self._grid.sides[BULK].weights
            net, volume = summed(self.comm, [divergence.sum(), weights.sum()])
            divergence = divergence - net / volume * weights
        right = np.concatenate([-self._freedom.unknown(defect), divergence])
        if anywhere(self.comm, not math.isfinite(right.sum())):
            raise SolveFailure("a value was not finite")
        v, p = np.split(self.saddle.solve(right, reduction), [self.v.stop])
        v = self._freedom.without_drift(self._freedom.held(v, 0 * v))
        return np.concatenate([v, self._centred(p)])

    def projected(self, state: Array, t: float) -> Array:
        """The state with the nearest velocity that fits the boundary and has no divergence."""
        state = self.held(state, t)
        for _ in range(2):
            v = state[self.v]
            v += self.change(0 * v, self.divergence(v))[self.v]
        return state

    def motion(
        self, x: Array, t: float, state: Array, acceleration: Array, fastest: float
    ) -> Motion:
        """It leaves the fields moving with this state's velocity."""
        u, (v, p) = x[self._fields], np.split(state, [self.v.stop])
        self.advection.move(v)
        self.momentum.assign(x, t)
        return Motion(
            self.nodes,
            state,
            acceleration,
            self._centred(p + self.mixture.chemical_pressure(x, t)),
            self.momentum.kinetic_energy(),
            self.mixture.scale,
            max(fastest, self.norm(v, self.metric(u))),
            self.natural,
        )
