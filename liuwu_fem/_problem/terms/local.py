"""Terms with no gradient: energy densities, reactions and sources."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._base.arrays import ULP, Array, compact
from ..._base.errors import InputError
from ..._base.parallel import anywhere
from ..._fem.discretisation import NodalQuadrature
from ..._model import kinds
from ..._model.lowered import FieldSpec
from ..._symbolic.expression import Expression, symbolic
from ..._symbolic.intervals import Interval, enclosure
from ..._symbolic.network import RateLaw
from ..._symbolic.program import at_points
from ..._symbolic.structure import continued, degrees, may_jump, roots, spatial_parts
from ..invariants import Constraint, Patches
from ..jacobian import Block, Nodal, Role
from ..space import MixedSpace, side_of
from .base import DiscreteTerm, KernelSpec, NodalFormula, SampledFormula
from .bounds import FractionalPower, Thresholds
from .sampling import Integration, Sampler, blocks_in, parameter_slope, require_finite


def _integration(
    term: DiscreteTerm,
    formula: Expression,
    place: kinds.Place,
    site: NodalQuadrature,
    sector: FieldSpec | None = None,
) -> Integration:
    unknowns = term.unknowns
    simplices = functools.partial(unknowns.simplices_of, place, sector)
    return Integration(unknowns, term.label, unknowns.in_blocks(formula), site, simplices)


def _for_kernel(term: DiscreteTerm, symbolic: Expression, used: Expression) -> Expression:
    """A formula with its parameters as symbols, so that their values do not shape the kernel.

    It is the formula that is `used` instead, if averages over cells have been put into that.
    """
    return used if term.integrations[0].is_averaged else term.unknowns.in_blocks(symbolic)


class LocalEnergyTerm(DiscreteTerm):
    """∫ f(u, x, t) as a weighted sum over some nodes."""

    def __init__(self, unknowns: MixedSpace, term: kinds.LocalEnergy) -> None:
        super().__init__(unknowns, term)
        if term.place.parts and not unknowns.grid.is_wall(term.place.parts):
            names = ", ".join(map(repr, term.place.parts))
            raise InputError(f"{names} is not all part of the wall. Add it to walls.")
        if unknowns.grid.overlap(term.place.without):
            names = ", ".join(term.place.without)
            raise InputError(f"the parts {names} overlap. Give each facet one energy.")
        self.side, self.site = side_of(term.place.on), unknowns.site_of(term.place)
        self.exists = anywhere(self.comm, len(self.site.nodes))
        self.integrations = (own := _integration(self, term.density, term.place, self.site),)
        self.density, sampler, self._term = own.formula, own.sampler, term
        self.may_jump = any(may_jump(part, "xyz") for part in spatial_parts(term.density))
        self.formulas = [SampledFormula(self.label, self.density, self.site, is_energy=True)]
        self._places = {name: unknowns.at(name, self.site) for name in blocks_in(self.density)}
        slopes = {name: self.density.derivative(name) for name in self._places}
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
        for place, slope in zip(self._places.values(), slopes, strict=True):
            gradient[place] += self.site.weights * slope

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
        for name, place in self._places.items():
            step = ULP * np.abs(u[place])
            ranges[name] = Interval(u[place] - step, u[place] + step)
        low, high = enclosure(self.density, ranges, rounding=True)
        doubt = np.nan_to_num(high - low + 16 * ULP * np.abs(high), posinf=0.0)
        return float((self.site.weights * doubt).sum())

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._add(self._slopes(u, t), gradient)

    def blocks(self, x: Array, t: float) -> list[Block]:
        found: list[Block] = []
        for (i, j), curvature in zip(self._pairs, self._curvatures(x, t), strict=True):
            values = _finite(self.site.weights * curvature)
            for row, column in dict.fromkeys([(i, j), (j, i)]):
                places = self._places[row], self._places[column]
                found.append(Nodal("stiffness", row, column, *places, values, self.side))
        return found

    def add_parameter_slope(self, x: Array, t: float, name: str, force: Array, gain: Array) -> None:
        slope = parameter_slope(self._term.symbolic, name, self.label)
        LocalEnergyTerm(self.unknowns, replace(self._term, symbolic=slope)).add_gradient(
            x, t, force
        )

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        density = _for_kernel(self, self._term.symbolic, self.density)
        spec.forces += [
            NodalFormula(n, self.site, density.derivative(n)) for n in blocks_in(density)
        ]
        return self.integrations[0].is_nodal


def _finite(derivatives: Array) -> Array:
    """Replace derivatives that are not finite by 0.

    A square root has a value at 0 but no slope, and Newton's method can do without that entry.
    """
    if np.isfinite(derivatives.sum()):
        return derivatives
    return np.nan_to_num(derivatives, posinf=0, neginf=0)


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
        roots, thresholds: the places at which that rate needs care.
        is_linear: whether its slopes are the same at every state.
    """

    def __init__(self, unknowns: MixedSpace, term: kinds.LocalRate) -> None:
        super().__init__(unknowns, term)
        lowered, balances = unknowns.lowered, unknowns.balances
        named = [*blocks_in(term.symbolic), *term.changes]
        sector = next((lowered[name] for name in named if name in lowered.sectors), None)
        try:
            self.site = site = unknowns.site_of(term.place, sector)
        except InputError as error:
            raise InputError(*(f"{self.label}.on: {p}" for p in error.problems)) from None
        needs_wall = [
            lowered[name].whole if sector else name for name in named if lowered[name].on == "wall"
        ]
        if needs_wall and term.place.parts and not unknowns.grid.is_wall(term.place.parts):
            raise InputError(
                f"{self.label} involves {needs_wall[0]}, which exists only on the wall, and "
                f"{', '.join(term.place.parts)} is not all wall. Add it to domain.walls."
            )
        self.integrations = (own := _integration(self, term.rate, term.place, site, sector),)
        rate, self._side = own.formula, side_of(term.place.on)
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
        ]
        rate, self.thresholds = continued(given, fields), Thresholds(unknowns, given, site)
        self.is_linear = degrees(rate, blocks_in(rate))[rate] < 2 and not rate.uses("t")
        self.formulas = [SampledFormula(self.label, rate, site)]
        self._rate = own.sampler([rate])
        self._inputs = {name: unknowns.at(name, site) for name in blocks_in(rate)}
        self._slopes = own.sampler([rate.derivative(name) for name in self._inputs])
        self.has_loss, self.is_source = bool(self._inputs), not self._inputs
        self.is_constant, self._is_reaction = self.is_source, term.is_reaction

        self._shares, self._forces = _by_block(unknowns, term.changes)
        self._rows = {block: compact(balances.at(block, site.nodes)) for block in self._shares}
        self._rows_in_x = {b: unknowns.at(b, site) for b in (*self._shares, *self._forces)}
        self.reaction = RateLaw(given, self._shares, (term.place, sector))

    def check(self, x: Array) -> None:
        cure = "Correct the formula, or start from other values."
        rate = Sampler(self.unknowns, [self.reaction.rate], self.site) if self.roots else self._rate
        require_finite(self.comm, rate(x, 0.0)[0], self.site.points, self.label, cure)

    def add_size(self, rate: Array, balances: Array) -> None:
        """Add the size of what a rate at its nodes would do to each balance."""
        for block, share in self._shares.items():
            balances[self._rows[block]] += abs(share) * self.site.weights * rate

    def _add(self, x: Array, t: float, sign: float, balances: Array) -> Array:
        amounts = self.site.weights * self._rate(x, t)[0]
        for block, share in self._shares.items():
            balances[self._rows[block]] += sign * share * amounts
        return amounts

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        self._add(x, t, -1.0, loss)

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        amounts = self._add(np.empty(0), t, 1.0, f)
        for block, share in self._forces.items():
            g[self._rows_in_x[block]] += share * amounts

    def add_parameter_slope(self, x: Array, t: float, name: str, force: Array, gain: Array) -> None:
        term, plain = self._term, self._plain
        slopes = {
            field: symbolic(c).derivative(name).bound.value for field, c in term.changes.items()
        }
        for rate, changes in (
            (parameter_slope(term.symbolic, name, self.label), term.changes),
            (term.rate, slopes),
        ):
            own = _integration(self, rate, term.place, self.site, self._sector)
            amounts = self.site.weights * own.sampler([continued(own.formula, plain)])(x, t)[0]
            shares, forces = _by_block(self.unknowns, changes)
            for block, share in shares.items():
                gain[self._rows[block]] += share * amounts
            for block, share in forces.items():
                force[self._rows_in_x[block]] += share * amounts

    def blocks(self, x: Array, t: float) -> list[Block]:
        return [*self.nodal_blocks(x, t)]

    def nodal_blocks(self, x: Array, t: float) -> list[Nodal]:
        found = []
        for (name, columns), slope in zip(self._inputs.items(), self._slopes(x, t), strict=True):
            values = _finite(self.site.weights * slope)
            role: Role = "diffusion" if name in self.unknowns.roots else "dissipation"
            for block, share in self._shares.items():
                where = block, name, self._rows_in_x[block], columns
                found.append(Nodal(role, *where, -share * values, self._side))
        return found

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        rate = self.formulas[0].expression
        rate = rate if self.roots else _for_kernel(self, self._term.symbolic, rate)
        for formulas, shares in ((spec.gains, self._shares), (spec.forces, self._forces)):
            formulas.extend(NodalFormula(b, self.site, share * rate) for b, share in shares.items())
        return self.integrations[0].is_nodal

    def constraints(self, patches: Patches) -> list[Constraint]:
        return patches.stoichiometry(self._shares, self.site) if self._is_reaction else []
