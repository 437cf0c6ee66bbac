"""`liuwu branch`: its folder, its pictures, its refusals and its interruption."""

import csv
import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ROOT, TIMEOUT, command, launch, refused, sets, succeeds

from liuwu_fem import Diagram, InputError, follow, load, plot

CUSP = """\
[parameters]
h = 0
depth = 1
[domain]
shape = "interval"
size = [1.0]
cells = [2]
walls = []
[field.c]
gradient = 100
relaxation = 1
initial = -1
[energy]
bulk = "c^4/4 - depth * c^2/2 - h * c"
[time]
end = 1
[history]
pull = "h * mean(c)"
"""
FOLLOW, EDGE = ["branch", "cusp.toml", "--follow", "parameters.h=-1:1"], 2 / 27**0.5
OUT = Path("runs/cusp-branch")


@pytest.fixture(autouse=True)
def cusp(in_scratch_folder):
    Path("cusp.toml").write_text(CUSP)


def rows(path):
    return [*csv.DictReader(path.read_text().splitlines())]


def test_the_folder_has_the_table_and_the_states_at_the_events(liuwu):
    text = succeeds(liuwu(*FOLLOW))
    assert "fold        at parameters.h = 0.3849" in text and "the mesh's error" in text
    table, diagram = rows(OUT / "branch.csv"), load(OUT)
    names = [*table[0]]
    assert names[:3] + names[-4:] == [
        "parameters.h",
        "branch",
        "step",
        "pull",
        "unstable",
        "growth",
        "event",
    ]
    assert [row["event"] for row in table if row["event"]] == ["coexistence", "fold", "fold"]
    assert [event.value for event in diagram.events] == pytest.approx([0, EDGE, -EDGE], abs=1e-7)
    pulls = diagram.table["parameters.h"] * diagram.table["mass_c"]
    assert diagram.table["pull"] == pytest.approx(pulls)
    assert [run.bulk()["c"][0] for run in diagram.events[0].states] == pytest.approx([-1, 1])
    (fold,) = diagram.events[1].states
    assert fold.info["settings"]["parameters"]["h"] == diagram.events[1].value
    assert abs(fold.info["eigenvalues"][0][0]) < 1e-4
    succeeds(liuwu("plot", fold.folder, "--only", "snapshots,modes"))
    start = sets(f"initial.from={fold.folder}")
    succeeds(liuwu("run", fold.folder / "case.toml", *start, "-o", "rest"))
    assert load("rest").history["c_max"] == pytest.approx(-(3**-0.5), abs=1e-4)

    succeeds(liuwu("plot", OUT))
    refused(liuwu("plot", OUT, "--columns", "pul"), "pull")
    refused(liuwu("plot", OUT, "--field", "c"), "is for a run")
    lines = plot.branch(Figure().add_subplot(), diagram, "c_max")
    assert [line.get_linestyle() for line in lines] == ["-", "--", "-"]
    assert lines[1].get_xdata()[[0, -1]] == pytest.approx([EDGE, -EDGE])

    assert "has this diagram already" in succeeds(liuwu(*FOLLOW))
    refused(liuwu(*FOLLOW, "--switch"), "holds another diagram")
    refused(liuwu("run", "cusp.toml", "-o", OUT), "holds a diagram")
    refused(liuwu(*FOLLOW, "-o", "rest"), "which is no branch's")
    (OUT / "notes.txt").write_text("mine")
    succeeds(liuwu(*FOLLOW[:-1], "parameters.h = 0.5 : 0.6", "--overwrite"))
    left = {path.name for path in (*OUT.iterdir(), *(OUT / "states").iterdir())}
    assert left == {".lock", "branch.json", "branch.csv", "notes.txt", "states", "1-end"}


@pytest.mark.parametrize(("ranks", "jobs"), [(1, ["-j", "2"]), (2, [])])
def test_a_phase_diagram_gathers_the_events(ranks, jobs, liuwu):
    arguments = [*FOLLOW, "--vary", "parameters.depth=-1,0.25,1", *jobs]
    succeeds(launch(ranks, *arguments))
    events = rows(OUT / "events.csv")
    assert [*events[0]][:4] == ["parameters.depth", "parameters.h", "event", "branch"]
    found = np.array([[float(row[name]) for name in [*row][:2]] for row in events])
    expected = [[d, side * EDGE * d**1.5] for d in (0.25, 1) for side in (0, 1, -1)]
    assert found == pytest.approx(np.array(expected), abs=1e-7)
    assert load(OUT).events[-1].varied == {"parameters.depth": 1}
    assert "branch.png, phases.png" in succeeds(liuwu("plot", OUT))
    assert "Following 0 of 3" in succeeds(liuwu(*FOLLOW, *arguments[4:6]))
    other = [*FOLLOW[:-1], "parameters.h=0.3:0.5", "--vary", "parameters.depth=1"]
    refused(liuwu(*other), "holds another diagram")
    succeeds(liuwu(*other, "--overwrite"))
    assert [row["event"] for row in rows(OUT / "events.csv")] == ["fold"]


def test_one_diagram_that_fails_leaves_the_others(liuwu):
    energy = 'energy.bulk="2 * c^1.5/3 - (1 - depth * h) * c"'
    changes = sets(energy, "field.c.initial=1")
    result = liuwu(*FOLLOW, *changes, "--vary", "parameters.depth=0.5,2")
    refused(result, "1 of 2 diagrams are incomplete", status=1)
    assert json.loads((OUT / "depth=2/branch.json").read_text())["status"] == "failed"
    ends = [float(rows(OUT / f"depth={d}/branch.csv")[-1]["parameters.h"]) for d in (0.5, 2)]
    assert ends == pytest.approx([1, 0.5], abs=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_was_found_survives_a_signal(ranks):
    arguments = command(
        ranks, "-m", "liuwu_fem", *FOLLOW, *sets("domain.cells=[3000]", "field.c.gradient=1")
    )
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while not (OUT / "states/1-fold/checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        text = process.communicate(timeout=TIMEOUT)[0].decode()
    assert process.returncode and "Traceback" not in text
    assert json.loads((OUT / "branch.json").read_text())["status"] != "finished"
    diagram = load(OUT)
    assert diagram.events[0].value == pytest.approx(EDGE) and len(diagram.table["growth"]) > 5


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--follow", "parameters.h=0,5:1"], "with a point in any decimal"),
        (["--follow", "parameters.h"], "must read KEY=FROM:TO"),
        (["--follow", "h=0:1"], "Name its table"),
        (["--follow", "parameters.hh=0:1"], "no formula uses it"),
        (["--follow", "parameters.h=0:inf"], "finite"),
        (["--follow", "domain.size=1:2"], "Use liuwu sweep"),
        (["--follow", "field.c.initial=1:2"], "changes neither"),
        ([*FOLLOW[2:], "--vary", "parameters.h=1,2"], "both --follow and --vary"),
        ([*FOLLOW[2:], "--vary", "field.c.gradient=1,-1"], "with gradient = -1"),
        ([*FOLLOW[2:], "-j", "2"], "Give both"),
        (["--follow", "parameters.depth=1:2", "--set", 'domain.size=["depth"]'], "one domain"),
        (["--follow", "parameters.h=0.3:1", "--set", 'region.r.where="x < h"'], "one domain"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(arguments, phrase, liuwu):
    refused(liuwu(*FOLLOW[:2], *arguments), phrase)
    assert not Path("runs").exists()


def test_a_script_saves_the_same_folder():
    found = follow(
        "cusp.toml", "parameters.h", 0, 1, changes={"parameters.depth": 0.25}, folder=OUT
    )
    assert load(OUT).events == found.events and found.events
    with pytest.raises(InputError, match="overwrite=True"):
        follow("cusp.toml", "parameters.h", 0, 1, folder=OUT)


STREAM = {
    "domain.cells": [12, 2],
    "model.mobility": 0.01,
    "model.epsilon": 0.1,
    "initial.phi": -0.9,
}
SURROUNDINGS = {
    "double-layer": ("parameters.V0", 1, 1.1, {}),
    "channel": ("boundary.left.inflow.phi", -0.9, -0.8, STREAM),
    "precipitate": (
        "parameters.scale",
        100,
        110,
        {"domain.cells": [8, 8], "model.epsilon": 0.07},
    ),
    "nucleus": ("field.free.diffusion", 0.3, 0.4, {"domain.h": 0.2}),
}


@pytest.mark.parametrize("case", SURROUNDINGS)
def test_a_saved_state_stays_at_rest_with_fixed_values_a_stream_a_solid_or_regions(case, liuwu):
    *arguments, changes = SURROUNDINGS[case]
    table = follow(case, *arguments, changes=changes, folder="found").table
    end = Path("found/states/1-end")
    succeeds(
        liuwu(
            "run",
            end / "case.toml",
            "-o",
            "rest",
            *sets(f"initial.from={end}", "time.end=1", "output={}"),
        )
    )
    history = load("rest").history
    for name in (name for name in table if name.startswith("mass_") or name == "energy"):
        assert history[name][-1] == pytest.approx(table[name][-1], rel=2e-3, abs=1e-9), name


def test_a_folder_of_the_first_version_opens(liuwu):
    shutil.copytree(ROOT / "tests/samples/branch-version-1", "old")
    diagram = load("old")
    assert isinstance(diagram, Diagram) and diagram.varied == ["parameters.depth"]
    ((state,),) = (event.states for event in diagram.events)
    assert state.bulk()["c"] == pytest.approx(-(3**-0.5), abs=1e-4)
    Path("old/depth=1/branch.csv").write_text("parameters.h,event\nx,\n")
    refused(liuwu("plot", "old"), "is damaged")
