"""What a user sees of one step, and the history of those states."""

import functools
import re
from array import array
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from .._base.arrays import Array
from .._base.errors import suggestion
from .._base.parallel import extent
from .._fem.domain import Domain, blank_tensor
from .._fem.layout import BULK, WALL
from .._fem.subdomains import THE_WALL
from .._model.flow import FLOW_NAMES
from .._model.kinds import ELASTIC_NAMES, ElasticEnergy, FixedValue, GivenVelocity, Place
from .._model.lowered import FieldSpec, LoweredModel
from .._problem.free_energy import FreeEnergyAnalysis
from .._problem.space import MixedSpace
from .._problem.terms.elastic import ElasticTerm
from .._problem.terms.velocity import Sampled
from .._symbolic.calculus import GRADIENT, split_name
from .._time.state import IntegratorState


def _range_columns(field: FieldSpec) -> list[str]:
    is_left_out = field.on == "global" or (field.trace_of and field.has_side_mass)
    return [] if is_left_out else [f"{field.name}_min", f"{field.name}_max"]


def _row(unknowns: MixedSpace, solution: IntegratorState, iterations: float) -> dict[str, float]:
    """The columns of the history. Those of a field whose mass is its side's come first."""
    energy, masses = solution.energy, unknowns.masses(solution.u).tolist()
    extents = dict(zip(unknowns.roots, unknowns.extents(solution.u).tolist(), strict=True))
    row = {"step": solution.step, "time": float(solution.time), "dt": float(solution.dt)}
    row |= {"energy": energy.total, "energy_bulk": energy.bulk, "energy_wall": energy.wall}
    ranges: dict[str, float] = {}
    named: dict[str, float] = {}
    for field, mass in zip(unknowns.variables, masses, strict=True):
        if not field.integral:
            (row if field.has_side_mass else named)[field.mass] = mass
        if columns := _range_columns(field):
            ends = extents.get(field.name) or extent(
                unknowns.comm, field.scale * solution.u[unknowns.fields[field.name]]
            )
            (ranges if field.has_side_mass else named).update(zip(columns, ends, strict=True))
    named |= unknowns.sector_masses(solution.u)
    if flow := solution.flow:
        named["energy_kinetic"] = flow.kinetic
        named["energy_total"] = flow.scale * energy.total + flow.kinetic
    return row | {"dissipation": solution.dissipation} | ranges | {"iterations": iterations} | named


def possible_columns(lowered: LoweredModel, has_flow: bool) -> list[str]:
    """The names of the columns that a run of these equations may have, on some domain."""
    names = ["step", "time", "dt", "energy", "energy_bulk", "energy_wall", "dissipation"]
    names += ["iterations", "nodes", "energy_remeshed"]
    names += ["energy_kinetic", "energy_total"] if has_flow else []
    names += ["energy_elastic"] if lowered.of_kind(ElasticEnergy) else []
    for field in lowered.named:
        names += [field.mass, *(sector.mass for sector in field.sectors)]
        names += _range_columns(field)
        names += [f"inflow_{field.name}", f"outflow_{field.name}"] if field.is_brought else []
    fixed = ((lowered[term.name].name, term.part) for term in lowered.of_kind(FixedValue))
    return names + [supplied_column(*own) for own in dict.fromkeys(fixed)]


def supplied_column(field: str, part: str) -> str:
    """A name that formulas can use, whatever characters the part's name has."""
    return re.sub(r"\W", "_", f"supplied_{field}_{part}")


def _shape(domain: Domain, name: str) -> tuple[int, ...]:
    return (3, 3) if name == "stress" else (domain.dimension,)


class Findings(NamedTuple):
    """The stability of the steady state that was reached at a `step`. Each mode is like u."""

    eigenvalues: NDArray[np.complex128]
    unstable: int
    neutral: list[int]  # the numbers of those modes, from 1
    barriers: list[float | None]
    modes: list[Array]
    step: int


class State:
    """The solution at one time, as `Simulation.run` yields it.

    A state stays valid when the simulation moves on. Each column of the history is an attribute.
    `state["b"]` is the DOLFINx function of the field or chemical potential called b, on the mesh of
    the bulk, of the wall, or of the regions or parts on which it lives. `state.b` is the same,
    unless another attribute has that name. The run does not read these functions, and refuses to go
    on from a state whose values you have changed.

    Attributes:
        step, time, dt: the number of the step, the time, and the length of the step that led here.
        energy, energy_bulk, energy_wall: the free energy E, and its parts in the bulk and on the
            wall.
        dissipation: the rate at which energy is being dissipated.
        iterations: the mean number of Krylov iterations for a linear solve in this step, or 0 if
            there were none.
        domain, nodes: the domain on whose mesh the state lies, and the number of that mesh's nodes.
        is_output: whether this is the start, the end, or one of the times that were asked for.
        phi, mu, psi, mu_wall: the functions φ, μ, ψ and μΓ of a `Model`.
        mass_bulk, mass_wall, phi_min, phi_max: the integrals of φ and ψ, and the least and the
            greatest φ, of a `Model`.
        mass_b, b_min, b_max: the integral, the least and the greatest value of each named field b.
        supplied_b_left: how much of b has entered since t = 0, if it has a fixed value on the part
            called left.
        g: the value of each global field g.
        energy_remeshed: the total change of the energy that new meshes have caused, if the mesh
            adapts.
        inflow_phi, outflow_phi: how much of φ has come in and gone out since t = 0, if fluid
            crosses the boundary. Each other bulk field has the same pair.
        velocity, pressure: the velocity, in quadratic elements, and the physical pressure, if there
            is a flow.
        energy_kinetic, energy_total: the kinetic energy ½∫ρ|v|², and its sum with the free energy
            in the same units, if there is a flow.
        displacement, stress, energy_elastic: a vector with a component for each axis, a 3 × 3
            tensor, and the energy that they store, if there is elasticity.
        eigenvalues, unstable, barriers: for a state from `Simulation.steady`, the leading rates of
            growth, how many modes grow, and the heights of a saddle.
        mode1_phi, mode2_phi: for such a state, each field's share of each mode.
    """

    step: int
    time: float
    dt: float
    energy: float

    def __init__(
        self,
        unknowns: MixedSpace,
        energy_analysis: FreeEnergyAnalysis,
        solution: IntegratorState,
        iterations: float,
        is_output: bool,
        more: Mapping[str, float],
        solid: ElasticTerm | None,
    ) -> None:
        self._unknowns, self._solution, self.domain = unknowns, solution, unknowns.grid.domain
        self._energy_analysis, self._solid = energy_analysis, solid
        self._row = _row(unknowns, solution, iterations) | {
            "nodes": unknowns.grid.nodes.count,
            **more,
        }
        self._arrays: dict[str, Array] = {}
        self._modes: dict[str, tuple[str, Array]] = {}  # by name, a field and a vector like x
        self._functions: dict[str, fem.Function] = {}
        self.is_output = is_output
        vars(self).update(self._row)

    @functools.cached_property
    def _deformation(self) -> dict[str, Array]:
        """The displacement and the stress, if there are any. Every rank must ask together."""
        solid, solution = self._solid, self._solution
        return solid.deformation(solution.u, solution.time)._asdict() if solid else {}

    def _with_ghosts(self) -> "State":
        """Fetch the neighbours' values now, so that one rank alone may ask for a function later."""
        if not self._arrays:
            unknowns, flow = self._unknowns, self._solution.flow
            names = (name for name in unknowns.names if not unknowns.lowered[name].integral)
            self._arrays = {name: unknowns.local(name, self._solution.x) for name in names}
            self._arrays |= {name: unknowns.local(*own) for name, own in self._modes.items()}
            if flow:
                self._arrays["velocity"] = flow.nodes.spread(BULK, flow.velocity)
                self._arrays["pressure"] = unknowns.grid.nodes.expand(BULK, flow.pressure)
            for name, rows in self._deformation.items():
                blank = blank_tensor(self.domain, _shape(self.domain, name))
                columns = rows.T[: blank.function_space.dofmap.index_map_bs]
                local = [unknowns.grid.nodes.expand(BULK, column) for column in columns]
                self._arrays[name] = np.column_stack(local).ravel()
        return self

    def _function(self, name: str) -> fem.Function:
        unknowns, flow, values = self._unknowns, self._solution.flow, self._arrays[name]
        if flow and name == "velocity":
            return flow.nodes.function(values, name)
        if name in self._deformation:
            function = blank_tensor(self.domain, _shape(self.domain, name)).copy()
            function.x.array[:], function.name = values, name
            return function
        field = self._modes[name][0] if name in self._modes else name
        side = unknowns.side(field) if field in unknowns.names else BULK
        return unknowns.grid.function(side, values, name)

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self._arrays:
            raise KeyError(f"{name!r} is no field or potential. {suggestion(name, self._arrays)}")
        if name not in self._functions:
            self._functions[name] = self._function(name)
        return self._functions[name]

    def __getattr__(self, name: str) -> Any:
        if name in (arrays := vars(self).get("_arrays", ())):
            return self[name]
        known = [*vars(self).get("_row", ()), *arrays]
        raise AttributeError(f"a state has no {name!r}. {suggestion(name, known)}")

    def __repr__(self) -> str:
        return f"State(step={self.step}, time={self.time:g}, energy={self.energy:g})"


def row_of(state: State) -> dict[str, float]:
    """The state's row of the history."""
    return state._row


def add_column(state: State, name: str, value: float) -> None:
    state._row[name] = vars(state)[name] = value


def add_findings(state: State, findings: Findings) -> None:
    unknowns = state._unknowns
    vars(state).update(
        eigenvalues=findings.eigenvalues, unstable=findings.unstable, barriers=findings.barriers
    )
    for number, mode in enumerate(findings.modes, 1):
        x = np.pad(mode, (0, unknowns.size - len(mode)))
        for field in (
            v for v in unknowns.lowered.named if v.name in unknowns.names and v.on != "global"
        ):
            state._modes[f"mode{number}_{field.name}"] = field.name, x


def edited_in(state: State) -> list[str]:
    """The names of the state's functions whose values on this rank are no longer the state's."""
    return [
        name
        for name, function in state._functions.items()
        if function.x.array.tobytes() != state._arrays[name].tobytes()
    ]


def nodal_of(state: State, name: str) -> Array:
    """The nodal values of a field, a potential, a derivative such as "dt(c)", or a component.

    Every rank must call this.
    """
    if (flow := state._solution.flow) and name in FLOW_NAMES:
        columns = np.column_stack([flow.at_nodes(), flow.pressure])
        return columns[:, FLOW_NAMES.index(name)].copy()
    if state._solid and name in ELASTIC_NAMES and name not in state._unknowns.lowered:
        array, column = ELASTIC_NAMES[name]
        return state._deformation[array][:, column].copy()
    unknowns, (operator, own) = state._unknowns, split_name(name)
    if operator in GRADIENT:
        return unknowns.functional(name) @ state._solution.x[unknowns.span_of(name)]
    if operator:
        return unknowns.fields.nodal(own, state._solution.rate)
    return unknowns.nodal(name, state._solution.x)


def saved_sides(unknowns: MixedSpace) -> dict[str, int]:
    """The sides that a snapshot has. Its "wall" is all the facets on which any field lives."""
    surfaces = [field for field in unknowns.variables if field.on == "wall"]
    names = sorted({name for field in surfaces for name in field.parts or [THE_WALL]})
    side = unknowns.side_of(Place("wall", (*names,))) if {*names} - {THE_WALL} else WALL
    return {"bulk": BULK} | ({"wall": side} if unknowns.grid.sizes[side] else {})


def _given_velocity(unknowns: MixedSpace, terms: Iterable[GivenVelocity], time: float) -> Array:
    points = unknowns.grid.sides[BULK].points.T
    velocity = np.zeros((len(points), 3))
    with np.errstate(all="ignore"):
        for term in terms:
            velocity[:, : len(term.velocity)] += Sampled(term.velocity, points)(time)
    return velocity


def arrays_of(state: State) -> dict[str, dict[str, Array]]:
    """The arrays that a snapshot holds, at this rank's nodes.

    They are listed first by their side, which is "bulk" or "wall", and then by name. A vector has
    three columns, and a tensor nine. A field is NaN where it does not live.
    """
    arrays: dict[str, dict[str, Array]] = {"bulk": {}, "wall": {}}
    unknowns, sides = state._unknowns, saved_sides(state._unknowns)
    sources = {name: (name, state._solution.x) for name in unknowns.names} | state._modes
    for name, (field, x) in sources.items():
        if (on := unknowns.lowered[field].on) != "global":
            arrays[on][name] = values = unknowns.nodal(field, x)
            if (side := unknowns.side(field)) != sides.get(on, side):
                is_there = np.isin(np.arange(len(values)), unknowns.grid.sides[side].nodes)
                arrays[on][name] = np.where(is_there, values, np.nan)
    if state._solid:
        nodes = unknowns.grid.sides[state._solid.side].nodes
        for name, rows in state._deformation.items():
            arrays["bulk"][name] = np.full_like(rows, np.nan)
            arrays["bulk"][name][nodes] = rows[nodes]
    if flow := state._solution.flow:
        arrays["bulk"] |= {"velocity": flow.at_nodes(), "pressure": flow.pressure}
    elif (given := unknowns.lowered.of_kind(GivenVelocity)) and "velocity" not in arrays["bulk"]:
        arrays["bulk"]["velocity"] = _given_velocity(unknowns, given, state.time)
    return arrays


def wells_of(state: State) -> dict[str, list[float]]:
    """The two wells of each field, or an empty list for a field that does not have two."""
    fields = [field for field in state._unknowns.variables if field.on != "global"]
    return {field.name: state._energy_analysis.wells(field, state.time) or [] for field in fields}


def unknowns_of(state: State) -> MixedSpace:
    return state._unknowns


class Log:
    """Keeps a row for each step, at eight bytes for each value."""

    def __init__(self) -> None:
        self._columns: dict[str, array[float]] = {}
        self._step = -1

    def note(self, state: State) -> None:
        """Add the state's row, unless it is there already, as when a second run begins."""
        if state.step != self._step:
            self._step = state.step
            for name, value in row_of(state).items():
                self._columns.setdefault(name, array("d")).append(value)

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(column) for name, column in self._columns.items()}
