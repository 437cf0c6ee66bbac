"""The figure of a fit: the data, the best run and the residuals."""

from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._base.errors import InputError, choose
from ..._io import fit_record, layout
from ..._io.fit_record import Fit
from ..._io.reader import Run
from ..._io.units import Units
from .style import GREY, Style, figure, literal, tidy

_MOST_BARS = 150  # points, beyond which error bars would hide the curve
_MOST_ABREAST = 3
_MODEL: Style = {"color": "C3", "zorder": 3}


def without_run(folder: Path) -> Fit | None:
    """The fit in a folder, if it has not come to save its best run."""
    found = Fit.load(folder) if fit_record.is_fit(folder) else None
    is_saved = found and found.status.endswith("converged") and layout.is_marked(folder)
    return None if is_saved else found


def saved_with(run: Run) -> Fit | None:
    """The fit in a run's folder, unless another run has since taken the place of its best one."""
    if not fit_record.is_fit(run.folder):
        return None
    found = Fit.load(run.folder)
    for name, key in found.keys.items():
        table, _, own = key.partition(".")
        if run.info["settings"].get(table, {}).get(own, found.values[name]) != found.values[name]:
            return None
    return found if found.columns.keys() <= run.history.keys() else None


def _points(axes: Axes, result: Fit, column: str, is_residual: bool, **style: Any) -> Artist:
    own = result.columns[column]
    values = own["data"] - is_residual * own["model"]
    is_few = len(values) <= _MOST_BARS
    style = {"fmt": "o", "ms": 3.5 if is_few else 1.5, "color": "0.2", "elinewidth": 0.8, **style}
    units, what = Units(result.units), "data − fit" if is_residual else column
    tidy(axes, literal(units.label("time")), literal(units.label(what, column)))
    return axes.errorbar(own["time"], values, own["error"] if is_few else None, **style)[0]


def fit(
    axes: Axes, result: Fit, column: str | None = None, *, residuals: bool = False, **style: Any
) -> list[Artist]:
    """Draw the data of a fit with its errors, and the fitted model at the data's times.

    Args:
        axes: matplotlib's axes.
        result: the fit, from `fit` or `Fit.load`.
        column: the column to draw. The default is the first.
        residuals: whether to draw the data less the model instead.
        style: keywords for matplotlib's `errorbar`.
    """
    if not isinstance(result, Fit):
        raise InputError("this draws a Fit. Give the result of fit, or of Fit.load.")
    column = choose(column or next(iter(result.columns)), result.columns, "fitted column")
    own, points = result.columns[column], _points(axes, result, column, residuals, **style)
    if residuals:
        return [points, axes.axhline(0, color=GREY, zorder=0)]
    return [points, *axes.plot(own["time"], own["model"], **_MODEL)]


def drawing(result: Fit, run: Run | None = None) -> Figure:
    """For each column, the data with the history of the best run, above the residuals."""
    count = len(result.columns)
    across, down = min(count, _MOST_ABREAST), -(-count // _MOST_ABREAST)
    whole = figure(max(4.2 * across, 6.4), 4.6 * down)
    grid = whole.add_gridspec(2 * down, across, height_ratios=[2.6, 1] * down)
    for i, (column, own) in enumerate(result.columns.items()):
        row, place = divmod(i, across)
        upper = whole.add_subplot(grid[2 * row, place])
        points, curve = fit(upper, result, column)
        if run is not None:
            shown = run.history["time"] <= own["time"][-1] * (1 + 1e-6)
            curve.remove()
            (curve,) = upper.plot(run.history["time"][shown], run.history[column][shown], **_MODEL)
        fit(
            whole.add_subplot(grid[2 * row + 1, place], sharex=upper),
            result,
            column,
            residuals=True,
        )
        upper.set_xlabel("")
        upper.tick_params(labelbottom=False)
        if not i:
            values = (
                f"{name} is undetermined"
                if name in result.undetermined
                else f"{name} = {fit_record.estimate(result, name)}"
                for name in result.values
            )
            title = "fit" if result.status == "converged" else f"fit, {result.status}"
            upper.legend(
                [points, curve], ["data", literal("\n".join([title, *values]))], frameon=False
            )
    return whole
