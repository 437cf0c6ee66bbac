"""The explicit scheme keeps the promises of the implicit one, and `auto` chooses between them."""

import itertools
import math

import numpy as np
import pytest
import ufl
from support import WALLS, gap, last, launch, refused, sets, slope, small_case, succeeds

import liuwu_fem
from liuwu_fem import (
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    RunError,
    Simulation,
    Solver,
    terms,
)
from liuwu_fem._analysis import spectrum
from liuwu_fem._explicit import wall_schur
from liuwu_fem._explicit.kernel import Kernel, stages_for
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._time.recurrence import reach, recurrence, stage_count
from liuwu_fem.potentials import double_obstacle, flory_huggins

NOISE, WAVE = "uniform(-0.5, 0.7)", "0.2 + 0.5*cos(5*x)*sin(3*y)"


def square(cells=10, **options):
    return Domain.rectangle(cells=(cells, cells), **options)


def counts(simulation):
    return loop_of(simulation).stepper.counts


def amplified(steps, z, y0=1.0, push=0.0):
    """One step of y′ = z y + push."""
    y, before = y0 + steps.first * (z * y0 + push), y0
    for _, a, b, c, d in steps.rows:
        move = a * (y - y0) + b * (before - y0) + c * (z * y + push) + d * (z * y0 + push)
        y, before = y0 + move, y
    return y


@pytest.mark.parametrize("count", [2, 3, 4, 9, 40, 300])
def test_the_polynomial_is_of_second_order_and_stable_with_its_push(count):
    steps, small = recurrence(count), np.array([0.02, 0.01])
    assert slope(small, np.exp(small) - amplified(steps, small)) == pytest.approx(3, abs=0.02)
    assert steps.weights() @ np.vander(steps.places, 2) == pytest.approx([1 / 2, 1])
    assert stage_count(0.999 * reach(count)) == count < stage_count(1.001 * reach(count))

    z = -(np.linspace(1, math.sqrt(reach(count)), 50 * count) ** 2)
    free, pushed = amplified(steps, z), amplified(steps, z, 0.0, 1.0)
    assert np.abs(free).max() < 0.965
    for gain in (1, 1.5):
        share = gain * steps.lag / (steps.lag + 1 / 12)
        defects = 1 - free + z * (1 + free) / 2, 1 - pushed + z * pushed / 2
        both = np.array([[free, pushed], share * np.array(defects)])
        assert np.abs(np.linalg.eigvals(both.transpose(2, 0, 1))).max() < 0.99


@pytest.mark.parametrize("wall", WALLS.values(), ids=WALLS)
def test_fixed_steps_are_at_least_of_second_order(wall):
    def run(scheme, phi, end):
        sources = {"phi": "x*sin(100*t)"}
        return last(Simulation(domain, model, phi, scheme=scheme, sources=sources).run(end))

    domain, model, steps = square(20), Model(0.15, wall=wall), [2e-4, 1e-4, 5e-5]
    smooth = run(Implicit(), WAVE, 0.005).phi
    exact = run(Implicit(5e-5), smooth, 0.004)
    errors = [gap(run(Chebyshev(dt), smooth, 0.004), exact) for dt in steps]
    print(f"\norder of chebyshev, {wall}: {slope(steps, errors):.2f}")
    assert slope(steps, errors) > 1.9


@pytest.mark.parametrize("cells", [(14, 14), (6, 6, 6)], ids=["2D", "3D"])
@pytest.mark.parametrize("wall", WALLS.values(), ids=WALLS)
def test_the_energy_falls_and_no_mass_needs_restoring(wall, cells):
    domain = (Domain.rectangle if len(cells) == 2 else Domain.box)(cells=cells)
    simulation = Simulation(domain, Model(0.15, wall=wall), NOISE, scheme=Chebyshev())
    states = list(simulation.run(0.3, [0.01, 0.1]))
    assert np.diff([state.energy for state in states]).max() < 1e-13
    assert [state.time for state in states if state.is_output] == [0, 0.01, 0.1, 0.3]
    assert max(simulation.drift.values()) < 1e-14 and max(simulation.corrections.values()) < 1e-12
    exact = last(Simulation(domain, Model(0.15, wall=wall), states[40].phi).run(0))
    assert states[40].dissipation == pytest.approx(exact.dissipation, rel=1e-8)


def test_the_error_follows_the_tolerance_and_is_that_of_the_implicit_scheme():
    def run(scheme):
        return last(Simulation(domain, Model(0.06), "uniform(-0.1, 0.1)", scheme=scheme).run(0.01))

    domain, tolerances = square(20), [1e-3, 1e-4, 1e-5]
    exact = run(Implicit(tolerance=1e-8))
    errors = [gap(run(Chebyshev(tolerance=tolerance)), exact) for tolerance in tolerances]
    assert slope(tolerances, errors) == pytest.approx(1, abs=0.2)
    assert errors[0] < 3 * gap(run(Implicit()), exact)


def stretched(domain, u):
    return 0.05 * u["b"].dx(0) ** 2 * (1 + u["phi"] ** 2) * domain.dx


def stirred(domain, u, v):
    return -u["b"] * ufl.sin(domain.x[1]) * v["b"].dx(0) * domain.dx


@pytest.mark.parametrize(
    ("cross", "given", "is_compiled"),
    [
        (None, [terms.Reaction("50*(b*(1 - a) - a)", {"b": -1, "a": 1}, on="wall")], True),
        (None, [terms.EnergyForm(stretched), terms.ResidualForm(stirred)], True),
        (None, [terms.Reaction("sinh((mu_wall - mu)/9)", {"phi": 1, "psi": -1}, on="wall")], False),
        ("b/9", [], True),
    ],
)
def test_any_model_agrees_with_the_implicit_scheme(cross, given, is_compiled):
    fields = [
        Field("b", initial="0.3 + x/9", mobility={"b": "b", "c": cross} if cross else "b"),
        Field("c", initial="y", mobility={"c": 1, "b": cross} if cross else 1),
        Field("a", on="wall", diffusion=0.1),
    ]
    equations = Equations(
        fields, [terms.Energy("b*log(b) + b*phi + c^2"), *given], model=Model(0.3)
    )
    runs = [Simulation(square(4), equations, WAVE, scheme=s()) for s in (Chebyshev, Implicit)]
    explicit, implicit = (last(run.run(0.003)) for run in runs)
    for name in ("phi", "b", "a"):
        ours, theirs = explicit[name].x.array, implicit[name].x.array
        assert np.abs(ours - theirs).max() <= 2e-3 * np.ptp(theirs)
    assert max(runs[0].corrections.values()) < 1e-11
    evolution = loop_of(runs[0])
    assert stages_for(evolution.problem, evolution.current.x, 0, 1).is_compiled == is_compiled


@pytest.mark.parametrize("shape", ["grid", "disk"])
def test_the_radius_is_found_from_just_below(shape):
    domain = square(12) if shape == "grid" else Domain.disk(h=0.2)
    evolution = loop_of(Simulation(domain, Model(0.2), NOISE))
    system, point = evolution.problem, evolution.current
    stages = stages_for(system, point.x, 0, 1e-3)
    noise = spectrum.Disturbances(system).rough
    found = spectrum.Linearised(system, stages, point, 0, 1).radius(noise)
    columns = [stages.evaluate(point.u + v, 0)[1] - point.rate for v in 1e-7 * np.eye(len(point.u))]
    assert 0.97 < found / np.abs(np.linalg.eigvals(columns) / 1e-7).max() < 1.03


def test_a_radius_that_is_too_small_costs_steps_but_no_accuracy(monkeypatch):
    def run():
        simulation = Simulation(square(), Model(0.15), NOISE, scheme=Chebyshev())
        return last(simulation.run(0.02)), counts(simulation)["rejected_steps"]

    right, radius = run(), spectrum.Linearised.radius
    monkeypatch.setattr(spectrum.Linearised, "radius", lambda *given: 0.6 * radius(*given))
    misled = run()
    assert misled[1] > right[1] and gap(misled[0], right[0]) < 2e-3


def test_a_wall_whose_spectrum_is_misjudged_is_solved_another_way(monkeypatch):
    def run():
        return last(Simulation(square(), Model(0.15), NOISE, scheme=Chebyshev(1e-4)).run(1e-3))

    right = run()
    monkeypatch.setattr("liuwu_fem._explicit.wall_schur.spectrum", lambda *_: (0.9, 1.1))
    solves, solve = [], wall_schur.ConjugateGradients._solve
    monkeypatch.setattr(
        wall_schur.ConjugateGradients, "_solve", lambda self: solves.append(solve(self))
    )
    assert gap(run(), right) < 1e-8 and solves


@pytest.mark.parametrize("sources", [{}, {"phi": "x"}], ids=repr)
def test_a_kernel_that_loses_mass_ends_the_run(sources, monkeypatch):
    advance = Kernel.advance
    monkeypatch.setattr(Kernel, "advance", lambda *given: advance(*given) + 1e-6)
    with pytest.raises(RunError, match="lost more mass"):
        last(
            Simulation(square(), Model(0.15), NOISE, scheme=Chebyshev(1e-5), sources=sources).run(
                1e-3
            )
        )


def test_a_fixed_step_that_needs_too_many_stages_is_split(caplog):
    simulation = Simulation(square(20), Model(0.1), "0.9 + x/1e3", scheme=Chebyshev(1.0))
    assert max(state.dt for state in simulation.run(1)) <= 0.5
    assert caplog.text.count("more than 1000 stages") == 1


def test_explicit_steps_to_a_distant_end_arrive_or_name_the_cure(liuwu):
    case = [small_case(), *sets("time={end=1e30, scheme='chebyshev'}"), "--overwrite"]
    case += sets("initial.phi=0.9 + x/99")
    assert "Finished at t = 1e+30" in succeeds(liuwu("run", *case))
    slow = sets("source.phi=1e-11*x")
    refused(liuwu("run", *case, *slow), 'scheme = "auto"', status=1)


def test_a_solver_that_chebyshev_does_not_use_is_warned_of(caplog):
    Simulation(square(), Model(0.2), 0, scheme=Chebyshev(), solver=Solver("iterative"))
    assert "does not use the solver" in caplog.text


def kinds(simulation, end):
    """Whether each stretch of the run is explicit."""
    taken = [counts(simulation)["explicit_steps"] for _ in simulation.run(end)]
    return [bool(kind) for kind, _ in itertools.groupby(np.diff(taken))]


def test_auto_is_explicit_while_a_mixture_separates_and_implicit_near_rest():
    simulation = Simulation(square(32), Model(0.04), "uniform(-0.1, 0.1)")
    found = kinds(simulation, 1e6)
    assert found[0] and not found[-1] and len(found) <= 8
    assert counts(simulation)["explicit_steps"] > 100


def test_auto_is_explicit_for_named_fields_too():
    equations = Equations(
        [Field("c", initial=NOISE, gradient=1e-3, relaxation=1)], [terms.Energy("c^4 - c^2")]
    )
    assert kinds(Simulation(square(32), equations), 2) == [True]


def test_auto_turns_back_to_explicit_steps_after_a_quench():
    model = Model(0.04, potential="phi^4/4 + where(t < 100, 1, -1)*phi^2/2")
    sources = {"phi": "1e3*cos(37*x*y)*(100 < t < 100.0001)"}
    assert kinds(Simulation(square(32), model, "x/9", sources=sources), 100.02)[:3] == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize("potential", [flory_huggins(0.1), double_obstacle()], ids=repr)
def test_auto_leaves_a_singular_potential_to_implicit_steps(potential):
    def run(scheme):
        model = Model(0.1, potential=potential)
        simulation = Simulation(square(12), model, "0.9*cos(pi*x)", scheme=scheme)
        return last(simulation.run(0.05)), counts(simulation)

    (auto, taken), (implicit, _) = run(Auto()), run(Implicit())
    assert gap(auto, implicit) < 1e-3 and taken["implicit_steps"] and taken["evaluations"] < 2e4


def test_auto_with_a_fixed_step_is_the_implicit_scheme(liuwu):
    case = [small_case(), *sets("time={end=0.004, dt=0.001}")]
    assert "scheme  implicit" in succeeds(liuwu("run", *case, "-o", "default"))
    succeeds(liuwu("run", *case, *sets("time.scheme=implicit"), "-o", "implicit"))
    assert np.array_equal(*(liuwu_fem.load(n).bulk()["phi"] for n in ("default", "implicit")))


@pytest.mark.parametrize("scheme", ["auto", "chebyshev"])
def test_a_resumed_run_takes_the_same_steps_on_other_ranks(scheme, liuwu):
    case = [small_case(), *sets(f"time={{end=0.02, scheme='{scheme}'}}", "output.times=[0.005]")]
    said = succeeds(liuwu("run", *case, "-o", "whole"))
    succeeds(liuwu("run", *case, *sets("time.end=0.005"), "-o", "halves"))
    succeeds(launch(2, "run", *case, "-o", "halves", "--resume"))
    whole, halves = (liuwu_fem.load(name) for name in ("whole", "halves"))
    assert halves.history["time"] == pytest.approx(whole.history["time"], rel=1e-6)
    assert halves.bulk()["phi"] == pytest.approx(whole.bulk()["phi"], abs=1e-9)
    assert (f"{whole.info['step']} chebyshev, 0 implicit" in said) == (scheme == "auto")
