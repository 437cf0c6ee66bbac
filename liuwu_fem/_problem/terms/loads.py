"""What holds a solid and what pulls at it: fixed displacements, tractions and rigid motions."""

import functools

import numpy as np

from ..._base.arrays import Array, Mask
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, extent, summed
from ..._fem.statics import Displacements
from ..._mesh.symmetry import ON_AXIS
from ..._model import kinds
from ..._symbolic.expression import Expression
from ..space import MixedSpace
from .base import SampledFormula
from .sampling import Evaluate, Sampler, integration_on, require_finite

_UNBALANCED = 0.01  # of the tractions' size: the quadrature of a balanced load errs by less


class _Component:
    """One entry of a displacement or a traction, on the facets of its part that touch the solid."""

    def __init__(
        self,
        unknowns: MixedSpace,
        space: Displacements,
        solid: kinds.Place,
        load: kinds.Load,
        axis: int,
        formula: Expression,
    ) -> None:
        self._unknowns, self.load, self.symbolic = unknowns, load, formula
        limits = (kinds.Limit(True, solid.parts, True),) if solid.parts else ()
        self._place = kinds.Place("wall", (load.part,), limits=limits)
        try:
            self.site = unknowns.site_of(self._place)
        except InputError as error:
            raise InputError(*(f"{load.label}: {problem}" for problem in error.problems)) from None
        if not anywhere(unknowns.comm, len(self.site.nodes)):
            raise InputError(f"{load.label}: {load.part} does not touch the solid. Remove it.")
        self.entries = space.width * np.searchsorted(space.site.nodes, self.site.nodes) + axis
        self._sampler = functools.cache(self._made)

    def _made(self, is_slope: bool) -> Evaluate:
        label, unknowns = self.load.label, self._unknowns
        formula = (self.symbolic.derivative("t") if is_slope else self.symbolic).bound
        if self.load.is_fixed:
            return Sampler(unknowns, [formula], self.site)
        rule = integration_on(unknowns, label, formula, self._place, self.site)
        return rule.sampler([rule.formula])

    def amounts(self, t: float, is_slope: bool = False) -> Array:
        """The values times the weights of the nodes, or their derivatives by the time."""
        return self.site.weights * self._sampler(is_slope)(np.empty(0), t)[0]


class Loads:
    """The conditions on a solid's boundary. Where two parts meet, a node takes their mean.

    Attributes:
        is_held: the entries that a solver must leave alone: the fixed ones, and a few more that
            prevent the rigid motions.
        is_moved: whether any fixed displacement is not 0.
    """

    def __init__(
        self, unknowns: MixedSpace, space: Displacements, term: kinds.ElasticEnergy
    ) -> None:
        self._space, self._comm, self._each = space, unknowns.comm, list[_Component]()
        for load in term.loads:
            if len(load.vector) != space.width:
                raise InputError(
                    f"{load.label} has {len(load.vector)} entries, and the mesh has "
                    f"{space.width} axes. Give one for each."
                )
            given = ((axis, own) for axis, own in enumerate(load.vector) if own is not None)
            self._each += [_Component(unknowns, space, term.place, load, *own) for own in given]
        self.formulas = [SampledFormula(c.load.label, c.symbolic.bound, c.site) for c in self._each]
        self._areas = np.zeros(space.size)
        self._last: tuple[Array, Array] | None = None
        for own in (own for own in self._each if own.load.is_fixed):
            self._areas[own.entries] += own.site.weights
        self._is_on_axis = np.zeros(space.size, dtype=bool)
        if unknowns.grid.weight.power:
            width = np.ptp(extent(self._comm, unknowns.grid.nodes.points[0]))
            self._is_on_axis[:: space.width] = space.site.points[0] <= ON_AXIS * width
        self._rigid = space.rigid(is_fixed := (self._areas > 0) | self._is_on_axis)
        self.is_held: Mask = is_fixed | space.pins(self._rigid)
        self.is_moved = any(c.load.is_fixed and c.symbolic.bound.value != 0 for c in self._each)
        self._is_steady = not any(formula.expression.uses("t") for formula in self.formulas)

    def check(self) -> None:
        for own in self._each:
            cure = "Correct the formula."
            require_finite(self._comm, own.amounts(0.0), own.site.points, own.load.label, cure)

    def _found(self, t: float, is_slope: bool = False) -> tuple[Array, Array]:
        given, forces = np.zeros((2, self._space.size))
        for own in self._each:
            (given if own.load.is_fixed else forces)[own.entries] += own.amounts(t, is_slope)
        net, gross = summed(
            self._comm, [self._rigid @ forces, np.abs(self._rigid) @ np.abs(forces)]
        )
        if not is_slope and (np.abs(net) > _UNBALANCED * gross.max(initial=0)).any():
            raise (RunError if t else InputError)(
                f"the tractions have a net force or moment at t = {t:g}, and nothing holds the "
                "solid against it. Balance them, or give a part of the boundary a displacement."
            )
        given = ~self._is_on_axis * given / np.where(self._areas > 0, self._areas, np.inf)
        return given, forces - self._space.masses * (net @ self._rigid)

    def at(self, t: float) -> tuple[Array, Array]:
        """The fixed displacements and the forces."""
        if not self._is_steady:
            return self._found(t)
        self._last = self._last or self._found(t)
        return self._last

    def slopes(self, t: float) -> tuple[Array, Array]:
        """The derivatives of the fixed displacements and of the forces by the time."""
        return self._found(t, is_slope=True)

    def centred(self, displacement: Array) -> Array:
        """A displacement without any rigid motion."""
        shares = summed(self._comm, self._rigid @ (self._space.masses * displacement))
        return np.asarray(displacement - shares @ self._rigid)
