"""Formulas at the nodes, and their integrals against the function of each node.

The fields count with their values at the nodes, as in the nodal rule. So does the position, unless
the formula jumps with it or has a feature narrower than a cell.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError
from ..._base.parallel import extent, together
from ..._fem.cubature import Cubature, Rule
from ..._fem.discretisation import NodalQuadrature
from ..._fem.simplices import Simplices
from ..._fem.subdomains import Selection
from ..._mesh.mesh_data import tree_of
from ..._model.kinds import Place
from ..._model.lowered import FieldSpec
from ..._symbolic.expression import Expression, Pattern, apply, at_position, variable
from ..._symbolic.form_domain import Function, Mesh
from ..._symbolic.program import Program, at_points, evaluate
from ..._symbolic.structure import degrees, moving_parts, separated, spatial_parts
from ..._symbolic.timeline import TimedProgram
from ..space import MixedSpace

_MOVING_EFFORT = 0.1  # for a rule that is made anew at each time
_EVEN = 0.95  # of its arithmetic mean: a conductance whose harmonic one is above that is no barrier
_MOST_PLACES = 8  # times, for each of which a moving formula's extremes are followed
Evaluate = Callable[[Array, float], list[Array]]


def require_finite(comm: MPI.Comm, values: Array, points: Array, what: str, cure: str) -> None:
    with together(comm):
        if not (finite := np.isfinite(values + np.zeros(points.shape[1]))).all():
            where = ", ".join(f"{x:.4g}" for x in points[:, np.argmin(finite)])
            raise InputError(f"{what} is not finite at ({where}). {cure}")


def blocks_in(formula: Expression) -> list[str]:
    """The blocks of x, and the gradients, on which a formula depends."""
    return sorted(formula.variables - set("xyzt"))


class Sampler:
    """Some formulas of the blocks of x, at the nodes of a site."""

    def __init__(
        self, unknowns: MixedSpace, formulas: Sequence[Expression], site: NodalQuadrature
    ) -> None:
        names = sorted({name for formula in formulas for name in blocks_in(formula)})
        self._readers = [unknowns.reader(name, site) for name in names]
        self._program = TimedProgram(formulas, names, at_points(site.points))

    def __call__(self, x: Array, t: float) -> list[Array]:
        """The value of each formula: an array, or a number where it does not vary."""
        return self._program(t, *(read(x) for read in self._readers))


class _Averaged(Pattern):
    """A formula of the position, whose values at some nodes are replaced by averages."""

    def __init__(self, formula: Expression, points: Array, values: Array) -> None:
        self._formula, self._values, self._tree = formula, values, tree_of(points.T)

    def at(self, points: Array) -> Array:
        result = evaluate(self._formula, points.shape[1], at_points(points))
        if len(self._values):
            gaps, nearest = self._tree.query(points.T, distance_upper_bound=1e-150)
            result[gaps == 0] = self._values[nearest[gaps == 0]]
        return result

    def extent(self) -> float:
        return 1.0

    def on_mesh(self, mesh: Mesh) -> Function:
        raise TypeError("averages belong to the nodes of one mesh")


class Integration:
    """A formula of the blocks of x on a site.

    Attributes:
        formula: the same, with its local averages put in if it is linear in all that is rough.
        is_averaged: whether it has such averages.
        is_nodal: whether the values of that at the nodes are then all that is needed.
        moves: whether it needs a new rule at each time.
        places: some points between the nodes at which its course in time should be followed.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        label: str,
        formula: Expression,
        site: NodalQuadrature,
        simplices: Callable[[], Simplices],
        may_average: bool = True,
    ) -> None:
        self._unknowns, self.label, self._site, self._given = unknowns, label, site, formula
        self._simplices, self.formula = functools.cache(simplices), formula
        self.is_nodal, self.moves, self.places = True, False, np.empty((3, 0))
        self.is_averaged = False
        if not formula.uses("xyz") or self._simplices().corners.shape[1] < 2:
            return
        degree = degrees(formula, "xyz")
        curved = (part for part in spatial_parts(formula, "xyz") if degree[part] > 1)
        rough = {part for part in curved if self._cubature([part]).is_rough(0.0)}
        times = [t for span in unknowns.spans for t in self._rough_times(*span)]
        if (
            rough
            and may_average
            and not times
            and (mean := separated(formula, rough, self._average))
        ):
            self.formula, self.is_averaged = mean, True
        elif rough or times:
            self._prepare_rules(times, with_inverse=not may_average)

    def _cubature(self, formulas: Sequence[Expression]) -> Cubature:
        return Cubature(self.label, formulas, self._simplices())

    @functools.cached_property
    def _moving(self) -> list[Cubature]:
        parts = moving_parts(self._given)
        return [self._cubature([p]) for p in parts if self._simplices().corners.shape[1] > 1]

    def _rough_times(self, start: float, end: float) -> list[float]:
        return [t for cubature in self._moving for t in cubature.rough_times(start, end)]

    def will_be_rough(self, start: float, end: float) -> bool:
        """Whether it is sampled at the nodes, though it will not be smooth in a span of time."""
        return self.is_nodal and bool(self._rough_times(start, end))

    @functools.cached_property
    def _seams(self) -> Indices:
        return self._unknowns.grid.on_seams(self._simplices())

    def _at_nodes(self, rule: Rule, by_corner: Array) -> Array:
        """Add up, at the site's nodes, what the corners of the rule's simplices have."""
        nodes, simplices = self._unknowns.grid.nodes, self._simplices()
        return nodes.around(simplices.side, simplices.nodes[rule.chosen], by_corner)[
            self._site.nodes
        ]

    def _mean(self, rule: Rule, covered: Array, nodal: Array, values: Array) -> Array:
        """The average about each node. The rule has `covered` some of the nodes' weights."""
        weights = self._site.weights
        rest = np.where(covered < (1 - 1e-10) * weights, nodal * (weights - covered), 0.0)
        return np.asarray((rest + self._at_nodes(rule, rule.integrals(values))) / weights)

    def _average(self, factor: Expression) -> Expression:
        rule, points = self._cubature([factor]).rule(0.0, self._seams), self._site.points
        covered = self._at_nodes(rule, rule.hats)
        nodal = evaluate(factor, points.shape[1], at_points(points))
        means = self._mean(rule, covered, nodal, rule.values[0])
        pattern = _Averaged(factor, points[:, covered > 0], means[covered > 0])
        pattern.low, pattern.high = extent(self._unknowns.comm, means)
        return at_position(pattern)

    def _prepare_rules(self, times: list[float], with_inverse: bool) -> None:
        """Get ready to evaluate the whole formula at the points of a rule."""
        self._inputs, self.is_nodal = spatial_parts(self._given), False
        self.moves = any(part.uses("t") for part in self._inputs)
        is_line = self._simplices().corners.shape[1] == 2
        inverse = [1 / apply("max", part, 1e-300) for part in self._inputs if part is self._given]
        self._whole = self._cubature(self._inputs + inverse * (with_inverse and is_line))
        self._last: tuple[float, Rule, Array] | None = None
        for t in times:
            self._whole.note(t)
        rules = (self._rule(t)[0] for t in times[:: 1 + len(times) // _MOST_PLACES] or [0.0])
        self.places = np.vstack([rule.extremes.reshape(-1, 3) for rule in rules]).T
        self.places = self.places[:, np.isfinite(self.places[0]) & (self._unknowns.comm.rank == 0)]

    def _rule(self, t: float) -> tuple[Rule, Array]:
        """The rule at a time, and the weight that it covers at each node."""
        if self._last is None or (self.moves and self._last[0] != t):
            rule = self._whole.rule(t, self._seams, _MOVING_EFFORT if self.moves else 1.0)
            self._last = t, rule, self._at_nodes(rule, rule.hats)
        return self._last[1:]

    def _at_points(self, formulas: Sequence[Expression]) -> Evaluate:
        """Evaluate formulas at each point of the rule, with the fields of each of its corners."""
        unknowns, simplices, names = self._unknowns, self._simplices(), blocks_in(self._given)
        known = {part: variable(f"#{i}") for i, part in enumerate(self._inputs)}
        free = ["t", *names, *(own.name for own in known.values())]

        def restated(node: Expression, operands: list[Expression]) -> Expression:
            return apply(node.operation, *operands) if operands else node

        program = Program([formula.fold(restated, known) for formula in formulas], free)
        readers = [unknowns.reader(name, self._site) for name in names]

        def values(x: Array, t: float) -> list[Array]:
            rule, nodes, fields = self._rule(t)[0], unknowns.grid.nodes, []
            for read in readers:
                nodal = np.zeros(nodes.size)
                nodal[self._site.nodes] = read(x)
                local = nodes.spread(simplices.side, nodal)
                fields.append(local[simplices.nodes[rule.chosen]][rule.owners])
            return program(t, *fields, *rule.values[: len(self._inputs), :, None])

        return values

    def sampler(self, formulas: Sequence[Expression]) -> Evaluate:
        """The average about each node of some formulas that are made from `formula`."""
        at_nodes = Sampler(self._unknowns, formulas, self._site)
        if self.is_nodal:
            return at_nodes
        at_points = self._at_points(formulas)

        def means(x: Array, t: float) -> list[Array]:
            pairs = zip(at_nodes(x, t), at_points(x, t), strict=True)
            return [self._mean(*self._rule(t), nodal, values) for nodal, values in pairs]

        return means

    @functools.cached_property
    def _own_values(self) -> Evaluate:
        return self._at_points([self._given])

    def cell_means(
        self, x: Array, t: float, floor: float, is_in_series: bool, slope: Expression | None = None
    ) -> tuple[Indices, Array]:
        """The cells in which the formula is rough, and its value there for each corner.

        With the `slope` of the formula by some variable, it is the derivative of that value.

        A conductance `is_in_series`. On a line that takes its harmonic mean H. In more dimensions
        it takes A H / G, with the arithmetic and geometric means A and G. That is near H for a thin
        barrier and near A for a thin channel, so neither is lost.
        """
        rule, simplices = self._rule(t)[0], self._simplices()
        raw = self._own_values(x, t)[0] + np.zeros(rule.weights.shape)
        values, slopes = np.maximum(raw, floor), None
        if slope is not None:
            slopes = np.where(raw > floor, self._at_points([slope])(x, t)[0], 0.0)
        plain = rule.integrals(values if slopes is None else slopes) / rule.hats
        if not is_in_series:
            return rule.chosen, plain
        whole = rule._replace(weights=rule.weights.sum(axis=1, keepdims=True) + 0 * values)
        values, sizes = np.maximum(values, 1e-280), rule.hats.sum(axis=1, keepdims=True)

        def mean(of: Array) -> Array:
            return np.asarray(whole.integrals(of) / sizes)

        result = harmonic = 1 / mean(1 / values)
        if is_wide := simplices.corners.shape[1] > 2:
            result = mean(values) * (harmonic / np.exp(mean(np.log(values))))
        if slopes is not None:
            growth = harmonic * mean(slopes / values / values)
            if is_wide:
                growth += mean(slopes) / mean(values) - mean(slopes / values)
            result = result * growth
        if simplices.elements:  # one value for a whole element would cost a smooth one its order
            is_even = (harmonic > _EVEN * mean(values)).all(axis=1, keepdims=True)
            result = np.where(is_even, plain, result)
        return rule.chosen, result


def integration_on(
    unknowns: MixedSpace,
    label: str,
    formula: Expression,
    place: Place,
    site: NodalQuadrature,
    sector: FieldSpec | None = None,
) -> Integration:
    """The integration of a formula of the fields over a place, whose nodes are the site."""
    simplices = functools.partial(unknowns.simplices_of, place, sector)
    return Integration(unknowns, label, unknowns.in_blocks(formula), site, simplices)


def inflow_on(
    unknowns: MixedSpace, part: str, formula: Expression, site: NodalQuadrature
) -> Integration:
    """The integration of a value that enters through a named part of the boundary."""
    facets = functools.partial(unknowns.grid.facets, Selection([part]))
    return Integration(unknowns, f"boundary.{part}.inflow", formula, site, facets)
