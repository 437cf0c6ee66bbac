"""Couplings and unlike walls in whole runs: on ranks, on adapting meshes, and from case files."""

import json
from pathlib import Path

import numpy as np
import pytest
import wall_cases
from support import ROOT, SMALL_CASE, python, refused, sets, succeeds

import liuwu_fem
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem.walls import GMS, AllenCahn, Reaction

NEWTON, KRYLOV = 1e-9, 4e-8  # ten times what fixed steps leave in a field
PARTS = """
[boundary.top]
wall = "allen-cahn"
wall_mobility = 50

[boundary.left]
wall = { kind = "gms", beta = 2 }
"""
ROBIN = 'model.coupling={kind="robin", K=0.1, alpha=2}'


@pytest.fixture
def case():
    Path("unlike.toml").write_text(SMALL_CASE + PARTS)
    return "unlike.toml"


@pytest.mark.parametrize("name", wall_cases.PROBLEMS)
def test_all_ways_of_solving_agree_beside_each_feature(name):
    """The stabilised scheme is of order 1, so it is extrapolated to a step of 0."""

    def changes(way):
        return np.array(wall_cases.changes(name, way))

    exact = changes("direct")
    assert changes("iterative") == pytest.approx(exact, abs=NEWTON)
    if name != "tied":
        assert changes("chebyshev") == pytest.approx(exact, rel=2e-3, abs=1e-13)
    if name != "fields":
        limit = 2 * changes("halved") - changes("stabilized")
        assert limit == pytest.approx(exact, rel=5e-3, abs=1e-13)


def test_three_ranks_agree_with_one():
    spread = json.loads(succeeds(python(3, ROOT / "tests/wall_cases.py")))
    for name, way in wall_cases.ON_RANKS.items():
        allowed = KRYLOV if way == "one step" else 1e-12
        assert spread[name] == pytest.approx(wall_cases.changes(name, way), abs=allowed), name


@pytest.mark.parametrize(
    ("K", "law"), [(0, Reaction(0.1, 2)), (1e-6, AllenCahn()), (1, GMS(2))], ids=str
)
def test_an_adapting_mesh_keeps_the_mass_of_each_part(K, law):
    simulation, rows = wall_cases.adapting(K, left=law), []
    for state in simulation.run(0.01):
        domain, share = state.domain, (law.conserves == "sum") / law.beta
        floor, side = (domain.integral(state.psi * domain.ds(part)) for part in ("bottom", "left"))
        rows.append([floor, domain.integral(state.phi * domain.dx) + share * side])
    assert loop_of(simulation).remeshing.record.count > 0
    assert np.ptp(rows, axis=0).max() < 1e-12
    assert abs(state.energy_remeshed) < 0.01 * state.energy


@pytest.mark.parametrize("scheme", ["stabilized", "implicit"])
def test_a_resumed_run_is_the_same_run(scheme, case, liuwu):
    changes = sets(ROBIN, f"time.scheme={scheme}", "time.dt=1e-5", "time.end=4e-5")
    succeeds(liuwu("run", case, *changes, "-o", "whole"))
    succeeds(liuwu("run", case, *changes, *sets("time.end=2e-5"), "-o", "halves"))
    succeeds(liuwu("run", case, *changes, "-o", "halves", "--resume"))
    whole, halves = liuwu_fem.load("whole"), liuwu_fem.load("halves")
    for column in ("energy", "psi_max", "mass_wall.1"):
        assert halves.history[column] == pytest.approx(whole.history[column], rel=1e-9)
    assert halves.wall()["mu_wall"] == pytest.approx(whole.wall()["mu_wall"], rel=1e-6)
    for quantity in whole.info["conserved"]:
        amounts = sum(w * whole.history[column] for column, w in quantity["weights"].items())
        assert np.ptp(amounts) < 1e-12
    names = [quantity["name"] for quantity in whole.info["conserved"]]
    assert names == ["total mass with left", "wall mass on the rest"]


def test_other_physics_is_not_resumed_but_may_start_from_a_run(case, liuwu):
    succeeds(liuwu("run", case))
    for change in (ROBIN, "boundary.top.wall=static", "boundary.left.wall_mobility=3"):
        result = liuwu("run", case, "--resume", *sets(change, "time.end=0.02"))
        refused(result, "cannot be resumed", change.partition("=")[0])
    succeeds(liuwu("run", case, "--resume", *sets("model.coupling=trace", "time.end=0.011")))
    succeeds(liuwu("run", case, *sets(ROBIN, "initial.from=runs/unlike"), "-o", "next"))


def test_check_converge_and_plot(case, liuwu):
    text = succeeds(liuwu("check", case, *sets(ROBIN)))
    assert "allen-cahn on top" in text and "K = 0.1" in text and "total mass with left" in text
    smooth = sets("initial.phi=cos(2*x + y)/2", "model.epsilon=0.3", "domain.cells=[4, 2]")
    for K in (0, 0.1):
        changes = [*smooth, *sets(ROBIN, f"model.coupling.K={K}")]
        succeeds(liuwu("converge", case, *changes, "--in", "space", "--levels", "2", "-o", "study"))
        table = np.genfromtxt("study/convergence.csv", delimiter=",", names=True)
        assert table["psi_L2_end_order"][-1] > 1.5
        succeeds(liuwu("run", case, *changes, "-o", f"K{K}"))
    succeeds(liuwu("plot", "K0", "K0.1", "-o", "both"))
    assert liuwu_fem.load("K0").wall().field_data["psi.wells"] == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        (["model.coupling=robin"], "K is missing"),
        ([ROBIN, "model.coupling.K=-1"], "model.coupling: K must be"),
        ([ROBIN, "model.coupling.alpha=0"], "alpha must not be 0"),
        ([ROBIN, "domain.walls=[]", "boundary={}"], "no place for model.coupling"),
        ([ROBIN, "time.scheme=chebyshev"], "chebyshev scheme cannot take"),
        (["boundary.top.wall=alen-cahn"], "'allen-cahn'?"),
        (["boundary.top.wall_mobility=-1"], "wall_mobility on top"),
        (["boundary.top={}"], "sets nothing"),
    ],
)
def test_mistakes_are_named(changes, phrase, case, liuwu):
    refused(liuwu("check", case, *sets(*changes)), phrase)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        (["boundary.top.wall=static"], "static on top, so nothing uses its wall_mobility"),
        (["boundary.top={wall='static'}", "source.psi=1"], "does not act where the wall is static"),
        (["domain.walls=['top', 'left']", "model.wall=gms"], "nothing uses model.wall."),
        ([ROBIN, "model.coupling.K=inf"], "alpha is not in the energy"),
        ([ROBIN, "model.coupling.K=10", "model.kappa=0"], "Raise kappa, or lower K"),
    ],
)
def test_what_will_not_act_as_meant_is_said(changes, phrase, case, liuwu):
    assert phrase in succeeds(liuwu("check", case, *sets(*changes)))
    assert phrase not in succeeds(liuwu("check", case))
