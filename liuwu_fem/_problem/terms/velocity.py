"""Velocities that are given by formulas: in the whole domain, on the boundary, or as a start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError, Mistakes, RunError
from ..._base.parallel import anywhere, largest, summed, together
from ..._fem.assembly import assemble_vector
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.discretisation import Discretisation
from ..._fem.domain import Domain
from ..._fem.layout import BULK, WALL, Entry, Layout
from ..._fem.operators import krylov, matrix_sum, wrap
from ..._fem.quadratic import QuadraticNodes, along_boundary, velocity_function
from ..._model import kinds, weak_forms
from ..._model.weak_forms import total
from ..._symbolic.expression import Expression
from ..._symbolic.program import at_points
from ..._symbolic.timeline import TimedProgram
from ..space import MixedSpace
from .openings import BoundaryVelocity, OpenFacets

_DIVERGENCE = 1e-5  # of the velocity's gradient: less is the rounding of numbers in the formulas
_MENDABLE = 0.05  # of the velocity: a greater correction is not for the mesh's errors
_NO_DIVERGENCE = 1e-13  # of the flux past a node: less is rounding, and needs no solve


class Sampled:
    """Some formulas of the position and the time, at an array of points with a row for each."""

    def __init__(self, formulas: Sequence[Expression], points: Array) -> None:
        self.points, self._shape = points, (*points.shape[:-1], len(formulas))
        self._program = TimedProgram(formulas, [], at_points(np.moveaxis(points, -1, 0)))

    def __call__(self, t: float) -> Array:
        result = np.empty(self._shape)
        for i, values in enumerate(self._program(t)):
            result[..., i] = values
        return result

    def finite(self, comm: MPI.Comm, label: str, t: float) -> Array:
        """The values at a list of points. If any is not finite, all ranks raise an error."""
        values = self(t)
        with together(comm):
            if not (finite := np.isfinite(values).all(axis=1)).all():
                where = ", ".join(f"{x:.4g}" for x in self.points[np.argmin(finite)])
                raise (RunError if t else InputError)(
                    f"{label} is not finite at ({where}) and t = {t:g}. Correct the formula."
                )
        return values


def for_each_axis(label: str, formulas: Sequence[Expression], dimension: int) -> list[Expression]:
    """The three components of a vector that must suit a domain of this dimension."""
    if len(formulas) < dimension or any(f.value != 0 for f in formulas[dimension:]):
        noun = "components" if len(formulas) > 1 else "component"
        raise InputError(
            f"{label} has {len(formulas)} {noun}, and the domain is {dimension}D. Give one for "
            "each axis."
        )
    return [*formulas, *[0.0 * formulas[0]] * 3][:3]


class Velocity:
    """A given velocity on one side, the bulk or the wall.

    Attributes:
        formulas: one for each of three axes.
        given: the function that interpolates them.
        mended: the same, less the gradient of `potential`.
    """

    def __init__(
        self, grid: Discretisation, side: int, label: str, formulas: Sequence[Expression]
    ) -> None:
        self._comm, self.side, self.label = grid.comm, side, label
        dimension = grid.domain.mesh.geometry.dim
        self.formulas = for_each_axis(label, formulas, dimension)
        self.given, points = velocity_function(grid.domain, side)
        self._values = Sampled(formulas[:dimension], points.T)
        self._at_nodes = Sampled(formulas, grid.sides[side].points.T)
        self.potential = grid.function(side)
        self.mended = self.given - ufl.grad(self.potential)

    def values(self, t: float) -> Array:
        """The local array of the given function."""
        return self._values.finite(self._comm, self.label, t).ravel()

    def speeds(self, t: float) -> Array:
        """The speed at the nodes of its side."""
        return np.asarray(np.linalg.norm(self._at_nodes(t), axis=1))

    def greatest_speed(self, t: float) -> float:
        return float(largest(self._comm, np.nan_to_num(self.speeds(t)).max(initial=0))[0])

    def gradient(self, points: Array) -> Sampled:
        """The nine entries of the velocity's gradient at these points, row by row."""
        return Sampled([f.derivative(axis) for f in self.formulas for axis in "xyz"], points)


class DivergenceProjection:
    """Removes the divergence that the mesh gives to a velocity whose formulas have none.

    Interpolation leaves a little, and so does a velocity that follows a curved boundary and not
    its facets. A uniform field would then not stay uniform. The cure is the least change of the
    velocity, which is the gradient of a function like the fields.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        outline: BoundaryFacets,
        velocities: Sequence[Velocity],
        openings: Sequence[ufl.Measure],
        sectors: Sequence[ufl.core.expr.Expr],
    ) -> None:
        """`sectors` are the indicators of parts of the wall that each keep their own density."""
        self._unknowns, self._outline, self._velocities = unknowns, outline, velocities
        self._grid = grid = unknowns.grid
        self._solvers: dict[int, PETSc.KSP] = {}
        domain, tests = grid.domain, [*grid.arguments(grid.pair, 0).values()]
        terms, bulk, one = (
            (weak_forms.bulk_convection, weak_forms.wall_convection),
            velocities[BULK],
            1.0,
        )
        forms = [terms[v.side](domain, v.given, one, tests[v.side]) for v in velocities]
        across = (
            weak_forms.boundary_convection(domain, bulk.given, one, one, tests[BULK], measure)
            for measure in openings
        )
        self._gain = [*grid.compiled(total(forms)), *grid.compiled(total([*across]))]
        self._sector_gains = [
            grid.compiled(weak_forms.wall_convection(domain, sector * v.mended, one, tests[WALL]))
            for v in velocities[WALL:]
            for sector in sectors
        ]
        self._middles = outline.points[outline.is_wall, -1]
        self._slip = (
            1e-9 + largest(grid.comm, outline.slack[outline.is_wall].max(initial=0))[0] ** 2 / 2
        )
        self._gradients = [bulk.gradient(grid.sides[BULK].points.T)]
        self._gradients += [v.gradient(self._middles) for v in velocities[WALL:]]
        self._on_facets = [Sampled(v.formulas, self._middles) for v in velocities[WALL:]]

    def _diverges(self, velocity: Velocity, t: float) -> bool:
        """Whether the formulas have a divergence. They cannot show a jump, or the end of a wall."""
        grid, outline = self._grid, self._outline
        gradients = np.nan_to_num(self._gradients[velocity.side](t), posinf=0, neginf=0)
        divergence, share = gradients[:, ::4].sum(axis=1), np.full(len(gradients), _DIVERGENCE)
        if velocity.side == WALL:
            normals, values = outline.normals[outline.is_wall], self._on_facets[0](t)
            share += outline.slack[outline.is_wall]
            divergence -= np.einsum("fi,fij,fj->f", normals, gradients.reshape(-1, 3, 3), normals)
            across = np.abs((values * normals).sum(axis=1))
            share[across > share * np.linalg.norm(values, axis=1)] = np.inf
        if grid.weight.power:
            points = self._middles if velocity.side == WALL else grid.sides[BULK].points.T
            x, radial = points[:, 0], Sampled(velocity.formulas[:1], points)(t)[:, 0]
            off_axis = x > 1e-9 * largest(grid.comm, x.max(initial=0))[0]
            divergence[off_axis] += grid.weight.power * radial[off_axis] / x[off_axis]
            share[~off_axis] = np.inf
        size = largest(grid.comm, np.abs(gradients).max(initial=0))[0]
        return anywhere(grid.comm, (np.abs(divergence) / share > size).any())

    def _solver(self, side: int) -> PETSc.KSP:
        if side not in self._solvers:
            laplacian, diagonal = self._grid.stiffness[side].matrix, self._grid.laplacians[side]
            layout = Layout([Entry("own", self._grid.nodes, side)])
            shift = self._unknowns.diagonal_matrix(
                layout, np.where(diagonal > 0, 1e-9 * diagonal, 1.0)
            )
            ksp = self._solvers[side] = krylov(laplacian, "cg", 1e-10, 200, "hypre")
            ksp.setOperators(laplacian, matrix_sum([laplacian, shift.matrix]))
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        return self._solvers[side]

    def _potential(self, side: int, gain: Array, speed: float) -> Array | None:
        """The function whose gradient causes this gain, or None if that gradient is not small."""
        grid, own = self._grid, gain[[*self._grid.pair.blocks.values()][side]]
        weights, pieces = grid.sides[side].weights, grid.pieces[side]
        sums = [np.bincount(pieces, values, grid.piece_counts[side]) for values in (own, weights)]
        net, sizes = summed(grid.comm, sums)
        right, potential = own - weights * net[pieces] / sizes[pieces], np.zeros(len(own))
        fluxes = speed * np.sqrt(grid.laplacians[side] * weights)  # past each node
        if not anywhere(grid.comm, (np.abs(right) > _NO_DIVERGENCE * fluxes).any()):
            return potential
        self._solver(side).solve(wrap(right, grid.comm), wrap(potential, grid.comm))
        mean_square = summed(grid.comm, potential @ right)[0] / grid.sizes[side]
        return potential if mean_square <= (_MENDABLE * speed) ** 2 else None

    def _leaves_a_sector(self, t: float) -> bool:
        grid = self._grid
        speed = max(velocity.greatest_speed(t) for velocity in self._velocities)
        fluxes = speed * np.sqrt(grid.laplacians[WALL] * grid.sides[WALL].weights)
        gains = [assemble_vector(gain, grid.pair)[grid.pair["wall"]] for gain in self._sector_gains]
        least = (_DIVERGENCE + self._slip) * fluxes
        return anywhere(grid.comm, any((np.abs(gain) > least).any() for gain in gains))

    def mend(self, t: float) -> list[int]:
        """Set the potentials for the given functions, and return the sides that truly diverge."""
        grid, gain, diverging = self._grid, assemble_vector(self._gain, self._grid.pair), []
        for velocity in self._velocities:
            side, nodal, potential = velocity.side, np.zeros(grid.nodes.size), None
            if not self._diverges(velocity, t):
                weights, speeds = grid.sides[side].weights, velocity.speeds(t)
                mean = summed(grid.comm, weights @ speeds**2)[0] / grid.sizes[side]
                # A fluid that rests on a curved wall still moves a little on its facets.
                least = self._slip * self._velocities[BULK].greatest_speed(t) * (side == WALL)
                potential = self._potential(side, gain, mean**0.5 + least / _MENDABLE)
            if potential is None:
                diverging.append(side)
            else:
                nodal[grid.sides[side].nodes] = potential
            velocity.potential.x.array[:] = grid.nodes.expand(side, nodal)
        if self._sector_gains and WALL not in diverging and self._leaves_a_sector(t):
            diverging.append(WALL)
        return diverging


class GivenVector:
    """Formulas for a vector, at all the velocity's nodes, or at some and 0 at the others."""

    def __init__(
        self,
        nodes: QuadraticNodes,
        label: str,
        formulas: Sequence[Expression],
        at: Indices | None = None,
    ) -> None:
        at = np.arange(nodes.size) if at is None else at
        self._nodes, self.label, self.at = nodes, label, at
        self.formulas = for_each_axis(label, formulas, nodes.width)
        self.is_zero = all(formula.value == 0 for formula in self.formulas)
        self.is_timed = any(formula.uses("t") for formula in self.formulas)
        self._sampled = Sampled(self.formulas[: nodes.width], nodes.points[at])

    def __call__(self, t: float) -> Array:
        """The vector at this time, with a row for each node."""
        values = np.zeros((self._nodes.size, self._nodes.width))
        values[self.at] = self._sampled.finite(self._nodes.comm, self.label, t)
        return values

    def greatest(self, t: float) -> float:
        sizes = np.nan_to_num(np.linalg.norm(self._sampled(t), axis=1), posinf=0.0)
        return float(largest(self._nodes.comm, sizes.max(initial=0))[0])


class VelocityBC(NamedTuple):
    """A named part of the boundary, with its condition on the velocity."""

    name: str
    condition: kinds.VelocityCondition
    facets: Mask
    measure: ufl.Measure
    velocity: GivenVector

    @property
    def label(self) -> str:
        return f"boundary.{self.name[:50]}"


class VelocityBCs:
    """The conditions on a computed velocity, over the whole boundary.

    Attributes:
        open: the patches that have a pressure.
        with_friction: the patches that have friction.
        crossed: the patches through which fluid passes, at a pressure or at a given velocity.
        free: for each node, the matrix that keeps the part of its velocity that is unknown.
        tangent: for each node, the matrix that keeps the part that crosses no closed facet.
    """

    def __init__(
        self, unknowns: MixedSpace, term: kinds.ComputedVelocity, nodes: QuadraticNodes
    ) -> None:
        self._comm, self._nodes = unknowns.comm, nodes
        self._outline = outline = BoundaryFacets(unknowns.grid.domain)
        self.patches: list[VelocityBC] = []
        with Mistakes() as mistakes:
            for name, condition in term.boundary.items():
                with mistakes.noted(f"boundary.{name[:50]}: "):
                    self._add(name, condition)
        self.open = [p for p in self.patches if p.condition.pressure is not None]
        slipping = [p for p in self.patches if p.condition.slips]
        self.with_friction = [p for p in slipping if p.condition.slip is not None]

        given = [p for p in self.patches if p.condition.pressure is None]
        inflow = {p.name: p.condition.inflow for p in given if p.condition.inflow is not None}
        self.crossing = OpenFacets(unknowns, inflow, outline, self._passing(given))
        passable = self.crossing.outlets | self._facets(p for p in given if p.name in inflow)
        driven = [p for p in given if anywhere(self._comm, (p.facets & passable).any())]
        for patch in (patch for patch in driven if patch.condition.slips):
            raise InputError(f"fluid crosses {patch.label}, so it can have no slip. Remove that.")
        self.crossed = [*self.open, *driven]
        self._passable = passable | self._facets(self.open)
        self.open_measure = outline.measures([self._passable])[0]

        is_axial = unknowns.grid.domain.symmetry == "axial"
        self.tangent = along_boundary(nodes, outline, ~self._passable, is_axial)
        held = ~self._facets([*self.open, *slipping])
        self.free = self.tangent * ~self._touched(held)[:, None, None]
        moving = [p for p in given if not (p.condition.slips or p.velocity.is_zero)]
        # Where two meet, a wall outranks an inlet, and one at rest outranks one that moves.
        self._moving = sorted(moving, key=lambda p: p.name not in [d.name for d in driven])
        self._resting = self._touched(held & ~self._facets(moving))

    def _facets(self, patches: Iterator[VelocityBC] | Sequence[VelocityBC]) -> Mask:
        none = np.zeros(len(self._outline.is_wall), dtype=bool)
        return np.asarray(np.any([none, *(patch.facets for patch in patches)], axis=0))

    def _touched(self, facets: Mask) -> Mask:
        return self._nodes.around(BULK, self._nodes.on_outline[facets]) > 0

    def _add(self, name: str, condition: kinds.VelocityCondition) -> None:
        outline, facets = self._outline, self._outline.part(name)
        for other in self.patches:
            if anywhere(self._comm, (facets & other.facets).any()):
                raise InputError(
                    f"it overlaps {other.name!r}. Give each facet one condition for the flow."
                )
        if condition.pressure is not None and anywhere(
            self._comm, (facets & outline.is_wall).any()
        ):
            raise InputError(
                "it has a pressure, but it is a wall, which no fluid crosses. List only the other "
                "parts in domain.walls, whose default is the whole boundary."
            )
        at = np.flatnonzero(self._touched(facets))
        velocity = GivenVector(self._nodes, "its velocity", condition.velocity, at)
        velocity.label = f"boundary.{name[:50]}.velocity"
        self.patches.append(
            VelocityBC(name, condition, facets, outline.measures([facets])[0], velocity)
        )

    def _passing(self, given: Sequence[VelocityBC]) -> BoundaryVelocity:
        points = self._outline.points
        sampled = [(p.facets, Sampled(p.velocity.formulas, points[p.facets])) for p in given]

        def on_facets(t: float) -> Array:
            values = np.zeros(points.shape)
            for facets, own in sampled:
                values[facets] = own(t)
            return values

        is_timed = any(patch.velocity.is_timed for patch in given)
        return BoundaryVelocity(
            "the velocity in [boundary]", on_facets, self.greatest_speed, is_timed
        )

    def greatest_speed(self, t: float) -> float:
        return max((patch.velocity.greatest(t) for patch in self.patches), default=0.0)

    def given(self, t: float) -> Array:
        """The velocity where it is known, and 0 elsewhere."""
        values = np.zeros((self._nodes.size, self._nodes.width))
        for patch in self._moving:
            values[patch.velocity.at] = patch.velocity(t)[patch.velocity.at]
        values[self._resting] = 0.0
        return np.asarray(np.einsum("nij,nj->ni", self.tangent, values).ravel())


@dataclass(frozen=True, eq=False)
class SavedVelocity:
    """A velocity on the mesh of `domain`. Rank 0 has its `rows`, as a checkpoint holds them."""

    domain: Domain
    rows: Array


class CarriedVelocity:
    """A saved velocity at the nodes of any mesh of its domain. It serves as a `GivenVector`."""

    label, is_zero = "initial.from", False

    def __init__(self, saved: SavedVelocity, domain: Domain, nodes: QuadraticNodes) -> None:
        source = nodes if domain is saved.domain else QuadraticNodes(Discretisation(saved.domain))
        values = source.scatter(saved.rows)
        values = values if source is nodes else source.carried_to(nodes) @ values
        self._comm, self._values = nodes.comm, values.reshape(-1, nodes.width)

    def __call__(self, t: float) -> Array:
        return self._values

    def greatest(self, t: float) -> float:
        return float(largest(self._comm, np.linalg.norm(self._values, axis=1).max(initial=0))[0])
