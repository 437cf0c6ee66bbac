"""The size field that a state needs, and whether the present mesh meets it.

An interface is drawn towards coarse cells, on which its energy is lower. So each feature gets a
plateau: one size over its whole width, which changes from mesh to mesh only when it must.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError
from .._base.parallel import extent, largest, summed, total
from .._fem.discretisation import Discretisation
from .._fem.layout import BULK, WALL
from .._fem.serial_mesh import DistributedMesh
from .._problem.problem import Problem
from .estimator import (
    AIM,
    DISPLACEMENT,
    UNRESOLVED,
    ErrorEstimator,
    FieldError,
    VelocityCurvature,
    fineness,
)
from .lengths import instabilities, phase_length, pinning_size, sides_of_fields
from .mesher import USUAL_TOLERANCE, Mesher, SizeField, quantised, tolerance_of

_LEAST = 5e-324  # stands for 0 under a logarithm
# Fine cells reach ahead by one length for so many factors of e by which a tail has fallen. So the
# next mesh is not due at once, though its tip, where it underflows, is quicker than the front.
_FALL, _LEAST_MARGIN = 8.0, 4.0
_PLATEAU = 0.2, 30.0  # the range of u″² on it, as multiples of the typical value
_CORE = 1.2  # nodes that need more than this multiple of its size count only by their error
_UNSTABLE = 0.1  # the least concavity on it, as a share of the greatest
_LENIENT = 1.2  # on the size that a concavity asks for, so that a field at rest has the last word
_ALIKE = 1.5  # plateaus whose sizes are within this factor take the smaller
_STEADY = 1.45  # a plateau keeps its size while the ideal one is within this factor
_SHORT, _OUTRUN = 1.35, 2.1  # multiples of the needed size at which a mesh is replaced
_STEPS_AHEAD = 6  # for which a new mesh should serve a moving interface
# How far the fine cells reach beyond a node, in widths, by how far it is about to move.
_MOVES, _MARGINS = (0.5, 2.0), np.array([0.6, 2.9, 4.2])
_FIRST_MARGIN = 1.3  # in widths, at the start, when no motion is known yet
_SOLID_SHARE = 0.75  # of those margins in 3D, where steps cost more beside a new mesh
_CONTACT_MARGIN = {2: 8.0, 3: 3.0}  # the most for a contact line that is much thinner than the rest
_THIN = 0.25  # the share of the domain that the plateau of a jump stays under
_FLOW_BEND = 0.7  # what a velocity may bend across a cell, over its size and √tolerance
_FLOW_LAYER = 3.0  # the cells in a thin layer of it, as a multiple of those for a field
_FLOW_SLACK = 1.4  # on _SHORT and _OUTRUN, since a velocity is of second degree
_MOST_CELLS_CARRIED = 20  # cells, after which a layer at an inlet is no longer new
_HIGH_DISPERSION = 10.0  # a dispersion above this is what makes a mesh large
_STEEPEST = {1: 0.5, 2: 0.8}  # by degree: the slope of the sizes beyond a margin
_ACROSS = {1: 4096, 2: 256, 3: 64}  # cells across the domain, for a jump at the default tolerance


class Tails(NamedTuple):
    """At each node of a side: the length to resolve, and how far beyond it that must hold."""

    lengths: Array
    margins: Array


def _slopes(grid: Discretisation, side: int, values: Array) -> Array:
    """The size of the gradient at each node of a side, from |∇g|² = Δ(g²)/2 − g Δg."""
    squares = (
        values * grid.stiffness_times(side, values) - grid.stiffness_times(side, values**2) / 2
    )
    return np.sqrt(np.maximum(squares, 0) / grid.sides[side].weights)


def tails(
    problem: Problem, side: int, diffusions: Mapping[str, float], x: Array, time: float
) -> Tails:
    """The leading edges of pulled fronts, such as Fisher's, on one side.

    Such a front takes its speed from values too small to show in any estimate of the error. The
    mesh must resolve their logarithm, down to the length √(D/λ) on which diffusion balances growth
    at the rate λ. `diffusions` has the side's fields that diffuse, and that are not uniform.
    """
    unknowns, grid = problem.unknowns, problem.unknowns.grid
    growth, reacting = problem.kinetics.growth_rates(side, x, time)
    lengths, falls = np.full(len(growth), np.inf), np.zeros(len(growth))
    if not (names := [name for name in diffusions if name in reacting]):
        return Tails(lengths, falls)
    # Near any equilibrium, the rates are as small as the distance from it.
    rates, blocks = np.abs(problem.kinetics.rate(x, time)), unknowns.fields.blocks
    greatest = dict(zip(blocks, unknowns.extents(rates)[:, 1], strict=True))
    unrest = sum(rates[blocks[name]] / (greatest[name] or 1.0) for name in reacting)
    for name in names:
        shortest = np.sqrt(diffusions[name] / np.where(growth > 0, growth, np.nan))
        is_seed = problem.feedback.seeds[unknowns.roots.index(name)]
        for small in (unrest, np.abs(x[blocks[name]])) if is_seed else (unrest,):
            logarithms = np.log(np.maximum(small, _LEAST))
            own = np.maximum(shortest, 1 / np.maximum(_slopes(grid, side, logarithms), 1e-300))
            fall = (extent(grid.comm, logarithms)[1] - logarithms) * (own <= shortest)
            lengths, falls = np.fmin(lengths, own), np.maximum(falls, fall)
    return Tails(lengths, quantised(np.maximum(falls / _FALL, _LEAST_MARGIN)))


class SizingState(NamedTuple):
    """A state, and its place in time."""

    x: Array
    time: float
    change: Array | None = None  # what the next step will add to u; None at the start
    age: float = 0.0  # the time since the start, or since a formula last switched
    due: float = 0.0  # the time from then to the next saved state
    velocity: Array | None = None  # if it is computed
    bends: VelocityCurvature | None = None  # of that velocity
    fleeting: Collection[str] = ()  # the fields that are mere forerunners of what is to come


@dataclass(frozen=True)
class _Feature:
    side: int
    shape: Array  # at each node of the side: the size that it needs, as a multiple of `size`
    size: float
    width: float
    measured: FieldError | None = None
    energy: float = 0.0  # that against which its error is measured
    margins: Array | None = None  # of a tail, in widths. All of its nodes must have their size

    @property
    def error(self) -> float:
        return self.measured.error / self.energy if self.measured else 0.0


class SizeFieldBuilder:
    """Finds the sizes of cell that states on one mesh need."""

    def __init__(self, mesher: Mesher, placed: DistributedMesh, estimator: ErrorEstimator) -> None:
        adapt, self._coarsest = mesher.adapt, mesher.coarsest
        self._h, self._tolerance = adapt.h, tolerance_of(adapt)
        self._least, self._degree = 2 * mesher.finest, placed.domain.degree
        self._fineness, self._order = fineness(self._tolerance, self._degree), 2 * self._degree
        self._estimator, self._problem = estimator, estimator.problem
        self._grid = estimator.problem.unknowns.grid
        self._sizes = functools.cache(functools.partial(placed.sizes_at_nodes, adapt.h or 0.0))
        self.finest = extent(self._grid.comm, self._sizes(BULK))[0]
        spacing = np.ptp(mesher.bounds, axis=0).max() / _ACROSS[placed.domain.dimension]
        self._jump_width = float(spacing) / fineness(USUAL_TOLERANCE)

    def _of_field(self, measured: FieldError, fields: Mapping[str, FieldError]) -> _Feature:
        """The feature of a field. Beyond its plateau, sizes grow so that the error is even."""
        coeffs, comm, order = measured.coeffs, self._grid.comm, self._order
        weights, energy = self._grid.sides[coeffs.side].weights, measured.energy
        if coeffs.gradient and (root := fields.get(coeffs.field.bulk or "")) is not None:
            energy += 0.1 * root.energy * root.coeffs.gradient / coeffs.gradient
        bends = measured.errors / energy / (weights * self._sizes(coeffs.side) ** order)
        bends = np.maximum(bends, 1e-40 / (self._grid.sizes[coeffs.side] * self._coarsest**order))
        shares = weights * np.sqrt(bends)
        logarithms, whole = summed(comm, np.array([shares @ np.log(bends), shares.sum()]))
        ratios = bends / math.exp(logarithms / whole)
        shape = (ratios.clip(*_PLATEAU) / ratios) ** (1 / (order + 2))
        size = (AIM * self._tolerance / total(comm, weights @ (bends * shape**order))) ** (
            1 / order
        )
        width = size * measured.dispersion ** (1 / order) / self._fineness
        return _Feature(coeffs.side, shape, size, width, measured, energy)

    def _of_instability(self, side: int, rates: Array) -> _Feature | None:
        share = min(_LENIENT * self._fineness, pinning_size(self._degree))
        if not (most := extent(self._grid.comm, rates)[1]) * self._coarsest**2 > share**2 / 4:
            return None
        shape = np.sqrt(np.maximum(_UNSTABLE * most / np.maximum(rates, 1e-30 * most), 1))
        return _Feature(side, shape, share * most**-0.5, most**-0.5)

    def _of_tails(
        self, side: int, fields: Iterable[FieldError], moment: SizingState
    ) -> _Feature | None:
        coeffs = (measured.coeffs for measured in fields)
        diffusions = {w.field.name: w.diffusion for w in coeffs if w.side == side and w.diffusion}
        if not (diffusions and self._problem.feedback.exists):
            return None
        lengths, margins = tails(self._problem, side, diffusions, moment.x, moment.time)
        if (width := extent(self._grid.comm, lengths)[0]) * self._fineness > self._coarsest:
            return None
        shape = np.minimum(lengths, 2 * self._coarsest / self._fineness) / width
        return _Feature(side, shape, self._fineness * width, width, margins=margins)

    def _floor(
        self, feature: _Feature, measured: FieldError, moment: SizingState, earlier: float
    ) -> float:
        """The size below which it would not pay to follow a field.

        A jump is never resolved. Nor is a layer that has only begun to spread, such as from a flux
        into a uniform field: it needs no more than it will at the next saved time.
        """
        coeffs = measured.coeffs
        family = [coeffs, self._estimator.fields.get(coeffs.field.root, coeffs)]
        if feature.width < max(member.reach(moment.age) for member in family) / 2:
            return 0.0  # something keeps it this thin
        interface = _LENIENT * phase_length(self._problem, coeffs.root, family[1].gradient)
        width = min(interface, max(member.reach(moment.due) for member in family))
        if feature.error > min(max(UNRESOLVED, 2 * self._tolerance), 3 * UNRESOLVED):
            weights, whole = self._grid.sides[coeffs.side].weights, self._grid.sizes[coeffs.side]
            if total(self._grid.comm, weights[feature.shape <= 1].sum()) < _THIN * whole:
                width = max(width, min(interface, self._jump_width))
            else:  # noise, or a jump on the coarsest mesh
                width = max(width, interface if interface < math.inf else self._jump_width)
        if measured.speed and not coeffs.diffusion:
            self._require_smooth(feature, measured, moment, self._fineness * width)
        else:
            width /= coeffs.dispersion(measured.speed, width, moment.due) ** (1 / self._order)
        return min(earlier, self._fineness * width)

    def _require_smooth(
        self, feature: _Feature, measured: FieldError, moment: SizingState, floor: float
    ) -> None:
        """Stop if a velocity has carried a jump for some way, and nothing has smoothed it."""
        is_steep = feature.error > UNRESOLVED * measured.dispersion
        if (
            is_steep
            and self._h is None
            and measured.speed * moment.age > _MOST_CELLS_CARRIED * floor > 0
        ):
            raise RunError(
                f"the velocity carries a jump of {measured.coeffs.field.name}, and nothing "
                "smooths it, so it would oscillate on any mesh. Give it a diffusion, or smooth its "
                "start and its inflow."
            )

    def _features(
        self, moment: SizingState, earlier: Mapping[str, float], floors: Mapping[str, float]
    ) -> dict[str, _Feature]:
        u = moment.x[self._problem.unknowns.u]
        errors = self._estimator.measure(u, moment.time, moment.velocity)
        lasting = (own for own in errors if own.coeffs.field.root not in moment.fleeting)
        fields = {measured.coeffs.field.name: measured for measured in lasting}
        found = {name: self._of_field(measured, fields) for name, measured in fields.items()}
        least = {
            name: self._floor(found[name], measured, moment, earlier.get(name, math.inf))
            for name, measured in fields.items()
        }
        # Until the next saved time, the other fields may only be echoing one that is held back.
        held = [size for name, size in least.items() if size > _STEADY * found[name].size]
        echo = min(held, default=0.0) if moment.age < moment.due else 0.0
        for name, feature in found.items():
            floor = max(least[name], floors.get(name, 0.0), min(echo, earlier.get(name, math.inf)))
            size = max(feature.size, floor, self._least)
            found[name] = replace(feature, size=size, width=feature.width * size / feature.size)
        unstable = instabilities(self._problem, self._estimator.gradients, u, moment.time)
        features = {name: self._of_instability(*given) for name, given in unstable.items()}
        for name, side in sides_of_fields(self._problem).items():
            features[f"{name} tail"] = self._of_tails(side, fields.values(), moment)
        return {name: feature for name, feature in features.items() if feature} | found

    def _settled(
        self, features: Mapping[str, _Feature], earlier: Mapping[str, float]
    ) -> dict[str, float]:
        """The size on each plateau."""
        sizes = {name: feature.size for name, feature in features.items()}
        if self._h is not None and sizes:
            interfaces = [size for name, size in sizes.items() if name.startswith("unstable ")]
            factor = min(1, self._h / (max(interfaces, default=0) or min(sizes.values())))
            sizes = {name: max(factor * size, self._h) for name, size in sizes.items()}
        for name, feature in features.items():
            before, is_enough = earlier.get(name, math.inf), feature.error <= 0.9 * self._tolerance
            if before / (_STEADY if is_enough else 1) <= sizes[name] <= before * _STEADY:
                sizes[name] = sizes[name] if sizes[name] == self._h else before
        leaders = [0.0, 0.0]  # in cells, and on facets
        for name in sorted(sizes, key=sizes.__getitem__):
            if sizes[name] >= _ALIKE * leaders[side := self._grid.kind(features[name].side)]:
                leaders[side] = sizes[name]
            sizes[name] = leaders[side]
        return sizes

    def _margins(self, feature: _Feature, moment: SizingState, interface: float) -> Array:
        """How far beyond each node its size must hold.

        `interface` is the least width in the bulk.
        """
        if feature.margins is not None:
            return feature.margins * feature.width
        widths = np.full(len(feature.shape), _MARGINS[0])
        if self._grid.kind(feature.side) == WALL and feature.measured is None:
            most = _CONTACT_MARGIN.get(self._grid.domain.dimension, 0.0)
            least = min(_MARGINS[0] * interface, most * feature.width)
            return np.maximum(widths * feature.width, least)
        if moment.change is None:
            widths[feature.shape <= 1] = _FIRST_MARGIN
        elif feature.measured is not None and feature.measured.coeffs.field.name != DISPLACEMENT:
            change = moment.change[
                self._problem.unknowns.fields[feature.measured.coeffs.field.name]
            ]
            moves = 2 * _STEPS_AHEAD * np.abs(change) / feature.measured.range
            widths = _MARGINS[np.digitize(moves * (feature.shape <= _CORE), _MOVES)]
        return widths * feature.width * (_SOLID_SHARE if self._grid.domain.dimension == 3 else 1)

    def _for_flow(self, bends: VelocityCurvature, plateaus: Mapping[str, float]) -> Array:
        """The sizes that a velocity needs. At a corner or a contact line it is never smooth."""
        allowed = _FLOW_BEND * math.sqrt(self._tolerance)
        at_jump = 2 * fineness(self._tolerance) * self._jump_width
        at_layer = _FLOW_LAYER * fineness(self._tolerance) * bends.layer
        least = self._h or min([*plateaus.values(), at_jump, at_layer])
        sizes = self._sizes(BULK) * np.sqrt(allowed / np.maximum(bends.shares, 1e-12))
        return least * quantised(np.maximum(sizes / least, 1))

    def build(
        self, moment: SizingState, earlier: Mapping[str, float], floors: Mapping[str, float]
    ) -> SizeField:
        """Build the size field of a state.

        `earlier` has the sizes on the plateaus of the present mesh, and `floors` has any lower
        limits for the new ones.
        """
        features, grid = self._features(moment, earlier, floors), self._grid
        plateaus, seeds = self._settled(features, earlier), [np.empty((0, 5))]
        counts, worst = np.zeros(grid.nodes.size), 0.0
        is_too_coarse = must_repeat_step = False
        in_cells = (f.width for f in features.values() if grid.kind(f.side) == BULK)
        interface = min(in_cells, default=0.0)
        for name, feature in features.items():
            site, sizes = grid.sides[feature.side], self._sizes(feature.side)
            wanted = np.maximum(plateaus[name] * quantised(feature.shape), self._h or self._least)
            counted = (feature.shape <= _CORE) | (feature.margins is not None)
            worst = max(worst, (excess := sizes / wanted)[counted].max(initial=0))
            shares = excess ** grid.dimension(feature.side)
            counts[site.nodes] = np.maximum(counts[site.nodes], shares)
            margins = self._margins(feature, moment, interface)
            rows = np.column_stack([*site.points, wanted, margins])
            seeds.append(rows[wanted < self._coarsest])
            if self._h is None and (measured := feature.measured):
                left = total(
                    grid.comm, measured.errors @ np.minimum(wanted / sizes, 1) ** self._order
                )
                share = feature.error / self._tolerance
                is_too_coarse |= share > 0.9 and left < 0.9 * measured.error
                must_repeat_step |= share > 1 and left < 0.9 * measured.error
        if moment.bends is not None:
            wanted = self._for_flow(moment.bends, plateaus)
            rows = np.column_stack([*grid.nodes.points, wanted, wanted])
            seeds.append(rows[wanted < self._coarsest])
            excess = self._sizes(BULK) / wanted
            counts = np.maximum(counts, excess**grid.domain.dimension)
            worst = max(worst, excess.max(initial=0) / _FLOW_SLACK)
        worst = largest(grid.comm, worst)[0]
        steepness = min((plateaus[name] / f.width for name, f in features.items()), default=1.0)
        measured_of = {name: f.measured for name, f in features.items() if f.measured}
        return SizeField(
            np.vstack(seeds),
            min(1.58 * min(steepness, self._fineness), _STEEPEST[self._degree]),
            plateaus,
            total(grid.comm, counts.sum()),
            bool(is_too_coarse or worst > _SHORT),
            bool(must_repeat_step or worst > _OUTRUN),
            [name for name, m in measured_of.items() if m.dispersion > _HIGH_DISPERSION],
        )
