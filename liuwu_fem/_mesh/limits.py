"""How large a mesh the machine can hold."""

import math
import os
from pathlib import Path

from .._base.errors import InputError

# Peak bytes per node of a run with the iterative solver, the leanest: see docs/performance.md.
# An interval takes the figure for 2D, which is ample.
BYTES_PER_NODE = {1: 2700.0, 2: 2700.0, 3: 4000.0}
# The partitioners number the cells in 32 bits. A node has two of them in 2D, and up to seven in 3D.
MOST_NODES = {1: 1e9, 2: 1e9, 3: 3e8}
_NEIGHBOURS = {1: 3, 2: 7, 3: 15}  # of a node, itself included
# For each node, the unknowns of a quadratic velocity and a linear pressure, and their entries in
# the matrix of the velocity.
_OF_FLOW = {1: (0, 0), 2: (9, 184), 3: (25, 2070)}


def available_memory() -> float:
    """The bytes of this machine, or of its container or batch job if that is less."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for _, controller, group in groups:
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            file = Path("/sys/fs/cgroup", controller, str(folder).lstrip("/"), name)
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(float(text))
    return min(limits)


def most_bytes() -> float:
    """The size of the largest mesh file that may be read."""
    return available_memory() / 16


def require_indices(
    dimension: int, nodes: float, width: int, flows: bool, ranks: int, largest: int
) -> None:
    """Refuse a problem whose unknowns, or one rank's entries of a matrix, cannot be numbered.

    `width` counts the unknowns at a node, and `largest` is the greatest of PETSc's indices.
    """
    of_flow, flow_entries = _OF_FLOW[dimension] if flows else (0, 0)
    if (unknowns := nodes * max(width, of_flow)) > largest:
        raise InputError(
            f"the problem would have some {unknowns:.2g} unknowns, and the limit for 32-bit "
            f"indices is {largest:.2g}, on any number of machines. Use fewer cells or a larger h."
        )
    if (entries := nodes * max(_NEIGHBOURS[dimension], flow_entries)) > ranks * largest:
        raise InputError(
            f"a matrix would have some {entries / ranks:.2g} entries on each rank, and the limit "
            f"for 32-bit indices is {largest:.2g}. Use at least {math.ceil(entries / largest)} "
            "ranks, or fewer cells."
        )


def too_large(nodes: float, most: float) -> InputError:
    if most in MOST_NODES.values():
        return InputError(
            f"the mesh would have some {nodes:.2g} nodes, and the limit for 32-bit indices is "
            f"{most:.2g}, on any number of machines. Use fewer cells or a larger h."
        )
    return InputError(
        f"the mesh would have some {nodes:.2g} nodes, and the limit for this memory is {most:.2g}. "
        "Use fewer cells or a larger h, or run on more machines."
    )
