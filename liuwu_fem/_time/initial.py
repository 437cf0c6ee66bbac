"""Initial data, at the nodes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from .._algebra.nodal import require_finite
from .._arrays import Array
from .._errors import InputError
from .._formulas import noise
from .._formulas.program import at_points, evaluate
from .._formulas.reader import parse
from .._parallel import together
from .._space.domain import Domain

Initial: TypeAlias = float | str | Callable[[Array], Any] | fem.Function


def _of_function(domain: Domain, name: str, function: Any) -> Array:
    """The mean over the copies of each node: ghosts and periodic images."""
    side = int(function.function_space.mesh is domain.wall_mesh)
    space = domain._nodes.traced
    if function.function_space.mesh is not domain.mesh and (side, name) != (1, "psi"):
        raise InputError(f"initial.{name} is on another mesh. Interpolate it onto this domain.")
    linear = domain._blanks[side].copy()
    linear.interpolate(function)
    linear.x.scatter_forward()
    values, counts = ([np.zeros(len(c)) for c in space.columns] for _ in range(2))
    values[side], counts[side] = linear.x.array, counts[side] + 1
    return space.collect(*values) / np.maximum(space.collect(*counts), 1)


def _values(
    domain: Domain, name: str, given: Initial, seed: int, constants: Mapping[str, float]
) -> Array:
    nodes = domain._nodes
    place = nodes.on_wall if name == "psi" else slice(None)
    points, ids = nodes.points[:, place], nodes.ids[place]
    if isinstance(given, fem.Function):
        values = _of_function(domain, name, given)[place]
    elif callable(given):
        with together(domain.comm):
            result = np.asarray(given(points), dtype=float)
            if result.shape not in ((), ids.shape):
                raise InputError(f"initial.{name} must return one value for each column of x.")
        values = result + np.zeros(len(ids))
    else:
        try:
            formula = parse(given, "xyz", constants, random=True)
        except InputError as error:
            raise InputError(f"initial.{name}: {error}") from None
        drawn = {v: noise.draw(v, ids, seed, name) for v in formula.variables if v[0] == "#"}
        values = evaluate(formula, len(ids), at_points(points) | drawn)
    require_finite(domain.comm, values, points, f"initial.{name}", "Correct the formula.")
    return values


def initial_field(
    domain: Domain,
    phi: Initial | Array,
    psi: Initial | None,
    seed: int,
    constants: Mapping[str, float],
) -> Array:
    """ψ is the trace of φ, so where it is given it replaces φ at the wall's nodes."""
    u = phi.copy() if isinstance(phi, np.ndarray) else _values(domain, "phi", phi, seed, constants)
    if psi is not None:
        u[domain._nodes.on_wall] = _values(domain, "psi", psi, seed, constants)
    return u
