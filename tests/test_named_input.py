"""Named fields, energies and reactions as people type them, in a case file and in Python."""

import random
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import SMALL_CASE, last, launch, refused, sets, succeeds

import liuwu_fem
from liuwu_fem import Domain, Equations, Field, InputError, Model, Simulation, forms, terms, walls
from liuwu_fem._case.case import Case

NAMED = """\
[parameters]
k = 2

[domain]
shape = "rectangle"
cells = [6, 6]

[field.b]
initial = "0.5 + 0.1*x"
diffusion = 0.5

[field.a]
on = "wall"
diffusion = "0.1 + a^2"

[reaction.binding]
on = "wall"
rate = "k*b*(1 - a) - a"
changes = { b = -1, a = 1 }

[time]
end = 0.01
"""
MODEL = SMALL_CASE.replace('scheme = "stabilized"\ndt = 0.001\n', "").replace("0.01\n", "1e-5\n")
CROSS = (
    MODEL
    + """
[field.p]
gradient = { p = 0.02, q = 0.01 }
mobility = { p = "1 + p^2", q = "-0.1*p*q" }
relaxation = 0.5

[field.q]
gradient = { q = 0.02, p = 0.01, phi = 0.001 }
mobility = { q = 1, p = "-0.1*q*p" }

[energy]
bulk = "p^2 + q^2*phi"
wall = "0.1*psi*p"

[source]
p = "t"

[exact]
q = 0
"""
)
STABILIZED = 'time={end=1, scheme="stabilized", dt=0.1}'


def written(text):
    Path("case.toml").write_text(text)
    return "case.toml"


def case_of(text, *changes):
    return Case(MPI.COMM_WORLD, written(text), changes)


def mistakes(make, *arguments):
    with pytest.raises(InputError) as caught:
        make(*arguments)
    return caught.value.problems


def history(liuwu, text, *changes):
    succeeds(liuwu("run", written(text), *sets(*changes), "-o", "out", "--overwrite"))
    return Path("out/history.csv").read_text()


@pytest.mark.parametrize(
    ("text", "change", "phrase"),
    [
        (NAMED, "field.a.on=wal", "Did you mean 'wall'?"),
        (NAMED, "field.a.on=[]", "either regions or parts"),
        (NAMED, "field.a.onn=wall", "Did you mean 'on'?"),
        (NAMED, "field.a=3", "must be a table"),
        (NAMED, "field.diffusion=1", "[field.NAME]"),
        (NAMED, "field.mu.diffusion=1", "reserved"),
        (NAMED, "field.mu_c.diffusion=1", "reserved"),
        (NAMED, "field.Velocity.diffusion=1", "reserved"),
        (NAMED, "field.x.diffusion=1", "already has a meaning"),
        (NAMED, "parameters.b=1", "is a parameter already"),
        (NAMED, "field.b.diffusion=-1", "at least 0"),
        (NAMED, "field.b.diffusion=a", "on the wall"),
        (NAMED, "field.b.diffusion=mu_b", "is a potential"),
        (NAMED, "field.b.relaxation={b=1}", "a number, or a formula"),
        (NAMED, "field.b.mobility.c=1", "not a known field"),
        (NAMED, "field.b.mobility.a=1", "cannot meet"),
        (NAMED, "field.b.mobility={b=1, B=2}", "two spellings"),
        (NAMED, "field.b.gradient=b", "must be a number"),
        (NAMED, "field.b.initial=a", "only x, y and z"),
        (NAMED, "energy.bulk=a*b", "on the wall"),
        (NAMED, "energy.bulk=double-well", "ready-made model"),
        (NAMED, "energy.bluk=b", "Did you mean 'bulk'?"),
        (NAMED, "reaction.binding.on=bulk", 'on = "wall"'),
        (NAMED, "reaction.binding.on=wal", "Did you mean 'wall'?"),
        (NAMED, 'reaction.binding.on=["wall"]', 'Write on = "wall"'),
        (NAMED, "reaction.binding.on=[]", "list of regions or parts"),
        (NAMED, "reaction.binding.changes.c=1", "not a known field"),
        (NAMED, "reaction.binding.changes.b=a", "in the rate"),
        (NAMED, "reaction.binding.changes={}", "some fields"),
        (NAMED, "reaction.binding.changes=3", "must be a table"),
        (NAMED, "reaction.binding.rate=uniform(0, 1)", "only initial data"),
        (NAMED, "reaction.other.rate=1", "changes is missing"),
        (NAMED, "parameters.k=inf", "k is infinite"),
        (NAMED, "source.phi=1", "Choose from: b, a, mu_b, mu_a."),
        (NAMED, "source.b=-b", "as a reaction"),
        (NAMED, "exact.c=1", "Choose from: b, a, mu_b, mu_a."),
        (NAMED, "initial.b=1", "[field.b]"),
        (NAMED, "initial.phi=1", "for [model]"),
        (NAMED, "boundary.top.wall_potential=zero", "energy.wall"),
        (NAMED, STABILIZED, "cannot take field.b, field.a, reaction.binding"),
        (CROSS, STABILIZED, "cannot take field.p, field.q, energy"),
        (CROSS, "field.p.gradient.q=0.015", "not symmetric"),
        (CROSS, "field.q.mobility=1", "not symmetric"),
        (CROSS, "field.q.mobility=true", "a number, or a formula"),
        (CROSS, "field.q.on=wal", "Did you mean 'wall'?"),
        (CROSS, "field.q.gradient.phi=1", "negative eigenvalue"),
        (MODEL, "field.q={mobility={q=1, phi=2}}", "negative eigenvalue"),
        (CROSS, "field.phi.diffusion=1", "a field 'phi' already"),
        (CROSS, "model.potential=phi^4 + p*psi", "'psi' is unknown"),
        (CROSS, "model.kappa=-1", "at least 0"),
        (MODEL, "model.gradient=-1", "greater than 0"),
        (MODEL, "model={gradeint=1}", "Did you mean 'gradient'?"),
        (MODEL, "model={gradient=1, epsilon=1}", "one or the other"),
        (MODEL, "model.mobility_floor=0", "greater than 0"),
        (MODEL, "model.mobility_floor=2", "at most 1"),
    ],
    ids=lambda value: "case" if "\n" in value else value,
)
def test_one_mistake_gives_one_message(text, change, phrase):
    (problem,) = mistakes(case_of, text, change)
    assert phrase in problem


@pytest.mark.parametrize(
    ("right", "wrong", "phrase"),
    [
        ("[field.b]", "[feild.b]", "Did you mean 'field'?"),
        ("[field.", "[fields.", "Did you mean 'field'?"),
        ("[field.b]", "[field]", "[field.NAME]"),
        ("[reaction.binding]", "[reaction]", "[reaction.NAME]"),
        ("[reaction.binding]", "[[reaction]]", "[reaction.NAME]"),
        ('on = "wall"\ndiff', "on = wall\ndiff", "line 13"),
        ('on = "wall"\nrate', "rate", 'on = "wall"'),
        ("{ b = -1, a = 1 }", "{ b: -1, a: 1 }", "line 19"),
        ("[time]", "[field.B]\n[time]", "letter case"),
    ],
)
def test_one_slip_of_the_pen_gives_one_message(right, wrong, phrase):
    (problem,) = mistakes(case_of, NAMED.replace(right, wrong))
    assert phrase in problem


def test_a_mistaken_model_is_not_taken_for_one_with_a_static_wall():
    changes = "model.gradient=0.01", "model.wall=allen-cahn", "source.psi=1"
    assert len(mistakes(case_of, MODEL, *changes, "model.kappa=-1")) == 1
    assert len(mistakes(case_of, MODEL, *changes, "model.wall=alen-cahn")) == 1


@pytest.mark.parametrize("change", ["initial.phi=X", "source.phi=X"])
def test_a_field_is_never_taken_for_the_position(change):
    (problem,) = mistakes(case_of, MODEL, "field.X.diffusion=1", change)
    assert "'X' is a" in problem


@pytest.mark.parametrize("ranks", [1, 2])
def test_all_mistakes_are_reported_together(ranks):
    changes = ["field.a.on=wal", "energy.wall=a*q", "source.a=tt", "time.scheme=stabilized"]
    changes += ["reaction.binding.rate=[1]", "reaction.binding.changes.c=1"]
    result = launch(ranks, "run", written(NAMED), *sets(*changes))
    phrases = "'wall'?", "'q' is unknown", "'t'?", "[1]", "'c'", "time.dt", "cannot take field.b"
    refused(result, "7 mistakes", *phrases)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[field.a]", "[Field.a]"),
        ('on = "wall"', 'ON = "Wall"'),
        ("{ b = -1, a = 1 }", '{ b = "-k/2", A = +1., }'),
        ("{ b = -1, a = 1 }", "{\n  b = -1,  # leaves the bulk\n  a = 1,\n}"),
        ('on = "wall"\nrate', 'on = ["left", "Right", "top", "bottom", "top"]\nrate'),
    ],
)
def test_a_typed_table_runs_as_a_clean_one(clean, typed, liuwu):
    masses = []
    for text in (NAMED, NAMED.replace(clean, typed)):
        history(liuwu, text)
        masses.append(liuwu_fem.load("out").history["mass_a"])
    assert masses[0][-1] > 0.01 and masses[1] == pytest.approx(masses[0], rel=1e-12)


def test_set_reaches_into_the_new_tables():
    changes = "field.p.mobility=2", "field.p.mobility.q=-1", "Field.Q.mobility.p=-1"
    assert case_of(CROSS, *changes).equations.fields[0].mobility == {"p": 2, "q": -1}
    (binding,) = case_of(NAMED, "reaction.binding.changes.b=-2").equations.terms
    assert binding.changes == {"b": -2, "a": 1}


def test_gradient_and_epsilon_replace_each_other():
    model = case_of(MODEL, "model.delta=0.1", "model.gradient=0.01").equations.model
    assert (model.epsilon, model.delta, model.gradient) == (None, None, 0.01)
    assert (model.kappa, model.wall) == (0, walls.Static())
    model = case_of(MODEL.replace("epsilon", "gradient"), "model.epsilon=0.1").equations.model
    assert (model.epsilon, model.gradient, model.kappa, model.wall) == (0.1, None, 1, walls.LiuWu())


def test_a_parameter_may_be_infinite(liuwu):
    text = "[parameters]\nL = 1\n" + MODEL.replace("0.08", '0.08\nwall = {kind="reaction", L="L"}')
    infinite = history(liuwu, text, "parameters.L=inf")
    assert infinite == history(liuwu, text, "model.wall.L=inf") != history(liuwu, text)


@pytest.mark.parametrize("name", ["mu", "mu_p", "mean", "nodes"])
def test_a_parameter_hides_a_new_name(name, liuwu):
    def current(rate):
        return f'reaction.current={{on="wall", rate="{rate}", changes={{phi=1}}}}'

    hidden = history(liuwu, CROSS, f"parameters.{name}=3", current(name))
    assert hidden == history(liuwu, CROSS, current(3))


def test_phi_on_the_models_wall_is_psi(liuwu):
    def with_name(name):
        changes = f"model.wall_potential={name}^2", f"model.wall_mobility=1 + {name}^2"
        return history(liuwu, MODEL, *changes)

    assert with_name("phi") == with_name("psi") != history(liuwu, MODEL)


def test_sources_and_exact_solutions_go_by_name(liuwu):
    history(liuwu, NAMED, "source.b=2", "source.A=3")
    found = liuwu_fem.load("out").history
    total = found["mass_a"] + found["mass_b"]
    assert total[-1] - total[0] == pytest.approx(0.01 * (2 * 1 + 3 * 4), rel=1e-10)
    assert list(case_of(NAMED, "exact.A=t").exact) == ["a"]


def test_any_named_case_gives_a_result_or_our_own_error():
    chance = random.Random(3)
    values = ["[]", "{}", "[[1]]", '""', '"x"', "nan", "inf", "true", "0", "-1", "1e308", "9" * 500]
    values += ['"wall"', '["top", 1]', '"a"', '"mu_b"', '"psi"', '"log(p)"', "2020-01-01", '"k"']
    values += ["{b=1}", "{p=1,q=2}", "{a={b=1}}", '{phi="p"}', '{""=1}', "{psi=[1]}", "{", '"1/0"']
    values += ["0", "0.5", "2", '"1e-3"'] * 6  # so that many cases get past the first checks
    keys = ["field", "field.b", "field.c.on", "field.psi.on", "field.mu.on", "field.k.initial"]
    keys += ["field.p.mobility.q", "field.q.gradient.psi", "field.a.mobility", "field.b.gradient"]
    keys += ["reaction", "reaction.r", "reaction.binding.on", "reaction.binding.changes.a", "model"]
    keys += ["energy", "energy.wall", "source", "source.mu_b", "exact.a", "initial", "parameters"]
    keys += [
        "model.gradient",
        "model.mobility_floor",
        "parameters.epsilon",
        "parameters.k",
        "Field",
    ]
    read = 0
    for _ in range(3000):
        lines, overrides = chance.choice([NAMED, CROSS]).split("\n"), []
        for _ in range(chance.choice([1, 1, 1, 2, 3])):
            i, move = chance.randrange(len(lines)), chance.random()
            if move < 0.4 and "=" in lines[i]:
                lines[i] = f"{lines[i].split('=')[0]}= {chance.choice(values)}"
            elif move < 0.55:
                j = chance.randint(0, len(lines[i]))
                lines[i] = lines[i][:j] + chance.choice("[]{}\"'=,.#\\\0é B") + lines[i][j + 1 :]
            elif move < 0.65:
                lines[i] = chance.choice(lines)
            else:
                overrides.append(f"{chance.choice(keys)}={chance.choice(values)}")
        try:
            case = case_of("\n".join(lines), *overrides)
        except InputError as error:
            assert 0 < len(str(error)) < 4000
        else:
            read += 1
            assert [field.name for field in case.equations.fields] == [*case.tables["field"]]
            assert ("model" in case.tables) == (case.equations.model is not None)
    assert read > 200


def with_terms(*given):
    return Equations([Field("b", diffusion=1), Field("a", on="wall", diffusion=1)], given)


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda: Equations(), "nothing to solve"),
        (lambda: Equations(Field("b")), "must be a list"),
        (lambda: Equations("b"), "must be a list"),
        (lambda: Equations([Field("b")], model=0.1), "must be a Model"),
        (lambda: Equations([Field("b")], parameters=[1]), "must be a mapping"),
        (lambda: Equations([Field("b", diffusion="k")], parameters={"k": "2"}), "a number"),
        (lambda: Equations(model=Model(1, parameters={"k": 1}), parameters={"k": 2}), "another"),
        (lambda: Equations([Field(3)]), "cannot name a field"),
        (lambda: Equations([Field("b"), Field("b")]), "already"),
        (lambda: Equations([Field("b", on=None)]), "not a known place"),
        (lambda: Equations([Field("b", initial=True)]), "field.b.initial"),
        (lambda: Equations([Field("b", mobility=lambda b: b)]), "field.b.mobility"),
        (lambda: Equations([Field("b", gradient={1: 1})]), "not a known field"),
        (lambda: Equations([Field("X")], model=Model(1, mobility="2 + X")), "named field"),
        (lambda: with_terms(walls.Reaction(1)), "terms.Energy"),
        (lambda: with_terms(terms.Energy(liuwu_fem.potentials.double_well())), "ready-made"),
        (lambda: with_terms(terms.Reaction("b", ["b"])), "some fields"),
        (lambda: with_terms(terms.Reaction("b", {"b": 1}, on=None)), "list of regions or parts"),
        (lambda: with_terms(terms.Reaction("b", {"b": 1}, on=[0.5])), "list of regions or parts"),
        (lambda: with_terms(terms.Reaction("mu_a", {"b": 1})), 'on = "wall"'),
        (lambda: with_terms(terms.EnergyForm("b^2")), "takes a function"),
        (lambda: with_terms(terms.EnergyForm(lambda u: u)), "(domain, u)"),
        (lambda: with_terms(terms.ResidualForm(lambda domain, u: u)), "(domain, u, v)"),
        (lambda: Model(), "epsilon is missing"),
        (lambda: Model(1, parameters=3), "must be a mapping"),
        (lambda: Model(1, part_potentials=["top"]), "must be a mapping"),
        (lambda: Model(1, mobility="k", parameters={"k": None}), "a number"),
    ],
)
def test_one_mistake_in_python_gives_one_message(make, phrase):
    (problem,) = mistakes(make)
    assert phrase in problem


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"sources": ["b"]}, "must be a mapping"),
        ({"sources": {"b": 1, "B": 2}}, "two spellings"),
        ({"sources": {"c": 1}}, "not a known equation"),
        ({"initial": {"c": 1}}, "not a known field"),
        ({"initial": {"b": np.zeros(25)}}, "an array"),
    ],
)
def test_mistakes_in_a_simulations_arguments(options, phrase):
    domain = Domain.rectangle(cells=(4, 4))
    (problem,) = mistakes(lambda: Simulation(domain, with_terms(), **options))
    assert phrase in problem


def test_the_forms_of_equations_are_those_that_a_simulation_solves():
    domain = Domain.rectangle(cells=(4, 4))
    equations = Equations(
        [Field("b", initial="x", gradient=0.1, mobility=1), Field("a", on="wall", initial="y")],
        [terms.Energy("b^2*(1 + t)", "a*b")],
    )
    state = last(Simulation(domain, equations).run(0.01))
    u = {"a": state["a"], "b": state["b"], "t": domain.constant(state.time)}
    assert domain.integral(forms.energy(domain, equations, u)) == pytest.approx(state.energy, 1e-12)
    assert "needs 'a'" in mistakes(forms.energy, domain, equations, {"b": state["b"]})[0]
    pair = ufl.TestFunctions(domain.space)
    assert "two pairs" in mistakes(forms.pairing, domain, u, pair)[0]
