"""Each demo, at a small size."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, python, succeeds

import liuwu_fem


def demo(ranks, name, *arguments):
    return succeeds(python(ranks, ROOT / "demos" / f"{name}.py", *arguments))


def numbers(label, text):
    return [float(found) for found in re.findall(rf"{label} +(\S+)", text)]


def test_every_demo_has_a_test_and_uses_public_names():
    for path in (ROOT / "demos").glob("*.py"):
        assert f'"{path.stem}"' in Path(__file__).read_text()
        assert not re.search(r"\._[a-z]|import _", path.read_text())


@pytest.mark.parametrize(("name", "size", "dimension"), [("droplet", 24, 2), ("ball", 0.2, 3)])
def test_scripts_leave_a_run_folder(name, size, dimension):
    printed = numbers("E =", demo(2, name, size))
    run = liuwu_fem.load(f"runs/demo-{name}")
    assert run.info["mesh"]["dimension"] == dimension and run.times[-1] == 0.1
    assert len(printed) == len(run.times) and (np.diff(printed) < 0).all()
    assert np.ptp(run.history["mass_wall"]) < 1e-12


@pytest.mark.parametrize("ranks", [1, 2])
def test_reaction_diffusion_is_second_order(ranks):
    orders = numbers("order", demo(ranks, "reaction_diffusion", 3))
    assert orders == pytest.approx([2, 2], abs=0.1)


def test_wave_pinning_is_short_and_equals_the_bundled_case(liuwu):
    for path in (ROOT / "demos/wave_pinning.py", ROOT / "liuwu_fem/cases/wave-pinning.toml"):
        assert len(path.read_text().splitlines()) <= 20
    demo(2, "wave_pinning", 0.1)
    succeeds(liuwu("run", "wave-pinning", "--set=domain.h=0.1"))
    script, case = (liuwu_fem.load(f"runs/{name}wave-pinning") for name in ("demo-", ""))
    assert list(script.times) == list(case.times)
    assert script.wall()["a"] == pytest.approx(case.wall()["a"], abs=1e-8)
    assert np.ptp(script.wall()["a"]) > 0.17  # the front has stalled, and has not spread all round


def test_fits_have_the_values_and_the_errors_of_scipy():
    text = demo(1, "fit_errors", 1).replace("%", " ")
    of_values, of_errors = numbers("within", text)
    assert of_values < 0.5 and of_errors < 5


def test_anisotropy_sets_the_droplets_shape_beside_the_exact_one():
    text = demo(2, "anisotropy", 80)
    assert numbers("exact", text) == [1.6667]
    assert numbers("aspect ratio", text.replace(",", "")) == pytest.approx([5 / 3], rel=0.01)


def test_a_wall_of_ones_own_leaks_and_keeps_the_bulks_mass():
    text = demo(2, "own_wall", 0.1)
    sealed, slow, quick = numbers("wall mass", text)
    assert np.ptp(numbers("bulk mass", text)) < 2e-12
    assert abs(sealed) < 1e-3 < slow < quick


def test_the_papers_figures_are_drawn():
    demo(1, "paper", 10)
    folders = {path.parent.name for path in Path("runs/paper").glob("*/snapshots.png")}
    assert folders >= {"step", "waves", "coated-wall", "spinodal", "droplet", "wall-potentials"}
    with open("runs/paper/accuracy/convergence.csv") as file:
        steps = [float(row["dt"]) for row in csv.DictReader(file)]
    assert steps == [0.1 / 2**k for k in range(6)]


def test_a_scheme_of_ones_own_has_order_two_in_forty_lines():
    assert len((ROOT / "demos/own_scheme.py").read_text().splitlines()) <= 42
    demo(2, "own_scheme")
    table = np.genfromtxt("runs/own-scheme/convergence.csv", delimiter=",", names=True)
    assert table["phi_L2_end_order"][-1] == pytest.approx(2, abs=0.1)


def test_all_schemes_are_compared():
    assert demo(1, "schemes", 2).count(": error") == 6
    assert np.asarray(Image.open("runs/schemes.png")).std() > 10


def test_pfhub_is_set_beside_the_published_values():
    assert demo(1, "pfhub", 4).count("% from M") == 5
    assert np.asarray(Image.open("runs/pfhub.png")).std() > 10


def test_a_thick_bubble_rises_a_little_less_than_the_published_ones():
    text = demo(2, "rising_bubble", 1, 0.04)
    gaps = [float(gap) for gap in re.findall(r"(\S+)% from", text)]
    assert len(gaps) == 4 and all(-6 < gap < 0 for gap in gaps), text


def test_the_dynamic_angle_follows_the_law_of_cox_and_voinov():
    """The law has one free constant here, and must meet the angles at two slip lengths."""
    text = demo(1, "dynamic_angle", 0.04, 0.06)
    sticky, slippery = numbers(" angle", text)
    assert sticky - 5 > slippery > 70
    assert [sticky, slippery] == pytest.approx(numbers("law", text), abs=2)
    assert np.asarray(Image.open("runs/dynamic-angle.png")).std() > 10
