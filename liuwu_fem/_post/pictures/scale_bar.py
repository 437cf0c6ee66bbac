"""The bar that shows the size of a snapshot, whose panel has no axes to tell that."""

import math

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea

from ..._io.units import raised, with_unit
from .style import EDGES, Style, literal

HEIGHT = 0.2  # inches that it takes below a panel
_MOST = 0.3  # of the panel's width


def _round_length(most: float) -> tuple[float, str]:
    """The greatest length that is 1, 2 or 5 times a power of ten and at most this, and its text."""
    power = math.floor(math.log10(most) + 1e-9)
    digit = max(own for own in (1, 2, 5) if own * 10.0**power <= most * (1 + 1e-8))
    length = digit * 10.0**power
    if -3 <= power <= 3:
        return length, f"{length:g}"
    return length, f"{f'{digit} × ' * (digit > 1)}10{raised(power)}"


def add(axes: Axes, unit: str | None, width: float | None = None) -> None:
    """Draw a bar of a round length just below the axes, where no colour can hide it.

    If they show an image in perspective, `width` is the length across that at the body's centre.
    """
    across = abs(axes.viewLim.width)
    length, text = _round_length(_MOST * (width or across))
    ends = [0, length * across / width if width else length]
    bar = AuxTransformBox(axes.transData)
    bar.add_artist(Line2D(ends, [0, 0], color=EDGES, linewidth=2.5, solid_capstyle="butt"))
    text = with_unit(text, unit) + " at the centre" * bool(width)
    label = TextArea(literal(text), textprops={"size": "small"})
    row = HPacker(children=[bar, label], align="center", pad=0, sep=4)
    below: Style = {"bbox_to_anchor": (0.05, 0), "bbox_transform": axes.transAxes}
    axes.add_artist(
        AnchoredOffsetbox("upper left", pad=0, borderpad=0.35, child=row, frameon=False, **below)
    )
