"""Convection and noise beside a Robin coupling, and beside a wall with several laws."""

import pytest
from support import WALLS, gap, last
from test_noise import covariance_gap, heated

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Implicit,
    InputError,
    Model,
    Simulation,
    terms,
    walls,
)

MODELS = {
    "robin": {"coupling": walls.Robin(0.1, 2), "wall": WALLS["reaction"]},
    "alpha": {"coupling": walls.Robin(0, 2), "wall": WALLS["gms"]},
    "two laws": {"part_walls": {"top": WALLS["allen-cahn"]}, "part_mobilities": {"top": 30}},
    "gms and static": {"wall": WALLS["gms"], "part_walls": {"top": WALLS["static"]}},
}
TIED = {"coupling": walls.Robin(0.1), "wall": WALLS["gms"]}


@pytest.mark.parametrize("name", MODELS)
def test_the_noise_has_the_covariance_of_the_dissipation(name, monkeypatch):
    domain, equations = Domain.rectangle(cells=(3, 3)), heated(Model(1, **MODELS[name]))
    simulation = Simulation(domain, equations, 0.5, scheme=Implicit(1e-3))
    last(simulation.run(3e-3))
    assert max(simulation.drift.values()) < 1e-14
    assert covariance_gap(simulation, monkeypatch) < 1e-12


def test_noise_is_refused_where_the_coupling_is_a_constraint():
    with pytest.raises(InputError, match="noise cannot go with a coupling"):
        Simulation(Domain.interval(cells=4), heated(Model(1, **TIED)), 0, scheme=Implicit(1))


@pytest.mark.parametrize("given", [*MODELS.values(), TIED], ids=[*MODELS, "tied"])
def test_a_uniform_velocity_shifts_the_still_solution(given, caplog):
    domain = Domain.rectangle((1, 0.5), (48, 6), periodic=["x"])
    model = Model(0.2, mobility=0.01, wall_mobility=0.01, **given)
    moving, scheme = Equations(terms=[terms.Convection([1, 0])], model=model), Implicit()
    carried = last(Simulation(domain, moving, "cos(2*pi*x)*(1 - y)", scheme=scheme).run(0.25))
    still = last(Simulation(domain, model, "sin(2*pi*x)*(1 - y)", scheme=scheme).run(0.25))
    assert gap(carried, still) < 0.02 * still.phi_max and "divergence" not in caplog.text


@pytest.mark.parametrize("name", MODELS)
def test_explicit_and_implicit_steps_agree_on_what_passes(name):
    domain = Domain.rectangle((1, 0.5), (12, 6), walls=["bottom", "top"])
    stream = terms.Convection(["16*y*(0.5 - y)", 0], inflow={"left": {"phi": -1}})
    equations = Equations(terms=[stream], model=Model(0.15, mobility=0.05, **MODELS[name]))
    runs = [
        Simulation(domain, equations, "x", scheme=s(tolerance=1e-5)) for s in (Implicit, Chebyshev)
    ]
    implicit, explicit = (last(run.run(0.01)) for run in runs)
    assert explicit.outflow_phi == pytest.approx(implicit.outflow_phi, rel=1e-4)
    assert max(value for run in runs for value in run.drift.values()) < 1e-13


def test_a_velocity_from_one_law_into_another_draws_a_warning(caplog):
    mesh = Domain.disk(h=0.3).mesh
    domain = Domain(mesh, {"top": lambda x: x[1] > 0})
    model = Model(0.5, **MODELS["two laws"])
    next(
        Simulation(domain, Equations(terms=[terms.Convection(["-y", "x"])], model=model), 1).run(1)
    )
    assert "runs into an end of it or of a law" in caplog.text
