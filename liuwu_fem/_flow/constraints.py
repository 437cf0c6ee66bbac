"""What the boundary leaves open: which velocities are unknown, and what nothing settles."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError, RunError
from .._base.parallel import summed
from .._fem.operators import Operator, global_range
from .._problem.terms.advection import AdvectionTerm
from .._problem.terms.velocity_bcs import applied

_IMBALANCE = 0.02  # of the flux through the boundary: sampling a profile at nodes explains less


class VelocityConstraints:
    """It divides a velocity into its unknown and its given part.

    Attributes:
        free, fixed: the matrices Q and I − Q, which keep the one part and the other.
        drifts: the rigid motions of Stokes flow that nothing resists, orthonormal over the volume.
    """

    def __init__(self, advection: AdvectionTerm, has_inertia: bool) -> None:
        self._nodes, self._bcs, self._label = advection.nodes, advection.bcs, advection.label
        self._comm, width = advection.comm, advection.nodes.dimension
        self.free, self.fixed = map(self._matrix, (self._bcs.free, np.eye(width) - self._bcs.free))
        self._weights = self._nodes.weights.repeat(width)
        self.drifts = np.empty((0, self._nodes.count)) if has_inertia else self._unresisted()
        if len(self.drifts) and self._bcs.open:
            raise InputError(
                f"{self._label}: nothing holds the fluid back, so Stokes flow has no velocity. "
                "Give it a density, or give a side friction."
            )

    def _matrix(self, blocks: Array) -> PETSc.Mat:
        width, count = self._nodes.dimension, self._nodes.count
        node, i, j = np.nonzero(blocks)
        numbers = global_range(self._comm, count)
        places = numbers[width * node + i], numbers[width * node + j]
        return Operator.from_entries(self._comm, (count, count), *places, blocks[node, i, j]).matrix

    def _products(self, first: Array, second: Array) -> Array:
        return summed(self._comm, (first * self._weights) @ second.T)

    def _unresisted(self) -> Array:
        motions = np.array(self._nodes.rigid_motions())
        motions = np.linalg.solve(np.linalg.cholesky(self._products(motions, motions)), motions)
        easy = self._bcs.free.copy()
        for patch in self._bcs.rubbing:
            easy[patch.velocity.at] = 0.0
        resisted = np.array([motion - applied(easy, motion) for motion in motions])
        sizes, mixtures = np.linalg.eigh(self._products(resisted, resisted))
        return np.asarray(mixtures[:, sizes < 1e-12].T @ motions)

    def unknown(self, force: Array) -> Array:
        """The part of a force that the fluid must balance by itself."""
        force = applied(self._bcs.free, force)
        if len(self.drifts):
            force -= self._weights * (summed(self._comm, self.drifts @ force) @ self.drifts)
        return force

    def without_drift(self, v: Array) -> Array:
        return v - self._products(self.drifts, v) @ self.drifts if len(self.drifts) else v

    def given(self, t: float, gradient: Operator) -> Array:
        """The known velocities. With no open side, just as much must leave as enters."""
        given, width = self._bcs.given(t), self._nodes.dimension
        if self._bcs.open or not self._bcs.crossed:
            return given
        outward = -(gradient @ np.ones(gradient.matrix.getLocalSize()[1]))
        fluxes = (outward * given).reshape(-1, width).sum(axis=1)
        net, gross = summed(self._comm, [fluxes.sum(), np.abs(fluxes).sum()])
        if abs(net) > _IMBALANCE * gross:
            raise (RunError if t else InputError)(
                f"the velocities in [boundary] bring in {(gross - net) / 2:.4g} and take out "
                f"{(gross + net) / 2:.4g} at t = {t:g}, but the fluid is incompressible. Make them "
                "equal, or give the outlet a pressure in place of its velocity."
            )
        return np.asarray(given * (1 - np.sign(fluxes) * net / (gross or 1.0)).repeat(width))

    def held(self, v: Array, given: Array) -> Array:
        """The velocity that is v where it is unknown, and else as given."""
        return np.asarray(applied(self._bcs.free, v) + given)
