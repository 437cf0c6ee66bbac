"""Manufactured solutions, the norms of a study, and the files for a paper."""

import json
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, WALLS, launch, refused, sets, succeeds

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    converge,
    load_case,
    terms,
    walls,
)
from liuwu_fem._studies.orders import latex_text

DEMO = ROOT / "demos/manufactured.toml"
WAVE = "0.7*cos(x + 2*t)*sin(y + z + 1 - t)"


def test_the_derived_sources_are_those_that_the_demo_writes_out():
    written = load_case(DEMO)
    exact = tomllib.loads(DEMO.read_text())["exact"] | {"mu": 0, "mu_wall": 0}
    derived = Simulation(written.domain, written.model, manufactured=exact)
    for ours, theirs in zip(derived.system.sources(0.3), written.system.sources(0.3), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-13 * np.abs(theirs).max())


def orders(make, model, exact, end=0.02):
    """The least order in L² of any field, between two meshes."""
    run = Simulation(make(1), model, scheme=Implicit(end / 2), manufactured=exact)
    study = converge(run, end=end, refine="space", levels=2, domain=make)
    found = [study.orders[name]["l2_max"][-1] for name in study.fields]
    print(f"\n{np.round(found, 2)}")
    return min(found)


def square(degree=1, cells=8, **options):
    return lambda k: Domain.rectangle(cells=[round(cells * k)] * 2, degree=degree, **options)


@pytest.mark.parametrize(
    ("make", "law", "order"),
    [
        *((square(), {"wall": law}, 2) for law in WALLS.values()),
        (square(), {"coupling": walls.Robin(K=0.2, alpha=2), "mobility": "1.1 - phi^2"}, 2),
        (square(), {"part_walls": {"top": walls.GMS(), "left": walls.AllenCahn()}}, 2),
        (square(2, 4), {}, 3),
        (square(4, 2), {"wall": walls.GMS()}, 5),
        (lambda k: Domain.interval(3, round(2 * k), degree=6), {"wall": walls.AllenCahn()}, 7),
        (lambda k: Domain.annulus((0.5, 1), h=0.15 / k), {"wall": WALLS["reaction"]}, 2),
        (lambda k: Domain.disk(h=0.3 / k, degree=2), {}, 3),
        (lambda k: Domain.cylinder(0.5, 0.5, h=0.16 / k), {}, 2),
    ],
)
def test_each_law_and_degree_has_its_order_in_space(make, law, order):
    assert orders(make, Model(0.6, **law), {"phi": WAVE}) > order - 0.3


def named(*more, **options):
    return Equations([Field("u", **options)], more)


@pytest.mark.parametrize(
    ("make", "model", "exact"),
    [
        (square(walls=[]), named(terms.BoundaryValue("left", {"u": 5}), diffusion="1 + u^2"), {}),
        (square(walls=[]), named(diffusion=[[2, 0.5], [0.5, 1]], capacity="1 + x"), {}),
        (
            square(walls=[]),
            named(gradient=1, relaxation=1, anisotropy="1 + 0.05*cos(4*theta)"),
            {"u": "x + y + 0.3*sin(2*x - y + t)"},
        ),
        (
            square(3, 3, symmetry="axial", walls=[]),
            named(diffusion=1),
            {"u": "cos(x)*sin(y + t)"},
        ),
        (
            lambda k: Domain.disk(h=0.2 / k),
            Equations([], [terms.Convection(["-y", "x"])], model=Model(0.6)),
            {"phi": WAVE},
        ),
        (
            square(walls=[]),
            Equations(
                [
                    Field("u", diffusion={"u": 1, "V": "u"}),
                    Field("V", diffusion=1, capacity=0),
                    Field("g", on="global"),
                ],
                [
                    terms.Reaction("u - V + g + dt(u)/2", {"V": 1}),
                    terms.Reaction("mean(u) - g", {"g": 1}, on="global"),
                ],
            ),
            {"u": f"2 + {WAVE}", "V": "x*y^2*exp(t)", "g": "sin(t)"},
        ),
        (
            lambda k: Domain.disk(
                h=0.15 / k,
                regions={"core": "x^2 + y^2 < 0.25", "shell": None},
                between={"skin": ["core", "shell"]},
            ),
            Equations(
                [
                    Field("u", on=["core"], diffusion=0.5),
                    Field("b", on=["shell"], diffusion=1),
                    Field("s", on=["skin"], diffusion=1),
                ],
                [terms.Reaction("2*b - u*s", {"u": 1, "b": -1, "s": 1}, on=["skin"])],
            ),
            {"b": "exp(x - t)", "s": "x*y + t"},
        ),
    ],
    ids=["fixed", "tensor", "anisotropy", "axial", "carried", "algebraic", "regions"],
)
def test_general_equations_have_their_order_in_space(make, model, exact, caplog):
    exact = exact if "phi" in exact else {"u": WAVE} | exact
    assert orders(make, model, exact) > make(1).degree + 0.7
    assert "derived on the mesh" not in caplog.text


def test_a_term_with_no_formula_is_taken_from_the_mesh_and_named(caplog):
    solid = terms.Elasticity(young=1, poisson=0.3, misfit="0.3*phi")
    model = Equations([], [solid], model=Model(0.6))
    assert orders(square(), model, {"phi": WAVE}) > 1.7
    assert caplog.text.count("the sources for elasticity are derived on the mesh") >= 1


def test_explicit_steps_follow_a_manufactured_solution():
    run = Simulation(square()(1), Model(0.6), scheme=Chebyshev(), manufactured={"phi": WAVE})
    ours, theirs = (
        converge(run, end=0.01, refine="space", levels=2, domain=square(cells=4), scheme=scheme)
        for scheme in (Chebyshev(tolerance=1e-7), Implicit(0.005))
    )
    assert ours.errors["phi"]["l2"] == pytest.approx(theirs.errors["phi"]["l2"], rel=0.01)


CASE = """
domain = { shape = "disk", h = 0.25 }
model = { epsilon = 0.5 }
exact = { phi = "cos(x + t)*sin(y - t)" }
time = { end = 0.5, dt = 0.1 }
"""


def test_the_implicit_scheme_keeps_its_order_from_a_prepared_start(liuwu):
    Path("case.toml").write_text(CASE)
    text = succeeds(liuwu("converge", "case.toml", "--manufacture", "--levels=3", "-o", "out"))
    found = json.loads(Path("out/convergence.json").read_text())["orders"]["phi"]
    print(f"\n{found}")
    assert "against a run at" in text and min(found["l2"][1:]) > 3.5


def test_a_study_in_both_writes_a_papers_files():
    Path(name := "50%_of $x & φ#.toml").write_text(CASE)
    changes = sets("time={end=0.2, dt=0.02, scheme='bdf2'}")
    succeeds(
        launch(2, "converge", name, "--manufacture", "--in=both", "--levels=3", *changes, "-o", "o")
    )
    record, table = json.loads(Path("o/convergence.json").read_text()), Path("o/convergence.tex")
    assert record["dt"] == [0.02, 0.01, 0.005] and len(record["h"]) == 3
    assert [*record["errors"]] == ["phi", "psi", "mu", "mu_wall"]
    phi = record["orders"]["phi"]
    assert phi["l2"][0] is None and phi["l2_h1"][-1] == pytest.approx(1, abs=0.1)
    assert [phi["l2"][-1], phi["dual"][-1]] == pytest.approx([2, 2], abs=0.25)
    assert r"50\%\_of \$x \& $\phi$\#" in table.read_text()
    assert Path("o/convergence.pdf").read_bytes().startswith(b"%PDF")
    assert latex_text("\\input{a}~^\n中é") == (
        r"\textbackslash{}input\{a\}\textasciitilde{}\textasciicircum{}[U+000A][U+4E2D]é"
    )


def test_the_norms_are_those_of_a_known_error():
    """The error is t cos(πx), whose norms in L², H¹ and its dual are known."""
    run = Simulation(Domain.interval(cells=8, degree=4, walls=[]), named(initial=0, diffusion=1))
    study = converge(run, end=1, exact={"u": "t*cos(pi*x)"}, scheme=Implicit(0.01), levels=2)
    found, ratio = {k: v[-1] for k, v in study.errors["u"].items()}, math.hypot(1, math.pi)
    expected = np.array([1, ratio, 1 / ratio]) / 2**0.5
    assert [found[norm] for norm in ("l2", "h1", "dual_max")] == pytest.approx(expected, rel=1e-6)
    assert [found["l2_l2"], found["l2_h1"]] == pytest.approx(expected[:2] / 3**0.5, rel=5e-3)


def test_what_cannot_be_manufactured_is_refused(liuwu):
    Path("case.toml").write_text(CASE)
    for changes, phrase in [
        (["exact={}"], "Give its formulas in [exact]"),
        (["exact={psi='x'}"], "exact.phi is missing"),
        (["exact.psi=x"], "exact.psi differs"),
        (["model.wall=gms", "exact.mu_wall=1"], "exact.mu_wall differs"),
        (["flow={density=1, viscosity=1, tension=1}"], "manufactured with flow"),
    ]:
        refused(liuwu("converge", "case.toml", "--manufacture", *sets(*changes)), phrase)
    with pytest.raises(InputError, match="needs finer meshes"):
        converge(load_case(DEMO), end=1, refine="space")


def test_a_solution_with_no_past_starts_from_its_values(caplog):
    run = Simulation(square(cells=2)(1), Model(0.6), manufactured={"phi": "x*log(t + 0.01)/9"})
    assert converge(run, end=0.1, levels=2).errors["phi"]["l2"][-1] < 1e-3
    assert "cannot be followed from t = -0.0125" in caplog.text
