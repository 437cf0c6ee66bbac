"""A damaged run folder gives a result, or a message with the right cure."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import pytest
from support import ROOT, refused, sets, succeeds

import liuwu_fem

SAMPLE, RECORD = ROOT / "tests/samples/version-1", Path("out/run.json")
AGAIN = ["run", SAMPLE / "case.toml", "-o", "out"]


def without(key):
    return lambda text: json.dumps({k: v for k, v in json.loads(text).items() if k != key}).encode()


DAMAGE = {
    "cut": lambda text: text[:200],
    "empty": lambda text: b"",
    "garbage": lambda text: b"\xff\0[" * 50,
    "list": lambda text: b"[]",
    "no keys": lambda text: b"{}",
    **{f"no {key}": without(key) for key in ("format", "version", "mesh", "inputs")},
    "missing": None,
}


@pytest.fixture(autouse=True)
def run_folder(in_scratch_folder):
    shutil.copytree(SAMPLE, "out")


def note_inputs(inputs):
    """Give the checkpoint its list of inputs."""
    with zipfile.ZipFile(SAMPLE / "checkpoint.npz") as old:
        files = {name: old.read(name) for name in old.namelist()}
    files["meta.json"] = json.dumps(json.loads(files["meta.json"]) | {"inputs": inputs})
    with zipfile.ZipFile("out/checkpoint.npz", "w") as new:
        for name, content in files.items():
            new.writestr(name, content)


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_run_outlives_its_record(kind, flag, liuwu):
    RECORD.write_bytes(DAMAGE[kind](RECORD.read_bytes())) if DAMAGE[kind] else RECORD.unlink()
    note_inputs(["case.toml"])
    Path("out/notes.txt").write_text("mine")
    refused(liuwu("plot", "out"), "run.json is", "--resume")
    refused(liuwu(*AGAIN), "holds another run")
    text = succeeds(liuwu(*AGAIN, *sets("time.end=0.005"), flag))
    assert ("resumed at" in text) == (flag == "--resume")
    assert liuwu_fem.load("out").history["step"].tolist() == list(range(6))
    assert "0.005" in Path("out/case.toml").read_text()
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_a_case_file_that_may_be_the_users_is_left_alone(flag, liuwu):
    RECORD.write_text("")
    assert "may be yours" in succeeds(liuwu(*AGAIN, flag))
    for end, then in (("0.005", "--resume"), ("0.002", "--overwrite")):
        succeeds(liuwu(*AGAIN, *sets(f"time.end={end}"), then))
        assert f"end = {end}" in Path("out/inputs/case.toml").read_text()
    assert Path("out/case.toml").read_bytes() == (SAMPLE / "case.toml").read_bytes()


def test_a_checkpoint_does_not_make_other_files_a_runs(liuwu):
    RECORD.unlink()
    note_inputs([])
    refused(liuwu(*AGAIN, *sets("time.end=0.005"), "--overwrite"), "case.toml that no run wrote")
    Path("out/history.csv").write_text("mine")
    refused(liuwu(*AGAIN, "--overwrite"), "no run wrote")
    assert Path("out/history.csv").read_text() == "mine"


def test_a_record_cut_short_with_no_checkpoint(liuwu):
    RECORD.write_bytes(RECORD.read_bytes()[:100])
    Path("out/checkpoint.npz").unlink()
    refused(liuwu("plot", "out"), "run.json is damaged", "--overwrite")
    succeeds(liuwu(*AGAIN, "--overwrite"))
    RECORD.write_text(json.dumps({"format": "liuwu-run", "version": 99}))
    refused(liuwu(*AGAIN, "--overwrite"), "Upgrade")


@pytest.mark.parametrize(
    ("name", "change", "phrase"),
    [
        ("history.csv", lambda text: b"", "no rows"),
        ("history.csv", lambda text: text[: text.index(b"\n") + 1], "no rows"),
        ("history.csv", lambda text: text.replace(b"phi_min", b"low"), "phi_min"),
        ("history.csv", None, "missing"),
        ("bulk.pvd", None, "bulk.pvd is missing"),
        ("wall.pvd", None, "wall.pvd lacks"),
        ("snapshots/wall_000001.vtu", lambda text: text[:300], "wall_000001.vtu"),
        ("snapshots/bulk_000001.vtu", lambda text: text[:-200], "bulk_000001.vtu"),
        ("snapshots/bulk_000001.vtu", None, "bulk_000001.vtu"),
    ],
)
def test_plot_names_the_damaged_file(name, change, phrase, liuwu):
    path = Path("out", name)
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    result = liuwu("plot", "out")
    refused(result, phrase, "Restore it")
    assert result[1].count("\n") == 1


def test_plot_into_a_place_that_cannot_be_written(liuwu, monkeypatch):
    refused(liuwu("plot", "out", "-o", "out/run.json/pictures"), "is a file", "-o")
    Path("out/mass.png.part").mkdir()
    result = liuwu("plot", "out")
    refused(result, "mass.png cannot be written", "-o", status=1)
    assert "--resume" not in result[1]
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    refused(liuwu("plot", "out"), "read-only", "-o")
