"""Build the environment of environment.yml in the folder given. `with-env` calls this.

It runs on the system's Python, so it uses the standard library alone.
"""

from __future__ import annotations

import asyncio
import fcntl
import importlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
RECIPE = CHECKOUT / "environment.yml"
LONGEST_BUILD = 3600  # seconds, after which the claim of a build counts as abandoned


def listed(section: str) -> list[str]:
    """The items of one top-level list of environment.yml."""
    items, inside = [], False
    for raw in RECIPE.read_text().splitlines():
        line = raw.split("#")[0].rstrip()
        if line and not line.startswith(" "):
            inside = line == f"{section}:"
        elif line and inside:
            items.append(line.strip()[2:])
    return items


def create_with_rattler(prefix: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip"]
        if subprocess.run([*pip, "--version"], capture_output=True).returncode:
            subprocess.run([sys.executable, "-m", "venv", f"{folder}/venv"], check=True)
            pip[0] = f"{folder}/venv/bin/python"
        subprocess.run([*pip, "install", "--quiet", "--target", folder, "py-rattler"], check=True)
        sys.path.insert(0, folder)
        rattler = importlib.import_module("rattler")

        async def create() -> None:
            # The overrides are conda's own, such as CONDA_OVERRIDE_ARCHSPEC.
            machine = rattler.VirtualPackage.detect(rattler.VirtualPackageOverrides.from_env())
            records = await rattler.solve(
                listed("channels"), listed("dependencies"), virtual_packages=machine
            )
            await rattler.install(records, target_prefix=prefix, show_progress=False)

        asyncio.run(create())


def create(prefix: Path) -> None:
    tool = next(filter(None, map(shutil.which, ["micromamba", "mamba", "conda"])), None)
    if tool is None:
        create_with_rattler(prefix)
        return
    channels = [word for channel in listed("channels") for word in ("--channel", channel)]
    command = [tool, "create", "--yes", "--quiet", "--prefix", str(prefix), "--override-channels"]
    subprocess.run([*command, *channels, *listed("dependencies")], check=True)


def build(prefix: Path, stamp: bytes) -> None:
    print(f"with-env: building the environment in {prefix} (about a minute, once)", flush=True)
    (prefix / "liuwu-stamp").unlink(missing_ok=True)
    if prefix.exists():
        shutil.rmtree(prefix)
    create(prefix)
    install = "-m pip install --quiet --no-deps --no-build-isolation --root-user-action=ignore -e"
    subprocess.run([str(prefix / "bin/python"), *install.split(), str(CHECKOUT)], check=True)
    (prefix / "liuwu-stamp").write_bytes(stamp)


def is_abandoned(claim: Path) -> bool:
    """Whether the build that made the claim has died. On another machine, only its age tells."""
    host, _, process = claim.read_text().rpartition(" ")
    if host == socket.gethostname() and process.isdigit():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - claim.stat().st_mtime > LONGEST_BUILD


@contextmanager
def claimed(claim: Path) -> Iterator[None]:
    """A lock for file systems that have none: a file that only one build can create."""
    message = f"with-env: waiting for another build. If none is running, remove {claim}\n"
    while True:
        with suppress(FileExistsError), claim.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
            break
        with suppress(FileNotFoundError):
            if is_abandoned(claim):
                claim.unlink()
            else:
                print(message, end="", flush=True)
                message = ""
                time.sleep(0.5)
    try:
        yield
    finally:
        claim.unlink(missing_ok=True)


@contextmanager
def locked(lock: Path) -> Iterator[None]:
    with lock.open("w") as held, ExitStack() as fallback:
        try:
            fcntl.flock(held, fcntl.LOCK_EX)
        except OSError:
            fallback.enter_context(claimed(lock.with_name(lock.name + "-claim")))
        yield


def main(place: str) -> None:
    prefix = Path(place).resolve()
    stamp, stamp_file = os.fsencode(place) + b"\n" + RECIPE.read_bytes(), prefix / "liuwu-stamp"
    # The lock lets one build run at a time, and marks the folder as ours to replace.
    lock = prefix.with_name(prefix.name + ".liuwu-lock")
    if prefix.exists() and any(prefix.iterdir()) and not (lock.exists() or stamp_file.exists()):
        sys.exit(f"with-env: {prefix} holds other files. Set LIUWU_ENV to a new or empty folder.")
    prefix.parent.mkdir(parents=True, exist_ok=True)
    with locked(lock):
        built = stamp_file.read_bytes() if stamp_file.exists() else b"\n"
        old_place, old_recipe = built.split(b"\n", 1)
        # An environment cannot be moved, but its folder can be spelt in several ways.
        if old_recipe != RECIPE.read_bytes() or Path(os.fsdecode(old_place)).resolve() != prefix:
            build(prefix, stamp)


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        sys.exit(f"with-env: the build failed: {error}\nCheck the network and disk, and run again.")
