"""Traces, exchanges and parts for named fields, and the ready-made model written out in them."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special
from support import last, launch, refused, sets, slope, succeeds

import liuwu_fem
from liuwu_fem import (
    Adapt,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    terms,
)
from liuwu_fem._symbolic.expression import Symbol, expression
from liuwu_fem._symbolic.parser import parse, to_text
from liuwu_fem._symbolic.program import evaluate

CASE = """\
[parameters]
a = 0.5
b = "4*a"

[domain]
shape = "rectangle"
size = [1.0, 0.5]
cells = [8, 4]

[model]
epsilon = "a/3"

[initial]
phi = "0.6*cos(5*x + y) + uniform(-0.1, 0.1)"

[history]
pull = "wall_mean(mu_wall) + mean(mu) + mass_bulk"

[time]
end = 6e-4
dt = 2e-4
"""
REACTION, GMS = '{kind="reaction", L="a", beta="b"}', '{kind="gms", beta=2}'
ROBIN, SCALED = '{kind="robin", K="a", alpha=-1.5}', '{kind="robin", K=0, alpha=2}'
LAWS = {"liu-wu": "liu-wu", "reaction": REACTION, "gms": GMS, "allen-cahn": "allen-cahn"}
MODELS = {
    **{name: [f"model.wall={law}", "source.mu_wall=x"] for name, law in LAWS.items()},
    **{
        f"{n}, loosely": [f"model.wall={law}", f"model.coupling={ROBIN}"] for n, law in LAWS.items()
    },
    "a scaled trace": [f"model.coupling={SCALED}", "initial.psi=0.3*x"],
    "no coupling": ['model.coupling={kind="robin", K=inf}', f"model.wall={REACTION}"],
    "static": ["model.wall=static", "model.delta=2*a", "model.kappa=0"],
    "wetting": ['model.wall_potential={kind="wetting", angle="100*a + 10*x"}'],
    "physical units": ['model={gradient="a/9", potential={kind="flory-huggins", temperature="a"}}'],
    "mobilities": [
        "model.mobility=1 - phi^2",
        "model.wall_mobility=psi^2",
        "model.mobility_floor=0.01",
    ],
    "parts": [
        'boundary.top={wall="allen-cahn", wall_mobility="3 + x", wall_potential="a*psi^3"}',
        'boundary.left={wall="static"}',
        f"boundary.right.wall={REACTION}",
        "boundary.bottom.wall_mobility=5",
        "energy.wall=0.1*psi",
    ],
    "stabilised": ["time.scheme=stabilized", "model.potential=truncated"],
    "noise": ["noise.temperature=1e-4", f"model.wall={REACTION}"],
    "convection": ['convection.velocity=["y*x*(1 - x)", 0]', "model.wall=allen-cahn"],
    "named fields": [
        'field.u={initial="x", mobility={u=1, phi=0.3}, gradient={u=0.1, phi=0.01}}',
        "energy.bulk=u^2",
        "model.potential=(phi^2 - 1)^2/4 + a*u*phi",
        "model.mobility=1 + u^2",
    ],
    "no wall": ["domain.walls=[]", "history.pull=mean(mu)", "source.psi=1"],
}


@pytest.mark.parametrize("name", MODELS)
def test_an_expanded_model_has_the_same_history(name, liuwu, capfd):
    Path("case.toml").write_text(CASE)
    changes = sets(*MODELS[name])
    succeeds(liuwu("run", "case.toml", *changes, "-o", "short"))
    assert liuwu_fem._cli.main.main(["check", "case.toml", *changes, "--expand"]) == 0
    Path("long.toml").write_text(text := capfd.readouterr().out)
    assert "model" not in (tables := tomllib.loads(text)) and "phi" in tables["field"]
    succeeds(liuwu("run", "long.toml", "-o", "long"))
    short, long = (liuwu_fem.load(folder).history for folder in ("short", "long"))
    assert abs(short["energy"][-1] / short["energy"][0] - 1) > 1e-4
    for column in ("energy", "energy_wall", "dissipation", "mass_bulk", "phi_max", "pull"):
        assert long[column] == pytest.approx(short[column], rel=1e-9, abs=1e-13), column


def test_an_expanded_case_keeps_its_parameters_and_finds_its_files(liuwu, tmp_path):
    Path("far").mkdir()
    np.save("far/coat.npy", np.arange(6.0).reshape(3, 2))
    Path("far/case.toml").write_text(CASE + '[data.coat]\nfile = "coat.npy"\n')
    change = sets("model.wall_potential=b*coat*psi")
    Path("long.toml").write_text(succeeds(launch(2, "check", "far/case.toml", *change, "--expand")))
    succeeds(liuwu("run", "far/case.toml", *change, *sets("parameters.a=0.7"), "-o", "short"))
    succeeds(liuwu("run", "long.toml", *sets("parameters.a=0.7"), "-o", "long"))
    short, long = (liuwu_fem.load(folder).history["energy"] for folder in ("short", "long"))
    assert long == pytest.approx(short, rel=1e-10)


def test_a_printed_formula_has_the_same_values():
    chance, symbols = np.random.default_rng(5), {"k": Symbol(symbol="k", definition=expression(2))}
    shapes = [f"({{}}) {sign} ({{}})" for sign in [*"+-*/%<", ">=", "==", "!=", "and", "or"]]
    shapes += ["-({})", "abs({})^({})", "({})^-2", "max({}, {})", "where({}, {}, {})", "not ({})"]

    def drawn(depth):
        if not depth:
            return str(chance.choice(["x", "y", "k", "-1", "0.3", "-2.5e-7"]))
        return str(chance.choice(shapes)).format(*(drawn(chance.integers(depth)) for _ in range(3)))

    points, count = dict(zip("xy", chance.normal(size=(2, 9)), strict=True)), 0
    for text in (drawn(4) for _ in range(400)):
        try:
            formula = parse(text, "xy", symbols)
        except InputError:  # such as a division by 0
            continue
        again, count = parse(to_text(formula), "xy", symbols), count + 1
        values = (evaluate(own.bound, 9, points) for own in (formula, again))
        assert np.array_equal(*values, equal_nan=True), (text, to_text(formula))
    assert count > 300


def heat(start, **wall):
    bulk = Field("u", initial=start, diffusion=1)
    return Equations([Field("v", on="wall", trace_of="u", diffusion=1, **wall), bulk])


def disk_mode(n):
    """The slowest mode Jₙ(kr) cos nθ of the disk, for which k Jₙ′(k) = (k² − n²) Jₙ(k)."""
    k = optimize.brentq(
        lambda k: k * special.jvp(n, k) - (k * k - n * n) * special.jv(n, k), *[(2.5, 3), (1, 2)][n]
    )
    return k * k, lambda x: special.jv(n, k * np.hypot(*x[:2])) * np.cos(n * np.arctan2(*x[1::-1]))


def decay_rate(domain, start, **options):
    """The rate at which the difference of u from its mean decays, once faster modes have gone."""
    history = {"spread": "sqrt(mean(u^2) - mean(u)^2)"}
    simulation = Simulation(domain, heat(start), history=history, **options)
    first, second = [s for s in simulation.run(0.3, [0.1]) if s.is_output][1:]
    assert abs(simulation.drift["u + v"]) < 1e-13
    return np.log(first.spread / second.spread) / 0.2


@pytest.mark.parametrize(("n", "reference"), [(0, 7.478156633), (1, 1.576992731)])
def test_heat_with_a_dynamic_wall_decays_as_bessels_modes(n, reference):
    (rate, start), sizes = disk_mode(n), [0.2, 0.1, 0.05]
    assert rate == pytest.approx(reference, rel=1e-9)
    scheme = Implicit(tolerance=1e-6)
    errors = [abs(decay_rate(Domain.disk(h=h), start, scheme=scheme) / rate - 1) for h in sizes]
    assert errors[-1] < 2e-3 and slope(sizes, errors) > 1.8


@pytest.mark.parametrize(
    "options",
    [{}, {"scheme": Chebyshev()}, {"solver": Solver("iterative")}, {"adapt": Adapt(2e-3)}],
    ids=["defaults", "explicit", "iterative", "adapting"],
)
def test_a_trace_that_diffuses_goes_with_each_scheme_and_solver(options):
    rate, start = disk_mode(1)
    assert decay_rate(Domain.disk(h=0.1), start, **options) == pytest.approx(rate, rel=5e-3)


def test_the_first_harmonic_of_a_ball_decays_at_a_quarter_of_pi_squared():
    def start(x):
        r = np.linalg.norm(x, axis=0) + 1e-300
        return special.spherical_jn(1, np.pi / 2 * r) * x[2] / r

    assert decay_rate(Domain.ball(h=0.2), start) == pytest.approx(np.pi**2 / 4, rel=1e-2)


def pair(name, start, **wall):
    """A phase field and its trace. The bulk relaxes if the wall's keys say `bulk`."""
    bulk = wall.pop("bulk", {"mobility": 1})
    own = Field(f"{name}_wall", on="wall", trace_of=name, gradient=0.1, **wall)
    energy = terms.Energy(f"({name}^2 - 1)^2", f"({name}_wall^2 - 1)^2")
    return [Field(name, initial=start, gradient=0.1, **bulk), own], energy


PAIRS = {
    "a": ("0.5*cos(4*x + y)", {"mobility": 2}),
    "b": ("0.3*sin(3*y) + x/4", {"relaxation": 30, "bulk": {"relaxation": 50}}),
    "c": ("0.4*cos(3*x)", {"mobility": "1 + c_wall^2", "exchange": {"L": 0.1}}),
    "d": ("x*y", {"mobility": 1, "exchange": {"L": 0}, "coupling": {"K": 0, "alpha": 2}}),
}


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": Implicit(1e-4)},
        {"scheme": Chebyshev(2e-5)},
        {"scheme": Implicit(1e-4), "solver": Solver("iterative")},
    ],
    ids=["direct", "explicit", "iterative"],
)
def test_several_fields_with_traces_move_as_each_does_alone(options):
    def end(names, **chosen):
        made = [pair(name, PAIRS[name][0], **PAIRS[name][1]) for name in names]
        equations = Equations([f for fields, _ in made for f in fields], [e for _, e in made])
        return last(Simulation(Domain.rectangle(cells=(8, 8)), equations, **chosen).run(1e-3))

    together = end(PAIRS, **options)
    for name in PAIRS:
        alone = end([name], scheme=Implicit(1e-4))[name].x.array
        assert together[name].x.array == pytest.approx(alone, abs=2e-4), name
    assert together.iterations < 60


def test_a_wall_that_relaxes_beside_a_bulk_that_relaxes_has_its_exact_rate():
    """With u_t = u″, and u_t = −L ∂ₙu at the ends, cos k(x − ½) is a mode if L tan(k/2) = −k."""
    k = optimize.brentq(lambda k: 3 * np.tan(k / 2) + k, 3.2, 6)
    bulk = Field("u", initial=f"cos({k}*(x - 0.5))", gradient=1, relaxation=1)
    equations = Equations([bulk, Field("v", on="wall", trace_of="u", relaxation=3)])
    first, *_, end = Simulation(Domain.interval(1, 200), equations).run(0.05)
    assert np.log(first.energy / end.energy) / 0.1 == pytest.approx(k * k, rel=1e-3)
    assert end.v_max == pytest.approx(np.cos(k / 2) * np.exp(-0.05 * k * k), rel=1e-3)


def test_coefficients_on_a_part_act_there_alone():
    def end(**keys):
        field = Field("s", on="wall", initial="cos(pi*x)", **keys)
        domain = Domain.rectangle(cells=(40, 1), walls=["top", "bottom"])
        state = last(Simulation(domain, Equations([field], energies)).run(0.02))
        on_top = state["s"].function_space.tabulate_dof_coordinates()[:, 1] > 0.5
        return [-np.log(state["s"].x.array[side].max()) / 0.02 for side in (~on_top, on_top)]

    energies, wave = [], np.pi**2
    rates = end(diffusion=1, parts={"top": {"diffusion": 3}})
    assert rates == pytest.approx([wave, 3 * wave], rel=3e-3)
    energies = [terms.Energy(wall="s^2", parts={"top": "2*s^2"})]
    on_top = {"mobility": 0, "relaxation": 2, "gradient": 0.5}
    rates = end(mobility=1, gradient=0.1, parts={"top": on_top})
    assert rates == pytest.approx([wave * (2 + 0.1 * wave), 2 * (4 + 0.5 * wave)], rel=3e-3)


def test_a_models_formulas_may_use_named_fields():
    catalyst = Field("c", initial=3)
    with_field = Equations([catalyst], model=Model(0.2, mobility="c/2", fields=["c"]))
    ends = [
        last(
            Simulation(Domain.rectangle(cells=(6, 6)), model, "x*y", scheme=Implicit(1e-3)).run(
                4e-3
            )
        )
        for model in (with_field, Model(0.2, mobility=1.5))
    ]
    assert ends[0].energy == pytest.approx(ends[1].energy, rel=1e-9)
    with pytest.raises(InputError, match="uses the field 'c'"):
        Equations(model=with_field.model)


HEAT = """\
[domain]
shape = "rectangle"
cells = [6, 6]

[field.u]
initial = "x*y"
diffusion = 1

[field.v]
on = "wall"
trace_of = "u"
diffusion = 2

[reaction.leak]
on = ["top"]
rate = "v"
changes = { v = -1 }

[time]
end = 0.02
"""
DRIVEN = "field.u={gradient=1, mobility=1}"


def test_a_trace_resumes_on_other_ranks_and_is_drawn(liuwu):
    Path("heat.toml").write_text(HEAT)
    fixed = sets("time.dt=0.005")
    succeeds(liuwu("run", "heat.toml", *fixed, "-o", "whole"))
    succeeds(launch(3, "run", "heat.toml", *fixed, *sets("time.end=0.01"), "-o", "split"))
    succeeds(liuwu("run", "heat.toml", *fixed, "-o", "split", "--resume"))
    whole, split = (liuwu_fem.load(folder).history for folder in ("whole", "split"))
    for column in ("mass_u", "mass_v", "v_max"):
        assert split[column] == pytest.approx(whole[column], rel=1e-9)
    succeeds(liuwu("plot", "split", "--only", "report"))
    assert "gains what u loses" in next(Path("split").rglob("report.html")).read_text()


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        (["field.v.trace_of=w"], "'w' is not a known field"),
        (["field.v.trace_of=v"], "Name a field in the bulk"),
        (["field.v.on=bulk"], 'Set on = "wall"'),
        (['field.w={on="wall", trace_of="u"}'], "v is the trace of u already"),
        (["field.v.exchange={L=1}"], "has no mobility or relaxation"),
        (["field.v.coupling={K=1}"], "has no mobility or relaxation"),
        (["field.v.exchange={beta=2}"], "L is missing"),
        (["field.v.exchange={L=-1}"], "at least 0"),
        (["field.v.exchange={L=0, bet=2}"], "Did you mean 'beta'?"),
        (["field.v.coupling={K=0, alpha=0}"], "must not be 0"),
        (["field.u.exchange={L=0}"], "Give trace_of"),
        (["field.u.relaxation=inf"], "only that of a trace"),
        (["field.u.mobility=1", "field.u.gradient=1"], "exchange = { L = 0 } if it does"),
        (["field.u={mobility=1}", "energy.bulk=u^2"], "Give field.u a gradient"),
        ([DRIVEN, "field.v.relaxation=inf"], "a static wall has no equation for v"),
        (["field.u.parts.top.diffusion=2"], 'for a field with on = "wall"'),
        (["field.v.parts.tob.diffusion=2"], "Did you mean 'top'?"),
        (["field.v.parts.top.difusion=2"], "Did you mean 'diffusion'?"),
        (["field.v.parts.top=2"], "must be a mapping"),
        (["energy.parts.tob=v^2"], "Did you mean 'top'?"),
        (["field.v.names.potential=nu"], "must start with mu_"),
        (["field.v.names.mass=mass_u"], "Rename"),
        (["domain.walls=[]"], "no place for field.v"),
    ],
)
def test_a_mistake_in_a_trace_gives_one_message(changes, phrase, liuwu):
    Path("heat.toml").write_text(HEAT)
    refused(result := liuwu("check", "heat.toml", *sets(*changes)), phrase)
    assert "mistakes" not in result[1]
