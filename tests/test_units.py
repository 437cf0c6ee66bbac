"""A problem in other units of length, time, energy and field has the same answer in those units."""

import itertools
import re
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
from support import last

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Stabilized,
    potentials,
    terms,
    walls,
)


@dataclass(frozen=True)
class Units:
    length: float = 1.0
    time: float = 1.0
    density: float = 1.0  # of energy
    field: float = 1.0
    shift: float = 0.0

    @classmethod
    def drawn(cls, *key):
        chance = np.random.default_rng(zlib.crc32(repr(key).encode()))
        length, time, density, field = 10.0 ** chance.uniform([-10, -15, -20, -12], [6, 15, 20, 12])
        shift = field * chance.choice([-1, 1]) * 10 ** chance.uniform(-1, 3)
        return cls(*map(float, (length, time, density, field, shift)))

    def spelt(self, formula):
        """A formula of the plain variables, in terms of the scaled ones."""
        formula = re.sub(r"\b(phi|psi)\b", rf"((\1 - {self.shift})/{self.field})", formula)
        formula = re.sub(r"\b([xy])\b", rf"(\1/{self.length})", formula)
        return re.sub(r"\bt\b", f"(t/{self.time})", formula)


POTENTIALS = {
    "quartic": "(phi^2 - 1)^2/4",
    "logarithm": "0.3*((1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)) - phi^2/2 + 0.02*y*phi",
}
MOBILITIES = {
    "constant": "1",
    "by place": "1 + x",
    "degenerate": "1 - phi^2",
    "by time": "1 + 50*t",
}


def simulation(units, wall, scheme, method, mobility="1", potential="quartic", cells=8, **options):
    length, time, density, field = units.length, units.time, units.density, units.field
    pace, k = field**2 / (density * time), density * length**2 / field**2
    law = {
        "liu-wu": walls.LiuWu(),
        "reaction": walls.Reaction(0.5 / (pace * length), 2 / length),
        "gms": walls.GMS(2 / length),
        "allen-cahn": walls.AllenCahn(),
        "static": walls.Static(),
    }[wall]
    along = pace * (1 / length if wall == "allen-cahn" else length)
    moves = {} if wall == "static" else {"wall_mobility": f"{along}*({units.spelt(mobility)})"}
    on_wall = f"{8 * density * length}*({units.spelt(POTENTIALS[potential])})"
    model = Model(
        gradient=0.12 * k,
        kappa=0.2 * k * length,
        potential=f"{8 * density}*({units.spelt(POTENTIALS[potential])})",
        wall_potential=options.pop("wall_potential", on_wall),
        wall=law,
        mobility=f"{pace * length**2}*({units.spelt(mobility)})",
        **moves,
    )
    return Simulation(
        Domain.rectangle((length, length), (cells, cells)),
        model,
        f"{units.shift} + {field}*uniform(-0.5, 0.7)",
        scheme={
            "stabilized": Stabilized(2e-3 * time),
            "fixed": Implicit(2e-3 * time),
            "implicit": Implicit(tolerance=1e-4),
            "chebyshev": Chebyshev(tolerance=1e-4),
        }.get(scheme),
        solver=Solver(method),
        **options,
    )


def outcome(units, caplog, *arguments, source=None, **options):
    """The last field, the energy and the steps in the plain units, and the warnings' words."""
    caplog.clear()
    sources = source and {"phi": f"{units.field / units.time}*({units.spelt(source)})"}
    run = simulation(units, *arguments, sources=sources, **options)
    state = last(run.run(0.02 * units.time))
    assert max(run.drift.values()) < 1e-13 * (units.field + abs(units.shift))
    words = [re.sub(r"-?\d[\d.]*(e[-+]\d+)?", "", message) for message in caplog.messages]
    phi = (state.phi.x.array - units.shift) / units.field
    return phi, state.energy / (units.density * units.length**2), state.step, words


def assert_same(key, caplog, *arguments, **options):
    phi, energy, steps, words = outcome(Units(), caplog, *arguments, **options)
    found = outcome(Units.drawn(*key), caplog, *arguments, **options)
    _, scheme, method, *_ = arguments
    # An iterative solve, and an error-controlled step, are each only as exact as their tolerance.
    allowed = (
        1e-4
        if scheme in ("auto", "implicit", "chebyshev")
        else 1e-8
        if method == "direct"
        else 1e-6
    )
    assert np.abs(found[0] - phi).max() < allowed
    assert found[1] == pytest.approx(energy, rel=allowed)
    assert abs(found[2] - steps) <= 1 and found[3] == words
    return words


@pytest.mark.parametrize("mobility", MOBILITIES)
@pytest.mark.parametrize("wall", ["liu-wu", "reaction", "gms", "allen-cahn", "static"])
@pytest.mark.parametrize(
    ("scheme", "method"),
    [
        *itertools.product(["stabilized", "implicit"], ["direct", "iterative"]),
        ("chebyshev", "auto"),
    ],
)
def test_each_scheme_solver_wall_and_mobility(scheme, method, wall, mobility, caplog):
    key = scheme, method, wall, mobility
    assert_same(key, caplog, wall, scheme, method, MOBILITIES[mobility])


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", ["fixed", "auto"])
def test_a_logarithm_with_a_pulse(scheme, method, caplog):
    options = {"potential": "logarithm", "source": "3*x*(0.005 < t < 0.0113)"}
    assert_same((scheme, method), caplog, "liu-wu", scheme, method, **options)


@pytest.mark.parametrize("seed", range(3))
def test_wetting_and_the_warnings(seed, caplog):
    options = {"wall_potential": potentials.wetting(50), "cells": 4}
    words = assert_same((seed,), caplog, "allen-cahn", "stabilized", "direct", **options)
    assert any("too coarse" in text for text in words)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_each_named_field_has_units_of_its_own(method, seed):
    def final(length, time, density, a, b, c):
        """a separates, b relaxes and binds to the wall as c."""
        fields = [
            Field(
                "a",
                gradient=0.01 * density * length**2 / a**2,
                mobility=(a * length) ** 2 / (density * time),
                initial=f"{a}*uniform(-0.5, 0.5)",
            ),
            Field("b", relaxation=b**2 / (density * time), diffusion=length**2 / time, initial=b),
            Field("c", on="wall", diffusion=0.1 * length**2 / time),
        ]
        energy = terms.Energy(f"{density}*(((a/{a})^2 - 1)^2/4 + (b/{b} - a/{a}/2)^2/9)")
        rate = f"(20*b/{b}*(1 - c/{c}) - 10*c/{c})/{time}"
        binding = terms.Reaction(rate, {"b": -0.2 * b * length, "c": c}, on="wall")
        domain = Domain.rectangle((length, length), (10, 10))
        equations = Equations(fields, [energy, binding])
        state = last(Simulation(domain, equations, solver=Solver(method)).run(0.5 * time))
        return np.concatenate([state.a.x.array / a, state.b.x.array / b, state.c.x.array / c])

    scales = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 6)
    assert np.abs(final(*scales.tolist()) - final(*[1.0] * 6)).max() < 2e-4


def test_a_small_mobility_is_not_replaced_by_its_floor():
    domain = Domain.rectangle((1, 0.1), (80, 2), walls=[], periodic=["y"])
    model = Model(0.1, potential="phi^2/2", mobility="1e-9*(1 - phi^2)^2")
    first, *_, final = Simulation(domain, model, "0.01*cos(pi*x)").run(1e7)
    rate = 1e-9 * np.pi**2 * (0.1 * np.pi**2 + 10)
    assert final.phi_max / first.phi_max == pytest.approx(np.exp(-rate * 1e7), rel=2e-3)


@pytest.mark.parametrize(
    ("mobility", "floor", "expected"),
    [
        ("3e-9*(1 - phi^2)", 1e-6, 3e-15),
        ("3e-9*(1 - phi^2)", 1e-2, 3e-11),
        ("exp(-30*phi^2)", None, np.exp(-30 * 1.1**2)),
    ],
)
def test_the_floor_is_a_share_of_the_mobilitys_own_size(mobility, floor, expected):
    """Beyond the wells, where the formula is at its floor, a small wave decays at a known rate."""
    model = Model(0.1, mobility=mobility, mobility_floor=floor)
    domain = Domain.rectangle((1, 0.1), (40, 2), walls=[])
    rate = expected * np.pi**2 * (0.1 * np.pi**2 + 10 * (3 * 1.1**2 - 1))
    first, *_, final = Simulation(domain, model, "1.1 + 1e-6*cos(pi*x)").run(1 / rate)
    assert (final.phi_max - 1.1) / (first.phi_max - 1.1) == pytest.approx(np.exp(-1), rel=5e-3)
