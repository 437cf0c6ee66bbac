"""A run is never lost, and never harms what it did not write."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TIMEOUT, command, launch, refused, sets, small_case, succeeds

import liuwu_fem


def rows(folder):
    path = Path(folder, "history.csv")
    return path.read_bytes().count(b"\n") if path.exists() else 0


class Running:
    """A run in the background, whose ranks can be signalled."""

    def __init__(self, ranks, *arguments):
        self._pids = Path(f"pids-{time.monotonic_ns()}")
        start = (
            f"import os, sys; print(os.getpid(), file=open('{self._pids}', 'a'), flush=True); "
            "from liuwu_fem._cli.main import main; sys.exit(main())"
        )
        self.process = subprocess.Popen(
            command(ranks, "-c", start, "run", *arguments),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def until(self, condition):
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            assert self.process.poll() is None, self.process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.001)
        return self

    def end(self, number):
        for pid in self._pids.read_text().split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), number)
        text = self.process.communicate(timeout=TIMEOUT)[0]
        return self.process.returncode, text


@pytest.mark.parametrize("scheme", ["stabilized", "implicit"])
def test_a_run_that_is_killed_again_and_again_ends_as_an_undisturbed_one(scheme, liuwu):
    steps = (
        sets("time.dt=1e-4")
        if scheme == "stabilized"
        else sets("time.dt=auto", "time.tolerance=1e-6")
    )
    case = [
        small_case(),
        *steps,
        *sets(f"time.scheme={scheme}", "time.end=0.06", "output.every=0.002"),
    ]
    succeeds(liuwu("run", *case, "-o", "calm"))
    calm = liuwu_fem.load("calm")
    # With a checkpoint in every step, most kills fall in the middle of a write.
    moments = np.sort(np.random.default_rng(7).uniform(0.02, 0.7, 4)) * rows("calm")
    for ranks, moment in zip([2, 1, 3, 2], moments, strict=True):
        target = max(moment, rows("out") + 2)
        often = sets("output.checkpoint_seconds=" + ("0.01" if ranks == 1 else "0"))
        Running(ranks, *case, *often, "-o", "out", "--resume").until(
            lambda n=target: rows("out") > n
        ).end(9)
        killed = liuwu_fem.load("out")
        assert killed.info["status"] == "running" and np.isfinite(killed.bulk()["phi"]).all()
    assert "resumed at" in succeeds(launch(1, "run", *case, "-o", "out", "--resume"))
    out = liuwu_fem.load("out")
    assert out.history["step"].tolist() == list(range(len(out.history["step"])))
    assert np.diff(out.history["time"]).min() > 0 and np.array_equal(out.times, calm.times)
    assert len(os.listdir("out/snapshots")) == 2 * len(calm.times)
    if scheme == "stabilized":
        assert out.history["energy"] == pytest.approx(calm.history["energy"], abs=1e-10)
        assert np.abs(out.bulk()["phi"] - calm.bulk()["phi"]).max() < 1e-10
    else:
        assert (out.bulk()["phi"] - calm.bulk()["phi"]).std() < 1e-6


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_exits(ranks, number, liuwu):
    run = Running(ranks, small_case(), *sets("time.end=1e5"), "-o", "out").until(
        lambda: rows("out") > 20
    )
    refused(liuwu("run", "small.toml", "-o", "out", "--overwrite"), "another run is writing")
    assert liuwu_fem.load("out").info["status"] == "running"
    status, text = run.end(number)
    assert status == 128 + number and text.count("--resume") == 1 and "Traceback" not in text
    step = int(liuwu_fem.load("out").history["step"][-1])
    more = sets(f"time.end={(step + 3) * 0.001}")
    assert f"step {step}\n" in succeeds(liuwu("run", "small.toml", *more, "-o", "out", "--resume"))
    assert rows("out") == step + 5


def test_a_later_end_extends_a_finished_run(liuwu):
    succeeds(liuwu("run", small_case(), "-o", "out"))
    before = Path("out/history.csv").read_text()
    succeeds(liuwu("run", "out/case.toml", "-o", "out", "--resume"))
    assert Path("out/history.csv").read_text() == before
    longer = ["small.toml", *sets("time.end=0.02", "output.times=[0.01]")]
    succeeds(liuwu("run", *longer, "-o", "out", "--resume"))
    succeeds(liuwu("run", "out/case.toml", "-o", "whole"))
    out, whole = liuwu_fem.load("out"), liuwu_fem.load("whole")
    assert out.times.tolist() == [0, 0.01, 0.02]
    assert out.history["energy"] == pytest.approx(whole.history["energy"], abs=1e-13)
    assert out.info["dissipated_share"] == pytest.approx(whole.info["dissipated_share"])
    refused(liuwu("run", "small.toml", "-o", "out", "--resume"), "Raise time.end")
    switch = sets("time={end=0.03}")
    assert "implicit" in succeeds(liuwu("run", "small.toml", *switch, "-o", "out", "--resume"))


@pytest.mark.parametrize(
    "change",
    [
        "model.epsilon=0.1",
        "model.wall=gms",
        "domain.cells=[8,16]",
        "initial.seed=1",
        "source.phi=1",
    ],
)
def test_a_changed_model_or_mesh_is_refused_by_name(change, liuwu):
    succeeds(liuwu("run", small_case(), "-o", "out"))
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    refused(
        liuwu("run", "small.toml", *sets(change), "-o", "out", "--resume"), change.split("=")[0]
    )
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


def test_a_new_run_starts_from_the_end_of_another(liuwu):
    succeeds(liuwu("run", small_case(), "-o", "first"))
    onward = ["small.toml", *sets("initial.from=first", "model.wall=gms")]
    succeeds(launch(2, "run", *onward, "-o", "second"))
    assert np.array_equal(
        liuwu_fem.load("second").bulk(0)["phi"], liuwu_fem.load("first").bulk()["phi"]
    )
    refused(liuwu("run", *onward, *sets("domain.size=[1,0.6]")), "another mesh")
    shutil.rmtree("first")
    succeeds(liuwu("run", "second/case.toml", "-o", "again"))
    succeeds(liuwu("run", *onward, *sets("time.end=0.02"), "-o", "second", "--resume"))
    refused(liuwu("run", *onward), "does not exist")


def test_a_damaged_checkpoint_is_refused(liuwu):
    succeeds(liuwu("run", small_case(), "-o", "out"))
    path = Path("out/checkpoint.npz")
    whole = path.read_bytes()
    assert np.load(path, allow_pickle=False)["phi"].shape == (17 * 9,)
    middle = len(whole) // 2
    for content in (whole[:middle], whole[:middle] + b"?" * 8 + whole[middle + 8 :]):
        path.write_bytes(content)
        refused(liuwu("run", "small.toml", "-o", "out", "--resume"), "damaged")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("meta.json", json.dumps({"version": 99}))
    refused(liuwu("run", "small.toml", "-o", "out", "--resume"), "Upgrade")
    path.unlink()
    refused(liuwu("run", "small.toml", "-o", "out", "--resume"), "missing")
    assert rows("out") == 12


def test_only_a_runs_own_files_are_replaced(liuwu):
    succeeds(liuwu("run", small_case(), *sets("output.every=0.001"), "-o", "out"))
    mine = [Path("out/notes.txt"), Path("out/snapshots/mine.vtu"), Path("out/energy.png")]
    for path in mine:
        path.write_text("mine")
    refused(liuwu("run", "small.toml", "-o", "out"), "--overwrite")
    refused(liuwu("run", "small.toml", *sets("model.epsilon=-1"), "-o", "out", "--overwrite"))
    assert len(liuwu_fem.load("out").times) == 11
    succeeds(liuwu("run", "small.toml", "-o", "out", "--overwrite"))
    refused(liuwu("plot", "out"), "energy.png")
    assert len(os.listdir("out/snapshots")) == 5 and all(p.read_text() == "mine" for p in mine)


def test_a_run_beside_the_users_own_case_file(liuwu):
    text = Path(small_case("case.toml")).read_text()
    refused(liuwu("run", "case.toml", *sets("time.end=0.002"), "-o", "."), "no run wrote")
    succeeds(liuwu("run", "case.toml", "-o", "."))
    refused(
        liuwu("run", "case.toml", *sets("time.end=0.002"), "-o", ".", "--overwrite"), "no run wrote"
    )
    assert Path("case.toml").read_text() == text and rows(".") == 12


def resumed_sample(liuwu, name):
    """A sample that has been resumed, and the number of rows that it had before."""
    shutil.copytree(ROOT / "tests/samples" / name, "old")
    old = liuwu_fem.load("old")
    assert old.history["energy"][-1] == old.info["energy"]["end"]
    assert "mu_wall" in old.wall().point_data
    succeeds(liuwu("run", "old/case.toml", *sets("time.end=0.004"), "-o", "old", "--resume"))
    succeeds(liuwu("run", "old/case.toml", *sets("time.end=0.005"), "-o", "old", "--resume"))
    return liuwu_fem.load("old"), len(old.history["energy"])


@pytest.mark.parametrize("sample", ["version-2", "version-3"])
def test_folders_of_each_format_version_open_and_resume(sample, liuwu):
    resumed, _ = resumed_sample(liuwu, sample)
    succeeds(liuwu("run", "old/case.toml", "-o", "new"))
    new = liuwu_fem.load("new")
    assert resumed.history["energy"] == pytest.approx(new.history["energy"], abs=1e-12)


OLD_WALL = ["model.kappa=1", "model.wall_potential=double-well"]
OLD_DEFAULTS = [*OLD_WALL, "model.wall=liu-wu", "model.mobility_floor=1e-6"]


@pytest.mark.parametrize(
    ("sample", "defaults", "gap"),
    [
        ("version-1", OLD_WALL, 1e-12),
        ("version-2-defaults", OLD_DEFAULTS, 1e-12),
        ("version-2-flow", [], 1e-8),  # its checkpoint has the acceleration of other numerics
    ],
)
def test_an_old_folder_goes_on_with_its_defaults_and_todays_numerics(sample, defaults, gap, liuwu):
    resumed, count = resumed_sample(liuwu, sample)
    left = 0.005 - resumed.history["time"][count - 1]
    start = f"initial.from={ROOT / 'tests/samples' / sample}"
    succeeds(
        liuwu("run", "old/case.toml", *sets(start, f"time.end={left:g}", *defaults), "-o", "new")
    )
    new = liuwu_fem.load("new")
    assert resumed.info["settings"]["model"] == new.info["settings"]["model"]
    assert resumed.history["energy"][count:] == pytest.approx(new.history["energy"][1:], abs=gap)


def test_an_old_default_may_be_written_out_but_not_changed(liuwu):
    shutil.copytree(ROOT / "tests/samples/version-2-defaults", "old")
    resume = "run", "old/case.toml", "-o", "old", "--resume"
    refused(liuwu(*resume, *sets("model.kappa=0")), "model.kappa was 1.0 and is now 0")
    refused(liuwu(*resume, *sets("model.mobility_floor=0.1")), "model.mobility_floor was")
    refused(liuwu("run", "old/case.toml", "-o", "new"), "Name its law")
    succeeds(liuwu(*resume, *sets(*OLD_DEFAULTS)))


def test_a_script_resumes_an_old_folder_with_its_defaults(liuwu):
    expected, _ = resumed_sample(liuwu, "version-2-defaults")
    shutil.copytree(ROOT / "tests/samples/version-2-defaults", "script")
    simulation = liuwu_fem.load_case("script/case.toml", {"model.wall": "liu-wu"})
    assert simulation.model.model.kappa == 0
    with liuwu_fem.Writer(simulation, "script", resume=True) as writer:
        for state in simulation.run(0.005):
            writer.write(state)
    assert (simulation.model.model.kappa, simulation.model.model.mobility_floor) == (1, 1e-6)
    assert state.energy == pytest.approx(expected.history["energy"][-1], abs=1e-12)


def test_a_new_run_of_an_old_sweep_has_the_defaults_of_the_others(liuwu):
    shutil.copytree(ROOT / "tests/samples/sweep-version-1", "sweep")
    case = ROOT / "tests/samples/version-2-defaults/case.toml"
    succeeds(liuwu("run", case, "-o", "sweep/k=2", "--resume"))
    assert liuwu_fem.load("sweep/k=2").info["settings"]["model"]["kappa"] == 1
