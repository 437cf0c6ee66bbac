"""What the fields make of the fluid at each node."""

import numpy as np

from ..._arrays import Array
from ..._equations import kinds
from ..._form_domain import Function
from ..._formulas.expression import expression
from ..._space.nodes import BULK
from ..parts.advection import Advection
from ..parts.coefficients import Coefficients
from ..parts.sampler import Sampler
from ..system import System


class Mixture:
    """The density and the viscosity are linear in the phase field, between its two wells.

    Attributes:
        scale: λ.
        slope: that of the density by the field.
        fluxes: the mobilities and the potentials whose products move the field, if that moves mass.
    """

    def __init__(self, system: System, advection: Advection) -> None:
        self._unknowns, self._term = system.unknowns, advection.term
        interface, statement, term = system.interface, system.unknowns.statement, advection.term
        self._low, high, _ = interface.phases if interface else (0.0, 1.0, 0.0)
        self._span, self.scale = high - self._low, interface.scale if interface else 1.0
        self.slope = (term.density[1] - term.density[0]) / self._span
        tilt, unknowns = expression(0.0), system.unknowns
        for local in (t for t in statement.terms if isinstance(t, kinds.LocalEnergy) and interface):
            if local.place.on == "bulk":
                ends = [local.density.substitute({term.phase: well}) for well in (self._low, high)]
                tilt += (ends[1] - ends[0]) / self._span
        self._tilt = Sampler(unknowns, [unknowns.in_blocks(tilt)], unknowns.grid.sides[BULK])
        self._mobilities: list[Coefficients] = []
        self.fluxes: list[tuple[Function, Function]] = []
        for own in (t for t in statement.terms if isinstance(t, kinds.Dissipation) and self.slope):
            if keys := {j: key for (i, j), key in own.matrix.items() if i == term.phase}:
                self._mobilities.append(
                    m := Coefficients(system.unknowns, own.coefficients, own.matrix)
                )
                m.in_series = [*keys.values()]
                m.begin(system.landscape.ranges)
                potentials = (advection.functions.named[statement[j].potential] for j in keys)
                self.fluxes += zip((m.functions[k] for k in keys.values()), potentials, strict=True)

    def assign(self, x: Array, t: float) -> None:
        """Give the mobilities in `fluxes` their values."""
        for mobility in self._mobilities:
            mobility.assign(x, t)

    def _share(self, u: Array) -> Array:
        """How far the field is on the way from its lower well to its higher one."""
        return (self._unknowns.fields.nodal(self._term.phase, u) - self._low) / self._span

    def phase(self, u: Array) -> Array:
        """The field, but never beyond its wells."""
        return self._low + self._span * self._share(u).clip(0, 1)

    def density(self, u: Array) -> Array:
        return np.interp(self._share(u), (0, 1), self._term.density)

    def viscosity(self, u: Array) -> Array:
        return np.interp(self._share(u), (0, 1), self._term.viscosity)

    def chemical_pressure(self, x: Array, t: float) -> Array:
        """λ Σ φ μ: by this the physical pressure exceeds the one in the momentum balance.

        The phase field's μ counts from the slope of the energy between its wells, so that the
        pressure has no jump at a flat interface.
        """
        unknowns, result = self._unknowns, np.zeros(self._unknowns.grid.nodes.size)
        for field in (v for v in unknowns.variables if v.on == "bulk" and v.has_potential):
            origin = self._tilt(x, t)[0] if field.name == self._term.phase else 0.0
            result += unknowns.nodal(field.name, x) * (unknowns.nodal(field.potential, x) - origin)
        return self.scale * result
