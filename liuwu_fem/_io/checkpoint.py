"""checkpoint.npz: a zip of `meta.json` and of nodal fields in the order of the input mesh.

The folder `mesh` in it has the mesh itself, if that has adapted, and the folder `flow` has a
computed velocity. Rank 0 streams each rank's slice, so no rank ever holds a whole nodal field. The
zip's checksums find damage, and nothing is pickled.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.lib import format as npy

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import on_root, together
from .._fem.natural import NaturalOrder
from .._fem.serial_mesh import SerialMesh
from . import layout
from .layout import Record

VERSION = layout.VERSION
_MESH = "mesh/"


def save(
    path: Path,
    order: NaturalOrder,
    meta: Record,
    fields: Mapping[str, Array],
    mesh: SerialMesh | None,
    others: Mapping[str, Array],
) -> None:
    """Write a checkpoint. Every rank must call this.

    `fields` are nodal arrays, of which each rank has its share. `others` are arrays that rank 0 has
    whole. A `mesh` is given if it has adapted, since no case file could then make it again.
    """
    wholes = {_MESH + name: array for name, array in vars(mesh).items()} if mesh else {}
    comm = order.domain.comm
    slices = {name: order.to_slice(field) for name, field in fields.items()}

    def arriving() -> Iterator[Array]:
        for own in slices.values():
            yield own
            yield from (comm.recv(source=rank) for rank in range(1, comm.size))

    with together(comm):
        if comm.rank != 0:
            for own in slices.values():
                comm.ssend(own, dest=0)
            return
        stream = arriving()
        try:
            with (
                layout.replacing(path, durable=True) as file,
                zipfile.ZipFile(file, "w") as archive,
            ):
                archive.writestr("meta.json", json.dumps({"version": VERSION, **meta}, indent=1))
                for name, array in {**wholes, **others}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        npy.write_array(entry, array, allow_pickle=False)
                for name in slices:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        header = {"descr": "<f8", "fortran_order": False, "shape": (order.count,)}
                        npy.write_array_header_1_0(entry, header)
                        for _ in range(comm.size):
                            entry.write(next(stream).astype("<f8").tobytes())
        finally:
            for _ in stream:  # after a failure, the other ranks are still sending
                pass


@contextmanager
def _reading(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Name the folder of an earlier run.") from None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or is no checkpoint ({error}). Restore it, or start again with "
            "--overwrite."
        ) from None


def read_meta(comm: MPI.Comm, path: Path) -> Record:
    """Check the whole checkpoint for damage, and return its meta.json."""

    def read() -> Record:
        with _reading(path) as archive:
            meta = json.loads(archive.read("meta.json"))
            layout.check_version(path, meta["version"], VERSION)
            if broken := archive.testzip():
                raise ValueError(f"a wrong checksum in {broken}")
            return meta

    return on_root(comm, read)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        return npy.read_array(entry, allow_pickle=False)


def read_whole(comm: MPI.Comm, path: Path, name: str) -> Array:
    """Read one of the arrays that were saved as `others`. All ranks but 0 get an empty array."""
    with together(comm):
        if comm.rank == 0:
            with _reading(path) as archive:
                return np.asarray(_array(archive, name))
    return np.empty(0)


def read_mesh(comm: MPI.Comm, path: Path, coarsest: SerialMesh) -> SerialMesh:
    """Read the adapted mesh on rank 0. The other ranks get `coarsest` back."""
    with together(comm):
        if comm.rank == 0:
            with _reading(path) as archive:
                return SerialMesh(
                    *(_array(archive, _MESH + f.name) for f in dataclasses.fields(SerialMesh))
                )
    return coarsest


def read_field(path: Path, order: NaturalOrder, name: str) -> Array:
    """A field at this rank's nodes. The caller has checked that the mesh is the same."""
    comm = order.domain.comm
    if comm.rank != 0:
        return order.from_slice(comm.recv(source=0))
    with _reading(path) as archive, archive.open(f"{name}.npy") as entry:
        npy.read_magic(entry)
        npy.read_array_header_1_0(entry)
        slices = (np.frombuffer(entry.read(8 * size), "<f8", size) for size in order.sizes)
        own = next(slices)
        for rank, values in enumerate(slices, start=1):
            comm.send(values, dest=rank)
    return order.from_slice(own)
