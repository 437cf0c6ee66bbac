"""A generous estimate of how quickly any disturbance can grow, from the Jacobian's nodal parts."""

import numpy as np

from .._arrays import Array, listed
from .._equations.statement import Variable
from .._parallel import largest
from .._space.nodes import WALL
from .jacobian import Jacobian, Role, Sparse
from .unknowns import side_of


def _greatest(jacobian: Jacobian, values: Array) -> float:
    return float(largest(jacobian.unknowns.comm, values.max(initial=0))[0])


def _agility(jacobian: Jacobian) -> dict[str, float]:
    """By field, the square root of the rate at which a unit of its potential moves a node."""
    unknowns, loss = jacobian.unknowns, jacobian.own_nodal("dissipation")
    found = dict.fromkeys(unknowns.roots, 0.0)
    for field in unknowns.variables:
        if field.has_potential and not field.trace_of:
            site, side = unknowns.site(field.name), side_of(field.on)
            along = jacobian.coefficient("dissipation", field.name) * unknowns.grid.laplacians[side]
            rates = (along + loss[unknowns.at(field.potential, site)]) / site.weights
            found[field.name] = _greatest(jacobian, rates) ** 0.5
    return found


def _concavities(jacobian: Jacobian) -> list[Array]:
    """For each side, the most by which the energy can be concave at each unknown of u.

    This is Gershgorin's bound, with each field weighted by how readily it moves.
    """
    unknowns, blocks = jacobian.unknowns, jacobian.nodal("stiffness")
    found = [-jacobian.row_sums("stiffness")[unknowns.u], np.zeros(unknowns.fields.size)]
    agility = _agility(jacobian) if any(b.row_block != b.column_block for b in blocks) else {}
    for block in blocks:
        is_wall = block.side == WALL and unknowns.statement[block.row_block].on == "bulk"
        if block.row_block == block.column_block:
            found[is_wall][block.rows] -= block.values
        elif own := agility[block.row_block]:
            found[is_wall][block.rows] += np.abs(block.values) * agility[block.column_block] / own
    return found


def _separation(jacobian: Jacobian, field: Variable, concavities: list[Array]) -> float:
    """The growth rate of waves on a uniform state that is as unstable as the field's worst node."""
    unknowns, site = jacobian.unknowns, jacobian.unknowns.site(field.name)
    on_own_side = concavities[bool(field.trace_of)][unknowns.fields[field.name]]
    c = _greatest(jacobian, on_own_side / site.weights)
    if not field.trace_of and not any(v.trace_of == field.name for v in unknowns.variables):
        # A wall's energy acts on this bulk field too, as on a static wall.
        c += _greatest(jacobian, concavities[1][unknowns.fields[field.name]] / site.weights)
    if not c:
        return 0.0

    def coefficient(role: Role, name: str) -> float:
        return _greatest(jacobian, jacobian.coefficient(role, name))

    k, m = coefficient("stiffness", field.name), coefficient("dissipation", field.name)
    shortest = 2 * _greatest(jacobian, unknowns.grid.laplacians[side_of(field.on)] / site.weights)
    waves, supply = c * c / (4 * k) if k else c * shortest, 0.0
    if field.trace_of:  # the bulk's gradient holds it back, and the bulk's flow may feed it
        epsilon = coefficient("stiffness", field.trace_of)
        waves = min(waves, 4 * c**3 / (27 * epsilon**2))
        supply = coefficient("dissipation", field.trace_of) * c * c / (4 * epsilon)
    loss = jacobian.own_nodal("dissipation")[unknowns.at(field.potential, site)]
    relaxation = _greatest(jacobian, loss / site.weights) if field.tie == "free" else 0.0
    return max(m * waves, supply) + relaxation * c / field.weight**2


def _reaction(jacobian: Jacobian) -> float:
    """The Perron root of the largest rates at which each field feeds each other one."""
    unknowns, number = jacobian.unknowns, jacobian.unknowns.roots.index
    count, first = len(unknowns.roots), unknowns.y.start
    feeds, pulls, bends = np.zeros((3, count, count))
    own = -jacobian.own_nodal("diffusion")[unknowns.y] / unknowns.pairing
    for name, block in unknowns.balances.blocks.items():
        i = number(unknowns.root_of[name])
        feeds[i, i] = max(feeds[i, i], own[block].max(initial=0))
    for block in jacobian.nodal("stiffness", "diffusion", "dissipation"):
        i, j = (number(unknowns.root_of[name]) for name in (block.row_block, block.column_block))
        at = listed(block.rows)
        weights = unknowns.mass[at] if block.role == "stiffness" else unknowns.pairing[at - first]
        if block.role == "stiffness":
            bends[i, j] += np.abs(block.values / weights).max(initial=0)
        elif block.role == "dissipation":
            sizes = -block.values if i == j else np.abs(block.values)
            pulls[i, j] += (sizes / weights).max(initial=0)
        elif i != j:
            feeds[i, j] += np.abs(block.values / weights).max(initial=0)
    for matrix in jacobian.blocks:
        if isinstance(matrix, Sparse) and matrix.hints is None and matrix.role == "diffusion":
            sizes = matrix.operator.absolute()
            for j, ones in enumerate(np.eye(count)):
                rates = sizes @ unknowns.by_unknown(ones) / unknowns.pairing
                for name, rows in unknowns.balances.blocks.items():
                    feeds[number(unknowns.root_of[name]), j] += rates[rows].max(initial=0)
    feeds, pulls, bends = largest(unknowns.comm, [feeds, pulls, bends])
    return float(np.linalg.eigvals(feeds + pulls @ bends).real.max())


def fastest_growth(jacobian: Jacobian) -> float:
    unknowns, concavities = jacobian.unknowns, _concavities(jacobian)
    fields = (
        v for v in unknowns.variables if v.has_potential and unknowns.grid.sizes[side_of(v.on)]
    )
    rate = max((_separation(jacobian, field, concavities) for field in fields), default=0.0)
    return rate if jacobian.is_symmetric else rate + _reaction(jacobian)
