"""The figure of `liuwu converge`, which shows the errors against the step or the cell size."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..._base.arrays import Array
from .style import figure, literal, tidy


def convergence_figure(
    label: str, sizes: Sequence[float], errors: Mapping[str, Array], names: Sequence[str]
) -> Figure:
    """Draw the errors against the sizes. `names` label the columns of each table of errors."""
    result = figure(9, 4 + 0.22 * max(math.ceil(len(names) / 2) - 2, 0))
    titles = "at the end", "maximum over time"
    for axes, title, table in zip(result.subplots(1, 2), titles, errors.values(), strict=True):
        for place, (name, column) in enumerate(zip(names, table.T, strict=True)):
            if (column > 0).all():
                slope = np.polyfit(np.log(sizes), np.log(column), 1)[0]
                style = "osD^v"[place // 10 % 5] + "-"  # there are ten colours
                axes.loglog(sizes, column, style, label=f"{literal(name)}: slope {slope:.2f}")
        tidy(axes, label, f"error, {title}")
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        if axes.lines:
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
            axes.legend(handles=list(axes.lines), frameon=False, ncols=2, **above)
    return result
