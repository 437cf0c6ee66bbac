"""Terms with no gradient: energy densities, reactions and sources."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..._base.arrays import ULP, Array
from ..._base.errors import InputError
from ..._base.parallel import anywhere
from ..._model import kinds
from ..._symbolic.calculus import fields_under
from ..._symbolic.expression import Expression
from ..._symbolic.intervals import Interval, enclosure
from ..._symbolic.network import RateLaw
from ..._symbolic.program import at_points
from ..._symbolic.structure import continued, degrees, may_jump, roots, spatial_parts
from ..invariants import Constraint, Patches
from ..jacobian import Block, Nodal, Role
from ..space import MixedSpace, side_of
from .base import DiscreteTerm, KernelSpec, NodalFormula, SampledFormula
from .bounds import FractionalPower, Thresholds
from .nodewise import Nodewise, finite
from .sampling import Sampler, blocks_in, integration_on, require_finite


def _for_kernel(term: DiscreteTerm, symbolic: Expression, used: Expression) -> Expression:
    """A formula with its parameters as symbols, so that their values do not shape the kernel.

    It is the formula that is `used` instead, if averages over cells have been put into that.
    """
    return used if term.integrations[0].is_averaged else term.unknowns.in_blocks(symbolic)


def _has_membranes(unknowns: MixedSpace) -> bool:
    return any(field.on == "wall" and field.parts for field in unknowns.variables)


def _require_surface(unknowns: MixedSpace, place: kinds.Place) -> None:
    """An energy on facets must be on the wall or on a membrane, and no facet may have two."""
    grid, parts = unknowns.grid, place.parts
    if parts and not (grid.is_wall(parts) or grid.is_inner(parts) or _has_membranes(unknowns)):
        names = ", ".join(map(repr, parts))
        raise InputError(f"{names} is not all part of the wall. Add it to walls.")
    if grid.overlap(place.without):
        names = ", ".join(place.without)
        raise InputError(f"the parts {names} overlap. Give each facet one energy.")


class LocalEnergyTerm(DiscreteTerm):
    """∫ f(u, x, t) as a weighted sum over some nodes."""

    def __init__(self, unknowns: MixedSpace, term: kinds.LocalEnergy) -> None:
        super().__init__(unknowns, term)
        if term.place.on == "wall":
            _require_surface(unknowns, term.place)
        self.place, self.side = term.place, side_of(term.place.on)
        self.site = unknowns.site_of(term.place)
        self.exists = anywhere(self.comm, len(self.site.nodes))
        self.integrations = (
            own := integration_on(unknowns, self.label, term.density, term.place, self.site),
        )
        self.density, sampler, self._term = own.formula, own.sampler, term
        self.may_jump = any(may_jump(part, "xyz") for part in spatial_parts(term.density))
        self.formulas = [SampledFormula(self.label, self.density, self.site, is_energy=True)]
        self._names, self._nodewise = (
            blocks_in(self.density),
            Nodewise(unknowns, self.site, self.side),
        )
        slopes = {name: self.density.derivative(name) for name in self._names}
        second = {(i, j): slopes[i].derivative(j) for i in slopes for j in slopes if i <= j}
        self._pairs = [pair for pair, formula in second.items() if formula.value != 0]
        self._value_and_slopes = sampler([self.density, *slopes.values()])
        self._value = sampler([self.density])
        self._slopes = sampler([*slopes.values()])
        self._curvatures = sampler([second[pair] for pair in self._pairs])

    def check(self, x: Array) -> None:
        cure = self._term.cure
        for values in self._value_and_slopes(x, 0.0):
            require_finite(self.comm, values, self.site.points, f"{self.label} or its slope", cure)

    def _add(self, slopes: list[Array], gradient: Array) -> None:
        for name, slope in zip(self._names, slopes, strict=True):
            self._nodewise.add(name, self.site.weights * slope, gradient)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        value, *slopes = self._value_and_slopes(u, t)
        self._add(slopes, gradient)
        return self._integral(value)

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        return self._integral(self._value(u, t)[0])

    def _integral(self, value: Array) -> tuple[float, float]:
        weights = self.site.weights
        amount = float(weights @ value if np.ndim(value) else weights.sum() * value)
        return (0.0, amount) if self.side else (amount, 0.0)

    def energy_noise(self, u: Array, t: float) -> float:
        exact = at_points(self.site.points) | {"t": t}
        ranges = {name: Interval.of(values) for name, values in exact.items()}
        for name in self._names:
            step = ULP * np.abs(values := self.unknowns.reader(name, self.site)(u))
            ranges[name] = Interval(values - step, values + step)
        low, high = enclosure(self.density, ranges, rounding=True)
        doubt = np.nan_to_num(high - low + 16 * ULP * np.abs(high), posinf=0.0)
        return float((self.site.weights * doubt).sum())

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._add(self._slopes(u, t), gradient)

    def blocks(self, x: Array, t: float) -> list[Block]:
        found: list[Block] = []
        for (i, j), curvature in zip(self._pairs, self._curvatures(x, t), strict=True):
            values = finite(self.site.weights * curvature)
            for row, column in dict.fromkeys([(i, j), (j, i)]):
                found.append(self._nodewise.block("stiffness", row, column, values))
        return found

    def add_time_derivative(self, x: Array, t: float, force: Array, gain: Array) -> None:
        slope = self._term.symbolic.derivative("t").bound
        LocalEnergyTerm(self.unknowns, replace(self._term, symbolic=slope)).add_gradient(
            x, t, force
        )

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        density = _for_kernel(self, self._term.symbolic, self.density)
        spec.forces += [
            NodalFormula(n, self.site, density.derivative(n)) for n in blocks_in(density)
        ]
        return self.integrations[0].is_nodal and self._nodewise.are_nodal(*blocks_in(density))


def _by_block(
    unknowns: MixedSpace, changes: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """A rate's multiples by block: of the balances, and of u for the sources of potentials."""
    shares, forces = dict[str, float](), dict[str, float]()
    for name, amount in changes.items():
        if name == (field := unknowns.lowered[name]).name:
            entry = unknowns.balances.entries[field.equation]
            shares[entry.block] = shares.get(entry.block, 0) + amount * entry.weight
        else:
            block = unknowns.root_of[name]
            forces[block] = forces.get(block, 0) + amount * field.scale
    return shares, forces


class ReactionTerm(DiscreteTerm):
    """A reaction, or a source, which is a reaction that no field or potential affects.

    Attributes:
        reaction: its rate as it was given, and its changes by block of the balances.
        shares, forces: its multiples by block, of the balances and of u for the potentials.
        roots, thresholds: the places at which that rate needs care.
        is_linear: whether its slopes are the same at every state.
    """

    def __init__(self, unknowns: MixedSpace, term: kinds.LocalRate) -> None:
        super().__init__(unknowns, term)
        lowered = unknowns.lowered
        named = [*sorted(fields_under(term.symbolic) - set("xyzt")), *term.changes]
        sector = next((lowered[name] for name in named if name in lowered.sectors), None)
        try:
            self.site = site = unknowns.site_of(term.place, sector)
        except InputError as error:
            raise InputError(*(f"{self.label}.on: {p}" for p in error.problems)) from None
        needs_wall = [
            lowered[name].whole if sector else name
            for name in named
            if lowered[name].place == kinds.Place("wall") and not term.place.limits
        ]
        if needs_wall and term.place.parts and not unknowns.grid.is_wall(term.place.parts):
            raise InputError(
                f"{self.label} involves {needs_wall[0]}, which exists only on the wall, and "
                f"{', '.join(term.place.parts)} is not all wall. Add it to domain.walls."
            )
        self.integrations = (
            own := integration_on(unknowns, self.label, term.rate, term.place, site, sector),
        )
        rate, self.nodewise = own.formula, Nodewise(unknowns, site, side_of(term.place.on))
        self.exists, self._term, self._sector = anywhere(self.comm, len(site.nodes)), term, sector
        self.is_dormant = term.is_dormant
        if sector and sector.tie == "zero" and sector.name in term.changes:
            if self.exists and term.is_reaction and not term.is_dormant:
                raise InputError(
                    f"{self.label} changes {sector.whole} where the wall is static, and "
                    "has no equation for it. Put the reaction on other parts, or choose "
                    "another wall there."
                )
            self.exists = False
        given, fields = rate, [root for root in unknowns.roots if not lowered[root].has_potential]
        self._plain = fields
        self.roots = [
            FractionalPower(unknowns, base, power, site)
            for base, power in roots(given, fields)
            if set(blocks_in(base)) <= set(unknowns.roots)
            and self.nodewise.are_nodal(*blocks_in(base))
        ]
        rate, self.thresholds = continued(given, fields), Thresholds(unknowns, given, site)
        self.is_linear = degrees(rate, blocks_in(rate))[rate] < 2 and not rate.uses("t")
        self.formulas = [SampledFormula(self.label, rate, site)]
        self._rate = own.sampler([rate])
        self._inputs = blocks_in(rate)
        self._slopes = own.sampler([rate.derivative(name) for name in self._inputs])
        self.shares, self.forces = _by_block(unknowns, term.changes)
        self.changed = self.shares.keys()
        self.is_source, self.dissipates = not self._inputs, term.dissipates
        self.has_loss, self.is_force = (
            bool(self._inputs and own) for own in (self.shares, self.forces)
        )
        self.ignores_potentials = all(
            unknowns.layout_of(n) is unknowns.fields for n in self._inputs
        )
        self.is_constant, self._is_reaction = self.is_source, term.is_reaction
        self.reaction = RateLaw(given, self.shares, (term.place, sector))

    def check(self, x: Array) -> None:
        cure = "Correct the formula, or start from other values."
        rate = Sampler(self.unknowns, [self.reaction.rate], self.site) if self.roots else self._rate
        require_finite(self.comm, rate(x, 0.0)[0], self.site.points, self.label, cure)

    def _spread(self, amounts: Array, shares: Mapping[str, float], vector: Array) -> None:
        """Add multiples of some amounts to a vector like the balances, or for forces like u."""
        first = self.unknowns.y.start if self.shares else 0
        for block, share in shares.items():
            self.nodewise.add(block, share * amounts, vector, first)

    def add_size(self, rate: Array, balances: Array) -> None:
        """Add the size of what a rate at its nodes would do to each balance."""
        sizes = {block: abs(share) for block, share in self.shares.items()}
        self._spread(self.site.weights * rate, sizes, balances)

    def amounts(self, x: Array, t: float) -> Array:
        """The integral of the rate against the hat function of each node of its site."""
        return self.site.weights * self._rate(x, t)[0]

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        self._spread(-self.amounts(x, t), self.shares, loss)

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._spread(self.amounts(u, t), self.forces, gradient)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        self.add_gradient(u, t, gradient)
        return 0.0, 0.0

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        return 0.0, 0.0

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        self._spread(
            self.amounts(np.empty(0), t), self.shares or self.forces, f if self.shares else g
        )

    def add_time_derivative(self, x: Array, t: float, force: Array, gain: Array) -> None:
        slope, place = self._term.symbolic.derivative("t").bound, self._term.place
        own = integration_on(self.unknowns, self.label, slope, place, self.site, self._sector)
        amounts = self.site.weights * own.sampler([continued(own.formula, self._plain)])(x, t)[0]
        self._spread(amounts, self.shares or self.forces, gain if self.shares else force)

    def _blocks(self, x: Array, t: float, nodal_alone: bool) -> Iterator[Block]:
        for name, slope in zip(self._inputs, self._slopes(x, t), strict=True):
            values = finite(self.site.weights * slope)
            is_field = self.unknowns.layout_of(name) is self.unknowns.fields
            role: Role = "stiffness" if self.forces else "diffusion" if is_field else "dissipation"
            for block, share in (self.forces or {b: -c for b, c in self.shares.items()}).items():
                if not nodal_alone or self.nodewise.are_nodal(block, name):
                    yield self.nodewise.block(role, block, name, share * values)

    def blocks(self, x: Array, t: float) -> list[Block]:
        return [*self._blocks(x, t, nodal_alone=False)]

    def nodal_blocks(self, x: Array, t: float) -> list[Nodal]:
        return [block for block in self._blocks(x, t, True) if isinstance(block, Nodal)]

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        lowered, rate = self.unknowns.lowered, self.formulas[0].expression
        if all(lowered[name].integral for name in self._term.changes):
            return True  # an explicit stage evaluates an integral, and needs no equation for it
        rate = rate if self.roots else _for_kernel(self, self._term.symbolic, rate)
        for formulas, shares in ((spec.gains, self.shares), (spec.forces, self.forces)):
            formulas.extend(NodalFormula(b, self.site, share * rate) for b, share in shares.items())
        names = [*self.shares, *self.forces, *(fields_under(rate) - set("xyzt"))]
        is_local = self.nodewise.are_nodal(*names) and not any(lowered[n].integral for n in names)
        return self.integrations[0].is_nodal and is_local

    def constraints(self, patches: Patches) -> list[Constraint]:
        return patches.stoichiometry(self.shares, self.site) if self._is_reaction else []
