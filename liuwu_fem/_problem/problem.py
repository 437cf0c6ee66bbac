"""A model on a domain, as the differential-algebraic problem M(x) ẋ = F(x, t; p).

With the fields u and their potentials w in x, and the lumped mass B, its two kinds of row are

    −V u_t = E′(u) + g − Bᵀw        C u_t = f − loss(u, w)

Unless fields have capacities, or rates use dt, C is B and V is 0.
"""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import ULP, Array, Mask
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, summed, total
from .._fem.layout import BULK
from .._model import features
from .._symbolic.structure import switches
from . import peclet
from .algebraic import AlgebraicPart
from .conservation import BoundaryFluxBalance, Conservation, Samples
from .fixed import FixedValues, Supply
from .free_energy import FreeEnergyAnalysis, Interface, interface_of
from .integrals import Integrals
from .jacobian import Block, Jacobian, Mass, Nodal
from .kinetics import Feedback, Kinetics, feedback_of
from .space import MixedSpace
from .terms import discretise
from .terms.base import DiscreteTerm, Input, KernelSpec, SampledFormula
from .terms.bounds import Bounds
from .terms.convection import ComputedConvection, ConvectionTerm
from .terms.elastic import ElasticTerm
from .terms.local import LocalEnergyTerm

_MOST_SAMPLED = 12  # sums whose conservation by way of an integral is looked for


class EnergyValue(NamedTuple):
    bulk: float
    wall: float
    gradient: Array

    @property
    def total(self) -> float:
        return self.bulk + self.wall


class Stage(NamedTuple):
    """The equations of a problem at one time, with (u − z) / τ in place of u_t."""

    problem: "Problem"
    z: Array
    tau: float
    time: float
    g: Array
    f: Array

    def with_velocity(self, velocity: Array) -> "Stage":
        problem = self.problem.with_velocity(velocity)
        if problem.boundary_flux:  # what enters depends on the velocity
            return problem.stage(self.z, self.tau, self.time)
        return self._replace(problem=problem)

    def residual(self, x: Array) -> Array:
        """The defect M (x − z) − τ F, with the rows that define the potentials divided by τ."""
        problem, balances = self.problem, self.problem.unknowns.y
        result = problem.rhs(x, self.time, (self.g, self.f))
        result[: balances.start] *= -1
        result[balances] *= -self.tau
        problem.mass(x, self.time).add_in_stage(x[: len(self.z)] - self.z, self.tau, result)
        return problem.reduced(result)

    def unexplained(self, u: Array, amounts: Array, sizes: Array | None = None) -> Array:
        """What must have entered at the fixed values, for u to have more than these amounts.

        Those are the amounts before this stage's outflow.
        """
        problem = self.problem
        gains = problem.conservation.amounts(u) + self.tau * problem.boundary_flux.loss(
            u, self.time
        )
        return problem.supply.explaining(gains - amounts, sizes)


class Problem:
    """The sum of a model's discrete terms.

    Attributes:
        formulas: all the formulas that the terms evaluate at nodes.
        integrations: how they are integrated in space.
        inputs: the constants and functions in the user's own forms.
        advection: the convection by a computed velocity, if there is one. Its fluid is at rest,
            except in a view from `with_velocity`.
        solid: the elastic term, if there is one.
        interface: the interface between the phases of such a flow, if it has two.
        fixed, supply: the Dirichlet conditions, and the account of what enters through them.
        integrals: those in its formulas.
        has_explicit_rate: whether the fields give the rate with no solve, but perhaps on the wall.
        algebraic: the unknowns that have no rate, if it has no explicit rate or has integrals.
        is_given: like u, whether an unknown has no error of its own: a fixed value, an integral
            or a Lagrange multiplier.
        kinetics: the reactions, taken together.
        feedback: what they can make of an error.
        is_gradient_flow: whether, sources aside, the only loss is a dissipation. The Jacobian is
            then symmetric.
        is_linear_in_potentials: whether the loss depends on the potentials only through D w.
        is_forced: whether there is a source, or anything that depends on t.
        energy_falls: whether E can never rise. That takes a gradient flow with no source and no
            noise, whose energy does not follow the time.
        total_energy_falls: the same for λE and a fluid's kinetic energy together.
        has_constant_transport: whether the loss is a matrix that never changes.
        has_noise: whether a scheme must add `kick` to the balances.
        has_kinks: whether the curvature of an energy density may jump.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        start: Array,
        earlier: "Problem | None" = None,
        alike: "Problem | None" = None,
    ) -> None:
        """`earlier` is the same run's problem on another mesh. Its scales are then kept.

        One that is `alike` has other parameters on this mesh. It lends the matrices that are equal.
        """
        self.unknowns, self.comm = unknowns, unknowns.comm
        self._stated: list[DiscreteTerm] = discretise(unknowns, alike._stated if alike else ())
        self._terms = [term for term in self._stated if not term.is_dormant]
        self._losses = [term for term in self._terms if term.has_loss]
        self._sources = [term for term in self._terms if term.is_source]
        self._noises = [term for term in self._terms if term.is_random]
        self._inertias = [term for term in self._terms if term.has_inertia]
        others = {*self._losses, *self._sources, *self._noises, *self._inertias}
        self._energies = [term for term in self._terms if term not in others]
        self.fixed, self.integrals = FixedValues(unknowns), Integrals(unknowns)
        self.algebraic: AlgebraicPart | None = None
        self._held = self.fixed.held if self.fixed else None
        self._mass: Mass | None = None
        self._densities = [term for term in self._energies if isinstance(term, LocalEnergyTerm)]
        self._dissipations = [term for term in self._losses if term.dissipates]
        self.advection = next((p for p in self._losses if isinstance(p, ComputedConvection)), None)
        self.solid = next((p for p in self._energies if isinstance(p, ElasticTerm)), None)
        sizes = unknowns.fields.size, unknowns.balances.size
        self._no_sources = np.broadcast_to(0.0, sizes[0]), np.broadcast_to(0.0, sizes[1])

        self.formulas = [formula for term in self._terms for formula in term.formulas]
        self.formulas += self.fixed.formulas
        self.integrations = [own for term in self._terms for own in term.integrations]
        self.inputs = [given for term in self._terms for given in term.inputs]
        has_plain_mass = unknowns.C is unknowns.B and not (self._inertias or self.fixed.is_open)
        has_force = any(term.is_force for term in self._energies)
        self.is_gradient_flow = (
            self._dissipations == self._losses and has_plain_mass and not has_force
        )
        self.is_linear_in_potentials = all(
            p.dissipates or p.ignores_potentials for p in self._losses
        )
        self.is_forced = bool(self._sources) or any(f.expression.uses("t") for f in self.formulas)
        of_energy = (formula for term in self._energies for formula in term.formulas)
        self.energy_follows_time = any(
            f.expression.uses("t") for f in (*of_energy, *self.fixed.formulas)
        )
        is_closed = not (self._sources or self._noises or self.energy_follows_time)
        self.energy_falls = self.is_gradient_flow and is_closed
        self.total_energy_falls = (
            is_closed
            and not has_force
            and all(
                term.dissipates or (term is self.advection and term.is_left_alone)
                for term in self._losses
            )
        )
        self.has_noise = bool(self._noises)
        self.has_constant_transport = all(term.is_constant for term in self._losses)
        self.has_kinks = any(switches(term.density, unknowns.roots) for term in self._densities)

        if earlier is None:
            self.fixed.check()
            self.fixed.impose(start := start.copy(), 0.0)
            for density in self._densities:  # first, since their graphs are drawn from the start
                density.check(start)
            self.energy_analysis: FreeEnergyAnalysis = FreeEnergyAnalysis(
                unknowns, self._densities, start
            )
        else:
            successors = dict(zip(earlier._densities, self._densities, strict=True))
            self.energy_analysis = earlier.energy_analysis.moved(unknowns, successors)
            if self.advection and earlier.advection:
                self.advection.succeed(earlier.advection)
        self.bounds = Bounds(unknowns, self.formulas)
        self.kinetics = Kinetics(unknowns, self._terms)
        self.feedback: Feedback = (
            earlier.feedback
            if earlier
            else feedback_of(unknowns, self._terms, start, self.curvature(start, 0.0))
        )
        for term in self._terms:
            term.begin(start, self.energy_analysis.ranges)
        if earlier is None:
            for term in (*self._energies, *self._sources, *self._dissipations, *self._inertias):
                term.check(self.padded(start))
        lowered, is_empty = unknowns.lowered, self._is_empty()
        self.has_explicit_rate = not (features.implicit_only(lowered) or is_empty)
        movable = ~self.fixed.is_fixed[unknowns.u]
        conserved_by = functools.partial(
            Conservation, unknowns, movable=movable, samples=self._samples()
        )
        self.conservation = conserved_by(self._terms)
        self.boundary_flux = BoundaryFluxBalance(
            unknowns, self._terms, self.conservation, conserved_by
        )
        self.supply = Supply(unknowns, self.fixed, self.conservation)
        is_given = np.array([bool(lowered[root].integral) for root in unknowns.roots])
        if is_given.any() or not self.has_explicit_rate:
            jacobian = self.lagged_jacobian(
                self.potentials(self.energy_analysis.generic(0), 0.0), 0.0, 1.0
            )
            self.algebraic = AlgebraicPart(jacobian.sparse_stand_in, self.fixed.held, self.formulas)
            self._held = self.algebraic.held if self.fixed or self.algebraic.gauges else None
            is_given |= self.algebraic.multipliers
        self.is_given: Mask = ~movable | (unknowns.by_unknown(is_given * 1.0) > 0)
        self.interface: Interface | None = earlier.interface if earlier else None
        if self.advection and not earlier:
            jacobian = self.lagged_jacobian(self.padded(start), 0.0, 0.0)
            self.interface = interface_of(self.advection.term, self.energy_analysis, jacobian)

    def _is_empty(self) -> bool:
        """Whether a field has no capacity at some node."""
        unknowns = self.unknowns
        blocks = (
            b for name, b in unknowns.balances.blocks.items() if not unknowns.lowered[name].integral
        )
        return anywhere(self.comm, any((unknowns.storage[block] == 0).any() for block in blocks))

    def _samples(self) -> Samples:
        """The loss of each smooth term at a few states, if integrals may make some terms cancel."""
        unknowns = self.unknowns
        count = len(unknowns.roots) * max(unknowns.grid.piece_counts.values())
        is_plain = self.has_explicit_rate and not anywhere(
            self.comm, len(unknowns.free_traces()[0])
        )
        if not (self.integrals and is_plain and count <= _MOST_SAMPLED):
            return {}
        states = [
            self.potentials(self.energy_analysis.generic(seed), 0.0) for seed in range(count + 2)
        ]
        samples = {}
        for term in self._losses:
            formulas = [own.expression for own in term.formulas]
            if not any(own.uses("t") or switches(own, own.variables) for own in formulas):
                samples[term] = np.zeros((len(states), unknowns.balances.size))
                for x, loss in zip(states, samples[term], strict=True):
                    term.add_loss(x, 0.0, loss)
        return samples

    def with_velocity(self, velocity: Array | None) -> "Problem":
        """A cheap view of this problem, in which a computed velocity has these values.

        None, which is the velocity of a state with no fluid, gives the problem itself.
        """
        if velocity is None or self.advection is None:
            return self
        view, old = copy.copy(self), self.advection
        view.advection = new = old.with_velocity(velocity)
        swaps = dict(zip((old, *old.attached), (new, *new.attached), strict=True))
        view._stated, view._terms, view._losses, view._sources = (
            [swaps.get(term, term) for term in terms]
            for terms in (self._stated, self._terms, self._losses, self._sources)
        )
        view.boundary_flux = self.boundary_flux.through(new.attached)
        return view

    def with_densities(self, more: Sequence[LocalEnergyTerm]) -> "Problem":
        """A cheap view of this problem, whose energy has some further densities."""
        view = copy.copy(self)
        view._terms, view._energies = [*self._terms, *more], [*self._energies, *more]
        view._densities = [*self._densities, *more]
        return view

    @property
    def densities(self) -> Sequence[LocalEnergyTerm]:
        """The terms of the energy that act node by node."""
        return self._densities

    def gradient_without_densities(self, u: Array, t: float) -> Array:
        gradient = np.zeros(len(u))
        for term in self._energies:
            if term not in self._densities:
                term.add_gradient(u, t, gradient)
        return gradient

    def padded(self, u: Array) -> Array:
        """The vector x of these fields, with potentials of 0."""
        return np.concatenate([u, np.zeros(self.unknowns.size - len(u))])

    def freedom(self, u: Array, t: float, sizes: Array) -> Array | None:
        """How freely each unknown may move to restore the conserved sums, or None if all alike.

        A value near a singularity may hardly move. A field with no potential moves in proportion to
        its value, so that a 0 stays 0, and a small value keeps its sign and its relative accuracy.
        """
        unknowns, distance = self.unknowns, self.bounds.distance_to_bound(u, t, sizes)
        if not (unknowns.is_plain.any() and self.conservation.count):
            return distance
        own = unknowns.proportions(u, sizes)
        return own if distance is None else np.minimum(own, distance)

    def check_rates(self, x: Array) -> None:
        """Refuse a start at which a rate has no value. Rates may need the potentials."""
        for term in self._losses:
            if not term.dissipates:
                term.check(x)

    def check_inputs(self, x: Array, changed: Sequence[Input]) -> None:
        """Refuse changes of an earlier problem's `inputs` that are lost, or have no meaning."""
        kept = {id(given.holder) for given in self.inputs}
        for given in changed:
            if id(given.holder) not in kept:
                raise InputError(
                    f"{given.label} makes that one anew each time it is called, so the change "
                    "would be lost. Make it once, outside the term's function."
                )
        for term in self._terms:
            if term.inputs:
                term.check(x)

    @functools.cached_property
    def jumping_fields(self) -> set[str]:
        """The fields in whose energy density something may jump, as a stress does between cells."""
        rough = (term.density.variables for term in self._densities if term.may_jump)
        return set[str]().union(*rough, self.solid.names if self.solid else ())

    def points_of(self, formula: SampledFormula) -> Array:
        """The points at which to follow a formula in time: its nodes, and peaks between them."""
        more = [own.places for own in self.integrations if own.label == formula.label]
        return (
            np.hstack([formula.site.points, *more])
            if any(map(np.size, more))
            else formula.site.points
        )

    def is_outdated_by(self, start: float, end: float) -> bool:
        """Note that a run will cover a span. Return whether it needs a problem that is made anew.

        It does if a formula that is sampled at the nodes will have a feature that falls between.
        """
        self.unknowns.spans.append((start, end))
        return any(own.will_be_rough(start, end) for own in self.integrations)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        for term in (*self._losses, *self._energies):
            yield from term.cautions(x, t)

    def foresee(self, x: Array, times: Sequence[float], spacing: float | None) -> Iterator[str]:
        """Check in advance what the terms will do at some times, the first of which is that of x.

        A mesh that adapts has this `spacing` wherever it matters.
        """
        for term in self._terms:
            yield from term.foresee(times)
            if speeds := term.speeds(times[0]):
                if not term.is_constant:
                    for t in times[1:]:
                        speeds = {s: np.fmax(v, speeds[s]) for s, v in term.speeds(t).items()}
                yield from peclet.cautions(self.lagged_jacobian(x, times[0], 0.0), speeds, spacing)

    def convection(self, u: Array, t: float) -> Array | None:
        """v·∇u for each field with no potential, as an array like u, or None if nothing flows."""
        carriers = [term for term in self._losses if isinstance(term, ConvectionTerm)]
        if not carriers:
            return None
        unknowns, (loss, of_one) = self.unknowns, np.zeros((2, self.unknowns.balances.size))
        for term in carriers:
            term.add_loss(self.padded(u), t, loss)
            term.add_loss(self.padded(np.ones(len(u))), t, of_one)
        return unknowns.per_mass(loss) - u * unknowns.per_mass(of_one)

    def passing_rate(self, t: float) -> float:
        """The most cells across which a velocity carries the fields in a unit of time."""
        found = filter(None, (term.speeds(t) for term in self._losses))
        return sum(peclet.passing_rate(self.unknowns.grid, speeds) for speeds in found)

    def energy(self, u: Array, t: float, with_gradient: bool = True) -> EnergyValue:
        """The energy E and its derivative E′, which is an empty array if it is not asked for."""
        gradient = np.zeros(len(u) * with_gradient)
        shares = [
            term.energy(u, t, gradient) if with_gradient else term.energy_alone(u, t)
            for term in self._energies
        ]
        bulk, wall = summed(self.comm, [sum(side) for side in zip((0, 0), *shares, strict=True)])
        return EnergyValue(float(bulk), float(wall), gradient)

    def is_beyond_rounding(self, change: float, u: Array, t: float, energy: EnergyValue) -> bool:
        """Whether a change of the energy is more than rounding explains."""
        noise = 16 * ULP * (abs(energy.bulk) + abs(energy.wall))
        for term in self._energies:  # the densities cost most, and come last
            if change <= noise:
                return False
            noise += total(self.comm, term.energy_noise(u, t))
        return change > noise

    def gradient(self, u: Array, t: float) -> Array:
        gradient = np.zeros(len(u))
        for term in self._energies:
            term.add_gradient(u, t, gradient)
        return gradient

    def sources(self, t: float) -> tuple[Array, Array]:
        """The sources g of the potentials and f of the balances. Do not change these arrays."""
        if not self._sources:
            return self._no_sources
        g, f = (np.zeros(len(zeros)) for zeros in self._no_sources)
        for term in self._sources:
            term.add_sources(t, g, f)
            if not np.isfinite(total(self.comm, g.sum() + f.sum())):
                raise RunError(f"{term.label} is not finite at t = {t:g}. Correct its formula.")
        return g, f

    def kick(self, t: float, stream: str) -> Array:
        """What noise brings to the balances in a unit of time. Each `stream` gives another draw."""
        kick = np.zeros(self.unknowns.balances.size)
        for term in self._noises:
            term.add_kick(t, stream, kick)
        return kick

    def dissipative_loss(self, x: Array, t: float) -> tuple[Array, float]:
        """The loss D w, and this rank's share of the dissipation wᵀD w."""
        y, loss = self.unknowns.y, np.zeros(self.unknowns.balances.size)
        if not self._dissipations:
            return loss, 0.0
        x = x.copy()
        self.conservation.centre(x[y])
        for term in self._dissipations:
            term.add_loss(x, t, loss)
        return loss, float(x[y] @ loss)

    def dissipation(self, x: Array, t: float, rate: Array | None = None) -> float:
        """The dissipation wᵀD w. With the `rate`, it includes the viscous u_tᵀV u_t."""
        own, first = self.dissipative_loss(x, t)[1], self.unknowns.y.start
        if self._inertias and rate is not None:
            own -= float(rate[:first] @ (self.mass(x, t) @ rate)[:first])
        return max(total(self.comm, own), 0.0)

    def relaxations(self, x: Array, t: float) -> Array:
        """For each balance, the loss that a unit of its own potential causes at the same node."""
        blocks = [block for term in self._losses for block in term.blocks(x, t)]
        return Jacobian(self.unknowns, blocks, 1.0, False).own_nodal("dissipation")[self.unknowns.y]

    def loss(self, x: Array, t: float) -> Array:
        """The rate at which each balance loses its field, sources aside."""
        loss = self.dissipative_loss(x, t)[0]
        for term in self._losses:
            if not term.dissipates:
                term.add_loss(x, t, loss)
        return loss

    def losses_by_term(self, x: Array, t: float) -> Iterator[tuple[Array, Jacobian]]:
        """Each term's share of the loss less f, with its derivative."""
        for term in (*self._losses, *self._sources):
            loss, g, f = (np.zeros(len(self._no_sources[i])) for i in (1, 0, 1))
            if term.is_source:
                term.add_sources(t, g, f)
            else:
                term.add_loss(x, t, loss)
            yield loss - f, Jacobian(self.unknowns, term.blocks(x, t), 1.0, False)

    def mass(self, x: Array, t: float) -> Mass:
        """The matrix M. It is singular if there are potentials, or fields with no capacity."""
        if self._mass is None or not all(term.is_constant for term in self._inertias):
            self._mass = Mass(self.unknowns, [b for p in self._inertias for b in p.blocks(x, t)])
        return self._mass

    def reduced(self, residual: Array) -> Array:
        """Make a residual, in place, that of the equations which a solver keeps, and return it."""
        if self._held is not None:
            self._held.reduce(residual)
        return residual

    def supply_rates(self, x: Array, rate: Array, t: float) -> Array:
        """How quickly an amount enters each balance whose place a fixed value takes."""
        gains = self.sources(t)[1] - self.loss(x, t)
        return ((self.mass(x, t) @ rate)[self.unknowns.y] - gains)[self.fixed.rows]

    def potentials(self, u: Array, t: float) -> Array:
        """An x with its integrals that solves Bᵀw = E′(u) + g, with all force in lead balances."""
        unknowns, x = self.unknowns, self.padded(u)
        self.integrals.fill(x, t)
        force, w = self.gradient(x[unknowns.u], t) + self.sources(t)[0], x[unknowns.y]
        rows, columns, values = unknowns.shared
        np.subtract.at(
            force, columns, values * force[unknowns.partner[rows]] / unknowns.lumped_mass[rows]
        )
        (led,) = np.nonzero(unknowns.lead[: unknowns.y.start] >= 0)
        w[unknowns.lead[led]] = force[led] / unknowns.lumped_mass[unknowns.lead[led]]
        self.integrals.fill(x, t)
        return x

    def rhs(self, x: Array, t: float, sources: tuple[Array, Array] | None = None) -> Array:
        """The right side F. The `sources` g and f may be given, if they are known already."""
        unknowns, (g, f) = self.unknowns, sources or self.sources(t)
        force = self.gradient(x[unknowns.u], t) + g - x[unknowns.y] @ unknowns.B
        return np.concatenate([force[: unknowns.y.start], f - self.loss(x, t)])

    def jacobian(self, x: Array, t: float) -> Jacobian:
        """The exact derivative of F by x."""
        blocks = [b for term in self._terms for b in term.blocks(x, t)]
        more = [b for term in self._terms for b in term.coefficient_blocks(x, t)]
        is_symmetric = self.is_gradient_flow and not more
        dense = [b for term in self._terms for b in term.dense_blocks(x, t, is_exact=True)]
        return Jacobian(self.unknowns, blocks + more, 1.0, is_symmetric, 0.0, self._held, dense)

    def time_derivative(self, x: Array, t: float) -> Array:
        """The derivative of F by t, through the rates, the sources and the energies.

        The velocities, and the coefficients of the terms that are matrices, are held at their
        present values. An entry that is not finite counts as 0.
        """
        unknowns = self.unknowns
        force, gain = np.zeros(unknowns.fields.size), np.zeros(unknowns.balances.size)
        for term in self._terms:
            term.add_time_derivative(x, t, force, gain)
        slope = np.concatenate([force[: unknowns.y.start], gain])
        return np.nan_to_num(slope, posinf=0.0, neginf=0.0)

    def stage(self, z: Array, tau: float, t: float) -> Stage:
        return Stage(self, z, tau, t, *self.sources(t))

    def lagged_jacobian(
        self, x: Array, t: float, tau: float, curvature: Array | None = None
    ) -> Jacobian:
        """The matrix of a stage of length τ, with each mobility and diffusivity held at its value.

        That keeps it symmetric for a gradient flow, and is enough for Newton's method. A given
        `curvature` replaces the densities' second derivatives.
        """
        own = (
            self._terms
            if curvature is None
            else [p for p in self._terms if p not in self._densities]
        )
        blocks: list[Block] = [block for term in own for block in term.blocks(x, t)]
        if curvature is not None:
            for root, place in self.unknowns.fields.blocks.items():
                blocks.append(Nodal("stiffness", root, root, place, place, curvature[place], BULK))
        dense = [block for term in own for block in term.dense_blocks(x, t, is_exact=False)]
        return Jacobian(self.unknowns, blocks, tau, self.is_gradient_flow, 1.0, self._held, dense)

    def spec(self, x: Array) -> KernelSpec:
        """The terms in the few kinds that a kernel knows, and those that are left over."""
        spec = KernelSpec()
        for term in self._stated:
            if term.describe(x, own := KernelSpec()):
                spec.extend(own)
            elif not term.is_dormant:
                spec.remainder.append(term)
        return spec

    def curvature(self, u: Array, t: float) -> Array:
        """The densities' second derivative by each unknown of u."""
        blocks = [block for term in self._densities for block in term.blocks(u, t)]
        return Jacobian(self.unknowns, blocks, 0.0, True).curvature
