"""The Cahn-Hilliard cases under this checkout and under an earlier commit, side by side.

Both take the same scheme. Since commit 8435fac, that holds for the cases at default settings too.

python benchmarks/release.py [COMMIT] [TRIES] [CASE...]
"""

import sys

from harness import HERE, checkout_of, least, liuwu

IMPLICIT = "time.scheme=implicit"
CUBE = "spinodal-3d", "output={}"
CASES = {
    "ten steps": ("droplet", "time.end=0.002"),
    "droplet": ("droplet",),
    "droplet, 400²": ("droplet", "domain.cells=[400,400]", "time.end=0.02", "output={}"),
    "pfhub-1b, as bundled": ("pfhub-1b",),
    "spinodal-3d": ("spinodal-3d",),
    "rising-bubble-1": ("rising-bubble-1",),
    "wall-liu-wu": ("wall-liu-wu", IMPLICIT),
    "wall-static": ("wall-static", IMPLICIT),
    "sessile": ("sessile", IMPLICIT),
    "slab": ("slab", IMPLICIT),
    "pfhub-1b": ("pfhub-1b", IMPLICIT),
    "cube, stabilised": (
        *CUBE,
        "domain.cells=[48,48,48]",
        'time={scheme="stabilized",dt=1e-5,end=2e-4}',
    ),
    "cube, implicit": (
        *CUBE,
        "domain.cells=[24,24,24]",
        "model.epsilon=0.042",
        "time.end=0.01",
        IMPLICIT,
    ),
}
commit = sys.argv[1] if len(sys.argv) > 1 else "974ddc3"
tries = int(sys.argv[2]) if len(sys.argv) > 2 else 3

with checkout_of(commit) as earlier:
    for name in sys.argv[3:] or CASES:
        rounds = [
            [liuwu(*CASES[name], checkout=checkout) for checkout in (HERE.parent, earlier)]
            for _ in range(tries)
        ]
        new, old = (least(list(results), "seconds") for results in zip(*rounds, strict=True))
        counts = (
            f"{key} {new[key]} against {old[key]}"
            for key in ("steps", "solver_setups", "linear_solves")
        )
        print(
            f"{name}: {new['seconds']:.2f} s against {old['seconds']:.2f} s, ratio "
            f"{new['seconds'] / old['seconds']:.3f}, or {new['cpu'] / old['cpu']:.3f} of the "
            f"processor's time; {', '.join(counts)}",
            flush=True,
        )
