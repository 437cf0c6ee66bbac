"""The time left that a run prints, on a clock that the test sets."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from liuwu_fem._simulation import progress as module


@pytest.fixture
def estimates(monkeypatch, capsys):
    """For steps of a minute each: at each but the last, the time said to be left over the truth."""

    def run(steps, start=0.0):
        clock = SimpleNamespace(now=0.0)
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
        times = start + np.cumsum(steps)
        progress, ratios = module.Progress(start, times[-1]), []
        progress.show(0, start, 0.0, 1.0)
        for index, (t, dt) in enumerate(zip(times[:-1], steps, strict=False), 1):
            clock.now = 60.0 * index
            progress.show(index, t, dt, 1.0)
            said = re.search(r"(\?|([\d.]+) (s|min|h)) left", capsys.readouterr().out)
            unit = {"s": 1, "min": 60, "h": 3600, None: np.nan}[said[3]]
            ratios.append(float(said[2] or 1) * unit / (60 * (len(steps) - index)))
        return np.array(ratios)

    return run


@pytest.mark.parametrize("start", [0, 50])
def test_a_fixed_step_gives_an_estimate_at_once(estimates, start):
    assert estimates([0.01] * 300, start)[4:] == pytest.approx(1, rel=0.2)
    cut_short = [0.004, 0.01, 0.01, 0.01, 0.006] * 60
    assert estimates(cut_short, start)[20:] == pytest.approx(1, rel=0.3)


RISE = np.geomspace(1e-9, 1e-6, 8)
CONTROLLED = {
    "growing": np.geomspace(1e-9, 1e3, 150),
    "held, then growing": [*RISE, *[1e-6] * 50, *np.geomspace(1e-6, 1e-1, 40)],
    "stalling": [*np.geomspace(1e-7, 1e-2, 15), *[2e-4] * 60, *np.geomspace(2e-4, 0.1, 8)],
    "coarsening": np.arange(1, 600) ** 1.5 * np.exp(np.sin(np.arange(1, 600) / 3)),
    "capped": [*RISE, *[1e-6] * 800],
}


@pytest.mark.parametrize("name", CONTROLLED)
def test_an_estimate_is_good_to_a_factor_of_three(estimates, name):
    ratios = estimates(CONTROLLED[name])[:-3]  # the last few steps are a matter of chance
    assert np.isnan(ratios[:10]).all()
    shown = ratios[~np.isnan(ratios)]
    assert ((shown > 1 / 3) & (shown < 3)).all()
    if name in ("coarsening", "capped"):
        assert len(shown) > len(ratios) / 5
