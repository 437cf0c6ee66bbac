"""The first rising bubble on one core, against commit 8435fac, a plain script and pyoomph.

python benchmarks/bubble.py [PYTHON]

PYTHON is an interpreter that has pyoomph (pip install pyoomph). Without it, that rival is left out.
All the programs solve the left half of the box, and the times are the processor's.
"""

import statistics
import sys
from typing import Any

import numpy as np
from harness import checkout_of, least, liuwu, measure

# The centre at t = 1, 2 and 3, and the greatest velocity, amid the codes of Hysing and others
PUBLISHED = [0.66925, 0.88805, 1.08085, 0.2419]
# Ever finer settings for pyoomph: the size of the cells, and the number of steps
LADDER = [(0.2, 12), (0.15, 15), (0.12, 20), (0.1, 30), (0.08, 60)]


def errors(run: dict[str, Any]) -> np.ndarray:
    found = [*np.interp([1, 2, 3], run["time"], run["centre"]), max(run["rise"])]
    return np.abs(np.divide(found, PUBLISHED) - 1)


def error(run: dict[str, Any]) -> float:
    return float(errors(run).max())


liuwu("rising-bubble-1", "time.end=1e-3")  # this compiles the forms
ours = liuwu("rising-bubble-1")
print(
    f"liuwu: {ours['cpu']:.1f} s, {ours['steps']} steps, {ours['nodes']:,} nodes at the end, "
    f"error {error(ours):.2%}, and {errors(ours)[:3].max():.2%} in the centre",
    flush=True,
)

with checkout_of("8435fac") as earlier:
    liuwu("rising-bubble-1", "time.end=1e-3", checkout=earlier)
    old = liuwu("rising-bubble-1", checkout=earlier)
print(
    f"commit 8435fac: {old['cpu']:.1f} s, or {old['cpu'] / ours['cpu']:.2f} times as long, "
    f"{old['steps']} steps, {old['nodes']:,} nodes at the end, error {error(old):.2%}",
    flush=True,
)

plain = measure("peer_plain_bubble.py", 5)
step, end = statistics.median(plain["durations"][1:]), plain["time"][-1]
print(
    f"The plain script: {plain['unknowns']:,} unknowns, {step:.2f} s for a step of "
    f"{statistics.median(plain['iterations'][1:]):g} Newton iterations, so {300 * step:.0f} s, or "
    f"{300 * step / ours['cpu']:.1f} times as long. At t = {end} its bubble rises at "
    f"{plain['rise'][-1]:.4f}, and ours at {np.interp(end, ours['time'], ours['rise']):.4f}",
    flush=True,
)

for h, steps in LADDER if sys.argv[1:] else []:
    tries = [measure("peer_pyoomph.py", h, steps, python=sys.argv[1]) for _ in range(2)]
    theirs = least(tries, "cpu")
    print(
        f"pyoomph, h = {h}, {steps} steps: {theirs['unknowns']:,} unknowns, {theirs['cpu']:.1f} s, "
        f"or {theirs['cpu'] / ours['cpu']:.3f} times as long, error {error(theirs):.2%}",
        flush=True,
    )
    if error(theirs) <= error(ours):
        break
