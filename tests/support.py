"""What several test files need."""

import subprocess
import sys
from collections import deque
from pathlib import Path

import numpy as np

import liuwu_fem
from liuwu_fem import walls

ROOT = Path(__file__).parents[1]
TIMEOUT = 240
WALLS = {
    "liu-wu": walls.LiuWu(),
    "reaction": walls.Reaction(L=0.5, beta=2),
    "gms": walls.GMS(beta=2),
    "allen-cahn": walls.AllenCahn(),
    "static": walls.Static(),
}
SMALL_CASE = """\
[domain]
shape = "rectangle"
size = [1.0, 0.5]
cells = [16, 8]

[model]
epsilon = 0.08

[initial]
phi = "uniform(-0.5, 0.7)"

[time]
end = 0.01
scheme = "stabilized"
dt = 0.001
"""


def small_case(name="small.toml"):
    Path(name).write_text(SMALL_CASE)
    return name


def sets(*changes):
    return [f"--set={change}" for change in changes]


def command(ranks, *arguments):
    launcher = ["timeout", "-k", "5", str(TIMEOUT), "mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(ranks, *arguments, **options):
    """Run Python on some ranks: returns its status and all that it printed."""
    done = subprocess.run(
        command(ranks, *arguments),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TIMEOUT + 10,
        **options,
    )
    return done.returncode, done.stdout


def launch(ranks, *arguments, **options):
    return python(ranks, "-m", "liuwu_fem", *arguments, **options)


def succeeds(result):
    assert result[0] == 0, result[1]
    return result[1]


def refused(result, *phrases, status=2):
    """One message, with no traceback, that holds each phrase."""
    found, text = result
    assert found == status, text
    assert text.count("error:") == 1 and "Traceback" not in text, text
    for phrase in phrases:
        assert phrase in text, text


def line(cells, length=1.0, **options):
    return liuwu_fem.Domain.interval(size=length, cells=cells, **{"walls": []} | options)


def last(states):
    return deque(states, maxlen=1)[0]


def gap(a, b):
    """The greatest difference of φ between two states on one mesh."""
    return np.abs(a.phi.x.array - b.phi.x.array).max()


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
