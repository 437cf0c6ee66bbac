"""The parts of a MED file, as SALOME writes it, that gmsh would pass over."""

from pathlib import Path

from .._errors import InputError, brief
from .cell_blocks import DAMAGED

_READ = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "QU9", "TE4", "T10"}
_READ |= {"HE8", "H20", "H27", "PE6", "P15", "PY5", "P13"}  # gmsh reads these, and we refuse them
_NAMES = {"POG": "polygons", "PO2": "curved polygons", "POE": "polyhedra"}


def check(path: Path) -> None:
    """Refuse a file of which gmsh would read only some meshes, or only some cells."""
    import h5py  # slow to load, and few runs need it

    places: list[str] = []
    try:
        with h5py.File(path, "r", locking=False) as file:
            meshes = list(file["ENS_MAA"])
            file["ENS_MAA"].visit(places.append)
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"it holds no mesh in the MED format, or {DAMAGED}") from None
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes. Export one of them by itself.")
    found = {place.split("/MAI/")[1].split("/")[0] for place in places if "/MAI/" in place}
    for kind in sorted(found - _READ):
        raise InputError(
            f"it has cells of the kind {brief(_NAMES.get(kind, kind))}, which are not read. Mesh "
            "it with triangles or tetrahedra."
        )
