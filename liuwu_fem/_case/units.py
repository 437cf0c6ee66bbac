"""The table [units], which names the units for labels. Nothing is converted."""

from .._io.units import checked

__all__ = ["checked"]
