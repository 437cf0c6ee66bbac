"""A flow with every other feature: ranks, a mesh that adapts, restart, output and bad input."""

from pathlib import Path

import numpy as np
import pytest
from support import launch, refused, sets, succeeds

from liuwu_fem import load, load_case, measures

CASE = """\
[domain]
shape = "rectangle"
size = [1.0, 0.6]
cells = [10, 6]
periodic = ["x"]
walls = ["bottom"]

[model]
epsilon = 0.07
mobility = 2e-3
wall_mobility = 0.01

[flow]
density = [0.2, 1]
viscosity = [0.05, 0.1]
gravity = [3, -1]

[boundary.bottom]
slip = 0.1

[boundary.top]
velocity = ["0.5*(t > 0.01)", 0]

[initial]
phi = "tanh((0.3 - sqrt((x - 0.6)^2 + y^2)) / (sqrt(2)*epsilon))"

[history]
speed = "mean(velocity_x)"
highest = "maximum(pressure)"

[time]
end = 0.04
tolerance = 0.01

[output]
every = 0.02
"""
ADAPT = sets("adapt.h=0.06", "domain.cells=[4, 4]", "domain.size=[1, 1.2]")


@pytest.fixture(autouse=True)
def case(in_scratch_folder):
    Path("drop.toml").write_text(CASE)


def assert_same(first, second, within):
    assert first.history["time"] == pytest.approx(second.history["time"], rel=within)
    for name in ("phi", "velocity", "pressure"):
        one, other = first.bulk(-1)[name], second.bulk(-1)[name]
        assert np.abs(one - other).max() < within * np.abs(one).max()


def test_an_adapting_run_is_the_same_on_any_ranks_and_after_a_restart(liuwu):
    text = succeeds(liuwu("run", "drop.toml", *ADAPT, "-o", "whole"))
    assert "Reynolds number" in text and "Cahn number 0.07" in text
    succeeds(launch(2, "run", "drop.toml", *ADAPT, *sets("time.end=0.02"), "-o", "split"))
    succeeds(launch(3, "run", "drop.toml", *ADAPT, "-o", "split", "--resume"))
    whole, split = load("whole"), load("split")
    assert whole.info["remeshing"]["count"] > 0
    assert_same(whole, split, 1e-3)
    assert np.ptp(split.history["mass_wall"]) < 1e-12 > np.ptp(split.history["mass_bulk"])
    snapshot = whole.bulk(-1)
    assert snapshot["velocity"].shape[1] == 3 and snapshot["velocity"][:, 0].max() == 0.5
    assert snapshot["pressure"].max() == whole.history["highest"][-1]
    assert measures.phase_mean(snapshot, "velocity")[0] > 0.05


def test_fixed_steps_agree_to_rounding_between_solvers_and_ranks(liuwu):
    fixed = sets("time.dt=0.01", "time.end=0.02", "time.tolerance=1e-3")
    succeeds(liuwu("run", "drop.toml", *fixed, "-o", "direct"))
    other = sets("solver.method=iterative", "solver.petsc={flow_ksp_rtol = 1e-3}")
    assert "PETSc" not in succeeds(launch(2, "run", "drop.toml", *fixed, *other, "-o", "other"))
    assert load("other").info["counts"]["flow_iterations"] > 0
    assert_same(load("direct"), load("other"), 1e-7)


def test_a_run_stops_at_a_speed_and_is_not_steady_while_the_fluid_gathers_speed():
    simulation = load_case("drop.toml", {"initial.phi": 1})
    *_, state = simulation.run(1, steady=1e-3, stop="speed > 0.2")
    assert simulation.is_stopped and state.speed == pytest.approx(0.2, rel=1e-3)


def test_a_restart_refuses_another_fluid(liuwu):
    succeeds(liuwu("run", "drop.toml", *sets("time.end=1e-4")))
    changed = sets("boundary.bottom.slip=inf", "flow.viscosity=1")
    refused(liuwu("run", "drop.toml", *changed, "--resume"), "bottom.slip was", "viscosity was")


@pytest.mark.parametrize(("mobility", "words"), [(2e-3, ""), (1, "so large"), (1e-7, "too small")])
def test_check_warns_of_a_mobility_that_does_not_suit(mobility, words, liuwu):
    text = succeeds(liuwu("check", "drop.toml", *sets(f"model.mobility={mobility}")))
    assert "capillary number" in text and words in text
    assert ("the mobility of" in text) == bool(words)


OPEN = "domain.periodic=[]"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["flow.density=[0, 1]"], "0 in both for Stokes"),
        (["flow.density=[1, 2, 3]"], "one for each of two phases"),
        (["flow.viscosity=0"], "flow.viscosity"),
        (["flow.gravity=[1]"], "one for each axis"),
        (["flow.density=0"], "nothing to pull on"),
        (["flow={density = 0, viscosity = 1, initial = [1, 0]}"], "no use in Stokes flow"),
        (["flow.initial=['1/y', 0]"], "flow.initial is not finite"),
        (["model.potential='phi^2'"], "phi has none"),
        (["boundary.bottom.slip=-1"], "cannot be negative"),
        (["boundary.bottom.slip='phi'"], "negative in places"),
        (["boundary.bottom.slip='t'"], "only phi, x, y and z"),
        (["boundary.botom.slip=1"], "bottom"),
        (["boundary.top.pressure=0"], "can have no velocity"),
        (["boundary.top.velocity=[0, 1]"], "incompressible"),
        (["boundary.top.velocity=[0, -1]"], "inflow"),
        (["boundary.bottom.velocity=[0, 1]"], "wall"),
        ([OPEN, "domain.walls=['left']", "boundary.left.pressure=0"], "it is a wall"),
        ([OPEN, "boundary.left.inflow={phi = 1}"], "a velocity or a pressure"),
        (["convection.velocity=[1, 0]"], "flow computes the velocity"),
        (["noise.temperature=1", "time.dt=0.01"], "flow cannot go with noise"),
        (["time.scheme=stabilized", "time.dt=0.01"], "cannot take flow"),
        (["time.scheme=chebyshev"], "flow"),
        (["domain.cells=[3000, 3000]", "solver.method=direct"], "limit"),
        (["field.pressure.diffusion=1"], "another name"),
    ],
)
def test_bad_input_is_refused(changes, words, liuwu):
    refused(liuwu("check", "drop.toml", *sets(*changes)), words)


def test_every_rank_refuses_together():
    refused(launch(2, "check", "drop.toml", *sets("boundary.bottom.slip='0.5 - x'")), "negative")
