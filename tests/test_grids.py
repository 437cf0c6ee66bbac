"""Our uniform grids and wall meshes against those that DOLFINx makes."""

import math

import numpy as np
import pytest
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI
from support import python, succeeds

from liuwu_fem import Domain, Model, Simulation, Stabilized
from liuwu_fem._mesh.shapes import box, own_nodes, partition
from liuwu_fem.potentials import wetting

ALIKE = """
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from liuwu_fem import Domain

comm = MPI.COMM_WORLD

def outline(grid):
    ids, own = grid.geometry.input_global_indices, grid.topology.index_map(grid.topology.dim)
    nodes = {(i, *x) for i, x in zip(ids.tolist(), grid.geometry.x.tolist())}
    cells = {tuple(sorted(row)) for row in ids[grid.geometry.dofmaps[0][: own.size_local]].tolist()}
    counts = own.size_global, grid.topology.index_map(0).size_global
    return counts, set().union(*comm.allgather(nodes | cells))

def check(domain):
    grid, dim = domain.mesh, domain.dimension
    grid.topology.create_connectivity(dim - 1, dim)
    wall = mesh.create_submesh(grid, dim - 1, mesh.exterior_facet_indices(grid.topology))[0]
    assert outline(domain.wall_mesh) == outline(wall)
    u, v = ufl.TrialFunction(domain.bulk_space), ufl.TestFunction(domain.bulk_space)
    volume = domain.integral(domain.constant(1) * domain.dx)
    for factor in (2, 3):  # this matrix has an entry for each edge, and the two share it
        total = domain.matrix(domain.constant(factor) * (u * v) * domain.dx).getRowSum().sum()
        assert abs(total / volume - factor) < 1e-13
    f = fem.Function(domain.bulk_space)
    f.interpolate(lambda x: np.sin(x[0] + 2 * x[1] ** 2 + 3 * x[2]))
    ds = ufl.ds(grid, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    square = domain.integral(f**2 * ds)
    for product in (f * domain.trace(f), domain.trace(f) ** 2):
        assert abs(domain.integral(product * domain.ds) / square - 1) < 1e-13

for cells in [(8, 4), (9, 1), (1, 1), (3, 4, 5), (7, 2, 1), (1, 1, 1)]:
    domain = (Domain.rectangle if len(cells) == 2 else Domain.box)(cells, cells)
    theirs = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    alone = theirs(MPI.COMM_SELF, [[0] * len(cells), cells], cells)
    assert outline(domain.mesh) == outline(alone), cells
    check(domain)
for ghosts in (mesh.GhostMode.none, mesh.GhostMode.shared_facet):
    check(Domain(mesh.create_unit_cube(comm, 4, 3, 5, ghost_mode=ghosts)))
check(Domain.ball(h=0.5))
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_grids_and_walls_are_those_of_dolfinx(ranks):
    succeeds(python(ranks, "-c", ALIKE))


@pytest.mark.parametrize("cells", [(200, 100), (1, 1), (30, 1), (3, 2, 2), (64, 64, 64)])
@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 96, 251])
def test_blocks_share_out_every_cell_and_node(cells, ranks):
    blocks = partition(cells, ranks)
    owners = np.zeros(cells, int), np.zeros(np.add(cells, 1), int)
    for block in blocks:
        for counts, part in zip(owners, (block, own_nodes(block, cells)), strict=True):
            counts[tuple(slice(side.start, side.stop) for side in part)] += 1
    assert len(blocks) == ranks and all((counts == 1).all() for counts in owners)
    sizes = [math.prod(map(len, block)) for block in blocks]
    assert np.count_nonzero(sizes) == min(ranks, math.prod(cells))
    assert max(sizes) <= max(1.2 * math.prod(cells) / ranks, math.prod(cells) / ranks + 2)


def test_few_ranks_get_slabs_across_the_last_axis():
    assert [block[:2] for block in partition((8, 8, 8), 4)] == [(range(8), range(8))] * 4


def test_the_ready_made_model_numbers_no_facets_or_edges():
    """A script's own grid has them, for DOLFINx's functions."""
    assert len(exterior_facet_indices(Domain.rectangle(cells=(3, 3)).mesh.topology)) == 12
    domain = Domain(box(cells=(3, 3, 3)).make(MPI.COMM_WORLD, [0]), periodic=["x"])
    model = Model(0.5, part_potentials={"top": wetting(60)})
    list(Simulation(domain, model, "x * z", scheme=Stabilized(1e-3)).run(1e-3))
    for dimension in (1, 2):
        with pytest.raises(RuntimeError):
            domain.mesh.topology.index_map(dimension)
