"""The tables [data.NAME]."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, Mistakes
from .._fem.domain import Domain
from .._io.data import source
from .._io.data.data import Stored, place, read
from .._io.data.table import is_table
from .._presets.cahn_hilliard import reserved_names
from .._symbolic.curve import Curve
from .._symbolic.expression import Patterned
from .._symbolic.parser import check_name
from .document import UNREADABLE
from .tables import Tables

_LONGEST_NAME = 60


class Holdings:
    """The data that a case reads. Mistakes are noted in `mistakes`.

    Attributes:
        parameters: each piece of data under its name. One that cannot be read has a stand-in.
    """

    def __init__(
        self, comm: MPI.Comm, tables: Tables, locate: Callable[[str], Path], mistakes: Mistakes
    ) -> None:
        self.parameters: dict[str, Patterned] = {}
        self._stored: dict[str, Stored] = {}
        taken = [*tables["parameters"], *tables["field"]]
        taken += reserved_names("gradient" not in tables["model"]) if "model" in tables else []
        for name, table in tables["data"].items():
            with mistakes.noted(f"data.{name[:_LONGEST_NAME]}: "):
                check_name(name, "table", taken)
                is_called = is_table(table["file"], table.get("columns"))
                stand_in = Curve(*np.eye(2)[::-1]) if is_called else source.of_array(np.ones(1))
                self.parameters[name] = Patterned(stand_in)
                if len(name) > _LONGEST_NAME:
                    raise InputError(f"its name is over {_LONGEST_NAME} characters. Shorten it.")
                if UNREADABLE not in table.values():
                    stored = read(comm, locate(name), *map(table.get, ("field", "time", "columns")))
                    self._stored[name], self.parameters[name] = stored, Patterned(stored.source)

    def place_on(self, domain: Domain) -> None:
        with Mistakes() as mistakes:
            for name, stored in self._stored.items():
                if not isinstance(stored.source, Curve):
                    with mistakes.noted():
                        place(stored.source, domain, f"data.{name}")

    def copies(self) -> dict[str, tuple[str, bytes]]:
        """The name and the content of the copy of each piece of data. This is for rank 0."""
        found = {name: stored.copy() for name, stored in self._stored.items()}
        return {name: (f"data-{name}{suffix}", own) for name, (suffix, own) in found.items()}
