"""The list of snapshots, which grows in place."""

import errno
import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from folders import shape

from liuwu_fem import RunError
from liuwu_fem._io import layout, vtk
from liuwu_fem._io.snapshots import Series

PATH = Path("bulk.pvd")


def listed(content):
    entries = ElementTree.fromstring(content).iter("DataSet")
    return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]


def entries(count):
    return [(i / 7, f"snapshots/bulk_{i:06d}.vtu") for i in range(count)]


def test_the_bytes_written_are_in_proportion_to_the_count(monkeypatch):
    sizes, pwrite, replace = [], os.pwrite, layout.replace
    monkeypatch.setattr(os, "pwrite", lambda *a: sizes.append(len(a[1])) or pwrite(*a))
    monkeypatch.setattr(layout, "replace", lambda *a: sizes.append(len(a[1])) or replace(*a))
    descriptors, series = len(os.listdir("/dev/fd")), Series(PATH, entries(3))
    for entry in entries(2000)[3:]:
        series.append(*entry)
    assert listed(PATH.read_bytes()) == entries(2000)
    assert sum(sizes) < 5 * sum(len(vtk.entry(*pair)) for pair in entries(2000))
    assert len(os.listdir("/dev/fd")) == descriptors


def test_it_is_whole_after_every_byte_and_to_a_slow_reader(monkeypatch):
    series, pwrite, states = Series(PATH, entries(2)), os.pwrite, []

    def slowly(descriptor, content, place):
        for i in range(len(content)):
            pwrite(descriptor, content[i : i + 1], place + i)
            states.append(PATH.read_bytes())
        return len(content)

    monkeypatch.setattr(os, "pwrite", slowly)
    series.append(*entries(3)[2])
    assert [listed(state) for state in states] == [entries(2)] * (len(states) - 1) + [entries(3)]
    for state in states[::9]:  # a reader has the start from one moment and the rest from a later
        for cut in range(len(state)):
            assert listed(state[:cut] + states[-1][cut:]) in (entries(2), entries(3))


def test_a_full_disk_leaves_what_was_listed(monkeypatch):
    series, pwrite = Series(PATH, []), os.pwrite

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for count, entry in enumerate(entries(40)):  # far enough to outgrow the room
        with monkeypatch.context() as patch, pytest.raises(RunError, match=r"No space.*--resume"):
            patch.setattr(os, "pwrite", lambda file, text, place: pwrite(file, text[:30], place))
            patch.setattr(Path, "replace", full)
            series.append(*entry)
        assert listed(PATH.read_bytes()) == entries(count)
        series.append(*entry)
    PATH.unlink()
    series.append(*entries(41)[-1])
    assert listed(PATH.read_bytes()) == entries(41)


@pytest.mark.parametrize("names", [[], ['<é & "b">']])
def test_pyvista_reads_it_with_any_names_or_no_fields(names):
    points, cells = shape(n=2)
    data = dict.fromkeys(names, points[:, 0])
    Path("a&b.vtu").write_bytes(b"".join(vtk.grid(points, cells, data)))
    Path("piece.vtu").write_bytes(Path("a&b.vtu").read_bytes())
    Path("c.pvtu").write_bytes(vtk.pieces(["piece.vtu"], data))
    series = Series(PATH, [])
    series.append(0.0, "a&b.vtu")
    series.append(np.float64(1e-20), "c.pvtu")
    reader = pyvista.get_reader(PATH)
    assert reader.time_values == [0, 1e-20]
    for index in range(2):
        reader.set_active_time_point(index)
        assert reader.read()[0].point_data.keys() == names and reader.read()[0].n_cells == 8
