"""The cases that come with the package."""

import os
from pathlib import Path

from .._base.errors import InputError, choose, folded, suggestion
from .._io import layout

FOLDER = Path(__file__).parents[1] / "cases"


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def path_of(name: str) -> Path:
    return FOLDER / f"{choose(name, names(), 'bundled case')}.toml"


def data_file(path: Path) -> Path:
    """The file that a path stands for: the user's own comes before a bundled one of that name."""
    return FOLDER / path if not os.path.exists(path) and os.path.isfile(FOLDER / path) else path


def summary(name: str) -> str:
    return path_of(name).read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def name_of(path: Path) -> str:
    """The name of a case file. The copy in a run folder takes the name of that folder."""
    return path.resolve().parent.name if path.name == layout.CASE else path.stem


def locate(case: str) -> Path:
    """The file that a command's CASE stands for: the user's own comes before a bundled one."""
    path = Path(case)
    try:
        is_own = path.exists() and not path.is_dir()
    except OSError:
        return path
    if is_own or path.suffix or len(path.parts) > 1:
        return path
    if folded(case) in names():
        return path_of(case)
    raise InputError(f"{case!r} is neither a file nor a bundled case. {suggestion(case, names())}")
