"""Every solver gives the same answer, or says that it has none."""

import os

import numpy as np
import pytest
from support import WALLS, gap, last, launch, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, Implicit, Model, RunError, Simulation, Solver, Stabilized
from liuwu_fem._solvers import choice, direct

NOISE = "uniform(-0.5, 0.5)"


@pytest.mark.parametrize(("dt", "kappa"), [(1e-8, 1), (1e-5, 0), (1e-2, 0), (1e-2, 1)])
@pytest.mark.parametrize("wall", WALLS.values(), ids=WALLS)
def test_iterative_equals_direct_in_few_iterations(wall, dt, kappa):
    domain, model = Domain.box(cells=(8, 8, 8), periodic=["x"]), Model(0.15, kappa=kappa, wall=wall)
    exact, inexact = (
        Simulation(domain, model, NOISE, scheme=Stabilized(dt), solver=Solver(method))
        for method in ("direct", "iterative")
    )
    states = list(inexact.run(20 * dt))
    assert gap(states[-1], last(exact.run(20 * dt))) < 1e-5
    assert 0 < np.mean([state.iterations for state in states[1:]]) <= 12
    assert max(inexact.drift.values()) < 1e-13


@pytest.mark.parametrize("L", [1e-8, 1e8])
@pytest.mark.parametrize("scheme", [Stabilized(1e-3), Implicit(tolerance=1e-5)], ids=repr)
def test_extreme_exchange_rates(scheme, L):
    domain, model = (
        Domain.rectangle(cells=(16, 16)),
        Model(0.08, wall=liuwu_fem.walls.Reaction(L, 4)),
    )
    finals = [
        last(Simulation(domain, model, NOISE, scheme=scheme, solver=Solver(method)).run(0.01))
        for method in ("direct", "iterative")
    ]
    assert gap(*finals) < (1e-5 if scheme.order == 1 else 1e-3)


def short_run(scheme, **options):
    domain = Domain.rectangle(cells=(10, 10))
    simulation = Simulation(domain, Model(0.1), NOISE, scheme=scheme, solver=Solver(**options))
    return last(simulation.run(5 * (scheme._fixed_dt or 1e-3)))


@pytest.mark.parametrize("scheme", [Stabilized(1e-14), Stabilized(1e3), Implicit(1e-5)], ids=repr)
def test_mumps_equals_petsc(scheme, monkeypatch):
    gathered = short_run(scheme)
    monkeypatch.setitem(choice._GATHERED_UP_TO, 2, 0)
    assert gap(gathered, short_run(scheme)) < 1e-10


def test_a_bad_factorisation_is_noticed_and_replaced(monkeypatch):
    right, solve = short_run(Stabilized(1e-3)), direct.Gathered.solve
    monkeypatch.setattr(direct.Gathered, "solve", lambda self, b: 1.0001 * solve(self, b))
    assert gap(right, short_run(Stabilized(1e-3))) < 1e-12


@pytest.mark.parametrize("scheme", [Stabilized(1e-3), Implicit()], ids=repr)
def test_a_solve_that_fails_is_never_accepted(scheme):
    with pytest.raises(RunError, match="DIVERGED"):
        short_run(scheme, method="iterative", petsc={"ksp_max_it": 1, "ksp_rtol": 1e-30})


def test_options_reach_petsc_and_unused_ones_are_reported(caplog):
    loose = short_run(Stabilized(1e-3), method="iterative", petsc={"ksp_rtol": 1e-2})
    assert not caplog.text
    tight = short_run(
        Stabilized(1e-3), method="iterative", petsc={"ksp_rtol": 1e-12, "ksp_rtoll": 1}
    )
    assert tight.iterations > 2 * loose.iterations
    assert "'ksp_rtoll'" in caplog.text and "'ksp_rtol'" not in caplog.text


@pytest.mark.parametrize("ranks", [1, 2])
def test_options_from_the_environment(ranks):
    environment = os.environ | {"PETSC_OPTIONS": "-ksp_converged_reason -no_such_thing 1"}
    text = succeeds(launch(ranks, "run", small_case(), env=environment))
    assert "CONVERGED_ITS" in text and text.count("no_such_thing") == 1
    bad = sets("solver.petsc.ksp_type=nonsense")
    refused(launch(ranks, "run", "small.toml", "--overwrite", *bad), "nonsense")


def test_auto_chooses_by_size_and_says_which(liuwu):
    box = sets('domain={shape="box",cells=[26,26,26]}')
    assert "iterative" in succeeds(liuwu("check", small_case(), *box))
    assert "direct" in succeeds(liuwu("check", small_case()))
    huge = sets('domain={shape="box",cells=[120,120,120]}', "solver.method=direct")
    refused(liuwu("check", small_case(), *huge), "limit")
