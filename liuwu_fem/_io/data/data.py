"""Data of any kind: reading it on one rank, and giving it to all."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..._base.arrays import Array
from ..._base.errors import InputError, about, brief
from ..._base.parallel import on_root, warn
from ..._base.text import read_bytes
from ..._fem.domain import Domain
from ..._symbolic.curve import Curve
from ..._symbolic.expression import Patterned
from ..reader import Run
from . import snapshots, table
from .snapshots import MeshField
from .source import MAX_BYTES, NPY_MAGIC, Source, of_array, of_npy

_KINDS = "Give a PNG, JPEG or TIFF image, a .npy array, a .vtu file, a .csv table or a run."
_CURES = {
    ".npz": "Save the one array with numpy.save, or name the folder of a run.",
    ".pvd": "Name the run's folder, or one .vtu file of the series.",
    **dict.fromkeys([".pkl", ".pickle"], "A pickle is never loaded. Use numpy.save."),
}


def _refuse_keys(**given: object) -> None:
    for key, value in given.items():
        if value is not None:
            holders = "a run" if key == "time" else "a run or a VTK file"
            raise InputError(f"only {holders} has a {key} to choose. Remove {key}.")


def _of_file(path: Path, content: bytes, field: str | None) -> Source:
    if path.suffix.lower() in snapshots.SUFFIXES:
        return snapshots.of_file(path, content, field)
    from . import images  # its libraries are loaded only for an image

    reader = images.read_tiff if content.startswith(images.TIFF_MAGIC) else images.read_image
    source = of_npy(content) if content.startswith(NPY_MAGIC) else reader(content)
    if source is None:
        cure = _CURES.get(path.suffix.lower(), _KINDS)
        raise InputError(f"it is damaged, or of a kind that is not read. {cure}")
    _refuse_keys(field=field)
    return source


class Stored(NamedTuple):
    """Data that has been read from a path.

    Attributes:
        content: the bytes of the file of an image, an array or a table. Only rank 0 has them.
    """

    path: Path
    source: Source | Curve
    content: bytes

    def copy(self) -> tuple[str, bytes]:
        """The suffix and the content of a single file that gives the same values."""
        if isinstance(self.source, MeshField):
            return ".vtu", self.source.as_vtu()
        suffix = self.path.suffix.lower()
        return suffix if suffix[1:].isalnum() else "", self.content


def read(
    comm: MPI.Comm,
    path: Path,
    field: str | None,
    time: float | None,
    columns: Sequence[str] | None = None,
) -> Stored:
    """Read a file or a run's folder on rank 0, and give its values to every rank."""
    kept = [b""]

    def load() -> Source | Curve:
        if table.is_table(path, columns):
            kept[0] = table.read_text(path)
            with about(str(path)):
                _refuse_keys(field=field, time=time)
                return table.of_text(kept[0], columns)
        run = Run(path) if os.path.isdir(path) else None
        content = b"" if run else read_bytes(path, MAX_BYTES)
        with about(str(path)):
            if run:
                return snapshots.of_run(run, field, time)
            _refuse_keys(time=time)
            source = _of_file(path, content, field)
        kept[0] = b"" if isinstance(source, MeshField) else content
        return source

    return Stored(path, on_root(comm, load), kept[0])


def place(source: Source, domain: Domain, label: str) -> None:
    """Fit data to a domain, and pass on its warnings under this label."""
    with about(label):
        for message in (*source.notices, *source.fit(domain)):
            warn(domain.comm, f"{label}: {message}")


class Data(Patterned):
    """An image, an array, a VTK file or an earlier run, as a function of the position.

    Put it among a model's `parameters`, and any formula that may use x, y and z can use it by that
    name. It can also be called with points, so it may serve as initial data by itself. Under MPI,
    every rank must create it.

    Args:
        source: a path, a `Run`, or a NumPy array that is indexed [x, y, z]. Under MPI, the source
            of rank 0 is used.
        domain: the domain on which it is used. An image or an array is stretched over the domain's
            bounding box.
        field: the field to take from a run or a VTK file. The default is the only one, or else phi.
        time: the snapshot of a run that is nearest to this time is taken. The default is the last.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Run | NDArray[np.generic],
        domain: Domain,
        *,
        field: str | None = None,
        time: float | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be a Domain, not {brief(domain)}.")
        given = source.folder if isinstance(source, Run) else source
        if isinstance(given, str | os.PathLike):
            label, values = str(given), read(domain.comm, Path(given), field, time).source
        else:
            with about(label := "data"):
                _refuse_keys(field=field, time=time)
                values = on_root(domain.comm, lambda: of_array(given))
        if isinstance(values, Curve):
            raise InputError(f"{label} is a table, which is a function of one number. Use Table.")
        place(values, domain, label)
        self._values = values
        super().__init__(values)

    def __call__(self, points: ArrayLike) -> Array:
        """Return the values at points, which have a row for each coordinate. A missing row is 0."""
        x, y, z, *others = *np.asarray(points, dtype=float), 0.0, 0.0
        if len(others) > 2:
            raise InputError("the points need a row for each of x, y and z. Transpose them.")
        return self._values(x, y, z)
