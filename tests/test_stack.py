"""Signals, threads, locks and PETSc's options, as clusters really have them."""

import os
import signal
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import ROOT, TIMEOUT, command, launch, python, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, InputError


def until(process, condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def rows():
    history = Path("out/history.csv")
    return history.read_bytes().count(b"\n") if history.exists() else 0


@pytest.mark.parametrize("nohup", [True, False])
def test_a_hangup_is_ignored_under_nohup_and_else_saves(nohup):
    way = "--ignore-signal=HUP" if nohup else "--default-signal=HUP"
    run = command(1, "-m", "liuwu_fem", "run", small_case(), *sets("time.end=1e5"), "-o", "out")
    with subprocess.Popen(
        ["env", way, *run], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            until(process, lambda: rows() > 5)
            process.send_signal(signal.SIGHUP)
            if nohup:
                before = rows()
                until(process, lambda: rows() > before + 50)
                process.terminate()
            text = process.communicate(timeout=TIMEOUT)[0]
        finally:
            process.kill()
    assert process.returncode == 128 + (signal.SIGTERM if nohup else signal.SIGHUP), text
    assert liuwu_fem.load("out").info["status"] == "interrupted"


def test_a_script_under_nohup_outlives_a_hangup_at_any_stage():
    code = """
import os, signal, liuwu_fem
for stage in ("from mpi4py import MPI", "from petsc4py import PETSc", "liuwu_fem.Domain"):
    exec(stage)
    os.kill(os.getpid(), signal.SIGHUP)
print(signal.SIGHUP in signal.pthread_sigmask(signal.SIG_BLOCK, []))
"""
    done = subprocess.run(
        ["nohup", sys.executable, "-c", code],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")


def environment(*without, **variables):
    return {k: v for k, v in os.environ.items() if not any(w in k for w in without)} | variables


@pytest.mark.parametrize("first", ["pass", "import numpy"])
@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"OPENBLAS_NUM_THREADS": "1"}, 1),
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"OPENBLAS_NUM_THREADS": "0"}, 1),
        ({"OPENBLAS_NUM_THREADS": "2"}, 2),
    ],
)
def test_the_variable_of_any_blas_sets_the_threads(first, variables, threads):
    code = f"{first}\nimport liuwu_fem, numpy, threadpoolctl\n"
    code += "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    text = succeeds(python(1, "-c", code, env=environment("NUM_THREADS", **variables)))
    assert int(text.split()[-1]) == threads


@pytest.mark.parametrize(("ranks", "yields"), [("1", "None"), ("2", "1")])
def test_ranks_yield_when_they_outnumber_the_cores_of_the_job(ranks, yields):
    code = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); import liuwu_fem\n"
    code += "print(os.environ.get('MPIR_CVAR_CH4_PROGRESS_THROTTLE'))"
    variables = environment("THROTTLE", MPI_LOCALNRANKS=ranks)
    assert succeeds(python(1, "-c", code, env=variables)).strip() == yields


INTEGRAL = """
import errno, fcntl, os, sys, time, cffi
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
def compile(*arguments, usual=cffi.FFI.compile, **options):
    assert sys.argv[1] != "warm"
    open(f"compiling-{os.getpid()}", "w").close()
    while sys.argv[1] == "meet" and sum(n.startswith("compiling") for n in os.listdir()) < 2:
        time.sleep(0.01)
    return usual(*arguments, **options)
if sys.argv[1] != "locks":
    fcntl.flock, cffi.FFI.compile = flock, compile
from liuwu_fem import Domain
domain = Domain.rectangle(size=(2, 3), cells=(2, 2))
assert abs(domain.integral(domain.constant(1) * domain.dx) - 6) < 1e-12
"""


def test_jobs_compile_side_by_side_where_there_are_no_locks(tmp_path):
    variables = environment(XDG_CACHE_HOME=str(tmp_path / "cache"))

    def job(mode, ranks=1):
        return python(ranks, "-c", INTEGRAL, mode, env=variables)

    with ThreadPoolExecutor() as pool:
        first = pool.submit(job, "meet")
        while not (first.done() or list(Path().glob("compiling-*"))):
            time.sleep(0.01)
        succeeds(job("meet"))
        succeeds(first.result())
    succeeds(job("warm", 2))
    assert not [path for path in Path("cache/fenics/liuwu").iterdir() if path.is_dir()]
    for lost in ("*.c", "*.so"):  # a cache that is damaged already mends itself
        next(Path("cache/fenics/liuwu").glob(lost)).unlink()
        succeeds(job("locks"))


SMOOTHER = """
from petsc4py import PETSc
from liuwu_fem._solvers.linear import Options
stem = "mu_pc_hypre_boomeramg_"
ours = {stem + "relax_type_down": "ours", stem + "relax_type_up": "ours", stem + "p_max": "ours"}
for given in ({}, {"phi_pc_hypre_boomeramg_Relax_Type_All": "case", stem + "P_MAX": "case"}):
    with Options(given).applied(ours | {k.replace("mu_", "phi_"): v for k, v in ours.items()}):
        found = PETSc.Options().getAll()
    print(*sorted(f"{k.lower().replace('pc_hypre_boomeramg_', '')}={v}" for k, v in found.items()))
print(*(PETSc.Options().getString(stem + name) for name in ("relax_type_all", "p_max")))
"""


def test_the_users_options_beat_ours_in_any_case_and_spelling():
    users = "-mu_pc_hypre_boomeramg_relax_type_all env -mu_pc_hypre_boomeramg_P_max env"
    text = succeeds(python(1, "-c", SMOOTHER, env=environment(PETSC_OPTIONS=users)))
    assert text.splitlines() == [
        "mu_p_max=env mu_relax_type_all=env "
        "phi_p_max=ours phi_relax_type_down=ours phi_relax_type_up=ours",
        "mu_p_max=case mu_relax_type_all=env phi_p_max=ours phi_relax_type_all=case",
        "env env",
    ]


def test_only_options_that_nothing_will_read_are_called_misspelt():
    options = "-Options_View -options_left -get_total_flops -KSP_RTOL 1e-9 -ksp_rtoll 1 "
    options += "-mu_pc_hypre_boomeramg_P_max 2 -mu_pc_hypre_boomeramg_relax_type_all SOR/Jacobi"
    case = [small_case(), *sets("solver.method=iterative", "time.end=0.002")]
    text = succeeds(launch(1, "run", *case, env=environment(PETSC_OPTIONS=options)))
    assert text.count("nothing used") == 1 and "-ksp_rtoll of" in text
    assert "Option Table entries" in text and "no unused options" in text


def test_no_memory_allows_more_cells_than_the_partitioners_can_number(monkeypatch):
    monkeypatch.setattr("liuwu_fem._mesh.limits.available_memory", lambda: 1e18)
    monkeypatch.setattr("liuwu_fem._mesh.shapes.uniform_grid", None)
    with pytest.raises(InputError, match="32-bit"):
        Domain.box(cells=(711,) * 3)  # just over 2³¹ tetrahedra


def test_the_package_asks_for_a_pyvista_that_can_draw_its_pictures():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "pyvista>=0.47" in project["dependencies"]


def test_a_second_sigterm_is_still_caught_after_a_factorisation():
    """Slurm signals a sweep's workers, and so does the sweep."""
    script = """
import signal
from liuwu_fem import Domain, Model, Simulation, Stabilized

signal.signal(signal.SIGTERM, lambda *_: print("caught"))
domain = Domain.rectangle(size=(1, 0.5), cells=(16, 8))
list(Simulation(domain, Model(0.08), phi="x", scheme=Stabilized(1e-3)).run(end=1e-3))
signal.raise_signal(signal.SIGTERM)
signal.raise_signal(signal.SIGTERM)
"""
    assert succeeds(python(1, "-c", script)).count("caught") == 2
