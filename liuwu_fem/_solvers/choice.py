"""The choice of a linear solver."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.errors import InputError, Mistakes, brief, choose
from .._mesh import limits
from .._mesh.geometry import memory_of
from .._model.lowered import LoweredModel
from .._problem.problem import Problem
from .dense import DenseCorrection
from .direct import Direct
from .iterative import Iterative
from .linear import LinearSolver, Options

# Crossovers in nodes, by dimension, from benchmarks/crossover.py: see docs/performance.md.
# The factors of an interval have no fill, so there the direct solver is always the choice.
_GATHERED_UP_TO = {1: 3_000_000, 2: 300_000, 3: 12_000}
_DIRECT_UP_TO = {1: math.inf, 2: 1_000_000, 3: 8_000}
_REFACTORED_UP_TO = {1: math.inf, 2: 120_000, 3: 2_000}
_FLOW_DIRECT_UP_TO = {1: 0, 2: 100_000, 3: 600}
_FLOW_BYTES = {1: 0.0, 2: 27e3, 3: 140e3}  # that a flow adds to a node, with the iterative solver
_FLOW_FILL = {1: 0, 2: 30, 3: 60}  # the size of a flow's factors, in those of one field
# Up to this many ranks the choice is the same, and so is the result. Beyond, the crossover falls:
# only the iterative solver gains from more ranks.
_FEW_RANKS = 4


@dataclass(frozen=True)
class Solver:
    """The choice of a method for the linear systems of implicit steps.

    Args:
        method: "direct", "iterative", or "auto" for the quicker of those that fit in memory.
        petsc: PETSc options, such as {"ksp_rtol": 1e-10}.
    """

    method: str = "auto"
    petsc: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        mistakes = Mistakes()
        with mistakes.noted("method: "):
            method = choose(self.method, ["auto", "direct", "iterative"], "method")
            object.__setattr__(self, "method", method)
        if not isinstance(self.petsc, Mapping):
            raise InputError(f"petsc must map options to their values, not {brief(self.petsc)}.")
        for name, value in self.petsc.items():
            is_name = re.fullmatch(r"-?[A-Za-z][A-Za-z0-9_]{0,200}", name)
            if not is_name or not isinstance(value, str | int | float | None):
                mistakes.add(f"petsc: {brief(name)} must be an option's name with a single value.")
        mistakes.raise_any()


@dataclass(frozen=True)
class Plan:
    """The solvers that were chosen for a problem, and the memory that they will need."""

    method: str
    gathered: bool
    memory: float  # an estimate of the peak, in bytes over all ranks
    flow_method: str  # for a velocity and its pressure


class ProblemSize(NamedTuple):
    """What the choice of a solver depends on."""

    dimension: int
    nodes: float
    width: int  # the unknowns at a node of the bulk
    refactors: bool
    flows: bool = False  # whether a velocity is computed
    degree: int = 1


def width_of(lowered: LoweredModel) -> int:
    return sum(1 + v.has_potential for v in lowered.variables if v.on == "bulk")


def _factor_bytes(dimension: int, nodes: float) -> float:
    """The fill of nested dissection for two unknowns a node, with constants fitted to grids."""
    if dimension == 1:
        return 200 * nodes
    return 100 * nodes * math.log2(nodes + 1) if dimension == 2 else 400 * nodes ** (4 / 3)


def plan(solver: Solver, comm: MPI.Comm, problem: ProblemSize) -> Plan:
    """Choose the solvers for a problem, or refuse it if it does not fit in memory."""
    dimension, nodes, width, refactors, flows, degree = problem
    corners = nodes / degree**dimension  # which carry a flow
    limits.require_indices(dimension, nodes, width, flows, comm.size, np.iinfo(PETSc.IntType).max)
    pairs = max(width / 2, 1)  # the figures were measured for one field and its potential
    lean = limits.BYTES_PER_NODE[dimension] * nodes * (1 + pairs) / 2
    lean += flows * _FLOW_BYTES[dimension] * corners
    factored, memory = lean + pairs**2 * _factor_bytes(dimension, nodes), memory_of(comm)
    of_flow = flows * _FLOW_FILL[dimension] * _factor_bytes(dimension, corners)
    flow_method = solver.method
    if flow_method == "auto":
        quicker = corners <= _FLOW_DIRECT_UP_TO[dimension]
        flow_method = "direct" if quicker and factored + of_flow < memory / 2 else "iterative"
    factored += (of_flow := of_flow * (flow_method == "direct"))
    # A factorisation costs the cube of the width, and a multigrid cycle only the width itself.
    load = nodes * pairs ** (3 if dimension == 2 else 2)
    method = solver.method
    if method == "auto":
        crossover = (_REFACTORED_UP_TO if refactors else _DIRECT_UP_TO)[dimension]
        quicker = load <= crossover * min(1, _FEW_RANKS / comm.size)
        method = "direct" if quicker and factored < memory / 2 else "iterative"
    if method == "direct" and factored > memory:
        raise InputError(
            f"a direct solver needs some {factored / 1e9:.3g} GB here, over the limit of "
            f'{memory / 1e9:.3g} GB. Set solver.method = "iterative".'
        )
    if lean > memory:
        raise limits.too_large(nodes, nodes * memory / lean)
    gathered = method == "direct" and nodes * pairs**2 <= _GATHERED_UP_TO[dimension]
    return Plan(method, gathered, factored if method == "direct" else lean + of_flow, flow_method)


def plan_for(solver: Solver, problem: Problem, is_nonlinear: bool) -> Plan:
    """Choose the solvers for a problem.

    `is_nonlinear` says that the Jacobian will hold the second derivatives of the energy densities,
    and so will change from step to step.
    """
    unknowns, refactors = problem.unknowns, is_nonlinear or not problem.has_constant_transport
    size = unknowns.grid.domain.dimension, unknowns.grid.nodes.count, width_of(unknowns.lowered)
    flows, degree = problem.advection is not None, unknowns.grid.domain.degree
    return plan(solver, problem.comm, ProblemSize(*size, refactors, flows, degree))


def create(solver: Solver, problem: Problem, is_nonlinear: bool) -> LinearSolver:
    unknowns, options = problem.unknowns, Options(solver.petsc)
    chosen = plan_for(solver, problem, is_nonlinear)
    linear: LinearSolver
    if chosen.method == "iterative":
        typical = problem.energy_analysis.typical if is_nonlinear else None
        linear = Iterative(unknowns, options, typical)
    else:
        linear = Direct(unknowns, options, problem.is_gradient_flow, chosen.gathered)
    if problem.solid is None:
        return linear
    problem.solid.solver.choose(solver.method)
    return DenseCorrection(unknowns, linear)


def exact_solver(solver: Solver, problem: Problem, is_symmetric: bool) -> LinearSolver:
    """A direct solver, for exact Jacobians that may be indefinite or all but singular."""
    unknowns, chosen = problem.unknowns, plan_for(Solver("direct"), problem, is_nonlinear=True)
    options = Options({} if solver.method == "iterative" else solver.petsc)
    linear = Direct(unknowns, options, is_symmetric, chosen.gathered)
    return DenseCorrection(unknowns, linear) if problem.solid else linear
