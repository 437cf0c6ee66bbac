"""The whole command at default settings, on one core, against peers and against the first release.

python benchmarks/speed.py PYTHON [pfhub-1a] [pfhub-1b] [pfhub-2b] [cube] [open-cube] [ball]

PYTHON is an interpreter that has py-pde (pip install py-pde). Our run is taken before and after
the rival's, twice each, and the quickest counts.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import checkout_of, least, liuwu, measure
from pfhub_start import LINEAR, error

Result = dict[str, Any]
CUBE = "spinodal-3d", "domain.cells=[32,32,32]", "model.epsilon=0.032", "time.end=0.04"
BALL = "spinodal-3d", 'domain={shape="ball", radius=0.5, h=0.0205}', "model.epsilon=0.0205"
BALL += ("time.end=0.0026",)  # in units of epsilon cubed, a quarter of the cube's time


def race(case: tuple[str, ...], rival: str, run: Callable[[], Result]) -> tuple[Result, Result]:
    before, theirs = [liuwu(*case) for _ in range(2)], run()
    ours = least([*before, *(liuwu(*case) for _ in range(2))], "seconds")
    print(
        f"{name}, {ours['nodes']:,} nodes: {ours['seconds']:.2f} s, in {ours['explicit_steps']} "
        f"explicit and {ours['implicit_steps']} implicit steps with {ours['evaluations']:,} "
        f"evaluations. {rival}: {theirs['seconds']:.2f} s, or "
        f"{theirs['seconds'] / ours['seconds']:.2f} times as long",
        flush=True,
    )
    return ours, theirs


def py_pde(case: tuple[str, ...], script: str) -> tuple[Result, Result]:
    return race(case, "py-pde", lambda: measure(script, 1e-4, python=sys.argv[1]))


def difference(ours: list[float], theirs: list[float]) -> float:
    return float(np.abs(np.divide(ours, theirs) - 1).max())


def pfhub_1a() -> None:
    def spectral() -> Result:
        return least([measure("peer_spectral.py", 0.0055) for _ in range(3)], "seconds")

    ours, theirs = race(("pfhub-1a", *LINEAR), "The spectral script", spectral)
    gap = difference(ours["energies"][1:], theirs["energies"])
    print(f"  it is exact in space, so the energies differ by up to {gap:.1%}")


def pfhub_1b() -> None:
    ours, theirs = py_pde(("pfhub-1b", *LINEAR), "peer_pypde.py")
    print(f"  errors: ours {error(ours['energies'][1:]):.2%}, its {error(theirs['energies']):.2%}")


def pfhub_2b() -> None:
    ours, theirs = py_pde(("pfhub-2b", *LINEAR), "peer_pypde_2b.py")
    print(
        f"  the energies differ by at most {difference(ours['energies'], theirs['energies']):.3%}"
    )


def open_cube() -> None:
    ours, theirs = py_pde((*CUBE, "domain.walls=[]"), "peer_pypde_cube.py")
    print(f"  from other noise, E is {ours['energies'][-1]:.2f} and {theirs['energies'][-1]:.2f}")


def first_release(case: tuple[str, ...]) -> None:
    with checkout_of("974ddc3") as earlier:
        runs = race(case, "The first release", lambda: liuwu(*case, checkout=earlier))
    converged = liuwu(*case, "time.tolerance=1e-5")["energies"]
    ours, theirs = (difference(run["energies"], converged) for run in runs)
    print(f"  errors of the energy: ours {ours:.1e}, its {theirs:.1e}")


RACES = {
    "pfhub-1a": pfhub_1a,
    "pfhub-1b": pfhub_1b,
    "pfhub-2b": pfhub_2b,
    "cube": lambda: first_release(CUBE),
    "open-cube": open_cube,
    "ball": lambda: first_release(BALL),
}
for name in sys.argv[2:] or RACES:
    RACES[name]()
