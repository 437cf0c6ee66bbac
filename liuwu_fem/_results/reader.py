"""Reading a run folder, whether its run has finished, is going on, or was killed."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._arrays import Array
from .._errors import InputError
from . import layout


class Run:
    """The results of a run, as `load` returns them.

    Attributes:
        folder, name: where they are, and the folder's name.
        info: the content of run.json.
        history: an array for each column of history.csv.
        times: the times of the snapshots.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.name = self.folder.resolve().name
        info = layout.read_record(self.folder)
        if info is None:
            raise InputError(f"{self.folder} holds no run. Name the folder that has a run.json.")
        self.info: dict[str, Any] = info
        try:
            # In this order, each covers the one before even while the run writes.
            self._series = {name: self._read_series(name) for name in layout.SERIES}
            self.history = self._read_history()
        except (OSError, ValueError, KeyError, ElementTree.ParseError) as error:
            raise InputError(
                f"{self.folder} is damaged ({error}). Restore it, or run again."
            ) from None
        self.times: Array = np.array([time for time, _ in self._series["bulk"]])

    def _read_series(self, name: str) -> list[tuple[float, Path]]:
        path = self.folder / f"{name}.pvd"
        entries = ElementTree.parse(path).iter("DataSet") if path.exists() else ()
        return [(float(e.attrib["timestep"]), self.folder / e.attrib["file"]) for e in entries]

    def _read_history(self) -> dict[str, Array]:
        path = self.folder / layout.HISTORY
        text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
        header, *rows = text.split("\n")[:-1] or [""]  # what follows the last newline is unfinished
        names = header.split(",") if header else []
        table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
        return dict(zip(names, table.T, strict=True))

    @property
    def has_wall(self) -> bool:
        return bool(self._series["wall"])

    def index(self, time: float) -> int:
        """The number of the snapshot nearest to a time."""
        return int(np.abs(self.times - time).argmin())

    def bulk(self, index: int = -1) -> Any:
        """A snapshot as a pyvista mesh, with the point data `phi` and `mu`."""
        return self._mesh("bulk", index)

    def wall(self, index: int = -1) -> Any:
        """The wall of a snapshot, with the point data `psi` and `mu_wall`."""
        if not self.has_wall:
            raise InputError(f"{self.folder} has no wall.")
        return self._mesh("wall", index)

    def _mesh(self, series: str, index: int) -> Any:
        import pyvista

        path = self._series[series][range(len(self.times))[index]][1]
        if not path.is_file() or not (mesh := pyvista.read(path)).n_cells:
            raise InputError(f"{path} is missing or damaged. Restore it, or run again.")
        if path.suffix == ".pvtu":  # pieces repeat the points that they share
            mesh = mesh.clean(tolerance=0, produce_merge_map=False)
        return mesh

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r}, {self.info['status']}, {len(self.times)} snapshots)"


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder. This needs neither MPI nor DOLFINx."""
    return Run(folder)
