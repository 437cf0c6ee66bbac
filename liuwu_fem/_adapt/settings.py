"""The settings of a mesh that adapts."""

from dataclasses import dataclass

from .._base.errors import Mistakes, number, whole

USUAL_TOLERANCE = 2e-3  # the default, against which a fixed mesh is judged too


@dataclass(frozen=True)
class Adapt:
    """Refine and coarsen the mesh during a run. The domain's own mesh is the coarsest.

    Args:
        tolerance: the error that the mesh may cause in the energy, as a share of twice the gradient
            energy. The default is 2e-3.
        h: the size of the cells at interfaces, which you may give in place of a tolerance. No cell
            is refined beyond it.
        max_nodes: the most nodes that the mesh may have. A run that needs more stops. The default
            is what the memory allows.
    """

    tolerance: float | None = None
    h: float | None = None
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        with Mistakes() as mistakes:
            with mistakes.noted():
                if self.tolerance is not None:
                    number("tolerance", self.tolerance, least=1e-8, most=0.1)
            with mistakes.noted():
                if self.h is not None:
                    number("h", self.h, above=0)
            with mistakes.noted():
                if self.max_nodes is not None:
                    whole("max_nodes", self.max_nodes, 1)
            if self.tolerance is not None and self.h is not None:
                mistakes.add("h takes the place of tolerance. Give only one of them.")


def tolerance_of(adapt: Adapt) -> float:
    """The tolerance in force. If `h` is given, the usual one holds away from the interfaces."""
    return adapt.tolerance or USUAL_TOLERANCE
