"""Reading .msh and .geo files, as people really save them."""

import codecs
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .._errors import InputError
from .._text import decode, read_bytes
from .limits import available_memory
from .mesh_data import MeshData

_REFERENCE = re.compile(r'\b(Include|Merge|ShapeFromFile)(\s*\(?\s*)"([^"\n]+)"')
_COMMENT_OR_STRING = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_SIDE_EFFECT = re.compile(r'(?:^|(?<=;))[ \t]*(?:Exit\b|Save\b(?:"[^"\n]*"|[^;"\n])*)\s*;', re.M)


def bundle(path: Path) -> dict[str, bytes]:
    """A mesh file and the files that it names, rewritten to lie side by side. It comes first."""
    files: dict[str, bytes] = {}
    names: dict[Path, str] = {}

    def add(file: Path) -> str:
        if file.resolve() in names:
            return names[file.resolve()]
        name = file.name if file.name not in files else f"{len(files)}-{file.name}"
        names[file.resolve()] = name
        files[name] = read_bytes(file, limit=available_memory() / 16)

        def relink(match: re.Match[str]) -> str:
            target = file.parent / match[3].replace("\\", "/")
            return f'{match[1]}{match[2]}"{add(target)}"' if target.is_file() else match[0]

        if file.suffix.lower() == ".geo":
            files[name] = _REFERENCE.sub(relink, decode(files[name])).encode()
        return name

    add(path)
    return files


def _checked_msh(content: bytes) -> bytes:
    """gmsh would run a file with any other header as a script, and crash on one cut short."""
    if content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode(content).encode()
    content = content.lstrip()
    if not content.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise InputError("it is no MSH file. Export the mesh from gmsh as MSH 2.2 or 4.1.")
    if not re.search(rb"\$End(Elements|ELM)", content, re.IGNORECASE) or not re.search(
        rb"\$End\w+\s*\Z", content[-200:], re.IGNORECASE
    ):
        if content.rstrip().endswith(b"$EndEntities"):
            raise InputError("it has no mesh, or is cut short. Mesh it (gmsh -2) and save again.")
        raise InputError("the file is cut short. Copy it or save it again.")
    return content


def _quiet_geo(content: bytes) -> bytes:
    """Without Save and Exit, which scripts for batch meshing end on."""
    text = _COMMENT_OR_STRING.sub(lambda m: m[1] or "\n" * m[0].count("\n"), content.decode())
    return (_SIDE_EFFECT.sub("", text) + "\n").encode()


def run_gmsh(files: dict[str, bytes], h: float | None, most_nodes: float) -> MeshData:
    """The mesh of the first of `files`. gmsh works on copies, so it leaves nothing behind."""
    first = Path(next(iter(files)))
    with tempfile.TemporaryDirectory(prefix="liuwu-") as place:
        folder, answer = Path(place, "files"), Path(place, "answer")
        folder.mkdir()
        main = folder / first.with_suffix(first.suffix.lower()).name
        for name, content in files.items():
            kind = Path(name).suffix.lower()
            prepare = {".geo": _quiet_geo, ".msh": _checked_msh}.get(kind, bytes)
            (main if name == first.name else folder / name).write_bytes(prepare(content))
        search_path = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
        worker = [sys.executable, "-P", "-m", f"{__package__}.gmsh_worker"]
        subprocess.run(
            [*worker, str(main), str(h), str(most_nodes), str(answer)],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if not answer.exists():
            raise InputError(
                "gmsh crashed on it, or ran out of memory. Open it in gmsh to see the fault; "
                "if it is a geometry, try larger cells."
            )
        result = pickle.loads(answer.read_bytes())  # the worker's own words, in a private folder
    if isinstance(result, InputError):
        raise result
    return result


def read(path: Path, h: float | None, most_nodes: float) -> MeshData:
    kind = path.suffix.lower()
    if kind not in (".msh", ".geo"):
        raise InputError(f"{path}: a mesh file must be .msh or .geo. Convert it with gmsh.")
    if kind == ".msh" and h is not None:
        raise InputError(f"{path} is meshed already, so h can do nothing. Remove h.")
    files = bundle(path)
    try:
        return run_gmsh(files, h, most_nodes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: no room for a copy ({error.strerror}). Set TMPDIR.") from None
