"""The package, installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, TIMEOUT

import liuwu_fem

OFFLINE = ["--no-index", "--no-build-isolation", "--disable-pip-version-check"]


def call(*arguments):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(
        [*map(str, arguments)], env=environment, capture_output=True, text=True, timeout=TIMEOUT
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts and path.name[0] != "."}


def wheel(source):
    call(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--no-deps", source)
    return next(Path().glob("*.whl"))


def git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in ("init", "add .", "-c commit.gpgsign=false commit -m all"):
        call(*git, *words.split())
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs_the_droplet(package):
    source, venv = Path("source").resolve(), Path("venv").resolve()
    shutil.copytree(ROOT / "liuwu_fem", source / "liuwu_fem")
    expected = files(source / "liuwu_fem")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    call(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", venv)
    install = [venv / "bin/python", "-m", "pip", "install", *OFFLINE, package(source)]
    call(*install, "--dry-run")  # a DOLFINx environment has every dependency already
    call(*install, "--ignore-installed", "--no-deps")
    shutil.rmtree(source)

    found = call(venv / "bin/python", "-c", "import liuwu_fem; print(liuwu_fem.__file__)")
    assert Path(found.strip()).is_relative_to(venv)
    assert files(Path(found.strip()).parent) == expected
    assert call(venv / "bin/liuwu", "--version") == f"liuwu {liuwu_fem.__version__}\n"
    call(venv / "bin/liuwu", "check", "pfhub-1c")  # its geometry is package data too
    call(venv / "bin/liuwu", "run", "droplet")
    assert liuwu_fem.load("runs/droplet").history["energy"][-1] == pytest.approx(3.142418, abs=1e-6)
