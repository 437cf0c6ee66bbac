"""A source costs in proportion to its terms, and the set-up to the number of fields.

The tests count work, and never time it.
"""

import cProfile
import math

import numpy as np
import pytest
from support import last

from liuwu_fem import Chebyshev, Domain, Equations, Field, Implicit, Simulation, terms
from liuwu_fem._symbolic.expression import ELEMENTARY, INVERSES, nodes
from liuwu_fem._symbolic.intervals import Disc, disc_of
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.program import Program
from liuwu_fem._symbolic.signals import Course
from liuwu_fem._symbolic.timeline import TimedProgram
from liuwu_fem._time.forcing import Fits

SCHEMES = pytest.mark.parametrize("scheme", [Implicit(), Chebyshev()], ids=repr)
PULSES = {  # each brings 0.1 to the unit interval
    "box": "({a} < t < {a} + 0.1)",
    "placed": "where(t > {a} and t < {a} + 0.1, 1 + cos(pi*x)/({a} + 1), 0)",
    "tent": "max(0, 1 - abs(t - {a})/0.1)",
    "bell": "exp(-((t - {a})/0.01)^2)*10/sqrt(pi)",
    "step": "(tanh((t - {a})*1e3) - tanh((t - {a} - 0.1)*1e3))/2",
}


def train(kind, count):
    return " + ".join(PULSES[kind].format(a=i + 0.3) for i in range(count))


def fed(source, scheme, cells=10, given=(), initial=0):
    equations = Equations([Field("c", diffusion=1e-3, initial=initial)], given)
    domain = Domain.interval(cells=cells, walls=[])
    return Simulation(domain, equations, sources={"c": source}, scheme=scheme)


def calls(job):
    """The number of calls of functions that a job makes, and its result."""
    with cProfile.Profile() as profile:
        result = job()
    return sum(entry.callcount for entry in profile.getstats()), result


@SCHEMES
@pytest.mark.parametrize("kind", ["box", "placed"])
def test_the_work_on_a_train_of_pulses_is_in_proportion_to_their_number(kind, scheme):
    def work(count):
        made, final = calls(lambda: last(fed(train(kind, count), scheme).run(count)))
        assert final.mass_c == pytest.approx(0.1 * count, rel=1e-9)
        return made

    last(fed(train(kind, 18), scheme).run(1))  # this imports and compiles
    assert work(54) < 3.3 * work(18)


@SCHEMES
def test_a_train_of_pulses_may_multiply_a_field(scheme):
    decay = [terms.Reaction(f"c * ({train('box', 20)})", {"c": -1})]
    final = last(fed(0, scheme, given=decay, initial=1).run(20))
    assert final.mass_c == pytest.approx(math.exp(-2), rel=2e-3)


@pytest.mark.parametrize("kind", PULSES)
def test_a_train_is_cut_down_to_what_is_alive_and_keeps_its_values(kind):
    formula, place = parse(f"c * ({train(kind, 60)}) + c^2", "ctx"), {"x": np.linspace(0, 1, 5)}
    whole, timed = Program([formula], "tc", place), TimedProgram([formula], "c", place)
    edges = np.arange(60) + 0.3
    for time in [0, 16, 1e9, *edges, *(edges + 0.1), *np.random.default_rng(0).uniform(0, 61, 200)]:
        found, right = (program(time, place["x"] - 0.4)[0] for program in (timed, whole))
        assert found == pytest.approx(right, abs=1e3 * math.ulp(61))  # as if t were rounded
        assert len(nodes(timed.timeline.at(time).formulas)) < len(nodes([formula])) / 6


@pytest.mark.parametrize(
    ("source", "scheme"),
    [
        ("where(0.33 < t < 0.34, 100, 0) * SPOT", Chebyshev()),
        ("SPOT * (t > 0.33) * 100 * (t < 0.34)", Implicit()),
        ("where(t < 0.33 or t > 0.34, 0, 100 * SPOT)", Implicit()),
        ("4e4 * max(0, 0.005 - abs(t - 0.335)) * SPOT", Implicit()),
        ("exp(-((t - 0.335)/0.001)^2) / (sqrt(pi)*0.001) * SPOT", Implicit()),
    ],
)
def test_a_moving_source_takes_few_steps_while_it_is_off(source, scheme):
    spot = "exp(-((x - 0.2 - t)/0.01)^2) / (sqrt(pi)*0.01)"
    states = list(fed(source.replace("SPOT", spot), scheme, cells=200).run(1))
    assert states[-1].mass_c == pytest.approx(1, rel=2e-4)
    assert sum(state.time < 0.325 for state in states) < 12
    assert sum(state.time > 0.345 for state in states) < 60  # these follow the diffusion


WAVE = "(1 + cos(2*pi*(x - t/8)) * exp(sin(t)/3)) * (1 + t/8)"  # it brings 12 by t = 8


@SCHEMES
def test_a_smooth_source_is_surveyed_at_the_nodes_only_once(scheme, monkeypatch):
    survey, counts = Course.survey, []
    monkeypatch.setattr(Course, "survey", lambda s, *a: counts.append(s.count) or survey(s, *a))
    final = last(fed(WAVE, scheme, cells=40).run(8))
    assert final.mass_c == pytest.approx(12, rel=1e-6) and final.step > 20
    assert counts.count(41) == 1


def test_a_fit_chooses_the_same_steps_as_a_survey(monkeypatch):
    def times():
        return [state.time for state in fed(WAVE, Implicit()).run(8)]

    fitted = times()
    monkeypatch.setattr(Fits, "over", lambda *_: None)
    assert fitted == pytest.approx(times(), rel=0.01)


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - 5.1 - x/1e9)/1e-7)^2) / (sqrt(pi)*1e-7)",
        "1e-7/pi / ((t - 5.1 - x/1e9)^2 + 1e-14)",
        "5e6 / cosh((t - 5.1 - x/1e9)*1e7)^2",
        "5e6 * (1 - tanh((t - 5.1 - x/1e9)*1e7)^2)",
    ],
)
def test_no_pulse_hides_in_a_smooth_source(pulse):
    source = f"sqrt((2 + cos(2*pi*(x - t/8)) + {pulse})^2)"  # which cannot be taken apart
    assert last(fed(source, Implicit()).run(8)).mass_c == pytest.approx(17, rel=2e-4)


def test_a_disc_holds_every_value():
    others = ["t^2", "t^5", "t^-2", "t^0.3", "2^t", "t^t", "1/t", "t*(1 - t)", "(t + 1)/(t - 2)"]
    smooth = [name for name in ELEMENTARY + INVERSES if name not in ("abs", "sign")]
    chance, circle = np.random.default_rng(3), np.exp(2j * np.pi * np.arange(64) / 64)[:, None]
    for text in [f"{name}(t)" for name in smooth] + others:
        formula, times = parse(text, "t"), Disc(chance.normal(0, 2, 800), np.logspace(-3, 1, 800))
        found = disc_of(formula, {"t": times})
        values = Program([formula], "t")(times.centre + times.radius * circle)[0]
        strays = np.abs(values - found.centre).max(axis=0)
        assert not (strays > found.radius * (1 + 1e-9) + 1e-14).any(), text
        assert np.nanmedian((strays / found.radius)[:200]) > 0.3, text


@pytest.mark.parametrize("text", ["abs(t)", "sign(t)", "max(t, 0)", "t < 0", "t % 9", "t and 1"])
def test_a_disc_with_a_switch_has_no_bound(text):
    times = Disc(np.float64(0.5), np.float64(0.6))
    assert disc_of(parse(text, "t"), {"t": times}).radius == math.inf


@SCHEMES
def test_the_work_of_the_set_up_is_in_proportion_to_the_number_of_fields(scheme):
    def work(count):
        fields = [Field(f"c{i}", diffusion=1 + i, initial="1 + cos(pi*x)") for i in range(count)]
        domain = Domain.interval(cells=20, walls=[])
        return calls(lambda: last(Simulation(domain, Equations(fields), scheme=scheme).run(1e-6)))[
            0
        ]

    work(15)  # this imports and compiles
    assert work(60) < 4.6 * work(15)
