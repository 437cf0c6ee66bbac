"""Robin coupling: its orders, its two limits, and the constraint of a tied wall."""

import math

import numpy as np
import pytest
import sympy as sp
import ufl
from support import WALLS, gap, last, slope

from liuwu_fem import (
    Auto,
    Chebyshev,
    Domain,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    Stabilized,
    forms,
    potentials,
)
from liuwu_fem._explicit.kernel import stages_for
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._studies.errors import against_exact
from liuwu_fem._symbolic.parser import parse
from liuwu_fem.walls import GMS, AllenCahn, LiuWu, Reaction, Robin

START = "0.5*cos(2*x + y) + 0.1"
MOVING = ["liu-wu", "reaction", "gms", "allen-cahn"]


@pytest.fixture(scope="module")
def oblong():
    return Domain.rectangle((2, 1), (12, 6))


def manufactured(bottom, top, K, alpha):
    """Sources from the strong form, on a unit square that is periodic in x."""
    x, y, t = sp.symbols("x y t")
    epsilon, delta, kappa = 0.7, 0.5, 0.6
    phi = (sp.sin(2 * sp.pi * x + 0.3) * sp.cos(y + 0.4) / 2 + y**2 / 3) * sp.cos(2 * t + 0.2)
    psi = (phi + epsilon * K * (2 * y - 1) * phi.diff(y)) / alpha
    mu = sp.cos(2 * sp.pi * x) * sp.cos(sp.pi * y) * sp.exp(-t)
    mu += int(top.conserves == "sum") * y**2 * sp.cos(t) / 2
    mu += int(bottom.conserves == "sum") * (1 - y) ** 2 * sp.cos(t) / 3
    outward = (2 * y - 1) * mu.diff(y)
    force = (psi**3 - psi) / delta - delta * kappa * psi.diff(x, 2)
    force += alpha * epsilon * (2 * y - 1) * phi.diff(y)

    def on(wall):
        mu_wall = sp.cos(2 * sp.pi * x) * (1 + t) / 9
        if wall.conserves == "sum":
            mu_wall = (mu + getattr(wall, "L", 0) * outward) / wall.beta
        motion = mu_wall.diff(x, 2) - wall.beta * outward
        motion = -mu_wall if isinstance(wall, AllenCahn) else motion
        return {"psi": psi.diff(t) - motion, "mu_wall": mu_wall - force}

    sources = {
        "phi": str(phi.diff(t) - mu.diff(x, 2) - mu.diff(y, 2)),
        "mu": str(mu + epsilon * (phi.diff(x, 2) + phi.diff(y, 2)) - (phi**3 - phi) / epsilon),
    }
    below, above = on(bottom), on(top)
    sources |= {name: f"where(y < 0.5, {below[name]}, {above[name]})" for name in below}
    laws = {"wall": bottom, "part_walls": {"top": top}, "coupling": Robin(K, alpha)}
    model = Model(epsilon, delta=delta, kappa=kappa, **laws)
    return model, sources, {"phi": phi, "psi": psi}, t


@pytest.mark.parametrize(
    ("bottom", "top", "K", "alpha"),
    [
        *((name, name, 0.4, 1.5) for name in MOVING),
        ("liu-wu", "gms", 0.4, -2),
        ("allen-cahn", "reaction", 0, -2),
    ],
)
def test_order_2_in_space(bottom, top, K, alpha):
    model, sources, exact, t = manufactured(WALLS[bottom], WALLS[top], K, alpha)
    starts = {name: str(formula.subs(t, 0)) for name, formula in exact.items()}
    formulas = {name: parse(str(formula), "xyzt") for name, formula in exact.items()}
    errors = []
    for n in (16, 32):
        domain = Domain.rectangle(cells=(n, n), periodic=["x"])
        run = Simulation(domain, model, **starts, scheme=Implicit(0.01), sources=sources)
        errors.append(against_exact(run, formulas, 0.04).end[:, 0])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("wall", MOVING)
def test_the_two_limits_are_reached_at_first_order(wall, oblong):
    def end(K):
        model = Model(0.2, wall=WALLS[wall], coupling=Robin(K, 1.5))
        return last(Simulation(oblong, model, START, scheme=Stabilized(1e-3, 10, 10)).run(0.01))

    def distances(limit, couplings):
        states = [end(K) for K in couplings]
        walls = [np.abs(state.psi.x.array - limit.psi.x.array).max() for state in states]
        return [gap(state, limit) for state in states], walls

    tight, loose = [1e-6, 1e-5, 1e-4], [1e4, 1e5, 1e6]
    assert [slope(tight, d) for d in distances(end(0), tight)] == pytest.approx([1, 1], abs=0.01)
    slopes = [slope(loose, d) for d in distances(end(math.inf), loose)]
    assert slopes == pytest.approx([-1, -1], abs=0.01)


def test_at_infinite_K_the_bulk_does_not_feel_the_wall(oblong):
    free, bare = (
        last(Simulation(domain, model, START, scheme=Stabilized(1e-3)).run(0.01))
        for domain, model in [
            (oblong, Model(0.2, coupling=Robin(math.inf))),
            (Domain.rectangle((2, 1), (12, 6), walls=[]), Model(0.2)),
        ]
    )
    assert gap(free, bare) < 1e-12


@pytest.mark.parametrize("wall", WALLS)
def test_alpha_at_K_0_is_a_change_of_units(wall, oblong):
    """With χ = αψ the model is the trace's, with another κ, G, mΓ and β."""
    alpha, law = 2.0, WALLS[wall]
    scaled = {"reaction": Reaction(0.5, 2 * alpha), "gms": GMS(2 * alpha)}.get(wall, law)
    plain = {"kappa": alpha**-2, "wall_mobility": alpha**2, "wall": scaled}
    models = (
        Model(0.2, wall=law, coupling=Robin(0, alpha)),
        Model(0.2, wall_potential=f"((psi/{alpha})^2 - 1)^2/4", **plain),
    )
    one, other = (
        last(Simulation(oblong, model, START, psi=psi, scheme=Stabilized(1e-3, 9, s2)).run(0.005))
        for model, psi, s2 in zip(models, ("0.2*x", "0.4*x"), (8, 2), strict=True)
    )
    assert gap(one, other) < 1e-12
    assert alpha * one.psi.x.array == pytest.approx(other.psi.x.array, abs=1e-12)
    assert (one.energy, alpha * one.mass_wall) == pytest.approx((other.energy, other.mass_wall))


@pytest.mark.parametrize(("wall", "K"), [("liu-wu", 0), ("reaction", 0.1), ("allen-cahn", 0.1)])
def test_the_schemes_and_the_solvers_agree(wall, K, oblong):
    model = Model(0.2, wall=WALLS[wall], coupling=Robin(K, -2), wall_mobility="1 + psi^2")
    runs = [
        Simulation(oblong, model, START, scheme=scheme(tolerance=1e-6), solver=Solver(method))
        for scheme, method in ((Implicit, "direct"), (Implicit, "iterative"), (Chebyshev, "auto"))
    ]
    exact, *others = (last(run.run(5e-4)) for run in runs)
    assert max(gap(exact, other) for other in others) < 1e-5
    evolution = loop_of(runs[-1])
    assert stages_for(evolution.problem, evolution.current.x, 0.0, 1e-10).is_compiled


def test_the_forms_have_the_coupling(oblong):
    model, s = Model(0.2, coupling=Robin(0.3, 2), wall=WALLS["reaction"]), 30.0
    simulation = Simulation(oblong, model, START, psi="y/3", scheme=Stabilized(0.01, s, s))
    old, new = simulation.run(0.01)
    u, change = (old.phi, old.psi), (new.phi - old.phi, new.psi - old.psi)
    energy, v = forms.energy(oblong, model, u), ufl.TestFunctions(oblong.space)
    spring = oblong.integral((2 * old.psi - old.phi) ** 2 / 0.6 * oblong.ds)
    assert oblong.integral(energy) == pytest.approx(old.energy, 1e-12)
    assert oblong.integral(forms.energy(oblong, Model(0.2), u)) + spring == pytest.approx(
        old.energy
    )
    step = ufl.derivative(energy, u[0], v[0]) + ufl.derivative(energy, u[1], v[1])
    step += forms.stiffness(oblong, model, change, v)
    step += forms.pairing(oblong, (s * change[0] - new.mu, s * change[1] - new.mu_wall), v)
    assert oblong.vector(step).norm() < 1e-12


def constraint_defect(domain, model, state):
    """The greatest |μ − β μΓ| on the wall, with each potential from its own field's force."""
    u, v = (state.phi, state.psi), ufl.TestFunctions(domain.space)
    energy, one = forms.energy(domain, model, u), domain.constant(1)
    force = domain.vector(ufl.derivative(energy, u[0], v[0]) + ufl.derivative(energy, u[1], v[1]))
    mu, mu_wall = domain.functions(force / domain.vector(forms.pairing(domain, (one, one), v)))
    return np.abs(domain.trace(mu).x.array - model.wall.beta * mu_wall.x.array).max()


@pytest.mark.parametrize("potential", ["double-well", potentials.flory_huggins(0.5)])
def test_a_tied_wall_projects_its_start_and_stays_implicit(potential, oblong, caplog):
    model = Model(0.2, potential=potential, wall=GMS(2), coupling=Robin(0.5))
    given = Simulation(oblong, Model(0.2, coupling=Robin(0.5)), START, psi="0.9*cos(3*x)").state
    simulation = Simulation(oblong, model, START, psi="0.9*cos(3*x)", scheme=Auto(tolerance=1e-6))
    first, *_, final = simulation.run(1e-3)
    assert constraint_defect(oblong, model, given) > 1
    assert constraint_defect(oblong, model, first) < 1e-10
    assert constraint_defect(oblong, model, final) < 1e-4
    total = [2 * state.mass_bulk + state.mass_wall for state in (given, first, final)]
    assert np.ptp(total) < 1e-12
    assert loop_of(simulation).counts["explicit_steps"] == 0
    assert "implicit" not in caplog.text

    quick = Model(0.2, potential=potential, wall=Reaction(1e-9, 2), coupling=Robin(0.5))
    near = Simulation(oblong, quick, first.phi, psi=first.psi, scheme=Implicit(tolerance=1e-6))
    assert gap(last(near.run(1e-3)), final) < 1e-5


def test_a_tied_wall_follows_a_potential_that_jumps(oblong):
    jump = "(psi^2 - 1)^2/4 + where(t < 1e-3, 0, psi)"
    model = Model(0.2, wall_potential=jump, wall=GMS(), coupling=Robin(0.5))
    simulation = Simulation(oblong, model, START)
    assert last(simulation.run(2e-3)).step < 40
    assert simulation.drift["total mass"] < 1e-12


def test_psi_starts_by_itself_or_from_phi(oblong):
    model = Model(0.2, coupling=Robin(1, 4))
    default, own = (Simulation(oblong, model, "x", psi=psi).state for psi in (None, "y"))
    assert 4 * default.psi.x.array == pytest.approx(oblong.trace(default.phi).x.array)
    assert (gap(own, default), own.mass_wall) == (0, pytest.approx(3))


@pytest.mark.parametrize(("K", "alpha"), [(0, 2), (0.5, -0.5)])
def test_wetting_obeys_youngs_law_for_any_alpha(K, alpha):
    law = {"wall": AllenCahn(), "wall_potential": potentials.wetting(60), "kappa": 0}
    model, line = Model(0.1, coupling=Robin(K, alpha), **law), Domain.interval(1, 8, walls=["left"])
    wet, dry = (Simulation(line, model, phase).state for phase in (1, -1))
    assert dry.energy - wet.energy == pytest.approx(2 * math.sqrt(2) / 3 / 2)
    assert max(wet.dissipation, dry.dissipation) < 1e-20


@pytest.mark.parametrize(
    ("arguments", "scheme", "phrase"),
    [
        ({"wall": WALLS["static"]}, Auto(), "cannot go with a static wall"),
        ({"part_walls": {"top": WALLS["static"]}}, Auto(), "cannot go with a static wall"),
        ({"wall": GMS()}, Chebyshev(), "chebyshev scheme cannot take a coupling"),
        ({"part_walls": {"top": Reaction(0)}}, Chebyshev(), "gms or has L = 0"),
        ({"coupling": Robin(1e-14)}, Auto(), "Use K = 0"),
        ({"coupling": 0.1}, Auto(), "walls.Robin"),
        ({"wall": LiuWu, "coupling": "trace"}, Auto(), "must be a law"),
    ],
)
def test_what_does_not_go_together_is_refused(arguments, scheme, phrase, oblong):
    with pytest.raises(InputError, match=phrase):
        Simulation(oblong, Model(0.2, **{"coupling": Robin(1)} | arguments), 0, scheme=scheme)
