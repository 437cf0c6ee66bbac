"""The schemes with fixed steps, and the public interface on which they are written."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import WALLS, last, launch, python, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import (
    BDF2,
    SAV,
    Adapt,
    ConvexSplitting,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    RunError,
    Simulation,
    Solver,
    Stabilized,
    converge,
    potentials,
    schemes,
    terms,
    walls,
)

SCHEMES = [BDF2, SAV, ConvexSplitting]
LAWS = {name: {"wall": law} for name, law in WALLS.items()}
LAWS["robin"] = {"coupling": walls.Robin(K=0.1)}
START = "0.1 + 0.6*cos(2*pi*x + 0.5)*cos(2*y)"


def slab():
    return Domain.rectangle((1, 0.5), cells=(12, 6), periodic=["x"])


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_has_its_order(scheme, law):
    exact = {"phi": "0.8*cos(x + 3*t)*sin(y + 1 - 2*t)"}
    own = scheme(0.04 / 16)
    run = Simulation(Domain.disk(h=0.4), Model(0.7, **LAWS[law]), scheme=own, manufactured=exact)
    orders = converge(run, end=0.04, levels=2, finer=8 * 2 // scheme.order).orders
    found = [orders[name]["l2"][-1] for name in ("phi", "psi")]
    print(f"\n{scheme.name}, {law}: {np.round(found, 2)}")
    assert found == pytest.approx([scheme.order] * 2, abs=0.1)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_energy_law_holds_at_any_step(scheme, law, caplog):
    """A step of 1e-5 is accurate here."""
    for dt, kappa in [(1e-4, 1), (1e-3, 0.1), (1e-2, 1), (10, 1)]:
        model = Model(0.1, kappa=kappa, **LAWS[law])
        run = Simulation(slab(), model, START, scheme=scheme(dt))
        last(run.run(12 * dt))
        energy = run.history[scheme.falling]
        assert energy[0] == pytest.approx(run.history["energy"][0], rel=1e-12)
        assert np.diff(energy).max() < 1e-12 and energy[-1] < 0.999 * energy[0]
        assert max(map(abs, run.drift.values())) < 1e-12
    assert "energy law" not in caplog.text


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "more",
    [
        {"model": {"mobility": "1.1 - phi^2", "potential": potentials.flory_huggins(0.6)}},
        {"terms": [terms.Convection(["20*y", 0])], "sources": {"psi": "50*sin(1e4*t)"}},
        {"solver": Solver("iterative"), "degree": 3},
    ],
    ids=["logarithm", "driven", "iterative"],
)
def test_short_steps_agree_with_the_implicit_scheme(scheme, more):
    degree = more.get("degree", 1)
    domain = Domain.rectangle((1, 0.5), (12 // degree, 6 // degree), periodic=["x"], degree=degree)
    model = Equations([], more.get("terms", []), model=Model(0.1, **more.get("model", {})))
    options = {key: more[key] for key in ("sources", "solver") if key in more}
    ours, theirs = (
        last(Simulation(domain, model, START, scheme=own, **options).run(1e-4))
        for own in (scheme(2e-6), Implicit(tolerance=1e-6))
    )
    first = Simulation(domain, model, START).state.phi.x.array
    gap, move = (np.abs(theirs.phi.x.array - own).max() for own in (ours.phi.x.array, first))
    assert gap < 0.03 * move


def test_the_derived_split_is_eyres_and_a_wrong_one_is_told(caplog):
    def energy(dt, *split):
        run = Simulation(slab(), Model(0.1), "2*cos(2*pi*x)", scheme=ConvexSplitting(dt, *split))
        return last(run.run(2 * dt)).energy

    assert energy(0.01) == pytest.approx(energy(0.01, "-phi^2/(2*epsilon)", "-5*psi^2"), rel=1e-6)
    assert "energy law" not in caplog.text
    energy(0.01, "(phi^2 - 1)^2/(4*epsilon)", 0)
    assert "broke the energy law" in caplog.text


@pytest.mark.parametrize("kind", ["bdf2", "sav", "convex-splitting"])
def test_a_restart_repeats_the_run_on_other_ranks(kind, liuwu):
    case = small_case(), *sets(f"time={{scheme='{kind}', dt=1e-4, end=8e-4}}", "output={}")
    succeeds(liuwu("run", *case, "-o", "whole"))
    succeeds(liuwu("run", *case, *sets("time.end=3e-4"), "-o", "parts"))
    succeeds(launch(3, "run", *case, "-o", "parts", "--resume"))
    whole, parts = (liuwu_fem.load(name).history for name in ("whole", "parts"))
    for name in whole.keys() & {"energy", "energy_modified", "sav_ratio", "phi_max"}:
        assert parts[name] == pytest.approx(whole[name], rel=1e-10)
    for scheme, end in (("auto", 1e-3), ("sav", 2e-3)):
        later = sets(f"time.scheme={scheme}", f"time.end={end}")
        succeeds(liuwu("run", *case, *later, "-o", "parts", "--resume"))
    assert liuwu_fem.load("parts").history["energy"][-1] < whole["energy"][-1]
    succeeds(liuwu("plot", "whole", "--only", "energy"))
    succeeds(liuwu("steady", *case, "-o", "steady"))


@dataclass(frozen=True)
class Euler(schemes.Scheme):
    order, serves = 1, "any"

    def step(self, system, level, tau):
        level.memory["count"] = level.memory.get("count", 0) + 1
        return system.newton(level.u, tau, level.time + tau)

    def columns(self, system, level):
        return {"count": level.memory.get("count", 0)}


def test_newtons_method_serves_any_model():
    """Backward Euler takes a decay to 1/(1 + τ), and what a fixed value supplies is counted."""
    fields = [Field("c", initial=1), Field("u", initial=0, diffusion=1)]
    more = [terms.Reaction("c", {"c": -1}), terms.BoundaryValue("left", {"u": "t"})]
    run = Simulation(Domain.interval(cells=8, walls=[]), Equations(fields, more), scheme=Euler(0.1))
    state = last(run.run(1, stop="count > 20"))
    assert (state.c_max, state.count) == pytest.approx((1.1**-10, 10))
    assert state.mass_u == pytest.approx(state.supplied_u_left, rel=1e-12)


@pytest.mark.parametrize("law", LAWS)
def test_the_matrices_have_every_tie_and_fixed_value(law):
    """A step from SciPy's matrices is that of `solve`, whose result is that of the scheme."""
    domain = Domain.rectangle((1, 0.5), cells=(8, 4), periodic=["x"], walls=["bottom"])
    more = [terms.Convection(["y", 0]), terms.BoundaryValue("top", {"phi": "0.3 + t"})]
    model = Equations([], more, model=Model(0.2, **LAWS[law]))
    run = Simulation(domain, model, START, sources={"phi": "x", "mu": "y"})
    system, now, tau = run.system, run.level.u, 1e-3
    (B, A, D, K, to_nodes), (g, f) = system.scipy(), system.sources(tau)
    force = system.potential.gradient(now, 0.0)
    matrix = sparse.block_array([[-A, B.T], [B + tau * K, tau * D]]).tolil()
    right = np.concatenate([force + g, B @ now + tau * f])
    for row, column, value in zip(*system.fixed(tau), strict=True):
        matrix[[row], :], right[row] = np.eye(len(right))[[column]], value
    u, w = system.solve(now, tau, tau, force)
    assert np.concatenate([u, w]) == pytest.approx(spsolve(matrix.tocsc(), right), abs=1e-9)
    assert (to_nodes["phi"] @ u)[system.points[1] == 0.5] == pytest.approx(0.301)
    assert len(to_nodes["phi"] @ u) == 8 * 5
    assert now @ A @ now / 2 + system.potential.energy(now, 0) == pytest.approx(run.level.energy)
    assert (system.function("phi", now).x.array == run.state.phi.x.array).all()
    if law == "gms":
        on_wall = system.points[1] == 0
        assert (to_nodes["mu"] @ w)[on_wall] == pytest.approx(
            2 * (to_nodes["mu_wall"] @ w)[on_wall]
        )


def test_petscs_matrices_are_the_same_on_any_ranks():
    Path("probe.py").write_text(
        "from liuwu_fem import Domain, Model, Simulation, walls\n"
        "run = Simulation(Domain.disk(h=0.3), Model(0.3, wall=walls.GMS(beta=2)), 'x*y')\n"
        "norms = [f'{matrix.norm():.10g}' for matrix in run.system.petsc()[:3]]\n"
        "run.domain.comm.rank or print(norms)"
    )
    assert succeeds(python(1, "probe.py")) == succeeds(python(2, "probe.py"))


def test_sav_serves_several_fields_and_fixed_values():
    fields = [
        Field(n, initial=f"0.5*cos({k}*x)", gradient=0.01, mobility=1)
        for k, n in ((3, "a"), (5, "b"))
    ]
    more = [terms.Energy("(a^2 - 1)^2/4 + b^2 + a*b/2"), terms.BoundaryValue("left", {"mu_a": 0.1})]
    domain, model = Domain.interval(cells=20, walls=[]), Equations(fields, more)
    ours, theirs = (
        last(Simulation(domain, model, scheme=own).run(0.02))
        for own in (SAV(1e-4), Implicit(tolerance=1e-6))
    )
    for name in ("energy", "supplied_a_left", "b_max"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=2e-3)


def test_raised_stabilisers_resume_from_where_an_older_checkpoint_has_them(liuwu):
    quench = "model.potential=(1 + 500*t)*(phi^2 - 1)^2/4", "time={scheme='stabilized', dt=1e-3}"
    case = small_case(), *sets(*quench, "output={}")
    succeeds(liuwu("run", *case, *sets("time.end=0.02"), "-o", "whole"))
    succeeds(liuwu("run", *case, *sets("time.end=0.012"), "-o", "parts"))
    with zipfile.ZipFile("parts/checkpoint.npz") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    meta = json.loads(entries["meta.json"])
    meta["memory"] |= meta.pop("kept")
    with zipfile.ZipFile("parts/checkpoint.npz", "w") as archive:
        for name, content in (entries | {"meta.json": json.dumps(meta)}).items():
            archive.writestr(name, content)
    succeeds(liuwu("run", *case, *sets("time.end=0.02"), "-o", "parts", "--resume"))
    whole, parts = (liuwu_fem.load(name).history["energy"] for name in ("whole", "parts"))
    assert parts == pytest.approx(whole, rel=1e-12)


def faulty(change, **attributes):
    def step(self, system, level, tau):
        return change(level, *system.solve(level.u, tau, level.time + tau))

    return type("Faulty", (schemes.Scheme,), {"step": step, "order": 1} | attributes)(1e-4)


@pytest.mark.parametrize(
    ("scheme", "error", "phrase"),
    [
        (faulty(lambda level, u, w: u), InputError, "must return u and w"),
        (faulty(lambda level, u, w: (u * np.nan, w)), RunError, "not finite"),
        (faulty(lambda level, u, w: (u + 1e-3, w)), RunError, "conserves = False"),
        (faulty(lambda level, u, w: level.memory.update(w=w) or (u, w)), InputError, "like u"),
        (faulty(lambda level, u, w: level.memory.update(a=None) or (u, w)), InputError, "like u"),
        (faulty(max, falling="mine"), InputError, "no column"),
        (faulty(max, columns=lambda *_: {"energy": 1}), InputError, "cannot call a column"),
    ],
)
def test_a_fault_in_a_scheme_is_named(scheme, error, phrase):
    with pytest.raises(error, match=phrase):
        last(Simulation(slab(), Model(0.1), START, scheme=scheme).run(1e-3))


def test_the_loss_of_a_scheme_that_does_not_conserve_shows_as_drift():
    scheme = faulty(lambda level, u, w: (u + 1e-3, w), conserves=False)
    last((run := Simulation(slab(), Model(0.1), START, scheme=scheme)).run(1e-3))
    assert run.drift["bulk mass"] == pytest.approx(0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_a_scheme_cannot_serve_is_refused_by_name(scheme):
    reaction = Equations([], [terms.Reaction("phi", {"phi": -1}, name="decay")], model=Model(0.1))
    for model, options, phrase in [
        (reaction, {}, "cannot take reaction.decay"),
        (Model(0.1, potential="phi^4 - t*phi^2"), {}, "depends on t"),
        (Model(0.1), {"adapt": Adapt()}, "a mesh that adapts"),
    ]:
        with pytest.raises(InputError, match=f"the {scheme.name} scheme .*{phrase}"):
            Simulation(slab(), model, START, scheme=scheme(1e-3), **options)


def test_a_case_file_names_the_mistakes_of_its_scheme(liuwu):
    given = "time={end=1, scheme={kind='Convex_Splitting', concave='-psi^2'}}"
    refused(liuwu("check", small_case(), *sets(given)), "dt must be a number", "scheme.concave")
    given = "time={end=1, dt=0.1, scheme={kind='sav', constant=-100}}"
    refused(liuwu("check", small_case(), *sets(given)), "Raise its constant")
    assert not Path("runs").exists()


def test_a_case_takes_a_scheme_of_ones_own_and_its_writer_resumes():
    for end in (2e-4, 4e-4):
        run = liuwu_fem.load_case(small_case(), {"time.end": end}, scheme=Euler(1e-4))
        with liuwu_fem.Writer(run, "out", resume=True) as writer:
            for state in run.run():
                writer.write(state)
    assert liuwu_fem.load("out").history["count"].tolist() == [0, 1, 2, 3, 4]
    assert isinstance(Stabilized(1.0), schemes.Scheme)
