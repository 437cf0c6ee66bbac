"""What a user may ask of `liuwu plot`."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.colors import Colormap

from .graphs import Line
from .snapshot import Plane

MOVIE, REPORT = "animation", "report"  # the stems of the two files that are no figures


@dataclass(frozen=True)
class Choices:
    """The options of `liuwu plot`. An empty sequence or None stands for the default."""

    only: Sequence[str] = ()  # the stems of the files to write
    format: str = "png"
    movie: str | None = None  # "gif", "mp4" or "none"
    fields: Sequence[str] = ()
    times: Sequence[float] = ()
    limits: tuple[float, float] | None = None  # of the colour scales
    colours: str | Colormap | None = None
    line: Line | None = None
    mesh: bool = False
    mirrors: Sequence[Plane] = ()  # the sides in which the snapshots are mirrored

    def asks_for(self, stem: str) -> bool:
        return not self.only or stem in self.only

    def movie_kind(self) -> str | None:
        """The ending of the movie's file, if there is to be one."""
        if self.movie is None:
            return "gif" if self.asks_for(MOVIE) else None
        return None if self.movie == "none" else self.movie
