"""What `liuwu plot` finds in a sweep, and the three worked studies at a small size."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, refused, sets, succeeds

import liuwu_fem
from liuwu_fem._cli.main import main
from liuwu_fem._post.pictures.sweeps import Study, SweepChoices

POWERS = """\
parameters = { k = 1, seed = 0 }
domain = { shape = "interval", size = [1.0], cells = [2] }
field = { u = { initial = 1 } }
reaction = { growth = { rate = "k * u * (1 + seed)", changes = { u = -1 } } }
history = { size = "k^2 * (1 + seed) * t^(0.5 + seed / 10)", clock = "2 * t" }
time = { end = 1 }
"""
LAYER = """\
parameters = { depth = 0.2, tilt = 0 }
domain = { shape = "rectangle", size = [1.0, 1.0], cells = [8, 8], walls = ["bottom"] }
model = { epsilon = 0.2 }
initial = { phi = "depth - y + tilt * (x - 0.5)" }
time = { end = 0 }
"""


@pytest.fixture(scope="module")
def powers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("powers")
    (folder / "powers.toml").write_text(POWERS)
    varied = ["--vary=parameters.k=1,3", "--vary=parameters.seed=0:3"]
    assert main(["sweep", str(folder / "powers.toml"), *varied, "-o", str(folder / "out")]) == 0
    return folder / "out"


def drawn(folder, stem, *request):
    """The first panel of a figure."""
    return Study([liuwu_fem.load(folder)], SweepChoices(*request)).drawings()[stem][1]().axes[0]


def found(label, text):
    return [float(number) for number in re.findall(rf"{label} (\S+?),?\s", text)]


def test_curves_are_labelled_means_over_seeds_within_their_spread(powers):
    axes = drawn(powers, "history", ["size"], "clock")
    assert [line.get_label() for line in axes.lines] == ["k = 1, 3 seeds", "k = 3, 3 seeds"]
    for k, line, band in zip((1, 3), axes.lines, axes.collections, strict=True):
        assert line.get_xydata()[-1] == pytest.approx([2, 2 * k**2])
        x, y = band.get_paths()[0].vertices.T
        assert [y[x == 2].min(), y[x == 2].max()] == pytest.approx([k**2, 3 * k**2])


def test_last_values_stand_against_a_key(powers):
    line, _, (bars,) = drawn(powers, "final", ["size"]).containers[0]
    assert line.get_xydata() == pytest.approx(np.array([[1, 2], [3, 18]]))
    assert np.array(bars.get_segments())[..., 1] == pytest.approx(np.array([[1, 3], [9, 27]]))


def test_exponents_have_the_error_of_their_mean(powers, liuwu):
    plot = ["plot", powers, "-o", "out", "--columns=size"]
    text = succeeds(liuwu(*plot, "--fit=0.1:", "--only=history"))
    assert text.count("exponent 0.600 ± 0.058, from 0.1 to 1") == 2  # of 0.5, 0.6 and 0.7
    text = succeeds(liuwu(*plot, "--fit=:", "--against=k", "--only=final"))
    assert found("exponent", text) == [2]


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        (["--columns=sise"], "Did you mean"),
        (["--against=q"], "column or varied key"),
        (["--fit=2:1"], "LOW:HIGH"),
        (["--fit=5:6"], "Widen the range"),
        (["--fit=:", "--columns=energy"], "above 0"),
        (["--fit=:", "--columns=size", "--against=mass_u"], "turns back"),
        (["--columns=contact_angle"], "no wall"),
        (["--only=limits"], "0 or inf"),
    ],
)
def test_bad_requests_are_refused(options, phrase, powers, liuwu):
    refused(liuwu("plot", powers, "-o", "out", "--only=history", *options), phrase)
    assert not Path("out").exists()


def test_a_sweep_with_unfinished_runs_gets_a_report_that_says_so(powers, liuwu):
    shutil.copytree(powers, "some")
    shutil.rmtree("some/k=3_seed=2")
    assert "1 of the 6 runs" in succeeds(liuwu("plot", "some", "--only=report", "--movie=none"))
    assert "1 of the 6 runs" in Path("some/report.html").read_text()


def test_runs_that_stop_at_different_times_have_those_times_drawn_and_no_limits(liuwu):
    Path("powers.toml").write_text(POWERS)
    varied = ["--vary=parameters.k=0,1,10,100", "--set=time.stop=mass_u < 0.5"]
    succeeds(liuwu("sweep", "powers.toml", *varied, "-o", "out"))
    drawings = Study([liuwu_fem.load("out")], SweepChoices()).drawings()
    assert "limits" not in drawings
    k, half_life = drawings["final"][1]().axes[-1].lines[0].get_xydata().T
    assert half_life == pytest.approx(np.log(2) / k, rel=0.01)


def test_measures_serve_as_columns(liuwu):
    Path("layer.toml").write_text(LAYER)
    succeeds(liuwu("sweep", "layer.toml", "--vary=parameters.depth=0.2,0.45,2", "-o", "flat"))
    for name, exact in {
        "wetting_layer": [0.2, 0.45, np.nan],
        "hole_count": [1, 1, 0],
        "wetted_length": [1, 1, 1],
        "droplet_count": [1, 1, 1],
        "coarsening_length": [1, 1, np.nan],
    }.items():
        values = drawn("flat", "final", [name]).lines[0].get_ydata().astype(float)
        assert values == pytest.approx(exact, nan_ok=True), name
    refused(liuwu("plot", "flat", "--columns=contact_angle"), "no interface meets the wall")
    tilts = ["--set=parameters.depth=0", "--vary=parameters.tilt=1,-1.7320508"]
    succeeds(liuwu("sweep", "layer.toml", *tilts, "-o", "tilted"))
    angles = drawn("tilted", "final", ["contact_angle"]).lines[0].get_ydata().astype(float)
    assert angles == pytest.approx([60, 45], abs=0.01)


def study(liuwu, name, *smaller):
    """Run the commands at the head of a demo. Returns what the last one prints."""
    Path("demos").symlink_to(ROOT / "demos")
    commands = re.findall(r"^#   liuwu (.*)", Path(f"demos/{name}.toml").read_text(), re.M)
    manual = " ".join((ROOT / "docs/studies.md").read_text().replace("\\\n", "").split())
    assert all(command in manual for command in commands)
    sweep, plot = map(shlex.split, commands)
    succeeds(liuwu(*sweep, "-j", 1, *sets(*smaller)))
    return succeeds(liuwu(*plot))


def test_the_droplet_reaches_both_limits_at_first_order(liuwu):
    smaller = ["domain.cells=[12,8]", "model.epsilon=0.12", "time.end=0.02", "time.dt=0.005"]
    text = study(liuwu, "droplet-limits", *smaller)
    assert found("order", text) == pytest.approx([1, 1], abs=0.03)


def test_the_wetting_layer_grows_as_the_cube_root(liuwu):
    smaller = ["domain.cells=[48,64]", "domain.size=[0.6,0.8]", "output.per_decade=1"]
    text = study(liuwu, "wetting-layer", *smaller)
    assert found("exponent", text) == pytest.approx([1 / 3], abs=0.05)


def test_the_battery_follows_the_uniform_solution_up_to_the_spinodal(liuwu):
    smaller = ["domain.cells=[60]", "time.stop=filling > 0.14"]
    study(liuwu, "battery-voltage", *smaller)
    volt, ratio = 0.025679653, 4.5110568  # kT / charge, and Omega / kT
    for values, run in liuwu_fem.load("runs/battery-voltage-sweep"):
        c, voltage = run.history["filling"], run.history["voltage"]
        current = 0.10230936 * values["parameters.C"] / np.sqrt(c * (1 - c))  # over the exchange's
        exact = np.log(c / (1 - c)) + ratio * (1 - 2 * c) + 2 * np.arcsinh(current / 2)
        gap = voltage - (3.42 - volt * exact)
        assert np.abs(gap[c < 0.12]).max() < 2e-4
        assert 0.12696 < c[np.argmax(np.abs(gap) > 0.01)] < 0.135
