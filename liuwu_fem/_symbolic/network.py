"""The graph of a reaction network: whether it has feedback, and which fields are autocatalytic.

One that grows from a trace is a seed. An error that is negligible beside its usual size may grow
until it decides the result, so its small values need a relative accuracy. The formulas alone are
read, by interval arithmetic, and a doubt counts as a yes.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .expression import Expression
from .intervals import Interval, enclosure

_LEVELS = 2.0 ** np.arange(-330, 330, 1 / 8)  # at which a field is tested for whether it can rise
_MOST_SEARCHES = 200  # among the subsets of a network, before the answer is yes
_MOST_GENERATIONS = 300  # likewise, for the offspring of a field to stop growing in number


def _components(graph: Array, connection: str) -> tuple[int, Indices]:
    """The number of a graph's connected components, and the one that each vertex is in."""
    if not graph.any():
        return len(graph), np.arange(len(graph))
    from scipy.sparse.csgraph import connected_components  # slow to load, and few runs need it

    count, labels = connected_components(graph, connection=connection)
    return count, labels


class RateLaw(NamedTuple):
    """A rate and its multiple for each field. Those with the same `place` act at the same nodes."""

    rate: Expression
    changes: Mapping[str, float]
    place: Hashable


class _Effect(NamedTuple):
    """What a trace of one field does through one reaction.

    Attributes:
        gains: for each field, its gain in proportion to the trace, up to a common positive factor.
        partners: the other fields without which nothing happens.
    """

    field: str
    gains: dict[str, float]
    partners: frozenset[str]


class Network:
    """Reactions between some fields, and the range of values that each can reach."""

    def __init__(
        self,
        reactions: Sequence[RateLaw],
        start: Mapping[str, tuple[float, float]],
        known: Mapping[str, Interval],
    ) -> None:
        """`start` has the fields to examine. Any other variable that is not `known` is free."""
        self._reactions, self._fields = reactions, list(start)
        self._changing = {name: [r for r in reactions if name in r.changes] for name in start}
        free, positive = Interval.of(-math.inf, math.inf), Interval.of(0, math.inf)
        self._ranges = {name: free for r in reactions for name in r.rate.variables} | {**known}
        self._ranges |= {name: positive if low >= 0 else free for name, (low, _) in start.items()}
        while falling := [name for name in self.positive if self._can_move(name, 0.0, -1).any()]:
            self._ranges |= dict.fromkeys(falling, free)
        for name in self.positive:
            highest = _LEVELS[self._can_move(name, _LEVELS, 1)].max(initial=0)
            self._ranges[name] = Interval.of(0, max(highest, start[name][1]))

    @property
    def positive(self) -> list[str]:
        """The fields that start at or above 0, and that no reaction can take below it."""
        return [name for name in self._fields if self._ranges[name].low == 0]

    def _can_move(self, name: str, levels: Array | float, sign: int) -> Mask:
        """Whether the reactions can move a field in one direction, from each of some values."""
        ranges, sums = self._ranges | {name: Interval.of(levels)}, dict[Hashable, Array]()
        for rate, changes, place in self._changing[name]:
            low, high = enclosure(rate, ranges)
            share = sign * changes[name]
            most = np.nan_to_num(share * (high if share > 0 else low), nan=0.0)
            sums[place] = sums.get(place, 0.0) + most
        zeros = np.zeros(np.shape(levels))
        return np.max([zeros, *(zeros + own for own in sums.values())], axis=0) > 0

    def _signs(self, formula: Expression, absent: Collection[str]) -> list[int]:
        """The signs that a formula may have while some fields are 0."""
        low, high = enclosure(formula.substitute(dict.fromkeys(absent, 0.0)), self._ranges)
        return [sign for sign, is_barred in ((1, high <= 0), (-1, low >= 0)) if not is_barred]

    def has_feedback(self) -> bool:
        """Whether the reactions may keep or multiply a disturbance, as in a front or a cycle.

        They cannot if each opposes any change of its own fields, and if no two of them are linked
        by more than one chain of fields.
        """
        used = [r.rate.variables & self._changing.keys() for r in self._reactions]
        acting, links = set[str]().union(*used), list[tuple[int, int]]()
        number = {name: len(used) + i for i, name in enumerate(acting)}
        for i, ((rate, changes, _), names) in enumerate(zip(self._reactions, used, strict=True)):
            if any(1 in self._signs(changes.get(k, 0) * rate.derivative(k), []) for k in names):
                return True
            links += [(i, number[k]) for k in names | (acting & changes.keys()) if names]
        graph = np.zeros((len(used) + len(acting),) * 2)
        for link in links:
            graph[link] = 1
        return bool(len(links) > len(graph) - _components(graph, "weak")[0])

    def _effects(self) -> Iterator[_Effect]:
        for rate, changes, _ in self._reactions:
            used = [name for name in self._fields if name in rate.variables]
            for name in used:
                slope = rate.derivative(name)
                for sign in self._signs(slope, [name]):
                    partners = (
                        k for k in used if k != name and sign not in self._signs(slope, [name, k])
                    )
                    gains = {k: sign * v for k, v in changes.items() if k in self._changing}
                    yield _Effect(name, gains, frozenset(partners))

    def multiplying(self) -> set[str]:
        """The fields that can make more of themselves."""
        return _multiplying([*self._effects()], self._fields)

    def seeds(self, multiplying: set[str]) -> set[str]:
        """Add to those fields each one from which a seed can come."""
        found = set(multiplying)
        while feeders := {name for seed in found for name in self._feeders(seed, found)}:
            found |= feeders
        return found

    def _feeders(self, seed: str, seeds: set[str]) -> Iterator[str]:
        """The other fields that make a seed, even where there is none of any seed."""
        for rate, changes, _ in self._changing[seed]:
            for name in rate.variables & self._changing.keys() - seeds:
                signs = self._signs(changes[seed] * rate.derivative(name), seeds)
                if 1 in signs or (signs and name not in self.positive):
                    yield name


def _cycles(effects: Sequence[_Effect], fields: Sequence[str]) -> Iterator[list[str]]:
    """Yield each group of several fields in which every one makes every other, in some steps."""
    number, makes = {name: i for i, name in enumerate(fields)}, np.zeros((len(fields),) * 2)
    for field, gains, _ in effects:
        for name, gain in gains.items():
            if gain > 0 and field in number and name in number:
                makes[number[field], number[name]] = 1
    count, labels = _components(makes, "strong")
    groups = ([name for name in fields if labels[number[name]] == i] for i in range(count))
    return (group for group in groups if len(group) > 1)


def _has_gain(effects: Sequence[_Effect], group: Sequence[str]) -> bool:
    """Whether the number of a molecule's offspring in a group can grow without end."""
    offspring = dict.fromkeys(group, 1.0)
    for _ in range(_MOST_GENERATIONS):
        has_grown = False
        for field, gains, _ in effects:
            if field not in offspring:
                continue
            made = sum(max(gains.get(name, 0), 0) * count for name, count in offspring.items())
            if (spent := -gains.get(field, 0)) <= 0 < made:
                return True
            if made > spent * offspring[field] * (1 + 1e-12) > 0:
                offspring[field], has_grown = made / spent, True
        if not has_grown:
            return False
    return True


def _multiplying(effects: Sequence[_Effect], fields: Sequence[str]) -> set[str]:
    """The fields that make more of themselves, directly or round a cycle.

    Two partners in a reaction cannot both be scarce if it is to run. So a cycle that has a gain
    only by counting both is searched again, without the one and without the other.
    """
    found = {effect.field for effect in effects if effect.gains.get(effect.field, 0) > 0}
    others = [effect for effect in effects if effect.gains.get(effect.field, 0) <= 0]
    waiting, searches = [*_cycles(others, fields)], 0
    while waiting:
        group, searches = waiting.pop(), searches + 1
        if found.issuperset(group) or not _has_gain(others, group):
            continue
        pairs = ((e.field, k) for e in others if e.field in group for k in group if k in e.partners)
        if searches > _MOST_SEARCHES or (pair := next(pairs, None)) is None:
            found.update(group)
            continue
        for left_out in pair:
            waiting += _cycles(others, [name for name in group if name != left_out])
    return found
