"""`with-env`, on a copy of the checkout and with a stand-in for micromamba."""

import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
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


def with_modules(**modules):
    """The variable that gives the build these stand-ins."""
    Path("stand-ins").mkdir()
    for name, code in modules.items():
        Path("stand-ins", f"{name}.py").write_text(code)
    return {"PYTHONPATH": os.path.abspath("stand-ins")}


NO_LOCKS = """
import errno, fcntl
def flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = flock
"""


def test_jobs_share_one_build_where_there_are_no_locks(with_env):
    variables = with_modules(sitecustomize=NO_LOCKS)
    Path("bin/micromamba").write_text(MICROMAMBA.replace("mkdir", "sleep 0.5; mkdir"))
    with ThreadPoolExecutor() as pool:
        jobs = list(pool.map(lambda _: with_env("echo ran", **variables), range(3)))
    assert [job.stdout for job in jobs] == ["ran\n"] * 3 and len(builds()) == 1


def test_a_killed_build_does_not_block_the_next_where_there_are_no_locks(with_env):
    variables = with_modules(sitecustomize=NO_LOCKS)
    Path("bin/micromamba").write_text(MICROMAMBA + "kill -9 $PPID\n")
    assert with_env("true", **variables).returncode
    assert socket.gethostname() in next(Path("my checkout").glob(".*-claim")).read_text()
    Path("bin/micromamba").write_text(MICROMAMBA)
    assert with_env("echo ran", **variables).stdout == "ran\n"


RATTLER = """
import os
class VirtualPackageOverrides:
    from_env = lambda: os.environ.get("CONDA_OVERRIDE_ARCHSPEC")
class VirtualPackage:
    detect = lambda overrides=None: overrides or "this machine"
async def solve(channels, specs, virtual_packages):
    return virtual_packages
async def install(records, target_prefix, show_progress):
    print("packages for", records)
"""


def test_the_image_does_not_take_the_level_of_the_building_processor(tmp_path):
    recipe = (ROOT / "docker/Dockerfile").read_text()
    setting = re.search(r"RUN (.*) LIUWU_ENV=", recipe)[1]
    code = f"import build_env; build_env.create_with_rattler({str(tmp_path / 'env')!r})"
    path = with_modules(rattler=RATTLER, pip="")["PYTHONPATH"]
    done = subprocess.run(
        ["sh", "-c", f'{setting} "$0" -B -c "$1"', sys.executable, code],
        env=os.environ | {"PYTHONPATH": f"{path}:{ROOT / 'tools'}"},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.stdout == f"packages for {os.uname().machine}\n", done.stderr
