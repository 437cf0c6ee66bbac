"""`with-env`, on a copy of the checkout and with a stand-in for micromamba."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT

MICROMAMBA = """#!/bin/sh
while [ "$1" != --prefix ]; do shift; done
echo "$@" >> "$BUILDS"
mkdir -p "$2/bin"
printf '#!/bin/sh\\n' > "$2/bin/python"
chmod +x "$2/bin/python"
[ -z "$CUT_SHORT" ]
"""


@pytest.fixture
def with_env(tmp_path):
    checkout, tools = tmp_path / "my checkout", tmp_path / "bin"
    shutil.copytree(ROOT / "tools", checkout / "tools")
    for name in ("with-env", "environment.yml"):
        shutil.copy(ROOT / name, checkout)
    tools.mkdir()
    (tools / "micromamba").write_text(MICROMAMBA)
    (tools / "micromamba").chmod(0o755)

    def call(script, **variables):
        usual = {"PATH": f"{tools}:{os.environ['PATH']}", "BUILDS": str(tmp_path / "builds")}
        command = [checkout / "with-env", "sh", "-c", script]
        return subprocess.run(
            command, env=usual | variables, capture_output=True, text=True, timeout=60
        )

    return call


def builds():
    return Path("builds").read_text().splitlines()


def test_it_builds_once_and_then_says_nothing(with_env, tmp_path):
    assert "building" in with_env("true").stderr
    done = with_env('pwd; command -v python; echo "$PYTHONPATH"; exit 7')
    checkout = tmp_path / "my checkout"
    assert done.stdout == f"{tmp_path}\n{checkout}/.liuwu-env/bin/python\n{checkout}\n"
    assert (done.returncode, done.stderr, len(builds())) == (7, "", 1)


def test_it_builds_again_when_the_recipe_changes(with_env):
    with_env("true")
    with open("my checkout/environment.yml", "a") as recipe:
        recipe.write("  - h5py  # a comment\n")
    assert with_env("true").returncode == 0
    assert [line.endswith(" h5py") for line in builds()] == [False, True]


def test_it_recovers_from_an_interrupted_build(with_env):
    failed = with_env("echo ran", CUT_SHORT="1")
    assert failed.returncode and not failed.stdout and "Traceback" not in failed.stderr
    assert with_env("echo ran").stdout == "ran\n" and len(builds()) == 2


def test_another_place_must_be_free(with_env, tmp_path):
    assert with_env("command -v python", LIUWU_ENV="new").stdout == f"{tmp_path}/new/bin/python\n"
    Path("papers").mkdir()
    Path("papers/thesis.tex").touch()
    assert "holds other files" in with_env("true", LIUWU_ENV="papers").stderr
    assert Path("papers/thesis.tex").exists()
