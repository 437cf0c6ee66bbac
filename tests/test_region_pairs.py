"""Regions and elasticity, beside every other feature."""

import json
import sys
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from equation_cases import gap_between
from mpi4py import MPI
from region_cases import CASES, GRADIENT_FLOWS, history, loaded
from support import last, launch, python, refused, sets, succeeds

from liuwu_fem import load
from liuwu_fem._base.parallel import largest
from liuwu_fem._simulation.simulation import loop_of


@pytest.mark.parametrize("name", CASES)
def test_schemes_and_solvers_agree_and_sums_hold_as_the_energy_falls(name):
    variants = [{"time__scheme": "implicit", "time__tolerance": 1e-4}, {}]
    variants += [{"solver__method": "iterative", "time__scheme": "implicit"}]
    variants += [{"time__scheme": "chebyshev"}]
    runs = [loaded(CASES[name], **changes) for changes in variants]
    for run in runs:
        last(run.run())
        assert gap_between(runs[0].history, run.history)[0] < 2e-3
        assert run.drift and max(run.drift.values()) < 1e-12
        assert name not in GRADIENT_FLOWS or (np.diff(run.history["energy"]) < 1e-12).all()


def derivative_gap(name):
    """How far the Jacobian is from differences, and the gradient from those of the energy."""
    problem = loop_of(loaded(CASES[name])).problem
    comm, u, h = problem.comm, problem.unknowns.u, 1e-5
    x, v = np.random.default_rng([5, comm.rank]).uniform(0, 0.6, (2, problem.unknowns.size))
    differences = (problem.rhs(x + h * v, 0.0) - problem.rhs(x - h * v, 0.0)) / (2 * h)
    gaps = problem.jacobian(x, 0.0) @ v - differences
    gap, size = largest(comm, [np.abs(own).max(initial=0) for own in (gaps, differences)])
    above, below = (problem.energy((x + d * v)[u], 0.0).total for d in (h, -h))
    slope = comm.allreduce(problem.gradient(x[u], 0.0) @ v[u])
    return max(gap / size, abs((above - below) / (2 * h) - slope) / (abs(slope) or 1))


@pytest.mark.parametrize("name", CASES)
def test_the_derivatives_are_exact(name):
    assert derivative_gap(name) < 1e-7


def ends_of_runs(solver):
    steps = {"time__dt": 0.005, "time__end": 0.01, "solver__method": solver}
    found = {name: history(text, **steps) for name, text in CASES.items()}
    for name in ("compartments", "a crystal"):
        found[f"{name}, periodic"] = history(CASES[name], domain__periodic=["x"], **steps)
        if solver == "direct":
            found[f"{name}, adapting"] = history(CASES[name], adapt__tolerance=0.03, **steps)
    return {name: {key: [*own] for key, own in rows.items()} for name, rows in found.items()}


@pytest.mark.parametrize(("ranks", "solver"), [(2, "iterative"), (3, "direct")])
def test_any_number_of_ranks_gives_the_same(ranks, solver):
    succeeds(python(ranks, __file__, solver))
    theirs, lacks_the_core, gap = json.loads(Path("found.json").read_text())
    assert lacks_the_core and gap < 1e-7
    for name, own in ends_of_runs(solver).items():
        assert gap_between(own, theirs[name])[0] < (1e-9 if solver == "direct" else 1e-6), name


@pytest.mark.parametrize("name", ["compartments", "a wall seen from inside", "a loaded solid"])
@pytest.mark.parametrize("mesh", [[], ["adapt.tolerance=0.02"]], ids=["fixed", "adapting"])
def test_a_run_resumes_as_if_it_had_never_stopped(name, mesh, liuwu):
    Path("case.toml").write_text(CASES[name])
    case = ["run", "case.toml", *sets("time.dt=0.005", "output.times=[0.01]", *mesh)]
    succeeds(liuwu(*case, "-o", "whole"))
    succeeds(liuwu(*case, "-o", "parts", *sets("time.end=0.01")))
    again = launch if mesh and name == "compartments" else lambda _, *words: liuwu(*words)
    succeeds(again(2, *case, "-o", "parts", "--resume"))
    assert gap_between(dict(load("whole").history), dict(load("parts").history))[0] < 1e-8


def test_an_adapting_mesh_keeps_its_membrane_and_each_regions_amount():
    front = "1 + tanh((x - 0.5)/0.03)"
    closed = {"reaction__pore__rate": "0*b", "reaction__binding__rate": "0*a"}
    starts = {f"field__{name}__initial": front for name in "abs"}
    sizes = {"history__area": "integral(1, core)", "history__length": "integral(1, skin)"}
    found = history(
        CASES["compartments"], adapt__tolerance=0.01, time__end=0.03, **closed, **starts, **sizes
    )
    assert len({*found["nodes"]}) > 1
    for column in ("mass_a", "mass_b", "mass_s"):
        assert np.ptp(found[column]) < 1e-12 * found[column][0]
    assert found["area"] == pytest.approx(0.1 * np.pi, rel=0.01)
    assert found["length"] == pytest.approx(2 * np.pi * 0.1**0.5, rel=0.005)


@pytest.mark.parametrize("name", ["compartments", "a wall with two sides", "a crystal"])
def test_an_adapting_mesh_nears_a_fine_one(name):
    short = {"time__end": 0.005}
    run = loaded(CASES[name], adapt__tolerance=0.005, **short)
    state, fine = last(run.run()), history(CASES[name], domain__cells=[180, 60], **short)
    assert max(run.drift.values()) < 1e-12
    for column in fine.keys() & {"energy", "energy_elastic", "level", "mass_s"}:
        assert run.history[column][-1] == pytest.approx(fine[column][-1], rel=0.015), column
    assert state.nodes != fine["nodes"][0]


def test_a_region_across_periodic_sides_is_like_one_between_them():
    def shifted(centre):
        return history(
            CASES["compartments"],
            domain__periodic=["x"],
            domain__cells=[36, 12],
            region__core__where=f"sin(pi*(x - {centre})/3)^2 + (y - 0.5)^2 < 0.1",
            field__a__initial=1,
            field__b__initial=f"1 + sin(2*pi*(x - {centre})/3)",
            time__dt=0.005,
        )

    assert gap_between(shifted(1.5), shifted(0))[0] < 1e-6


def test_a_periodic_side_can_be_a_membrane():
    def shifted(low):
        where = f"{low} < x < {low + 1}" if low else "x < 1"
        changes = {"region__core__where": where, "field__a__initial": 1, "field__b__initial": 0}
        return history(CASES["compartments"], domain__periodic=["x"], time__dt=0.005, **changes)

    assert gap_between(shifted(1), shifted(0))[0] < 1e-9


@pytest.mark.parametrize("name", ["energies by region", "a crystal"])
@pytest.mark.parametrize(
    "changes",
    [
        {"noise__temperature": 1e-3, "time__dt": 0.002},
        {"convection__velocity": ["5*sin(pi*x)*cos(pi*y)", "-5*cos(pi*x)*sin(pi*y)"]},
    ],
    ids=["noise", "convection"],
)
def test_noise_and_a_given_velocity_keep_the_mass(name, changes):
    plain, found = history(CASES[name]), history(CASES[name], **changes)
    assert np.ptp(found["mass_bulk"]) < 1e-13
    assert 1e-5 < abs(found["energy"][-1] / plain["energy"][-1] - 1) < 0.3


@pytest.mark.parametrize(
    ("name", "changes", "phrases"),
    [
        ("compartments", ["convection.velocity=[1, 0]"], ["convection", "field.a.on"]),
        ("a wall with two sides", ["flow.viscosity=1", "flow.density=1"], ["inner part"]),
        ("a crystal", ["flow.viscosity=1", "flow.density=1"], ["flow", "elasticity"]),
        ("a crystal", ["time.scheme=stabilized", "time.dt=0.01"], ["stabilized", "elasticity"]),
        ("a wall seen from inside", ["time.scheme=stabilized", "time.dt=0.01"], ["stabilized"]),
    ],
)
def test_what_cannot_go_together_is_refused_by_name(name, changes, phrases, liuwu):
    Path("case.toml").write_text(CASES[name])
    refused(liuwu("run", "case.toml", *sets(*changes)), *phrases)


BOX = sets("domain.shape=box", "domain.size=[1.2, 1, 1]", "domain.cells=[6, 5, 5]")
LINE = sets("domain.shape=interval", "domain.size=[3]", "domain.cells=[18]")


@pytest.mark.parametrize(
    ("name", "mesh", "figures", "phrase"),
    [
        ("compartments", [], ["wall"], "the flux into the bulk is (2*b - a) on [skin]"),
        ("compartments", LINE + sets("region.core.where=abs(x - 1) < 0.3"), [], "on [core]"),
        ("compartments", BOX, [], "core, where"),
        ("a wall with two sides", [], ["wall"], "the wall Γ is skin, top"),
        ("a solid core", sets("domain.symmetry=axial"), ["stress"], "(e − misfit)"),
    ],
    ids=["2D", "1D", "3D", "two sides", "solid"],
)
def test_the_pictures_and_the_report_show_them(name, mesh, figures, phrase, liuwu):
    Path("case.toml").write_text(CASES[name])
    succeeds(
        liuwu(
            "run",
            "case.toml",
            "-o",
            "runs/case",
            *mesh,
            *sets("time.end=1e-3", "output.every=1e-3"),
        )
    )
    succeeds(liuwu("plot", "runs/case", "--movie", "none"))
    for stem in ("snapshots", "regions", "line", *figures):
        assert Path(f"runs/case/{stem}.png").stat().st_size > 3000
    assert phrase in unescape(Path("runs/case/report.html").read_text())


if __name__ == "__main__":
    unknowns, world = loop_of(loaded(CASES["compartments"])).problem.unknowns, MPI.COMM_WORLD
    counts = world.allgather(len(unknowns.site("a").nodes))
    result = ends_of_runs(sys.argv[1]), 0 in counts, derivative_gap("a loaded solid")
    if world.rank == 0:
        Path("found.json").write_text(json.dumps(result))
