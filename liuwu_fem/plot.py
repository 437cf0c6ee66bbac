"""Functions that draw a run on your own matplotlib axes or pyvista plotter.

Each takes the axes or the plotter first, and then a run that `liuwu_fem.load` has returned. It
draws in the run's own coordinates and units, so you can draw more on top. None of them makes a
figure or saves a file. The command `liuwu plot` uses the same functions.
"""

from ._post.pictures.drawing import field, interface, mixture, regions, velocity
from ._post.pictures.graphs import along_line, along_wall, history

__all__ = [
    "along_line",
    "along_wall",
    "field",
    "history",
    "interface",
    "mixture",
    "regions",
    "velocity",
]
