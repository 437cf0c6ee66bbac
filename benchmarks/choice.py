"""Each bundled case with error-controlled steps: `auto` against the better of its two schemes.

python benchmarks/choice.py [TRIES] [CASE...]

A scheme that has taken as long as `auto` is stopped, since it cannot be the better by any margin.
"""

import math
import sys

from harness import liuwu

from liuwu_fem._case import bundled

tries, missed = int(sys.argv[1]) if len(sys.argv) > 1 else 2, []
for case in sys.argv[2:] or bundled.names():
    runs, best = {}, dict.fromkeys(["auto", "chebyshev", "implicit"], math.inf)
    for _ in range(tries):
        for scheme in best:
            limit = None if scheme == "auto" else best["auto"]
            runs[scheme] = run = liuwu(case, f"time.scheme={scheme}", "time.dt=auto", limit=limit)
            best[scheme] = min(best[scheme], run["seconds"])
        if (ratio := best["auto"] / min(best.values())) < 1.1:
            break
    times = ", ".join(f"{k} {v:.2f} s" if v < math.inf else f"{k} longer" for k, v in best.items())
    steps = "{explicit_steps} explicit and {implicit_steps} implicit steps".format(**runs["auto"])
    print(f"{case}: {times}; ratio {ratio:.2f}; {steps}", flush=True)
    missed += [case] * (ratio > 1.25)
if missed:
    sys.exit(f"auto takes over 1.25 times as long as the better scheme for: {', '.join(missed)}.")
