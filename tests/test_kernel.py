"""The compiled kernel gives the potentials and the rate that the UFL forms give."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from kernel_cases import CASES, gaps
from mpi4py import MPI
from scipy import sparse
from support import ROOT, gap, last, python, succeeds

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    RunError,
    Simulation,
    terms,
    walls,
)
from liuwu_fem._kernel import compiler, loop
from liuwu_fem._kernel.loop import Binding
from liuwu_fem._kernel.store import Buffer, Packed, entries, given, product
from liuwu_fem._symbolic.expression import ELEMENTARY, INVERSES
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.program import Program


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_is_equal_to_the_forms(name):
    assert max(gaps(name)) < 1e-9


def test_the_kernel_is_equal_to_the_forms_on_three_ranks():
    assert max(map(float, succeeds(python(3, ROOT / "tests/kernel_cases.py")).split())) < 1e-9


def computed(size, values):
    results = [Buffer(np.zeros(size)) for _ in values]
    targets = [entries(result, slice(0, size)) for result in results]
    loop.Loop(MPI.COMM_SELF, size, [*zip(targets, values, strict=True)]).run()
    return [result.array for result in results]


def test_each_operation_is_that_of_numpy():
    texts = [f"{name}(a/2)" for name in ELEMENTARY + INVERSES]
    texts += ["a % b", "a^b", "2^a", "a^-3", "(2*a)^7", "a^0.3", "atan2(a, b)", "3/(1 - a/b)"]
    texts += ["min(log(a), b)", "max(b, log(a))", "where(a < b, a, sin(x))", "a <= 0 or b == 0"]
    texts += ["a > 0 and b >= 0", "1 - 2*a - 3*(b - 4)*x*y", "-(3*a)^2/(2*b)", "x + y"]
    a, b, *points = np.random.default_rng(0).normal(0, 2, (5, 1001)).round(1)
    formulas, operands = [parse(text, "abxy") for text in texts], {"a": given(a), "b": given(b)}
    found = computed(
        len(a), [*map(Binding(operands.get, lambda: np.array(points)).value, formulas)]
    )
    expected = Program(formulas, "abxy")(a, b, *points[:2])
    for text, ours, theirs in zip(texts, found, expected, strict=True):
        is_pole = np.abs(theirs) > 1e12
        assert np.allclose(ours[~is_pole], theirs[~is_pole], 1e-12, 1e-13, equal_nan=True), text


@pytest.mark.parametrize("seed", range(12))
def test_any_matrix_is_multiplied_rightly(seed):
    """A stencil of any width, broken by rows that are empty or odd."""
    chance = np.random.default_rng(seed)
    size = int(chance.choice([1, 7, 512, 513, 1500]))
    offsets = chance.choice(np.arange(40), seed, replace=False)
    matrix = np.zeros((size, size + 40))
    matrix[np.arange(size)[:, None], np.arange(size)[:, None] + offsets] = chance.normal(size=seed)
    for row in np.flatnonzero(chance.random(size) < chance.choice([0.01, 0.1, 0.9])):
        matrix[row] = chance.normal(size=size + 40) * (chance.random(size + 40) < 3 / size)
    x, own = chance.normal(size=size + 40), np.arange(size) + (chance.random(size) < 0.03)
    packed = [Packed(sparse.csr_array(matrix), column) for column in (None, own)]
    plain, differences = computed(size, [product(rows, Buffer(x)) for rows in packed])
    assert plain == pytest.approx(matrix @ x, abs=1e-13)
    assert differences == pytest.approx(matrix @ x - matrix.sum(axis=1) * x[own], abs=1e-13)


def test_a_new_value_compiles_nothing(monkeypatch):
    def sources(a, b):
        model = Model(
            0.2 * a,
            kappa=b,
            wall=walls.Reaction(a, b),
            potential=f"{a}*(phi^2 - {b})^2 + {b}*phi*sin({a}*x)",
            mobility=f"{a}*(2 + phi/{b})",
        )
        field = Field("c", initial="x", relaxation=a, gradient=b)
        equations = Equations([field], [terms.Energy(f"{a}*c^2 + c*phi/{b}")], model=model)
        seen.clear()
        last(Simulation(domain, equations, "x*y", scheme=Chebyshev()).run(1e-6))
        return set(seen)

    seen, compiled, domain = [], loop.compiled, Domain.rectangle(cells=(6, 6))
    monkeypatch.setattr(loop, "compiled", lambda source: compiled(seen.append(source) or source))
    first = sources(1, 1)
    assert len(first) > 5 and sources(1.7, 0.6) == first == sources(2, 3)


@pytest.fixture
def own_cache(monkeypatch):
    monkeypatch.setattr(compiler, "cache_folder", Path.cwd)
    return Path("kernels")


def test_code_for_another_processor_or_a_damaged_library_is_built_anew(own_cache, monkeypatch):
    source = "void entry(double *x) { *x = 3; }"
    compiler.compiled(source)
    (first,) = own_cache.glob("*.so")
    monkeypatch.setattr(compiler, "processor", lambda: "another")
    compiler.compiled(source)
    (second,) = set(own_cache.glob("*.so")) - {first}

    own_cache.rename("old")
    Path("next/kernels").mkdir(parents=True)
    Path("next/kernels", second.name).write_bytes(Path("old", second.name).read_bytes()[:50])
    monkeypatch.setattr(compiler, "cache_folder", Path("next").resolve)
    compiler.compiled(source)((x := np.zeros(1)).ctypes.data)
    assert x == 3


def test_with_no_compiler_chebyshev_says_so_and_auto_goes_on(own_cache, monkeypatch, caplog):
    def run(scheme):
        return last(Simulation(domain, Model(0.2), "x*y", scheme=scheme).run(0.01))

    domain = Domain.rectangle(cells=(6, 6))
    implicit = run(Implicit())
    failed = subprocess.CompletedProcess([], 1, "", "no such thing")
    monkeypatch.setattr(compiler.subprocess, "run", lambda *_, **__: failed)
    with pytest.raises(RunError, match=r"no such thing.*Set CC"):
        run(Chebyshev())
    assert gap(run(None), implicit) == 0 and caplog.text.count("every step will be implicit") == 1
