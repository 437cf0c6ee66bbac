"""The same answer on any number of ranks, and one message when anything fails."""

import os
import textwrap
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import ROOT, launch, python, refused, sets, small_case, succeeds

import liuwu_fem


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for ranks in (1, 2, 3):
        succeeds(python(ranks, ROOT / "tests/on_ranks.py", folder / str(ranks)))
    return folder


def test_one_two_and_three_ranks_agree(results):
    names = sorted(os.listdir(results / "1"))
    assert len(names) >= 24
    for name in names:
        first, *others = (liuwu_fem.load(results / ranks / name) for ranks in "123")
        allowed = 1e-5 if "iterative" in name else 1e-10
        for other in others:
            for column in ["time", "energy", *(c for c in first.history if c.startswith("mass_"))]:
                assert other.history[column] == pytest.approx(first.history[column], abs=allowed), (
                    name
                )
            for series in ("bulk", "wall"):
                if series == "bulk" or first.has_wall:
                    a, b = getattr(first, series)(), getattr(other, series)()
                    assert np.array_equal(a.points, b.points) and np.array_equal(a.cells, b.cells)
                    for field in a.point_data:
                        size = max(1, np.abs(a[field]).max())
                        assert np.abs(a[field] - b[field]).max() < allowed * size, (name, field)

    for ranks in "123":
        assert (results / f"{ranks}.txt").read_text().split() == ["22.0", "9.0", str(ranks != "1")]


def script(text):
    Path("script.py").write_text(textwrap.dedent(text))
    return "script.py"


def test_large_snapshots_are_written_in_pieces(liuwu):
    wrapper = script("""
        import sys
        from liuwu_fem._cli.main import main
        from liuwu_fem._io import snapshots
        snapshots.MOST_GATHERED = 10
        sys.exit(main())
    """)
    case = [small_case(), *sets('domain.walls=["left"]')]
    succeeds(python(3, wrapper, "run", *case, "-o", "pieces"))
    succeeds(liuwu("run", *case, "-o", "whole"))
    assert len(list(Path("pieces/snapshots").glob("bulk_000001_*.vtu"))) == 3
    for series, field in (("bulk", "mu"), ("wall", "mu_wall")):
        a, b = (getattr(liuwu_fem.load(name), series)() for name in ("pieces", "whole"))
        assert (a.n_points, a.n_cells) == (b.n_points, b.n_cells)
        assert a[field][np.lexsort(a.points.T)] == pytest.approx(b[field][np.lexsort(b.points.T)])

    assert pyvista.get_reader("pieces/bulk.pvd").read()[0].n_cells == 256


@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_on_one_rank_ends_them_all(rank):
    wrapper = script(f"""
        import sys
        from mpi4py import MPI
        from liuwu_fem._cli.main import main
        from liuwu_fem._time.fixed_steps import FixedStepper as _Stepper
        if MPI.COMM_WORLD.rank == {rank}:
            _Stepper.advance = lambda *_: 1 / 0
        sys.exit(main())
    """)
    refused(python(2, wrapper, "run", small_case()), "division by zero", status=1)
    assert len(liuwu_fem.load("runs/small").times) == 1


def test_an_error_in_a_script_ends_every_rank():
    status, text = python(
        2,
        script("""
        from liuwu_fem import Domain
        domain = Domain.rectangle(cells=(4, 4))
        assert domain.comm.rank == 0, "only here"
        domain.comm.barrier()
    """),
    )
    assert status == 1 and "only here" in text


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "phrase", "status"),
    [
        (sets("model.epsilom=1"), "epsilon", 2),
        (sets("initial.phi=1/(x - 1 + y)"), "not finite at", 2),
        (["-o", "small.toml/below"], "cannot be written", 2),
        (["--overwrte"], "--help", 2),
        (sets("source.phi=sqrt(0.0035 - t*(x > 0.9))"), "not finite", 1),
        (sets("initial.phi=9*x", "time.scheme.s1=0", "time.end=1"), "not finite", 1),
    ],
)
def test_failures_give_one_message(ranks, arguments, phrase, status):
    refused(launch(ranks, "run", small_case(), *arguments), phrase, status=status)
    if status == 1:
        run = liuwu_fem.load("runs/small")
        assert run.info["status"] == "failed" and run.times[-1] == run.history["time"][-1]
        assert all(np.isfinite(column).all() for column in run.history.values())


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("victim", ["history.csv", "bulk_000000.vtu"])
def test_a_full_disk_leaves_what_was_saved_whole(ranks, victim, liuwu):
    """A limit on the size of files fails a write as a full disk does, part of the way through."""
    limit = {"history.csv": 30_000, "bulk_000000.vtu": 8000}[victim]
    wrapper = script(f"""
        import resource, sys
        from liuwu_fem._cli import main, run
        opened = run.Writer.__enter__
        def enter(self):
            resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, resource.RLIM_INFINITY))
            return opened(self)
        run.Writer.__enter__ = enter
        sys.exit(main.main())
    """)
    case = [small_case(), *sets("time.end=0.4")]
    refused(python(ranks, wrapper, "run", *case), victim, "cannot be written", status=1)
    assert Path("runs/small/history.csv").read_text().endswith("\n")
    assert not list(Path("runs/small").rglob("*.part"))
    succeeds(liuwu("run", *case, "--resume"))
    assert liuwu_fem.load("runs/small").history["step"].tolist() == list(range(401))


def test_a_killed_compilation_does_not_break_the_next_run(tmp_path):
    wrapper = script("""
        import os, sys, cffi
        from liuwu_fem._cli.main import main
        cffi.FFI.compile = lambda *_, **__: os.kill(os.getpid(), 9)
        main()
    """)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    case = [small_case(), *sets("domain.walls=[]", "model.mobility=1+phi^2")]
    assert python(1, wrapper, "run", *case, env=environment)[0] == -9
    assert list(tmp_path.glob("cache/fenics/liuwu/*.c"))
    succeeds(launch(2, "run", *case, env=environment))


@pytest.mark.parametrize("first", ["pass", "import numpy"])
def test_one_thread_unless_the_user_says_otherwise(first):
    probe = script(f"""
        {first}
        import liuwu_fem, threadpoolctl
        liuwu_fem.Simulation
        print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
    """)
    bare = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    assert succeeds(python(1, probe, env=bare)).strip() == "1"
    assert succeeds(python(1, probe, env=bare | {"OMP_NUM_THREADS": "2"})).strip() == "2"


def test_a_matrix_whose_pattern_keeps_growing_stays_within_its_ranks_nodes():
    text = """
        import ufl
        from dolfinx import fem, mesh
        from mpi4py import MPI
        from liuwu_fem._fem.local_matrices import CompiledMatrix

        square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, ghost_mode=mesh.GhostMode.none)
        space, weight = fem.functionspace(square, ("P", 1)), fem.functionspace(square, ("DG", 0))
        weight = fem.Function(weight)
        form = weight * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        matrix = CompiledMatrix(fem.form(form), None)
        for cell in range(5):
            weight.x.array[10 * cell] = 1
            matrix.assemble()
        assert matrix.columns.max() == len(fem.Function(space).x.array) - 1
        assert abs(matrix.values.sum() - 5 / 128) < 1e-15
    """
    succeeds(python(2, script(text)))
