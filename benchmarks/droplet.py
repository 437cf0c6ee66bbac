"""The droplet to t = 0.1: the default scheme against the stabilised one at an accurate step.

python benchmarks/droplet.py
"""

from harness import least, liuwu

ACCURATE_STEP = 4e-7  # at which the stabilised scheme is within 1e-3 at t = 0.002

sample = f"time.dt={ACCURATE_STEP}", f"time.end={1000 * ACCURATE_STEP}", "output={}"
rounds = [(liuwu("droplet", "time={end=0.1}"), liuwu("droplet", *sample)) for _ in range(3)]
default = least([first for first, _ in rounds], "seconds")
stabilised = least([second for _, second in rounds], "step")["step"] * 0.1 / ACCURATE_STEP
print(f"default: {default['steps']} steps, {default['seconds']:.2f} s for the whole command")
print(f"stabilised: {stabilised:.0f} s, extrapolated from the cost of 1000 steps")
print(f"{stabilised / default['seconds']:.0f} times sooner")
