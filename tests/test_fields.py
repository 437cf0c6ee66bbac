"""Models of several fields, against mathematics and against the ready-made model."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import WALLS, last, launch, refused, sets, succeeds

import liuwu_fem
from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    forms,
    terms,
    walls,
)

METHODS = ["direct", "iterative"]
WAVE = "0.2 + 0.5*cos(5*x)*sin(3*y)"
BINDING = """\
[domain]
shape = "rectangle"
cells = [8, 8]
periodic = ["x"]

[model]
epsilon = 0.15

[initial]
phi = "uniform(-0.5, 0.7)"

[field.s]
initial = "0.2 + 0.1*y"
mobility = "s"

[field.a]
on = "wall"
diffusion = 0.1

[energy]
bulk = "0.3*s*log(s) - 0.1*s*(1 - phi^2)"

[reaction.binding]
on = ["top"]
rate = "20*(s*(1 - a) - 0.1*a)"
changes = { s = -1, a = 1 }

[time]
end = 0.02
dt = 0.002
"""


def square(cells=10, **options):
    return Domain.rectangle(cells=(cells, cells), **options)


def strip(cells=32):
    """A line in effect, on which cos(nπx) is an exact mode. Returns it with the eigenvalue of n."""
    domain = Domain.rectangle((1, 0.1), (cells, 1), periodic=["y"], walls=[])
    return domain, lambda n: (2 * cells * np.sin(n * np.pi / cells / 2)) ** 2


def values(state, name):
    return state[name].x.array


def gradients(f, g):
    return ufl.inner(ufl.grad(f), ufl.grad(g))


def test_a_named_field_and_three_forms_of_ones_own_repeat_the_model():
    model = Model(0.1, kappa=0, wall=walls.Static(), wall_potential="0.03*psi", mobility="2 + phi")
    local = terms.Energy("10*(c^2 - 1)^2/4", "0.3*c")

    def energy(domain, u):
        c = u["c"]
        bulk = 0.05 * gradients(c, c) * domain.dx + 2.5 * (c**2 - 1) ** 2 * domain.dx_vertex
        return bulk + 0.3 * c * domain.ds

    def flow(domain, u, v):
        return (2 + u["c"]) * gradients(u["mu_c"], v["c"]) * domain.dx_vertex

    def final(equations, **start):
        return last(Simulation(square(), equations, scheme=Implicit(2e-4), **start).run(2e-3))

    expected = final(model, phi=WAVE)
    for fields, given in (
        ([Field("c", gradient=0.1, mobility="2 + c")], [local]),
        ([Field("c")], [terms.EnergyForm(energy), terms.DissipationForm(flow)]),
        ([Field("c", gradient=0.1)], [local, terms.ResidualForm(flow)]),
    ):
        found = final(Equations(fields, given), initial={"c": WAVE})
        assert values(found, "c") == pytest.approx(values(expected, "phi"), abs=1e-8)
        assert values(found, "mu_c") == pytest.approx(values(expected, "mu"), abs=1e-6)
        assert found.energy_wall == pytest.approx(expected.energy_wall, abs=1e-9)
        assert found.energy == pytest.approx(expected.energy, abs=1e-9)


def test_a_reaction_of_the_potentials_repeats_the_reaction_wall():
    exchange = terms.Reaction("(2*mu_wall - mu)/0.5", {"phi": 1, "psi": -2}, on="wall")
    runs = [
        Simulation(square(), model, WAVE, scheme=Implicit(1e-3))
        for model in (
            Model(0.1, wall=WALLS["reaction"]),
            Equations([], [exchange], model=Model(0.1)),
        )
    ]
    for expected, found in zip(*(run.run(5e-3) for run in runs), strict=True):
        assert values(found, "mu_wall") == pytest.approx(values(expected, "mu_wall"), abs=1e-6)
        assert values(found, "phi") == pytest.approx(values(expected, "phi"), abs=1e-8)
    assert list(runs[1].drift) == ["total mass"]


@pytest.mark.parametrize("method", METHODS)
def test_every_linear_term_against_the_matrix_exponential(method):
    from scipy.linalg import expm

    domain, eigenvalue = strip()
    k, m = np.array([[0.02, -0.01], [-0.01, 0.03]]), np.array([[1.0, 0.4], [0.4, 0.5]])
    H, L, D = np.array([[1.0, 0.3], [0.3, -0.2]]), np.diag([0, 2.0]), np.diag([0.1, 0])
    fields = [
        Field(
            name,
            initial=f"{size}*cos(2*pi*x)",
            gradient=dict(zip("ab", k[i], strict=True)),
            mobility=dict(zip("ab", m[i], strict=True)),
            relaxation=L[i, i],
            diffusion=D[i, i],
        )
        for i, (name, size) in enumerate([("a", 1), ("b", -0.5)])
    ]
    given = [
        terms.Energy("a^2/2 + 0.3*a*b - 0.1*b^2"),
        terms.Reaction("3*b + mu_a", {"a": -1, "b": 2}),
    ]
    scheme = Implicit(tolerance=1e-7)
    final = last(
        Simulation(domain, Equations(fields, given), scheme=scheme, solver=Solver(method)).run(0.05)
    )
    q = eigenvalue(2)
    mu = H + q * k
    rate = -(q * m + L) @ mu - q * D + np.outer([-1, 2], [0, 3] + mu[0])
    wave = np.cos(2 * np.pi * domain.bulk_space.tabulate_dof_coordinates()[:, 0])
    for name, size in zip("ab", expm(0.05 * rate) @ [1, -0.5], strict=True):
        assert values(final, name) == pytest.approx(size * wave, abs=1e-6)


def test_the_quick_path_equals_the_forms():
    fields = [
        Field(
            "b", initial=WAVE, gradient={"b": 0.2, "phi": 0.05}, mobility="1 + b^2", relaxation=2
        ),
        Field("a", on="wall", initial="x*y", gradient=0.3, mobility="2 + b*psi"),
    ]
    energy = terms.Energy("b^4 + x*b*phi", "a^2*b + psi*a")
    equations = Equations(fields, [energy], model=Model(0.3, wall=WALLS["reaction"]))
    domain = Domain.rectangle((2, 1), (6, 4), walls=["top", "left"])
    state = last(Simulation(domain, equations, "x - y^2").run(1e-4))
    u = {name: state[name] for name in ("phi", "psi", "b", "a")}
    w = {name: state[name] for name in ("mu", "mu_wall", "mu_b", "mu_a")}
    assert domain.integral(forms.energy(domain, equations, u)) == pytest.approx(state.energy, 1e-12)
    tests = dict(zip(u, w.values(), strict=True))
    # A mobility that follows a bulk field on the wall needs that field's trace in UFL.
    on_wall = forms.dissipation(domain, Equations(fields[:1], model=equations.model), w, tests, u)
    on_wall += (2 + domain.trace(u["b"]) * u["psi"]) * gradients(w["mu_a"], w["mu_a"]) * domain.ds
    assert domain.integral(on_wall) == pytest.approx(state.dissipation, 1e-10)


@pytest.mark.parametrize(
    ("reactions", "expected"),
    [
        ([], ["a", "b", "c", "w"]),
        ([({"a": -1, "b": -2, "c": 1}, "bulk")], ["a + c", "b + 2 c", "w"]),
        ([({"a": -1, "b": 1}, "bulk"), ({"b": -1, "w": 0.5}, "wall")], ["a + b + 2 w", "c"]),
        ([({"a": 1, "b": 1}, "bulk"), ({"c": 1}, ["left"])], ["a - b", "w"]),
        ([({"a": -1, "b": 1}, "bulk"), ({"a": -1, "b": 2}, "wall"), ({"w": 1}, "wall")], ["c"]),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_conserved_combinations_follow_from_the_stoichiometry(reactions, expected, method):
    fields = [Field(name, diffusion=0.1, initial=f"1 + {WAVE}") for name in "abc"]
    fields.append(Field("w", on="wall", diffusion=0.1, initial="x"))
    given = [terms.Reaction("a*b - c/2", changes, on) for changes, on in reactions]
    simulation = Simulation(square(), Equations(fields, given), solver=Solver(method))
    states = list(simulation.run(0.3))
    assert list(simulation.drift) == expected
    masses = np.array([[getattr(state, f"mass_{name}") for name in "abcw"] for state in states])
    changes = np.array([[c.get(name, 0) for name in "abcw"] for c, _ in reactions]).reshape(-1, 4)
    _, sizes, directions = np.linalg.svd(np.vstack([changes, np.zeros(4)]))
    moved = np.abs((masses - masses[0]) @ directions.T).max(axis=0)
    rank = int((sizes > 1e-9).sum())
    assert 4 - rank == len(expected) and moved[rank:].max() < 1e-12 < 1e-3 < moved[:rank].min(
        initial=1
    )


def test_a_piece_of_the_wall_with_no_reaction_keeps_its_own_mass():
    domain = Domain.annulus((0.4, 1), h=0.15)
    fields = [
        Field("b", diffusion=1, initial=1),
        Field("a", on="wall", diffusion=1, initial="1 + x"),
    ]
    binding = terms.Reaction("b - a/9", {"b": -1, "a": 1}, on=["inner"])
    simulation = Simulation(domain, Equations(fields, [binding]), solver=Solver("iterative"))
    first, *_, final = simulation.run(1)
    inner, outer = (domain.integral((final.a - first.a) * domain.ds(p)) for p in ("inner", "outer"))
    assert abs(outer) < 1e-12 and abs(inner + final.mass_b - first.mass_b) < 1e-12 < 0.1 < inner


@pytest.mark.parametrize("method", METHODS)
def test_a_current_through_a_part_that_is_no_wall_brings_exactly_its_mass(method):
    current = terms.Reaction("2*y", {"phi": 1}, on=["left"])
    equations = Equations([], [current], model=Model(0.1))
    simulation = Simulation(square(walls=[]), equations, WAVE, solver=Solver(method))
    first, *_, final = simulation.run(0.1)
    assert final.mass_bulk - first.mass_bulk == pytest.approx(0.1, abs=1e-13)
    assert simulation.drift == {}


@pytest.mark.parametrize("method", METHODS)
def test_a_ternary_mixture_separates_inside_its_triangle(method):
    fields = [
        Field(
            a,
            initial="0.33 + uniform(-0.1, 0.1)",
            gradient={a: 0.01, b: 0.005},
            mobility={a: f"{a}*(1 - {a})", b: f"-{a}*{b}"},
        )
        for a, b in ("ab", "ba")
    ]
    entropy = "a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b)"
    energy = terms.Energy(f"0.17*({entropy}) + a*b + (a + b)*(1 - a - b)")
    simulation = Simulation(square(14), Equations(fields, [energy]), solver=Solver(method))
    states = list(simulation.run(10))
    shares = np.array([[(a := values(s, "a")), (b := values(s, "b")), 1 - a - b] for s in states])
    assert shares.min() > 0 and (shares[-1].min(axis=1) < 0.01).all()
    assert np.diff([state.energy for state in states]).max() < 1e-14
    assert np.ptp([(s.mass_a, s.mass_b) for s in states], axis=0).max() < 1e-12


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("size", [1e-14, 1e9])
def test_each_field_has_its_error_controlled_on_its_own_scale(size, method):
    """The other field is quiet, so it would allow steps that are far too long."""
    domain, eigenvalue = strip()
    fields = [
        Field("quiet", diffusion=1e-6, initial="cos(pi*x)"),
        Field("quick", diffusion=1, initial=f"{size}*cos(3*pi*x)"),
    ]
    scheme = Chebyshev() if method == "auto" else Implicit()
    simulation = Simulation(domain, Equations(fields), scheme=scheme, solver=Solver(method))
    final = last(simulation.run(0.05))
    assert final.quick_max / size == pytest.approx(
        np.exp(-0.05 * eigenvalue(3)), rel=min(final.step, 12) * 1e-3
    )
    assert final.step < 12 or method == "auto"


@pytest.mark.parametrize("method", METHODS)
def test_a_chain_of_fields_that_start_at_zero(method):
    from scipy.stats import poisson

    names = "abcdefg"
    fields = [Field(name, initial=1.0 * (name == "a")) for name in names]
    chain = [terms.Reaction(p, {p: -1, q: 1}) for p, q in itertools.pairwise(names)]
    final = last(Simulation(square(2), Equations(fields, chain), solver=Solver(method)).run(3))
    found = [getattr(final, f"mass_{name}") for name in names[:-1]]
    assert found == pytest.approx(poisson.pmf(range(6), 3), rel=2e-3)


@pytest.mark.parametrize("rate", [1e2, 1e8])
def test_a_quick_reaction_costs_the_iterative_solver_little(rate):
    fields = [Field("a", diffusion=1, initial=f"1 + {WAVE}"), Field("b", diffusion=0.01)]
    equations = Equations(fields, [terms.Reaction(f"{rate}*(a - 30*b)", {"a": -1, "b": 1})])
    exact, inexact = (
        list(
            Simulation(square(24), equations, scheme=Implicit(), solver=Solver(m)).run(
                0.05, every=0.01
            )
        )
        for m in METHODS
    )
    assert values(inexact[-1], "a") == pytest.approx(values(exact[-1], "a"), abs=1e-4)
    assert max(state.iterations for state in inexact) < 10


def turing(seed):
    """Schnakenberg's kinetics at their fixed point, under a wave that decays and hides the seed."""
    fields = [
        Field("u", diffusion=1, initial=f"1 + {seed}*cos(3*pi*x)"),
        Field("v", diffusion=20, initial=0.9),
        Field("cover", diffusion=1e-3, initial="cos(pi*x)"),
    ]
    kinetics = [("300*(0.1 - u)", {"u": 1}), (270, {"v": 1}), ("300*u^2*v", {"u": 1, "v": -1})]
    return Equations(fields, [terms.Reaction(*reaction) for reaction in kinetics])


@pytest.mark.parametrize("method", METHODS)
def test_a_turing_instability_grows_from_near_rounding_at_its_rate(method):
    from scipy.linalg import expm

    domain, eigenvalue = strip()
    rate = 300 * np.array([[0.8, 1], [-1.8, -1]]) - eigenvalue(3) * np.diag([1, 20])
    end = np.log(1e9) / np.linalg.eigvals(rate).real.max()
    final = last(Simulation(domain, turing(1e-12), solver=Solver(method)).run(end))
    assert final.u_max - 1 == pytest.approx(1e-12 * expm(end * rate)[0, 0], rel=0.1)


def test_steady_waits_for_a_turing_pattern_and_for_an_oscillation():
    simulation = Simulation(strip()[0], turing(1e-12))
    final = last(simulation.run(1e6, steady=1e-2))
    assert simulation.is_steady and final.u_max > 2 and final.time < 10

    fields = [Field("u", initial=1 + 1e-11), Field("v", initial=2.5)]  # the Brusselator
    kinetics = [("1 - u", {"u": 1}), ("u^2*v - 2.5*u", {"u": 1, "v": -1})]
    simulation = Simulation(square(2), Equations(fields, [terms.Reaction(*k) for k in kinetics]))
    assert max(state.u_max for state in simulation.run(130, steady=1e-6)) > 2
    assert not simulation.is_steady


def test_fields_on_the_wall_alone():
    domain = Domain.ball(h=0.2)
    final = last(
        Simulation(domain, Equations([Field("a", on="wall", diffusion=1, initial="x*y")])).run(0.2)
    )
    assert final.a_max == pytest.approx(0.5 * np.exp(-6 * 0.2), rel=0.03)
    with pytest.raises(KeyError, match="no field"):
        final["mu_a"]


@pytest.mark.parametrize(
    ("kind", "form", "phrase"),
    [
        (terms.EnergyForm, lambda d, u: u["c"] ** 2, "no form"),
        (terms.EnergyForm, lambda d, u: u["cc"] * d.dx, "Did you mean 'c'"),
        (terms.EnergyForm, lambda d, u: ufl.sqrt(gradients(u["c"], u["c"])) * d.dx, "not finite"),
        (terms.ResidualForm, lambda d, u, v: u["c"] * d.dx, "test function"),
        (terms.ResidualForm, lambda d, u, v: v["c"] ** 2 * d.dx, "not linear"),
        (terms.DissipationForm, lambda d, u, v: u["c"] * v["c"] * d.dx, "a potential and"),
        (terms.DissipationForm, lambda d, u, v: u["mu_c"] ** 3 * v["c"] * d.dx, "not linear"),
        (terms.DissipationForm, lambda d, u, v: -u["mu_c"] * v["c"] * d.dx, "negative"),
        (terms.DissipationForm, lambda d, u, v: u["mu_c"].dx(0) * v["c"] * d.dx, "not symmetric"),
    ],
)
def test_mistakes_in_a_form_are_named(kind, form, phrase):
    with pytest.raises(InputError, match=phrase):
        Simulation(square(4), Equations([Field("c", gradient=1)], [kind(form)]))


def test_a_run_folder_has_each_field_by_name_and_resumes_on_other_ranks(liuwu):
    Path("case.toml").write_text(BINDING)
    succeeds(liuwu("run", "case.toml", "-o", "whole"))
    succeeds(launch(3, "run", "case.toml", *sets("time.end=0.008"), "-o", "out"))
    shutil.copytree("out", "part")
    refused(
        liuwu("run", "case.toml", *sets("field.a.diffusion=1"), "-o", "out", "--resume"),
        "field.a.diffusion",
    )
    assert "resumed" in succeeds(launch(2, "run", "case.toml", "-o", "out", "--resume"))
    succeeds(
        liuwu("run", "case.toml", *sets("initial.from=part", "time.end=0.012"), "-o", "onward")
    )
    whole, out, onward = map(liuwu_fem.load, ("whole", "out", "onward"))
    assert whole.bulk().point_data.keys() == ["phi", "mu", "s", "mu_s"]
    assert whole.wall().point_data.keys() == ["psi", "mu_wall", "a"]
    assert (
        np.ptp(out.history["mass_s"] + out.history["mass_a"])
        < 1e-12
        < 0.01
        < np.ptp(out.history["mass_a"])
    )
    for other in (out, onward):
        assert other.bulk()["mu_s"] == pytest.approx(whole.bulk()["mu_s"], abs=1e-7)
        assert other.wall()["a"] == pytest.approx(whole.wall()["a"], abs=1e-8)


@pytest.mark.parametrize("ranks", [1, 2])
def test_converge_measures_every_field_against_a_finer_mesh(ranks):
    Path("case.toml").write_text(BINDING)
    smooth = sets(
        "initial.phi=0.3*cos(2*pi*x)",
        "field.a.initial=0.2 + 0.1*sin(2*pi*x)",
        "time={end=1e-4, dt=5e-5}",
    )
    smooth += sets("field.s.initial=0.2 + 0.1*cos(pi*y)", "reaction.binding.rate=0")
    succeeds(
        launch(
            ranks, "converge", "case.toml", *smooth, "--in", "space", "--levels", "2", "-o", "out"
        )
    )
    table = np.genfromtxt("out/convergence.csv", delimiter=",", names=True)[-1]
    assert [table[f"{name}_L2_end_order"] for name in ("phi", "psi", "s", "a")] == pytest.approx(
        [2] * 4, abs=0.2
    )
