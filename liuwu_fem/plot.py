"""Functions that draw a run on your own matplotlib axes or pyvista plotter.

Each takes the axes or the plotter first, and then a run or a diagram, as `load` returns it. It
draws in the run's own coordinates and units, so you can draw more on top. None of them makes a
figure or saves a file. The command `liuwu plot` uses the same functions.
"""

from ._post.pictures.branches import branch
from ._post.pictures.drawing import field, interface, mixture, regions, velocity
from ._post.pictures.fits import fit
from ._post.pictures.graphs import along_line, along_wall, history

__all__ = [
    "along_line",
    "along_wall",
    "branch",
    "field",
    "fit",
    "history",
    "interface",
    "mixture",
    "regions",
    "velocity",
]
