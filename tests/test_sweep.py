"""A sweep's runs are single runs, however they are shared out, stopped or repeated."""

import csv
import json
import math
import os
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SMALL_CASE, TIMEOUT, command, launch, refused, small_case, succeeds

import liuwu_fem
from liuwu_fem import InputError
from liuwu_fem._cli import sweep
from liuwu_fem._io.folder import Folder
from liuwu_fem._studies.variations import combinations

SAMPLE = ROOT / "tests/samples/sweep-version-1"
OUT = Path("runs/small-sweep")
FOUR = ["--vary=model.epsilon=0.08,0.1", "--vary=initial.seed=0:2"]
GROWTH = """\
[parameters]
k = 1
[domain]
shape = "interval"
size = [1.0]
cells = [2]
[field.u]
initial = 1
[reaction.growth]
rate = "k * u^2"
changes = { u = 1 }
[time]
end = 0.5
"""  # u = 1 / (1 - k t)


def table(folder=OUT):
    with open(Path(folder, "sweep.csv"), newline="") as file:
        return list(csv.DictReader(file))


def statuses(folder=OUT):
    return [row["status"] for row in table(folder)]


def stamps():
    return {path: path.stat().st_mtime_ns for path in OUT.glob("*/run.json")}


def assert_equal_to_single_runs(liuwu, *changes, rel=0.0):
    sweep = liuwu_fem.load(OUT)
    assert len(sweep) == len(table()) > 1
    for (values, run), row in zip(sweep, table(), strict=True):
        own = [f"--set={key}={value}" for key, value in values.items()]
        succeeds(liuwu("run", "small.toml", *changes, *own, "-o", "single", "--overwrite"))
        single = liuwu_fem.load("single")
        for column in ("step", "time", "energy", "phi_max"):
            assert run.history[column] == pytest.approx(single.history[column], rel=rel, abs=0)
            assert float(row[column]) == run.history[column][-1]
    assert len({row["energy"] for row in table()}) == len(sweep)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0, 1e-2 ,inf,", [0, 0.01, math.inf]),
        ("-1:2,10:50:20", [-1, 0, 1, 10, 30]),
        ("[8,4],[16, 8]", ["[8,4]", "[16, 8]"]),
        ("uniform(-1, 1),x/2", ["uniform(-1, 1)", "x/2"]),
        ('"a,b",“c,d”,{kind="gms",beta=2}', ["a,b", "c,d", '{kind="gms",beta=2}']),
    ],
)
def test_values_are_split_outside_brackets_and_quotes(text, values):
    assert [c.member.values["a.b"] for c in combinations([f"a.b={text}"])] == values


@pytest.mark.parametrize(
    ("variations", "phrase"),
    [
        (["a.b"], "must read"),
        (["a.b="], "no values"),
        (["a.b=f(1,2"], "no partner"),
        (["a.b=3:3"], "is empty"),
        (["a.b=0:1:0.1"], "whole numbers"),
        (["a.b=0,05"], "decimal"),
        (["a.b=1e-3,0.001"], "twice"),
        (["a.b=1", "A.b=2"], "twice"),
        (["a.b=0:999999999999"], "limit"),
        (["a.b=0:9000", "a.c=0:9000"], "limit"),
    ],
)
def test_bad_values_are_refused(variations, phrase):
    with pytest.raises(InputError, match=phrase):
        combinations(variations)


def test_any_value_makes_a_safe_folder_name_of_its_own():
    values = ["../..", "/tmp/x", "a/b", "a*b", "A", "a", "f(a,b)", "φ", "ψ", "x" * 999, "x" * 998]
    names = [c.member.folder for c in combinations([f"a.b={','.join(values)}", "c/d.e=1,..."])]
    assert len({name.casefold() for name in names}) == 2 * len(values)
    for name in names:
        assert shlex.quote(name) == name == Path(name).name and len(name) < 140
        assert not name.startswith((".", "-")) and not name.endswith(".")


def test_formulas_stay_text_in_the_table(liuwu):
    formulas = ["uniform(-0.5, 0.5)", "x/2", "-x", "+y"]
    succeeds(liuwu("sweep", small_case(), f"--vary=initial.phi={','.join(formulas)},-0.5"))
    assert [row["initial.phi"] for row in table()] == [*formulas[:2], "'-x", "'+y", "-0.5"]
    assert all((OUT / row["folder"] / "run.json").exists() for row in table())
    sweep = liuwu_fem.load(OUT)
    assert sweep.values == {"initial.phi": [*formulas, -0.5]}
    assert sweep.run(phi="x/2").history["mass_bulk"][0] == pytest.approx(1 / 8)


def test_runs_equal_single_runs_and_a_repeat_does_only_what_is_new(liuwu):
    succeeds(liuwu("sweep", small_case(), FOUR[0], "--vary=initial.seed=1"))
    before = stamps()
    assert "Running 2 of 4" in succeeds(liuwu("sweep", "small.toml", *FOUR[::-1]))
    assert before.items() < stamps().items()
    assert_equal_to_single_runs(liuwu)

    succeeds(liuwu("sweep", "small.toml", *FOUR, "--set=time.end=0.02"))
    assert_equal_to_single_runs(liuwu, "--set=time.end=0.02", rel=1e-12)


def test_ranks_are_divided_among_the_runs(liuwu):
    succeeds(launch(3, "sweep", small_case(), *FOUR, "-j", 2))
    assert {run.info["ranks"] for _, run in liuwu_fem.load(OUT)} <= {1, 2}
    assert_equal_to_single_runs(liuwu, rel=1e-9)
    assert not list(OUT.glob(".queue*"))


def test_every_case_is_checked_before_any_runs(liuwu):
    result = liuwu("sweep", small_case(), "--vary=model.epsilon=0.1,-1", FOUR[1])
    refused(result, "with epsilon = -1, seed = 0 and 1 more")
    refused(liuwu("sweep", "small.toml", "--vary=initial.phi=x,log(x-9)"), "phi = log(x-9)")
    refused(liuwu("sweep", "small.toml", "--vary=model.epsilom=1,2"), "Did you mean")
    refused(liuwu("sweep", "small.toml", *FOUR, "-j", 0), "-j")
    refused(liuwu("sweep", "small.toml", *FOUR, "--part=3/2"), "K/N")
    refused(liuwu("sweep", "small.toml", *FOUR, "--part=1/2", "--overwrite"), "old runs")
    assert not Path("runs").exists()


def test_a_run_that_fails_does_not_stop_the_rest(liuwu):
    Path("small.toml").write_text(GROWTH)
    arguments = ["sweep", "small.toml", "--vary=parameters.k=1,4,-2"]
    refused(liuwu(*arguments), "1 of 3 runs failed", "k=4", status=1)
    assert statuses() == ["finished", "failed", "finished"]
    assert (OUT / "k=4/failure.txt").read_text().strip()
    masses = [run.history["mass_u"][-1] for _, run in liuwu_fem.load(OUT)]
    assert masses == pytest.approx([2, 0.5], rel=0.02)
    refused(liuwu(*arguments), "Running 1 of 3", status=1)


def test_a_folder_never_mixes_two_cases(liuwu):
    arguments = ["sweep", small_case(), FOUR[1]]
    succeeds(liuwu(*arguments))
    before = stamps()
    refused(liuwu(*arguments, "--set=model.epsilon=0.1"), "model.epsilon was 0.08 and is now 0.1")
    refused(liuwu(*arguments, "--set=time.end=0.005"), "past time.end")
    refused(liuwu("sweep", "small.toml", FOUR[0]), "a sweep over initial.seed")
    refused(liuwu(*arguments, "-o", OUT / "seed=0"), "no sweep wrote")
    refused(liuwu("run", "small.toml", "-o", OUT), "holds a sweep")
    assert stamps() == before
    (OUT / "seed=0/notes.txt").write_text("mine")
    succeeds(liuwu(*arguments, "--set=model.epsilon=0.1", "--overwrite"))
    assert_equal_to_single_runs(liuwu, "--set=model.epsilon=0.1")
    assert (OUT / "seed=0/notes.txt").exists()


def test_edits_during_a_sweep_never_reach_its_runs(liuwu, monkeypatch):
    succeeds(liuwu("run", small_case(), "-o", "start"))
    Path("small.toml").write_text(
        SMALL_CASE.replace('phi = "uniform(-0.5, 0.7)"', 'from = "start"')
    )
    perform = sweep.perform

    def perform_and_edit(comm, task):
        outcome = perform(comm, task)
        Path("small.toml").write_text("not a case")
        if task.folder.name == "epsilon=0.2":
            shutil.copy(task.folder / "checkpoint.npz", "start")
        return outcome

    monkeypatch.setattr(sweep, "perform", perform_and_edit)
    result = liuwu("sweep", "small.toml", "--vary=model.epsilon=0.1,0.2,0.3")
    refused(result, "has changed since the sweep began", status=1)
    assert statuses() == ["finished", "finished", "failed"]


def test_a_run_that_another_job_holds_is_left_to_it(liuwu):
    held = Folder(OUT / "seed=0", may_reuse=True)
    assert "left to another job" in succeeds(liuwu("sweep", small_case(), FOUR[1]))
    held.release()
    assert statuses() == ["waiting", "finished"]


def test_the_job_array_covers_each_run_once(liuwu):
    """The script runs as it is, beside a stand-in for srun that prints its command."""
    Path("liuwu-venv/bin").mkdir(parents=True)
    Path("liuwu-venv/bin/activate").write_text('srun() { echo "$@"; }')
    for task, finished in ((1, 1), (0, 3), (2, 4)):
        slurm = {"ID": task, "MIN": 0, "COUNT": 3}
        variables = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in slurm.items()}
        line = subprocess.check_output(
            ["bash", ROOT / "demos/sweep.sbatch", small_case(), *FOUR],
            env=os.environ | variables | {"HOME": os.getcwd()},
            text=True,
        )
        succeeds(liuwu(*line.split()[1:]))
        assert sorted(statuses()) == ["finished"] * finished + ["waiting"] * (4 - finished)


def steps(seed):
    path = OUT / f"seed={seed}/history.csv"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_sweep_resumes(number, liuwu):
    """Its runs are far too long to end before the signal, and are cut short on resuming."""
    arguments = ["sweep", small_case(), "--vary=initial.seed=0:3"]
    more = ["--set=time.end=1e4", "--set=output.checkpoint_seconds=0", "-j", 2]
    whole = command(1, "-m", "liuwu_fem", *arguments, *more)
    with subprocess.Popen(whole, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: process.poll() is not None or min(steps(0), steps(1)) > 5)
        finally:
            process.send_signal(number)
        text = process.communicate(timeout=TIMEOUT)[0]  # the workers hold the pipe until they end
    if number == signal.SIGTERM:
        assert process.returncode == 128 + number and "repeat the command" in text
        assert statuses() == ["interrupted", "interrupted", "waiting"]
    assert len(liuwu_fem.load(OUT)) == 0
    refused(liuwu("plot", OUT), "has finished")
    first = (OUT / "seed=0/snapshots/bulk_000000.vtu").stat().st_mtime_ns
    end = f"--set=time.end={(max(steps(0), steps(1)) + 5) / 1000}"
    succeeds(liuwu(*arguments, end))
    assert (OUT / "seed=0/snapshots/bulk_000000.vtu").stat().st_mtime_ns == first
    assert_equal_to_single_runs(liuwu, end, rel=1e-12)


def test_the_sample_opens_and_goes_on(liuwu):
    shutil.copytree(SAMPLE, "old")
    sweep = liuwu_fem.load("old")
    assert sweep.values == {"parameters.k": [1, -2]} and len(sweep) == 1
    assert sweep.table["status"].tolist() == ["finished", "waiting"]
    assert sweep.table["mass_u"] == pytest.approx([2, np.nan], rel=0.02, nan_ok=True)
    with pytest.raises(InputError, match="Choose from"):
        sweep.run(k=3)
    with pytest.raises(InputError, match=r"Give parameters\.k too"):
        sweep.run()
    Path("growth.toml").write_text(GROWTH)
    again = ["sweep", "growth.toml", "--vary=parameters.k=1,-2", "-o", "old"]
    assert "Running 1 of 2" in succeeds(liuwu(*again))

    record = Path("old/sweep.json")
    whole = record.read_text()
    for damaged in (whole[:60], whole.replace('"k=1"', '"../k=1"')):
        record.write_text(damaged)
        refused(liuwu("plot", "old"), "damaged")
    succeeds(liuwu(*again))
    assert record.read_text() == whole
    record.write_text(json.dumps(json.loads(whole) | {"version": 99}))
    refused(liuwu(*again), "Upgrade")
