"""The points of a branch, each with its stability."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._adapt.estimator import ErrorEstimator
from .._base.arrays import Array, Mask
from .._base.errors import SolveFailure
from .corrector import Solution, corrected
from .eigenvalues import Complexes
from .family import Family
from .stability import MOST_MODES, Stability, stability_of

Kind = Literal["fold", "branch", "hopf", "coexistence"]
_FADING = 2  # modes that are watched, beyond those that grow
_ROUNDING, _MOST_ERROR = 1e-6, 0.01  # the least and the most of a mesh's error that count
_TRAVELS = 1e-3  # of the bound on the rates of growth: a drift that the mesh does not explain


@dataclass(frozen=True, eq=False)
class Point:
    """A steady state on a branch.

    Attributes:
        unstable: how many modes grow. At an event, those that are critical do not count.
        kind, critical: if it is an event, which, and the modes whose real rate passes 0 there.
        before: the point before it, on its own mesh.
        blur: for a branch point, the distance within which the mesh changes the branches' shapes.
        held: the indices among its `rates` of modes that are frozen, though they are not neutral.
    """

    solution: Solution
    stability: Stability
    unstable: int
    kind: Kind | None = None
    critical: Array | None = None
    before: "Point | None" = None
    blur: float = 0.0
    held: tuple[int, ...] = ()

    @property
    def value(self) -> float:
        return self.solution.value

    @property
    def still_count(self) -> int:
        return int((self.stability.is_still & ~self.stability.is_motion).sum())

    def is_watched(self, still_count: int) -> Mask:
        """Whether each mode may cross 0. Of those that are still, so many always are."""
        found = self.stability
        (still,) = np.nonzero(found.is_still & ~found.is_motion)
        watched = ~found.is_motion
        watched[still[np.argsort(np.abs(found.rates.real[still]))[:still_count]]] = False
        return watched

    @property
    def rates(self) -> Complexes:
        """The rates of the modes that are not neutral."""
        return self.stability.rates[~self.stability.is_neutral]

    @property
    def motions(self) -> Array:
        """The modes that only shift or turn the state."""
        return self.stability.motions

    @property
    def frozen(self) -> Array:
        """The modes that a step from here must freeze."""
        return np.vstack([self.motions, self.stability.true_modes[[*self.held]]])

    @property
    def nearest_modes(self) -> Array:
        """The modes whose rates are nearest to passing 0."""
        if self.critical is not None and len(self.critical):
            return self.critical
        return self.stability.modes[np.argsort(np.abs(self.stability.rates.real))[:1]]

    def moving_like(self, other: "Point") -> "Point":
        """The same point, with the motions of a near one. At a crossing they are hard to tell."""
        own, found = self.solution, self.stability
        modes, motions = map(own.family.padded, (found.modes, other.motions))
        shares = [sum(own.dot(mode, motion) ** 2 for motion in motions) for mode in modes]
        is_motion = np.argsort(np.argsort(shares)[::-1]) < len(motions)
        return replace(self, stability=found._replace(is_motion=is_motion, motions=other.motions))

    def carried_to(self, family: Family) -> tuple[Array, Array, Array]:
        """Its z, its tangent and its `frozen` modes, interpolated to the mesh of a family."""
        old = self.solution
        vectors = old.z, old.tangent, *old.family.padded(self.frozen)
        z, tangent, *motions = (family.carried(old.family, own) for own in vectors)
        return z, tangent, np.reshape(motions, (len(motions), len(z)))

    def on(self, family: Family) -> "Point":
        """The same point of the branch, solved for on another mesh."""
        old, (z, tangent, motions) = self.solution, self.carried_to(family)
        guess = replace(old, family=family, z=z).heading(tangent)
        is_steep = family.low < old.value < family.high and abs(old.slope) < 0.5
        return examined(corrected(guess, guess.tangent if is_steep else None, motions), self)


def examined(solution: Solution, near: Point | None, true_count: int = 0) -> Point:
    """Find the modes of a state: all that grow, and at least so many that are not neutral."""
    linear, count, hint = solution.linearisation(), _FADING, None
    if near:
        count += near.unstable + int(near.stability.is_neutral.sum())
        true_count = max([true_count, *(index + 1 for index in near.held)])
        hint = float(np.abs(near.stability.rates).max(initial=0))
    found = stability_of(linear, count, true_count, hint, _FADING)
    if found.grows.sum() > MOST_MODES:
        raise SolveFailure(f"more than {MOST_MODES} modes grow")
    held = near.held if near else ()
    return Point(solution, found, int(found.grows.sum()), held=held)


def is_mesh_made(point: Point, drift: float, speed: float) -> bool:
    """Whether the mesh explains a drift along a mode, whose rate changes at some `speed`."""
    if drift <= _ROUNDING * speed:
        return True
    linear, rates = point.solution.linearisation(), point.rates.real
    estimator = ErrorEstimator(linear.problem, linear.x, 0.0)
    error = estimator.estimate(linear.x[linear.unknowns.u], 0.0, None).error
    return bool(
        drift <= min(error, _MOST_ERROR) * max(speed, 0.5 * np.sort(np.abs(rates))[:2].max())
    )


def travels(point: Point) -> bool:
    """Whether a state is a travelling wave. In a gradient flow, only the mesh can cause a drift."""
    if not point.solution.drift or point.held:
        return False
    if (linear := point.solution.linearisation()).problem.energy_falls:
        return False
    return bool(point.solution.drift > _TRAVELS * np.abs(point.rates).max(initial=linear.growth))
