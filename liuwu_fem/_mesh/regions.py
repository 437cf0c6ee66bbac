"""Regions that formulas define, and the inner parts between regions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, Mistakes, brief, folded, require_mapping
from .._base.parallel import only_on_root
from .._symbolic.expression import Expression, Pattern, apply, at_position, function_of
from .._symbolic.intervals import Interval, enclosure
from .._symbolic.parser import parse, to_text
from .._symbolic.reductions import level
from .._symbolic.regions import Inside, regions_in
from .._symbolic.structure import degrees
from .boundary import Period
from .fitting import Fitter, values_at
from .geometry import BORDER, TaggedMesh, region_name
from .mesh_data import RESERVED_PLACES, edges_of, rows_in, zones_of
from .refinement import Level, Refiner
from .serial import SerialMesh, divided, whole_mesh

Where: TypeAlias = str | Expression | Callable[[Array], ArrayLike] | None
"""A condition on x, y and z, a test of points, or None for all that is in no other region."""
_BEND = 0.04  # by which a border may stray from a straight line in a cell, as a share of that cell
_MOST_LEVELS, _MOST_NODES = 8, 30_000  # of the refinement that finds the borders on a coarse mesh


class _Test(Pattern):
    """A user's function of points, as 1 or 0."""

    low, high, is_flat = 0.0, 1.0, True

    def __init__(self, function: Callable[[Array], ArrayLike]) -> None:
        self._function = function

    def at(self, points: Array) -> Array:
        result = np.asarray(self._function(points))
        if result.dtype != bool or result.shape != points.shape[1:]:
            raise InputError("a region's function must return True or False for each column of x.")
        return 1.0 * result

    def extent(self) -> float:
        return 1.0

    def on_mesh(self, mesh: object) -> None:
        raise TypeError("a region's test enters no form")


def _without_corners(node: Expression, operands: list[Expression]) -> Expression:
    """Write a comparison of abs, max or min as two, so that the mesh gets the corners too."""
    for i, own in enumerate(operands if node.operation in ("<", "<=") else ()):
        if own.operation in ("abs", "max", "min"):
            pair = own.operands if own.operation != "abs" else (*own.operands, -own.operands[0])
            halves = (_without_corners(node, [*operands[:i], p, *operands[i + 1 :]]) for p in pair)
            return apply("and" if (own.operation == "min") == bool(i) else "or", *halves)
    return apply(node.operation, *operands) if operands else node


def _comparisons(node: Expression) -> Iterator[Expression]:
    """The comparisons of which a condition is made."""
    if node.operation in ("<", "<=") and not regions_in([node]):
        yield node
    elif node.name:
        raise InputError('it is no condition. Write a comparison, such as "x^2 + y^2 < 0.25".')
    elif not isinstance(node.operation, Inside):
        for operand in node.operands:
            yield from _comparisons(operand)


def condition_of(given: Where) -> Expression | None:
    if given is None:
        return None
    if callable(given):
        return apply("<", 0.5, at_position(_Test(given)))
    formula = given if isinstance(given, Expression) else parse(given, "xyz", regions=True)
    list(_comparisons(condition := formula.bound.fold(_without_corners)))
    return condition


def check_new_name(name: object, taken: Sequence[str]) -> None:
    """Refuse a name for a region or an inner part that could mean something else."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{brief(name)} is no name. Use letters, digits and _.")
    if folded(name) in map(folded, [*taken, *RESERVED_PLACES]):
        raise InputError(f"{name!r} names a region, a part or a side already. Rename it.")


def pair_of(given: object, regions: Sequence[str], numbers: Mapping[str, str]) -> tuple[str, str]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f'it must name two regions, as in ["a", "b"], not {brief(given)}.')
    one, other = (region_name(name, regions, numbers) for name in given)
    if one == other:
        raise InputError(f"it names {one!r} twice. Name the region on each side.")
    return one, other


def _is_unresolved(test: Expression, points: Array, cells: Indices) -> Mask:
    """Whether a border may pass through each cell, and may be far from straight there."""
    corners, formula = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[cells], level(test)
    boxes = map(Interval, corners.min(axis=1).T, corners.max(axis=1).T)
    low, high = enclosure(formula, dict(zip("xyz", boxes, strict=True)))
    edges, values = edges_of(cells), values_at(formula, points)
    middles = values_at(formula, points[edges.reshape(-1, 2)].mean(axis=1))
    strays = np.abs(middles.reshape(len(cells), -1) - values[edges].mean(axis=2)).max(axis=1)
    return np.asarray((low <= 0) & (high >= 0) & (strays > _BEND * np.ptp(values[cells], axis=1)))


def _resolving(whole: SerialMesh, tests: Sequence[Expression], refiner: Refiner) -> SerialMesh:
    """Refine a mesh that nobody has chosen, until it shows the shape of each border."""
    for _ in range(_MOST_LEVELS * (whole.cells.shape[1] - 1)):
        marks = [_is_unresolved(test, refiner.points, refiner.cells) for test in tests]
        if len(refiner.points) > _MOST_NODES or not np.any(marks):
            break
        refiner.split(np.any(marks, axis=0))
    return refiner.mesh()


class _Division:
    """The work on the first rank: a fitted mesh, with the cells of each region."""

    def __init__(
        self,
        meshed: TaggedMesh,
        whole: SerialMesh,
        conditions: Mapping[str, Expression | None],
        period: Period,
    ) -> None:
        self._meshed, self._tests, self._columns = meshed, dict[str, Expression](), {}
        for test in (t for own in conditions.values() if own for t in _comparisons(own)):
            first = self._tests.setdefault(" ".join(sorted(map(to_text, test.operands))), test)
            is_same = to_text(first.operands[0]) == to_text(test.operands[0])
            self._columns[test] = 1 + [*self._tests.values()].index(first), is_same
        if meshed.adapts:
            refiner = Refiner(whole, meshed.surfaces_by_row, period)
            whole = _resolving(whole, [*self._tests.values()], refiner)
        self._fitter = fitter = Fitter(whole, period)
        for test in self._tests.values():
            fitter.fit(test)
        self._cells = {n: np.isin(fitter.tags[:, 0], own) for n, own in meshed.regions.items()}
        everywhere = np.ones(len(fitter.cells), dtype=bool)
        for name, condition in conditions.items():
            if condition:
                self._cells[name] = everywhere & (self._value(condition) != 0)
        rest = everywhere & ~np.any([*self._cells.values(), ~everywhere], axis=0)
        self._cells |= {name: rest for name, condition in conditions.items() if not condition}
        for name in (name for name in conditions if not self._cells[name].any()):
            raise InputError(
                f"the region {name!r} holds no cell. Check its condition against the domain, or "
                "refine the mesh until it has nodes in there."
            )

    def _value(self, node: Expression) -> Array | float:
        if node in self._columns:
            column, is_same = self._columns[node]
            return np.asarray(1.0 * (self._fitter.tags[:, column] == is_same))
        if isinstance(node.operation, Inside):
            numbers = self._meshed.region_numbers
            name = region_name(node.operation.region, [*self._cells], numbers)
            return self._cells[name].astype(float)
        if node.operands:
            return function_of(node.operation)(*map(self._value, node.operands))
        return node.value

    def result(
        self, between: Mapping[str, tuple[str, str]]
    ) -> tuple[SerialMesh, dict[str, list[int]], dict[str, Level]]:
        """The mesh, the zones of each region, and the curved borders, which are its last parts."""
        fitter, known, curved = self._fitter, len(self._meshed.parts), {}
        zones, regions = zones_of(self._cells, len(fitter.cells))
        facets, sides = fitter.borders(zones, periodic=True)
        is_kept = rows_in(facets, fitter.facets) >= 0
        by_test = [fitter.facets[row & is_kept] for row in fitter.members[known + 2 :]]
        old = fitter.members[: known + 1].any(axis=0)
        fitter.facets, fitter.members = fitter.facets[old], fitter.members[:known, old]
        for name, pair in between.items():
            one, other = (np.isin(sides, regions[region]) for region in pair)
            is_part = (one & other[:, ::-1]).any(axis=1) & ~(one & other).all(axis=1)
            if not is_part.any():
                raise InputError(
                    f"{name!r} is empty, since {pair[0]} and {pair[1]} have no border in common. "
                    "Name two regions that touch."
                )
            fitter.add_part(facets[is_part])
        for number, (test, own) in enumerate(zip(self._tests.values(), by_test, strict=True)):
            if len(own) and degrees(formula := level(test), "xyz")[formula] > 1:
                fitter.add_part(own)
                curved[f"{BORDER}{number}"] = Level(formula)
        arrays = fitter.points, fitter.cells, fitter.facets, fitter.members, zones
        return SerialMesh(*arrays), regions, curved


def with_regions(
    meshed: TaggedMesh,
    regions: Mapping[str, Where],
    between: Mapping[str, Sequence[str | int]],
    period: Period,
) -> TaggedMesh:
    """A mesh that is fitted to further regions, and that has inner parts between some."""
    require_mapping("regions", regions, '{"core": "x < 0.5"}')
    require_mapping("between", between, '{"skin": ["core", "shell"]}')
    comm, conditions = meshed.mesh.comm, dict[str, Expression | None]()
    pairs: dict[str, tuple[str, str]] = {}
    taken = [*meshed.parts, *meshed.regions]
    with Mistakes() as mistakes:
        for name, given in regions.items():
            with mistakes.noted(f"region.{str(name)[:50]}: "):
                check_new_name(name, [*taken, *conditions])
                conditions[name] = None
                conditions[name] = condition_of(given)
        for name, pair in between.items():
            with mistakes.noted(f"boundary.{str(name)[:50]}.between: "):
                check_new_name(name, [*taken, *conditions, *pairs])
                pairs[name] = pair_of(pair, [*meshed.regions, *conditions], meshed.region_numbers)
    whole = whole_mesh(meshed)
    found = only_on_root(comm, lambda: _Division(meshed, whole, conditions, period).result(pairs))
    zones, curved = comm.bcast(found and (found[1], [*found[2]]))
    added = dict.fromkeys([*pairs, *curved], meshed.boundary[:0])
    like = replace(
        meshed,
        parts=meshed.parts | added,
        inner=meshed.inner | {*added},
        regions=zones,
        surfaces=meshed.surfaces | (found[2] if found else {}),
    )
    return divided(found[0] if found else whole, like)
