"""Convection and noise from case files: refusals, warnings, results, restarts and ranks."""

import json
from pathlib import Path

import numpy as np
import pytest
from carried_cases import channel, results
from support import ROOT, last, launch, python, refused, sets, succeeds

import liuwu_fem
from liuwu_fem import (
    Adapt,
    Chebyshev,
    Domain,
    Equations,
    Implicit,
    InputError,
    Model,
    RunError,
    Simulation,
    Stabilized,
    Writer,
    terms,
)

MIXTURE = """\
[domain]
shape = "rectangle"
size = [1.0, 0.5]
cells = [16, 8]
walls = ["bottom", "top"]

[model]
epsilon = 0.1

[initial]
phi = "0.5*cos(3*x + y)"

[time]
end = 0.004
dt = 0.001
"""
FLOW = '[convection]\nvelocity = ["16*y*(0.5 - y)", 0]\n[boundary.left]\ninflow = { phi = 1 }\n'
NOISE = "[noise]\ntemperature = 1e-4\nseed = 2\n"
CLOSED = "boundary={}", 'domain.periodic=["x"]'
DISK = 'domain={shape="disk", h=0.25}', "boundary={}", "model.epsilon=0.5"
HALF = 'domain={shape="rectangle", cells=[4, 4], symmetry="axial"}'


@pytest.fixture(autouse=True)
def cases(in_scratch_folder):
    for name, tables in {"flow": FLOW, "noise": NOISE, "both": FLOW + NOISE, "still": ""}.items():
        Path(f"{name}.toml").write_text(MIXTURE + tables)


def warnings(text):
    return [line for line in text.splitlines() if line.startswith("warning")]


@pytest.mark.parametrize(
    ("case", "changes", "phrase"),
    [
        ("flow", ["boundary={}"], "enters through 'left', where there is no inflow"),
        ("flow", ["convection.velocity=[1, 0.01]"], "crosses the wall through 'bottom' and 'top'"),
        ("flow", [*DISK, 'convection.velocity=["x - y", "x + y"]'], "wall through 'outer'"),
        ("flow", ['convection.velocity=["0.003 - t", 0]'], "enters through 'right' at t = 0.003"),
        ("flow", ['domain.walls=["left"]'], "'left' is a wall"),
        ("flow", ['domain.periodic=["x"]'], "boundary.left.inflow: 'left' is periodic"),
        ("flow", ["boundary.lft.inflow.phi=1"], "Did you mean 'left'?"),
        ("flow", ["boundary.left.inflow.psi=1"], "psi is on the wall"),
        ("flow", ["boundary.left.inflow=1"], "boundary.left.inflow: it must be a table"),
        ("flow", ["boundary.left.inflow.phi=mu"], "an inflow may use only x, y, z and t"),
        ("flow", ["boundary.left.inflow.phi=1/y"], "boundary.left.inflow is not finite"),
        ("flow", ["field.b.diffusion=1"], "boundary.left.inflow lacks b"),
        ("flow", ["convection.velocity=[1]"], "has 1 component, and the domain is 2D"),
        ("flow", ["convection.velocity=[1, 0, 1]"], "has 3 components"),
        ("flow", ["convection.velocity=[]"], "a formula for each axis"),
        ("flow", ["convection.wall_velocity=[1]"], "convection.wall_velocity has 1"),
        ("flow", ['convection.velocity=["phi", 0]'], "a given velocity may use only"),
        ("flow", ['convection.velocity=["1/y", 0]'], "convection.velocity is not finite"),
        ("flow", ["convection={}"], "convection.velocity is missing"),
        ("still", ["boundary.left.inflow.phi=1"], "inflow needs a velocity"),
        ("noise", ["time.dt=auto"], "noise needs steps of a fixed length"),
        ("noise", ["time.scheme=chebyshev"], "chebyshev scheme cannot take noise"),
        ("noise", ["time.scheme=stabilized"], "cannot take noise"),
        ("noise", ["adapt={}"], "noise cannot run on a mesh that adapts"),
        ("noise", ['domain={shape="rectangle"}'], "noise cannot run on a mesh that adapts"),
        ("noise", [HALF], "noise has no axial symmetry"),
        ("noise", ["time.steady=1e-3"], "with noise, no state is steady"),
        ("noise", ["model.mobility=1 - phi^2"], "noise cannot go with mobility"),
        ("noise", ["model.wall_mobility=2 + psi"], "noise cannot go with wall_mobility"),
        ("noise", ["noise.temperature=-1"], "noise.temperature must be at least 0"),
        ("noise", ["noise.seed=0.5"], "noise.seed must be a whole number"),
        ("noise", ["noise={}"], "noise.temperature is missing"),
    ],
)
def test_a_mistake_is_refused_by_name_before_the_first_step(case, changes, phrase, liuwu):
    refused(result := liuwu("run", f"{case}.toml", *sets(*changes)), phrase)
    assert "mistakes" not in result[1] and not Path("runs").exists()


@pytest.mark.parametrize(
    ("case", "changes", "phrase"),
    [
        ("flow", ['convection.velocity=["(1 + x/100)*y*(0.5 - y)", 0]'], "divergence in the bulk"),
        ("flow", ['convection.velocity=["(1 + (x > 0.5))*y*(0.5 - y)", 0]'], "in the bulk"),
        ("flow", ['convection.velocity=["(1 + t*x)*y*(0.5 - y)", 0]'], "divergence in the bulk"),
        ("flow", ["convection.velocity=[1, 0]"], "runs into an end of it"),
        ("flow", [*DISK, "convection={velocity=[0, 0], wall_velocity=[1, 0]}"], "along the wall"),
        ("flow", ["model.mobility=1e-4"], "too coarse for the velocity"),
        ("flow", ["field.b.initial=x", "boundary.left.inflow.b=0"], "nothing smooths it"),
        ("flow", ["boundary.right.inflow.phi=0"], "no fluid enters through 'right'"),
        ("flow", ["domain.walls=[]", "convection.wall_velocity=[1, 0]"], "uses convection.wall_v"),
        ("noise", ['reaction.r={rate="phi", changes={phi=-1}}'], "noise, and not reaction.r"),
    ],
)
def test_a_doubtful_setting_draws_one_warning(case, changes, phrase, liuwu):
    (line,) = warnings(succeeds(liuwu("check", f"{case}.toml", *sets(*changes))))
    assert phrase in line


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [*CLOSED, 'convection.velocity=["y*sin(t)", 0, 0]'],
        [*DISK, 'convection.velocity=["-y*(x^2 + y^2)", "x*(x^2 + y^2)"]'],
        ['convection.velocity=["(1 - t)*y*(0.5 - y)", 0]'],
        ["convection.velocity=[1, 0]", "model.wall=allen-cahn", "model.wall_mobility=10"],
    ],
)
def test_a_sound_velocity_draws_none(changes, liuwu):
    assert warnings(succeeds(liuwu("check", "flow.toml", *sets(*changes)))) == []


def test_the_mesh_that_the_warning_asks_for_is_enough(liuwu):
    slow = "model.mobility=1e-4"
    h = float(succeeds(liuwu("check", "flow.toml", *sets(slow))).split("h = ")[1].split(",")[0])
    cells = f"domain.cells={[int(1.05 * size / h) + 1 for size in (1, 0.5)]}"
    assert h > 0.01 and not warnings(succeeds(liuwu("check", "flow.toml", *sets(slow, cells))))


def test_a_script_meets_the_same_refusals():
    domain, model, noise = Domain.rectangle(cells=(4, 4)), Model(0.5), terms.Noise(1e-3)
    heated = Equations(terms=[noise], model=model)
    for options in (
        {},
        {"scheme": Chebyshev(1e-3)},
        {"scheme": Stabilized(1e-3)},
        {"scheme": Implicit(1e-3), "adapt": Adapt()},
    ):
        with pytest.raises(InputError, match="noise"):
            Simulation(domain, heated, 0, **options)
    with pytest.raises(InputError, match="more than one Noise"):
        Equations(terms=[noise, noise], model=model)
    with pytest.raises(InputError, match="crosses the wall"):
        Simulation(domain, Equations(terms=[terms.Convection(np.ones(2))], model=model), 0)
    with pytest.raises(InputError, match="enters through 'right' at t = 1"):
        next(channel(velocity=["(1 - t)*y*(0.5 - y)", 0]).run(1.5))


def test_a_brief_backflow_ends_the_run_with_a_message():
    simulation = channel(Implicit(0.01), velocity=["y*(0.5 - y)*(1 - 2*(abs(t - 0.01) < 1e-4))", 0])
    with pytest.raises(RunError, match="enters through 'right'"):
        last(simulation.run(10))


def test_the_summary_and_the_record_account_for_what_passed(liuwu):
    text = succeeds(liuwu("run", "flow.toml"))
    run = liuwu_fem.load("runs/flow")
    history, (came, went) = run.history, run.info["carried"]["phi"].values()
    assert came == pytest.approx(0.004 / 3) and (came, went) == (
        history["inflow_phi"][-1],
        history["outflow_phi"][-1],
    )
    assert history["mass_bulk"][-1] - history["mass_bulk"][0] == pytest.approx(came - went, 1e-12)
    assert f"phi: {came:.7g} came in, {went:.7g} went out" in text
    assert [known["name"] for known in run.info["conserved"]] == ["wall mass"]
    assert run.info["settings"]["boundary"] == {"left": {"inflow": {"phi": 1}}}
    assert run.info["settings"]["convection"] == {"velocity": ["16*y*(0.5 - y)", 0]}
    succeeds(liuwu("plot", "runs/flow"))


@pytest.mark.parametrize("case", ["flow", "both"])
def test_a_resumed_run_equals_an_undisturbed_one(case, liuwu):
    succeeds(liuwu("run", f"{case}.toml", "-o", "whole"))
    succeeds(liuwu("run", f"{case}.toml", *sets("time.end=0.002")))
    rest = "run", f"{case}.toml", "--resume"
    succeeds(launch(2, *rest) if case == "both" else liuwu(*rest))
    whole, resumed = (liuwu_fem.load(folder).history for folder in ("whole", f"runs/{case}"))
    for column in whole:
        assert resumed[column] == pytest.approx(whole[column], rel=1e-8), column


@pytest.mark.parametrize(
    ("first", "then", "change", "phrase"),
    [
        ("flow", "flow", 'convection.velocity=["y*(0.5 - y)", 0]', "convection.velocity was"),
        ("flow", "flow", "boundary.left.inflow.phi=0", "boundary.left.inflow.phi was"),
        ("noise", "noise", "noise.seed=3", "noise.seed was"),
        ("noise", "still", "time.end=1", "noise.temperature was"),
        ("still", "both", "time.end=1", "convection.velocity was not set"),
    ],
)
def test_a_changed_velocity_or_noise_does_not_resume(first, then, change, phrase, liuwu):
    succeeds(liuwu("run", f"{first}.toml", *sets("time.end=0.001"), "-o", "run"))
    refused(liuwu("run", f"{then}.toml", *sets(change), "-o", "run", "--resume"), phrase)


def test_nor_does_it_in_a_script():
    with Writer(simulation := channel(Implicit(0.01)), "run") as writer:
        for state in simulation.run(0.01):
            writer.write(state)
    with Writer(again := channel(Implicit(0.01)), "run", resume=True):
        assert again.state.inflow_b == state.inflow_b > 0
    with pytest.raises(InputError, match=r"convection\.velocity was"):
        Writer(channel(Implicit(0.01), velocity=["y*(0.5 - y)", 0]), "run", resume=True)


def test_a_study_takes_convection_and_refuses_noise(liuwu):
    changes = sets("model.mobility=0.01", "model.wall_mobility=0.01", "time.end=0.02")
    succeeds(liuwu("converge", "flow.toml", "--in=space", "--levels=2", "--finer=2", *changes))
    table = np.genfromtxt("runs/flow-convergence-space/convergence.csv", delimiter=",", names=True)
    assert table["phi_L2_end_order"][-1] > 1.7
    refused(liuwu("converge", "noise.toml"), "another noise")


def test_one_two_and_three_ranks_give_the_same_runs():
    alone = results()
    for ranks in (2, 3):
        succeeds(python(ranks, ROOT / "tests/carried_cases.py", "found.json"))
        for name, figures in json.loads(Path("found.json").read_text()).items():
            assert figures == pytest.approx(alone[name], rel=1e-8, abs=1e-12), name


def test_a_refusal_reaches_every_rank():
    refused(launch(3, "check", "flow.toml", *sets("boundary={}")), "no inflow")
