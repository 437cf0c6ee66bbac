"""Newton's method for a point of a branch, with the parameter among the unknowns.

The Jacobian is singular along the conserved amounts, at a fold, and along a neutral mode. Each gets
a condition and a free direction, and block elimination solves that bordered system. A mode that is
held in this way is *frozen*: the state may drift along it, at a speed that is then known.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere, inner_products, summed, total
from .family import Family, Member, lagrange
from .linearisation import Linearisation, units_of

# The size of a last correction, and that of one which only rounding keeps from falling further
_SETTLED, _STALLED = 1e-9, 1e-7
_LARGE, _SLOW = 3e-5, 0.1  # a correction, or a ratio of two, after which the Jacobian is renewed
_MOST_ITERATIONS, _MOST_SETBACKS = 24, 2
_FARTHEST = 1.0  # the size of one correction


class OutOfRange(SolveFailure):
    """The point lies beyond the end of the range that is its `bound`."""

    def __init__(self, bound: float) -> None:
        super().__init__("the parameter left its range")
        self.bound = bound


@dataclass(frozen=True, eq=False)
class Solution:
    """A steady state z of a family.

    Attributes:
        tangent: the direction of its branch, with the length 1.
        sizes: how large each field has been on the branch so far.
        drift: the speed along any frozen modes, as a share of those sizes in a unit of time.
    """

    family: Family
    z: Array
    tangent: Array
    sizes: Array
    drift: float = 0.0

    @property
    def value(self) -> float:
        return float(self.z[-1])

    @property
    def slope(self) -> float:
        """The parameter's share of the tangent, from −1 to 1."""
        return float(self.tangent[-1] / self.family.width)

    def dot(self, first: Array, second: Array) -> float:
        return total(self.family.comm, first * self.family.metric(units_of(self.sizes)) @ second)

    def length(self, vector: Array) -> float:
        return float(self.dot(vector, vector) ** 0.5)

    def heading(self, direction: Array) -> "Solution":
        """The same state, with another tangent."""
        return replace(self, tangent=direction / self.length(direction))

    def linearisation(self) -> Linearisation:
        return Linearisation(self.family.at(self.value, self.z).steady, self.z[:-1], self.sizes)


class _Bordered:
    """The bordered system at one state."""

    def __init__(self, guess: Solution, z: Array, member: Member, frozen: Array) -> None:
        self._family, self._guess, self._closed = guess.family, guess, member.steady.closed
        self.linear = linear = Linearisation(member.steady, z[:-1], guess.sizes)
        self._tau, self._metric = 1 / linear.slowest, guess.family.metric(linear.units)
        sums = self._closed @ linear.problem.conservation.weights
        frozen = frozen[:, linear.unknowns.u]
        directions = np.vstack([sums * ~linear.problem.is_given / linear.scales**2, frozen])
        self._conditions = self._family.padded(np.vstack([sums, frozen * linear.scales**2]))
        self._free: tuple[Array, Array] | None = None
        self._responses = np.zeros(self._conditions.shape)
        for response, direction in zip(self._responses, directions, strict=True):
            response[:-1] = linear.stepped(self._tau, direction)

    def _defects(self, members: Sequence[Member], z: Array) -> tuple[Array, Array, Array]:
        """For each member: the residual, and what the fixed values and the closed sums lack."""
        residuals, jumps, lacks = [], [], np.zeros((len(members), len(self._closed)))
        for lack, (_, steady, amounts) in zip(lacks, members, strict=True):
            problem, x = steady.problem, z[:-1].copy()
            problem.fixed.impose(x, 0.0)
            residuals.append(problem.stage(x[problem.unknowns.u], self._tau, 0.0).residual(x))
            jumps.append(x - z[:-1])
            if len(lack):
                lack[:] = self._closed @ (amounts - problem.conservation.amounts(z[:-1]))
        if not np.isfinite(total(self._family.comm, np.sum(residuals))):
            raise SolveFailure("a value was not finite")
        return np.array(residuals), np.array(jumps), lacks

    def _completed(
        self, base: Array, columns: Array, rows: Array, targets: Array
    ) -> tuple[Array, Array]:
        """Add to a vector the multiples of some columns that make it meet the rows' conditions."""
        comm = self._family.comm
        if not len(columns):
            return base, np.zeros(0)
        lengths = summed(comm, columns**2 @ self._metric) ** 0.5
        matrix = inner_products(comm, rows, columns) / lengths
        sizes, right = np.abs(matrix).max(axis=1), targets - summed(comm, rows @ base)
        try:
            multiples = np.linalg.solve(matrix / sizes[:, None], right / sizes) / lengths
        except np.linalg.LinAlgError:
            raise SolveFailure("the matrix is singular to working precision") from None
        return base + multiples @ columns, multiples

    def _with_parameter(
        self, weights: Array, defects: tuple[Array, Array, Array], normal: Array
    ) -> tuple[Array, Array]:
        """The columns and the rows, if the value is free and the change is held along a normal."""
        residual, jump, lack = (weights @ (own - own[0]) for own in defects)
        column = np.append(self.linear.solve(self._tau, residual) + jump, 1.0)
        rows = np.vstack([self._conditions, normal * self._metric])
        rows[: len(lack), -1] = -lack / self._family.comm.size
        return np.vstack([self._responses, column]), rows

    def correction(
        self, members: Sequence[Member], z: Array, normal: Array | None, across: Array | None = None
    ) -> tuple[Array, float]:
        """Newton's change of z, and the drift that it leaves. It may be held `across` a vector."""
        defects, count = self._defects(members, z), len(self._closed)
        weights, (columns, rows) = np.ones(1), self._free or (self._responses, self._conditions)
        if normal is not None:
            weights, slopes = lagrange(members, z[-1])
            columns, rows = self._free = self._free or self._with_parameter(slopes, defects, normal)
        residual, jump, lack = (own[0] + weights @ (own - own[0]) for own in defects)
        targets = np.append(lack, summed(self._family.comm, rows[count:] @ (self._guess.z - z)))
        if across is not None:
            response = self.linear.stepped(self._tau, across[self.linear.unknowns.u])
            columns = np.vstack([columns, np.append(response, 0.0)])
            rows, targets = np.vstack([rows, across * self._metric]), np.append(targets, 0.0)
        base = np.append(self.linear.solve(self._tau, residual) + jump, 0.0)
        change, multiples = self._completed(base, columns, rows, targets)
        return change, float(np.linalg.norm(multiples[count : len(self._responses)]) / self._tau)

    def tangent(self, members: Sequence[Member], z: Array) -> Array:
        slopes, defects = lagrange(members, z[-1])[1], self._defects(members, z)
        columns, rows = self._with_parameter(slopes, defects, self._guess.tangent)
        return self._completed(0 * z, columns, rows, np.eye(len(rows))[-1])[0]


def _inside(member: Member, z: Array, change: Array, sizes: Array) -> Array:
    """The vector z after a change, within the bounds of its potentials."""
    new, u = z + change, member.steady.unknowns.u
    member.steady.problem.bounds.keep_inside(new[u], z[u], 0.0, sizes)
    return new


def predicted(start: Solution, change: Array) -> Solution:
    """A guess that lies at some distance from a state."""
    member = start.family.at(start.value, start.z)
    return replace(start, z=_inside(member, start.z, change, start.sizes))


def corrected(
    guess: Solution, normal: Array | None, frozen: Array, is_exact: bool = False
) -> Solution:
    """The steady state near a guess, with a tangent that points the same way as that one's.

    Args:
        normal: the state differs from the guess at right angles to this. With None, it has the
            guess's value.
        frozen: rows like u or z, of length 1, along which it does not differ either.
        is_exact: whether the tangent should have all its digits, at the cost of two more problems.
    """
    family, z, sizes = guess.family, guess.z, guess.sizes
    find: Callable[[float, Array], list[Member]] = family.near
    system, members, last, setbacks = None, list[Member](), np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        if not members:
            if (value := float(np.clip(z[-1], family.low, family.high))) != z[-1]:
                raise OutOfRange(value)
            members = [family.at(value, z)] if normal is None else find(value, z)
        system = system or _Bordered(guess, z, members[0], frozen)
        change, drift = system.correction(members, z, normal)
        size, free, z = guess.length(change), z + change, _inside(members[0], z, change, sizes)
        setbacks += size > max(last, _STALLED)
        if not size < _FARTHEST or setbacks > _MOST_SETBACKS:
            break
        # Against a bound the Jacobian may be so steep that any residual gives a small change.
        is_small = size <= _SETTLED or _STALLED > size > last / 2
        if is_small and not anywhere(family.comm, (z != free).any()):
            if abs(z[-1] - members[0].value) <= _SETTLED * family.width:
                z[-1] = members[0].value
                return _finished(guess, z, frozen, drift, is_exact)
            members, size, find = [], np.inf, family.around
        elif size > min(_LARGE, _SLOW * last):
            # A move along a slow mode disturbs the quick ones, which would spoil the next Jacobian.
            with suppress(SolveFailure):
                relaxation = system.correction(members, z, normal, across=change)[0]
                if guess.length(relaxation) < size / 2:
                    z = _inside(members[0], z, relaxation, sizes)
            is_stale = abs(z[-1] - members[0].value) > _LARGE * family.width
            system, members = None, [] if is_stale else members
        last = size
    raise SolveFailure("Newton's method did not converge")


def _finished(guess: Solution, z: Array, frozen: Array, drift: float, is_exact: bool) -> Solution:
    family = guess.family
    members = family.around(float(z[-1]), z, is_exact)
    members[0].steady.problem.kinetics.require_defined(z[:-1], 0.0)
    tangent = _Bordered(guess, z, members[0], frozen).tangent(members, z)
    if not np.isfinite(total(family.comm, tangent.sum())):
        raise SolveFailure("a value was not finite")
    sizes = np.maximum(guess.sizes, family.unknowns.norms(z[family.unknowns.u]))
    return Solution(family, z, tangent, sizes, drift).heading(tangent)


def between(first: Solution, second: Solution, share: float) -> Solution:
    """A guess on the cubic through two states of a branch, which has their tangents."""
    chord, s = second.z - first.z, share
    length = first.length(chord)
    leaving, arriving = (
        length * own.tangent / first.length(own.tangent) - chord for own in (first, second)
    )
    z = first.z + s * chord + s * (1 - s) * ((1 - s) * leaving - s * arriving)
    tangent = chord + (1 - s) * (1 - 3 * s) * leaving - s * (2 - 3 * s) * arriving
    z[-1] = np.clip(z[-1], first.family.low, first.family.high)
    return predicted(first, z - first.z).heading(tangent)
