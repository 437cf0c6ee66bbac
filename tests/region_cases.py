"""Small cases with regions or a solid, which the tests pair with every other feature."""

import tempfile
from pathlib import Path

from support import last

from liuwu_fem import load_case

SQUARE = """
[domain]
shape = "rectangle"
size = [3, 1]
cells = [18, 6]
[region.core]
where = "(x - 0.55)^2 + (y - 0.5)^2 < 0.1"
[region.rest]
[boundary.skin]
between = ["core", "rest"]
[time]
end = 0.02
"""
COMPARTMENTS = """
[field.a]
on = ["core"]
diffusion = 0.5
initial = "1 + x"
[field.b]
on = ["rest"]
diffusion = "1 + b"
initial = "exp(-x)"
[field.s]
on = ["skin"]
diffusion = 0.3
initial = "y"
[reaction.pore]
on = ["skin"]
rate = "2*b - a"
changes = { a = 1, b = -1 }
[reaction.binding]
on = ["skin"]
rate = "3*a - s"
changes = { a = -1, s = 1 }
[history]
level = "mean(a, core)"
passing = "integral(2*b - a, skin)"
"""
PHASES = """
[model]
epsilon = 0.25
[initial]
phi = "0.8*cos(2*pi*x/3 - 1)*cos(2*pi*y)"
"""


def _walled(text, walls):
    return SQUARE.replace("[18, 6]", f"[18, 6]\nwalls = {walls}") + text


def _phases(keys):
    return PHASES.replace("[initial]", f"{keys}\n[initial]")


CASES = {  # the core is so far to the left that some of three ranks have none of it
    "compartments": SQUARE + COMPARTMENTS,
    "a wall seen from inside": _walled(_phases('on = ["core"]\nwall = "gms"'), ["skin"]),
    "a wall with two sides": _walled(_phases('wall_potential = "psi"'), ["skin", "top"]),
    "energies by region": SQUARE + PHASES + '[energy.parts]\ncore = "phi"\nskin = "phi^2"',
    "a crystal": SQUARE
    + PHASES
    + """
[elasticity]
stiffness = { c11 = 4, c12 = 2, c44 = 3 }
misfit = [["0.5*phi", "0.2*phi"], ["0.2*phi", "inside(core)"]]
[history]
shear = "maximum(stress_xy)"
""",
    "a loaded solid": SQUARE
    + PHASES
    + """
[elasticity]
young = "(3 + phi)*(1 + inside(core))"
poisson = 0.3
misfit = "0.3*phi^3"
[boundary.left]
displacement = [0, "0.1*y"]
[boundary.right]
traction = [0.5, 0]
""",
    "a solid core": SQUARE
    + PHASES
    + '[elasticity]\non = ["core"]\nyoung = 5\npoisson = 0.2\nmisfit = "phi"',
}
GRADIENT_FLOWS = [name for name in CASES if name != "compartments"]


def loaded(text, **changes):
    """A case's simulation. A double underscore in a key stands for a dot."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(text)
        return load_case(path, {key.replace("__", "."): own for key, own in changes.items()})


def history(text, **changes):
    last((run := loaded(text, **changes)).run())
    return dict(run.history)
