"""The program that runs gmsh on one file, in a process of its own.

gmsh may crash, exit or write files on what it reads; here it can do none of that to a run.
Arguments: the file to answer in, a task of `gmsh_tasks`, its file, and its numbers or "None".
"""

import os
import pickle
import resource
import sys
import threading
import time
from pathlib import Path

from ..._base.errors import InputError
from ..limits import available_memory
from .gmsh_process import unloadable

_CRASH = (
    "gmsh crashed on it, or ran out of memory. Open it in gmsh to see the fault; "
    "if it is a geometry, try larger cells."
)


def _end_with(parent: int) -> None:
    """Exit once the run has gone, since a signal may end it while gmsh is at work."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main(answer: str, task: str, path: str, *numbers: str) -> None:
    def reply(result: object) -> None:
        part = Path(f"{answer}.part")
        part.write_bytes(pickle.dumps(result))
        part.replace(answer)

    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    if hard == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(available_memory() / 2) + 2**30, hard))
    try:
        from . import gmsh_tasks

        gmsh_tasks.start()  # where its library is missing, the module imports and fails here
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        if isinstance(error, AttributeError):
            reason = f"its shared library libgmsh is not found: {reason}"
        reply(unloadable(reason))
        return
    reply(InputError(_CRASH))  # this stands unless the task returns
    try:
        arguments = [None if number == "None" else float(number) for number in numbers]
        reply(getattr(gmsh_tasks, task)(Path(path), *arguments))
    except InputError as error:
        reply(error)
    except MemoryError:
        pass
    except Exception as error:  # gmsh raises nothing more specific
        reason = " ".join(str(error).replace(f"{Path(path).parent}/", "").split())[:300]
        reply(InputError(f"gmsh cannot use it ({reason}). Open it in gmsh to see the fault."))


if __name__ == "__main__":
    main(*sys.argv[1:])
