"""Locking a run folder, and clearing an earlier run from it. Only rank 0 does this."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from .._base.errors import InputError
from .._base.files import locked
from .._base.parallel import LOG
from . import branch_folder, layout, sweep_folder, vtk
from .layout import Record

_RESULTS = [layout.CHECKPOINT, "bulk.pvd", "wall.pvd", layout.HISTORY]
_STARTS = {  # how a run begins each of these files
    layout.HISTORY: b"step,time,dt,",
    **{f"{name}.pvd": vtk.COLLECTION_START for name in layout.SERIES},
}


class Busy(InputError):
    """Another run holds the folder."""


def _starts_as_ours(file: Path) -> bool:
    """Whether a file begins as a run would begin it, even if it is cut short."""
    with suppress(OSError), file.open("rb") as content:
        return _STARTS[file.name].startswith(content.read(len(_STARTS[file.name])))
    return False


def _record(path: Path) -> Record | None:
    """Read the folder's run.json, or return None if the folder holds no run.

    If run.json is lost, the result has what the other files tell of it. A checkpoint alone does not
    prove that there is a run, since it may have been copied among the user's own files.
    """
    if (record := layout.read_record(path, {"inputs": list})) is not None:
        return record
    notes = layout.checkpoint_notes(path)
    others = [path / name for name in _STARTS if os.path.exists(path / name)]
    if layout.is_marked(path) or (notes and others and all(map(_starts_as_ours, others))):
        return {"inputs": notes["inputs"]} if notes and "inputs" in notes else {}
    return None


def refuse_taken(path: Path, may_reuse: bool) -> None:
    if sweep_folder.is_sweep(path):
        raise InputError(f"{path} holds a sweep. Choose another folder with -o.")
    if branch_folder.is_diagram(path):
        raise InputError(f"{path} holds a diagram. Choose another folder with -o.")
    if not may_reuse and _record(path) is not None:
        raise InputError(
            f"{path} holds another run. Choose another folder with -o, continue it with --resume, "
            "or replace it with --overwrite."
        )


def hold(held: ExitStack, lock: Path, if_busy: str) -> None:
    """Create the folder of a lock, and hold that until the stack closes."""
    with layout.claiming(lock.parent):
        try:
            held.enter_context(locked(lock, wait=False))
        except BlockingIOError:
            raise Busy(if_busy) from None


class Folder:
    """A folder that is locked until `release`. It removes and replaces only a run's own files."""

    def __init__(self, path: Path, may_reuse: bool) -> None:
        self.path = path
        with ExitStack() as held:
            busy = f"another run is writing to {path}. Wait for it, or choose another -o."
            hold(held, path / layout.LOCK, busy)
            refuse_taken(path, may_reuse)
            self.record = _record(path)
            if self.record is None:
                for file in [*(path / n for n in (layout.RECORD, *_RESULTS)), *self._snapshots(0)]:
                    self._refuse_foreign(file.name, file)
            self.release = held.pop_all().close

    def _refuse_foreign(self, name: str, file: Path) -> None:
        if file.exists():
            raise InputError(f"{self.path} has a {name} that no run wrote. Choose another -o.")

    def _snapshots(self, first: int) -> list[Path]:
        files = (self.path / layout.SNAPSHOTS).glob("*")
        matches = ((file, layout.SNAPSHOT_NAME.fullmatch(file.name)) for file in files)
        return [file for file, match in matches if match and int(match[2]) >= first]

    def _inputs(self) -> list[str]:
        """The input files that the earlier run copied here. None lies outside the folder."""
        names = map(str, (self.record or {}).get("inputs", []))
        return [name for name in names if Path(name).parent in (Path(), Path(layout.SPARE))]

    def _needs_spare(self, inputs: Mapping[str, bytes]) -> bool:
        """Whether the inputs need a spare folder, since files in their way may be the user's."""
        if self.record is None or "inputs" in self.record:
            return any(Path(name).parent.name for name in self._inputs())
        if doubtful := [name for name in inputs if (self.path / name).exists()]:
            LOG.warning(
                f"{self.path / layout.RECORD} was damaged, so {', '.join(doubtful)} may be yours "
                f"and will stay untouched. This run's case is in {self.path / layout.SPARE}."
            )
        return bool(doubtful)

    def inputs_to_write(self, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
        """The inputs that must be copied. One that the user keeps in this folder need not be."""
        ours = self._inputs()
        if self._needs_spare(inputs):
            inputs = {f"{layout.SPARE}/{name}": content for name, content in inputs.items()}
            with layout.writing(self.path / layout.SPARE):
                (self.path / layout.SPARE).mkdir(exist_ok=True)
        needed = {}
        for name, content in inputs.items():
            file = self.path / name
            if name in ours or not (file.is_file() and file.read_bytes() == content):
                needed[name] = content
                if name not in ours:
                    self._refuse_foreign(name, file)
        return needed

    def clear(self) -> None:
        """Remove the earlier run, with its checkpoint first so that no remnant is resumed."""
        if self.record is not None:
            if not layout.is_marked(self.path):  # or a kill would leave files that nothing owns
                mark = json.dumps({"format": layout.FORMAT})
                layout.replace(self.path / layout.RECORD, mark.encode())
            figures = [Path(name).name for name in layout.figures(self.path)]
            for name in [*_RESULTS, *self._inputs(), *figures, layout.FIGURES]:
                with layout.writing(self.path):
                    (self.path / name).unlink(missing_ok=True)
            self.drop_snapshots(0)

    def drop_snapshots(self, first: int) -> None:
        for file in self._snapshots(first):
            with suppress(OSError):
                file.unlink()


def clear_run(folder: Path) -> None:
    """Remove the run that a folder holds, and leave all other files."""
    if folder.exists():
        taken = Folder(folder, may_reuse=True)
        try:
            taken.clear()
            with layout.writing(folder):
                (folder / layout.RECORD).unlink(missing_ok=True)
            sweep_folder.note_failure(folder, None)
        finally:
            taken.release()
