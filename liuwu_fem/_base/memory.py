"""The base of the records in which a component of a scheme carries what it has learnt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import ClassVar, Self


@dataclass(frozen=True)
class Memory:
    """Some numbers that pass from step to step. Their defaults mean that nothing is known.

    A checkpoint has each under its name, after `prefix`, so the names are part of that format.
    """

    prefix: ClassVar[str] = ""

    def on_new_mesh(self) -> Self:
        """What still holds on another mesh. By default that is nothing."""
        return type(self)()

    def for_new_coefficients(self) -> Self:
        """What still holds when a coefficient has another value. By default, as for a new mesh."""
        return self.on_new_mesh()

    def saved(self) -> dict[str, float]:
        values = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return {self.prefix + name: float(v) for name, v in values.items() if math.isfinite(v)}

    @classmethod
    def restored(cls, saved: Mapping[str, float]) -> Self:
        known = (f.name for f in fields(cls) if cls.prefix + f.name in saved)
        return cls(**{name: type(getattr(cls, name))(saved[cls.prefix + name]) for name in known})
