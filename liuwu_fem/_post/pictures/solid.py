"""A snapshot on a pyvista plotter: an interface inside the wall, a cut, or a painted wall."""

from __future__ import annotations

import functools
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base.arrays import Array
from ..._base.errors import RunError
from ..._io.vtk import Mesh, edges, section, simplices
from ..._mesh.mesh_data import tree_of
from .snapshot import VELOCITY, Snapshot
from .style import DIVERGING, EDGES, GREY, PALE, Style
from .views import View

if TYPE_CHECKING:
    import pyvista

Plotter: TypeAlias = "pyvista.Plotter"

TOWARDS_EYE = np.array([0.72, -0.52, 0.46])
_EYE, _VIEW_ANGLE = 4.1 * TOWARDS_EYE, 30.0  # in radii of the body, and in degrees
_LIFT = 4e-3  # of edges towards the eye, so that their own surface does not hide them
_PAINT = "paint"  # the name of the only point data that a surface is given
_ARROWS = 7  # along a cube of the domain's volume
_ARROW_SHAPE = {"tip_length": 0.35, "tip_radius": 0.14, "shaft_radius": 0.05}
_MATT = {"ambient": 0.45, "diffuse": 0.55, "show_scalar_bar": False}
_SMOOTH = {"smooth_shading": True, "split_sharp_edges": True, "feature_angle": 50}
_FLOW = "#1fb5a6"  # stands out on white, on gold and on both ends of the diverging scale
_GOLD = {"color": "#e9c46a", "smooth_shading": True, "specular": 0.3, "ambient": 0.15}
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow(off_screen_rendering=True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


def _skin(mesh: Mesh) -> Mesh:
    return mesh.extract_surface(algorithm="dataset_surface")


def _far_side(bulk: Mesh, wall: Mesh) -> Mesh:
    """The facets of the wall that do not stand between the eye and the inside."""

    skin = _skin(bulk).compute_normals(point_normals=False, consistent_normals=False)
    facets = tree_of(skin.cell_centers().points).query(wall.cell_centers().points)[1]
    return wall.extract_cells(skin.cell_data["Normals"][facets] @ TOWARDS_EYE < 0.1)


def _lines(ends: Array) -> Mesh:
    import pyvista

    if not len(ends):
        return pyvista.PolyData()
    return pyvista.line_segments_from_points(ends.reshape(-1, 3))


def _wire(surface: Mesh) -> Mesh:
    """The edges of a surface of triangles."""
    grid = surface.cast_to_unstructured_grid()
    return _lines(np.asarray(grid.points)[edges(simplices(grid))] if grid.n_cells else np.empty(0))


def _cut_wire(bulk: Mesh, values: Array, level: float) -> Mesh:
    """The outlines of the cells in the surface on which some values are at a level."""
    return _lines(section(simplices(bulk), values, level).in_faces(np.asarray(bulk.points)))


def _cut_open(skin: Mesh, cut: Callable[[Array, Array], Mesh]) -> Iterator[Mesh]:
    """The faces of the body without the eighth of it that is nearest to the eye.

    `cut` gives the body's section by the plane with a normal through a point.
    """
    normals = np.diag(np.sign(TOWARDS_EYE))
    origin = 1e-4 * TOWARDS_EYE  # clear of a grid's planes of nodes

    def side(surface: Mesh, axis: int, is_near: bool) -> Mesh:
        if not surface.n_cells:
            return surface
        return surface.clip(normals[axis], origin=origin, invert=not is_near)

    for axis in range(3):
        yield side(skin, axis, False)
        skin = side(skin, axis, True)
        yield side(side(cut(normals[axis], origin), axis - 1, True), axis - 2, True)


class Scene:
    """Adds the parts of one snapshot to a plotter.

    VTK has absolute tolerances, so each surface is made in the snapshot's frame, of size 1. Its
    actor then carries it to its true place.
    """

    def __init__(self, plotter: Plotter, snapshot: Snapshot) -> None:
        self._plotter, self._snapshot = plotter, snapshot
        self._is_flat = snapshot.dimension == 2

    def _add(self, surface: Mesh, **style: object) -> None:
        plotter, (centre, size) = self._plotter, self._snapshot.frame
        if not surface.n_cells:
            return
        actor = plotter.add_mesh(surface, render=False, reset_camera=False, **style)
        actor.scale, actor.position = (size, size, size), centre
        if not plotter.camera_set:
            basis = self._snapshot.basis if self._is_flat else None
            sides = (TOWARDS_EYE, (0, 0, 1)) if basis is None else (np.cross(*basis), basis[1])
            plotter.view_vector(*sides, render=False)

    def _with(self, mesh: Mesh, values: Array | None = None) -> Mesh:
        """A copy of the mesh in the snapshot's frame, with no data but these values."""
        result = self._snapshot.frame.mesh(mesh)
        result.clear_data()
        if values is not None:
            result.point_data[_PAINT] = values
        return result

    def _outline(self, wire: Mesh, colour: str) -> None:
        if wire.n_cells:
            wire.points = wire.points + _LIFT * TOWARDS_EYE * (not self._is_flat)
            self._add(wire, color=colour, line_width=1, opacity=0.8, lighting=False)

    def _rims(self, bulk: Mesh) -> None:
        rims = bulk.extract_feature_edges(50, non_manifold_edges=False, manifold_edges=False)
        self._add(rims, color="#444444", line_width=1.5)

    def _body(self, values: Array, paint: Style, edge_colour: str | None) -> None:
        """Paint a flat domain whole, or a solid one cut open."""
        bulk = self._with(self._snapshot.bulk, values)
        points = np.asarray(bulk.points)
        if edge_colour and self._is_flat:
            self._outline(_wire(bulk), edge_colour)
        elif edge_colour:
            skin = _wire(_skin(bulk))
            for wire in _cut_open(skin, lambda n, at: _cut_wire(bulk, points @ n, float(at @ n))):
                self._outline(wire, edge_colour)
        if self._is_flat:
            faces, paint = [bulk], {**paint, "lighting": False}
        else:
            faces = [*_cut_open(_skin(bulk), lambda n, at: bulk.slice(n, origin=at))]
        for face in faces:
            self._add(face, **paint, **_MATT, **_SMOOTH)

    def _inside_wall(
        self, view: View, values: Array, wall: Mesh | None, paint: Style, shows_mesh: bool
    ) -> None:
        """Draw the interface in front of the far side of the wall, or of the boundary."""
        assert view.level is not None
        bulk = self._with(self._snapshot.bulk, values)
        if shows_mesh:
            self._outline(_wire(_far_side(bulk, _skin(bulk))), GREY)
            self._outline(_cut_wire(bulk, values, view.level), EDGES)
        self.level(values, view.level, {})
        if wall is not None or not view.is_model_alone:
            self._add(_far_side(bulk, _skin(bulk) if wall is None else wall), **paint, **_MATT)

    def field(
        self, view: View, in_bulk: Array | None, on_wall: Array | None, shows_mesh: bool
    ) -> None:
        """Paint a field. The painted surface is added last, so `add_scalar_bar` finds its scale."""
        paint = {"scalars": _PAINT, "cmap": view.colours, "clim": view.scale}
        edge_colour = (GREY if view.colours == DIVERGING else PALE) if shows_mesh else None
        wall = None if on_wall is None else self._with(self._snapshot.wall, on_wall)
        if wall is not None and not (has_value := np.isfinite(wall[_PAINT])).all():
            wall = wall.extract_cells(has_value[simplices(wall)].all(axis=1))
        if in_bulk is not None and (self._is_flat or view.level is None):
            self._body(in_bulk, paint, edge_colour)
        elif in_bulk is not None:
            self._inside_wall(view, in_bulk, wall, paint, shows_mesh)
        else:
            self._rims(self._with(self._snapshot.bulk))
        if wall is not None and self._is_flat:
            self._add(wall, **paint, line_width=8, lighting=False, show_scalar_bar=False)
        elif wall is not None and in_bulk is None:
            if edge_colour:
                self._outline(_wire(wall), edge_colour)
            self._add(_skin(wall), **paint, **_MATT, **_SMOOTH, specular=0.15, specular_power=20)

    def backdrop(self, colour: tuple[float, float, float]) -> None:
        """Show the whole domain, behind a field that lives on a part of it."""
        bulk = self._with(self._snapshot.bulk)
        behind = bulk if self._is_flat else _far_side(bulk, _skin(bulk))
        if self._is_flat:
            behind.points = behind.points - _LIFT * np.cross(*self._snapshot.basis)
        self._add(behind, color=colour, **_MATT)

    def fill(self, colours: Array, shows_mesh: bool) -> None:
        """Paint the bulk, given a colour for each node."""
        self._body(colours, {"scalars": _PAINT, "rgb": True}, GREY if shows_mesh else None)

    def level(self, values: Array, level: float, style: Style) -> None:
        """Draw the set on which some values are at a level, and in 3D the domain's sharp edges."""
        bulk = self._with(self._snapshot.bulk, (values - level) / (np.ptp(values) or 1.0))
        usual = {"color": EDGES, "line_width": 2} if self._is_flat else _GOLD
        if not self._is_flat:
            self._rims(bulk)
        self._add(bulk.contour([0.0], scalars=_PAINT), **{**usual, **style})

    def _velocity_on_grid(self, count: int) -> tuple[Array, Array, float]:
        """The points of a grid that are in the domain, the velocity there, and their spacing."""
        low, sizes = self._snapshot.points.min(axis=0), np.ptp(self._snapshot.points, axis=0)
        spans = np.sort(sizes)[-self._snapshot.dimension :]
        spacing = float(np.exp(np.log(spans).mean())) / count
        counts = (sizes / spacing).round().clip(1, 4 * count).astype(int)
        shares = (np.indices(counts.tolist()).reshape(3, -1).T + 0.5) / counts
        points = low + shares * sizes
        (velocity,) = self._snapshot.sampled(points, [VELOCITY])
        is_inside, frame = ~np.isnan(velocity[:, 0]), self._snapshot.frame
        return frame.points(points[is_inside]), velocity[is_inside], spacing / frame.size

    def arrows(self, speed: float, style: Style) -> None:
        """Draw arrows. At this speed, an arrow is a little longer than the distance to the next."""
        import pyvista

        points, velocity, spacing = self._velocity_on_grid(_ARROWS * (1 + self._is_flat))
        is_seen = np.linalg.norm(velocity, axis=1) > 0.1 * speed
        if is_seen.any():
            cloud = pyvista.PolyData(points[is_seen])
            cloud[_PAINT] = velocity[is_seen] / speed
            arrow = pyvista.Arrow(start=(-0.5, 0, 0), **_ARROW_SHAPE)
            arrows = cloud.glyph(orient=_PAINT, scale=_PAINT, factor=1.1 * spacing, geom=arrow)
            self._add(arrows, **{"color": _FLOW, "ambient": 0.4, **style})

    def streamlines(self, speed: float, style: Style) -> None:
        """Draw streamlines. None starts where the fluid is far slower than this speed."""
        import pyvista

        points, velocity, _ = self._velocity_on_grid(_ARROWS if self._is_flat else _ARROWS - 2)
        seeds = points[np.linalg.norm(velocity, axis=1) > 1e-3 * speed]
        if len(seeds):
            bulk = self._with(self._snapshot.bulk, self._snapshot.bulk[VELOCITY] / speed)
            lines = bulk.streamlines_from_source(pyvista.PolyData(seeds), _PAINT, max_length=0.6)
            self._add(lines, **{"color": _FLOW, "line_width": 1.5, "lighting": False, **style})


def _require_opengl() -> None:
    """Raise RunError if there is no OpenGL. Another process tries it, since VTK would crash."""
    if not os.environ.get("DISPLAY") and sys.platform == "linux":
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    # conda-forge's EGL does not look where conda-forge's Mesa puts its driver.
    if (drivers := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))
    if subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True).returncode:
        raise RunError("3D pictures need OpenGL, and there is none. Install conda-forge's mesalib.")


@functools.cache
def _plotter() -> Plotter:
    """The one plotter that draws all images, since a new one must compile its shaders again."""
    _require_opengl()
    import pyvista

    plotter = pyvista.Plotter(off_screen=True)
    plotter.set_background("white")
    return plotter


def _radius(snapshot: Snapshot) -> float:
    return float(np.linalg.norm(snapshot.frame.points(snapshot.points), axis=1).max())


def rendered_width(snapshot: Snapshot) -> float:
    """The length that spans the image from `rendered`, at the distance of the body's centre."""
    distance = _radius(snapshot) * float(np.linalg.norm(_EYE))
    return 2 * distance * math.tan(math.radians(_VIEW_ANGLE / 2)) * snapshot.frame.size


def rendered(
    snapshot: Snapshot, draw: Callable[[Plotter], object], pixels: int
) -> NDArray[np.uint8]:
    """The image of what `draw` adds to a plotter, from the same side for every snapshot."""
    plotter = _plotter()
    plotter.window_size = [pixels, pixels]
    try:
        draw(plotter)
        for actor in plotter.actors.values():  # back to the size 1, at which VTK shades well
            actor.scale, actor.position = (1, 1, 1), (0, 0, 0)
        plotter.camera_position = [_radius(snapshot) * _EYE, (0, 0, 0), (0, 0, 1)]
        plotter.camera.view_angle = _VIEW_ANGLE
        plotter.reset_camera_clipping_range()
        plotter.render()
        return np.array(plotter.screenshot(return_img=True))
    finally:
        plotter.clear_actors()
