"""What the worker does with gmsh: meshing a file, and tracing the names that a script computes."""

import itertools
from pathlib import Path

import gmsh
import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..limits import too_large
from ..mesh_data import MeshData
from . import geo, gmsh_formats
from .gmsh_formats import extract, shifts_between

# gmsh keeps to a size on curves. Inside, it makes single edges of up to about twice that size.
_LONGEST_EDGE = {1: 1.1, 2: 2.2, 3: 3.0}


def start() -> None:
    """Start afresh, with nothing left of the options that a script has set."""
    if gmsh.isInitialized():
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.onelab.clear()


def _element(kind: int) -> tuple[int, int]:
    _, dimension, _, size, *_ = gmsh.model.mesh.getElementProperties(kind)
    return dimension, size


def _onelab_number(name: str) -> float:
    return float(next(iter(gmsh.onelab.getNumber(name)), 0))


def _coarse_count(dimension: int, h: float | None) -> float:
    """A low estimate of the number of nodes, from the extent and the largest cell size in force."""
    boxes = [np.array(gmsh.model.getBoundingBox(*e)) for e in gmsh.model.getEntities(dimension)]
    volume = sum(np.sort(box[3:] - box[:3])[-dimension:].prod() for box in boxes)
    at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    size = h or factor * gmsh.option.getNumber("Mesh.MeshSizeMax")
    if len(at_points) and at_points.min() > 0:
        size = min(size, factor * at_points.max())
    with np.errstate(all="ignore"):
        return float(volume / np.float64(size) ** dimension / 10)  # a shape may not fill its box


def _generate(dimension: int, h: float | None) -> None:
    if h is not None:
        limit = h / gmsh.option.getNumber("Mesh.MeshSizeFactor")
        least = min(limit, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        gmsh.option.setNumber("Mesh.MeshSizeMax", limit)
        gmsh.option.setNumber("Mesh.MeshSizeMin", least)
    gmsh.model.mesh.generate(dimension)
    if not any(len(gmsh.model.mesh.getElementTypes(d)) for d in (2, 3)):
        raise InputError(
            "gmsh made no cells of it. Open it in gmsh to see the fault. Some of gmsh's tolerances "
            "are absolute, so draw a tiny geometry in larger units and set Mesh.ScalingFactor."
        )


def _complete(path: Path, h: float | None, most_nodes: float) -> None:
    """Mesh what the open script has left unmeshed. `h` is in the script's own units."""
    dimension, mesh = gmsh.model.getDimension(), gmsh.model.mesh
    if dimension < 2:
        raise InputError("it defines no surface and no volume. Add a Plane Surface or a Volume.")
    filled = [len(mesh.getElementTypes(*e)) > 0 for e in gmsh.model.getEntities(dimension)]
    meshed = _onelab_number(geo.MESHED)  # 1 by the script, and -1 if it asks for a new mesh
    whole = any(filled) if meshed > 0 else all(filled) and not meshed
    discrete = [gmsh.model.getType(*e).startswith("Discrete") for e in gmsh.model.getEntities()]
    if whole and (h is None or (all(discrete) and not meshed)):
        return
    if (count := _coarse_count(dimension, h)) > most_nodes:
        raise too_large(count, most_nodes)
    if h is not None and meshed > 0:
        # The script runs again, so that all that it does to its mesh is done to the new one.
        size = h * 2 ** _onelab_number(geo.REFINED)
        start()
        gmsh.onelab.setNumber(geo.SIZE, [size])
        gmsh.open(str(path))
        if whole:
            return
    elif h is not None and not any(discrete):
        mesh.clear()  # gmsh would keep the curves of a mesh that was merged onto the geometry
    _generate(dimension, h)


def _note_if_coarser(data: MeshData, h: float, scale: float) -> None:
    pairs = itertools.combinations(data.cells.T, 2)
    longest = max(np.linalg.norm(data.points[a] - data.points[b], axis=1).max() for a, b in pairs)
    lines = np.concatenate([np.empty(0, dtype=np.uint64), *gmsh.model.mesh.getElements(1)[1]])
    lengths = gmsh.model.mesh.getElementQualities(lines, "maxEdge") if len(lines) else [0]
    on_curves = min(longest, scale * max(lengths))
    if on_curves > _LONGEST_EDGE[1] * h or longest > _LONGEST_EDGE[data.cells.shape[1] - 1] * h:
        data.notices.append(
            f"the mesh is coarser than h = {h:g}, with edges of up to {longest:.3g}. h does not "
            "reach transfinite parts, extruded layers or a merged mesh: refine those in the file."
        )


def _open_msh(path: Path) -> None:
    try:
        gmsh.open(str(path))
    except Exception as error:  # gmsh raises nothing more specific
        if "Unknown entity" not in str(error):
            raise
        raise InputError(
            "some of its elements lie in entities that it does not list, so their groups are lost. "
            "meshio writes MSH 4.1 so: have it write file_format='gmsh22'."
        ) from None


def _repair_msh(file: Path, is_main: bool) -> dict[int, Array]:
    """Rewrite an MSH file for gmsh. Returns the shifts between its periodic nodes, by dimension."""
    content = gmsh_formats.one_group_per_entity(file.read_bytes(), _element)
    content, pairs = gmsh_formats.split_periodic(content)
    file.write_bytes(gmsh_formats.without_fields(content) if is_main else content)
    del content
    if is_main or pairs:
        _open_msh(file)
    shifts = {dimension: shifts_between(gmsh.model, rows) for dimension, rows in pairs.items()}
    if pairs and not is_main:
        start()
    return shifts


def mesh(path: Path, h: float | None, most_nodes: float, is_curved: bool = False) -> MeshData:
    if path.suffix == ".msh":
        return extract(gmsh.model, joined=[_repair_msh(path, True)], is_curved=is_curved)
    for file in path.parent.iterdir():
        if file.suffix.lower() == ".med":
            gmsh_formats.check_med(file)
    if path.suffix == ".med":
        gmsh.open(str(path))
        return extract(gmsh.model, is_curved=is_curved)
    joined = [
        _repair_msh(f, False) for f in sorted(path.parent.iterdir()) if f.suffix.lower() == ".msh"
    ]
    gmsh.open(str(path))
    if (scale := gmsh.option.getNumber("Mesh.ScalingFactor")) == 0:
        raise InputError("its Mesh.ScalingFactor is 0, which leaves no mesh. Correct it.")
    _complete(path, h and h / abs(scale), most_nodes)
    kinds = gmsh.model.mesh.getElementTypes(gmsh.model.getDimension())
    if is_curved and all(gmsh.model.mesh.getElementProperties(kind)[2] == 1 for kind in kinds):
        gmsh.model.mesh.setOrder(2)
    data = extract(gmsh.model, not gmsh.option.getNumber("Mesh.SaveAll"), scale, joined, is_curved)
    if h is not None:
        _note_if_coarser(data, h, abs(scale))
    return data


def trace(path: Path) -> dict[int, list[str]]:
    """The names that a script computes, by label. It goes on past files that it cannot open."""
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.open(str(path))
    found: dict[int, set[str]] = {}
    for name in gmsh.onelab.getNames(f"^{geo.ASKED}/"):
        found.setdefault(int(name.split("/")[-2]), set()).update(gmsh.onelab.getString(name))
    return {label: sorted(values) for label, values in found.items()}
