"""Checks that the mesh resolves the model, and that the fields are where it has a meaning."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, extent, largest, summed
from .._model import kinds
from .._problem.free_energy import DensityProfile
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._problem.terms.sampling import Sampler
from .._symbolic.tables import lookups
from .posedness import WellPosedness

# The mesh is too coarse from these multiples of a length on.
_STICKS = 1.3  # an interface moves in jerks
_PINS = 0.8  # a contact line stops short of its angle
_FLIPS = 2.0  # a flip from node to node gains more than its gradients cost
# The potential's own forces are of order 1, and push a field past an obstacle by that over the
# penalty. A field may pass it by this force, and by a little more.
_FORCE, _SLACK = 3.0, 0.01


def _spacing(problem: Problem, profile: DensityProfile) -> float:
    """The distance between nodes where they are sparse."""
    unknowns, term = problem.unknowns, profile.term
    distances = unknowns.grid.node_distances(unknowns.side_of(term.place), term.site)
    return float(largest(problem.comm, distances.max(initial=0))[0])


def _on_own_side(
    problem: Problem, jacobian: Jacobian, profile: DensityProfile, concavity: float, h: float
) -> Iterator[str]:
    """Warn if nodes that are h apart cannot resolve a field's interfaces."""
    name, lowered = profile.root, problem.unknowns.lowered
    k = jacobian.greatest("stiffness", name)
    if k and h > _STICKS * (width := math.sqrt(k / concavity)):
        key = lowered.labels.get(f"field.{name}.gradient")
        what, cure = key or f"the interfaces of {name}", key or "its gradient"
        size = width * problem.unknowns.grid.domain.degree
        yield (
            f"the mesh is too coarse for {what}: its nodes are up to {h:.3g} apart, and "
            f"interfaces will stick to them. Refine to h = {size:.3g} or less, or raise {cure}."
        )


def _has_contact_line(problem: Problem, trace: str, u: Array) -> bool:
    """Whether a contact line may form: the wall's mass can change, or it has both phases."""
    field = problem.unknowns.lowered[trace]
    if not any(
        list(weights) == [field.mass] for _, weights in problem.conservation.report.combinations
    ):
        return True
    low, high = problem.energy_analysis.ranges[field.trace_of or trace]
    least, most = extent(problem.comm, u[problem.unknowns.fields[trace]])
    return most - least > 0.8 * (high - low)


def _on_trace(
    problem: Problem,
    jacobian: Jacobian,
    profile: DensityProfile,
    concavity: float,
    h: float,
    u: Array,
) -> Iterator[str]:
    """Warn if nodes that are h apart cannot resolve the wall's own length.

    For the double well, that length is δ√κ, or εδ if that is more.
    """
    own = problem.unknowns.lowered[profile.root]
    traces = [
        v.name for v in problem.unknowns.variables if v.bulk and own.name in (v.name, v.trace_of)
    ]
    along = sum(jacobian.greatest("stiffness", name) for name in traces)
    # A coupling that gives way passes on less of the bulk's stiffness, and in the end none.
    across = (
        jacobian.greatest("stiffness", own.family)
        * (own.alpha**2 - own.compliance * concavity)
        / concavity
    )
    length = max(math.sqrt(along / concavity), across)
    name = (traces or [profile.root])[0]
    can_pin = profile.wells > 1 and _has_contact_line(problem, name, u)
    key = problem.unknowns.lowered.label(f"field.{name}.gradient")
    if own.bulk and not length:
        yield (
            f"{key} is 0, and K is too large for {own.bulk} to hold {name} against the wall's "
            f"energy, so {name} may flip from node to node. Raise {key}, or lower K."
        )
    elif length and h > (_PINS if can_pin else _FLIPS) * length:
        effect = (
            f"{name} may flip from node to node"
            if h > _FLIPS * length
            else "a contact line may pin on them"
        )
        enough = (_PINS if profile.wells > 1 else 1.0) * length
        enough *= problem.unknowns.grid.domain.degree
        yield (
            f"the mesh is too coarse for the wall's own length, {length:.3g}: its nodes are up to "
            f"{h:.3g} apart, so {effect}. Refine to below h = {enough:.3g}"
            + (f", or raise {key}." if traces else ".")
        )


def cautions(problem: Problem, x: Array, spacing: float | None = None) -> Iterator[str]:
    """Yield the warnings for a start x. A mesh that adapts gives the `spacing` of its nodes."""
    unknowns, energy_analysis = problem.unknowns, problem.energy_analysis
    jacobian = problem.lagged_jacobian(x, 0.0, 0.0)
    for profile, concavity in zip(
        energy_analysis.profiles, energy_analysis.concavities, strict=True
    ):
        if profile.term.side == unknowns.grid.domain.dimension:
            continue  # a wall of points has nothing along it to resolve
        h = _spacing(problem, profile) if concavity and spacing is None else spacing or 0.0
        if (
            concavity
            and energy_analysis.is_own(profile)
            and not unknowns.lowered[profile.root].bulk
        ):
            yield from _on_own_side(problem, jacobian, profile, concavity, h)
        elif concavity:
            yield from _on_trace(problem, jacobian, profile, concavity, h, x[unknowns.u])
    for caution in unknowns.lowered.cautions:
        if caution.has_wall in (None, unknowns.grid.domain.has_wall):
            yield caution.message


class TableRanges:
    """The tables of the fields in a problem's formulas."""

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.comm
        self._each = [
            (formula.label, lookup, Sampler(problem.unknowns, [lookup.argument], formula.site))
            for formula in problem.formulas
            for lookup in lookups(formula.expression)
        ]

    def complaints(self, x: Array, t: float) -> Iterator[str]:
        """Yield a message for each table that the fields have left well behind."""
        for label, lookup, argument in self._each:
            if message := lookup.complaint(*extent(self._comm, argument(x, t)[0]), label, t):
                yield message


class Validity:
    """It refuses a start, or stops a run, whose fields are where the model has no meaning."""

    def __init__(self, problem: Problem, x: Array) -> None:
        lowered, energy_analysis = problem.unknowns.lowered, problem.energy_analysis
        has_form = any(
            isinstance(term, kinds.GeneralEnergy | kinds.CellEnergy) for term in lowered.terms
        )
        names = {
            profile.root
            for profile, concavity in zip(
                energy_analysis.profiles, energy_analysis.concavities, strict=True
            )
            if not lowered[profile.root].bulk and (concavity or profile.curvature.uses("t"))
        }
        self._without_gradient: list[str] = []
        self._posedness, self._tables = WellPosedness(problem.unknowns), TableRanges(problem)
        names -= {
            lowered[name].name
            for term in lowered.of_kind(kinds.Inertia)
            for name in term.changes
            if name != lowered[name].name
        }
        if names and not has_form:  # a user's form may be a gradient energy
            jacobian = problem.lagged_jacobian(x, 0.0, 0.0)
            self._without_gradient = [
                name
                for name in sorted(names)
                if jacobian.greatest("dissipation", name)
                and not jacobian.greatest("stiffness", name)
            ]

    def require(self, problem: Problem, x: Array, t: float) -> None:
        if self._posedness.unknowns is not problem.unknowns:
            self._posedness, self._tables = WellPosedness(problem.unknowns), TableRanges(problem)
        for message in self._tables.complaints(x, t):
            raise (RunError if t else InputError)(message)
        if not (t and problem.has_constant_transport):
            self._posedness.require(x, t)
        backwards = _diffusing_backwards(problem, self._without_gradient, x, t)
        for message in (*_past_obstacles(problem, x, t), *backwards):
            raise (RunError if t else InputError)(message)


def _past_obstacles(problem: Problem, x: Array, t: float) -> Iterator[str]:
    """A start may lie beyond an obstacle in places, and is soon pulled in. Its mean may not."""
    unknowns = problem.unknowns
    for term in unknowns.lowered.terms:
        if not (isinstance(term, kinds.LocalEnergy) and term.penalty):
            continue
        (name,), site = term.density.variables, unknowns.site_of(term.place)
        values, most = unknowns.nodal(name, x)[site.nodes], 1 + _SLACK + _FORCE / term.penalty
        entry = unknowns.fields.entries[name]
        at_start = np.abs(entry.weight * np.array(problem.energy_analysis.start[entry.block])).max()
        peak = largest(problem.comm, np.abs(values).max(initial=0))[0]
        amount, size = summed(problem.comm, np.array([site.weights @ values, site.weights.sum()]))
        is_overfull = term.place.on == "bulk" and abs(amount) > most * size
        if is_overfull or peak > most + max(at_start - 1, 0):
            yield (
                f"|{name}| is up to {peak:.3g} at t = {t:g}, but {term.label} is a "
                "double-obstacle, which confines it to 1. A source, a reaction, a velocity or the "
                "start brings more than fits. Make that vanish at the obstacles, or use a "
                "potential that has none."
            )


def _diffusing_backwards(
    problem: Problem, names: Sequence[str], x: Array, t: float
) -> Iterator[str]:
    """With no gradient energy, a field diffuses at the rate D + m f″, which must not be below 0."""
    unknowns = problem.unknowns
    for name in names:
        place, weights = unknowns.fields[name], unknowns.site(name).weights
        bends = problem.curvature(x[unknowns.u], t)[place] / weights
        if not anywhere(problem.comm, (bends < 0).any()):
            continue
        jacobian = problem.lagged_jacobian(x, t, 0.0)
        m, D = jacobian.coefficient("dissipation", name), jacobian.coefficient("diffusion", name)
        if anywhere(problem.comm, (D + m * bends < 0).any()):
            yield (
                f"the energy of {name} is concave in places at t = {t:g}, and it has a mobility "
                "but no gradient, so it diffuses backwards and would flip from node to node. "
                "Give it a gradient."
            )
