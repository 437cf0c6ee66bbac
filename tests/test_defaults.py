"""No default changes the physics, and a run whose equations lose their meaning says why."""

from pathlib import Path

import numpy as np
import pytest
from support import last, launch, refused, sets, succeeds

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
    forms,
    measures,
    potentials,
    terms,
    walls,
)

DROPLET = "tanh((0.3 - sqrt(x^2 + y^2)) / (sqrt(2)*epsilon))"
POLYMER = "phi/100*log(phi) + (1 - phi)*log(1 - phi) + 0.8*phi*(1 - phi)"
POLYMER_PHASES, POLYMER_TENSION = (1.6536e-5, 0.508412), 0.0400287


@pytest.mark.parametrize("wall", [walls.Static(), walls.LiuWu()], ids=["static", "liu-wu"])
def test_a_dilute_phase_diffuses_at_its_own_rate(wall):
    """The mobility is 1e-9 of its greatest, and m f″ is 1."""
    entropy = "phi*log(phi) + (1 - phi)*log(1 - phi) + 18*phi*(1 - phi)"
    model = Model(gradient=1e-3, potential=entropy, mobility="phi*(1 - phi)", wall=wall)
    domain = Domain.rectangle([1, 0.1], cells=[40, 2], walls=["left"])
    start = "1e-9*(1 + 0.1*cos(pi*x))"
    first, *_, final = Simulation(domain, model, start, scheme=Implicit()).run(0.1)
    if wall == walls.Static():
        ratio = (final.phi_max - final.phi_min) / (first.phi_max - first.phi_min)
        assert ratio == pytest.approx(np.exp(-0.1 * np.pi**2), rel=5e-3)
    else:  # the wall keeps its value, and the far end hardly feels that yet
        assert 1e-9 - final.phi_min == pytest.approx(1e-10 * np.exp(-0.1 * np.pi**2), rel=0.05)


def test_nothing_moves_where_a_mobility_is_negative():
    domain, model = Domain.interval(1, 20, walls=[]), Model(0.1, mobility="1 - phi^2")
    first, *_, final = Simulation(domain, model, "1.1 + 0.01*cos(pi*x)").run(1e6)
    assert final.phi_max == pytest.approx(first.phi_max, abs=1e-13)


def test_a_run_goes_on_where_both_mobilities_vanish_at_the_wall():
    model = Model(0.08, mobility="1 - phi^2", wall_mobility="1 - psi^2")
    domain = Domain.rectangle([0.6, 0.6], cells=[8, 8])
    for scheme in (None, Implicit()):
        simulation = Simulation(domain, model, f"1.05*{DROPLET}", scheme=scheme)
        first, *_, final = simulation.run(0.02)
        assert final.energy < first.energy and max(map(abs, simulation.drift.values())) < 1e-12


def in_stream(density, viscosity, start, cells, epsilon, size=(1, 1)):
    domain = Domain.rectangle(size, cells=cells, periodic=["x", "y"])
    flow = terms.Flow(density, viscosity, initial=[0, 1])
    equations = Equations([], [flow], model=Model(epsilon, mobility=0.01))
    states = Simulation(domain, equations, start).run(0.1)
    return max(np.abs(s.velocity.x.array.reshape(-1, 2) - [0, 1]).max() for s in states)


def test_a_stream_stays_uniform_while_the_field_diffuses_beyond_a_well():
    assert in_stream([1, 1000], 0.01, "-1.02 + 0.01*cos(2*pi*x)", [16, 4], 0.05, (1, 0.25)) < 1e-3


@pytest.mark.parametrize("density", [[1000, 1000], [1000, 1], [1, 1000]], ids=str)
def test_a_stream_that_carries_a_bubble_stays_uniform(density):
    bubble = "tanh((0.27 - sqrt((x - 0.5)^2 + (y - 0.5)^2)) / (sqrt(2)*epsilon))"
    assert (
        in_stream(density, [1, 0.01][:: -1 if density[0] == 1 else 1], bubble, [24, 24], 0.05)
        < 0.01
    )


SWIRL = ["sin(pi*x)^2*sin(2*pi*y)", "-sin(pi*y)^2*sin(2*pi*x)"]


def swirling(density, viscosity):
    flow = terms.Flow(density, viscosity, initial=SWIRL)
    equations = Equations([], [flow], model=Model(0.1, mobility=1e-3))
    bubble = "tanh((0.25 - sqrt((x - 0.5)^2 + (y - 0.4)^2)) / (sqrt(2)*epsilon))"
    return Simulation(Domain.rectangle(cells=[10, 10], walls=[]), equations, bubble)


@pytest.mark.parametrize(
    ("density", "viscosity", "most"), [(1000, 0.01, 0), ([1000, 1], [2, 0.02], 1e-3)], ids=str
)
def test_a_swift_swirl_in_a_closed_vessel_gains_no_energy(density, viscosity, most):
    last((simulation := swirling(density, viscosity)).run(1))
    energy = simulation.history["energy_total"]
    assert (energy - np.minimum.accumulate(energy)).max() <= most * energy[0]


def test_a_flow_that_gains_energy_on_a_coarse_mesh_stops_the_run():
    with pytest.raises(RunError, match="does not resolve a flow"):
        last((simulation := swirling([1000, 1], 0.01)).run(1))
    energy = simulation.history["energy_total"]
    assert energy.max() < 1.01 * energy[0]


def test_the_public_inertia_is_0_for_a_uniform_stream():
    domain = Domain.rectangle(cells=[3, 3], periodic=["x", "y"])
    equations = Equations([], [terms.Flow(1, 1, initial=[1, 2])], model=Model(0.5))
    v, x = Simulation(domain, equations, 0).state.velocity, domain.x
    rate, rest = domain.constant(5.0), domain.constant(0.0) * v
    form = forms.inertia(domain, 1 + x[0], rate, x[0] * v, v, rest, x[0] * v)
    assert abs(domain.integral(form)) < 1e-9


STIRRED = f"""\
[domain]
shape = "rectangle"
size = [1, 1]
cells = [8, 8]
walls = []
[model]
epsilon = 0.12
mobility = 0.003
[flow]
density = [1, 2]
viscosity = 0.01
initial = {SWIRL}
[initial]
phi = "tanh((y - 0.5) / 0.17)"
[time]
end = 0.02
"""


@pytest.mark.parametrize(
    ("ranks", "changes", "gap"), [(1, [], 1e-9), (2, ["adapt.tolerance=0.02"], 1e-3)]
)
def test_a_start_from_an_earlier_run_keeps_its_velocity(ranks, changes, gap, liuwu):
    Path("case.toml").write_text(STIRRED)
    succeeds(liuwu("run", "case.toml", *sets(*changes), "-o", "first"))
    second = "run", "case.toml", *sets(*changes, "initial.from=first"), "-o", "second"
    text = succeeds(liuwu(*second) if ranks == 1 else launch(ranks, *second))
    before, after = (liuwu_fem.load(name).history["energy_kinetic"] for name in ("first", "second"))
    assert after[0] == pytest.approx(before[-1], rel=gap) and before[-1] < 0.99 * before[0]
    assert "nothing uses flow.initial" in text


@pytest.mark.parametrize("angle", [45, 135])
def test_a_droplet_reaches_its_angle_with_no_other_setting(angle, caplog):
    model = Model(0.02, part_potentials={"bottom": potentials.wetting(angle)})
    state = last(Simulation(Domain.rectangle([0.8, 0.6]), model, DROPLET).run(20))
    bottom = state.phi.function_space.tabulate_dof_coordinates()[:, 1] == 0
    assert state.phi.x.array[bottom].max() > 0.9 and not caplog.text
    # The droplet meets the left side too, whose potential is 0 and whose angle is so 90°.
    assert measures.contact_angle(state) == pytest.approx((angle + 90) / 2, abs=0.5)


@pytest.mark.parametrize("angle", [10, 150, 170])
def test_the_walls_tensions_obey_youngs_law_for_a_lopsided_potential(angle):
    model = Model(0.02, potential=POLYMER, wall_potential=potentials.wetting(angle))
    tensions, domain = [], Domain.interval(4, 400, walls=["left"])
    for phase, sign in zip(POLYMER_PHASES, (1, -1), strict=True):
        first, *_, final = Simulation(domain, model, f"{phase}*(1 - 0.1*exp(-x/0.05))").run(1e4)
        flat = Simulation(domain, model, first.mass_bulk / 4).state
        cosine = np.cos(np.radians(angle))
        assert Simulation(domain, model, phase).state.energy_wall == pytest.approx(
            sign * POLYMER_TENSION * cosine / 2, rel=1e-4
        )
        tensions.append(final.energy - flat.energy_bulk)
    found = np.degrees(np.arccos((tensions[0] - tensions[1]) / POLYMER_TENSION))
    assert found == pytest.approx(angle, abs=0.5)


@pytest.mark.parametrize(
    "given",
    [{"wall_mobility": 1}, {"coupling": walls.Robin(0.1)}, {"part_mobilities": {"top": 5}}],
    ids=lambda given: min(given),
)
def test_what_needs_a_moving_wall_asks_for_its_law(given):
    with pytest.raises(InputError, match="Name its law") as caught:
        Model(0.1, wall_potential=potentials.wetting(60), **given)
    assert len(caught.value.problems) == 1
    assert not Model(
        0.1, wall_potential=potentials.wetting(60), wall=walls.AllenCahn(), **given
    ).kappa


def test_an_energy_that_would_change_the_wetting_angle_is_refused():
    model = Model(0.1, wall_potential=potentials.wetting(60))
    with pytest.raises(InputError, match=r"model\.potential alone"):
        Equations([], [terms.Energy("phi^4")], model=model)
    Equations([Field("s", mobility=1)], [terms.Energy("y*phi + s^2 + s*phi^2")], model=model)


def on_line(field, *others):
    return Simulation(Domain.interval(1, 20), Equations([field], others))


def test_a_diffusion_that_is_well_below_0_stops_the_run():
    with pytest.raises(InputError, match=r"field\.c\.diffusion is well below 0"):
        on_line(Field("c", initial="x", diffusion="1 - 2*x"))
    with pytest.raises(RunError, match=r"field\.c\.diffusion is well below 0 in places at t"):
        last(
            on_line(Field("c", initial="x", diffusion="1 - c"), terms.Reaction(1, {"c": 1})).run(1)
        )
    assert last(on_line(Field("c", initial="x", diffusion="c - 0.01")).run(1)).time == 1


def test_a_field_that_would_diffuse_backwards_stops_the_run():
    well = terms.Energy("(c^2 - 1)^2/4")
    with pytest.raises(InputError, match="Give it a gradient"):
        on_line(Field("c", initial="x", mobility=1), well)
    convex = Field("c", initial="1 + x/10", mobility=1)
    with pytest.raises(RunError, match=r"concave in places at t = 0\.[4-9]"):
        last(on_line(convex, well, terms.Reaction(1, {"c": -1})).run(1.05, every=0.1))
    assert last(on_line(convex, well).run(1)).time == 1
    assert last(on_line(Field("c", initial="x", mobility=1, diffusion=2), well).run(1)).time == 1


OBSTACLE = """\
[domain]
shape = "interval"
cells = [20]
walls = []
[model]
epsilon = 0.1
potential = "double-obstacle"
[initial]
phi = "0.9"
[source]
phi = "1"
[time]
end = 1
"""


def test_a_source_that_pushes_past_an_obstacle_stops_the_run(liuwu):
    Path("case.toml").write_text(OBSTACLE)
    refused(launch(2, "run", "case.toml", "-o", "a"), "double-obstacle", "A source", status=1)
    refused(liuwu("run", "case.toml", *sets("initial.phi=1.5"), "-o", "b"), "double-obstacle")
    succeeds(
        liuwu("run", "case.toml", *sets("source.phi=0", "initial.phi=1.2*cos(pi*x)"), "-o", "c")
    )


def test_a_wall_energy_of_a_field_with_no_gradient_is_refused():
    energy = terms.Energy(bulk="b*log(b)", wall="-2*b")
    with pytest.raises(InputError, match=r'field\.b a gradient.*on = "wall"'):
        Equations([Field("b", initial=0.01, mobility="b")], [energy])
    Equations([Field("b", initial=0.01, mobility="b", gradient=0.1)], [energy])
    Equations(
        [Field("b", diffusion=1), Field("s", on="wall", relaxation=1)], [terms.Energy(wall="s*b")]
    )
