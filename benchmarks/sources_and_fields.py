"""The cost of a source against its terms, and of the set-up against the number of fields.

python benchmarks/sources_and_fields.py [long] [pulses] [moving] [fields]

Each case runs beside commit 8435fac, which looked at every term of a source in every step, and at
every pair of fields in the set-up. Times are the processor's, and leave out the imports.
"""

import json
import math
import sys
import tempfile
import time
from pathlib import Path

from harness import HERE, checkout_of, least, measure

EARLIER, LIMIT = "8435fac", 20  # the seconds after which a run of that commit is ended
LINE = 'domain = { shape = "interval", walls = [] }\nfield.c.diffusion = 0.001\n'
MOVING = f"""{LINE}time.end = 1
source.c = "where(0.33 < t < 0.34, 100, 0) * exp(-((x - 0.2 - t)/0.001)^2) / (sqrt(pi)*0.001)"
"""
FRONT = "tanh((y - (0.25 + 0.0075*t*sin(8*pi*x) + 0.03*sin(22*pi*x + C*t)))/w)"
SPEED = "0.0075*sin(8*pi*x) + 0.03*C*cos(22*pi*x + C*t)"
SLOPE = "0.06*pi*t*cos(8*pi*x) + 0.66*pi*cos(22*pi*x + C*t)"
BEND = "-0.48*pi^2*t*sin(8*pi*x) - 14.52*pi^2*sin(22*pi*x + C*t)"
LONG = f"""
parameters = {{ k = 4e-4, w = "sqrt(2*k)", C = "0.0625*pi" }}
domain = {{ shape = "rectangle", size = [1, 0.5], cells = [100, 50], periodic = ["x"], walls = [] }}
field.e = {{ initial = "(1 - {FRONT.replace("*t", "*0")})/2", gradient = "k", relaxation = 1 }}
energy.bulk = "e^2*(1 - e)^2"
source.e = "(1 - {FRONT}^2)/(2*w) * ({SPEED} - k*({BEND}) - 2*k*{FRONT}*({SLOPE})^2/w)"
reaction.floor = {{ on = ["bottom"], rate = "10*(1 - e)", changes = {{ e = 1 }} }}
reaction.roof = {{ on = ["top"], rate = "-10*e", changes = {{ e = 1 }} }}
time.end = 8
"""


def pulses(count):
    train = "+".join(f"({i}.3<t<{i}.4)" for i in range(count))
    return f'{LINE}time.end = {count}\nsource.c = "{train}"'


def fields(count):
    start = 'domain = { shape = "interval", cells = 20, walls = [] }\ntime.end = 0.1\n'
    lines = (f'field.c{i} = {{ diffusion = {1 + i / count}, initial = "x" }}' for i in range(count))
    return start + "\n".join(lines)


def timed(case, scheme):
    """Run a case in this process, with a stopwatch on the set-up and on following the source."""
    import liuwu_fem
    from liuwu_fem._cli import run  # noqa: F401  (so that its import is not timed)
    from liuwu_fem._cli.main import main
    from liuwu_fem._time.forcing import Forcing

    spent = {"all": 0.0, "setup": 0.0, "source": 0.0}

    def watched(function, key):
        def wrapper(*arguments, **options):
            began = time.process_time()
            result = function(*arguments, **options)
            spent[key] += time.process_time() - began
            return result

        return wrapper

    for name in ("__init__", "begin", "next_stop", "switches_at", "error", "is_settled"):
        setattr(Forcing, name, watched(getattr(Forcing, name), "source"))
    liuwu_fem.Simulation.__init__ = watched(liuwu_fem.Simulation.__init__, "setup")
    if status := watched(main, "all")(["run", case, "-o", "out", f"--set=time.scheme={scheme}"]):
        sys.exit(status)
    times = liuwu_fem.load("out").history["time"]
    off = sum(not 0.33 < t <= 0.34 for t in times[1:])
    print(json.dumps(spent | {"steps": len(times) - 1, "off": off}))


def side_by_side(name, text, scheme, earlier):
    """Today's result and the earlier one, whose times are infinite if it was ended."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder) / "case.toml").write_text(text)
        command = str(HERE.resolve() / Path(__file__).name), "--timed", case, scheme
        now = least([measure(*command) for _ in range(2)], "all")
        before = measure(*command, checkout=earlier, limit=LIMIT)
    ratio = before.get("all", math.inf) / now["all"]
    print(f"{name}, {scheme}: " + (f"{ratio:.1f} times quicker" if "all" in before else ""))
    for label, r in (("now", now), ("before", before)):
        found = f"not done after {LIMIT} s"
        if "all" in r:
            found = (
                f"{r['all']:.2f} s, of which set-up {r['setup']:.2f} s and following the source "
            )
            found += f"{r['source'] / r['all']:.0%}; {r['steps']} steps"
            found += f", {r['off']} with the source off" * (text == MOVING)
        print(f"    {label:7}{found}", flush=True)
    return now


def compare(chosen, scheme, earlier):
    """Yield the name of each figure, its value, and the most that it may be."""
    if "long" in chosen:
        run = side_by_side("a long source", LONG, scheme, earlier)
        yield "the share of a long source", run["source"] / run["all"], 0.2
    if "pulses" in chosen:
        few, many = (side_by_side(f"{n} pulses", pulses(n), scheme, earlier) for n in (50, 500))
        yield "500 pulses against 50", many["all"] / few["all"], 10
    if "moving" in chosen:
        run = side_by_side("a moving source", MOVING, scheme, earlier)
        yield "steps while a source is off", run["off"], 60
    if "fields" in chosen:
        few, many = (side_by_side(f"{n} fields", fields(n), scheme, earlier) for n in (30, 100))
        yield "the set-up of 100 fields against 30", many["setup"] / few["setup"], 4


if sys.argv[1:2] == ["--timed"]:
    timed(*sys.argv[2:])
else:
    missed = []
    with checkout_of(EARLIER) as earlier:
        for scheme in ("implicit", "chebyshev"):
            chosen = sys.argv[1:] or ["long", "pulses", "moving", "fields"]
            for name, value, most in compare(chosen, scheme, earlier):
                print(f"  {name}: {value:.3g}, and at most {most} is wanted")
                missed += [f"{name}, {scheme}"] * (value > most)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
