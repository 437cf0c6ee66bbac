"""The nodal interpolation of initial data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.errors import InputError, about
from .._base.parallel import together
from .._fem.discretisation import Discretisation, NodalQuadrature
from .._fem.domain import Domain
from .._fem.interpolation import interpolation
from .._fem.layout import BULK
from .._fem.serial_mesh import DistributedMesh
from .._model import kinds
from .._model.lowered import LoweredModel
from .._problem.integrals import Integrals
from .._problem.laying_out import over_regions
from .._problem.space import MixedSpace
from .._problem.terms.sampling import require_finite
from .._problem.terms.velocity import SavedVelocity
from .._symbolic import random
from .._symbolic.expression import Expression
from .._symbolic.parser import parse
from .._symbolic.program import at_points, evaluate


@dataclass(frozen=True)
class NodalValues:
    """Values at this rank's nodes, from a checkpoint. `placed` is their mesh if it has adapted."""

    values: Array
    placed: DistributedMesh | None = None


Initial: TypeAlias = (
    float | str | Expression | Callable[[Array], ArrayLike] | fem.Function | NodalValues
)
Draw: TypeAlias = Callable[[str, str], Array]
"""From the names of a random variable and of a field to values at all this rank's nodes."""


def _of_function(unknowns: MixedSpace, name: str, function: fem.Function) -> Array:
    grid, mesh = unknowns.grid, function.function_space.mesh
    side = BULK if mesh is grid.domain.mesh else unknowns.side(name)
    if mesh is not grid.spaces[side].mesh:
        raise InputError("it is on another mesh. Interpolate it onto this domain.")
    return grid.nodal(side, function)


def _values(unknowns: MixedSpace, name: str, given: Initial, draw: Draw) -> Array:
    nodes, _, points = unknowns.site(name)
    if isinstance(given, NodalValues):
        return given.values[nodes]
    if isinstance(given, fem.Function):
        return _of_function(unknowns, name, given)[nodes]
    if callable(given):
        with together(unknowns.comm):
            result = np.asarray(given(points), dtype=float)
            if result.shape not in ((), nodes.shape):
                raise InputError("it must return one value for each column of x.")
        return result + np.zeros(len(nodes))
    if hasattr(given, "__len__") and not isinstance(given, str | Expression) and np.ndim(given):
        raise InputError(
            "an array has no meaning, since the nodes have an order of their own. Pass a function "
            "of the points x, such as lambda x: RegularGridInterpolator(axes, data)(x[:2].T) with "
            "SciPy, or a DOLFINx function."
        )
    formula = formula_of(given, unknowns.lowered)
    drawn = {v: draw(v, name) for v in sorted(formula.variables) if v[0] == "#"}

    def sample(_: kinds.Place, own: Expression, site: NodalQuadrature) -> Array:
        random_values = {variable: values[site.nodes] for variable, values in drawn.items()}
        return evaluate(own, len(site.nodes), {**at_points(site.points), **random_values})

    return np.asarray(over_regions(unknowns, unknowns.lowered[name], formula, sample))


def formula_of(start: object, lowered: LoweredModel) -> Expression:
    if isinstance(start, Expression):
        return start
    return parse(start, "xyz", lowered.constants, random=True, regions=True)


def with_velocity(lowered: LoweredModel, saved: SavedVelocity) -> LoweredModel:
    """The model whose flow starts from this velocity."""
    terms = (
        replace(t, saved=saved) if isinstance(t, kinds.ComputedVelocity) else t
        for t in lowered.terms
    )
    return replace(lowered, terms=tuple(terms))


def is_random(given: Initial, lowered: LoweredModel) -> bool:
    formula = formula_of(given if isinstance(given, str) else 0, lowered)
    return any(name[0] == "#" for name in formula.variables)


def draws(unknowns: MixedSpace, seed: int) -> Draw:
    return lambda variable, name: random.draw(variable, unknowns.grid.nodes.ids, seed, name)


def draws_from(coarse: Domain, unknowns: MixedSpace, seed: int) -> Draw:
    """The random values of another mesh's nodes, interpolated to the nodes of these unknowns."""
    ids = Discretisation(coarse).nodes.ids
    carry = interpolation(DistributedMesh(coarse), DistributedMesh(unknowns.grid.domain))
    return lambda variable, name: carry @ random.draw(variable, ids, seed, name)


def initial_fields(unknowns: MixedSpace, given: Mapping[str, Initial], draw: Draw) -> Array:
    """Evaluate the initial data, and return the vector u of all fields.

    A trace comes after its bulk field, and so replaces it at the wall's nodes. A coupled field
    that is an unknown of its own, and has no initial data, begins as its bulk field divided by α.
    """
    u = np.zeros(unknowns.fields.size)
    for field in unknowns.variables:
        if field.name in given:
            label = unknowns.lowered.label(f"field.{field.name}.initial")
            with about(label):
                values = _values(unknowns, field.name, given[field.name], draw)
            points = unknowns.site(field.name).points
            require_finite(unknowns.comm, values, points, label, "Correct the formula.")
            u[unknowns.fields[field.name]] = values / field.scale
        elif field.bulk and not field.trace_of:
            in_bulk = unknowns.at(field.bulk, unknowns.site(field.name))
            u[unknowns.fields[field.name]] = u[in_bulk] / field.alpha
    Integrals(unknowns).fill(x := np.concatenate([u, np.zeros(unknowns.size - len(u))]), 0.0)
    return x[unknowns.u].copy()
