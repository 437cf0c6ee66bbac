"""A study of convergence: its levels, their common start, and what they are compared with."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, RunError, brief, choose, number, whole
from .._base.parallel import warn
from .._case.case import Case
from .._case.scripted import case_of
from .._fem.domain import Domain
from .._io.units import Units, dimension_of_body
from .._io.writer import origin_of
from .._model.kinds import Place, ThermalNoise
from .._model.lowered import LoweredModel
from .._model.manufactured import Exact, exact_formula, exact_of, solved_by
from .._problem.laying_out import laid_out
from .._problem.problem import Problem
from .._simulation.initial import draws, initial_fields
from .._simulation.loop import TimeLoop
from .._simulation.simulation import Simulation, inputs_of, loop_of, remade
from .._symbolic.expression import variable
from .._time.implicit import Implicit
from .._time.scheme import Scheme, fixed_step
from .errors import against_exact, against_finer, cell_size
from .orders import Study

EXACT = "the exact solution"  # the reference of a study that needs no finer run
_QUANTITIES = {"h": "length", "dt": "time"}
_FIRST_STEPS = 8  # of the coarsest level, if the case gives no dt
_FINER = {1: 4, 2: 4, 3: 2}  # by dimension: the refinement from the last level to the reference
_RUN_IN, _RUN_IN_STEPS = 1 / 8, 16  # the share of the run that prepares its start, and the steps
_ADAPTS = (
    "a study refines a mesh that stays as it is, and this one adapts. Give the domain cells or h "
    "and remove [adapt], or compare runs at two values of adapt.tolerance."
)
_NOISY = (
    "a study compares runs that each meet another noise, so it would show no order. Set "
    "noise.temperature = 0, or remove [noise]."
)


class Subject(NamedTuple):
    """What a study refines.

    Attributes:
        exact: the solution, unless it is manufactured or unknown.
        domains: gives the domain for each factor of refinement.
        simulation: takes a domain, a scheme, and the domain on which a random start is drawn.
        units: the table [units] of its case.
    """

    name: str
    end: float
    scheme: Scheme
    dimension: int
    exact: Exact
    manufactures: bool
    domains: Callable[[Sequence[float]], list[Domain]]
    simulation: Callable[[Domain, Scheme, Domain | None], Simulation]
    units: Mapping[str, str]


def of_case(case: Case, scheme: Scheme | None = None) -> Subject:
    if case.adapt:
        raise InputError(_ADAPTS)
    if case.tables.get("noise", {}).get("temperature"):
        raise InputError(_NOISY)
    if case.manufactures and not case.exact:
        raise InputError("there is no solution to manufacture. Give its formulas in [exact].")
    for key in (key for key in ("steady", "stop") if case.tables["time"].get(key)):
        warn(case.comm, f"a study runs to time.end, so it does not use time.{key}.")
    table = case.domain_table

    def domains(factors: Sequence[float]) -> list[Domain]:
        if max(factors) == 1:
            return [table.domain()]
        shapes = [table.refined(factor) for factor in factors]
        shapes[-1].check_size(case.comm)
        return [table.domain(shape) for shape in shapes]

    end, dimension = number("time.end", case.end, above=0), table.geometry.dimension
    own = case.name, end, scheme or case.scheme, dimension, case.exact, case.manufactures
    return Subject(*own, domains, case.simulation, case.tables.get("units", {}))


def _of_simulation(
    given: Simulation,
    end: float | None,
    scheme: Scheme | None,
    exact: Mapping[str, float | str],
    make: Callable[[float], Domain] | None,
) -> Subject:
    inputs = inputs_of(given)
    if given.adapt or inputs.lowered.of_kind(ThermalNoise):
        raise InputError(_ADAPTS if given.adapt else _NOISY)
    if end is None:
        raise InputError("end is missing. Give the last time, as in converge(simulation, end=1).")
    names = (choose(name, inputs.lowered.equations, "field or potential") for name in exact)
    formulas = (exact_formula(inputs.lowered, text) for text in exact.values())

    def domains(factors: Sequence[float]) -> list[Domain]:
        if max(factors) == 1:
            return [inputs.domain]
        if make is None:
            raise InputError(
                "a study in space needs finer meshes. Give domain, as in "
                "domain=lambda k: Domain.disk(h=0.2 / k)."
            )
        return [make(factor) for factor in factors]

    def simulation(domain: Domain, own: Scheme, first: Domain | None) -> Simulation:
        return remade(given, dataclasses.replace(inputs, domain=domain), None, own, first)

    return Subject(
        "the simulation",
        number("end", end, above=0),
        scheme or given.scheme,
        inputs.domain.dimension,
        dict(zip(names, formulas, strict=True)),
        inputs.manufactured is not None,
        domains,
        simulation,
        origin_of(given).tables.get("units", {}),
    )


def _prepare(simulations: Sequence[Simulation], end: float) -> None:
    """Give some simulations of a manufactured solution, on one mesh, a start that costs no order.

    The formulas' values at the nodes lie a little off the mesh's own solution. The quick decay of
    that gap would hide the order in time, so it is left to a short run that ends at t = 0.
    """
    unknowns, span = loop_of(simulations[0]).problem.unknowns, _RUN_IN * end
    earlier = {"t": variable("t") - span}
    exact = {name: own.substitute(earlier) for name, own in exact_of(unknowns.lowered).items()}
    starts = {n: exact[n].substitute({"t": 0.0}) for n in unknowns.roots if n in exact}
    try:
        with np.errstate(all="ignore"):
            shifted = laid_out(unknowns.grid, solved_by(unknowns.lowered, exact))
            u = initial_fields(shifted, starts, draws(shifted, 0))
            scheme = Implicit(span / _RUN_IN_STEPS)
            loop = TimeLoop(Problem(shifted, u), u, scheme, simulations[0].solver, is_quiet=True)
        for _ in loop.run(span, (), None):
            pass
    except (InputError, RunError):
        warn(
            unknowns.comm,
            f"the exact solution cannot be followed from t = {-span:g} to 0, so the start is only "
            "its values at the nodes. That may lower the order in time.",
        )
        return
    for simulation in simulations:
        loop_of(simulation).begin_anew(u=loop.current.u.copy())


def _column_units(units: Units, lowered: LoweredModel, domain: Domain) -> Units:
    """The units of the sizes, and as "NAME.l2" and so on those of the norms in L².

    The other norms add values to their gradients, so they have no unit.
    """
    body = dimension_of_body(domain.dimension, domain.symmetry)
    found = {size: units.get(name) for size, name in _QUANTITIES.items()}
    for field in lowered.named:
        is_same = field.trace_of and field.scale == 1 and units.get(field.name) is None
        sources = {
            field.name: field.root if is_same else field.name,
            field.potential: field.potential,
        }
        for name, source in sources.items():
            powers = {source: 1, "length": (body - (field.on == "wall")) / 2}
            found[f"{name}.l2"] = found[f"{name}.l2_max"] = units.product(powers)
            found[f"{name}.l2_l2"] = units.product(powers | {"time": 0.5})
    return Units({name: unit for name, unit in found.items() if unit})


def study(
    subject: Subject,
    refine: str,
    levels: int,
    finer: float | None,
    say: Callable[[str], None] = lambda _: None,
) -> Study:
    """Run the levels and compare them. `say` is told what they are, once they have been set up."""
    scheme: Any = subject.scheme
    end, in_time, in_space = subject.end, refine != "space", refine != "time"
    has_exact = bool(subject.exact or subject.manufactures) and finer is None
    has_exact &= in_space or not subject.manufactures  # the mesh's error would hide the order
    usual = _FINER[subject.dimension] if in_space else 16 if scheme.order == 1 else 4
    factors = [2.0**level for level in range(levels)]
    factors += [] if has_exact else [factors[-1] * (finer or usual)]
    steps = [(fixed_step(scheme) or end / _FIRST_STEPS) / factor for factor in factors]
    schemes = [dataclasses.replace(scheme, dt=dt) if in_time else scheme for dt in steps]
    domains = subject.domains(factors) if in_space else subject.domains([1]) * len(factors)
    simulations = [
        subject.simulation(domain, own, None if domain is domains[0] else domains[0])
        for domain, own in zip(domains, schemes, strict=True)
    ]
    sizes = {"h": [*map(cell_size, domains)]} if in_space else {}
    sizes |= {"dt": steps} if in_time else {}
    lowered = inputs_of(simulations[0]).lowered
    exact = exact_of(lowered) or subject.exact
    is_on_wall = all(lowered[name].place == Place("wall") for name in exact)
    if has_exact and is_on_wall and not domains[0].has_wall:
        raise InputError(
            f"[exact] has only {', '.join(exact)}, and the domain has no wall. Give "
            f"exact.{lowered.names[0]}."
        )
    units = Units.of(subject.units)
    finest = " and ".join(units.amount(own[-1], _QUANTITIES[size]) for size, own in sizes.items())
    reference = EXACT if has_exact else f"a run at {finest}"
    what = "space and time" if refine == "both" else refine
    say(f"{subject.name}: {levels} levels in {what}, against {reference}")
    if subject.manufactures:
        for group in ([own] for own in simulations) if in_space else [simulations]:
            _prepare(group, end)
    if has_exact:
        errors = [against_exact(simulation, exact, end) for simulation in simulations]
    else:
        errors = against_finer(simulations[:-1], simulations[-1], end)
    if not {*errors[0].names} & {*lowered.names}:
        raise InputError("[exact] has no field that has a norm. Give one in the bulk or on a wall.")
    sizes = {label: own[:levels] for label, own in sizes.items()}
    of_columns = _column_units(units, lowered, domains[0])
    return Study(domains[0].comm, subject.name, sizes, errors, lowered.names, reference, of_columns)


def checked(levels: int, finer: float | None, prefix: str = "") -> tuple[int, float | None]:
    count = whole(f"{prefix}levels", number(f"{prefix}levels", levels, most=12), 2)
    return count, None if finer is None else number(f"{prefix}finer", finer, above=1, most=1e4)


def converge(
    case: str | os.PathLike[str] | Simulation,
    changes: Mapping[str, object] | None = None,
    *,
    refine: str = "time",
    levels: int = 4,
    finer: float | None = None,
    manufacture: bool = False,
    scheme: Scheme | None = None,
    end: float | None = None,
    exact: Mapping[str, float | str] | None = None,
    domain: Callable[[float], Domain] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Study:
    """Measure the orders of convergence, as `liuwu converge` does.

    Args:
        case: a case file, the name of a bundled case, or a `Simulation`, which is left as it is.
        changes: new values for a case, as for `load_case`.
        refine: what each level halves: the step for "time", the cells for "space", or "both".
        levels: the number of levels.
        finer: compare with a run that is so many times finer than the last level.
        manufacture: derive the sources with which a case's `[exact]` is the solution. A simulation
            says that by its own argument `manufactured`.
        scheme: a scheme to take the place of the case's, with the step of the first level.
        end: for a simulation, the time at which each run ends.
        exact: for a simulation that is not manufactured, the formulas of its solution by name.
        domain: for a simulation, a function that returns the domain whose cells are 1, 2, 4 and so
            on times smaller than the first level's.
        comm: for a case, the MPI communicator.
    """
    refine = choose(refine, ["time", "space", "both"], "kind of refinement")
    if not isinstance(scheme, Scheme | None):
        raise InputError(f"scheme must be such as BDF2(dt), not {brief(scheme)}.")
    if isinstance(case, Simulation):
        if changes or (manufacture and inputs_of(case).manufactured is None):
            raise InputError(
                "changes and manufacture are for a case file. Give a Simulation its own arguments."
            )
        subject = _of_simulation(case, end, scheme, exact or {}, domain)
    elif not (end is None and exact is None and domain is None):
        raise InputError("end, exact and domain are for a Simulation. Give a case its changes.")
    else:
        subject = of_case(case_of(case, changes, comm, (), manufacture), scheme)
    return study(subject, refine, *checked(levels, finer))
