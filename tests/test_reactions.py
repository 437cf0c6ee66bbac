"""Time steps at default settings, on reactions that are hard for a controller."""

import dataclasses
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special
from support import ROOT, last, launch, succeeds

import liuwu_fem as lw
from liuwu_fem import Adapt, Chebyshev, Domain, Equations, Field, Implicit, Simulation
from liuwu_fem.terms import Convection, Energy, Reaction

sys.path.append(str(ROOT / "benchmarks"))
import campaign
from campaign_models import TEXTBOOK, general_network, network

MODELS = {model.name: model for model in TEXTBOOK}
both_schemes = pytest.mark.parametrize("scheme", [Implicit, Chebyshev])


def one_field(rate, start, domain=None, diffusion=0, **options):
    fields = [Field("c", initial=start, diffusion=diffusion)]
    equations = Equations(fields, [Reaction(rate, {"c": 1})])
    return Simulation(domain or Domain.interval(1, 2, walls=[]), equations, **options)


def along(state, name="c"):
    x = state[name].function_space.tabulate_dof_coordinates()[:, 0]
    return np.sort(x), state[name].x.array[np.argsort(x)]


@both_schemes
def test_a_step_does_not_pass_over_a_pole(scheme):
    fields = [Field("s", initial=1), Field("p")]
    equations = Equations(fields, [Reaction("s/(s + 0.001)", {"s": -1, "p": 1})])
    simulation = Simulation(Domain.interval(1, 2), equations, scheme=scheme())
    for state in simulation.run(1.1, [0.999]):
        assert state.s_min >= 0 and abs(state.mass_s + state.mass_p - 1) < 1e-12
        exact = 0.001 * special.wrightomega(math.log(1000) + 1000 * (1 - state.time))
        assert state.mass_s == pytest.approx(exact, abs=1e-3)
    assert state.mass_s < 1e-9


@both_schemes
@pytest.mark.parametrize("end", [2.2, 7])
def test_a_root_takes_a_field_to_zero_and_leaves_it_there(scheme, end):
    for state in one_field("-sqrt(c)", 1, scheme=scheme()).run(end):
        assert state.c_min >= 0
        assert state.mass_c == pytest.approx(max(1 - state.time / 2, 0) ** 2, abs=2e-3)
    assert state.mass_c < 1e-12


def test_a_logarithm_is_not_passed():
    state = last(one_field("-log(c) - 10", 1).run(0.5))
    assert state.mass_c == pytest.approx(math.exp(-10), rel=1e-6)


def test_a_rate_that_needs_the_root_of_a_negative_number_says_so():
    with pytest.raises(lw.RunError, match="root of a negative number"):
        last(one_field("-sqrt(c) - 1", 1).run(2))


@both_schemes
def test_a_value_that_has_faded_grows_back(scheme):
    state = last(one_field("where(t < 40, -c, c)", 1, scheme=scheme()).run(80))
    assert state.mass_c == pytest.approx(1, abs=5e-3)


def test_a_seed_that_has_faded_beyond_all_digits_does_not_come_back():
    """It falls by 1e6 factors of e, and then grows by 1000."""
    state = last(one_field("where(t < 1, -1e6, 1e3)*c*(1 - c)", 1e-250).run(2))
    assert state.c_max == 0


def test_a_population_that_has_died_out_is_not_followed_for_ever():
    state = last(one_field("c*(c - 2)", 1).run(1e6))
    assert state.mass_c < 1e-20 and state.step < 3000


def inlet(cells, start=0, diffusion=1e-3, **options):
    equations = Equations(
        [Field("c", initial=start, diffusion=diffusion)],
        [Convection([1], inflow={"left": {"c": 1 - start}})],
    )
    return Simulation(Domain.interval(1, cells, walls=[]), equations, **options)


@both_schemes
def test_a_thin_front_stays_between_its_bounds(scheme):
    for state in inlet(600, scheme=scheme()).run(0.5):
        assert state.c_min >= 0 and state.c_max < 1.004
        assert state.mass_c == pytest.approx(state.time, abs=1e-12)


def test_a_mesh_that_adapts_follows_a_front_that_is_carried():
    states = list(inlet(8, adapt=Adapt()).run(0.5))
    assert min(s.c_min for s in states) > -3e-3 and max(s.c_max for s in states) < 1.003
    (x, c), t, d = along(states[-1]), 0.5, 1e-3
    behind, ahead = (x - t) / math.sqrt(4 * d * t), (x + t) / math.sqrt(4 * d * t)
    rest = math.sqrt(t / (math.pi * d)) - (1 + (x + t) / d) * special.erfcx(ahead) / 2
    assert np.abs(c - special.erfc(behind) / 2 - np.exp(-(behind**2)) * rest).max() < 5e-3


@pytest.mark.parametrize(
    ("diffusion", "phrase"), [(0, "nothing smooths it"), (1e-9, "Péclet number of c")]
)
def test_a_front_that_no_mesh_can_carry_stops_the_run(diffusion, phrase):
    simulation = inlet(8, diffusion=diffusion, adapt=Adapt(max_nodes=400))
    with pytest.raises(lw.RunError, match=phrase):
        last(simulation.run(0.5))


def test_an_undershoot_that_the_mesh_causes_rejects_no_step():
    states = list(inlet(20, 1, scheme=Implicit()).run(0.5))
    assert min(state.c_min for state in states) < -0.01 and len(states) < 60


def front(rate, length, cells, end):
    """A front from a step at x = 4.9, by finite differences."""
    x, h = np.linspace(0, length, cells + 1, retstep=True)

    def change(c, t):
        return np.diff(np.pad(c, 1, "reflect"), 2) / h**2 + rate(c)

    start = 1.0 * (x < 4.9)
    return integrate.odeint(change, start, [0, end], ml=1, mu=1, atol=1e-60, mxstep=10**6)[1]


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": Implicit()},
        {"scheme": Chebyshev()},
        {"scheme": Implicit(0.25)},
        {"scheme": Implicit(), "solver": lw.Solver("iterative")},
    ],
    ids=["implicit", "explicit", "fixed", "iterative"],
)
def test_a_front_invades_an_empty_region_at_its_own_speed(options):
    simulation = one_field("c*(1 - c)", "x < 4.9", Domain.interval(150, 150), 1, **options)
    for state in simulation.run(50):
        assert state.c_min > -1e-4 and state.c_max < 1.001
    assert np.abs(along(state)[1] - front(lambda c: c * (1 - c), 150, 150, 50)).max() < 0.01


@both_schemes
def test_an_empty_region_gains_no_noise_from_a_conserved_sum(scheme):
    fields = [Field("a", initial="1 + x"), Field("b", initial="0.1*(x < 0.4)")]
    equations = Equations(fields, [Reaction("a*b", {"a": -1, "b": 1})])
    x, b = along(last(Simulation(Domain.interval(1, 6), equations, scheme=scheme()).run(60)), "b")
    assert not b[x > 0.4].any() and b[x < 0.4] == pytest.approx(1.1 + x[x < 0.4], abs=1e-6)


def test_a_front_invades_an_unstable_mixture_at_its_own_speed():
    field = Field("c", initial="x < 4.9", gradient=1, relaxation=1)
    equations = Equations([field], [Energy("(c^2 - 1)^2/4")])
    state = last(Simulation(Domain.interval(150, 300), equations).run(60))
    assert np.abs(along(state)[1] - front(lambda c: c - c**3, 150, 300, 60)).max() < 0.02


FISHER = """
[domain]
shape = "interval"
size = 200
walls = []
[field.c]
initial = "x < 4.9"
diffusion = 1
[reaction.growth]
rate = "c*(1 - c)"
changes = { c = 1 }
[time]
end = 50
"""


def test_a_mesh_that_adapts_resolves_the_tail_of_a_front(liuwu):
    Path("fisher.toml").write_text(FISHER)
    succeeds(liuwu("run", "fisher.toml", "-o", "one"))
    succeeds(launch(2, "run", "fisher.toml", "-o", "two"))
    exact = np.trapezoid(front(lambda c: c * (1 - c), 200, 2500, 50), dx=0.08)
    for name in ("one", "two"):
        assert lw.load(name).history["mass_c"][-1] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("scheme", [Implicit, lw.Auto])
def test_a_quick_event_late_in_a_long_run(scheme):
    """A slow ramp passes the fold of a cubic, from which the field jumps in 1e-13 of the time."""
    simulation = one_field("1e6*(c - c^3 + t/1e7)", -1, scheme=scheme())
    states = list(simulation.run(1e7))
    jump = next(state.time for state in states if state.mass_c > 0)
    assert jump == pytest.approx(2e7 / math.sqrt(27), rel=1e-3)
    assert states[-1].mass_c == pytest.approx(np.roots([1, 0, -1, -1]).real.max(), rel=1e-6)


QUICK = ["virus in a host", "Haldane", "Robertson", "Semenov", "a dead core", "recruitment"]
QUICK += ["Frank-Kamenetskii", "a constant current", "Keller-Segel", "selection of a trait"]
DRAWN = [*map(network, (1, 2, 4, 6, 7, 8)), general_network(7)]


@pytest.mark.parametrize("model", [*map(MODELS.get, QUICK), *DRAWN], ids=lambda m: m.name)
def test_part_of_the_campaign(model):
    assert campaign.trial(model).verdict == "right"


def test_the_campaign_sees_a_wrong_run(monkeypatch):
    model, made = MODELS["Gompertz"], campaign.simulation_of
    other = dataclasses.replace(model, start={"n": 1e-8})
    monkeypatch.setattr(campaign, "simulation_of", lambda _, scheme: made(other, scheme))
    assert campaign.trial(model).verdict == "wrong"
