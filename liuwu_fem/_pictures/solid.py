"""A 3D snapshot: an interface inside the far side of the wall, a cut, or a painted wall."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Array
from .._errors import RunError
from .._results.cells import edges, section, simplices
from .style import DIVERGING, EDGES, GREY, PALE
from .views import View

_VIEW = np.array([0.72, -0.52, 0.46])  # towards the eye
_LIFT = 4e-3  # of edges towards the eye, so that their own surface does not hide them
_SHADE = "shade"  # the name of the values that are painted, from 0 to 1


@functools.cache
def _require_opengl() -> None:
    """With no driver VTK crashes, so another process tries first."""
    if not os.environ.get("DISPLAY") and sys.platform == "linux":
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    # conda-forge's EGL does not look where conda-forge's Mesa puts its driver.
    if (drivers := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))
    trial = "import pyvista; pyvista.Cube().plot(off_screen=True, return_img=True)"
    if subprocess.run([sys.executable, "-c", trial], capture_output=True).returncode:
        raise RunError("3D pictures need OpenGL, and there is none. Install conda-forge's mesalib.")


def _skin(mesh: Any) -> Any:
    return mesh.extract_surface(algorithm="dataset_surface")


def _far_side(bulk: Any, wall: Any) -> Any:
    """The facets of the wall that do not stand between the eye and the inside."""
    skin = _skin(bulk).compute_normals(point_normals=False, consistent_normals=False)
    facets = KDTree(skin.cell_centers().points).query(wall.cell_centers().points)[1]
    return wall.extract_cells(skin.cell_data["Normals"][facets] @ _VIEW < 0.1)


def _lines(ends: Array) -> Any:
    import pyvista

    return (
        pyvista.line_segments_from_points(ends.reshape(-1, 3)) if len(ends) else pyvista.PolyData()
    )


def _wire(surface: Any) -> Any:
    """The edges of a surface of triangles."""
    grid = surface.cast_to_unstructured_grid()
    return _lines(np.asarray(grid.points)[edges(simplices(grid))] if grid.n_cells else np.empty(0))


def _cut_wire(bulk: Any, values: Array, level: float) -> Any:
    """The outlines of the cells in the surface on which some values are at a level."""
    return _lines(section(simplices(bulk), values, level).in_faces(np.asarray(bulk.points)))


def _cut_open(skin: Any, cut: Callable[[Array, Array], Any]) -> Iterator[Any]:
    """The faces of the body without the eighth of it that is nearest to the eye.

    `cut` gives the body's section by the plane with a normal through a point.
    """
    normals, origin = np.diag(np.sign(_VIEW)), 1e-4 * _VIEW  # clear of a grid's planes of nodes

    def side(surface: Any, axis: int, is_near: bool) -> Any:
        if not surface.n_cells:
            return surface
        return surface.clip(normals[axis], origin=origin, invert=not is_near)

    for axis in range(3):
        yield side(skin, axis, False)
        skin = side(skin, axis, True)
        yield side(side(cut(normals[axis], origin), axis - 1, True), axis - 2, True)


def _shaded(mesh: Any, name: str | None, scale: tuple[float, float]) -> Any:
    """The mesh with only one field, as a share of its scale, since VTK draws in few digits."""
    result = mesh.copy(deep=False)
    values = mesh.point_data[name] if name else np.full(mesh.n_points, scale[0])
    result.clear_data()
    result.point_data[_SHADE] = (values - scale[0]) / (scale[1] - scale[0])
    return result


def render(bulk: Any, wall: Any, view: View, on_wall: str | None, pixels: int) -> Any:
    """An image, as an array, of meshes of size 1 about the origin. `on_wall` names a field."""
    _require_opengl()
    import pyvista

    plotter: Any = pyvista.Plotter(off_screen=True, window_size=[pixels, pixels])
    plotter.set_background("white")

    def paint(surface: Any, **style: Any) -> None:
        if surface.n_cells:
            colours = {"scalars": _SHADE, "cmap": view.colours, "clim": (0, 1)}
            shading = {"ambient": 0.45, "diffuse": 0.55, "show_scalar_bar": False}
            plotter.add_mesh(surface, **colours, **shading, **style)

    def outline(wire: Any, colour: str = GREY if view.colours == DIVERGING else PALE) -> None:
        if wire.n_cells:
            wire.points = wire.points + _LIFT * _VIEW
            plotter.add_mesh(wire, color=colour, line_width=1, opacity=0.8, lighting=False)

    (low, high), is_bulk = view.scale, view.field.on == "bulk"
    bulk = _shaded(bulk, view.field.name if is_bulk else None, view.scale)
    wall = _shaded(wall, on_wall, view.scale) if on_wall else None
    rims = bulk.extract_feature_edges(50, non_manifold_edges=False, manifold_edges=False)
    smooth = {"smooth_shading": True, "split_sharp_edges": True, "feature_angle": 50}
    if not is_bulk:
        paint(_skin(wall), specular=0.15, specular_power=20, **smooth)
        if view.shows_mesh:
            outline(_wire(wall))
    elif view.level is None:
        for face in _cut_open(_skin(bulk), lambda n, at: bulk.slice(n, origin=at)):
            paint(face, **smooth)
        if view.shows_mesh:
            points = np.asarray(bulk.points)
            for wire in _cut_open(
                _wire(_skin(bulk)), lambda n, at: _cut_wire(bulk, points @ n, float(at @ n))
            ):
                outline(wire)
    else:
        level = (view.level - low) / (high - low)
        if wall is not None:
            paint(_far_side(bulk, wall))
        elif not view.is_model_alone:
            paint(_far_side(bulk, _skin(bulk)))
        if view.shows_mesh:
            outline(_wire(_far_side(bulk, _skin(bulk))), GREY)
            outline(_cut_wire(bulk, bulk[_SHADE], level), EDGES)
        interface = bulk.contour([level], scalars=_SHADE)
        if interface.n_cells:
            plotter.add_mesh(
                interface, color="#e9c46a", smooth_shading=True, specular=0.3, ambient=0.15
            )
    if rims.n_cells and (view.level is not None or not is_bulk):
        plotter.add_mesh(rims, color="#444444", line_width=1.5)
    # The same camera in every frame, whatever is in it. A round body leaves its box's corners free.
    radius = 0.5 if view.is_model_alone else np.linalg.norm(bulk.points, axis=1).max()
    plotter.camera_position = [4.1 * radius * _VIEW, (0, 0, 0), (0, 0, 1)]
    plotter.reset_camera_clipping_range()
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image
