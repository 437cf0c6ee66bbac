"""The nonlinear solve of one implicit stage."""

import math
from typing import NamedTuple

import numpy as np

from .._algebra.curvature import admissible_range
from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.system import System
from .._arrays import Array
from .._parallel import anywhere

_DRIFT = 2.5  # the factor by which τ may differ from the factored one
_PATIENCE = 20  # iterations with one matrix
_DEPTH = 8  # of Anderson's history
_SHARE = 0.1  # of u − z that may be error, since the stage's rate is taken from that difference
# A strong force can press φ nearer to a singularity than double precision resolves. It then rests
# at this distance, and μ takes up the force as it would on the true solution.
_LEAST_ROOM = 1e-14
_FORCING = 0.02  # the reduction asked of an inexact linear solve


class Stage(NamedTuple):
    """The equations  Bᵀw = E′(u) + g,  B (u − z) = τ (f − D(u) w)."""

    z: Array
    tau: float
    g: Array
    f: Array


class _Anderson:
    """Extrapolates a fixed-point iteration x → x + f from its history (Anderson, 1965)."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._changes = np.empty((_DEPTH, system.size))
        self._moves = np.empty((_DEPTH, system.size + system.w_space.size))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self.clear()

    def clear(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, x: Array, f: Array) -> Array:
        system, image, residual = self._system, x + f, f[: self._system.size]
        if self._last is not None:
            i = self._count % _DEPTH
            np.subtract(image, self._last[0], out=self._moves[i])
            np.subtract(residual, self._last[1], out=self._changes[i])
            self._count += 1
            k = min(self._count, _DEPTH)
            self._gram[i, :k] = self._gram[:k, i] = system.products(
                self._changes[:k], self._changes[i]
            )
        self._last = image, residual
        if not (k := min(self._count, _DEPTH)):
            return image.copy()
        norms = np.sqrt(self._gram.diagonal()[:k]) + 1e-150
        gram = self._gram[:k, :k] / np.outer(norms, norms) + 1e-10 * np.eye(k)
        weights = (
            np.linalg.solve(gram, system.products(self._changes[:k], residual) / norms) / norms
        )
        return image - weights @ self._moves[:k]


class Newton:
    """Solves a stage for x = (u, w).

    A factorisation costs dozens of solves, so one serves for many stages and steps, while Anderson
    acceleration makes up for its age. An iterative solver gets the present matrix every time.
    """

    def __init__(self, system: System, solver: LinearSolver, start: Array, typical: Array) -> None:
        self._system, self._solver, self._typical = system, solver, typical
        self._range = admissible_range(system, start)
        self._anderson = _Anderson(system)
        self._diagonal: Array | None = None
        self._spent, self._stages, self._recent = 0.0, 0, 0.0
        self._contraction = 0.5

    def _refresh(self, u: Array, tau: float) -> None:
        self._system.dissipation.update(u)
        self._diagonal = self._system.curvature(u)
        self._solver.prepare(self._diagonal, tau)
        self._spent, self._stages, self._recent = self._solver.setup_cost, 0, 0.0
        self._anderson.clear()

    def _is_stale(self, u: Array, tau: float) -> bool:
        solver = self._solver
        if (
            solver.diagonal is not self._diagonal
            or not solver.tau / _DRIFT < tau < solver.tau * _DRIFT
        ):
            return True
        # A new factorisation pays once the latest stages cost more than the average has.
        if self._recent * self._stages > self._spent:
            return True
        return self._is_misleading(u)

    def _is_misleading(self, u: Array) -> bool:
        """Near a singularity, an old curvature makes updates look small that should be large."""
        if self._range is None:
            return False
        too_stiff = self._solver.diagonal > 4 * (np.abs(self._system.curvature(u)) + self._typical)
        return anywhere(self._system.comm, too_stiff.any())

    def _keep_inside(self, u: Array, old: Array) -> bool:
        """Damp the nodes that rush at an end of their range. True if all moves were small there.

        At a logarithmic singularity, Newton's step is really one of the distance's logarithm.
        """
        if self._range is None:
            return True
        low, high = self._range
        nearest = np.minimum(old - low, high - old)
        move, rushing = np.abs(u - old), np.abs(u - old) > 0.2 * nearest
        end = np.where(u > old, high, low)
        ahead = np.abs(end - old)
        (held,) = np.nonzero(move > 0.2 * ahead)
        remaining = ahead[held] * np.exp(-np.minimum(move[held] / ahead[held], 4.0))
        u[held] = end[held] + np.sign(old - end)[held] * np.maximum(remaining, _LEAST_ROOM)
        rushing[held] &= ahead[held] > 2 * _LEAST_ROOM
        return not anywhere(self._system.comm, rushing.any())

    def restore(self, u: Array, amounts: Array, inside: Array) -> None:
        """Restore the conserved quantities of u, sparing where `inside` is near a singularity."""
        room = None
        if self._range is not None:
            room = np.minimum(np.minimum(inside - self._range[0], self._range[1] - inside), 1.0)
        self._system.conservation.restore(u, amounts, room)

    def _residual(self, stage: Stage, x: Array) -> tuple[Array, Array]:
        system = self._system
        u, w = x[: system.size], x[system.size :]
        force = w @ system.B - system.gradient(u) - stage.g
        flux = system.dissipation.times(u, system.conservation.centred(w))
        balance = system.B @ (u - stage.z) + stage.tau * (flux - stage.f)
        if anywhere(system.comm, not math.isfinite(force.sum() + balance.sum())):
            raise SolveFailure("a value was not finite")
        return force, balance

    def solve(self, stage: Stage, guess: Array, safe: Array, error: float, floor: float) -> Array:
        """Iterate from `guess` until the error of u is below `error`; `safe` is an admissible u.

        No update can be expected to fall below `floor`, which is rounding.
        """
        system, solver, n, tau = self._system, self._solver, self._system.size, stage.tau
        amounts = system.conservation.amounts(stage.z) + tau * system.conservation.inflow(stage.f)
        x = guess.copy()
        self._keep_inside(x[:n], safe)
        self._anderson.clear()
        refresh, refreshes = self._is_stale(x[:n], tau), 0
        sizes: list[float] = []  # of the updates since the last refresh
        best, before, contraction = x, math.inf, math.sqrt(max(self._contraction, 0.01))
        for iteration in range(1, 3 * _PATIENCE):
            u = x[:n]
            force, balance = self._residual(stage, x)
            if refresh:
                refreshes, sizes = refreshes + 1, []
            if refresh or not solver.setup_cost:
                self._refresh(u, tau)
            # In these units of w, another τ than the factored one acts as another E″ would.
            ratio = tau / solver.tau
            right = np.concatenate([ratio * force, balance])
            update = solver.solve(right, error=floor / 2, reduction=_FORCING)
            update[n:] /= ratio
            update[:n] += u
            self.restore(update[:n], amounts, u)
            update[:n] -= u
            size = system.norm(update[:n])
            if not size < 1e100:
                raise SolveFailure("a value was not finite")
            sizes.append(size)
            best = x if size == min(sizes) else best
            if iteration > 1:
                contraction = self._contraction = min(size / before, 0.9)
            x, before = self._anderson(x, update), size
            left = max(size, system.norm(x[:n] - u)) * max(contraction / (1 - contraction), 0.1)
            calm = self._keep_inside(x[:n], u)
            if calm and (
                size <= floor or left <= min(error, _SHARE * system.norm(x[:n] - stage.z))
            ):
                self._spent += iteration
                self._stages += 1
                self._recent += (iteration - self._recent) / min(self._stages, 5)
                return x
            if not calm:  # far from linear: only a true Newton step helps
                self._anderson.clear()
                refresh = len(sizes) > 2 or self._is_misleading(x[:n])
                refreshes = 0
            elif refresh := _stalls(sizes):
                if refreshes or not solver.setup_cost:
                    break
                x = best
        raise SolveFailure("Newton's method did not converge")


def _stalls(sizes: list[float]) -> bool:
    """An old matrix may well overshoot once, but not by far, and then it must make progress."""
    gain = sizes[-1] / sizes[0]
    return gain > 100 or (len(sizes) >= 6 and gain > 0.3) or len(sizes) >= _PATIENCE
