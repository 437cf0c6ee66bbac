"""The boundary conditions and the initial data of a computed velocity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError, Mistakes
from ..._base.parallel import anywhere, largest
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.discretisation import Discretisation
from ..._fem.domain import Domain
from ..._fem.nodes import BULK
from ..._fem.quadratic import QuadraticNodes, along_boundary
from ..._model import kinds
from ..._symbolic.expression import Expression
from ..space import MixedSpace
from .openings import BoundaryVelocity, OpenFacets
from .velocity import Sampled, for_each_axis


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
