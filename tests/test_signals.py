"""A signal always ends a run: with a checkpoint where it can, and else with whole files."""

import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import TIMEOUT, command, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, Model, Simulation, Stabilized, Writer
from liuwu_fem._base.signals import retry_after_sigterm

# Each program notes its process once it is where the signal should find it. Its waits are short.
PREAMBLE = """
import ctypes, os, sys, time
from mpi4py import MPI
from liuwu_fem import Domain, Model, Simulation, Stabilized, Writer
from liuwu_fem._cli import main, process
from liuwu_fem._simulation import first_mesh, interruption, simulation
from liuwu_fem._time import fixed_steps

interruption.PATIENCE, process._GRACE = 0.3, 1.0

def ready():
    with open("ready", "a") as file:
        print(os.getpid(), file=file)

def in_python():
    ready()
    while True:
        pass

def in_compiled_code():
    lock, library = ctypes.create_string_buffer(128), ctypes.PyDLL(None)
    library.pthread_mutex_lock(lock)
    ready()
    library.pthread_mutex_lock(lock)

def on_one_rank():
    if MPI.COMM_WORLD.rank == 0:
        in_python()
    ready()
    MPI.COMM_WORLD.barrier()

def after(owner, name, calls, action):
    original, count = getattr(owner, name), iter(range(10**9))
    def patched(*arguments, **options):
        result = original(*arguments, **options)
        if next(count) == calls:
            action()
        return result
    setattr(owner, name, patched)
"""
SCRIPT = """
domain = Domain.rectangle(size=(1, 0.5), cells=(16, 8))
run = Simulation(domain, Model(0.08), phi="0.5*cos(7*x)", scheme=Stabilized(1e-3))
with Writer(run, "out") as writer:
    for state in run.run(1e5):
        if state.is_output:
            writer.write(state)
print("went on")
"""


def signalled(ranks, program, number=signal.SIGTERM):
    """The status and the output of a program that gets a signal."""
    with subprocess.Popen(
        command(ranks, "-c", PREAMBLE + program),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            ready, deadline = Path("ready"), time.monotonic() + TIMEOUT
            while not ready.exists() or ready.read_text().count("\n") < ranks:
                assert process.poll() is None, process.stdout.read()
                assert time.monotonic() < deadline
                time.sleep(0.01)
            time.sleep(0.05)
            for pid in ready.read_text().split():
                os.kill(int(pid), number)
            text = process.communicate(timeout=60)[0]
        finally:
            process.terminate() if ranks > 1 else process.kill()
    return process.returncode, text


def from_the_command_line(*arguments):
    return f"\nsys.exit(main.main({[*arguments, '-o', 'out']!r}))"


def small_simulation():
    domain = Domain.rectangle(size=(1, 0.5), cells=(16, 8))
    return Simulation(domain, Model(0.08), phi="0.5*cos(7*x)", scheme=Stabilized(1e-3))


@pytest.mark.parametrize(("ranks", "action"), [(1, "in_python"), (2, "ready")])
def test_sigterm_to_a_script_leaves_a_checkpoint(ranks, action):
    status, text = signalled(
        ranks, f"after(fixed_steps.FixedStepper, 'advance', 5, {action})" + SCRIPT
    )
    assert status == 143 and text.count("SIGTERM stopped the run") == 1, text
    assert "went on" not in text and "Traceback" not in text and "PETSC" not in text
    assert liuwu_fem.load("out").info["status"] == "interrupted"
    resumed = small_simulation()
    with Writer(resumed, "out", resume=True):
        state = resumed.state
    assert state.step == 5 if action == "in_python" else state.step > 5
    *_, undisturbed = small_simulation().run(state.time)
    assert state.energy == pytest.approx(undisturbed.energy, abs=1e-10)


def test_a_remeshing_that_never_ends_is_given_up_for_the_last_step(liuwu):
    """It hangs when the system has moved to the new mesh, and the step has yet to be taken."""
    case = ["run", small_case(), *sets("domain={shape='interval'}", "time={end=0.01}")]
    case += sets("model.epsilon=0.04", "initial.phi=tanh((0.2 - abs(x - 0.5)) / 0.01)")
    program = "after(first_mesh.MeshRecord, 'note', 0, in_python)" + from_the_command_line(*case)
    status, text = signalled(1, program, signal.SIGINT)
    assert status == 130 and "Stopped and saved" in text, text
    history = liuwu_fem.load("out").history
    assert liuwu_fem.load("out").info["remeshing"]["count"] == 0
    end = sets(f"time.end={float(history['time'][-1])!r}")
    succeeds(liuwu(*case, *end, "-o", "out", "--resume"))
    assert liuwu_fem.load("out").info["mesh"]["nodes"] == history["nodes"][-1]


def test_a_step_that_hangs_on_two_ranks_ends_with_whole_files(liuwu):
    case = ["run", small_case()]
    program = "interruption.GRACE = 0.5; after(fixed_steps.FixedStepper, 'advance', 5, on_one_rank)"
    status, text = signalled(2, program + from_the_command_line(*case))
    assert status and text.count("did not come to a stop") == 1, text
    succeeds(liuwu(*case, "-o", "out", "--resume"))
    assert np.array_equal(liuwu_fem.load("out").history["step"], range(11))


@pytest.mark.parametrize(
    ("ranks", "action", "number"),
    [(1, "in_compiled_code", signal.SIGINT), (2, "in_python", signal.SIGTERM)],
)
def test_a_signal_ends_a_set_up(ranks, action, number):
    program = f"after(simulation, 'mixed_space', 0, {action})"
    status, text = signalled(ranks, program + from_the_command_line("run", small_case()), number)
    assert status == 128 + number and text.count("error:") == 1, text
    assert not Path("out").exists()


def test_a_signal_ends_a_sweep_in_a_set_up():
    sweep = from_the_command_line("sweep", small_case(), "--vary", "initial.seed=0:3")
    status, text = signalled(1, "after(simulation, 'mixed_space', 4, in_python)" + sweep)
    assert status == 143 and "1 finished, 2 waiting" in text, text


def test_ctrl_c_in_a_script_saves_and_can_be_caught():
    before, simulation = signal.getsignal(signal.SIGINT), small_simulation()
    with pytest.raises(KeyboardInterrupt), Writer(simulation, "out") as writer:
        for state in simulation.run(1):
            if state.step == 3:
                signal.raise_signal(signal.SIGINT)
            writer.write(state)
    assert signal.getsignal(signal.SIGINT) is before
    assert liuwu_fem.load("out").info["status"] == "interrupted"
    with Writer(simulation := small_simulation(), "out", resume=True):
        assert [state.step for state in simulation.run(0.005)] == [3, 4, 5]


def test_a_script_keeps_its_own_handler():
    caught, simulation = [], small_simulation()
    before = signal.signal(signal.SIGTERM, lambda *_: caught.append(1))
    try:
        with Writer(simulation, "out") as writer:
            for state in simulation.run(0.002):
                signal.raise_signal(signal.SIGTERM)
                writer.write(state)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(caught) == 3 and liuwu_fem.load("out").info["status"] == "finished"


def test_a_sigterm_that_metis_takes_for_an_error_still_arrives():
    caught, errors = [], [RuntimeError("[0] METIS returned with an unspecified error")]

    def order():
        if errors:
            raise errors.pop()
        return "ordered"

    before = signal.signal(signal.SIGTERM, lambda number, _: caught.append(number))
    try:
        assert retry_after_sigterm(order) == "ordered" and caught == [signal.SIGTERM]
    finally:
        signal.signal(signal.SIGTERM, before)
