"""What a fit costs beside a run, and what a long table costs beside its formula.

python benchmarks/fit.py [fit] [tables]
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import ENVIRONMENT, least, liuwu, measure

ROWS = 100_000
CASE = """
data.own.file = "{file}"
domain = {{ shape = "rectangle", size = [1, 1], cells = [{cells}, {cells}], walls = [] }}
time.end = {end}
"""
USES = {  # the lines of a case, its end, and the function with its table's range
    "of the time, in a source": (
        'field.c.diffusion = 0.01\nsource.c = "{} * cos(pi * x)"',
        ("t", "sin(20 * t)", 1, np.linspace(0, 1, ROWS), lambda t: np.sin(20 * t)),
    ),
    "of the position, in a source": (
        'field.c.diffusion = 0.01\nsource.c = "{} * cos(20 * t)"',
        ("x", "sin(9 * x)", 1, np.linspace(0, 1, ROWS), lambda x: np.sin(9 * x)),
    ),
    "of a field, in a rate": (
        'field.c = {{ diffusion = 0.01, initial = "x * y" }}\n'
        'reaction.own = {{ rate = "{}", changes = {{ c = 1 }} }}',
        ("c", "c * (1 - c)", 5, np.linspace(0, 1, ROWS), lambda c: c * (1 - c)),
    ),
    "of a field, as the potential": (
        'model = {{ epsilon = 0.02, potential = "{}" }}\ninitial.phi = "uniform(-0.5, 0.5)"',
        (
            "phi",
            "(phi^2 - 1)^2 / 4",
            0.003,
            np.linspace(-1.5, 1.5, ROWS),
            lambda u: (u * u - 1) ** 2 / 4,
        ),
    ),
}


def tables() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table, case = Path(folder, "own.csv"), Path(folder, "case.toml")
        for use, (lines, (variable, formula, end, x, function)) in USES.items():
            np.savetxt(table, np.c_[x, function(x)], "%.10g", ",", header="x,y", comments="")
            rounds = []
            for _ in range(4):
                rounds.append(pair := [])
                for own in (f"own({variable})", formula):
                    text = CASE.format(file=table, cells=200, end=end) + lines.format(own)
                    case.write_text(text if own != formula else text.split("\n", 2)[2])
                    pair.append(liuwu(str(case)))
            ratios = [
                least([own for own, _ in rounds], key)[key]
                / least([own for _, own in rounds], key)[key]
                for key in ("seconds", "stepping")
            ]
            steps = " and ".join(str(own["steps"]) for own in rounds[0])
            print(f"a table {use}: {ratios[0]:.2f} in all, {ratios[1]:.2f} for the steps ({steps})")


def counted(what: str) -> None:
    """Do a run or a fit with an empty cache, and print its time in steps and what it compiled."""
    import liuwu_fem
    from liuwu_fem._simulation.loop import TimeLoop

    seconds, step = [], TimeLoop._step

    def timed(loop, clock):
        began = time.perf_counter()
        found = step(loop, clock)
        seconds.append(time.perf_counter() - began)
        return found

    TimeLoop._step, runs = timed, 1
    if what == "fit":
        runs += liuwu_fem.fit("frap", "D,k_on,k_off", "frap.csv", folder="out").runs
    else:
        best = {"parameters": {"D": 5, "k_on": 3, "k_off": 0.4}}
        simulation = liuwu_fem.load_case("frap", best)
        with liuwu_fem.Writer(simulation, "out") as writer:
            for state in simulation.run():
                writer.write(state)
    libraries = len([*Path(os.environ["XDG_CACHE_HOME"]).rglob("*.so")])
    print(json.dumps({"stepping": sum(seconds), "runs": runs, "libraries": libraries}))


def fit() -> None:
    found = {}
    for what in ("run", "fit"):
        with tempfile.TemporaryDirectory() as cache:
            ENVIRONMENT["XDG_CACHE_HOME"] = cache
            first, *warm = (measure("fit.py", "--count", what) for _ in range(4))
            found[what] = least(warm, "stepping") | {"libraries": first["libraries"]}
    del ENVIRONMENT["XDG_CACHE_HOME"]
    run, own = found.values()
    print(
        f"frap, with three parameters: {own['runs']} runs, whose steps take "
        f"{own['stepping'] / run['stepping']:.1f} times as long as those of one run at the true "
        f"values. It compiles {own['libraries']} libraries, and the one run {run['libraries']}."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--count"]:
        counted(sys.argv[2])
    else:
        for name in sys.argv[1:] or ["fit", "tables"]:
            {"fit": fit, "tables": tables}[name]()
