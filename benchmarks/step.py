"""A stabilised step of `liuwu run` against a plain DOLFINx script, and on two ranks.

python benchmarks/step.py
"""

from harness import least, liuwu, measure

for cells, steps, tries in ((100, 300, 5), (400, 40, 3)):
    case = "droplet", f"domain.cells={[cells] * 2}", f"time.end={steps * 2e-4}", "output={}"
    rounds = [
        (measure("peer_plain.py", cells, steps), liuwu(*case), liuwu(*case, ranks=2))
        for _ in range(tries)
    ]
    plain, one, two = (least(list(results), "step") for results in zip(*rounds, strict=True))
    assert abs(plain["energies"][-1] - one["energies"][-1]) < 1e-8, (
        "the two solve different problems"
    )
    print(
        f"{cells} x {cells}: plain {plain['step'] * 1e3:.2f} ms, liuwu {one['step'] * 1e3:.2f} ms, "
        f"{plain['step'] / one['step']:.1f} times quicker; the solve is "
        f"{one['solve'] / one['step']:.0%} of a step; two ranks take "
        f"{two['step'] / one['step']:.2f} of the time of one"
    )

for ranks in (1, 2):
    short = least([liuwu("droplet", "time.end=0.002", ranks=ranks) for _ in range(3)], "seconds")
    print(f"ten steps on {ranks}, from the command to the prompt: {short['seconds']:.2f} s")
