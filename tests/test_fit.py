"""Fits of real runs, from the command line and from Python."""

import json
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy.optimize import curve_fit
from scipy.special import ive
from support import ROOT, TIMEOUT, command, launch, line, refused, sets, succeeds

from liuwu_fem import (
    Equations,
    Field,
    Fit,
    InputError,
    RunError,
    Simulation,
    fit,
    load,
    load_case,
    plot,
)

CASE = """\
[parameters]
D = 0.05
a = 1
b = 0

[domain]
shape = "interval"
cells = [8]
degree = 3
walls = []

[field.c]
diffusion = "D"
initial = "b + a * cos(pi * x)"

[history]
edge = "maximum(c)"

[time]
end = 3

[units]
time = "s"
D = "m^2/s"
edge = "<i>$%"
"""
T = np.round(np.linspace(0.1, 3, 15), 3)
TRUTH = 0.12, 2, 0.5
FIT = "fit", "decay.toml", "--free", "D,a,b", "--to", "data.csv"


def edge(t, diffusivity, a, b):
    return b + a * np.exp(-diffusivity * np.pi**2 * t)


DATA = edge(T, *TRUTH) + 0.02 * np.random.default_rng(0).normal(size=len(T))


def table(name="data.csv", **columns):
    pandas.DataFrame(columns).to_csv(name, index=False)


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    Path("decay.toml").write_text(CASE)
    table(time=T, edge=DATA)


def assert_as_scipy(found, sigma=None):
    values, covariance = curve_fit(edge, T, DATA, TRUTH, sigma, sigma is not None)
    errors = np.sqrt(np.diag(covariance))
    assert [*found["values"].values()] == pytest.approx(values, rel=5e-3)
    assert [*found["errors"].values()] == pytest.approx(errors, rel=0.05)
    assert found["correlation"] == pytest.approx(covariance / np.outer(errors, errors), abs=0.02)
    assert found["undetermined"] == [] and found["status"] == "converged"


def saved(folder="runs/decay-fit"):
    return json.loads(Path(folder, "fit.json").read_text())


def test_the_command_agrees_with_scipy_and_saves_a_run_that_can_be_drawn(liuwu):
    text = succeeds(liuwu(*FIT))
    assert_as_scipy(found := saved())
    assert found["runs"] < 40 and text.count("misfit") > 2 and " m²/s" in text
    run = load("runs/decay-fit")
    assert run.info["settings"]["parameters"] == found["values"]
    assert np.isin(T, run.history["time"]).all() and len(run.times) == 2
    at_data = run.history["edge"][np.isin(run.history["time"], T)]
    assert at_data == pytest.approx(found["columns"]["edge"]["model"], rel=1e-12)
    assert "fit.png" in succeeds(liuwu("plot", "runs/decay-fit", "--only", "fit,report"))
    page = Path("runs/decay-fit/report.html").read_text()
    assert "The fit" in page and "± " in page and "<i>" not in page
    points, curve = plot.fit(axes := Figure().add_subplot(), Fit.load("runs/decay-fit"))
    assert points.get_ydata() == pytest.approx(DATA) and curve.get_ydata() == pytest.approx(at_data)
    assert axes.get_xlabel() == "time (s)"

    refused(liuwu(*FIT), "holds another fit", "--resume")
    succeeds(liuwu(*FIT, "--resume"))
    assert_as_scipy(saved())
    assert saved()["runs"] < found["runs"] / 2
    succeeds(liuwu("run", "decay.toml", "-o", "runs/decay-fit", "--overwrite"))
    refused(liuwu("plot", "runs/decay-fit", "--only", "fit"), "folder of liuwu fit")


@pytest.mark.parametrize(("ranks", "jobs"), [(1, 2), (3, 2)])
def test_runs_side_by_side_give_the_same_fit_of_a_spreadsheet_with_errors(ranks, jobs):
    sigma = 0.01 + 0.01 * T
    rows = (f"{t};{y};{e};x".replace(".", ",") for t, y, e in zip(T, DATA, sigma, strict=True))
    header = "My experiment\n\nTime (ms);EDGE;Edge error;remark\n"
    Path("data.csv").write_text(header + "\n".join([*rows][::-1]) + "\n2,5;;;\n", "utf-16")
    text = succeeds(launch(ranks, *FIT, "-j", jobs))
    assert text.count("'remark', so that is not fitted") == 1 and "χ² is" in text
    assert text.count("time in ms, and the case has it in s") == 1
    assert_as_scipy(saved(), sigma)


def test_fixed_steps_end_on_the_data_and_a_function_may_be_fitted():
    changes = {"time": {"dt": 0.17, "scheme": "implicit"}}
    changes["parameters"] = {"D": 0.1, "a": 2.2, "b": 0.4}
    found = fit("decay.toml", ["D=0:", "a", "b"], {"time": T, "edge": DATA}, changes=changes)
    assert_as_scipy(vars(found))

    def cooling(rate=0.3, first=1.0):
        equations = Equations([Field("c", diffusion=rate, initial=f"{first} * cos(pi * x)")])
        return Simulation(line(64), equations)

    data = pandas.DataFrame({"time": T, "c_max": edge(T, 0.1, 3, 0)})
    found = fit(cooling, {"rate": (0, None), "first": None}, data, folder="out")
    assert found.values == pytest.approx({"rate": 0.1, "first": 3}, rel=2e-3)
    assert Fit.load("out").values == found.values and load("out").times[-1] == 3
    with pytest.raises(InputError, match="another process can import"):
        fit(cooling, "rate", data, jobs=2)
    with pytest.raises(RunError, match="limit of 3 runs") as error:
        fit(cooling, "rate,first", data, most_runs=3)
    assert error.value.fit.values == {"rate": 0.3, "first": 1.0}


DISK = """\
[parameters]
D = 0.3

[domain]
shape = "interval"
size = [16]
symmetry = "axial"
walls = []

[field.c]
diffusion = "D"
initial = "x > 1"

[history]
recovery = "integral(c * (x < 1)) / pi"

[time]
end = 4
"""


def test_a_bleached_disk_gives_its_diffusivity_on_a_mesh_that_adapts():
    Path("disk.toml").write_text(DISK)
    times = np.geomspace(0.02, 4, 20)
    z = 1 / (2 * 1.3 * times)
    found = fit("disk.toml", "D", {"time": times, "recovery": ive(0, z) + ive(1, z)})
    assert found.values["D"] == pytest.approx(1.3, rel=0.01)


SCALED = """\
[parameters]
s = 1.5
m = 2
width = 0.3

[domain]
shape = "interval"
walls = []

[field.c]
gradient = "s * 0.004"
mobility = "m"
initial = "0.6 * cos(pi * x) + 0.3 * cos(4 * pi * x) * width"

[energy]
bulk = "s * (c^2 - 1)^2 / 4"

[history]
square = "mean(c^2)"

[time]
end = 0.05
"""


def test_the_energy_and_the_mobility_are_undetermined_together(liuwu):
    Path("scaled.toml").write_text(SCALED)
    times = np.linspace(0, 0.05, 16)
    truth = load_case("scaled.toml", {"parameters": {"s": 1, "m": 1, "width": 1}})
    values = [state.square for state in truth.run(times=times) if state.is_output]
    table(time=times, square=values + 1e-3 * np.random.default_rng(1).normal(size=16))
    text = succeeds(liuwu("fit", "scaled.toml", "--free", "s,m,width", "--to", "data.csv"))
    found = saved("runs/scaled-fit")
    assert found["undetermined"] == ["s", "m"] and "cannot determine s, m" in text
    assert found["errors"]["s"] is None and found["errors"]["width"] < 0.1
    assert found["values"]["s"] * found["values"]["m"] == pytest.approx(1, rel=0.03)
    assert found["values"]["width"] == pytest.approx(1, abs=3 * found["errors"]["width"])


def test_failing_runs_do_not_end_a_fit_and_one_that_is_stuck_says_so(liuwu):
    def failing_above(most):
        return sets(f"field.c.diffusion=D + 1e-30 * sqrt({most} - D)")

    text = succeeds(liuwu(*FIT, *failing_above(0.118)))
    assert "failed with D = " in text and saved()["failed_runs"]
    assert_as_scipy(saved())
    result = liuwu(*FIT, "--overwrite", *failing_above(0.08))
    refused(result, "has not converged", "The last failure came with D = ", status=1)
    assert saved()["status"] == "not converged" and 0.07 < saved()["values"]["D"] <= 0.08
    before = saved()
    stops = sets("time.stop=t > 1")
    refused(liuwu(*FIT, "--overwrite", *stops), "the first run failed", "time.stop", status=1)
    assert saved() == before and load("runs/decay-fit").info["status"] == "finished"


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_an_interrupted_fit_keeps_its_best_values(number, jobs, liuwu):
    slow = sets("time.dt=0.03", "time.scheme=implicit")
    arguments = command(1, "-m", "liuwu_fem", *FIT, *slow, "-j", jobs)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        deadline, path = time.monotonic() + TIMEOUT, Path("runs/decay-fit/fit.json")
        while not (path.exists() and saved()["values"]["D"] != 0.05):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        process.send_signal(number)
        text = process.communicate(timeout=TIMEOUT)[0].decode()
    assert process.returncode == 128 + number and "--resume" in text and "Traceback" not in text
    found = saved()
    assert found["status"] == "interrupted" and found["values"]["D"] != 0.05
    misses = np.array(found["columns"]["edge"]["model"]) - edge(T, *found["values"].values())
    assert np.abs(misses).max() < 1e-4
    own = {key: np.array(values) for key, values in found["columns"]["edge"].items()}
    assert own["error"] == pytest.approx(np.linalg.norm(own["data"] - own["model"]) / np.sqrt(12))
    assert "fit.png" in succeeds(liuwu("plot", "runs/decay-fit"))


@pytest.mark.parametrize(
    ("free", "content", "phrase"),
    [
        ("d,A,E", None, "'E' is not a known parameter"),
        ("D,D", None, "free twice"),
        ("D=1:0", None, "LOW < HIGH"),
        ("D=0,01:1", None, "LOW:HIGH"),
        ("D=1:2", None, "starts at 0.05, outside its bounds"),
        (",", None, "from 1 to 30"),
        ("time.end", None, "no number of the model"),
        ("field.c.diffusion", None, "must start as a finite number, not 'D'"),
        ("D", "t,edge\n1,1\n2,1\n", "no column 'time'"),
        ("D", "time,edgy\n1,1\n2,1\n", "Did you mean 'edge'"),
        ("D", "time,volts\n1,1\n2,1\n", "Define yours in [history]"),
        ("D", "time,edge,c_max_error\n1,1,1\n2,1,1\n", "c_max_error, but not c_max"),
        ("D", "time,edge\n-1,1\n2,1\n", "row 2 has the time -1"),
        ("D", "time,edge\n0,1\n0,2\n", "all its times are 0"),
        ("D", "time,edge\n1,1\n2,x\n3,1\n", "row 3 has 'x'"),
        ("D", "time,edge,edge_error\n1,1,0.1\n2,1,0\n", "row 3 needs an error above 0"),
        ("D,a", "time,edge\n1,1\n2,1\n", "too few to show their scatter"),
        ("D,a", "time,edge,edge_error\n1,1,0.1\n", "fewer values than the 2 parameters"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(free, content, phrase, liuwu):
    if content:
        Path("data.csv").write_text(content)
    refused(liuwu("fit", "decay.toml", "--free", free, "--to", "data.csv"), phrase)
    assert not Path("runs").exists()


def test_nothing_of_the_user_is_replaced_and_every_rank_hears_of_a_mistake(liuwu):
    succeeds(liuwu("run", "decay.toml", "-o", "a-run"))
    refused(liuwu(*FIT, "-o", "a-run"), "holds a run")
    Path("fit.json").write_text("{}")
    refused(liuwu(*FIT, "-o", ".", "--overwrite"), "fit.json that no fit wrote")
    refused(launch(2, *FIT[:-1], "missing.csv"), "missing.csv does not exist")


def test_a_model_that_misses_the_data_is_remarked_on():
    found = fit("decay.toml", "a", "data.csv")
    assert "not random" in str(found)
    assert "not random" not in str(Fit.load(ROOT / "tests/samples/fit-version-1"))
    found = fit("decay.toml", "a", {"time": T, "edge": DATA, "edge_error": 0.02 + 0 * T})
    misses = (DATA - edge(T, 0.05, found.values["a"], 0)) / 0.02
    assert found.chi_squared == pytest.approx(misses @ misses / 14, rel=5e-3)
    assert "misses the data" in str(found)


def test_an_offset_that_has_come_out_near_zero_stays_determined_on_resuming():
    changes = {"parameters": {"D": 0.12, "a": 2, "b": 0.3}}
    data = {"time": T, "edge": edge(T, 0.12, 2, 1e-4), "edge_error": 0.02 + 0 * T}
    for _ in range(2):
        found = fit("decay.toml", "b", data, changes=changes, folder="out", resume=True)
        assert found.errors["b"] == pytest.approx(0.02 / np.sqrt(len(T)), rel=0.01)
        assert not found.undetermined


def test_a_fit_may_go_on_from_the_copies_in_its_own_folder(liuwu):
    Path("one.csv").write_text("t,y\n0,1\n9,1\n")
    changes = sets(
        "data.one.file=one.csv", "field.c.diffusion=D * one(t)", "parameters={D=0.1,a=2,b=0.47}"
    )
    rest = "--free", "D", "--to", "data.csv", "-o", "out"
    succeeds(liuwu("fit", "decay.toml", *changes, *rest))
    first = saved("out")["values"]
    Path("one.csv").unlink()
    succeeds(liuwu("fit", "out/case.toml", "--set=domain.cells=[12]", *rest, "--resume"))
    assert saved("out")["values"] == pytest.approx(first, rel=1e-3)
    assert Path("out/data-one.csv").read_text() == "t,y\n0,1\n9,1\n"


def test_the_sample_of_version_1_opens():
    found = Fit.load(ROOT / "tests/samples/fit-version-1")
    assert found.values["D"] == pytest.approx(0.12, abs=0.01) and "±" in str(found)
    assert found.columns["edge"]["data"] == pytest.approx(DATA)


@pytest.mark.parametrize(
    ("name", "truth"), [("frap", {"D": 5, "k_on": 3, "k_off": 0.4}), ("wall-friction", {"M": 100})]
)
def test_the_bundled_data_is_that_of_the_values_which_it_states(name, truth):
    path = ROOT / f"liuwu_fem/cases/{name}.csv"
    times, values, errors = np.loadtxt(path, delimiter=",", skiprows=2).T
    assert "Synthetic" in path.read_text().partition("\n")[0]
    states = load_case(name, {"parameters": truth}).run(times=times)
    column = "recovery" if name == "frap" else "radius"
    model = [getattr(state, column) for state in states if state.time in times]
    assert np.mean(((model - values) / errors) ** 2) < 1.5
