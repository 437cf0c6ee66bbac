"""How large a mesh the machine can hold."""

import os
from pathlib import Path

from .._errors import InputError

# Peak bytes per node of a run with the iterative solver, the leanest: see docs/performance.md.
BYTES_PER_NODE = {2: 2700.0, 3: 4000.0}
MOST_NODES = 1e9  # two unknowns each, under PETSc's 32-bit indices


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


def too_large(nodes: float, most: float) -> InputError:
    return InputError(
        f"the mesh would have some {nodes:.2g} nodes, and the limit for this memory is {most:.2g}. "
        "Use fewer cells or a larger h, or run on more machines."
    )
