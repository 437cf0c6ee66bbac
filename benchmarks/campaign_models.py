"""The models of the campaign, as plain data: some from textbooks, and some drawn at random."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Kinetics:
    """Fields that react on an interval. It is well mixed if it has one cell.

    Attributes:
        start: each field's initial value, as a number or a formula of x.
        reactions: lines such as "a + 2 b -> c : rate". "wall: " in front puts one at x = 0.
        on_wall: the fields that live at x = 0.
        inflow: the values that a `velocity` brings in at x = 0.
        on_global: the fields that are one number for the whole interval.
        left, right: the values that are fixed at each end.
        drift: for a field u, the factor χ of each other field v in ∇·(χ u ∇v).
        cross: for a field, the factor D of each other field v in ∇·(D ∇v).
        outputs: the shares of `end` at which the run is compared.
    """

    name: str
    start: dict[str, float | str]
    reactions: list[str]
    end: float
    diffusion: dict[str, float] = field(default_factory=dict)
    length: float = 1.0
    cells: int = 1
    on_wall: tuple[str, ...] = ()
    velocity: float = 0.0
    inflow: dict[str, float] = field(default_factory=dict)
    capacity: dict[str, float] = field(default_factory=dict)
    on_global: tuple[str, ...] = ()
    left: dict[str, float] = field(default_factory=dict)
    right: dict[str, float] = field(default_factory=dict)
    drift: dict[str, dict[str, float]] = field(default_factory=dict)
    cross: dict[str, dict[str, float]] = field(default_factory=dict)
    outputs: tuple[float, ...] = (1e-6, 1e-4, 1e-2, *(i / 10 for i in range(1, 11)))

    def terms(self) -> list[tuple[str, dict[str, float], bool]]:
        """Each reaction's rate and changes, and whether it is at the wall."""
        found = []
        for line in self.reactions:
            *place, scheme, rate = line.split(":")
            changes = dict[str, float]()
            for sign, side in zip((-1, 1), scheme.split("->"), strict=True):
                for *count, name in (term.split() for term in side.split("+") if term.strip()):
                    changes[name] = changes.get(name, 0) + sign * float(count[0] if count else 1)
            found.append((rate.strip(), {k: v for k, v in changes.items() if v}, bool(place)))
        return found


def _model(name: str, start: dict[str, float | str], text: str, end: float, **more) -> Kinetics:
    return Kinetics(name, start, text.split(";"), end, **more)


def _line(length: float, cells: int, **diffusion: float) -> dict:
    return {"length": length, "cells": cells, "diffusion": diffusion}


SEED = "where(x < 4.9, 1, 0)"
# fmt: off
ECOLOGY = [
    _model("logistic from a trace", {"n": 1e-20}, "-> n : n*(1 - n)", 60),
    _model("Gompertz", {"n": 1e-9}, "-> n : -n*log(n)", 10),
    _model("Allee, just above", {"n": 0.31}, "-> n : n*(1 - n)*(n - 0.3)", 40),
    _model("spruce budworm", {"n": 0.1}, "-> n : 0.6*n*(1 - n/15); n -> : n^2/(1 + n^2)", 100),
    _model("Lotka-Volterra", {"p": 10, "q": 5},
           "-> p : 1.1*p; p -> 0.25 q : 0.4*p*q; q -> : 0.4*q", 50),
    _model("Lotka-Volterra, deep troughs", {"p": 40, "q": 1},
           "-> p : p; p -> q : p*q; q -> : q", 100),
    _model("Rosenzweig-MacArthur", {"p": 1, "q": 0.5},
           "-> p : p*(1 - p/6); p -> q : p*q/(1 + p); q -> : 0.4*q", 150),
    _model("May-Leonard", {"a": 0.5, "b": 0.3, "c": 0.1},
           "-> a : a*(1 - a - 0.8*b - 1.4*c); -> b : b*(1 - b - 0.8*c - 1.4*a);"
           "-> c : c*(1 - c - 0.8*a - 1.4*b)", 500),
    _model("chemostat", {"s": 10, "n": 1e-6},
           "-> s : 0.3*(10 - s); s -> 0.5 n : 2*n*s/(s + 0.001); n -> : 0.3*n", 60),
    _model("winter and summer", {"n": "1 + 0.5*cos(pi*x)"},
           "-> n : where(t < 60, -n, n*(1 - n))", 122, **_line(1, 20, n=1e-3)),
    _model("Fisher-KPP", {"n": SEED}, "-> n : n*(1 - n)", 60, **_line(200, 500, n=1)),
    _model("Fisher-KPP, mirrored", {"n": f"1 - {SEED}"}, "n -> : n*(1 - n)", 50,
           **_line(200, 500, n=1)),
    _model("across a desert", {"n": SEED}, "-> n : where(abs(x - 30) < 20.1, -1, 1)*n - n^2", 50,
           **_line(100, 250, n=1)),
    _model("a refuge that wakes late", {"n": 1},
           "-> n : where(x < 10.1, 1, where(t < 45, -1, 1))*n - n^2", 92, **_line(200, 400, n=0.1)),
    _model("Nagumo", {"n": SEED}, "-> n : n*(1 - n)*(n - 0.2)", 150, **_line(100, 200, n=1)),
    _model("competitive invasion", {"a": SEED, "b": f"1 - {SEED}"},
           "-> a : a*(1 - a - 0.5*b); -> b : b*(1 - b - 1.5*a)", 70, **_line(150, 300, a=1, b=0.5)),
    _model("predators invade", {"p": 1, "q": f"0.1*{SEED}"},
           "-> p : p*(1 - p); p -> q : 2*p*q; q -> : q", 40, **_line(120, 240, p=1, q=1)),
    _model("drift in a river", {"n": "exp(-(x - 20)^2)"}, "-> n : n*(1 - n)", 25,
           **_line(120, 300, n=1), velocity=1.5, inflow={"n": 0}),
]
EPIDEMICS = [
    _model("SIR", {"s": 1e7, "i": 1, "r": 0}, "s -> i : 3e-8*s*i; i -> r : 0.1*i", 200),
    _model("SEIR", {"s": 1, "e": 0, "i": 1e-9, "r": 0},
           "s -> e : 0.9*s*i; e -> i : 0.2*e; i -> r : 0.2*i", 200),
    _model("SIR with births", {"s": 1, "i": 1e-6, "r": 0},
           "s -> i : 400*s*i; i -> r : 50*i; r -> s : 0.02*r; i -> s : 0.02*i", 30),
    _model("SIR with a lockdown", {"s": 1, "i": 1e-4, "r": 0},
           "s -> i : where(abs(t - 53) < 50, 0.1, 3)*s*i; i -> r : i", 130),
    _model("Ross-Macdonald", {"h": 1e-8, "m": 0},
           "-> h : 0.6*m*(1 - h) - 0.02*h; -> m : 0.15*h*(1 - m) - 0.1*m", 150),
    _model("virus in a host", {"c": 1e6, "i": 0, "v": 1e-3},
           "-> c : 1e4 - 0.01*c; c -> i : 2.4e-8*c*v; i -> : i; -> v : 3000*i - 23*v", 100),
    _model("rabies front", {"s": 1, "i": f"0.1*{SEED}"}, "s -> i : s*i; i -> : 0.5*i", 80,
           **_line(160, 320, i=1)),
    _model("SEIR front", {"s": 1, "e": 0, "i": f"0.01*{SEED}"},
           "s -> e : 3*s*i; e -> i : e; i -> : i", 60, **_line(120, 240, i=1)),
]
ENZYMES = [
    _model("Michaelis-Menten", {"s": 1, "p": 0}, "s -> p : s/(s + 1e-6)", 3),
    _model("enzyme and complex", {"s": 1e-3, "e": 1e-8, "c": 0, "p": 0},
           "s + e -> c : 1e8*s*e - 1e3*c; c -> e + p : 100*c", 2000),
    _model("Hill", {"s": 1, "p": 0}, "s -> p : s^4/(s^4 + 1e-12)", 3),
    _model("Haldane", {"s": 10, "p": 0}, "s -> p : s/(0.001 + s + s^2)", 100),
    _model("Goldbeter-Koshland", {"w": 0.01},
           "-> w : where(t < 5, 1.5, 0.5)*(1 - w)/(1.0001 - w); w -> : w/(w + 1e-4)", 9),
    _model("a floor to the substrate", {"s": 1}, "s -> : (s - 0.3)^2/((s - 0.3)^2 + 1e-8)", 3),
    _model("half order", {"c": "1 + 0.1*cos(pi*x)", "p": 0}, "c -> p : c^0.5", 3,
           **_line(1, 20, c=100)),
    _model("a dead core", {"c": 1}, "c -> : 100*sqrt(c); wall: -> c : 50*(1 - c)", 0.2,
           **_line(1, 40, c=1)),
    _model("oxygen in a tissue", {"c": 1}, "c -> : 20*c/(c + 1e-4); wall: -> c : 100*(1 - c)", 0.5,
           **_line(1, 50, c=1)),
    _model("Robertson", {"a": 1, "b": 0, "c": 0},
           "a -> b : 0.04*a; b -> c : 3e7*b^2; b -> a : 1e4*b*c", 1e9),
    _model("a chain of six", {"a": 1, "b": 0, "c": 0, "d": 0, "e": 0, "f": 0},
           "a -> b : a; b -> c : 100*b; c -> d : 0.01*c; d -> e : 1e4*d; e -> f : e", 300),
    _model("toggle switch", {"a": 1.1, "b": 1},
           "-> a : 10/(1 + b^2) - a; -> b : 10/(1 + a^2) - b", 30),
    _model("titration front", {"a": "where(x < 0.49, 1, 0)", "b": "where(x < 0.49, 0, 2)", "c": 0},
           "a + b -> c : 1e5*a*b", 0.1, **_line(1, 60, a=1, b=0.3)),
    _model("packed bed", {"s": 0, "p": 0}, "s -> p : 2*s/(s + 0.01)", 1.5,
           **_line(1, 200, s=0.005, p=0.005), velocity=1, inflow={"s": 1, "p": 0}),
]
COMBUSTION = [
    _model("a ball of flame", {"r": 1e-4}, "-> r : r^2 - r^3", 1.9e4, outputs=(0.3, 0.5, 0.6, 1)),
    _model("Semenov", {"f": 1, "h": 0}, "f -> 20 h : 0.05*f*exp(h/(1 + 0.02*h)); h -> : 2*h", 4),
    _model("adiabatic ignition", {"f": 1, "h": 800}, "f -> 2000 h : 1e12*f*exp(-25000/h)", 1),
    _model("stirred tank", {"f": 1, "h": 0},
           "-> f : 1 - f; f -> 14 h : 0.15*f*exp(h); h -> : 3*h", 12),
    _model("chain branching", {"f": 1, "r": 0, "p": 0},
           "f -> r : 1e-15*f; f -> r : 1e4*f*r; r -> p : 2e3*r; 2 r -> p : 1e3*r^2", 0.006),
    _model("premixed flame", {"f": f"1 - {SEED}", "h": SEED},
           "f -> h : 32*f*exp(-8*(1 - h)/(1 - 0.8*(1 - h)))", 25, **_line(40, 200, f=1, h=1)),
    _model("quadratic autocatalysis", {"a": 1, "b": f"0.1*{SEED}"}, "a -> b : a*b", 50,
           **_line(140, 280, a=2, b=1)),
]
OSCILLATORS = [
    _model("Brusselator", {"u": 1.5, "v": 3}, "-> u : 1 - u; u -> v : 3*u; v -> u : u^2*v", 40),
    _model("Oregonator", {"a": 1, "b": 2, "c": 3},
           "-> a : 77.27*(b + a*(1 - 8.375e-6*a - b)); -> b : (c - (1 + a)*b)/77.27;"
           "-> c : 0.161*(a - c)", 360),
    _model("van der Pol", {"u": 2, "v": 0}, "-> u : v; -> v : 1000*(1 - u^2)*v - u", 3000),
    _model("harmonic", {"u": 1, "v": 0}, "-> u : v; -> v : -u", 100),
    _model("Selkov", {"u": 1, "v": 1}, "-> v : 0.6; v -> u : (0.08 + u^2)*v; u -> : u", 80),
    _model("Goodwin", {"m": 0.1, "p": 0.2, "r": 2.5},
           "-> m : 1/(1 + r^12) - 0.1*m; -> p : m - 0.1*p; -> r : p - 0.1*r", 300),
    _model("repressilator", {"a": 1, "b": 0, "c": 0},
           "-> a : 50/(1 + c^3) - a; -> b : 50/(1 + a^3) - b; -> c : 50/(1 + b^3) - c", 40),
    _model("Lorenz", {"a": 1, "b": 1, "c": 1},
           "-> a : 10*(b - a); -> b : a*(28 - c) - b; -> c : a*b - 8*c/3", 40),
    _model("Schnakenberg's stripes", {"u": "1 + 0.001*cos(3*pi*x)", "v": 0.9},
           "-> u : 300*(0.1 - u); -> v : 270; v -> u : 300*u^2*v", 0.3, **_line(1, 60, u=1, v=40)),
]
EXCITABLE = [
    _model("FitzHugh-Nagumo", {"v": -1, "w": 1},
           "-> v : v - v^3/3 - w + 0.5; -> w : 0.08*(v + 0.7 - 0.8*w)", 150),
    _model("Hodgkin-Huxley", {"v": -65, "m": 0.053, "h": 0.596, "n": 0.318},
           "-> v : 10 - 120*m^3*h*(v - 50) - 36*n^4*(v + 77) - 0.3*(v + 54.4);"
           "-> m : 0.1*(v + 40)/(1 - exp(-(v + 40)/10))*(1 - m) - 4*exp(-(v + 65)/18)*m;"
           "-> h : 0.07*exp(-(v + 65)/20)*(1 - h) - h/(1 + exp(-(v + 35)/10));"
           "-> n : 0.01*(v + 55)/(1 - exp(-(v + 55)/10))*(1 - n) - 0.125*exp(-(v + 65)/80)*n", 52),
    _model("Morris-Lecar", {"v": -40, "w": 0},
           "-> v : (100 - 2.2*(1 + tanh((v + 1.2)/18))*(v - 120) - 8*w*(v + 84) - 2*(v + 60))/20;"
           "-> w : 0.04*cosh((v - 2)/60)*((1 + tanh((v - 2)/30))/2 - w)", 300),
    _model("a nerve's pulse", {"v": SEED, "w": 0},
           "-> v : v*(1 - v)*(v - 0.1) - w; -> w : 0.005*(v - 2*w)", 200, **_line(150, 200, v=1)),
    _model("Barkley", {"u": SEED, "v": 0},
           "-> u : 50*u*(1 - u)*(u - (v + 0.02)/0.75); -> v : u - v", 8, **_line(50, 250, u=1)),
    _model("Gray-Scott", {"u": f"1 - 0.5*{SEED}", "v": f"0.25*{SEED}"},
           "-> u : 0.04*(1 - u); u -> v : u*v^2; v -> : 0.1*v", 1500, **_line(60, 120, u=1, v=0.5)),
]
WALLS = [
    _model("Langmuir", {"c": 1, "m": 0}, "wall: c -> m : 1e4*c*(0.5 - m) - m", 2,
           **_line(1, 40, c=1), on_wall=("m",)),
    _model("a ligand from afar", {"c": "where(x > 0.89, 1, 0)", "m": 0},
           "wall: c -> m : 1e3*c*(1 - 1e3*m)", 0.03, **_line(1, 40, c=1), on_wall=("m",)),
    _model("receptors that are taken in", {"c": 1e-3, "r": 1e-8, "m": 0, "i": 0},
           "wall: c + r -> m : 1e3*c*r - 0.01*m; wall: m -> i : 0.005*m; wall: i -> r : 0.001*i",
           3000, **_line(1e-4, 30, c=1e-10), on_wall=("r", "m", "i")),
    _model("recruitment", {"c": 1, "m": 1e-15}, "wall: c -> m : 5*c*m - m", 12,
           **_line(1, 30, c=0.3), on_wall=("m",)),
    _model("a wall that saturates", {"c": 1, "m": 0}, "wall: c -> m : c/(c + 1e-4)", 3,
           **_line(1, 30, c=10), on_wall=("m",)),
    _model("Langmuir-Hinshelwood", {"a": 1, "b": 0.6, "p": 0, "q": 0},
           "wall: a -> p : 100*a*(1 - p - q) - p; wall: b -> q : 30*b*(1 - p - q) - 0.1*q;"
           "wall: p + q -> : 1e3*p*q", 5, **_line(1, 30, a=1, b=1), on_wall=("p", "q")),
]
FIXED = [
    _model("permeation with traps", {"c": 0, "b": 0}, "c -> b : 1e4*c*(3 - b) - 10*b", 3,
           **_line(1, 60, c=1), left={"c": 1}, right={"c": 0}),
    _model("Thiele's pellet", {"c": 0}, "c -> : 400*c^2", 0.1, **_line(1, 50, c=1), left={"c": 1}),
    _model("Frank-Kamenetskii", {"h": 0}, "-> h : 3.3*exp(h)", 3, **_line(1, 40, h=1),
           left={"h": 0}, right={"h": 0}),
    _model("a patch just large enough", {"n": "1e-8*sin(pi*x)"}, "-> n : 11*n*(1 - n)", 20,
           **_line(1, 40, n=1), left={"n": 0}, right={"n": 0}),
    _model("a morphogen", {"m": 0, "g": 0}, "m -> : 25*m; -> g : m^4/(m^4 + 1e-4) - g", 5,
           **_line(1, 50, m=1), left={"m": 1}),
    _model("a column that retards", {"c": 0}, "c -> : 0.3*c", 4, **_line(1, 200, c=0.01),
           capacity={"c": 5}, velocity=1, inflow={"c": 1}),
]
CONSTRAINED = [
    _model("Robertson, with a constraint", {"a": 1, "b": 0, "c": 0},
           "a -> b : 0.04*a - 1e4*b*c; b -> : 3e7*b^2; -> c : 1 - a - b - c", 1e6,
           capacity={"c": 0}),
    _model("a complex at equilibrium", {"s": 1, "c": 0, "p": 0},
           "-> c : s*(1 - c) - 1e-3*c; s -> p : c", 2, capacity={"c": 0}),
    _model("a tumour's nutrient", {"n": f"0.5*{SEED}", "c": 1},
           "-> n : n*(1 - n)*(c - 0.2); c -> : n*c", 30, **_line(30, 150, n=0.2, c=10),
           capacity={"c": 0}, right={"c": 1}),
    _model("ions at an electrode", {"V": 0, "p": 1, "m": 1}, "-> V : (p - m)/2", 200,
           **_line(8, 60, V=1, p=1, m=1), capacity={"V": 0}, left={"V": 8},
           right={"V": 0, "p": 1, "m": 1}, drift={"p": {"V": 1}, "m": {"V": -1}}),
    _model("a constant current", {"c": 0.05, "V": 0},
           "wall: V -> c : sqrt(c*(1 - c))*sinh((-V - log(c/(1 - c)))/2); -> V : 0.5", 1.4,
           **_line(1, 30, c=1), capacity={"V": 0}, on_global=("V",)),
    _model("a shadow system", {"a": "1 + 0.01*cos(pi*x)", "h": 1},
           "-> a : a^2/h - a; -> h : a^2 - h", 30, **_line(1, 60, a=0.01), capacity={"h": 0.1},
           on_global=("h",)),
    _model("Allen-Cahn that keeps its mass", {"u": "0.2 + 0.05*cos(pi*x)"},
           "-> u : u - u^3 - mean(u - u^3)", 20, **_line(1, 60, u=0.003)),
    _model("selection of a trait", {"n": "exp(-30*x^2)"}, "-> n : n*(1 + x - mean(n))", 40,
           **_line(1, 60, n=0.001)),
]
CROSSED = [
    _model("Keller-Segel", {"n": "1 + 0.01*cos(pi*x)", "c": 1}, "-> c : n - c", 4,
           **_line(1, 60, n=0.1, c=0.1), drift={"n": {"c": -0.8}}),
    _model("Keller-Segel, with a quick signal", {"n": "1 + 1e-6*cos(pi*x)", "c": 0},
           "-> c : n - c", 8, **_line(1, 60, n=0.1, c=0.1), drift={"n": {"c": -0.8}},
           capacity={"c": 0}),
    _model("Darken's uphill diffusion", {"c": 1, "s": "where(x < 0.49, 1, 0)"}, "c -> : 0", 1,
           **_line(1, 60, c=1, s=0.01), cross={"c": {"s": 0.4}}),
    _model("the telegraph equation", {"u": "exp(-60*x^2)", "v": 0}, "-> u : v; v -> : v", 3,
           **_line(1, 60), cross={"v": {"u": 1}}),
    _model("sine-Gordon", {"u": "3*exp(-x^2/4)", "v": 0}, "-> u : v; v -> : sin(u)", 25,
           **_line(20, 80), cross={"v": {"u": 1}}),
    _model("Caginalp's front", {"p": f"2*{SEED} - 1", "h": -0.7},
           "-> p : p - p^3 - h*(1 - p^2); -> 0.5 h : dt(p)", 60, **_line(40, 120, p=1, h=2)),
]
# fmt: on
TEXTBOOK = [*ECOLOGY, *EPIDEMICS, *ENZYMES, *COMBUSTION, *OSCILLATORS, *EXCITABLE, *WALLS]
TEXTBOOK += [*FIXED, *CONSTRAINED, *CROSSED]


def _reaction(rng: np.random.Generator, masses: dict[str, int]) -> str:
    """A reaction that makes no mass, so that no network blows up. Its constant is 1e-5 to 1e5."""
    names = list(masses)
    while True:
        taken = [*rng.choice(names, rng.integers(1, 3))]
        made = [*rng.choice(names, rng.choice(4, p=[0.1, 0.45, 0.4, 0.05]))]
        if rng.random() < 0.25:  # a catalyst, which may be a product too
            catalyst = rng.choice([*made, *names])
            taken, made = [taken[0], catalyst], [*made[:1], catalyst]
        gain = sum(map(masses.get, made)) - sum(map(masses.get, taken))
        if gain <= 0 and Counter(taken) != Counter(made):
            break
    first, kind, knee = taken[0], rng.random(), f"{10 ** rng.uniform(-5, 0):.3g}"
    if kind < 0.2:
        first = f"{first}/({first} + {knee})"
    elif kind < 0.27:
        first = f"{first}^2/({first}^2 + {knee}^2)"
    elif kind < 0.34:
        first = f"{first}/(1 + {rng.choice(names)}/{knee})"
    rate = "*".join([f"{10 ** rng.uniform(-5, 5):.3g}", first, *taken[1:]])
    return f"{' + '.join(taken)} -> {' + '.join(made)} : {rate}"


def network(seed: int) -> Kinetics:
    """A random network. One in three is on a line, and every other one is saved only at its end."""
    rng = np.random.default_rng(seed)
    masses = {name: int(rng.integers(1, 4)) for name in "abcdefg"[: rng.integers(2, 8)]}
    reactions = [_reaction(rng, masses) for _ in range(rng.integers(1, 2 * len(masses)) + 1)]
    end, on_line = float(f"{10 ** rng.uniform(-2, 4):.3g}"), seed % 3 == 0
    if rng.random() < 0.3:
        reactions.append(f"-> {rng.choice(list(masses))} : {10 ** rng.uniform(-3, 1) / end:.3g}")
    if rng.random() < 0.2:
        reactions[0] += f"*where(t {rng.choice(['<', '>'])} {rng.uniform(0, end):.3g}, 1, 0)"
    start = dict[str, float | str]()
    for i, name in enumerate(masses):
        size = float(f"{10 ** rng.uniform(-12 if rng.random() < 0.3 else -2, 1):.3g}")
        shape = rng.choice(["1", "(1 + 0.9*cos(pi*x))", "where(x < 0.21, 1, 0)", "exp(-50*x^2)"])
        start[name] = 0 if i and rng.random() < 0.3 else f"{size}*{shape}" if on_line else size
    more: dict = {"outputs": (1,)} if seed % 2 else {}
    if on_line:
        moving = [name for name in masses if rng.random() < 0.8]
        more |= _line(1, 30, **{n: float(f"{10 ** rng.uniform(-4, 1) / end:.3g}") for n in moving})
    return Kinetics(f"network {seed}", start, reactions, end, **more)


def general_network(seed: int) -> Kinetics:
    """A random network on a line, with capacities, fixed values and a field q that has no rate.

    q follows the first species, at each node or over the whole line. It slows a reaction, and may
    make a species drift.
    """
    model, rng = network(3 * seed), np.random.default_rng([seed, 1])
    size, is_global = float(str(model.start["a"]).split("*")[0]), rng.random() < 0.3
    first, *others = model.reactions
    follows = f"-> q : a/(a + {size}) - q"
    moving = [*model.diffusion]
    drifting = [] if is_global else [name for name in moving if rng.random() < 0.3]
    return replace(
        model,
        name=f"general {seed}",
        cells=8,  # since the reference's Jacobian is dense
        start=model.start | {"q": 0},
        reactions=[f"{first}/(1 + 3*q)", *others, follows],
        diffusion=model.diffusion | ({} if is_global else {"q": 0.01}),
        capacity={n: round(10 ** rng.uniform(-1, 1), 2) for n in model.start} | {"q": 0},
        on_global=("q",) * is_global,
        left={name: size * int(rng.choice([0, 1, 3])) for name in moving if rng.random() < 0.4},
        drift={name: {"q": rng.uniform(-5, 5) * model.diffusion[name]} for name in drifting},
    )
