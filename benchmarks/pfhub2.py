"""PFHub 2b to t = 100 on one core: the energies and the times of liuwu-fem and py-pde.

python benchmarks/pfhub2.py [PYTHON]

PYTHON is an interpreter that has py-pde (pip install py-pde); the default is this one.
"""

import sys

from harness import liuwu, measure

python = sys.argv[1] if len(sys.argv) > 1 else sys.executable
ours = liuwu("pfhub-2b")
print(f"liuwu-fem, at default settings: {ours['seconds']:.0f} s, {ours['steps']} steps", flush=True)
peer = measure("peer_pypde_2b.py", 1e-4, python=python)
print(f"py-pde, adaptive Euler: {peer['seconds']:.0f} s")

gaps = []
for t, energy, other in zip(peer["times"], ours["energies"], peer["energies"], strict=True):
    gaps.append(abs(energy / other - 1))
    print(f"t = {t:<4} liuwu-fem {energy:8.2f}  py-pde {other:8.2f}  gap {gaps[-1]:.3%}")
if max(gaps) > 0.005:
    sys.exit("The energies differ by more than 0.5%.")
