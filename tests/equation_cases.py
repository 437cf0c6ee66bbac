"""Small cases with fixed values, constraints, cross diffusion and gradients, for many tests."""

import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI

from liuwu_fem import load_case

SQUARE = '[domain]\nshape = "rectangle"\nsize = [1, 1]\ncells = [10, 8]\n'
BARE = SQUARE + "walls = []\n"
WELL = '[energy]\nbulk = "(c^2 - 1)^2/0.4"\n'
BLOB = '"tanh((0.3 - sqrt((x - 0.4)^2 + (y - 0.45)^2))/0.15)"'
CASES = {
    "fixed": BARE
    + """
    [field.c]
    diffusion = "1 + c^2/2"
    capacity = "1 + x"
    [field.b]
    diffusion = 0.3
    [reaction.binding]
    rate = "2*c - b"
    changes = { c = -1, b = 1 }
    [boundary.left]
    value = { c = "1 + sin(9*t)*y" }
    [boundary.top]
    value = { c = 0.5, b = "where(t < 0.04, 0, 1)" }
    """,
    "fixed with a wall": SQUARE
    + """
    walls = ["bottom"]
    [field.c]
    diffusion = 1
    [field.s]
    on = "wall"
    trace_of = "c"
    capacity = 2
    diffusion = 0.5
    [field.a]
    on = "wall"
    diffusion = 1
    [boundary.left]
    value = { c = 1, a = "t" }
    [boundary.right]
    value = { s = 0.3 }
    """,
    "a fixed phase": BARE
    + WELL
    + f"""
    [field.c]
    gradient = 0.1
    relaxation = 1
    initial = {BLOB}
    [boundary.left]
    value = {{ c = "-1 + t" }}
    """,
    "a reservoir": SQUARE
    + f"""
    walls = ["bottom"]
    [model]
    epsilon = 0.15
    mobility = 0.1
    [initial]
    phi = {BLOB}
    [boundary.left]
    value = {{ mu = -0.2 }}
    [boundary.top]
    value = {{ phi = -1 }}
    """,
    "ions": BARE
    + """
    [field.V]
    capacity = 0
    diffusion = 0.05
    [field.p]
    initial = 1
    diffusion = { p = 1, V = "p" }
    [field.m]
    initial = 1
    diffusion = { m = 2, V = "-2*m" }
    [reaction.charge]
    rate = "p - m"
    changes = { V = 1 }
    [boundary.left]
    value = { V = "1 + y" }
    [boundary.right]
    value = { V = 0, p = 1, m = 1 }
    """,
    "a floating potential": BARE
    + f"""
    [field.c]
    gradient = 0.1
    mobility = 0.1
    initial = {BLOB}
    [field.V]
    capacity = 0
    gradient = -0.01
    relaxation = 1
    [field.mean_c]
    on = "global"
    capacity = 0
    [reaction.mean]
    rate = "c - mean_c"
    changes = {{ mean_c = 1 }}
    [energy]
    bulk = "(c^2 - 1)^2/0.4 + V*(c - mean_c)"
    """,
    "a constant current": SQUARE
    + """
    walls = ["left", "top"]
    [field.c]
    diffusion = 1
    initial = 0.2
    [field.voltage]
    on = "global"
    capacity = 0
    [reaction.insertion]
    on = "wall"
    rate = "sqrt(c*(1 - c))*sinh((-voltage - log(c/(1 - c)))/2)"
    changes = { c = 1, voltage = -1 }
    [source]
    voltage = 1.5
    """,
    "a multiplier": BARE
    + f"""
    [field.c]
    gradient = 0.1
    relaxation = 1
    initial = {BLOB}
    [field.lam]
    on = "global"
    capacity = 0
    relaxation = 1
    [energy]
    bulk = "(c^2 - 1)^2/0.4 + lam*(c + 0.3 - t)"
    """,
    "a mean": BARE
    + WELL
    + f"""
    [field.c]
    gradient = 0.1
    relaxation = 1
    initial = {BLOB}
    [reaction.volume]
    rate = "mean(mu_c)"
    changes = {{ c = 1 }}
    """,
    "a pool": SQUARE
    + """
    [field.pool]
    on = "global"
    capacity = 2
    initial = 1
    [field.s]
    on = "wall"
    diffusion = "0.1 + wall_mean(s)"
    initial = "x"
    [reaction.binding]
    on = "wall"
    rate = "pool*(0.1 + s^2/(1 + s^2)) - s"
    changes = { s = 1, pool = -1 }
    """,
    "viscous": SQUARE
    + f"""
    [model]
    epsilon = 0.15
    mobility = 0.1
    [initial]
    phi = {BLOB}
    [reaction.viscosity]
    rate = "0.05*dt(phi)"
    changes = {{ mu = 1 }}
    [reaction.friction]
    on = "wall"
    rate = "0.02*dt(psi)"
    changes = {{ mu_wall = 1 }}
    """,
    "latent heat": BARE
    + WELL
    + f"""
    [field.c]
    gradient = 0.1
    anisotropy = "1 + 0.05*cos(4*theta)"
    relaxation = "1/(1 + 0.05*cos(4*theta))^2"
    initial = {BLOB}
    [field.T]
    diffusion = 1
    initial = -0.5
    [reaction.heat]
    rate = "dt(c)"
    changes = {{ T = 0.5 }}
    [reaction.drive]
    rate = "T*(1 - c^2)^2"
    changes = {{ mu_c = 5 }}
    """,
    "tensors": SQUARE
    + """
    [field.a]
    diffusion = { a = [[1, 0.3], [0.1, 0.5]], b = -0.2 }
    initial = "x*y"
    [field.b]
    diffusion = { b = ["1 + a^2", 0.2], a = "0.1*a*x", mu_c = 0.01 }
    initial = "cos(3*x)"
    [field.c]
    gradient = [[0.1, 0.02], [0.02, 0.05]]
    mobility = [0.1, "0.05 + 0.05*c^2"]
    initial = "sin(3*x + 2*y)"
    [field.s]
    on = "wall"
    diffusion = [1, 0.1]
    initial = "x - y^2"
    [energy]
    bulk = "(c^2 - 1)^2/4"
    """,
    "gradients": SQUARE
    + """
    [field.h]
    diffusion = "0.3 + (dx(h)^2 + dy(h)^2)/9"
    initial = "sin(3*x)*y"
    [field.c]
    relaxation = 1
    initial = "x - y^2"
    [field.s]
    on = "wall"
    relaxation = 1
    initial = "x*y"
    [reaction.growth]
    rate = "dx(h*c)^2/4 + dy(mu_c)/1000"
    changes = { h = 1 }
    [energy]
    bulk = "sqrt(1 + dx(c)^2 + dy(c)^2) + c^2*dx(c)^2/9 + c^4/4"
    wall = "(dx(s)^2 + dy(s)^2)/2 + s^2"
    """,
    "a wave": SQUARE
    + """
    [field.u]
    initial = "cos(pi*x)*cos(pi*y)"
    [field.v]
    diffusion = { u = 1 }
    [reaction.motion]
    rate = "v"
    changes = { u = 1 }
    """,
    "carried": BARE
    + """
    [field.c]
    capacity = 2
    diffusion = 0.2
    [field.V]
    capacity = 0
    diffusion = 1
    [reaction.charge]
    rate = "c - V"
    changes = { V = 1 }
    [convection]
    velocity = [1, 0]
    [boundary.left]
    value = { c = "1 + y" }
    """,
}
EXPLICIT = [
    *("fixed", "fixed with a wall", "a fixed phase", "a mean", "a pool"),
    *("latent heat", "tensors", "gradients"),
]


def case_text(name):
    return CASES.get(name, name) + "\n[time]\nend = 0.1\n"


def simulation(name, **changes):
    """The simulation of one of the cases, or of some text. A __ in a key stands for a dot."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(case_text(name))
        changes = {key.replace("__", "."): value for key, value in changes.items()}
        return load_case(MPI.COMM_WORLD.bcast(path), changes)


def history(name, **changes):
    run = simulation(name, **changes)
    for _ in run.run():
        pass
    return run.history


def gap_between(first, second):
    """The greatest difference of a column at the end, as a share of its size or of 0.1."""
    skipped = {"step", "dt", "iterations", "nodes"}
    gaps = {
        name: abs(first[name][-1] - second[name][-1]) / max(np.abs(first[name]).max(), 0.1)
        for name in first.keys() - skipped
    }
    return max(gaps.values()), max(gaps, key=gaps.get)
