"""A Gershgorin bound on how quickly a disturbance can grow, from the Jacobian's nodal parts."""

import numpy as np

from .._base.arrays import Array, listed
from .._base.parallel import largest
from .._fem.nodes import BULK, WALL
from .._model.lowered import FieldSpec
from .._problem.jacobian import Jacobian, Role, Sparse
from .._problem.space import side_of

_K_AND_M: tuple[Role, Role] = ("stiffness", "dissipation")


def _greatest(jacobian: Jacobian, values: Array) -> float:
    return float(largest(jacobian.unknowns.comm, values.max(initial=0))[0])


def _agility(jacobian: Jacobian) -> dict[str, float]:
    """By field, the square root of the rate at which a unit of its potential moves a node."""
    unknowns = jacobian.unknowns
    found = dict.fromkeys(unknowns.roots, 0.0)
    for field in unknowns.variables:
        if field.has_potential and not field.trace_of:
            site, side = unknowns.site(field.name), side_of(field.on)
            along = jacobian.coefficient("dissipation", field.name) * unknowns.grid.laplacians[side]
            rates = along / site.weights + jacobian.relaxation(field)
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
        is_wall = block.side == WALL and unknowns.lowered[block.row_block].on == "bulk"
        if block.row_block == block.column_block:
            found[is_wall][block.rows] -= block.values
        elif own := agility[block.row_block]:
            found[is_wall][block.rows] += np.abs(block.values) * agility[block.column_block] / own
    return found


def _relaxation(jacobian: Jacobian, field: FieldSpec) -> float:
    return _greatest(jacobian, jacobian.relaxation(field))


def _own_waves(jacobian: Jacobian, field: FieldSpec, concavities: list[Array]) -> float:
    """The growth rate of waves on a uniform state that is as unstable as the field's worst node."""
    unknowns, site = jacobian.unknowns, jacobian.unknowns.site(field.name)
    own, wall = (side[unknowns.fields[field.name]] / site.weights for side in concavities)
    k, m = (jacobian.greatest(role, field.name) for role in _K_AND_M)
    shortest = 2 * _greatest(jacobian, unknowns.grid.laplacians[side_of(field.on)] / site.weights)
    c = _greatest(jacobian, own)
    traces = [v for v in unknowns.lowered.balances if v.trace_of == field.name]
    if not traces or any(v.tie == "zero" for v in traces):
        # The wall has no inertia, so its concavity acts on a layer of the bulk, if only one cell.
        layer = _greatest(jacobian, wall)
        c = max(c, min(layer, layer**2 / (k * shortest)) if k else layer)
    return m * (c * c / (4 * k) if k else c * shortest) + _relaxation(jacobian, field) * c


def _trace_waves(jacobian: Jacobian, field: FieldSpec, concavities: list[Array]) -> float:
    """The growth rate of waves along the wall.

    The bulk's gradient energy holds them back, and the bulk's flow feeds them.
    """
    unknowns, site, root = jacobian.unknowns, jacobian.unknowns.site(field.name), field.family
    whole = unknowns.site(field.whole)
    bends = concavities[WALL if field.trace_of else BULK][unknowns.places(field)]
    c = _greatest(jacobian, bends / whole.weights[np.searchsorted(whole.nodes, site.nodes)])
    k, m = (jacobian.greatest(role, field.name) for role in _K_AND_M)
    epsilon = jacobian.greatest("stiffness", root)
    mobility = jacobian.greatest("dissipation", root)
    if field.trace_of and epsilon:
        waves = min(c * c / (4 * k) if k else np.inf, 4 * c**3 / (27 * epsilon**2))
        supply = mobility * c * c / (4 * epsilon)
    else:  # only the mesh is certain to limit how short they are
        shortest = 2 * _greatest(
            jacobian,
            unknowns.grid.laplacians[BULK][site.nodes] / unknowns.site(root).weights[site.nodes],
        )
        waves = c * c / (4 * k) if k else c * shortest
        supply = mobility * c * shortest**0.5
    if field.tie == "free":
        supply = min(supply, c * _greatest(jacobian, jacobian.exchange(field)))
    supply /= (field.weight * field.scale) ** 2
    return max(m * waves, supply) + _relaxation(jacobian, field) * c


def _reaction(jacobian: Jacobian) -> float:
    """The Perron root of the largest rates at which each field feeds each other one."""
    unknowns, number = jacobian.unknowns, jacobian.unknowns.roots.index
    count, first = len(unknowns.roots), unknowns.y.start
    feeds, pulls, bends = np.zeros((3, count, count))
    own = -jacobian.own_nodal("diffusion")[unknowns.y] / unknowns.lumped_mass
    for name, rows in unknowns.balances.blocks.items():
        i = number(unknowns.root_of[name])
        feeds[i, i] = max(feeds[i, i], own[rows].max(initial=0))
    for block in jacobian.nodal("stiffness", "diffusion", "dissipation"):
        i, j = (number(unknowns.root_of[name]) for name in (block.row_block, block.column_block))
        at = listed(block.rows)
        weights = (
            unknowns.mass[at] if block.role == "stiffness" else unknowns.lumped_mass[at - first]
        )
        if block.role == "stiffness":
            bends[i, j] += np.abs(block.values / weights).max(initial=0)
        elif block.role == "dissipation":
            sizes = -block.values if i == j else np.abs(block.values)
            pulls[i, j] += (sizes / weights).max(initial=0)
        elif i != j:
            feeds[i, j] += np.abs(block.values / weights).max(initial=0)
    for matrix in jacobian.blocks:
        if isinstance(matrix, Sparse) and matrix.structure is None and matrix.role == "diffusion":
            absolute = matrix.operator.absolute()
            for j, ones in enumerate(np.eye(count)):
                rates = absolute @ unknowns.by_unknown(ones) / unknowns.lumped_mass
                for name, rows in unknowns.balances.blocks.items():
                    feeds[number(unknowns.root_of[name]), j] += rates[rows].max(initial=0)
    feeds, pulls, bends = largest(unknowns.comm, [feeds, pulls, bends])
    return float(np.linalg.eigvals(feeds + pulls @ bends).real.max())


def fastest_growth(jacobian: Jacobian) -> float:
    unknowns, concavities = jacobian.unknowns, _concavities(jacobian)
    rates = [
        (_trace_waves if field.bulk else _own_waves)(jacobian, field, concavities)
        for field in unknowns.lowered.balances
        if field.has_potential and field.tie != "zero" and unknowns.grid.sizes[side_of(field.on)]
    ]
    return max(rates, default=0.0) + (0.0 if jacobian.is_symmetric else _reaction(jacobian))
