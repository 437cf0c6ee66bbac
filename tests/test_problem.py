"""The problem M ẋ = F(x, t; p): its exact derivatives, and parameters that stay symbols."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import last, python, succeeds

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Model,
    Simulation,
    load_case,
    potentials,
    terms,
    walls,
)
from liuwu_fem._base.parallel import largest
from liuwu_fem._kernel import loop
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._solvers.direct import AssembledJacobian


class Sluggish(walls.Wall):
    """A law in UFL that is not linear in its mobility."""

    conserves = "bulk"

    def dissipation(self, domain, mobility, w, v):
        return mobility**2 * w[1] * v[1] * domain.ds


def anisotropic(domain, u):
    slope = ufl.grad(u["a"])
    return (slope[0] ** 4 + u["a"] ** 2 * slope[1] ** 2) * domain.dx + u["s"] ** 4 * domain.ds


def crowded(domain, u, v):
    return (
        (1 + u["a"] ** 2 * u["b"] ** 2)
        * ufl.inner(ufl.grad(u["mu_a"]), ufl.grad(v["a"]))
        * domain.dx
    )


def drifting(domain, u, v):
    return (u["b"] ** 2 * u["a"].dx(0) + ufl.sin(u["mu_a"])) * v["b"] * domain.dx


def named(*more, a=None, b=None, s=None):
    fields = [
        Field("a", **{"gradient": 0.1, "mobility": 1} | (a or {})),
        Field("b", **{"diffusion": 1} | (b or {})),
        Field("s", on="wall", **{"diffusion": 1} | (s or {})),
    ]
    return Equations(fields, [terms.Energy("a^4 + a*b^2", "s^2*a"), *more])


BARRIER, SPOT = "where(abs(x - 0.43) < 0.02, 0.01, 1)", "(1 + 9*((x - 0.4)^2 + y^2 < 0.01))"
LOPSIDED = {"a": {"mobility": {"a": "1 + a^2", "b": "1.15 + a*b/9"}}}
LOPSIDED["b"] = {"mobility": {"b": "1.25 + b/4", "a": "1.15 + a*b/9"}}
MODELS = {
    "mobilities": Model(0.2, mobility="1 - phi^2", wall_mobility="exp(psi + t)"),
    "a floor": Model(0.2, mobility="phi^2", mobility_floor=0.05, wall=walls.GMS(2)),
    "robin": Model(
        0.2,
        potential=potentials.flory_huggins(0.4),
        wall=walls.Reaction(0.3, 2),
        coupling=walls.Robin(0.2, -1.5),
        wall_mobility="2 + psi",
    ),
    "parts": Model(
        0.2,
        coupling=walls.Robin(0, 2),
        wall_mobility="1 + psi^2",
        part_walls={"top": walls.AllenCahn(), "left": walls.Static(), "right": Sluggish()},
        part_potentials={"top": "psi^3"},
    ),
    "coefficients": named(
        a={"relaxation": "2 + b*a"}, b={"diffusion": "exp(a*b)"}, s={"diffusion": "2 + s*b"}
    ),
    "cross terms that are clipped": named(**LOPSIDED),
    "rough coefficients": named(
        terms.Energy(f"cos({SPOT}*a)"),
        terms.Reaction(f"sin({SPOT}*b)", {"b": 1}),
        a={"relaxation": f"{SPOT} + a^2"},
        b={"diffusion": f"{BARRIER}*(2 + b)"},
    ),
    "reactions": named(
        terms.Reaction("a*b*mu_a/(2 + b)", {"a": -1, "b": 2}),
        terms.Reaction("s*b^2 - mu_s^2", {"s": 1, "b": -1}, on=["top"]),
    ),
    "a trace that diffuses": named(
        s={"trace_of": "b", "diffusion": "2 + s"}, b={"diffusion": "2 + b"}
    ),
    "forms": named(
        terms.EnergyForm(anisotropic), terms.DissipationForm(crowded), terms.ResidualForm(drifting)
    ),
    "gradients and tensors": named(
        terms.Energy("sqrt(1 + dx(a)^2 + dy(b)^2)*(2 + b)", "s*dx(s)^2"),
        terms.Reaction("dx(a*b)^2 + dy(mu_a)*b", {"b": 1}),
        terms.Reaction("b*dy(a)", {"mu_a": 2}),
        a={"anisotropy": "1 + cos(4*theta + x)/30", "mobility": ["2 + nx", "1 + b^2"]},
        b={
            "diffusion": {
                "b": [["2 + a", 0.1], ["a*b/9", 1]],
                "a": "b^2 + 1",
                "mu_a": "2 + dx(b)^2",
            }
        },
    ),
    "drift": named(b={"diffusion": {"b": "2 + a", "a": "b*(1 - b)", "mu_a": "9*b"}}),
    "global fields": Equations(
        [
            *(Field("a", gradient=0.1, mobility=1), Field("b", diffusion="2 + g*mean(a)")),
            Field("s", on="wall", diffusion=1),
            Field("g", on="global", relaxation="1 + g^2"),
        ],
        [
            terms.Energy("a^4 + g^2*a*b + g*dx(a)^2/99", "g*s^2"),
            terms.Reaction("g*s*integral(a*mu_a)", {"g": 2, "b": 1}, on="wall"),
            terms.Reaction("g^3*wall_mean(s^2)", {"g": -1}, on="global"),
        ],
    ),
    "convection": named(terms.Convection(["x*(1 - x)*(1 + t)", "y*(1 - y)"])),
    "a flow": named(
        terms.Flow(1, 1, initial=["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"])
    ),
}
ON_RANKS = [
    "parts",
    "rough coefficients",
    "reactions",
    "gradients and tensors",
    "drift",
    "global fields",
]


def jacobian_gap(name):
    """The greatest relative difference, over some random states and directions, in any block."""
    model = MODELS[name]
    start = dict.fromkeys(["phi"] if isinstance(model, Model) else "ab", "0.1*x")
    problem = loop_of(Simulation(Domain.rectangle(cells=(5, 4)), model, initial=start)).problem
    space, chance, gaps = problem.unknowns, np.random.default_rng([7, problem.comm.rank]), []
    for _ in range(3):
        x, v, h = *chance.uniform(-0.6, 0.6, (2, space.size)), 1e-6
        differences = (problem.rhs(x + h * v, 0.3) - problem.rhs(x - h * v, 0.3)) / (2 * h)
        (assembled := AssembledJacobian(space)).load(jacobian := problem.jacobian(x, 0.3))
        for product in (jacobian @ v, assembled.matrix @ v):
            for block in space.blocks_of_x():
                sizes = (
                    np.abs(own[block]).max(initial=0)
                    for own in (product - differences, differences)
                )
                gap, size = largest(problem.comm, [*sizes])
                gaps.append(gap / size)
    return max(gaps)


@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_is_exact(name):
    assert jacobian_gap(name) < 1e-6


def test_the_lagged_jacobian_differs_where_a_mobility_follows_the_field():
    problem = loop_of(Simulation(Domain.rectangle(cells=(5, 4)), MODELS["mobilities"], 0)).problem
    x, v = np.random.default_rng(1).uniform(-0.6, 0.6, (2, problem.unknowns.size))
    exact, lagged = problem.jacobian(x, 0.0) @ v, problem.lagged_jacobian(x, 0.0, 1.0) @ v
    assert np.abs(lagged + problem.mass(x, 0.0) @ v - exact).max() > 0.05 * np.abs(exact).max()


def test_the_jacobian_is_exact_on_three_ranks():
    assert float(succeeds(python(3, __file__)).split()[-1]) < 1e-6


def test_a_state_of_a_run_solves_the_problem():
    run = loop_of(Simulation(Domain.rectangle(cells=(5, 4)), MODELS["robin"], "0.5*x*y"))
    problem, point = run.problem, run.current
    left = problem.mass(point.x, 0.0) @ problem.padded(point.rate)
    assert left == pytest.approx(problem.rhs(point.x, 0.0), abs=1e-12 * np.abs(left).max())


CASE = """\
[parameters]
p = 0.7
q = "2*p^2"
off = 0

[domain]
shape = "rectangle"
cells = [5, 4]

[model]
epsilon = "q/5"
kappa = "1 + p"
potential = { kind = "flory-huggins", temperature = "p/2" }
wall_potential = "p*psi^2 + off*psi^3"
wall = { kind = "reaction", L = "q" }
coupling = { kind = "robin", K = "p/3" }
mobility = "p + off*phi^2"
wall_mobility = "q"

[field.c]
initial = "1 + x"
diffusion = "p*(1 + c^2)"

[reaction.decay]
rate = "off*c*mu + off*log(2 + c)"
changes = { c = -1 }

[reaction.uptake]
on = ["top"]
rate = "c^2*exp(q*psi)"
changes = { phi = "p", psi = "off" }

[convection]
velocity = ["(p + off)*sin(pi*x)*cos(pi*y)", "-(p + off)*cos(pi*x)*sin(pi*y)"]

[source]
mu = "p*x*t"
psi = "off"

[initial]
phi = "0.3*x"

[time]
end = 1e-5
"""


def problem_of(**changes):
    Path("case.toml").write_text(CASE)
    return loop_of(load_case("case.toml", changes)).problem


TIMED = {
    "sources": {"source.mu": "p*x*t^2", "source.c": "sin(q*t + y)", "source.psi": "exp(t)"},
    "rates": {
        "reaction.uptake.rate": "c^2*exp(q*psi*t)",
        "reaction.decay.rate": "off*c*t + mu*cos(t*c)",
    },
    "a rough rate": {"reaction.decay.rate": f"sin({SPOT}*c)*t^2"},
    "energies": {"energy.bulk": "p*t^2*phi^2*c + off*t*c", "energy.wall": "sin(q*t*psi)"},
    "a gradient energy": {"energy.bulk": "(1 + p*t^2)*sqrt(1 + dx(phi)^2 + t*dy(phi)^2)"},
    "a nonlinear flux": {"field.c.diffusion": "1 + p*t^2*dx(c)^2"},
    "a drift": {"field.c.diffusion": {"c": "2 + t", "phi": "p*c*(1 + t^2)"}},
}
HELD = {
    "a mobility": ("model.mobility", lambda t: f"p + {t}*phi^2"),
    "a diffusivity": ("field.c.diffusion", lambda t: f"p*(1 + {t}*c^2)"),
    "a velocity": ("convection.velocity", lambda t: [f"x*(1 - x)*(1 + {t})", "y*(1 - y)"]),
}


def assert_derivative_by_time(problem, reference):
    """Compare the derivative of one problem at t = 0.3 with the differences of another."""
    x, h = np.random.default_rng(3).uniform(-0.6, 0.6, problem.unknowns.size), 1e-5
    differences = (reference.rhs(x, 0.3 + h) - reference.rhs(x, 0.3 - h)) / (2 * h)
    derivative = problem.time_derivative(x, 0.3)
    assert derivative.any()
    assert derivative == pytest.approx(differences, abs=1e-7 * np.abs(derivative).max())


@pytest.mark.parametrize("name", TIMED)
def test_the_derivative_by_the_time_is_exact(name):
    problem = problem_of(**{"source.mu": 0} | TIMED[name])
    assert_derivative_by_time(problem, problem)


@pytest.mark.parametrize("name", HELD)
def test_the_derivative_by_the_time_holds_velocities_and_the_coefficients_of_matrices(name):
    key, given = HELD[name]
    assert_derivative_by_time(
        *(problem_of(**TIMED["sources"], **{key: given(t)}) for t in ("t", 0.3))
    )


FIXED = {"boundary.left.value": {"c": "1 + p*sin(q*t + y)"}, "boundary.top.value": {"c": "exp(t)"}}


def test_the_derivative_of_fixed_values_by_the_time_is_exact():
    problem, h = problem_of(**FIXED), 1e-5
    above, below = np.zeros((2, problem.unknowns.size))
    problem.fixed.impose(above, 0.3 + h)
    problem.fixed.impose(below, 0.3 - h)
    differences = (above - below)[problem.fixed.held.columns] / (2 * h)
    assert differences.any()
    assert problem.fixed.slopes(0.3) == pytest.approx(differences, rel=1e-7)


def test_a_parameter_that_is_0_compiles_nothing_and_its_sums_are_conserved(monkeypatch):
    def run(k):
        added = [
            terms.Reaction("k*a*log(b)", {"a": -1}),
            terms.Reaction("(k*b - a)/(1 + k*a)", {"a": 1, "b": -1}),
            terms.Energy("c^2 + k*c*(1 + x)"),
        ]
        start = "1 + x" if k else "x*y"  # with k = 0, it does not matter that log(0) has no value
        fields = [Field("a", initial=1, diffusion=1), Field("b", initial=start, diffusion=1)]
        equations = Equations([*fields, Field("c", relaxation=1)], added, parameters={"k": k})
        seen.clear()
        simulation = Simulation(domain, equations, sources={"c": "k"}, scheme=Chebyshev())
        assert np.isfinite(last(simulation.run(1e-3)).mass_a)
        return {*seen}, [*simulation.drift]

    seen, compiled, domain = [], loop.compiled, Domain.rectangle(cells=(6, 6))
    monkeypatch.setattr(loop, "compiled", lambda source: compiled(seen.append(source) or source))
    (usual, nothing), (at_one, _), (at_zero, kept) = map(run, (0.4, 1, 0))
    assert usual == at_one == at_zero and len(usual) > 2
    assert (nothing, kept) == ([], ["a + b"])


if __name__ == "__main__":
    worst = max(map(jacobian_gap, ON_RANKS))
    if MPI.COMM_WORLD.rank == 0:
        print(worst)
