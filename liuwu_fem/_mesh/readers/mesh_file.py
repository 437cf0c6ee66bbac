"""Reading mesh files of any format, as people really save them."""

import functools
from pathlib import Path

from ..._base.errors import InputError, about
from ..mesh_data import MeshData
from . import abaqus, geo, gmsh_process, vtk, xdmf
from .cell_blocks import Contents, Copies, assembled
from .geo import gathered_files, prepared

_GMSH = (".msh", ".geo", ".med")
_FORMATS = {
    **dict.fromkeys([".xdmf", ".xmf"], xdmf),
    **dict.fromkeys([".vtu", ".vtk"], vtk),
    ".inp": abaqus,
}
_WITH_TAGS = (xdmf, vtk)


def bundle(*paths: Path) -> tuple[list[str], dict[str, bytes]]:
    """A mesh file, that of its facets, and the files that they name, rewritten to lie side by side.

    The list has the new name of each of the paths.
    """
    if paths[0].suffix.lower() in _GMSH:
        files = gathered_files(paths[0])
        return [next(iter(files))], files
    copies = Copies()
    return [_FORMATS[path.suffix.lower()].copy(path, copies) for path in paths], copies.files


def run_gmsh(
    files: dict[str, bytes], h: float | None, most_nodes: float, is_curved: bool = False
) -> MeshData:
    """The mesh of the first of `files`. gmsh works on copies, so it leaves nothing behind."""
    return gmsh_process.ask("mesh", prepared(files, geo.for_meshing), h, most_nodes, int(is_curved))


def _contents(path: Path, most_nodes: float) -> Contents:
    try:
        return _FORMATS[path.suffix.lower()].read(path, most_nodes)
    except InputError as error:
        is_named = str(error).startswith(f"{path} ")
        raise InputError(str(error) if is_named else f"{path}: {error}") from None


def _check_kinds(path: Path, h: float | None, facets: Path | None) -> None:
    kind = path.suffix.lower()
    if kind == ".h5":
        raise InputError(f"{path} holds only arrays. Name the .xdmf file that describes them.")
    if kind not in (*_GMSH, *_FORMATS):
        raise InputError(
            f"{path}: a mesh file must be one of {', '.join([*_GMSH, *_FORMATS])}. Open it in "
            "gmsh, and save it as .msh."
        )
    if kind != ".geo" and h is not None:
        raise InputError(f"{path} is meshed already, so h can do nothing. Remove h.")
    if facets and _FORMATS.get(kind) not in _WITH_TAGS:
        raise InputError(f"{path} has its own groups, so facets can do nothing. Remove facets.")
    if facets and _FORMATS.get(facets.suffix.lower()) not in _WITH_TAGS:
        raise InputError(f"{facets}: facets must be an XDMF or a VTU file. Convert it with meshio.")


def read(
    path: Path,
    h: float | None,
    most_nodes: float,
    facets: Path | None = None,
    is_curved: bool = False,
) -> MeshData:
    """Read a mesh file. `facets` is a second file, whose tags take the place of the mesh's own."""
    _check_kinds(path, h, facets)
    if path.suffix.lower() in _GMSH:
        make = functools.partial(run_gmsh, gathered_files(path), h, most_nodes, is_curved)
    else:
        parts = [_contents(file, most_nodes) for file in (path, facets) if file]
        make = functools.partial(assembled, *parts)
    with about(str(path)):
        return make()
