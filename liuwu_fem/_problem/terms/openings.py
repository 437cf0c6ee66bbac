"""Inflow and outflow: the open facets of the boundary, and the account of what passes them."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError, Mistakes
from ..._base.parallel import anywhere, gathered
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.discretisation import NodalQuadrature
from ..._fem.layout import BULK
from ..._fem.subdomains import Selection
from ..._mesh.location import located
from ..._model.kinds import GivenVelocity, Term
from ..._symbolic.expression import Expression
from ..invariants import Constraint, Patches
from ..space import MixedSpace
from .base import DiscreteTerm, KernelSpec, NodalFormula, SampledFormula
from .sampling import Evaluate, inflow_on, require_finite

_TANGENT = 1e-4  # of the greatest speed: a velocity that crosses more slowly is meant not to
# Outlets are looked for at these times, which cover any choice of units and avoid round numbers.
_ANY_TIMES = [0.0, *(1.07 * 10.0 ** np.arange(-15, 15, 1 / 3))]


class BoundaryVelocity(NamedTuple):
    """A given velocity at the outline's points, and its greatest size, as functions of t."""

    label: str
    on_facets: Callable[[float], Array]
    greatest_speed: Callable[[float], float]
    is_timed: bool


def with_fixed_values(
    comm: MPI.Comm, term: GivenVelocity, outline: BoundaryFacets, velocity: BoundaryVelocity
) -> dict[str, Mapping[str, Expression]]:
    """The inflow of each part. Where fluid ever enters, a fixed value is the default for it."""
    inflow = dict(term.inflow)
    for part, values in term.fixed.items():
        facets, enters = outline.part(part) & ~outline.is_wall, False
        for t in _ANY_TIMES if velocity.is_timed else [0.0]:
            outward, _, allowed = _normal_speeds(outline, velocity, t)
            enters |= bool((outward < -allowed)[facets].any())
        if anywhere(comm, enters) or part in inflow:
            inflow[part] = {**values, **inflow.get(part, {})}
    return inflow


def _normal_speeds(
    outline: BoundaryFacets, velocity: BoundaryVelocity, t: float
) -> tuple[Array, Array, Array]:
    """At each facet's points: v·n, |v|, and the v·n that may still mean a tangent velocity."""
    values = np.nan_to_num(velocity.on_facets(t), posinf=0.0, neginf=0.0)
    speeds = np.linalg.norm(values, axis=2)
    allowed = outline.slack * outline.greatest(speeds.max(axis=1))
    allowed += (_TANGENT + outline.slack**2 / 4) * velocity.greatest_speed(t)
    return np.einsum("fpi,fi->fp", values, outline.normals), speeds, allowed[:, None]


class OpenFacets:
    """The open facets: those of a part with an inflow, and those through which fluid ever leaves.

    Attributes:
        inlets: the facets of each part that has an inflow.
        outlets: the other open facets.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        inflow: Mapping[str, Mapping[str, object]],
        outline: BoundaryFacets,
        velocity: BoundaryVelocity,
    ) -> None:
        self._comm, self._inflow, self._outline = unknowns.comm, inflow, outline
        self._velocity, self.is_timed = velocity, velocity.is_timed
        self._fields = [field.name for field in unknowns.variables if field.is_brought]
        self.inlets: dict[str, Mask] = {}
        self._has_inflow = np.zeros(len(outline.is_wall), dtype=bool)
        with Mistakes() as mistakes:
            for part in inflow:
                with mistakes.noted(f"boundary.{part[:50]}.inflow: "):
                    self._add_inlet(part)

        self.outlets = np.zeros(len(outline.is_wall), dtype=bool)
        for t in _ANY_TIMES if velocity.is_timed else [0.0]:
            outward, speeds, allowed = _normal_speeds(outline, velocity, t)
            is_left = outline.greatest((outward > allowed).any(axis=1).astype(float)) > 0
            self.outlets |= is_left & (np.abs(outward) > outline.slack[:, None] * speeds).any(1)
        self.outlets &= ~(outline.is_wall | self._has_inflow)

    def _add_inlet(self, part: str) -> None:
        facets = self._outline.part(part)
        if anywhere(self._comm, (facets & self._outline.is_wall).any()):
            raise InputError(
                f"{part!r} is a wall, which no fluid crosses. List only the other parts in "
                "domain.walls, whose default is the whole boundary."
            )
        if anywhere(self._comm, (facets & self._has_inflow).any()):
            raise InputError("it overlaps another part that has an inflow. Give each facet one.")
        self.inlets[part] = facets
        self._has_inflow |= facets

    def faults(self, t: float) -> list[str]:
        """A message for each way in which the velocity wrongly crosses the boundary at t."""
        outline = self._outline
        outward, _, allowed = _normal_speeds(outline, self._velocity, t)
        leaves, enters = (outward > allowed).any(axis=1), (outward < -allowed).any(axis=1)
        is_bare, when = ~(outline.is_wall | self._has_inflow), f" at t = {t:g}" if t else ""
        example = ", ".join(f"{name} = 0" for name in self._fields)
        cases = {
            "crosses the wall through {}. Make it tangent there, or list only the other parts in "
            "domain.walls.": outline.is_wall & (leaves | enters),
            "enters through {}, where there is no inflow. Say what it brings in [boundary.NAME], "
            f"as in inflow = {{ {example} }}.": is_bare & enters,
            "leaves through {} too briefly for that to be taken for an outlet. Give it an inflow, "
            "which keeps it open.": is_bare & ~self.outlets & leaves,
        }
        for part, facets in self.inlets.items():
            if lacking := [name for name in self._fields if name not in self._inflow[part]]:
                text = f"enters through {{}}, and boundary.{part}.inflow lacks {', '.join(lacking)}"
                cases[f"{text}. Give a value for each field in the bulk."] = facets & enters
        found = []
        for text, facets in cases.items():
            if anywhere(self._comm, facets.any()):
                where = " and ".join(outline.names(facets)) + when
                found.append(f"{self._velocity.label} {text.replace('{}', where, 1)}")
        return found

    def idle_inlets(self, times: Sequence[float]) -> Iterator[str]:
        """The parts with an inflow through which nothing enters at any of these times."""
        if not self.inlets:
            return
        enters = np.zeros(len(self.outlets), dtype=bool)
        for t in times:
            enters |= (_normal_speeds(self._outline, self._velocity, t)[0] < 0).any(axis=1)
        for part, facets in self.inlets.items():
            if not anywhere(self._comm, (facets & enters).any()):
                yield part


class FlowRates(NamedTuple):
    """The volumes that pass the boundary in a unit of time, which are all multiplied by `factor`.

    Attributes:
        entering: for each inlet, a nodal array.
        outlet, leaving: the nodes at which fluid may leave, and how much does at each.
    """

    entering: list[Array]
    outlet: Indices
    leaving: Array
    factor: float = 1.0


class Carrier(Protocol):
    is_constant: bool

    def flow_rates(self, t: float) -> FlowRates: ...


class _Inflow(NamedTuple):
    """The values that one inlet brings to one balance."""

    inlet: int
    balance: str
    formula: SampledFormula
    values: Evaluate


class Openings(DiscreteTerm):
    """The upwind flux through the open boundary. Inflow is a source, and outflow is counted."""

    is_source = is_open = is_constant = True

    def __init__(
        self,
        unknowns: MixedSpace,
        term: Term,
        inflow: Mapping[str, Mapping[str, Expression]],
        carrier: Carrier,
        keeps_start: bool = False,
    ) -> None:
        """If it `keeps_start`, a field with no inflow enters with its initial values there."""
        super().__init__(unknowns, term)
        self._carrier, self._given, self._keeps_start = carrier, inflow, keeps_start
        self._fields = [field for field in unknowns.variables if field.is_brought]
        self._sites = [unknowns.grid.boundary_site([part]) for part in inflow]
        self._inflows: list[_Inflow] = []
        for inlet, (part, site) in enumerate(zip(inflow, self._sites, strict=True)):
            for name, value in inflow[part].items():
                own = inflow_on(unknowns, part, unknowns.lowered[name].capacity * value, site)
                balance = unknowns.lowered[name].equation
                formula = SampledFormula(own.label, own.formula, site)
                self.integrations = [*self.integrations, own]
                self._inflows.append(_Inflow(inlet, balance, formula, own.sampler([own.formula])))
        self.formulas = [own.formula for own in self._inflows]
        self._kept: list[tuple[int, str, Array]] = []  # like the inflows, but constant
        self._starts: dict[str, tuple[Array, Array]] = {}

    def carried_by(self, carrier: Carrier) -> "Openings":
        view = copy.copy(self)
        view._carrier = carrier
        return view

    def succeed(self, earlier: "Openings") -> None:
        """Take over the initial values, which only the first mesh of a run has."""
        self._starts = earlier._starts

    def _on_facets(self, part: str, u: Array) -> tuple[Array, Array]:
        """On every rank: the corners of all the facets of a part, and the fields there."""
        unknowns, facets = self.unknowns, self.unknowns.grid.facets(Selection([part]))
        arrays = (unknowns.grid.nodes.spread(BULK, unknowns.nodal(f.name, u)) for f in self._fields)
        values = np.stack([local[facets.dofs] for local in arrays], axis=2)
        corners = facets.points[facets.corners]
        return self.comm.bcast((gathered(self.comm, corners), gathered(self.comm, values)))

    def begin(self, u: Array, ranges: object) -> None:
        if not self._keeps_start:
            return
        for inlet, (part, site) in enumerate(zip(self._given, self._sites, strict=True)):
            if part not in self._starts:
                self._starts[part] = self._on_facets(part, u)
            if len(site.nodes):
                corners, values = self._starts[part]
                facets = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
                near, weights, _ = located(corners.reshape(-1, 3), facets, site.points.T)
                found = np.einsum("nc,ncf->fn", weights, values.reshape(facets.size, -1)[near])
                for field, own in zip(self._fields, found, strict=True):
                    if field.name not in self._given[part]:
                        self._kept.append((inlet, field.equation, own))

    def check(self, x: Array) -> None:
        for _, _, (label, _, site, _), values in self._inflows:
            require_finite(self.comm, values(x, 0.0)[0], site.points, label, "Correct the formula.")

    def _weighted(self, inlet: int, rates: FlowRates) -> NodalQuadrature:
        """The nodes of an inlet, weighted by the volume that enters at each."""
        site = self._sites[inlet]
        return site._replace(weights=rates.factor * rates.entering[inlet][site.nodes])

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        rates = self._carrier.flow_rates(t)
        given = [(own.inlet, own.balance, own.values(g, t)[0]) for own in self._inflows]
        for inlet, balance, values in (*given, *self._kept):
            nodes, weights, _ = self._weighted(inlet, rates)
            f[self.unknowns.balances.at(balance, nodes)] += weights * values

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        (_, nodes, leaving, factor), unknowns = self._carrier.flow_rates(t), self.unknowns
        for field in self._fields:
            values = field.capacity.value * u[unknowns.fields.at(field.name, nodes)]
            outflow[unknowns.balances.at(field.equation, nodes)] += (
                weight * factor * leaving * values
            )

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        for inlet, balance, formula, _ in self._inflows:
            site = self._weighted(inlet, self._carrier.flow_rates(0.0))
            spec.gains.append(NodalFormula(balance, site, formula.expression))
        return self._carrier.is_constant and all(own.is_nodal for own in self.integrations)

    def constraints(self, patches: Patches) -> list[Constraint]:
        names = [*self.unknowns.balances.entries]
        return patches.losses(names.index(field.equation) for field in self._fields)
