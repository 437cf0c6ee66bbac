"""A setting that is accepted is applied, or the user is told that it is not."""

from pathlib import Path

import pytest
from mpi4py import MPI
from support import launch, refused, sets, succeeds

import liuwu_fem
from liuwu_fem._case import bundled
from liuwu_fem._case.case import Case

_SQUARE = '[domain]\nshape = "rectangle"\ncells = [6, 6]\n[time]\nend = 0.001\n'
CASES = {
    "model": _SQUARE + '[model]\nepsilon = 0.3\n[initial]\nphi = "0.5*x"\n',
    "named": _SQUARE + '[field.b]\ninitial = "x"\ndiffusion = 1\n',
    "spare": _SQUARE + "[field.b]\ndiffusion = 1\n[parameters]\nk = 2\n",
}
NO_WALL, TOP = "domain.walls=[]", "domain.walls=top"
STABILIZED = "time.scheme=stabilized", "time.dt=0.001"


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    for name, text in CASES.items():
        Path(f"{name}.toml").write_text(text)


def warnings(result):
    return [line for line in succeeds(result).splitlines() if line.startswith("warning:")]


@pytest.mark.parametrize(
    ("case", "changes", "phrase"),
    [
        ("model", [NO_WALL, "source.psi=1"], "nothing uses source.psi"),
        ("model", [NO_WALL, "source.mu_wall=t"], "nothing uses source.mu_wall"),
        ("model", [NO_WALL, "initial.psi=1"], "nothing uses initial.psi"),
        ("model", [NO_WALL, "exact.psi=1"], "nothing uses exact.psi"),
        ("model", [NO_WALL, "model.kappa=2", "model.wall=gms"], "the model's kappa, wall"),
        ("model", [NO_WALL, *STABILIZED, "time.scheme.s2=9"], "nothing uses s2"),
        ("model", ["model.wall=static", "model.wall_mobility=2"], "not use wall_mobility"),
        ("model", ['model.wall={kind="reaction", L=inf, beta=2}'], "nothing uses its beta"),
        ("model", ["model.mobility_floor=0.1"], "nothing uses mobility_floor"),
        ("model", ["model.delta=1", "model.kappa=0", "model.wall_potential=zero"], "delta has no"),
        (
            "model",
            [TOP, "boundary.top.wall_potential=zero", "model.wall_potential=psi"],
            "nothing uses model.wall_potential",
        ),
        (
            "model",
            ["model.wall=static", 'reaction.r={on="wall", rate="mu_wall", changes={phi=1}}'],
            "0 on a static wall",
        ),
        ("model", ["initial.seed=3"], "nothing uses the seed"),
        ("model", ["time.dt=0.001", "time.tolerance=0.001"], "not use the tolerance"),
        ("model", [*STABILIZED, "time.tolerance=0.01"], "not use the tolerance"),
        ("model", ["output.times=1"], "beyond time.end"),
        ("model", ["output.every=1"], "saves nothing"),
        ("model", ["output.per_decade=1", "output.first=1"], "saves nothing"),
        ("spare", [], "no formula uses parameters.k"),
        ("named", [TOP], "nothing uses domain.walls"),
        ("named", ["field.b.mobility=1"], "no energy depends on b"),
        ("named", ["field.b.relaxation=1"], "no energy depends on b"),
        ("named", ["field.b.gradient=1"], "field.b.gradient is reported, but moves nothing"),
        ("named", ["energy.bulk=b^2"], "energy.bulk is reported, but moves nothing"),
        ("named", ["source.mu_b=x"], "source.mu_b moves nothing"),
        ("named", ["field.b.diffusion=0"], "nothing changes the field b"),
        ("named", ["field.bb.diffusion=2"], "Did you mean 'b'?"),
    ],
    ids=str,
)
def test_an_idle_setting_draws_one_warning(case, changes, phrase, liuwu):
    (warning,) = warnings(liuwu("check", f"{case}.toml", *sets(*changes)))
    assert phrase in warning


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("model", ["source.psi=1", "source.mu_wall=t", "exact.psi=0", "initial.psi=0"]),
        ("model", ["model.mobility=1 - phi^2", "model.mobility_floor=0.01"]),
        ("model", ["boundary.top.wall_potential=zero", "model.wall_potential=psi"]),
        ("model", ["field.c.initial=x", "energy.bulk=c*phi"]),
        ("spare", ["field.b.initial=K*x"]),
        ("named", ["field.b.mobility=1", "source.mu_b=x"]),
        ("named", ["field.b.diffusion=0", "source.b=1"]),
        ("named", ["field.b.gradient=1", "field.b.relaxation=1"]),
        ("named", ["energy.bulk=b^2", 'reaction.r={rate="mu_b", changes={b=-1}}']),
        ("named", ["field.c.initial=1 + x", "field.b.diffusion=c"]),
        ("named", [TOP, 'reaction.r={on="wall", rate=1, changes={b=1}}']),
    ],
    ids=str,
)
def test_a_setting_that_acts_draws_none(case, changes, liuwu):
    assert warnings(liuwu("check", f"{case}.toml", *sets(*changes))) == []


@pytest.mark.parametrize("name", bundled.names())
def test_no_bundled_case_has_an_idle_key(name, caplog):
    Case(MPI.COMM_WORLD, name)
    assert not caplog.text


@pytest.mark.parametrize("scheme", [(), STABILIZED], ids=["implicit", "stabilized"])
def test_sources_on_no_wall_change_nothing(scheme, liuwu):
    idle = "source.psi=where(t < 1, 1, x)", "source.mu_wall=x*sin(t)"
    succeeds(liuwu("run", "model.toml", *sets(NO_WALL, *scheme), "-o", "plain"))
    assert (
        len(warnings(liuwu("run", "model.toml", *sets(NO_WALL, *scheme, *idle), "-o", "idle"))) == 2
    )
    plain, found = (liuwu_fem.load(folder).history["energy"] for folder in ("plain", "idle"))
    assert found == pytest.approx(plain, rel=1e-12)


def test_ranks_warn_once():
    changes = sets(TOP, "boundary.top.wall_potential=zero", "model.wall_potential=psi")
    assert len(warnings(launch(2, "check", "model.toml", *changes))) == 1


def test_a_study_says_what_it_cannot_use(liuwu):
    study = "converge", "model.toml", "--levels=2"
    (warning,) = warnings(liuwu(*study, *sets("time.steady=1", "exact.phi=0")))
    assert "time.steady" in warning
    refused(liuwu(*study, *sets(NO_WALL, "exact.psi=0")), "Give exact.phi")
