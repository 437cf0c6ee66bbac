"""Running gmsh on copies of some files, in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._base.errors import InputError


def ask(task: str, files: Mapping[str, bytes], *arguments: float | None) -> Any:
    """Run a task of `gmsh_tasks` on the first of `files`, and return its result."""
    search_path = os.pathsep.join([str(Path(__file__).parents[3]), *map(os.path.abspath, sys.path)])
    try:
        with tempfile.TemporaryDirectory(prefix="liuwu-") as place:
            folder, answer = Path(place, "files").resolve(), Path(place, "answer").resolve()
            folder.mkdir()
            first = Path(next(iter(files)))
            main = folder / first.with_suffix(first.suffix.lower()).name
            for name, content in files.items():
                (main if name == first.name else folder / name).write_bytes(content)
            worker = [sys.executable, "-P", "-m", f"{__package__}.gmsh_worker"]
            done = subprocess.run(
                [*worker, str(answer), task, str(main), *map(str, arguments)],
                cwd=folder,
                env={**os.environ, "PYTHONPATH": search_path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
            # These are the worker's own words, in a private folder.
            result = pickle.loads(answer.read_bytes()) if answer.exists() else _no_answer(done)
    except OSError as error:
        raise InputError(f"gmsh has no room to work in ({error.strerror}). Set TMPDIR.") from None
    if isinstance(result, InputError):
        raise result
    return result


def unloadable(reason: str) -> InputError:
    return InputError(
        f"gmsh cannot be imported ({' '.join(reason.split())[-300:]}). Install it, with "
        "'conda install -c conda-forge python-gmsh' or 'pip install gmsh'; the second also needs "
        "the system's libGLU and X11 libraries, and must be uninstalled before the first. A "
        "rectangle or a box with cells needs no gmsh."
    )


def _no_answer(done: subprocess.CompletedProcess[bytes]) -> InputError:
    """The error for a worker that left no answer, which means that loading gmsh killed it."""
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    return unloadable(lines[-1] if lines else f"it ends Python with the status {done.returncode}")
