"""Machines that are not as a laptop is: vast, in a batch job, or with tools that are broken."""

import os
import subprocess
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from support import ROOT, launch, python, refused, sets, small_case, succeeds

from liuwu_fem import InputError, Solver
from liuwu_fem._base import process
from liuwu_fem._solvers.choice import ProblemSize, plan
from liuwu_fem._studies.workers import _for_new_worker


@pytest.mark.parametrize(
    ("problem", "ranks", "phrase"),
    [
        (ProblemSize(2, 4e8, 2, False), 1000, ""),
        (ProblemSize(2, 4e8, 6, False), 1000, "2.4e\\+09 unknowns"),
        (ProblemSize(3, 1e8, 2, False, flows=True), 1000, "2.5e\\+09 unknowns"),
        (ProblemSize(2, 4e8, 2, False), 1, "at least 2 ranks"),
    ],
)
def test_the_guard_on_indices_counts_every_unknown(monkeypatch, problem, ranks, phrase):
    monkeypatch.setattr("liuwu_fem._solvers.choice.memory_of", lambda comm: 1e18)
    if phrase:
        with pytest.raises(InputError, match=phrase):
            plan(Solver(), SimpleNamespace(size=ranks), problem)
    else:
        assert plan(Solver(), SimpleNamespace(size=ranks), problem).method == "iterative"


def test_a_worker_sees_nothing_of_the_job_that_launched_its_sweep(monkeypatch):
    def seen():
        text = subprocess.run(["env"], capture_output=True, text=True).stdout
        return [name for name in ("SLURM_STEP_ID=", "PMIX_NAMESPACE=") if name in text]

    monkeypatch.setenv("SLURM_STEP_ID", "0")
    os.putenv("PMIX_NAMESPACE", "1")  # as Open MPI sets it, behind Python's back
    try:
        with _for_new_worker():
            assert seen() == []
        assert len(seen()) == 2
    finally:
        os.unsetenv("PMIX_NAMESPACE")


@pytest.mark.parametrize(("machine", "is_needed"), [("x86_64", True), ("aarch64", False)])
def test_pip_asks_for_gmsh_only_where_it_has_a_wheel(machine, is_needed):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (gmsh,) = (need for need in map(Requirement, needs) if need.name == "gmsh")
    assert gmsh.marker.evaluate({"sys_platform": "linux", "platform_machine": machine}) == is_needed


COMPILED = """
import ctypes
from liuwu_fem import Domain
from liuwu_fem._kernel.compiler import compiled
domain, number = Domain.interval(3, cells=4), ctypes.c_int(0)
compiled("void entry(int *number) { *number = 7; }")(ctypes.addressof(number))
assert (round(domain.integral(domain.constant(1) * domain.dx), 9), number.value) == (3, 7)
"""


def test_a_cache_whose_libraries_are_cut_short_mends_itself(tmp_path):
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    succeeds(python(1, "-c", COMPILED, env=variables))
    libraries = list(Path("cache").rglob("*.so"))
    assert {library.parent.name for library in libraries} == {"liuwu", "kernels"}
    for library in libraries:
        os.truncate(library, 5000)
    succeeds(python(2, "-c", COMPILED, env=variables))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_missing_compiler_is_named(tmp_path, ranks):
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "CC": "absent-cc"}
    result = launch(ranks, "run", small_case(), env=variables)
    refused(result, "absent-cc", "Install a C compiler", status=1)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_preconditioner_that_petsc_cannot_use_is_named(liuwu, method):
    keys = sets(f"solver.method={method}", "solver.petsc.pc_type=fieldsplit")
    refused(result := liuwu("run", small_case(), *keys), "PETSc refuses", "which are: pc_type")
    assert ".c:" not in result[1]


@pytest.mark.parametrize(("megabytes", "count"), [(0, 0), (1000, 0), (64, 1), (16, 2)])
def test_mpi_is_fitted_to_the_shared_memory(monkeypatch, megabytes, count):
    monkeypatch.setattr(os, "environ", {"MPI_LOCALNRANKS": "16"})
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_blocks=megabytes, f_frsize=1e6))
    process.fit_shared_memory()
    assert len(os.environ) == 1 + count
