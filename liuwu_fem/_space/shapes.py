"""The built-in shapes. All ranks build a uniform grid, and every other mesh comes from gmsh."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._errors import InputError, Problems, brief, number, whole
from .._parallel import together
from .facets import facet_corners
from .geometry import Geometry, Meshed, distribute
from .mesh_file import run_gmsh
from .uniform import uniform_grid

Markers = dict[str, Callable[[Array], Any]]  # tests of the corners, shaped (axis, facet, corner)

_SIDES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_OPPOSITE_ENTITIES = {  # as OpenCASCADE numbers them
    2: ["Curve{2} = {4}", "Curve{3} = {1}"],
    3: ["Surface{2} = {1}", "Surface{4} = {3}", "Surface{6} = {5}"],
}


def _several(name: str, values: Any, count: int) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != count:
        raise InputError(
            f"{name} must be a list of {count} numbers, not {brief(values)}. "
            "Write decimals with a point, not with a decimal comma."
        )
    return list(values)


def _lengths(**named: Any) -> list[float]:
    problems = Problems()
    for name, value in named.items():
        with problems.noted():
            if value is None:
                raise InputError(f"{name} is missing. Give the size of the cells, as in h = 0.02.")
            number(name, value, above=0)
            number(name, value, least=1e-30, most=1e30)
    problems.raise_any()
    return [float(value) for value in named.values()]


def _plane(axis: int, level: float, scale: float) -> Callable[[Array], Any]:
    return lambda x: (np.abs(x[axis] - level) < 1e-9 * scale).all(axis=1)


def _marked(meshed: Meshed, markers: Markers) -> Meshed:
    mesh, facets = meshed.mesh, meshed.boundary
    corners = np.moveaxis(mesh.geometry.x[facet_corners(mesh, facets)], -1, 0)
    return Meshed(mesh, facets, {name: facets[marker(corners)] for name, marker in markers.items()})


def _unstructured(
    dimension: int,
    volume: float,
    h: float,
    script: Callable[[float, list[int]], str],
    markers: Markers,
) -> Geometry:
    """gmsh works in units of h, where its tolerances suit any size of domain."""

    def make(comm: MPI.Comm, axes: list[int]) -> Meshed:
        text = f'SetFactory("OpenCASCADE");\n{script(1 / h, axes)}\n'
        text += "Mesh.MeshSizeMax = 1; MeshSize{PointsOf{Surface{:};}} = 1;"
        with together(comm):
            data = (
                run_gmsh({"shape.geo": text.encode()}, None, math.inf) if comm.rank == 0 else None
            )
        if data:
            data.points *= h
        return _marked(distribute(comm, data), markers)

    return Geometry(dimension, 1.15 * volume / h**dimension, list(markers), make)


def _block(dimension: int, size: Any, cells: Any, h: Any) -> Geometry:
    problems = Problems()
    with problems.noted():
        size = [_lengths(size=length)[0] for length in _several("size", size, dimension)]
    with problems.noted():
        if (cells is None) == (h is None):
            raise InputError("cells or h must be given, and not both: a uniform grid, or a size.")
        if h is None:
            cells = [whole("cells", count, 1) for count in _several("cells", cells, dimension)]
        else:
            (h,) = _lengths(h=h)
    problems.raise_any()
    markers = {
        name: _plane(axis, level, size[axis])
        for axis, names in enumerate(_SIDES[dimension])
        for name, level in zip(names, (0, size[axis]), strict=True)
    }

    def script(unit: float, axes: list[int]) -> str:
        lengths = [length * unit for length in size]
        solid = "Rectangle" if dimension == 2 else "Box"
        lines = [f"{solid}(1) = {{0, 0, 0, {str(lengths)[1:-1]}}};"]
        for axis in axes:
            shift = str([lengths[axis] if i == axis else 0 for i in range(3)])[1:-1]
            lines.append(f"Periodic {_OPPOSITE_ENTITIES[dimension][axis]} Translate{{{shift}}};")
        return "\n".join(lines)

    def grid(comm: MPI.Comm, _: list[int]) -> Meshed:
        return uniform_grid(comm, size, cells, _SIDES[dimension])

    if h is not None:
        return _unstructured(dimension, math.prod(size), h, script, markers)
    return Geometry(dimension, math.prod(n + 1.0 for n in cells), list(markers), grid)


def rectangle(
    size: Sequence[float] = (1, 1), cells: Sequence[int] | None = None, h: float | None = None
) -> Geometry:
    return _block(2, size, cells, h)


def box(
    size: Sequence[float] = (1, 1, 1), cells: Sequence[int] | None = None, h: float | None = None
) -> Geometry:
    return _block(3, size, cells, h)


def _round(dimension: int, solid: str, radius: float, h: float | None) -> Geometry:
    r, size = _lengths(radius=radius, h=h)
    volume = math.pi * r**2 * (1 if dimension == 2 else 4 / 3 * r)
    return _unstructured(
        dimension,
        volume,
        size,
        lambda unit, _: f"{solid}(1) = {{0, 0, 0, {r * unit}}};",
        {"outer": lambda x: np.ones(x.shape[1], dtype=bool)},
    )


def disk(radius: float = 1, h: float | None = None) -> Geometry:
    return _round(2, "Disk", radius, h)


def ball(radius: float = 1, h: float | None = None) -> Geometry:
    return _round(3, "Sphere", radius, h)


def annulus(radii: Sequence[float], h: float | None = None) -> Geometry:
    first, second = _several("radii", radii, 2)
    inner, outer, size = _lengths(**{"the inner radius": first, "the outer radius": second}, h=h)
    if inner >= outer:
        raise InputError(f"radii must be [inner, outer], the smaller first, not {brief(radii)}.")

    def script(unit: float, _: list[int]) -> str:
        return (
            f"Disk(1) = {{0, 0, 0, {outer * unit}}}; Disk(2) = {{0, 0, 0, {inner * unit}}};\n"
            "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
        )

    def is_inner(x: Array) -> Any:
        return np.hypot(x[0, :, 0], x[1, :, 0]) < (inner + outer) / 2

    markers = {"inner": is_inner, "outer": lambda x: ~is_inner(x)}
    return _unstructured(2, math.pi * (outer**2 - inner**2), size, script, markers)


def cylinder(radius: float = 1, height: float = 1, h: float | None = None) -> Geometry:
    r, length, size = _lengths(radius=radius, height=height, h=h)
    bottom, top = _plane(2, -length / 2, length), _plane(2, length / 2, length)
    return _unstructured(
        3,
        math.pi * r**2 * length,
        size,
        lambda unit, _: (
            f"Cylinder(1) = {{0, 0, {-length * unit / 2}, 0, 0, {length * unit}, {r * unit}}};"
        ),
        {"side": lambda x: ~(bottom(x) | top(x)), "bottom": bottom, "top": top},
    )


SHAPES: dict[str, Callable[..., Geometry]] = {
    make.__name__: make for make in (rectangle, box, disk, annulus, ball, cylinder)
}
