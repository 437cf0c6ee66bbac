"""Fixed values, constraints, cross diffusion and anisotropy, against exact solutions."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares
from support import last, line

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Writer,
    load,
    potentials,
    terms,
)
from liuwu_fem._symbolic.parser import parse, to_text

Fixed, Reaction = terms.BoundaryValue, terms.Reaction


def end_of(domain, fields, given, end, parameters=None, **options):
    equations = Equations(fields, given, parameters=parameters or {})
    return last(Simulation(domain, equations, **options).run(end))


@pytest.mark.parametrize("scheme", [None, Implicit(), Chebyshev()])
@pytest.mark.parametrize(("L", "D"), [(1, 1), (2e-3, 3e-9)])
def test_a_slab_passes_what_crank_says(scheme, L, D):
    ends = [Fixed("left", {"c": 1}), Fixed("right", {"c": 0})]
    simulation = Simulation(line(100, L), Equations([Field("c", diffusion=D)], ends), scheme=scheme)
    times, n = np.array([0.2, 0.5, 1.0]), np.arange(1, 40)[:, None]
    states = [s for s in simulation.run(L**2 / D, times * L**2 / D) if s.is_output][1:]
    waves = np.exp(-(n**2) * np.pi**2 * times) / n**2 * 2 / np.pi**2
    passed, entered = times - 1 / 6 - ((-1) ** n * waves).sum(0), times + 1 / 3 - waves.sum(0)
    assert [-s.supplied_c_right / L for s in states] == pytest.approx(passed, 5e-3)
    assert [s.supplied_c_left / L for s in states] == pytest.approx(entered, 1e-3)
    h = simulation.history
    assert h["mass_c"] == pytest.approx(h["supplied_c_left"] + h["supplied_c_right"], abs=1e-12 * L)


def test_an_energy_with_a_gradient_has_its_force_at_the_centre_of_a_ball():
    ball = Domain.interval(cells=20, symmetry="spherical", walls=[])
    field, energy = Field("c", initial=0.5, relaxation=1), terms.Energy("c^2*sqrt(1 + dx(c)^2)")
    state = Simulation(ball, Equations([field], [energy])).state
    assert state["mu_c"].x.array == pytest.approx(1.0)


def ions(volts, epsilon=1.0):
    fields = [
        Field("V", capacity=0, diffusion=epsilon),
        Field("p", initial=1, diffusion={"p": 1, "V": "p"}),
        Field("m", initial=1, diffusion={"m": 1, "V": "-m"}),
    ]
    ends = [Fixed("left", {"V": volts}), Fixed("right", {"V": 0, "p": 1, "m": 1})]
    return Equations(fields, [Reaction("p - m", {"V": 1}), *ends])


def test_a_double_layer_holds_grahames_charge():
    state = last(Simulation(line(400, 4), ions(2, 0.25)).run(200))
    assert state.mass_m - state.mass_p == pytest.approx(math.sqrt(2) * math.sinh(1), 1e-3)


@pytest.mark.parametrize("cells", [20, 200])
def test_ions_stay_positive_at_ten_thermal_volts(cells):
    simulation = Simulation(line(cells, 5), ions(10))
    state = last(simulation.run(1e7))
    assert min(simulation.history["p_min"].min(), simulation.history["m_min"].min()) > 0
    V = state["V"].x.array
    assert state["p"].x.array == pytest.approx(np.exp(-V), 1e-4)
    assert state["m"].x.array == pytest.approx(np.exp(V), 1e-4)


def test_poisson_and_boltzmann_hold_from_the_first_moment():
    given = [Reaction("-2*sinh(V)", {"V": 1}), Fixed("left", {"V": 6})]
    history = {"charge": "integral(2*sinh(V))"}
    start = end_of(line(4000, 8), [Field("V", capacity=0, diffusion=1)], given, 0, history=history)
    assert start.charge == pytest.approx(math.sqrt(8) * math.sinh(3), 1e-3)


@pytest.mark.parametrize("alpha", [0.02, 1])
def test_a_wave_of_viscous_cahn_hilliard_grows_at_its_rate(alpha):
    k, epsilon = 2 * math.pi, 0.1
    rate = -(k**2) * (epsilon * k**2 - 1 / epsilon) / (1 + alpha * k**2)
    equations = Equations(terms=[Reaction(f"{alpha}*dt(phi)", {"mu": 1})], model=Model(epsilon))
    simulation = Simulation(line(200), equations, "1e-5*cos(2*pi*x)")
    assert math.log(last(simulation.run(2 / rate)).phi_max / 1e-5) == pytest.approx(2, 1e-3)
    h = simulation.history
    assert h["dissipation"][0] == pytest.approx(2 * rate * (0.25 / epsilon - h["energy"][0]), 1e-2)


def test_a_wave_with_a_dynamic_wall_has_its_frequency():
    """A string with a unit mass at its free end swings at the root of ω tan ω = 1."""
    omega = brentq(lambda w: w * math.tan(w) - 1, 0.1, 1.5)
    fields = [
        Field("u", initial=f"sin({omega}*x)"),
        Field("v", diffusion={"u": 1}),
        Field("w", on="wall", trace_of="v"),
    ]
    given = [Reaction("v", {"u": 1}), Fixed("left", {"u": 0, "v": 0})]
    history = {"tip": "wall_mean(u)"}
    state = end_of(line(50, walls=["right"]), fields, given, 30, history=history)
    assert state.tip == pytest.approx(math.sin(omega) * math.cos(30 * omega), abs=2e-3)


def test_a_constant_current_moves_exactly_its_charge():
    """Once the start is forgotten, the surface of a sphere is j R / 5D above the mean."""
    fields = [Field("c", diffusion=2, initial=0.1), Field("voltage", on="global", capacity=0)]
    rate = "sqrt(c*(1 - c))*sinh((-voltage - log(c/(1 - c)))/2)"
    equations = Equations(fields, [Reaction(rate, {"c": 1, "voltage": -1}, on="wall")])
    domain, j = Domain.interval(cells=60, symmetry="spherical", walls=["right"]), 0.2
    simulation = Simulation(domain, equations, sources={"voltage": 4 * math.pi * j})
    state, h = last(simulation.run(1)), simulation.history
    assert h["mass_c"] - h["mass_c"][0] == pytest.approx(4 * math.pi * j * h["time"], abs=1e-13)
    assert state.c_max - (0.1 + 3 * j) == pytest.approx(j / 10, 2e-3)
    c = h["c_max"]
    exact = -np.log(c / (1 - c)) - 2 * np.arcsinh(j / np.sqrt(c * (1 - c)))
    assert h["voltage"] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_potential_that_nothing_fixes_has_the_mean_zero(solver):
    equations = Equations([Field("V", capacity=0, diffusion=1, initial=7)])
    history = {"mean": "mean(V)", "error": "maximum(abs(V - (1 + t)*(x^2/6 - x^4/12 - 7/180)))"}
    options = {"sources": {"V": "(1 + t)*(x^2 - 1/3)"}, "solver": Solver(solver)}
    simulation = Simulation(line(100), equations, history=history, **options)
    last(simulation.run(1))
    assert np.abs(simulation.history["mean"]).max() < 1e-14
    assert simulation.history["error"].max() < 1e-4


def test_a_lagrange_multiplier_keeps_its_constraint_from_the_start():
    """With u_t = −u³ + λ and a mean of 1 + t, a uniform u needs λ = 1 + (1 + t)³."""
    fields = [Field("u", diffusion=1, initial=0.5), Field("lam", on="global", capacity=0)]
    given = [Reaction("lam - u^3", {"u": 1}), Reaction("u - 1 - t", {"lam": 1})]
    simulation = Simulation(line(4), Equations(fields, given))
    last(simulation.run(1))
    h = simulation.history
    assert h["mass_u"] == pytest.approx(1 + h["time"], 1e-10)
    assert h["lam"] == pytest.approx(1 + (1 + h["time"]) ** 3, 1e-4)


def test_laplaces_equation_with_a_dynamic_wall_decays_at_its_wave_number():
    fields = [
        Field("u", capacity=0, diffusion=1),
        Field("v", on="wall", trace_of="u", initial="x^2 - y^2"),
    ]
    assert end_of(Domain.disk(h=0.05), fields, [], 0.5).v_max == pytest.approx(1 / math.e, 3e-3)


def test_a_tensor_spreads_a_spot_along_its_axes():
    field = Field(
        "c", diffusion=[[1, 0.4], [0.4, 0.5]], initial="exp(-(x^2 + y^2 - 8*(x + y) + 32)*4)"
    )
    moments = {"xx": "(x - 4)^2", "xy": "(x - 4)*(y - 4)", "yy": "(y - 4)^2"}
    history = {name: f"integral(c*{moment})/mass_c" for name, moment in moments.items()}
    domain = Domain.rectangle(size=(8, 8), cells=(40, 40), walls=[])
    state = end_of(domain, [field], [], 0.2, history=history)
    assert [state.xx, state.xy, state.yy] == pytest.approx([0.525, 0.16, 0.325], 1e-3)


def test_a_capacity_that_jumps_gives_the_weighted_mean():
    field = Field("c", diffusion=1, capacity="where(x < 0.333, 5, 1)", initial="x")
    state = end_of(line(50), [field], [], 30)
    amount = 2.5 * 0.333**2 + (1 - 0.333**2) / 2
    assert state.mass_c == pytest.approx(amount, 1e-3)
    assert state.c_max == pytest.approx(state.mass_c / (5 * 0.333 + 0.667), 1e-6)


def test_a_gradient_in_a_rate_gives_the_growth_of_cole_and_hopf():
    """If h_t = h_xx + h_x², then exp(h) obeys the heat equation."""
    field = Field("h", diffusion=1, initial="log(2 + cos(pi*x))")
    history = {"slope": "integral(dx(h)^2)", "speed": "integral(dt(h))"}
    state = end_of(line(100), [field], [Reaction("dx(h)^2", {"h": 1})], 0.1, history=history)
    a = math.exp(-0.1 * math.pi**2)
    assert [state.h_min, state.h_max] == pytest.approx(np.log([2 - a, 2 + a]), 1e-3)
    exact = math.pi**2 * (2 / math.sqrt(4 - a**2) - 1)
    assert [state.slope, state.speed] == pytest.approx([exact, exact], 3e-3)


def test_a_gradient_in_an_energy_gives_the_catenary():
    given = [
        terms.Energy("r*sqrt(1 + dx(r)^2)"),
        *(Fixed(p, {"r": math.cosh(0.5)}) for p in ("left", "right")),
    ]
    state = end_of(line(50), [Field("r", relaxation=1, initial=math.cosh(0.5))], given, 10)
    assert state.r_min == pytest.approx(1, 1e-4)
    assert state.energy == pytest.approx((1 + math.sinh(1)) / 2, 1e-4)


def test_a_crystal_takes_wulffs_shape_and_winterbottoms_angle():
    """The outline of a crystal whose half is at rest on a wall is fitted by the exact one."""
    a, wetting = 0.05, potentials.wetting(60)
    model = Model(0.02, anisotropy=f"1 + {a}*cos(4*theta)", wall_potential=wetting)
    domain = Domain.rectangle(size=(0.72, 0.52), cells=(108, 78), walls=["bottom"])
    simulation = Simulation(domain, model, "tanh((0.45 - sqrt(x^2 + y^2))/0.028)")
    with Writer(simulation, "run") as writer:
        for state in simulation.run(100, steady=1e-4):
            writer.write(state)
    x, y, _ = load("run").bulk().contour([0], scalars="phi").points.T

    def gaps(size, depth, strength):
        """Wulff's shape is the set of points p with p·n ≤ γ(n) for every n."""
        theta = np.linspace(0, np.pi / 2, 2000)[:, None]
        heights = x * np.cos(theta) + (y + depth) * np.sin(theta)
        return (heights - size * (1 + strength * np.cos(4 * theta))).max(axis=0)

    size, depth, fitted = least_squares(lambda p: gaps(*p), [0.6, 0.3, 0.04]).x
    assert (1 + fitted) / (1 - fitted) == pytest.approx((1 + a) / (1 - a), 5e-3)

    def young(t):
        gamma, slope = 1 + fitted * math.cos(4 * t), -4 * fitted * math.sin(4 * t)
        return gamma * math.cos(t) - slope * math.sin(t) - depth / size

    assert math.degrees(brentq(young, 0.5, 1.5)) == pytest.approx(52.634, abs=1)


EXACT = {
    "V": "cos(t)*sin(x + 2*y)",
    "p": "2 + sin(t + 1)*cos(pi*x)*(1 + y^2)/2",
    "c": "(1 + sin(3*t)/3)*((x + 1)^2 + (y + 0.5)^2)/4",
    "q": "exp(-t)*(1 + x + cos(pi*x)*cos(pi*y)/2)",
}


def everything_together(cells, scheme):
    """A run whose sources make `EXACT` the solution. The mean of q is 1.5 exp(−t)."""
    V, p, c, q = (parse(text, "xyt") for text in EXACT.values())
    x, mean = parse("x", "x"), parse("1.5*exp(-t)", "t")

    def grad(f):
        return np.array([f.derivative("x"), f.derivative("y")])

    def div(f):
        return f[0].derivative("x") + f[1].derivative("y")

    def rate(f):
        return f.derivative("t")

    # Since c is r²/4 about a point, its stress has the divergence k (γ² + (γγ′)′/2).
    gamma = parse("1 + 0.04*cos(4*a)", "a")
    stress = (gamma**2 + (gamma * gamma.derivative("a")).derivative("a") / 2).substitute(
        {"a": parse("atan((y + 0.5)/(x + 1))", "xy")}
    )
    drift = grad(p) + grad(V) * p
    sources = {
        "V": mean - p - div(np.array([[1, 0.2], [0.2, 0.5]]) @ grad(V)),
        "p": (1 + x) * rate(p) - div(drift),
        "s": 2 * rate(p) - 0.5 * p.derivative("x").derivative("x") - drift[1],
        "c": 1.1 * rate(c) + c**3 - 0.1 * div(grad(c)) * stress,
        "q": rate(q)
        - div(grad(q) + grad(c) * q**2 / 4 + grad(c) * 0.1)
        - grad(c)[0] * mean
        - rate(c),
    }
    start = {name: to_text(parse(text, "xyt").substitute({"t": 0})) for name, text in EXACT.items()}
    fields = [
        Field("V", capacity=0, diffusion=[[1, 0.2], [0.2, 0.5]]),
        Field("p", capacity="1 + x", diffusion={"p": 1, "V": "p"}),
        Field("s", on="wall", trace_of="p", capacity=2, diffusion=0.5),
        Field("c", gradient=0.1, anisotropy="1 + 0.04*cos(4*theta)", relaxation=1),
        Field("q", diffusion={"q": 1, "c": "q^2/4 + 0.1"}),
        Field("g", on="global", capacity=0),
    ]
    given = [
        terms.Energy("c^4/4"),
        Reaction("p - g", {"V": 1}),
        Reaction("q - g", {"g": 1}),
        Reaction("0.1*dt(c)", {"mu_c": 1}),
        Reaction("dx(c)*mean(q) + dt(c)", {"q": 1}),
        *(Fixed(part, EXACT) for part in ("left", "right", "top")),
        Fixed("bottom", {name: EXACT[name] for name in "Vcq"}),
    ]
    simulation = Simulation(
        Domain.rectangle(cells=(cells, cells), walls=["bottom"]),
        Equations(fields, given),
        initial=start,
        sources={name: to_text(formula) for name, formula in sources.items()},
        scheme=scheme,
        history={f"error_{n}": f"sqrt(mean(({n} - ({text}))^2))" for n, text in EXACT.items()},
    )
    return last(simulation.run(0.4))


def test_a_manufactured_solution_has_order_two_in_space():
    cells, columns = [6, 12, 24], [f"error_{name}" for name in EXACT]
    states = [everything_together(n, Implicit(0.05)) for n in cells]
    errors = [[*(getattr(s, c) for c in columns), abs(s.g - 1.5 * math.exp(-0.4))] for s in states]
    assert (np.log2(np.divide(errors[1], errors[2])) > 1.9).all(), errors


def test_it_has_at_least_order_two_in_time():
    *states, fine = (everything_together(5, Implicit(dt)) for dt in (0.1, 0.05, 0.00625))
    for name in (*EXACT, "g"):
        errors = [np.abs(s[name].x.array - fine[name].x.array).max() for s in states]
        assert math.log2(errors[0] / errors[1]) > 2, name
