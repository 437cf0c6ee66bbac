"""Cases with an adapting mesh, from the command line to their measures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, launch, refused, sets, succeeds

from liuwu_fem import load, measures

SPREADING = """\
[domain]
shape = "rectangle"
size = [1.0, 0.4]
periodic = ["x"]
walls = ["bottom"]

[adapt]
tolerance = 8e-3

[model]
epsilon = 0.012
kappa = 0
wall = "allen-cahn"
wall_mobility = 100
wall_potential = { kind = "wetting", angle = 35 }

[initial]
phi = "tanh((0.2 - sqrt((x - 0.25)^2 + y^2)) / (sqrt(2) * epsilon))"

[time]
end = 0.5

[output]
times = [0.1]
"""
SETTLING = """\
[domain]
{domain}

[model]
epsilon = 0.02
wall = "allen-cahn"
{wall}

[initial]
phi = "tanh(({distance}) / (sqrt(2) * epsilon))"

[time]
end = 100
"""


def case(text=SPREADING):
    Path("case.toml").write_text(text)
    return "case.toml"


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def angle(folder):
    run = load(folder)
    print(degrees := measures.contact_angle(run.bulk(), run.wall()))
    return degrees


def test_a_contact_line_that_would_pin_on_a_grid_settles(liuwu):
    """Both of the wall's phases cost the same, so the angle is 90°. It starts at 120°."""
    domain = 'shape = "rectangle"\nsize = [0.6, 0.6]\nwalls = ["bottom"]'
    text = SETTLING.format(domain=domain, wall="", distance="0.3 - sqrt(x^2 + (y - 0.15)^2)")
    assert "warning" not in succeeds(liuwu("run", case(text), "-o", "out"))
    assert angle("out") == pytest.approx(90, abs=1)


@pytest.mark.parametrize("symmetry", ["", 'symmetry = "axial"'])
def test_a_droplet_on_a_round_obstacle_reaches_youngs_angle(liuwu, symmetry):
    domain = f'shape = "annulus"\nradii = [0.3, 0.8]\nwalls = ["inner"]\n{symmetry}'
    wall = 'kappa = 0\nwall_mobility = 100\nwall_potential = { kind = "wetting", angle = 70 }'
    text = SETTLING.format(domain=domain, wall=wall, distance="0.3 - sqrt(x^2 + (y - 0.4)^2)")
    succeeds(liuwu("run", case(text), *sets("adapt.tolerance=6e-3"), "-o", "out"))
    assert angle("out") == pytest.approx(70, abs=2)
    assert np.linalg.norm(load("out").wall().points, axis=1) == pytest.approx(0.3, rel=1e-12)


def test_a_mesh_file_adapts_and_keeps_its_named_parts(liuwu):
    text = SETTLING.format(
        domain=f'file = "{ROOT / "meshes/t-junction.geo"}"', wall="", distance="x - 0.1"
    ).replace("0.02", "0.005")
    plain = succeeds(liuwu("check", case(text)))
    adapted = succeeds(liuwu("check", case(text + "[adapt]\ntolerance = 0.02")))
    for word in ("sizes", "parts"):
        first, second = (
            [li for li in said.splitlines() if word in li] for said in (plain, adapted)
        )
        assert first == second and first
    assert "too coarse" in plain and "too coarse" not in adapted


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapting")
    (folder / "case.toml").write_text(SPREADING)
    succeeds(launch(1, "run", folder / "case.toml", "-o", folder / "out"))
    return folder / "out"


def test_each_snapshot_has_the_mesh_of_its_time(whole, liuwu):
    run, info = load(whole), record(whole)
    nodes, times = run.history["nodes"], run.history["time"]
    assert info["remeshing"]["count"] >= 2 and info["remeshing"]["most_nodes"] >= nodes.max()
    assert info["remeshing"]["energy_change"] == run.history["energy_remeshed"][-1]
    assert info["mesh"]["nodes"] == nodes[-1] and 1e-3 < info["space_error"] < 8e-3
    for index, time in enumerate(run.times):
        bulk = run.bulk(index)
        assert (bulk.points[:, 0] < 1).sum() == nodes[times == time][0]
        mass = bulk.integrate_data()["phi"][0]
        assert mass == pytest.approx(run.history["mass_bulk"][0], abs=1e-12)
    succeeds(liuwu("plot", whole, "--mesh", "-o", "pictures"))
    assert "error in space" in Path("pictures/report.html").read_text().lower()


def agree(folder, whole):
    first, second = load(folder), load(whole)
    assert first.history["energy"][-1] == pytest.approx(second.history["energy"][-1], rel=1e-4)
    lengths = [measures.wetted_length(run.wall()) for run in (first, second)]
    assert lengths[0] == pytest.approx(lengths[1], rel=1e-3)
    assert np.ptp(first.history["mass_bulk"]) < 1e-13


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_agree_with_one(whole, ranks):
    succeeds(launch(ranks, "run", case(), "-o", "out"))
    agree("out", whole)


def test_a_run_resumes_on_other_rank_counts(whole, liuwu):
    succeeds(launch(2, "run", case(), *sets("time.end=0.1"), "-o", "out"))
    before = record("out")
    succeeds(liuwu("run", case(), "-o", "out", "--resume"))
    agree("out", whole)
    assert record("out")["remeshing"]["count"] > before["remeshing"]["count"] > 0
    assert record("out")["space_error"] >= before["space_error"]


def test_the_limit_on_nodes_ends_a_run_with_a_checkpoint(whole, liuwu):
    limit = int(load(whole).history["nodes"][0]) + 100
    result = launch(2, "run", case(), *sets(f"adapt.max_nodes={limit}"), "-o", "out")
    refused(result, f"more than {limit:,} nodes", "adapt.max_nodes", status=1)
    assert record("out")["status"] == "failed" and record("out")["step"] > 0
    succeeds(liuwu("run", case(), "-o", "out", "--resume"))
    agree("out", whole)


def test_a_new_run_starts_from_an_adapted_one_with_its_masses(whole, liuwu):
    changes = sets(f'initial.from="{whole}"', "adapt.h=0.005", "time.end=1e-4", "output={}")
    succeeds(liuwu("run", case(), *changes, "-o", "out"))
    new, old = load("out").history, load(whole).history
    assert new["mass_bulk"][0] == pytest.approx(old["mass_bulk"][-1], abs=1e-13)
    assert new["energy"][0] == pytest.approx(old["energy"][-1], rel=0.01)
    assert record("out")["settings"]["adapt"] == {"h": 0.005}


def test_adapting_may_begin_on_resuming_but_not_end(liuwu):
    fixed = SPREADING.replace("[adapt]\ntolerance = 8e-3", "")
    grid = sets("domain.cells=[60,24]", "output={}")
    succeeds(liuwu("run", case(fixed), *grid, *sets("time.end=1e-4"), "-o", "out"))
    succeeds(liuwu("run", case(), *grid, *sets("time.end=1e-3"), "-o", "out", "--resume"))
    history = load("out").history
    assert history["nodes"][-1] > history["nodes"][0] and np.ptp(history["mass_bulk"]) < 1e-13
    refused(liuwu("run", case(fixed), *grid, "-o", "out", "--resume"), "its mesh has adapted")
    result = liuwu("run", case(fixed), *grid, *sets('initial.from="out"'), "-o", "new")
    refused(result, "Add [adapt]")


def test_the_sample_of_an_adapted_run_opens_and_resumes(liuwu):
    shutil.copytree(ROOT / "tests/samples/version-2-adapted", "old")
    before = load("old")
    assert before.bulk(0).n_points != before.bulk().n_points
    succeeds(liuwu("run", "old/case.toml", *sets("time.end=0.02"), "-o", "old", "--resume"))
    assert np.ptp(load("old").history["mass_b"]) < 1e-14 and load("old").times[-1] == 0.02


@pytest.mark.parametrize(
    ("command", "changes", "phrase"),
    [
        ("run", ["adapt.tolerance=0"], "adapt.tolerance must be at least"),
        ("run", ["adapt.h=-1"], "adapt.h must be greater than 0"),
        ("run", ["adapt={h=0.01,tolerance=0.01}"], "Give only one"),
        ("run", ["adapt.tolerence=0.01"], "Did you mean 'tolerance'?"),
        ("run", ["adapt.h=1e-9"], "the limit of this memory"),
        ("run", ["time.scheme=stabilized", "time.dt=1e-3"], "cannot run on a mesh that adapts"),
        ("converge", [], "this one adapts"),
    ],
)
def test_what_cannot_adapt_is_refused(liuwu, command, changes, phrase):
    refused(liuwu(command, case(), *sets(*changes)), phrase)
    assert not Path("runs").exists()
