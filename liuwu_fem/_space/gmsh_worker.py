"""The program that runs gmsh on one file, in a process of its own.

gmsh may crash, exit or write files on what it reads; here it can do none of that to a run.
Arguments: the file, the largest cell size or "None", the most nodes allowed, the file to answer in.
"""

import pickle
import resource
import sys
from pathlib import Path

import gmsh
import numpy as np

from .._errors import InputError
from .gmsh_model import extract
from .limits import available_memory, too_large
from .mesh_data import MeshData


def _coarse_count(dimension: int, h: float | None) -> float:
    """A low guess of the nodes to come, from the extent and the largest cell size in force."""
    boxes = [np.array(gmsh.model.getBoundingBox(*e)) for e in gmsh.model.getEntities(dimension)]
    volume = sum(np.sort(box[3:] - box[:3])[-dimension:].prod() for box in boxes)
    at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    size = min(h or np.inf, gmsh.option.getNumber("Mesh.MeshSizeMax"))
    if len(at_points) and at_points.min() > 0:
        size = min(size, at_points.max())
    size *= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    with np.errstate(all="ignore"):
        return float(volume / np.float64(size) ** dimension / 10)  # a shape may not fill its box


def _mesh(path: Path, h: float | None, most_nodes: float) -> MeshData:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path))
    if path.suffix == ".msh":
        return extract(gmsh.model)
    dimension = gmsh.model.getDimension()
    if dimension < 2:
        raise InputError("it defines no surface and no volume. Add a Plane Surface or a Volume.")
    if h is not None or not len(gmsh.model.mesh.getElementTypes(dimension)):
        if (count := _coarse_count(dimension, h)) > most_nodes:
            raise too_large(count, most_nodes)
        if h is not None:
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.model.mesh.generate(dimension)
    return extract(gmsh.model, grouped_only=True)


def main(path: str, h: str, most_nodes: str, answer: str) -> None:
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    if hard == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(available_memory() / 2) + 2**30, hard))
    result: MeshData | InputError
    try:
        result = _mesh(Path(path), None if h == "None" else float(h), float(most_nodes))
    except InputError as error:
        result = error
    except Exception as error:  # gmsh raises nothing more specific
        reason = " ".join(str(error).replace(f"{Path(path).parent}/", "").split())[:300]
        result = InputError(f"gmsh cannot use it ({reason}). Open it in gmsh to see the fault.")
    Path(answer).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
