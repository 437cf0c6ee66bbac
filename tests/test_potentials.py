"""Potentials as they come from physics: tilted, piecewise, singular, and at any scale."""

import numpy as np
import pytest
from support import gap, last

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    RunError,
    Simulation,
    Solver,
    Stabilized,
    potentials,
    terms,
    walls,
)
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.wells import two_phases

NOISE, TENSION = "uniform(-0.1, 0.1)", 2 * np.sqrt(2) / 3


def square(cells=12, **options):
    return Domain.rectangle(cells=(cells, cells), **options)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("(u^2 - 1)^2/4 + 5*(y - 0.5)*u + x", (-1, 1, TENSION)),
        ("u^4/4 - u^2/2 + 3*u", (-1, 1, TENSION)),  # it has one well only
        ("u^4/4 - u^2/2 + u^3", (-3, 1, 8 * TENSION)),
        ("1e-30*((1e9*u - 1000)^2 - 1)^2/4", (999e-9, 1001e-9, 1e-24 * TENSION)),
        ("min((u - 1)^2, (u + 1)^2) + u/3", (-1, 1, np.sqrt(2))),
        ("u^2", None),
        ("-u^4", None),
        ("sin(u)", None),
        ("u^2*(u^2 - 1)^2", None),
        ("(1 + x)*(u^2 - 1)^2", None),
    ],
)
def test_the_common_tangent(formula, expected):
    found = two_phases(parse(formula, "uxy"))
    assert found == (expected and pytest.approx(expected, rel=1e-4, abs=0))


def test_a_linear_term_changes_nothing_about_wetting():
    def final(potential):
        law = {"kappa": 0, "wall": walls.Static(), "wall_potential": potentials.wetting(45)}
        model = Model(0.1, potential=potential, **law)
        return last(
            Simulation(
                square(), model, "tanh((0.5 - y)/0.14)", scheme=Stabilized(1e-3, 20, 20)
            ).run(0.02)
        )

    level, tilted, heavy = (final("(phi^2 - 1)^2/4" + term) for term in ("", "+ phi", "+ y*phi/9"))
    assert gap(level, tilted) < 1e-10
    assert 0 < gap(level, heavy) < 0.2


def test_a_logarithm_is_seen_beside_a_term_in_the_position():
    def final(term):
        entropy = "0.25*((1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)) - phi^2/2"
        law = {"kappa": 0, "wall": walls.AllenCahn(), "wall_potential": "-psi"}
        model = Model(0.08, potential=entropy + term, **law)
        return last(Simulation(square(), model, NOISE, scheme=Implicit()).run(0.1))

    plain, placed = final(""), final("+ 1e-12*y*phi")
    assert abs(placed.step - plain.step) <= 3 and gap(plain, placed) < 1e-2
    assert 1 - 1e-6 < placed.phi_max < 1


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("potential", "overshoot"),
    [("double-obstacle", 1e-5), ("(1 - phi^2)/2 + 500*max(abs(phi) - 1, 0)^2", 1e-2)],
)
def test_an_obstacle_takes_about_as_many_steps_as_a_smooth_well(potential, overshoot, method):
    options = {"scheme": Implicit(), "solver": Solver(method)}
    smooth, states = (
        list(Simulation(square(), Model(0.08, potential=p), NOISE, **options).run(0.1))
        for p in ("double-well", potential)
    )
    assert len(states) < 3 * len(smooth)
    assert 1 < max(max(state.phi_max, -state.phi_min) for state in states) < 1 + overshoot
    assert np.diff([state.energy for state in states]).max() < 1e-12
    assert np.ptp([state.mass_bulk for state in states]) < 1e-12


def test_the_double_obstacle_has_its_profile_and_its_tension():
    domain = Domain.rectangle((1, 0.1), (100, 1), periodic=["y"], walls=[])
    model = Model(0.1, potential="double-obstacle")
    final = last(Simulation(domain, model, "tanh((x - 0.5)/0.05)").run(10))
    x = domain.bulk_space.tabulate_dof_coordinates()[:, 0]
    assert final.phi.x.array == pytest.approx(
        np.sin(np.clip((x - 0.5) / 0.1, -np.pi / 2, np.pi / 2)), abs=2e-3
    )
    assert final.energy / 0.1 == pytest.approx(np.pi / 2, rel=1e-3)
    with pytest.raises(InputError, match="double-obstacle"):
        Simulation(domain, model, 0, scheme=Stabilized(1e-3))


def test_a_jump_that_leaves_a_step_no_solution_is_named():
    equations = Equations(
        [Field("c", initial="1 + x")], [terms.Reaction("sign(c - 0.5)", {"c": -1}, name="drain")]
    )
    with pytest.raises(RunError, match=r"jump of reaction\.drain"):
        last(Simulation(square(2), equations).run(5))


def test_a_mobility_with_a_jump_gives_a_result_or_is_named(caplog):
    simulation = Simulation(square(8), Model(0.1, mobility="where(phi > 0, 1, 0.01)"), NOISE)
    try:
        assert last(simulation.run(0.1)).phi_max > 0.5
    except RunError as error:
        assert "jump of mobility" in str(error) and "potential" not in str(error)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("wall", [walls.LiuWu(), walls.Reaction(1), walls.Static()], ids=repr)
def test_a_run_at_equilibrium_reaches_any_end(wall, method):
    simulation = Simulation(
        square(10), Model(0.1, wall=wall), "uniform(-0.5, 0.7)", solver=Solver(method)
    )
    early, *_, final = (s for s in simulation.run(1e30, [1e5, 1e20]) if s.is_output and s.step)
    assert final.time == 1e30 and final.step < early.step + 30 and gap(early, final) < 1e-8


def test_what_is_slow_is_not_taken_for_rest():
    """Diffusion settles at once, and then hides a drain that is far below its rounding."""
    fields = [Field("c", diffusion=1, initial="1 + x")]
    equations = Equations(fields, [terms.Reaction("1e-13*c", {"c": -1})])
    assert last(Simulation(square(4), equations).run(1e13)).mass_c == pytest.approx(
        1.5 / np.e, rel=1e-2
    )
