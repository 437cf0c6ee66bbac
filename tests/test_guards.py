"""Each guard and each reported drift, with the fault that it is there to catch planted in it."""

import dataclasses

import numpy as np
import pytest
import ufl
from support import gap, last, refused, sets, small_case, succeeds

import liuwu_fem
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
    terms,
    walls,
)
from liuwu_fem._fem.operators import Operator
from liuwu_fem._problem.conservation import Conservation
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._solvers import choice, direct
from liuwu_fem._solvers.iterative import Iterative
from liuwu_fem._time.runge_kutta import ImplicitStepper

NOISE = "uniform(-0.5, 0.7)"
SCHEMES = [Stabilized(1e-3), Implicit()]


def simulation(model=None, phi=NOISE, cells=8, method="auto", **options):
    domain = Domain.rectangle(cells=(cells, cells))
    return Simulation(domain, model or Model(0.2), phi, solver=Solver(method), **options)


def along(w, v):
    return ufl.inner(ufl.grad(w[1]), ufl.grad(v[1]))


def wall(conserves, form, **attributes):
    def dissipation(self, domain, mobility, w, v):
        return form(domain, w, v)

    return type(
        "Own", (walls.Wall,), {"conserves": conserves, "dissipation": dissipation, **attributes}
    )()


def exchange(domain, w, v):
    return (w[0] - w[1]) * (v[0] - v[1]) * domain.ds


def diffusion(domain, w, v):
    return along(w, v) * domain.ds


@pytest.mark.parametrize(
    ("law", "phrase"),
    [
        (wall("bulk", exchange), "does not conserve"),
        (wall("each", exchange), "does not conserve"),
        (wall("sum", exchange, beta=2.0), "does not conserve"),
        (wall("bulk", diffusion, mu_wall="tied"), "does not conserve"),
        (wall("each", diffusion, mu_wall="zero"), "does not conserve"),
        (wall("sum", lambda d, w, v: w[1] * v[1] * d.ds), "does not conserve"),
        (wall("bulk", lambda d, w, v: diffusion(d, w, v) + 1e-9 * w[0] * v[0] * d.ds), "conserve"),
        (wall("all", diffusion), "conserves must be"),
        (wall("each", lambda d, w, v: -along(w, v) * d.ds), "negative"),
        (wall("each", lambda d, w, v: (d.x[0] - 0.2) * along(w, v) * d.ds), "negative"),
        (wall("bulk", lambda d, w, v: diffusion(d, w, v) + -1e-3 * w[1] * v[1] * d.ds), "negative"),
        (
            wall(
                "bulk",
                lambda d, w, v: (
                    diffusion(d, w, v) + (1 + 9 * ufl.cos(3 * d.x[0])) * w[1] * v[1] * d.ds
                ),
            ),
            "negative",
        ),
        (wall("bulk", lambda d, w, v: (w[1] - w[0]) * v[1] * d.ds), "not symmetric"),
    ],
)
def test_a_false_wall_is_refused(law, phrase):
    with pytest.raises(InputError, match=phrase):
        simulation(Model(0.2, wall=law))


@pytest.mark.parametrize("L", [1e-9, 1, 1e15])
def test_a_true_exchange_is_accepted_however_slow_or_quick(L):
    law = wall(
        "sum",
        lambda d, w, v: diffusion(d, w, v) + (w[0] - w[1]) * (v[0] - v[1]) / d.constant(L) * d.ds,
    )
    assert list(simulation(Model(0.2, wall=law)).drift) == ["total mass"]


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_term_that_begins_to_leak_ends_the_run(scheme, method):
    run = simulation(scheme=scheme, method=method)
    bulk_flow = loop_of(run).problem._losses[0]
    matrix = bulk_flow._assembled[0].operator.matrix.copy()
    for row in range(10):
        matrix.setValue(row, row, 1e-7, addv=True)
    matrix.assemble()
    bulk_flow._assembled[0] = bulk_flow._assembled[0]._replace(operator=Operator(matrix))
    with pytest.raises(RunError, match=r"conserve|lost more mass"):
        last(run.run(0.01))


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_solver_that_loses_more_than_its_tolerance_ends_the_run(scheme, monkeypatch):
    solve = Iterative._solve

    def lossy(self, jacobian, *arguments):
        x = solve(self, jacobian, *arguments)
        x[jacobian.unknowns.u] += 0.05
        return x

    monkeypatch.setattr(Iterative, "_solve", lossy)
    with pytest.raises(RunError, match="lost more mass"):
        last(simulation(scheme=scheme, method="iterative").run(0.01))


def test_the_drift_shows_a_loss_and_the_corrections_show_what_was_made_good(liuwu, monkeypatch):
    loose = [
        small_case(),
        *sets("solver={method='iterative', petsc={ksp_rtol=1e-3}}"),
        "--overwrite",
    ]
    assert "corrections" in succeeds(liuwu("run", *loose))
    kept = liuwu_fem.load("runs/small").info
    monkeypatch.setattr(Conservation, "restore", lambda self, *_: np.zeros(self.count))
    succeeds(liuwu("run", *loose))
    run = liuwu_fem.load("runs/small")
    for name, column, size in (("bulk mass", "mass_bulk", 0.5), ("wall mass", "mass_wall", 3)):
        lost = abs(run.history[column][-1] - run.history[column][0]) / size
        assert run.info["drift"][name] == pytest.approx(lost, rel=1e-4) and lost > 1e-8
        assert kept["drift"][name] < 1e-14 and lost / 2 < kept["corrections"][name] < 100 * lost


def test_a_direct_solve_that_goes_wrong_later_is_noticed(monkeypatch):
    right, solve, calls = last(simulation(scheme=SCHEMES[0]).run(0.01)), direct.Gathered.solve, []

    def damaged(self, b):
        calls.append(None)
        x = solve(self, b)
        x[7] += 1e-4 * (len(calls) == 5)
        return x

    monkeypatch.setattr(direct.Gathered, "solve", damaged)
    assert gap(right, last(simulation(scheme=SCHEMES[0]).run(0.01))) < 1e-12 and len(calls) == 5
    monkeypatch.setattr(direct.Mumps, "solve", lambda self, b: 0 * b)
    calls.clear()
    with pytest.raises(RunError, match="singular"):
        last(simulation(scheme=SCHEMES[0]).run(0.01))


def test_mumps_out_of_memory_is_called_that(liuwu, monkeypatch):
    monkeypatch.setitem(choice._GATHERED_UP_TO, 2, 0)
    tight = sets("domain.cells=[100,100]", "solver.petsc.mat_mumps_icntl_23=1")
    refused(liuwu("run", small_case(), *tight), "ran out of memory", "iterative", status=1)


def test_a_step_that_raises_the_energy_is_rejected(monkeypatch):
    attempt, spoiled = ImplicitStepper._attempt, []

    def rising(self, point, tau, time):
        found = attempt(self, point, tau, time)
        if point.step == 3 and not spoiled:
            spoiled.append(tau)
            energy = point.energy._replace(bulk=point.energy.bulk + 1e-9)
            return found._replace(state=dataclasses.replace(found.state, energy=energy))
        return found

    monkeypatch.setattr(ImplicitStepper, "_attempt", rising)
    states = list(simulation(scheme=Implicit()).run(0.01))
    assert states[4].dt == pytest.approx(spoiled[0] / 2) and states[4].energy < states[3].energy


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"mobility": "-1 - phi^2"}, "mobility is nowhere positive"),
        ({"wall_mobility": "0*x + min(psi - 3, 0)"}, "wall_mobility is nowhere positive"),
        ({"wall": walls.Reaction(1e-12), "mobility": 1e-3}, "Use L = 0"),
    ],
)
def test_coefficients_with_no_meaning_are_refused(options, phrase):
    with pytest.raises(InputError, match=phrase):
        simulation(Model(0.2, **options))


def test_a_mobility_that_is_overruled_is_warned_of(caplog):
    last(simulation(Model(0.2, mobility="1 - phi^2")).run(0.01))
    assert "mobility" not in caplog.text
    last(simulation(Model(0.2, mobility="1 - 1e3*t")).run(0.01))
    assert caplog.text.count("mobility is well below 0") == 1
    simulation(Model(0.2, mobility="1 - phi^2", mobility_floor=1e-6), "1 - 1e-9*x")
    assert "below its floor everywhere" in caplog.text


def test_a_matrix_of_mobilities_that_is_negative_is_refused_or_stops_the_run():
    def run(cross):
        fields = [Field(a, initial=NOISE, mobility={a: 1, b: cross}) for a, b in ("ab", "ba")]
        equations = Equations(fields, [terms.Energy("a^2 + b^2")])
        return [s.energy for s in Simulation(Domain.rectangle(cells=(4, 4)), equations).run(0.01)]

    with pytest.raises(InputError, match="negative eigenvalue"):
        run("2 + a*b")
    with pytest.raises(RunError, match=r"negative eigenvalue at t = 0\.00[2-9]"):
        run("0.5 + 200*t")
    assert np.diff(run("0.5 + 52*t")).max() < 0  # a slight excess is cut off


@pytest.mark.parametrize("phi", [np.zeros(81), [0.0] * 81, np.zeros((9, 9))])
def test_an_array_is_refused_with_the_way_to_pass_data(phi):
    with pytest.raises(InputError, match="function of the points"):
        simulation(phi=phi)


@pytest.mark.parametrize("law", [walls.AllenCahn(), walls.GMS(), walls.LiuWu()], ids=repr)
@pytest.mark.parametrize(("cells", "warns"), [(30, True), (40, False)])
def test_a_mesh_on_which_a_contact_line_may_pin_is_warned_of(law, cells, warns, caplog):
    domain = Domain.rectangle((0.6, 0.6), (cells, cells), walls=["bottom"])
    Simulation(domain, Model(0.02, wall=law), "tanh((0.3 - sqrt(x^2 + (y - 0.15)^2))/0.03)")
    assert ("contact line may pin" in caplog.text) == warns
