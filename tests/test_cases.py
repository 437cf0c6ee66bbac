"""Case files as people type them."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import SMALL_CASE, launch, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import InputError
from liuwu_fem._case import bundled
from liuwu_fem._case.case import Case

CLEAN = SMALL_CASE.replace("0.08", '0.08\nwall = "allen-cahn"\nwall_potential = "double-well"')
TYPED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": f"# é\n{CLEAN}".encode("cp1252"),
    "capitals": CLEAN.upper().encode(),
    "dashes": CLEAN.replace("n-c", "n_c").replace("e-w", "e_w").replace("l_p", "l-p").encode(),
    "whole numbers": CLEAN.replace("1.0", "1").replace("16", "16.0").encode(),
    "quoted numbers": CLEAN.replace("0.08", '"0.08"').replace("16", "'16'").encode(),
    "curly quotes": CLEAN.replace('"rectangle"', "“rectangle”")
    .replace("end =", "end\u00a0=")
    .encode(),
    "bare points": CLEAN.replace("[1.0, 0.5]", "[1., .5]").replace("0.001", "1.e-3").encode(),
    "British": CLEAN.replace("stabilized", "stabilised").encode(),
}


def history(folder):
    return Path(folder, "history.csv").read_text()


@pytest.mark.parametrize("form", TYPED)
def test_a_typed_file_runs_as_a_clean_one(form, liuwu):
    Path("clean.toml").write_text(CLEAN)
    Path("été 2").mkdir()
    Path("été 2/mon cas.toml").write_bytes(TYPED[form])
    succeeds(liuwu("run", "clean.toml"))
    succeeds(liuwu("run", "été 2/mon cas.toml", "-o", "à voir"))
    succeeds(liuwu("run", "à voir/case.toml", "-o", "again"))
    assert history("à voir") == history("again") == history("runs/clean")


@pytest.mark.parametrize("ranks", [1, 2])
def test_all_mistakes_are_reported_together(ranks):
    text = (
        SMALL_CASE.replace(
            "epsilon = 0.08", 'epsilon = 0,08\nkapa = 1\nwall = "alen-cahn"\ndelta = -1'
        )
        .replace("[16, 8]", '[16, 8]\nwalls = ["botom"]')
        .replace("uniform(", "unifrom(")
        .replace("0.001", "0")
    )
    Path("bad é.toml").write_bytes((text + "[outptu]\n").encode("utf-16"))
    result = launch(ranks, "check", "bad é.toml")
    phrases = ["decimal comma", "'kappa'?", "'allen-cahn'?", "'bottom'?", "'uniform'?", "'output'?"]
    refused(
        result, "8 mistakes", *phrases, "model.delta must be greater", "time.dt must be greater"
    )


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ("model.epsilon=nan", "finite"),
        ("model.epsilon=true", "number"),
        ("model.epsilon=0,1", "decimal comma"),
        ("model.kappa=-1", "at least 0"),
        ("model.mobility=-1", "at least 0"),
        ("model.mobility=sqrt(phi)", "not finite"),
        ("model.potential=double-wel", "'double-well'?"),
        ("model.potential=wetting", "angle is missing"),
        ('model.potential={kind="wetting",angle=60}', "for the wall"),
        ('model.wall_potential={kind="wetting",angle=200}', "at most 180"),
        ('model.wall_potential={kind="wetting",angel=20}', "'angle'?"),
        ('model.potential="log(phi)"', "not finite"),
        ("model.wall=reaction", "L is missing"),
        ('model.wall={kind="reaction",L=1e-20}', "limit"),
        ("model.dt=1", "[time]"),
        ("boundary.floor.wall_potential=zero", "not a known part"),
        ("domain.cells=[4.5,4]", "whole"),
        ("domain.cells=[1e6,1e6]", "limit"),
        ("domain.h=1e-7", "limit"),
        ("domain.radius=1", "does not apply"),
        ("domain.periodic=z", "periodic axis"),
        ("time.dt=auto", "must be a number"),
        ("time.dt=1e-20", "limit"),
        ("output.every=1e-12", "limit"),
        ("parameters.radious=1", "no formula uses it"),
        ("parameters.pi=3", "already has a meaning"),
        ("initial.seed=-1", "at least 0"),
        ("version=2", "Upgrade"),
        ("epsilon", "table.key=value"),
    ],
)
def test_impossible_values(change, phrase, liuwu):
    refused(liuwu("run", small_case(), *sets(change)), phrase)
    assert not Path("runs").exists()


def test_files_that_are_no_cases(liuwu):
    Path("huge.toml").write_text("#" * 2_000_000)
    Path("comma.toml").write_text(SMALL_CASE + "[output]\ntimes = [0,5, 1,5]\n")
    Path("empty.toml").touch()
    refused(liuwu("run", "huge.toml"), "limit")
    refused(liuwu("run", "comma.toml"), "decimal comma")
    refused(
        liuwu("run", "empty.toml"),
        "model.epsilon is missing",
        "time.end is missing",
        "shape",
        "phi",
    )
    refused(liuwu("run", "emtpy.toml"), "'empty.toml'?")
    refused(liuwu("run", "droplett"), "'droplet'?")


def test_any_case_gives_a_result_or_our_own_error():
    chance = random.Random(2)
    seeds = [
        bundled.path_of(name).read_text()
        for name in ("droplet", "slab", "sessile", "wall-reaction")
    ]
    values = [
        "[]",
        "{}",
        "[[1]]",
        '""',
        '"x"',
        "nan",
        "-inf",
        "true",
        "0",
        "-1",
        "1e308",
        "1e-308",
        "9" * 500,
    ]
    values += [
        "2020-01-01",
        '{kind="gms"}',
        "{kind=3}",
        '["a", 1]',
        '"\\u0000"',
        "[" * 2000,
        '"""',
        "{a={b=1}}",
    ]
    keys = [
        "version",
        "domain",
        "boundary.a",
        "parameters.a",
        "solver.petsc",
        "solver.petsc.a",
        "solver.method",
    ]
    keys += [
        "output.per_decade",
        "output.every",
        "output.first",
        "time.steady",
        "time.tolerance",
        "exact.phi",
    ]
    keys += [
        "domain.h",
        "domain.walls",
        "initial.from",
        "initial.seed",
        "source.mu",
        "model.wall.beta",
        "boundary",
    ]
    read = 0
    for _ in range(2500):
        lines, overrides = chance.choice(seeds).split("\n"), []
        for _ in range(chance.choice([1, 1, 1, 2, 3])):
            i, move = chance.randrange(len(lines)), chance.random()
            if move < 0.4 and "=" in lines[i]:
                lines[i] = f"{lines[i].split('=')[0]}= {chance.choice(values)}"
            elif move < 0.6:
                j = chance.randint(0, len(lines[i]))
                lines[i] = lines[i][:j] + chance.choice("[]{}\"'=,.#\\\0é ") + lines[i][j + 1 :]
            elif move < 0.7:
                lines[i] = chance.choice(lines)
            else:
                overrides.append(f"{chance.choice(keys)}={chance.choice(values)}")
        Path("case.toml").write_text("\n".join(lines))
        try:
            read += Case(MPI.COMM_WORLD, "case.toml", overrides).end >= 0
        except InputError as error:
            assert len(str(error)) < 4000
    assert read > 200


def test_parameters_and_overrides(liuwu):
    Path("case.toml").write_text('[parameters]\na = 1\nb = "2*a"\n' + SMALL_CASE)
    changes = sets(
        "parameters.a=0.25", "initial.phi=b + epsilon", "Model.Wall=gms", "model.wall.beta=b"
    )
    succeeds(liuwu("run", "case.toml", *changes, "-o", "out"))
    run = liuwu_fem.load("out")
    assert run.history["phi_max"][0] == pytest.approx(0.58)
    settings = json.loads(Path("out/run.json").read_text())["settings"]
    assert settings["model"]["wall"] == {"kind": "gms", "beta": 0.5}
    assert settings["model"]["delta"] == 0.08 and settings["time"]["scheme"]["s1"] > 12.5
    succeeds(liuwu("run", "out/case.toml", "-o", "again"))
    assert history("again") == history("out")


def test_snapshot_times(liuwu):
    log = sets("time={end=0.01}", "output={per_decade=2, first=1e-4}")
    succeeds(liuwu("run", small_case(), *log))
    assert liuwu_fem.load("runs/small").times == pytest.approx(
        [0, *np.logspace(-4, -2, 5)], rel=1e-14
    )
    assert "beyond" in succeeds(liuwu("check", "small.toml", *sets("output.times=[0.001, 5]")))


def test_a_bundled_case_can_be_copied(liuwu):
    listed = [line.split()[0] for line in succeeds(liuwu("cases")).splitlines()]
    assert len(listed) == len(list(bundled.FOLDER.glob("*.toml"))) > 25
    for name in listed:
        Path("copy.toml").write_text(succeeds(liuwu("cases", name)))
        assert Case(MPI.COMM_WORLD, "copy.toml").tables == Case(MPI.COMM_WORLD, name).tables


@pytest.mark.parametrize("name", bundled.names())
def test_every_bundled_case_runs(name, liuwu):
    case = Case(MPI.COMM_WORLD, name)
    domain, dimension = case.tables["domain"], case.domain_table.geometry.dimension
    mesh = f"domain.h={4 * domain['h']}" if "h" in domain else f"domain.cells={[8] * dimension}"
    coarser = ["adapt={tolerance = 0.1}"] if "adapt" in case.tables else []
    end = case.end / (3 if name == "acoustic-wall" else 50)  # until its pulse meets the wall
    succeeds(liuwu("run", name, *sets(mesh, *coarser, f"time.end={end}")))
    run = liuwu_fem.load(f"runs/{name}")
    is_driven = case.tables["reaction"] or case.tables.keys() & {"convection", "flow", "noise"}
    if not (is_driven or "supplied" in run.info):
        assert run.history["energy"][-1] < run.history["energy"][0]
    if not (case.tables["reaction"] or case.tables["field"]):
        return
    for field in run.fields.values():
        snapshot = run.wall if field.on == "wall" else run.bulk
        assert np.nanmax(np.abs(snapshot(-1)[field.name] - snapshot(0)[field.name])) > 1e-3
    conserved = {
        "wave-pinning": [{"b": 1, "a": 1}],
        "polarity": [{"b": 1, "a": 1}],
        "lens": [{"c1": 1}, {"c2": 1}],
        "surfactant": [{"bulk": 1}, {"s": 1, "g": 0.2}],
        "pfhub-2b": [{"c": 1}],
        "pfhub-3": [{"U": 1, "phi": -0.5}],
        "caginalp": [{"T": 1, "T_wall": 1, "phi": -0.5}],
        "viscous": [{"bulk": 1}, {"wall": 1}],
        "acoustic-wall": [{"v": 1, "v_wall": 1}],
        "permeation": [{"c": 1}],
        "double-layer": [{"p": 1}, {"m": 1}],
        "constant-current": [{"bulk": 1}],
        "nucleus": [dict.fromkeys(["anchored", "free", "docked", "imported"], 1)],
        "two-layers": [{"c1": 1, "c2": 1}],
        "vesicle": [{"bulk": 1}, {"ligand": 1, "bound": 0.1}],
        "lifepo4": [{"c": 1}],
        "frap": [{"free": 1, "bound": 1}],
        "electrowetting": [{"bulk": 1}],
    }.get(name, [])
    assert len(run.info["conserved"]) == len(conserved)
    for weights in conserved:
        total = sum(weight * run.history[f"mass_{key}"] for key, weight in weights.items())
        size = np.abs(total).max() if name != "acoustic-wall" else run.history["v_max"].max()
        for key in weights:
            total -= sum(v for n, v in run.history.items() if n.startswith(f"supplied_{key}_"))
        if name == "constant-current":
            total -= np.pi * 1e-8**2 / 1000 * run.history["time"]
        assert np.ptp(total) < 1e-12 * size
