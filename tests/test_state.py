"""What passes from step to step is typed, and a velocity is an argument that changes nothing."""

import json
import zipfile

import numpy as np
import pytest
from support import ROOT

from liuwu_fem import Domain, Equations, Model, Simulation, terms
from liuwu_fem._simulation.simulation import loop_of

CHECKPOINTS = sorted((ROOT / "tests" / "samples").glob("version-[23]*/checkpoint.npz"))


@pytest.fixture
def state():
    return loop_of(Simulation(Domain.interval(cells=8), Model(0.3), "x")).current


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: path.parent.name)
def test_every_saved_number_belongs_to_a_component(state, path):
    with zipfile.ZipFile(path) as archive:
        saved = json.loads(archive.read("meta.json"))["memory"]
    restored = state.with_saved_memory(saved)
    written = restored.saved_memory()
    assert written.items() <= saved.items()
    assert {saved[key] for key in saved.keys() - written.keys()} <= {0, 1}  # the defaults
    assert state.with_saved_memory(written).switch == restored.switch


def test_each_component_says_what_outlives_a_mesh_or_a_coefficient(state):
    always = {"next_dt": 2, "last_dt": 3, "last_error": 4, "forced_dt": 5, "stiff": 1, "gain": 6}
    always |= {"auto is_explicit": 1, "auto surprise": 7, "auto stop": 8, "auto spacing": 9}
    growth = {"bound": 10, "cleared": 11, "expires": 12}
    lost = {"rests": 1, "radius": 13, "age": 2, "wait": 4, "auto spent": 15}
    state = state.with_saved_memory(always | growth | lost)
    assert state.saved_memory() == always | growth | lost
    assert state.with_memories(lambda own: own.on_new_mesh()).saved_memory() == always | growth
    assert state.with_memories(lambda own: own.for_new_coefficients()).saved_memory() == always


def test_a_view_with_a_velocity_leaves_the_problem_and_other_views_alone():
    sides = {"left": {"pressure": 1}, "right": {"pressure": 0}}
    equations = Equations([], [terms.Flow(1, 1, boundary=sides)], model=Model(0.3))
    domain = Domain.rectangle(cells=(4, 4), walls=["bottom", "top"])
    loop = loop_of(Simulation(domain, equations, "0.5*cos(3*x)*y"))
    problem, x = loop.problem, loop.current.x
    y = problem.advection.nodes.points[:, 1]
    velocity = np.column_stack([y * (1 - y), 0 * y]).ravel()

    at_rest = problem.rhs(x, 0.0)
    slow, quick = problem.with_velocity(velocity), problem.with_velocity(2 * velocity)
    velocity[:] = np.nan
    once, twice = slow.rhs(x, 0.0), quick.rhs(x, 0.0)
    assert np.abs(once - at_rest).max() > 1e-3
    assert twice - at_rest == pytest.approx(2 * (once - at_rest), abs=1e-12)
    assert np.array_equal(slow.rhs(x, 0.0), once) and np.array_equal(problem.rhs(x, 0.0), at_rest)
    assert quick.boundary_flux.rates(x, 0.0) == pytest.approx(2 * slow.boundary_flux.rates(x, 0.0))
    assert slow.boundary_flux.rates(x, 0.0).all() and not problem.boundary_flux.rates(x, 0.0).any()
