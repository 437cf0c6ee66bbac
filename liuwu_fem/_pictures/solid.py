"""A 3D snapshot: the interface inside a wall whose near side is cut away."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._errors import RunError
from .style import COLOURS

_VIEW = np.array([0.72, -0.52, 0.46])  # towards the eye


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


def _far_side(bulk: Any, wall: Any) -> Any:
    """The facets of the wall that do not stand between the eye and the inside."""
    skin = bulk.extract_surface(algorithm="dataset_surface").compute_normals(
        point_normals=False, consistent_normals=False
    )
    facets = KDTree(skin.cell_centers().points).query(wall.cell_centers().points)[1]
    return wall.extract_cells(skin.cell_data["Normals"][facets] @ _VIEW < 0.1)


def render(bulk: Any, wall: Any, scale: tuple[float, float], pixels: int) -> Any:
    """An image, as an array."""
    _require_opengl()
    import pyvista

    plotter: Any = pyvista.Plotter(off_screen=True, window_size=[pixels, pixels])
    plotter.set_background("white")
    if wall is not None and (far := _far_side(bulk, wall)).n_cells:
        shading = {"ambient": 0.45, "diffuse": 0.55, "show_scalar_bar": False}
        plotter.add_mesh(far, scalars="psi", cmap=COLOURS, clim=scale, **shading)
    interface = bulk.contour([sum(scale) / 2], scalars="phi")
    if interface.n_cells:
        plotter.add_mesh(
            interface, color="#e9c46a", smooth_shading=True, specular=0.3, ambient=0.15
        )
    edges = bulk.extract_feature_edges(50, non_manifold_edges=False, manifold_edges=False)
    if edges.n_cells:
        plotter.add_mesh(edges, color="#444444", line_width=1.5)
    # The same camera in every frame, whatever is in it.
    plotter.camera_position = [
        np.add(bulk.center, 2.05 * bulk.length * _VIEW),
        bulk.center,
        (0, 0, 1),
    ]
    plotter.reset_camera_clipping_range()
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image
