"""The analysis of the energy densities' wells, which gives each field its range and its scale."""

import copy
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import largest, total
from .._fem.layout import BULK
from .._model import kinds
from .._model.lowered import FieldSpec
from .._model.matrices import greatest_value
from .._symbolic.expression import Expression, Term, variable
from .._symbolic.intervals import Interval, enclosure
from .._symbolic.random import uniform
from .._symbolic.wells import Phases, curve, graph_of, two_phases
from .jacobian import Jacobian
from .space import MixedSpace, side_of
from .terms.local import LocalEnergyTerm
from .terms.sampling import Sampler, blocks_in

_WINDOW = 4.0  # a wall's wells count within this many half-ranges of the bulk's middle


def _sections(term: LocalEnergyTerm, root: str, u: Array) -> list[Expression]:
    """The density as a function of one field, called u, and of t, at a few chosen nodes.

    They are the nodes where its slope and its curvature are extreme, so they are the same on any
    number of ranks.
    """
    unknowns, density, site = term.unknowns, term.density, term.site
    others = sorted(density.variables - {root, "t"})
    if not others:
        return [density.substitute({root: variable("u")})]
    middle = float(unknowns.extents(u)[unknowns.roots.index(root)].mean())
    slope = density.derivative(root)
    probes = [formula.substitute({root: middle}) for formula in (slope, slope.derivative(root))]
    values = Sampler(unknowns, [*probes, *map(variable, others)], site)(u, 0.0)
    ids, offers = unknowns.grid.nodes.ids[site.nodes], []
    if len(ids):
        for probe, sign in itertools.product(values[:2], (1, -1)):
            score = np.nan_to_num(sign * probe + np.zeros(len(ids)), nan=-np.inf)
            (ties,) = np.nonzero(score == score.max())
            i = ties[ids[ties].argmin()]
            offers.append((score[i], -ids[i], tuple(float(other[i]) for other in values[2:])))
    by_probe = zip(*filter(None, unknowns.comm.allgather(offers)), strict=True)
    chosen = dict.fromkeys(max(rivals)[2] for rivals in by_probe)
    own: dict[str, Term] = {root: variable("u")}
    return [density.substitute(own | dict(zip(others, there, strict=True))) for there in chosen]


@dataclass
class DensityProfile:
    """One energy density, seen as a function of one field.

    Attributes:
        span: the range of the field's start and of the wells.
        defined: the open interval in which the density is defined.
        wells: the greatest number of its wells in or near the range of the bulk's phases.
    """

    term: LocalEnergyTerm
    root: str
    sections: list[Expression]
    span: tuple[float, float]
    defined: tuple[float, float]
    wells: int

    @functools.cached_property
    def curvature(self) -> Expression:
        return self.term.density.derivative(self.root).derivative(self.root)


class FreeEnergyAnalysis:
    """The profiles of all the densities, for a run that starts from u.

    Attributes:
        start: by field, the least and the greatest value of the start.
        ranges: by field, the span of its start and of its wells on its own side.
        reach: by field, a size whose rounding error no update of the field can get below.
    """

    def __init__(self, unknowns: MixedSpace, energies: Sequence[LocalEnergyTerm], u: Array) -> None:
        self._unknowns = unknowns
        self.start = dict(
            zip(unknowns.roots, map(tuple, unknowns.extents(u).tolist()), strict=True)
        )
        self.ranges: dict[str, tuple[float, float]] = dict(self.start)
        self.profiles: list[DensityProfile] = []
        self._phases: dict[tuple[str, float], Phases | None] = {}
        for term in (term for term in energies if term.side == BULK):
            self._add_profiles(term, u)
        for field in (v for v in unknowns.variables if v.bulk and not v.trace_of):
            ends = [*self.start[field.name], *(v / field.alpha for v in self.ranges[field.family])]
            self.ranges[field.name] = min(ends), max(ends)  # ψ is drawn to the bulk's phases
        for term in (term for term in energies if term.side != BULK):
            self._add_profiles(term, u)
        self.reach = np.array([self._reach(root) for root in unknowns.roots])

    def generic(self, seed: int) -> Array:
        """Fields with no special values, within the ranges, and the same on any number of ranks."""
        unknowns, found = self._unknowns, []
        for root, block in unknowns.fields.blocks.items():
            (low, high), ids = (
                self.ranges[root],
                unknowns.grid.nodes.ids[unknowns.fields.node_of[block]],
            )
            low, high = (low, high) if low < high else (0.99 * low, low or 1e-30)
            shares = uniform(ids, seed, root) + uniform(np.arange(1), seed, f"all of {root}")
            found.append(low + (high - low) * (0.1 + 0.4 * shares))
        return np.concatenate(found)

    def _add_profiles(self, term: LocalEnergyTerm, u: Array) -> None:
        for root in self._unknowns.roots:
            if term.density.uses([root]) and self._unknowns.lowered[root].on != "global":
                self.profiles.append(profile := self._profile(term, root, u))
                if self.is_own(profile):
                    self.ranges[root] = profile.span

    def moved(
        self, unknowns: MixedSpace, energies: Mapping[LocalEnergyTerm, LocalEnergyTerm]
    ) -> "FreeEnergyAnalysis":
        """A copy for another mesh. `energies` maps each density's old term to its new one."""
        result = copy.copy(self)
        vars(result).pop("typical", None)
        result._unknowns = unknowns
        result.profiles = [replace(p, term=energies[p.term]) for p in self.profiles]
        return result

    def is_own(self, profile: DensityProfile) -> bool:
        """Whether the density is on the side of the field, and does not act on its trace."""
        return profile.term.side == side_of(self._unknowns.lowered[profile.root].on)

    def _profile(self, term: LocalEnergyTerm, root: str, u: Array) -> DensityProfile:
        sections, (low, high) = _sections(term, root, u), self.ranges[root]
        graphs = [
            graph_of(section.substitute({"t": 0.0}), self.start[root]) for section in sections
        ]
        middle, half = (low + high) / 2, (high - low) / 2
        field = self._unknowns.lowered[root]
        is_own = term.side == side_of(field.on) and not field.bulk  # G may have wells without end
        window = np.inf if is_own or not half else _WINDOW * half
        wells = [w for graph in graphs for w in graph.wells if abs(w - middle) <= window]
        near = max(sum(is_own or abs(w - middle) <= 1.5 * half for w in g.wells) for g in graphs)
        span = min([low, *wells]), max([high, *wells])
        defined = min(g.defined[0] for g in graphs), max(g.defined[1] for g in graphs)
        if field.bulk:  # but it cannot follow them past a singularity of its own
            inside = [
                end for end in (*span, *wells, *self.start[root]) if defined[0] < end < defined[1]
            ]
            span = min(inside, default=low), max(inside, default=high)
        return DensityProfile(term, root, sections, span, defined, near)

    def _reach(self, root: str) -> float:
        low, high = self.ranges[root]
        sizes = [*map(abs, self.start[root]), (high - low) / 2]
        samples, hidden = np.linspace(low, high, 33), 0.0
        for profile in (p for p in self.profiles if p.root == root and self.is_own(p)):
            for section in profile.sections:
                # Rounding in the slope acts as a change of u does, through the curvature.
                slope = section.substitute({"t": 0.0}).derivative("u")
                start = Interval.of(np.mean(self.start[root]))
                noise = np.ptp(enclosure(slope, {"u": start}, rounding=True)) / 1e-15
                curvatures = np.abs(curve(slope.derivative("u"))(samples))
                if (bend := curvatures[np.isfinite(curvatures)].max(initial=0)) and np.isfinite(
                    noise
                ):
                    hidden = max(hidden, noise / bend)
        seen = max(sizes)
        return float(min(hidden, 1e9 * seen or np.inf) if hidden > 30 * seen else seen)

    def greatest(
        self,
        formula: Expression,
        profile: DensityProfile,
        t: float = 0.0,
        margin: float = 0.0,
        also: Sequence[float] = (),
    ) -> float:
        """A formula's greatest value, or 0, over the values that a field is likely to take.

        Those are the profile's span and `also`, widened by `margin` of their range on each side,
        but never by more than half the way to a singularity.
        """
        low = min(*profile.span, *also)
        high = max(*profile.span, *also)
        (below, above) = profile.defined
        first = max(low - margin * (high - low), (max(low, below) + below) / 2)
        last = min(high + margin * (high - low), (min(high, above) + above) / 2)
        ranges = self.ranges | {profile.root: (first, last)}
        found = greatest_value(formula, ranges, profile.term.site.points, t)
        return float(largest(self._unknowns.comm, found)[0])

    @functools.cached_property
    def concavities(self) -> list[float]:
        """The greatest −f″ of each profile."""
        return [self._concavity(profile) for profile in self.profiles]

    def _concavity(self, profile: DensityProfile) -> float:
        """The greatest −f″ of a profile.

        For a density of several fields only the sections count, since most combinations of their
        values never occur.
        """
        if len(blocks_in(profile.term.density)) == 1:
            return self.greatest(-1 * profile.curvature, profile)
        samples, found = np.linspace(*profile.span, 257), 0.0
        for section in (section.substitute({"t": 0.0}) for section in profile.sections):
            bends = -curve(section.derivative("u").derivative("u"))(samples)
            found = max(found, bends[np.isfinite(bends + curve(section)(samples))].max(initial=0))
        return float(found)

    @functools.cached_property
    def typical(self) -> Array:
        """A positive array like u, of the size that the curvature has across an interface."""
        diagonal = np.zeros(self._unknowns.fields.size)
        for profile, concavity in zip(self.profiles, self.concavities, strict=True):
            site = profile.term.site
            diagonal[self._unknowns.at(profile.root, site)] += 2 * concavity * site.weights
        return diagonal

    def phases(self, root: str, t: float) -> Phases | None:
        """The two phases of a field. If they vary from node to node, it is the widest pair."""
        sections = [
            s for p in self.profiles if p.root == root and self.is_own(p) for s in p.sections
        ]
        key = root, t if any(section.uses("t") for section in sections) else 0.0
        if key not in self._phases:
            found = (
                two_phases(section.substitute({"t": t}), self.ranges[root]) for section in sections
            )
            self._phases[key] = max(filter(None, found), key=lambda p: p.high - p.low, default=None)
        return self._phases[key]

    def wells(self, field: FieldSpec, t: float) -> list[float] | None:
        """A field's values in its two phases, in ascending order. Those of ψ follow the bulk's."""
        phases = self.phases(field.family, t)
        return phases and sorted([phases.low / field.alpha, phases.high / field.alpha])


class Interface(NamedTuple):
    """The properties of the interface that a flow needs.

    Attributes:
        phases: the two values of the field that coexist.
        tension: σ, in the units of the flow.
        scale: λ, by which the energy is multiplied to give that tension.
        width: ε. For the quartic potential the profile is tanh(x / (√2 ε)).
        mobility: the greatest mobility at the start.
    """

    phases: Phases
    tension: float
    scale: float
    width: float
    mobility: float


def interface_of(
    term: kinds.ComputedVelocity, energy_analysis: FreeEnergyAnalysis, jacobian: Jacobian
) -> Interface | None:
    """The interface of a flow, or None if its field does not have two phases.

    In that case, a flow that has a tension, two densities or two viscosities is refused.
    """
    unknowns, phases = jacobian.unknowns, energy_analysis.phases(term.phase, 0.0)
    comm, grid = unknowns.comm, unknowns.grid
    gradients = grid.sides[BULK].weights @ jacobian.coefficient("stiffness", term.phase)
    if phases is None or not (gradient := total(comm, gradients) / grid.sizes[BULK]) > 0:
        cures = {
            f"Give {key} one value": len(set(values)) > 1
            for key, values in (("density", term.density), ("viscosity", term.viscosity))
        } | {"Remove tension": term.tension is not None}
        for cure in (cure for cure, is_needed in cures.items() if is_needed):
            raise InputError(
                f"{term.label} speaks of two phases, but {term.phase} has none: that takes an "
                f"energy with two wells and a gradient term. {cure}, or change the energy."
            )
        return None
    own, half = phases.tension * math.sqrt(gradient), (phases.high - phases.low) / 2
    tension, width = term.tension or own, math.sqrt(8) / 3 * gradient * half**2 / own
    mobility = jacobian.greatest("dissipation", term.phase)
    return Interface(phases, tension, tension / own, width, mobility)
