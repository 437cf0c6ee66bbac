"""Off-screen rendering of a 3D scene into an image."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import RunError
from .snapshot import Snapshot
from .solid import TOWARDS_EYE, Plotter

_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow(off_screen_rendering=True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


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
        radius = np.linalg.norm(snapshot.frame.points(snapshot.points), axis=1).max()
        plotter.camera_position = [4.1 * radius * TOWARDS_EYE, (0, 0, 0), (0, 0, 1)]
        plotter.reset_camera_clipping_range()
        plotter.render()
        return np.array(plotter.screenshot(return_img=True))
    finally:
        plotter.clear_actors()
