"""Formulas: their values, their derivatives, and that they can do nothing but compute."""

import math
import random
from pathlib import Path

import numpy as np
import pytest
import sympy

from liuwu_fem import Domain, InputError, Model, Simulation
from liuwu_fem._symbolic.expression import ELEMENTARY, INVERSES
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.program import Program, evaluate
from liuwu_fem._symbolic.ufl_bridge import to_ufl

X = np.array([0.3, 0.55, 0.8])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^3^2", -(X**2) + 512),
        ("2*x**2/4", X**2 / 2),
        ("(x > 0.5) + (x > 0.4) - 1", [-1, 1, 1]),
        ("0.4 < x <= 0.55 or not x != 0.3", [1, 1, 0]),
        ("where(x > 0.5 AND x < 0.6, sqrt(x - 0.5), -1)", [-1, math.sqrt(0.05), -1]),
        ("max(x, 0.4, 0.5) + min(x, 0.5)", X + 0.5),
        (" Sin(PI*X)\n − r² ", np.sin(np.pi * X) - 4),
        ("x % 0.25", X % 0.25),
        ("+".join(["x"] * 900), 900 * X),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, expected):
    formula = parse(text, "x", {"r": 2})
    assert evaluate(formula, 3, {"x": X}) == pytest.approx(expected)
    assert Program([formula], "x")(X)[0] == pytest.approx(expected)


SMOOTH = [
    f"{name}(x*x/2)" for name in ELEMENTARY + INVERSES if name not in ("acosh", "sign", "abs")
]
SMOOTH += ["acosh(1 + x)", "x**x", "2**x/x**2.5", "atan2(x, 1 - x**3)", "(x - 1)**7"]


@pytest.mark.parametrize("text", SMOOTH)
def test_derivatives_agree_with_sympy(text):
    first = parse(text, "x").derivative("x")
    for order, found in enumerate(Program([first, first.derivative("x")], "x")(X), start=1):
        assert found == pytest.approx(
            sympy.lambdify("x", sympy.diff(text, "x", order))(X), rel=1e-11
        )


def test_ufl_agrees_with_numpy():
    others = [
        "abs(x - 0.5)",
        "sign(x - 0.5)",
        "x % 0.27",
        "min(x, y + 0.4)",
        "(x < 0.5 or x == 0.8)",
    ]
    text = " + ".join(f"{i}*{term}" for i, term in enumerate(SMOOTH + others, start=1))
    text = text.replace("x", "(0.2 + x/2)").replace("e(0.2 + x/2)p", "exp")
    domain = Domain.rectangle(cells=(3, 2))
    by_numpy = Simulation(domain, Model(1, potential="zero"), text).state.mass_bulk
    by_ufl = domain.integral(to_ufl(parse(text, "xyz"), domain, {}) * domain.dx_vertex)
    assert by_ufl == pytest.approx(by_numpy, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("open('made', 'w')", "no meaning"),
        ("exit(3)", "no function"),
        ("x.real", "more than arithmetic"),
        ("(x for x in x)", "more than arithmetic"),
        ("1 if x else 2", "where"),
        ("0,5*x", "decimal comma"),
        ("0,05*x", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("2x", "product"),
        (" ", "nothing"),
        ("radios", "Did you mean 'radius'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("uniform(0, 1)", "only initial data"),
        ("9^9^9^9", "limit"),
        ("x + 1/0", "not finite"),
        ("9" * 400, "not finite"),
        ("(" * 300 + "x" + ")" * 300, "limit"),
        ("-" * 5000 + "x", "nest"),
        ("x+" * 50_000 + "x", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, phrase):
    with pytest.raises(InputError, match=phrase):
        parse(text, "x", {"radius": 1})
    assert not list(Path().iterdir())


def test_any_text_gives_a_value_or_our_own_error():
    arithmetic = "x 1 0 .5 1e308 1e999 2j + - * / ^ ** % ( ) ( ) , < <= == = and or not if else in "
    others = "is sin( log( where( max( uniform( pi lambda None ... \\ \0 é ² ' [ # @ // await"
    words = (arithmetic + others).split()
    chance, read = random.Random(1), 0
    for _ in range(20_000):
        text = chance.choice(["", " "]).join(chance.choices(words, k=chance.randint(0, 6)))
        try:
            formula = parse(text, "x")
        except InputError:
            continue
        read += 1
        assert len(Program([formula, formula.derivative("x")], "x")(X)) == 2
    assert read > 300


def test_random_fields_have_their_distributions():
    domain = Domain.rectangle(cells=(100, 100))

    def field(text, seed=0):
        return Simulation(domain, Model(0.02), text, seed=seed).state.phi.x.array

    flat, bell = field("uniform(1, 3)"), field("normal(2, 0.5)")
    assert 1 < flat.min() < 1.01 and 2.99 < flat.max() < 3
    assert [flat.mean(), bell.mean(), bell.std()] == pytest.approx([2, 2, 0.5], abs=0.02)
    assert np.array_equal(flat, field("uniform(1, 3)"))
    assert abs(np.corrcoef(flat, field("uniform(1, 3)", seed=1))[0, 1]) < 0.04
    assert field("uniform(0, 1) - uniform(0, 1)").var() == pytest.approx(1 / 6, rel=0.05)
